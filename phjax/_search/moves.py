"""Ways to start a chain: from nothing, or from a good chain with a phase more or less."""

from __future__ import annotations

import numpy as np

from phjax._distributions.canonical import Chain
from phjax._targets.summary import TargetSummary

# Nothing starts at exactly zero, where the gradient could never move it.
_SEED_WEIGHT = 1e-4
_FASTEST_DISCRETE = 0.98


def loosened(chain: Chain, summary: TargetSummary) -> Chain:
    """Sorted, and off every boundary."""
    rates = np.minimum(chain.rates, _FASTEST_DISCRETE) if summary.discrete else chain.rates
    alpha, rates = Chain(chain.alpha, rates).sorted()
    alpha = alpha + _SEED_WEIGHT * np.maximum(np.cumsum(alpha), 1e-4)
    return Chain(alpha / alpha.sum(), rates)


def erlang_chain(order: int, summary: TargetSummary) -> Chain:
    return Chain(np.eye(order)[0], np.full(order, order / summary.mean))


def clock_chain(order: int, summary: TargetSummary) -> Chain:
    """In discrete time, sure steps give each count below the order its own probability."""
    counts = np.ceil(summary.times)
    alpha = np.bincount(order - np.minimum(counts, order).astype(int), summary.masses, order)
    beyond = np.maximum(counts - order, 0) @ summary.masses
    return Chain(
        alpha, np.append(alpha[0] / (alpha[0] + beyond) if beyond else 1.0, np.ones(order - 1))
    )


def random_chain(order: int, summary: TargetSummary, rng: np.random.Generator) -> Chain:
    """Phases whose means add up, from the last one back, to random quantiles of the target."""
    shape = 0.4 if rng.random() < 0.5 else 1.0
    levels = np.sort(rng.beta(shape, shape, order))
    ends = summary.quantile(levels) * np.exp(np.sort(rng.normal(0, 0.3, order)))
    means = np.maximum(np.diff(ends, prepend=0.0), ends / order)[::-1]
    weights = np.diff(np.concatenate([[0.0], (levels[1:] + levels[:-1]) / 2, [1.0]]))
    return Chain(weights[::-1], 1 / means)


def stretched(chain: Chain, first: int, last: int) -> Chain:
    """Phases first to last gain one more, and all speed up to keep their total mean."""
    alpha, rates = chain
    count = last - first + 1
    faster = rates[first : last + 1] * (count + 1) / count
    place = (first + last) // 2 + 1
    return Chain(
        np.concatenate([alpha[:place], [0.0], alpha[place:]]),
        np.concatenate([rates[:first], faster, [faster.mean()], rates[last + 1 :]]),
    )


def branched(chain: Chain, rate: float, weight: float) -> Chain:
    """A new phase with this rate, which takes `weight` of the starts and is otherwise unseen."""
    alpha, rates = Chain(np.append(0.0, chain.alpha), np.append(rate, chain.rates)).sorted()
    alpha = alpha * (1 - weight)
    alpha[np.searchsorted(rates, rate)] += weight
    return Chain(alpha, rates)


def delayed(chain: Chain, rate: float) -> Chain:
    """A new phase that every path goes through."""
    return Chain(np.append(chain.alpha, 0.0), np.append(chain.rates, rate))


def without(chain: Chain, phase: int) -> Chain:
    """The phase's neighbours take over its starts, and its time if they are like it."""
    alpha, rates = chain.alpha.copy(), chain.rates.copy()
    alike = np.abs(np.log(rates / rates[phase])) < 0.3
    rates[alike] *= max(alike.sum() - 1, 1) / alike.sum()
    alpha[phase + 1 if phase + 1 < len(alpha) else phase - 1] += alpha[phase]
    return Chain(np.delete(alpha, phase), np.delete(rates, phase))


def grown(chain: Chain, summary: TargetSummary, rng: np.random.Generator) -> list[Chain]:
    """Every way to add a phase to a sorted chain, the most promising kinds first."""
    rates, order = chain.rates, len(chain.rates)
    lasts = np.flatnonzero(np.append(rates[1:] > 1.35 * rates[:-1], True))
    firsts = np.append(0, lasts[:-1] + 1)
    clusters = [
        stretched(chain, int(first), int(last)) for first, last in zip(firsts, lasts, strict=True)
    ]
    earliest, latest = summary.times[0], summary.times[-1]
    new_rates = [rates[-1] * rng.uniform(3, 10), rates[0] / rng.uniform(2, 4)]
    if latest * rates[0] > 6:
        new_rates.append(1 / latest)
    if earliest * rates[-1] < 0.1:
        new_rates.append(1 / earliest)
    new_rates += [np.sqrt(rates[i] * rates[i + 1]) for i in lasts[:-1]]
    branches = [
        branched(chain, rate, 0.2 * summary.mass_near(1 / rate) + 1e-4) for rate in new_rates
    ]
    delays = [delayed(chain, rate) for rate in (max(2 / earliest, 3 * rates[-1]), 3 * rates[-1])]
    splits = [
        stretched(chain, i, i) for i in rng.permutation(order) if i not in firsts or i not in lasts
    ]
    return [*clusters, *branches, *delays, stretched(chain, 0, order - 1), *splits[:2]]


def one_more(chain: Chain, summary: TargetSummary, rng: np.random.Generator) -> Chain:
    """One random way to add a phase."""
    rates, phase, kind = chain.rates, int(rng.integers(len(chain.rates))), rng.random()
    if kind < 0.45:
        alike = np.flatnonzero(np.abs(np.log(rates / rates[phase])) < rng.choice([0.05, 0.3, 1.0]))
        return stretched(chain, alike[0], alike[-1])
    if kind < 0.55:
        return delayed(chain, rates[-1] * np.exp(rng.uniform(0, 3)))
    time = summary.times[rng.integers(len(summary.times))] * np.exp(rng.uniform(-1.5, 0.5))
    return branched(chain, 1 / time, 0.2 * summary.mass_near(time) + 1e-4)


def relocated(chain: Chain, summary: TargetSummary, rng: np.random.Generator) -> Chain:
    """A few phases taken out, and as many put in elsewhere."""
    count = min(int(rng.geometric(0.5)), len(chain.rates) - 1)
    for _ in range(count):
        chain = without(chain, int(rng.integers(len(chain.rates)))).sorted()
    for _ in range(count):
        chain = one_more(chain, summary, rng).sorted()
    return chain
