"""Many cells, sorted by how they are written."""

from __future__ import annotations

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phjax._reading.cells.kinds import Kind, kind_of

ONE_DIGIT = bytes.maketrans(b"0123456789", b"1" * 10)
# Only this many of a column's commonest shapes are studied.
_MOST_SHAPES = 500
# A column of text with this share of values in it may be a column of values.
_SHARE_OF_VALUES = 0.1


class Shapes(NamedTuple):
    """The shapes of a column's cells, where a shape is a text with every digit replaced by 1.

    Even a long column has only a few shapes, so it is cheap to study each. `distinct` lists them,
    and `indices` gives each row's place in that list.
    """

    distinct: list[str]
    indices: np.ndarray

    @classmethod
    def of(cls, texts: Sequence[str]) -> Shapes:
        # Bytes translate several times faster than text does.
        joined = "\0".join(texts).encode(errors="replace").translate(ONE_DIGIT).decode() + "\0"
        first = joined[: joined.find("\0") + 1]
        if len(joined) == len(first) * len(texts) and joined == first * len(texts):
            return cls([first[:-1]], np.zeros(len(texts), int))
        shapes = joined.split("\0")[:-1]
        if len(shapes) != len(texts):
            # Some cell holds the separator itself, so each is translated alone.
            shapes = [re.sub("[0-9]", "1", text) for text in texts]
        index = {shape: i for i, shape in enumerate(dict.fromkeys(shapes))}
        return cls(list(index), np.fromiter(map(index.__getitem__, shapes), int, len(shapes)))

    def prevailing_kind(self) -> Kind:
        """Returns the commonest kind of value, or `TEXT` if nearly all the cells are words."""
        kinds: collections.Counter[Kind] = collections.Counter()
        counts = np.bincount(self.indices)
        for index in np.argsort(-counts, kind="stable")[:_MOST_SHAPES]:
            kinds[kind_of(self.distinct[index])] += counts[index]
        kinds.pop(Kind.EMPTY, 0)
        words = kinds.pop(Kind.TEXT, 0)
        if kinds.total() < _SHARE_OF_VALUES * words:
            return Kind.TEXT
        return kinds.most_common(1)[0][0] if kinds else Kind.EMPTY
