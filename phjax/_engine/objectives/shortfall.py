"""Constraints as a loss, whose minimum is zero just if they can be met."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self, final

from jaxtyping import ArrayLike, Float

from phjax._engine.kernels import AnyKernel, Distribution
from phjax._engine.objectives.bands import Band
from phjax._engine.objectives.constraints import AbstractConstraint, band_of
from phjax._engine.objectives.losses import AbstractSquares
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import SquaresTerm, Term
from phjax._numerics.backend import Scalar, Tensor, as_floats, namespace


@final
class ShortfallTerm(SquaresTerm):
    """The sum of the squared amounts by which the bands are missed."""

    bands: tuple[Band, ...]

    def residuals(self, kernel: AnyKernel) -> Float[Tensor, " r"]:
        rows = [band.standing(kernel).excess(0.0) for band in self.bands]
        return namespace(rows).concatenate(rows)

    def negligible(self) -> Scalar:
        return 1e-10

    def padded(self) -> Self:
        return self.replace(bands=tuple(band.padded() for band in self.bands))

    def innermost(self) -> Iterator[Term]:
        for band in self.bands:
            yield from band.term.innermost()


@final
class Shortfall(AbstractSquares):
    """The loss of a search for any point that meets the constraints.

    `sizes` holds the typical size of each constraint's function.
    """

    constraints: tuple[AbstractConstraint, ...]
    sizes: tuple[Scalar, ...]

    def residuals(self, dist: Distribution) -> Float[ArrayLike, " residuals"]:
        pairs = zip(self.constraints, self.sizes, strict=True)
        rows = [
            each._bounds().limits(size).standing(as_floats(each.values(dist))).excess(0.0)
            for each, size in pairs
        ]
        return namespace(rows).concatenate(rows)

    def _term(self, level: int | None, setting: Setting) -> ShortfallTerm:
        pairs = zip(self.constraints, self.sizes, strict=True)
        return ShortfallTerm(tuple(band_of(each, level, setting, size) for each, size in pairs))
