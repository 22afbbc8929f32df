"""The entry point of the bootstrap."""

from __future__ import annotations

from concurrent.futures import Executor

from phjax import constraints, losses
from phjax._arrivals.queues.loss import service_from
from phjax._durations.targets.moments import Moments
from phjax._engine.kernels import as_distribution
from phjax._engine.resampling import Resampling, makers_of
from phjax._engine.results.estimate import (
    Estimand,
    Estimate,
    announced,
    check_level,
    checked_result,
    fitted_data,
    value_at_fit,
)
from phjax._engine.results.result import Result
from phjax._engine.search.request import ConstraintsMaker, LossMaker
from phjax._fitting.families import DataLike, family_for
from phjax._jobs.running import DaskClient
from phjax._jobs.threads import serial_blas

# All that a recipe may call, even one from a file.
RECIPE_FUNCTIONS = {"data.moments": Moments, "data.service": service_from} | {
    f"{module.__name__.removeprefix('phjax.')}.{name}": getattr(module, name)
    for module in (losses, constraints)
    for name in module.__all__
}


@serial_blas
def bootstrap(
    function: Estimand,
    result: Result,
    data: DataLike,
    *,
    replicates: int = 400,
    level: float = 0.95,
    seed: int = 0,
    loss: LossMaker | None = None,
    constraints: ConstraintsMaker | None = None,
    executor: Executor | DaskClient | None = None,
) -> Estimate:
    """Percentile intervals for any function of the fitted distribution.

    The rows are resampled, and the same model refitted from the estimate. Built-in losses and
    constraints are made again from each resample, wherever they were made from the data; plain
    numbers in them stay. The choice of the order and the structure is taken as given.

    Args:
        function: From a distribution to a number or an array; it need not be differentiable.
        result: A fit, or one from `load_result`.
        data: The sample that it was fitted to.
        replicates: How many resamples.
        level: The nominal coverage.
        seed: For the resampling.
        loss: A function from a sample to its loss, as for `fit_many`. It is needed if the fit's
            loss holds a function of your own, since phjax cannot see what that took from the data.
            A resample has new rows or, if the weights are counts or a delay is estimated, the same
            rows with new weights.
        constraints: The same, for the constraints.
        executor: As for `sweep`. The intervals are the same as without it.

    Returns:
        The estimate, whose warnings count any resamples that were left out.

    Raises:
        InputError: If this is not the data that was fitted, or a function of your own in the loss
            or the constraints has no maker.

    Examples:
        >>> times = np.random.default_rng(0).exponential(2.0, size=200)
        >>> mean = ph.bootstrap(lambda d: d.mean(), ph.fit(times, order=1), times)
        >>> bool(mean.lower < times.mean() < mean.upper)
        True
    """
    check_level(level)
    family = family_for([checked_result(result).model], result.dist)
    sample = fitted_data(family, result, result.dist, data)
    makers = makers_of(result, family, sample, loss, constraints, RECIPE_FUNCTIONS)
    value = value_at_fit(function, result.dist)
    drawn = Resampling(family, result.model, sample, seed, *makers).run(
        lambda refit: function(as_distribution(refit.kernel)), replicates, executor
    )
    estimate = drawn.estimate(value, level)
    return announced(estimate, result, family._doubts(estimate, function, result, drawn, sample))
