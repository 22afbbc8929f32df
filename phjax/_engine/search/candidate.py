"""Takes one candidate, a structure at an order, from the search to a checked finish."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast, final

from phjax._checks import checked_order, whole_number
from phjax._durations.distributions.base import AbstractDistribution, kernel_of
from phjax._durations.distributions.canonical import Chain
from phjax._durations.distributions.phase_type import single
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.erlang import ErlangKernel
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.losses.likelihood import is_likelihood_alone
from phjax._durations.representations.masked import Masked
from phjax._durations.representations.mixtures import (
    DiscreteHyperErlang,
    HyperErlang,
    branch_orders,
)
from phjax._durations.representations.spaces import Model
from phjax._durations.representations.wrappers import AbstractWrapper, is_family, with_innermost
from phjax._durations.search.chain_growth import ChainSearch, search_together
from phjax._durations.search.structures import Search
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.models.representation import model_at, point_of
from phjax._engine.models.structure import Point
from phjax._engine.search.descents import ChainDescents
from phjax._engine.search.outcome import Outcome, distinct
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import NARROW_MISS, Finish, Refinement, refine, refine_together
from phjax._errors import InputError
from phjax._jobs.blame import unless_refused

# A representation, or a class of them that an order completes.
ModelLike: TypeAlias = Model | type[Model]

_FINALISTS = 2
_MOST_TOGETHER = 16
# A phase's mean, over that of its chain.
_FAR_SLOWER = 1e7


class Candidate(abc.ABC):
    """`order` is 0 for a model whose distribution has no phases."""

    name: str
    order: int
    discrete: bool

    @property
    def label(self) -> str:
        return f"{self.name} of order {self.order}" if self.order else self.name

    @property
    def batch_size(self) -> int:
        """How many problems are worth passing to `search_together` at a time."""
        return 1

    @abc.abstractmethod
    def example(self) -> Point: ...

    @abc.abstractmethod
    def shaped_for(self, kernel: Kernel) -> Point:
        """A point in the structure that has the best chance to hold this distribution."""

    @abc.abstractmethod
    def search(self, search: Search) -> Finish: ...

    def search_together(self, searches: Sequence[Search]) -> dict[Search, Finish]:
        """For many problems at once, as much of `best_fit` as they can share, with the same
        results. Those that it does not finish go on by themselves."""
        return {}

    def continue_together(
        self, searches: Sequence[Search], starts: Sequence[Point]
    ) -> dict[Search, Finish]:
        """Descents from these starts on each problem, by the fastest kernel and with no search.
        Those that it does not finish are for `descend_from`."""
        return {}

    def embedding(self, kernel: Kernel) -> Point | None:
        return self.shaped_for(kernel).embedding(kernel)

    def start_from(self, earlier: Point | None, dist: AbstractDistribution) -> Point:
        """The point that gives an earlier fit's distribution."""
        kernel = kernel_of(single(dist, "A start"))
        point = self.shaped_for(kernel)
        vector = point.structure.embed(kernel)
        if isinstance(vector, str):
            raise InputError(vector)
        return point.with_parameters(vector)

    def check(self, problem: Problem) -> None:
        request = problem.request
        if request.solver is not None:
            request.solver.check(request.loss, model_at(self.example()), request.constraints)

    def holding(self, point: Point) -> Point | None:
        """This candidate's point for one that a search met on its way, if it has one."""
        if point.structure.is_same(self.example().structure):
            return point
        kernel = point.kernel()
        return (
            self.embedding(kernel.lengthened(self.order))
            if 0 < kernel.order <= self.order
            else None
        )


@final
@dataclasses.dataclass(eq=False)
class BranchCandidate(Candidate):
    """Every way to divide the order among Erlang branches."""

    order: int
    name: str = "HyperErlang"
    discrete: bool = False

    def example(self) -> Point:
        return point_of(HyperErlang((self.order,)))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.reads_branches:
            raise InputError(
                "A constraint here bounds each branch, so it cannot compare branch structures. "
                "Name one, as in ph.HyperErlang((2, 3))."
            )

    def holding(self, point: Point) -> Point | None:
        is_mixture = isinstance(point.kernel(), ErlangKernel)
        return point if is_mixture else None

    def shaped_for(self, kernel: Kernel) -> Point:
        if not isinstance(kernel, PhaseKernel):
            return self.example()
        return point_of(HyperErlang(branch_orders(kernel.lengthened(self.order))))

    def search(self, search: Search) -> Finish:
        found = search.mixtures(self.order)
        # A solver that is given the model's own arrays can take only one structure.
        return _finish(search, found, _FINALISTS if search.problem.request.solver is None else 1)


@final
class ModelCandidate(Candidate):
    """`is_start` says that the model's values are the user's, rather than its class's defaults."""

    def __init__(self, model: Model, is_start: bool) -> None:
        self.point, self._is_start = point_of(model), is_start
        structure = self.point.structure
        self.name, self.order, self.discrete = structure.label, structure.order, structure.discrete

    def __reduce__(self) -> tuple[type, tuple[Model, bool]]:
        return ModelCandidate, (model_at(self.point), self._is_start)

    @property
    def batch_size(self) -> int:
        """The dearer the steps, the less the host's share of the work matters."""
        cheap = self.point.structure.traits.spans_acyclic and not self.discrete
        return max(_MOST_TOGETHER * 16 // max(self.order, 4) ** 2, 1) if cheap else 1

    def example(self) -> Point:
        return self.point

    def shaped_for(self, kernel: Kernel) -> Point:
        return self.point

    def start_from(self, earlier: Point | None, dist: AbstractDistribution) -> Point:
        if earlier is not None and earlier.structure.is_same(self.point.structure):
            return self.point.with_parameters(earlier.vector)
        return super().start_from(earlier, dist)

    def search(self, search: Search) -> Finish:
        if self._takes_chains(search):
            for chains in search.chain_searches:
                finish = self._by_chains(search, chains)
                if finish is not None and finish.confirmed:
                    return finish
            if finish is not None and not search.problem.has_user_functions:
                return finish
        return _finish(search, search.points(self.point), _FINALISTS)

    def search_together(self, searches: Sequence[Search]) -> dict[Search, Finish]:
        chains = {
            search: search.chain_searches[0]
            for search in searches
            if search.is_plain and self._takes_chains(search)
        }
        search_together(list(chains.values()), self.order)
        if any(search.problem.request.solver is not None for search in chains):
            return {}
        found = {search: self._best_chains(each) for search, each in chains.items()}
        return _confirmed(
            {
                search: self._chain_refinement(chains[search].descents, outcomes)
                for search, outcomes in found.items()
                if outcomes[0].status is not SolverStatus.INVALID
                and not _is_spread_out(outcomes[0].point)
            }
        )

    def _takes_chains(self, search: Search) -> bool:
        acyclic = self.point.structure.traits.spans_acyclic and self.point.held is None
        return acyclic and search.problem.is_phase_invariant(self.order)

    def _best_chains(self, chains: ChainSearch) -> list[Outcome[Chain]]:
        found = chains.best(self.order)
        return distinct(found + chains.from_point(self.point)) if self._is_start else found

    def _by_chains(self, search: Search, chains: ChainSearch) -> Finish | None:
        """None if this kernel has no finite value at any start."""
        found = self._best_chains(chains)
        if found[0].status is SolverStatus.INVALID:
            return None
        if search.problem.request.solver is not None:
            points = [o.at(self._as_point(chains.descents, o.point)) for o in found]
            return _finish(search, points, _FINALISTS)
        (finish,) = refine_together([self._chain_refinement(chains.descents, found)])
        if finish.confirmed and _misses_narrowly(finish):
            # The kernel's own error has left a constraint just outside its bounds.
            return descend_from(search, [finish.point])
        if _is_spread_out(found[0].point) and not is_likelihood_alone(search.problem.request.loss):
            # Weights that go with such rates are tiny, and move freely only as logarithms.
            onward = unless_refused(lambda: descend_from(search, [finish.point]), finish)
            return min(onward, finish, key=lambda each: each.rank(search.problem))
        return finish

    def _chain_refinement(
        self, descents: ChainDescents, found: list[Outcome[Chain]]
    ) -> Refinement[Chain]:
        finalists = [outcome.point for outcome in found[:_FINALISTS]]
        return Refinement(descents, finalists, functools.partial(self._as_point, descents), found)

    def _as_point(self, descents: ChainDescents, chain: Chain) -> Point:
        point = descents.as_point(chain)
        if self.point.structure.traits.is_chain:
            return point
        return cast(Point, self.embedding(point.kernel()))

    def continue_together(
        self, searches: Sequence[Search], starts: Sequence[Point]
    ) -> dict[Search, Finish]:
        refinements: dict[Search, Refinement] = {}
        for search in searches:
            if self._takes_chains(search):
                chains = search.chain_searches[0].descents
                as_point = functools.partial(self._as_point, chains)
                refinements[search] = Refinement(
                    chains, list(map(chains.as_chain, starts)), as_point
                )
            else:
                models = search.model_descents
                refinements[search] = Refinement(models, starts, models.as_point)
        return _confirmed(refinements)


def _confirmed(refinements: dict[Search, Refinement]) -> dict[Search, Finish]:
    """But for those that the kernel has misled, or has left just outside a constraint."""
    pairs = zip(refinements, refine_together(list(refinements.values())), strict=True)
    return {search: f for search, f in pairs if f.confirmed and not _misses_narrowly(f)}


def _is_spread_out(chain: Chain) -> bool:
    return bool(chain.mean() * chain.rates.min() < 1 / _FAR_SLOWER)


def _misses_narrowly(finish: Finish) -> bool:
    return 0 < max(finish.score.compressed_violations, default=0) < NARROW_MISS


def as_candidate(model: ModelLike, order: int | None) -> Candidate:
    if model is HyperErlang:
        return BranchCandidate(checked_order(order))
    is_start = not is_family(model)
    if not is_start:
        model = with_innermost(model, functools.partial(_of_order, order))
    candidate = ModelCandidate(cast(Model, model), is_start)
    if order is not None and whole_number(order, "The order") != candidate.order:
        raise InputError(
            f"The model has order {candidate.order}, but order={order}: give only one."
        )
    candidate.point.require_free_parameters()
    if candidate.order:
        whole_number(candidate.order, "The order", most=candidate.point.structure.traits.most_order)
    return candidate


def _of_order(order: int | None, kind: type) -> Model:
    if (
        kind in (Masked, HyperErlang, DiscreteHyperErlang)
        or not hasattr(kind, "dist")
        or issubclass(kind, AbstractWrapper)
    ):
        raise TypeError(
            f"{kind.__name__} is not a structure that an order defines: pass an instance."
        )
    return cast(Callable[[int], Model], kind)(checked_order(order))


def descend_from(search: Search, points: Sequence[Point]) -> Finish:
    """With no search."""
    return refine(search.model_descents, points)


def _finish(search: Search, found: list[Outcome[Point]], count: int) -> Finish:
    problem = search.problem
    finalists = [outcome.point for outcome in found[:count]]
    if problem.request.solver is not None:
        # The chosen solver makes the last descent in earnest, and needs room to move.
        finalists = [p.softened(0.01, 0.05, problem.rng(p.structure.order, 4)) for p in finalists]
    return refine(search.model_descents, finalists, found)
