"""The search for a regression's optimum.

For given slopes, the rows' times on the phases' own clock are a plain sample, to which the whole
search of chains applies. That and random starts alternate with descents on all parameters. A small
regression races only the starts of that search, since its program would take longer to compile than
the whole fit takes to run.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from phjax._durations.family import DURATIONS
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel, with_phases
from phjax._durations.losses.likelihood import nll
from phjax._durations.problem import DurationProblem
from phjax._durations.remarks.diagnostics import target_notes, wrapper_notes
from phjax._durations.representations.embedding import embedding
from phjax._durations.search.boundaries import softened
from phjax._durations.search.random_starts import random_parameters
from phjax._durations.search.shuffling import for_new_phases, with_phases_shuffled
from phjax._durations.search.structures import best_chains_for, two_phase_starts_for
from phjax._durations.targets.sample import Sample, bounds, edited, retimed, sample_view
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.representation import model_at, point_of, unfrozen
from phjax._engine.models.structure import Point
from phjax._engine.models.vectors import to_vector
from phjax._engine.search.best_fit import best_fit
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.effort import usual_size
from phjax._engine.search.growth import raced_while_gaining
from phjax._engine.search.halving import Schedule
from phjax._engine.search.outcome import Outcome, distinct
from phjax._engine.search.problem import Findings
from phjax._engine.search.refinement import FINALISTS, Optimum, refine, refine_best
from phjax._engine.search.request import Request
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import Tensor, on_host, quiet
from phjax._regression.kernel import Linear, Predictor, RegressionKernel
from phjax._regression.likelihood import Study
from phjax._regression.model import PredictorSpace, Regressed, baseline_of

# Starts race on at most this many rows. Only the best few see them all.
_MOST_RACED_ROWS = 2048
_EXPLORATION_STREAM, _NULL_STREAM = 6, 7

# The race on all rows, after one on fewer. Its starts are cut to two, and then to one.
_ALL_ROWS_SCHEDULE = Schedule(stages=((15, 2), (30, 1)), max_steps=5000, tolerance=1e-7)

# How far a network's baseline is moved off any boundary, and how much its rates are shaken.
_NETWORK_FLOOR = 0.05
_NETWORK_JITTER = 0.05
# A random start shakes the slopes by one of these sizes, and those of time by only a share of it.
_SLOPE_NOISE_SIZES = (0.0, 0.5, 1.5)
_TIME_SLOPE_NOISE_SHARE = 0.1

# The exponential regression takes this many Newton steps, with this damping. No step changes any
# row's log rate by more than the longest step.
_NEWTON_STEPS = 12
_NEWTON_DAMPING = 1e-3
_LONGEST_NEWTON_STEP = 3

# Times on the phases' clock are capped at this, so that they stay finite.
_LATEST_CLOCK_TIME = 1e100
# Each regrown chain starts twice, with its weights raised to each of these floors.
_REGROWN_FLOORS = (1e-3, 0.1)
_MOST_REGROWTHS = 3
# In nats, the gain after which it is worth growing the chains again.
_NOTABLE_GAIN = 0.05


class RegressionProblem(DurationProblem):
    """The problem of fitting `Regressed` candidates to a study.

    Attributes:
        null_fits: The fit without covariates from which each order's search began, by that order.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.study = cast(Study, self.request.target)
        self.null_fits: dict[int, Optimum] = {}

    @cached_property
    def _plain(self) -> DurationProblem:
        """The problem of the same rows without their covariates."""
        request, sample = self.request, self.study.sample
        plain = Request(DURATIONS, sample, nll(sample), effort=request.effort, seed=request.seed)
        largest = Candidate(baseline_of(self.example))
        return DurationProblem(plain, [largest], self.monitor, self.traces)

    @cached_property
    def _raced(self) -> RegressionProblem:
        """The problem on which starts race: this one, or one with fewer rows if there are many."""
        if (study := _thinned(self.study)) is self.study:
            return self
        request = self.request.only(study.likelihood(), study)
        return RegressionProblem(request, self.candidates, self.monitor, self.traces)

    def search(self, candidate: Candidate) -> Optimum:
        """Fits without covariates, explores from there, and refines the best fits found."""
        model = cast(Regressed, unfrozen(model_at(candidate.point)))
        if isinstance(model.predictor, Linear):
            self._raced.descents.compile_meanwhile(candidate.point)
        null = self.null_fits[candidate.order] = self._null_fit(candidate, model.predictor)
        if not isinstance(model.predictor, Linear):
            # A network starts as it is, on the fit without covariates.
            baseline = softened(null.point, _NETWORK_FLOOR, _NETWORK_JITTER, self.rng())
            return refine(self.descents, [_regressed(model, baseline, model.predictor)])

        # The fit without covariates starts twice: with no effect, and with the slopes of an
        # exponential model. Those are slopes of time, which come first if the effect has any.
        raced = self._raced
        slopes = np.zeros(model.predictor.slopes.shape)
        idle = _regressed(model, null.point, Linear(slopes.copy()))
        slopes[: int(model.effect.scales_time)] = _exponential_slopes(raced.study)
        sloped = _regressed(model, null.point, Linear(slopes))
        found = self._explored(raced, [idle, sloped])

        if raced is not self:
            # Rows that the race left out may need a phase of their own, or forbid its winner.
            starts = [idle, found[0].point, *self._regrown(self.study, found[0].point)]
            found = self.descents(starts, _ALL_ROWS_SCHEDULE)
        return refine(self.descents, [outcome.point for outcome in found[:FINALISTS]])

    def _null_fit(self, candidate: Candidate, predictor: Predictor) -> Optimum:
        """The candidate's best fit without covariates."""
        point, baseline = candidate.point, baseline_of(candidate.point)
        can_hold_slopes = isinstance(predictor, Linear) and self.request.solver is None
        if not (can_hold_slopes and self._is_small(candidate.order)):
            return best_fit(self._plain, Candidate(baseline, candidate.kind))
        # With its slopes held at zero, the regression's own program serves.
        is_slope = np.arange(point.size) >= baseline.size
        idle = Point(point.structure, np.where(is_slope, 0.0, point.vector), is_slope | ~point.free)
        rng = self.rng(candidate.order, _NULL_STREAM)
        # The regrown chains see to the rates. Each other parameter earns some random starts.
        count = self._random_start_count(max(baseline.size - candidate.order, 0))
        starts = [self.at_random(idle, rng) for _ in range(count)]
        found = self.descents([idle, *starts], self.effort.schedule(count, usual_size(2)))
        regrown = self._regrown_starts(self.study, found[0].point, rng)
        found += self._race([idle.with_parameters(start.vector) for start in regrown])
        best = refine_best(self, with_phases_shuffled(self.descents, distinct(found), rng))
        found_baseline = baseline.with_parameters(best.point.vector[: baseline.size])
        return Optimum.at(self._plain, found_baseline, best.status)

    def _random_start_count(self, parameters: int) -> int:
        return self.effort.starts * min(parameters, 4) // 2

    def _is_small(self, order: int) -> bool:
        """Whether the search is so short that compiling any other program would outlast it."""
        return order <= 2 and self._raced is self

    def _race(self, starts: list[Point]) -> list[Outcome[Point]]:
        """The survivors of a race from these starts, if any of them is finite."""
        if not starts:
            return []
        schedule = self.effort.schedule(len(starts), usual_size(starts[0].structure.order))
        return unless_refused(lambda: self.descents(starts, schedule), [])

    def findings(self, optimum: Optimum, n_parameters: int) -> Findings:
        """The fit's figures and notes. Warnings are dear, and are left to the chosen order."""
        view, null = sample_view(self.study.sample), self.null_fits[optimum.point.structure.order]
        return Findings(
            n_parameters + (self.atom > 0),
            self.total_loglik(optimum),
            float(view.rows.total),
            float(view.unit_weight),
            notes=(*wrapper_notes(optimum.point), *target_notes(view, null.score.kernel)),
        )

    def total_loglik(self, optimum: Optimum) -> float:
        """The log-likelihood summed over the rows, with their weights as the user gave them."""
        view = sample_view(self.study.sample)
        return -optimum.score.values[0] * float(view.rows.total * view.unit_weight)

    def _explored(self, raced: RegressionProblem, known: list[Point]) -> list[Outcome[Point]]:
        """The best fits on the raced rows, from known starts, random ones and regrown chains."""
        order, effort, study = known[0].structure.order, self.effort, raced.study
        rng = self.rng(order, _EXPLORATION_STREAM)

        # The known starts give good slopes, around which the baseline is drawn at random.
        found = raced.descents(known, effort.schedule(2, usual_size(2)))
        leader = _around_own_slopes(found[0].point)
        count = self._random_start_count(leader.size - study.covariates.shape[1])
        found = distinct(found + raced._race([raced.at_random(leader, rng) for _ in range(count)]))

        # Better slopes may call for other chains, and those for better slopes again.
        def race_regrown(found: list[Outcome[Point]]) -> list[Outcome[Point]]:
            return raced._race(self._regrown_starts(study, found[0].point, rng))

        def is_gain(new: Outcome[Point], old: Outcome[Point]) -> bool:
            return bool((old.merit - new.merit) * study.weights.sum() >= _NOTABLE_GAIN)

        found = raced_while_gaining(found, race_regrown, is_gain, _MOST_REGROWTHS)

        # Where covariates or causes act on single phases, the order of the rates matters too.
        return with_phases_shuffled(raced.descents, found, rng)

    def _regrown_starts(self, study: Study, point: Point, rng: np.random.Generator) -> list[Point]:
        """The regrown points, with their zero weights set free to move."""
        points = self._regrown(study, point)
        return [softened(each, floor, 0.0, rng) for each in points for floor in _REGROWN_FLOORS]

    @quiet
    def _regrown(self, study: Study, point: Point) -> list[Point]:
        """Copies of the point whose phases are good chains for the rows, given its slopes."""
        order, kernel = point.structure.order, cast(RegressionKernel, on_host(point.kernel()))
        if order < 2:
            return []
        point = _around_own_slopes(point)

        def chains() -> list[Kernel]:
            sample = _on_clock(study, kernel)
            if self._is_small(order):
                return two_phase_starts_for(self._plain, sample)
            return best_chains_for(self._plain, sample, order)

        found = unless_refused(chains, None) or []
        points = (embedding(point, with_phases(kernel.baseline, chain)) for chain in found)
        return [each for each in points if each is not None]


@random_parameters.register
def _random_slopes(
    space: PredictorSpace, summary: TargetSummary, rng: np.random.Generator
) -> Tensor:
    """Draws the slopes of a random start, around the template's.

    The template's slopes of time are known far better than its slopes of the starting phases, so
    they get less noise.
    """
    slopes = space.without_start(np.asarray(to_vector(space.template)))
    shares = np.where(space.of_time(len(slopes)), _TIME_SLOPE_NOISE_SHARE, 1.0)
    spreads = shares * rng.choice(_SLOPE_NOISE_SIZES)
    return slopes + spreads * rng.normal(size=len(slopes))


for_new_phases.register(PredictorSpace, PredictorSpace.without_start)


def _regressed(like: Regressed, baseline: Point, predictor: Predictor) -> Point:
    """The point with this baseline and this predictor, and the effect and ridge of `like`."""
    return point_of(Regressed(model_at(baseline), predictor, like.effect, like.ridge))


def _around_own_slopes(point: Point) -> Point:
    """The same point, in a structure whose new starts take its slopes."""
    model = cast(Regressed, point.structure.model(point.vector))
    return _regressed(model, baseline_of(point), on_host(model.predictor))


def _thinned(study: Study) -> Study:
    """The study with at most `_MOST_RACED_ROWS` rows, which stand for all of them.

    Evenly spaced rows are taken from those that ended and from the censored ones. Each of the two
    kinds keeps its total weight.
    """
    if len(study.sample) <= _MOST_RACED_ROWS:
        return study
    is_open, weights = np.asarray(bounds(study.sample)[1]) == np.inf, study.weights
    ended, censored = np.flatnonzero(~is_open), np.flatnonzero(is_open)

    # Rows that ended come first, but the censored ones may always have a quarter of the room.
    most_censored = max(_MOST_RACED_ROWS - len(ended), _MOST_RACED_ROWS // 4)
    most_ended = _MOST_RACED_ROWS - min(most_censored, len(censored))

    picks, new_weights = [], []
    for rows, most in ((ended, most_ended), (censored, most_censored)):
        picked = rows
        if len(rows) > most:
            picked = rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
        picks.append(picked)
        new_weights.append(weights[picked] * weights[rows].sum() / (weights[picked].sum() or 1.0))
    thinned = study.taken(np.concatenate(picks))
    sample = edited(thinned.sample, weights=np.concatenate(new_weights), weighting="counts")
    return thinned.with_sample(sample)


def _exponential_slopes(study: Study) -> Float[np.ndarray, " p"]:
    """The slopes of an exponential regression, found by damped Newton steps."""
    sample, weights = study.sample, study.weights / study.weights.sum()
    lower, upper = map(np.asarray, bounds(sample))
    ended = upper < np.inf

    # A row is at risk from its entry to its end, for which an interval's middle is taken. The
    # exposures are scaled to an overall rate of 1, so that the intercept can start at zero.
    entry = 0.0 if sample.entry is None else sample.entry
    exposure = np.where(ended, (lower + upper) / 2, lower) - entry
    exposure *= (weights @ ended) / (weights @ exposure)

    # The last column is the intercept's.
    rows = np.column_stack([study.covariates, np.ones(len(lower))])
    slopes = np.zeros(rows.shape[1])
    damping = _NEWTON_DAMPING * (weights @ ended) * np.eye(rows.shape[1])
    for _ in range(_NEWTON_STEPS):
        expected = weights * exposure * np.exp(-rows @ slopes)
        gradient = (expected - weights * ended) @ rows
        information = (rows.T * expected) @ rows
        step = np.linalg.solve(information + damping, gradient)
        slopes += step / max(abs(rows @ step).max() / _LONGEST_NEWTON_STEP, 1.0)
    return slopes[:-1]


def _on_clock(study: Study, kernel: RegressionKernel) -> Sample:
    """The rows as a plain sample, with each time converted to the phases' own clock."""
    speeds, baseline = np.exp(kernel.changes(study.covariates).log_speed), kernel.baseline
    clock = baseline.clock if isinstance(baseline, ExtendedKernel) else np.asarray
    sample = retimed(
        study.sample, lambda times: np.minimum(speeds * clock(times), _LATEST_CLOCK_TIME)
    )
    if ExtendedKernel.around(baseline).cured_share == 0:
        return sample
    # With a cure, censored rows say little of the phases, so they get no weight.
    return edited(sample, weights=study.weights * (bounds(sample)[1] < np.inf), weighting="counts")
