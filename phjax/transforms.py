"""Changes of time. With a transform h, P(X > t) is the phase-type survival function at h(t).

| name | h(t) | the tail falls like |
| --- | --- | --- |
| pareto | log(1 + t/a) | a power of t |
| weibull | (t/a)^b | exp(-c t^b) |
| lognormal | log(1 + t/a)^b | exp(-c log(t)^b) |
| loglogistic | log(1 + (t/a)^b) | a power of t |
| gompertz | exp(t/a) - 1 | exp(-c exp(t/a)) |

Each has a `scale` a, so that a fit is the same in every unit of time. Most have a `shape` b.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import positive_scalar
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    is_traced,
    namespace,
    on_device,
    stop_gradient,
)
from phjax._numerics.derivatives import call_reversibly, elementwise_slope
from phjax._numerics.module import Module
from phjax._numerics.records import assemble
from phjax._numerics.roots import increasing_root
from phjax._numerics.sealing import is_built_in

__all__ = [
    "AbstractTransform",
    "Gompertz",
    "Identity",
    "Loglogistic",
    "Lognormal",
    "Pareto",
    "Weibull",
]


class AbstractTransform(Module):
    """An increasing function from the positive numbers onto them: the base of your own.

    A subclass needs `__call__`, written with `jax.numpy`. Its floating-point arrays are fitted, so
    it must increase from 0 to infinity whatever their values. The derivative and the inverse
    follow; you may override either with a closed form.

    Examples:
        >>> class Bathtub(ph.transforms.AbstractTransform):
        ...     log_wear: jax.Array
        ...
        ...     def __call__(self, t):
        ...         return jnp.sqrt(t) + jnp.exp(self.log_wear) * t**3
        >>> round(float(Bathtub(jnp.zeros(())).inverse(jnp.array([66.0]))[0]), 9)
        4.0
    """

    # How many of its first parameters only rescale h, which the phases' rates can do as well.
    _redundant: ClassVar[int] = 0

    @abc.abstractmethod
    def __call__(self, t: Tensor) -> Tensor:
        """h(t), for each positive time."""

    @property
    def name(self) -> str:
        """What a result calls it."""
        return type(self).__name__.lower()

    def log_slope(self, t: Tensor) -> Tensor:
        """log h'(t)."""
        return jnp.log(elementwise_slope(self.__call__, on_device(t)))

    def inverse(self, y: Tensor) -> Tensor:
        """The time at which h is y, for each positive y."""
        xp = jnp if is_traced(y, self(on_device(1.0))) else np

        def equation(log_t: Tensor) -> tuple[Tensor, Tensor]:
            t = on_device(xp.exp(log_t))
            log_h = xp.log(xp.asarray(value_of(self, t)))
            return log_h - xp.log(y), xp.exp(xp.asarray(log_slope_of(self, t)) + log_t - log_h)

        # The root is sought in log time, over nearly the whole range of floats.
        low, high, guess = (xp.full(y.shape, x) for x in (-700.0, 700.0, 0.0))
        return xp.exp(increasing_root(equation, xp, low, high, guess))

    def _growth(self) -> Scalar:
        """The limit of h(t) / log(t), which turns the base's decay rate into a tail index."""
        # Over equal steps of log(t), h rises equally if the limit is finite and positive. If the
        # rises shrink the limit is 0, and if they grow it is infinite.
        near, middle, far = stop_gradient(as_floats(self(on_device(np.array([1e25, 1e50, 1e75])))))
        xp, ratio = namespace(near), (far - middle) / (middle - near)
        steady = abs(ratio - 1) < 1e-6
        ends = as_floats(value_of(self, on_device(xp.where(steady, np.array([1e25, 1e50]), 1.0))))
        return xp.where(
            steady, (ends[1] - ends[0]) / np.log(1e25), xp.where(ratio < 1, 0.0, np.inf)
        )

    def _bends_at_zero(self) -> Tensor | bool:
        """Whether its slope at zero is, or may be fitted to be, zero or infinite."""
        nearest, near = as_floats(self.log_slope(np.array([1e-200, 1e-100])))
        return ~(abs(nearest - near) < 1)

    def _log_power(self) -> Scalar:
        """The logarithm of the shape b, or 0 for a transform that has none."""
        return 0.0

    def _degree(self) -> Scalar:
        """The power b for which h(c t) is c^b h(t), or 1 if there is none."""
        return 1.0

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self(on_device(1.0)))

    def _at_random(self, times: np.ndarray, rng: np.random.Generator) -> Self:
        """A random transform of this kind, to start a fit to these evenly spaced quantiles."""
        spread = rng.choice([0.3, 1.0, 3.0])

        def shaken(leaf: object) -> object:
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f":
                return leaf + spread * rng.normal(size=leaf.shape)
            return leaf

        return jax.tree.map(shaken, self)


@final
class Identity(AbstractTransform):
    """$h(t) = t$, for a distribution that is only delayed or cured.

    Examples:
        >>> ph.ExtendedPH(ph.PH([1.0], [[-1.0]]), delay=2.0).transform.name
        'identity'
    """

    def __call__(self, t: Tensor) -> Tensor:
        return t

    def log_slope(self, t: Tensor) -> Tensor:
        return np.zeros(t.shape)

    def inverse(self, y: Tensor) -> Tensor:
        return y

    def _growth(self) -> Scalar:
        return np.inf


@final
class OfFunction(AbstractTransform):
    """The transform that a plain function gives.

    It calls `function(t)` or, if there are parameters to fit, `function(t, parameters)`.
    """

    function: Callable[..., Tensor]
    parameters: Float[Array, "..."] | None

    def __call__(self, t: Tensor) -> Tensor:
        given = () if self.parameters is None else (on_device(self.parameters),)
        return self.function(on_device(t), *given)

    @property
    def name(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return name.replace("<lambda>", "custom")


class AbstractScaled(AbstractTransform):
    """A built-in transform with a scale, held as a logarithm so that any fitted value is valid."""

    log_scale: Float[Array, "*batch"]

    @property
    def scale(self) -> Float[Array, "*batch"]:
        """a, in the unit of time."""
        return on_device(_exp(self.log_scale))

    def _growth(self) -> Scalar:
        return np.inf

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.log_scale)


class AbstractShaped(AbstractScaled):
    """A built-in transform with a shape as well as a scale, both held as logarithms."""

    log_shape: Float[Array, "*batch"]

    def __init__(self, scale: ArrayLike = 1.0, shape: ArrayLike = 1.0) -> None:
        self.log_scale, self.log_shape = _log(scale, "scale"), _log(shape, "shape")

    @property
    def shape(self) -> Float[Array, "*batch"]:
        """The power b."""
        return on_device(_exp(self.log_shape))

    def _log_power(self) -> Scalar:
        return as_floats(self.log_shape)

    def _bends_at_zero(self) -> bool:
        return True

    def _power_of_ratio(self, t: Tensor) -> Tensor:
        """The logarithm of (t/a)^b."""
        return _exp(self.log_shape) * (namespace(self, t).log(t) - as_floats(self.log_scale))

    def _from_power(self, logs: Tensor) -> Tensor:
        """The times at which `_power_of_ratio` has these values."""
        return _exp(as_floats(self.log_scale) + logs / _exp(self.log_shape))

    def _with_random_shape(self, scale: float, logs: np.ndarray, rng: np.random.Generator) -> Self:
        """A transform with this scale, and a random shape that suits the spread of `logs`.

        The shape spreads those logarithms about as widely as a few phases can.
        """
        log_shape = rng.normal(0, 0.7) - np.log(max(logs.std(), 1e-3))
        return assemble(
            type(self), log_scale=np.array(np.log(scale)), log_shape=np.array(log_shape)
        )


@final
class Pareto(AbstractScaled):
    r"""$h(t) = \log(1 + t/a)$. One phase gives the Lomax distribution.

    Args:
        scale: a, in the unit of time.

    Raises:
        InputError: If it is not positive.

    Examples:
        >>> round(float(ph.transforms.Pareto(2.0).inverse(np.log(3.0))), 9)
        4.0
    """

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        self.log_scale = _log(scale, "scale")

    def __call__(self, t: Tensor) -> Tensor:
        return namespace(self, t).log1p(t / _exp(self.log_scale))

    def log_slope(self, t: Tensor) -> Tensor:
        return -namespace(self, t).log(t + _exp(self.log_scale))

    def inverse(self, y: Tensor) -> Tensor:
        return _exp(self.log_scale) * namespace(self, y).expm1(y)

    def _growth(self) -> Scalar:
        return 1.0

    def _at_random(self, times: np.ndarray, rng: np.random.Generator) -> Self:
        return assemble(
            type(self), log_scale=np.array(np.log(rng.choice(times)) + rng.normal(0, 2))
        )


@final
class Gompertz(AbstractScaled):
    """$h(t) = e^{t/a} - 1$. One phase gives the Gompertz distribution.

    Args:
        scale: a, in the unit of time.

    Raises:
        InputError: If it is not positive.

    Examples:
        >>> round(float(ph.transforms.Gompertz(1.0)(np.log(3.0))), 9)
        2.0
    """

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        self.log_scale = _log(scale, "scale")

    def __call__(self, t: Tensor) -> Tensor:
        xp = namespace(self, t)
        return xp.expm1(xp.minimum(t / _exp(self.log_scale), _OVERFLOW))

    def log_slope(self, t: Tensor) -> Tensor:
        ratio = namespace(self, t).minimum(t / _exp(self.log_scale), _OVERFLOW)
        return ratio - as_floats(self.log_scale)

    def inverse(self, y: Tensor) -> Tensor:
        return _exp(self.log_scale) * namespace(self, y).log1p(y)

    def _at_random(self, times: np.ndarray, rng: np.random.Generator) -> Self:
        return assemble(type(self), log_scale=np.array(np.log(times[-1]) - rng.uniform(-1.5, 2.7)))


@final
class Weibull(AbstractShaped):
    """$h(t) = (t/a)^b$. One phase gives the Weibull distribution.

    Args:
        scale: a, in the unit of time.
        shape: b.

    Raises:
        InputError: If either is not positive.

    Examples:
        >>> round(float(ph.transforms.Weibull(2.0, 3.0)(4.0)), 9)
        8.0
    """

    _redundant: ClassVar[int] = 1

    __init__ = AbstractShaped.__init__

    def __call__(self, t: Tensor) -> Tensor:
        return _exp(namespace(self, t).minimum(self._power_of_ratio(t), _OVERFLOW))

    def log_slope(self, t: Tensor) -> Tensor:
        return as_floats(self.log_shape) + self._power_of_ratio(t) - namespace(self, t).log(t)

    def inverse(self, y: Tensor) -> Tensor:
        return self._from_power(namespace(self, y).log(y))

    def _degree(self) -> Scalar:
        return _exp(self.log_shape)

    def _at_random(self, times: np.ndarray, rng: np.random.Generator) -> Self:
        return self._with_random_shape(times[2 * len(times) // 3], np.log(times), rng)


@final
class Loglogistic(AbstractShaped):
    r"""$h(t) = \log(1 + (t/a)^b)$. One phase gives Burr's distribution.

    Args:
        scale: a, in the unit of time.
        shape: b.

    Raises:
        InputError: If either is not positive.

    Examples:
        >>> round(float(np.exp(ph.transforms.Loglogistic(2.0, 3.0)(4.0))), 9)
        9.0
    """

    __init__ = AbstractShaped.__init__

    def __call__(self, t: Tensor) -> Tensor:
        return namespace(self, t).logaddexp(0.0, self._power_of_ratio(t))

    def log_slope(self, t: Tensor) -> Tensor:
        xp = namespace(self, t)
        return as_floats(self.log_shape) - xp.log(t) - xp.logaddexp(0.0, -self._power_of_ratio(t))

    def inverse(self, y: Tensor) -> Tensor:
        xp = namespace(self, y)
        return self._from_power(y + xp.log(-xp.expm1(-y)))

    def _growth(self) -> Scalar:
        return _exp(self.log_shape)

    def _at_random(self, times: np.ndarray, rng: np.random.Generator) -> Self:
        return self._with_random_shape(rng.choice(times), np.log(times) / 2, rng)


@final
class Lognormal(AbstractShaped):
    r"""$h(t) = \log(1 + t/a)^b$. With a shape of 2, the tail is much like a lognormal's.

    Args:
        scale: a, in the unit of time.
        shape: b.

    Raises:
        InputError: If either is not positive.

    Examples:
        >>> round(float(ph.transforms.Lognormal(1.0, 2.0)(np.expm1(3.0))), 9)
        9.0
    """

    __init__ = AbstractShaped.__init__

    def __call__(self, t: Tensor) -> Tensor:
        xp = namespace(self, t)
        return _exp(xp.minimum(_exp(self.log_shape) * xp.log(self._logarithm(t)), _OVERFLOW))

    def log_slope(self, t: Tensor) -> Tensor:
        xp = namespace(self, t)
        power = (_exp(self.log_shape) - 1) * xp.log(self._logarithm(t))
        return as_floats(self.log_shape) + power - xp.log(t + _exp(self.log_scale))

    def inverse(self, y: Tensor) -> Tensor:
        xp = namespace(self, y)
        return _exp(self.log_scale) * xp.expm1(_exp(xp.log(y) / _exp(self.log_shape)))

    def _logarithm(self, t: Tensor) -> Tensor:
        return namespace(self, t).log1p(t / _exp(self.log_scale))

    def _growth(self) -> Scalar:
        log_shape = as_floats(self.log_shape)
        return namespace(log_shape).where(log_shape > 0, np.inf, (log_shape == 0) * 1.0)

    def _at_random(self, times: np.ndarray, rng: np.random.Generator) -> Self:
        scale = rng.choice(times) * np.exp(rng.normal(-1, 2))
        return self._with_random_shape(scale, np.log(np.log1p(times / scale)), rng)


BY_NAME = {
    kind.__name__.lower(): kind for kind in (Pareto, Weibull, Lognormal, Loglogistic, Gompertz)
}
# The logarithm of a value of h at which every duration has long since ended.
_OVERFLOW = 650.0


def value_of(transform: AbstractTransform, t: Tensor) -> Tensor:
    """h(t), with a reverse mode even if a user's h has none."""
    return call_reversibly(transform, t) if _is_traced_user_code(transform, t) else transform(t)


def log_slope_of(transform: AbstractTransform, t: Tensor) -> Tensor:
    """log h'(t), with a reverse mode even if a user's h has none."""
    slope = transform.log_slope
    return call_reversibly(slope, t) if _is_traced_user_code(transform, t) else slope(t)


def _is_traced_user_code(transform: AbstractTransform, t: Tensor) -> bool:
    return is_traced(transform, t) and not is_built_in(transform)


def _exp(value: Scalar) -> Tensor:
    return namespace(value).exp(as_floats(value))


def _log(value: ArrayLike, name: str) -> Array:
    number = positive_scalar(value, name)
    return on_device(namespace(number).log(number))
