"""The interface of a representation, and the freezing of its parameters."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from phjax._engine.kernels import Distribution
from phjax._engine.models.module_structure import ModuleStructure
from phjax._engine.models.structure import Model, Point
from phjax._engine.models.vectors import (
    from_vector,
    parameter_arrays,
    to_vector,
    with_parameter_arrays,
)
from phjax._errors import InputError
from phjax._numerics.backend import is_traced
from phjax._numerics.module import Module
from phjax._numerics.records import assemble


class AbstractRepresentation(Module):
    """A model, with unconstrained real parameters as its floating-point arrays.

    A subclass needs only fields and `dist`, which must give a valid distribution for any finite
    values. It may add:

    - an attribute `n_parameters`, which corrects the count used for AIC and BIC;
    - an attribute `family`, if it models something other than a duration: see `AbstractFamily`;
    - for a duration, a field called `log_rates`, which is shifted to the target's unit of time when
      starts are drawn;
    - for a duration, a class method `from_dist(dist)`, which lets `init=` take a distribution and
      the search try its best acyclic fits. It raises `ValueError` for one that it cannot hold.

    Examples:
        >>> class Doubling(ph.AbstractRepresentation):
        ...     log_rates: jax.Array
        ...
        ...     def dist(self):
        ...         return ph.PH([1, 0], jnp.exp(self.log_rates) * jnp.array([[-1, 1], [0, -2]]))
        >>> round(float(ph.fit([1.0, 2.0, 6.0], Doubling(jnp.zeros(()))).dist.mean()), 1)
        3.0
    """

    @abc.abstractmethod
    def dist(self) -> Distribution:
        """The distribution that the current parameters stand for."""

    def _point(self) -> Point:
        return Point(ModuleStructure(self), to_vector(self))


@final
class Frozen(AbstractRepresentation):
    """A representation with some parameters held where they are, in fits and in gradients.

    Args:
        model: The representation, holding the values to keep.
        **fields: For each field to hold: True for all of it, or indices, or a boolean mask. It may
            belong to a model or a transform inside, as `log_shape` does.

    Raises:
        InputError: If the model has no such field, or an index is out of its range.

    Examples:
        >>> start = ph.HyperErlang((1, 1), means=[1.0, 5.0])
        >>> fitted = ph.fit([0.5, 1.0, 9.0], ph.Frozen(start, log_rates=True)).model
        >>> fitted.model.means.round(6).tolist()
        [1.0, 5.0]
    """

    model: Model
    # For each array of parameters, its shape and the flat indices that are held.
    _held: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(self, model: Model, **fields: ArrayLike | Sequence[int] | slice) -> None:
        point = point_of(model)
        model, held = unfrozen(model), ~point.free
        # Each mask is a view of `held`, so setting its entries sets them in `held` too.
        masks = from_vector(model, held)
        for name, which in fields.items():
            for mask in _masks_named(name, masks, held):
                try:
                    mask[which if isinstance(which, slice) else _as_index(which)] = True
                except IndexError as error:
                    raise InputError(f"{name} has shape {mask.shape}: {error}") from None
        self.model, self._held = model, _held_indices(model, held)

    def dist(self) -> Distribution:
        """The distribution, with no gradient through the frozen parameters."""
        if not is_traced(self.model):
            return self.model.dist()
        pairs = zip(self._masks(), parameter_arrays(self.model), strict=True)
        held = [jnp.where(mask, jax.lax.stop_gradient(array), array) for mask, array in pairs]
        return with_parameter_arrays(self.model, held).dist()

    def _masks(self) -> list[np.ndarray]:
        """For each array of parameters, a mask of the entries that are held."""
        return [
            np.isin(np.arange(np.prod(shape, dtype=int)), indices).reshape(shape)
            for shape, indices in self._held
        ]

    def _point(self) -> Point:
        inner = point_of(self.model)
        return Point(inner.structure, inner.vector, np.concatenate(self._masks(), axis=None))


def point_of(model: Model) -> Point:
    """Takes a model apart into its structure and its vector, and refuses what is no model."""
    if isinstance(model, AbstractRepresentation):
        return model._point()
    if isinstance(model, type) or not callable(getattr(model, "dist", None)):
        hint = f" For an order, write order={model}." if isinstance(model, int) else ""
        if isinstance(model, list) or getattr(model, "ndim", None) == 1:
            hint = " To give events, write ph.Sample(times, event=events) as the data."
        kind = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(f"The model must be a representation, such as ph.CF1(4), not {kind}.{hint}")
    return Point(ModuleStructure(model), to_vector(model))


def model_at(point: Point) -> Model:
    """Builds the user's model from a point, as a `Frozen` one if any parameters are held."""
    model = point.structure.model(point.vector)
    if point.held is None:
        return model
    return assemble(Frozen, model=model, _held=_held_indices(model, point.held))


def needs_order(model: object) -> bool:
    """Whether `model` stands for one model of each order, as a class or a wrapper of one does."""
    return isinstance(model, type) or getattr(model, "_needs_order", False)


def unfrozen(model: Model) -> Model:
    return model.model if isinstance(model, Frozen) else model


def _masks_named(name: str, masks: Model, held: np.ndarray) -> list[np.ndarray]:
    """The masks of the parameters in the field with this name.

    `masks` is a model whose parameters are views of `held`. The field may belong to a model inside
    it. If several fields have the name, the outermost are taken.
    """
    parameters = [
        ([getattr(key, "name", None) for key in path], mask)
        for path, mask in jax.tree.leaves_with_path(masks)
        if getattr(mask, "base", None) is held
    ]
    named = [(names.index(name), mask) for names, mask in parameters if name in names]
    if not named:
        known = list(dict.fromkeys(names[-1] for names, _ in parameters))
        raise InputError(f"{type(masks).__name__} has no parameter {name!r}, only {known}.")
    outermost = min(depth for depth, _ in named)
    return [mask for depth, mask in named if depth == outermost]


def _as_index(which: ArrayLike | Sequence[int]) -> np.ndarray:
    """The user's indices or mask as an array. NumPy would take an empty list for floats."""
    return np.asarray(which) if np.size(which) else np.zeros(0, int)


def _held_indices(
    model: Model, held: np.ndarray
) -> tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]:
    """Turns a flat mask into the hashable form that `Frozen._held` keeps."""
    arrays = parameter_arrays(model)
    parts = np.split(held, np.cumsum([array.size for array in arrays])[:-1])
    return tuple(
        (array.shape, tuple(np.flatnonzero(part).tolist()))
        for array, part in zip(arrays, parts, strict=True)
    )


def parameters_record(model: Model) -> dict[str, Any]:
    """The model's parameters, and the places of any that are frozen, as plain values."""
    point = point_of(model)
    frozen = {} if point.held is None else {"frozen": np.flatnonzero(point.held).tolist()}
    return {"parameters": point.values.tolist(), **frozen}


def with_recorded_parameters(blank: Model, record: dict[str, Any]) -> Model:
    """A model like `blank`, with the parameters that `parameters_record` wrote."""
    point = point_of(blank).with_parameters(np.array(record["parameters"], float))
    if "frozen" in record:
        held = np.zeros(point.size, bool)
        held[record["frozen"]] = True
        point = Point(point.structure, point.vector, held)
    return model_at(point)
