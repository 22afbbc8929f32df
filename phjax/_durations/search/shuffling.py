"""More starts for a model in which causes or covariates act on single phases.

The same rates give the same distributions in any order, but then not the same fits.
"""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from phjax._durations.representations.competing import CauseSpace
from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.wrapped_structure import core_of, core_place, wrappers_of
from phjax._durations.representations.wrapper_spaces import WrapperSpace
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.structure import Point
from phjax._engine.search.descents import Descents
from phjax._engine.search.outcome import Outcome, distinct

# The shuffled starts in a round, for each start that the effort allows.
_STARTS = 3


def with_phases_shuffled(
    descents: Descents[Point], found: list[Outcome[Point]], rng: np.random.Generator
) -> list[Outcome[Point]]:
    """The fits found so far, and those reached by shuffling the rates of the best; best first."""
    structure, effort = found[0].point.structure, descents.problem.effort
    if structure.order < 2 or not any(each.own.reads_phases() for each in wrappers_of(structure)):
        return found
    count = _STARTS * effort.starts
    # The phases take a while to find their roles, so these stages are long.
    schedule = effort.schedule(count, 8 * structure.order)
    for _ in range(1 + effort.shuffles):
        starts = [_shuffled(found[0].point, rng) for _ in range(count)]
        with contextlib.suppress(NoFiniteStart):
            found = distinct(found + descents(starts, schedule))
    return found


def _shuffled(point: Point, rng: np.random.Generator) -> Point:
    """The point with its rates in a random order, and all its weights drawn afresh."""
    vector = point.values.copy()
    if isinstance(structure := core_of(point.structure), PatternStructure):
        starts, rates, routes = structure.parts(vector)
        rates = rng.permutation(rates) + 0.1 * rng.normal(size=len(rates))
        starts = rng.normal(size=len(starts))
        routes = 2 * rng.normal(size=len(routes))
        vector[core_place(point)] = np.concatenate([starts, rates, routes])
    for each in wrappers_of(point.structure):
        vector[each.place] = for_new_phases(each.own, vector[each.place])
    return point.with_parameters(vector)


@functools.singledispatch
def for_new_phases(space: WrapperSpace, own: np.ndarray) -> np.ndarray:
    """A wrapper's parameters, without those that belonged to the old phases."""
    return own


@for_new_phases.register
def _even_causes(space: CauseSpace, own: np.ndarray) -> np.ndarray:
    return 0 * own
