"""A checked statement of what to fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
from jax.extend.core import get_opaque_trace_state

from phjax._checks import require_x64, whole_number
from phjax._engine.data import Target
from phjax._engine.descent.runner import Traces
from phjax._engine.models.structure import Point
from phjax._engine.objectives.constraints import AbstractConstraint, ConstraintsLike, as_constraints
from phjax._engine.objectives.losses import AbstractLoss, LossLike, as_loss
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.effort import effort_level
from phjax._engine.search.monitor import Monitor
from phjax._engine.solvers.base import AbstractSolver
from phjax._engine.solvers.choice import SolverLike, checked_solver
from phjax._errors import InputError

if TYPE_CHECKING:
    from phjax._engine.family import AbstractFamily
    from phjax._engine.search.problem import Problem

# Functions that take a target, and make its own loss or its own constraints.
LossMaker: TypeAlias = Callable[[Any], LossLike]
ConstraintsMaker: TypeAlias = Callable[[Any], ConstraintsLike]


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of a fit, apart from the model.

    `init` is the point that the fit continues from, if it does.
    """

    family: AbstractFamily
    target: Target | None
    loss: AbstractLoss
    constraints: tuple[AbstractConstraint, ...] = ()
    solver: AbstractSolver | None = None
    effort: str = "normal"
    seed: int = 0
    init: Point | None = None

    @classmethod
    def checked(
        cls,
        family: AbstractFamily,
        target: Any,
        loss: LossLike | None = None,
        constraints: ConstraintsLike = (),
        solver: SolverLike | None = None,
        effort: str = "normal",
        seed: int = 0,
    ) -> Request:
        """Makes a request from a user's arguments. A loss may stand in the place of the target."""
        require_x64()
        require_untraced()
        effort_level(effort)
        constraints = as_constraints(constraints)
        if loss is None and isinstance(target, AbstractLoss):
            target, loss = None, target
        if target is not None:
            target = family._checked(target)
        if loss is None:
            if target is None:
                raise InputError("There is nothing to fit: give a target, a loss or both.")
            loss = family._default_loss(target)
        solver = None if solver is None else checked_solver(solver)
        return cls(
            family,
            target,
            as_loss(loss),
            constraints,
            solver,
            effort,
            whole_number(seed, "seed", least=0),
        )

    @classmethod
    def for_target(
        cls,
        family: AbstractFamily,
        given: Any,
        make_loss: LossMaker | None,
        make_constraints: ConstraintsMaker | None,
        solver: SolverLike | None = None,
        effort: str = "normal",
        seed: int = 0,
    ) -> Request:
        """Makes the request for one of many targets, each with its own loss and constraints."""
        target = family._checked(given)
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
        return cls.checked(family, target, loss, constraints, solver, effort, seed)

    def problem(
        self,
        candidates: Sequence[Candidate],
        monitor: Monitor | None = None,
        traces: Traces | None = None,
    ) -> Problem:
        """The problem of fitting these candidates, as the family solves it."""
        return self.family._problem_type(self, candidates, monitor, traces)

    def only(self, loss: AbstractLoss, target: Target | None) -> Request:
        """A request for this loss alone, with the same effort and seed."""
        return Request(self.family, target, loss, effort=self.effort, seed=self.seed)

    @cached_property
    def reference_target(self) -> Target | None:
        """The target that gives the starts and the setting: the one given, or the loss's."""
        return self.loss._reference_target() if self.target is None else self.target


def check_makers(loss: object, constraints: object, each: str) -> None:
    """Refuses a loss or constraints where a function that makes them is needed.

    `each` is the message's word for one of the targets, such as "group".
    """
    for name, maker in (("loss", loss), ("constraints", constraints)):
        if maker is not None and (not callable(maker) or isinstance(maker, AbstractLoss)):
            raise TypeError(
                f"Each {each} needs its own {name}: pass a function of the {each}'s target."
            )


def require_untraced() -> None:
    """Refuses to go on under `jit`, `vmap` or `grad`."""
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    if get_opaque_trace_state() != untraced:
        raise InputError(
            "A fit searches on the host, so it cannot run under jit, vmap or grad. "
            "Use ph.solve(loss, model), which is one pure descent."
        )
