import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phjax as ph
from phjax._durations.distributions.canonical import Chain
from phjax._durations.search import moves
from phjax._durations.search.chains import Chains, RowSources, StartSource
from phjax._durations.targets.summary import TargetSummary


def sources(seeds):
    return [
        StartSource(TargetSummary.of(None, 1.0, 0.2 + seed % 5, None), np.random.default_rng(seed))
        for seed in seeds
    ]


def parents(seeds, order):
    counts = [1 + seed % 3 for seed in seeds]
    return moves.random_chains(RowSources.of(sources(seeds), counts), order).sorted()


MOVES = {
    "grown": (lambda chains: moves.grown(chains, np.full(len(chains.rates), 0.9)), 1),
    "one_more": (moves.one_more, 1),
    "with_mode": (lambda chains: moves.with_mode(chains, 3), 3),
    "relocated": (moves.relocated, 0),
    "loosened": (moves.loosened, 0),
}


@pytest.mark.parametrize("name", MOVES)
@given(seeds=st.lists(st.integers(0, 99), min_size=2, max_size=4), order=st.integers(1, 7))
def test_starts_are_distributions_that_ignore_other_data_sets(name, seeds, order):
    move, added = MOVES[name]
    together = move(parents(seeds, order))
    assert together.order == order + added
    assert (together.alpha >= 0).all() and (together.rates > 0).all()
    np.testing.assert_allclose(together.alpha.sum(1), 1)
    for seed, own in zip(seeds, together.by_data_set(), strict=True):
        np.testing.assert_array_equal(own, move(parents([seed], order)).by_data_set()[0])


def test_a_stretched_erlang_is_the_next_erlang_with_its_mean():
    erlang = Chains.of(sources([0]), [[Chain(np.eye(3)[0], np.full(3, 1.5))]])
    longer = moves.with_longer_run(erlang, np.array([0]), np.array([2]))
    np.testing.assert_allclose(longer[:2], [[[1, 0, 0, 0]], [[2, 2, 2, 2]]])


def test_a_fast_branch_is_a_mixture_with_an_erlang():
    chain = Chain(np.array([0.3, 0.7]), np.array([0.5, 2.0]))
    (alpha,), (rates,), _ = moves.branched(Chains.of(sources([0]), [[chain]]), np.array([8.0]), 2)
    times, old = np.array([0.1, 1.0, 5.0]), ph.PH(chain.alpha, chain.generator())
    new, erlang = (
        ph.PH(alpha, Chain(alpha, rates).generator()),
        (1 + 8 * times) * np.exp(-8 * times),
    )
    shares = (new.sf(times) - old.sf(times)) / (erlang - old.sf(times))
    assert 0 < shares[0] < 0.2 and np.allclose(shares, shares[0])
