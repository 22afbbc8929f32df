"""What a sample says about its distribution. The same code serves concrete and traced rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._checks import refuse, reject
from phjax._durations.kernels.competing import Cause
from phjax._durations.targets.base import Curve, DistributionView, Extent, Nodes, spread_grid
from phjax._durations.targets.nonparametric import Steps, atom_share, kaplan_meier
from phjax._durations.targets.rows import NO_TALLY, Rows, Tally, Windows, joined
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace, sorted_grid, stop_gradient

# The points of the survival curve at the coarsest level.
_CURVE_POINTS = 500
# The most bins of a histogram.
_MOST_BINS = 200
# A floor on the spread of the log times, which would be zero if all times were equal.
_LEAST_SPREAD = 1e-3
# If no row is watched before this share of the mean, Kaplan-Meier misses a real share of the ends.
_LATE_ENTRY = 0.02


class SamplingDesign(NamedTuple):
    """The facts about how a sample was observed that its rows no longer show once they are sorted.

    Attributes:
        first_entry: The earliest age at which any row was watched.
        unobserved: Whether every row ends as it enters.
        left_censored: Whether no row is known to have lasted at all.
        unit_weight: The weight, as the user gave it, that counts as one observation in the rows.
        squared: For concrete sampling weights, a function that makes the rows with their weights
            squared.
        causes: The labels of the causes.
        by_cause: The rows with no cause, and then those with each of the `causes`.
    """

    first_entry: Scalar
    unobserved: Tensor | bool
    left_censored: Tensor | bool
    unit_weight: Scalar
    squared: Callable[[], Rows] | None
    causes: tuple[Cause, ...]
    by_cause: tuple[Rows, ...]


class SampleView(DistributionView):
    """The view of a `Sample`.

    The likelihood comes straight from the rows. Curves, quantiles and moments come from the
    Kaplan-Meier estimate, and are refused where that does not show the whole distribution.
    """

    def __init__(
        self, rows: Rows, design: SamplingDesign, step: float | None, unit: str | None
    ) -> None:
        self.rows, self.design, self.unit_weight = rows, design, design.unit_weight
        self.step, self.unit, self._xp = step, unit, namespace(rows)
        self.causes, self.rows_by_cause = design.causes, design.by_cause
        self._compressed: dict[tuple[int, float | None], Nodes] = {}

    def n_observations(self) -> Scalar | None:
        return self.rows.total

    def require_information(self) -> Scalar:
        """Refuse rows that no fit could learn from. The result is 1, or NaN if traced ones fail."""
        rows = self.rows

        def nothing_ended() -> str:
            kind = "zero or right-censored" if rows.zeros else "right-censored"
            return (
                f"All rows are {kind if len(rows.censored.values) else 'zero'}, so nothing says "
                "how long a duration lasts. A fit needs at least one positive time that was seen "
                "to end."
            )

        unobserved = "Every row ends as it enters, so no time at all was observed."
        ended = rows.exact.weights.sum() + rows.windows.weights.sum()
        no_maximum = (
            "Every row is left-censored, so ever shorter durations fit ever better, and the "
            "likelihood has no maximum. A fit needs a row that is known to have lasted some time; "
            "if times are rounded, they need a finer resolution."
        )
        validity = refuse(self.design.unobserved, unobserved) * refuse(ended == 0, nothing_ended)
        return validity * refuse(self.design.left_censored & (self.step is None), no_maximum)

    def is_complete(self) -> bool:
        """Whether every time is exact. Traced rows are, if their columns can hold no other."""
        rows = self.rows
        parts = (rows.censored, rows.windows, rows.entries, rows.truncations)
        return not any(len(part.weights) for part in parts)

    def horizon(self) -> float:
        """The last time at which any concrete row was watched."""
        rows = self.rows
        ends = (rows.exact.values[-1:], rows.censored.values[-1:], rows.windows.upper)
        return float(np.concatenate(ends).max(initial=0.0))

    def extent(self) -> Extent:
        return self._extent

    @cached_property
    def _extent(self) -> Extent:
        xp, (times, weights), windows = self._xp, self.rows.exact, self.rows.windows
        exact = xp.where(weights > 0, times, np.inf).min(initial=np.inf)
        bound = xp.where(windows.weights > 0, windows.upper, np.inf).min(initial=np.inf)
        observed = exact < bound if self.n_observations() is not None else False
        share = xp.where(observed, weights @ (times == exact) / self.rows.total, 0.0)
        ends = (self.rows.exact, self.rows.censored, Tally(windows.upper, windows.weights))
        values, masses = map(xp.concatenate, zip(*ends, strict=True))
        logs = xp.log(xp.where(values > 0, values, 1.0))
        masses = masses * (values > 0) / xp.maximum(masses @ (values > 0), 1e-300)
        spread = stop_gradient(xp.sqrt((logs - logs @ masses) ** 2 @ masses + _LEAST_SPREAD**2))
        return Extent(xp.minimum(exact, bound), share, bound <= exact, spread)

    def last_cutoff(self) -> float:
        """The time beyond which no concrete row could have been seen, or infinity."""
        _, cutoffs, weights = self.rows.truncations
        return float(cutoffs.max()) if weights.sum() >= self.rows.total * (1 - 1e-12) else np.inf

    def rough_times(self) -> Tally:
        """One positive time for each row that ended, in no order."""
        exact, (lower, upper, weights) = self.rows.exact, self.rows.windows
        return Tally(joined([exact.values, (lower + upper) / 2]), joined([exact.weights, weights]))

    def scale(self) -> Scalar:
        return self._scale

    @cached_property
    def _scale(self) -> Scalar:
        """The sum of all times over the number of ends: the mean, if nothing is censored."""
        validity = self.require_information()
        ended, censored = self.rough_times(), self.rows.censored
        exposure = ended.values @ ended.weights + censored.values @ censored.weights
        return validity * exposure / ended.weights.sum()

    def atom(self) -> Scalar:
        return atom_share(self.rows)

    def cv2(self) -> float:
        rows = self.rows
        if len(rows.entries.values) or len(rows.truncations.weights):
            return np.nan
        if len(rows.windows.weights):
            if len(rows.censored.values):
                return np.nan
            # As if spread evenly over each interval.
            widths = (rows.windows.upper - rows.windows.lower) / self.scale()
            (times, masses), within = self.rough_times(), widths**2 @ rows.windows.weights / 12
        elif self.is_complete():
            (times, masses), within = rows.exact, np.zeros(())
        elif self.steps.sf[-1] == 0:
            times, masses, within = self.steps.times[1:], self.steps.masses()[1:], np.zeros(())
        else:
            return np.nan
        mean = times @ masses / masses.sum()
        return float(((times / mean - 1) ** 2 @ masses + within) / masses.sum())

    def entropy(self, step: Scalar | None) -> float | None:
        if step is None or not self.is_complete():
            return None
        masses = self.points()[1]
        return float(-masses[masses > 0] @ np.log(masses[masses > 0]))

    def nodes(self, level: int | None, step: Scalar | None = None) -> Nodes:
        if level is None or is_traced(self.rows, step):
            return self._nodes(None, step)
        key = (level, None if step is None else float(step))
        if key not in self._compressed:
            self._compressed[key] = self._nodes(level, step)
        return self._compressed[key]

    def _nodes(self, level: int | None, step: Scalar | None) -> Nodes:
        rows = self.rows if step is None else self._counts(step)
        nodes = (rows if level is None else rows.compressed(level, step is not None)).nodes()
        if step is None:
            return nodes
        return nodes._replace(query=nodes.query.scaled(step))

    def nodes_by_cause(self, level: int | None) -> list[Nodes]:
        """The nodes of the rows with no cause and of all truncation; then those of each cause."""
        whole, (open_ended, *ended) = self.rows, self.rows_by_cause
        parts = [whole._replace(exact=NO_TALLY, windows=open_ended.windows)]
        parts += [Rows(r.exact, NO_TALLY, r.windows, NO_TALLY, 0.0, whole.total) for r in ended]
        if level is not None and not is_traced(whole):
            parts = [rows.compressed(level, whole=False) for rows in parts]
        return [rows.nodes() for rows in parts]

    def _counts(self, step: Scalar) -> Rows:
        """The rows counted in steps. A time that is off the lattice is refused."""
        xp, rows, validities = namespace(self.rows, step), self.rows, []

        def in_steps(values: Tensor, weights: Tensor) -> Tensor:
            counts = xp.round(values / step)
            off = (abs(values / step - counts) > 1e-12 * abs(counts)) & (weights > 0)
            validities.append(
                refuse(
                    off,
                    lambda: (
                        "A discrete model needs integer counts of steps, but the data has "
                        f"{values[off][0]:g}. Discretise it first, with "
                        "ph.discretize(data, step) or --step."
                    ),
                )
            )
            return xp.where(weights > 0, counts, xp.ceil(values / step))

        exact, censored, entries = (
            Tally(in_steps(*part), part.weights)
            for part in (rows.exact, rows.censored, rows.entries)
        )
        windows, truncations = (
            Windows(in_steps(lower, weights), in_steps(upper, weights), weights)
            for lower, upper, weights in (rows.windows, rows.truncations)
        )
        total = rows.total * xp.prod(xp.asarray(validities))
        return Rows(exact, censored, windows, entries, rows.zeros, total, truncations=truncations)

    @cached_property
    def steps(self) -> Steps:
        """The Kaplan-Meier estimate, if it stands for the whole distribution."""
        advice = "function and moments are not known. Fit it by likelihood (ph.losses.nll)."
        validity = refuse(
            self.rows.truncations.weights > 0,
            f"This sample is right-truncated, so its distribution {advice}",
        )
        validity *= refuse(
            self.rows.windows.weights > 0,
            f"This sample has interval-censored or rounded rows, so its distribution {advice}",
        ) * refuse(
            ~(self.design.first_entry <= _LATE_ENTRY * self._xp.asarray(self.scale())),
            lambda: (
                f"No row was watched before {self.design.first_entry:g}, so this sample's "
                f"distribution {advice}"
            ),
        )
        times, sf = kaplan_meier(self.rows)
        return Steps(times * validity, sf * validity)

    def points(self) -> tuple[Tensor, Tensor]:
        xp, rows = self._xp, self.rows
        if self.is_complete():
            masses = xp.append(rows.zeros, rows.exact.weights) / rows.total
            return xp.append(0.0, rows.exact.values), masses
        validity = refuse(
            self.steps.sf[-1] > 0,
            "The longest time in this sample is censored, so its tail and moments are not "
            "known. Fit by likelihood, or give the moments yourself as ph.Moments.",
        )
        return self.steps.times, validity * self.steps.masses()

    def moments(self, count: int) -> Tensor:
        times, masses = self.points()
        return self._xp.stack([times**k @ masses for k in range(1, count + 1)])

    def sf(self, x: Tensor) -> Tensor:
        xp, (times, sf), censored = namespace(self.rows, x), self.steps, self.rows.censored
        known = xp.where(censored.weights > 0, censored.values, 0.0).max(initial=0.0)
        known = xp.where(sf[-1] > 0, xp.maximum(known, times[-1]), np.inf)
        problem = f"the sample is censored, and unknown beyond {_shown(known)}."
        return reject(x > known, x, "x", problem) * self.steps.at(x * (1 + 1e-14)) + 0 * sf[0]

    def ppf(self, q: Tensor) -> Tensor:
        xp, (times, sf) = namespace(self.rows, q), self.steps
        problem = (
            f"the sample is censored, and its quantiles are unknown beyond {_shown(1 - sf[-1], 3)}."
        )
        validity = reject(1 - q < sf[-1] - 1e-12, q, "q", problem)
        return validity * xp.asarray(times)[xp.searchsorted(-sf, q - 1 - 1e-12)]

    def _bin_count(self) -> Scalar:
        """The number of bins by the Rice rule, twice the cube root of the number of rows."""
        return self._xp.floor(self._xp.clip(2 * self.rows.total ** (1 / 3), 2, _MOST_BINS))

    def _histogram(self) -> Curve:
        """The curve of a histogram with bins of about equal probability.

        Its edges lie midway between observed times.
        """
        xp, (times, sf) = self._xp, self.steps
        least, greatest = times[1], times[-1]

        def following(time: Tensor) -> Tensor:
            return times[xp.minimum(xp.searchsorted(times, time, "right"), len(times) - 1)]

        shares = np.arange(1, _MOST_BINS) / self._bin_count()
        levels = sf[0] + (sf[-1] - sf[0]) * xp.minimum(shares, 1.0)
        last = times[xp.minimum(xp.searchsorted(-sf, -levels - 1e-12), len(times) - 1)]
        inner = xp.where(last > 0, (last + following(last)) / 2, greatest)
        # An empty first bin, unless the times reach down to zero.
        first = xp.minimum(least - (following(least) - least) / 2, least * (1 - 1e-3))
        first = xp.where(first > (inner.min() - first) / 4, first, 0.0)
        x = sorted_grid(xp.concatenate([xp.stack([0 * first, first, greatest]), inner]))
        values = self.steps.at(x)
        return Curve(x, values, values[1:], np.float64(np.nan))

    def density_curve(self, level: int | None) -> tuple[Curve, bool]:
        return self._histogram(), False

    def density_points(self) -> tuple[Tensor, Tensor, Tensor]:
        edges = self._histogram().x
        filled = self._xp.diff(edges) > 0
        centres = (edges[1:] + edges[:-1]) / 2
        # A bin with no width stands in for the last real one, and has no weight.
        centres = self._xp.where(filled, centres, self._xp.where(filled, centres, 0.0).max())
        return centres, self.pdf(centres), filled * 1.0

    def pdf(self, x: Tensor) -> Tensor:
        xp, (edges, sf, _, _) = namespace(self.rows, x), self._histogram()
        widths = xp.diff(edges)
        heights = xp.pad(-xp.diff(sf) / xp.where(widths > 0, widths, 1.0), 1)
        return heights[xp.searchsorted(edges, x, "right")] + 0 * sf[0]

    def curve(self, level: int | None) -> Curve:
        xp, steps = self._xp, self.steps
        times, sf = steps
        level = None if is_traced(steps) else level
        size = _CURVE_POINTS * 2 ** (3 if level is None else level)
        thinned = level is not None and len(times) > size * 0.6
        if thinned:
            position = np.floor(spread_grid(times, 1 - sf, sf, int(size * 0.6)))
            times = times[np.append(True, np.diff(position) > 0) | (times == times[-1])]
        # Wide gaps are cut up, so that the model is nearly straight across every cell.
        shares, shortest = np.linspace(0, 1, size // 5)[:-1], times[1] / 8
        doubling = shortest * (times[-1] / shortest) ** shares
        x = sorted_grid(xp.concatenate([times, times[-1] * shares, doubling]))
        values, before_next = steps.at(x * (1 + 1e-14)), steps.at(x[1:] * (1 - 1e-14))
        before_next = np.minimum(before_next, values[:-1]) if thinned else values[:-1]
        mean = xp.where(sf[-1] == 0, steps.times @ steps.masses(), np.nan)
        return Curve(x, values, before_next, mean)

    def extreme_curve(self, level: int | None) -> Curve:
        """The curve through the steps that lie furthest above and below each cell's chord.

        The cells are those of a coarse grid, across which a model is nearly straight.
        """
        times, sf = self.steps
        if level is None or is_traced(times) or len(times) <= _CURVE_POINTS * 2**level:
            return Curve(times, sf, sf[:-1], np.float64(np.nan))
        position = np.floor(spread_grid(times, 1 - sf, sf, _CURVE_POINTS * 2**level // 2 - 4))
        firsts = np.flatnonzero(np.append(True, np.diff(position) > 0))
        cells = np.searchsorted(firsts, np.arange(len(times)), "right")
        ends, before = np.append(firsts, len(times) - 1), np.append(1.0, sf[:-1])
        chords = np.interp(times, times[ends], sf[ends])
        extremes = [np.lexsort((gaps, cells))[firsts] for gaps in (sf - chords, chords - before)]
        kept = np.unique(np.concatenate([[0, len(times) - 1], *extremes]))
        return Curve(times[kept], sf[kept], before[kept[1:]], np.float64(np.nan))


class TableView(SampleView):
    """The view of a `ProbabilityTable`, whose weights are probabilities with no sampling noise."""

    def n_observations(self) -> None:
        return None

    def _bin_count(self) -> Scalar:
        return _MOST_BINS


def _shown(number: Float[Tensor, ""], digits: int = 6) -> str:
    return "" if is_traced(number) else f"{number:.{digits}g}"
