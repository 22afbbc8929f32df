"""Groups of rows that were watched for much less time than the study as a whole.

If one arm of a trial was followed for a month and the other for years, the study's last observation
says nothing of the first arm's second month. Such a group is judged by its own follow-up.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from phjax._durations.remarks.extrapolation import FollowUp
from phjax._durations.targets.sample import bounds
from phjax._regression.likelihood import Study

# A column with more values than this is a measurement, and makes no groups.
_MOST_VALUES = 10
# A column makes a group for each of its values, and may share in one for a reference level.
MOST_GROUPS_A_COLUMN = _MOST_VALUES + 1
# A column's values are read from at most this many rows.
_INSPECTED_ROWS = 1000
# A study's covariates are rounded, and a prediction's are not. Values this close are the same.
_SAME_VALUE = 1e-6
# In fewer rows, the last observation is too much a matter of chance.
_LEAST_ROWS = 10
# A group is short if its last observation comes before this share of the study's.
_SHORT = 0.5


class ShortGroup(NamedTuple):
    """A group of rows that was watched only briefly, with its own follow-up.

    Its rows are those that have these standardised `values` in these coded `columns`.
    """

    columns: tuple[int, ...]
    values: tuple[float, ...]
    follow_up: FollowUp

    def holds(self, covariates: Float[np.ndarray, "*rows p"]) -> Bool[np.ndarray, "*rows"]:
        """Whether each of these rows belongs to the group."""
        return _has_values(covariates, self.columns, self.values)


def short_groups(study: Study, whole: FollowUp) -> list[ShortGroup]:
    """The groups whose last rows were censored early, the shortest first."""
    lower, upper = bounds(study.sample)
    if not (is_censored := upper == np.inf).any():
        return []
    watched = np.where(is_censored, lower, upper)
    groups = []
    # Any group that holds one of the late rows is not short, which clears most at little cost.
    late = study.covariates[watched >= _SHORT * whole.last][:_INSPECTED_ROWS]
    for columns, values in _levels(study.covariates):
        if _has_values(late, columns, values).any():
            continue
        members = _has_values(study.covariates, columns, values)
        last = watched[members].max()
        count = study.weights[members].sum()
        ends_censored = (is_censored & members & (watched == last)).any()
        if ends_censored and 0 < last < _SHORT * whole.last and count >= _LEAST_ROWS:
            own = whole._replace(
                last=float(last), observations=float(count), leaves_cure_open=False
            )
            groups.append(ShortGroup(columns, values, own))
    return sorted(groups, key=lambda group: group.follow_up.last)


def _levels(
    covariates: Float[np.ndarray, "rows p"],
) -> Iterator[tuple[tuple[int, ...], tuple[float, ...]]]:
    """Yields the columns and the values that define each possible group.

    There is one for each value of each column that has only a few, and one for the reference level
    of each category.

    A category's other levels have a column each. Its reference level is where none of them is set.
    """
    inspected = covariates[:: len(covariates) // _INSPECTED_ROWS + 1]
    # Each run of neighbouring indicators that are never set together is taken for one category.
    categories: list[list[int]] = []
    for column, cells in enumerate(inspected.T):
        values = np.unique(cells)
        if len(values) <= _MOST_VALUES:
            yield from (((column,), (value,)) for value in values.tolist())
        if len(values) == 2:
            is_next = categories and categories[-1][-1] == column - 1
            previous = categories[-1] if is_next else []
            # Standardised, an indicator is positive just where it is set.
            if previous and not (inspected[cells > 0][:, previous] > 0).any():
                previous.append(column)
            else:
                categories.append([column])

    for columns in categories:
        unset = (inspected[:, columns] < 0).all(1)
        if len(columns) > 1 and unset.any():
            yield tuple(columns), tuple(inspected[unset.argmax(), columns].tolist())


def _has_values(
    covariates: Float[np.ndarray, "*rows p"], columns: tuple[int, ...], values: tuple[float, ...]
) -> Bool[np.ndarray, "*rows"]:
    """Whether each row has these values in these columns."""
    return (abs(covariates[..., list(columns)] - values) < _SAME_VALUE).all(-1)
