"""Decides which column holds what."""

from __future__ import annotations

import numbers
from typing import TypeAlias

from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._reading import names
from phjax._reading.candidates import choose_durations, is_label, rivals_warning
from phjax._reading.cells.kinds import Kind
from phjax._reading.doubts import (
    MOST_CODES,
    ignored_warning,
    layout_warnings,
    named_role_warnings,
    units_column,
)
from phjax._reading.episodes import ignored_start_warning
from phjax._reading.options import Options, is_covariate, is_none
from phjax._reading.table import DateAndTime, SourceColumn, SourceTable
from phjax._text import printable

Roles: TypeAlias = dict[str, SourceColumn]

# The durations come from exactly one of these.
_WAYS = (("time",), ("lower", "upper"), ("start", "end"))
_WAY_FLAGS = "--time, or --lower and --upper, or --start and --end"
# These are known before a row ends, so their columns may be covariates as well.
_KNOWN_BEFORE = ("entry", "cutoff", "weights", "start", "by")


def assign_roles(table: SourceTable, choices: dict[str, str | int], options: Options) -> Roles:
    """Returns the column for each role, such as "time" or "event".

    It warns of any column that is left out and might have mattered.
    """
    # The user's own choices come first.
    roles = {
        role: chosen_column(table, "covariates" if is_covariate(role) else role, choice)
        for role, choice in choices.items()
        if not is_none(choice) or (is_covariate(role) and _none_names_a_column(table, choices))
    }
    if "cause" in roles and roles.get("event") is roles["cause"]:
        del roles["event"]
    _refuse_two_roles(roles)
    if len(_ways(roles)) > 1:
        raise InputError(f"Give either {_WAY_FLAGS}; not two of these.")
    durations_asked = bool(_ways(roles))

    # Then columns take the roles that their names give. If that leaves no durations, they are
    # looked for among the rest.
    _add_roles_by_name(table, roles, choices)
    # As numbers, a covariate's labels would lose their spelling.
    table.load([roles[role] for role in options.label_roles & roles.keys()], verbatim=True)
    _preload(table, roles, choices)
    if not durations_asked:
        _settle_durations(table, roles)
    for first, second in _WAYS[1:]:
        if (first in roles) != (second in roles):
            raise table.refusal(f"--{first} and --{second} go together: give both, or else --time.")

    # What remains is checked for columns that could change the answer.
    others = [column for column in unused(table, roles) if not is_label(column)]
    _refuse_doubtful_names(table, roles, choices, others)
    durations = roles.get("time") or roles.get("upper")
    if durations and (units := units_column(durations, others, options.unit_name)):
        roles["unit"] = units
        others.remove(units)
    _check_options(roles, choices, options)
    announce([*ignored_start_warning(roles, choices, others), *layout_warnings(roles, others)])
    announce([*ignored_warning(roles, choices, others), *named_role_warnings(roles, choices)])
    return roles


def unused(table: SourceTable, roles: Roles) -> list[SourceColumn]:
    """Returns the columns that have no role and are not empty."""
    used = {part for column in roles.values() for part in column.parts}
    return [column for column in table.columns if column not in used and not column.is_empty]


def _ways(roles: Roles) -> list[tuple[str, ...]]:
    """Returns the ways of giving the durations, among `_WAYS`, that these roles touch."""
    return [way for way in _WAYS if roles.keys() & way]


def _none_names_a_column(table: SourceTable, choices: dict[str, str | int]) -> bool:
    """Whether a covariate given as "none" is a column's name, and not a request for none."""
    return sum(map(is_covariate, choices)) > 1 or any(c.key == "none" for c in table.columns)


def _refuse_two_roles(roles: Roles) -> None:
    seen: dict[tuple[SourceColumn, bool], str] = {}
    for role, column in roles.items():
        # A column can be once a covariate, and once anything else.
        same = seen.get((column, is_covariate(role)))
        if same is not None and is_covariate(role):
            raise InputError(f"The covariates list {column.label} twice. Name it once.")
        if same is not None:
            raise InputError(
                f"One column was given two roles: {column.label} is both the --{same} and the "
                f"--{role}. Name a different column for each flag."
            )
        other = seen.get((column, False))
        if is_covariate(role) and other is not None and other not in _KNOWN_BEFORE:
            raise InputError(
                f"One column was given two roles: {column.label} is the --{other}, so it cannot "
                "also be a covariate that explains it. Leave it out of the covariates."
            )
        seen[column, is_covariate(role)] = role


def _by_whole_name(table: SourceTable, role: str, choice: int) -> SourceColumn | None:
    """Returns the column that a frame names by this whole number, or None if it is a position.

    A number that could be either is warned of, or refused.
    """
    named, is_position = table.whole_names.get(choice), 1 <= choice <= table.width
    if named is None or named == choice - 1:
        return None
    if table.names is None:
        if is_position:
            announce(
                [
                    f"{role}={choice} was taken for a position, counted from 1, and so is the "
                    f"column that the frame calls {choice - 1}. To choose by name, make the "
                    "frame's names text, as .add_prefix('x') does."
                ]
            )
        return None
    if is_position:
        raise InputError(
            f"{role}={choice} could be the column of that name, or the one in that position. "
            f"Give the name as text: '{choice}' or {table.columns[choice - 1].label}."
        )
    # If several columns have the name, looking it up as text refuses it.
    return chosen_column(table, role, str(choice))


def chosen_column(table: SourceTable, role: str, choice: str | int) -> SourceColumn:
    """Returns the column that the user means by a name, by "date+time", or by a position."""
    text, columns = str(choice), table.columns
    if isinstance(choice, numbers.Integral) and (named := _by_whole_name(table, role, int(choice))):
        return named
    if not isinstance(choice, int):
        found = [column for column in columns if column.name and column.name == text]
        found = found or [c for c in columns if c.key and c.key == names.normalised(text)]
        if len(found) > 1:
            raise table.refusal(
                f"several columns are named '{printable(text)}'. Give --{role} a position."
            )
        if found:
            return found[0]
    if role in ("start", "end", "entry", "cutoff", "timestamp") and text.count("+") == 1:
        return DateAndTime(*(chosen_column(table, role, part) for part in text.split("+")))
    if found := [column for column in columns if str(column.number) == text.lstrip("0")]:
        return found[0]
    raise table.refusal(
        f"--{role} asks for column '{printable(text)}', but the columns are "
        f"{', '.join(column.label for column in columns[:30])}. Positions count from 1."
    )


def _add_roles_by_name(table: SourceTable, roles: Roles, choices: dict[str, str | int]) -> None:
    """Gives each role that the user left open to the column that is named for it, in place."""
    for role, keys in names.ROLE_NAMES.items():
        is_way = any(role in way for way in _WAYS)
        other_way = is_way and any(role not in way for way in _ways(roles))
        # Beside intervals, a status is as likely to say which kind of interval each is.
        if role in choices or other_way or (role == "event" and "lower" in roles):
            continue
        found = [c for c in table.columns if c.key in keys and c not in roles.values()]
        if role == "time" and table.width > 1:
            found = [column for column in found if column.head_kind is not Kind.DATE]
        if len(found) > 1:
            both = " and ".join(f"{column.number} ({column.label})" for column in found)
            raise table.refusal(
                f"columns {both} could each be the {role}. Pick one by its position, with --{role}."
            )
        if found:
            roles[role] = found[0]


def _preload(table: SourceTable, roles: Roles, choices: dict[str, str | int]) -> None:
    """Loads all the columns that are likely to be looked at, to save passes over the file."""
    if "by" in roles:
        table.load([roles["by"]], verbatim=True)
    if not _ways(roles):
        table.load(column for column in table.columns if not column.is_long_text)
        return
    settled = "event" in roles or "event" in choices
    coded = [] if settled else [c for c in table.columns if c.may_have_few_codes(MOST_CODES)]
    table.load([*roles.values(), *coded])


def _settle_durations(table: SourceTable, roles: Roles) -> None:
    """Finds the durations, or checks those found by name, when the user has not chosen them."""
    others = unused(table, roles)
    if "time" in roles:
        if {"lower", "upper"} <= {column.key for column in others}:
            raise table.refusal(
                "there are both times and intervals. Choose with --time, or --lower and --upper."
            )
        announce(rivals_warning(roles["time"], others))
    elif not _ways(roles):
        roles.update(choose_durations(table, others, counted="weights" in roles))


def _refuse_doubtful_names(
    table: SourceTable, roles: Roles, choices: dict[str, str | int], others: list[SourceColumn]
) -> None:
    """Refuses to guess at columns named like "weight" or "censored", which have two meanings."""
    for role, column in roles.items():
        # A table with covariates has a row for each subject, and so may well have a body weight.
        has_more = others or (column.key == "weight" and any(map(is_covariate, roles)))
        if role not in choices and column.key in names.DOUBTFUL_NAMES and has_more:
            raise table.refusal(
                f"should {column.label} be the {role}? "
                f"Say --{role} {column.argument} or --{role} none."
            )
    if roles.keys() & {"event", "lower"} or "event" in choices:
        return
    for column in others:
        if column.key in names.CENSORING_NAMES:
            raise table.refusal(
                f"{column.label} may mark the censored rows or the others. If 1 means censored, "
                f"say --event {column.argument} --event-value 0; to ignore it, --event none."
            )


def _check_options(roles: Roles, choices: dict[str, str | int], options: Options) -> None:
    if options.event_value is not None and not roles.keys() & {"event", "cause"}:
        raise InputError("--event-value needs an event column: name it with --event.")
    if options.until is not None and "start" not in roles:
        raise InputError("--until is for rows with no end: give --start and --end too.")
    if "by" in choices and "by" not in roles:
        raise InputError("--by needs the name or the position of a column.")
    if "time" in roles and roles["time"].head_kind is Kind.DATE and roles["time"].kind is Kind.DATE:
        raise InputError(
            f"{roles['time'].label} holds dates, not durations. Name two such columns with "
            "--start and --end, or the durations with --time."
        )
