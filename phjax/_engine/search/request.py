"""A checked statement of what to fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias, cast

import jax
from jax.extend.core import get_opaque_trace_state

from phjax._checks import require_x64, whole_number
from phjax._durations.targets.base import AbstractTarget, DistributionView, TargetView, view_of
from phjax._durations.targets.coerce import TargetLike, as_target
from phjax._engine.objectives.constraints import AbstractConstraint, ConstraintsLike, as_constraints
from phjax._engine.objectives.losses import AbstractLoss, LossLike, reference_target
from phjax._engine.search.effort import effort_level
from phjax._engine.solvers.base import AbstractSolver
from phjax._engine.solvers.choice import SolverLike, checked_solver
from phjax._errors import InputError
from phjax.losses import as_loss, moments, nll

# From a target to its own loss, or constraints.
LossMaker: TypeAlias = Callable[[Any], LossLike]
ConstraintsMaker: TypeAlias = Callable[[Any], ConstraintsLike]


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The arguments of a fit, but for the model.

    `start_scale` is the scale of time of a start that the user gave. A loss with no target takes
    that for its own, and is not tried at others.
    """

    target: AbstractTarget | None
    loss: AbstractLoss
    constraints: tuple[AbstractConstraint, ...] = ()
    solver: AbstractSolver | None = None
    effort: str = "normal"
    seed: int = 0
    start_scale: float | None = None

    @classmethod
    def checked(
        cls,
        target: TargetLike | AbstractLoss | None,
        loss: LossLike | None = None,
        constraints: ConstraintsLike = (),
        solver: SolverLike | None = None,
        effort: str = "normal",
        seed: int = 0,
    ) -> Request:
        require_x64()
        require_untraced()
        effort_level(effort)
        constraints = as_constraints(constraints)
        if loss is None and isinstance(target, AbstractLoss):
            target, loss = None, target
        if target is not None:
            target = as_target(cast(TargetLike, target))
            # This refuses a sample in which nothing was seen to end.
            view_of(target).scale()
        if loss is None:
            if target is None:
                raise InputError("There is nothing to fit: give a target, a loss or both.")
            loss = nll(target) if isinstance(view_of(target), DistributionView) else moments(target)
        solver = None if solver is None else checked_solver(solver)
        return cls(
            target, as_loss(loss), constraints, solver, effort, whole_number(seed, "seed", least=0)
        )

    @classmethod
    def for_target(
        cls,
        given: TargetLike,
        make_loss: LossMaker | None,
        make_constraints: ConstraintsMaker | None,
        solver: SolverLike | None = None,
        effort: str = "normal",
        seed: int = 0,
    ) -> Request:
        """For one of many targets, each of which needs its own loss and constraints."""
        target = as_target(given)
        try:
            loss = None if make_loss is None else make_loss(target)
            constraints = () if make_constraints is None else make_constraints(target)
        except AttributeError as error:
            if error.obj is target:
                error.add_note(
                    "Here loss= and constraints= are called with each target, to make its own: "
                    "write loss=lambda target: lambda dist: ..."
                )
            raise
        except InputError as error:
            # It is the target that cannot have this loss, and no fault of the user's function.
            raise InputError(str(error)) from None
        return cls.checked(target, loss, constraints, solver, effort, seed)

    @cached_property
    def reference_target(self) -> AbstractTarget | None:
        """The target that gives the starts, the atom and the step: the one given, or the loss's."""
        return reference_target(self.loss) if self.target is None else self.target

    @property
    def reference(self) -> TargetView | None:
        return None if self.reference_target is None else view_of(self.reference_target)

    @property
    def on_lattice(self) -> bool:
        return self.reference is not None and self.reference.step is not None


def check_makers(loss: object, constraints: object, each: str) -> None:
    for name, maker in (("loss", loss), ("constraints", constraints)):
        if maker is not None and (not callable(maker) or isinstance(maker, AbstractLoss)):
            raise TypeError(
                f"Each {each} needs its own {name}: pass a function of the {each}'s target."
            )


def require_untraced() -> None:
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    if get_opaque_trace_state() != untraced:
        raise InputError(
            "A fit searches on the host, so it cannot run under jit, vmap or grad. "
            "Use ph.solve(loss, model), which is one pure descent."
        )
