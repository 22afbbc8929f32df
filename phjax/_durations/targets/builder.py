"""Converts and checks the columns of a sample."""

from __future__ import annotations

import numpy as np

from phjax._checks import refuse, reject
from phjax._durations.kernels.competing import Cause
from phjax._durations.targets.causes import coded_causes
from phjax._durations.targets.columns import ColumnConverter, ColumnLike, Labels
from phjax._durations.targets.weights import WEIGHTINGS
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace

# The square of a time must be a float.
_LONGEST_TIME, _SHORTEST_TIME = 1e150, 1e-150


class SampleBuilder:
    """A sample under construction, whose columns are converted and checked one after another.

    Call `read_times` or `read_intervals`, then `read_causes`, `read_cutoff` and `fields`. A bad
    concrete value raises at once. A bad traced one makes `validity` NaN, and with it every time.
    """

    def __init__(self, unit: str | None) -> None:
        self.columns = ColumnConverter(unit)
        self.validity: Scalar = 1.0
        self.times: Tensor = np.zeros(0)
        self.upper: Tensor | None = None
        self.event: Tensor | None = None
        self.entry: Tensor | None = None
        self.cutoff: Tensor | None = None
        self.cause: Tensor | None = None
        self.causes: tuple[Cause, ...] = ()
        self._rounding: Scalar = 0.0

    def read_times(
        self,
        given: ColumnLike,
        event: ColumnLike | None,
        entry: ColumnLike | None,
        resolution: ColumnLike | None,
    ) -> None:
        """Read exact or right-censored times. With a resolution, they become intervals."""
        self.times = times = self._checked_times(self.columns(given, "times"), "times")
        self._read_entry(entry)
        if event is not None:
            self.event = flags = self.columns(event, "event")
            self._reject(
                (flags != 0) & (flags != 1), flags, "event", "use 1 for observed, 0 for censored."
            )
        if resolution is None:
            return
        width = self.columns(resolution, "resolution", broadcast=True)
        self._reject(
            ~((width >= 0) & (width < np.inf)),
            width,
            "resolution",
            "it must be finite and not negative.",
        )
        xp = namespace(times, width, self.entry, self.event)
        ended = True if self.event is None else self.event != 0
        lower = xp.maximum(times - width / 2, 0.0 if self.entry is None else self.entry)
        self.times, self.upper = (
            xp.where(ended, lower, times),
            xp.where(ended, times + width / 2, np.inf),
        )
        self.event, self._rounding = None, width / 2

    def read_intervals(
        self, lower: ColumnLike, upper: ColumnLike, entry: ColumnLike | None
    ) -> None:
        self.times = self._checked_times(self.columns(lower, "lower"), "lower")
        self.upper = ends = self.columns(upper, "upper")
        self._reject(ends != ends, ends, "upper", "NaN is no bound; use inf for an open one.")
        self._reject(
            ends < self.times, ends, "upper", "it is less than lower; are the columns swapped?"
        )
        self._checked_times(namespace(ends).where(ends == np.inf, 0.0, ends), "upper")
        self._read_entry(entry)

    def read_causes(self, given: Labels | None, has_events: bool) -> None:
        """Read the causes. This must precede a cutoff, which makes intervals of censored rows."""
        if given is None:
            return
        ended: Tensor
        if self.upper is not None:
            ended = self.upper < np.inf
        elif self.event is not None:
            ended = self.event != 0
        else:
            ended = np.ones(len(self.times), bool)
        upper = self.times if self.upper is None else self.upper
        self.cause, self.causes = coded_causes(given, ended, has_events)
        self._reject(
            ended & (upper == 0),
            upper,
            "times",
            "a time of zero cannot have a cause. If times are rounded, give the resolution.",
        )

    def read_cutoff(self, given: ColumnLike | None) -> None:
        """Read the cutoffs. They are rounded as the times are, and so reach as far as those."""
        if given is None:
            return
        written = self.columns(given, "cutoff", broadcast=True)
        xp = namespace(written, self.times, self.upper, self.event, self._rounding)
        self._checked_times(xp.where(written == np.inf, 0.0, written), "cutoff")
        self.cutoff = cutoff = written + self._rounding
        upper = self.times if self.upper is None else self.upper
        # A censored row is known to end by its cutoff, so it needs an upper end.
        if self.event is not None:
            upper, self.event = xp.where(self.event != 0, upper, np.inf), None
            self.upper = upper
        late = xp.where(upper == self.times, self.times > cutoff, self.times >= cutoff)
        self._reject(
            late,
            written,
            "cutoff",
            "that row lasted longer, or was still censored then, so could not have been seen.",
        )
        if self.entry is not None:
            self._reject(
                cutoff <= self.entry, written, "cutoff", "it must be later than the entry."
            )
        self._reject(
            (upper == 0) & (cutoff < np.inf),
            written,
            "cutoff",
            "a time of exactly zero cannot be truncated. If times are rounded, give the "
            "resolution; if they count steps from zero, add one to times and cutoffs.",
        )
        if self.upper is not None:
            self.upper = xp.where(upper > cutoff, cutoff, upper)

    def fields(self, given_weights: ColumnLike | None, weighting: str | None) -> dict[str, object]:
        """Read the weights, and return the fields of the finished sample."""
        if weighting not in (None, *WEIGHTINGS):
            raise InputError(f"weighting must be {' or '.join(WEIGHTINGS)}, not {weighting!r}.")
        if len(self.times) == 0:
            raise InputError("The sample is empty: it has no rows, and needs at least one time.")
        weights = None if given_weights is None else self.columns(given_weights, "weights")
        if weights is not None:
            self._reject(
                ~((weights >= 0) & (weights < np.inf)),
                weights,
                "weights",
                "a weight must be finite and not negative.",
            )
            self.validity *= refuse(
                (weights.max() <= 0) | (weights.max() >= 1e290),
                "The weights are all zero, or too large to add up: rescale them. If they tell "
                "which rows ended, give them as event=.",
            )
        times = self.times * self.validity if is_traced(self.validity) else self.times
        columns = {
            "times": times,
            "upper": self.upper,
            "event": self.event,
            "weights": weights,
            "entry": self.entry,
            "cutoff": self.cutoff,
            "cause": self.cause,
        }
        for column in columns.values():
            if isinstance(column, np.ndarray):
                # The view of a sample is kept, so its rows must not change under it.
                column.flags.writeable = False
        about = {"unit": self.columns.unit, "weighting": weighting, "causes": self.causes}
        return {**columns, **about, "step": None}

    def _read_entry(self, entry: ColumnLike | None) -> None:
        if entry is not None:
            self.entry = ages = self._checked_times(
                self.columns(entry, "entry", broadcast=True), "entry"
            )
            if self.upper is not None:
                left_censored = (self.times == 0) & (ages < self.upper) & (self.upper < np.inf)
                self.times = namespace(left_censored).where(left_censored, ages, self.times)
            self._reject(ages > self.times, ages, "entry", "it is later than that row's time.")

    def _checked_times(self, times: Tensor, name: str) -> Tensor:
        self._reject(times != times, times, name, "NaN is no time; remove or fill in missing rows.")
        self._reject(times < 0, times, name, "a duration cannot be negative.")
        self._reject(
            times == np.inf, times, name, "an infinite time must be given as a censored finite one."
        )
        extreme = (times > _LONGEST_TIME) | ((times > 0) & (times < _SHORTEST_TIME))
        self._reject(
            extreme, times, name, "it is too extreme to compute with; change the unit of time."
        )
        return times

    def _reject(self, bad: Tensor, values: Tensor, name: str, problem: str) -> None:
        self.validity *= reject(bad, values, name, problem)


def bounds_of_censored_data(data: object) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper end of each row of a `scipy.stats.CensoredData`."""
    # scipy offers no public way to read these back.
    exact, left, right, pairs = (
        getattr(data, name) for name in ("_uncensored", "_left", "_right", "_interval")
    )
    lower = np.concatenate([exact, 0 * left, right, pairs[:, 0]])
    return lower, np.concatenate([exact, left, right + np.inf, pairs[:, 1]])
