"""Any optax transformation as a solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from phjax._checks import whole_number
from phjax._engine.models.structure import Model
from phjax._engine.models.vectors import to_vector
from phjax._engine.objectives.constraints import AbstractConstraint
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.solvers.base import AbstractSolver, Objective, Step
from phjax._errors import InputError
from phjax._numerics.backend import batch_max, choose

# A point counts as stationary if no entry of its gradient exceeds this share of the magnitude.
_FLAT = 1e-3


class Transformation(Protocol):
    """An `optax.GradientTransformation`."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


class OptaxState(NamedTuple):
    """The state of `Optax`.

    Attributes:
        current: The point that the transformation has reached, which need not be the best so far.
        inner: The transformation's own state.
        steepness: The largest absolute entry of the gradient at the best point.
    """

    current: Float[Array, " p"]
    inner: PyTree
    steps: Int[Array, ""]
    steepness: Float[Array, ""]


@final
class Optax(AbstractSolver[OptaxState]):
    """An optax transformation, which sees the representation's own pytree of parameters.

    `fit` and `solve` also take a bare transformation, with these defaults. The best point visited
    is the result, and it counts as converged only where the gradient is small.

    Attributes:
        transformation: Such as `optax.adam(schedule)`.
        max_steps: The most steps for one start.
        tolerance: Stop once 100 steps gain less than this, as for `BFGS`.
        batch_size: Take each gradient of the likelihood on this many random rows; in `fit`, those
            of the compressed sample. The whole loss is then taken only once an epoch, to find the
            best point.
        seed: For those draws.

    Examples:
        >>> import optax
        >>> solver = ph.solvers.Optax(optax.adam(0.05), max_steps=1000)
        >>> solution = ph.solve(ph.losses.nll([1.0, 2.0, 6.0]), ph.Erlang(1), solver)
        >>> round(float(solution.dist.mean()), 2)
        3.0
    """

    transformation: Transformation = eqx.field(static=True)
    max_steps: int = 3000
    tolerance: float = 1e-6
    batch_size: int | None = eqx.field(static=True, default=None)
    seed: int = 0

    patience: ClassVar[int] = 100

    def check(
        self, loss: AbstractLoss, model: Model, constraints: tuple[AbstractConstraint, ...]
    ) -> None:
        if self.batch_size is not None:
            whole_number(self.batch_size, "batch_size")
            if not any(part._is_likelihood() for _, part in loss._parts()):
                raise InputError(
                    "Mini-batches are drawn from a likelihood, and this loss has none."
                )

    def init(self, objective: Objective, parameters: Array) -> OptaxState:
        inner = self.transformation.init(objective.unflatten(parameters))
        return OptaxState(parameters, inner, jnp.zeros((), int), jnp.full((), jnp.inf))

    def step(
        self, objective: Objective, parameters: Array, value: Array, state: OptaxState
    ) -> Step[OptaxState]:
        import optax

        # The gradient is taken on the whole objective, or on a mini-batch drawn for this step.
        current, drawn = state.current, objective
        if self.batch_size is not None:
            key = jax.random.fold_in(jax.random.key(self.seed), state.steps)
            drawn = objective.minibatch(key, self.batch_size)
        trial_value, gradient = whole = drawn.value_and_gradient(current)
        finite = jnp.isfinite(trial_value + gradient @ gradient)

        # Only the whole objective can say whether this is the best point so far. With mini-batches
        # it is costly, so it is taken once an epoch.
        judged = jnp.asarray(True)
        if self.batch_size is not None:
            judged = self._ends_epoch(state.steps, objective.row_count() // self.batch_size)
            whole = lax.cond(judged, objective.value_and_gradient, lambda _: whole, current)
        parameters, value, steepness = choose(
            judged & jnp.isfinite(whole[0] + whole[1] @ whole[1]) & (whole[0] < value),
            (current, whole[0], abs(whole[1]).max()),
            (parameters, value, state.steepness),
        )

        # The extra arguments serve transformations that have a line search.
        slopes = objective.unflatten(gradient)
        updates, inner = optax.with_extra_args_support(self.transformation).update(
            slopes,
            state.inner,
            objective.unflatten(current),
            value=trial_value,
            grad=slopes,
            value_fn=lambda tree: drawn(jnp.asarray(to_vector(tree))),
        )

        # Where the value or the gradient is not finite, the update is dropped for a move halfway
        # back to the best point.
        retreat = (current + parameters) / 2
        current, inner = choose(
            finite, (current + to_vector(updates), inner), (retreat, state.inner)
        )
        return Step(
            parameters,
            value,
            OptaxState(current, inner, state.steps + 1, steepness),
            blocked=~finite,
            stationary=judged & (steepness <= _FLAT * objective.magnitude(value)),
        )

    def _ends_epoch(self, steps: Array, length: int) -> Array:
        """Whether this step ends an epoch of `length` steps, or is the first or the last."""
        return batch_max((steps % max(length, 1) == 0) | (steps + 1 == self.max_steps))
