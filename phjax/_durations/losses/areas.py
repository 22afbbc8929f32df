"""Distances between whole curves: the areas between pdfs and cdfs, and the largest gap."""

from __future__ import annotations

import abc
from types import ModuleType
from typing import ClassVar, Self, final

import numpy as np
from jaxtyping import Float

from phjax._checks import refuse
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.base import AbstractCompressible, term_of
from phjax._durations.losses.contour import ContourTerm
from phjax._durations.targets.base import AbstractTarget, Curve, DistributionView, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.terms import PiecesTerm, Term
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    is_traced,
    namespace,
    sorted_grid,
    stop_gradient,
)
from phjax._numerics.padding import pad_to, padded_size
from phjax._numerics.promotion import promoting
from phjax._numerics.query import Query
from phjax._numerics.sealing import sealed

# Short curves are padded to a multiple of this, so that those of like length share a program.
_PAD_MULTIPLE = 128
# So many of a discrete model's steps get a cell each. Beyond, it is nearly straight across cells.
_LATTICE_POINTS = 4096


class CurveTerm(ContourTerm):
    """A term that compares the model's survival function with the target's, on a grid.

    `curve` is the target's, and `query` asks for the model's on the same grid.
    """

    curve: Curve
    query: Query

    is_rough: ClassVar[bool] = True

    def padded(self) -> Self:
        if is_traced(self):
            return self
        x, sf, before_next, mean = self.curve
        next_multiple = -(-len(x) // _PAD_MULTIPLE) * _PAD_MULTIPLE
        size = next_multiple if len(x) < 1024 else padded_size(len(x))
        curve = Curve(
            pad_to(x, size), pad_to(sf, size), pad_to(before_next, size - 1, float(sf[-1])), mean
        )
        return self.replace(curve=curve, query=Query(survival=curve.x))

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        return self.replace(query=self.query.on_contour(unit, phases)), 0.0

    def gaps(self, kernel: Kernel) -> tuple[Tensor, Tensor]:
        """The target's survival less the model's: at each point, and just before the next."""
        before, at = kernel.survival_around(self.query)
        return self.curve.sf - at, self.curve.sf_before_next - before[1:]


class KolmogorovTerm(CurveTerm):
    """The largest gap between the two survival functions."""

    @sealed
    def sizes(self, kernel: Kernel) -> Float[Tensor, " gaps"]:
        """The absolute gaps. A cell of no width only pads, and has no gap before its end."""
        xp, (at, before_next) = namespace(self, kernel), self.gaps(kernel)
        real = xp.diff(self.curve.x) > 0
        return absolute(xp.concatenate([at, xp.where(real, before_next, 0.0)]))

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        sizes = self.sizes(kernel)
        # A compiled maximum may pass over a NaN.
        return sizes.max() + 0 * stop_gradient(sizes).sum()

    def in_pieces(self) -> Term:
        return GapsTerm(self.curve, self.query)


@final
class GapsTerm(KolmogorovTerm, PiecesTerm):
    """The Kolmogorov distance as its separate gaps, which a constraint can bound without kinks."""

    def observe(self, kernel: Kernel) -> Float[Tensor, " gaps"]:
        return self.sizes(kernel)


@final
class CdfAreaTerm(CurveTerm):
    """The area between the two survival functions, with the gap taken as straight in each cell.

    `scale` is a typical time of the target, which gives the tolerances their unit.
    """

    scale: Scalar

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        xp, (at, right) = namespace(self, kernel), self.gaps(kernel)
        widths, middle = xp.diff(self.curve.x), (at[:-1] + right) / 2
        # The means give the signed area over all time; the rest of it lies beyond the grid.
        known = xp.isfinite(self.curve.mean)
        beyond = xp.where(known, self.curve.mean, 0.0) - kernel.moments(1)[0] - widths @ middle
        return widths @ _mean_absolute(xp, middle, right - at[:-1]) + xp.where(
            known, abs(beyond), 0.0
        )

    def negligible(self) -> Scalar:
        return 1e-5 * self.scale

    def compression_slack(self, value: float) -> float:
        return 1e-2 * abs(value) + 1e-6 * float(self.scale)


@final
class PdfAreaTerm(CurveTerm):
    """The area between the two densities, computed from differences of the survival functions.

    `smooth` is 1 if the target's density is known inside the cells, and 0 for a histogram.
    """

    smooth: Scalar

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        # Each cell's signed area is exact, poles and jumps included. Its slope matters only
        # where the densities cross, and is taken from the calmer neighbour.
        xp, gaps = namespace(self, kernel), self.gaps(kernel)[0]
        widths, areas = xp.diff(self.curve.x), -xp.diff(gaps)
        widths = xp.where(widths > 0, widths, 1.0)
        slopes = 2 * xp.diff(areas / widths) / (widths[1:] + widths[:-1])
        before, after = xp.append(0.0, slopes), xp.append(slopes, 0.0)
        calmer = xp.where(
            xp.sign(before) == xp.sign(after), xp.minimum(abs(before), abs(after)), 0.0
        )
        inside = _mean_absolute(xp, areas, self.smooth * calmer * widths**2).sum()
        # The gaps at the two ends are those of the atoms, and of the mass beyond the grid.
        return inside + abs(gaps[0]) + abs(gaps[-1])


class AbstractDistance(AbstractCompressible):
    """A loss that is a distance between the model's whole curve and the target's."""

    target: AbstractTarget

    _label: ClassVar[str]

    @property
    def name(self) -> str:
        return self._label

    @classmethod
    def to(cls, target: TargetLike) -> Self:
        """The distance to this target. A target whose curve is not known is refused at once."""
        loss = cls(as_distribution_target(target, f"The loss {cls._label}"))
        if not is_traced(loss):
            term_of(loss, 0, view_of(loss.target).step)
        return loss

    def _call(self) -> Call:
        return Call(f"losses.{self._label}", {"target": self.target})

    def _term_at(self, level: int | None, step: Scalar | None) -> Term:
        return self._curve_term(view_of(self.target).as_distribution(self.name), level, step)

    @abc.abstractmethod
    def _curve_term(
        self, view: DistributionView, level: int | None, step: Scalar | None
    ) -> Term: ...


@final
class Kolmogorov(AbstractDistance):
    """The loss that `kolmogorov` gives."""

    _label: ClassVar[str] = "kolmogorov"

    def _curve_term(self, view: DistributionView, level: int | None, step: Scalar | None) -> Term:
        curve = view.extreme_curve(level) if step is None else _survival_curve(view, level, step)
        return KolmogorovTerm(curve, Query(survival=curve.x))


@final
class CdfArea(AbstractDistance):
    """The loss that `cdf_area` gives."""

    _label: ClassVar[str] = "cdf_area"

    def _curve_term(self, view: DistributionView, level: int | None, step: Scalar | None) -> Term:
        curve = _survival_curve(view, level, step)
        refuse(
            curve.mean == np.inf,
            "This target's mean is infinite, and so is its cdf area to any fit.",
        )
        return CdfAreaTerm(curve, Query(survival=curve.x), view.scale())


@final
class PdfArea(AbstractDistance):
    """The loss that `pdf_area` gives."""

    _label: ClassVar[str] = "pdf_area"

    def _curve_term(self, view: DistributionView, level: int | None, step: Scalar | None) -> Term:
        if step is None:
            curve, smooth = view.density_curve(level)
        else:
            curve, smooth = _on_lattice(view, step), False
        return PdfAreaTerm(curve, Query(survival=curve.x), np.float64(smooth))


def _survival_curve(view: DistributionView, level: int | None, step: Scalar | None) -> Curve:
    """The target's curve. For a discrete model, the grid also holds the model's first steps."""
    curve = view.curve(level)
    if step is None:
        return curve
    count = _LATTICE_POINTS if level is None else min(_LATTICE_POINTS, 2048 * 2**level)
    return curve.refined(step * np.arange(count))


def _on_lattice(view: DistributionView, step: Scalar) -> Curve:
    """The target's curve, with a cell for each of its values and for each run that it lacks."""
    nodes = view.nodes(None, step)
    xp = namespace(nodes)
    counts = xp.round(nodes.query.density / step)
    # A weightless traced row stands in for none.
    counts = xp.where(nodes.query.split(nodes.weights)[0] > 0, counts, 0.0)
    x = sorted_grid(xp.concatenate([np.zeros(1), xp.maximum(counts - 1, 0), counts])) * step
    sf = view.sf(x) + 0 * nodes.total
    return Curve(x, sf, sf[:-1], np.float64(np.nan))


def _mean_absolute(xp: ModuleType, middle: Tensor, change: Tensor) -> Tensor:
    """The mean absolute value of a line with this middle value and this change over its length.

    Unlike `abs`, it is smooth where the middle passes through zero.
    """
    crossing = 2 * absolute(middle) < absolute(change)
    span = xp.where(crossing, absolute(change), 1.0)
    return xp.where(crossing, middle * (middle / span) + span / 4, abs(middle))


@promoting
def pdf_area(target: TargetLike) -> AbstractLoss:
    r"""The area between the densities, $\int |f - g|$.

    For a sample, f is a histogram with bins of equal probability. For a discrete model, this is
    the sum of the absolute differences of the probabilities.

    Args:
        target: A sample or a density.

    Returns:
        The loss, from 0 to 2.

    Raises:
        InputError: If the target's curve is unknown, as for intervals, truncation or moments.

    Examples:
        >>> round(float(ph.losses.pdf_area(ph.PH([1.0], [[-1.0]]))(ph.PH([1.0], [[-2.0]]))), 4)
        0.5
    """
    return PdfArea.to(target)


@promoting
def cdf_area(target: TargetLike) -> AbstractLoss:
    r"""The area between the distribution functions, $\int |F - G|$: Wasserstein's distance.

    For a censored sample, F is the Kaplan-Meier estimate, as far as it reaches.

    Args:
        target: A sample or a density.

    Returns:
        The loss, in units of time.

    Raises:
        InputError: If the target's curve is unknown, as for intervals, truncation or moments.

    Examples:
        >>> round(float(ph.losses.cdf_area(ph.PH([1.0], [[-1.0]]))(ph.PH([1.0], [[-2.0]]))), 4)
        0.5
    """
    return CdfArea.to(target)


@promoting
def kolmogorov(target: TargetLike) -> AbstractLoss:
    r"""The largest gap between the distribution functions, $\max |F - G|$.

    For a censored sample, F is the Kaplan-Meier estimate, as far as it reaches.

    Args:
        target: A sample or a density.

    Returns:
        The loss, from 0 to 1.

    Raises:
        InputError: If the target's curve is unknown, as for intervals, truncation or moments.

    Examples:
        >>> round(float(ph.losses.kolmogorov(ph.PH([1.0], [[-1.0]]))(ph.PH([1.0], [[-2.0]]))), 4)
        0.25
    """
    return Kolmogorov.to(target)
