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

from phjax._numerics.backend import Tensor
from phjax._numerics.padding import bucket, rounded
from phjax._numerics.promotion import promoting

_BLOCK_SIZE, _BLOCK_RATIO = 32, 8.0
_USUAL_CAPACITY = 8
# Below this relative width, an interval is integrated rather than taken as a difference.
_NARROW = 0.02
_GAUSS_PAIR = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class _Hyperbola(NamedTuple):
    points: int
    vertex: float
    size: float
    angle: float
    spacing: float


# By the most phases each serves. Chosen to minimise the worst error on Erlang densities of
# every rate, at times from 1/8 to 1.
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
    """Times in blocks, each block with its own points on a hyperbola."""

    times: Float[Tensor, "blocks slots"]
    points: Float[Tensor, "real_and_imaginary all_points"]
    matrix: Float[Tensor, "blocks slots two_points"]


class Partners(NamedTuple):
    """An interval's probability comes from two values: this is the second, and both factors."""

    places: Int[Tensor, " terms"]
    gaps: Float[Tensor, " terms"]
    factors: Float[Tensor, "2 terms"]


class Layout(NamedTuple):
    """Each term's time, and its place in [densities, survivals, density at 0, survival at 0].

    With no `places`, the terms are the densities at all of the contour's slots.
    """

    contour: Contour
    places: Int[Tensor, " terms"] | None
    times: Float[Tensor, " terms"]
    partners: Partners | None


def capacity(order: int, highest: int = 0) -> int:
    """The padded order that chains of this order share. The very shortest have one of their own,
    unless chains of the `highest` order need a longer program anyway."""
    return bucket(max(order, min(highest, _USUAL_CAPACITY)), min(_HYPERBOLAS))


def lay_out(
    density: np.ndarray, survival: np.ndarray, lower: np.ndarray, width: np.ndarray, phases: int
) -> Layout:
    """For the columns of a query. Rounded, they are the same in whichever unit they came."""
    density, survival, lower, width = map(rounded, (density, survival, lower, width))
    narrow = width < _NARROW * lower
    ends = np.where(narrow, lower + width * _GAUSS_PAIR[:, None], [lower, lower + width])
    times = np.concatenate([[density] * 2, [survival] * 2, ends], axis=1)
    positive = np.unique(times[times > 0]) if times.any() else np.ones(1)
    contour, slots = _in_blocks(positive, capacity(phases))
    index = slots[np.searchsorted(positive, times)]
    if len(density) == times.shape[1] and density.all():
        return Layout(contour, index[0], times[0], None)
    of_survival = np.concatenate([np.zeros(len(density)), np.ones(len(survival)), ~narrow]) > 0
    size = contour.times.size
    index = np.where(times > 0, index + size * of_survival, 2 * size + of_survival)
    single = np.tile([[1.0], [0.0]], len(density) + len(survival))
    factors = np.append(single, np.where(narrow, width / 2, [[1.0], [-1.0]]), axis=1)
    return Layout(contour, index[0], times[0], Partners(index[1], times[1] - times[0], factors))


def _in_blocks(
    times: Float[np.ndarray, " t"], phases: int
) -> tuple[Contour, Int[np.ndarray, " t"]]:
    """The contour for sorted positive times, and each time's index among its slots."""
    bounds = [0]
    while bounds[-1] < len(times):
        reach = int(np.searchsorted(times, times[bounds[-1]] * _BLOCK_RATIO, "right"))
        bounds.append(min(reach, bounds[-1] + _BLOCK_SIZE))
    sizes = np.diff(bounds)
    slots = np.arange(len(times)) + np.repeat(
        np.arange(len(sizes)) * _BLOCK_SIZE - bounds[:-1], sizes
    )
    last = np.full(_padded_blocks(len(sizes), phases), times[-1])
    last[: len(sizes)] = times[np.array(bounds[1:]) - 1]
    grid = np.repeat(last[:, None], _BLOCK_SIZE, axis=1)
    grid.flat[slots] = times

    return _through(grid, phases), slots


def _padded_blocks(count: int, phases: int) -> int:
    """One of 3, 4, 6, 8, 12, ...; for all but the shortest chains, at least 6."""
    count = max(count, 6) if phases >= _USUAL_CAPACITY else count
    return min(bucket(count, 3), bucket(count, 4))


def _through(grid: Float[np.ndarray, "blocks slots"], phases: int) -> Contour:
    """Each block's latest time comes last."""
    shape, last = _HYPERBOLAS[phases], grid[:, -1]
    turn = 1j * shape.spacing * (np.arange(shape.points) + 0.5) - shape.angle
    points = (shape.vertex + shape.size * (np.sin(shape.angle) + np.sin(turn))) / last[:, None]
    weights = shape.spacing / np.pi * shape.size * np.cos(turn) / last[:, None]
    terms = weights[:, None] * np.exp(grid[:, :, None] * points[:, None])
    parts = np.stack([points.real.ravel(), points.imag.ravel()])
    return Contour(grid, parts, np.concatenate([terms.real, -terms.imag], axis=2))


def invert(
    layout: Layout, alpha: Float[Tensor, " n"], log_rates: Float[Tensor, " n"]
) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    """Each term as a number, and the logarithm of a factor on it that might underflow."""
    decay, partners = _decay(log_rates), layout.partners
    values = _curves(partners is not None, layout.contour, decay, alpha, log_rates).ravel()
    if layout.places is None:
        return values, -decay * layout.times
    if partners is None:
        return values[layout.places], -decay * layout.times
    values = jnp.append(values, jnp.stack([alpha[-1] * jnp.exp(log_rates[-1]), alpha.sum()]))
    first, second = values[jnp.stack([layout.places, partners.places])] * partners.factors
    return first + second * jnp.exp(-decay * partners.gaps), -decay * layout.times


def at_times(
    alpha: Float[Tensor, " n"], log_rates: Float[Tensor, " n"], times: Float[Tensor, " t"]
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    """The density and survival at positive times that may be traced. Each costs a whole block."""
    contour = _through(np.ones((1, 1)), capacity(len(alpha)))

    def at_one(log_rates: Tensor) -> Array:
        decay = _decay(log_rates)
        return _curves(True, contour, decay, alpha, log_rates).ravel() * jnp.exp(-decay)

    density, survival = jax.vmap(at_one)(log_rates + jnp.log(times)[:, None]).T
    return density / times, survival


def _decay(log_rates: Tensor) -> Array:
    if len(log_rates) > _MOST_PHASES_SHIFTED:
        return jnp.zeros(())
    return jnp.exp(lax.stop_gradient(log_rates).min())


def _curves(
    survival: bool, contour: Contour, decay: Array, alpha: Tensor, log_rates: Tensor
) -> Float[Array, "curves blocks slots"]:
    points = lax.complex(contour.points[0] - decay, contour.points[1])
    transforms = _transforms(survival, points, alpha, log_rates)
    blocks = [[part.reshape(len(contour.matrix), -1) for part in parts] for parts in transforms]
    return jnp.stack(
        [jnp.einsum("bsp,bp->bs", contour.matrix, jnp.concatenate(parts, 1)) for parts in blocks]
    )


# The real and the imaginary part of the density's transform, and perhaps of the survival's.
_Transforms = list[tuple[Array, Array]]


class _Suffix(NamedTuple):
    """For the density and perhaps the survival: the transform from one phase to the end, and the
    sum of those of it and all later phases, times their weights."""

    onward: list[Array]
    sums: list[Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _transforms(survival: bool, points: Array, alpha: Tensor, log_rates: Tensor) -> _Transforms:
    return _through_phases(survival, points, alpha, log_rates)[0]


def _through_phases(
    survival: bool, points: Array, alpha: Tensor, log_rates: Tensor
) -> tuple[_Transforms, Complex[Array, "n points"], Complex[Array, "n points"]]:
    """With the density's slopes in each weight, and in each log-rate."""
    rates = jnp.exp(log_rates)[:, None]
    real, imaginary = points.real + rates, points.imag
    size = rates / (real**2 + imaginary**2)
    passing = lax.complex(real * size, -imaginary * size)

    def prepend(
        later: _Suffix, phase: tuple[Array, Array, Array]
    ) -> tuple[_Suffix, tuple[Array, Array]]:
        weight, rate, own = phase
        onward = [own * later.onward[0], *(own * (1 / rate + rest) for rest in later.onward[1:])]
        sums = [total + _times(weight, new) for total, new in zip(later.sums, onward, strict=True)]
        return _Suffix(onward, sums), (onward[0], later.sums[0])

    zeros = [jnp.zeros_like(points)] * (2 if survival else 1)
    ended = _Suffix([zeros[0] + 1, *zeros[1:]], zeros)
    phases = (jnp.asarray(alpha), rates, passing)
    whole, each = lax.scan(prepend, ended, phases, reverse=True)
    onward, after = each
    transforms = [(total.real, total.imag) for total in whole.sums]
    return transforms, onward, (1 - passing) * (whole.sums[0] - after)


def _times(factor: Array, values: Array) -> Array:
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
