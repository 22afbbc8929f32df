"""Observed durations, and tables of probabilities."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from phjax._checks import positive_number, refuse, reject
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace, on_host
from phjax._numerics.records import assemble
from phjax._targets.base import AbstractTarget, view_of
from phjax._targets.columns import Column, Columns
from phjax._targets.rows import mask_rows, sort_rows
from phjax._targets.sample_view import SampleView, TableView

_LONGEST_TIME, _SHORTEST_TIME = 1e150, 1e-150
_MOST_NAMES = 12


class Origin(NamedTuple):
    """The columns of a table that a sample was read from, with their roles, and the others."""

    used: tuple[tuple[str, str], ...] = ()
    unused: tuple[str, ...] = ()


class Sample(AbstractTarget):
    """Durations, perhaps weighted, censored, truncated or rounded.

    Columns may be lists, NumPy or JAX arrays, pandas or polars series, or timedeltas. `times`
    may also be a `scipy.stats.CensoredData`. Exact zeros are an atom at zero.

    A sample is a pytree of its columns, and may be built from traced arrays. Bad rows then make
    every loss on it NaN.

    Args:
        times: The durations.
        weights: How many observations each row stands for.
        event: 1 where the end was seen, 0 where the time is right-censored.
        entry: The age at which each row came under observation (left truncation).
        resolution: The unit that times were rounded to. A time t then stands for the interval
            from `t - resolution / 2` to `t + resolution / 2`.
        unit: The unit to count timedeltas in, such as "hours"; "seconds" if not given.

    Attributes:
        times: Each row's time or, for an interval, its lower end.
        upper: Each row's upper end, or None if the sample has no intervals.
        event: As given, or None. With intervals, an infinite `upper` marks censoring instead.
        weights: As given, or None.
        entry: As given, or None.
        unit: The unit of time that the rows are counted in, or their currency; None if unknown.
        step: The spacing of the lattice that `discretize` put the rows on, or None.

    Examples:
        >>> ph.Sample([2.0, 3.5, 8.0], event=[1, 1, 0])
        Sample(3 rows, 1 right-censored)
    """

    times: Float[Tensor, " rows"]
    upper: Float[Tensor, " rows"] | None
    event: Float[Tensor, " rows"] | None
    weights: Float[Tensor, " rows"] | None
    entry: Float[Tensor, " rows"] | None
    unit: str | None = eqx.field(static=True, default=None)
    step: float | None = eqx.field(static=True, default=None)
    _origin: Origin = eqx.field(static=True, default=Origin())

    _view_type: ClassVar[type[SampleView]] = SampleView

    def __init__(
        self,
        times: Column,
        weights: Column | None = None,
        event: Column | None = None,
        entry: Column | None = None,
        resolution: Column | None = None,
        *,
        unit: str | None = None,
    ) -> None:
        builder = _Builder(unit)
        if type(times).__name__ != "CensoredData":
            builder.read_times(times, event, entry, resolution)
        elif all(given is None for given in (weights, event, entry, resolution)):
            builder.read_intervals(*_bounds_of_censored_data(times), None)
        else:
            raise ValueError(
                "CensoredData does not keep its rows in order, so it takes no other columns. "
                "Use Sample.intervals instead."
            )
        vars(self).update(builder.fields(weights))

    @classmethod
    def intervals(
        cls,
        lower: Column,
        upper: Column,
        weights: Column | None = None,
        *,
        entry: Column | None = None,
        unit: str | None = None,
    ) -> Sample:
        """Durations known only to lie in (lower, upper]; with weights, grouped counts.

        `lower == upper` is exact, `upper == inf` right-censored, and `lower == 0` left-censored.
        A left-censored row with late entry ended between its entry and `upper`.
        """
        builder = _Builder(unit)
        builder.read_intervals(lower, upper, entry)
        return assemble(cls, **builder.fields(weights))

    @property
    def columns(self) -> dict[str, str]:
        """For a sample from `read`, the column that was used in each role."""
        return dict(self._origin.used)

    @property
    def unused_columns(self) -> tuple[str, ...]:
        """For a sample from `read`, the other columns."""
        return self._origin.unused

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        parts = [describe_rows(self), *describe_columns(self.columns, self.unused_columns)]
        return f"{type(self).__name__}({'; '.join(parts)})"

    def _view(self) -> SampleView:
        sample = on_host(self)
        times, entry = sample.times, sample.entry
        if times.ndim != 1:
            raise ValueError(
                f"This is a stack of samples, of shape {times.shape[:-1]}: use jax.vmap."
            )
        lower, upper = bounds(sample)
        if is_traced(sample):
            rows = mask_rows(times, sample.upper, sample.event, sample.weights, entry)
        else:
            rows = sort_rows(lower, upper, sample.weights, entry)
        if entry is None:
            return self._view_type(rows, 0.0, False, self.step, self.unit)
        return self._view_type(rows, entry.min(), (entry == upper).all(), self.step, self.unit)


class ProbabilityTable(Sample):
    """A known distribution on finitely many values.

    It serves wherever a sample does, but has no sampling noise: a fit to it has no AIC or BIC, and
    no intervals.

    Args:
        values: The durations.
        probabilities: One for each value. They are divided by their sum.
        step: The spacing of a lattice that holds the values. With it, the default model is
            discrete.

    Examples:
        >>> die = ph.ProbabilityTable([1, 2, 3, 4, 5, 6], np.full(6, 1 / 6), step=1)
        >>> round(float(ph.fit(die, order=6).dist.pmf(3)), 6)
        0.166667
    """

    _view_type: ClassVar[type[SampleView]] = TableView

    def __init__(self, values: Column, probabilities: Column, *, step: float | None = None) -> None:
        given = Columns(None)(probabilities, "probabilities")
        bad = ~((given >= 0) & (given < np.inf))
        reject(bad, given, "probabilities", "they must be finite and not negative.")
        table = Sample(values, given)
        shares = cast(Tensor, table.weights)
        step = None if step is None else positive_number(step, "step")
        vars(self).update(_fields(table), weights=shares / shares.sum(), step=step)


AnySample = TypeVar("AnySample", bound=Sample)


def sample_view(sample: Sample) -> SampleView:
    return cast(SampleView, view_of(sample))


def is_observed(target: object) -> bool:
    """Whether this is a sample of observations."""
    return isinstance(target, AbstractTarget) and view_of(target).n_observations() is not None


def edited(sample: AnySample, **changes: object) -> AnySample:
    return assemble(type(sample), **(_fields(sample) | changes))


def bounds(sample: Sample) -> tuple[Tensor, Tensor]:
    """Each row as an interval: with equal ends if it is exact, and no upper one if censored."""
    upper = sample.times if sample.upper is None else sample.upper
    if sample.event is None:
        return sample.times, upper
    return sample.times, namespace(sample).where(sample.event != 0, upper, np.inf)


def describe_rows(sample: Sample) -> str:
    if is_traced(sample) or np.ndim(sample.times) != 1:
        return f"times of shape {np.shape(sample.times)}"
    sample = on_host(sample)
    lower, upper = bounds(sample)
    counts = {
        "right-censored": np.count_nonzero(upper == np.inf),
        "in intervals": np.count_nonzero((lower < upper) & (upper < np.inf)),
        "left-truncated": 0 if sample.entry is None else np.count_nonzero(sample.entry),
    }
    parts = ["1 row" if len(sample) == 1 else f"{len(sample):,} rows"]
    parts += [f"{count:,} {kind}" for kind, count in counts.items() if count]
    if sample.weights is not None:
        parts.append(f"total weight {sample.weights.sum():.6g}")
    if sample.unit is not None:
        parts.append(f"in {sample.unit}")
    return ", ".join(parts)


def with_origin(sample: Sample, origin: Origin, unit: str | None) -> Sample:
    return edited(sample, _origin=origin, unit=unit)


def describe_columns(used: dict[str, str], unused: Sequence[str]) -> list[str]:
    parts = [", ".join(f"{role} from '{name}'" for role, name in used.items())] if used else []
    if unused:
        others = len(unused) - _MOST_NAMES
        names = ", ".join(f"'{name}'" for name in unused[:_MOST_NAMES])
        parts.append(f"not used: {names}" + (f" and {others} more" if others > 0 else ""))
    return parts


def _fields(sample: Sample) -> dict[str, object]:
    return {field.name: getattr(sample, field.name) for field in dataclasses.fields(Sample)}


class _Builder:
    """Converts and checks the columns of one sample."""

    def __init__(self, unit: str | None) -> None:
        self.columns = Columns(unit)
        self.validity: Scalar = 1.0
        self.times: Tensor = np.zeros(0)
        self.upper: Tensor | None = None
        self.event: Tensor | None = None
        self.entry: Tensor | None = None

    def read_times(
        self, given: Column, event: Column | None, entry: Column | None, resolution: Column | None
    ) -> None:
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
        self.event = None

    def read_intervals(self, lower: Column, upper: Column, entry: Column | None) -> None:
        self.times = self._checked_times(self.columns(lower, "lower"), "lower")
        self.upper = ends = self.columns(upper, "upper")
        self._reject(ends != ends, ends, "upper", "NaN is no bound; use inf for an open one.")
        self._reject(
            ends < self.times, ends, "upper", "it is less than lower; are the columns swapped?"
        )
        self._checked_times(namespace(ends).where(ends == np.inf, 0.0, ends), "upper")
        self._read_entry(entry)

    def fields(self, given_weights: Column | None) -> dict[str, object]:
        if len(self.times) == 0:
            raise ValueError("The sample is empty: it has no rows, and needs at least one time.")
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
                "The weights are all zero, or too large to add up: rescale them.",
            )
        times = self.times * self.validity if is_traced(self.validity) else self.times
        columns = {
            "times": times,
            "upper": self.upper,
            "event": self.event,
            "weights": weights,
            "entry": self.entry,
        }
        for column in columns.values():
            if isinstance(column, np.ndarray):
                # The view of a sample is kept, so its rows must not change under it.
                column.flags.writeable = False
        return {**columns, "unit": self.columns.unit, "step": None, "_origin": Origin()}

    def _read_entry(self, entry: Column | None) -> None:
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


def _bounds_of_censored_data(data: object) -> tuple[np.ndarray, np.ndarray]:
    # scipy offers no public way to read these back.
    exact, left, right, pairs = (
        getattr(data, name) for name in ("_uncensored", "_left", "_right", "_interval")
    )
    lower = np.concatenate([exact, 0 * left, right, pairs[:, 0]])
    return lower, np.concatenate([exact, left, right + np.inf, pairs[:, 1]])
