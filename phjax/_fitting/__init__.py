"""The entry points that fit: each checks its arguments, runs searches, and announces warnings."""
