"""Fits any family of models. It knows vectors, losses, constraints and `AbstractFamily`."""
