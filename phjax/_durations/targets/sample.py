"""Observed durations, and tables of probabilities."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from phjax._checks import positive_number, reject
from phjax._durations.kernels.competing import Cause
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._durations.targets.builder import SampleBuilder, bounds_of_censored_data
from phjax._durations.targets.columns import ColumnConverter, ColumnLike, Labels
from phjax._durations.targets.misplaced_events import noticing_misplaced_events
from phjax._durations.targets.rows import Rows, mask_rows, sort_rows
from phjax._durations.targets.sample_view import SampleView, SamplingDesign, TableView
from phjax._durations.targets.weights import are_counts, weight_per_observation
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, is_traced, namespace, on_host
from phjax._numerics.records import assemble
from phjax._text import escaped, for_terminal

# A description names at most this many unused columns.
_MOST_NAMES = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Covariates:
    """The columns of numbers or of labels that were read along with a sample.

    They are static data of the sample, not leaves, and so compare by identity.
    """

    columns: dict[str, np.ndarray]


class Origin(NamedTuple):
    """The record of where a sample's rows came from.

    Attributes:
        used: For a sample from `read`, each role with the name of the column that filled it.
        unused: The names of the table's other columns.
        covariates: The columns that were asked for as covariates.
        is_reordered: Whether the rows have lost the user's order, as in scipy's `CensoredData`.
    """

    used: tuple[tuple[str, str], ...] = ()
    unused: tuple[str, ...] = ()
    covariates: Covariates | None = None
    is_reordered: bool = False


class Sample(AbstractTarget):
    """Durations, perhaps weighted, censored, truncated or rounded.

    Columns may be lists, NumPy or JAX arrays, pandas or polars series, or timedeltas. `times`
    may also be a `scipy.stats.CensoredData`. Exact zeros are an atom at zero.

    A sample is a pytree of its columns, and may be built from traced arrays. Bad rows then make
    every loss on it NaN.

    Args:
        times: The durations.
        weights: Whole numbers are counts of observations. Any others are sampling weights, whose
            scale changes no choice of model and no error.
        event: 1 where the end was seen, 0 where the time is right-censored.
        entry: The age at which each row came under observation (left truncation).
        resolution: The unit that times were rounded to. A time t then stands for the interval
            from `t - resolution / 2` to `t + resolution / 2`.
        unit: The unit to count timedeltas in, such as "hours"; "seconds" if not given.
        cutoff: The longest that each row could have lasted and still be in the sample (right
            truncation), or inf. A censored row then ended by its cutoff.
        weighting: "counts" or "sampling", to say what the weights are, whole or not.
        cause: For competing outcomes, a label for how each row ended. That of a censored row is
            ignored.

    Attributes:
        times: Each row's time or, for an interval, its lower end.
        upper: Each row's upper end, or None if the sample has no intervals.
        event: As given, or None. With intervals, an infinite `upper` marks censoring instead.
        weights: As given, or None.
        entry: As given, or None.
        cutoff: As given, or None.
        weighting: As given, or None.
        causes: The distinct labels of the causes, sorted; empty if there are none.
        cause: Each row's place in `causes`, or -1 if it is censored; or None.
        unit: The unit of time that the rows are counted in, or their currency; None if unknown.
        step: The spacing of the lattice that `discretize` put the rows on, or None.

    Raises:
        InputError: If a time is negative, missing or infinite, or the columns disagree. The message
            names the row.

    Warns:
        FitWarning: If the weights are given by position and look like events, which lifelines and
            R's `Surv` take second. Name them as `event=` or as `weights=`.

    Examples:
        >>> ph.Sample([2.0, 3.5, 8.0], event=[1, 1, 0])
        Sample(3 rows, 1 right-censored)
    """

    times: Float[Tensor, " rows"]
    upper: Float[Tensor, " rows"] | None
    event: Float[Tensor, " rows"] | None
    weights: Float[Tensor, " rows"] | None
    entry: Float[Tensor, " rows"] | None
    cutoff: Float[Tensor, " rows"] | None = None
    cause: Float[Tensor, " rows"] | None = None
    causes: tuple[Cause, ...] = eqx.field(static=True, default=())
    weighting: str | None = eqx.field(static=True, default=None)
    unit: str | None = eqx.field(static=True, default=None)
    step: float | None = eqx.field(static=True, default=None)
    _origin: Origin = eqx.field(static=True, default=Origin())

    _view_type: ClassVar[type[SampleView]] = SampleView

    @noticing_misplaced_events
    def __init__(
        self,
        times: ColumnLike,
        weights: ColumnLike | None = None,
        event: ColumnLike | None = None,
        entry: ColumnLike | None = None,
        resolution: ColumnLike | None = None,
        *,
        unit: str | None = None,
        cutoff: ColumnLike | None = None,
        weighting: str | None = None,
        cause: Labels | None = None,
    ) -> None:
        builder, origin = SampleBuilder(unit), Origin()
        if type(times).__name__ != "CensoredData":
            builder.read_times(times, event, entry, resolution)
        elif all(given is None for given in (weights, event, entry, resolution, cutoff, cause)):
            builder.read_intervals(*bounds_of_censored_data(times), None)
            origin = Origin(is_reordered=True)
        else:
            raise InputError(
                "CensoredData does not keep its rows in order, so it takes no other columns. "
                "Use Sample.intervals instead."
            )
        builder.read_causes(cause, event is not None)
        builder.read_cutoff(cutoff)
        vars(self).update(builder.fields(weights, weighting), _origin=origin)

    @classmethod
    def intervals(
        cls,
        lower: ColumnLike,
        upper: ColumnLike,
        weights: ColumnLike | None = None,
        *,
        entry: ColumnLike | None = None,
        unit: str | None = None,
        cutoff: ColumnLike | None = None,
        weighting: str | None = None,
        cause: Labels | None = None,
    ) -> Sample:
        """Durations known only to lie in (lower, upper]; with weights, grouped counts.

        `lower == upper` is exact, `upper == inf` right-censored, and `lower == 0` left-censored.
        A left-censored row with late entry ended between its entry and `upper`.

        Args:
            lower: Each row's lower end.
            upper: Its upper end.
            weights: This and the rest are as for `Sample`.
            entry: The age at which each row came under observation.
            unit: The unit to count timedeltas in.
            cutoff: The longest that each row could have lasted and been seen.
            weighting: "counts" or "sampling".
            cause: How each row ended.

        Returns:
            The sample.

        Raises:
            InputError: If an end is missing or negative, or `upper` is below `lower`.

        Examples:
            >>> ph.Sample.intervals([0, 5, 20], [5, 20, np.inf], weights=[30, 12, 3])
            Sample(3 rows, 1 right-censored, 2 in intervals, total weight 45)
        """
        builder = SampleBuilder(unit)
        builder.read_intervals(lower, upper, entry)
        builder.read_causes(cause, has_events=True)
        builder.read_cutoff(cutoff)
        return assemble(cls, **builder.fields(weights, weighting), _origin=Origin())

    @property
    def columns(self) -> dict[str, str]:
        """For a sample from `read`, the column that was used in each role."""
        return dict(self._origin.used)

    @property
    def unused_columns(self) -> tuple[str, ...]:
        """For a sample from `read`, the other columns."""
        return self._origin.unused

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """For a sample from `read`, the columns that were asked for as covariates."""
        return dict(self._origin.covariates.columns) if self._origin.covariates else {}

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        parts = [describe_rows(self), *describe_columns(self.columns, self.unused_columns)]
        return for_terminal(f"{type(self).__name__}({'; '.join(parts)})")

    def _view(self) -> SampleView:
        sample = on_host(self)
        times, entry = sample.times, sample.entry
        if times.ndim != 1:
            raise InputError(
                f"This is a stack of samples, of shape {times.shape[:-1]}: use jax.vmap."
            )
        lower, upper = bounds(sample)
        cutoff, unit_weight = sample.cutoff, weight_per_observation(sample.weights, self.weighting)
        weights = None if sample.weights is None else sample.weights / unit_weight

        def rows_with(weights: Tensor | None) -> Rows:
            if is_traced(sample):
                return mask_rows(times, sample.upper, sample.event, weights, entry, cutoff)
            return sort_rows(lower, upper, weights, entry, cutoff)

        rows = rows_with(weights)
        squared: Callable[[], Rows] | None = None
        if not (weights is None or is_traced(sample) or are_counts(sample.weights, self.weighting)):
            squared = functools.partial(sort_rows, lower, upper, weights**2, entry, cutoff)
        shares = np.ones(()) if weights is None else weights
        codes = range(-1, len(self.causes)) if self.causes else ()
        absent = False if weights is None else weights == 0
        design = SamplingDesign(
            first_entry=0.0 if entry is None else entry.min(),
            unobserved=False if entry is None else (entry == upper).all(),
            left_censored=((lower == (0 if entry is None else entry)) | absent).all(),
            unit_weight=unit_weight,
            squared=squared,
            causes=self.causes,
            by_cause=tuple(rows_with(shares * (sample.cause == code)) for code in codes),
        )
        return self._view_type(rows, design, self.step, self.unit)


class ProbabilityTable(Sample):
    """A known distribution on finitely many values.

    It serves wherever a sample does, but has no sampling noise: a fit to it has no AIC or BIC, and
    no intervals.

    Args:
        values: The durations.
        probabilities: One for each value. They are divided by their sum.
        step: The spacing of a lattice that holds the values. With it, the default model is
            discrete.

    Raises:
        InputError: If a value or a probability is negative or not finite.

    Examples:
        >>> die = ph.ProbabilityTable([1, 2, 3, 4, 5, 6], np.full(6, 1 / 6), step=1)
        >>> round(float(ph.fit(die, order=6).dist.pmf(3)), 6)
        0.166667
    """

    _view_type: ClassVar[type[SampleView]] = TableView

    def __init__(
        self, values: ColumnLike, probabilities: ColumnLike, *, step: float | None = None
    ) -> None:
        given = ColumnConverter(None)(probabilities, "probabilities")
        bad = ~((given >= 0) & (given < np.inf))
        reject(bad, given, "probabilities", "they must be finite and not negative.")
        table = Sample(values, given, weighting="counts")
        shares = cast(Tensor, table.weights)
        step = None if step is None else positive_number(step, "step")
        vars(self).update(_fields(table), weights=shares / shares.sum(), step=step)


AnySample = TypeVar("AnySample", bound=Sample)


def sample_view(sample: Sample) -> SampleView:
    return cast(SampleView, view_of(sample))


def is_observed(target: object) -> bool:
    """Whether this is a sample of observations."""
    return isinstance(target, AbstractTarget) and view_of(target).n_observations() is not None


def has_same_rows(target: AbstractTarget, other: AbstractTarget | None) -> bool:
    """Whether two concrete targets are one object, or samples with equal columns."""
    if target is other or not (isinstance(target, Sample) and isinstance(other, Sample)):
        return target is other
    first, second = (
        [*bounds(each), each.weights, each.entry, each.cutoff, each.cause]
        for each in on_host((target, other))
    )
    return all(np.array_equal(*pair) for pair in zip(first, second, strict=True))  # type: ignore[arg-type]


def edited(sample: AnySample, **changes: object) -> AnySample:
    """A copy of the sample with these fields changed, which are not checked."""
    return assemble(type(sample), **(_fields(sample) | changes))


def retimed(sample: Sample, clock: Callable[[np.ndarray], Tensor]) -> Sample:
    """A concrete sample with its times read on another clock, and without its causes.

    `clock` maps a column of times, row by row, and must never run back.
    """

    def read(column: Tensor | None) -> np.ndarray | None:
        if column is None:
            return None
        times = np.asarray(column)
        return np.where(times < np.inf, clock(np.where(times < np.inf, times, 0.0)), np.inf)

    columns = {name: read(getattr(sample, name)) for name in ("times", "upper", "entry", "cutoff")}
    return edited(sample, **columns, cause=None, causes=(), unit=None, _origin=Origin())


def bounds(sample: Sample) -> tuple[Tensor, Tensor]:
    """Each row as an interval: with equal ends if it is exact, and no upper one if censored."""
    upper = sample.times if sample.upper is None else sample.upper
    if sample.event is None:
        return sample.times, upper
    return sample.times, namespace(sample).where(sample.event != 0, upper, np.inf)


def row_weights(sample: Sample) -> np.ndarray:
    """The weights of a concrete sample as they were given, or ones if it has none."""
    return np.ones(len(sample)) if sample.weights is None else np.asarray(sample.weights)


def entries_and_cutoffs(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The entries and cutoffs of a concrete sample, or 0 and infinity where it has none."""
    entry = np.zeros(len(sample)) if sample.entry is None else sample.entry
    cutoff = np.full(len(sample), np.inf) if sample.cutoff is None else sample.cutoff
    return np.asarray(entry), np.asarray(cutoff)


def describe_rows(sample: Sample) -> str:
    if is_traced(sample) or np.ndim(sample.times) != 1:
        return f"times of shape {np.shape(sample.times)}"
    sample = on_host(sample)
    lower, upper = bounds(sample)
    counts = {
        "right-censored": np.count_nonzero(upper == np.inf),
        "in intervals": np.count_nonzero((lower < upper) & (upper < np.inf)),
        "left-truncated": 0 if sample.entry is None else np.count_nonzero(sample.entry),
        "right-truncated": 0 if sample.cutoff is None else np.count_nonzero(sample.cutoff < np.inf),
    }
    parts = ["1 row" if len(sample) == 1 else f"{len(sample):,} rows"]
    parts += [f"{count:,} {kind}" for kind, count in counts.items() if count]
    if sample.causes:
        parts.append(f"ended by {' or '.join(map(escaped, sample.causes))}")
    if sample.weights is not None:
        parts.append(f"total weight {sample.weights.sum():.6g}")
        if not are_counts(sample.weights, sample.weighting):
            parts[-1] += " as sampling weights"
    if sample.unit is not None:
        parts.append(f"in {escaped(sample.unit)}")
    return ", ".join(parts)


def with_origin(sample: Sample, origin: Origin, unit: str | None) -> Sample:
    return edited(sample, _origin=origin, unit=unit)


def describe_columns(used: dict[str, str], unused: Sequence[str]) -> list[str]:
    parts = [", ".join(f"{role} from '{name}'" for role, name in used.items())] if used else []
    if unused:
        others = len(unused) - _MOST_NAMES
        names = ", ".join(f"'{name}'" for name in unused[:_MOST_NAMES])
        parts.append(f"not used: {names}" + (f" and {others} more" if others > 0 else ""))
    return list(map(escaped, parts))


def _fields(sample: Sample) -> dict[str, object]:
    return {field.name: getattr(sample, field.name) for field in dataclasses.fields(Sample)}
