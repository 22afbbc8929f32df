"""The named structures that an order alone defines."""

from __future__ import annotations

import abc
from collections.abc import Hashable
from typing import ClassVar, cast, final

from jaxtyping import PRNGKeyArray

from phjax._checks import checked_order
from phjax._durations.distributions.canonical import Chain
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.representations.pattern import Pattern, dense_pattern, series_pattern
from phjax._durations.representations.patterned import AbstractPatterned, structure_for
from phjax._engine.models.structure import Point


class AbstractOrdered(AbstractPatterned):
    """The base of the representations that have one pattern for each order.

    A key draws random parameters. Each subclass names this `__init__` again, or type checkers would
    derive one from the fields.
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
    r"""Phases in series, entered anywhere and left from the last: every acyclic distribution.

    $$\alpha = (\alpha_1, \alpha_2, \alpha_3), \qquad
    T = \begin{pmatrix} -\lambda_1 & \lambda_1 & 0 \\ 0 & -\lambda_2 & \lambda_2 \\
    0 & 0 & -\lambda_3 \end{pmatrix}$$

    It is the default model, and the quickest to fit.

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> ph.CF1(3).dist().order, ph.CF1(3).n_parameters
        (3, 5)
    """

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=True, exit_anywhere=False)


@final
class Coxian(AbstractOrdered):
    r"""Phases in series, entered at the first and left from any.

    $$\alpha = (1, 0, 0), \qquad
    T = \begin{pmatrix} -\lambda_1 & p_1 \lambda_1 & 0 \\ 0 & -\lambda_2 & p_2 \lambda_2 \\
    0 & 0 & -\lambda_3 \end{pmatrix}$$

    It holds the same distributions as `CF1`.

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> ph.Coxian(3).dist().alpha.tolist()
        [1.0, 0.0, 0.0]
    """

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=False, exit_anywhere=True)


@final
class GeneralizedCoxian(AbstractOrdered):
    r"""Phases in series, entered and left anywhere: the matrix of `Coxian`, with any `alpha`.

    $$\alpha = (\alpha_1, \alpha_2), \qquad
    T = \begin{pmatrix} -\lambda_1 & p_1 \lambda_1 \\ 0 & -\lambda_2 \end{pmatrix}$$

    It holds no more distributions than `CF1`, but more regressions on the start.

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> ph.GeneralizedCoxian(2).dist().alpha.tolist()
        [0.5, 0.5]
    """

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=True, exit_anywhere=True)


@final
class HypoExponential(AbstractOrdered):
    r"""A sum of exponentials, each with its own rate. Its cv² is at most 1.

    $$\alpha = (1, 0), \qquad
    T = \begin{pmatrix} -\lambda_1 & \lambda_1 \\ 0 & -\lambda_2 \end{pmatrix}$$

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> ph.HypoExponential(3).n_parameters
        3
    """

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=False, exit_anywhere=False)


@final
class Acyclic(AbstractOrdered):
    r"""Any start, any jump forwards and any exit: an upper triangular T.

    $$T = \begin{pmatrix} -\lambda_1 & t_{12} & t_{13} \\ 0 & -\lambda_2 & t_{23} \\
    0 & 0 & -\lambda_3 \end{pmatrix}$$

    It holds the same distributions as `CF1`.

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> bool(np.tril(ph.Acyclic(3).dist().T, -1).any())
        False
    """

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return dense_pattern(order, cyclic=False)


@final
class Unicyclic(AbstractOrdered):
    r"""`CF1` with feedback: the last phase may also jump back to any other. Its density can wave.

    $$T = \begin{pmatrix} -\lambda_1 & \lambda_1 & 0 \\ 0 & -\lambda_2 & \lambda_2 \\
    t_{31} & t_{32} & -\lambda_3 \end{pmatrix}$$

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> (ph.Unicyclic(3).dist().T[-1] > 0).tolist()
        [True, True, False]
    """

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        pattern = series_pattern(order, enter_anywhere=True, exit_anywhere=False)
        pattern.routes[-1, : order - 1] = True
        return pattern


@final
class General(AbstractOrdered):
    r"""Any start, any jump and any exit: every phase-type distribution of its order.

    $$T = \begin{pmatrix} -\lambda_1 & t_{12} \\ t_{21} & -\lambda_2 \end{pmatrix}$$

    Its many parameters still give only `2 order - 1` dimensions of distributions.

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> ph.General(4).n_parameters
        7
    """

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return dense_pattern(order, cyclic=True)


@final
class DiscreteCF1(AbstractOrdered):
    r"""Geometric phases in series, entered anywhere: every acyclic discrete distribution.

    $$\alpha = (\alpha_1, \alpha_2), \qquad
    B = \begin{pmatrix} 1 - p_1 & p_1 \\ 0 & 1 - p_2 \end{pmatrix}$$

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> float(ph.DiscreteCF1(1).dist().pmf(2))
        0.25
    """

    _discrete: ClassVar[bool] = True

    __init__ = AbstractOrdered.__init__

    @staticmethod
    def _pattern_of_order(order: int) -> Pattern:
        return series_pattern(order, enter_anywhere=True, exit_anywhere=False)


@final
class DiscreteGeneral(AbstractOrdered):
    r"""Any start, any jump and any exit, in discrete time.

    $$B = \begin{pmatrix} b_{11} & b_{12} \\ b_{21} & b_{22} \end{pmatrix}, \qquad
    B \mathbf 1 \le \mathbf 1$$

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> bool((ph.DiscreteGeneral(3).dist().B > 0).all())
        True
    """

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
