"""The built-in page: what it shows, read from the journal, and its static files."""
