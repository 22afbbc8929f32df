"""First passages of a quasi-birth-death process."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from phjax._numerics.backend import Tensor, namespace, scan

# Each round of the reduction covers twice as many levels as the last.
_DOUBLINGS = 44


def first_passages(
    down: Float[Tensor, "m m"], local: Float[Tensor, "m m"], up: Float[Tensor, "m m"]
) -> tuple[Float[Tensor, "m m"], Float[Tensor, "m m"]]:
    """The distributions of the phase on first reaching the level below, and the level above.

    `down`, `local` and `up` are the blocks of the generator. The method is logarithmic reduction
    (Latouche and Ramaswami 1993), run in both directions at once.
    """
    xp, size = namespace(down, local, up), len(local)

    def both(system: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """The chances that the next change of level is down and up, stacked in that order."""
        solved = xp.linalg.solve(system, xp.concatenate([first, second], axis=1))
        steps = xp.stack([solved[:, :size], solved[:, size:]])
        # One of the two moves is certain; rounding that says otherwise would double each time.
        return steps / steps.sum((0, 2))[:, None]

    def double(carry: tuple[Tensor, ...], _: Tensor) -> tuple[tuple[Tensor, ...], None]:
        """Watch the process at every second level only, and add the passages that this finds."""
        steps, passages, detours = carry
        # A concrete run skips the rounds that could no longer change the answer.
        if xp is np and (detours @ steps).max() < 1e-18 and steps[1].max() < 1e-18:
            return carry, None
        detours = detours @ steps[::-1]
        steps = both(np.eye(size) - (steps @ steps[::-1]).sum(0), *(steps @ steps))
        return (steps, passages + detours @ steps, detours), None

    steps = both(-local, down, up)
    start: tuple[Tensor, ...] = (steps, steps, xp.broadcast_to(np.eye(size), steps.shape))
    falling, rising = scan(xp, double, start, np.arange(_DOUBLINGS))[0][1]
    return falling, rising
