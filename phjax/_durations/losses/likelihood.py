"""The negative log-likelihood."""

from __future__ import annotations

from typing import cast

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import Cause
from phjax._durations.losses.base import AbstractCompressible, Compressed
from phjax._durations.losses.causes import CauseLikelihoodTerm
from phjax._durations.losses.likelihood_term import LikelihoodTerm
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.data import AbstractData
from phjax._engine.family import family_of
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._numerics.backend import Scalar, is_traced, quiet
from phjax._numerics.promotion import promoting


class Likelihood(AbstractCompressible):
    """The loss that `nll` gives for durations."""

    target: AbstractTarget

    @property
    def name(self) -> str:
        return "nll"

    def _term_at(self, level: int | None, step: Scalar | None) -> LikelihoodTerm:
        return likelihood_term(self.target, level, step)

    def _call(self) -> Call:
        return Call("losses.nll", {"target": self.target})

    def _is_likelihood(self) -> bool:
        return True


@promoting
def nll(target: TargetLike | AbstractData) -> AbstractLoss:
    r"""The mean negative log-likelihood.

    $$-\frac{1}{\sum_i w_i} \sum_i w_i \log
    \frac{p_i}{P(\text{entry}_i < X \le \text{cutoff}_i)}$$

    p is the density for an exact time, the probability of an interval, or the atom for a zero. A
    censored row is an interval up to its cutoff, or to infinity. Without late entry, the
    denominator takes in the atom. If both the sample and the distribution have causes, p is that
    of ending by the row's cause. The loss is exact; `.compressed()` stands a few hundred Gauss
    nodes in for the rows.

    Args:
        target: A sample of any kind, or a density. For an `arrivals.Trace` or `arrivals.Counts`,
            the loss is that of the whole sequence under an arrival process.

    Returns:
        The loss, in nats a row.

    Raises:
        InputError: If the target is only moments.

    Examples:
        >>> round(float(ph.losses.nll([1.0, 3.0])(ph.PH([1.0], [[-1.0]]))), 9)
        2.0
    """
    if isinstance(target, AbstractData) and (family := family_of(target)) is not None:
        return family.nll(target)
    return Likelihood(as_distribution_target(cast(TargetLike, target), "The likelihood"))


@promoting
def cross_entropy(target: TargetLike) -> AbstractLoss:
    r"""$-\int f \log g$, for the target's density f and the model's g: the same loss as `nll`.

    Args:
        target: A density, or a sample.

    Returns:
        The loss, in nats.

    Raises:
        InputError: If the target is only moments.

    Examples:
        >>> exponential = ph.PH([1.0], [[-1.0]])
        >>> round(float(ph.losses.cross_entropy(exponential)(exponential)), 6)
        1.0
    """
    return nll(target)


def causes_seen_by(loss: AbstractLoss) -> tuple[Cause, ...]:
    """The causes that the loss tells apart, as only a likelihood of rows with causes does."""
    for _, part in loss._parts():
        if isinstance(part, Likelihood):
            causes = view_of(part.target).causes
            if causes:
                return causes
        if isinstance(part, Compressed) and isinstance(part.term, CauseLikelihoodTerm):
            return part.term.causes
    return ()


def likelihood_term(
    target: AbstractTarget, level: int | None, step: Scalar | None
) -> LikelihoodTerm:
    """The target's likelihood at a level of compression, for a model with this step."""
    view = view_of(target).as_distribution("The likelihood")
    nodes = view.nodes(level, step)
    # Truncation shows as a negative weight. Traced weights cannot be inspected, so the sample's
    # columns decide instead.
    if is_traced(nodes.weights):
        truncated = any(getattr(target, name, None) is not None for name in ("entry", "cutoff"))
    else:
        truncated = bool((nodes.weights < 0).any())
    if not view.causes or step is not None:
        return LikelihoodTerm(nodes, truncated)
    parts = cast(SampleView, view).nodes_by_cause(level)
    rest, *by_cause = (LikelihoodTerm(part, truncated) for part in parts)
    return CauseLikelihoodTerm(nodes, truncated, rest, tuple(by_cause), view.causes)


@quiet
def loglik_of(target: AbstractTarget, kernel: Kernel) -> float:
    """The log-likelihood, summed over a concrete target's rows with their weights as given."""
    term = likelihood_term(target, None, kernel.step)
    return -float(term.value(kernel) * term.nodes.total * view_of(target).unit_weight)
