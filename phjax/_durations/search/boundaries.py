"""Moves a point off the boundary of its structure before a descent, and onto it afterwards.

A weight is a softmax of logits. At zero it has no gradient, so a descent could never raise it, and
a descent that should reach zero only creeps towards it.
"""

from __future__ import annotations

import numpy as np

from phjax._durations.representations.competing import CauseSpace
from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.spaces import LOG_ZERO
from phjax._durations.representations.wrapped_structure import (
    WrappedStructure,
    core_of,
    core_place,
    wrappers_of,
)
from phjax._durations.representations.wrapper_spaces import AnchoredDelaySpace, CureSpace
from phjax._engine.models.structure import Point

# In a wrapped model, a probability below this is set to zero.
_FAINT = 1e-4
# In a discrete model, a step with log-odds above this is made sure, and a start whose logit is this
# far below the largest is removed.
_CERTAIN_LOG_ODDS = 18.0
# A cure or a delay whose log-odds are below this is set to zero.
_NEGLIGIBLE_LOG_ODDS = -9.0


def softened(point: Point, floor: float, jitter: float, rng: np.random.Generator) -> Point:
    """The point with no weight below about `floor`, and its log-rates shaken by `jitter`."""
    vector, core = point.values.copy(), core_place(point)
    if isinstance(structure := core_of(point.structure), PatternStructure):
        kernel, pattern = structure.space().kernel(vector[core]).dense(), structure.pattern
        routes = kernel.moves / kernel.moves.sum(1, keepdims=True)
        rates = kernel.moves.sum(1) * np.exp(jitter * rng.normal(size=structure.order))
        rates = np.minimum(rates, 1 - floor) if structure.discrete else rates
        noise = floor * rng.uniform(0.2, 1, routes.shape) / pattern.routes.sum(1, keepdims=True)
        alpha = kernel.alpha + floor * pattern.starts / pattern.starts.sum()
        vector[core] = structure.vector_of(alpha, rates, routes + noise * pattern.routes)
    for each in wrappers_of(point.structure):
        if isinstance(each.own, CureSpace):
            vector[each.place] = np.maximum(vector[each.place], np.log(floor))
        elif isinstance(each.own, CauseSpace):
            vector[each.place] = np.clip(vector[each.place], np.log(floor), -np.log(floor))
    return point.with_parameters(vector)


def hardened(point: Point) -> Point:
    """The point with probabilities that are all but 0 or 1 set there, where a user would notice."""
    structure = point.structure
    if isinstance(structure, WrappedStructure):
        return point.with_parameters(_without_faint_parts(point))
    if isinstance(structure, PatternStructure) and structure.discrete:
        return point.with_parameters(_with_sure_steps(structure, point.values))
    return point


def _without_faint_parts(point: Point) -> np.ndarray:
    """The point's parameters, with faint weights and a negligible cure or delay set to zero.

    Any weight at all on a slow phase would set the tail's index, and any cure would set the mean.
    """
    vector, core = point.values.copy(), core_place(point)
    if isinstance(structure := core_of(point.structure), PatternStructure):
        kernel = structure.space().kernel(vector[core]).dense()
        rates = kernel.moves.sum(1)
        routes = kernel.moves / rates[:, None]
        routes = np.where(routes < _FAINT, 0.0, routes)
        alpha = np.where(kernel.alpha < _FAINT, 0.0, kernel.alpha)
        vector[core] = structure.vector_of(alpha, rates, routes)
    for each in wrappers_of(point.structure):
        if isinstance(each.own, CureSpace | AnchoredDelaySpace):
            own = vector[each.place]
            vector[each.place] = np.where(own < _NEGLIGIBLE_LOG_ODDS, LOG_ZERO, own)
    return vector


def _with_sure_steps(structure: PatternStructure, vector: np.ndarray) -> np.ndarray:
    """The parameters, with almost sure steps made sure and almost impossible starts removed.

    A discrete model can then be exactly constant, or have an exact bound.
    """
    logits, log_odds, routes = structure.parts(vector)
    logits = logits - logits.max(initial=LOG_ZERO)
    unlikely, sure = logits < -_CERTAIN_LOG_ODDS, log_odds > _CERTAIN_LOG_ODDS
    if not (unlikely.any() or sure.any()):
        return vector
    return np.concatenate(
        [np.where(unlikely, LOG_ZERO, logits), np.where(sure, -LOG_ZERO, log_odds), routes]
    )
