"""Turns timestamps into gaps, and parts those that a coarse clock has made equal."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from phjax._checks import reject
from phjax._durations.targets.columns import ColumnConverter
from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._numerics.backend import Tensor, is_traced, namespace

# A gap of one tick may fall this much short of it, through the rounding of large timestamps.
_ROUNDING = 0.02
# A resolution is doubted if the least gap is this many ticks, and yet there are so many ties.
_FAR_ABOVE_TICK, _FEW_TIES = 5, 10
# Arbitrary. One seed for all traces makes a trace the same whenever it is built.
_PLACING_SEED = 0x71C45


def gaps_between(timestamps: Any) -> tuple[Tensor, int]:
    """The gaps between the sorted timestamps, and how many were earlier than the one before.

    The gaps between datetimes are timedeltas.
    """
    times = timestamps if is_traced(timestamps) else _as_array(timestamps)
    if len(times) < 2:
        raise InputError("A trace needs at least two timestamps.")
    if is_traced(times):
        xp = namespace(times)
        return xp.diff(xp.sort(xp.asarray(times))), 0
    return np.diff(np.sort(times)), int(np.count_nonzero(times[1:] < times[:-1]))


def _as_array(timestamps: Any) -> np.ndarray:
    """The timestamps in a type that keeps all their digits, as a float may not."""
    if getattr(getattr(timestamps, "dtype", None), "tz", None) is not None:
        # pandas would give an object for each timestamp that has a zone.
        timestamps = timestamps.to_numpy("datetime64[ns]")
    times = np.asarray(timestamps)
    if times.dtype == object and times.size and isinstance(times.flat[0], datetime.date):
        times = np.array([_as_datetime64(each) for each in times.flat]).reshape(times.shape)
    if times.ndim != 1 or times.dtype.kind not in "iuMm" or np.ma.is_masked(timestamps):
        if times.dtype.kind in "US":
            raise InputError(
                "The timestamps are text. Parse them first, or read their file with "
                "ph.arrivals.read."
            )
        times = np.asarray(ColumnConverter(None)(timestamps, "timestamps"))
    problem = "a timestamp must be finite. Leave it out, or fill it in."
    reject(~np.isfinite(times), np.where(np.isinf(times), np.inf, np.nan), "timestamps", problem)
    return times


def _as_datetime64(moment: object) -> np.datetime64:
    if not isinstance(moment, datetime.date) or moment != moment:
        return np.datetime64("NaT", "us")
    if hasattr(moment, "to_datetime64"):
        return moment.to_datetime64()
    if isinstance(moment, datetime.datetime) and moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")


def without_ties(
    traces: Sequence[Float[Tensor, " gaps"]], resolution: Any, unit: str | None
) -> tuple[Float[np.ndarray, " all_gaps"], str]:
    """The gaps once each arrival has a random place within its tick, and a note that says so.

    Spreading tied arrivals evenly would make many gaps equal, and a fit would put a spike there.
    """
    if is_traced(traces, resolution):
        raise InputError("A resolution needs concrete gaps. Make the Trace outside jit.")
    tick = float(ColumnConverter(unit)([resolution], "resolution")[0])
    if not 0 < tick < np.inf:
        raise InputError(f"resolution must be a positive, finite number, not {resolution!r}.")
    given = np.concatenate(traces)
    problem = f"that is less than the resolution, {tick:g}. Give the clock's own tick."
    reject((given > 0) & (given < (1 - _ROUNDING) * tick), given, "gaps", problem)

    least = given[given > 0].min(initial=np.inf)
    if _FAR_ABOVE_TICK * tick < least < np.inf and np.count_nonzero(given == 0) > _FEW_TIES:
        announce(
            [
                f"Many gaps are zero, but none of the others is under {least:g}. If that is the "
                f"clock's tick, give it as the resolution, in place of {tick:g}."
            ]
        )

    rng, parted = np.random.default_rng(_PLACING_SEED), []
    for gaps in traces:
        # Arrivals that share a tick keep their order, so their places within it are sorted.
        ticks, places = np.cumsum(np.append(False, gaps > 0)), rng.random(len(gaps) + 1)
        places = places[np.lexsort((places, ticks))]
        parted.append(np.where(gaps > 0, np.maximum(gaps, tick), 0.0) + tick * np.diff(places))
    note = (
        f"Each arrival was placed at random within its tick of {tick:g}. Before that, "
        f"{np.count_nonzero(given == 0):,} of the {len(given):,} gaps were zero."
    )
    return np.concatenate(parted), note
