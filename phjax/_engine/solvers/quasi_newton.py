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
# After this many rejected trials in a row, the curvature is forgotten.
_RESTART_AFTER = 6
# The constants of the Wolfe conditions (Nocedal and Wright 2006, section 3.1). A trial must gain
# the first share of what its slope promised, and is too short if it keeps the second of the slope.
_SUFFICIENT_DECREASE, _STILL_STEEP = 1e-4, 0.9
# The slope must ease by this share of itself for a move to say anything of the curvature.
_LEAST_BEND = 1e-6
# After a move that was too short, the next reaches this many times further.
_STRETCH = 3
# Backtracking keeps at least this share of a move, or the second share once a restart has failed.
_LEAST_SHARE, _LEAST_SHARE_WHEN_STUCK = 0.1, 0.01


class LineSearch(NamedTuple, Generic[Curvature]):
    """The state of a quasi-Newton solver between two trials.

    Attributes:
        gradient: The gradient at the best point.
        move: The next move to try. It is zero at first, so the first step evaluates the start.
        stretch: The factor by which the last quasi-Newton move was lengthened.
        rejections: How many trials in a row have been rejected.
        blank: Whether no curvature is known yet.
        curvature: The subclass's estimate of the inverse Hessian.
    """

    gradient: Float[Array, " p"]
    move: Float[Array, " p"]
    stretch: Float[Array, ""]
    rejections: Int[Array, ""]
    blank: Bool[Array, ""]
    curvature: Curvature


class AbstractQuasiNewton(AbstractSolver[LineSearch[Curvature]]):
    """The base of the quasi-Newton solvers, whose subclasses say how the curvature is stored.

    A step is one trial of a backtracking line search, and not a whole search. Every step therefore
    costs one evaluation, and a descent can pause after any of them.
    """

    accepts_padding: ClassVar[bool] = True

    @abc.abstractmethod
    def _no_curvature(self, size: int) -> Curvature:
        """A placeholder with the curvature's shapes, which the first step's restart replaces."""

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
        """The curvature, updated with one move and the gradient's change over it.

        `inverse` is 1 / (move . change), or 0 to learn nothing. On `restart`, all is forgotten, and
        the inverse Hessian is `scale` times the identity.
        """

    @abc.abstractmethod
    def _newton_move(self, curvature: Curvature, gradient: Array) -> Array:
        """Minus the estimated inverse Hessian times the gradient."""

    def init(self, objective: Objective, parameters: Array) -> LineSearch[Curvature]:
        return self._blank(parameters)

    def resume(
        self, objective: Objective, parameters: Array, state: LineSearch[Curvature]
    ) -> LineSearch[Curvature]:
        """A new line search that keeps the curvature of the last round."""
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
        """Accepts or rejects the trial that has this value and gradient, and chooses the next."""
        # A trial is accepted if it gains enough of what its slope promised (Armijo 1966).
        slope, new_slope = search.gradient @ search.move, gradient @ search.move
        finite = jnp.isfinite(value + gradient @ gradient)
        accepted = finite & (value <= best + _SUFFICIENT_DECREASE * slope)
        rejections = jnp.where(accepted, 0, search.rejections + 1)
        restart = search.blank | (rejections == _RESTART_AFTER)

        # Only a move along which the slope rose keeps the inverse Hessian positive definite.
        bent = accepted & (new_slope - slope > -_LEAST_BEND * slope) & (slope < 0)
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
        too_short = accepted & (new_slope < _STILL_STEEP * slope)
        stretch = jnp.where(too_short, _STRETCH * search.stretch, 1.0)
        stretch = jnp.minimum(stretch, LONGEST_MOVE / jnp.maximum(abs(newton).max(), 1e-100))

        # A rejected move is tried again shorter. Across the valley of a very heavy term, the move
        # that gains may be 1e-14 long, so after many rejections it shrinks faster.
        least = jnp.where(rejections > _RESTART_AFTER + 2, _LEAST_SHARE_WHEN_STUCK, _LEAST_SHARE)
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


def backtrack(
    rise: Array, slope: Array, finite: Array, least: Array | float = _LEAST_SHARE
) -> Array:
    """The share of a rejected move to try next, between `least` and a half.

    It is the minimum of the parabola that has this `slope` at the best point, and this `rise` over
    the whole move.
    """
    share = -slope / (2 * (rise - slope))
    return jnp.where(finite & (share > least), jnp.minimum(share, 0.5), least)
