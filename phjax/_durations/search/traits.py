"""What the search can use about each kind of structure."""

from __future__ import annotations

from phjax._durations.representations.mixtures import (
    DiscreteHyperErlang,
    Erlang,
    HyperErlang,
    HyperExponential,
)
from phjax._durations.representations.named import (
    CF1,
    Acyclic,
    Coxian,
    DiscreteCF1,
    General,
    GeneralizedCoxian,
    HypoExponential,
    Unicyclic,
)
from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.wrapped_structure import WrappedStructure
from phjax._durations.representations.wrapper_spaces import ExtensionSpace
from phjax._engine.models.module_structure import ModuleStructure
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point, Structure

_CHAINS = (CF1, DiscreteCF1)
_ACYCLIC = (*_CHAINS, Coxian, GeneralizedCoxian, Acyclic)
_MIXTURES = (Erlang, HyperExponential, HyperErlang, DiscreteHyperErlang)


def is_chain(structure: Structure) -> bool:
    """Whether the structure is a chain: the series of phases that the search grows."""
    return _kind_of(structure) in _CHAINS


def spans_acyclic(structure: Structure) -> bool:
    """Whether the structure holds just the acyclic distributions, as the chains do."""
    return _kind_of(structure) in _ACYCLIC


def may_hold_chains(structure: Structure) -> bool:
    """Whether the best chains for the target are worth trying as the structure's starts."""
    if isinstance(structure, WrappedStructure):
        return not isinstance(structure.own, ExtensionSpace) and may_hold_chains(structure.inner)
    if isinstance(structure, ModuleStructure):
        return hasattr(structure.template, "from_dist")
    return _kind_of(structure) not in (*_MIXTURES, HypoExponential)


def random_starts(structure: Structure) -> int:
    """How many random starts the structure needs for each one that the effort allows.

    Mixtures need the most, since they have the most optima.
    """
    return 6 if _kind_of(structure) in _MIXTURES else 3


def narrower(structure: Structure) -> Point | None:
    """A point of a structure between the chains and this one, whose fit makes a good start."""
    is_wide = _kind_of(structure) is General and structure.order > 2
    return point_of(Unicyclic(structure.order)) if is_wide else None


def _kind_of(structure: Structure) -> type | None:
    return structure.kind if isinstance(structure, PatternStructure) else None
