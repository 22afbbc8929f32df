"""Which transforms, delay and cure an automatic fit may use."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from phjax._durations.representations.named import CF1
from phjax._durations.representations.wrappers import wrapped
from phjax._engine.models.structure import ModelLike
from phjax.transforms import BY_NAME


class Extensions(NamedTuple):
    """The arguments of `auto_fit` that allow more than plain chains and mixtures."""

    transforms: str | Sequence[str] | bool = False
    delay: float | bool = False
    cure: bool = False

    def names(self) -> list[str]:
        """The names of the allowed transforms."""
        if isinstance(self.transforms, bool):
            return list(BY_NAME) if self.transforms else []
        return [self.transforms] if isinstance(self.transforms, str) else list(self.transforms)

    def models(self) -> list[ModelLike]:
        """A chain with each combination of the allowed extensions, except the plain chain."""
        delays = [False] if self.delay is False else [False, self.delay]
        cures = [False, True] if self.cure else [False]
        _plain, *extended = itertools.product([None, *self.names()], delays, cures)
        return [wrapped(CF1, *choice) for choice in extended]
