"""The HTML page and its words."""
