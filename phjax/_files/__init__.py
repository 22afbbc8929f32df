"""Bounded reads, atomic writes, and the files that hold a fit."""
