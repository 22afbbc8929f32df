"""The line search that BFGS and its limited-memory form share: one evaluation a step."""

from __future__ import annotations

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from phjax._engine.solvers.base import AbstractSolver, Objective, Step
from phjax._numerics.sealing import sealed

Curvature = TypeVar("Curvature")

# Parameters are logarithms, or of order 1, so a longer move is a leap in the dark.
LONGEST_MOVE = 1.0
_RESTART_AFTER = 6


class LineSearch(NamedTuple, Generic[Curvature]):
    """`move` is the next one to try. `blank` says that no curvature is known yet."""

    gradient: Float[Array, " p"]
    move: Float[Array, " p"]
    stretch: Float[Array, ""]
    rejections: Int[Array, ""]
    blank: Bool[Array, ""]
    curvature: Curvature


class AbstractQuasiNewton(AbstractSolver[LineSearch[Curvature]]):
    accepts_padding: ClassVar[bool] = True

    @abc.abstractmethod
    def _no_curvature(self, size: int) -> Curvature: ...

    @abc.abstractmethod
    def _learn(
        self,
        curvature: Curvature,
        move: Array,
        change: Array,
        inverse: Array,
        restart: Array,
        scale: Array,
    ) -> Curvature:
        """Take in one move and the gradient's change over it. `inverse` is 1 / (move . change),
        or 0 to learn nothing. On `restart`, forget all and take `scale` as the inverse Hessian."""

    @abc.abstractmethod
    def _newton_move(self, curvature: Curvature, gradient: Array) -> Array: ...

    def init(self, objective: Objective, parameters: Array) -> LineSearch[Curvature]:
        return self._blank(parameters)

    def resume(
        self, objective: Objective, parameters: Array, state: LineSearch[Curvature]
    ) -> LineSearch[Curvature]:
        return self._blank(parameters)._replace(blank=state.blank, curvature=state.curvature)

    def step(
        self, objective: Objective, parameters: Array, value: Array, state: LineSearch[Curvature]
    ) -> Step[LineSearch[Curvature]]:
        trial_value, gradient = objective.value_and_gradient(parameters + state.move)
        magnitude = objective.magnitude(jnp.fmin(trial_value, value))
        return self._after_trial(parameters, value, state, trial_value, gradient, magnitude)

    @sealed
    def _blank(self, parameters: Array) -> LineSearch[Curvature]:
        zeros, curvature = jnp.zeros_like(parameters), self._no_curvature(len(parameters))
        return LineSearch(
            zeros, zeros, jnp.ones(()), jnp.zeros((), int), jnp.ones((), bool), curvature
        )

    @sealed
    def _after_trial(
        self,
        parameters: Array,
        best: Array,
        search: LineSearch[Curvature],
        value: Array,
        gradient: Array,
        magnitude: Array,
    ) -> Step[LineSearch[Curvature]]:
        slope, new_slope = search.gradient @ search.move, gradient @ search.move
        finite = jnp.isfinite(value + gradient @ gradient)
        accepted = finite & (value <= best + 1e-4 * slope)
        rejections = jnp.where(accepted, 0, search.rejections + 1)
        restart = search.blank | (rejections == _RESTART_AFTER)

        bent = accepted & (new_slope - slope > -1e-6 * slope) & (slope < 0)
        gradient = jnp.where(accepted, gradient, search.gradient)
        curvature = self._learn(
            search.curvature,
            search.move,
            gradient - search.gradient,
            jnp.where(bent, 1 / (new_slope - slope), 0.0),
            restart,
            1 / magnitude,
        )
        newton = self._newton_move(curvature, gradient)
        # Where the slope has hardly eased, the next move reaches further.
        stretch = jnp.where(accepted & (new_slope < 0.9 * slope), 3 * search.stretch, 1.0)
        stretch = jnp.minimum(stretch, LONGEST_MOVE / jnp.maximum(abs(newton).max(), 1e-100))
        # Across the valley of a very heavy term, the move that gains may be 1e-14 long.
        least = jnp.where(rejections > _RESTART_AFTER + 2, 0.01, 0.1)
        shorter = backtrack(value - best, slope, finite, least) * search.move
        move = jnp.where(accepted | restart, stretch * newton, shorter)
        return Step(
            jnp.where(accepted, parameters + search.move, parameters),
            jnp.where(accepted, value, best),
            LineSearch(
                gradient,
                move,
                jnp.maximum(stretch, 1.0),
                rejections,
                jnp.zeros((), bool),
                curvature,
            ),
            blocked=~finite,
            expected_gain=-(gradient @ newton),
        )


def backtrack(rise: Array, slope: Array, finite: Array, least: Array | float = 0.1) -> Array:
    """The share of a rejected move to try next: the minimum of a parabola, within reason."""
    share = -slope / (2 * (rise - slope))
    return jnp.where(finite & (share > least), jnp.minimum(share, 0.5), least)
