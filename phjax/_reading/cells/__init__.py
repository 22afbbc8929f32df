"""The meaning of what is written in a cell. Nothing here knows of files or of columns."""
