"""One descent, as a pure function."""

from __future__ import annotations

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from phjax._checks import refuse, require_x64
from phjax._distributions.base import AbstractDistribution
from phjax._distributions.phase_type import as_distribution
from phjax._errors import InputError
from phjax._kernels.base import Kernel
from phjax._numerics.backend import Tensor, is_traced, namespace, on_device, on_host, quiet
from phjax._numerics.module import Module
from phjax._numerics.sealing import is_built_in
from phjax._representations.base import model_at, point_of
from phjax._representations.competing import with_causes
from phjax._representations.spaces import Model
from phjax._targets.base import view_of
from phjax.constraints._base import ConstraintsLike, as_constraints, typical_size
from phjax.losses._base import LossLike, as_loss, reference_target
from phjax.losses._likelihood import causes_seen_by, is_likelihood_alone
from phjax.solvers._choice import SolverLike, checked_solver, quasi_newton
from phjax.solvers._criterion import Criterion, ModelObjective, Start, with_atom_and_step
from phjax.solvers._descent import Budget, Descent, SolverStatus, State
from phjax.solvers._implicit import stationary_point
from phjax.solvers._probes import probed_status
from phjax.solvers._programs import Program

NO_FINITE_START = (
    "The loss or its gradient is NaN or infinite at every start. Check that the loss and "
    "constraints are finite and differentiable, and that this model can produce the data: a "
    "distribution of your own cannot produce zeros. A solver of your own must return a finite "
    "value from its first step."
)
# Derivatives are only as good as the optimum, so this is tighter than a fit's.
_TOLERANCE = 1e-13
# A band this narrow, in units of its scale, is an equality even where it costs nothing.
_EQUALITY = 1e-4


class NoFiniteStart(InputError):
    """Its message is `NO_FINITE_START`."""


@final
class Solution(Module):
    """Where one descent ended. It is a pytree, so it comes out of `jit` and `vmap` whole.

    Attributes:
        model: The representation at the optimum.
        dist: Its distribution, with the atom at zero and the step of the loss's target.
        loss: The loss of `dist`.
        converged: Whether the solver came to rest with all constraints met, where the loss is
            neither flat nor unbounded.
        steps: The steps that it took.
        violation: How far outside its bounds the worst constraint is, relative to their size.

    Examples:
        >>> solution = ph.solve(ph.losses.nll([1.0, 2.0, 6.0]), ph.Erlang(1))
        >>> bool(solution.converged), round(float(solution.loss), 4)
        (True, 2.0986)
    """

    model: Model
    dist: AbstractDistribution
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    violation: Float[Array, ""]


@quiet
def solve(
    loss: LossLike,
    model: Model,
    solver: SolverLike | None = None,
    constraints: ConstraintsLike = (),
) -> Solution:
    """One local descent from `model`. It is pure, and so works under `jit`, `vmap` and `grad`.

    Unlike `fit`, it does not search for starts, compress the data, or warn: look at `converged`.
    For many rows, pass `loss.compressed()`.

    The gradient is implicit. It comes from the conditions that hold at an optimum, costs one
    Hessian, and is valid where the descent converged. It reaches anything that the loss, the
    constraints or `model.dist` read; in the start itself it is zero. Parameters that the loss does
    not determine are held still, so differentiate functions of the distribution, not of them.

    Args:
        loss: A loss, or any function of a distribution that JAX can differentiate.
        model: A representation, whose values are the start.
        solver: From `phjax.solvers`, your own, or an optax transformation. The default is `BFGS`,
            with a tolerance of 1e-13.
        constraints: From `phjax.constraints`, or your own.

    Returns:
        A `Solution`.

    Raises:
        InputError: If the loss is not finite at the start. Traced, the solution is NaN instead.

    Examples:
        >>> def fitted_mean(times):
        ...     return ph.solve(ph.losses.nll(times), ph.Erlang(2)).dist.mean()
        >>> jax.grad(fitted_mean)(jnp.array([1.0, 2.0, 4.0, 9.0])).round(4).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    require_x64()
    loss, constraints = as_loss(loss), as_constraints(constraints)
    point = point_of(model := with_causes(model, causes_seen_by(loss)))
    point.require_free_parameters()
    solver = checked_solver(
        quasi_newton(len(point.vector), _TOLERANCE) if solver is None else solver
    )
    solver.check(loss, model, constraints)
    target, own_step = reference_target(loss), point.kernel().step
    view = None if target is None else view_of(target)
    step = own_step if own_step is None or view is None or view.step is None else view.step
    atom = 0.0 if view is None else view.atom()
    point = point if view is None else point.anchored(view.extent())
    start = Start(point.structure.space(), point.vector, point.free)

    def kernel_at(vector: Tensor) -> Kernel:
        return with_atom_and_step(start.space.kernel(vector), atom, step)

    # A start may lie right on a bound, so the sizes come from beside it.
    beside = [point.vector + np.cos(np.arange(len(point.vector))) / 2]
    sizes = [typical_size(constraint, step, kernel_at, beside) for constraint in constraints]
    criterion = Criterion.of(loss, constraints, None, atom, step, sizes).padded()
    template = None if solver.accepts_padding else point.structure.model(point.vector)
    budget = Budget(solver.max_steps, solver.tolerance)

    state = on_host(Program(_descend, (Descent(solver, criterion, template), start, budget))())
    progress = state.progress
    vector: Tensor = progress.parameters
    if is_traced(criterion, start) or not is_built_in((criterion, start)):
        vector = _differentiable(ModelObjective(criterion, start, None, None), state)
    validity = refuse(progress.status == SolverStatus.INVALID.value, NO_FINITE_START)
    ended = point.with_parameters(vector * validity)
    kernel = criterion.with_atom_and_step(ended.kernel())
    status: Tensor = progress.status
    if not is_likelihood_alone(loss):
        probed = criterion.replace(underflow_fallback=False)
        status = probed_status(
            probed, point.with_parameters(progress.parameters), point.vector, status
        )
    return Solution(
        model_at(ended),
        as_distribution(kernel),
        on_device(criterion.loss.value(kernel)),
        on_device((status == SolverStatus.CONVERGED.value) & (progress.violation == 0)),
        on_device(progress.steps),
        on_device(progress.violation * validity),
    )


def _descend(fixed: tuple[Descent, Start, Budget]) -> State:
    descent, start, budget = fixed
    criterion = descent.criterion
    if criterion.bands:
        first = ModelObjective(criterion, start, None, None)(jnp.asarray(start.vector))
        start = start._replace(typical_loss=first)
    return descent.run(start, budget)._replace(solver=None)


def _differentiable(objective: ModelObjective, state: State) -> Tensor:
    """The optimum as a stationary point: of the loss or, with constraints, of the Lagrangian."""
    parameters = state.progress.parameters
    if state.lagrangian is None:
        return stationary_point(objective, parameters)
    multipliers, count = state.lagrangian.penalty.multipliers, len(parameters)

    def lagrangian(both: Array) -> Array:
        kernel = objective.kernel(both[:count])
        values, low, high, _ = objective.criterion.standing(kernel)
        active = (multipliers != 0) | (high - low < _EQUALITY)
        bound = jnp.where(active, jnp.where(multipliers > 0, high, low), values)
        return both[count:] @ (values - bound) + objective.loss(both[:count], kernel)

    both = namespace(parameters).concatenate([parameters, multipliers])
    return stationary_point(lagrangian, both)[:count]
