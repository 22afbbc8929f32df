"""Losses and constraints, and the arrays that stand for them in compiled code."""
