"""Rules for taking one step downhill, one to a file."""
