"""What one descent minimises: a criterion that many starts share, and each start's own space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from phjax._engine.kernels import AnyKernel
from phjax._engine.models.structure import Model, Space
from phjax._engine.models.vectors import from_vector
from phjax._engine.objectives.bands import Band, Standing
from phjax._engine.objectives.constraints import AbstractConstraint, band_of
from phjax._engine.objectives.losses import AbstractLoss, weighted_terms
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import FunctionTerm, Term, WeightedSum
from phjax._engine.solvers.base import Objective
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, absolute, as_floats, namespace, stop_gradient
from phjax._numerics.records import Record
from phjax._numerics.sealing import sealed

# The usual weight of the first round's penalty, relative to the size of the loss.
_FIRST_PENALTY = 1e3
# In units of a constraint's scale: a round that ends this near where it aimed has settled.
SETTLED = 1e-5


class Start(NamedTuple):
    """The point at which one descent begins, with the space that gives its vector a meaning.

    Attributes:
        free: False for frozen and padding parameters, which keep their values in `vector`.
        typical_loss: The size of loss against which violated constraints are priced.
    """

    space: Space
    vector: Float[Tensor, " p"]
    free: Bool[Tensor, " p"]
    typical_loss: Scalar = np.float64(1)


class Penalty(NamedTuple):
    """The penalty that one round of the augmented Lagrangian method adds to the loss.

    It is `weight / 2` times the squared excess of the constrained values over their bounds, after
    each value has been shifted by its multiplier over the weight.
    """

    multipliers: Float[Array, " c"]
    weight: Float[Array, ""]

    @sealed
    def residuals(self, standing: Standing) -> Float[Array, " c"]:
        """The numbers whose squares add up to the penalty."""
        return jnp.sqrt(self.weight / 2) * standing.excess(self.multipliers / self.weight)


@final
class Criterion(Record):
    """A loss and its constraints as compiled code takes them, and the scale to judge them on.

    Attributes:
        floor: With `relative`, it gives the magnitude near a value: `floor + relative * |value|`.
        stiffness: The first round's penalty weight, relative to the loss.
        settled: How near its aim a round must end. It is `SETTLED`, or less to meet the bands
            finely.
    """

    loss: WeightedSum
    bands: tuple[Band, ...]
    setting: Setting
    floor: Scalar
    relative: Scalar
    stiffness: Scalar
    settled: Scalar

    @classmethod
    def of(
        cls,
        loss: AbstractLoss,
        constraints: tuple[AbstractConstraint, ...],
        level: int | None,
        setting: Setting,
        sizes: Sequence[Scalar],
        settled: Scalar = SETTLED,
    ) -> Criterion:
        """The criterion of a loss and its constraints, at this level of compression.

        `sizes` holds the typical size of each constraint's function.
        """
        # Rounds that settle finely can aim as much nearer to the bounds.
        most_margin = settled / 10
        terms = weighted_terms(loss, level, setting)
        bands = tuple(
            band_of(constraint, level, setting, size, most_margin)
            for constraint, size in zip(constraints, sizes, strict=True)
        )

        # A likelihood's value shifts with the data's unit, so its gains are judged in nats a row.
        # Those of any other loss are judged relative to its value, down to a negligible size.
        likelihood, negligible = stop_gradient((terms.likelihood_weight(), terms.negligible()))
        xp = namespace(likelihood, negligible)
        floor = xp.where(likelihood > 0, likelihood, negligible)
        relative = xp.where(likelihood > 0, 0.0, 1.0)
        stiffness, settled = np.float64(_FIRST_PENALTY), as_floats(settled)
        return cls(terms, bands, setting, floor, relative, stiffness, settled)

    def padded(self) -> Criterion:
        bands = tuple(band.padded() for band in self.bands)
        return self.replace(loss=self.loss.padded(), bands=bands)

    def tightened(self, margin: float) -> Criterion:
        bands = tuple(band.replace(limits=band.limits.tightened(margin)) for band in self.bands)
        return self.replace(bands=bands)

    def innermost(self) -> list[Term]:
        """All the terms that its loss and its constraints are made of."""
        terms = [self.loss, *(band.term for band in self.bands)]
        return [inner for term in terms for inner in term.innermost()]

    def user_functions(self) -> list[FunctionTerm]:
        return [term for term in self.innermost() if isinstance(term, FunctionTerm)]

    def cheaper(self) -> Criterion:
        """The criterion with kernels that compile sooner, but may be infinite where its own are
        not.
        """
        return self.replace(setting=self.setting.cheaper())

    def first_penalty(self, typical_loss: Scalar) -> Float[Array, ""]:
        """The weight of the first round's penalty, for a loss of this typical size."""
        size = jnp.where(jnp.isfinite(typical_loss), absolute(typical_loss), 1.0)
        size = jnp.where(self.relative > 0, jnp.maximum(size, 10 * self.floor), self.floor / 10)
        return size * self.stiffness

    def kernel(self, space: Space, vector: Tensor) -> AnyKernel:
        return self.setting.applied(space.kernel(vector))

    def standing(self, kernel: AnyKernel) -> Standing:
        each = [band.standing(kernel) for band in self.bands]
        xp = namespace(each)
        return Standing(*(xp.concatenate(rows) for rows in zip(*each, strict=True)))

    def magnitude(self, value: Scalar) -> Scalar:
        """What counts as a large change near this value. Tolerances are relative to it."""
        return self.floor + self.relative * absolute(value)


@final
class ModelObjective(Objective):
    """The objective that a solver is given: a criterion, as a function of one start's vector.

    `template` is a model with the start's structure, or None if the start is padded.
    """

    def __init__(
        self, criterion: Criterion, start: Start, penalty: Penalty | None, template: Model | None
    ) -> None:
        self.criterion, self.start = criterion, start
        self.penalty, self.template = penalty, template

    def with_penalty(self, penalty: Penalty) -> ModelObjective:
        return ModelObjective(self.criterion, self.start, penalty, self.template)

    def unfrozen(self, parameters: Tensor) -> Float[Array, " p"]:
        """The vector with its frozen and padding parameters at the values that they must keep."""
        return jnp.where(self.start.free, parameters, self.start.vector)

    def kernel(self, parameters: Tensor) -> AnyKernel:
        return self.criterion.kernel(self.start.space, self.unfrozen(parameters))

    def __call__(self, parameters: Float[Array, " p"]) -> Float[Array, ""]:
        kernel = self.kernel(parameters)
        value = self.loss(parameters, kernel)
        if self.penalty is None:
            return value
        return value + (self.penalty.residuals(self.criterion.standing(kernel)) ** 2).sum()

    def loss(self, parameters: Tensor, kernel: AnyKernel) -> Float[Array, ""]:
        """The loss of the kernel at these parameters, plus any penalty of the space's own."""
        loss, own = self.criterion.loss, self.start.space.penalty(parameters)
        value = jnp.asarray(loss.value(kernel))
        return value if own is None else value + loss.likelihood_weight() * own

    def value_and_gradient(
        self, parameters: Float[Array, " p"]
    ) -> tuple[Float[Array, ""], Float[Array, " p"]]:
        return jax.value_and_grad(self)(parameters)

    def residuals(self, parameters: Float[Array, " p"]) -> Float[Array, " r"]:
        kernel = self.kernel(parameters)
        rows = [self.criterion.loss.residuals(kernel)]
        if self.penalty is not None:
            rows.append(self.penalty.residuals(self.criterion.standing(kernel)))
        return jnp.concatenate(rows)

    def magnitude(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return jnp.asarray(self.criterion.magnitude(jnp.asarray(value)))

    def unflatten(self, parameters: Float[Array, " p"]) -> PyTree[Array]:
        if self.template is None:
            raise InputError("A solver that sets accepts_padding cannot unflatten its parameters.")
        return eqx.filter(from_vector(self.template, parameters), eqx.is_inexact_array)

    def minibatch(self, key: PRNGKeyArray, size: int) -> Objective:
        criterion = self.criterion.replace(loss=self.criterion.loss.minibatch(key, size))
        return ModelObjective(criterion, self.start, self.penalty, self.template)

    def row_count(self) -> int:
        return self.criterion.loss.row_count()
