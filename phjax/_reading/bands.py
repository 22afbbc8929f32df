"""Bands such as 0-2, 3-5, 6+, which may leave gaps between them."""

from __future__ import annotations

import numpy as np

from phjax._reading.cells.measures import NANOSECONDS, Form
from phjax._reading.quantities import Quantities
from phjax._reading.table import SourceColumn

# How far each form's lower and upper end moves outwards, in halves of the resolution.
_WIDENING = {
    Form.EXACT: (1, 1),
    Form.BAND: (1, 1),
    Form.AT_LEAST: (1, 0),
    Form.ABOVE: (-1, 0),
    Form.AT_MOST: (0, 1),
    Form.BELOW: (0, -1),
}
# Ends that differ by no more than this share differ only by rounding.
_SLACK = 1e-9
# Intervals in two columns are checked for equal gaps only up to this many rows.
_MOST_BANDS = 1000


def closed_bands(bands: Quantities, column: SourceColumn, resolution: float | None) -> Quantities:
    """Returns the bands widened by half the resolution at each end, so that they meet.

    With a resolution of 1, the bands 0-2 and 3-5 become 0-2.5 and 2.5-5.5. With none, they stay as
    they are written. Bands that would still leave gaps, or would overlap, are refused.
    """
    lower, upper, forms, _ = bands
    assert forms is not None
    rows, gaps = _gaps(bands)

    def pair(index: int) -> str:
        return " and ".join(f"'{column.texts[row]}'" for row in rows[index : index + 2])

    # These are the gaps that would remain after widening. A negative one is an overlap.
    left = gaps - (resolution or 0)
    left = np.where(abs(left) <= _SLACK * gaps, 0, left)
    if resolution != 0 and _leaves_gaps(left, lower[rows], upper[rows]):
        index = int(np.where(left > 0, left, np.inf).argmin())
        unit = ", which is in the --unit or else in seconds" if bands.unit == NANOSECONDS else ""
        raise column.table.refusal(
            f"the bands in {column.label} leave gaps, as between {pair(index)}. If they count "
            f"whole units, say --resolution {gaps[index]:.6g}{unit}; to take them as they are "
            "written, --resolution 0."
        )
    if resolution is None:
        return bands
    meeting = np.flatnonzero(left < 0)
    if resolution and len(meeting):
        raise column.table.refusal(
            f"the bands {pair(meeting[0])} in {column.label} would overlap with --resolution "
            f"{resolution:g}, which is for bands that leave gaps. Lower it, or leave it out."
        )
    halves = np.array([_WIDENING[form] for form in Form])[forms - min(Form)] * resolution / 2
    return bands._replace(lower=np.maximum(lower - halves[:, 0], 0), upper=upper + halves[:, 1])


def gap_warning(bands: Quantities) -> list[str]:
    """Returns a warning if intervals with counts leave equal gaps, as bands of whole units do."""
    gaps = _gaps(bands)[1] if len(bands.lower) <= _MOST_BANDS else np.zeros(0)
    if len(gaps) < 2 or gaps[0] <= 0 or not np.allclose(gaps, gaps[0]):
        return []
    return [
        f"The intervals leave gaps of {gaps[0]:.6g}. If they count whole units, say --resolution "
        f"{gaps[0]:.6g}; if not, --resolution 0."
    ]


def _gaps(bands: Quantities) -> tuple[np.ndarray, np.ndarray]:
    """Returns one row for each distinct band, in order, and the gaps between those bands.

    Strict bounds, such as ">5", are left out.
    """
    strict = np.isin(bands.forms, [Form.ABOVE, Form.BELOW])  # type: ignore[arg-type]
    rows = np.flatnonzero(~strict & ~np.isnan(bands.lower))
    ends = np.column_stack([bands.lower[rows], bands.upper[rows]])
    ends, first = np.unique(ends, axis=0, return_index=True)
    gaps = ends[1:, 0] - ends[:-1, 1]
    return rows[first], np.where(abs(gaps) <= _SLACK * ends[1:, 0], 0.0, gaps)


def _leaves_gaps(gaps: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the intervals are bands with gaps that the user must explain.

    Intervals that overlap are not bands. Where some bands meet, a gap as wide as a band is taken
    for a band with no rows in it.
    """
    if np.any(gaps < 0) or not np.any(gaps > 0):
        return False
    widths = (upper - lower)[upper > lower]
    return not np.any(gaps == 0) or bool(gaps[gaps > 0].min() < widths.min(initial=np.inf))
