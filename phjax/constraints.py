"""Equality and inequality constraints, for the `constraints=` of `fit` and `sweep`."""

from phjax._durations.constraints.branches import branch_gaps, branch_means, branch_weights
from phjax._durations.constraints.matching import match, moments
from phjax._engine.objectives.function_constraints import at_least, at_most, between, equal

__all__ = [
    "at_least",
    "at_most",
    "between",
    "branch_gaps",
    "branch_means",
    "branch_weights",
    "equal",
    "match",
    "moments",
]
