"""The call of a public function that makes a built-in loss or constraint."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple


class Call(NamedTuple):
    """`function` is named as from the package, such as "losses.nll". An argument may be a loss."""

    function: str
    arguments: Mapping[str, object]
