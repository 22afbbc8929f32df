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
    def get_executor(self, *, pure: bool) -> Executor: ...


@dataclasses.dataclass
class Report(Generic[Key, Output]):
    """How each job of a run ended.

    Attributes:
        done: The outputs of those that finished.
        failures: Why each of those that failed did so.
        unfinished: The rest.
        stopped: Why those were not finished.
        faults: The failures that were no refusals, but faults in phjax or in the executor.
    """

    done: dict[Key, Output]
    failures: dict[Key, str]
    unfinished: list[Key]
    stopped: str | None
    faults: list[Key] = dataclasses.field(default_factory=list)

    @property
    def was_interrupted(self) -> bool:
        return self.stopped == _INTERRUPTED


class _Ending(NamedTuple):
    """A job's output, or why phjax failed at it, or a user's exception; none if it stopped."""

    output: object = None
    failure: str | None = None
    error: Exception | None = None
    is_fault: bool = False


# It does what its jobs share, and gives the rest of each.
JobBatch: TypeAlias = Callable[[], Sequence[Callable[[], Output]]]


def run_jobs(
    jobs: Mapping[Key, Callable[[], Output]],
    executor: Executor | DaskClient | None,
    deadline: Deadline,
    progress: bool | None,
    unit: str,
) -> Report[Key, Output]:
    """A job that fails spoils no other, unless a user's function raised: that is raised here."""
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
    """`run_jobs`, for jobs that go to a worker several at a time."""
    pool, settings = _as_executor(executor), current_settings()
    every = [key for keys in batches for key in keys]
    endings: dict[Key, _Ending] = {}
    futures: dict[Future[list[_Ending] | bytes], tuple[Key, ...]] = {}
    stopped = "the time limit was reached"
    try:
        with progress_bar(progress, len(every), unit) as show:

            def record(keys: tuple[Key, ...], ended: list[_Ending]) -> bool:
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
        deadline.expire()
        for pending, keys in futures.items():
            if keys[0] not in endings and not pending.cancel() and pending.done():
                endings.update(zip(keys, _endings_of(pending, len(keys)), strict=False))
    return _report({key: endings.get(key, _Ending()) for key in every}, stopped)


def _report(endings: dict[Key, _Ending], stopped: str) -> Report[Key, Output]:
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


_Attempt: TypeAlias = Callable[[Settings], list[_Ending]]


def _submit(pool: Executor, attempt: _Attempt, settings: Settings) -> Future[list[_Ending] | bytes]:
    if isinstance(pool, ThreadPoolExecutor):
        return pool.submit(attempt, settings)
    # A device belongs to its own process.
    return pool.submit(_RemoteJob(attempt, settings | {"default_device": None}))


class _RemoteJob:
    """Travels by cloudpickle, which carries lambdas, and brings back tracebacks by tblib."""

    def __init__(self, attempt: _Attempt, settings: Settings) -> None:
        self.attempt = functools.partial(attempt, settings)

    def __call__(self) -> list[_Ending]:
        return self.attempt()

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        return functools.partial, (_run_pickled, cloudpickle.dumps(self.attempt))


def _run_pickled(attempt: bytes) -> bytes:
    import cloudpickle
    from tblib import pickling_support

    endings = pickle.loads(attempt)()
    if endings[-1].error is not None:
        pickling_support.install(endings[-1].error)
    return cloudpickle.dumps(endings)


def _attempt_batch(batch: JobBatch[object], count: int, settings: Settings) -> list[_Ending]:
    """An ending for each of its `count` jobs, up to a user's exception."""
    with using_settings(settings):
        begun = _attempt(batch)
        if begun.output is None:
            return [begun] * count
        endings = []
        for job in cast(Sequence[Callable[[], object]], begun.output):
            give_way()
            endings.append(_attempt(job))
            if endings[-1].error is not None:
                break
        return endings


def _attempt(job: Callable[[], object]) -> _Ending:
    try:
        return _Ending(job())
    except Stopped:
        return _Ending()
    except Exception as error:
        return _Ending(error=error) if passed_through_user_code(error) else _failed(error)


def _endings_of(future: Future[list[_Ending] | bytes], count: int) -> list[_Ending]:
    """What a future raises is the executor's own trouble, such as a worker that died."""
    try:
        endings = future.result()
        return pickle.loads(endings) if isinstance(endings, bytes) else endings
    except Exception as error:
        return [_failed(error)] * count


def _failed(error: Exception) -> _Ending:
    if isinstance(error, InputError):
        return _Ending(failure=str(error))
    return _Ending(failure=f"{type(error).__name__}: {error}", is_fault=True)
