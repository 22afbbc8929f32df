"""The interface of a distribution of durations."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array, random
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from phjax._checks import reject
from phjax._durations.distributions.derived import DelegatingKernel, DerivedKernel
from phjax._durations.kernels.base import Kernel
from phjax._engine.family import AbstractFamily, family_of
from phjax._engine.kernels import kernel_of
from phjax._numerics import stacks
from phjax._numerics.backend import (
    Tensor,
    as_floats,
    as_numbers,
    is_traced,
    namespace,
    on_device,
    quiet,
)
from phjax._numerics.ladder import MAX_STEPS
from phjax._numerics.stacks import Stackable

Output = TypeVar("Output")

_HIGHEST_MOMENT = 1000


class AbstractDistribution(Stackable):
    """A distribution of durations: the base of `PH` and `DPH`, and of your own.

    A subclass is a continuous distribution on the positive numbers. It needs fields, `logpdf` and
    `logsf`, written with `jax.numpy`. All else follows from those, by root finding and quadrature.
    Where you override `log_interval`, `moment`, `ppf` or `lst` with a closed form, the losses use
    that.

    Methods broadcast over their argument, and work under `jit`, `vmap` and `grad`. Where a
    concrete call raises, a traced one gives NaN.

    A stack is a distribution whose arrays have leading axes, as `jax.vmap` returns them. Its
    `batch_shape` broadcasts against the argument's shape, by NumPy's rules.

    Examples:
        >>> class Lomax(ph.AbstractDistribution):
        ...     shape: jax.Array
        ...
        ...     def logpdf(self, x):
        ...         return jnp.log(self.shape) - (self.shape + 1) * jnp.log1p(x)
        ...
        ...     def logsf(self, x):
        ...         return -self.shape * jnp.log1p(x)
        >>> dist = Lomax(jnp.array(3.0))
        >>> round(float(dist.mean()), 9), round(float(dist.isf(1 / 8)), 9)
        (0.5, 1.0)
    """

    @abc.abstractmethod
    def logpdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of the density."""

    @abc.abstractmethod
    def logsf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log P(X > x)."""

    @property
    def order(self) -> int:
        """The number of phases; 0 for a distribution that is not made of phases."""
        return 0

    @property
    def atom(self) -> Float[Array, "*batch"]:
        """The probability of exactly zero."""
        return on_device(0.0)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a stack, and () for a single distribution."""
        return np.shape(self.logsf(on_device(1.0)))

    def __getitem__(self, key: int | slice | ArrayLike | tuple[int | slice, ...]) -> Self:
        """A member of a stack, or a smaller stack."""
        batch = self.batch_shape
        if not batch:
            raise TypeError("This is one distribution, not a stack, so it has no members.")
        places = np.arange(math.prod(batch)).reshape(batch)[key]  # type: ignore[index]
        return jax.tree.map(
            lambda leaf: on_device(leaf[places]) if eqx.is_array(leaf) else leaf,
            self._flattened(batch),
        )

    def pdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density, which leaves out any atom; at zero, its limit from the right."""
        return self._elementwise(lambda kernel, x: kernel.pdf(x), x=x)

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The distribution function P(X <= x)."""
        return self._elementwise(lambda kernel, x: kernel.cdf(x), x=x)

    def logcdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log P(X <= x), accurate near both 0 and 1."""
        return self._elementwise(lambda kernel, x: kernel.logcdf(x), x=x)

    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The survival function P(X > x)."""
        return self._elementwise(lambda kernel, x: kernel.sf(x), x=x)

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """log P(lower < X <= upper), for 0 <= lower <= upper <= inf."""
        lower, upper = as_floats(lower), as_floats(upper)
        xp = namespace(lower, upper)
        lower, upper = xp.broadcast_arrays(lower, upper)
        bad = (lower < 0) | (lower > upper)
        reject(bad, lower, "lower", "it must lie between 0 and upper.")
        return self._elementwise(
            lambda kernel, lower, upper: kernel.log_interval(lower, upper),
            lower=xp.where(bad, np.nan, lower),
            upper=upper,
        )

    def hazard(self, x: ArrayLike) -> Float[Array, "..."]:
        """The failure rate `pdf(x) / sf(x)`."""
        return self._elementwise(lambda kernel, x: kernel.hazard(x), x=x)

    def ppf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The quantile function: the least x with `cdf(x) >= q`."""
        return self._elementwise(lambda kernel, q: kernel.ppf(q), q=_probabilities(q))

    def isf(self, q: ArrayLike) -> Float[Array, "..."]:
        """The least x with `sf(x) <= q`. Unlike `ppf(1 - q)`, it is accurate for a tiny q."""
        return self._elementwise(lambda kernel, q: kernel.isf(q), q=_probabilities(q))

    def lst(self, s: ArrayLike) -> Array:
        """The Laplace-Stieltjes transform E[exp(-s X)], for real or complex s.

        Where that diverges, a `PH` or `DPH` gives the rational function that continues it.
        """
        return self._elementwise(lambda kernel, s: kernel.lst(s), s=s)

    def moment(self, k: ArrayLike) -> Float[Array, "..."]:
        """The raw moment E[X^k], for whole k from 0 to 1,000; infinite if it overflows."""
        k, most = as_floats(k), _HIGHEST_MOMENT
        if not is_traced(k):
            with np.errstate(invalid="ignore"):
                bad = ~((k >= 0) & (k <= most) & (k % 1 == 0))
            reject(bad, k, "k", "it must be a whole number from 0 to 1,000.")
            most = int(k.max(initial=1))
        return self._elementwise(lambda kernel, k: kernel.moment(k, most), k=k)

    def mean(self) -> Float[Array, "*batch"]:
        """E[X]."""
        return self.moment(1)

    def restricted_mean(self, x: ArrayLike) -> Float[Array, "..."]:
        """E[min(X, x)], the area under the survival function up to x.

        Censored data can determine this where it leaves the mean open.

        Examples:
            >>> round(float(ph.PH([1.0], [[-1.0]]).restricted_mean(np.log(4))), 9)
            0.75
        """
        return self._elementwise(lambda kernel, x: kernel.restricted_mean(x), x=x)

    def mean_excess(self, x: ArrayLike) -> Float[Array, "..."]:
        """E[X - x | X > x], the mean of what is left; 0 where nothing is.

        Examples:
            >>> round(float(ph.PH([1.0], [[-0.5]]).mean_excess(7.0)), 9)
            2.0
        """
        return self._elementwise(lambda kernel, x: kernel.mean_excess(x), x=x)

    def tail_mean(self, q: ArrayLike) -> Float[Array, "..."]:
        """The mean of the quantiles above q: the conditional value at risk, or expected shortfall.

        Examples:
            >>> dist = ph.PH([1.0], [[-0.5]])
            >>> round(float(dist.tail_mean(0.99) - dist.ppf(0.99)), 9)
            2.0
        """
        return self._elementwise(lambda kernel, q: kernel.tail_mean(q), q=_probabilities(q))

    @quiet
    def var(self) -> Float[Array, "*batch"]:
        """The variance."""
        first, second = as_floats(self.moment(1)), as_floats(self.moment(2))
        xp = namespace(first, second)
        return on_device(xp.where(second == np.inf, np.inf, xp.maximum(second - first**2, 0.0)))

    def std(self) -> Float[Array, "*batch"]:
        """The standard deviation."""
        variance = as_floats(self.var())
        return on_device(namespace(variance).sqrt(variance))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Random draws, of shape `shape + batch_shape`.

        They come by inversion, so continuous ones are differentiable in the parameters.
        """
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        return self.ppf(random.uniform(key, shape + self.batch_shape))

    def _kernel(self) -> Kernel:
        """The kernel that the public methods compute with."""
        return DerivedKernel(self, as_floats(self.logsf(on_device(1.0))))

    def _kernel_for_losses(self) -> Kernel:
        """The kernel that losses compute with, which honours a subclass's closed forms."""
        return DelegatingKernel(self, as_floats(self.logsf(on_device(1.0))))

    @quiet
    def _elementwise(self, function: Callable[..., Tensor], **arguments: ArrayLike) -> Array:
        """`function(kernel, *flat_arguments)`, in the shape of the arguments and the stack."""
        xp = namespace(arguments)
        given = [_numbers(value, name) for name, value in arguments.items()]
        batch = self.batch_shape
        shape = stacks.common_shape(batch, given[0].shape)

        def of_one(dist: AbstractDistribution, *flat: Tensor) -> Tensor:
            kernel = dist._kernel()
            # Bad traced numbers, in the distribution or the argument, have no answer at all.
            xp = namespace(flat)
            unknown = xp.isnan(xp.stack(flat)).any(0)
            return function(kernel, *flat) + 0 * kernel.atom + xp.where(unknown, np.nan, 0.0)

        if batch:
            # The stack's axes are moved to the front, so that each member is called once, with a
            # row of all the arguments that it meets. They are moved back afterwards.
            batch = (1,) * (len(shape) - len(batch)) + batch
            own = [axis for axis, size in enumerate(batch) if size > 1]
            axes = own + [axis for axis in range(len(shape)) if axis not in own]
            count = math.prod(batch)
            rows = [xp.broadcast_to(x, shape).transpose(axes).reshape(count, -1) for x in given]
            values = stacks.map_numerically(of_one, count, self._flattened(batch), *rows)
            values = namespace(values).asarray(values).reshape([shape[axis] for axis in axes])
            values = values.transpose(np.argsort(axes))
        else:
            values = of_one(self, *(x.reshape(-1) for x in given)).reshape(shape)
        if not is_traced(values):
            problem = self._why_unknown()
            reject(
                np.isnan(values), np.broadcast_to(given[0], shape), next(iter(arguments)), problem
            )
        return on_device(values)

    def _why_unknown(self) -> str:
        """The end of the error message for a concrete answer that came out as NaN."""
        if self.order == 0:
            return f"{type(self).__name__} gives NaN there."
        return (
            f"times more than {MAX_STEPS / 2:.0e} times the shortest phase's mean are beyond what "
            "can be computed, and so is anything from parameters that are NaN."
        )


kernel_of.register(AbstractDistribution, lambda dist: dist._kernel_for_losses())


def _numbers(given: ArrayLike, name: str) -> Tensor:
    xp = namespace(given)
    values = as_numbers(given)
    values = values if xp.iscomplexobj(values) else values.astype(float)
    if xp is np:
        reject(np.isnan(values), values, name, "it must be a number.")
    return values


def _probabilities(given: ArrayLike) -> Tensor:
    q = as_floats(given)
    if not is_traced(q):
        reject((q < 0) | (q > 1), q, "q", "it must lie between 0 and 1.")
    return q


@family_of.register
def _family_of_durations(dist: AbstractDistribution) -> AbstractFamily:
    # The family builds on this module, so it cannot be imported before it is needed.
    from phjax._durations.family import DURATIONS

    return DURATIONS
