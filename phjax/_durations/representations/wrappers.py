"""Models that transform, delay or cure another."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Self, cast, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import refuse
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.extended import ExtendedPH, extended
from phjax._durations.representations.wrapped_structure import WrappedStructure
from phjax._durations.representations.wrapper_spaces import (
    CureSpace,
    ExtensionSpace,
    FreeDelaySpace,
    GivenDelaySpace,
    TransformSpace,
    WrapperSpace,
)
from phjax._engine.family import BuiltInMember, family_of
from phjax._engine.models.representation import (
    AbstractRepresentation,
    needs_order,
    point_of,
    unfrozen,
)
from phjax._engine.models.structure import Model, Point
from phjax._engine.models.vectors import Given, from_vector, to_vector
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    arrays_on_device,
    as_floats,
    is_traced,
    namespace,
    on_device,
    on_host,
    quiet,
)
from phjax._numerics.records import assemble
from phjax.transforms import BY_NAME, AbstractTransform, OfFunction


class AbstractWrapper(AbstractRepresentation):
    """The base of the wrappers, each of which adds one feature to a continuous representation.

    Attributes:
        model: What it wraps. If that is a class, the wrapper stands for one model of each order,
            and takes `order=` as the class does.
    """

    model: Model

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.model.dist().order

    @property
    def n_parameters(self) -> int:
        """The dimension of the family of distributions, as AIC and BIC count it."""
        return self._point().n_parameters

    @abc.abstractmethod
    def _space(self) -> WrapperSpace: ...

    @property
    def _needs_order(self) -> bool:
        return needs_order(self.model)

    def _label(self) -> str:
        return type(self).__name__

    def _wrap(self, model: Model | type[Model]) -> None:
        """Sets `model`, once it is seen to be one that this wrapper can take."""
        *wrappers, inner = nested_models(model)
        if type(self) in map(type, wrappers):
            raise InputError(f"The model is {type(self).__name__} already; it can be so only once.")
        if not callable(getattr(inner, "dist", None)):
            raise TypeError(
                f"{type(self).__name__} takes a representation, such as ph.CF1(3), "
                f"not {type(inner).__name__}."
            )
        require_duration_model(inner, type(self).__name__)
        if getattr(inner, "_discrete", False):
            raise InputError(f"{type(self).__name__} takes a continuous model, not a discrete one.")
        self.model = model  # type: ignore[assignment]

    def _around(self, model: Model) -> Self:
        """A copy of this wrapper around another model."""
        return assemble(type(self), **vars(self) | {"model": model})

    def _point(self) -> Point:
        # The wrapper's own parameters are the arrays that are left when its model is taken out.
        inner = point_of(self.model)
        template = on_host(assemble(type(self), **vars(self) | {"model": None}))
        own = to_vector(template)

        def build(model: Model, vector: Tensor) -> Model:
            filled = from_vector(template, vector)
            return arrays_on_device(filled)._around(model)

        place = slice(inner.size, inner.size + len(own))
        structure = WrappedStructure(
            inner.structure, on_host(self._space()), place, self._label(), build
        )
        held = None if inner.held is None else np.append(inner.held, np.zeros(len(own), bool))
        vector = namespace(inner.vector, own).concatenate([inner.vector, own])
        return Point(structure, vector, held)


class AbstractExtension(AbstractWrapper):
    """A wrapper that gives an `ExtendedPH`."""

    def dist(self) -> ExtendedPH:
        """The distribution that the current parameters stand for."""
        return extended(self.model.dist(), **{self._space().field: self._value()})

    @abc.abstractmethod
    def _space(self) -> ExtensionSpace: ...

    @abc.abstractmethod
    def _value(self) -> AbstractTransform | Scalar: ...


@final
class Transformed(AbstractExtension):
    """A model whose time runs by a transform h: P(X > t) = alpha exp(T h(t)) 1.

    This is the inhomogeneous phase-type distribution of Albrecher and Bladt (2019). The transform
    sets the tail, which may be a power, and the phases shape the body.

    Args:
        model: A continuous representation, or a class of them.
        transform: "pareto", "weibull", "lognormal", "loglogistic" or "gompertz"; an instance from
            `phjax.transforms`; or your own function of time that rises from 0 to infinity,
            written with `jax.numpy`.
        parameters: If given, your function is called as `transform(t, parameters)`, and these are
            fitted too. It must rise whatever their values.

    Raises:
        InputError: If the name is unknown, or the function does not rise from 0 to infinity.

    Examples:
        >>> losses = np.random.default_rng(0).pareto(1.5, size=5000)
        >>> result = ph.fit(losses, ph.Transformed(ph.CF1(1), "pareto"))
        >>> round(float(result.dist.tail_index), 1), float(result.dist.var())
        (1.4, inf)
    """

    transform: AbstractTransform

    def __init__(
        self,
        model: Model | type[Model],
        transform: str | Callable[..., ArrayLike],
        parameters: ArrayLike | None = None,
    ) -> None:
        self._wrap(model)
        if parameters is not None and isinstance(transform, str | AbstractTransform):
            raise InputError(
                "parameters= is for a function of your own. To start elsewhere, pass an "
                "instance, such as ph.transforms.Pareto(scale=2)."
            )
        if isinstance(transform, str) and transform.lower().replace("-", "") in BY_NAME:
            self.transform = BY_NAME[transform.lower().replace("-", "")]()
        elif isinstance(transform, type) or not callable(transform):
            raise InputError(
                f"The transform must be one of {', '.join(BY_NAME)}, an instance or a function; "
                f"not {transform!r}."
            )
        elif isinstance(transform, AbstractTransform):
            self.transform = _checked_transform(transform)
        else:
            given = None if parameters is None else on_device(as_floats(parameters))
            self.transform = _checked_transform(OfFunction(transform, given))  # type: ignore[arg-type]

    def _space(self) -> ExtensionSpace:
        return TransformSpace(self.transform)

    def _value(self) -> AbstractTransform:
        return self.transform

    def _label(self) -> str:
        return f"{self.transform.name}-transformed"


@final
class Delayed(AbstractExtension):
    """A model that starts after a delay, so that no positive duration is shorter.

    The likelihood of a delay can rise all the way to the shortest time. So an estimated one also
    scores the logarithm of the room that it leaves below that time. For an exponential, this gives
    the unbiased estimate.

    Args:
        model: A continuous representation, or a class of them.
        delay: In the unit of the data, even inside a `Transformed`. With None, it is estimated.
            It may be traced, and is then still no parameter.

    Attributes:
        log_delay: The parameter of an estimated delay, or None.

    Raises:
        InputError: If the delay is negative, or the model is discrete or delayed already.

    Examples:
        >>> result = ph.fit([5.0, 6.0, 7.0, 10.0], ph.Delayed(ph.CF1(1)))
        >>> round(float(result.dist.delay), 3)
        4.333
    """

    log_delay: Float[Array, "*batch"] | None
    # A concrete delay is no leaf, so that a user's own loop over the model's leaves cannot move it.
    _concrete_delay: float | None = eqx.field(static=True)
    _traced_delay: Given | None

    def __init__(self, model: Model | type[Model], delay: Scalar | None = None) -> None:
        self._wrap(model)
        self.log_delay = on_device(0.0) if delay is None else None
        given = None if delay is None else _checked_delay(delay)
        self._concrete_delay = None if given is None or is_traced(given) else float(given)
        self._traced_delay = Given(given) if is_traced(given) else None

    @property
    def given_delay(self) -> Scalar | None:
        """A delay that was given, or None."""
        if self._traced_delay is None:
            return self._concrete_delay
        delay = as_floats(self._traced_delay.value)
        return delay if is_traced(delay) or delay.ndim else float(delay)

    def _space(self) -> ExtensionSpace:
        if self.given_delay is None:
            return FreeDelaySpace()
        return GivenDelaySpace(as_floats(self.given_delay)[()])

    def _value(self) -> Scalar:
        if self.given_delay is not None:
            return self.given_delay
        return namespace(self.log_delay).exp(as_floats(self.log_delay))

    def _label(self) -> str:
        return f"{self.given_delay:g}-delayed" if isinstance(self.given_delay, float) else "delayed"


@final
class Cured(AbstractExtension):
    """A model in which a share of the durations, which is estimated, never ends.

    The share can be told from a slow phase only if rows are watched well beyond the last end. A
    fit warns where they are not.

    Args:
        model: A continuous representation, or a class of them.

    Attributes:
        cure_logit: The log-odds of never ending.

    Raises:
        InputError: If the model is discrete, or cured already.

    Examples:
        >>> relapses = ph.Sample([1.0, 2.0, 3.0, 90.0], event=[1, 1, 1, 0])
        >>> round(float(ph.fit(relapses, ph.Cured(ph.CF1(1))).dist.cured_share), 3)
        0.25
    """

    cure_logit: Float[Array, "*batch"]

    def __init__(self, model: Model | type[Model]) -> None:
        self._wrap(model)
        self.cure_logit = on_device(-1.0)

    def _space(self) -> ExtensionSpace:
        return CureSpace()

    def _value(self) -> Scalar:
        return CureSpace().value(as_floats(self.cure_logit)[None])

    def _label(self) -> str:
        return "cured"


def require_duration_model(model: object, purpose: str) -> None:
    if (family := family_of(model)) is not None and not isinstance(model, AbstractDistribution):
        raise InputError(
            f"{purpose} needs a model of durations, not one of the family {type(family).__name__}."
        )


def require_duration_kernel(kernel: object) -> None:
    """Refuses a user's model of another family, which shows only in what its `dist` gives."""
    if isinstance(kernel, BuiltInMember):
        raise InputError(
            "The data was taken for independent durations, but this model is of the family "
            f"{type(kernel._family()).__name__}. {kernel._advice_if_misplaced}"
        )


def nested_models(model: Model | type[Model]) -> Iterator[object]:
    """The model's wrappers from the outermost, and then what they wrap, each without `Frozen`."""
    inner = unfrozen(cast(Model, model))
    yield inner
    if isinstance(inner, AbstractWrapper):
        yield from nested_models(inner.model)


def with_innermost(model: Model | type[Model], change: Callable[..., Model]) -> Model:
    """The same wrappers, around what `change` makes of the model inside them all."""
    if isinstance(model, AbstractWrapper):
        return model._around(with_innermost(model.model, change))
    return change(model)


def wrapped(
    model: Model | type[Model], transform: str | None, delay: float | bool, cure: bool
) -> Model | type[Model]:
    """The model inside the wrappers that these options ask for.

    A `delay` of True is estimated, and with False there is none.
    """
    model = model if transform is None else Transformed(model, transform)
    model = model if delay is False else Delayed(model, None if delay is True else delay)
    return Cured(model) if cure else model


def _checked_delay(delay: Scalar) -> Tensor:
    def message() -> str:
        return f"The delay must be a finite number that is not negative, or None; not {delay!r}."

    number = as_floats(delay)
    if isinstance(delay, bool) or number.ndim:
        raise InputError(message())
    return number * refuse(~((number >= 0) & (number < np.inf)), message)


@quiet
def _checked_transform(transform: AbstractTransform) -> AbstractTransform:
    """The transform, once its values at many times show that it rises from 0 to infinity."""
    # The first time stands for zero, and the last two show whether the transform levels off.
    times = np.concatenate([[1e-300], np.geomspace(1e-3, 1e3, 4000), [1e50, 1e100]])
    try:
        # One that branches on its values cannot be fitted, but still gives a distribution.
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            jax.eval_shape(lambda t: transform(t), times)
    except jax.errors.TracerArrayConversionError as error:
        raise InputError("Write the transform with jax.numpy: its slope is needed.") from error
    values = transform(on_device(times))
    if is_traced(values):
        return transform
    values = np.asarray(values)
    rises = values.shape == times.shape and np.all(values[1:-2] >= values[:-3] * (1 - 1e-9))
    if not (rises and values[-3] > values[0] and 0 <= values[0] <= 1e-2 * values[1]):
        raise InputError(
            "A transform must act on each time by itself, start from 0 at time 0, and only rise."
        )
    if values[-1] <= values[-2] < 1e100:
        raise InputError(
            f"A transform must rise to infinity, and this one stops at {values[-1]:.6g}. "
            "For durations that may never end, use ph.Cured."
        )
    return transform
