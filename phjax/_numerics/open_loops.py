"""Loops of unknown length that have every derivative.

JAX has no reverse mode for a loop whose length depends on its input. The usual way out is a loop of
fixed length that idles once it is done, which is slow both to compile and to run. Here a function
with open loops becomes a primitive, as in "JAX primitives" in JAX's manual. Its forward mode is
JAX's own, and its reverse mode is written by hand. The loop of fixed length is kept for the higher
derivatives that those two cannot give.

The primitive is called in two ways. A call with a loop's inputs gives its outputs. Differentiating
that makes a call with the inputs and then their tangents, which gives the outputs' tangents:

    the value               `quick`
    the forward mode        the call for tangents, which runs `jax.jvp` of `quick`
    the reverse mode        that call's transpose, which is the original loop's `pull_back`
    any higher derivative   `jax.jvp` of `fixed`, for the call for tangents or within `pull_back`
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from phjax._numerics.backend import Tensor
from phjax._numerics.promotion import promoting

# From arrays of floats to a list of them.
Function: TypeAlias = Callable[..., list[Array]]
Shapes: TypeAlias = tuple[tuple[int, ...], ...]
Axes: TypeAlias = tuple[int | None, ...]


class OpenLoop(NamedTuple):
    """One function in the forms that its derivatives need.

    Attributes:
        quick: The function, written with open loops.
        fixed: The same function, written with loops that JAX can reverse.
        pull_back: From the inputs and the outputs' cotangents, to the cotangent of each input.
        inputs: The number of inputs. A call with twice as many gives the outputs' tangents.
        without_vmap: May turn a vmapped call into one plain call, given the inputs and their batch
            axes. It gives None where it cannot.
    """

    quick: Function
    fixed: Function
    pull_back: Function
    inputs: int
    without_vmap: Callable[[Sequence[Array], Axes], list[Array] | None] = lambda operands, axes: (
        None
    )

    def __call__(self, shapes: Shapes, *operands: Tensor) -> list[Array]:
        """The function's outputs, which must have these shapes."""
        return _primitive.bind(*operands, loop=self, shapes=shapes)


def pull_back_of(function: Function, inputs: int) -> Function:
    """The reverse mode that JAX itself finds for a function, in the form that `OpenLoop` takes."""

    def pull_back(*operands: Array) -> list[Array]:
        return list(jax.vjp(function, *operands[:inputs])[1](list(operands[inputs:])))

    return pull_back


# The loops that follow from a loop are cached, since JAX and the engine compare traces by them.
@functools.cache
def _tangents_of(loop: OpenLoop) -> OpenLoop:
    """The loop that takes the inputs and their tangents, and gives the outputs' tangents."""

    def forward_mode(function: Function) -> Function:
        return lambda *xs: jax.jvp(function, xs[: loop.inputs], xs[loop.inputs :])[1]

    return OpenLoop(forward_mode(loop.quick), forward_mode(loop.fixed), loop.pull_back, loop.inputs)


@functools.cache
def _vmapped(loop: OpenLoop, axes: Axes, outputs: int) -> OpenLoop:
    """The loop for operands that have their batch axis first, or none."""
    each = jax.vmap(loop.pull_back, axes[: loop.inputs] + (0,) * outputs)
    # A call for tangents has a batch axis on all of those, and they are what gets a cotangent.
    linear_axes = axes[-loop.inputs :]

    def pull_back(*operands: Array) -> list[Array]:
        pairs = zip(each(*operands), linear_axes, strict=True)
        return [part.sum(0) if axis is None else part for part, axis in pairs]

    return OpenLoop(jax.vmap(loop.quick, axes), jax.vmap(loop.fixed, axes), pull_back, loop.inputs)


@functools.partial(jax.jit, static_argnames=("loop", "shapes"))
@promoting
def _evaluate(*operands: Array, loop: OpenLoop, shapes: Shapes) -> list[Array]:
    return loop.quick(*operands)


def _output_types(*operands: Any, loop: OpenLoop, shapes: Shapes) -> list[Any]:
    return [operands[0].update(shape=shape, weak_type=False) for shape in shapes]


@promoting
def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array], *, loop: OpenLoop, shapes: Shapes
) -> tuple[list[Array], list[Array]]:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    is_call_for_tangents = len(operands) > loop.inputs
    if is_call_for_tangents:
        return jax.jvp(loop.fixed, list(operands), tangents)
    return loop(shapes, *operands), _tangents_of(loop)(shapes, *operands, *tangents)


@promoting
def _transpose(
    cotangents: Sequence[Array], *operands: Array, loop: OpenLoop, shapes: Shapes
) -> list[Array | None]:
    """The reverse mode. Only a call for tangents is linear, and so is ever transposed."""
    inputs, tangents = operands[: loop.inputs], operands[loop.inputs :]
    pulled = loop.pull_back(*inputs, *map(ad.instantiate_zeros, cotangents))
    pairs = zip(pulled, tangents, strict=True)
    return [None] * loop.inputs + [own if ad.is_undefined_primal(t) else None for own, t in pairs]


@promoting
def _batch(
    operands: Sequence[Array], axes: Axes, *, loop: OpenLoop, shapes: Shapes
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    # Batch axes go first. An input that the members share stays shared, but a tangent does not.
    axes = tuple(None if a is None and i < loop.inputs else 0 for i, a in enumerate(axes))
    operands = [
        operand if new is None else batching.bdim_at_front(operand, old, size)
        for (operand, old), new in zip(pairs, axes, strict=True)
    ]
    outputs = loop.without_vmap(operands, axes)
    if outputs is None:
        batched = tuple((size, *shape) for shape in shapes)
        outputs = _vmapped(loop, axes, len(shapes))(batched, *operands)
    return outputs, [0] * len(shapes)


_primitive = Primitive("phjax_open_loop")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_output_types)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
