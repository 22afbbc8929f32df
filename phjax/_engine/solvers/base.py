"""The interface of a solver."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from phjax._engine.models.structure import Model
from phjax._engine.objectives.constraints import AbstractConstraint
from phjax._engine.objectives.losses import AbstractLoss
from phjax._numerics.module import Module

SolverState = TypeVar("SolverState")


class Objective(abc.ABC):
    """What a solver minimises: a function of one flat vector of unconstrained parameters.

    It is the loss plus, with constraints, the current round's penalty. It does not depend on
    frozen parameters, whatever a solver does to them.

    Examples:
        >>> def gradient_step(objective: ph.solvers.Objective, parameters, rate=0.1):
        ...     _, gradient = objective.value_and_gradient(parameters)
        ...     return parameters - rate * gradient
    """

    @abc.abstractmethod
    def __call__(self, parameters: Float[Array, " p"]) -> Float[Array, ""]:
        """The value, which JAX can differentiate. It is NaN or infinite where it cannot be had."""

    @abc.abstractmethod
    def value_and_gradient(
        self, parameters: Float[Array, " p"]
    ) -> tuple[Float[Array, ""], Float[Array, " p"]]:
        """The value and its gradient."""

    @abc.abstractmethod
    def residuals(self, parameters: Float[Array, " p"]) -> Float[Array, " r"]:
        """For a sum of squares, the numbers whose squares add up to the value."""

    @abc.abstractmethod
    def magnitude(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        """What counts as a large change near this value; tolerances are relative to it."""

    @abc.abstractmethod
    def unflatten(self, parameters: Float[Array, " p"]) -> PyTree[Array]:
        """The vector in the shape of the model's floating-point arrays."""

    @abc.abstractmethod
    def minibatch(self, key: PRNGKeyArray, size: int) -> Objective:
        """An unbiased estimate, with each likelihood taken on `size` random rows of each kind."""

    @abc.abstractmethod
    def row_count(self) -> int:
        """About how many rows its likelihoods hold, which is what the whole of it costs."""


class Step(NamedTuple, Generic[SolverState]):
    """What one step of a solver returns.

    Attributes:
        parameters: The best point so far.
        value: The objective there.
        state: The solver's own state, for the next step.
        blocked: Whether this step's trial had no finite value or gradient.
        stationary: False keeps a lack of progress from counting as convergence, as where the
            gradient is still large.
        expected_gain: How much more the solver expects the value to fall. If that is far below the
            tolerance, the descent ends at once.

    Examples:
        >>> step = ph.solvers.Step(np.zeros(2), 1.5, state=None)
        >>> step.blocked, step.stationary
        (False, True)
    """

    parameters: Float[Array, " p"]
    value: Float[Array, ""]
    state: SolverState
    blocked: Bool[ArrayLike, ""] = False
    stationary: Bool[ArrayLike, ""] = True
    expected_gain: Float[ArrayLike, ""] = np.inf


class AbstractSolver(Module, Generic[SolverState]):
    """A rule for taking one step downhill: the base of every solver, and of your own.

    A subclass needs the fields `max_steps` and `tolerance`, and the methods `init` and `step`,
    which are traced. phjax runs the loop, meets the constraints and judges convergence: a descent
    has converged once `patience` steps together gain less than `tolerance`, in nats a row for a
    likelihood and relative to the value for other losses.

    Attributes:
        patience: A class attribute, 20 unless you set it.
        accepts_padding: A class attribute. If true, the vector may hold extra entries, on which
            nothing depends, and `Objective.unflatten` is not available; many orders then share one
            compiled program.

    Examples:
        >>> class Halving(ph.AbstractSolver):
        ...     max_steps: int = 500
        ...     tolerance: float = 1e-9
        ...
        ...     def init(self, objective, parameters):
        ...         return jnp.array(1.0)
        ...
        ...     def step(self, objective, parameters, value, rate):
        ...         value, gradient = objective.value_and_gradient(parameters)
        ...         trial = parameters - rate * gradient
        ...         better = objective(trial) < value
        ...         best = jnp.where(better, trial, parameters)
        ...         return ph.solvers.Step(best, objective(best), jnp.where(better, rate, rate / 2))
        >>> solution = ph.solve(ph.losses.nll([1.0, 2.0, 6.0]), ph.Erlang(1), Halving())
        >>> round(float(solution.dist.mean()), 4)
        3.0
    """

    if TYPE_CHECKING:

        @property
        def max_steps(self) -> int: ...

        @property
        def tolerance(self) -> float: ...

    patience: ClassVar[int] = 20
    accepts_padding: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, objective: Objective, parameters: Float[Array, " p"]) -> SolverState:
        """The state before the first step: any pytree, whose arrays keep their shapes.

        A Python number that no step changes stays one, and the others are traced. Strings and
        None cannot change.
        """

    @abc.abstractmethod
    def step(
        self,
        objective: Objective,
        parameters: Float[Array, " p"],
        value: Float[Array, ""],
        state: SolverState,
    ) -> Step[SolverState]:
        """One step, from the best `parameters` so far and their `value`.

        On the first step the value is infinite, and the step must return a finite one.
        """

    def resume(
        self, objective: Objective, parameters: Float[Array, " p"], state: SolverState
    ) -> SolverState:
        """The state to go on with once the constraints' penalty has changed; `init`'s here."""
        return self.init(objective, parameters)

    def check(
        self, loss: AbstractLoss, model: Model, constraints: tuple[AbstractConstraint, ...]
    ) -> None:
        """Raise a `ph.InputError` if this solver cannot serve the problem."""
