"""Light pytrees for use inside phjax, and modules made without their constructors."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import equinox as eqx
import jax

Module = TypeVar("Module", bound=eqx.Module)


def static() -> Any:
    """Marks a record's field as part of its structure, rather than a leaf."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record(abc.ABC):  # noqa: B024
    """A dataclass that is a pytree, and is never changed.

    It stands in for an Equinox module inside phjax. Making one of those costs some 50 microseconds,
    which would be most of the host's time in a search.
    """

    def __init_subclass__(cls) -> None:
        # JAX takes two dataclasses with like fields for one structure, unless a field tells them
        # apart. It could then run the program of one for the other.
        name = f"{cls.__module__}.{cls.__qualname__}"
        kind = dataclasses.field(default=name, repr=False, kw_only=True, metadata={"static": True})
        cls.__annotations__["_kind"] = str
        setattr(cls, "_kind", kind)  # noqa: B010
        # Each method that a dataclass generates slows the import, so it gets only its constructor.
        # The type checker sees to it that no field is changed.
        dataclasses.dataclass(eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in vars(self).items() if name != "_kind")
        return f"{type(self).__name__}({', '.join(fields)})"

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def assemble(kind: type[Module], **fields: object) -> Module:
    """A module with these fields, without the checks of its constructor."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module
