"""A phase-type distribution with competing outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import refuse, reject
from phjax._durations.distributions.causes import AbstractCompeting
from phjax._durations.distributions.phase_type import PH
from phjax._durations.distributions.validity import checked_parameters
from phjax._durations.kernels.competing import Cause, CompetingKernel
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._engine.kernels import as_distribution
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import absolute, as_floats, on_device, on_host, quiet
from phjax._numerics.records import assemble


@final
class CompetingPH(PH, AbstractCompeting):
    r"""A `PH` whose exits are divided among causes. A fit to a sample with causes gives one.

    The density of ending at $t$ by cause $k$ is $\alpha e^{Tt} (\mathbf t \circ S_k)$, where
    $\mathbf t = -T \mathbf 1$ holds the exit rates, and $S_k$ is a column of `shares`. As a `PH`,
    it is the time to any end.

    Args:
        alpha: The chance to start in each phase; they add up to 1.
        T: The rates between phases.
        shares: For each phase, the chance that an exit from it is by each cause.
        causes: The label of each column of `shares`.

    Raises:
        InputError: If these are no distribution, or a row of `shares` does not add up to 1.

    Examples:
        >>> dist = ph.CompetingPH([1.0], [[-2.0]], [[0.25, 0.75]], ["relapse", "death"])
        >>> float(dist.probability("relapse")), round(float(dist.incidence(np.log(2), "death")), 9)
        (0.25, 0.5625)
    """

    shares: Float[Array, "*batch n causes"]
    causes: tuple[Cause, ...] = eqx.field(static=True)

    def __init__(
        self,
        alpha: Float[ArrayLike, "*batch n"],
        T: Float[ArrayLike, "*batch n n"],
        shares: Float[ArrayLike, "*batch n causes"],
        causes: Sequence[Cause],
    ) -> None:
        alpha, self.T = checked_parameters(alpha, T, discrete=False)
        shares, self.causes = as_floats(shares), tuple(causes)
        shape = (alpha.shape[-1], len(set(map(str, causes))))
        if shares.shape[-2:] != shape or len(causes) != shape[1]:
            raise InputError(
                "shares needs a row for each phase and a column for each cause, and the causes "
                f"must differ; its shape is {shares.shape}."
            )
        validity = reject(~(shares >= 0), shares, "shares", "a share cannot be negative.")
        for name, parts in (("alpha", as_floats(alpha)), ("each row of shares", shares)):
            validity *= refuse(absolute(parts.sum(-1) - 1) > 1e-9, f"{name} must add up to 1.")
        self.alpha, self.shares = on_device(as_floats(alpha) * validity), on_device(shares)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a stack, and () for a single distribution."""
        return stacks.common_shape(super().batch_shape, self.shares.shape[:-2])

    def __repr__(self) -> str:
        host = on_host(self)
        return (
            f"CompetingPH(alpha={host.alpha!r},\n   T={host.T!r},\n   shares={host.shares!r},\n"
            f"   causes={self.causes!r})"
        )

    @property
    def _most_parameters(self) -> int:
        """Each phase also divides its exit among the causes."""
        return super()._most_parameters + self.order * (len(self.causes) - 1)

    @quiet
    def _kernel(self) -> CompetingKernel:
        chain = ContinuousKernel.of(as_floats(self.alpha), as_floats(self.T))
        return CompetingKernel.around(chain, as_floats(self.shares), self.causes)

    def _flattened(self, shape: stacks.Shape) -> Self:
        shares = stacks.flattened(as_floats(self.shares), 2, shape)
        return assemble(
            type(self), **vars(super()._flattened(shape)), shares=shares, causes=self.causes
        )


@as_distribution.register
def _of_kernel(kernel: CompetingKernel) -> CompetingPH:
    alpha, T, shares = map(on_device, (kernel.alpha, kernel.matrix, kernel.shares))
    return assemble(CompetingPH, alpha=alpha, T=T, shares=shares, causes=kernel.causes)
