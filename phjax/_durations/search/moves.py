"""Ways to start chains: from nothing, or from good chains with a phase more or less.

Each move acts on a whole stack of chains, and its array arguments have one entry for each chain. A
sorted chain has its slowest phase first. A cluster is a run of phases with similar rates.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from phjax._durations.distributions.canonical import Chain
from phjax._durations.search.chains import Chains, RowSources, joined
from phjax._durations.targets.summary import TargetSummary

Phases: TypeAlias = Int[np.ndarray, " rows"]
Numbers: TypeAlias = Float[np.ndarray, " rows"]

# Nothing starts at exactly zero, where the gradient could never move it.
_SEED_WEIGHT = 1e-4
# A discrete rate is a probability, and this keeps it off its boundary at 1.
_FASTEST_DISCRETE = 0.98
# Neighbouring rates within this ratio form a cluster.
_CLUSTER_RATIO = 1.35
# Of the target's mass near a new branch, the share that the branch starts with.
_BRANCH_SHARE = 0.2
# A removed phase leaves its time to the phases whose log-rates are this near to its own.
_HEIR_REACH = 0.3
# A uniform draw picks a stretch below the first, a delay below the second, and else a branch.
_STRETCH_BELOW, _DELAY_BELOW = 0.45, 0.55
# A random stretch takes the phases whose log-rates are within one of these of a random phase's.
_STRETCH_REACHES = np.array([0.05, 0.3, 1.0])


def loosened(chains: Chains) -> Chains:
    """The chains sorted, and moved off every boundary that a descent could not leave."""
    fastest = chains.sources.figure(lambda target: _FASTEST_DISCRETE if target.discrete else np.inf)
    alpha, rates = Chain(chains.alpha, np.minimum(chains.rates, fastest[:, None])).sorted()
    alpha = alpha + _SEED_WEIGHT * np.maximum(np.cumsum(alpha, 1), 1e-4)
    return Chains(alpha / alpha.sum(1, keepdims=True), rates, chains.sources)


def erlang_chains(sources: RowSources, order: int) -> Chains:
    """For each row, the Erlang distribution of this order with the target's mean."""
    rates = np.ones(order) * order / sources.figure(lambda target: target.mean)[:, None]
    return Chains(np.repeat(np.eye(1, order), len(rates), 0), rates, sources)


def clock_chain(order: int, summary: TargetSummary) -> Chain:
    """A discrete chain whose sure steps give each count below the order its own probability."""
    # A count of k starts k phases from the end, and all longer counts start in the first phase.
    counts = np.ceil(summary.times)
    entry_phases = order - np.minimum(counts, order).astype(int)
    alpha = np.bincount(entry_phases, summary.masses, order)

    # Only the first phase may repeat, to supply the mean number of steps beyond the order.
    beyond = np.maximum(counts - order, 0) @ summary.masses
    first_rate = alpha[0] / (alpha[0] + beyond) if beyond else 1.0
    return Chain(alpha, np.append(first_rate, np.ones(order - 1)))


def random_chains(sources: RowSources, order: int) -> Chains:
    """Chains whose phases' means add up, from the last back, to random quantiles of the target."""

    def random_levels(rng: np.random.Generator, count: int) -> np.ndarray:
        # Every other chain favours the tails, and the rest draw their levels uniformly.
        shapes = np.resize([0.4, 1.0], (count, 1))
        return rng.beta(shapes, shapes, (count, order))

    levels = np.sort(sources.draw(random_levels))
    noise = np.sort(sources.draw(lambda rng, count: rng.normal(0, 0.3, (count, order))))
    ends = sources.look_up(TargetSummary.quantile, levels) * np.exp(noise)
    means = np.maximum(np.diff(ends, prepend=0.0), ends / order)
    # Each phase starts with the mass that lies nearer to its level than to any other.
    weights = np.diff((levels[:, 1:] + levels[:, :-1]) / 2, prepend=0.0, append=1.0)
    return Chains(weights[:, ::-1], 1 / means[:, ::-1], sources)


def with_longer_run(chains: Chains, first: Phases, last: Phases) -> Chains:
    """The chains with one more phase in the run from `first` to `last`.

    All the phases of the run speed up, to keep their total mean.
    """
    phases, count = np.arange(chains.order), last - first + 1
    inside = (phases >= first[:, None]) & (phases <= last[:, None])
    rates = chains.rates * (1 + inside / count[:, None])
    return Chains(
        _inserted(chains.alpha, (first + last) // 2 + 1, np.zeros(len(rates))),
        _inserted(rates, last + 1, (rates * inside).sum(1) / count),
        chains.sources,
    )


def branched(chains: Chains, rate: Numbers, count: int = 1) -> Chains:
    """The chains with a new branch of `count` phases of this rate.

    The branch takes a share of the starts, and the other starts keep their distribution.
    """
    mass = chains.sources.look_up(TargetSummary.mass_near, count / rate)
    share = _BRANCH_SHARE * mass[:, None] + _SEED_WEIGHT

    # The new phases go in front with no starts, so that the distribution is as it was.
    added = np.repeat(rate[:, None], count, 1)
    longer = Chain(np.hstack([0 * added, chains.alpha]), np.hstack([added, chains.rates]))
    alpha, rates = longer.sorted()

    # The first of them, wherever sorting has put it, then takes its share of the starts.
    first = np.arange(chains.order + count) == (rates < rate[:, None]).sum(1, keepdims=True)
    return Chains(alpha * (1 - share) + share * first, rates, chains.sources)


def with_mode(chains: Chains, count: int) -> Chains:
    """The chains with a branch of `count` phases, whose mean is a random time of the target.

    Adding one phase at a time would not find a new mode, since the first alone gains nothing.
    """
    times = chains.sources.look_up(_typical_times, chains.sources.uniform(1)[:, 0])
    return branched(chains, count / times, count)


def delayed(chains: Chains, rate: Numbers) -> Chains:
    """The chains with a new last phase, which every path goes through."""
    alpha, rates, sources = chains
    return Chains(np.column_stack([alpha, 0 * rate]), np.column_stack([rates, rate]), sources)


def without(chains: Chains, phase: Phases) -> Chains:
    """The chains with this phase removed."""
    # The phases with similar rates slow down, to take over its time.
    alike = _alike(chains, phase, np.full(len(phase), _HEIR_REACH))
    count = alike.sum(1, keepdims=True)
    rates = chains.rates * np.where(alike, np.maximum(count - 1, 1) / count, 1.0)

    # The next phase takes over its starts or, if there is none, the one before.
    rows = np.arange(len(phase))
    neighbour = np.where(phase + 1 < chains.order, phase + 1, phase - 1)
    alpha = chains.alpha.copy()
    alpha[rows, neighbour] += alpha[rows, phase]

    kept = np.arange(chains.order) != phase[:, None]
    shape = (len(rows), chains.order - 1)
    return Chains(alpha[kept].reshape(shape), rates[kept].reshape(shape), chains.sources)


def grown(parents: Chains, shares: Numbers) -> Chains:
    """Children of sorted chains, each with one more phase: by a stretch, a branch or a delay.

    Each kind of move is laid out as a table, with a row for each parent and a column for each
    variant. Of the variants that apply to a parent, its share in `shares` is picked at random.
    """
    rates, sources, phases = parents.rates, parents.sources, np.arange(parents.order)
    slowest, fastest = rates[:, 0], rates[:, -1]
    earliest = sources.figure(lambda target: target.times[0])
    latest = sources.figure(lambda target: target.times[-1])
    always = np.ones((len(rates), 1), bool)

    # Gaps between neighbouring rates divide the phases into clusters.
    gaps = rates[:, 1:] > _CLUSTER_RATIO * rates[:, :-1]
    opens_cluster = np.hstack([always, gaps])
    closes_cluster = np.hstack([gaps, always])
    cluster_firsts = np.maximum.accumulate(phases * opens_cluster, 1)

    # Two random phases are to be split, of those that are not a cluster by themselves.
    draws = np.where(opens_cluster & closes_cluster, np.inf, sources.uniform(parents.order))
    splits = np.argsort(draws, kind="stable")[:, :2]
    can_split = np.take_along_axis(draws, splits, 1) < np.inf

    # A stretch lengthens a run: each cluster, the whole chain, or a phase that is to be split.
    # Each variant is the run's first phase, its last, and whether the variant applies.
    stretches = [
        (cluster_firsts, phases * always, closes_cluster),
        (0 * always, phases[-1] * always, gaps.any(1)),
        (splits, splits, can_split),
    ]

    # A branch goes beyond each end of the rates, to each end of the data that is far from them, and
    # into each gap. Each variant is the new rate, and whether the variant applies.
    faster, slower = sources.uniform(2).T
    branches = [
        (fastest * (3 + 7 * faster), always),
        (slowest / (2 + 2 * slower), always),
        (1 / latest, latest * slowest > 6),
        (1 / earliest, earliest * fastest < 0.1),
        (np.sqrt(rates[:, 1:] * rates[:, :-1]), gaps),
    ]

    # One delay has a third of the shortest phase's mean. Another has half the earliest time, if
    # that is shorter.
    delays = [(3 * fastest, always), (2 / earliest, 2 / earliest > 3 * fastest)]

    def picked(variants: Sequence[tuple[np.ndarray, ...]]) -> tuple[Chains, list[np.ndarray]]:
        """The parent of each variant that is picked, and the arguments of its move."""
        *arguments, applies = (np.column_stack(part) for part in zip(*variants, strict=True))
        is_drawn = sources.uniform(applies.shape[1]) < shares[:, None]
        rows, columns = np.nonzero(applies & is_drawn)
        return parents.take(rows), [table[rows, columns] for table in arguments]

    to_stretch, (firsts, lasts) = picked(stretches)
    to_branch, (branch_rates,) = picked(branches)
    to_delay, (delay_rates,) = picked(delays)
    return joined(
        with_longer_run(to_stretch, firsts, lasts),
        branched(to_branch, branch_rates),
        delayed(to_delay, delay_rates),
    )


def one_more(chains: Chains) -> Chains:
    """Each sorted chain with one more phase, by a random stretch, delay or branch."""
    kind, place, size = chains.sources.uniform(3).T
    stretch = kind < _STRETCH_BELOW
    branch = kind >= _DELAY_BELOW
    delay = ~stretch & ~branch

    # A stretch lengthens the run of similar rates around a random phase.
    reach = _STRETCH_REACHES[(len(_STRETCH_REACHES) * size).astype(int)]
    alike = _alike(chains, (place * chains.order).astype(int), reach)[stretch]
    first = alike.argmax(1)
    last = first + alike.sum(1) - 1

    # A delay is faster than every phase, and a branch has its mean near a time of the target.
    delay_rates = chains.rates[:, -1] * np.exp(3 * size)
    branch_means = chains.sources.look_up(_typical_times, place) * np.exp(2 * size - 1.5)
    return joined(
        with_longer_run(chains.take(stretch), first, last),
        delayed(chains.take(delay), delay_rates[delay]),
        branched(chains.take(branch), 1 / branch_means[branch]),
    ).sorted()


def relocated(chains: Chains) -> Chains:
    """The chains with a few phases taken out, and as many put in elsewhere."""
    if chains.order == 1 or len(chains.rates) == 0:
        return chains
    place, further = chains.sources.uniform(2).T
    shorter = without(chains, (place * chains.order).astype(int)).sorted()
    # Half of the chains have more phases moved before this one is put back.
    again = further < 0.5
    return one_more(joined(shorter.take(~again), relocated(shorter.take(again))))


def _typical_times(summary: TargetSummary, shares: Numbers) -> Numbers:
    """The summary's times that lie these shares of the way along its list."""
    return summary.times[(shares * len(summary.times)).astype(int)]


def _alike(chains: Chains, phase: Phases, reach: Numbers) -> np.ndarray:
    """The phases whose log-rate is within reach of this one's."""
    own = np.take_along_axis(chains.rates, phase[:, None], 1)
    return np.abs(np.log(chains.rates / own)) < reach[:, None]


def _inserted(values: Float[np.ndarray, "rows n"], place: Phases, new: Numbers) -> np.ndarray:
    """The table with one new value in each row, at that row's place."""
    is_new = np.arange(values.shape[1] + 1) == place[:, None]
    wider = np.empty(is_new.shape)
    wider[is_new], wider[~is_new] = new, values.ravel()
    return wider
