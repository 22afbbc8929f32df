"""What the losses that match chosen properties share: `moments`, `pointwise` and `tail`."""

from __future__ import annotations

import abc
from typing import ClassVar, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import reject
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.base import AbstractBuiltInSquares, term_of
from phjax._engine.objectives.terms import SquaresTerm
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    is_traced,
    namespace,
)
from phjax._numerics.sealing import sealed


class MatchingTerm(SquaresTerm):
    """A weighted sum of squared errors between some properties of the model and their `values`.

    A subclass says which properties it observes.
    """

    values: Float[Tensor, " p"]
    weights: Float[Tensor, " p"]

    has_cheap_jacobian: ClassVar[bool] = True

    @abc.abstractmethod
    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]: ...

    def errors(self, observed: Tensor) -> Tensor:
        return observed - self.values

    @sealed
    def residuals(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return weight_roots(self.weights) * self.errors(self.observe(kernel))

    @sealed
    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        return self.weights @ self.errors(self.observe(kernel)) ** 2


class RelativeTerm(MatchingTerm):
    """A matching term whose errors are logarithms of ratios, and so have no unit."""

    def errors(self, observed: Tensor) -> Tensor:
        return namespace(self, observed).log(observed / self.values)


class AbstractMatching(AbstractBuiltInSquares):
    """A loss whose term is a `MatchingTerm`, and which `constraints.match` can therefore bound."""

    @abc.abstractmethod
    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm: ...

    def checked(self) -> Self:
        """The loss itself, after a trial of its term, so that bad input is refused at once."""
        if not is_traced(self):
            term_of(self, None, None)
        return self


def checked_weights(given: ArrayLike | None, count: int) -> Float[Tensor, " count"]:
    """One valid weight for each of `count` points, from one number, one for each, or None."""
    weights = as_floats(1.0 if given is None else given)
    if weights.shape not in ((), (count,)):
        raise InputError(f"weights must be one number or {count}, not of shape {weights.shape}.")
    bad = ~((weights >= 0) & (weights < np.inf)) | (weights.sum() == 0)
    validity = reject(
        bad, weights, "weights", "weights must be finite, not negative, and not all zero."
    )
    return weights * validity * np.ones(count)


def weight_roots(weights: Tensor) -> Tensor:
    """The square roots of the weights, with a derivative of 0 rather than infinity at zero."""
    xp = namespace(weights)
    return xp.where(weights == 0, 0.0, xp.sqrt(xp.where(weights == 0, 1.0, weights)))
