"""Splits a traced program into its code and its numbers.

A user's function may read any variable, so only a fresh trace says what it computes. With the
numbers lifted out, that trace is the key to a compiled program which takes them as arguments.
The trace must already hold every derivative: rules for them are dropped here.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

from phjax._numerics.backend import Tensor
from phjax._numerics.sealing import SEALED_PREFIX

# Primitives that only call the program in this parameter.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}


class _Keyed:
    """A mapping that is compared by a separate key, since it cannot be hashed itself.

    A key may describe a whole program, so its hash is taken only once.
    """

    def __init__(self, key: Hashable, value: Mapping[str, object] | None = None) -> None:
        self.key, self.value, self._hash = key, value or {}, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self._hash == other._hash and self.key == other.key


class _Equation(NamedTuple):
    """One operation of a `Block`.

    Attributes:
        inputs: The places of its operands, as `Block` numbers them.
        parameters: The primitive's parameters, compared by their fingerprint.
        blocks: The programs inside it, such as a loop's body, if their numbers have been lifted
            too.
    """

    primitive: Primitive
    inputs: tuple[int, ...]
    parameters: _Keyed
    blocks: tuple[Block, ...]


class Block(NamedTuple):
    """A traced program without its numbers, which can be hashed, compared and run.

    Equations and outputs refer to their values by place. A place i >= 0 is the i-th value so far,
    counting the arguments first. A place ~i is the i-th of the lifted numbers.
    """

    equations: tuple[_Equation, ...]
    outputs: tuple[int, ...]

    def __call__(self, numbers: Sequence[Tensor], *arguments: Tensor) -> list[Tensor]:
        values = list(arguments)

        def read(places: tuple[int, ...]) -> list[Tensor]:
            return [values[place] if place >= 0 else numbers[~place] for place in places]

        for primitive, places, parameters, blocks in self.equations:
            inputs, given = read(places), parameters.value
            if blocks:
                programs = [lambda *xs, block=block: block(numbers, *xs) for block in blocks]
                values += _CONTROL.get(primitive.name, _call)(programs, inputs, **given)
            else:
                output = primitive.bind(*inputs, **given)
                values += output if primitive.multiple_results else [output]
        return read(self.outputs)


def lift(program: ClosedJaxpr | Jaxpr, numbers: list[Tensor]) -> Block:
    """The program's code as a block. Its constants and literals are appended to `numbers`."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    inputs = _inputs_of(program)
    places: dict[Var, int] = {variable: index for index, variable in enumerate(inputs)}
    for variable, constant in zip(jaxpr.constvars if constants else (), constants, strict=True):
        places[variable] = ~len(numbers)
        numbers.append(constant if isinstance(constant, Array) else np.asarray(constant))

    def place(operand: Var | Literal) -> int:
        if not isinstance(operand, Literal):
            return places[operand]
        numbers.append(np.asarray(operand.val, cast(ShapedArray, operand.aval).dtype))
        return ~(len(numbers) - 1)

    equations, count = [], len(inputs)
    for equation in jaxpr.eqns:
        operands = tuple(map(place, equation.invars))
        inner, parameters = _opened(equation)
        keyed = _Keyed(_fingerprint(tuple(sorted(parameters.items()))), parameters)
        equations.append(
            _Equation(equation.primitive, operands, keyed, tuple(lift(p, numbers) for p in inner))
        )
        for variable in equation.outvars:
            places[variable], count = count, count + 1
    return Block(tuple(equations), tuple(map(place, jaxpr.outvars)))


def _inputs_of(program: ClosedJaxpr | Jaxpr) -> list[Var]:
    """The variables that a program takes as arguments.

    Equinox keeps programs apart from their constants, which are then inputs like any other.
    """
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    return [*(() if constants else jaxpr.constvars), *jaxpr.invars]


def _opened(equation: JaxprEqn) -> tuple[Sequence[ClosedJaxpr], dict[str, object]]:
    """The programs to lift numbers from, and the parameters that the equation then needs.

    Any other program stays whole, and is part of the key with its numbers.
    """
    name, given = equation.primitive.name, equation.params
    # A sealed function depends on nothing but its arguments, so it has no user's numbers to lift.
    if name in _CALLS and not str(given.get("name")).startswith(SEALED_PREFIX):
        return [given[_CALLS[name]]], {}
    if name == "cond":
        return given["branches"], {}
    if name == "while":
        sizes = {key: given[key] for key in ("cond_nconsts", "body_nconsts")}
        return [given["cond_jaxpr"], given["body_jaxpr"]], sizes
    if name == "scan":
        body = given["jaxpr"]
        # What is scanned over has one axis more outside than inside. So the inputs with equal axes
        # are the constants and the carry, and the outputs with equal axes are the carry alone.
        pairs = (
            zip(equation.invars, body.in_avals, strict=True),
            zip(equation.outvars, body.out_avals, strict=True),
        )
        whole, carried = (
            sum(cast(ShapedArray, outer.aval).ndim == inner.ndim for outer, inner in pair)
            for pair in pairs
        )
        options = {key: given[key] for key in ("length", "reverse", "unroll")}
        return [body], options | {"constants": whole - carried, "carried": carried}
    return [], dict(given)


_fingerprints: weakref.WeakKeyDictionary[ClosedJaxpr | Jaxpr, _Keyed] = weakref.WeakKeyDictionary()


def _fingerprint(value: object) -> Hashable:
    """A hashable key that is equal only for values that mean the same.

    Python's own equality would not do: it confuses 1 with 1.0, and 0.0 with -0.0.
    """
    if isinstance(value, ClosedJaxpr | Jaxpr):
        if value not in _fingerprints:
            numbers: list[Tensor] = []
            types = tuple(str(variable.aval) for variable in _inputs_of(value))
            _fingerprints[value] = _Keyed((types, lift(value, numbers), _fingerprint(numbers)))
        return _fingerprints[value]
    if isinstance(value, tuple | list):
        return type(value), *map(_fingerprint, value)
    if isinstance(value, float | np.generic | np.ndarray | Array):
        try:
            array = np.asarray(value)
        except TypeError:
            return object()
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        # Equal to nothing, so that the program is compiled again.
        return object()
    return type(value), value


# The functions below rebuild JAX's control flow around blocks whose numbers have been lifted.
_BlockFunction = Callable[..., list[Tensor]]


def _call(programs: list[_BlockFunction], inputs: list[Tensor]) -> list[Tensor]:
    return programs[0](*inputs)


def _cond(programs: list[_BlockFunction], inputs: list[Tensor]) -> list[Tensor]:
    return lax.switch(inputs[0], programs, *inputs[1:])


def _while(
    programs: list[_BlockFunction], inputs: list[Tensor], cond_nconsts: int, body_nconsts: int
) -> list[Tensor]:
    (test, body), end = programs, cond_nconsts + body_nconsts

    def step(carry: list[Tensor]) -> list[Tensor]:
        return body(*inputs[cond_nconsts:end], *carry)

    def going(carry: list[Tensor]) -> Tensor:
        return test(*inputs[:cond_nconsts], *carry)[0]

    def step_where_going(carry: list[Tensor]) -> list[Tensor]:
        # Under vmap the test has one entry for each member, and those that have ended stay put.
        active = going(carry)
        return [
            lax.select(lax.broadcast_in_dim(active, old.shape, range(active.ndim)), new, old)
            for new, old in zip(step(carry), carry, strict=True)
        ]

    if jax.eval_shape(going, inputs[end:]).ndim == 0:
        return lax.while_loop(going, step, inputs[end:])
    return lax.while_loop(lambda carry: going(carry).any(), step_where_going, inputs[end:])


def _scan(
    programs: list[_BlockFunction],
    inputs: list[Tensor],
    constants: int,
    carried: int,
    **options: int,
) -> list[Tensor]:
    def step(carry: list[Tensor], items: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        outputs = programs[0](*inputs[:constants], *carry, *items)
        return outputs[:carried], outputs[carried:]

    end = constants + carried
    carry, stacked = lax.scan(step, inputs[constants:end], inputs[end:], **options)  # type: ignore[arg-type]
    return [*carry, *stacked]


_CONTROL: dict[str, Callable[..., list[Tensor]]] = {"cond": _cond, "while": _while, "scan": _scan}
