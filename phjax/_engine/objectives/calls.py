"""The call of a public function that makes a built-in loss or constraint."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple


class Call(NamedTuple):
    """A record of the public call that makes a built-in loss or constraint again.

    Attributes:
        function: The function's name from the top of the package, such as "losses.nll".
        arguments: Its arguments by name. An argument may itself be a loss.
    """

    function: str
    arguments: Mapping[str, object]
