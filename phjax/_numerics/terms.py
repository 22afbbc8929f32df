"""The three kinds of likelihood term, in logarithms, from the plain or the wide ladder.

In discrete time, the query counts steps.
"""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Float

from phjax._numerics import ladder, wide
from phjax._numerics.backend import Tensor, log_sum_exp, namespace, safe_log, stop_gradient
from phjax._numerics.query import Query

# A derivative this much larger than its neighbours would cancel their digits away.
_SWAMPING_RATIO = 1e7
_FILL = 1e-100


def plain_log_terms(walk: ladder.Walk, query: Query) -> Float[Tensor, " terms"]:
    xp = namespace(walk, query)
    rows, columns = ladder.transient(walk, _times(walk, query), query.width)
    exact, alive, entering = query.split(rows[:, :-1])
    exits = walk.jumps[:-1, -1]
    if xp is np:
        density = exact @ exits
    else:
        flow = stop_gradient(exact @ exits)[:, None]
        swamping = (exits == 0) & (exact * _pace(walk, query) > flow)
        density = (xp.where(swamping, 0.0, exact) * exits).sum(1)
    values = xp.concatenate([density, alive.sum(1), (entering * columns[:, :-1]).sum(1)])
    return safe_log(values) + _log_unit(walk, query)


def wide_log_terms(walk: ladder.Walk, query: Query) -> Float[Tensor, " terms"]:
    xp = namespace(walk, query)
    if xp is np:
        return _wide_log_terms(walk, query, 0.0)
    # A zero has no logarithm to differentiate, so derivatives come from a twin whose zeros are
    # merely tiny. Where that shows in the value, they would overflow, and zeros stay fixed.
    exact, twin = jax.vmap(lambda fill: _wide_log_terms(walk, query, fill))(np.array([0, _FILL]))
    gap = stop_gradient(exact - twin)
    agree = abs(gap) < 1e-11 * abs(stop_gradient(twin))
    return xp.where(agree, twin + xp.where(agree, gap, 0.0), exact)


def _wide_log_terms(walk: ladder.Walk, query: Query, fill: Tensor) -> Float[Tensor, " terms"]:
    xp = namespace(walk, query, fill)
    rows = jax.tree.map(lambda part: part[:, :-1], wide.transient(walk, _times(walk, query), fill))
    exits = walk.jumps[:-1, -1]
    exact, alive, _ = query.split(rows.log)
    flow = log_sum_exp(exact + wide.lift(exits).log)[:, None]
    ends = [
        wide.lift(exits, xp.where(exact + xp.log(_pace(walk, query)) > flow, 0.0, fill)),
        wide.lift(np.ones(alive.shape)),
    ]
    if len(query.width):
        columns = wide.transient(walk, query.width, fill, backwards=True)
        ends.append(jax.tree.map(lambda part: part[:, :-1], columns))
    end = jax.tree.map(lambda *parts: xp.concatenate(parts), *ends)
    return wide.logarithm(wide.inner(rows, end)) + _log_unit(walk, query)


def untrusted(walk: ladder.Walk, query: Query, log_terms: Tensor) -> Tensor:
    """Which answers of the plain ladder underflow may have spoiled."""
    return log_terms - _log_unit(walk, query) < np.log(ladder.SMALLEST)


def _pace(walk: ladder.Walk, query: Query) -> Float[Tensor, "d n"]:
    """Early on, the derivative in a zero exit can dwarf all others. It is left out for a phase
    whose probability times this exceeds the density per step."""
    steps = query.density if walk.rate is None else query.density * walk.rate
    leaving = 1 - namespace(walk).diagonal(walk.jumps)[:-1]
    return stop_gradient(leaving / (1 + leaving * steps[:, None])) / _SWAMPING_RATIO


def _times(walk: ladder.Walk, query: Query) -> Tensor:
    before_exit = query.density - 1 if walk.rate is None else query.density
    return namespace(query).concatenate([before_exit, query.survival, query.lower])


def _log_unit(walk: ladder.Walk, query: Query) -> Tensor:
    """The ladder counts time in steps, so densities are per step."""
    if walk.rate is None:
        return 0.0
    sizes = [len(query.density), len(query.survival) + len(query.lower)]
    return np.repeat([1.0, 0.0], sizes) * namespace(walk).log(walk.rate)
