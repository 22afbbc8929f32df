"""The wrapper that makes a model depend on covariates."""

from __future__ import annotations

from typing import ClassVar, cast, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.family import default_structure
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import Cause
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.representations.competing import usual_phases
from phjax._durations.representations.named import GeneralizedCoxian
from phjax._durations.representations.wrapper_spaces import WrapperSpace
from phjax._durations.representations.wrappers import AbstractWrapper
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Model, Point
from phjax._engine.models.vectors import from_vector, to_vector
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor
from phjax._numerics.records import static
from phjax._regression.kernel import Effect, Linear, Predictor, RegressionKernel, covariate_capacity

EFFECTS = ("time", "start", "both")


@final
class PredictorSpace(WrapperSpace):
    """The space of `Regressed`, whose parameters are those of its predictor.

    Attributes:
        template: A predictor with the structure that those parameters fill in.
        ridge: The weight of the penalty on their squares, in nats a row.
        real: 1 for a real parameter, and 0 for the slope of a padding covariate.
    """

    template: Predictor
    ridge: Scalar
    effect: Effect = static()
    real: Scalar = np.float64(1)

    rank: ClassVar[int] = 4

    def applied(self, kernel: Kernel, own: Tensor) -> RegressionKernel:
        return RegressionKernel(kernel, from_vector(self.template, own * self.real), self.effect)

    def own_penalty(self, own: Tensor) -> Scalar:
        return self.ridge / 2 * (own * self.real @ own)

    def padded(self) -> PredictorSpace:
        if not isinstance(self.template, Linear):
            return self
        outputs, count = self.template.slopes.shape
        margins = [(0, 0), (0, covariate_capacity(count) - count)]
        slots = np.pad(np.reshape(cast(Tensor, self.slots), (outputs, count)), margins)
        real = np.pad(np.ones((outputs, count)), margins)
        return self.replace(template=Linear(0 * real), slots=slots.ravel(), real=real.ravel())

    def reads_phases(self) -> bool:
        return bool(self.effect.starts)

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        """The template's slopes on time, and zeros for those on the start.

        A distribution says nothing of slopes, so the kernel is not consulted.
        """
        return self.without_start(np.asarray(to_vector(self.template)))

    def without_start(self, slopes: np.ndarray) -> np.ndarray:
        """These slopes, with zeros for those that act on the starting phases."""
        return slopes * self.of_time(len(slopes))

    def of_time(self, count: int) -> Bool[np.ndarray, " count"]:
        """Which of a linear predictor's slopes act on time, and not on the start."""
        return np.arange(count) < count // self.effect.outputs * self.effect.scales_time


@final
class Regressed(AbstractWrapper):
    """A model whose distribution depends on covariates. Its `dist` is the baseline."""

    predictor: Predictor
    effect: Effect = eqx.field(static=True)
    ridge: float = eqx.field(static=True)

    def dist(self) -> AbstractDistribution:
        return self.model.dist()

    def _space(self) -> WrapperSpace:
        return PredictorSpace(self.predictor, np.float64(self.ridge), self.effect)

    def _label(self) -> str:
        return "regressed"


def baseline_of(point: Point) -> Point:
    """The point of the model inside a `Regressed` one, with the same parameters frozen."""
    inner = point_of(cast(Regressed, point.structure.model(point.vector)).model)
    held = None if point.held is None else point.held[: len(inner.vector)]
    return Point(inner.structure, inner.vector, held)


def default_model(effect: str, causes: tuple[Cause, ...]) -> type[Model]:
    return default_structure(False, bool(causes)) if effect == "time" else GeneralizedCoxian


def effect_on(model: Model, name: str) -> Effect:
    """The effect with this name, one of `EFFECTS`, given the phases that the model may start in."""
    if name == "time":
        return Effect(True, ())
    phases = usual_phases(model, "An effect on the start needs")
    starts = tuple(np.flatnonzero(phases.alpha > 0).tolist())
    if len(starts) < 2 and name == "start":
        raise InputError(
            f"{point_of(model).structure.label} of order {phases.order} always starts in one "
            "phase, so covariates cannot change its start. Take a GeneralizedCoxian of order 2 or "
            'more, or effect="time".'
        )
    return Effect(name == "both", starts if len(starts) > 1 else ())
