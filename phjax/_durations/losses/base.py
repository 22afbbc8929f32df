"""What the built-in losses of durations share."""

from __future__ import annotations

import abc
from typing import cast, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import positive_number, refuse
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.kernels.base import Kernel
from phjax._durations.setting import DurationSetting
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._durations.targets.summary import TimeScale
from phjax._engine.kernels import kernel_of
from phjax._engine.objectives.likelihood import AbstractLikelihoodTerm
from phjax._engine.objectives.losses import AbstractLoss, AbstractSquares
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import SquaresTerm, Term
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    absolute,
    as_floats,
    is_traced,
    on_device,
    on_host,
    quiet,
)

NO_DURATIONS = "The loss {loss} takes a distribution of durations, not {kind}."


class AbstractBuiltIn(AbstractLoss):
    """A loss of durations that is evaluated through its term, and so by any kernel."""

    @abc.abstractmethod
    def _term_at(self, level: int | None, step: Scalar | None) -> Term:
        """The loss's term at a level of compression, for a model whose lattice has this step."""

    def _term(self, level: int | None, setting: Setting) -> Term:
        if not isinstance(setting, DurationSetting):
            raise TypeError(
                f"The loss {self.name} is for durations, and this model is of another family. Use "
                "that family's own nll, or a function of its distribution."
            )
        return self._term_at(level, setting.step)

    def value(self, dist: AbstractDistribution) -> Float[ArrayLike, ""]:
        kernel = kernel_of(dist)
        # An arrival process has the kernel of its gap, but a likelihood of its own.
        can_serve = isinstance(kernel, Kernel) and not self._is_likelihood()
        if not (can_serve or isinstance(dist, AbstractDistribution)):
            raise TypeError(NO_DURATIONS.format(loss=self.name, kind=type(dist).__name__))
        value = self._term_at(None, kernel.step).value(kernel)
        if not is_traced(value) and np.isnan(value):
            raise InputError(
                f"The loss {self.name} cannot be computed for this distribution: its parameters "
                "are NaN, or its rates are out of all proportion to the target's times."
            )
        return value


def term_of(loss: AbstractLoss, level: int | None, step: Scalar | None) -> Term:
    """The loss's term at a level of compression, for a model whose lattice has this step."""
    with np.errstate(all="ignore"):
        return loss._term(level, DurationSetting.of(0.0, step))


class AbstractBuiltInSquares(AbstractBuiltIn, AbstractSquares):
    """A built-in loss that is a sum of squares."""

    @abc.abstractmethod
    def _term_at(self, level: int | None, step: Scalar | None) -> SquaresTerm: ...

    @quiet
    def residuals(self, dist: AbstractDistribution) -> Float[Array, " residuals"]:
        kernel = kernel_of(dist)
        return on_device(self._term_at(None, kernel.step).residuals(kernel))


class AbstractCompressible(AbstractBuiltIn):
    """A built-in loss whose cost grows with its target, unless that is compressed."""

    def compressed(self, step: float | None = None) -> AbstractLoss:
        if is_traced(self):
            return self
        view = view_of(cast(AbstractTarget, self._reference_target()))
        step = view.step if step is None else positive_number(step, "step")
        scale = TimeScale(as_floats(view.scale()), as_floats(view.atom()), step, view.extent())
        term = self._term_at(0, step).padded()
        kind = CompressedSquares if isinstance(term, SquaresTerm) else Compressed
        return kind(term, scale, self.name)


class Compressed(AbstractBuiltIn):
    """The loss that `compressed()` gives: another loss's term at the coarsest level.

    It keeps only an outline of its target, so its size does not depend on the number of rows.
    """

    term: Term
    target: TimeScale
    label: str = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.label

    def _is_likelihood(self) -> bool:
        return isinstance(self.term, AbstractLikelihoodTerm)

    def _term_at(self, level: int | None, step: Scalar | None) -> Term:
        own = self.target.step
        if step is None and own is None:
            return on_host(self.term)
        advice = (
            "loss.compressed(step=...) with the model's step, or with None if it is continuous."
        )
        if step is None or own is None:
            raise InputError(f"This loss was compressed for the other kind of time: use {advice}")
        validity = refuse(
            absolute(step / own - 1) > 1e-12,
            f"This loss was compressed for another step: use {advice}",
        )
        return jax.tree.map(
            lambda leaf: leaf * validity if eqx.is_inexact_array(leaf) else leaf, on_host(self.term)
        )


@final
class CompressedSquares(Compressed, AbstractBuiltInSquares):
    """A compressed loss that is a sum of squares."""

    def _term_at(self, level: int | None, step: Scalar | None) -> SquaresTerm:
        return cast(SquaresTerm, Compressed._term_at(self, level, step))
