"""Checks the solver that a user names, and picks one when they name none."""

from __future__ import annotations

from typing import TypeAlias, cast

from phjax._checks import whole_number
from phjax._engine.solvers.base import AbstractSolver
from phjax._engine.solvers.bfgs import BFGS
from phjax._engine.solvers.lbfgs import LBFGS
from phjax._engine.solvers.optax import Optax, Transformation
from phjax._errors import InputError
from phjax._numerics.backend import is_traced

# A dense inverse Hessian grows as the square of the parameters, so above this L-BFGS takes over.
MOST_DENSE_PARAMETERS = 512

SolverLike: TypeAlias = AbstractSolver | type[AbstractSolver] | Transformation


def quasi_newton(size: int, tolerance: float) -> AbstractSolver:
    """The default solver for a vector of `size` parameters."""
    return LBFGS(tolerance=tolerance) if size > MOST_DENSE_PARAMETERS else BFGS(tolerance=tolerance)


def checked_solver(given: SolverLike) -> AbstractSolver:
    """The solver that a user's instance, class or optax transformation stands for, once checked."""
    solver = given() if isinstance(given, type) and issubclass(given, AbstractSolver) else given
    if not isinstance(solver, AbstractSolver):
        if not (hasattr(solver, "init") and hasattr(solver, "update")):
            raise TypeError(
                "solver must come from ph.solvers or from optax, or be a ph.AbstractSolver; "
                f"not {solver!r:.60}."
            )
        solver = Optax(cast(Transformation, solver))
    for name in ("max_steps", "tolerance"):
        if not hasattr(solver, name):
            raise TypeError(f"The solver {type(solver).__name__} needs a field called {name}.")
    if not is_traced(solver.max_steps):
        whole_number(solver.max_steps, "max_steps")
    if not (is_traced(solver.tolerance) or solver.tolerance >= 0):
        raise InputError(f"The solver's tolerance cannot be {solver.tolerance!r}.")
    return solver
