"""Random starts for any model of durations, at the scale of its target."""

from __future__ import annotations

import functools

import equinox as eqx
import numpy as np
from jaxtyping import Float

from phjax._durations.representations.competing import CauseSpace
from phjax._durations.representations.mixtures import MixtureStructure, mixture_point
from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.wrapped_structure import core_of, core_place, wrappers_of
from phjax._durations.representations.wrapper_spaces import (
    CureSpace,
    DelaySpace,
    FreeDelaySpace,
    TransformSpace,
    WrapperSpace,
)
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.module_structure import ModuleStructure
from phjax._engine.models.structure import Point
from phjax._engine.models.vectors import shaken, to_vector
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import Tensor, quiet

# The levels of the target's quantiles that a random transform is shown.
_LEVELS = (np.arange(32) + 0.5) / 32


@quiet
def at_random(point: Point, summary: TargetSummary, rng: np.random.Generator) -> Point:
    """A random point of the same structure. Frozen parameters keep their values."""
    vector, core = point.values.copy(), core_place(point)
    # Each wrapper changes the times that are left for the phases to explain.
    for each in wrappers_of(point.structure):
        vector[each.place] = random_parameters(each.own, summary, rng)
        summary = _passed_on(each.own, vector[each.place], summary)
    match structure := core_of(point.structure):
        case MixtureStructure():
            vector[core] = random_mixture(np.array(structure.shapes), summary, rng).values
        case PatternStructure():
            vector[core] = _random_pattern(structure, summary, rng)
        case ModuleStructure():
            vector[core] = _near_own_model(structure, vector[core], summary, rng)
    return point.with_parameters(vector)


@quiet
def seen_by_phases(point: Point, summary: TargetSummary) -> TargetSummary:
    """The target as the phases see it, once this point's wrappers have done their part."""
    for each in wrappers_of(point.structure):
        summary = _passed_on(each.own, point.values[each.place], summary)
    return summary


def random_mixture(shapes: np.ndarray, summary: TargetSummary, rng: np.random.Generator) -> Point:
    """A random Erlang mixture with these shapes. Each branch serves a slice of the target."""
    # Half of the starts have uneven weights, and half have nearly even ones.
    weights = rng.dirichlet(np.full(len(shapes), rng.choice([0.6, 4.0]))) + 1e-3
    weights /= weights.sum()

    # Sharp branches tend to serve late times, so half of the starts put them roughly last.
    lateness = rng.choice([0.0, 1.0]) * np.log(shapes)
    order = np.argsort(lateness + 0.3 * rng.normal(size=len(shapes)))

    # Each branch's mean is near the middle of its slice.
    levels = np.empty(len(shapes))
    levels[order] = np.cumsum(weights[order]) - weights[order] / 2
    means = summary.quantile(levels) * np.exp(0.1 * rng.normal(size=len(shapes)))
    means = means if len(shapes) > 1 else np.array([summary.mean])
    return mixture_point(shapes, weights, summary.unit * means)


def _random_pattern(
    structure: PatternStructure, summary: TargetSummary, rng: np.random.Generator
) -> np.ndarray:
    """Random parameters for a pattern of starts and routes, with about the target's mean."""
    pattern, order = structure.pattern, structure.order
    # Long paths are what a distribution with modes needs, and chance alone rarely lays one.
    ring = np.roll(np.eye(order), 1, axis=1) * rng.choice([0.0, 3.0, 7.0])
    ring = np.column_stack([ring, ring.max() * np.eye(order)[-1]])
    routes = np.exp(ring + rng.normal(size=ring.shape)) * pattern.routes
    routes /= routes.sum(1, keepdims=True)
    alpha = (rng.dirichlet(np.full(order, 0.5)) + 1e-3) * pattern.starts

    # Half of the starts have like phases, and half spread them over the target's quantiles.
    sojourns = np.ones(order)
    if rng.random() < 0.5:
        sojourns = np.sort(summary.quantile(rng.beta(0.5, 0.5, order)))[:: rng.choice([-1, 1])]

    # The rates are scaled so that the chain has about the target's mean.
    visits = np.linalg.solve(np.eye(order) - routes[:, :-1].T, alpha / alpha.sum())
    rates = (visits @ sojourns) / (summary.mean * summary.unit * sojourns)
    rates *= np.exp(0.1 * rng.normal(size=order))
    rates = np.minimum(rates, 0.95) if structure.discrete else rates
    return structure.vector_of(alpha, rates, routes)


def _near_own_model(
    structure: ModuleStructure, vector: np.ndarray, summary: TargetSummary, rng: np.random.Generator
) -> np.ndarray:
    """The parameters of a user's model, shaken and, if possible, scaled to the target.

    Only a field called `log_rates` is known to set the unit of time.
    """
    vector = shaken(vector, rng)
    if not hasattr(structure.template, "log_rates") or summary.discrete:
        return vector
    model = structure.model(vector)
    mean = unless_refused(lambda: float(model.dist().mean()), summary.unit)
    shift = np.log(mean / summary.unit)
    shifted = eqx.tree_at(lambda m: m.log_rates, model, replace_fn=lambda rates: rates + shift)
    return np.asarray(to_vector(shifted))


@functools.singledispatch
def random_parameters(
    space: WrapperSpace, summary: TargetSummary, rng: np.random.Generator
) -> Float[Tensor, " own"]:
    """Random parameters for one wrapper. Each kind that has any registers how to draw them."""
    return np.zeros(0)


@random_parameters.register
def _transform(space: TransformSpace, summary: TargetSummary, rng: np.random.Generator) -> Tensor:
    return to_vector(space.template._at_random(summary.unit * summary.quantile(_LEVELS), rng))


@random_parameters.register
def _delay(space: FreeDelaySpace, summary: TargetSummary, rng: np.random.Generator) -> Tensor:
    """A delay that falls short of the first time by a random share of the way to the quartile."""
    first, quartile = summary.unit * np.array([summary.times[0], summary.quantile(np.array(0.25))])
    gap = max(quartile - first, 1e-3 * first) * np.exp(rng.uniform(-4, 1.5))
    return space.from_log(np.log([first * first / (first + gap)]))


@random_parameters.register
def _cure(space: CureSpace, summary: TargetSummary, rng: np.random.Generator) -> Tensor:
    """Log-odds of a cure, which are higher the more that censoring has raised the target's mean."""
    odds = (summary.mean - summary.times @ summary.masses) / summary.times[-1]
    return np.log([max(odds, 1e-2)]) + rng.normal()


@random_parameters.register
def _causes(space: CauseSpace, summary: TargetSummary, rng: np.random.Generator) -> Tensor:
    return rng.choice([0.3, 1.5]) * rng.normal(size=space.order * (len(space.causes) - 1))


def _passed_on(space: WrapperSpace, own: np.ndarray, summary: TargetSummary) -> TargetSummary:
    """The target as the model inside this wrapper sees it."""
    times = summary.unit * summary.times
    match space:
        case TransformSpace():
            return summary.at_times(np.asarray(space.value(own)(times)))
        case DelaySpace():
            return summary.at_times(np.maximum(times - float(space.value(own)), 1e-6 * times))
        case CureSpace():
            return summary._replace(mean=float(summary.times @ summary.masses))
    return summary
