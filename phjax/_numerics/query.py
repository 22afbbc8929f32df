"""The points at which a likelihood, or another loss, evaluates a distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._numerics import contour
from phjax._numerics.backend import Scalar, Tensor
from phjax._numerics.padding import pad_to
from phjax._numerics.records import Record

NONE = np.zeros(0)


def _none() -> Tensor:
    return NONE


class Query(Record):
    """The times at which to take the density, the survival and P(lower < X <= lower + width).

    Each answer is a term, and the terms are concatenated in that order. No time is negative or
    infinite, and the atom at zero is in no term. With a `plan`, a chain can answer by inverting its
    Laplace transform.
    """

    density: Float[Tensor, " d"] = field(default_factory=_none)
    survival: Float[Tensor, " s"] = field(default_factory=_none)
    lower: Float[Tensor, " w"] = field(default_factory=_none)
    width: Float[Tensor, " w"] = field(default_factory=_none)
    plan: contour.InversionPlan | None = None

    @property
    def columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.density, self.survival, self.lower, self.width

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.density), len(self.survival), len(self.lower)

    def split(self, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One value for each term, divided into those of densities, survivals and intervals."""
        first, second = len(self.density), len(self.density) + len(self.survival)
        return terms[:first], terms[first:second], terms[second:]

    def select(self, density: Tensor, survival: Tensor, window: Tensor) -> Query:
        """The terms that these indices or masks pick."""
        return Query(
            self.density[density], self.survival[survival], self.lower[window], self.width[window]
        )

    def padded(self, sizes: Sequence[int]) -> PaddedQuery:
        """The query with this many terms of each kind, where every new term repeats a real one.

        A new term therefore asks about no time that the query did not reach already. For a kind
        that has no real term, it takes the latest time.
        """
        ends = np.concatenate([self.density, self.survival, self.lower + self.width])
        latest = int(ends.argmax()) if len(ends) else 0
        columns = zip(self.columns, [*sizes, sizes[2]], strict=True)
        density, survival, lower, width = (
            pad_to(column, size, None if len(column) else ends.max(initial=0))
            for column, size in columns
        )
        kinds = list(zip(self.split(np.arange(len(ends))), sizes, strict=True))
        return PaddedQuery(
            Query(density, survival, lower, width),
            np.concatenate(
                [pad_to(own, size, None if len(own) else latest) for own, size in kinds]
            ),
            np.concatenate([np.arange(size) < len(own) for own, size in kinds]),
        )

    def scaled(self, factor: Scalar) -> Query:
        density, survival, lower, width = (column * factor for column in self.columns)
        return Query(density, survival, lower, width)

    def on_contour(self, unit: float, phases: int) -> Query:
        """The query with an inversion plan, for chains of `phases` whose rates count in `unit`."""
        density, survival, lower, width = (np.asarray(part) / unit for part in self.columns)
        return self.replace(plan=contour.plan_inversion(density, survival, lower, width, phases))


class PaddedQuery(NamedTuple):
    """A query with extra terms. `origins` has the index of the real term that each one repeats."""

    query: Query
    origins: Int[np.ndarray, " terms"]
    is_real: Bool[np.ndarray, " terms"]
