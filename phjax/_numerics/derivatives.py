"""Derivatives of a user's code, which JAX may be able to take in one mode only.

A `custom_vjp`, as in `odeint` and diffrax, has no forward mode. A `while_loop` has no reverse mode.
phjax gives a reverse mode to code that lacks one, at the place where it calls that code. All else
may then count on reverse mode, and uses forward mode only as a shortcut that can fail.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Float

from phjax._numerics.backend import Tensor, is_staging, is_traced
from phjax._numerics.promotion import promoting
from phjax._numerics.sealing import SEALED_PREFIX

Output = TypeVar("Output")

# The primitives through which a derivative may pass forwards, but not backwards.
_ONE_WAY = {"while", "pure_callback"}
# The steps of the finite differences: absolute for the second order, relative for the fourth.
_NUDGE, _RELATIVE_STEP = 1e-5, 1e-4


def jacobian_and_aux(
    function: Callable[[Array], tuple[Tensor, Output]],
    vector: Float[Tensor, " p"],
    prefer_forward: bool = True,
) -> tuple[Float[Array, "*shape p"], Output]:
    """The Jacobian of the function's first output, and the value of its second output.

    The Jacobian comes from the first mode of differentiation that works.
    """
    for jacobian in (jax.jacfwd, jax.jacrev) if prefer_forward else (jax.jacrev,):
        # JAX has no one exception for a missing mode. Any other error is raised again below.
        with contextlib.suppress(Exception):
            return jacobian(function, has_aux=True)(vector)
    # Here the backward passes run in turn, because a callback in a user's rule may not allow vmap.
    value, pull_back, aux = jax.vjp(function, vector, has_aux=True)
    units = jnp.eye(value.size, dtype=value.dtype)
    rows = lax.map(lambda unit: pull_back(unit.reshape(value.shape))[0], units)
    return rows.reshape(*value.shape, len(vector)), aux


def central_differences(
    function: Callable[[Array], Array], vector: Float[Tensor, " p"]
) -> Float[Array, "*shape p"]:
    """The Jacobian to about ten digits, for parameters of order 1.

    It stands in for one of two derivatives where JAX can take only one, as through diffrax.
    """
    moves = _NUDGE * jnp.eye(len(vector))
    above, below = jnp.split(lax.map(function, vector + jnp.concatenate([moves, -moves])), 2)
    return jnp.moveaxis(above - below, 0, -1) / (2 * _NUDGE)


def elementwise_slope(function: Callable[[Array], Tensor], x: Array) -> Array:
    """The derivative of a function that acts on each positive entry by itself.

    Without a forward mode it is a difference of the fourth order, good to about eleven digits. A
    fit differentiates this slope again, which a backward pass through diffrax would not allow.
    """
    ones = jnp.ones_like(x)

    def forward(change: Array) -> Array:
        return jax.jvp(function, (x,), (change,))[1]

    with contextlib.suppress(Exception):
        # Under jit, JAX would miss a forward mode only when it compiles. Under vmap it does so now.
        return jax.vmap(forward)(ones[None])[0] if is_staging() else forward(ones)
    beside = jnp.outer(1 + _RELATIVE_STEP * np.array([-2, -1, 1, 2]), x)
    values = jnp.reshape(function(beside.ravel()), (4, *x.shape))
    return (8 * (values[2] - values[1]) - (values[3] - values[0])) / (12 * _RELATIVE_STEP) / x


def call_reversibly(function: Callable[..., Output], *arguments: object) -> Output:
    """`function(*arguments)`, with a reverse mode even if JAX has only a forward mode for it.

    The derivative covers any traced variable that the function reads, as well as its arguments.
    """
    if not is_traced(function, arguments):
        return function(*arguments)

    # The function is traced with no arguments, so every traced value that it reads becomes a
    # constant of the jaxpr. `_evaluate` then has a derivative in each of those.
    others = []

    def traced_outputs() -> Output:
        traced, rest = eqx.partition(function(*arguments), is_traced)
        others.append(rest)
        return traced

    trace, shapes = jax.make_jaxpr(traced_outputs, return_shape=True)()
    if not _may_lack_reverse_mode(trace.jaxpr):
        return function(*arguments)
    outputs = _evaluate(trace.jaxpr, trace.consts)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), others[0])


def _may_lack_reverse_mode(jaxpr: Jaxpr) -> bool:
    """Whether the jaxpr holds a primitive that might not be differentiable backwards.

    This quick look spares most functions the trial of a backward pass.
    """
    for equation in jaxpr.eqns:
        name, own = equation.primitive.name, str(equation.params.get("name"))
        # Both a custom backward rule and phjax's own code are known to have a reverse mode.
        if name == "custom_vjp_call" or own.startswith(SEALED_PREFIX):
            continue
        if name in _ONE_WAY or any(map(_may_lack_reverse_mode, jaxprs_in_params(equation.params))):
            return True
    return False


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(jaxpr: Jaxpr, inputs: list[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, inputs)


@functools.partial(_evaluate.defjvp, symbolic_zeros=True)
@promoting
def _evaluate_jvp(
    jaxpr: Jaxpr, primals: tuple[list[Array]], tangents: tuple[list[Array | SymbolicZero]]
) -> tuple[list[Array], list[Array]]:
    """The jaxpr's derivative, in a form that JAX can transpose.

    That is JAX's own derivative if a backward pass works. Otherwise it is a product with the whole
    Jacobian, which forward mode can find.
    """
    (inputs,), (changes,) = primals, tangents
    moving = [not isinstance(change, SymbolicZero) for change in changes]
    point, held = eqx.partition(inputs, moving)
    change = eqx.filter(changes, moving)

    def function(point: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, eqx.combine(point, held))

    def backward_pass(point: list[Array]) -> object:
        floats, pull_back = jax.vjp(lambda at: eqx.filter(function(at), _is_float), point)
        return pull_back(floats)

    # Tracing a backward pass, without running it, shows whether there is one.
    try:
        jax.eval_shape(backward_pass, point)
    except Exception:
        pass
    else:
        return jax.jvp(function, (point,), (change,))

    def slopes_at(point: list[Array]) -> list[list[Array] | None]:
        return jax.jacfwd(lambda at: eqx.filter(function(at), _is_float))(point)

    def change_of(output: Array, slopes: list[Array] | None) -> Array:
        if slopes is None:
            return cast(Array, np.zeros(output.shape, jax.dtypes.float0))
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(change), strict=True)
        parts = [jnp.tensordot(slope, moved, moved.ndim) for slope, moved in pairs]
        return sum(parts[1:], parts[0]).astype(output.dtype)

    # Both calls give the next derivative a reverse mode in its turn.
    outputs, jacobians = _evaluate(jaxpr, inputs), call_reversibly(slopes_at, point)
    return outputs, [change_of(*pair) for pair in zip(outputs, jacobians, strict=True)]


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
