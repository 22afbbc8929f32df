"""The three kinds of likelihood term, in logarithms, from the plain or the wide ladder.

In discrete time, the query counts steps.
"""

from __future__ import annotations

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from phjax._numerics import far, ladder, wide
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    batch_max,
    is_traced,
    log_sum_exp,
    namespace,
    safe_log,
    stop_gradient,
)
from phjax._numerics.padding import pad_to, padded_size
from phjax._numerics.query import Query

# The wide ladder takes so many terms at a time that its products hold about this many numbers.
_WIDE_ENTRIES = 2**20
# A probability below the first is multiplied by the second before its logarithm is taken.
_TINY, _MAGNIFICATION = 1e-100, 2.0**700


def plain_log_terms(walk: ladder.Walk, query: Query) -> Float[Tensor, " terms"]:
    """The logarithms of the query's terms, which may be spoiled below `ladder.SMALLEST`."""
    return _read_off(walk, query, *ladder.transient(walk, _times(walk, query), query.width))


def plain_log_terms_of_many(
    walks: Sequence[ladder.Walk], queries: Sequence[Query]
) -> list[Float[Tensor, " terms"]]:
    """`plain_log_terms` for many concrete chains of one order and kind of time.

    Queries of like size climb the ladder together. Each is padded by its own size, so that no
    answer depends on the others.
    """
    times = list(map(_times, walks, queries))
    alike = collections.defaultdict(list)
    for i, query in enumerate(queries):
        alike[padded_size(len(times[i])), padded_size(len(query.width))].append(i)
    logs = {}
    for (count, spans), members in alike.items():
        rows, columns = ladder.transient(
            jax.tree.map(lambda *parts: np.stack(parts), *(walks[i] for i in members)),
            np.stack([pad_to(times[i], count, 0.0) for i in members]),
            np.stack([pad_to(queries[i].width, spans, 0.0) for i in members]),
        )
        for place, i in enumerate(members):
            own = rows[place, : len(times[i])], columns[place, : len(queries[i].width)]
            logs[i] = _read_off(walks[i], queries[i], *own)
    return [logs[i] for i in range(len(walks))]


def _read_off(walk: ladder.Walk, query: Query, rows: Tensor, columns: Tensor) -> Tensor:
    """The logarithms of the terms, from the two results of `ladder.transient`."""
    xp = namespace(walk, query)
    exact, alive, entering = query.split(rows[:, :-1])
    exits = walk.jumps[:-1, -1]
    if xp is np:
        density, log = exact @ exits, safe_log
    else:
        # The value is the same as above, but derivatives that would swamp the others are left out.
        flow = stop_gradient(exact @ exits)[:, None]
        steps = query.density if walk.rate is None else query.density * walk.rate
        swamping = (exits == 0) & (exact * ladder.pace(walk.jumps, steps[:, None])[:, :-1] > flow)
        density, log = (xp.where(swamping, 0.0, exact) * exits).sum(1), _magnified_log
    values = xp.concatenate([density, alive.sum(1), (entering * columns[:, :-1]).sum(1)])
    return log(values) + _log_unit(walk, query)


def _magnified_log(values: Scalar) -> Tensor:
    """`safe_log`, whose second derivative would divide by a square that underflows."""
    is_tiny = values < _TINY
    magnified = values * jnp.where(is_tiny, _MAGNIFICATION, 1.0)
    return safe_log(magnified) - jnp.where(is_tiny, np.log(_MAGNIFICATION), 0.0)


def with_wide_terms(walk: ladder.Walk, query: Query, logs: Tensor, untrusted: Tensor) -> Tensor:
    """The logarithms, with the untrusted ones computed again without underflow."""
    if is_traced(walk, query, logs):
        # Gradients of a zero are cut off before they can meet an overflow.
        logs = jnp.where(untrusted, 0.0, logs)
        redone = jax.checkpoint(_traced_wide_terms)
        return logs + jax.lax.cond(
            batch_max(untrusted.any()),
            lambda: jnp.where(untrusted, redone(walk, query, untrusted), 0.0),
            lambda: jnp.zeros(len(logs)),
        )
    logs, indices, states = np.array(logs), np.flatnonzero(untrusted), len(walk.start)
    size = max(_WIDE_ENTRIES // states**2, 2 * states)
    for start in range(0, len(indices), size):
        chosen = np.zeros(len(logs), bool)
        chosen[indices[start : start + size]] = True
        logs[chosen] = _concrete_wide_terms(walk, query.select(*query.split(chosen)))
    return logs


def _concrete_wide_terms(walk: ladder.Walk, query: Query) -> Float[Tensor, " terms"]:
    ends = [wide.logarithm(_ends(walk, query))[:, :-1]]
    if len(query.width):
        ends.append(wide.transient(walk, query.width, backwards=True)[:, :-1])
    logs = log_sum_exp(wide.transient(walk, _times(walk, query))[:, :-1] + np.concatenate(ends))
    return np.where(logs < wide.NOTHING / 2, -np.inf, logs) + _log_unit(walk, query)


def _traced_wide_terms(walk: ladder.Walk, query: Query, needed: Tensor) -> Float[Tensor, " terms"]:
    discrete, rate = walk.rate is None, 1.0 if walk.rate is None else walk.rate
    steps, spans, ends = _times(walk, query) * rate, query.width * rate, _ends(walk, query)
    points, parts = len(ends), []
    if points:
        terms = far.FarTerms(walk.start, walk.jumps, ends, steps[:points], None)
        parts.append(far.log_terms(discrete, terms, needed[:points]))
    if len(spans):
        unused = jnp.zeros((len(spans), len(walk.start)))
        terms = far.FarTerms(walk.start, walk.jumps, unused, steps[points:], spans)
        parts.append(far.log_terms(discrete, terms, needed[points:]))
    too_far = jnp.maximum(steps, jnp.pad(spans, (points, 0))) > ladder.MAX_STEPS
    return jnp.where(too_far, np.nan, jnp.concatenate(parts)) + _log_unit(walk, query)


def _ends(walk: ladder.Walk, query: Query) -> Float[Tensor, "d+s states"]:
    """What each state is worth to a density, which is its exit, and to a survival."""
    xp, alive = namespace(walk), 1 - np.eye(len(walk.start))[-1]
    dense = (np.arange(sum(query.sizes[:2])) < query.sizes[0])[:, None]
    return xp.where(dense, walk.jumps[:, -1], 1.0) * alive


def untrusted(walk: ladder.Walk, query: Query, log_terms: Tensor) -> Tensor:
    """Which answers of the plain ladder underflow may have spoiled."""
    return log_terms - _log_unit(walk, query) < np.log(ladder.SMALLEST)


def _times(walk: ladder.Walk, query: Query) -> Tensor:
    """The time at which each term needs the state probabilities.

    A discrete duration that ends at step k is still in some phase at step k - 1.
    """
    before_exit = query.density - 1 if walk.rate is None else query.density
    return namespace(query).concatenate([before_exit, query.survival, query.lower])


def _log_unit(walk: ladder.Walk, query: Query) -> Scalar:
    """What to add to each logarithm to turn a density per step into one per unit of time."""
    if walk.rate is None:
        return 0.0
    sizes = [len(query.density), len(query.survival) + len(query.lower)]
    return np.repeat([1.0, 0.0], sizes) * namespace(walk).log(walk.rate)
