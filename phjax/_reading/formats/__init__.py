"""Each kind of file as a table."""
