"""Phase-type distributions with a transformed time, a delay or a cured share."""

from __future__ import annotations

from typing import Any, Self, final

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import reject
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.causes import AbstractCompeting
from phjax._durations.distributions.phase_type import DPH
from phjax._durations.kernels.competing import Cause
from phjax._durations.kernels.extended import ExtendedKernel, nan_if_invalid
from phjax._engine.kernels import as_distribution, kernel_of
from phjax._numerics import stacks
from phjax._numerics.backend import (
    Scalar,
    arrays_on_device,
    as_floats,
    namespace,
    on_device,
    on_host,
    quiet,
)
from phjax._numerics.records import assemble
from phjax._numerics.stacks import for_each_member
from phjax.transforms import AbstractTransform, Identity


@final
class ExtendedPH(AbstractCompeting):
    r"""What `Transformed`, `Delayed` and `Cured` models give, alone or together.

    $$P(X > t) = c + (1 - c)\, S(h(t - d))$$

    S is the base's survival function, and an atom of the base stays at zero. The methods are those
    of `AbstractDistribution`; a moment that does not exist is infinite. It has no matrix of its
    own. For algebra, queues or an export, fit a `PH` to it, as in `ph.auto_fit(dist)`.

    Args:
        base: The distribution of h(X - d), among the durations that end; usually a `PH`.
        transform: h, from `phjax.transforms`; by default, the identity.
        delay: The least duration, d.
        cured_share: The chance c never to end.

    Raises:
        TypeError: If the base is discrete, or extended already.
        InputError: If the delay is negative, or the share is not in [0, 1).

    Examples:
        >>> lomax = ph.ExtendedPH(ph.PH([1.0], [[-1.5]]), ph.transforms.Pareto(scale=2.0))
        >>> float(lomax.tail_index), round(float(lomax.mean()), 9), float(lomax.var())
        (1.5, 4.0, inf)
    """

    base: AbstractDistribution
    transform: AbstractTransform
    delay: Float[Array, "*batch"]
    cured_share: Float[Array, "*batch"]

    def __init__(
        self,
        base: AbstractDistribution,
        transform: AbstractTransform | None = None,
        delay: ArrayLike = 0.0,
        cured_share: ArrayLike = 0.0,
    ) -> None:
        if not isinstance(base, AbstractDistribution) or isinstance(base, DPH | ExtendedPH):
            raise TypeError(
                f"The base must be a PH, or a continuous distribution of your own, "
                f"not {type(base).__name__}."
            )
        if not isinstance(transform, AbstractTransform | None):
            raise TypeError(
                "The transform must come from ph.transforms, such as ph.transforms.Pareto(2.0)."
            )
        delay, share = as_floats(delay), as_floats(cured_share)
        validity = reject(
            ~((delay >= 0) & (delay < np.inf)),
            delay,
            "delay",
            "it must be finite and not negative.",
        )
        validity *= reject(
            ~((share >= 0) & (share < 1)),
            share,
            "cured_share",
            "it must be at least 0 and below 1.",
        )
        self.base, self.transform = base, Identity() if transform is None else transform
        self.delay, self.cured_share = on_device(delay * validity), on_device(share * validity)

    @property
    def order(self) -> int:
        """The number of the base's phases."""
        return self.base.order

    @property
    def atom(self) -> Float[Array, "*batch"]:
        """The probability of exactly zero."""
        atom = (1 - as_floats(self.cured_share)) * as_floats(self.base.atom)
        # A bad traced delay or transform is NaN, and must leave no answer standing.
        return on_device(atom + 0 * as_floats(self.delay) + nan_if_invalid(0.0, self.transform))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a stack, and () for a single distribution."""
        own = self.transform._batch_shape(), np.shape(self.delay), np.shape(self.cured_share)
        return stacks.common_shape(self.base.batch_shape, *own)

    @property
    @quiet
    def tail_index(self) -> Float[Array, "*batch"]:
        """The power at which the tail of the durations that end falls; infinite if it is lighter
        than any. Moments of this order and above do not exist."""
        return on_device(for_each_member(lambda dist: as_floats(dist._kernel().tail_index()), self))

    @property
    def causes(self) -> tuple[Cause, ...]:
        """Those of the base, if it is a `CompetingPH`; `incidence` and `given` then work."""
        return getattr(self.base, "causes", ())

    def uncured(self) -> ExtendedPH:
        """The distribution of the durations that end."""
        return extended(self, cured_share=0.0)

    @quiet
    def var(self) -> Float[Array, "*batch"]:
        """The variance. A long delay costs it no digits."""
        rest, delay, atom = extended(self, delay=0.0), as_floats(self.delay), as_floats(self.atom)
        variance, mean = as_floats(AbstractDistribution.var(rest)), as_floats(rest.mean())
        mean = namespace(mean, variance).where(variance == np.inf, 0.0, mean)
        # An atom stays at zero, so the delay moves the rest away from it.
        return on_device(variance + atom * delay * (2 * mean + (1 - atom) * delay))

    def logpdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, accurate however small that is."""
        return self._elementwise(lambda kernel, x: kernel.logpdf(x), x=x)

    def logsf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log P(X > x), accurate however small the probability."""
        return self._elementwise(lambda kernel, x: kernel.logsf(x), x=x)

    def __repr__(self) -> str:
        parts = [repr(self.base), f"transform={described(self.transform)}"]
        parts += [f"{name}={on_host(getattr(self, name))}" for name in ("delay", "cured_share")]
        return "ExtendedPH(" + ",\n  ".join(parts) + ")"

    def _kernel(self) -> ExtendedKernel:
        numbers = as_floats(self.delay), as_floats(self.cured_share)
        return ExtendedKernel(kernel_of(self.base), on_host(self.transform), *numbers)

    def _kernel_for_losses(self) -> ExtendedKernel:
        return self._kernel()

    def _flattened(self, shape: stacks.Shape) -> Self:
        return assemble(
            type(self),
            base=self.base._flattened(shape),
            transform=stacks.flattened_tree(self.transform, self.transform._batch_shape(), shape),
            delay=stacks.flattened(as_floats(self.delay), 0, shape),
            cured_share=stacks.flattened(as_floats(self.cured_share), 0, shape),
        )


def extended(dist: AbstractDistribution, **changes: AbstractTransform | Scalar) -> ExtendedPH:
    """The distribution with this transform, delay or cured share, and any others that it has."""
    plain = {"base": dist, "transform": Identity(), "delay": 0.0, "cured_share": 0.0}
    fields: dict[str, Any] = (vars(dist) if isinstance(dist, ExtendedPH) else plain) | changes
    fields["transform"] = arrays_on_device(fields["transform"])
    fields |= {name: on_device(as_floats(fields[name])) for name in ("delay", "cured_share")}
    return assemble(ExtendedPH, **fields)


@as_distribution.register
def _of_kernel(kernel: ExtendedKernel) -> ExtendedPH:
    parts = {
        "transform": kernel.transform,
        "delay": kernel.delay,
        "cured_share": kernel.cured_share,
    }
    return extended(as_distribution(kernel.base), **parts)


def base_of(dist: AbstractDistribution) -> AbstractDistribution:
    return dist.base if isinstance(dist, ExtendedPH) else dist


def described(transform: AbstractTransform) -> str:
    """The transform's name, with its scale and shape if those are single concrete numbers."""
    names = [
        name for name in ("scale", "shape") if isinstance(getattr(transform, name, None), Array)
    ]
    if not names or transform._batch_shape() or namespace(transform) is not np:
        return transform.name
    parameters = ", ".join(f"{name} {float(getattr(transform, name)):.6g}" for name in names)
    return f"{transform.name} ({parameters})"


def with_base(dist: AbstractDistribution, base: AbstractDistribution) -> AbstractDistribution:
    """`base`, with any transform, delay and cured share that `dist` has."""
    if not isinstance(dist, ExtendedPH):
        return base
    return assemble(ExtendedPH, **vars(dist) | {"base": base})
