"""Decides which column holds what."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from phjax._files.cells import is_missing, is_number
from phjax._files.disk import printable
from phjax._results.warnings import announce

_NAMES = {
    "time": ("time", "times", "duration", "durations"),
    "lower": ("lower", "left"),
    "upper": ("upper", "right"),
    "event": ("event", "events", "status", "observed"),
    "weights": ("count", "counts", "freq", "frequency", "weight", "weights"),
    "entry": ("entry",),
}
# In a wider table these may be a body weight or a date of entry.
_DOUBTFUL = ("weight", "weights", "entry")
_CENSORING = ("censored", "censor", "cens", "censoring")
_ROW_LABELS = ("", "unnamed0", "index", "id", "rownames")
_FLAGS = {"0", "1", "true", "false", "yes", "no"}
KNOWN_NAMES = {name for names in _NAMES.values() for name in names}


def normalised(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def assign_roles(
    names: Sequence[str] | None,
    head: Sequence[Sequence[str]],
    asked: dict[str, str | int | None],
    line: int,
) -> dict[str, int]:
    """The column for each role. `asked` holds names or positions, or "none" to leave a role out."""
    width = len(names or head[0])
    keys = [normalised(name) for name in names or [""] * width]
    labels = (
        [f"'{printable(n.strip())}'" for n in names]
        if names
        else [f"{i + 1}" for i in range(width)]
    )
    columns = [[row[i].strip().lower() for row in head if i < len(row)] for i in range(width)]

    def refuse(problem: str) -> ValueError:
        return ValueError(f"Line {line}: {problem}")

    def find(role: str, wanted: Sequence[str]) -> int | None:
        found = [i for i, key in enumerate(keys) if key in wanted and i not in roles.values()]
        if len(found) > 1:
            raise refuse(
                f"columns {' and '.join(f'{i + 1} ({labels[i]})' for i in found)} could each be "
                f"the {role}. Pick one by its position, with --{role}."
            )
        return found[0] if found else None

    roles: dict[str, int] = {}
    for role, choice in asked.items():
        if choice is not None and str(choice).lower() != "none":
            roles[role] = _chosen(choice, role, names, keys, labels, refuse)
    if "time" in roles and roles.keys() & {"lower", "upper"}:
        raise ValueError("Give either --time, or --lower and --upper, not both.")
    for role, wanted in _NAMES.items():
        rivals = {
            "time": {"lower", "upper"},
            "lower": {"time"},
            "upper": {"time"},
            "event": {"lower"},
        }
        if asked.get(role) is None and not roles.keys() & rivals.get(role, set()):
            column = find(role, wanted)
            roles |= {} if column is None else {role: column}

    def unused() -> list[int]:
        return [
            i
            for i in range(width)
            if i not in roles.values() and not all(map(is_missing, columns[i]))
        ]

    def is_label(i: int) -> bool:
        counting = columns[i] in (
            [str(k + first) for k in range(len(columns[i]))] for first in (0, 1)
        )
        return names is not None and (
            keys[i] in _ROW_LABELS[1:] or (i == 0 and (keys[i] == "" or counting))
        )

    if not roles.keys() & {"time", "lower", "upper"}:
        numeric = [
            i for i in unused() if any(map(is_number, columns[i])) and keys[i] not in _CENSORING
        ]
        numeric = [i for i in numeric if not is_label(i)] or numeric
        if len(numeric) != 1:
            found = f"several numeric columns ({', '.join(labels[i] for i in numeric[:12])})"
            raise refuse(
                f"there are {found if numeric else 'no numeric columns'}, and none is named time. "
                "Pick the durations by name or position, with --time, or --lower and --upper."
            )
        roles["time"] = numeric[0]
    if ("lower" in roles) != ("upper" in roles):
        raise refuse("intervals need two columns: give --lower and --upper, or else --time.")
    if "lower" in roles and "event" in roles:
        raise ValueError("Intervals take no --event: leave a censored row's upper bound open.")

    others = [i for i in unused() if not is_label(i)]
    for role, column in roles.items():
        if asked.get(role) is None and keys[column] in _DOUBTFUL and others:
            raise refuse(
                f"should {labels[column]} be the {role}? "
                f"Say --{role} {labels[column]} or --{role} none."
            )
    if asked.get("time") is None and {"lower", "upper"} <= {keys[i] for i in others}:
        raise refuse(
            "there are both times and intervals. Choose with --time, or --lower and --upper."
        )
    for i in (
        others if "time" in roles and "event" not in roles and asked.get("event") is None else ()
    ):
        if keys[i] in _CENSORING:
            raise refuse(
                f"{labels[i]} may mark the censored rows or the others. If 1 means censored, say "
                f"--event {labels[i]} --event-value 0; to ignore it, --event none."
            )
        if set(columns[i]) <= _FLAGS and len(set(columns[i])) == 2:
            announce(
                [
                    f"Column {labels[i]} was ignored, and all times taken as exact. If it marks "
                    "censoring, name it with --event; if not, say --event none."
                ]
            )
    return roles


def _chosen(
    choice: str | int,
    role: str,
    names: Sequence[str] | None,
    keys: list[str],
    labels: list[str],
    refuse: Callable[[str], ValueError],
) -> int:
    text = str(choice)
    if not isinstance(choice, int):
        found = [i for i, name in enumerate(names or ()) if name.strip() == text]
        found = found or [i for i, key in enumerate(keys) if key and key == normalised(text)]
        if len(found) > 1:
            raise refuse(
                f"several columns are named '{printable(text)}'. Give --{role} a position."
            )
        if found:
            return found[0]
    if text.isdecimal() and 1 <= int(text) <= len(keys):
        return int(text) - 1
    raise refuse(
        f"--{role} asks for column '{printable(text)}', but the columns are "
        f"{', '.join(labels[:30])}. Positions count from 1."
    )
