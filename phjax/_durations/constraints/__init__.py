"""The constraints that only a distribution of durations can have."""
