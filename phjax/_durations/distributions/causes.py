"""The methods of a distribution whose durations end in one of several ways."""

from __future__ import annotations

from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import Cause, given_cause
from phjax._engine.kernels import as_distribution, kernel_of
from phjax._numerics.backend import Tensor, namespace, quiet
from phjax._numerics.stacks import for_each_member


class AbstractCompeting(AbstractDistribution):
    """A distribution of durations that each end by one of several causes.

    The methods defined here concern one cause. All the others describe the time to any end.
    """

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
            log_chance, given = given_cause(kernel, cause)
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
            return as_distribution(given_cause(kernel, cause)[1])

        return for_each_member(of_one, self)
