"""The negative log-likelihood."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from phjax._kernels.base import Kernel
from phjax._kernels.chain import ChainKernel
from phjax._kernels.matrix import log_terms_of_many
from phjax._numerics.backend import Scalar, Tensor, absolute, is_traced, namespace, quiet, safe_log
from phjax._numerics.padding import pad_to, padded_size, rounded
from phjax._numerics.query import Query
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed
from phjax._targets.base import AbstractTarget, Nodes, view_of
from phjax._targets.coerce import TargetLike, as_distribution_target
from phjax.losses._base import AbstractCompressible, AbstractLoss, Compressed, parts_of
from phjax.losses._calls import Call
from phjax.losses._terms import Term

# Drawing in proportion to the weights varies less, but reads them all.
_MOST_DRAWN_BY_WEIGHT = 1024


class LikelihoodTerm(Term):
    """`truncated` says that some nodes may be late entries or cutoffs."""

    nodes: Nodes
    truncated: bool = static()

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        return -total_loglik(self.nodes, kernel) / self.nodes.total

    def likelihood_weight(self) -> Scalar:
        return 1.0

    def compression_slack(self, value: float) -> float:
        """A thousandth of a nat over the whole sample, or 1e-7 a row if that is more."""
        return 1e-7 + 1e-3 / max(float(self.nodes.total), 100)

    def kernel_slack(self, value: float) -> float:
        return self.compression_slack(value) + 1e-7 * abs(value)

    def padded(self) -> Self:
        return self if is_traced(self) else self.padded_to(self.nodes.query.sizes)

    def padded_to(self, least: Sequence[int]) -> Self:
        """With room for so many terms of each kind."""
        query, sizes = self.nodes.query, [padded_size(size) for size in least]
        filler = max(float(column.max(initial=0)) for column in query.columns)
        density, survival, lower, width = (
            pad_to(column, size, None if len(column) else filler)
            for column, size in zip(query.columns, [*sizes, sizes[2]], strict=True)
        )
        kinds = zip(query.split(self.nodes.weights), sizes, strict=True)
        nodes = self.nodes._replace(
            query=Query(density, survival, lower, width),
            weights=np.concatenate([pad_to(weights, size, 0.0) for weights, size in kinds]),
        )
        return self.replace(nodes=nodes)

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        query, weights, zeros, total = self.nodes
        scaled = query.scaled(1 / unit).on_contour(1.0, phases)
        scaled, shares = scaled.in_slots(rounded(weights / total))
        nodes = Nodes(scaled, shares, zeros / total, np.ones(()))
        constant = query.split(weights)[0].sum() / total * np.log(unit)
        return UnitFreeLikelihoodTerm(nodes, self.truncated), float(constant)

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        """`size` draws of each kind of row."""
        query, keys = jax.tree.map(jnp.asarray, self.nodes.query), jax.random.split(key, 3)
        kinds = query.split(jnp.asarray(self.nodes.weights))
        picks, weights = zip(*map(functools.partial(_draw, size), keys, kinds), strict=True)
        nodes = self.nodes._replace(query=query.select(*picks), weights=jnp.concatenate(weights))
        return self.replace(nodes=nodes)

    def row_count(self) -> int:
        return len(self.nodes.weights)


def _draw(size: int, key: PRNGKeyArray, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Indices, and weights for them that leave every weighted sum unbiased."""
    if len(weights) == 0:
        return np.zeros(0, int), weights
    if len(weights) > _MOST_DRAWN_BY_WEIGHT:
        picks = jax.random.randint(key, (size,), 0, len(weights))
        return picks, weights[picks] * len(weights) / size
    total = absolute(weights).sum()
    picks = jax.random.choice(key, len(weights), (size,), p=absolute(weights) / total)
    return picks, jnp.sign(weights[picks]) * total / size


@final
class UnitFreeLikelihoodTerm(LikelihoodTerm):
    """In the chain's own unit. Its numbers, and so the whole search, are the same in every unit."""

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        assert isinstance(kernel, ChainKernel)
        return super().value(kernel.replace(unit=1.0))


@final
class Likelihood(AbstractCompressible):
    target: AbstractTarget

    @property
    def name(self) -> str:
        return "nll"

    def _term(self, level: int | None, step: Scalar | None) -> LikelihoodTerm:
        return likelihood_term(self.target, level, step)

    def _call(self) -> Call:
        return Call("losses.nll", {"target": self.target})


def nll(target: TargetLike) -> AbstractLoss:
    """The mean negative log-likelihood, `-sum(w log p(row)) / sum(w)`.

    p is the density for an exact time, the survival function for a censored one, the probability
    of an interval, or the atom for a zero, and is divided by P(entry < X <= cutoff). It is exact;
    `.compressed()` stands a few hundred Gauss nodes in for the rows.

    Examples:
        >>> round(float(ph.losses.nll([1.0, 3.0])(ph.PH([1.0], [[-1.0]]))), 9)
        2.0
    """
    return Likelihood(as_distribution_target(target, "The likelihood"))


def cross_entropy(target: TargetLike) -> AbstractLoss:
    """`-integral of f log g`, for a target density f: the same loss as `nll`."""
    return nll(target)


def is_likelihood(loss: AbstractLoss) -> bool:
    """Whether this is `nll`, compressed or not."""
    compressed = isinstance(loss, Compressed) and isinstance(loss.term, LikelihoodTerm)
    return compressed or isinstance(loss, Likelihood)


def is_likelihood_alone(loss: AbstractLoss) -> bool:
    """Whether this is a positive multiple of `nll`. A traced weight is taken to be positive."""
    (weight, first), *others = parts_of(loss)
    return not others and is_likelihood(first) and (is_traced(weight) or bool(weight > 0))


def likelihood_term(
    target: AbstractTarget, level: int | None, step: Scalar | None
) -> LikelihoodTerm:
    nodes = view_of(target).as_distribution("The likelihood").nodes(level, step)
    late = (
        any(getattr(target, name, None) is not None for name in ("entry", "cutoff"))
        if is_traced(nodes.weights)
        else (nodes.weights < 0).any()
    )
    return LikelihoodTerm(nodes, bool(late))


def term_values(pairs: Sequence[tuple[Term, Kernel]]) -> list[float]:
    """`term.value(kernel)` for each concrete pair, with all the likelihoods taken at once."""
    nodes = {i: term.nodes for i, (term, _) in enumerate(pairs) if isinstance(term, LikelihoodTerm)}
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
    return weighted_sum(nodes, kernel.log_terms(nodes.query), kernel.atom)


def weighted_sum(nodes: Nodes, logs: Tensor, atom: Scalar) -> Float[Tensor, ""]:
    xp = namespace(nodes, logs, atom)
    # A weightless row may be impossible; any other keeps its derivative in the weight.
    logs = xp.where((nodes.weights == 0) & ~xp.isfinite(logs), 0.0, logs)
    return nodes.weights @ logs + nodes.zeros * xp.where(nodes.zeros > 0, safe_log(atom), 0.0)
