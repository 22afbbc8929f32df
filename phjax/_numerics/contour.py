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

_BLOCK_SIZE, _BLOCK_RATIO, _LEAST_BLOCKS = 32, 8.0, 8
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
    points: Complex[Tensor, " all_points"]
    matrix: Float[Tensor, "blocks slots two_points"]


class Partners(NamedTuple):
    """An interval's probability comes from two values: this is the second, and both factors."""

    places: Int[Tensor, " terms"]
    gaps: Float[Tensor, " terms"]
    factors: Float[Tensor, "2 terms"]


class Layout(NamedTuple):
    """Each term's time, and its place in [densities, survivals, density at 0, survival at 0]."""

    contour: Contour
    places: Int[Tensor, " terms"]
    times: Float[Tensor, " terms"]
    partners: Partners | None


def capacity(order: int) -> int:
    """The padded order that chains of this order share."""
    return bucket(order, min(_HYPERBOLAS))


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
    last = np.full(bucket(len(sizes), _LEAST_BLOCKS), times[-1])
    last[: len(sizes)] = times[np.array(bounds[1:]) - 1]
    grid = np.repeat(last[:, None], _BLOCK_SIZE, axis=1)
    grid.flat[slots] = times

    return _through(grid, phases), slots


def _through(grid: Float[np.ndarray, "blocks slots"], phases: int) -> Contour:
    """Each block's latest time comes last."""
    shape, last = _HYPERBOLAS[phases], grid[:, -1]
    turn = 1j * shape.spacing * (np.arange(shape.points) + 0.5) - shape.angle
    points = (shape.vertex + shape.size * (np.sin(shape.angle) + np.sin(turn))) / last[:, None]
    weights = shape.spacing / np.pi * shape.size * np.cos(turn) / last[:, None]
    terms = weights[:, None] * np.exp(grid[:, :, None] * points[:, None])
    return Contour(grid, points.ravel(), np.concatenate([terms.real, -terms.imag], axis=2))


def invert(
    layout: Layout, alpha: Float[Tensor, " n"], log_rates: Float[Tensor, " n"]
) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    """Each term as a number, and the logarithm of a factor on it that might underflow."""
    decay, partners = _decay(log_rates), layout.partners
    values = _curves(partners is not None, layout.contour, decay, alpha, log_rates).ravel()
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
    transforms = _transforms(survival, contour.points - decay, alpha, log_rates)
    blocks = [[part.reshape(len(contour.matrix), -1) for part in parts] for parts in transforms]
    return jnp.stack(
        [jnp.einsum("bsp,bp->bs", contour.matrix, jnp.concatenate(parts, 1)) for parts in blocks]
    )


# The real and the imaginary part of the density's transform, and perhaps of the survival's.
_Transforms = list[tuple[Array, Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _transforms(survival: bool, points: Array, alpha: Tensor, log_rates: Tensor) -> _Transforms:
    return _through_phases(survival, points, alpha, log_rates)[0]


def _through_phases(
    survival: bool, points: Array, alpha: Tensor, log_rates: Tensor
) -> tuple[_Transforms, Complex[Array, "n points"], Complex[Array, "n points"]]:
    """With each phase's own transform, and that of the flow out of it."""
    rates = jnp.exp(log_rates)[:, None]
    real, imaginary = points.real + rates, points.imag
    size = rates / (real**2 + imaginary**2)
    passing = lax.complex(real * size, -imaginary * size)

    def leave(flow: Array, phase: tuple[Tensor, Array]) -> tuple[Array, Array]:
        flow = (flow + phase[0]) * phase[1]
        return flow, flow

    last, flows = lax.scan(leave, jnp.zeros_like(points), (alpha, passing))
    transforms = [(last.real, last.imag)]
    if survival:
        means = 1 / rates[:, 0]
        transforms.append((means @ flows.real, means @ flows.imag))
    return transforms, passing, flows


@_transforms.defjvp
def _transforms_jvp(
    survival: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[_Transforms, _Transforms]:
    # By hand, because automatic differentiation of the scan runs several times slower.
    transforms, passing, flows = _through_phases(survival, *primals)
    points, (_, alpha, log_rates) = primals[0], tangents
    sources = alpha[:, None] * passing + log_rates[:, None] * (flows * (1 - passing))

    def leave(change: Array, phase: tuple[Array, Array]) -> tuple[Array, None]:
        return change * phase[0] + phase[1], None

    change = lax.scan(leave, jnp.zeros_like(points), (passing, sources))[0]
    real, imaginary = change.real, change.imag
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
