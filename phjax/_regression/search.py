"""The search for a regression's optimum.

For given slopes, the rows' times on the phases' own clock are a plain sample, to which the whole
search of chains applies. That and random starts alternate with descents on all parameters.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.kernels.regression import Effect, Linear, Predictor, RegressionKernel
from phjax._durations.search.shuffling import with_phases_shuffled
from phjax._durations.search.structures import Search
from phjax._durations.targets.sample import Sample, bounds, edited, retimed
from phjax._engine.descent.runner import Traces
from phjax._engine.models.representation import model_at, point_of
from phjax._engine.models.structure import Point
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.constrained import best_fit
from phjax._engine.search.descents import ModelDescents
from phjax._engine.search.halving import Schedule
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.outcome import Outcome, distinct
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Finish, refine
from phjax._engine.search.request import Request
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import on_host, quiet
from phjax._regression.likelihood import RowLikelihood, Study
from phjax._regression.model import Regressed, baseline_of

# Starts race on at most this many rows. Only the best few see them all.
_MOST_RACED_ROWS = 2048
_NEWTON_STEPS, _FIRST_STEPS = 12, 15
_MOST_REGROWTHS = 3
# In nats, the gain after which it is worth growing the chains again.
_NOTABLE_GAIN = 0.05


class Fitted(NamedTuple):
    """`null` is the same model's fit without covariates."""

    problem: Problem
    finish: Finish
    null: Finish


class RegressionSearch:
    """`request` is that of a plain fit to the study's sample; `ridge` is in nats a row."""

    def __init__(self, study: Study, request: Request, ridge: float, highest: Point) -> None:
        self._study, self._request, self._ridge = study, request, ridge
        self._traces, self._likelihood = Traces(), study.likelihood()
        plain = dataclasses.replace(request, solver=None)
        self._plain = Search(Problem(plain, highest, (), self._traces), Monitor())
        self._raced = _thinned(study)

    def linear(self, candidate: Candidate, effect: Effect) -> Fitted:
        null = best_fit(candidate, self._plain)
        slopes = np.zeros((effect.outputs, self._study.covariates.shape[1]))
        idle = self._point(null.point, Linear(slopes.copy()), effect)
        slopes[: int(effect.scales_time)] = _exponential_slopes(self._raced)
        guess = self._point(null.point, Linear(slopes), effect)

        descents = self._descents(self._likelihood, guess)
        if self._raced is self._study:
            found = self._explored(descents, [idle, guess])
        else:
            found = self._explored(self._descents(self._raced.likelihood(), guess), [idle, guess])
            # Rows that the race left out may need a phase of their own, or forbid its winner.
            starts = [idle, found[0].point, *self._regrown(self._study, found[0].point)]
            found = descents(
                starts, Schedule(((_FIRST_STEPS, 2), (2 * _FIRST_STEPS, 1)), 5000, 1e-7)
            )
        finalists = [outcome.point for outcome in found[:2]]
        return Fitted(descents.problem, refine(descents, finalists), null)

    def trained(self, candidate: Candidate, effect: Effect, predictor: Predictor) -> Fitted:
        """A network starts as it is, on the fit without covariates."""
        null = best_fit(candidate, self._plain)
        baseline = null.point.softened(0.05, 0.05, self._plain.problem.rng())
        start = self._point(baseline, predictor, effect)
        descents = self._descents(self._likelihood, start)
        return Fitted(descents.problem, refine(descents, [start]), null)

    def _explored(self, descents: ModelDescents, known: list[Point]) -> list[Outcome[Point]]:
        problem, order = descents.problem, known[0].structure.order
        rng, effort = problem.rng(order, 6), problem.effort

        def race(starts: list[Point]) -> list[Outcome[Point]]:
            schedule = effort.schedule(len(starts), max(2 * order, 8))
            return unless_refused(lambda: descents(starts, schedule), []) if starts else []

        found = descents(known, effort.schedule(2, 8))
        leader = self._rebuilt(found[0].point)
        count = effort.starts * min(len(leader.vector) - self._study.covariates.shape[1], 4) // 2
        starts = [leader.at_random(problem.summary, rng) for _ in range(count)]
        found = distinct(found + race(starts))
        for _ in range(_MOST_REGROWTHS if order > 1 else 0):
            merit, chains = found[0].merit, self._regrown(self._raced, found[0].point)
            starts = [point.softened(floor, 0.0, rng) for point in chains for floor in (1e-3, 0.1)]
            found = distinct(found + race(starts))
            if (merit - found[0].merit) * self._raced.weights.sum() < _NOTABLE_GAIN:
                break
        return with_phases_shuffled(descents, found, rng)

    @quiet
    def _regrown(self, study: Study, point: Point) -> list[Point]:
        """The point with the best chains for the rows as its slopes leave them."""
        order, kernel = point.structure.order, cast(RegressionKernel, on_host(point.kernel()))
        if order < 2:
            return []
        point = self._rebuilt(point)
        found: list[Kernel] = unless_refused(
            lambda: self._plain.best_chains_for(_on_clock(study, kernel), order), []
        )
        chains = map(kernel.baseline.with_phases, found)
        return [each for each in map(point.embedding, chains) if each is not None]

    def _point(self, baseline: Point, predictor: Predictor, effect: Effect) -> Point:
        return point_of(Regressed(model_at(baseline), predictor, effect, self._ridge))

    def _rebuilt(self, point: Point) -> Point:
        """So that new starts take its own slopes."""
        kernel = cast(RegressionKernel, point.kernel())
        return self._point(baseline_of(point), kernel.predictor, kernel.effect)

    def _descents(self, likelihood: RowLikelihood, example: Point) -> ModelDescents:
        request = dataclasses.replace(self._request, target=likelihood.target, loss=likelihood)
        return ModelDescents(Problem(request, example, (), self._traces), Monitor())


def _thinned(study: Study) -> Study:
    """Evenly spaced rows, from those that ended and from the rest, with the weights of all."""
    if len(study.sample) <= _MOST_RACED_ROWS:
        return study
    is_open, weights = np.asarray(bounds(study.sample)[1]) == np.inf, study.weights
    ended, censored = np.flatnonzero(~is_open), np.flatnonzero(is_open)
    room = max(_MOST_RACED_ROWS - len(ended), _MOST_RACED_ROWS // 4)
    counts = _MOST_RACED_ROWS - min(room, len(censored)), room
    picks, shares = [], []
    for rows, most in zip((ended, censored), counts, strict=True):
        own = (
            rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
            if len(rows) > most
            else rows
        )
        picks.append(own)
        shares.append(weights[own] * weights[rows].sum() / (weights[own].sum() or 1.0))
    thinned = study.taken(np.concatenate(picks))
    return thinned._replace(
        sample=edited(thinned.sample, weights=np.concatenate(shares), weighting="counts")
    )


def _exponential_slopes(study: Study) -> Float[np.ndarray, " p"]:
    """By damped Newton steps, with each interval taken for its middle."""
    sample, weights = study.sample, study.weights / study.weights.sum()
    lower, upper = map(np.asarray, bounds(sample))
    ended = upper < np.inf
    exposure = np.where(ended, (lower + upper) / 2, lower) - (
        0.0 if sample.entry is None else sample.entry
    )
    exposure *= (weights @ ended) / (weights @ exposure)
    rows = np.column_stack([study.covariates, np.ones(len(lower))])
    slopes, damping = np.zeros(rows.shape[1]), 1e-3 * (weights @ ended) * np.eye(rows.shape[1])
    for _ in range(_NEWTON_STEPS):
        expected = weights * exposure * np.exp(-rows @ slopes)
        step = np.linalg.solve(
            rows.T * expected @ rows + damping, (expected - weights * ended) @ rows
        )
        slopes += step / max(abs(rows @ step).max() / 3, 1.0)
    return slopes[:-1]


def _on_clock(study: Study, kernel: RegressionKernel) -> Sample:
    """The rows in the phases' own time. With a cure, censored rows say little of the phases."""
    speeds, baseline = np.exp(kernel.changes(study.covariates).log_speed), kernel.baseline
    sample = retimed(study.sample, lambda times: np.minimum(speeds * baseline.clock(times), 1e100))
    if ExtendedKernel.around(baseline).cured_share == 0:
        return sample
    return edited(sample, weights=study.weights * (bounds(sample)[1] < np.inf), weighting="counts")
