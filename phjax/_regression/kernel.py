"""The kernel of a regression: a baseline, and how each row's covariates change it."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, cast, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel, phases_of
from phjax._durations.kernels.likelihood import LikelihoodKernel
from phjax._durations.kernels.matrix import MatrixKernel, PhaseKernel
from phjax._numerics.backend import Scalar, Tensor, is_traced, log_sum_exp, namespace, safe_log
from phjax._numerics.module import Module
from phjax._numerics.octaves import OctaveGrid
from phjax._numerics.padding import bucket
from phjax._numerics.query import Query
from phjax._numerics.records import Record, static
from phjax._regression.tabulated import Cases, exact_terms, tabulated_terms

# The limit on the logarithm of a row's speed. It is far beyond any data, and short of an overflow.
MOST_LOG_SPEED = 200.0


def covariate_capacity(count: int) -> int:
    """The number of covariates after padding, so that regressions with few share a program."""
    return bucket(count, 16) if count <= 64 else count


class Predictor(Module):
    """A function from the standardised covariates of many rows to their outputs.

    An `Effect` says what the outputs mean. Any columns beyond those that it knows are padding.
    """

    def __call__(self, covariates: Float[Tensor, "rows p"]) -> Float[Tensor, "rows outputs"]:
        raise NotImplementedError


@final
class Linear(Predictor):
    """A predictor that is linear in the covariates. The baseline holds the intercept."""

    slopes: Float[Tensor, "outputs p"]

    def __call__(self, covariates: Tensor) -> Tensor:
        xp, covariates = namespace(self, covariates), covariates[:, : self.slopes.shape[1]]
        return xp.stack([covariates @ row for row in xp.asarray(self.slopes)], 1)


@final
class Network(Predictor):
    """A predictor that applies a user's function, such as a neural network, to each row."""

    network: Callable[..., ArrayLike]
    inputs: int = eqx.field(static=True)

    def __call__(self, covariates: Tensor) -> Tensor:
        network, covariates = eqx.nn.inference_mode(self.network), covariates[:, : self.inputs]
        outputs = jax.vmap(lambda row: network(row))(covariates).reshape(len(covariates), -1)
        return namespace(outputs).asarray(outputs, float)


class Effect(NamedTuple):
    """The meaning of a predictor's outputs.

    Attributes:
        scales_time: Whether the first output is the logarithm of the time ratio.
        starts: The phases whose starting weights the covariates change, if any. The remaining
            outputs are the changes in the log-odds of each of these against the first.
    """

    scales_time: bool
    starts: tuple[int, ...]

    @property
    def outputs(self) -> int:
        return self.scales_time + max(len(self.starts) - 1, 0)


class Changes(Record):
    """The changes that each row's covariates make to the baseline's phases.

    Attributes:
        log_speed: The logarithm of the factor on all rates.
        log_alpha: The logarithms of the starting weights of the effect's `starts`, or None if the
            covariates leave the start alone.
    """

    log_speed: Float[Tensor, " rows"]
    log_alpha: Float[Tensor, "rows starts"] | None


@final
class RegressionKernel(LikelihoodKernel):
    """A baseline distribution, and the predictor by which each row's covariates change it."""

    baseline: Kernel
    predictor: Predictor
    effect: Effect = static()

    step: ClassVar[None] = None

    def changes(self, covariates: Float[Tensor, "rows p"]) -> Changes:
        outputs, (scales_time, starts) = self.predictor(covariates), self.effect
        xp = namespace(self, outputs)

        # A longer time means slower phases. Under a transform that is a power of time, the phases'
        # clock changes by that power of the time ratio.
        degree = ExtendedKernel.around(self.baseline).transform._degree()
        log_speed = -degree * outputs[:, 0] if scales_time else np.zeros(len(outputs))
        log_speed = xp.clip(log_speed, -MOST_LOG_SPEED, MOST_LOG_SPEED)
        if not starts:
            return Changes(log_speed, None)

        # The outputs tilt the starting weights, whose sum stays as it was.
        alpha = cast(PhaseKernel, phases_of(self.baseline)).dense().alpha
        tilts = xp.pad(outputs[:, int(scales_time) :], ((0, 0), (1, 0)))
        logits = safe_log(alpha[np.array(starts)]) + tilts
        return Changes(log_speed, logits - log_sum_exp(logits)[:, None] + xp.log(alpha.sum()))

    def row_terms(
        self,
        query: Query,
        covariates: Float[Tensor, "terms p"],
        causes: Int[Tensor, " terms"],
        grid: OctaveGrid | None,
    ) -> Float[Tensor, " terms"]:
        """Each term's logarithm, at its own covariates; exact unless there is a grid."""
        changes, cases = self.changes(covariates), Cases(causes, self.effect.starts)
        xp, phases = namespace(self, changes), phases_of(self.baseline)
        if cases.starts:
            phases = cast(PhaseKernel, phases).dense()

        def answer(seen: Query) -> Tensor:
            """The terms at times on the phases' clock, after any delay and transform."""
            exact, beyond, within = seen.split(xp.exp(changes.log_speed))
            sped = Query(
                seen.density * exact,
                seen.survival * beyond,
                seen.lower * within,
                seen.width * within,
            )

            # A descent that the grid has blocked goes on without it. Closed forms need none.
            if (
                grid is None
                or not isinstance(phases, MatrixKernel)
                or (phases.underflow_fallback and is_traced(phases))
            ):
                by_start = exact_terms(phases, sped, cases)
            else:
                by_start = tabulated_terms(phases, sped, cases, grid)

            # Each row mixes the starting phases by its own weights.
            if changes.log_alpha is None:
                logs = by_start[:, 0]
            else:
                logs = log_sum_exp(by_start + changes.log_alpha)
            # The densities, which come first, also take the speed as the Jacobian of the time.
            return logs + changes.log_speed * (np.arange(len(logs)) < len(exact))

        if isinstance(self.baseline, ExtendedKernel):
            return self.baseline.through(answer, query)
        return answer(query)

    @property
    def order(self) -> int:
        return self.baseline.order

    @property
    def atom(self) -> Scalar:
        return self.baseline.atom

    def with_atom(self, atom: Scalar) -> Self:
        return self.replace(baseline=self.baseline.with_atom(atom))

    def without_underflow_fallback(self) -> Self:
        return self.replace(baseline=self.baseline.without_underflow_fallback())

    def as_reported(self) -> Self:
        return self.replace(baseline=self.baseline.as_reported())
