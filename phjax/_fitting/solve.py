"""The entry point for one descent, which works under JAX's transformations."""

from __future__ import annotations

from phjax._checks import require_x64
from phjax._engine.descent.solution import Solution
from phjax._engine.descent.solve import run_solve
from phjax._engine.models.structure import Model
from phjax._engine.objectives.constraints import ConstraintsLike, as_constraints
from phjax._engine.objectives.losses import LossLike, as_loss
from phjax._engine.solvers.choice import SolverLike
from phjax._fitting.families import family_for
from phjax._numerics.promotion import promoting


@promoting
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
    Hessian, and is NaN where the descent did not converge. It reaches anything that the loss, the
    constraints or `model.dist` read; in the start itself it is zero. Parameters that the loss does
    not determine are held still, so differentiate functions of the distribution, not of them.
    Neither the optimum nor its gradient depends on the scale of the loss or of a constraint.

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
    loss = as_loss(loss)
    return run_solve(family_for([model], loss), loss, model, solver, as_constraints(constraints))
