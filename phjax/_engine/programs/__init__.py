"""Compiles functions, and keeps them for later calls."""
