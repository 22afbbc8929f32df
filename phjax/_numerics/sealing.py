"""Code that depends on nothing but its arguments, and so may be cached by their structure.

That holds for phjax's own code. It does not for a user's, which may read any variable.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef

from phjax._numerics.backend import is_traced

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

# This starts the name of every sealed function, so that one can be recognised in a jaxpr.
SEALED_PREFIX = "phjax_"


def is_built_in(tree: object) -> bool:
    """Whether the tree holds only numbers, in containers and classes of phjax's own."""
    leaves, structure = jax.tree.flatten(tree)
    return all(map(eqx.is_array_like, leaves)) and _has_own_nodes(structure)


def _has_own_nodes(structure: PyTreeDef) -> bool:
    node = structure.node_data()
    if node is None:
        return True
    kind, static_fields = node
    own = kind.__module__.startswith("phjax.") and hasattr(
        sys.modules[kind.__module__], kind.__name__
    )
    return (
        (own or kind in (tuple, list, dict, type(None)))
        and not any(map(callable, jax.tree.leaves(static_fields)))
        and all(map(_has_own_nodes, structure.children()))
    )


def sealed(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Make a function run through `jax.jit` when it is traced, unless it is given a user's code.

    The function is then traced once, and a bare `grad` or `vmap` does not compile it every time.
    """

    def named(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        return function(*args, **kwargs)

    named.__name__ = SEALED_PREFIX + function.__name__.strip("_")
    jitted = jax.jit(named)

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        reusable = is_traced(args, kwargs) and is_built_in((args, kwargs))
        return (jitted if reusable else function)(*args, **kwargs)

    return wrapper
