"""What to tell the user about a fit to durations: its summary, notes and warnings."""
