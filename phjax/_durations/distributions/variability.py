"""How little a phase-type distribution can vary (Aldous and Shepp 1987; Telek 2000)."""

from __future__ import annotations

import math

import numpy as np

from phjax._checks import checked_order, positive_number, whole_number
from phjax._durations.distributions.canonical import Chain
from phjax._durations.distributions.phase_type import DPH, PH
from phjax._errors import InputError

# This relative slack keeps a cv² that an order attains exactly from being rounded up to the next.
_ROUNDING = 1e-9


def least_cv2(order: int, mean: float = 1.0, *, discrete: bool = False) -> float:
    """The least squared coefficient of variation at this order.

    It is `1 / order` in continuous time. In discrete time, with the mean counted in steps, it
    is `1 / order - 1 / mean` for a mean above the order, and otherwise that of the two
    whole numbers around the mean.

    Args:
        order: The number of phases.
        mean: It matters only in discrete time.
        discrete: Whether time counts steps.

    Returns:
        The least variance over the squared mean.

    Raises:
        InputError: If a discrete mean is below 1.

    Examples:
        >>> ph.least_cv2(4), ph.least_cv2(4, mean=8, discrete=True)
        (0.25, 0.125)
    """
    order, mean = whole_number(order, "The order"), _checked_mean(mean, discrete)
    if not discrete:
        return 1 / order
    if mean > order:
        return 1 / order - 1 / mean
    fraction = mean % 1
    return fraction * (1 - fraction) / mean**2


def least_variable(order: int, mean: float = 1.0, *, discrete: bool = False) -> PH | DPH:
    """The distribution that attains `least_cv2`, in the first canonical form.

    In continuous time, it is the Erlang distribution.

    Args:
        order: The number of phases.
        mean: Its mean.
        discrete: Whether time counts steps.

    Returns:
        A `PH` or a `DPH`.

    Raises:
        InputError: If a discrete mean is below 1.

    Examples:
        >>> round(float(ph.least_variable(4, mean=2.0).std()), 9)
        1.0
    """
    order, mean = checked_order(order), _checked_mean(mean, discrete)
    if discrete and mean <= order:
        lengths = np.arange(order, 0, -1)
        chain = Chain(np.maximum(1 - np.abs(lengths - mean), 0), np.ones(order))
    else:
        chain = Chain(np.eye(order)[0], np.full(order, order / mean))
    if discrete:
        return DPH(chain.alpha, np.eye(order) + chain.generator())
    return PH(chain.alpha, chain.generator())


def least_order(cv2: float, mean: float = 1.0, *, discrete: bool = False) -> int:
    """The least order that can have this squared coefficient of variation.

    Args:
        cv2: The variance over the squared mean.
        mean: It matters only in discrete time.
        discrete: Whether time counts steps.

    Returns:
        The least order whose `least_cv2` is no greater.

    Raises:
        InputError: If no distribution has that cv² and mean.

    Examples:
        >>> ph.least_order(0.04), ph.least_order(0.04, mean=10, discrete=True)
        (25, 8)
    """
    mean = _checked_mean(mean, discrete)
    if not discrete:
        return math.ceil(1 / positive_number(cv2, "cv2") * (1 - _ROUNDING))
    floor = least_cv2(math.ceil(mean), mean, discrete=True)
    if not floor * (1 - _ROUNDING) <= cv2 < np.inf:
        raise InputError(
            f"No distribution of whole numbers with mean {mean:g} has cv2 = {cv2:g}: "
            f"it must be finite and at least {floor:g}."
        )
    return math.ceil(mean / (cv2 * mean + 1) * (1 - _ROUNDING))


def _checked_mean(mean: float, discrete: bool) -> float:
    mean = positive_number(mean, "The mean")
    if discrete and mean < 1:
        raise InputError(f"A discrete mean counts steps and must be at least 1, not {mean:g}.")
    return mean
