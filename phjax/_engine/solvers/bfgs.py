"""Dense BFGS (Broyden, Fletcher, Goldfarb and Shanno, each 1970)."""

from __future__ import annotations

from typing import final

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from phjax._engine.solvers.quasi_newton import AbstractQuasiNewton


@final
class BFGS(AbstractQuasiNewton[Array]):
    """The quasi-Newton method, with a dense inverse Hessian. The default for up to 512 parameters.

    Attributes:
        max_steps: The most evaluations of the loss for one start.
        tolerance: Stop once 20 steps gain less than this: in nats a row for a likelihood,
            and relative to the value for other losses.

    Examples:
        >>> solution = ph.solve(ph.losses.nll([1.0, 2.0, 6.0]), ph.Erlang(1), ph.solvers.BFGS())
        >>> round(float(solution.dist.mean()), 4)
        3.0
    """

    max_steps: int = 5000
    tolerance: float = 1e-9

    def _no_curvature(self, size: int) -> Array:
        return jnp.zeros((size, size))

    def _learn(
        self,
        curvature: Array,
        move: Array,
        change: Array,
        inverse: Array,
        restart: Array,
        scale: Array,
    ) -> Array:
        updated = curvature + secant_correction(move, change, curvature @ change, inverse)
        return jnp.where(restart, scale * jnp.eye(len(move)), updated)

    def _newton_move(self, curvature: Array, gradient: Array) -> Array:
        return -(curvature @ gradient)


def secant_correction(
    move: Float[Array, " p"],
    change: Float[Array, " p"],
    predicted: Float[Array, " p"],
    inverse: Array,
) -> Float[Array, "p p"]:
    """What to add to an inverse Hessian that maps `change` to `predicted`, to map it to `move`.

    This is the BFGS update (Nocedal and Wright 2006, equation 6.17), written as one outer product
    plus its transpose. `inverse` is 1 / (move . change), or 0 for no correction.
    """
    half = inverse * ((1 + inverse * (change @ predicted)) / 2 * move - predicted)
    return half[:, None] * move + move[:, None] * half
