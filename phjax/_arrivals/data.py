"""The data of arrivals: the gaps between them, or their numbers in intervals."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Sequence
from typing import Any, Self, TypeAlias, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._arrivals.membership import OfArrivals
from phjax._arrivals.timestamps import gaps_between, without_ties
from phjax._checks import positive_number, positive_scalar, reject
from phjax._durations.targets.base import AbstractTarget, TargetView, view_of
from phjax._durations.targets.columns import ColumnConverter, ColumnLike
from phjax._durations.targets.sample import Sample
from phjax._engine.data import AbstractData
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace
from phjax._numerics.records import assemble

# The exact likelihood of counts costs the square of the highest.
MOST_IN_AN_INTERVAL = 2000

# One column, or a list or a tuple of columns.
Columns: TypeAlias = ColumnLike | Sequence[ColumnLike]


class AbstractSequences(OfArrivals, AbstractData):
    """Observations in order of time, in one sequence or in several that are independent."""

    lengths: tuple[int, ...] = eqx.field(static=True)
    unit: str | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __len__(self) -> int:
        return sum(self.lengths)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._description()})"

    @abc.abstractmethod
    def _description(self) -> str: ...

    def _is_last(self) -> Bool[np.ndarray, " rows"]:
        """Marks the last observation of each sequence."""
        is_last = np.zeros(len(self), bool)
        is_last[np.cumsum(self.lengths) - 1] = True
        return is_last

    def _each(self, values: Tensor) -> list[Tensor]:
        """One value for each observation, as an array for each sequence."""
        ends = itertools.accumulate(self.lengths, initial=0)
        return [values[first:end] for first, end in itertools.pairwise(ends)]

    def _with(self, **changes: object) -> Self:
        """A copy with these fields changed, which are not checked."""
        return assemble(type(self), **(vars(self) | changes))

    def _described(self, what: str) -> str:
        several = f" in {len(self.lengths):,} sequences" if len(self.lengths) > 1 else ""
        return f"{len(self):,} {what}{several}" + (f", in {self.unit}" if self.unit else "")


@final
class Trace(AbstractSequences, AbstractTarget):
    """The gaps between arrivals, in the order in which they came.

    A loss of durations, such as `losses.moments`, takes a trace as the sample of its gaps.

    Args:
        gaps: Numbers or timedeltas. A list or a tuple of such columns holds separate traces, such
            as one for each day, which are taken to be independent.
        resolution: The tick of the clock, if arrivals can share a timestamp. Each arrival is then
            placed at random within its tick, always by the same draws, so that no gap is zero.
        unit: The unit to count timedeltas in, such as "hours"; "seconds" if not given.

    Attributes:
        gaps: The gaps of all the traces, one after another.
        lengths: The number of gaps in each trace.
        notes: What was done to the data. A fit repeats them.

    Raises:
        InputError: If a gap is negative or missing, or is zero and no resolution is given.

    Examples:
        >>> ph.arrivals.Trace([[0.5, 0.1, 2.0], [1.5, 0.2]])
        Trace(5 gaps in 2 sequences)
    """

    gaps: Float[Tensor, " gaps"]
    # Whether the arrivals have lost the order of the user's rows.
    _was_sorted: bool = eqx.field(static=True, default=False)

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(
        self, gaps: Columns, resolution: float | None = None, *, unit: str | None = None
    ) -> None:
        columns, self.unit = _as_columns(gaps, "gaps", unit)
        self.lengths, self.notes = tuple(map(len, columns)), ()
        values = namespace(columns).concatenate(columns)
        is_bad = ~((values >= 0) & (values < np.inf))
        validity = reject(is_bad, values, "gaps", "a gap must be finite, and not negative.")
        if resolution is not None:
            values, note = without_ties(self._each(values), resolution, self.unit)
            self.notes = (note,)
        problem = (
            "two arrivals share a timestamp, for which the likelihood has no maximum. Give the "
            "tick of the clock as the resolution."
        )
        self.gaps = values * validity * reject(values == 0, values, "gaps", problem)

    @classmethod
    def from_timestamps(
        cls, timestamps: Columns, resolution: float | None = None, *, unit: str | None = None
    ) -> Trace:
        """The trace of arrivals at these times, which are sorted if they need to be.

        Args:
            timestamps: Numbers, dates or datetimes; or a list or a tuple of such columns.
            resolution: As for `Trace`, in the unit of the gaps.
            unit: The unit to count the gaps between datetimes in; "seconds" if not given.

        Returns:
            The trace, which has one gap fewer than timestamps for each column.

        Raises:
            InputError: If a column has fewer than two timestamps, or one is missing.

        Examples:
            >>> ph.arrivals.Trace.from_timestamps([10.0, 10.5, 13.0]).gaps.tolist()
            [0.5, 2.5]
        """
        gaps, disorders = zip(*map(gaps_between, _listed(timestamps)), strict=True)
        trace = cls(list(gaps), resolution, unit=unit)
        if not any(disorders):
            return trace
        note = f"The timestamps were sorted: {sum(disorders):,} came before the one above."
        return trace._with(notes=(note, *trace.notes), _was_sorted=True)

    def _description(self) -> str:
        return self._described("gaps")

    def _as_durations(self) -> Sample:
        return Sample(self.gaps)

    def _view(self) -> TargetView:
        return view_of(self._as_durations())


@final
class Counts(AbstractSequences):
    """The numbers of arrivals in consecutive intervals of one width.

    Args:
        numbers: Whole numbers from 0 to 2,000. A list or a tuple of such columns holds separate
            sequences, which are taken to be independent.
        width: The length of an interval, as a number or a timedelta.
        unit: The unit to count a timedelta in, such as "hours"; "seconds" if not given.

    Attributes:
        numbers: The counts of all the sequences, one after another.
        lengths: The number of intervals in each sequence.

    Raises:
        InputError: If a count is negative, fractional, missing or too high.

    Examples:
        >>> ph.arrivals.Counts([3, 0, 0, 7], 60.0)
        Counts(4 intervals of width 60)
    """

    numbers: Int[Tensor, " intervals"]
    width: Scalar
    # The highest count, which sets the size of the likelihood's table.
    _most: int = eqx.field(static=True)

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(self, numbers: Columns, width: Any, *, unit: str | None = None) -> None:
        if is_traced(numbers):
            raise InputError(
                "The highest count sets the size of a table, so counts cannot be traced. Make the "
                "Counts outside jit, and pass that in."
            )
        columns, _ = _as_columns(numbers, "numbers", None)
        values = np.concatenate(columns)
        is_bad = ~((values >= 0) & (values < np.inf)) | (values != np.floor(values))
        reject(is_bad, values, "numbers", "a count must be a whole number, and not negative.")
        problem = (
            f"a count can be at most {MOST_IN_AN_INTERVAL:,}. Count in shorter intervals, or use "
            "the timestamps."
        )
        reject(values > MOST_IN_AN_INTERVAL, values, "numbers", problem)
        self.numbers, self._most = values.astype(int), int(values.max())
        self.lengths, self.notes = tuple(map(len, columns)), ()
        convert = ColumnConverter(unit)
        if np.ndim(width) != 0:
            positive_number(width, "width")
        self.width = positive_scalar(convert([width], "width")[0], "width")
        self.unit = convert.unit

    def _description(self) -> str:
        width = self.width if is_traced(self.width) else f"{float(self.width):g}"
        return self._described(f"intervals of width {width}")


Arrivals: TypeAlias = Trace | Counts


def as_arrivals(given: Arrivals | Columns) -> Arrivals:
    """The data itself, or the trace with these gaps."""
    if isinstance(given, Trace | Counts):
        return given
    if isinstance(given, AbstractData):
        raise InputError(
            f"An arrival process is fitted to a Trace or to Counts, and this is a "
            f"{type(given).__name__}. For gaps in order, use ph.arrivals.Trace(gaps). To match "
            "moments alone, pass None as the target, and a loss."
        )
    return Trace(given)


def _listed(given: Columns) -> Sequence[Any]:
    """The columns that were given, which are several only in a list or a tuple of sequences."""
    is_nested = isinstance(given, list | tuple) and len(given) > 0 and np.ndim(given[0]) > 0
    return given if is_nested else [given]  # type: ignore[return-value]


def _as_columns(given: Columns, name: str, unit: str | None) -> tuple[list[Tensor], str | None]:
    """Each sequence as floats, and the unit that any timedeltas were counted in."""
    converters = [ColumnConverter(unit) for _ in _listed(given)]
    columns = [
        convert(each, name) for convert, each in zip(converters, _listed(given), strict=True)
    ]
    if not all(map(len, columns)):
        raise InputError(f"{name} is empty, or has a sequence that is: leave that out.")
    if len({convert.unit for convert in converters}) > 1:
        raise InputError(f"{name} mixes timedeltas with plain numbers. Say their unit, with unit=.")
    return columns, converters[0].unit
