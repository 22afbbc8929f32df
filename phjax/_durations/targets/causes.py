"""A sample's column of causes, as codes and labels."""

from __future__ import annotations

import re

import numpy as np
from jaxtyping import Bool, Float

from phjax._durations.kernels.competing import Cause
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, is_traced

NO_CAUSE = -1.0
_MOST_CAUSES = 20
_CENSORING = re.compile(r"0|(right.?)?cens\w*|alive|ongoing|running|none", re.IGNORECASE)


def coded_causes(
    given: object, ended: Bool[Tensor, " rows"], has_events: bool
) -> tuple[Float[np.ndarray, " rows"], tuple[Cause, ...]]:
    """Each row's place among the sorted labels, or `NO_CAUSE`; and those labels.

    `has_events` says that the user stated which rows are censored. If not, a label that looks like
    a mark of censoring is refused.
    """
    if is_traced(given):
        raise InputError("Causes are labels, so they cannot be traced: build the sample outside.")
    cells = np.asarray(given, object)
    if cells.shape != ended.shape:
        raise InputError(
            f"cause has shape {cells.shape} but the times have {ended.shape}: give one label for "
            "each row."
        )
    if is_traced(ended):
        raise InputError(
            "With causes, which rows ended cannot be traced: build the sample outside."
        )
    keys = [_label(cell) for cell in cells[np.asarray(ended)]]
    if None in keys:
        raise InputError(
            f"cause[{np.flatnonzero(ended)[keys.index(None)]}] is missing, though that row ended. "
            "Give it a label, or mark it as censored with event=."
        )
    # One label may come as a number in one row and as text in another.
    labels = {str(key): key for key in dict.fromkeys(keys) if key is not None}
    causes = tuple(sorted(labels.values(), key=lambda label: (isinstance(label, str), label)))
    _check_causes(causes, has_events)
    places, codes = {str(label): i for i, label in enumerate(causes)}, np.full(len(cells), NO_CAUSE)
    codes[np.asarray(ended)] = [places[str(key)] for key in keys]
    return codes, causes


def suggests_censoring(label: Cause) -> bool:
    return _CENSORING.fullmatch(str(label)) is not None


def _label(cell: object) -> Cause | None:
    """The cell as a whole number or as text, or None if it is missing."""
    if isinstance(cell, float | np.floating):
        if np.isnan(cell):
            return None
        return int(cell) if cell % 1 == 0 else str(cell)
    if isinstance(cell, int | np.integer | np.bool_):
        return int(cell)
    if cell is None:
        return None
    text = str(cell).strip()
    return None if text in ("", "<NA>") else text


def _check_causes(causes: tuple[Cause, ...], has_events: bool) -> None:
    if len(causes) > _MOST_CAUSES:
        raise InputError(
            f"There are {len(causes):,} different causes, and the limit is {_MOST_CAUSES}. "
            "Merge the rare ones."
        )
    if has_events:
        return
    for label in filter(suggests_censoring, causes):
        raise InputError(
            f"The cause {label!r} looks like a mark of censoring. Say which rows ended, as in "
            f"event=(cause != {label!r}); if all did, pass ones."
        )
