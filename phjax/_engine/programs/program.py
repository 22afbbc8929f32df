"""Compiles a function once for each piece of code and shape of input, however many threads ask."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from phjax._engine.programs.compiling import compiled_by_description, compiled_by_text
from phjax._engine.programs.lifting import Block, lift
from phjax._jobs.waiting import holding
from phjax._numerics.backend import Tensor, is_staging, is_traced, stop_gradient
from phjax._numerics.promotion import promoting
from phjax._numerics.sealing import is_built_in

Output = TypeVar("Output")

_KEPT_PROGRAMS = 96
_lock = threading.Lock()

ArrayTypes = tuple[tuple[tuple[int, ...], np.dtype], ...]


class Computation(Hashable, Protocol):
    """A function of numbers and arguments, equal to another just if it computes the same."""

    def __call__(self, numbers: Sequence[Tensor], *arguments: Tensor) -> PyTree: ...


class _BuiltInCode(NamedTuple):
    """One of phjax's own functions, which is known by the structure of its fixed argument."""

    function: Callable[..., PyTree]
    structure: PyTreeDef

    def __call__(self, numbers: Sequence[Tensor], *arguments: Tensor) -> PyTree:
        return self.function(self.structure.unflatten(numbers), *arguments)


class _TracedCode(NamedTuple):
    """A function with a user's code in it, known by its trace with the numbers lifted out."""

    block: Block
    outputs: PyTreeDef

    def __call__(self, numbers: Sequence[Tensor], *arguments: Tensor) -> PyTree:
        return self.outputs.unflatten(self.block(numbers, *arguments))


class _PlainCode:
    """A trace that JAX evaluates as it is, for when its numbers cannot be lifted out.

    Some of them are then part of the code. So it is equal only to itself, and its program never
    serves another trace.
    """

    def __init__(self, jaxpr: Jaxpr, outputs: PyTreeDef) -> None:
        self._jaxpr, self._outputs = jaxpr, outputs

    def __call__(self, numbers: Sequence[Tensor], *arguments: Tensor) -> PyTree:
        return self._outputs.unflatten(jax.core.eval_jaxpr(self._jaxpr, numbers, *arguments))


class Program(Generic[Output]):
    """The function `function(fixed, *arguments)`, compiled for arguments of the examples' types.

    Programs whose code is the same share one compilation, whatever the numbers in `fixed`. phjax's
    own code is known by the structure of `fixed`. If that holds a user's code, it is traced here,
    and known by its trace. No derivative passes through a program.
    """

    @promoting
    def __init__(
        self,
        function: Callable[..., Output],
        fixed: PyTree,
        *examples: jax.ShapeDtypeStruct,
    ) -> None:
        if is_built_in(fixed):
            numbers, structure = jax.tree.flatten(fixed)
            self._run = _prepared(_BuiltInCode(function, structure), numbers, examples)
            return
        trace, shapes = jax.make_jaxpr(lambda *xs: function(fixed, *xs), return_shape=True)(
            *examples
        )
        numbers, outputs = [], jax.tree.structure(shapes)
        # Lifting relies on the form of JAX's traces, which any release may change, and only saves
        # compilations. An error that is not its own is raised again by the plain code.
        with contextlib.suppress(Exception):
            self._run = _prepared(_TracedCode(lift(trace, numbers), outputs), numbers, examples)
            return
        self._run = _prepared(_PlainCode(trace.jaxpr, outputs), trace.consts, examples)

    def __call__(self, *arguments: Tensor) -> Output:
        return self._run(*arguments)


def _prepared(
    code: Computation,
    numbers: list[Tensor],
    examples: tuple[jax.ShapeDtypeStruct, ...],
) -> Callable[..., PyTree]:
    """The code as a function of its arguments: compiled or, within a trace, ready to join that."""
    numbers = [n if isinstance(n, jax.Array) else np.asarray(n) for n in stop_gradient(numbers)]
    if is_traced(numbers) or is_staging():
        # Code that cannot run must fail here. JAX keeps this trace for the call.
        _inlined.trace(code, numbers, examples)
        return promoting(lambda *arguments: _inlined(code, numbers, arguments))
    with holding(_lock):
        compilation = _compilation(code, array_types(numbers), array_types(examples))
    compiled = compilation.result()
    return functools.partial(compiled, jax.device_put(numbers))


def array_types(leaves: Sequence[Tensor | jax.ShapeDtypeStruct]) -> ArrayTypes:
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@functools.partial(jax.jit, static_argnums=0)
def _inlined(code: Computation, numbers: list[Tensor], arguments: tuple[Tensor, ...]) -> PyTree:
    return code(numbers, *arguments)


class _Compilation:
    """Some code's compilation for some types, which the first thread to need it carries out.

    Each has a lock of its own, so that different programs compile side by side.
    """

    def __init__(self, code: Computation, numbers: ArrayTypes, arguments: ArrayTypes) -> None:
        self._code, self._numbers, self._arguments = code, numbers, arguments
        self._lock = threading.Lock()
        self._result: Callable[..., PyTree] | None = None

    def result(self) -> Callable[..., PyTree]:
        """The code as a compiled function of the numbers and the arguments."""
        with holding(self._lock):
            self._result = self._result or self._compiled()
            return self._result

    def _compiled(self) -> Callable[..., PyTree]:
        code = self._code

        def solver_loop(numbers: list[Tensor], *given: Tensor) -> PyTree:
            return code(numbers, *given)

        types = [
            [jax.ShapeDtypeStruct(*kind) for kind in self._numbers],
            *(jax.ShapeDtypeStruct(*kind) for kind in self._arguments),
        ]
        if isinstance(code, _BuiltInCode):
            description = (code, self._numbers, self._arguments)
            return compiled_by_description(solver_loop, types, description)
        return compiled_by_text(solver_loop, types)


_compilation = functools.lru_cache(maxsize=_KEPT_PROGRAMS)(_Compilation)


def programs_compiled() -> int:
    """How many programs this process has compiled, or loaded from the store."""
    return _compilation.cache_info().misses
