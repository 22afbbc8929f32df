"""Columns of causes and of categories, as codes and their labels."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from phjax._durations.targets.causes import suggests_censoring
from phjax._reading.cells.codes import code_of, listed
from phjax._reading.cells.numbers import is_missing
from phjax._reading.options import Options
from phjax._reading.table import Categories, SourceColumn, text_of


class Labelled(NamedTuple):
    """A column of labels, held as a code for each row.

    `codes` gives each row's place in `labels`, or NaN if it has no label. `labels` ends with None,
    which such rows stand for. `ordered` is None unless the column has a categorical type, and then
    says whether its order is a rank.
    """

    codes: np.ndarray
    labels: np.ndarray
    ordered: bool | None = None

    @classmethod
    def of(cls, column: SourceColumn, real: tuple[str, ...] = ()) -> Labelled:
        """Codes a column by its texts.

        The words in `real` are labels, though they could mean a missing value.
        """
        texts = (
            [text.removesuffix(".0") for text in column.texts]
            if column.is_numeric
            else column.texts
        )
        labels = [
            text for text in dict.fromkeys(texts) if text.lower() in real or not is_missing(text)
        ]
        places = {label: place for place, label in enumerate(labels)}
        whole = all(re.fullmatch("0|-?[1-9][0-9]{0,399}", label) for label in labels)
        codes = np.array([places.get(text, np.nan) for text in texts], float)
        return cls(codes, np.array([*(map(int, labels) if whole else labels), None], object))

    @classmethod
    def of_categories(cls, column: SourceColumn, categories: Categories) -> Labelled:
        """Codes a column by the levels of its categorical type, among which "NA" is not missing."""
        levels = [level for level in categories.levels if text_of(level) and level == level]
        places = {level: place for place, level in enumerate(levels)}
        cells = column.values if column.values.dtype.kind in "mM" else column.values.tolist()
        codes = np.fromiter((places.get(cell, np.nan) for cell in cells), float, len(cells))
        return cls(codes, np.fromiter([*levels, None], object), categories.ordered)

    def at(self, codes: np.ndarray) -> Any:
        """Returns the labels of these codes, as a pandas Categorical if the column was one."""
        places = np.nan_to_num(codes, nan=-1).astype(int)
        if self.ordered is None:
            return self.labels[places]
        import pandas as pd

        levels = pd.Index(self.labels[:-1].tolist(), tupleize_cols=False)
        return pd.Categorical.from_codes(places, levels, self.ordered)


def ends_among(causes: Labelled, column: SourceColumn, options: Options) -> np.ndarray:
    """Returns the events that the causes imply: 1 where the end was seen, and otherwise 0."""
    labels = causes.labels[:-1]
    if options.event_value is None:
        ended = [not suggests_censoring(label) for label in labels]
    else:
        named = set(map(code_of, str(options.event_value).split(",")))
        if named - {code_of(str(label)) for label in labels}:
            raise column.table.refusal(
                f"--event-value lists a cause that is not among {listed(map(str, labels), 20)}."
            )
        ended = [code_of(str(label)) in named for label in labels]
    return np.array([*ended, False], float)[np.nan_to_num(causes.codes, nan=-1).astype(int)]
