"""Bootstrap intervals, with the refits run in batches."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import cast

import numpy as np

from phjax._analysis.estimate import Estimand, Estimate, announced, likelihood_problem
from phjax._checks import whole_number
from phjax._distributions.base import AbstractDistribution
from phjax._distributions.phase_type import as_distribution
from phjax._jobs.blame import is_refusal, suppressing_failure, unless_refused
from phjax._jobs.threads import serial_blas
from phjax._representations.spaces import Model
from phjax._results.result import Result
from phjax._search.candidate import ModelCandidate, descend_from
from phjax._search.monitor import Monitor
from phjax._search.problem import Problem
from phjax._search.request import Request
from phjax._search.search import Search
from phjax._targets.coerce import TargetLike
from phjax._targets.resampling import resample
from phjax._targets.sample import Sample
from phjax.solvers._descent import SolverStatus

_MOST_TOGETHER, _ROWS_TOGETHER = 50, 1_000_000
_TOLERATED_LOSSES = 0.02


@serial_blas
def bootstrap(
    function: Estimand,
    result: Result,
    data: TargetLike,
    *,
    replicates: int = 400,
    level: float = 0.95,
    seed: int = 0,
) -> Estimate:
    """Percentile intervals for any function of the fitted distribution.

    The rows are resampled, and the same model refitted from the estimate. The choice of the
    order and the structure is taken as given.

    Args:
        function: From a distribution to a number or an array; it need not be differentiable.
        result: A maximum-likelihood fit.
        data: The sample that it was fitted to.
        replicates: How many resamples.
        level: The nominal coverage.
        seed: For the resampling.

    Examples:
        >>> times = np.random.default_rng(0).exponential(2.0, size=200)
        >>> mean = ph.bootstrap(lambda d: d.mean(), ph.fit(times, order=1), times)
        >>> bool(mean.lower < times.mean() < mean.upper)
        True
    """
    problem = likelihood_problem(result, data, level)
    replicates = whole_number(replicates, "replicates", least=20, most=1_000_000)
    value = np.asarray(function(result.dist), float)
    rng, values, reasons = np.random.default_rng(seed), [], []
    for dist in _refits(problem, result.model, replicates, rng):
        try:
            values.append(np.asarray(function(dist), float))
        except ValueError as error:
            if not is_refusal(error):
                raise
            reasons.append(str(error))
    kept = np.array([entry for entry in values if np.isfinite(entry).all()])
    lost = replicates - len(kept)
    reason = f" One reason: {reasons[0]}" if reasons else ""
    report = f"{lost} of {replicates} resamples gave no converged fit or no finite value.{reason}"
    if len(kept) < 2:
        raise ValueError(report)
    lower, upper = np.quantile(kept, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    doubtful = lost > _TOLERATED_LOSSES * replicates or reasons
    warnings = (f"{report} The interval leaves them out.",) if doubtful else ()
    return announced(
        result, Estimate(value[()], kept.std(0, ddof=1), lower, upper, level, warnings)
    )


def _refits(
    problem: Problem, model: Model, count: int, rng: np.random.Generator
) -> Iterator[AbstractDistribution]:
    """Those that converge."""
    candidate, sample = ModelCandidate(model, is_start=True), cast(Sample, problem.request.target)
    start = candidate.point.softened(1e-3, 0.0, rng)

    def search_of(drawn: Sample) -> Search:
        return Search(Problem(Request.checked(drawn), start, (), problem.traces), Monitor())

    size = min(max(_ROWS_TOGETHER // len(sample), 1), _MOST_TOGETHER)
    for first in range(0, count, size):
        # A resample in which nothing ends is refused.
        drawn = (resample(sample, rng) for _ in range(min(size, count - first)))
        made = [unless_refused(functools.partial(search_of, each), None) for each in drawn]
        searches = [search for search in made if search is not None]
        finishes = {}
        with suppressing_failure():
            finishes = candidate.continue_together(searches, [start])
        for search in searches:
            alone = functools.partial(descend_from, search, [start])
            finish = finishes.get(search) or unless_refused(alone, None)
            if finish is not None and finish.confirmed and finish.status is SolverStatus.CONVERGED:
                yield as_distribution(finish.score.kernel)
