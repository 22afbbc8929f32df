"""Limited-memory BFGS (Nocedal 1980; Liu and Nocedal 1989)."""

from __future__ import annotations

from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from phjax._engine.solvers.quasi_newton import AbstractQuasiNewton
from phjax._numerics.backend import choose


class SecantPairs(NamedTuple):
    """The last few moves and the gradient's changes over them, which stand for an inverse Hessian.

    The oldest pair comes first.

    Attributes:
        inverses: 1 / (move . change) for each pair. A zero marks an empty place, which has no
            effect.
        scale: The multiple of the identity that the pairs correct.
    """

    moves: Float[Array, "memory p"]
    changes: Float[Array, "memory p"]
    inverses: Float[Array, " memory"]
    scale: Float[Array, ""]


@final
class LBFGS(AbstractQuasiNewton[SecantPairs]):
    """BFGS that keeps only its last few moves. The default above 512 parameters.

    Attributes:
        max_steps: The most evaluations of the loss for one start.
        tolerance: As for `BFGS`.
        memory: How many moves it keeps.

    Examples:
        >>> solution = ph.solve(ph.losses.nll([1.0, 2.0, 6.0]), ph.Erlang(1), ph.solvers.LBFGS())
        >>> round(float(solution.dist.mean()), 4)
        3.0
    """

    max_steps: int = 5000
    tolerance: float = 1e-9
    memory: int = eqx.field(static=True, default=24)

    def _no_curvature(self, size: int) -> SecantPairs:
        rows = jnp.zeros((self.memory, size))
        return SecantPairs(rows, rows, jnp.zeros(self.memory), jnp.ones(()))

    def _learn(
        self,
        curvature: SecantPairs,
        move: Array,
        change: Array,
        inverse: Array,
        restart: Array,
        scale: Array,
    ) -> SecantPairs:
        # The new pair pushes out the oldest, and sets the scale to the curvature along its move.
        newest = zip(curvature[:3], (move, change, inverse), strict=True)
        moves, changes, inverses = (jnp.concatenate([old[1:], new[None]]) for old, new in newest)
        updated = SecantPairs(moves, changes, inverses, 1 / (inverse * (change @ change)))
        pairs = choose(inverse > 0, updated, curvature)
        return choose(restart, pairs._replace(inverses=0 * inverses, scale=scale), pairs)

    def _newton_move(self, curvature: SecantPairs, gradient: Array) -> Array:
        """Minus the inverse Hessian times the gradient, by the two-loop recursion."""

        def project(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            move, change, inverse = pair
            share = inverse * (move @ vector)
            return vector - share * change, share

        def restore(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            move, change, inverse, share = pair
            return vector + (share - inverse * (change @ vector)) * move, None

        vector, shares = lax.scan(project, -gradient, curvature[:3], reverse=True)
        return lax.scan(restore, curvature.scale * vector, (*curvature[:3], shares))[0]
