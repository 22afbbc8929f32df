"""The family of single durations, whose models are phase-type distributions and their kin."""
