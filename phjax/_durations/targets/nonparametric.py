"""Estimates of a sample's survival function that assume no model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from phjax._durations.targets.rows import Rows, Tally, tally
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace

_TURNBULL_STEPS, _TURNBULL_TOLERANCE = 5000, 1e-9
# More distinct rows than this are compressed before Turnbull's estimate is taken.
_MOST_TURNBULL_ROWS = 2000


class Steps(NamedTuple):
    """A survival function that falls in steps, given by its value after each time.

    It stays above zero if the last row is censored. Traced times may repeat, and the last of a run
    then holds the value.
    """

    times: Float[Tensor, " n"]
    sf: Float[Tensor, " n"]

    def at(self, x: Tensor) -> Tensor:
        xp = namespace(self, x)
        return xp.append(1.0, self.sf)[xp.searchsorted(self.times, x, "right")]

    def masses(self) -> Tensor:
        return -namespace(self).diff(self.sf, prepend=1.0)


def atom_share(rows: Rows) -> Scalar:
    """The probability of zero, among the rows that are not truncated.

    Truncated rows could not have been zeros, so they say nothing of the atom.
    """
    watched = rows.total - rows.entries.weights.sum() - rows.truncations.weights.sum()
    return rows.zeros / namespace(rows).where(watched > 0, watched, 1.0)


def has_windows(rows: Rows) -> bool:
    return len(rows.windows.weights) + len(rows.truncations.weights) > 0


def survival_estimate(rows: Rows) -> Steps:
    """Kaplan and Meier's estimate or, if there are intervals or cutoffs, Turnbull's."""
    if not has_windows(rows):
        return kaplan_meier(rows)
    many = sum(len(part.weights) for part in rows[:3]) > _MOST_TURNBULL_ROWS
    return turnbull(rows.compressed(2, False) if many else rows)


def kaplan_meier(rows: Rows) -> Steps:
    """Kaplan and Meier's (1958) estimate, with late entries at risk only once they have entered."""
    xp = namespace(rows)
    times, deaths = _sorted(rows.exact)
    at_risk = xp.cumsum(deaths[::-1])[::-1] + _weight_from(rows.censored, times)
    at_risk -= _weight_from(rows.entries, times)
    # Rounding aside, the last to die with no one else at risk leaves exactly nothing.
    others = at_risk > deaths * (1 + 1e-12)
    surviving = xp.where(others, 1 - deaths / xp.where(others, at_risk, 1.0), deaths == 0)
    return Steps(xp.append(0.0, times), xp.cumprod(xp.append(1 - atom_share(rows), surviving)))


def aalen_johansen(
    by_cause: Sequence[Rows],
) -> tuple[Float[np.ndarray, " t"], Float[np.ndarray, "causes t"]]:
    """The times, and each cause's cumulative incidence at them (Aalen and Johansen 1978).

    `by_cause` holds the rows with no cause, and then those with each. An interval counts as an end
    at its middle.
    """
    ends = [
        Tally(
            np.append(rows.exact.values, (rows.windows.lower + rows.windows.upper) / 2),
            np.append(rows.exact.weights, rows.windows.weights),
        )
        for rows in by_cause[1:]
    ]
    exact, entries = (
        tally(*map(np.concatenate, zip(*parts, strict=True)))
        for parts in (ends, [rows.entries for rows in by_cause])
    )
    steps = kaplan_meier(by_cause[0]._replace(exact=exact, entries=entries))
    # Each fall of the overall survival is divided among the causes of the ends at that time.
    places = (np.searchsorted(exact.values, own.values) for own in ends)
    counts = [
        np.bincount(at, own.weights, len(exact.values))
        for at, own in zip(places, ends, strict=True)
    ]
    jumps = np.array(counts) / exact.weights * steps.masses()[1:]
    return np.asarray(steps.times), np.pad(jumps.cumsum(1), ((0, 0), (1, 0)))


def _sorted(rows: Tally) -> Tally:
    """The tally in order. Only a traced one needs sorting; its weightless rows go to the end."""
    if not is_traced(rows):
        return rows
    values, weights = map(jnp.asarray, rows)
    values = jnp.where(weights > 0, values, jnp.where(weights > 0, values, 0.0).max())
    order = jnp.lexsort((weights, values))
    return Tally(values[order], weights[order])


def turnbull(rows: Rows) -> Steps:
    """Turnbull's (1976) estimate, with each innermost interval's mass placed at its end."""
    # Every row is an interval (lower, upper], and a truncated one was seen only within another.
    before = np.nextafter(rows.exact.values, 0)
    lower = np.concatenate([before, rows.censored.values, rows.windows.lower])
    upper = np.concatenate(
        [rows.exact.values, np.full(len(rows.censored.values), np.inf), rows.windows.upper]
    )
    weights = np.concatenate([rows.exact.weights, rows.censored.weights, rows.windows.weights])
    seen_from = np.append(rows.entries.values, rows.truncations.lower)
    seen_to = np.append(np.full(len(rows.entries.values), np.inf), rows.truncations.upper)
    truncated = np.append(rows.entries.weights, rows.truncations.weights)

    # Mass can lie only on the innermost intervals, which run from an opening to the next closing.
    # Each row covers a run of those.
    edges = np.unique(np.concatenate([lower, upper, seen_from, rows.truncations.upper]))
    opens, closes = np.append(lower, rows.truncations.upper), np.append(upper, seen_from)
    innermost = np.isin(edges[:-1], opens) & np.isin(edges[1:], closes)
    starts, ends = edges[:-1][innermost], edges[1:][innermost]
    first, last = np.searchsorted(starts, lower), np.searchsorted(ends, upper, "right")
    entered, left = np.searchsorted(starts, seen_from), np.searchsorted(ends, seen_to, "right")
    size = len(starts) + 1

    def spread(begin: np.ndarray, end: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For each innermost interval, the sum of the amounts of the runs that cover it."""
        return np.cumsum(np.bincount(begin, amounts, size) - np.bincount(end, amounts, size))[:-1]

    # EM shares each row among the intervals that it covers, and adds the rows that truncation is
    # expected to have hidden.
    masses = np.full(len(starts), 1 / len(starts))
    for _ in range(_TURNBULL_STEPS):
        cdf = np.append(0.0, np.cumsum(masses))
        seen = spread(first, last, weights / np.maximum(cdf[last] - cdf[first], 1e-300))
        unseen = truncated / np.maximum(cdf[left] - cdf[entered], 1e-12)
        updated = masses * (seen + np.maximum(unseen.sum() - spread(entered, left, unseen), 0))
        masses, previous = updated / updated.sum(), masses
        if np.abs(masses - previous).max() < _TURNBULL_TOLERANCE:
            break
    sf = (1 - atom_share(rows)) * np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    known = np.append(True, np.isfinite(ends))
    return Steps(np.append(0.0, ends)[known], sf[known])


def _weight_from(rows: Tally, times: Tensor) -> Scalar:
    """The weight at or after each time."""
    if len(rows.values) == 0:
        return 0.0
    xp, (values, weights) = namespace(rows, times), _sorted(rows)
    return xp.append(xp.cumsum(weights[::-1])[::-1], 0.0)[xp.searchsorted(values, times)]
