"""The losses of arrival processes: the likelihood, the autocorrelation and the dispersion."""

from __future__ import annotations

from typing import ClassVar, TypeVar, cast, final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._arrivals import empirical, statistics
from phjax._arrivals.data import Arrivals, Counts, Trace
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.likelihood.terms import WHOLE, SequenceLikelihoodTerm, likelihood_term
from phjax._arrivals.membership import OfArrivals
from phjax._arrivals.process import UNDERFLOW, checked_lags, checked_windows
from phjax._checks import refuse, reject
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.matching import (
    AbstractMatching,
    MatchingTerm,
    RelativeTerm,
    checked_weights,
)
from phjax._engine.kernels import Distribution, kernel_of
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.setting import Setting
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, as_floats, is_traced, on_host, own_copy, quiet

Concrete = TypeVar("Concrete")

# More values than this, with no lags, are more likely to be gaps than correlations.
_MOST_UNLABELLED = 50


@final
class SequenceLikelihood(OfArrivals, AbstractLoss):
    """The loss that `nll` gives for a trace or for counts."""

    target: Arrivals
    is_compressed: bool = eqx.field(static=True, default=False)

    @property
    def name(self) -> str:
        return "nll"

    def value(self, dist: Distribution) -> Float[ArrayLike, ""]:
        value = self._term(None, Setting()).value(process_kernel(kernel_of(dist), self.name))
        if not is_traced(value):
            refuse(np.isnan(value), UNDERFLOW)
        return value

    def compressed(self, step: float | None = None) -> AbstractLoss:
        return SequenceLikelihood(self.target, True)

    def _term(self, level: int | None, setting: Setting) -> SequenceLikelihoodTerm:
        return likelihood_term(
            self.target, WHOLE if level is None and self.is_compressed else level
        )

    def _call(self) -> Call | None:
        return None if self.is_compressed else Call("losses.nll", {"target": self.target})

    def _is_likelihood(self) -> bool:
        return True


@final
class AutocorrelationTerm(MatchingTerm):
    """The errors of the gaps' correlation at some lags."""

    lags: Float[Tensor, " p"]

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return statistics.autocorrelations(process_kernel(kernel, "autocorrelation"), self.lags)


@final
class DispersionTerm(RelativeTerm):
    """The relative errors of the index of dispersion, for some windows."""

    windows: Float[Tensor, " p"]

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return statistics.dispersions(process_kernel(kernel, "dispersion"), self.windows)


class AbstractDependence(OfArrivals, AbstractMatching):
    """A loss that matches a measure of dependence to `values`, at some `points`.

    `target` is the data that the values were taken from, if they were.
    """

    target: Arrivals | None
    values: Float[Tensor, " p"]
    points: Float[Tensor, " p"]
    weights: Float[Tensor, "..."] | None

    # The kind of term, and the public function's name for the points.
    _kind_of_term: ClassVar[type[AutocorrelationTerm | DispersionTerm]]
    _points_name: ClassVar[str]

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def _call(self) -> Call:
        target = self.values if self.target is None else self.target
        arguments = {"target": target, self._points_name: self.points, "weights": self.weights}
        return Call(f"losses.{self.name}", arguments)

    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        values, points = on_host((self.values, self.points))
        if values.ndim != 1 or values.shape != points.shape or not len(values):
            raise InputError(
                f"Give one value for each of the {self._points_name}: their shapes are "
                f"{values.shape} and {points.shape}."
            )
        return self._kind_of_term(values, checked_weights(self.weights, len(values)), points)


@final
class Autocorrelation(AbstractDependence):
    """The loss that `autocorrelation` gives."""

    _kind_of_term: ClassVar[type[AutocorrelationTerm]] = AutocorrelationTerm
    _points_name: ClassVar[str] = "lags"


@final
class Dispersion(AbstractDependence):
    """The loss that `dispersion` gives."""

    _kind_of_term: ClassVar[type[DispersionTerm]] = DispersionTerm
    _points_name: ClassVar[str] = "windows"


@quiet
def autocorrelation(
    target: Trace | Float[ArrayLike, " lags"],
    lags: Float[ArrayLike, " lags"] | None = None,
    *,
    weights: Float[ArrayLike, " lags"] | None = None,
) -> AbstractLoss:
    """The squared errors of the correlation between an arrival process's gaps, at some lags.

    Args:
        target: An `arrivals.Trace`, or the correlations themselves.
        lags: Whole numbers from 1. For a trace, the default is 1, 2, 3, 4, 6, 8, 11 and so on, up
            to a twentieth of its length or to 1,024. For correlations, it is 1, 2, 3 and so on.
        weights: One for each lag.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a lag is as long as the trace, or a correlation is not between -1 and 1.

    Examples:
        >>> loss = ph.losses.autocorrelation([0.3, 0.1])
        >>> round(float(loss(ph.arrivals.MAP.poisson(5.0))), 9)
        0.1
    """
    if isinstance(target, Counts):
        raise InputError("Counts have no gaps to correlate. Use ph.losses.dispersion for them.")
    points = None if lags is None else as_column(checked_lags(lags, least=1))
    if isinstance(target, Trace):
        points = as_floats(empirical.usual_lags(target)) if points is None else points
        values = empirical.gap_correlations(target, np.asarray(concrete(points, "A trace's lags")))
        values = values * refuse(
            values != values, "The gaps do not vary, so they have no correlation."
        )
        return Autocorrelation(target, values, points, own_copy(weights)).checked()

    values, advice = as_column(target), "For gaps, pass ph.arrivals.Trace(gaps)."
    if points is None and len(values) > _MOST_UNLABELLED:
        raise InputError(f"These {len(values):,} correlations need their lags. {advice}")
    problem = f"a correlation lies between -1 and 1. {advice}"
    values = values * reject(~((values >= -1) & (values <= 1)), values, "target", problem)
    points = np.arange(1.0, len(values) + 1) if points is None else points
    return Autocorrelation(None, values, points, own_copy(weights)).checked()


@quiet
def dispersion(
    target: Trace | Counts | Float[ArrayLike, " windows"],
    windows: Float[ArrayLike, " windows"] | None = None,
    *,
    weights: Float[ArrayLike, " windows"] | None = None,
) -> AbstractLoss:
    """The squared relative errors of an arrival process's index of dispersion, for some windows.

    The index I is the variance of the number of arrivals in a window, over its mean. The loss is
    `sum(w log(I / I_target)^2)`.

    Args:
        target: An `arrivals.Trace` or `arrivals.Counts`, or the indices themselves.
        windows: The lengths of the windows. By default they double, from the data's mean gap or
            width up to a twentieth of a sequence. For counts, they must be multiples of the width.
        weights: One for each window.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a window is over half of the data's span, or an index is not positive.

    Examples:
        >>> loss = ph.losses.dispersion([np.e], windows=[10.0])
        >>> round(float(loss(ph.arrivals.MAP.poisson(5.0))), 9)
        1.0
    """
    points = None if windows is None else as_column(checked_windows(windows))
    values: Tensor
    if isinstance(target, Trace | Counts):
        data = concrete(target, "Data whose dispersion is matched")
        points = empirical.usual_windows(data) if points is None else points
        values = empirical.count_dispersions(
            data, np.asarray(concrete(points, "The windows of data"))
        )
        refuse(~(values > 0), "The counts do not vary in some window. Choose other windows.")
        return Dispersion(target, values, points, own_copy(weights)).checked()

    if points is None:
        raise InputError(
            "Indices of dispersion need their windows. For gaps, pass ph.arrivals.Trace(gaps)."
        )
    values = as_column(target)
    is_bad = ~((values > 0) & (values < np.inf))
    values = values * reject(is_bad, values, "target", "an index must be positive and finite.")
    return Dispersion(None, values, points, own_copy(weights)).checked()


def process_kernel(kernel: object, loss: str) -> ProcessKernel:
    if not isinstance(kernel, ProcessKernel):
        raise TypeError(
            f"This loss, {loss}, takes an arrival process. Fit a model from ph.arrivals, or one "
            "whose dist() gives a ph.arrivals.MAP."
        )
    return kernel


def as_column(given: object) -> Tensor:
    values = cast(Tensor, own_copy(given))
    return values[None] if values.ndim == 0 else values


def concrete(given: Concrete, what: str) -> Concrete:
    if is_traced(given):
        raise InputError(f"{what} cannot be traced. Use it outside jit, and pass in what it makes.")
    return on_host(given)
