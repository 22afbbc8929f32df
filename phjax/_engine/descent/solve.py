"""One descent, as a pure function."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from phjax._checks import refuse
from phjax._engine.descent.implicit import stationary_point
from phjax._engine.descent.loop import Budget, Descent, Progress, SolverStatus, State
from phjax._engine.descent.multipliers import Multipliers, flattened, multipliers_at, shaped_like
from phjax._engine.descent.probes import probed_status
from phjax._engine.descent.scaling import knows_its_scale, run_to_scale
from phjax._engine.descent.solution import CONVERGED, Solution, status_number
from phjax._engine.kernels import AnyKernel, as_distribution
from phjax._engine.models.representation import model_at
from phjax._engine.models.structure import Model
from phjax._engine.objectives.constraints import (
    AbstractConstraint,
    typical_size,
)
from phjax._engine.objectives.criterion import SETTLED, Criterion, ModelObjective, Start
from phjax._engine.objectives.likelihood import is_likelihood_alone
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.programs.program import Program
from phjax._engine.solvers.choice import SolverLike, checked_solver, quasi_newton
from phjax._errors import InputError
from phjax._numerics.backend import (
    Tensor,
    is_traced,
    namespace,
    on_device,
    on_host,
    quiet,
    stop_gradient,
)
from phjax._numerics.sealing import is_built_in

if TYPE_CHECKING:
    from phjax._engine.family import AbstractFamily

NO_FINITE_START = (
    "The loss or its gradient is NaN or infinite at every start. Check that the loss (or your "
    "family's loglik) and the constraints are finite and differentiable, and that this model can "
    "produce the data: a distribution of your own cannot produce zeros. A solver of your own must "
    "return a finite value from its first step."
)
# Derivatives are only as good as the optimum, so this is tighter than a fit's.
_TOLERANCE = 1e-13
# In units of a constraint's scale, the nearest that its rounds are asked to come to their aim.
_FINEST = 1e-8
# The gap that is asked for, as a share of the square root of the solver's tolerance.
_SETTLED_SHARE = 1 / 30


class NoFiniteStart(InputError):
    """The refusal of a loss that is not finite at any start."""


@quiet
def run_solve(
    family: AbstractFamily,
    loss: AbstractLoss,
    model: Model,
    solver: SolverLike | None,
    constraints: tuple[AbstractConstraint, ...],
) -> Solution:
    """Runs one descent from the model, and returns its end as a solution that JAX can
    differentiate.
    """
    point, setting = family._for_one_descent(loss, model)
    point.require_free_parameters()
    solver = checked_solver(
        quasi_newton(len(point.vector), _TOLERANCE) if solver is None else solver
    )
    solver.check(loss, model_at(point), constraints)
    start = Start(point.structure.space(), point.vector, point.free)

    def kernel_at(vector: Tensor) -> AnyKernel:
        return setting.applied(start.space.kernel(vector))

    # A start may lie right on a bound, so the sizes come from beside it.
    beside = [point.vector + np.cos(np.arange(len(point.vector))) / 2]
    sizes = [
        typical_size(constraint, setting, kernel_at, beside, separately=True)
        for constraint in constraints
    ]
    # Whether a constraint binds can be told only as finely as it is met. An error of e there costs
    # about e squared, so a solver with a small tolerance can be asked for more than a fit is.
    tolerance = stop_gradient(solver.tolerance)
    settled = namespace(tolerance).clip(tolerance**0.5 * _SETTLED_SHARE, _FINEST, SETTLED)
    criterion = Criterion.of(loss, constraints, None, setting, sizes, settled).padded()
    template = None if solver.accepts_padding else point.structure.model(point.vector)
    budget = Budget(solver.max_steps, solver.tolerance)

    # The descent is not differentiated. Its end gets a derivative below, from the conditions that
    # hold at an optimum.
    descent = Descent(solver, criterion, template)
    has_known_scale = is_likelihood_alone(loss) or knows_its_scale(criterion)
    descend = _descend if has_known_scale else _descend_to_scale
    progress, found = on_host(Program(descend, (descent, start, budget))())
    validity = refuse(progress.status == SolverStatus.INVALID.value, NO_FINITE_START)

    # Any loss but a likelihood may have stopped on a plateau or run away, so its end is probed.
    ending: Tensor = progress.status
    if not is_likelihood_alone(loss):
        probed = criterion.cheaper()
        ending = probed_status(
            probed, point.with_parameters(progress.parameters), point.vector, ending
        )
    status = status_number(ending, progress.violation)
    converged = status == CONVERGED

    # A derivative is needed only if something is traced, which a user's code may hide in a closure.
    vector: Tensor = progress.parameters
    multipliers = flattened(found.values)
    if is_traced(criterion, start) or not is_built_in((criterion, start)):
        lagrangian = _lagrangian(ModelObjective(criterion, start, None, None), found)
        vector, multipliers = stationary_point(lagrangian, vector, multipliers, converged)

    # Traced code cannot raise, so `validity` carries the refusal of a bad start as a NaN.
    multipliers = multipliers * namespace(converged).where(converged, 1.0, np.nan)
    ended = point.with_parameters(vector * validity)
    kernel = setting.applied(ended.kernel())
    return Solution(
        model_at(ended),
        as_distribution(kernel),
        on_device(criterion.loss.value(kernel)),
        on_device(converged),
        on_device(progress.steps),
        on_device(progress.violation * validity),
        tuple(on_device(each) for each in shaped_like(multipliers, found.values)),
        tuple(on_device(each & converged) for each in found.binding),
        on_device(status),
    )


def _descend(fixed: tuple[Descent, Start, Budget]) -> tuple[Progress, Multipliers]:
    descent, start, budget = fixed
    return _with_multipliers(descent, start, descent.run(start, budget))


def _descend_to_scale(fixed: tuple[Descent, Start, Budget]) -> tuple[Progress, Multipliers]:
    descent, start, budget = fixed
    return _with_multipliers(descent, start, run_to_scale(descent, start, budget))


def _with_multipliers(descent: Descent, start: Start, state: State) -> tuple[Progress, Multipliers]:
    """The progress of a descent that has ended, and the multipliers of its constraints there."""
    progress, lagrangian = state.progress, state.lagrangian
    if lagrangian is None:
        return progress, Multipliers()
    objective = ModelObjective(descent.criterion, start, None, None)
    return progress, multipliers_at(objective, progress.parameters, lagrangian.penalty.multipliers)


def _lagrangian(
    objective: ModelObjective, found: Multipliers
) -> Callable[[Float[Array, " p"], Float[Array, " c"]], Float[Array, ""]]:
    """The Lagrangian of the constraints that bind, which is stationary at the optimum."""

    def lagrangian(parameters: Array, multipliers: Array) -> Array:
        kernel, gaps = objective.kernel(parameters), []
        for band, multiplier, binding in zip(objective.criterion.bands, *found, strict=True):
            # Raising an upper bound lowers the least loss, so its multiplier is the negative one.
            bound = jnp.where(multiplier < 0, band.limits.upper, band.limits.lower)
            gaps.append(jnp.where(binding, bound - band.term.observe(kernel), 0.0))
        return objective.loss(parameters, kernel) + multipliers @ flattened(gaps)

    return lagrangian
