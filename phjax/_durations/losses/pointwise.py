"""Losses that match the density, the cdf, quantiles or the transform at chosen points."""

from __future__ import annotations

import abc
from typing import ClassVar, Self, cast, final

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import reject
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.contour import ContourTerm
from phjax._durations.losses.matching import (
    AbstractMatching,
    MatchingTerm,
    RelativeTerm,
    checked_weights,
)
from phjax._durations.targets.base import AbstractTarget, DistributionView, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target, is_target
from phjax._durations.targets.summary import TimeScale
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.terms import Term
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    as_floats,
    namespace,
    on_host,
    own_copy,
)
from phjax._numerics.promotion import promoting
from phjax._numerics.query import Query
from phjax._numerics.records import static


@final
class QuantilesTerm(RelativeTerm):
    """The relative errors of the quantiles at these `levels`."""

    levels: Float[Tensor, " p"]

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        if kernel.step is not None:
            raise InputError("A discrete model's quantiles have no gradient: use cdf_at instead.")
        return kernel.ppf(self.levels)


class PointsTerm(MatchingTerm):
    """A matching term with plain errors, which count as negligible relative to the values."""

    def negligible(self) -> Scalar:
        return 1e-5 * self.weights @ self.values**2 + 1e-300


@final
class TransformTerm(PointsTerm):
    """The errors of the Laplace-Stieltjes transform at the arguments `s`."""

    s: Float[Tensor, " p"]

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return kernel.lst(self.s)


@final
class CurvePointsTerm(PointsTerm, ContourTerm):
    """The errors of the density at the query's times or, with `complement`, those of the cdf."""

    query: Query
    complement: bool = static()

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        if self.complement and self.query.plan is None:
            return kernel.cdf(self.query.survival)
        return 1 - kernel.terms(self.query) if self.complement else kernel.terms(self.query)

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        return self.replace(query=self.query.on_contour(unit, phases)), 0.0


class AbstractAtPoints(AbstractMatching):
    """A loss that matches one function of the distribution at given points.

    `source` is one value for each point, or the target to take them from.
    """

    points: Float[Tensor, " p"]
    source: AbstractTarget | Float[Tensor, " p"]
    weights: Float[Tensor, "..."] | None

    _label: ClassVar[str]
    _points_name: ClassVar[str] = "x"

    @property
    def name(self) -> str:
        return self._label

    def _call(self) -> Call:
        arguments = {self._points_name: self.points, "values": self.source, "weights": self.weights}
        return Call(f"losses.{self._label}", arguments)

    @classmethod
    def of(cls, points: ArrayLike, values: TargetLike, weights: ArrayLike | None) -> Self:
        at = as_floats(points).flatten()
        if len(at) == 0:
            raise InputError(f"{cls._label} needs at least one point.")
        source: AbstractTarget | Tensor
        if is_target(values):
            source = as_distribution_target(values, f"The loss {cls._label}")
        else:
            source = namespace(values).atleast_1d(as_floats(values)).copy()
            if source.shape != at.shape:
                raise InputError(
                    f"{cls._label} has {len(at)} points but values of shape {source.shape}. "
                    "To take them from data, pass ph.Sample(data)."
                )
        return cls(at, source, own_copy(weights)).checked()

    @abc.abstractmethod
    def _read(self, view: DistributionView, points: Tensor) -> Tensor:
        """The target's values of the function at the points."""

    @abc.abstractmethod
    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm: ...

    def _times(self) -> Tensor:
        """The times that the points concern, which give a loss with no target its scale."""
        return on_host(self.points)

    def _check_points(self, points: Tensor) -> Scalar:
        return reject(
            ~((points >= 0) & (points < np.inf)), points, "points", "it must be finite and >= 0."
        )

    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        points, source = on_host(self.points), self.source
        validity = self._check_points(points)
        if isinstance(source, AbstractTarget):
            values = self._read(view_of(source).as_distribution(self.name), points)
        else:
            values = on_host(source)
        validity *= reject(~(absolute(values) < np.inf), values, "values", "it must be finite.")
        return self._points_term(
            points, values * validity, checked_weights(self.weights, len(points))
        )

    def _reference_target(self) -> AbstractTarget:
        """The target or, if there is none, the time scale at which the search should start."""
        if isinstance(self.source, AbstractTarget):
            return self.source
        with np.errstate(divide="ignore"):
            times = self._times()
        xp, usable = namespace(times), (times > 0) & (times < np.inf)
        mean = xp.where(usable, times, 0.0).sum() / xp.maximum(usable.sum(), 1)
        return TimeScale(xp.where(usable.any(), mean, 1.0))


@final
class PdfAt(AbstractAtPoints):
    """The loss that `pdf_at` gives."""

    _label: ClassVar[str] = "pdf_at"

    def _read(self, view: DistributionView, points: Tensor) -> Tensor:
        if view.step is None:
            return view.pdf(points)
        return view.sf(points - view.step / 2) - view.sf(points)

    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm:
        return CurvePointsTerm(values, weights, Query(density=points), complement=False)


@final
class CdfAt(AbstractAtPoints):
    """The loss that `cdf_at` gives."""

    _label: ClassVar[str] = "cdf_at"

    def _read(self, view: DistributionView, points: Tensor) -> Tensor:
        return 1 - view.sf(points)

    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm:
        return CurvePointsTerm(values, weights, Query(survival=points), complement=True)


@final
class LstAt(AbstractAtPoints):
    """The loss that `lst_at` gives."""

    _label: ClassVar[str] = "lst_at"
    _points_name: ClassVar[str] = "s"

    def _read(self, view: DistributionView, points: Tensor) -> Tensor:
        return view.lst(points)

    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm:
        return TransformTerm(values, weights, points)

    def _times(self) -> Tensor:
        return 1 / on_host(self.points)


@final
class Quantiles(AbstractAtPoints):
    """The loss that `quantiles` gives."""

    _label: ClassVar[str] = "quantiles"
    _points_name: ClassVar[str] = "q"

    def _check_points(self, points: Tensor) -> Scalar:
        return reject(
            ~((points > 0) & (points < 1)), points, "q", "it must lie strictly between 0 and 1."
        )

    def _read(self, view: DistributionView, points: Tensor) -> Tensor:
        return view.ppf(points)

    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm:
        validity = reject(values <= 0, values, "values", "a quantile to match must be positive.")
        return QuantilesTerm(values * validity, weights, points)

    def _times(self) -> Tensor:
        return cast(Tensor, on_host(self.source))


@promoting
def pdf_at(x: ArrayLike, values: TargetLike, *, weights: ArrayLike | None = None) -> AbstractLoss:
    r"""$\sum_i w_i (f(x_i) - v_i)^2$, with the probabilities for a discrete model.

    Args:
        x: The times.
        values: One number v for each point; or a `Sample`, a `Density` or a distribution to take
            them from.
        weights: One number w, or one for each point.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a point is out of range, or the lengths differ.

    Examples:
        >>> float(ph.losses.pdf_at([0.0], [3.0])(ph.PH([1.0], [[-1.0]])))
        4.0
    """
    return PdfAt.of(x, values, weights)


@promoting
def cdf_at(x: ArrayLike, values: TargetLike, *, weights: ArrayLike | None = None) -> AbstractLoss:
    r"""$\sum_i w_i (F(x_i) - v_i)^2$, on the distribution function.

    Args:
        x: The times.
        values: One number v for each point; or a `Sample`, a `Density` or a distribution to take
            them from.
        weights: One number w, or one for each point.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a point is out of range, or the lengths differ.

    Examples:
        >>> result = ph.fit(None, order=1, loss=ph.losses.cdf_at([2.0], [0.5]))
        >>> round(float(result.dist.ppf(0.5)), 6)
        2.0
    """
    return CdfAt.of(x, values, weights)


@promoting
def quantiles(
    q: ArrayLike, values: TargetLike, *, weights: ArrayLike | None = None
) -> AbstractLoss:
    r"""The squared relative errors of quantiles, $\sum_i w_i \log(F^{-1}(q_i) / v_i)^2$.

    Args:
        q: The levels, strictly between 0 and 1.
        values: One number v for each point; or a `Sample`, a `Density` or a distribution to take
            them from.
        weights: One number w, or one for each point.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a point is out of range, or the lengths differ.

    Examples:
        >>> median = ph.losses.quantiles([0.5], [np.e * np.log(2)])
        >>> round(float(median(ph.PH([1.0], [[-1.0]]))), 9)
        1.0
    """
    return Quantiles.of(q, values, weights)


@promoting
def lst_at(s: ArrayLike, values: TargetLike, *, weights: ArrayLike | None = None) -> AbstractLoss:
    r"""$\sum_i w_i (E[e^{-s_i X}] - v_i)^2$, on the Laplace-Stieltjes transform.

    Args:
        s: The transform's arguments, which are rates.
        values: One number v for each point; or a `Sample`, a `Density` or a distribution to take
            them from.
        weights: One number w, or one for each point.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a point is out of range, or the lengths differ.

    Examples:
        >>> float(ph.losses.lst_at([1.0], [0.25])(ph.PH([1.0], [[-1.0]])))
        0.0625
    """
    return LstAt.of(s, values, weights)
