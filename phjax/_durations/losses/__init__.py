"""The built-in losses of a distribution of durations."""
