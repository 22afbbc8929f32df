"""Ties that stand far above the values beside them, and a sample with those spread out."""

from __future__ import annotations

from typing import NamedTuple, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from phjax._durations.targets.base import AbstractTarget
from phjax._durations.targets.rows import Tally, tally
from phjax._durations.targets.sample_view import SampleView
from phjax._numerics.backend import special

# A tie with this many times the weight of the values beside it is a heap.
_HEAPED = 3.0
# It must also exceed that by this much weight, so that small chance ties are left alone.
_LEAST_EXCESS = 3.0
# A heap is spread as widely as this many times its excess of other rows are.
_DILUTION = 4.0
# The most points that stand in for one heap.
_MOST_POINTS = 500


class Heaps(NamedTuple):
    """The heaps of a sample: exact times that are far more frequent than their neighbours.

    Attributes:
        places: Their indices among the distinct exact times.
        excesses: The weight by which each exceeds its heavier neighbour.
        spreads: The standard deviation with which to spread each excess.
    """

    places: np.ndarray
    excesses: Float[np.ndarray, " heaps"]
    spreads: Float[np.ndarray, " heaps"]


def heaps_of(exact: Tally) -> Heaps:
    times, weights = map(np.asarray, exact)
    beside = np.pad(weights, 1)
    excess = weights - _HEAPED * np.maximum(beside[:-2], beside[2:])
    places = np.flatnonzero((excess >= _LEAST_EXCESS) & (len(times) > 2))
    if not len(places):
        return Heaps(places, np.zeros(0), np.zeros(0))
    # A heap is brought down to the level of its neighbours.
    excesses = (weights - np.maximum(beside[:-2], beside[2:]))[places]
    others = weights.copy()
    others[places] -= excesses
    # The other rows around a heap give its spread. That is capped by the interquartile range, and
    # by the heap's distance from zero.
    passed = np.cumsum(others) - others / 2
    first, last = (
        np.interp(passed[places] + side * _DILUTION * excesses / 2, passed, times)
        for side in (-1, 1)
    )
    quartiles = np.interp(others.sum() * np.array([0.25, 0.75]), passed, times)
    widest = np.minimum(0.6 * (quartiles[1] - quartiles[0]), times[places] / 2)
    return Heaps(places, excesses, np.minimum((last - first) / 2, widest))


@final
class Unheaped(AbstractTarget):
    """A sample whose heaps are replaced by gamma distributions with the same means."""

    rows_view: SampleView = eqx.field(static=True)

    @classmethod
    def of(cls, view: SampleView, heaps: Heaps) -> Unheaped:
        times, weights = [np.asarray(view.rows.exact.values)], [np.array(view.rows.exact.weights)]
        weights[0][heaps.places] -= heaps.excesses
        for centre, excess, spread in zip(times[0][heaps.places], *heaps[1:], strict=True):
            count = int(min(2 * excess, _MOST_POINTS))
            points = special(np).gammaincinv(
                (centre / spread) ** 2, (np.arange(count) + 0.5) / count
            )
            times.append(points * centre / points.mean())
            weights.append(np.full(count, excess / count))
        rows = view.rows._replace(exact=tally(np.concatenate(times), np.concatenate(weights)))
        return cls(SampleView(rows, view.design, view.step, view.unit))

    def _view(self) -> SampleView:
        return self.rows_view
