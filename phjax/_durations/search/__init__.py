"""Where to start descents on durations, and the quickest coordinates to run them in."""
