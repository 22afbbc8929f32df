"""Rewrites a criterion for the contour kernel, which wants its times prepared in advance."""

from __future__ import annotations

import abc

from phjax._engine.objectives.bands import Band
from phjax._engine.objectives.criterion import Criterion
from phjax._engine.objectives.shortfall import ShortfallTerm
from phjax._engine.objectives.terms import Term, WeightedSum


class ContourTerm(Term):
    """A term with times of its own, which it can prepare for the contour kernel."""

    @abc.abstractmethod
    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        """The term prepared for chains whose rates count in `unit`, and a constant.

        The prepared term's value plus the constant is this term's value.
        """


def criterion_on_contour(criterion: Criterion, unit: float, phases: int) -> tuple[Criterion, float]:
    """The criterion prepared for chains whose rates count in `unit`, and the constant that its loss
    then lacks."""
    loss, constant = term_on_contour(criterion.loss, unit, phases)
    bands = tuple(_band_on_contour(band, unit, phases) for band in criterion.bands)
    return criterion.replace(loss=loss, bands=bands), constant


def term_on_contour(term: Term, unit: float, phases: int) -> tuple[Term, float]:
    """`ContourTerm.on_contour` for any term. One with no times of its own stays as it is."""
    match term:
        case ContourTerm():
            return term.on_contour(unit, phases)
        case WeightedSum():
            moved = [(weight, *term_on_contour(part, unit, phases)) for weight, part in term.parts]
            constant = sum(float(weight) * left_out for weight, _, left_out in moved)
            return WeightedSum(tuple((weight, part) for weight, part, _ in moved)), constant
        case ShortfallTerm():
            bands = tuple(_band_on_contour(band, unit, phases) for band in term.bands)
            return ShortfallTerm(bands), 0.0
    return term, 0.0


def _band_on_contour(band: Band, unit: float, phases: int) -> Band:
    """The band with its term prepared, and its limits moved by the constant that this drops."""
    term, left_out = term_on_contour(band.term, unit, phases)
    return band.replace(term=term, limits=band.limits.shifted(-left_out))
