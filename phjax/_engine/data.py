"""What the engine knows of the data that a family fits."""

from __future__ import annotations

from typing import Any, ClassVar, TypeAlias

from phjax._numerics.module import Module

# Whatever a family's `data` method gives. The engine only passes it on.
Target: TypeAlias = Any


class AbstractData(Module):
    """The base of phjax's own classes of data. One is equal only to itself, so that it can be a
    key, and what has been worked out from it can be kept while it lives.

    Attributes:
        is_stand_in: Whether it holds only an outline, for a loss that has left its data behind.
    """

    is_stand_in: ClassVar[bool] = False

    __hash__ = object.__hash__
    __eq__ = object.__eq__
