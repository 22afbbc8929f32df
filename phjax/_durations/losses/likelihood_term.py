"""The likelihood as a weighted sum of a kernel's logarithms."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.chain import ChainKernel
from phjax._durations.kernels.matrix import log_terms_of_many
from phjax._durations.losses.contour import ContourTerm
from phjax._durations.targets.base import Nodes
from phjax._engine.objectives.likelihood import AbstractLikelihoodTerm
from phjax._engine.objectives.terms import Term
from phjax._numerics import contour
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    is_traced,
    namespace,
    on_host,
    quiet,
    safe_log,
)
from phjax._numerics.long_sums import LEAST_POINTS, long_sum
from phjax._numerics.padding import padded_size, rounded
from phjax._numerics.query import PaddedQuery, Query
from phjax._numerics.records import static
from phjax._numerics.sealing import is_built_in, sealed

# Drawing in proportion to the weights varies less, but reads them all.
_MOST_DRAWN_BY_WEIGHT = 1024


class LikelihoodTerm(AbstractLikelihoodTerm, ContourTerm):
    """The mean negative log-likelihood of durations, as a weighted sum over `nodes`.

    If `truncated`, some nodes may be late entries or cutoffs, whose weights are negative.
    """

    nodes: Nodes
    truncated: bool = static()

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        return -total_loglik(self.nodes, kernel) / self.nodes.total

    def observations(self) -> Scalar:
        return self.nodes.total

    def padded(self) -> Self:
        if is_traced(self):
            return self
        query = self.nodes.query
        return self.with_padding(query.padded([padded_size(size) for size in query.sizes]))

    def with_padding(self, padded: PaddedQuery) -> Self:
        """The term with these nodes, of which only the real ones have weight."""
        weights = np.where(padded.is_real, self.nodes.weights[padded.origins], 0.0)
        return self.replace(nodes=self.nodes._replace(query=padded.query, weights=weights))

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        query, weights, zeros, total = self.nodes
        scaled, shares = query.scaled(1 / unit), rounded(weights / total)
        # A change of unit multiplies each density, and leaves the probabilities alone.
        constant = float(query.split(weights)[0].sum() / total * np.log(unit))
        times = np.append(scaled.density, scaled.survival)
        fits_in_slots = len(times) and times.all() and not len(scaled.lower)
        if not fits_in_slots:
            nodes = Nodes(scaled.on_contour(1.0, phases), shares, zeros / total, np.ones(()))
            return UnitFreeLikelihoodTerm(nodes, self.truncated), constant
        # The padding for the ladder would fill blocks of its own here, so it is dropped. If no node
        # has weight, as in a sample of zeros alone, all are kept, since a contour needs some time.
        is_real = (weights != 0) | ~weights.any()
        real = scaled.select(*scaled.split(is_real))
        plan, slots = contour.plan_slots(
            np.asarray(real.density), np.asarray(real.survival), phases
        )
        shares = np.bincount(slots, shares[is_real], plan.contour.times.size)
        return SlotLikelihoodTerm(
            plan, Nodes(Query(), shares, zeros / total, np.ones(()))
        ), constant

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        """An unbiased estimate of the term, from `size` draws of each kind of row."""
        query, keys = jax.tree.map(jnp.asarray, self.nodes.query), jax.random.split(key, 3)
        kinds = query.split(jnp.asarray(self.nodes.weights))
        picks, weights = zip(*map(functools.partial(draw, size), keys, kinds), strict=True)
        nodes = self.nodes._replace(query=query.select(*picks), weights=jnp.concatenate(weights))
        return self.replace(nodes=nodes)

    def row_count(self) -> int:
        return len(self.nodes.weights)


def draw(size: int, key: PRNGKeyArray, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Random indices into the weights, and new weights that leave every weighted sum unbiased."""
    if len(weights) == 0:
        return np.zeros(0, int), weights
    if len(weights) > _MOST_DRAWN_BY_WEIGHT:
        picks = jax.random.randint(key, (size,), 0, len(weights))
        return picks, weights[picks] * len(weights) / size
    total = absolute(weights).sum()
    # A kind of row that holds only padding has no weight at all.
    chances = absolute(weights) / jnp.where(total > 0, total, 1.0)
    picks = jax.random.choice(key, len(weights), (size,), p=chances)
    return picks, jnp.sign(weights[picks]) * total / size


@final
class UnitFreeLikelihoodTerm(LikelihoodTerm):
    """The likelihood in a chain's own unit of time.

    Its numbers, and so the whole search, are the same whichever unit the data came in.
    """

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        assert isinstance(kernel, ChainKernel)
        return super().value(kernel.replace(unit=1.0))


@final
class SlotLikelihoodTerm(AbstractLikelihoodTerm):
    """A `UnitFreeLikelihoodTerm` in the quicker form that suits exact and censored rows.

    `nodes` has a weight for each of the plan's slots, and no query.
    """

    plan: contour.SlotPlan
    nodes: Nodes

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        assert isinstance(kernel, ChainKernel)
        logs = contour.log_slots(self.plan, kernel.alpha, kernel.log_rates)
        return -weighted_sum(self.nodes, logs, kernel.atom)

    def observations(self) -> Scalar:
        return self.nodes.total


def term_values(pairs: Sequence[tuple[Term, Kernel]]) -> list[float]:
    """`term.value(kernel)` for each concrete pair. Short plain likelihoods are taken at once."""
    nodes = {
        i: term.nodes
        for i, (term, _) in enumerate(pairs)
        if type(term) is LikelihoodTerm and term.row_count() < LEAST_POINTS
    }
    logs = log_terms_of_many([(pairs[i][1], each.query) for i, each in nodes.items()])
    known = {
        i: -weighted_sum(each, own, pairs[i][1].atom) / each.total
        for (i, each), own in zip(nodes.items(), logs, strict=True)
    }
    return [
        float(known[i] if i in known else term.value(kernel))
        for i, (term, kernel) in enumerate(pairs)
    ]


@quiet
def total_loglik(nodes: Nodes, kernel: Kernel) -> Float[Tensor, ""]:
    """The weighted log-likelihood of the nodes."""
    is_long = len(nodes.weights) >= LEAST_POINTS and not is_traced(nodes, kernel)
    # A long sum needs a smooth density, which a user's or a discrete one need not be.
    if is_long and kernel.step is None and is_built_in(kernel):
        return _long_loglik(on_host(nodes), on_host(kernel))
    return weighted_sum(nodes, kernel.log_terms(nodes.query), kernel.atom)


def _long_loglik(nodes: Nodes, kernel: Kernel) -> Float[Tensor, ""]:
    """`total_loglik` for very many rows, at a small part of the cost of evaluating each."""
    query = nodes.query
    of_densities, of_survivals, of_windows = query.split(nodes.weights)
    windows = Query(lower=query.lower, width=query.width)
    total = weighted_sum(nodes._replace(weights=of_windows), kernel.log_terms(windows), kernel.atom)
    total += long_sum(lambda x: kernel.log_terms(Query(density=x)), query.density, of_densities)
    total += long_sum(lambda x: kernel.log_terms(Query(survival=x)), query.survival, of_survivals)
    return total


def weighted_sum(nodes: Nodes, logs: Tensor, atom: Scalar) -> Float[Tensor, ""]:
    """The log-likelihood of the nodes, given the logarithms of their terms and the atom."""
    xp = namespace(nodes, logs, atom)
    # A weightless row may be impossible; any other keeps its derivative in the weight.
    logs = xp.where((nodes.weights == 0) & ~xp.isfinite(logs), 0.0, logs)
    return nodes.weights @ logs + nodes.zeros * xp.where(nodes.zeros > 0, safe_log(atom), 0.0)
