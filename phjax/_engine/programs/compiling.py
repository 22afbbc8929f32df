"""Compiles a function with XLA, unless the store holds it already."""

from __future__ import annotations

import pickle
import re
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from phjax._engine.programs.store import stored
from phjax._jobs.progress import compiling_notice
from phjax._jobs.waiting import holding

XLA_OPTIONS: dict[str, Any] = {
    # The YNNPACK library takes tens of microseconds to start even the smallest sum or product.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older loop emitters compile these many small loops in about two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
    # The default schedule spreads tiny operations over threads, which doubles their cost.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Where the processor has such vectors, steps take about 7% less time.
    "xla_cpu_prefer_vector_width": "512",
}
# Tracing holds the GIL. Threads that traced at once would all finish late, whereas in turns each
# program is being compiled while the next is traced. A program within another is inlined, and so
# never asks for a second turn.
_tracing_turn = threading.Lock()


def compiled_by_description(
    function: Callable[..., PyTree],
    types: Sequence[PyTree],
    description: object,
) -> Compiled:
    """The function compiled for these types. If the store has that description, nothing is traced.

    The description must determine all that the function does, given phjax's source.
    """

    def lower() -> Lowered:
        with holding(_tracing_turn):
            return jax.jit(function).lower(*types)

    return _stored(description, lower)


def compiled_by_text(function: Callable[..., PyTree], types: Sequence[PyTree]) -> Compiled:
    """Any function compiled for these types. The store knows it by the text that XLA is given."""
    lowered = jax.jit(function).lower(*types)
    description = (lowered.as_text(), lowered.in_tree, lowered.out_tree)
    return _stored(description, lambda: lowered)


class _Executable(NamedTuple):
    """Compiled code, with the names of the routines outside it that it calls."""

    compiled: Compiled
    routines: set[str]


def _stored(description: object, lower: Callable[[], Lowered]) -> Compiled:
    def make() -> _Executable:
        with compiling_notice:
            lowered = lower()
            routines = set(re.findall(r"custom_call @([^(]+)", lowered.as_text()))
            return _Executable(_compile(lowered, XLA_OPTIONS), routines)

    # Code that came from JAX's own disk cache cannot be written out again, so none is kept here.
    if jax.config.values["jax_compilation_cache_dir"]:
        return make().compiled
    return stored((description, sorted(XLA_OPTIONS.items())), make, _packed, _loaded).compiled


def _packed(executable: _Executable) -> tuple[Any, set[str]]:
    # Any other routine, such as a call back into Python, may mean nothing in another process.
    if not all(name.startswith("lapack_") for name in executable.routines):
        raise pickle.PicklingError(executable.routines)
    return serialize_executable.serialize(executable.compiled), executable.routines


def _loaded(packed: tuple[Any, set[str]]) -> _Executable:
    (code, inputs, outputs), routines = packed
    if routines:
        # JAX finds LAPACK's routines only when it first lowers a call of one.
        jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), float))
    # By default JAX would expect the program to be spread over all devices.
    device = jax.config.values["jax_default_device"]
    devices = [device if isinstance(device, jax.Device) else jax.local_devices()[0]]
    compiled = serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=devices
    )
    return _Executable(compiled, routines)


def _compile(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    # The options only save time, so any that this version of XLA does not know are dropped.
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            # A version of XLA that lacks an option names it, before it compiles anything.
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            options = {name: value for name, value in options.items() if name != unknown[0]}
