"""Text whose columns are lined up with spaces."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from phjax._errors import InputError
from phjax._reading.cells.kinds import is_one_value, is_quantity
from phjax._reading.formats.grid import Row
from phjax._text import printable

_RULE = re.compile(r"[-=+| ]*[-=]{3}[-=+| ]*")


class Span(NamedTuple):
    """The stretch of each line that one column takes, from `start` up to but excluding `stop`."""

    start: int
    stop: int


class FixedLayout(NamedTuple):
    """The places of the columns in a fixed-width file.

    The first `titles` lines are not cut up. `given` says that the user stated the widths, in which
    case no spaces are needed between the columns.
    """

    spans: list[Span]
    titles: int = 0
    given: bool = False

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        for number, line in enumerate(lines, 1):
            line = line.rstrip()
            if number <= self.titles or line.startswith("# "):
                yield number, [line] if line else []
            elif line and not _RULE.fullmatch(line):
                yield number, self._cells(number, line)

    def _cells(self, number: int, line: str) -> list[str]:
        cuts = [span.stop for span in self.spans[:-1]]
        if self.given:
            split = len(line) > self.spans[-1].stop
        else:
            # A cell may be wider than those at the top, as long as it leaves a space.
            gaps = [range(a.stop, b.start) for a, b in itertools.pairwise(self.spans)]
            cuts = [next((i for i in gap if line[i : i + 1] in ("", " ")), -1) for gap in gaps]
            split = -1 in cuts
        if split:
            raise InputError(
                f"Line {number} does not keep to the columns: '{printable(line)}'. Mend it, or "
                "give each column's width with --widths."
            )
        return [line[a:b].strip() for a, b in itertools.pairwise([0, *cuts, len(line)])]


def given_layout(widths: str | Sequence[int]) -> FixedLayout:
    """Returns the layout that --widths states."""
    parts = widths if isinstance(widths, Iterable) else [widths]
    texts = [str(part).strip() for part in (parts.split(",") if isinstance(parts, str) else parts)]
    if not texts or not all(re.fullmatch(r"\d{1,9}", text) and int(text) for text in texts):
        raise InputError(f"--widths takes whole numbers such as 6,10,4, not {printable(widths)}.")
    edges = itertools.accumulate(map(int, texts), initial=0)
    return FixedLayout([Span(*pair) for pair in itertools.pairwise(edges)], given=True)


def detect_layout(head: Sequence[str], mark: str) -> FixedLayout | None:
    """Returns the layout if the lines are in columns that splitting at `mark` would get wrong."""
    if any("\t" in line for line in head) or not any("  " in line.strip() for line in head):
        return None
    lines = {n: line.rstrip() for n, line in enumerate(head) if line.strip()}
    lines = {n: line for n, line in lines.items() if not _RULE.fullmatch(line) and line[:2] != "# "}
    numbers = list(lines)
    # The lower half is surely data, but a column may be blank there.
    top = len(numbers) // 2
    headings = [i for i in range(top) if _is_heading(lines[numbers[i]])]
    for start in (top, *headings[-1:]):
        if gaps := _wide_gaps([lines[n] for n in numbers[start:]]):
            top = start
            break
    if not gaps:
        return None
    # The table reaches upwards as far as the lines keep to the same gaps.
    while top and _belongs(lines[numbers[top - 1]], lines[numbers[top]], gaps):
        top -= 1
    block = [lines[n] for n in numbers[top:]]
    spans = _spans(block)
    if not any(is_quantity(block[0][slice(*span)]) for span in spans):
        spans = _under_headings(spans, block[0], block[1:])
    if len(spans) < 2 or (mark != " " and all(mark in line for line in block)):
        return None

    # Plain splitting at spaces will do if every line has as many words, and no value has a space.
    cells = [line[slice(*span)].strip() for line in block for span in spans]
    joined = any(" " in cell and is_one_value(cell) for cell in cells)
    counts = [len(re.findall(r'"[^"]*"|\S+', line)) for line in block]
    # R and pandas leave the column of row names without a heading.
    even = len(set(counts[1:])) <= 1 and counts[-1] in (counts[0], counts[0] + 1)
    even = even and counts[-1] >= len(spans)
    return None if mark == " " and even and not joined else FixedLayout(spans, numbers[top])


def _belongs(line: str, below: str, gaps: Sequence[slice]) -> bool:
    """Whether `line` continues the table upwards from `below`. Nothing does above a header."""
    if len(below.split()) > 1 and _is_heading(below):
        return False
    padded = line.ljust(gaps[-1].stop)
    return all(" " in padded[gap] for gap in gaps)


def _is_heading(line: str) -> bool:
    return not any(map(is_quantity, line.split()))


def _wide_gaps(lines: Sequence[str]) -> list[slice]:
    """Returns the stretches, two or more characters wide, in which no line has text."""
    pairs = itertools.pairwise(_spans(lines))
    return [slice(a.stop, b.start) for a, b in pairs if b.start - a.stop > 1]


def _spans(lines: Sequence[str]) -> list[Span]:
    """Returns the stretches in which some line has text."""
    columns = itertools.zip_longest(*lines, fillvalue=" ")
    used = "".join(" " if set(column) == {" "} else "x" for column in columns)
    return [Span(*match.span()) for match in re.finditer("x+", used)]


def _under_headings(spans: Sequence[Span], header: str, body: Sequence[str]) -> list[Span]:
    """Joins stretches that are one space apart, unless each has both a heading and values."""
    runs = [[spans[0]]]
    for span in spans[1:]:
        if span.start - runs[-1][-1].stop == 1:
            runs[-1].append(span)
        else:
            runs.append([span])

    def is_whole(span: Span) -> bool:
        return bool(header[slice(*span)].strip()) and any(
            line[slice(*span)].strip() for line in body
        )

    joined: list[Span] = []
    for run in runs:
        whole = [i for i, span in enumerate(run) if is_whole(span)]
        # Headings stand at the left of their columns, or else at the right.
        firsts = whole if whole[:1] == [0] else [0, *(i + 1 for i in whole[:-1])]
        for first, after in itertools.pairwise([*firsts, len(run)]):
            joined.append(Span(run[first].start, run[after - 1].stop))
    return joined
