"""A formula's text, expanded into terms by the algebra of Wilkinson and Rogers (1973)."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from phjax._errors import InputError
from phjax._regression.formulas.trees import (
    QUOTED,
    Constant,
    PythonCode,
    Tree,
    Variable,
    parsed_factor,
)
from phjax._regression.frames import MOST_COLUMNS

_MOST_CHARACTERS, _MOST_FACTORS, _DEEPEST = 200_000, 32, 50
# A formula may build more terms than it keeps, since it can subtract some.
_MOST_PRODUCTS = 50_000
_TOKEN = re.compile(r"\s*(?:(?P<word>[\w.]+)|`(?P<quoted>[^`]*)`|%(in)%|(\*\s*\*|\S))")
_BRACKET = re.compile(rf"{QUOTED}|[()\[\]{{}}]")
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]{0,20})?|\.[0-9]{1,20}")
_CLOSING = {"(": ")", "[": "]"}
_ONE_SIDE = 'The formula is a right-hand side alone, such as "age + C(stage)".'


@dataclasses.dataclass(frozen=True)
class Factor:
    """A column, a function of columns, or a number that scales the other factors of its term."""

    name: str
    tree: Tree | PythonCode = dataclasses.field(compare=False)
    is_number: bool = False


# A product of factors. The order of its factors shows only in the names of its columns.
Term: TypeAlias = tuple[Factor, ...]
# A sum of terms, each under the set of its factors so that it stands only once.
_Sum: TypeAlias = dict[frozenset[Factor], Term]

INTERCEPT = Factor("1", Constant(1), is_number=True)


def terms_of(text: str) -> list[Term]:
    """Returns the terms of a formula, with main effects before interactions. Nothing is run."""
    if not isinstance(text, str):
        raise InputError(_ONE_SIDE)
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"The formula has over {_MOST_CHARACTERS:,} characters. Shorten it.")
    tokens = list(_tokens(text.strip().removeprefix("~")))
    if "~" in tokens or "|" in tokens:
        raise InputError(_ONE_SIDE)
    # Every formula has an intercept, unless it subtracts it.
    terms = _Parser([INTERCEPT, "+", *tokens] if tokens else [INTERCEPT]).whole()
    unscaled = [tuple(factor for factor in term if not factor.is_number) for term in terms]
    if any(term != (INTERCEPT,) and not rest for term, rest in zip(terms, unscaled, strict=True)):
        raise _unreadable("a number is no term. For arithmetic, write I(2 * x)")
    if len(set(unscaled)) < len(unscaled):
        raise _unreadable("a term stands twice, with different numbers as its factors")
    # The values of all the factors are held at once, so their number is limited too.
    if len(terms) > MOST_COLUMNS + 1 or len(set().union(*unscaled)) > 2 * MOST_COLUMNS:
        raise _too_many_terms()
    return sorted(terms, key=lambda term: sum(not factor.is_number for factor in term))


def _tokens(text: str) -> Iterator[Factor | str]:
    """Yields the formula's factors, and its operators and brackets as strings."""
    position = 0
    while match := _TOKEN.match(text, position):
        position, word = match.end(), match["word"]
        symbol = "".join((match[3] or match[4] or "").split())
        if match["quoted"] is not None:
            yield Factor(match["quoted"], Variable(match["quoted"]))
        elif symbol == "{":
            start, position = position, _past_brackets(text, position - 1)
            yield Factor(*parsed_factor(text[start : position - 1]))
        elif word is None:
            yield "**" if symbol == "^" else symbol
        elif word == "0":
            # Adding 0 is another way to subtract the intercept.
            yield from ("-", INTERCEPT)
        elif _NUMBER.fullmatch(word):
            yield Factor(word, Constant(float(word)), is_number=True)
        elif word == ".":
            raise _unreadable("it has a dot. To use every column, give no formula")
        elif text.startswith(("(", "["), position):
            while text.startswith(("(", "["), position):
                position = _past_brackets(text, position)
            yield Factor(*parsed_factor(text[match.start("word") : position]))
        else:
            yield Factor(word, Variable(word))


def _past_brackets(text: str, opening: int) -> int:
    """Returns the position just after the bracket that closes the one at `opening`."""
    depth = 0
    for match in _BRACKET.finditer(text, opening):
        if match[0] in "([{":
            depth += 1
        elif match[0] in ")]}":
            depth -= 1
        if depth == 0:
            return match.end()
    raise _unreadable("a bracket or a quotation is not closed")


class _Parser:
    """A recursive-descent parser, with one method for each level of precedence.

    It expands the terms as it goes, and counts their products, because a short formula such as
    `(a + b + c + d)**9` can ask for very many.
    """

    def __init__(self, tokens: list[Factor | str]) -> None:
        self._waiting, self._products = tokens[::-1], 0

    def whole(self) -> list[Term]:
        terms = self._sum(depth=0)
        if self._waiting:
            raise self._unexpected()
        return list(terms.values())

    def _sum(self, depth: int) -> _Sum:
        terms: _Sum = {}
        while True:
            subtracts = False
            while sign := self._take("+", "-"):
                subtracts ^= sign == "-"
            operand = self._crossing(depth)
            for key, term in operand.items():
                if subtracts:
                    terms.pop(key, None)
                else:
                    terms.setdefault(key, term)
            if not self._waiting or self._waiting[-1] not in ("+", "-"):
                return terms

    def _crossing(self, depth: int) -> _Sum:
        """Parses `a * b`, which is `a + b + a:b`, and `a / b` or `b %in% a`, which is `a + a:b`."""
        left = self._interaction(depth)
        while symbol := self._take("*", "/", "in"):
            right = self._interaction(depth)
            if symbol == "*":
                added = [*right.values(), *self._times(left.values(), right.values()).values()]
            else:
                left, right = (right, left) if symbol == "in" else (left, right)
                outer = tuple(dict.fromkeys(itertools.chain(*left.values())))
                added = list(self._times([outer], right.values()).values())
            left = _sum_of([*left.values(), *added])
            self._count(len(left))
        return left

    def _interaction(self, depth: int) -> _Sum:
        left = self._power(depth)
        while self._take(":"):
            left = self._times(left.values(), self._power(depth).values())
        return left

    def _power(self, depth: int) -> _Sum:
        """Parses a power. `(a + b + c)**2` holds every product of at most two of the terms."""
        base = result = self._operand(depth)
        if not self._take("**"):
            return base
        # A zero has already become "- 1".
        exponent = [] if self._take("-") else list(self._power(depth + 1).values())
        match exponent:
            case [(Factor(name, _, True),)] if name.isdecimal() and int(name) > 0:
                # Beyond the number of terms, a higher power adds nothing.
                for _ in range(min(int(name), len(base) + 1) - 1):
                    result = self._times(result.values(), base.values())
                return result
        raise _unreadable("a power must be a whole number above 0. For arithmetic, write I(x**0.5)")

    def _operand(self, depth: int) -> _Sum:
        if depth > _DEEPEST:
            raise _unreadable("it is nested too deeply. Use fewer brackets")
        if opening := self._take("(", "["):
            terms = self._sum(depth + 1)
            if not self._take(_CLOSING[opening]):
                raise self._unexpected()
            return terms
        if not self._waiting or not isinstance(factor := self._waiting[-1], Factor):
            raise self._unexpected()
        self._waiting.pop()
        return _sum_of([(factor,)])

    def _times(self, left: Iterable[Term], right: Iterable[Term]) -> _Sum:
        left, right = list(left), list(right)
        self._count(len(left) * len(right))
        products = _sum_of(tuple(dict.fromkeys(a + b)) for a in left for b in right)
        if max(map(len, products), default=0) > _MOST_FACTORS:
            raise _unreadable(f"an interaction has more than {_MOST_FACTORS} factors. Use fewer")
        return products

    def _count(self, products: int) -> None:
        self._products += products
        if self._products > _MOST_PRODUCTS:
            raise _too_many_terms()

    def _take(self, *symbols: str) -> str | None:
        """Consumes and returns the next token if it is one of these symbols, or returns None."""
        if self._waiting and isinstance(symbol := self._waiting[-1], str) and symbol in symbols:
            self._waiting.pop()
            return symbol
        return None

    def _unexpected(self) -> InputError:
        if not self._waiting:
            return _unreadable("it ends too soon")
        token = self._waiting[-1]
        return _unreadable(
            f"{getattr(token, 'name', token)!r:.60} is out of place. A column's name that holds "
            "spaces or signs goes between backticks, as in `wait time`"
        )


def _sum_of(terms: Iterable[Term]) -> _Sum:
    unique: _Sum = {}
    for term in terms:
        unique.setdefault(frozenset(term), term)
    return unique


def _unreadable(reason: str) -> InputError:
    return InputError(f"The formula cannot be read: {reason}.")


def _too_many_terms() -> InputError:
    return InputError(f"The formula has too many terms; the limit is {MOST_COLUMNS}. Shorten it.")
