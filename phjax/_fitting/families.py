"""Finds the family that a call is about."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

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
    if len({type(family) for family in families}) > 1:
        raise InputError("These models are of different families, and cannot be compared.")
    if families:
        return families[0]
    for given in data:
        parts = [part for _, part in given._parts()] if isinstance(given, AbstractLoss) else [given]
        for part in parts:
            if family := family_of(part):
                return family
    return DURATIONS
