"""A structure of the user's own."""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast, final

import numpy as np
from jaxtyping import ArrayLike, Bool, PRNGKeyArray

from phjax._checks import checked_order, reject
from phjax._durations.distributions.validity import check_absorbing
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.representations.pattern import Pattern
from phjax._durations.representations.patterned import AbstractPatterned
from phjax._errors import InputError
from phjax._numerics.backend import Tensor


@final
class Masked(AbstractPatterned):
    """Any pattern of allowed starts, jumps and exits.

    Args:
        starts: Whether the chain may start in each phase.
        jumps: Whether it may jump from the row's phase to the column's; the diagonal is ignored.
        exits: Whether it may end from each phase.
        key: Draws random parameters.

    Raises:
        InputError: If no start is allowed, or some phase has no way to an exit.

    Examples:
        >>> retry = ph.Masked([1, 0], [[0, 1], [1, 0]], [0, 1])
        >>> retry.n_parameters
        2
    """

    def __init__(
        self,
        starts: Bool[ArrayLike, " n"],
        jumps: Bool[ArrayLike, "n n"],
        exits: Bool[ArrayLike, " n"],
        *,
        key: PRNGKeyArray | None = None,
    ) -> None:
        order = checked_order(np.size(starts))
        entered, ending = _flags(starts, "starts", (order,)), _flags(exits, "exits", (order,))
        moves = _flags(jumps, "jumps", (order, order)) & ~np.eye(order, dtype=bool)
        if not entered.any():
            raise InputError("starts allows no phase: mark at least one.")
        check_absorbing(moves, ending, "This pattern cannot be absorbed")
        self._initialise(_hashable_masks(entered, moves, ending), key)

    @classmethod
    def _make_pattern(cls, shape: Hashable) -> Pattern:
        starts, routes = (np.frombuffer(part, bool) for part in cast(tuple[bytes, bytes], shape))
        return Pattern(starts, routes.reshape(len(starts), -1), np.arange(len(starts)))

    @classmethod
    def _shape_of(cls, kernel: MatrixKernel) -> tuple[bytes, bytes]:
        # An exit this far below its phase's rate is only the rounding error of the row's sum.
        exits = kernel.exits > -1e-14 * np.diagonal(kernel.matrix)
        return _hashable_masks(kernel.alpha > 0, kernel.matrix > 0, exits)


def _flags(given: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The argument with this name as a mask, once its shape and its entries have been checked."""
    flags = np.asarray(given, float)
    if flags.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {flags.shape}.")
    reject(~np.isin(flags, (0, 1)), flags, name, "use True or 1 to allow, False or 0 to forbid.")
    return flags == 1


def _hashable_masks(starts: Tensor, jumps: Tensor, exits: Tensor) -> tuple[bytes, bytes]:
    """The starts and the routes as bytes, since a model's `_shape` must be hashable."""
    return starts.tobytes(), np.column_stack([jumps, exits]).tobytes()
