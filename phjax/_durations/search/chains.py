"""Many chains as one pair of arrays, so that the starts of many data sets are made at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._durations.distributions.canonical import Chain
from phjax._durations.targets.summary import TargetSummary


class StartSource(NamedTuple):
    """The summary and the random generator from which one data set's starts are made."""

    summary: TargetSummary
    rng: np.random.Generator


class RowSources(NamedTuple):
    """A record of which data set each row of a `Chains` belongs to.

    Each data set draws from its own generator alone, so its starts do not depend on the others.

    Attributes:
        each: The source of each data set.
        of_row: For each row, the index of its data set. The indices never fall.
    """

    each: Sequence[StartSource]
    of_row: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, sources: Sequence[StartSource], counts: int | Sequence[int]) -> RowSources:
        """The sources of rows of which each data set has `counts`."""
        return cls(sources, np.repeat(np.arange(len(sources)), counts))

    def take(self, rows: Int[np.ndarray, " taken"] | Bool[np.ndarray, " rows"]) -> RowSources:
        return RowSources(self.each, self.of_row[rows])

    def slices(self) -> list[slice]:
        """Each data set's rows."""
        ends = np.searchsorted(self.of_row, np.arange(len(self.each) + 1)).tolist()
        return [slice(start, end) for start, end in pairwise(ends)]

    def draw(self, law: Callable[[np.random.Generator, int], np.ndarray]) -> np.ndarray:
        """Random values for all rows. `law(rng, count)` draws one data set's `count` rows."""
        pairs = zip(self.each, self.slices(), strict=True)
        return np.concatenate([law(source.rng, rows.stop - rows.start) for source, rows in pairs])

    def uniform(self, columns: int) -> Float[np.ndarray, "rows columns"]:
        return self.draw(lambda rng, count: rng.random((count, columns)))

    def figure(self, read: Callable[[TargetSummary], float]) -> Float[np.ndarray, " rows"]:
        """For each row, the number that `read` takes from its data set's summary."""
        return np.array([read(source.summary) for source in self.each])[self.of_row]

    def look_up(
        self, function: Callable[[TargetSummary, np.ndarray], np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        """The function of each row's summary, at that row's values."""
        pairs = zip(self.each, self.slices(), strict=True)
        return np.concatenate([function(source.summary, values[rows]) for source, rows in pairs])


class Chains(NamedTuple):
    """A stack of chains of one order, one to a row, which may belong to several data sets."""

    alpha: Float[np.ndarray, "rows n"]
    rates: Float[np.ndarray, "rows n"]
    sources: RowSources

    @classmethod
    def of(cls, sources: Sequence[StartSource], each: Sequence[Sequence[Chain]]) -> Chains:
        """Stacks each data set's chains. At least one data set must have a chain."""
        alpha, rates = np.array([chain for chains in each for chain in chains]).swapaxes(0, 1)
        return cls(alpha, rates, RowSources.of(sources, [len(chains) for chains in each]))

    @property
    def order(self) -> int:
        return self.rates.shape[1]

    def by_data_set(self) -> list[Chain]:
        """For each data set, its chains as one stack."""
        return [Chain(self.alpha[rows], self.rates[rows]) for rows in self.sources.slices()]

    def take(self, rows: Int[np.ndarray, " taken"] | Bool[np.ndarray, " rows"]) -> Chains:
        return Chains(self.alpha[rows], self.rates[rows], self.sources.take(rows))

    def sorted(self) -> Chains:
        """The same distributions, each with its slowest phase first."""
        return Chains(*Chain(self.alpha, self.rates).sorted(), self.sources)


def joined(*parts: Chains) -> Chains:
    """All the rows of these stacks, grouped by data set."""
    index = np.concatenate([part.sources.of_row for part in parts])
    alpha = np.concatenate([part.alpha for part in parts])
    rates = np.concatenate([part.rates for part in parts])
    whole = Chains(alpha, rates, RowSources(parts[0].sources.each, index))
    return whole.take(np.argsort(index, kind="stable"))
