"""Pickles jobs for other processes, with any classes that the user's script defines."""

from __future__ import annotations

import dataclasses
import inspect
import io
from typing import Any

import cloudpickle
import equinox as eqx


def dumps(value: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle that can carry Equinox modules and subclasses of abstract classes.

    cloudpickle sends a class that cannot be imported as an empty class, and fills that in later.
    But Equinox registers a module's fields, and ABCMeta its abstract methods, when the class is
    made. So the empty class is told of both.
    """

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, type) and isinstance(reduced, tuple):
            for namespace in (each for each in reduced[1] if isinstance(each, dict)):
                namespace.update(_declarations(value))
        return reduced


def _declarations(kind: type) -> dict[str, Any]:
    """Stand-ins for the fields of this class, and for the abstract methods that it writes."""
    inherited = (getattr(base, "__abstractmethods__", ()) for base in kind.__bases__)
    written = {name: None for names in inherited for name in names if name in vars(kind)}
    if not issubclass(kind, eqx.Module):
        return written
    own = inspect.get_annotations(kind)
    fields = {
        field.name: _Field(field.metadata.get("static", False))
        for field in dataclasses.fields(kind)  # type: ignore[arg-type]
        if field.name in own
    }
    return written | fields | {"__annotations__": dict.fromkeys(fields, object)}


@dataclasses.dataclass
class _Field:
    """A field's declaration, which is made anew where it is unpickled."""

    is_static: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _declared, (self.is_static,)


def _declared(is_static: bool) -> Any:
    # Keyword fields may come in any order, whichever of the real ones have defaults.
    return eqx.field(static=is_static, kw_only=True)
