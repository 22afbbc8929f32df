"""More starts for a model in which causes or covariates act on single phases.

The same rates give the same distributions in any order, but then not the same fits.
"""

from __future__ import annotations

import contextlib

import numpy as np

from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.structure import Point
from phjax._engine.search.descents import ModelDescents
from phjax._engine.search.outcome import Outcome, distinct

_STARTS = 3


def with_phases_shuffled(
    descents: ModelDescents, found: list[Outcome[Point]], rng: np.random.Generator
) -> list[Outcome[Point]]:
    """Those found, best first, and what comes of shuffling the rates of the best."""
    structure, effort = found[0].point.structure, descents.problem.effort
    if not structure.traits.reads_phases or structure.order < 2:
        return found
    count = _STARTS * effort.starts
    # The phases take a while to find their roles, so these stages are long.
    schedule = effort.schedule(count, 8 * structure.order)
    for _ in range(1 + effort.shuffles):
        starts = [found[0].point.shuffled(rng) for _ in range(count)]
        with contextlib.suppress(NoFiniteStart):
            found = distinct(found + descents(starts, schedule))
    return found
