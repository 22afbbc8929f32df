"""Finds the family that a call is about."""

from __future__ import annotations

from collections.abc import Iterable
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
    """The family of the models, or else of the data or the loss. The default is durations."""
    families = [family_of(model) or DURATIONS for model in models if model is not None]
    if not all(_is_same(family, families[0]) for family in families):
        raise InputError(
            "These models are of different families, so they cannot share a search. Fit each "
            "family by a call of its own."
        )
    if families:
        return families[0]
    for given in data:
        parts = [part for _, part in given._parts()] if isinstance(given, AbstractLoss) else [given]
        for part in parts:
            if family := family_of(part):
                return family
    return DURATIONS


def _is_same(one: AbstractFamily, other: AbstractFamily) -> bool:
    """Two instances of one class differ if their attributes do."""
    return one is other or (
        type(one) is type(other) and bool(eqx.tree_equal(vars(one), vars(other)))
    )
