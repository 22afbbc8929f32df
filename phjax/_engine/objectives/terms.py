"""A term is a loss made ready for compiled code: plain arrays, and a formula of a kernel."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from typing import ClassVar, Self, TypeAlias, final

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from phjax._engine.kernels import AnyKernel, Distribution, as_distribution
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, absolute, as_floats, namespace
from phjax._numerics.derivatives import call_reversibly
from phjax._numerics.records import Record, static

Function: TypeAlias = Callable[..., ArrayLike]


class Term(Record):
    """One loss, with its target reduced to arrays at some level of compression."""

    # Whether a Jacobian of its residuals costs little more than a gradient.
    has_cheap_jacobian: ClassVar[bool] = False
    # Whether it has kinks, along which a descent could crawl for ever after its last digits.
    is_rough: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, kernel: AnyKernel) -> Float[Tensor, ""]:
        """The loss of the distribution that this kernel computes."""

    def observe(self, kernel: AnyKernel) -> Float[Tensor, "..."]:
        """The values that a constraint on this term bounds."""
        return self.value(kernel)

    def in_pieces(self) -> Term:
        """For a maximum, a term that observes each of its pieces; for any other term, itself."""
        return self

    def negligible(self) -> Scalar:
        """The size of loss below which gains are no longer judged relative to the value.

        Without such a size, a descent on a loss that can reach zero would never converge.
        """
        return 1e-5

    def likelihood_weight(self) -> Scalar:
        """The total weight of the likelihoods in this term.

        It gives the term's scale. A likelihood's value does not, since that shifts with the data's
        unit.
        """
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
        """The term with weightless entries added, so that similar sizes share one program."""
        return self

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        """An unbiased estimate from `size` draws, if the term is a sum over rows."""
        return self

    def row_count(self) -> int:
        """How many rows `minibatch` has to draw from."""
        return 0

    def innermost(self) -> Iterator[Term]:
        """The simple terms that this one is made of. A simple term yields itself."""
        yield self

    def user_functions(self) -> list[FunctionTerm]:
        return [term for term in self.innermost() if isinstance(term, FunctionTerm)]


class PiecesTerm(Term):
    """A term whose value is the largest of what it observes."""


class SquaresTerm(Term):
    """A term that is a sum of squares, which Gauss-Newton steps can exploit."""

    @abc.abstractmethod
    def residuals(self, kernel: AnyKernel) -> Float[Tensor, " r"]:
        """The numbers whose squares add up to the value."""

    def value(self, kernel: AnyKernel) -> Float[Tensor, ""]:
        return (self.residuals(kernel) ** 2).sum()


class FunctionTerm(Term):
    """A term that calls a user's function on the kernel's distribution."""

    function: Callable[[Distribution], ArrayLike]
    name: str = static()

    def observe(self, kernel: AnyKernel) -> Float[Tensor, "..."]:
        output = call_reversibly(self.function, as_distribution(kernel))
        if output is None:
            raise TypeError(f"The function {self.name} returned None: it must return its value.")
        return as_floats(output)

    def value(self, kernel: AnyKernel) -> Float[Tensor, ""]:
        return scalar(self.observe(kernel), self.name)

    def negligible(self) -> Scalar:
        return 1e-14

    def kernel_slack(self, value: float) -> float:
        return 1e-6 * abs(value) + 1e-10


@final
class ResidualsTerm(SquaresTerm, FunctionTerm):
    """A sum of squares whose residuals come from a user's function."""

    has_cheap_jacobian: ClassVar[bool] = True

    def residuals(self, kernel: AnyKernel) -> Float[Tensor, " r"]:
        return FunctionTerm.observe(self, kernel).ravel()

    def observe(self, kernel: AnyKernel) -> Float[Tensor, ""]:
        return self.value(kernel)


@final
class WeightedSum(Term):
    """The terms of a whole loss, each with its weight."""

    parts: tuple[tuple[Scalar, Term], ...]

    def value(self, kernel: AnyKernel) -> Float[Tensor, ""]:
        # A list, because a generator would disguise a user's StopIteration.
        return as_floats(sum([weight * term.value(kernel) for weight, term in self.parts]))

    def residuals(self, kernel: AnyKernel) -> Float[Tensor, " r"]:
        rows = []
        for weight, term in self.parts:
            if not isinstance(term, SquaresTerm):
                raise InputError("This loss is not a sum of squares, so it has no residuals.")
            rows.append(namespace(weight).sqrt(weight) * term.residuals(kernel))
        return namespace(rows).concatenate(rows)

    def observe(self, kernel: AnyKernel) -> Float[Tensor, "..."]:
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

    def minibatch(self, key: PRNGKeyArray, size: int) -> Self:
        return self.replace(parts=tuple((w, term.minibatch(key, size)) for w, term in self.parts))

    def row_count(self) -> int:
        return sum(term.row_count() for _, term in self.parts)

    def innermost(self) -> Iterator[Term]:
        for _, term in self.parts:
            yield from term.innermost()


def scalar(output: ArrayLike, name: str) -> Float[Tensor, ""]:
    """The output of the loss with this name as a scalar, or an error if it is not one number."""
    value = as_floats(output)
    if value.size != 1:
        raise InputError(
            f"The loss {name} returned shape {np.shape(value)}, not a scalar: sum or average it."
        )
    return value.reshape(())
