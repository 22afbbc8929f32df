"""A distribution with given moments."""

from __future__ import annotations

import dataclasses
from typing import cast

import numpy as np

from phjax._checks import MAX_BUILT_ORDER, MAX_ORDER, require_x64, whole_number
from phjax._durations.distributions import closed_moments as closed
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import PH, as_phase_type
from phjax._durations.family import DURATIONS
from phjax._durations.targets.columns import ColumnLike
from phjax._durations.targets.moments import Moments, check_feasible
from phjax._engine.fit import continue_fit, run_fit, uninterrupted
from phjax._engine.kernels import kernel_of
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._jobs.deadline import Deadline
from phjax._numerics.backend import Tensor, is_traced, on_host, stop_gradient
from phjax._numerics.promotion import promoting
from phjax.solvers import LevenbergMarquardt

_FORMS = ("acyclic", "erlang-mixture")
# The relative error to which the optimiser must match each moment.
_OPTIMISER_TOLERANCE = 1e-6
# A fit that misses by less than this goes on with a patient solver. The last digits lie along a
# curved valley, where a fit's own tolerance stops too soon.
_WITHIN_REACH = 1e-3
_PATIENT = LevenbergMarquardt(max_steps=20_000, tolerance=1e-12)


@promoting
def match_moments(
    moments: Moments | ColumnLike, order: int | None = None, *, form: str = "acyclic"
) -> PH:
    """A distribution with exactly these raw moments.

    Up to three are matched in closed form; with a fixed order, that works under `jit` and `grad`,
    and gives NaN there if the order is too low. More go to the optimiser, and are matched to a
    relative 1e-6.

    Rounded moments may be those of no distribution. Take the nearest fit to them from `fit`.

    Args:
        moments: `[m1, m2, ...]`, or `Moments`.
        order: The total number of phases; by default, the least that will do.
        form: "acyclic" has the least order possible (Bobbio, Horváth and Telek 2005).
            "erlang-mixture" is two Erlangs of one order, n* each at least (Johnson 1993).

    Returns:
        The distribution.

    Raises:
        InputError: If no phase-type distribution has the moments, or the order is too low; it then
            names one that would do.

    Examples:
        >>> dist = ph.match_moments([1.0, 1.5, 3.5])
        >>> dist.order, round(float(dist.moment(3)), 9)
        (4, 3.5)
    """
    require_x64()
    if form not in _FORMS:
        raise InputError(f"form must be one of {', '.join(_FORMS)}, not {form!r}.")
    mixture = form == "erlang-mixture"
    if order is not None:
        order = whole_number(order, "The order", most=MAX_BUILT_ORDER)
        if mixture and order % 2:
            raise InputError(f"Two Erlangs of one order make an even total order, not {order}.")
    raw = on_host((moments if isinstance(moments, Moments) else Moments(moments)).raw)
    # Traced code cannot raise, so there the check gives a factor of NaN for impossible moments.
    raw = raw * check_feasible(stop_gradient(raw), 0.0)
    if is_traced(raw):
        if order is None or len(raw) > 3:
            raise InputError("Under jit, vmap or grad, give an order and at most three moments.")
        return _closed_form(raw, order, mixture)
    if len(raw) > 3 and mixture:
        raise InputError("Two Erlangs match at most three moments: use ph.fit with ph.HyperErlang.")
    least = _least_order(raw, mixture)
    if least > (order or MAX_BUILT_ORDER):
        asked = f"Order {order}" if order else f"The limit of {MAX_BUILT_ORDER} phases"
        enough = "would do" if len(raw) <= 3 else "is the least for the first three"
        raise InputError(f"{asked} cannot reach these moments; order {least} {enough}.")
    if len(raw) > 3:
        return _optimised(raw, order, least)
    return _closed_form(raw, order or least, mixture)


def _normalised(raw: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """The second and third moments at a mean of 1, with None for any that is not given."""
    second = raw[1] / raw[0] ** 2 if len(raw) > 1 else None
    third = raw[2] / raw[0] ** 3 if len(raw) > 2 else None
    return second, third


def _least_order(raw: Tensor, mixture: bool) -> int:
    """The least order at which the chosen form has the first three of these moments."""
    second, third = _normalised(raw)
    if second is None:
        return 2 if mixture else 1
    constant = second <= 1 + closed.ROUNDING
    if constant or (third is not None and third <= second**2 * (1 + closed.ROUNDING)):
        raise InputError(
            "No phase-type distribution of any order has these moments: they belong to "
            + ("a constant, with no variance." if constant else "a constant mixed with zeros.")
            + " A discrete model can be constant."
        )
    erlang = closed.erlang_order(second, third)
    shape = erlang or closed.johnson_order(second, third)
    if mixture:
        return 2 * shape
    if erlang:
        return shape
    if third is None:
        return max(shape, 2)
    return closed.least_acyclic_order(second, third, min(shape + 2, MAX_BUILT_ORDER)) or shape + 1


def _closed_form(raw: Tensor, order: int, mixture: bool) -> PH:
    form = closed.erlang_mixture if mixture else closed.acyclic
    return cast(PH, as_phase_type(form(*_normalised(raw), order).scaled(raw[0])))


def _miss(dist: AbstractDistribution, raw: Tensor) -> float:
    """The largest relative error in the distribution's moments."""
    return np.abs(kernel_of(dist).moments(len(raw)) / raw - 1).max()


def _optimised(raw: Tensor, order: int | None, least: int) -> PH:
    """Matches more than three moments by fits of rising order.

    If the order that was asked for fails, higher ones are tried only to name one that would do.
    """
    request = Request.checked(DURATIONS, Moments(raw))
    first = order or least
    # Try one order for each moment, and last a much higher one.
    orders = [*range(first, first + len(raw)), 2 * first + 2 * len(raw)]
    tried = sorted({min(each, MAX_ORDER) for each in orders})
    for tried_order in tried:
        dist = uninterrupted(run_fit(request, None, tried_order, Deadline())).dist
        if _OPTIMISER_TOLERANCE < _miss(dist, raw) < _WITHIN_REACH:
            patient = dataclasses.replace(request, solver=_PATIENT)
            dist = uninterrupted(continue_fit(patient, None, None, dist)).dist
        miss = _miss(dist, raw)
        if miss <= _OPTIMISER_TOLERANCE and order in (None, tried_order):
            return cast(PH, dist)
        if miss <= _OPTIMISER_TOLERANCE:
            raise InputError(
                f"No fit of order {order} reached these moments; order {tried_order} would do."
            )
    raise InputError(
        f"No fit up to order {tried[-1]} reached these moments; the last missed by {miss:.2g}. "
        "Ask for a higher order, or take the nearest fit: ph.fit(ph.Moments(...), order=...)."
    )
