"""How a fit ended, and what the user can do about it."""

from __future__ import annotations

import enum
from collections.abc import Iterator

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.search.refinement import Optimum


class Status(enum.StrEnum):
    """How a fit ended. Members compare equal to their strings.

    Attributes:
        CONVERGED: The loss stopped falling, and all constraints are met.
        MAX_STEPS: The solver ran out of steps.
        BLOCKED: It stopped where the loss or its gradient is not finite.
        INFEASIBLE: The constraints were not met.
        INEXACT: The loss that the solver saw disagrees with a direct call on the original rows.
        FLAT: The loss, or a term of it, has no slope here.
        UNBOUNDED: The loss kept falling while the parameters ran off.
        STALLED: One function is over 1e12 times the rest of the loss, and could not be followed; or
            a parameter of your own model is of a size far beyond 1.
        INTERRUPTED: Ctrl-C stopped the fit, and this was the best so far.

    Examples:
        >>> ph.Status.CONVERGED == "converged"
        True
    """

    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    BLOCKED = "blocked"
    INFEASIBLE = "infeasible"
    INEXACT = "inexact"
    FLAT = "flat"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


_STATUSES = {
    SolverStatus.CONVERGED: Status.CONVERGED,
    SolverStatus.MAX_STEPS: Status.MAX_STEPS,
    SolverStatus.FLAT: Status.FLAT,
    SolverStatus.UNBOUNDED: Status.UNBOUNDED,
    SolverStatus.STALLED: Status.STALLED,
    SolverStatus.RUNNING: Status.INTERRUPTED,
}


_STATUS_WARNINGS = {
    Status.MAX_STEPS: "The solver ran out of steps before it converged. "
    "Continue with init=result, or give the solver a larger max_steps.",
    Status.BLOCKED: "The solver did not converge: it stopped where the loss or its gradient is "
    "no longer finite. Check the loss, or lower the learning rate.",
    Status.FLAT: "The loss, or a term of it, does not change with the parameters here, so the "
    "solver had nothing to follow. Smooth any steps in it, such as a discrete model's quantiles, "
    "or start nearer with init.",
    Status.UNBOUNDED: "The loss has no minimum: it kept falling as the parameters ran off. "
    "Add a term or a constraint that holds them.",
    Status.STALLED: "One term is over 1e12 times the rest of the loss, and the solver could not "
    "follow it to an optimum. Write its parts as relative errors, as terms of their own, or as "
    "constraints.",
    Status.INTERRUPTED: "The fit was interrupted, and this is the best that it had found. "
    "Continue with init=result.",
    Status.INEXACT: "The compressed target still disagrees with the original at this fit, which "
    "may therefore not be an optimum. The reported figures are the original's.",
}
OUT_OF_SCALE = (
    "The solver stopped short of the optimum, because a parameter must move by far more than 1 to "
    "change the loss. Rescale the data or that parameter, or make the parameter a logarithm."
)
UNCONFIRMED = (
    "The loss that the solver minimised is not what the loss gives when called at this fit, which "
    "may therefore not be an optimum. A function must give the same value each time, traced or "
    "not; or the rates may be too far apart to compute with. The figures are from the call."
)


def status_warnings(status: Status, violations: dict[str, float]) -> Iterator[str]:
    """Yields the warning that this status calls for, if any."""
    if status is Status.INFEASIBLE:
        misses = ", ".join(f"{name} by {miss:.3g}" for name, miss in violations.items() if miss)
        yield (
            f"The constraints could not be met; the fit misses {misses}, relative to the bounds. "
            "Raise the order, or loosen them."
        )
    elif status in _STATUS_WARNINGS:
        yield _STATUS_WARNINGS[status]


def status_of(optimum: Optimum) -> Status:
    """The status that the user sees: the solver's, unless the exact score contradicts it."""
    if any(optimum.score.violations) and optimum.status is not SolverStatus.RUNNING:
        return Status.INFEASIBLE
    doubtful = optimum.score.compression_error or not optimum.confirmed
    if doubtful and optimum.status is not SolverStatus.UNBOUNDED:
        return Status.INEXACT
    return _STATUSES.get(optimum.status, Status.BLOCKED)


def solver_status(status: Status) -> SolverStatus:
    """How the last descent must have ended, for a fit to have this status."""
    return next((own for own, each in _STATUSES.items() if each is status), SolverStatus.BLOCKED)
