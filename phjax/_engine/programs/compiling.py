"""Compiles a function with XLA, unless the store holds it already."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from phjax._engine.programs.store import stored
from phjax._jobs.progress import compiling_notice

XLA_OPTIONS: dict[str, bool | int | str] = {
    # The older loop emitters compile these many small loops in about two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
    # The default schedule spreads tiny operations over threads, which doubles their cost.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Where the processor has such vectors, steps take about 7% less time.
    "xla_cpu_prefer_vector_width": "512",
}
# Code that is not optimised compiles in half the time, and runs about four times more slowly.
_UNOPTIMISED: dict[str, bool | int | str] = {"xla_backend_optimization_level": 0}


def compiled_by_description(
    function: Callable[..., PyTree],
    types: Sequence[PyTree],
    description: object,
    is_brief: bool = False,
) -> Compiled:
    """The function compiled for these types. If the store has that description, nothing is traced.

    The description must determine all that the function does, given phjax's source.
    """
    return _stored(description, lambda: jax.jit(function).lower(*types), is_brief)


def compiled_by_text(
    function: Callable[..., PyTree], types: Sequence[PyTree], is_brief: bool = False
) -> Compiled:
    """Any function compiled for these types. The store knows it by the text that XLA is given."""
    lowered = jax.jit(function).lower(*types)
    text = lowered.as_text()
    # A call back into Python is known there only by a number that means nothing elsewhere.
    if "callback" in text:
        return _compile(lambda: lowered, is_brief)
    return _stored((text, lowered.in_tree, lowered.out_tree), lambda: lowered, is_brief)


def _stored(description: object, lower: Callable[[], Lowered], is_brief: bool) -> Compiled:
    return stored(
        (description, sorted(XLA_OPTIONS.items()), is_brief),
        lambda: _compile(lower, is_brief),
        serialize_executable.serialize,
        _load,
    )


def _load(serialized: tuple[Any, ...]) -> Compiled:
    # By default JAX would expect the program to be spread over all devices.
    device = jax.config.values["jax_default_device"]
    device = device if isinstance(device, jax.Device) else jax.local_devices()[0]
    return serialize_executable.deserialize_and_load(*serialized, execution_devices=[device])


def _compile(lower: Callable[[], Lowered], is_brief: bool) -> Compiled:
    with compiling_notice:
        lowered, options = lower(), XLA_OPTIONS | (_UNOPTIMISED if is_brief else {})
        # The options only save time, so any that this version of XLA does not know are dropped.
        while True:
            try:
                return lowered.compile(options)
            except jax.errors.JaxRuntimeError as error:
                # A version of XLA that lacks an option names it, before it compiles anything.
                unknown = [name for name in options if name in str(error)]
                if not unknown:
                    raise
                del options[unknown[0]]
