"""What `solve` returns."""

from __future__ import annotations

from typing import final

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.kernels import Distribution
from phjax._engine.models.structure import Model
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, is_traced, namespace
from phjax._numerics.module import Module

# A solution's status is a place in this list. Those numbers are public, so the order must stay.
_REASONS = ("converged", "max_steps", "blocked", "infeasible", "flat", "unbounded", "invalid")
CONVERGED = _REASONS.index("converged")


@final
class Solution(Module):
    """Where one descent ended. It is a pytree, so it comes out of `jit` and `vmap` whole.

    Attributes:
        model: The representation at the optimum.
        dist: Its distribution, as a fit to the loss's target would give it.
        loss: The loss of `dist`.
        converged: Whether the solver came to rest with all constraints met, where the loss is
            neither flat nor unbounded.
        steps: The steps that it took.
        violation: How far outside its bounds the worst constraint is, relative to their size.
        multipliers: For each constraint, an array in the shape of its values: the derivative of
            `loss` in the bound that binds. That is negative for an upper bound, positive for a
            lower one, and 0 where neither binds. It is NaN unless the descent converged.
        binding: For each constraint, whether each of its values is held at a bound. An equality
            binds even where it costs nothing. All are false unless the descent converged.
        status: Why the descent stopped, as a number that `reason` puts in words: 0 is converged,
            1 max_steps, 2 blocked, 3 infeasible, 4 flat, 5 unbounded and 6 invalid.

    Examples:
        >>> short = ph.constraints.at_most(lambda d: d.mean(), 2.0)
        >>> solution = ph.solve(ph.losses.nll([1.0, 2.0, 6.0]), ph.Erlang(1), constraints=short)
        >>> solution.reason, round(float(solution.loss), 4)
        ('converged', 2.1931)
        >>> bool(solution.binding[0]), round(float(solution.multipliers[0]), 4)
        (True, -0.25)
    """

    model: Model
    dist: Distribution
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    violation: Float[Array, ""]
    # `solve` always gives these. The defaults let a solution be built from the first six fields.
    multipliers: tuple[Float[Array, "..."], ...] = ()
    binding: tuple[Bool[Array, "..."], ...] = ()
    status: Int[Array, ""] | None = None

    @property
    def reason(self) -> str | np.ndarray | None:
        """`status` as a word, or after `vmap` as an array of words.

        The words are those of `Status`, and "invalid" where the loss is not finite at the start.
        """
        if self.status is None:
            return None
        if is_traced(self.status):
            raise InputError(
                "A solution's reason is a word, which JAX cannot trace. Use its status here, or "
                "return the solution and read its reason outside."
            )
        words = np.array(_REASONS)[np.asarray(self.status)]
        return words if words.ndim else str(words)


def status_number(ended: Int[Tensor, ""], violation: Float[Tensor, ""]) -> Int[Tensor, ""]:
    """A solution's status, from the `SolverStatus` that its descent ended with."""
    xp = namespace(ended, violation)
    # The first condition that holds gives the status.
    conditions = {
        "invalid": ended == SolverStatus.INVALID.value,
        "infeasible": violation != 0,
        "converged": ended == SolverStatus.CONVERGED.value,
        "blocked": ended == SolverStatus.BLOCKED.value,
        "flat": ended == SolverStatus.FLAT.value,
        "unbounded": ended == SolverStatus.UNBOUNDED.value,
    }
    numbers = [_REASONS.index(reason) for reason in conditions]
    return xp.select(list(conditions.values()), numbers, _REASONS.index("max_steps")).astype(int)
