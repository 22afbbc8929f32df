"""The stationary distribution of a Markov chain, with full accuracy however stiff the chain is."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float

from phjax._numerics.backend import Tensor, namespace, scan


def stationary(moves: Float[Tensor, "n n"]) -> Float[Tensor, " n"]:
    """The stationary distribution, for a chain in which every state leads to state 0.

    `moves` holds rates or chances, and its diagonal is not read. The states are eliminated from the
    last to the first, with no subtraction (Grassmann, Taksar and Heyman 1985).
    """
    xp, states = namespace(moves), np.arange(len(moves))
    if len(moves) == 1:
        return 1 + 0 * moves[0]

    def eliminate(moves: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """Sends every move into the last state on to wherever the chain would go from there."""
        onward = xp.where(states < last, moves[last], 0.0)
        visits = xp.where(states < last, moves[:, last], 0.0) / onward.sum()
        return moves + visits[:, None] * onward, visits

    def restore(shares: Tensor, item: tuple[Tensor, ...]) -> tuple[Tensor, None]:
        last, visits = item
        shares = xp.where(states == last, shares @ visits, shares)
        return shares / shares.sum(), None

    visits = scan(xp, eliminate, moves, states[:0:-1])[1]
    return scan(xp, restore, np.eye(len(moves))[0], (states[1:], visits[::-1]))[0]


def stationary_of_any(moves: Float[Tensor, "n n"]) -> Float[Tensor, " n"]:
    """`stationary`, for a chain in which every state leads to some one state."""
    xp = namespace(moves)
    first = recurrent_states(moves).argmax()
    return xp.roll(stationary(xp.roll(moves, -first, (0, 1))), first)


def recurrent_states(moves: Float[Tensor, "n n"]) -> Bool[Tensor, " n"]:
    """The states to which every state leads. There are none if the chain falls into parts."""
    xp = namespace(moves)
    leads = xp.asarray((moves > 0) | np.eye(len(moves), dtype=bool), np.float32)
    # Each squaring doubles the length of the paths that are known.
    for _ in range(math.ceil(math.log2(len(moves)))):
        leads = xp.minimum(leads @ leads, 1)
    return (leads > 0).all(0)
