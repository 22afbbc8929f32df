"""Orthogonal distance from points to the density's graph (Pulungan and Hermanns)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import positive_scalar, refuse, reject
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.base import AbstractBuiltInSquares, AbstractCompressible, term_of
from phjax._durations.losses.contour import ContourTerm
from phjax._durations.losses.matching import checked_weights, weight_roots
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target
from phjax._durations.targets.sample import ProbabilityTable
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.terms import SquaresTerm, Term
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    as_floats,
    is_traced,
    namespace,
    on_host,
    own_copy,
    stop_gradient,
)
from phjax._numerics.feet import cubic_at, nearest_points
from phjax._numerics.padding import pad_to, padded_size
from phjax._numerics.promotion import promoting
from phjax._numerics.query import Query
from phjax._numerics.sealing import sealed

# The density's graph is traced through this many points.
_GRID_POINTS = 256
# For the search, more than twice this many data points are summarised by this many.
_SEARCH_POINTS = 128

# The density and its slope on the grid, and the density anywhere.
_Graph = tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]


class OrthogonalTerm(SquaresTerm, ContourTerm):
    """The weighted squared distances from the points (x, y) to the density's graph.

    `scales` holds the time and the density that each count as 1, and all else is in those units.
    The graph is traced through `grid`, which starts at 0 and is then geometric.
    """

    x: Float[Tensor, " p"]
    y: Float[Tensor, " p"]
    weights: Float[Tensor, " p"]
    grid: Float[Tensor, " g"]
    scales: Float[Tensor, " 2"]

    @sealed
    def residuals(self, kernel: Kernel) -> Float[Tensor, " p"]:
        values, slopes, height_at = self._graph(kernel)
        feet, across, up = nearest_points(
            *stop_gradient((self.x, self.y, self.grid, values, slopes))
        )
        # At a nearest point the distance does not change with the foot, so holding the foot and
        # the direction fixed leaves the gradient exact.
        distances = across * (self.x - feet) + up * (self.y - height_at(feet))
        return weight_roots(self.weights) * distances

    def _graph(self, kernel: Kernel) -> _Graph:
        width, height = self.scales
        density, slope = kernel.density_and_slope(stop_gradient(self.grid * width))
        return density / height, slope * width / height, lambda x: kernel.pdf(x * width) / height

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        query = Query(self.grid * self.scales[0]).on_contour(unit, phases)
        return InterpolatedTerm(self.x, self.y, self.weights, self.grid, self.scales, query), 0.0

    def kernel_slack(self, value: float) -> float:
        return 1e-3 * abs(value) + 1e-9

    def compression_slack(self, value: float) -> float:
        return 1e-4 * abs(value) + 1e-10

    def padded(self) -> Self:
        if is_traced(self):
            return self
        size = padded_size(len(self.x))
        return self.replace(
            x=pad_to(self.x, size), y=pad_to(self.y, size), weights=pad_to(self.weights, size, 0.0)
        )


@final
class InterpolatedTerm(OrthogonalTerm):
    """The orthogonal distance for the contour kernel, which can answer only at fixed times.

    `query` asks for the density on the grid. Slopes and all other heights are interpolated.
    """

    query: Query

    def _graph(self, kernel: Kernel) -> _Graph:
        grid, values = jnp.asarray(self.grid), kernel.terms(self.query) / self.scales[1]
        later, chords = values[1:], jnp.diff(values) / jnp.diff(grid)
        # The grid is even in log time, where differences of the fourth order apply. The points too
        # near its ends take the slope of a chord.
        differences = (8 * (later[3:-1] - later[1:-3]) - (later[4:] - later[:-4])) / 12
        inner = differences / (jnp.log(grid[2] / grid[1]) * grid[3:-2])
        slopes = jnp.concatenate([chords[:3], inner, chords[-2:]])

        def height_at(x: Tensor) -> Tensor:
            cell = jnp.clip(jnp.searchsorted(grid, x) - 1, 0, len(grid) - 2)
            return cubic_at(grid, values, slopes, cell, x)[0]

        return values, slopes, height_at


@final
class Orthogonal(AbstractCompressible, AbstractBuiltInSquares):
    """The loss that `orthogonal` gives. `source` is a target, or times and the density at them."""

    source: AbstractTarget | tuple[Tensor, Tensor]
    weights: Float[Tensor, "..."] | None
    scale: Float[Tensor, " one_or_two"] | None

    @property
    def name(self) -> str:
        return "orthogonal"

    def _call(self) -> Call:
        x, values = (self.source, None) if isinstance(self.source, AbstractTarget) else self.source
        arguments = {"x": x, "density_values": values, "weights": self.weights, "scale": self.scale}
        return Call("losses.orthogonal", arguments)

    def _points(self) -> tuple[Tensor, Tensor, Tensor]:
        """The checked times, densities and weights, sorted by time."""
        if isinstance(self.source, AbstractTarget):
            x, y, present = view_of(self.source).as_distribution(self.name).density_points()
        else:
            (x, y), present = on_host(self.source), np.ones(len(self.source[0]))
        validity = reject(
            ~((x >= 0) & (x < np.inf)), x, "x", "times must be finite and not negative."
        )
        validity *= reject(
            ~(absolute(y) < np.inf), y, "density_values", "it must be finite; leave out a pole."
        )
        weights = validity * present * checked_weights(self.weights, len(x))
        xp = namespace(x, y, weights)
        order = xp.argsort(x, stable=True)
        return xp.asarray(x)[order], xp.asarray(y)[order], xp.asarray(weights)[order]

    def _reference_target(self) -> AbstractTarget:
        """The target or, for bare points, a rough table of them, for the scale and the starts."""
        if isinstance(self.source, AbstractTarget):
            return self.source
        x, y, _ = self._points()
        xp = namespace(x, y)
        masses = xp.diff(x) * xp.maximum(y[1:] + y[:-1], 0)
        refuse(
            ~(masses.sum() > 0),
            "The points enclose no area: give two or more times, with a positive value.",
        )
        return ProbabilityTable((x[1:] + x[:-1]) / 2, masses)

    def _term_at(self, level: int | None, step: Scalar | None) -> OrthogonalTerm:
        if step is not None:
            raise InputError(
                "Orthogonal distance needs a density: use pdf_area for a discrete model."
            )
        x, y, weights = self._points()
        given = (
            [view_of(self._reference_target()).scale()]
            if self.scale is None
            else on_host(self.scale)
        )
        scales = [positive_scalar(value, "scale") for value in given]
        xp = namespace(x, y, weights, scales)
        width = scales[0]
        height = scales[1] if len(scales) > 1 else 1 / width
        x, y, weights = x / width, y / height, weights / weights.sum()
        # The grid reaches well beyond the points on both sides, since their feet may lie there.
        first = xp.maximum(xp.where(x > 0, x, np.inf).min(), 1e-6 * x[-1]) / 10
        grid = xp.append(
            0.0, first * ((2 * x[-1] + 1) / first) ** np.linspace(0, 1, _GRID_POINTS - 1)
        )
        if level == 0 and xp is np and len(x) > 2 * _SEARCH_POINTS:
            x, y, weights = _summarised(x, y, weights)
        return OrthogonalTerm(x, y, weights, grid, xp.asarray([width, height]))


@promoting
def orthogonal(
    x: TargetLike,
    density_values: Float[ArrayLike, " points"] | None = None,
    *,
    weights: Float[ArrayLike, " points"] | None = None,
    scale: float | tuple[float, float] | None = None,
) -> AbstractLoss:
    """The mean squared distance from points to the nearest point on the density's graph.

    Args:
        x: The points' times; or, with no values, a density or a sample (as a histogram).
        density_values: The density at each time.
        weights: One for each point.
        scale: The time and the density that each count as a distance of 1. One number s means
            (s, 1 / s). The default is the mean time under the points, which makes the loss the
            same in every unit of time.

    Returns:
        The loss, a sum of squares. It needs a continuous model.

    Raises:
        InputError: If a point is not finite, or the points enclose no area.

    Examples:
        >>> x = np.linspace(0, 5, 40)
        >>> result = ph.fit(None, order=1, loss=ph.losses.orthogonal(x, 2 * np.exp(-2 * x)))
        >>> round(float(result.dist.mean()), 6)
        0.5
    """
    source: AbstractTarget | tuple[Tensor, Tensor]
    if density_values is None:
        source = as_distribution_target(x, "Orthogonal distance")
    else:
        source = times, values = as_floats(x).copy(), as_floats(density_values).copy()
        if times.ndim != 1 or times.shape != values.shape:
            raise InputError(
                f"Give one density value for each time, not {values.shape} for {times.shape}."
            )
    scales = None if scale is None else as_floats(scale).reshape(-1)
    loss = Orthogonal(source, own_copy(weights), scales)
    if not is_traced(loss):
        term_of(loss, None, None)
    return loss


def _summarised(x: Tensor, y: Tensor, weights: Tensor) -> np.ndarray:
    """Fewer points for the search, as rows of times, heights and weights.

    Each run of neighbours becomes one point on a cubic fitted to them, which averages their noise
    without flattening the curve.
    """
    summary = []
    for run in np.array_split(np.arange(len(x)), _SEARCH_POINTS):
        middle, roots = x[run[len(run) // 2]], np.sqrt(weights[run])
        powers = np.vander((x[run] - middle) / (np.ptp(x[run]) or 1.0), min(4, len(run)))
        height = np.linalg.lstsq(powers * roots[:, None], y[run] * roots)[0][-1]
        summary.append((middle, height, weights[run].sum()))
    return np.array(summary).T
