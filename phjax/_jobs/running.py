"""Runs named jobs here or on an executor, keeping whatever finishes."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

from phjax._jobs.blame import passed_through_user_code
from phjax._jobs.deadline import Deadline, Stopped
from phjax._jobs.progress import progress_bar
from phjax._jobs.settings import Settings, current_settings, using_settings
from phjax._jobs.waiting import as_completed

Key = TypeVar("Key", bound=Hashable)
Output = TypeVar("Output")


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


@dataclasses.dataclass
class Report(Generic[Key, Output]):
    """`stopped` says why the jobs in neither `done` nor `failures` were not finished."""

    done: dict[Key, Output]
    failures: dict[Key, str]
    unfinished: list[Key]
    stopped: str | None


class _Ending(NamedTuple):
    """A job's output, or why phjax failed at it, or a user's exception; none if it stopped."""

    output: object = None
    failure: str | None = None
    error: Exception | None = None


def run_jobs(
    jobs: Mapping[Key, Callable[[], Output]],
    executor: Executor | DaskClient | None,
    deadline: Deadline,
    progress: bool | None,
    unit: str,
) -> Report[Key, Output]:
    """A job that fails spoils no other, unless a user's function raised: that is raised here."""
    pool, settings = _as_executor(executor), current_settings()
    endings: dict[Key, _Ending] = {}
    futures: dict[Future[_Ending | bytes], Key] = {}
    stopped = "the time limit was reached"
    try:
        with progress_bar(progress, len(jobs), unit) as show:

            def record(key: Key, ending: _Ending) -> bool:
                endings[key] = ending
                show(len(endings))
                return ending.error is None

            for key, job in jobs.items():
                deadline.check()
                if pool is not None:
                    futures[_submit(pool, job, settings)] = key
                elif not record(key, _attempt(job, settings)):
                    break
            for future in as_completed(futures, deadline):
                if not record(futures[future], _ending_of(future)):
                    break
    except Stopped:
        pass
    except KeyboardInterrupt:
        stopped = "it was interrupted"
    finally:
        deadline.expire()
        for pending, key in futures.items():
            if key not in endings and not pending.cancel() and pending.done():
                endings[key] = _ending_of(pending)
    return _report({key: endings.get(key, _Ending()) for key in jobs}, stopped)


def _report(endings: dict[Key, _Ending], stopped: str) -> Report[Key, Output]:
    report: Report[Key, Output] = Report({}, {}, [], None)
    for key, (output, failure, error) in endings.items():
        if error is not None:
            raise error
        if failure is not None:
            report.failures[key] = failure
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


def _submit(
    pool: Executor, job: Callable[[], object], settings: Settings
) -> Future[_Ending | bytes]:
    if isinstance(pool, ThreadPoolExecutor):
        return pool.submit(_attempt, job, settings)
    # A device belongs to its own process.
    return pool.submit(_RemoteJob(job, settings | {"default_device": None}))


class _RemoteJob:
    """Travels by cloudpickle, which carries lambdas, and brings back tracebacks by tblib."""

    def __init__(self, job: Callable[[], object], settings: Settings) -> None:
        self.attempt = functools.partial(_attempt, job, settings)

    def __call__(self) -> _Ending:
        return self.attempt()

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        return functools.partial, (_run_pickled, cloudpickle.dumps(self.attempt))


def _run_pickled(attempt: bytes) -> bytes:
    import cloudpickle
    from tblib import pickling_support

    ending = pickle.loads(attempt)()
    if ending.error is not None:
        pickling_support.install(ending.error)
    return cloudpickle.dumps(ending)


def _attempt(job: Callable[[], object], settings: Settings) -> _Ending:
    try:
        with using_settings(settings):
            return _Ending(job())
    except Stopped:
        return _Ending()
    except Exception as error:
        return _Ending(error=error) if passed_through_user_code(error) else _failed(error)


def _ending_of(future: Future[_Ending | bytes]) -> _Ending:
    """What a future raises is the executor's own trouble, such as a worker that died."""
    try:
        ending = future.result()
        return pickle.loads(ending) if isinstance(ending, bytes) else ending
    except Exception as error:
        return _failed(error)


def _failed(error: Exception) -> _Ending:
    kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
    return _Ending(failure=f"{kind}{error}")
