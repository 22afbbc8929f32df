"""The methods of a distribution whose durations end in one of several ways."""

from __future__ import annotations

from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._durations.distributions.base import AbstractDistribution, for_each_member, kernel_of
from phjax._durations.distributions.phase_type import as_distribution
from phjax._durations.kernels.base import Cause, Kernel, index_of_cause
from phjax._numerics.backend import Tensor, namespace, quiet


class AbstractCompeting(AbstractDistribution):
    """All other methods describe the time to any end."""

    def incidence(self, x: ArrayLike, cause: Cause) -> Float[Array, "..."]:
        """The cumulative incidence, P(X <= x, and the end is by this cause).

        Args:
            x: Times.
            cause: One of `causes`.

        Returns:
            Probabilities, which add up over the causes to `cdf(x)`.

        Raises:
            InputError: If there is no such cause.
        """

        def of_one(kernel: Kernel, x: Tensor) -> Tensor:
            log_chance, given = kernel.given(index_of_cause(kernel.causes, cause))
            return namespace(log_chance).exp(log_chance) * given.cdf(x)

        return self._elementwise(of_one, x=x)

    def probability(self, cause: Cause) -> Float[Array, "*batch"]:
        """The chance ever to end by this cause, which is the limit of its incidence."""
        return self.incidence(float("inf"), cause)

    @quiet
    def given(self, cause: Cause) -> AbstractDistribution:
        """The distribution of the durations that end by this cause; for a `CompetingPH`, a `PH`."""

        def of_one(dist: AbstractDistribution) -> AbstractDistribution:
            kernel = kernel_of(dist)
            return as_distribution(kernel.given(index_of_cause(kernel.causes, cause))[1])

        return for_each_member(of_one, self)
