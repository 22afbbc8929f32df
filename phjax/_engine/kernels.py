"""Converts between a distribution, which users see, and its kernel, which built-in losses see.

For most families the two are one object. A family that has quicker ways to compute than its public
class offers registers its own conversions here.
"""

from __future__ import annotations

import functools
from typing import Any, TypeAlias

# Whatever a model's `dist` gives. The engine only passes it on.
Distribution: TypeAlias = Any
AnyKernel: TypeAlias = Any


@functools.singledispatch
def kernel_of(dist: Distribution) -> AnyKernel:
    """The kernel of one distribution, which must not be a stack."""
    return dist


@functools.singledispatch
def as_distribution(kernel: AnyKernel) -> Distribution:
    """The distribution that a user gets for this kernel."""
    return kernel
