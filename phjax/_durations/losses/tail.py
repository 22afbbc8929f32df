"""The loss that matches the logarithm of the survival function, far into the tail."""

from __future__ import annotations

from typing import final

import numpy as np
from jaxtyping import Float

from phjax._checks import refuse
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.contour import ContourTerm
from phjax._durations.losses.matching import (
    AbstractMatching,
    MatchingTerm,
)
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.terms import Term
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    namespace,
    on_host,
)
from phjax._numerics.promotion import promoting
from phjax._numerics.query import Query

# The number of quantiles that are matched.
_TAIL_POINTS = 32
# By default, the tail of a target that is no sample is matched down to this survival.
_DENSITY_DEPTH = 1e-6


@final
class TailTerm(MatchingTerm, ContourTerm):
    """The errors of the log-survival at the query's times."""

    query: Query

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return kernel.log_terms(self.query)

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        return self.replace(query=self.query.on_contour(unit, phases)), 0.0


@final
class TailErrors(AbstractMatching):
    """The loss that `tail` gives."""

    target: AbstractTarget
    depth: Scalar | None

    @property
    def name(self) -> str:
        return "tail"

    def _call(self) -> Call:
        return Call("losses.tail", {"target": self.target, "depth": self.depth})

    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        view = view_of(self.target).as_distribution("The tail loss")
        is_sample = view.n_observations() is not None
        sf, depth = view.curve(None if is_sample else 0).sf, on_host(self.depth)
        xp = namespace(sf, depth)
        if depth is None:
            least = 0.0 if is_sample else _DENSITY_DEPTH
            depth = xp.maximum(xp.where(sf > 0, sf, 1.0).min(), least)
        depth = depth * refuse(
            xp.logical_not((depth > 0) & (depth < 1)),
            lambda: f"depth must lie between 0 and 1, not {depth:g}; is the sample too small?",
        )
        # The levels fall geometrically, so that each decade of the tail gets as many.
        top = xp.maximum(0.9 * sf[0], depth)
        x = view.ppf(1 - top * (depth / top) ** np.linspace(0, 1, _TAIL_POINTS))
        values = view.sf(x)
        validity = refuse(
            values[-1] <= 0,
            lambda: f"The target's tail does not reach down to a depth of {depth:g}.",
        )
        weights = np.full(_TAIL_POINTS, 1 / _TAIL_POINTS)
        return TailTerm(xp.log(values) * validity + 0 * depth, weights, Query(survival=x))


@promoting
def tail(target: TargetLike, *, depth: float | None = None) -> AbstractLoss:
    """The mean squared error of `log sf`, with equal weight on each decade of the tail.

    Args:
        target: A sample or a density.
        depth: The least survival probability to match. By default it is 1e-6 for a density,
            and for a sample that of its second largest time.

    Returns:
        The loss, a sum of squares over 32 quantiles.

    Raises:
        InputError: If the target's tail does not reach that depth.

    Examples:
        >>> exponential = ph.PH([1.0], [[-1.0]])
        >>> round(float(ph.losses.tail(exponential)(exponential)), 9)
        0.0
    """
    return TailErrors(as_distribution_target(target, "The tail loss"), depth).checked()
