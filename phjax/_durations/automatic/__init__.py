"""The fit that chooses its own structure and order."""
