"""Bootstrap intervals, with the refits run in batches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from phjax._analysis.estimate import Estimand, Estimate, announced, likelihood_problem
from phjax._checks import whole_number
from phjax._distributions.base import AbstractDistribution
from phjax._distributions.phase_type import as_distribution
from phjax._jobs.blame import is_refusal
from phjax._representations.base import point_of
from phjax._representations.structure import Point
from phjax._results.result import Result
from phjax._search.descents import starts_at
from phjax._search.problem import Problem
from phjax._targets.coerce import TargetLike
from phjax._targets.resampling import resample
from phjax._targets.sample import Sample, sample_view
from phjax.losses._likelihood import LikelihoodTerm
from phjax.losses._terms import WeightedSum
from phjax.solvers._batch import Batch, Runner
from phjax.solvers._choice import quasi_newton
from phjax.solvers._criterion import DataSet
from phjax.solvers._descent import Descent, SolverStatus

_BATCH = 200
_TOLERATED_LOSSES = 0.02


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
    for dist in _refits(problem, point_of(result.model), replicates, rng):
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
    problem: Problem, point: Point, count: int, rng: np.random.Generator
) -> Iterator[AbstractDistribution]:
    """Those that converge."""
    solver = quasi_newton(len(point.vector))
    criterion = problem.criterion(0).replace(underflow_fallback=False)
    runner = Runner(Descent(solver, criterion, None))
    for first in range(0, count, _BATCH):
        drawn = _data_sets(problem, min(_BATCH, count - first), rng)
        if not drawn:
            continue
        (start,) = starts_at(problem, [point.softened(1e-3, 0.0, rng)], padded=True)
        batch = Batch(runner, [start._replace(data=data) for data in drawn], lambda: None)
        batch.run(np.arange(len(batch)), solver.max_steps, solver.tolerance)
        for data, vector, status in zip(
            drawn, batch.progress.parameters, batch.progress.status, strict=True
        ):
            if status == SolverStatus.CONVERGED:
                kernel = point.with_parameters(vector[: len(point.vector)]).kernel()
                yield as_distribution(kernel.with_atom(data.atom).with_step(problem.step))


def _data_sets(problem: Problem, count: int, rng: np.random.Generator) -> list[DataSet]:
    """Resamples of one shape, but for any in which nothing ends."""
    sample = cast(Sample, problem.request.target)
    views = (sample_view(resample(sample, rng)) for _ in range(count))
    drawn = [(v.nodes(0, problem.step), v.atom()) for v in views if len(v.rough_times().values)]
    sizes = np.max([(0, 0, 0), *(nodes.query.sizes for nodes, _ in drawn)], axis=0).tolist()
    terms = (LikelihoodTerm(nodes, sample.entry is not None).padded_to(sizes) for nodes, _ in drawn)
    return [
        DataSet(WeightedSum(((np.float64(1), term),)), np.float64(atom))
        for term, (_, atom) in zip(terms, drawn, strict=True)
    ]
