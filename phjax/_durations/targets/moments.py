"""Moments as a target, and whether any distribution has them."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import final

import numpy as np
from jaxtyping import Float

from phjax._checks import refuse, reject
from phjax._durations.targets.base import AbstractTarget, TargetView
from phjax._durations.targets.columns import ColumnConverter, ColumnLike
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace, on_host, stop_gradient

# An eigenvalue of a scaled Hankel matrix may lie this far below zero through rounding alone.
_HANKEL_SLACK = 1e-9
# The most by which a number printed to three digits is off.
PRINTING_ERROR = 5e-3


@final
class Moments(AbstractTarget):
    """The raw moments E[X], E[X^2], ... of a duration.

    Args:
        raw: The moments, from the mean up.

    Raises:
        InputError: If no distribution has them, unless rounding to three digits could explain it. A
            fit to those is the nearest there is, and notes its errors.

    Examples:
        >>> ph.Moments.standardized(mean=1.0, cv=1.0, skewness=2.0)
        Moments([1.0, 2.0, 6.0])
    """

    raw: Float[Tensor, " count"]

    def __init__(self, raw: ColumnLike) -> None:
        moments = ColumnConverter(None)(raw, "moments")
        if len(moments) == 0:
            raise InputError("Give at least one moment, the mean.")
        bad = ~((moments > 0) & (moments < np.inf))
        validity = reject(
            bad, moments, "moments", "raw moments of a duration are positive and finite."
        )
        self.raw = moments * validity * check_feasible(stop_gradient(moments), PRINTING_ERROR)

    @classmethod
    def standardized(
        cls, mean: Scalar, cv: Scalar | None = None, skewness: Scalar | None = None
    ) -> Moments:
        """From the mean, the coefficient of variation and the skewness.

        Args:
            mean: E[X].
            cv: The standard deviation over the mean.
            skewness: The third central moment over the cubed standard deviation.

        Returns:
            As many raw moments as figures were given.

        Raises:
            InputError: If the skewness is below `cv - 1 / cv`, as no duration's is.
        """
        if cv is None:
            if skewness is not None:
                raise InputError("A skewness needs a cv as well.")
            return cls([mean])
        xp = namespace(mean, cv, skewness)
        mean = mean * refuse(
            xp.logical_not(cv >= 0), lambda: f"cv must not be negative, but is {cv!r}."
        )
        raw = [mean, mean**2 * (1 + cv**2)]
        if skewness is None:
            return cls(raw)
        validity = refuse(
            xp.logical_not(skewness * cv >= cv**2 - 1),
            lambda: (
                f"No distribution of durations has cv {cv:g} and skewness {skewness:g}: "
                f"the skewness must be at least cv - 1/cv = {cv - 1 / (cv or np.nan):g}."
            ),
        )
        return cls([*raw, validity * mean**3 * (1 + 3 * cv**2 + skewness * cv**3)])

    def __repr__(self) -> str:
        return f"Moments({self.raw if is_traced(self) else self.raw.tolist()})"

    def _view(self) -> MomentsView:
        return MomentsView(on_host(self.raw))


class MomentsView(TargetView):
    """The view of `Moments`, which knows no curve and no likelihood."""

    def __init__(self, raw: Float[Tensor, " count"]) -> None:
        self.raw = raw

    def moments(self, count: int) -> Tensor:
        if count > len(self.raw):
            raise InputError(f"{count} moments are needed, but only {len(self.raw)} were given.")
        return self.raw[:count]

    def is_feasible(self) -> bool:
        """Whether some distribution has exactly these moments."""
        return not any(_infeasible(self.raw, 0.0))

    def usual_moment_count(self) -> int:
        return len(self.raw)

    def scale(self) -> Scalar:
        return self.raw[0]

    def atom(self) -> Scalar:
        return 0.0

    def cv2(self) -> float:
        return float(self.raw[1] / self.raw[0] ** 2 - 1) if len(self.raw) > 1 else np.nan


def check_feasible(raw: Tensor, error: float) -> Scalar:
    """Refuse moments that no distribution has, even if each is off by this relative error.

    The result is 1, or NaN for traced moments that fail.
    """
    validity = namespace(raw).ones(())
    for k, infeasible in enumerate(_infeasible(raw, error), 2):
        validity *= refuse(infeasible, functools.partial(_why_infeasible, raw, k))
    return validity


def _infeasible(raw: Tensor, error: float) -> Iterator[Tensor]:
    """For each moment from the second, whether no distribution has the moments up to it.

    By Stieltjes's condition, both Hankel matrices of the moments must be positive semidefinite.
    """
    xp = namespace(raw)
    logs = xp.append(0.0, xp.log(raw))
    for k in range(2, len(logs)):
        index = np.add.outer(np.arange(k // 2 + 1), np.arange(k // 2 + 1)) + k % 2
        # The matrix is scaled to a unit diagonal in logarithms, since moments span many decades.
        halves = xp.diagonal(logs[index]) / 2
        scaled = xp.exp(xp.minimum(logs[index] - halves[:, None] - halves, 100))
        values, vectors = xp.linalg.eigh(scaled)
        # The most that the errors can add to the quadratic form, where it is least.
        reach = error * abs(vectors[:, 0]) @ scaled @ abs(vectors[:, 0])
        yield values[0] + reach < -_HANKEL_SLACK


def _why_infeasible(raw: Tensor, k: int) -> str:
    reasons = {
        2: f"m1^2 = {raw[0] ** 2:g}, or the variance would be negative",
        3: f"m2^2 / m1 = {raw[1] ** 2 / raw[0]:g}",
    }
    need = f"must be at least {reasons[k]}" if k in reasons else "is too small"
    return (
        f"No distribution has these moments: m{k} = {raw[k - 1]:g} {need}. "
        "Are they raw moments? For a mean, cv and skewness use Moments.standardized."
    )
