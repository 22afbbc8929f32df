"""Ways to start chains: from nothing, or from good chains with a phase more or less.

Every argument has one entry for each chain.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from phjax._durations.distributions.canonical import Chain
from phjax._durations.search.chains import Chains, Sources, joined
from phjax._durations.targets.summary import TargetSummary

Phases: TypeAlias = Int[np.ndarray, " rows"]
Numbers: TypeAlias = Float[np.ndarray, " rows"]

# Nothing starts at exactly zero, where the gradient could never move it.
_SEED_WEIGHT = 1e-4
_FASTEST_DISCRETE = 0.98
# Neighbouring rates within this ratio form a cluster.
_CLUSTER_RATIO = 1.35


def loosened(chains: Chains) -> Chains:
    """Sorted, and off every boundary."""
    fastest = chains.sources.figure(lambda target: _FASTEST_DISCRETE if target.discrete else np.inf)
    alpha, rates = Chain(chains.alpha, np.minimum(chains.rates, fastest[:, None])).sorted()
    alpha = alpha + _SEED_WEIGHT * np.maximum(np.cumsum(alpha, 1), 1e-4)
    return Chains(alpha / alpha.sum(1, keepdims=True), rates, chains.sources)


def erlang_chains(sources: Sources, order: int) -> Chains:
    rates = np.ones(order) * order / sources.figure(lambda target: target.mean)[:, None]
    return Chains(np.repeat(np.eye(1, order), len(rates), 0), rates, sources)


def clock_chain(order: int, summary: TargetSummary) -> Chain:
    """In discrete time, sure steps give each count below the order its own probability."""
    counts = np.ceil(summary.times)
    alpha = np.bincount(order - np.minimum(counts, order).astype(int), summary.masses, order)
    beyond = np.maximum(counts - order, 0) @ summary.masses
    return Chain(
        alpha, np.append(alpha[0] / (alpha[0] + beyond) if beyond else 1.0, np.ones(order - 1))
    )


def random_chains(sources: Sources, order: int) -> Chains:
    """Phases whose means add up, from the last one back, to random quantiles of the target."""

    def random_levels(rng: np.random.Generator, count: int) -> np.ndarray:
        shapes = np.resize([0.4, 1.0], (count, 1))
        return rng.beta(shapes, shapes, (count, order))

    levels = np.sort(sources.draw(random_levels))
    noise = np.sort(sources.draw(lambda rng, count: rng.normal(0, 0.3, (count, order))))
    ends = sources.look_up(TargetSummary.quantile, levels) * np.exp(noise)
    means = np.maximum(np.diff(ends, prepend=0.0), ends / order)
    weights = np.diff((levels[:, 1:] + levels[:, :-1]) / 2, prepend=0.0, append=1.0)
    return Chains(weights[:, ::-1], 1 / means[:, ::-1], sources)


def with_longer_run(chains: Chains, first: Phases, last: Phases) -> Chains:
    """Phases first to last gain one more, and all speed up to keep their total mean."""
    phases, count = np.arange(chains.order), last - first + 1
    inside = (phases >= first[:, None]) & (phases <= last[:, None])
    rates = chains.rates * (1 + inside / count[:, None])
    return Chains(
        _inserted(chains.alpha, (first + last) // 2 + 1, np.zeros(len(rates))),
        _inserted(rates, last + 1, (rates * inside).sum(1) / count),
        chains.sources,
    )


def branched(chains: Chains, rate: Numbers, count: int = 1) -> Chains:
    """So many new phases in series, which take a share of the starts and are otherwise unseen."""
    share = 0.2 * chains.sources.look_up(TargetSummary.mass_near, count / rate)[:, None] + 1e-4
    added = np.repeat(rate[:, None], count, 1)
    alpha, rates = Chain(
        np.hstack([0 * added, chains.alpha]), np.hstack([added, chains.rates])
    ).sorted()
    first = np.arange(chains.order + count) == (rates < rate[:, None]).sum(1, keepdims=True)
    return Chains(alpha * (1 - share) + share * first, rates, chains.sources)


def with_mode(chains: Chains, count: int) -> Chains:
    """A branch of several phases at a random time. One phase at a time would not find a new mode,
    since the first alone gains nothing."""
    times = chains.sources.look_up(_typical_times, chains.sources.uniform(1)[:, 0])
    return branched(chains, count / times, count)


def delayed(chains: Chains, rate: Numbers) -> Chains:
    """A new phase that every path goes through."""
    alpha, rates, sources = chains
    return Chains(np.column_stack([alpha, 0 * rate]), np.column_stack([rates, rate]), sources)


def without(chains: Chains, phase: Phases) -> Chains:
    """The phase's neighbours take over its starts, and its time if they are like it."""
    rows, alike = np.arange(len(phase)), _alike(chains, phase, np.full(len(phase), 0.3))
    count = alike.sum(1, keepdims=True)
    rates = chains.rates * np.where(alike, np.maximum(count - 1, 1) / count, 1.0)
    alpha = chains.alpha.copy()
    alpha[rows, np.where(phase + 1 < chains.order, phase + 1, phase - 1)] += alpha[rows, phase]
    kept, shape = np.arange(chains.order) != phase[:, None], (len(rows), chains.order - 1)
    return Chains(alpha[kept].reshape(shape), rates[kept].reshape(shape), chains.sources)


def grown(parents: Chains, shares: Numbers) -> Chains:
    """The ways to add a phase to sorted chains: for each, this share of them, picked at random."""
    rates, sources, count = parents.rates, parents.sources, len(parents.rates)
    slowest, fastest, phases = rates[:, 0], rates[:, -1], np.arange(parents.order)
    earliest = sources.figure(lambda target: target.times[0])
    latest = sources.figure(lambda target: target.times[-1])
    gaps, always = rates[:, 1:] > _CLUSTER_RATIO * rates[:, :-1], np.ones((count, 1), bool)
    opens, closes = np.hstack([always, gaps]), np.hstack([gaps, always])

    # Each cluster is stretched, and the whole chain, and two phases within clusters.
    luck = np.where(opens & closes, np.inf, sources.uniform(parents.order))
    splits = np.argsort(luck, kind="stable")[:, :2]
    firsts = np.hstack([np.maximum.accumulate(phases * opens, 1), 0 * always, splits])
    lasts = np.hstack([phases * always, phases[-1] * always, splits])
    stretches = [closes, gaps.any(1), np.take_along_axis(luck, splits, 1) < np.inf]

    # A branch goes beyond each end of the rates, to each end of the data, and into each gap.
    faster, slower = sources.uniform(2).T
    branch_rates = [fastest * (3 + 7 * faster), slowest / (2 + 2 * slower), 1 / latest]
    branch_rates += [1 / earliest, np.sqrt(rates[:, 1:] * rates[:, :-1])]
    branches = [always, always, latest * slowest > 6, earliest * fastest < 0.1, gaps]

    delay_rates, delays = [3 * fastest, 2 / earliest], [always, 2 / earliest > 3 * fastest]

    def picked(possible: list[np.ndarray]) -> tuple[Chains, tuple[np.ndarray, ...]]:
        table = np.column_stack(possible)
        where = np.nonzero(table & (sources.uniform(table.shape[1]) < shares[:, None]))
        return parents.take(where[0]), where

    (to_stretch, a), (to_branch, b), (to_delay, c) = map(picked, (stretches, branches, delays))
    return joined(
        with_longer_run(to_stretch, firsts[a], lasts[a]),
        branched(to_branch, np.column_stack(branch_rates)[b]),
        delayed(to_delay, np.column_stack(delay_rates)[c]),
    )


def one_more(chains: Chains) -> Chains:
    """One random way to add a phase to each sorted chain."""
    kind, place, size = chains.sources.uniform(3).T
    stretch, delay, branch = kind < 0.45, (kind >= 0.45) & (kind < 0.55), kind >= 0.55
    reach = np.array([0.05, 0.3, 1.0])[(3 * size).astype(int)]
    alike = _alike(chains, (place * chains.order).astype(int), reach)[stretch]
    first = alike.argmax(1)
    times = chains.sources.look_up(_typical_times, place) * np.exp(2 * size - 1.5)
    return joined(
        with_longer_run(chains.take(stretch), first, first + alike.sum(1) - 1),
        delayed(chains.take(delay), (chains.rates[:, -1] * np.exp(3 * size))[delay]),
        branched(chains.take(branch), 1 / times[branch]),
    ).sorted()


def relocated(chains: Chains) -> Chains:
    """A few phases taken out of each, and as many put in elsewhere."""
    if chains.order == 1 or len(chains.rates) == 0:
        return chains
    place, further = chains.sources.uniform(2).T
    shorter, again = without(chains, (place * chains.order).astype(int)).sorted(), further < 0.5
    return one_more(joined(shorter.take(~again), relocated(shorter.take(again))))


def _typical_times(summary: TargetSummary, shares: Numbers) -> Numbers:
    return summary.times[(shares * len(summary.times)).astype(int)]


def _alike(chains: Chains, phase: Phases, reach: Numbers) -> np.ndarray:
    """The phases whose log-rate is within reach of this one's."""
    own = np.take_along_axis(chains.rates, phase[:, None], 1)
    return np.abs(np.log(chains.rates / own)) < reach[:, None]


def _inserted(values: Float[np.ndarray, "rows n"], place: Phases, new: Numbers) -> np.ndarray:
    is_new = np.arange(values.shape[1] + 1) == place[:, None]
    wider = np.empty(is_new.shape)
    wider[is_new], wider[~is_new] = new, values.ravel()
    return wider
