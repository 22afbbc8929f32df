"""Damped Gauss-Newton steps, for sums of squares (Levenberg 1944, Marquardt 1963)."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, final

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from phjax._engine.models.structure import Model
from phjax._engine.objectives.constraints import AbstractConstraint
from phjax._engine.objectives.losses import AbstractLoss, is_squares
from phjax._engine.solvers.base import AbstractSolver, Objective, Step
from phjax._engine.solvers.quasi_newton import LONGEST_MOVE
from phjax._errors import InputError
from phjax._numerics.backend import choose
from phjax._numerics.derivatives import jacobian_and_aux
from phjax._numerics.sealing import sealed

# The damping is relative to the largest diagonal entry of the Gram matrix.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-15, 1e15
# The factors on the damping after a move that gained over a quarter of what the linear model
# promised, after one that gained less, and after one that was rejected.
_AFTER_GOOD, _AFTER_POOR, _AFTER_REJECTED = 1 / 4, 1.5, 8.0
# This keeps the system solvable where the Jacobian is all zeros.
_LEAST_RIDGE = 1e-300


class GaussNewtonState(NamedTuple):
    """The state of `LevenbergMarquardt`: a linear model of the residuals r at the best point.

    Attributes:
        gram: The transpose of the residuals' Jacobian J, times J.
        half_gradient: The transpose of J, times r.
        move: The next move to try. It is zero at first, so the first step evaluates the start.
    """

    gram: Float[Array, "p p"]
    half_gradient: Float[Array, " p"]
    move: Float[Array, " p"]
    damping: Float[Array, ""]


@final
class LevenbergMarquardt(AbstractSolver[GaussNewtonState]):
    r"""For sums of squares: `moments`, the losses at chosen points, `tail`, `orthogonal`, your own.

    Each step solves $(J^\top J + \mu I)\, d = -J^\top r$, for the residuals r and their Jacobian J.

    Attributes:
        max_steps: The most Jacobians for one start.
        tolerance: Stop once 8 steps gain less than this, relative to the value.

    Examples:
        >>> loss, solver = ph.losses.moments(ph.Moments([3.0])), ph.solvers.LevenbergMarquardt()
        >>> round(float(ph.solve(loss, ph.Erlang(1), solver).dist.mean()), 4)
        3.0
    """

    max_steps: int = 500
    tolerance: float = 1e-7

    patience: ClassVar[int] = 8
    accepts_padding: ClassVar[bool] = True

    def check(
        self, loss: AbstractLoss, model: Model, constraints: tuple[AbstractConstraint, ...]
    ) -> None:
        if not is_squares(loss):
            raise InputError(
                "Levenberg-Marquardt needs a sum of squares: moments, the losses at chosen points, "
                "tail, orthogonal or an AbstractSquares. Use the default solver for any other loss."
            )

    def init(self, objective: Objective, parameters: Array) -> GaussNewtonState:
        zeros = jnp.zeros_like(parameters)
        return GaussNewtonState(jnp.outer(zeros, zeros), zeros, zeros, jnp.full((), _FIRST_DAMPING))

    def step(
        self, objective: Objective, parameters: Array, value: Array, state: GaussNewtonState
    ) -> Step[GaussNewtonState]:
        jacobian, residuals = jacobian_and_aux(
            lambda vector: (objective.residuals(vector),) * 2, parameters + state.move
        )
        return self._after_trial(parameters, value, state, jacobian, residuals)

    @sealed
    def _after_trial(
        self,
        parameters: Array,
        best: Array,
        old: GaussNewtonState,
        jacobian: Array,
        residuals: Array,
    ) -> Step[GaussNewtonState]:
        """Accepts or rejects the trial that has these residuals, and chooses the next move."""
        trial = parameters + old.move
        value, gram = residuals @ residuals, jacobian.T @ jacobian
        finite = jnp.isfinite(value + jnp.trace(gram))
        accepted = finite & (value < best)

        # The damping falls where the linear model predicted the gain well, and otherwise rises.
        promised = -old.move @ (2 * old.half_gradient + old.gram @ old.move)
        easing = jnp.where(best - value > promised / 4, _AFTER_GOOD, _AFTER_POOR)
        factor = jnp.where(accepted, easing, _AFTER_REJECTED)
        damping = jnp.clip(old.damping * factor, _LEAST_DAMPING, _MOST_DAMPING)

        # The next move is from the best point, so a rejected trial leaves the old model in place.
        gram, half_gradient = choose(accepted, (gram, residuals @ jacobian), old[:2])
        ridge = damping * jnp.diagonal(gram).max() + _LEAST_RIDGE
        move = -jnp.linalg.solve(gram + ridge * jnp.eye(len(trial)), half_gradient)
        move *= jnp.minimum(1, LONGEST_MOVE / abs(move).max())
        vector, value = choose(accepted, (trial, value), (parameters, best))
        state = GaussNewtonState(gram, half_gradient, move, damping)
        return Step(vector, value, state, blocked=~finite)
