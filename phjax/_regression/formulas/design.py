"""The design matrix: the values of a formula's factors, coded and multiplied out."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from phjax._errors import InputError
from phjax._regression.formulas.evaluation import evaluating, formulaic_names
from phjax._regression.formulas.terms import Factor, Term
from phjax._regression.frames import MOST_COLUMNS, label_of

_MOST_LISTED = 30


class CodedColumns(NamedTuple):
    """The coded columns of one factor. `column(i)` makes the i-th only when it is needed."""

    names: list[str]
    column: Callable[[int], Float[np.ndarray, " rows"]]


class CodedFactor(NamedTuple):
    """A factor's value, as columns of numbers.

    Attributes:
        full: All its columns, such as one for each level.
        reduced: If the full columns add up to a constant, a set that leaves the constant out.
        levels: Its categories, if it has any, with the reference first.
    """

    full: CodedColumns
    reduced: CodedColumns | None = None
    levels: list[Any] | None = None


# A product of factors in the matrix: for each factor, whether it is taken reduced.
_Product: TypeAlias = dict[Factor, bool]


def coded_factor(name: str, value: Any, levels: list[Any] | None) -> CodedFactor:
    """Codes a factor's value. `levels` are the fit's categories, or None while it is learnt."""
    import pandas as pd

    # formulaic's transforms wrap their values, to say how these are to be coded and named.
    if getattr(getattr(value, "__formulaic_metadata__", None), "encoder", None) is not None:
        return _categorical(name, value, levels)
    if isinstance(value, pd.Series | pd.Categorical) and value.dtype.kind == "O":
        return _categorical(name, formulaic_names()["C"](value), levels)
    if levels is not None:
        raise InputError(f"'{name}' gives numbers here. Give the labels that the fit had.")
    return _numerical(name, value)


def design_matrix(
    terms: Sequence[Term], factors: Mapping[Factor, CodedFactor], rows: int
) -> tuple[list[str], Float[np.ndarray, "rows p"]]:
    """Returns the names and the values of the matrix's columns, without the intercept."""

    def columns_of(product: _Product) -> list[CodedColumns]:
        return [
            (factors[factor].reduced if reduced else None) or factors[factor].full
            for factor, reduced in product.items()
        ]

    # Count the columns first, since a few categories can cross into millions.
    products, count = [], 0
    for product, scale in _products(terms, factors):
        if product:
            products.append((columns_of(product), scale))
            count += math.prod(len(each.names) for each in columns_of(product))
    if count > MOST_COLUMNS:
        raise too_many_columns(f"{count:,}")

    names: list[str] = []
    matrix = np.empty((rows, count))
    for parts, scale in products:
        # The first factor's columns vary fastest, as in R and formulaic.
        for backwards in itertools.product(*(range(len(part.names)) for part in reversed(parts))):
            chosen = list(zip(parts, reversed(backwards), strict=True))
            values = functools.reduce(np.multiply, (part.column(i) for part, i in chosen))
            matrix[:, len(names)] = scale * values
            names.append(":".join(part.names[i] for part, i in chosen))
    return names, matrix


def too_many_columns(count: str) -> InputError:
    return InputError(
        f"The covariates make {count} columns; the limit is {MOST_COLUMNS}. Merge some "
        "categories, or leave out some terms."
    )


def _numerical(name: str, value: Any) -> CodedFactor:
    """Codes a factor that is one column of numbers, or several as a spline's basis is."""
    from formulaic.utils.cast import as_columns

    def columns(parts: Mapping[str, Any]) -> CodedColumns:
        arrays = [np.asarray(part) for part in parts.values()]
        if any(array.dtype.kind not in "biuf" or array.ndim > 1 for array in arrays):
            raise InputError(f"'{name}' gives no column of numbers. For labels, put C() around it.")
        return CodedColumns(list(parts), lambda index: arrays[index].astype(float))

    with evaluating(name):
        parts = as_columns(value)
    if not isinstance(parts, dict):
        return CodedFactor(columns({name: parts}))
    full = columns({f"{name}[{key}]": part for key, part in parts.items()})
    about = getattr(value, "__formulaic_metadata__", None)
    if about is None or not about.spans_intercept:
        return CodedFactor(full)
    kept = {f"{name}[{key}]": part for key, part in parts.items() if key != about.drop_field}
    return CodedFactor(full, columns(kept))


def _categorical(name: str, value: Any, levels: list[Any] | None) -> CodedFactor:
    """Codes a factor of labels by its contrasts.

    Only the distinct labels are coded, so no array of rows by levels is ever made.
    """
    import pandas as pd
    from formulaic import ModelSpec

    about = value.__formulaic_metadata__
    if isinstance(value, dict) or np.ndim(value.__wrapped__) != 1:
        raise InputError(f"'{name}' must be one column of labels.")
    codes, distinct = pd.factorize(pd.Series(value.__wrapped__), use_na_sentinel=False)
    if len(distinct) > MOST_COLUMNS + 1:
        raise InputError(
            f"The covariate '{name}' has {len(distinct):,} categories, and the limit is "
            f"{MOST_COLUMNS} columns. Merge the rare ones; or, if it only identifies rows, leave "
            "it out."
        )

    def columns(state: dict[str, Any], reduced: bool) -> CodedColumns:
        with evaluating(name):
            settings = ModelSpec([], output="numpy")
            coding = about.encoder(pd.Series(distinct), reduced, [], state, settings)
            naming, table = coding.__formulaic_metadata__, np.asarray(coding, float)
            fields = range(table.shape[1])
            names = [naming.format.format(name=name, field=naming.column_names[i]) for i in fields]
        return CodedColumns(names, lambda index: table[codes, index])

    if levels is None:
        # The encoder of C() finds the levels, or takes those given. That of hashed() has none.
        learnt: dict[str, Any] = {}
        columns(learnt, reduced=False)
        levels = list(map(_level, learnt.get("categories", ()))) or None
    if levels and len(levels) < 2:
        raise InputError(f"The covariate '{name}' is constant. Leave it out.")
    if levels and (unseen := set(map(_level, distinct)) - set(levels)):
        raise InputError(
            f"The covariate '{name}' has the category {min(unseen, key=str)!r:.60}, which the fit "
            f"has not seen. It knows {', '.join(f'{k!r:.60}' for k in levels[:_MOST_LISTED])}."
        )
    full = columns({"categories": levels}, reduced=False)
    reduced = columns({"categories": levels}, reduced=True) if about.spans_intercept else None
    return CodedFactor(full, reduced, levels)


def _level(category: object) -> Any:
    """Returns a category as a plain value. Booleans stay booleans, so that pandas matches them."""
    return bool(category) if isinstance(category, bool | np.bool_) else label_of(category)


def _products(
    terms: Sequence[Term], factors: Mapping[Factor, CodedFactor]
) -> list[tuple[_Product, float]]:
    """Which factors of each term to reduce, so that no column repeats what earlier ones span.

    A full factor spans what its reduced form and a constant do. So a term with k such factors
    falls into 2**k pieces, each of which has every one of them either reduced or absent. A term
    keeps the pieces that no earlier term had. Each product comes with the number that scales it.
    """
    spanned: set[frozenset[Factor]] = set()
    products = []
    for term in terms:
        scale = math.prod(float(factor.name) for factor in term if factor.is_number)
        own = [factor for factor in term if not factor.is_number]
        reducible = {factor: factors[factor].reduced is not None for factor in own}
        pieces = []
        choices = [(True, False) if reducible[factor] else (True,) for factor in own]
        for present in itertools.product(*choices):
            piece = {factor: reducible[factor] for factor in itertools.compress(own, present)}
            if frozenset(piece) not in spanned:
                spanned.add(frozenset(piece))
                pieces.append((piece, scale))
            # Each piece but the intercept has at least one column.
            if len(spanned) > MOST_COLUMNS + 1:
                raise too_many_columns(f"over {MOST_COLUMNS}")
        products += _merged(pieces)
    return products


def _merged(pieces: list[tuple[_Product, float]]) -> list[tuple[_Product, float]]:
    """Joins two pieces that differ by one reduced factor into one that has that factor in full.

    Which pairs are joined, and that their scales multiply, follow formulaic. Saved coefficients
    are for its columns.
    """
    kept: list[tuple[_Product, float]] = []
    for piece, scale in sorted(pieces, key=lambda each: len(each[0])):
        for index, (smaller, its_scale) in enumerate(kept):
            if len(smaller) + 1 == len(piece) and smaller.items() <= piece.items():
                (extra,) = piece.keys() - smaller.keys()
                if piece[extra]:
                    del kept[index]
                    kept = _merged([*kept, (piece | {extra: False}, scale * its_scale)])
                    break
        else:
            kept.append((piece, scale))
    return kept
