"""A trace itself through a queue."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, final

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._arrivals.data import Columns, Counts, Trace, as_arrivals
from phjax._arrivals.losses import concrete
from phjax._arrivals.queues.replay import PARTS, drawn_services, usual_runs, waits_of
from phjax._arrivals.queues.station import checked_sizes
from phjax._checks import reject, whole_number
from phjax._durations.distributions.phase_type import single
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.targets.columns import ColumnConverter
from phjax._durations.targets.sample import Sample
from phjax._engine.data import have_one_unit
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._numerics.backend import as_floats

_MOST_CUSTOMERS = 100_000_000


@final
class Waits:
    """The waits of a replay's customers, with the methods that a `PH` has for them."""

    def __init__(self, waits: Float[np.ndarray, " customers"]) -> None:
        self._sorted = np.sort(waits)

    def mean(self) -> float:
        return float(self._sorted.mean())

    def cdf(self, x: ArrayLike) -> np.ndarray:
        times = np.asarray(as_floats(x))
        reject(np.isnan(times), times, "x", "it must be a number.")
        return np.searchsorted(self._sorted, times, "right") / len(self._sorted)

    def sf(self, x: ArrayLike) -> np.ndarray:
        return 1 - self.cdf(x)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        levels = np.asarray(as_floats(q))
        reject(~((levels >= 0) & (levels <= 1)), levels, "q", "it must lie between 0 and 1.")
        return np.quantile(self._sorted, levels, method="inverted_cdf")


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """What happened to a trace's customers in a queue. Its figures are named as a `Queue`'s are.

    Attributes:
        waits: The wait of each customer in each run; infinite for one who found no room.
        services: The service time of each customer in each run.
        servers: The number of servers.

    Examples:
        >>> replay = ph.queues.replay([1.0, 1.0], service=[3.0, 1.0, 2.0])
        >>> replay.waits.tolist(), float(replay.waiting_time.ppf(0.5))
        ([[0.0, 2.0, 2.0]], 2.0)
    """

    waits: Float[np.ndarray, "runs customers"]
    services: Float[np.ndarray, "runs customers"]
    servers: int
    # The time from each arrival to the next. For the last of a trace, it is the mean gap.
    _gaps: Float[np.ndarray, " customers"]

    @property
    def arrival_rate(self) -> float:
        """Customers per unit of time, including any who are lost."""
        return 1 / float(self._gaps.mean())

    @property
    def lost_share(self) -> float:
        """The share of the arrivals that found no room."""
        return float(np.mean(~self._is_served))

    @cached_property
    def waiting_time(self) -> Waits:
        """The waits of those who were served. It has `mean`, `cdf`, `sf` and `ppf`."""
        return Waits(self.waits[self._is_served])

    @property
    def mean_wait(self) -> float:
        """The mean time before service starts."""
        return float(self.waits.mean(where=self._is_served))

    @property
    def mean_sojourn(self) -> float:
        """The mean time in the system, service included."""
        return self.mean_wait + float(self.services.mean(where=self._is_served))

    @property
    def mean_in_queue(self) -> float:
        """The mean number waiting, by Little's law."""
        return self._throughput * self.mean_wait

    @property
    def mean_in_system(self) -> float:
        """The mean number waiting or in service, by Little's law."""
        return self._throughput * self.mean_sojourn

    @property
    def utilization(self) -> float:
        """The work that was let in, over the time that the servers had for it."""
        return self._throughput * float(self.services.mean(where=self._is_served)) / self.servers

    def stderr(self, figure: str | Callable[[Replay], ArrayLike] = "mean_wait") -> Any:
        """A figure's sampling error: about how far another trace as long would move it.

        It comes from leaving out each of 20 consecutive parts of the trace in turn, so it is too
        small if the queue can stay busy for longer than one part.

        Args:
            figure: The name of one, or a function such as `lambda q: q.waiting_time.sf(30.0)`.

        Returns:
            The standard error, in the figure's shape.
        """
        customers = len(self._gaps)
        edges = np.linspace(0, customers, min(PARTS, customers) + 1).astype(int)
        values = []
        for part in itertools.starmap(slice, itertools.pairwise(edges)):
            waits, services, gaps = (
                np.delete(each, part, -1) for each in (self.waits, self.services, self._gaps)
            )
            rest = Replay(waits, services, self.servers, gaps)
            if not rest._is_served.any():
                raise InputError("Too few customers were served to tell a sampling error.")
            values.append(getattr(rest, figure) if isinstance(figure, str) else figure(rest))
        return np.sqrt(len(values) - 1) * np.std(np.array(values), 0)

    def __repr__(self) -> str:
        names = ["utilization", "mean_wait", "mean_in_system"] + ["lost_share"] * bool(
            self.lost_share
        )
        return f"Replay({', '.join(f'{name}={getattr(self, name):.6g}' for name in names)})"

    @cached_property
    def _is_served(self) -> np.ndarray:
        return self.waits < np.inf

    @property
    def _throughput(self) -> float:
        return self.arrival_rate * float(self._is_served.mean())


def replay(
    trace: Trace | Columns,
    service: Any,
    servers: int = 1,
    capacity: int | None = None,
    *,
    runs: int | None = None,
    seed: int = 0,
) -> Replay:
    """Run the trace's own arrivals through a queue, with drawn or recorded service times.

    A trace of n gaps has n + 1 customers. Each separate trace starts with an empty queue.

    Args:
        trace: An `arrivals.Trace`, or gaps in order.
        service: A distribution, a fit, a frozen scipy distribution or a `Sample`, to draw from. Or
            a column of recorded times, with one for each customer in the order of arrival. If it
            has only one for each gap, the first customer of each trace is left out.
        servers: The number of servers.
        capacity: The most customers, waiting or in service. Any who arrive beyond it are lost.
        runs: How often to replay the trace with new draws. By default that is enough for 200,000
            customers, and at most 200.
        seed: The same seed draws the same services, whatever the servers and the capacity.

    Returns:
        The replay, whose `stderr` gives the sampling error of any of its figures.

    Raises:
        InputError: If recorded times do not match the arrivals, or a sample is censored.

    Warns:
        FitWarning: If the servers cannot keep up, so that the waits grow throughout the trace.

    Examples:
        >>> gaps = np.random.default_rng(0).exponential(2.0, 100_000)
        >>> replay = ph.queues.replay(gaps, ph.PH([1.0], [[-1.0]]))
        >>> bool(abs(replay.mean_wait - 1.0) < 3 * replay.stderr("mean_wait") < 0.1)
        True
    """
    servers, capacity = checked_sizes(servers, capacity)
    found = Customers.of(trace, service, runs, seed).served_by(servers, capacity)
    if capacity is None and found.utilization >= 1 and len(found._gaps) >= PARTS:
        announce(
            [
                f"The utilization is {found.utilization:.3g}, so the servers cannot keep up, and "
                "a longer trace would have longer waits. Add servers, or a capacity."
            ]
        )
    return found


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Customers:
    """The gaps of some traces, with their customers' services in each run."""

    gaps: list[np.ndarray]
    services: Float[np.ndarray, "runs customers"]
    mean_gap: float

    @classmethod
    def of(cls, given: Trace | Columns, service: Any, runs: int | None, seed: int) -> Customers:
        trace = concrete(as_arrivals(given), "A trace that is replayed")
        if isinstance(trace, Counts):
            raise InputError(
                "Counts do not say when each arrival came, so they cannot be replayed. Fit them, "
                "and give the fit to ph.queues.map_ph_c."
            )
        gaps = [np.asarray(each) for each in trace._each(trace.gaps)]
        count, mean_gap = len(trace) + len(gaps), float(np.mean(trace.gaps))
        if isinstance(service, Sample | Result) or hasattr(service, "ppf"):
            most = max(_MOST_CUSTOMERS // count, 1)
            runs = usual_runs(count) if runs is None else whole_number(runs, "runs", most=most)
            rng = np.random.default_rng(whole_number(seed, "seed", least=0))
            if not have_one_unit(trace, service):
                raise InputError("The trace and the services differ in unit. Give both one unit=.")
            return cls(gaps, _drawn(service, (runs, count), rng), mean_gap)

        if runs not in (None, 1):
            raise InputError("Recorded services make one run. To draw from them, pass a Sample.")
        recorded = _recorded(service, trace)
        if len(recorded) < count:
            gaps = [each[1:] for each in gaps]
        return cls(gaps, recorded[None], mean_gap)

    @property
    def busy_servers(self) -> float:
        """The mean number of servers that the customers would keep busy, if none were lost."""
        return float(self.services.mean()) / self.mean_gap

    def served_by(self, servers: int, capacity: int | None) -> Replay:
        ends = np.cumsum([len(each) + 1 for each in self.gaps])
        pairs = zip(self.gaps, np.split(self.services, ends[:-1], 1), strict=True)
        waits = [waits_of(gaps, services, servers, capacity) for gaps, services in pairs]
        gaps = np.concatenate([np.append(each, self.mean_gap) for each in self.gaps])
        return Replay(np.hstack(waits), self.services, servers, gaps)


def is_drawable(sample: Sample) -> bool:
    """Whether every row is a time that was seen whole."""
    is_cut = any(each is not None for each in (sample.upper, sample.entry, sample.cutoff))
    return not is_cut and (sample.event is None or bool(np.all(sample.event)))


def _drawn(service: Any, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    service = concrete(service.dist if isinstance(service, Result) else service, "The service")
    if isinstance(service, Sample):
        if not is_drawable(service):
            raise InputError(
                "Some of these services are censored, truncated or rounded, so draws from them "
                "would mislead. Pass a fit to them, such as ph.auto_fit(sample)."
            )
        weights = None if service.weights is None else service.weights / service.weights.sum()
        return rng.choice(np.asarray(service.times), shape, p=weights)
    if hasattr(service, "batch_shape"):
        single(distribution_of(service), "A replay")
    draws = drawn_services(service, shape, rng, is_discrete=hasattr(service, "pmf"))
    if not (draws.min() >= 0 and draws.max() < np.inf):
        raise InputError(
            "This service can be negative, or never end. Take one whose times are finite and not "
            "negative; for a fit with a cured share, that is dist.uncured()."
        )
    return draws


def _recorded(given: Any, trace: Trace) -> np.ndarray:
    """The recorded services, checked against the trace and counted in its unit."""
    # Separate traces may have a column of services each, as they have one of gaps.
    if isinstance(given, list | tuple) and len(given) > 0 and np.ndim(given[0]) > 0:
        if [len(each) - 1 for each in given] != list(trace.lengths) != list(map(len, given)):
            raise InputError("Each trace needs a column of services, with one for each arrival.")
        given = np.concatenate(given)
    if np.ndim(given) == 0:
        raise InputError(
            f"The service must be a distribution, a fit, a Sample or a column of times, not "
            f"{given!r}. For a constant one, pass ph.Sample([time])."
        )
    convert = ColumnConverter(trace.unit)
    times = np.asarray(concrete(convert(given, "service"), "The service"))
    if convert.unit != trace.unit and convert.unit is not None:
        raise InputError("The services are timedeltas, so give the Trace its unit=.")
    is_bad = ~((times >= 0) & (times < np.inf))
    reject(is_bad, times, "service", "a time must be finite, and not negative.")
    if len(times) not in (len(trace), len(trace) + len(trace.lengths)):
        raise InputError(
            f"The trace has {len(trace) + len(trace.lengths):,} arrivals, but there are "
            f"{len(times):,} recorded services. Give one for each or, to draw from them at random, "
            "pass ph.Sample(times)."
        )
    if trace._was_sorted:
        raise InputError(
            "The timestamps were sorted, so they no longer line up with the recorded services. "
            "Sort the rows by their timestamps before you make the trace."
        )
    return times
