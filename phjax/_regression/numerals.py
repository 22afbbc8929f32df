"""Columns of text that were meant as numbers, and would otherwise become one category a value."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from phjax._errors import InputError
from phjax._regression.frames import CovariateColumn

# Such as 12, -0.5, 1e-3, 1,250.75, 12,5, $40 and 7%.
_NUMERAL = re.compile(r"[-+]?[$€£]?(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?\s?%?", re.IGNORECASE)
_NOT_WHOLE = re.compile(r"[.,]\d*[1-9]|[%$€£]")
_MISSING_MARK = re.compile(r"[\W_]*|#?n\.?/?a\.?n?|null|none|missing|unknown|unk", re.IGNORECASE)
_LONGEST_NUMERAL = 40
# Grades and stages have only a few values, and no fractions.
_MOST_GRADES = 10
# Words in no more than this share of the rows are more likely stray marks than categories.
_RARE = 0.05


def doubts_of_labels(name: str, column: CovariateColumn) -> Iterator[str]:
    """Refuses labels that are clearly amounts, and yields a warning if they only may be.

    A categorical type says that labels are meant. So do a few whole numbers that are all given as
    text, which is how codes are kept from being taken for amounts.
    """
    if not column.is_categorical or column.levels is not None:
        return
    counts = Counter(column.values)
    numerals = {
        label
        for label in counts
        if len(label) <= _LONGEST_NUMERAL and _NUMERAL.fullmatch(label.strip())
    }
    if len(numerals) < 2 or 2 * sum(counts[label] for label in numerals) <= len(column.values):
        return
    marks = [label for label in counts if label not in numerals]
    are_many = len(numerals) > _MOST_GRADES
    have_fractions = any(map(_NOT_WHOLE.search, numerals))
    as_categories = f"If its values are categories, say so with C(`{name}`) in a formula."

    # If every label is a number, many values and fractions are each a sign of amounts.
    if not marks:
        if are_many and have_fractions:
            raise InputError(
                f"The covariate '{name}' holds numbers as text, such as {min(numerals)!r}. Convert "
                f"them to numbers, as ph.read does. {as_categories}"
            )
        if are_many or have_fractions:
            yield (
                f"The covariate '{name}' holds {len(numerals)} numbers as text, and each was taken "
                f"for a category. If they are amounts, convert them to numbers. {as_categories}"
            )
        return

    # Otherwise the few labels that are not numbers may stand for missing values.
    found = (
        f"The covariate '{name}' holds numbers, but also {marks[0]!r:.40}, first at index "
        f"{list(column.values).index(marks[0])}"
    )
    mend = "If that marks a missing number, fill it in or leave out its rows, and give numbers."
    if are_many:
        raise InputError(f"{found}. {mend} {as_categories}")
    is_missing = any(_MISSING_MARK.fullmatch(mark.strip()) for mark in marks)
    are_rare = sum(counts[mark] for mark in marks) <= _RARE * len(column.values)
    if have_fractions or is_missing or are_rare:
        yield f"{found}, so each value was taken for a category. {mend} {as_categories}"
