"""Runs named jobs here or on an executor, keeping whatever finishes."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar, cast

from phjax._errors import InputError
from phjax._jobs.blame import passed_through_user_code
from phjax._jobs.deadline import Deadline, Stopped
from phjax._jobs.progress import progress_bar
from phjax._jobs.settings import Settings, current_settings, using_settings
from phjax._jobs.turns import give_way
from phjax._jobs.waiting import as_completed

Key = TypeVar("Key", bound=Hashable)
Output = TypeVar("Output")

_INTERRUPTED = "it was interrupted"


class DaskClient(Protocol):
    """The part of a Dask client that phjax uses, so that Dask need not be imported."""

    def get_executor(self, *, pure: bool) -> Executor: ...


@dataclasses.dataclass
class Report(Generic[Key, Output]):
    """A record of how each job of a run ended.

    Attributes:
        done: The output of each job that finished.
        failures: The reason for each job that failed.
        unfinished: The jobs that neither finished nor failed.
        stopped: Why those jobs were not finished, or None if there are none.
        faults: The failed jobs that were not refused, but met a fault in phjax or in the executor.
    """

    done: dict[Key, Output]
    failures: dict[Key, str]
    unfinished: list[Key]
    stopped: str | None
    faults: list[Key] = dataclasses.field(default_factory=list)

    @property
    def was_interrupted(self) -> bool:
        return self.stopped == _INTERRUPTED


class _JobEnding(NamedTuple):
    """The way in which one job ended. If every field is empty, the job was stopped.

    Attributes:
        output: What the job returned, which must not be None.
        failure: Why phjax refused the job or failed at it.
        error: An exception from a user's code.
        is_fault: Whether the failure was anything but a refusal.
    """

    output: object = None
    failure: str | None = None
    error: Exception | None = None
    is_fault: bool = False


# A batch is a function that does the work that its jobs share, and returns what is left of each.
JobBatch: TypeAlias = Callable[[], Sequence[Callable[[], Output]]]


def run_jobs(
    jobs: Mapping[Key, Callable[[], Output]],
    executor: Executor | DaskClient | None,
    deadline: Deadline,
    progress: bool | None,
    unit: str,
) -> Report[Key, Output]:
    """Runs the jobs on the executor, or in this thread if there is none, and reports on each.

    A job that fails spoils no other. But an exception from a user's function ends the run, and is
    raised here. `unit` is the progress bar's word for a job.
    """
    batches: dict[tuple[Key, ...], JobBatch[Output]] = {
        (key,): functools.partial(list, [job]) for key, job in jobs.items()
    }
    return run_batches(batches, executor, deadline, progress, unit)


def run_batches(
    batches: Mapping[tuple[Key, ...], JobBatch[Output]],
    executor: Executor | DaskClient | None,
    deadline: Deadline,
    progress: bool | None,
    unit: str,
) -> Report[Key, Output]:
    """Does what `run_jobs` does, for jobs that go to a worker several at a time."""
    pool, settings = _as_executor(executor), current_settings()
    every = [key for keys in batches for key in keys]
    endings: dict[Key, _JobEnding] = {}
    futures: dict[Future[list[_JobEnding] | bytes], tuple[Key, ...]] = {}
    stopped = "the time limit was reached"
    try:
        with progress_bar(progress, len(every), unit) as show:

            def record(keys: tuple[Key, ...], ended: list[_JobEnding]) -> bool:
                """Notes a batch's endings, and returns whether the run may go on."""
                endings.update(zip(keys, ended, strict=False))
                show(len(endings))
                return all(ending.error is None for ending in ended)

            for keys, batch in batches.items():
                deadline.check()
                attempt = functools.partial(_attempt_batch, batch, len(keys))
                if pool is not None:
                    futures[_submit(pool, attempt, settings)] = keys
                elif not record(keys, attempt(settings)):
                    break
            for future in as_completed(futures, deadline):
                if not record(futures[future], _endings_of(future, len(futures[future]))):
                    break
    except Stopped:
        pass
    except KeyboardInterrupt:
        stopped = _INTERRUPTED
    finally:
        # However the run ended, running jobs are told to stop and waiting ones are cancelled. The
        # outputs of any that have finished meanwhile are kept.
        deadline.expire()
        for pending, keys in futures.items():
            if keys[0] not in endings and not pending.cancel() and pending.done():
                endings.update(zip(keys, _endings_of(pending, len(keys)), strict=False))
    return _report({key: endings.get(key, _JobEnding()) for key in every}, stopped)


def _report(endings: dict[Key, _JobEnding], stopped: str) -> Report[Key, Output]:
    """The report of these endings. A user's exception among them is raised instead."""
    report: Report[Key, Output] = Report({}, {}, [], None)
    for key, (output, failure, error, is_fault) in endings.items():
        if error is not None:
            raise error
        if failure is not None:
            report.failures[key] = failure
            if is_fault:
                report.faults.append(key)
        elif output is not None:
            report.done[key] = cast(Output, output)
        else:
            report.unfinished.append(key)
            report.stopped = stopped
    return report


def _as_executor(executor: Executor | DaskClient | None) -> Executor | None:
    if hasattr(executor, "get_executor"):
        executor = cast(DaskClient, executor).get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures executor or a Dask client.")
    return cast(Executor | None, executor)


_BatchAttempt: TypeAlias = Callable[[Settings], list[_JobEnding]]


def _submit(
    pool: Executor, attempt: _BatchAttempt, settings: Settings
) -> Future[list[_JobEnding] | bytes]:
    if isinstance(pool, ThreadPoolExecutor):
        return pool.submit(attempt, settings)
    # A device belongs to its own process.
    return pool.submit(_RemoteJob(attempt, settings | {"default_device": None}))


class _RemoteJob:
    """A batch of jobs, wrapped for an executor that may send it to another process.

    It travels by cloudpickle, which can carry lambdas, and brings back tracebacks by tblib.
    """

    def __init__(self, attempt: _BatchAttempt, settings: Settings) -> None:
        self.attempt = functools.partial(attempt, settings)

    def __call__(self) -> list[_JobEnding]:
        return self.attempt()

    def __reduce__(self) -> tuple[object, ...]:
        from phjax._jobs.pickling import dumps

        return functools.partial, (_run_pickled, dumps(self.attempt))


def _run_pickled(attempt: bytes) -> bytes:
    from tblib import pickling_support

    from phjax._jobs.pickling import dumps

    endings = pickle.loads(attempt)()
    if endings[-1].error is not None:
        pickling_support.install(endings[-1].error)
    return dumps(endings)


def _attempt_batch(batch: JobBatch[object], count: int, settings: Settings) -> list[_JobEnding]:
    """Runs a batch of `count` jobs, and returns their endings. A user's exception cuts it short."""
    with using_settings(settings):
        begun = _attempt(batch)
        # If the shared work did not finish, every job ends as that did.
        if begun.output is None:
            return [begun] * count
        endings = []
        for job in cast(Sequence[Callable[[], object]], begun.output):
            give_way()
            endings.append(_attempt(job))
            if endings[-1].error is not None:
                break
        return endings


def _attempt(job: Callable[[], object]) -> _JobEnding:
    try:
        return _JobEnding(job())
    except Stopped:
        return _JobEnding()
    except Exception as error:
        return _JobEnding(error=error) if passed_through_user_code(error) else _failed(error)


def _endings_of(future: Future[list[_JobEnding] | bytes], count: int) -> list[_JobEnding]:
    """The endings of the `count` jobs of a future that is done.

    Jobs catch their own exceptions. So whatever the future raises is the executor's trouble, such
    as a worker that died, and all its jobs fail with that.
    """
    try:
        endings = future.result()
        return pickle.loads(endings) if isinstance(endings, bytes) else endings
    except Exception as error:
        return [_failed(error)] * count


def _failed(error: Exception) -> _JobEnding:
    if isinstance(error, InputError):
        return _JobEnding(failure=str(error))
    return _JobEnding(failure=f"{type(error).__name__}: {error}", is_fault=True)
