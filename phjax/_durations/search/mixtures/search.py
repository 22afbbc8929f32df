"""Grows a mixture branch by branch, and then shrinks it to each smaller size."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, final

import numpy as np

from phjax._checks import MAX_BUILT_ORDER
from phjax._durations.problem import DurationProblem
from phjax._durations.search.mixtures.descents import whole_descents
from phjax._durations.search.mixtures.growth import BranchGrowth
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._durations.search.mixtures.spikes import SpikePenalty
from phjax._durations.search.selection import SIZES, Contender, Rank
from phjax._durations.targets.base import level_for
from phjax._engine.models.structure import Point
from phjax._engine.search.descents import Descents
from phjax._engine.search.growth import while_gaining
from phjax._engine.search.halving import Schedule
from phjax._engine.search.outcome import Outcome
from phjax._engine.search.refinement import refine

_MOST_BRANCHES = 32
# Growth ends after this many more branches have brought no gain.
_PATIENCE = 2
# The most rounds in which whole shapes move to a neighbour, and the least gain in the criterion
# that earns another round.
_MOST_SHAPE_MOVES, _LEAST_SHAPE_GAIN = 8, 0.2
# Below this order, chains serve, unless a mixture is about as good as the best.
_LEAST_SHOWN = 16
# A mixture is about as good as the best if its criterion is within this.
_NEAR = 10.0
# A descent stops when it gains less than this, in nats over all rows.
_TOLERANCE = 0.02


class _RankedMixture(NamedTuple):
    """A mixture, with its rank by the criterion that charges for its parameters."""

    rank: Rank
    mixture: Mixture


class MixtureSearch:
    """The search for the best Erlang mixtures of at most `cap` phases, by likelihood.

    Shapes are whole, and so have no gradient. Each mixture is therefore fitted with real shapes
    first, as a gamma mixture, and then rounded. `rows` is the number of observations.
    """

    def __init__(
        self, problem: DurationProblem, cap: int, rows: float, penalty: SpikePenalty
    ) -> None:
        self._problem, self._rows, self._penalty = problem, rows, penalty
        self._cap, self._level, self._tolerance = cap, level_for(cap), _TOLERANCE / rows
        self._growth = BranchGrowth(problem, cap, self._level, penalty, self._tolerance)
        # In continuous time, one program then serves mixtures of every order.
        least_order = 0 if problem.discrete else MAX_BUILT_ORDER
        encode = functools.partial(problem.encode, least_order=least_order)
        self._exact: Descents[Point] = Descents(problem, encode, first_level=self._level)

    def contenders(self, spare_for: Callable[[Contender], int]) -> Iterator[Contender]:
        """Yields mixtures as they are found, so that a time limit leaves the best so far.

        `spare_for` gives the phases that the best mixture needs for a guard of its tail. Each
        smaller mixture leaves as many spare.
        """

        def with_branches(count: int) -> tuple[Contender, Mixture]:
            mixture = self._with_whole_shapes(self._growth.grown(count)[:2], self._cap)
            return self._finished(mixture), mixture

        # Branches are added for as long as that gains.
        counts, grown = range(1, min(self._cap, _MOST_BRANCHES) + 1), []
        for pair in while_gaining(counts, with_branches, lambda p: p[0].rank, _PATIENCE):
            grown.append(pair)
            yield pair[0]

        # The best mixture is then shrunk to each smaller size that the trade-off shows.
        best, mixture = min(grown, key=lambda pair: pair[0].rank)
        found, spare = best, spare_for(best)
        for size in reversed(SIZES[spare:]):
            cap = size - spare
            if cap >= found.order:
                continue
            # Once mixtures have fallen well behind, only the larger powers of two are fitted.
            is_near = found.rank.is_near(best.rank, _NEAR)
            is_always_shown = size >= _LEAST_SHOWN and size.bit_count() == 1
            if is_near or is_always_shown:
                mixture = self._with_whole_shapes(self._shrunk(len(mixture.shapes), cap), cap)
                found = self._finished(mixture)
                yield found
                if found.rank.violation:
                    return

    def _shrunk(self, count: int, cap: int) -> list[Mixture]:
        """The two best relaxed mixtures that fit in `cap` phases, with about `count` branches."""
        count = min(count, cap)
        # In discrete time, a relaxed branch needs more phases than the one that it stands for.
        first = self._growth.found[count][0]
        relaxed_cap = cap * first.shapes.sum() / self._in_phases(first).shapes.sum()
        winners = map(self._ranked, self._growth.shrunk(count, relaxed_cap, cap))
        return [each.mixture for each in sorted(winners, key=lambda each: each.rank)[:2]]

    def _with_whole_shapes(self, relaxed: Sequence[Mixture], cap: int) -> Mixture:
        """The best mixture with whole shapes near these relaxed ones, by a local search.

        It fits the nearest whole shapes, and then their neighbours for as long as those gain.
        """
        descents = whole_descents(self._problem, self._level, self._penalty, 1.0)
        tried: set[tuple[float, ...]] = set()
        points = [each for mixture in relaxed for each in self._roundings(mixture, cap)]
        steps, best = self._problem.effort.steps, None
        for _ in range(_MOST_SHAPE_MOVES):
            schedule = Schedule(((steps, len(points)),), 4 * steps, self._tolerance)
            found = min(map(self._ranked, descents(points, schedule)), key=lambda each: each.rank)
            if best is not None and best.rank.is_near(found.rank, _LEAST_SHAPE_GAIN):
                break
            best, tried = found, tried | {tuple(point.shapes) for point in points}
            points = [p for p in best.mixture.neighbours(cap) if tuple(p.shapes) not in tried]
            if not points:
                break
        assert best is not None
        return best.mixture

    def _finished(self, mixture: Mixture) -> Contender:
        """The contender after a last descent, with fixed shapes and by likelihood alone."""
        # With its weight at zero, the penalty leaves the compiled program the same.
        optimum = refine(whole_descents(self._problem, self._level, self._penalty, 0.0), [mixture])
        if not optimum.confirmed:
            optimum = refine(self._exact, [optimum.point])
        return Contender.of(optimum, mixture.n_parameters, self._rows)

    def _ranked(self, outcome: Outcome[Mixture]) -> _RankedMixture:
        count = outcome.point.n_parameters
        return _RankedMixture(
            Rank.of(outcome.violation, outcome.merit, count, self._rows), outcome.point
        )

    def _in_phases(self, relaxed: Mixture) -> Mixture:
        """The mixture whose shapes are the real numbers of phases that its branches need."""
        return relaxed

    def _roundings(self, relaxed: Mixture, cap: int) -> list[Mixture]:
        """The mixtures with whole shapes from which the local search starts."""
        return [self._in_phases(relaxed).rounded(cap)]


@final
class DiscreteMixtureSearch(MixtureSearch):
    """The same search in discrete time.

    Real shapes have no meaning on a lattice. So it relaxes the `continuous` fit to the same
    times, and takes the discrete branches with those means and variances."""

    def __init__(
        self,
        problem: DurationProblem,
        cap: int,
        rows: float,
        penalty: SpikePenalty,
        continuous: DurationProblem,
    ) -> None:
        # A continuous branch needs more phases for the same variance.
        super().__init__(problem, 4 * cap, rows, penalty)
        self._cap = cap
        self._growth = BranchGrowth(continuous, 4 * cap, self._level, penalty, self._tolerance)

    def _in_phases(self, relaxed: Mixture) -> Mixture:
        means = relaxed.means / (self._problem.step or 1.0)
        return Mixture(relaxed.weights, np.maximum(1 / (1 / relaxed.shapes + 1 / means), 1), means)

    def _roundings(self, relaxed: Mixture, cap: int) -> list[Mixture]:
        """The nearest whole shapes, with one branch short enough for the shortest time.

        A discrete branch takes at least its shape in steps.
        """
        (nearest,) = super()._roundings(relaxed, cap)
        shortest = self._problem.summary.times[0]
        shapes = nearest.shapes.copy()
        shapes[shapes.argmin()] = min(shapes.min(), max(np.floor(shortest + 1e-6), 1))
        return [nearest._replace(shapes=shapes)]
