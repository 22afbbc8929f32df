"""Bands such as 0-2, 3-5, 6+, which may leave gaps between them."""

from __future__ import annotations

import numpy as np

from phjax._reading.cells.measures import Form
from phjax._reading.quantities import Quantities
from phjax._reading.table import Column

# How far each form's lower and upper end moves outwards, in halves of the resolution.
_WIDENING = {
    Form.EXACT: (1, 1),
    Form.BAND: (1, 1),
    Form.AT_LEAST: (1, 0),
    Form.ABOVE: (-1, 0),
    Form.AT_MOST: (0, 1),
    Form.BELOW: (0, -1),
}
_SLACK = 1e-9


def closed_bands(bands: Quantities, column: Column, resolution: float | None) -> Quantities:
    """Bands of whole units, widened until they meet. Others stay as they are written."""
    lower, upper, forms, _ = bands
    assert forms is not None
    rows, gaps = _gaps(bands)

    def pair(index: int) -> str:
        return " and ".join(f"'{column.texts[row]}'" for row in rows[index : index + 2])

    if resolution is None:
        if _leaves_gaps(gaps, lower[rows], upper[rows]):
            index = int(np.where(gaps > 0, gaps, np.inf).argmin())
            raise column.table.refusal(
                f"the bands in {column.label} leave gaps, as between {pair(index)}. If they count "
                f"whole units, say --resolution {gaps[index]:.6g}; to take them as they are "
                "written, --resolution 0."
            )
        return bands
    if len(meeting := np.flatnonzero(gaps < resolution * (1 - _SLACK))) and np.all(gaps >= 0):
        raise column.table.refusal(
            f"the bands {pair(meeting[0])} in {column.label} would overlap with --resolution "
            f"{resolution:g}, which is for bands that leave gaps. Lower it, or leave it out."
        )
    halves = np.array([_WIDENING[form] for form in Form])[forms - min(Form)] * resolution / 2
    return bands._replace(lower=np.maximum(lower - halves[:, 0], 0), upper=upper + halves[:, 1])


def _gaps(bands: Quantities) -> tuple[np.ndarray, np.ndarray]:
    """A row of each band that includes its ends, in order, and the gaps between them."""
    strict = np.isin(bands.forms, [Form.ABOVE, Form.BELOW])  # type: ignore[arg-type]
    rows = np.flatnonzero(~strict & ~np.isnan(bands.lower))
    ends = np.column_stack([bands.lower[rows], bands.upper[rows]])
    ends, first = np.unique(ends, axis=0, return_index=True)
    gaps = ends[1:, 0] - ends[:-1, 1]
    return rows[first], np.where(abs(gaps) <= _SLACK * ends[1:, 0], 0.0, gaps)


def _leaves_gaps(gaps: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Intervals that overlap are no bands. Among bands that meet, a wide gap is an empty band."""
    if np.any(gaps < 0) or not np.any(gaps > 0):
        return False
    widths = (upper - lower)[upper > lower]
    return not np.any(gaps == 0) or bool(gaps[gaps > 0].min() < widths.min(initial=np.inf))
