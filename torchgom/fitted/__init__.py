"""What a fitted model holds and does: scoring, tables, diagnostics and its file."""
