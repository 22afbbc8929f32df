"""Finds the parameters with which a structure gives a known distribution."""

from __future__ import annotations

from typing import cast

import numpy as np
from jaxtyping import Float

from phjax._durations.distributions.phase_type import as_phase_type
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.representations.pattern_structure import NOT_PHASE_TYPE, PatternStructure
from phjax._durations.representations.wrapped_structure import (
    WrappedStructure,
    core_of,
    wrappers_of,
)
from phjax._durations.representations.wrapper_spaces import ExtensionSpace
from phjax._engine.models.module_structure import ModuleStructure
from phjax._engine.models.structure import Point, Structure
from phjax._engine.models.vectors import to_vector
from phjax.transforms import Identity


def embedding(point: Point, kernel: Kernel) -> Point | None:
    """The point of the same structure that gives this distribution, if there is one."""
    vector = embed(point.structure, kernel)
    return None if isinstance(vector, str) else point.with_parameters(vector)


def embed(structure: Structure, kernel: Kernel) -> Float[np.ndarray, " p"] | str:
    """The parameters that give a distribution's positive part, or why there are none."""
    if isinstance(structure, WrappedStructure):
        return _embed_in_wrappers(structure, ExtendedKernel.around(kernel))
    if isinstance(structure, ModuleStructure):
        return _embed_in_user_model(structure, kernel)
    return cast(PatternStructure, structure).embed(kernel)


def with_wrappers(point: Point, phases: Kernel) -> Kernel:
    """The point's kernel, with these phases in place of its own."""
    for each in wrappers_of(point.structure):
        phases = each.own.applied(phases, point.vector[each.place])
    return phases


def _embed_in_wrappers(structure: WrappedStructure, kernel: ExtendedKernel) -> np.ndarray | str:
    """`embed` for a wrapped structure: its core's parameters, and then each wrapper's."""
    wrappers = sorted(wrappers_of(structure), key=lambda each: each.place.start)
    # The structure needs a wrapper for each extension that the distribution has.
    offered = {each.own.field for each in wrappers if isinstance(each.own, ExtensionSpace)}
    needed = {
        "transform": kernel.transform != Identity(),
        "delay": kernel.delay > 0,
        "cured_share": kernel.cured_share > 0,
    }
    own = [each.own.parameters_of(kernel) for each in wrappers]
    if any(part is None for part in own) or any(needed[name] for name in needed.keys() - offered):
        return (
            f"This distribution does not have the transform, delay and cure of a {structure.label}."
        )
    vector = embed(core_of(structure), kernel.base)
    return vector if isinstance(vector, str) else np.concatenate([vector, *own])  # type: ignore[list-item]


def _embed_in_user_model(structure: ModuleStructure, kernel: Kernel) -> np.ndarray | str:
    """`embed` for a user's own class of model, which relies on that class's `from_dist`."""
    if not isinstance(kernel, PhaseKernel):
        return NOT_PHASE_TYPE
    from_dist = getattr(structure.template, "from_dist", None)
    if from_dist is None:
        return f"{structure.label} has no from_dist, so init must be one of its kind."
    try:
        vector = np.asarray(to_vector(from_dist(as_phase_type(kernel))))
    except ValueError as refusal:
        # This is how from_dist is documented to decline.
        return str(refusal)
    if len(vector) != (size := len(to_vector(structure.template))):
        return f"The start has {len(vector)} parameters, but the model {size}."
    return vector
