"""The little that a fit by likelihood asks of a kernel."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING, Self

from phjax._numerics.backend import Scalar
from phjax._numerics.records import Record


class LikelihoodKernel(Record):
    """A kernel that a likelihood can score, and that a fit can give its atom and its step.

    `Kernel` adds all the other functions of a distribution. A regression's kernel has none of them,
    since it stands for another distribution in each row.
    """

    if TYPE_CHECKING:

        @property
        def atom(self) -> Scalar:
            """The probability of exactly zero."""

        @property
        def order(self) -> int:
            """The number of phases, or 0 for a distribution that has none."""

        @property
        def step(self) -> Scalar | None:
            """The time that a move takes, or None in continuous time."""

    @abc.abstractmethod
    def with_atom(self, atom: Scalar) -> Self:
        """The mixture of this distribution with a point mass of this weight at zero."""

    def with_step(self, step: Scalar | None) -> Self:
        """A discrete kernel moved to the lattice with this step, or any other as it is."""
        return self

    def without_underflow_fallback(self) -> Self:
        """The kernel without the wide ladder: it compiles sooner, but gives -inf far out."""
        return self

    def as_reported(self) -> Self:
        """The kernel as it would be rebuilt from the distribution that the user gets.

        That keeps no exits of its own, so a very slow one may be lost to rounding.
        """
        return self
