"""The wrapper that makes a model depend on covariates."""

from __future__ import annotations

from typing import ClassVar, cast, final

import equinox as eqx
import numpy as np

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.kernels.base import Cause, Kernel
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.kernels.regression import Effect, Predictor, RegressionKernel
from phjax._durations.representations.competing import usual_phases
from phjax._durations.representations.named import GeneralizedCoxian
from phjax._durations.representations.spaces import Model
from phjax._durations.representations.wrapper_spaces import Layer
from phjax._durations.representations.wrappers import AbstractWrapper
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.models.vectors import from_vector, to_vector
from phjax._errors import InputError
from phjax._fitting.sweep import default_family
from phjax._numerics.backend import Scalar, Tensor
from phjax._numerics.records import static

EFFECTS = ("time", "start", "both")


@final
class PredictorLayer(Layer):
    """`ridge` is in nats a row."""

    template: Predictor
    ridge: Scalar
    effect: Effect = static()

    rank: ClassVar[int] = 4

    def applied(self, kernel: Kernel, own: Tensor) -> Kernel:
        return RegressionKernel(kernel, from_vector(self.template, own), self.effect)

    def penalty(self, own: Tensor) -> Scalar:
        return self.ridge / 2 * (own @ own)

    def reads_phases(self) -> bool:
        return bool(self.effect.starts)

    def for_new_phases(self, own: np.ndarray) -> np.ndarray:
        """This and the next two are for a linear predictor."""
        return own * self._of_time(len(own))

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        return self.for_new_phases(np.asarray(to_vector(self.template)))

    def at_random(self, summary: TargetSummary, rng: np.random.Generator) -> np.ndarray:
        """The template's slopes of time are known far better than any of the starts."""
        slopes = self.for_new_phases(np.asarray(to_vector(self.template)))
        spreads = np.where(self._of_time(len(slopes)), 0.1, 1.0) * rng.choice([0.0, 0.5, 1.5])
        return slopes + spreads * rng.normal(size=len(slopes))

    def _of_time(self, count: int) -> np.ndarray:
        return np.arange(count) < count // self.effect.outputs * self.effect.scales_time


@final
class Regressed(AbstractWrapper):
    """Its own distribution is the baseline."""

    predictor: Predictor
    effect: Effect = eqx.field(static=True)
    ridge: float = eqx.field(static=True)

    def dist(self) -> AbstractDistribution:
        return self.model.dist()

    def _layer(self) -> Layer:
        return PredictorLayer(self.predictor, np.float64(self.ridge), self.effect)

    def _label(self) -> str:
        return "regressed"


def baseline_of(point: Point) -> Point:
    """Of a `Regressed` model's point, with any frozen parameters."""
    inner = point_of(cast(Regressed, point.structure.model(point.vector)).model)
    held = None if point.held is None else point.held[: len(inner.vector)]
    return Point(inner.structure, inner.vector, held)


def default_model(effect: str, causes: tuple[Cause, ...]) -> type[Model]:
    return default_family(False, bool(causes)) if effect == "time" else GeneralizedCoxian


def effect_on(model: Model, name: str) -> Effect:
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
