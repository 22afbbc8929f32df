"""Constraints as a loss, whose minimum is zero just if they can be met."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self, final

from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._engine.objectives.bands import Band
from phjax._engine.objectives.constraints import AbstractConstraint, band_of
from phjax._engine.objectives.losses import AbstractBuiltInSquares
from phjax._engine.objectives.terms import FunctionTerm, SquaresTerm, Term
from phjax._numerics.backend import Scalar, Tensor, namespace


@final
class ShortfallTerm(SquaresTerm):
    bands: tuple[Band, ...]

    @property
    def reads_branches(self) -> bool:  # type: ignore[override]
        return any(band.term.reads_branches for band in self.bands)

    def residuals(self, kernel: Kernel) -> Float[Tensor, " r"]:
        rows = [band.standing(kernel).excess(0.0) for band in self.bands]
        return namespace(rows).concatenate(rows)

    def negligible(self) -> Scalar:
        return 1e-10

    def padded(self) -> Self:
        return self.replace(bands=tuple(band.padded() for band in self.bands))

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        return self.replace(bands=tuple(band.on_contour(unit, phases) for band in self.bands)), 0.0

    def user_functions(self) -> Iterator[FunctionTerm]:
        for band in self.bands:
            yield from band.term.user_functions()


@final
class Shortfall(AbstractBuiltInSquares):
    """`sizes` are as for a criterion."""

    constraints: tuple[AbstractConstraint, ...]
    sizes: tuple[Scalar, ...]

    def _term(self, level: int | None, step: Scalar | None) -> ShortfallTerm:
        pairs = zip(self.constraints, self.sizes, strict=True)
        return ShortfallTerm(tuple(band_of(each, level, step, size) for each, size in pairs))
