"""The results of fitting many groups."""

from __future__ import annotations

from collections.abc import Hashable
from typing import final

from phjax._engine.results.result import Result
from phjax._jobs.running import Report
from phjax._jobs.warnings import WarningKind, of_kind


@final
class Fits(dict[Hashable, Result]):
    """A dict of results by group.

    Attributes:
        failures: The reason for each group that could not be fitted.
        unfinished: The groups that a time limit or an interruption left out.

    Examples:
        >>> fits = ph.fit_many({"a": [0.5, 0.5, 8.0]}, order=1)
        >>> list(fits), fits.failures, fits.unfinished
        (['a'], {}, ())
    """

    failures: dict[Hashable, str]
    unfinished: tuple[Hashable, ...]
    _stopped: str | None

    def __missing__(self, group: Hashable) -> Result:
        if group in self.failures:
            raise KeyError(f"Group {group!r} could not be fitted: {self.failures[group]}")
        raise KeyError(group)


def as_fits(report: Report[Hashable, Result]) -> Fits:
    """Turns the report of the groups' jobs into what the user gets."""
    fits = Fits(report.done)
    fits.failures = report.failures
    fits.unfinished = tuple(report.unfinished)
    fits._stopped = report.stopped
    return fits


def warnings_of_groups(fits: Fits) -> list[str]:
    """The warnings about groups that failed or were left unfinished."""
    warnings = [f"Group {name!r} could not be fitted: {why}" for name, why in fits.failures.items()]
    if fits.unfinished:
        warnings.append(f"{len(fits.unfinished)} groups were not fitted, because {fits._stopped}.")
    return of_kind(WarningKind.UNFITTED, warnings)
