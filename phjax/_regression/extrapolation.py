"""Which rows of a regression have predictions that rest on times beyond the data.

Each row's distribution is judged as a plain fit would be. That is too slow to do for every row, so
the rows are ranked by their chance to outlast the data, and only a few places are judged.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import uncured
from phjax._durations.remarks.extrapolation import MUCH_UNSEEN, FollowUp, distant_horizon
from phjax._durations.targets.sample import sample_view
from phjax._engine.kernels import kernel_of
from phjax._numerics.backend import quiet
from phjax._numerics.query import Query
from phjax._regression.kernel import RegressionKernel
from phjax._regression.likelihood import Study
from phjax._regression.prediction import changed
from phjax._regression.short_groups import ShortGroup

# In any study, a few rows with extreme covariates reach beyond the last observation. A fit is
# doubted only if more than this share of its rows do, and more than this many.
NOTABLE_SHARE = 0.1
_NOTABLE_ROWS = 5
# A smaller group is enough if it lies further out. Each pair is a share of the rows, and the chance
# to outlast the data that all of them must exceed. No group counts with only a few rows.
_SMALLER_GROUPS = ((0.04, 1 / 3), (0.01, 1 / 2))
_FEW_ROWS = 3
# In a larger study, this many evenly spaced rows stand for all.
_MOST_RANKED_ROWS = 4096
# A share is raised by this part of itself, so that reaching it exactly does not count as passing.
_ROUNDING = 1e-9


class RankedRows:
    """Rows of covariates in order, from the most likely to outlast the follow-up to the least.

    Attributes:
        order: The rows' indices, in that order.
        chances: Each row's chance to outlast the follow-up if it is not cured, in that order.
    """

    def __init__(
        self, kernel: RegressionKernel, covariates: Float[np.ndarray, "rows p"], last: float
    ) -> None:
        chances = _survivals(without_cure(kernel), covariates, last)
        self.order = np.argsort(-chances)
        self.chances = chances[self.order]
        self._kernel, self._covariates = kernel, covariates

    def kernel_at(self, place: int) -> Kernel:
        """The distribution of the row in this place."""
        row = self._covariates[self.order[place]]
        return kernel_of(changed(self._kernel, self._kernel.changes(row[None]), ()))

    def count_extrapolated(self, follow_up: FollowUp) -> int:
        """How many of the first rows have a horizon."""

        def is_sound(place: int) -> bool:
            return follow_up.horizon_for(self.kernel_at(place)) is None

        if is_sound(0):
            return 0
        # The rows that have a horizon come first, so bisection finds where they end.
        return bisect.bisect(range(len(self.order)), False, key=is_sound)


class FittedRows(RankedRows):
    """The ranked rows of the fitted study itself, with each one's share of the total weight."""

    def __init__(self, kernel: RegressionKernel, study: Study) -> None:
        self._view, weights = sample_view(study.sample), study.weights
        picks = np.arange(len(weights))
        if len(weights) > _MOST_RANKED_ROWS:
            levels = (np.arange(_MOST_RANKED_ROWS) + 0.5) / _MOST_RANKED_ROWS
            picks = np.searchsorted(np.cumsum(weights), levels * weights.sum())
            weights = np.ones(_MOST_RANKED_ROWS)
        super().__init__(kernel, study.covariates[picks], self._view.horizon())
        self._shares = weights[self.order] / weights.sum()

    def place_after(self, share: float, rows: float = 0.0) -> int:
        """The first place that passes both this share of the weight and this many rows."""
        share = max(share, rows / float(self._view.rows.total)) * (1 + _ROUNDING)
        return min(int(np.searchsorted(np.cumsum(self._shares), share)), len(self.order) - 1)

    def horizon(self, follow_up: FollowUp) -> float | None:
        """The regression's horizon, which it has if a notable share of its rows have one."""
        if self._view.is_complete():
            # Every row was seen to end, so only the shape of the tail can be in doubt.
            return distant_horizon(self._view, self.kernel_at(self.place_after(0.5)))
        notable = self.kernel_at(self.place_after(NOTABLE_SHARE, _NOTABLE_ROWS))
        if (horizon := follow_up.horizon_for(notable)) is not None:
            return horizon
        for share, chance in _SMALLER_GROUPS:
            place = self.place_after(share, _FEW_ROWS)
            if self.chances[place] > chance:
                return follow_up.horizon_for(self.kernel_at(place))
        return None

    def share_extrapolated(self, follow_up: FollowUp) -> float:
        """The share of the total weight in rows that have a horizon."""
        return float(self._shares[: self.count_extrapolated(follow_up)].sum())


def row_horizons(
    kernel: RegressionKernel,
    covariates: Float[np.ndarray, "*rows p"],
    follow_up: FollowUp,
    groups: Sequence[ShortGroup] = (),
) -> Float[np.ndarray, "*rows"]:
    """Each row's own horizon, or infinity if it has none."""
    rows = np.atleast_2d(covariates)
    ranked = RankedRows(kernel, rows, follow_up.last)
    horizons = np.full(len(rows), np.inf)
    horizons[ranked.order[: ranked.count_extrapolated(follow_up)]] = follow_up.last

    # If much of a row lies beyond every cutoff, none of its figures is determined.
    if follow_up.cutoff < np.inf:
        unseen = _survivals(kernel, rows, follow_up.cutoff)
        horizons[(unseen > MUCH_UNSEEN) | follow_up.leaves_cure_open] = 0.0

    # A row in a group that was watched only briefly may have that group's earlier horizon.
    for group in groups:
        if (members := group.holds(rows)).any():
            own = row_horizons(kernel, rows[members], group.follow_up)
            horizons[members] = np.minimum(horizons[members], own)
    return horizons.reshape(covariates.shape[:-1])


def is_extrapolated(kernel: RegressionKernel, study: Study, group: ShortGroup) -> bool:
    """Whether the group's median row has a horizon, by the group's own follow-up."""
    members = study.covariates[group.holds(study.covariates)]
    rows = members[:: len(members) // _MOST_RANKED_ROWS + 1]
    median = RankedRows(kernel, rows, group.follow_up.last).kernel_at(len(rows) // 2)
    return group.follow_up.horizon_for(median) is not None


def without_cure(kernel: RegressionKernel) -> RegressionKernel:
    """The regression of the durations that end."""
    return kernel.replace(baseline=uncured(kernel.baseline))


@quiet
def _survivals(
    kernel: RegressionKernel, covariates: Float[np.ndarray, "rows p"], time: float
) -> Float[np.ndarray, " rows"]:
    """Each row's chance to last beyond this time."""
    query = Query(survival=np.full(len(covariates), time))
    any_cause = np.zeros(len(covariates), int)
    # A time that is too far out to compute is one that the row does not reach.
    return np.nan_to_num(np.exp(kernel.row_terms(query, covariates, any_cause, None)))
