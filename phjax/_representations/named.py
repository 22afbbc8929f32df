"""The named structures that an order alone defines."""

from __future__ import annotations

import abc
from collections.abc import Hashable
from typing import ClassVar, cast, final

from jaxtyping import PRNGKeyArray

from phjax._checks import checked_order
from phjax._distributions.canonical import Chain
from phjax._kernels.matrix import MatrixKernel
from phjax._representations.base import point_of
from phjax._representations.pattern import Pattern, dense_pattern, series_pattern
from phjax._representations.patterned import AbstractPatterned, structure_for
from phjax._representations.structure import Point, Traits

_CHAIN = Traits(is_chain=True, spans_acyclic=True)
_ACYCLIC = Traits(spans_acyclic=True)


class AbstractOrdered(AbstractPatterned):
    """A structure for each order. A key draws random parameters.

    Each subclass names this `__init__` again, or type checkers would derive one from the fields.
    """

    def __init__(self, order: int, *, key: PRNGKeyArray | None = None) -> None:
        self._initialise(checked_order(order), key)

    @staticmethod
    @abc.abstractmethod
    def _pattern_of_order(order: int) -> Pattern: ...

    @classmethod
    def _make_pattern(cls, shape: Hashable) -> Pattern:
        return cls._pattern_of_order(cast(int, shape))

    @classmethod
    def _shape_of(cls, kernel: MatrixKernel) -> int:
        return kernel.order


@final
class CF1(AbstractOrdered):
    """Phases in series, entered anywhere and left from the last: every acyclic distribution.

    Examples:
        >>> ph.CF1(3).dist().order, ph.CF1(3).n_parameters
        (3, 5)
    """

    _traits: ClassVar[Traits] = _CHAIN

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=True, exit_anywhere=False)


@final
class Coxian(AbstractOrdered):
    """Phases in series, entered at the first and left from any."""

    _traits: ClassVar[Traits] = _ACYCLIC

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=False, exit_anywhere=True)


@final
class GeneralizedCoxian(AbstractOrdered):
    """Phases in series, entered and left anywhere."""

    _traits: ClassVar[Traits] = _ACYCLIC

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=True, exit_anywhere=True)


@final
class HypoExponential(AbstractOrdered):
    """A sum of exponentials, each with its own rate."""

    _traits: ClassVar[Traits] = Traits(may_hold_chains=False)

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=False, exit_anywhere=False)


@final
class Acyclic(AbstractOrdered):
    """Any start, any jump forwards and any exit: an upper triangular T."""

    _traits: ClassVar[Traits] = _ACYCLIC

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return dense_pattern(order, cyclic=False)


@final
class Unicyclic(AbstractOrdered):
    """`CF1` with feedback: the last phase may also jump back to any other."""

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        pattern = series_pattern(order, enter_anywhere=True, exit_anywhere=False)
        pattern.routes[-1, : order - 1] = True
        return pattern


@final
class General(AbstractOrdered):
    """Any start, any jump and any exit."""

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return dense_pattern(order, cyclic=True)

    @classmethod
    def _narrower(cls, shape: Hashable) -> Point | None:
        order = cast(int, shape)
        return point_of(Unicyclic(order)) if order > 2 else None


@final
class DiscreteCF1(AbstractOrdered):
    """Geometric phases in series, entered anywhere: every acyclic discrete distribution."""

    _discrete: ClassVar[bool] = True
    _traits: ClassVar[Traits] = _CHAIN

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=True, exit_anywhere=False)


@final
class DiscreteGeneral(AbstractOrdered):
    """Any start, any jump and any exit, in discrete time."""

    _discrete: ClassVar[bool] = True

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return dense_pattern(order, cyclic=True)


def chain_point(chain: Chain, unit: float, discrete: bool) -> Point:
    """The `CF1` or `DiscreteCF1` of a chain whose rates count in `unit`."""
    structure = structure_for(DiscreteCF1 if discrete else CF1, len(chain.rates))
    routes = structure.pattern.routes * 1.0
    return Point(structure, structure.vector_of(chain.alpha, chain.rates / unit, routes))
