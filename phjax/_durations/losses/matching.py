"""Losses that match chosen properties: moments, and curves at chosen points."""

from __future__ import annotations

import abc
import math
from typing import ClassVar, Self, cast, final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import refuse, reject, whole_number
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.base import AbstractBuiltInSquares, term_of
from phjax._durations.losses.contour import ContourTerm
from phjax._durations.targets.base import AbstractTarget, DistributionView, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target, as_target, is_target
from phjax._durations.targets.summary import TimeScale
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
)
from phjax._numerics.promotion import promoting
from phjax._numerics.query import Query
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed

_TAIL_POINTS = 32
_MOST_MOMENTS = 100


class MatchingTerm(SquaresTerm):
    """The weighted errors of what it observes, from `values`."""

    values: Float[Tensor, " p"]
    weights: Float[Tensor, " p"]

    has_cheap_jacobian: ClassVar[bool] = True

    @abc.abstractmethod
    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]: ...

    def errors(self, observed: Tensor) -> Tensor:
        return observed - self.values

    @sealed
    def residuals(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return weight_roots(self.weights) * self.errors(self.observe(kernel))

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        return self.weights @ self.errors(self.observe(kernel)) ** 2


class RelativeTerm(MatchingTerm):
    def errors(self, observed: Tensor) -> Tensor:
        return namespace(self, observed).log(observed / self.values)


@final
class MomentsTerm(RelativeTerm):
    """The moments are those of X / unit."""

    unit: Scalar

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return kernel.moments(len(self.values), self.unit)


@final
class StandardizedMomentsTerm(MatchingTerm):
    unit: Scalar

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return _standardize(kernel.moments(len(self.values), self.unit))


@final
class QuantilesTerm(RelativeTerm):
    levels: Float[Tensor, " p"]

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        if kernel.step is not None:
            raise InputError("A discrete model's quantiles have no gradient: use cdf_at instead.")
        return kernel.ppf(self.levels)


class PointsTerm(MatchingTerm):
    def negligible(self) -> Scalar:
        return 1e-5 * self.weights @ self.values**2 + 1e-300


@final
class TransformTerm(PointsTerm):
    s: Float[Tensor, " p"]

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return kernel.lst(self.s)


@final
class CurvePointsTerm(PointsTerm, ContourTerm):
    """The density or, with `complement`, one less the survival function."""

    query: Query
    complement: bool = static()

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        if self.complement and self.query.plan is None:
            return kernel.cdf(self.query.survival)
        return 1 - kernel.terms(self.query) if self.complement else kernel.terms(self.query)

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        return self.replace(query=self.query.on_contour(unit, phases)), 0.0


@final
class TailTerm(MatchingTerm, ContourTerm):
    query: Query

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return kernel.log_terms(self.query)

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        return self.replace(query=self.query.on_contour(unit, phases)), 0.0


class AbstractMatching(AbstractBuiltInSquares):
    @abc.abstractmethod
    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm: ...

    def checked(self) -> Self:
        """Refuses at once what it could not match."""
        if not is_traced(self):
            term_of(self, None, None)
        return self


@final
class MomentErrors(AbstractMatching):
    target: AbstractTarget
    weights: Float[Tensor, "..."] | None
    count: int = eqx.field(static=True)
    standardized: bool = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "standardized_moments" if self.standardized else "moments"

    def _call(self) -> Call:
        names = ("target", "count", "standardized", "weights")
        return Call("losses.moments", {name: getattr(self, name) for name in names})

    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        raw = view_of(self.target).moments(self.count)
        xp = namespace(raw)
        values = xp.exp(xp.log(raw) - np.arange(1, self.count + 1) * xp.log(raw[0]))
        values = _standardize(values) if self.standardized else values
        values = values * refuse(
            ~xp.isfinite(values),
            f"The target's first {self.count} moments cannot be matched: it does not vary, or they "
            "overflow. Use fewer moments, or another unit of time.",
        )
        kind = StandardizedMomentsTerm if self.standardized else MomentsTerm
        return kind(values, checked_weights(self.weights, self.count), raw[0])


@final
class TailErrors(AbstractMatching):
    target: AbstractTarget
    depth: Scalar | None

    @property
    def name(self) -> str:
        return "tail"

    def _call(self) -> Call:
        return Call("losses.tail", {"target": self.target, "depth": self.depth})

    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        view = view_of(self.target).as_distribution("The tail loss")
        sf, depth = (
            view.curve(None if view.n_observations() is not None else 0).sf,
            on_host(self.depth),
        )
        xp = namespace(sf, depth)
        if depth is None:
            least = 1e-6 if view.n_observations() is None else 0.0
            depth = xp.maximum(xp.where(sf > 0, sf, 1.0).min(), least)
        depth = depth * refuse(
            xp.logical_not((depth > 0) & (depth < 1)),
            lambda: f"depth must lie between 0 and 1, not {depth:g}; is the sample too small?",
        )
        top = xp.maximum(0.9 * sf[0], depth)
        x = view.ppf(1 - top * (depth / top) ** np.linspace(0, 1, _TAIL_POINTS))
        values = view.sf(x)
        validity = refuse(
            values[-1] <= 0,
            lambda: f"The target's tail does not reach down to a depth of {depth:g}.",
        )
        weights = np.full(_TAIL_POINTS, 1 / _TAIL_POINTS)
        return TailTerm(xp.log(values) * validity + 0 * depth, weights, Query(survival=x))


class AbstractAtPoints(AbstractMatching):
    """`source` is one value for each point, or the target to take them from."""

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
    def _read(self, view: DistributionView, points: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm: ...

    def _times(self) -> Tensor:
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
        """With no target, the points stand in, so that the search starts at their scale."""
        if isinstance(self.source, AbstractTarget):
            return self.source
        with np.errstate(divide="ignore"):
            times = self._times()
        xp, usable = namespace(times), (times > 0) & (times < np.inf)
        mean = xp.where(usable, times, 0.0).sum() / xp.maximum(usable.sum(), 1)
        return TimeScale(xp.where(usable.any(), mean, 1.0))


@final
class PdfAt(AbstractAtPoints):
    _label: ClassVar[str] = "pdf_at"

    def _read(self, view: DistributionView, points: Tensor) -> Tensor:
        if view.step is None:
            return view.pdf(points)
        return view.sf(points - view.step / 2) - view.sf(points)

    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm:
        return CurvePointsTerm(values, weights, Query(density=points), complement=False)


@final
class CdfAt(AbstractAtPoints):
    _label: ClassVar[str] = "cdf_at"

    def _read(self, view: DistributionView, points: Tensor) -> Tensor:
        return 1 - view.sf(points)

    def _points_term(self, points: Tensor, values: Tensor, weights: Tensor) -> MatchingTerm:
        return CurvePointsTerm(values, weights, Query(survival=points), complement=True)


@final
class LstAt(AbstractAtPoints):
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
def moments(
    target: TargetLike,
    count: int | None = None,
    *,
    standardized: bool = False,
    weights: Float[ArrayLike, " count"] | None = None,
) -> AbstractLoss:
    """The squared relative errors of the first `count` moments: `sum(w log(m / m_target)^2)`.

    Args:
        target: A sample, a density or `Moments`.
        count: How many. By default, all of a `Moments`, and three of anything else.
        standardized: Use the relative error of the mean, and plain errors of the cv, the
            skewness, the kurtosis and so on.
        weights: One for each moment.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a moment of the target is infinite, or censoring leaves it unknown.

    Examples:
        >>> loss = ph.losses.moments(ph.Moments([1.0, 2.0, 6.0]))
        >>> float(loss(ph.PH([1.0], [[-1.0]])))
        0.0
    """
    target = as_target(target)
    count = view_of(target).usual_moment_count() if count is None else count
    count = whole_number(count, "The number of moments", most=_MOST_MOMENTS)
    return MomentErrors(target, own_copy(weights), count, bool(standardized)).checked()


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


def checked_weights(given: ArrayLike | None, count: int) -> Float[Tensor, " count"]:
    weights = as_floats(1.0 if given is None else given)
    if weights.shape not in ((), (count,)):
        raise InputError(f"weights must be one number or {count}, not of shape {weights.shape}.")
    bad = ~((weights >= 0) & (weights < np.inf)) | (weights.sum() == 0)
    validity = reject(
        bad, weights, "weights", "weights must be finite, not negative, and not all zero."
    )
    return weights * validity * np.ones(count)


def weight_roots(weights: Tensor) -> Tensor:
    """With no infinite derivative at a weight of zero."""
    xp = namespace(weights)
    return xp.where(weights == 0, 0.0, xp.sqrt(xp.where(weights == 0, 1.0, weights)))


def _standardize(raw: Float[Tensor, " k"]) -> Float[Tensor, " k"]:
    """The mean, the cv, then central moments over powers of the standard deviation."""
    xp, count = namespace(raw), len(raw)
    if count == 1:
        return raw
    orders = np.arange(count + 1)
    signed = np.array([[math.comb(k, j) * (-1.0) ** (k - j) for j in orders] for k in orders])
    central = signed @ (xp.append(1.0, raw) / raw[0] ** orders)
    cv = xp.sqrt(central[2])
    return xp.concatenate([xp.stack([raw[0], cv]), central[3:] / cv ** orders[3:]])
