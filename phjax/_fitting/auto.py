"""A fit that chooses its own structure and order."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence

from phjax._checks import MAX_BUILT_ORDER, MAX_ORDER, whole_number
from phjax._durations.automatic.contest import Contest
from phjax._durations.automatic.extensions import Extensions
from phjax._durations.family import DURATIONS
from phjax._durations.problem import is_on_lattice
from phjax._durations.search.selection import Contender
from phjax._durations.targets.coerce import TargetLike
from phjax._engine.fit import uninterrupted
from phjax._engine.objectives.constraints import ConstraintsLike
from phjax._engine.results.groups import Fits, as_fits
from phjax._engine.results.result import Result
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.request import ConstraintsMaker, Request
from phjax._errors import InputError
from phjax._fitting.families import DataLike, family_for
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import run_jobs
from phjax._jobs.threads import job_pool, serial_blas
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting


@dataclasses.dataclass(frozen=True)
class Scope:
    """The limits on the models that an automatic fit may choose."""

    max_order: int
    discrete: bool
    extensions: Extensions

    def __post_init__(self) -> None:
        whole_number(self.max_order, "max_order", most=MAX_BUILT_ORDER)


@serial_blas
@promoting
def auto_fit(
    data: DataLike,
    max_order: int = 1024,
    *,
    discrete: bool = False,
    transforms: str | Sequence[str] | bool = False,
    delay: float | bool = False,
    cure: bool = False,
    constraints: ConstraintsLike = (),
    effort: str = "normal",
    seed: int = 0,
    time_limit: float | None = None,
) -> Result:
    """Find a good phase-type model, choosing its structure and its order.

    It fits short acyclic chains, and Erlang mixtures with any number of branches and any shapes,
    by maximum likelihood. It compares them by Hannan and Quinn's criterion, counting only the
    parameters that are free. Of those within 2 of the best, it takes the lowest order.

    No branch is narrower than rounded or tied times can show. Where the tail rests on few rows,
    `dist` has one more phase than `model`: a faint slow one that guards it. A note then says so.

    For an `arrivals.Trace` it finds an arrival process instead, with a high likelihood and with a
    queue near the trace's own. Independent gaps get a renewal process, of up to 256 phases. A
    process with dependent gaps has at most 32. `arrivals.Counts` are judged by likelihood alone.

    Args:
        data: Durations, a `Sample`, arrivals, or a known distribution, which is fitted as closely
            as 10,000 rows could tell.
        max_order: The most phases, up to 2,048. A discrete fit has at most 256.
        discrete: Whether the data counts steps, and needs a `DPH`. A discrete distribution, or a
            target from `discretize`, always does.
        transforms: Also try `Transformed` chains, with these transforms or, if True, all five.
            With this or the next two, `dist` may be an `ExtendedPH`.
        delay: Also try `Delayed` ones, with this delay or, if True, an estimated one.
        cure: Also try `Cured` ones.
        constraints: On moments, or other built-in ones, from `phjax.constraints`.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fit.
        time_limit: Seconds after which to choose among the fits so far, as Ctrl-C also does.

    Returns:
        The chosen fit. Its `trade_off` holds the best fit at each size, and the best classical
        family.

    Raises:
        InputError: If the data is only moments, or a constraint holds a function of your own.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> times = np.append(rng.gamma(2, 0.5, 500), rng.gamma(100, 0.1, 500))
        >>> result = ph.auto_fit(times)
        >>> len(result.model.shapes), result.trade_off.up_to(16).order <= 16 < result.order
        (2, True)
    """
    deadline = Deadline.after(time_limit)
    request = Request.checked(family_for([], data), data, None, constraints, None, effort, seed)
    scope = Scope(max_order, discrete, Extensions(transforms, delay, cure))
    run = run_auto if request.family is DURATIONS else _run_auto_on_arrivals
    result = run(request, scope, deadline)
    announce(result._warnings_with_kinds)
    return result


def auto_fit_many(
    groups: Mapping[Hashable, TargetLike],
    scope: Scope,
    constraints: ConstraintsMaker | None,
    effort: str,
    seed: int,
    time_limit: float | None,
) -> Fits:
    """Runs an automatic fit for each group, within one time limit for them all.

    The groups go one after another, since each fit uses all cores.
    """
    deadline = Deadline.after(time_limit)

    def fit(target: TargetLike) -> Result:
        request = Request.for_target(DURATIONS, target, None, constraints, None, effort, seed)
        return uninterrupted(run_auto(request, scope, Deadline(deadline.moment)))

    jobs = {name: functools.partial(fit, target) for name, target in groups.items()}
    return as_fits(run_jobs(jobs, None, deadline, None, "group"))


@serial_blas
def run_auto(request: Request, scope: Scope, deadline: Deadline) -> Result:
    """Runs the searches of an automatic fit side by side, and chooses among their fits."""
    discrete = scope.discrete or is_on_lattice(request)
    contest = Contest(request, scope.max_order, discrete, scope.extensions, Monitor(deadline.check))
    found = []

    def collect(contenders: Iterator[Contender]) -> bool:
        """Keeps each contender as it comes, so that a search that is cut short still counts."""
        for contender in filter(contest.can_be_evaluated, contenders):
            found.append(contender)
        return True

    jobs = {
        "The search of chains": functools.partial(collect, contest.chains()),
        "The search of mixtures": functools.partial(collect, contest.mixtures()),
        "The search of extended models": functools.partial(collect, contest.extended()),
    }
    with job_pool(splitting=True) as pool:
        ended = run_jobs(jobs, pool, deadline, False, "search")
    # However short the time, there is an answer.
    return contest.result(list(found) or [contest.first_chain()], ended)


def _run_auto_on_arrivals(request: Request, scope: Scope, deadline: Deadline) -> Result:
    # This is imported late, so that a fit to durations does not wait for it.
    from phjax._arrivals.automatic import ArrivalContest

    if scope.discrete or scope.extensions != Extensions(False, False, False):
        raise InputError(
            "discrete, transforms, delay and cure are for durations, not for arrivals. To fit the "
            "gaps as independent durations, pass trace.gaps."
        )

    def fit_durations(gaps: TargetLike) -> Result:
        plain = Request.checked(DURATIONS, gaps, effort=request.effort, seed=request.seed)
        limited = dataclasses.replace(scope, max_order=min(scope.max_order, MAX_ORDER))
        return uninterrupted(run_auto(plain, limited, Deadline(deadline.moment)))

    contest = ArrivalContest(request, scope.max_order, Monitor(deadline.check), fit_durations)
    return contest.result(run_jobs({"The search": contest.search}, None, deadline, False, "search"))
