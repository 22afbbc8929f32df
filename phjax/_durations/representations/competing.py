"""The wrapper that divides a model's exits among causes. A fit adds it for a sample with causes."""

from __future__ import annotations

from typing import ClassVar, Self, TypeVar, cast, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

# This import teaches `as_distribution` to keep the causes of the kernels that are made here.
import phjax._durations.distributions.competing  # noqa: F401
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import Cause, CompetingKernel
from phjax._durations.kernels.erlang import MOST_SUMMED_PHASES
from phjax._durations.kernels.extended import ExtendedKernel, phases_of, with_phases
from phjax._durations.kernels.matrix import MatrixKernel, PhaseKernel
from phjax._durations.representations.wrapper_spaces import WrapperSpace
from phjax._durations.representations.wrappers import AbstractWrapper, nested_models
from phjax._engine.kernels import as_distribution, kernel_of
from phjax._engine.models.representation import needs_order, point_of
from phjax._engine.models.structure import Model
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, as_floats, namespace, on_device, safe_log, softmax
from phjax._numerics.records import assemble, static
from phjax._numerics.stacks import for_each_member

Given = TypeVar("Given", bound=Model | type[Model])

# No share is ever exactly zero, so every cause can be reached from every phase.
_LOG_ODDS_LIMIT = 40.0


@final
class CauseSpace(WrapperSpace):
    """The space of `Competing`, which divides each phase's exit among the causes.

    Its parameters are each phase's log-odds of every cause against the first. `exiting` counts the
    phases that have an exit to divide; the parameters of the others change nothing.
    """

    causes: tuple[Cause, ...] = static()
    order: int = static()
    exiting: int = static()

    rank: ClassVar[int] = 3

    def applied(self, kernel: Kernel, own: Tensor) -> Kernel:
        xp = namespace(own)
        logits = xp.clip(own, -_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT).reshape(
            self.order, len(self.causes) - 1
        )
        shares = softmax(xp.pad(logits, ((0, 0), (1, 0))))
        phases = cast(PhaseKernel, phases_of(kernel)).dense()
        return with_phases(kernel, CompetingKernel.around(phases, shares, self.causes))

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        phases = kernel.base
        if not isinstance(phases, CompetingKernel) or phases.causes != self.causes:
            return np.zeros(self.order * (len(self.causes) - 1))
        logs = np.maximum(safe_log(phases.lengthened(self.order).shares), -_LOG_ODDS_LIMIT)
        return (logs[:, 1:] - logs[:, :1]).ravel()

    def reads_phases(self) -> bool:
        return True

    def redundancy(self, free: np.ndarray) -> int:
        return (self.order - self.exiting) * (len(self.causes) - 1)


@final
class Competing(AbstractWrapper):
    """A model whose exits are divided among causes.

    Attributes:
        cause_logits: Each phase's log-odds of every other cause against the first. It is None while
            the model is a class, which has no order yet.
    """

    cause_logits: Float[Array, "*batch n causes-1"] | None
    causes: tuple[Cause, ...] = eqx.field(static=True)

    def __init__(self, model: Model | type[Model], causes: tuple[Cause, ...]) -> None:
        self._wrap(model)
        self.causes = causes
        self.cause_logits = None if needs_order(model) else _even_odds(self.model, causes)

    def dist(self) -> AbstractDistribution:
        def of_one(dist: AbstractDistribution, places: Tensor) -> AbstractDistribution:
            own = namespace(logits, places).asarray(logits)[places]
            return as_distribution(space.applied(kernel_of(dist), own))

        inner, given = self.model.dist(), as_floats(self.cause_logits)
        space, batch = CauseSpace(self.causes, inner.order, inner.order), given.shape[:-2]
        logits = given.reshape(int(np.prod(batch)), -1)
        return for_each_member(of_one, inner, np.arange(len(logits)).reshape(batch))

    def _around(self, model: Model) -> Self:
        logits = _even_odds(model, self.causes) if self.cause_logits is None else self.cause_logits
        return assemble(type(self), model=model, cause_logits=logits, causes=self.causes)

    def _space(self) -> WrapperSpace:
        phases = usual_phases(self.model, "Competing outcomes need")
        return CauseSpace(self.causes, phases.order, int(np.count_nonzero(phases.exits)))

    def _label(self) -> str:
        return "competing"


def with_causes(model: Given, causes: tuple[Cause, ...]) -> Given | Competing:
    """The model wrapped in `Competing`, unless it is so already, is discrete or has no causes."""
    *wrappers, inner = nested_models(model)
    if not causes or Competing in map(type, wrappers) or getattr(inner, "_discrete", False):
        return model
    return Competing(model, causes)


def usual_phases(model: Model, subject: str) -> MatrixKernel:
    """The model's phases, at parameters that leave none of its starts and exits out.

    `subject` begins the error's sentence, if the model has no phases or too many.
    """
    point = point_of(model)
    with jax.core.eval_context():
        phases = phases_of(point.structure.space().kernel(np.zeros(point.size)))
    if not isinstance(phases, PhaseKernel) or phases.order > MOST_SUMMED_PHASES:
        raise InputError(f"{subject} a model of 1 to {MOST_SUMMED_PHASES} phases.")
    return phases.dense()


def _even_odds(model: Model, causes: tuple[Cause, ...]) -> Array:
    return on_device(np.zeros((point_of(model).structure.order, len(causes) - 1)))
