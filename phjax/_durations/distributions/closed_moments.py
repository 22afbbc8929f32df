"""Distributions with one, two or three given moments, in closed form.

Every function takes the moments of X / E[X]: `second` and `third`, or None if not given.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float

from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._numerics.backend import Scalar, Tensor, absolute, namespace, quiet, stop_gradient

# Moments that differ by less than this, relatively, are taken to be equal.
ROUNDING = 1e-11
_NEWTON_STEPS = 6


def johnson_order(second: Tensor, third: Tensor | None) -> int:
    """n*, the least common order of two Erlangs whose mixture has the moments (Johnson 1993)."""
    if third is None:
        return math.ceil(1 / (second - 1) * (1 - ROUNDING))
    bound = max(1 / (second - 1), (2 * second**2 - third) / (third - second**2))
    return math.floor(bound * (1 + ROUNDING)) + 1


def erlang_order(second: Tensor | None, third: Tensor | None) -> int | None:
    """The order of the Erlang distribution that has these moments, if one does."""
    if second is None:
        return 1
    order = max(round(1 / float(second - 1)), 1)
    return order if _has_erlang_moments(second, third, order) else None


@quiet
def acyclic(second: Tensor | None, third: Tensor | None, order: int) -> ContinuousKernel:
    """An acyclic distribution of this order with the moments; NaN if the order is too low."""
    if second is None:
        return _erlang(np.ones(()), order)
    xp = namespace(second, third)
    shape = xp.maximum(xp.round(1 / stop_gradient(second - 1)), 1.0)
    is_erlang = _has_erlang_moments(second, third, shape) & (shape <= order)
    if order == 1:
        return _erlang(xp.where(is_erlang, 1.0, np.nan), 1)
    if third is None:
        return _acyclic_for_two(second, order)
    # At an Erlang's own moments the general solution is a double root, and has no derivative.
    general = _acyclic_for_three(second, third, order)
    return _unless_special(
        is_erlang, _erlang(xp.where(is_erlang, shape, 1.0), order), general, second + third
    )


@quiet
def erlang_mixture(second: Tensor | None, third: Tensor | None, order: int) -> ContinuousKernel:
    """A mixture of two Erlangs of half the order each with the moments; NaN if that is too low."""
    shape = order // 2
    second = np.array(1 + 1 / shape) if second is None else second
    general = _two_erlangs(second, third, shape)
    if third is None:
        return general
    # At the Erlang's own order the two branches coincide, and the third moment comes free.
    coinciding = _two_erlangs(np.array(1 + 1 / shape), None, shape)
    return _unless_special(
        _has_erlang_moments(second, third, shape), coinciding, general, second + third
    )


def _has_erlang_moments(second: Tensor, third: Tensor | None, shape: Scalar) -> Tensor:
    same = absolute(second / (1 + 1 / shape) - 1) < ROUNDING
    if third is None:
        return same
    return same & (absolute(third / ((1 + 1 / shape) * (1 + 2 / shape)) - 1) < ROUNDING)


def _erlang(shape: Tensor, order: int) -> ContinuousKernel:
    """The Erlang distribution with mean 1, behind idle phases up to the order."""
    alpha = namespace(shape).where(np.arange(order, 0, -1) == shape, 1.0, 0 * shape)
    return ContinuousKernel.of(alpha, shape * (np.eye(order, k=1) - np.eye(order)))


def _unless_special(
    special: Tensor, at_point: ContinuousKernel, elsewhere: ContinuousKernel, moved: Tensor
) -> ContinuousKernel:
    """`at_point` if `special`, and otherwise `elsewhere`.

    The solution is not smooth at the special point, so derivatives in `moved` are NaN there.
    """
    xp = namespace(special)
    kink = 0 * xp.sqrt(xp.where(special, moved - stop_gradient(moved), 1.0))
    alpha = xp.where(special, at_point.alpha + kink, elsewhere.alpha)
    return ContinuousKernel.of(alpha, xp.where(special, at_point.matrix, elsewhere.matrix))


@quiet
def _two_erlangs(second: Tensor, third: Tensor | None, shape: int) -> ContinuousKernel:
    """The mixture of two Erlangs of this shape that has the moments (Johnson and Taaffe 1989).

    It is one Erlang times a variable with two values, `low` and `high`, of which the second has the
    chance `rare`. That variable's moments follow by division.
    """
    xp = namespace(second, third)
    square = second * shape / (shape + 1)
    variance = xp.where(abs(square - 1) < ROUNDING, 0.0, square - 1)
    if third is None:
        # Each branch carries half of the mean.
        rare = 1 / (2 * square * (1 + xp.sqrt(variance / square)))
        low, high = 0.5 / (1 - rare), 0.5 / rare
    else:
        cube = third * shape**2 / ((shape + 1) * (shape + 2))
        lean = (cube - 3 * square + 2) / (2 * variance)
        wide = abs(lean) + xp.sqrt(lean**2 + variance)
        above = xp.where(lean > 0, wide, variance / wide)
        high, rare = 1 + above, variance / (variance + above**2)
        low = (cube - square**2) / variance / high
    validity = xp.where((low > 0) & (variance >= 0), 1.0, np.nan)
    rates, rare = xp.repeat(shape / xp.stack([low * validity, high]), shape), rare * validity
    onward = np.eye(2 * shape, k=1) * (np.arange(2 * shape) != shape)
    alpha = xp.stack([1 - rare, rare]) @ np.eye(2 * shape)[[0, shape]]
    return ContinuousKernel.of(alpha, rates[:, None] * (onward - np.eye(2 * shape)))


def _acyclic_for_two(second: Tensor, order: int) -> ContinuousKernel:
    """A chain with two moments: an Erlang of order - 1, sometimes preceded by one slower phase."""
    xp = namespace(second)
    chance = 2 / (order**2 * (second - 1) - order + 2)
    chance = xp.where(
        (chance > 1 + order**2 * ROUNDING) | (chance < 0), np.nan, xp.minimum(chance, 1.0)
    )
    return _optional_then_sure(order, 1, order - 1, chance, 1 / order)


@quiet
def _acyclic_for_three(second: Tensor, third: Tensor, order: int) -> ContinuousKernel:
    """A chain with three moments, in the fewest phases and behind idle ones up to `order`.

    It is NaN if `order` is too low.
    """
    xp = namespace(second, third)
    optional, sure, shares, valid = _solutions(stop_gradient(second), stop_gradient(third), order)
    first = valid.argmax()
    optional, sure, share = (xp.asarray(part)[first] for part in (optional, sure, shares))
    # Under a trace, two Newton steps leave the root in place and give it its derivatives.
    for _ in range(0 if xp is np else 2):
        gap, slope, _ = _mismatch(second, third, optional, sure, share)
        share = share - (gap - stop_gradient(gap)) / slope
    chance = xp.minimum(_mismatch(second, third, optional, sure, share)[2], 1.0)
    share, chance = (xp.where(valid[first], part, np.nan) for part in (share, chance))
    return _optional_then_sure(order, optional, sure, chance, share)


@quiet
def least_acyclic_order(second: Tensor, third: Tensor, most: int) -> int | None:
    """The least order of an acyclic distribution with the moments; None if it is above `most`."""
    optional, sure, _, valid = _solutions(second, third, most)
    return int((optional + sure)[valid.argmax()]) if valid.any() else None


def _solutions(
    second: Tensor, third: Tensor, most: int
) -> tuple[np.ndarray, np.ndarray, Float[Tensor, " s"], Bool[Tensor, " s"]]:
    """Every candidate chain for three moments, at every order up to `most`, lowest first.

    Bobbio, Horváth and Telek (2005) show that the least order is always reached by an exponential
    and an Erlang in series. One of them, the optional part, is sometimes skipped; the other is the
    sure part.

    Returns:
        The phases in the optional part, those in the sure part, the optional part's share of the
            mean, and whether the candidate is a distribution with these moments.
    """
    xp = namespace(second, third)
    longer = np.arange(1, most)
    # A sure exponential gives a quadratic in its mean, a sure Erlang a quartic.
    c0, c1, c2 = _condition(second, third, longer, np.ones_like(longer))[:3]
    half = -(c1 + xp.where(c1 < 0, -1, 1) * xp.sqrt(xp.maximum(c1**2 - 4 * c0 * c2, 0))) / 2
    quartic = xp.stack(_condition(second, third, np.ones_like(longer), np.maximum(longer, 2)), 1)
    companion = np.eye(4, k=-1) - (quartic[:, :4] / quartic[:, 4:])[:, :, None] * np.eye(4)[3]
    means = xp.column_stack([half / c2, c0 / half, xp.linalg.eigvals(companion).real]).ravel()
    # Each order has six roots: the quadratic's two, and then the quartic's four.
    erlang_is_sure = np.tile(np.arange(6) >= 2, len(longer))
    longer = np.repeat(longer, 6)
    optional, sure = np.where(erlang_is_sure, 1, longer), np.where(erlang_is_sure, longer, 1)
    # Newton's method polishes the roots, and keeps only the steps that bring them closer.
    shares = 1 - means
    for _ in range(_NEWTON_STEPS):
        gap, slope, _ = _mismatch(second, third, optional, sure, shares)
        following = shares - gap / slope
        closer = absolute(_mismatch(second, third, optional, sure, following)[0]) < absolute(gap)
        shares = xp.where(closer, following, shares)
    gap, _, chance = _mismatch(second, third, optional, sure, shares)
    exact = abs(gap) <= 10 * ROUNDING * third * shares
    proper = (shares > 0) & (shares < 1 - 1e-12) & (chance > 0) & (chance <= 1 + ROUNDING)
    return optional, sure, shares, exact & proper


def _mismatch(
    second: Tensor, third: Tensor, optional: Tensor, sure: Tensor, share: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The polynomial of `_condition`, its slope, and the chance to take the optional part.

    Here the variable is the optional part's share of the mean, which keeps its digits when that
    share is tiny.
    """
    mean, ratio = 1 - share, (optional + 2) / (optional + 1)
    variance = second - 1 - mean**2 / sure
    z2 = variance + share**2
    z3 = third - 3 * second + 2 - 2 * mean**3 / sure**2 + 3 * share * variance + share**3
    z2_slope = 2 * (mean / sure + share)
    z3_slope = 6 * mean / sure * (mean / sure + share) + 3 * z2
    slope = z3 + share * z3_slope - 2 * ratio * z2 * z2_slope
    return share * z3 - ratio * z2**2, slope, share**2 * (optional + 1) / (optional * z2)


def _condition(second: Tensor, third: Tensor, optional: Tensor, sure: Tensor) -> list[Tensor]:
    """Coefficients, in the sure part's mean a, of z1 z3 - z2^2 (k + 2) / (k + 1).

    The z are the moments of what is left of X, and this vanishes just when that is an Erlang of
    order k = `optional` with an atom at zero.
    """
    lack, ratio = 1 - 1 / sure, (optional + 2) / (optional + 1)
    z3 = [third + 0 * lack, -3 * second, 3 * lack, -lack * (1 - 2 / sure)]
    return [
        z3[0] - ratio * second**2,
        z3[1] - z3[0] + 4 * ratio * second,
        z3[2] - z3[1] - ratio * (4 + 2 * second * lack),
        z3[3] - z3[2] + 4 * ratio * lack,
        -z3[3] - ratio * lack**2,
    ]


def _optional_then_sure(
    order: int, optional: Scalar, sure: Scalar, chance: Tensor, share: Scalar
) -> ContinuousKernel:
    """The chain with mean 1 whose `optional` phases, taken by `chance`, precede `sure` ones."""
    xp, from_end = namespace(optional, sure, chance, share), np.arange(order, 0, -1)
    rates = xp.where(from_end <= sure, sure / (1 - share), optional * chance / share)
    alpha = chance * (from_end == optional + sure) + (1 - chance) * (from_end == sure)
    return ContinuousKernel.of(alpha, rates[:, None] * (np.eye(order, k=1) - np.eye(order)))
