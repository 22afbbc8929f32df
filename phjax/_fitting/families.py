"""Finds the family that a call is about."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import equinox as eqx

from phjax._durations.family import DURATIONS
from phjax._durations.targets.coerce import TargetLike
from phjax._engine.family import AbstractFamily, family_of
from phjax._engine.objectives.losses import AbstractLoss
from phjax._errors import InputError

# Durations in any of their forms, or the data of another family.
DataLike: TypeAlias = TargetLike | Any


def family_for(models: Iterable[object], *data: object) -> AbstractFamily:
    """The family of each model, or else of the data or the loss. The default is durations."""
    models, parts = [model for model in models if model is not None], list(_parts_of(data))
    if not models and all(isinstance(part, AbstractLoss | None) for part in parts):
        # A loss of durations may have been made from another family's data.
        parts += [part._reference_target() for part in parts if isinstance(part, AbstractLoss)]
    default = next(filter(None, map(family_of, parts)), DURATIONS)
    families = [family_of(model) or default for model in models]
    if not all(_is_same(family, families[0]) for family in families):
        raise InputError(
            "These models are of different families, so they cannot share a search. Fit each "
            "family by a call of its own."
        )
    return families[0] if families else default


def _parts_of(data: Iterable[object]) -> Iterator[object]:
    """Each target itself, and each part of each loss."""
    for given in data:
        if isinstance(given, AbstractLoss):
            yield from (part for _, part in given._parts())
        else:
            yield given


def _is_same(one: AbstractFamily, other: AbstractFamily) -> bool:
    """Two instances of one class differ if their attributes do."""
    return one is other or (
        type(one) is type(other) and bool(eqx.tree_equal(vars(one), vars(other)))
    )
