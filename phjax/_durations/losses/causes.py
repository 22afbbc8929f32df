"""The likelihood of durations together with their causes."""

from __future__ import annotations

from typing import Self, final

import jax
from jaxtyping import Float, PRNGKeyArray

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import Cause, causes_of, given_cause
from phjax._durations.losses.likelihood_term import LikelihoodTerm
from phjax._numerics.backend import Tensor, namespace
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed


@final
class CauseLikelihoodTerm(LikelihoodTerm):
    """The likelihood of rows with causes.

    A row that ended scores its cause's probability, and its time given that cause. `by_cause` holds
    those rows, and `rest` the censored ones and all truncation. A distribution with no causes is
    scored on the times alone, which are the `nodes`.
    """

    rest: LikelihoodTerm
    by_cause: tuple[LikelihoodTerm, ...]
    causes: tuple[Cause, ...] = static()

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        if not causes_of(kernel):
            return super().value(kernel)
        xp, values = namespace(self, kernel), []
        for cause, term in zip(self.causes, self.by_cause, strict=True):
            if len(term.nodes.weights):
                log_chance, given = given_cause(kernel, cause)
                share = term.nodes.weights.sum() / term.nodes.total
                values.append(term.value(given) - share * xp.where(share > 0, log_chance, 0.0))
        if len(self.rest.nodes.weights):
            values.append(self.rest.value(kernel))
        return xp.stack(values).sum()

    def padded(self) -> Self:
        by_cause = tuple(term.padded() for term in self.by_cause)
        return super().padded().replace(rest=self.rest.padded(), by_cause=by_cause)

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        keys = jax.random.split(key, len(self.causes) + 1)
        parts = zip((self.rest, *self.by_cause), keys, strict=True)
        rest, *by_cause = (term.minibatch(own, size) for term, own in parts)
        return super().minibatch(key, size).replace(rest=rest, by_cause=tuple(by_cause))
