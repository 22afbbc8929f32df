"""The EM algorithm for phase-type distributions."""
