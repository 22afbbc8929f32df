"""Grows gamma mixtures branch by branch, for the automatic fit and for MEDA.

The shape of an Erlang branch is a whole number, and so has no gradient. Here shapes are relaxed to
real numbers, which makes each branch a gamma distribution. The caller rounds them afterwards.
"""

from __future__ import annotations

from typing import cast

from phjax._durations.problem import DurationProblem
from phjax._durations.search.mixtures import starts
from phjax._durations.search.mixtures.descents import relaxed_descents
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._durations.targets.base import DistributionView
from phjax._engine.objectives.terms import Term
from phjax._engine.search.halving import run_races
from phjax._engine.search.outcome import Outcome

_BRANCH_GROWTH_STREAM = 6


class BranchGrowth:
    """The best gamma mixtures with each number of branches, whose shapes add up to at most `cap`.

    Args:
        level: The compression of the target on which the descents run.
        penalty: A term that is added to the problem's loss.
        tolerance: The gain in the loss below which a descent stops.

    Attributes:
        found: For each number of branches so far, its best mixtures, best first.
    """

    def __init__(
        self,
        problem: DurationProblem,
        cap: float,
        level: int = 0,
        penalty: Term | None = None,
        tolerance: float = 1e-7,
    ) -> None:
        self._problem, self._cap, self._level = problem, cap, level
        self._penalty, self._tolerance = penalty, tolerance
        self.found: dict[int, list[Mixture]] = {}

    def grown(self, count: int) -> list[Mixture]:
        """The best mixtures with this many branches, from those found with one fewer."""
        problem = self._problem
        summary, effort, rng = (
            problem.summary,
            problem.effort,
            problem.rng(count, _BRANCH_GROWTH_STREAM),
        )
        nodes = cast(DistributionView, problem.view).nodes(self._level)
        mixtures = starts.single_branches(summary) if count == 1 else []
        for parent in self.found.get(count - 1, [])[: (effort.beam + 1) // 2]:
            mixtures += starts.grown(parent, summary, nodes, effort.starts // 2, rng)
        self._race({count: mixtures}, self._cap)
        return self.found[count]

    def shrunk(self, count: int, cap: float, most_branches: int) -> list[Outcome[Mixture]]:
        """Under a lower cap, the best mixture of each number of branches near `count`.

        They replace those in `found`, so that the next lower cap starts from them.
        """
        mixtures = {}
        for each in range(count - 2, min(count + 1, most_branches) + 1):
            if each in self.found:
                # Fewer phases may be better spent on fewer branches.
                above = self.found.get(each + 1, [])[:1]
                thinned = [one.without(branch) for one in above for branch in range(each + 1)]
                mixtures[each] = self.found[each][:2] + thinned
        return self._race(mixtures, cap)

    def _race(self, mixtures: dict[int, list[Mixture]], cap: float) -> list[Outcome[Mixture]]:
        """Races the starts of each number of branches, and gives the winner of each race."""
        descents = relaxed_descents(self._problem, cap, self._level, self._penalty)
        effort = self._problem.effort
        races = [
            descents.race(own, effort.schedule(len(own), count, self._tolerance))
            for count, own in mixtures.items()
        ]
        survivors = run_races(races)
        for count, outcomes in zip(mixtures, survivors, strict=True):
            self.found[count] = [outcome.point for outcome in outcomes]
        return [outcomes[0] for outcomes in survivors]
