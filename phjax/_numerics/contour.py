"""The density and survival function of phases in series, by inverting their Laplace transform.

At fixed times, Bromwich's integral along a hyperbola (Weideman and Trefethen 2007) is a fixed
matrix times the transform, which costs O(order) a point. That is tens of times cheaper than the
ladder, but accurate only to about 1e-9 of the distribution's scale: it serves the search, and
the ladder checks what the search finds.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from phjax._numerics.backend import Scalar, Tensor
from phjax._numerics.padding import bucket, rounded
from phjax._numerics.promotion import promoting

# One hyperbola serves a block of at most this many times, which span at most this ratio.
_BLOCK_SIZE, _BLOCK_RATIO = 32, 8.0
# Shorter chains are padded to this order, if chains of this order need a program anyway.
_USUAL_CAPACITY = 8
# Below this relative width, an interval is integrated rather than taken as a difference.
_NARROW = 0.02
# The nodes of the two-point Gauss-Legendre rule on (0, 1), which integrates narrow intervals.
_GAUSS_PAIR = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class _Hyperbola(NamedTuple):
    """The shape of an integration path, for times up to 1, and the midpoint rule along it.

    The path is s(u) = vertex + size (sin(angle) + sin(i u - angle)). The rule has `points` values
    of u, `spacing` apart. They cover the upper half only, since the lower half is its conjugate.
    """

    points: int
    vertex: float
    size: float
    angle: float
    spacing: float


# Each key is the most phases that its hyperbola serves. The shapes minimise the worst error on
# Erlang densities of every rate, at times from 1/8 to 1.
_HYPERBOLAS = {
    4: _Hyperbola(24, 7.4135, 33.1821, 1.0128, 0.1111),
    8: _Hyperbola(32, 10.7538, 60.525, 1.0378, 0.0723),
    16: _Hyperbola(40, 13.6018, 23.0359, 0.6945, 0.0826),
    32: _Hyperbola(48, 6.8726, 33.3624, 0.7027, 0.0733),
    64: _Hyperbola(64, 7.6342, 49.6876, 0.5917, 0.0496),
    128: _Hyperbola(96, 3.9966, 20.8991, 0.3785, 0.0456),
    256: _Hyperbola(144, 3.4044, 23.5317, 0.2809, 0.032),
}
# Short chains may leave outliers far out in the tail. Taking out the slowest decay keeps their
# relative accuracy, but puts a pole of the chain's order at zero, which long ones cannot afford.
_MOST_PHASES_SHIFTED = 16


class Contour(NamedTuple):
    """The inverse Laplace transform at fixed times, as one matrix for each block of times.

    Attributes:
        times: The times in each block. Spare slots repeat the block's latest time.
        points: Where the transform is needed: the points on every block's hyperbola.
        matrix: The map from the real and imaginary parts of the transform, at a block's points, to
            the function at that block's times.
    """

    times: Float[Tensor, "blocks slots"]
    points: Float[Tensor, "real_and_imaginary all_points"]
    matrix: Float[Tensor, "blocks slots two_points"]


class Partners(NamedTuple):
    """The second of the two values that make up each term of a query.

    A wide interval is a difference of two survivals, and a narrow one a weighted sum of two
    densities. Any other term gives its second value a factor of zero.

    Attributes:
        places: The index of the second value, as in `InversionPlan.places`.
        gaps: How much later its time is than that of the first.
        factors: The factors on the first value and on the second.
    """

    places: Int[Tensor, " terms"]
    gaps: Float[Tensor, " terms"]
    factors: Float[Tensor, "2 terms"]


class InversionPlan(NamedTuple):
    """A query's contour, and where among the inverted values each of its terms is found.

    It depends on the times alone, so a search prepares it once for all the chains that it tries.

    Attributes:
        contour: The inversion at every distinct positive time of the query.
        places: Each term's index in [densities, survivals, density at 0, survival at 0].
        times: Each term's time.
        partners: Each term's second value, or None if all terms are densities at positive times.
    """

    contour: Contour
    places: Int[Tensor, " terms"]
    times: Float[Tensor, " terms"]
    partners: Partners | None


class SlotPlan(NamedTuple):
    """A contour in which every slot is a term: a density or, in some blocks, a survival.

    A weighted sum over the slots needs no gather and no scatter. Its program is also the same
    whether any rows are censored or none.

    Attributes:
        of_survival: 1 at the points of the blocks that hold survivals, and 0 at the others.
    """

    contour: Contour
    of_survival: Float[Tensor, " all_points"]


def capacity(order: int, highest: int = 0) -> int:
    """The padded order that chains of this order share.

    The very shortest chains have one of their own, unless chains of the `highest` order need a
    longer program anyway.
    """
    return bucket(max(order, min(highest, _USUAL_CAPACITY)), min(_HYPERBOLAS))


def plan_inversion(
    density: np.ndarray, survival: np.ndarray, lower: np.ndarray, width: np.ndarray, phases: int
) -> InversionPlan:
    """The plan that answers the columns of a query, for chains of this many phases."""
    # Rounded times are the same in whichever unit they came.
    density, survival, lower, width = map(rounded, (density, survival, lower, width))

    # Every term gets two times. Only an interval's differ: they are its ends or, where a difference
    # of survivals would cancel, its Gauss nodes.
    narrow = width < _NARROW * lower
    ends = np.where(narrow, lower + width * _GAUSS_PAIR[:, None], [lower, lower + width])
    times = np.concatenate([[density] * 2, [survival] * 2, ends], axis=1)
    positive = np.unique(times[times > 0]) if times.any() else np.ones(1)
    grid, slots = _in_blocks(positive)
    contour = _contour_for(_padded(grid), capacity(phases))
    index = slots[np.searchsorted(positive, times)]
    if len(density) == times.shape[1] and density.all():
        return InversionPlan(contour, index[0], times[0], None)

    # Survivals come after all the densities. The contour cannot reach time zero, so the two values
    # there come last.
    of_survival = np.concatenate([np.zeros(len(density)), np.ones(len(survival)), ~narrow]) > 0
    size = contour.times.size
    index = np.where(times > 0, index + size * of_survival, 2 * size + of_survival)
    single = np.tile([[1.0], [0.0]], len(density) + len(survival))
    factors = np.append(single, np.where(narrow, width / 2, [[1.0], [-1.0]]), axis=1)
    return InversionPlan(
        contour, index[0], times[0], Partners(index[1], times[1] - times[0], factors)
    )


def plan_slots(
    density: np.ndarray, survival: np.ndarray, phases: int
) -> tuple[SlotPlan, Int[np.ndarray, " terms"]]:
    """The plan for densities and survivals at positive times, and the slot of each of them."""
    grids: list[np.ndarray] = []
    slots = []
    for times in (density, survival):
        distinct, places = np.unique(rounded(times), return_inverse=True)
        grid, own = _in_blocks(distinct)
        slots.append(own[places] + sum(each.size for each in grids))
        grids.append(grid)
    contour = _contour_for(_padded(np.vstack(grids)), capacity(phases))
    of_survival = np.arange(len(contour.times)) >= len(grids[0])
    points_in_block = contour.points.shape[1] // len(contour.times)
    return SlotPlan(contour, np.repeat(of_survival, points_in_block) * 1.0), np.concatenate(slots)


def _in_blocks(
    times: Float[np.ndarray, " t"],
) -> tuple[Float[np.ndarray, "blocks slots"], Int[np.ndarray, " t"]]:
    """Sorted positive times laid out in blocks, and each time's index among their slots."""
    # A block ends when it is full, or when its times span the widest ratio that it can serve.
    bounds = [0]
    while bounds[-1] < len(times):
        reach = int(np.searchsorted(times, times[bounds[-1]] * _BLOCK_RATIO, "right"))
        bounds.append(min(reach, bounds[-1] + _BLOCK_SIZE))
    firsts, sizes = np.array(bounds[:-1], int), np.diff(bounds)
    slots = np.arange(len(times)) + np.repeat(np.arange(len(sizes)) * _BLOCK_SIZE - firsts, sizes)
    grid = np.repeat(times[firsts + sizes - 1, None], _BLOCK_SIZE, axis=1)
    grid.flat[slots] = times
    return grid, slots


def _padded(grid: Float[np.ndarray, "blocks slots"]) -> Float[np.ndarray, "more_blocks slots"]:
    """The grid with its last block repeated, so that data sets of like size share a program.

    It gets 6, 8, 12, 16, ... blocks. Six hold the compressed times of most samples.
    """
    count = max(len(grid), 6)
    return np.pad(grid, [(0, min(bucket(count, 3), bucket(count, 4)) - len(grid)), (0, 0)], "edge")


def _contour_for(grid: Float[np.ndarray, "blocks slots"], phases: int) -> Contour:
    """The contour for blocks of times, in each of which the latest time comes last."""
    shape, last = _HYPERBOLAS[phases], grid[:, -1]
    # Each block's hyperbola is the standard one, scaled to the block's latest time.
    turn = 1j * shape.spacing * (np.arange(shape.points) + 0.5) - shape.angle
    points = (shape.vertex + shape.size * (np.sin(shape.angle) + np.sin(turn))) / last[:, None]
    weights = shape.spacing / np.pi * shape.size * np.cos(turn) / last[:, None]
    terms = weights[:, None] * np.exp(grid[:, :, None] * points[:, None])
    parts = np.stack([points.real.ravel(), points.imag.ravel()])
    # Only the real part of the sum is needed, and Re(a b) = Re(a) Re(b) - Im(a) Im(b).
    return Contour(grid, parts, np.concatenate([terms.real, -terms.imag], axis=2))


def invert(
    plan: InversionPlan, alpha: Float[Tensor, " n"], log_rates: Float[Tensor, " n"]
) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    """The terms of the plan's query for one chain, as `values` and `log_factors`.

    A term is `value * exp(log_factor)`. The factor is kept apart because it might underflow.
    """
    decay, partners = _slowest_decay(log_rates), plan.partners
    values = _curves(partners is not None, plan.contour, decay, alpha, log_rates).ravel()
    if partners is None:
        return values[plan.places], -decay * plan.times
    # At time zero, the density is the flow out of the last phase, and the survival is the mass.
    values = jnp.append(values, jnp.stack([alpha[-1] * jnp.exp(log_rates[-1]), alpha.sum()]))
    first, second = values[jnp.stack([plan.places, partners.places])] * partners.factors
    return first + second * jnp.exp(-decay * partners.gaps), -decay * plan.times


def log_slots(
    plan: SlotPlan, alpha: Float[Tensor, " n"], log_rates: Float[Tensor, " n"]
) -> Float[Array, " slots"]:
    """The logarithm of the term in each slot.

    The sum of `alpha` is taken as a constant, which it is in every space of chains.
    """
    contour, decay = plan.contour, _slowest_decay(log_rates)
    points = _shifted_points(contour, decay)
    ((real, imaginary),) = _transforms(False, points, alpha, log_rates)
    # Where the density's transform at the point s is f, the survival's is (sum(alpha) - f) / s. In
    # real numbers, that is (lack - i imaginary) (along - i across). Other blocks keep f itself.
    size = plan.of_survival / (points.real**2 + points.imag**2)
    along, across = points.real * size, points.imag * size
    lack, kept = lax.stop_gradient(alpha).sum() - real, 1 - plan.of_survival
    parts = (
        kept * real + lack * along - imaginary * across,
        kept * imaginary - lack * across - imaginary * along,
    )
    return (jnp.log(_inverted(contour, parts)) - decay * contour.times).ravel()


def at_times(
    alpha: Float[Tensor, " n"], log_rates: Float[Tensor, " n"], times: Float[Tensor, " t"]
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    """The density and survival at positive times that may be traced. Each costs a whole block."""
    contour = _contour_for(np.ones((1, 1)), capacity(len(alpha)))

    def at_one(log_rates: Tensor) -> Array:
        decay = _slowest_decay(log_rates)
        return _curves(True, contour, decay, alpha, log_rates).ravel() * jnp.exp(-decay)

    # A chain at time t is the chain with t times the rates at time 1, so one contour serves all.
    density, survival = jax.vmap(at_one)(log_rates + jnp.log(times)[:, None]).T
    return density / times, survival


def _slowest_decay(log_rates: Tensor) -> Array:
    """The rate of decay to take out of the curves: the least rate, or 0 for a long chain."""
    if len(log_rates) > _MOST_PHASES_SHIFTED:
        return jnp.zeros(())
    return jnp.exp(lax.stop_gradient(log_rates).min())


def _curves(
    survival: bool, contour: Contour, decay: Array, alpha: Tensor, log_rates: Tensor
) -> Float[Array, "curves blocks slots"]:
    """The density, and with `survival` that too, times exp(decay t) at the contour's times."""
    transforms = _transforms(survival, _shifted_points(contour, decay), alpha, log_rates)
    return jnp.stack([_inverted(contour, parts) for parts in transforms])


def _shifted_points(contour: Contour, decay: Scalar) -> Array:
    return lax.complex(contour.points[0] - decay, contour.points[1])


def _inverted(contour: Contour, parts: tuple[Array, Array]) -> Float[Array, "blocks slots"]:
    """The function whose transform has this real and this imaginary part at the points."""
    blocks = [part.reshape(len(contour.matrix), -1) for part in parts]
    return jnp.einsum("bsp,bp->bs", contour.matrix, jnp.concatenate(blocks, 1))


# The real and the imaginary part of the density's transform, and perhaps of the survival's.
_Transforms = list[tuple[Array, Array]]


class _Suffix(NamedTuple):
    """The transforms of a chain's last phases, which a scan from the end builds up.

    Each list has an entry for the density and, if it is wanted, one for the survival function.

    Attributes:
        onward: The transform from the first of these phases to the end.
        sums: The transforms from each of these phases, summed with their starting weights.
    """

    onward: list[Array]
    sums: list[Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _transforms(survival: bool, points: Array, alpha: Tensor, log_rates: Tensor) -> _Transforms:
    return _through_phases(survival, points, alpha, log_rates)[0]


def _through_phases(
    survival: bool, points: Array, alpha: Tensor, log_rates: Tensor
) -> tuple[_Transforms, Complex[Array, "n points"], Complex[Array, "n points"]]:
    """The chain's transforms, and the density transform's slopes in each weight and log-rate."""
    # Passing through a phase multiplies the transform by rate / (rate + s).
    rates = jnp.exp(log_rates)[:, None]
    real, imaginary = points.real + rates, points.imag
    size = rates / (real**2 + imaginary**2)
    passing = lax.complex(real * size, -imaginary * size)

    def prepend(
        later: _Suffix, phase: tuple[Array, Array, Array]
    ) -> tuple[_Suffix, tuple[Array, Array]]:
        weight, rate, own = phase
        onward = [own * later.onward[0], *(own * (1 / rate + rest) for rest in later.onward[1:])]
        sums = [total + _scaled(weight, new) for total, new in zip(later.sums, onward, strict=True)]
        return _Suffix(onward, sums), (onward[0], later.sums[0])

    zeros = [jnp.zeros_like(points)] * (2 if survival else 1)
    ended = _Suffix([zeros[0] + 1, *zeros[1:]], zeros)
    phases = (jnp.asarray(alpha), rates, passing)
    whole, each = lax.scan(prepend, ended, phases, reverse=True)
    onward, after = each
    transforms = [(total.real, total.imag) for total in whole.sums]
    # A rate affects only the paths that start in its phase or before it.
    return transforms, onward, (1 - passing) * (whole.sums[0] - after)


def _scaled(factor: Array, values: Array) -> Array:
    """Complex values times a real factor."""
    return lax.complex(factor * values.real, factor * values.imag)


@_transforms.defjvp
@promoting
def _transforms_jvp(
    survival: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[_Transforms, _Transforms]:
    # By hand, because automatic differentiation of the scan runs several times slower.
    transforms, by_weight, by_rate = _through_phases(survival, *primals)
    points, (_, alpha, log_rates) = primals[0], tangents
    change, slopes = jnp.concatenate([alpha, log_rates]), jnp.concatenate([by_weight, by_rate])
    real, imaginary = change @ slopes.real, change @ slopes.imag
    changes = [(real, imaginary)]
    if survival:
        # The survival's transform is what the density's lacks of the whole, over the point.
        lack, inverse = alpha.sum() - real, 1 / points
        changes.append(
            (
                lack * inverse.real + imaginary * inverse.imag,
                lack * inverse.imag - imaginary * inverse.real,
            )
        )
    return transforms, changes
