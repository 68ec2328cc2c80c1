"""From files and tables to data matrices."""
