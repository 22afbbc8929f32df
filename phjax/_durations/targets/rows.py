"""A sample's rows, sorted by kind, and their compression into nodes."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from phjax._durations.targets.base import Nodes
from phjax._numerics import gauss
from phjax._numerics.backend import Scalar, Tensor, namespace
from phjax._numerics.long_sums import LEAST_POINTS
from phjax._numerics.query import NONE, Query

# At the coarsest level, up to so many distinct windows, or counts of steps, are left uncompressed.
_FEW_WINDOWS = 96
_FEW_COUNTS = 256


class Tally(NamedTuple):
    """A set of sorted distinct values, each with a positive weight.

    Traced rows can be neither merged nor dropped. They keep their order, and those of another kind
    stay as weightless copies of the largest value.
    """

    values: Float[Tensor, " n"]
    weights: Float[Tensor, " n"]


class Windows(NamedTuple):
    """Rows known only to lie in (lower, upper]."""

    lower: Float[Tensor, " n"]
    upper: Float[Tensor, " n"]
    weights: Float[Tensor, " n"]


NO_TALLY, NO_WINDOWS = Tally(NONE, NONE), Windows(NONE, NONE, NONE)


class Rows(NamedTuple):
    """A sample's rows, grouped by the kind of term that each adds to the likelihood.

    Attributes:
        exact: The positive times that were seen exactly.
        censored: The right-censored times.
        windows: The rows known only to lie in an interval.
        entries: The late entries of the rows that have no cutoff.
        zeros: The weight of the rows that are exactly zero.
        total: The weight of all rows.
        zero_entries: For traced entries, the weighted sum of those that are zero. That is zero too,
            and is kept for its derivative.
        truncations: For each row with a cutoff, the window from its entry to its cutoff. The row
            was seen only because it fell in that.
    """

    exact: Tally
    censored: Tally
    windows: Windows
    entries: Tally
    zeros: Scalar
    total: Scalar
    zero_entries: Float[Tensor, " at_most_one"] = NONE
    truncations: Windows = NO_WINDOWS

    def nodes(self) -> Nodes:
        """The rows' log-likelihood, in which entries and truncations have negative weights."""
        xp, seen = namespace(self), self.truncations._replace(weights=-self.truncations.weights)
        lower, upper, within = map(xp.concatenate, zip(self.windows, seen, strict=True))
        zero, one = np.zeros(len(self.zero_entries)), np.ones(len(self.zero_entries))
        survival = joined([self.censored.values, self.entries.values, self.zero_entries, zero])
        weights = [
            self.exact.weights,
            self.censored.weights,
            -self.entries.weights,
            -one,
            one,
            within,
        ]
        query = Query(self.exact.values, survival, lower, upper - lower)
        return Nodes(query, joined(weights), xp.asarray(self.zeros), xp.asarray(self.total))

    def compressed(self, level: int, whole: bool) -> Rows:
        """The rows with each kind replaced by a few Gauss nodes.

        With `whole`, the values are counts of steps, and the nodes stay whole numbers.
        """
        compress = _compress_counts if whole else _compress
        return self._replace(
            exact=compress(self.exact, level),
            censored=compress(self.censored, level),
            windows=self.windows if whole else _compress_windows(self.windows, level),
            entries=compress(self.entries, level),
            truncations=self.truncations if whole else _compress_windows(self.truncations, level),
        )


def joined(parts: list[Tensor]) -> Tensor:
    """The parts end to end. If only one holds anything, it is not copied: it may be very long."""
    filled = [part for part in parts if len(part)]
    return filled[0] if len(filled) == 1 else namespace(parts).concatenate(parts)


def tally(values: Tensor, weights: Tensor | None) -> Tally:
    """The concrete values sorted and merged, without those that have no weight."""
    if len(values) == 0:
        return Tally(values, NONE)
    if weights is None:
        values = np.sort(values)
    else:
        order = np.argsort(values)
        order = order[weights[order] > 0]
        values, weights = values[order], weights[order]
    is_first = np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]
    if is_first.all():
        return Tally(values, _ones(len(values)) if weights is None else weights)
    starts = np.flatnonzero(is_first)
    if weights is None:
        return Tally(values[starts], np.diff(starts, append=len(values)).astype(float))
    return Tally(values[starts], np.add.reduceat(weights, starts))


def _ones(count: int) -> np.ndarray:
    """Weights of one. Very many are a view of a single number, which takes no memory."""
    return np.ones(count) if count < LEAST_POINTS else np.broadcast_to(1.0, count)


def _merged_windows(lower: Tensor, upper: Tensor, weights: Tensor | None) -> Windows:
    # Complex numbers sort and merge as pairs should.
    pairs, weights = tally(lower + 1j * upper, weights)
    return Windows(pairs.real, pairs.imag, weights)


def sort_rows(
    lower: Tensor,
    upper: Tensor,
    weights: Tensor | None,
    entry: Tensor | None,
    cutoff: Tensor | None,
) -> Rows:
    """Concrete rows grouped by kind, from their bounds. Equal rows are merged."""

    def part(values: Tensor, chosen: Tensor) -> Tally:
        if chosen.all():
            return tally(values, weights)
        return tally(values[chosen], None if weights is None else weights[chosen])

    exact, open_ended = lower == upper, upper == np.inf
    window, truncations = ~exact & ~open_ended, NO_WINDOWS
    if cutoff is not None:
        cut = cutoff < np.inf
        first = np.zeros(len(cut)) if entry is None else entry
        truncations = _merged_windows(
            first[cut], cutoff[cut], None if weights is None else weights[cut]
        )
        entry = None if entry is None else np.where(cut, 0.0, entry)
    return Rows(
        exact=part(lower, exact & (lower > 0)),
        censored=part(lower, open_ended),
        windows=_merged_windows(
            lower[window], upper[window], None if weights is None else weights[window]
        ),
        entries=NO_TALLY if entry is None else part(entry, entry > 0),
        zeros=float(part(lower, upper == 0).weights.sum()),
        total=float(len(lower) if weights is None else weights.sum()),
        truncations=truncations,
    )


def mask_rows(
    times: Tensor,
    upper: Tensor | None,
    event: Tensor | None,
    weights: Tensor | None,
    entry: Tensor | None,
    cutoff: Tensor | None,
) -> Rows:
    """`sort_rows` for traced columns. A kind that the columns cannot hold stays empty."""
    # NaN times mark a sample that failed its checks, which no mask may hide.
    shares = (1.0 if weights is None else weights) + 0 * times
    ended = np.ones(len(times), bool) if event is None else event != 0
    ended = ended if upper is None else ended & (upper < np.inf)
    exact = ended if upper is None else ended & (upper == times)
    fallback = jnp.where(times.max() > 0, times.max(), 1.0)

    def part(values: Tensor, chosen: Tensor) -> Tally:
        largest = jnp.where(chosen, values, 0.0).max()
        stand_in = jnp.where(largest > 0, largest, fallback)
        return Tally(jnp.where(chosen, values, stand_in), shares * chosen)

    windows = truncations = NO_WINDOWS
    if cutoff is not None:
        cut = cutoff < np.inf
        first = jnp.where(cut, 0.0 if entry is None else entry, 0.0)
        truncations = Windows(first, *part(cutoff, cut))
        entry = None if entry is None else jnp.where(cut, 0.0, entry)
    if upper is not None:
        windows = Windows(jnp.where(ended & ~exact, times, 0.0), *part(upper, ended & ~exact))
    return Rows(
        exact=part(times, exact & (times > 0)),
        censored=NO_TALLY if event is None and upper is None else part(times, ~ended),
        windows=windows,
        entries=NO_TALLY if entry is None else part(entry, entry > 0),
        zeros=shares @ (exact & (times == 0)),
        total=shares.sum(),
        zero_entries=NONE if entry is None else (shares @ jnp.where(entry == 0, entry, 0.0))[None],
        truncations=truncations,
    )


def _compress(rows: Tally, level: int) -> Tally:
    """The Gauss nodes of a tally. A value of zero stays, as panels need positive points."""
    zero = int(len(rows.values) > 0 and rows.values[0] == 0)
    nodes, weights = gauss.compress(rows.values[zero:], rows.weights[zero:], level)
    return Tally(np.append(rows.values[:zero], nodes), np.append(rows.weights[:zero], weights))


def _compress_counts(rows: Tally, level: int) -> Tally:
    """The nodes of a tally of counts, which are whole numbers too.

    Low counts stay as they are. A node among the high ones is shared by the two counts around it.
    """
    few = _FEW_COUNTS * 2**level
    if len(rows.values) <= few:
        return rows
    kept = few // 4
    nodes, weights = gauss.compress(rows.values[kept:], rows.weights[kept:], level)
    below, share = np.divmod(nodes, 1)
    return tally(
        np.concatenate([rows.values[:kept], below, below + 1]),
        np.concatenate([rows.weights[:kept], weights * (1 - share), weights * share]),
    )


def _compress_windows(rows: Windows, level: int) -> Windows:
    """Fewer windows with nearly the same likelihood, or the same ones if few would be saved.

    Windows of about one width are a function of their start alone, and those from zero of their end
    alone, so each such group compresses as exact times do.
    """
    if len(rows.lower) <= _FEW_WINDOWS * 2**level:
        return rows
    from_zero = rows.lower == 0
    ends = _compress(Tally(rows.upper[from_zero], rows.weights[from_zero]), level)
    parts = [Windows(0 * ends.values, *ends)]
    lower, upper, weights = (column[~from_zero] for column in rows)
    log_widths = np.log2(upper - lower)
    bands = np.floor((log_widths - log_widths.max(initial=-np.inf) + 0.01) * 2 * 4**level)
    for band in np.unique(bands):
        chosen = bands == band
        width = np.exp2(np.average(log_widths[chosen], weights=weights[chosen]))
        starts = _compress(tally(lower[chosen], weights[chosen]), level)
        parts.append(Windows(starts.values, starts.values + width, starts.weights))
    compressed = _merged_windows(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    return compressed if len(compressed.lower) < 0.5 * len(rows.lower) else rows
