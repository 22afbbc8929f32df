"""What a user can say about a file."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from phjax._durations.targets.columns import SECONDS
from phjax._errors import InputError
from phjax._reading.cells.durations import CLOCKS, UNITS

# A column's name, its position from 1, or "none".
Choice: TypeAlias = str | int | None
# A covariate's name or position, which `as_labels` may have marked.
Covariate: TypeAlias = str | int | dict[str, str]
Moment: TypeAlias = str | float | datetime.date | np.datetime64

_ROLES = ("time", "event", "weights", "entry", "cutoff", "lower", "upper", "start", "end", "cause")
COVARIATE = "covariate"


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user has said about how to read a file. The fields are the arguments of `read`."""

    time: Choice = None
    event: Choice = None
    weights: Choice = None
    entry: Choice = None
    cutoff: Choice = None
    lower: Choice = None
    upper: Choice = None
    start: Choice = None
    end: Choice = None
    until: Moment | None = None
    unit: str | None = None
    weighting: str | None = None
    resolution: float | None = None
    event_value: str | float | None = None
    drop_missing: bool = False
    decimal: str | None = None
    clock: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    delimiter: str | None = None
    widths: str | Sequence[int] | None = None
    encoding: str | None = None
    sheet: str | None = None
    empht: str | None = None
    cause: Choice = None
    covariates: str | Sequence[Covariate] | None = None

    def __post_init__(self) -> None:
        for name in ("date_format", "timezone", "delimiter", "encoding", "sheet"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"--{name.replace('_', '-')} takes text, not {value!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be . or , and not {self.decimal!r}.")
        if isinstance(self.resolution, str) or (
            isinstance(self.resolution, int | float | np.floating)
            and not 0 <= self.resolution < np.inf
        ):
            raise InputError("--resolution must be a number, finite and not negative.")
        if self.clock not in (None, *CLOCKS):
            raise InputError(f"--clock must be {' or '.join(CLOCKS)}, and not {self.clock!r}.")
        if self.unit is not None and str(self.unit).lower() not in UNITS:
            raise InputError(
                f"--unit must be one of {', '.join(SECONDS)}, not {self.unit!r}. "
                "Months and years have no fixed length."
            )

    @property
    def unit_name(self) -> str | None:
        return None if self.unit is None else UNITS[self.unit.lower()]

    @property
    def cuts_off_at_until(self) -> bool:
        return self.cutoff == "until" and self.until is not None

    @property
    def label_roles(self) -> set[str]:
        """The roles of the covariates that were declared to hold categories."""
        return {role for role, choice in self._covariates().items() if isinstance(choice, dict)}

    def choices(self, by: Choice) -> dict[str, str | int]:
        """Returns the user's choice of column, or "none", for each role that was given one."""
        given = {role: getattr(self, role) for role in _ROLES} | {"by": by}
        for role, choice in self._covariates().items():
            given[role] = choice.get("labels", "") if isinstance(choice, dict) else choice
        if self.cuts_off_at_until:
            del given["cutoff"]
        return {role: choice for role, choice in given.items() if choice is not None}

    def listed_covariates(self) -> list[Covariate]:
        return _listed(self.covariates)

    def _covariates(self) -> dict[str, Covariate]:
        return {f"{COVARIATE} {i}": choice for i, choice in enumerate(_listed(self.covariates))}


def as_labels(name: str) -> Covariate:
    """An entry of `covariates` for a column that holds categories, whatever its cells look like.

    It is plain JSON, so that a saved fit keeps it and reads its data again in the same way.
    """
    return {"labels": name}


def _listed(choices: int | Iterable[Covariate] | None) -> list[Covariate]:
    if isinstance(choices, str):
        choices = choices.split(",")
    elif not isinstance(choices, Iterable):
        choices = [] if choices is None else [choices]
    return [choice.strip() if isinstance(choice, str) else choice for choice in choices]


def is_none(choice: str | int) -> bool:
    return str(choice).lower() == "none"


def is_covariate(role: str) -> bool:
    """Whether the role is a covariate's. Each covariate has its own, such as "covariate 0"."""
    return role.startswith(COVARIATE)
