"""Pads structures with idle phases, so that many kinds and orders share one compiled program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from phjax._checks import MAX_BUILT_ORDER
from phjax._durations.kernels.erlang import MOST_SUMMED_PHASES
from phjax._durations.representations.mixtures import (
    PADDED_BRANCHES,
    MixtureStructure,
    branch_space,
)
from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.spaces import BranchSpace
from phjax._durations.representations.wrapped_structure import WrappedStructure, core_of
from phjax._engine.models.structure import Point, Space, Structure
from phjax._engine.objectives.criterion import Start
from phjax._numerics.padding import bucket, pad_to

# A vector that is longer than this keeps its own size.
_MOST_PADDED_PARAMETERS = 512


def shared_order(structure: Structure, order: int) -> int:
    """The order at which structures of this kind share programs with those of nearby orders."""
    if isinstance(core_of(structure), MixtureStructure) and order > MOST_SUMMED_PHASES:
        # From here the kernel works by branches, and the order costs it nothing.
        return MAX_BUILT_ORDER
    next_multiple_of_16 = (order + 15) // 16 * 16
    return min(bucket(order, 4), next_multiple_of_16)


def padded_starts(points: Sequence[Point], order: int) -> list[Start]:
    """Starts of one shape, for points of one kind of structure."""
    size = _shared_size(core_of(points[0].structure), max(point.size for point in points), order)
    cores = [core_of(point.structure) for point in points]
    most = max(len(core.shapes) if isinstance(core, MixtureStructure) else 0 for core in cores)
    return [
        Start(
            _padded_space(point.structure, order, most),
            pad_to(point.vector, size, 0.0),
            pad_to(point.free, size, False),
        )
        for point in points
    ]


def _shared_size(structure: Structure, size: int, order: int) -> int:
    """The length to which a vector of this size is padded."""
    if not isinstance(structure, PatternStructure) or size > _MOST_PADDED_PARAMETERS:
        return size
    if isinstance(structure, MixtureStructure):
        order = min(order, PADDED_BRANCHES)
    return bucket(size, bucket(2 * order, 32))


def _padded_space(structure: Structure, order: int, most_branches: int) -> Space:
    """The structure's space, padded to this order and, for a mixture, to enough branches."""
    if isinstance(structure, WrappedStructure):
        return structure.around(_padded_space(structure.inner, order, most_branches)).padded()
    if not isinstance(structure, PatternStructure):
        return structure.space()
    space = structure.space(order)
    if isinstance(space, BranchSpace) and len(space.shapes) < most_branches:
        shapes = cast(MixtureStructure, structure).shapes
        return branch_space(shapes, bucket(most_branches, min(order, PADDED_BRANCHES)), order)
    return space
