"""The base of phjax's public pytrees."""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax

from phjax._numerics.promotion import make_methods_promoting


@jax.tree_util.register_pytree_node_class
class BoundMethod:
    """A bound method that is a pytree, like Equinox's, and hashable, like Python's.

    So `dist.sf` can be the argument of a jitted function, and `jax.jit(dist.sf)` works too.
    """

    def __init__(self, function: Callable[..., Any], owner: object) -> None:
        self.__func__, self.__self__, self.__doc__ = function, owner, function.__doc__

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__func__(self.__self__, *args, **kwargs)

    @property
    def __wrapped__(self) -> types.MethodType:
        return types.MethodType(self.__func__, self.__self__)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__func__, name)

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoundMethod) and self.__wrapped__ == other.__wrapped__

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return BoundMethod, (self.__func__, self.__self__)

    def tree_flatten(self) -> tuple[tuple[object], Callable[..., Any]]:
        return (self.__self__,), self.__func__

    @classmethod
    def tree_unflatten(cls, function: Callable[..., Any], children: tuple[object]) -> Self:
        return cls(function, *children)


def _attribute(module: object, name: str, /) -> Any:
    """The module's attribute, with a public method wrapped as a `BoundMethod`."""
    found = object.__getattribute__(module, name)
    if type(found) is types.MethodType and found.__self__ is module and name[0] != "_":
        return BoundMethod(found.__func__, module)
    return found


class Module(eqx.Module):
    """An Equinox module whose public methods, once bound, are `BoundMethod`s.

    Those that phjax defines also work under JAX's strict promotion settings.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("phjax."):
            make_methods_promoting(cls)

    if not TYPE_CHECKING:
        __getattribute__ = _attribute
