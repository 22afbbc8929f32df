"""A fit and its target, made ready to draw."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import single
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.targets.base import DistributionView, spread_grid, view_of
from phjax._durations.targets.coerce import TargetLike, as_target
from phjax._durations.targets.nonparametric import Steps, has_windows, survival_estimate
from phjax._durations.targets.sample import Sample
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.kernels import kernel_of
from phjax._engine.results.result import Result
from phjax._text import for_plot

Fit: TypeAlias = Result | AbstractDistribution

_POINTS = 500
# When the far tail lies this many medians out, a linear time axis shows nothing of the body.
_HEAVY = 20


class Evidence:
    """A fitted distribution and its target, with the choices that all plots of them share.

    `steps` is the target's survival function, or None if it has none to draw. `truth` is the target
    itself if that is a density. `label` names the target in a legend, and `rows` is its number of
    observations. The time axis runs to `end`, and from `start` if it is `logarithmic`.
    """

    def __init__(self, fit: Fit, target: TargetLike | None) -> None:
        self.dist = dist = single(distribution_of(fit), "A plot")
        step = kernel_of(dist).step
        self.step = None if step is None else float(step)
        given = None if target is None else as_target(target)
        self.view = view = None if given is None else view_of(given)
        self.quantity = quantity_of(given) if isinstance(given, Sample) else "time"
        self.steps: Steps | None = None
        self.truth: DistributionView | None = None
        self.label, self.rows = "", 1000.0
        if isinstance(view, SampleView):
            self._estimate(view)
        elif isinstance(view, DistributionView):
            self.truth, self.label = view, "target"
            self.steps = Steps(*view.curve(1)[:2])

        # The axis covers nearly all of the fit's positive, finite durations, or else the data.
        atom, ending = np.asarray(dist.cdf(np.array([0.0, np.inf])))
        levels = atom + (ending - atom) * np.array([0.002, 0.1, 0.5, 0.999])
        self.start, early, median, self.end = np.asarray(dist.ppf(levels))
        if isinstance(view, SampleView) and self.rows < np.inf and self.steps is not None:
            self.start = max(self.start, self.steps.times[1] / 2)
            self.end = 1.05 * max(self.steps.times[-1], view.rows.censored.values.max(initial=0))
        self.logarithmic = self.end > _HEAVY * median or early < median / _POINTS

    def _estimate(self, sample: SampleView) -> None:
        """Sets `steps` to the sample's nonparametric estimate, on the same scale as the fit."""
        sample.require_information()
        rows = sample.rows
        self.rows = np.inf if sample.n_observations() is None else float(rows.total)
        self.steps = survival_estimate(rows)
        if sample.is_complete():
            self.label = "data"
        else:
            self.label = "Turnbull" if has_windows(rows) else "Kaplan-Meier"
        if sample.last_cutoff() < np.inf:
            # The data says nothing of who ends after every cutoff; the fit fills that in.
            times, sf = self.steps
            entered, unseen = self.dist.sf(np.array([sample.design.first_entry, times[-1]]))
            self.steps = Steps(times, np.asarray(unseen / entered + (1 - unseen / entered) * sf))
        if first_entry := float(sample.design.first_entry):
            # The data says nothing of who ended before anyone was watched; the fit fills that in.
            times, sf = self.steps
            self.steps = Steps(
                np.append(first_entry, times[1:]), sf * float(self.dist.sf(first_entry))
            )

    def grid(self) -> np.ndarray:
        """Returns the times at which to draw the fit, which are whole steps if it is discrete."""
        if self.logarithmic:
            x = np.geomspace(self.start, self.end, _POINTS)
        else:
            x = np.linspace(0, self.end, _POINTS)
        return x if self.step is None else np.unique(np.round(x / self.step)) * self.step

    def thinned(self) -> Steps:
        """Returns the target's survival function, with fewer points if it has too many to draw."""
        assert self.steps is not None
        times, sf = self.steps
        if len(times) <= 4 * _POINTS:
            return self.steps
        kept = np.append(True, np.diff(np.floor(spread_grid(times, 1 - sf, sf, 8 * _POINTS))) > 0)
        return Steps(times[kept], sf[kept])

    def bins(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the edges of a histogram, and the target's survival function at them."""
        assert self.steps is not None
        times = np.asarray(self.steps.times)
        # The number of bins grows as the cube root of the number of rows.
        count = int(np.clip(3 * min(self.rows, 1e5) ** (1 / 3), 5, 60))
        space = np.geomspace if self.logarithmic else np.linspace
        edges = space(self.start if self.logarithmic else 0, times[-1], count + 1)
        if self.label == "Turnbull":
            # Turnbull's estimate is known only at the ends of its intervals.
            edges = times[np.searchsorted(times, edges).clip(0, len(times) - 1)]
        else:
            # Rounded data must not fall into the bins unevenly, so if the times lie on a lattice,
            # the edges are put halfway between its points.
            spacing = self.step or np.diff(times[1:]).min(initial=np.inf)
            if np.isfinite(spacing) and np.allclose(
                times / spacing, np.round(times / spacing), rtol=0, atol=1e-3
            ):
                if self.logarithmic:
                    points = np.round(edges / spacing)
                else:
                    points_per_bin = 1 + times[-1] / spacing // (2.5 * count)
                    points = np.arange(0, 1.2 * times[-1] / spacing + 2, points_per_bin)
                edges = (points + 0.5) * spacing
                edges = edges[: np.searchsorted(edges, times[-1]) + 1]
        edges = np.unique(edges[(edges > 0) | (not self.logarithmic)])
        return edges, np.asarray(self.steps.at(edges))


def quantity_of(sample: Sample) -> str:
    """Returns what a sample measures, as the label of an axis."""
    roles = ("time", "start", "end", "lower", "upper")
    name = " to ".join(sample.columns[role] for role in roles if role in sample.columns) or "time"
    return for_plot(name if sample.unit is None else f"{name} ({sample.unit})")
