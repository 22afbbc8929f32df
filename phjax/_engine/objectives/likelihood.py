"""What all likelihoods share, and the likelihood that a family's `loglik` defines."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import final

from jaxtyping import ArrayLike, Float, PyTree

from phjax._engine.data import Target
from phjax._engine.kernels import AnyKernel, Distribution, as_distribution, kernel_of
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import Term, scalar
from phjax._numerics.backend import Scalar, Tensor, arrays_on_device, is_traced
from phjax._numerics.derivatives import call_reversibly
from phjax._numerics.records import static

# A last descent aims at this many nats in the whole sample, but at no finer than this a row.
_NATS_IN_ALL, _LEAST_TOLERANCE = 1e-3, 1e-11


class AbstractLikelihoodTerm(Term):
    """The mean negative log-likelihood of some observations, in nats a row."""

    @abc.abstractmethod
    def observations(self) -> Scalar:
        """The number of observations that the term is the mean over."""

    def likelihood_weight(self) -> Scalar:
        return 1.0

    def tolerance(self, usual: float) -> float:
        """The tolerance of a last descent, which is tighter than `usual` for a large sample."""
        return min(max(_NATS_IN_ALL / float(self.observations()), _LEAST_TOLERANCE), usual)

    def compression_slack(self, value: float) -> float:
        """A thousandth of a nat over the whole sample, or 1e-7 a row if that is more."""
        return 1e-7 + 1e-3 / max(float(self.observations()), 100)

    def kernel_slack(self, value: float) -> float:
        return self.compression_slack(value) + 1e-7 * abs(value)


@final
class FamilyLikelihoodTerm(AbstractLikelihoodTerm):
    """The likelihood term that calls a family's own `loglik` on some data.

    The data is held apart from the function, so that one trace serves all groups or resamples.
    `size` is the number of observations in it.
    """

    data: PyTree
    size: Scalar
    loglik: Callable[[Distribution, PyTree], ArrayLike] = static()

    def value(self, kernel: AnyKernel) -> Float[Tensor, ""]:
        data = arrays_on_device(self.data)
        total = call_reversibly(lambda dist: self.loglik(dist, data), as_distribution(kernel))
        return -scalar(total, "loglik") / self.size

    def observations(self) -> Scalar:
        return self.size


@final
class FamilyLikelihood(AbstractLoss):
    """The loss that `AbstractFamily.nll` gives."""

    term: FamilyLikelihoodTerm

    @property
    def name(self) -> str:
        return "nll"

    def value(self, dist: Distribution) -> Float[ArrayLike, ""]:
        return self.term.value(kernel_of(dist))

    def _term(self, level: int | None, setting: Setting) -> Term:
        return self.term

    def _call(self) -> Call:
        return Call("family.nll", {"data": self._reference_target()})

    def _reference_target(self) -> Target:
        return self.term.data

    def _is_likelihood(self) -> bool:
        return True


def is_likelihood_alone(loss: AbstractLoss) -> bool:
    """Whether this is a positive multiple of `nll`. A traced weight is taken to be positive."""
    (weight, first), *others = loss._parts()
    return not others and first._is_likelihood() and (is_traced(weight) or bool(weight > 0))
