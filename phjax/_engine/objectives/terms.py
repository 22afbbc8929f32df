"""A term is a loss made ready for a kernel: plain arrays, for one lattice and compression."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from typing import ClassVar, Self, TypeAlias, final

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import as_distribution
from phjax._durations.kernels.base import Kernel
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, absolute, as_floats, namespace
from phjax._numerics.derivatives import call_reversibly
from phjax._numerics.records import Record, static

Function: TypeAlias = Callable[..., ArrayLike]


class Term(Record):
    # Whether a Jacobian of its residuals costs little more than a gradient.
    has_cheap_jacobian: ClassVar[bool] = False
    # Whether it has kinks, along which a descent could crawl for ever after its last digits.
    is_rough: ClassVar[bool] = False
    # Whether it needs an Erlang mixture, with its branches as they are.
    reads_branches: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, kernel: Kernel) -> Float[Tensor, ""]: ...

    def observe(self, kernel: Kernel) -> Float[Tensor, "..."]:
        """What a constraint on this term bounds."""
        return self.value(kernel)

    def in_pieces(self) -> Term:
        """If it is a maximum, a term that observes all that it is the maximum of."""
        return self

    def negligible(self) -> Scalar:
        """A loss that can reach zero needs a size below which gains no longer count in full."""
        return 1e-5

    def likelihood_weight(self) -> Scalar:
        """A likelihood's value says nothing of its scale, since it shifts with the unit of time."""
        return 0.0

    def compression_slack(self, value: float) -> float:
        """How far the compressed value may be from this exact one.

        An error of e in the loss costs the optimum only about e squared, so this can be loose.
        """
        return 1e-2 * abs(value) + 1e-6

    def kernel_slack(self, value: float) -> float:
        """How far two kernels, or compiled and direct evaluation, may differ at this value."""
        return 1e-4 * abs(value) + 1e-3 * float(self.negligible())

    def padded(self) -> Self:
        """With weightless entries added, so that similar sizes share a compiled program."""
        return self

    def on_contour(self, unit: float, phases: int) -> tuple[Term, float]:
        """The same term for chains whose rates count in `unit`, less a constant; and that."""
        return self, 0.0

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        """An unbiased estimate from `size` draws, if the term is a sum over rows."""
        return self

    def row_count(self) -> int:
        """How many rows there are to draw from."""
        return 0

    def user_functions(self) -> Iterator[FunctionTerm]:
        return iter(())


class PiecesTerm(Term):
    """Its value is the largest of what it observes."""


class SquaresTerm(Term):
    @abc.abstractmethod
    def residuals(self, kernel: Kernel) -> Float[Tensor, " r"]: ...

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        return (self.residuals(kernel) ** 2).sum()


class FunctionTerm(Term):
    """A user's function, which is given the kernel's distribution."""

    function: Callable[[AbstractDistribution], ArrayLike]
    name: str = static()

    def observe(self, kernel: Kernel) -> Float[Tensor, "..."]:
        output = call_reversibly(self.function, as_distribution(kernel))
        if output is None:
            raise TypeError(f"The function {self.name} returned None: it must return its value.")
        return as_floats(output)

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        return scalar(self.observe(kernel), self.name)

    def negligible(self) -> Scalar:
        return 1e-14

    def kernel_slack(self, value: float) -> float:
        return 1e-6 * abs(value) + 1e-10

    def user_functions(self) -> Iterator[FunctionTerm]:
        yield self


@final
class ResidualsTerm(SquaresTerm, FunctionTerm):
    """A user's function that gives residuals."""

    has_cheap_jacobian: ClassVar[bool] = True

    def residuals(self, kernel: Kernel) -> Float[Tensor, " r"]:
        return FunctionTerm.observe(self, kernel).ravel()

    def observe(self, kernel: Kernel) -> Float[Tensor, ""]:
        return self.value(kernel)


@final
class WeightedSum(Term):
    parts: tuple[tuple[Scalar, Term], ...]

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        # A list, because a generator would disguise a user's StopIteration.
        return as_floats(sum([weight * term.value(kernel) for weight, term in self.parts]))

    def residuals(self, kernel: Kernel) -> Float[Tensor, " r"]:
        rows = []
        for weight, term in self.parts:
            if not isinstance(term, SquaresTerm):
                raise InputError("This loss is not a sum of squares, so it has no residuals.")
            rows.append(namespace(weight).sqrt(weight) * term.residuals(kernel))
        return namespace(rows).concatenate(rows)

    @property
    def reads_branches(self) -> bool:  # type: ignore[override]
        return any(term.reads_branches for _, term in self.parts)

    def observe(self, kernel: Kernel) -> Float[Tensor, "..."]:
        weight, term = self.parts[0]
        return weight * term.observe(kernel) if isinstance(term, PiecesTerm) else self.value(kernel)

    def in_pieces(self) -> Term:
        (weight, term), *others = self.parts
        return self if others or weight <= 0 else WeightedSum(((weight, term.in_pieces()),))

    def has_cheap_jacobians(self) -> bool:
        return all(term.has_cheap_jacobian for _, term in self.parts)

    def negligible(self) -> Scalar:
        return as_floats([absolute(w) * term.negligible() for w, term in self.parts]).sum()

    def likelihood_weight(self) -> Scalar:
        return as_floats([absolute(w) * term.likelihood_weight() for w, term in self.parts]).sum()

    def padded(self) -> Self:
        return self.replace(parts=tuple((weight, term.padded()) for weight, term in self.parts))

    def on_contour(self, unit: float, phases: int) -> tuple[WeightedSum, float]:
        moved = [(weight, *term.on_contour(unit, phases)) for weight, term in self.parts]
        constant = sum(float(weight) * left_out for weight, _, left_out in moved)
        return WeightedSum(tuple((weight, term) for weight, term, _ in moved)), constant

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        return self.replace(parts=tuple((w, term.minibatch(key, size)) for w, term in self.parts))

    def row_count(self) -> int:
        return sum(term.row_count() for _, term in self.parts)

    def user_functions(self) -> Iterator[FunctionTerm]:
        for _, term in self.parts:
            yield from term.user_functions()


def scalar(output: ArrayLike, name: str) -> Float[Tensor, ""]:
    value = as_floats(output)
    if value.size != 1:
        raise InputError(
            f"The loss {name} returned shape {np.shape(value)}, not a scalar: sum or average it."
        )
    return value.reshape(())
