"""The likelihood terms of rows that each have a cause and starting weights of their own."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import CompetingKernel, causes_of, given_cause
from phjax._durations.kernels.matrix import MatrixKernel, PhaseKernel
from phjax._numerics import octaves
from phjax._numerics.backend import Scalar, Tensor, namespace, safe_log
from phjax._numerics.query import Query

# Values are raised to this before their logarithm is taken, so that tables stay finite.
_TINY = 1e-300
# An interval from time zero begins at log-odds this far below its end's: all but minus infinity.
_FAR_BELOW = 700


class Cases(NamedTuple):
    """The cause and the starting phases that each term of a query is asked for.

    Attributes:
        causes: 0 for any end, or else one more than the index of its cause.
        starts: The phases to give a term from, each in a column of its own. With none, there is one
            column, for the chain's own starting weights.
    """

    causes: Int[Tensor, " terms"]
    starts: tuple[int, ...]


def exact_terms(phases: Kernel, query: Query, cases: Cases) -> Float[Tensor, "terms starts"]:
    """The logarithm of each term of the query, for its cause and from each starting phase."""
    xp, kernels = namespace(phases, query), [phases]
    if cases.starts:
        chain = cast(PhaseKernel, phases).dense()
        kernels = [chain.replace(alpha=np.eye(chain.order)[start]) for start in cases.starts]

    def column(kernel: Kernel) -> Tensor:
        logs = kernel.log_terms(query)
        for index, cause in enumerate(causes_of(kernel)):
            log_chance, given = given_cause(kernel, cause)
            logs = xp.where(cases.causes == index + 1, log_chance + given.log_terms(query), logs)
        return logs

    return xp.stack([column(kernel) for kernel in kernels], 1)


def tabulated_terms(
    chain: MatrixKernel, query: Query, cases: Cases, grid: octaves.OctaveGrid
) -> Float[Tensor, "terms starts"]:
    """An approximation of `exact_terms`, interpolated on a grid that reaches the longest time.

    The matrix exponential is needed only on the grid, so a row costs the same at any order.
    """
    xp, upper = namespace(chain, query), query.lower + query.width
    lowest = grid.lowest_octave(xp.concatenate([query.density, query.survival, upper]).max())
    # The first column of exits is for any end, and the others are for each cause, as in `Cases`.
    by_cause = [chain.exits_by_cause()] if isinstance(chain, CompetingKernel) else []
    exits = xp.column_stack([chain.exits, *by_cause])
    starts = np.eye(chain.order)[list(cases.starts)] if cases.starts else chain.alpha[None]
    # Only intervals need the chance to have ended.
    followed = exits if len(upper) else exits[:, :0]
    moved, log_scale, ended = octaves.transitions(chain.matrix, followed, grid.times(lowest))
    occupied = xp.einsum("si,ijp->sjp", starts, moved)

    def log_table(worths: Tensor) -> Float[Tensor, "causes starts points"]:
        """The logarithm of the expected worth of the occupied phase, at each point of the grid."""
        return _log(xp.einsum("sjp,jc->csp", occupied, worths)) + log_scale

    def at(tables: Tensor, which: Tensor, times: Tensor, levels_off: bool = False) -> Tensor:
        positions = (xp.log2(xp.maximum(times, _TINY)) - lowest) * grid.density
        return octaves.interpolated(tables, which, positions, levels_off)

    of_exact, of_open, of_windows = query.split(cases.causes)
    parts = []
    if len(query.density):
        parts.append(at(log_table(exits), of_exact, query.density))
    if len(query.survival):
        parts.append(at(log_table(np.ones((chain.order, 1))), of_open, query.survival, True))
    if len(upper):
        # An interval comes from the log-odds of having ended, given its cause. Unlike either
        # probability, those keep their accuracy in both tails.
        chances = xp.linalg.solve(-chain.matrix, exits)
        odds = _log(xp.einsum("si,icp->csp", starts, ended)) - log_table(chances)
        low, high = (at(odds, of_windows, times) for times in (query.lower, upper))
        within = _between_odds(xp.where(query.lower[:, None] > 0, low, high - _FAR_BELOW), high)
        parts.append(_log(starts @ chances).T[of_windows] + within)
    return xp.concatenate(parts)


def _between_odds(low: Tensor, high: Tensor) -> Tensor:
    """The logarithm of the difference of two probabilities, from their log-odds."""
    xp = namespace(low, high)
    apart = safe_log(-xp.expm1(xp.minimum(low - high, 0.0)))
    return apart - xp.logaddexp(0.0, low) - xp.logaddexp(0.0, -high)


def _log(values: Scalar) -> Tensor:
    xp = namespace(values)
    return xp.log(xp.maximum(values, _TINY))
