"""The family of Markovian arrival processes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from phjax._arrivals import em, remarks  # noqa: F401 (Importing em registers its step.)
from phjax._arrivals.data import AbstractSequences, Arrivals, Columns, Counts, as_arrivals
from phjax._arrivals.losses import SequenceLikelihood
from phjax._arrivals.models import General, has_open_shapes
from phjax._arrivals.process import MAP
from phjax._arrivals.resampling import simulated, split_off_last
from phjax._arrivals.search.problem import (
    SETTING,
    ArrivalProblem,
    embedding,
    near_rate_of,
    refuse_marginal_likelihood,
)
from phjax._engine.data import Target, is_same_data
from phjax._engine.family import AbstractFamily
from phjax._engine.kernels import as_distribution, kernel_of
from phjax._engine.models.representation import needs_order, point_of, unfrozen
from phjax._engine.models.structure import Model, ModelLike, Point
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.setting import Setting
from phjax._engine.results.estimate import Estimand, Estimate
from phjax._engine.results.percentiles import Replicates
from phjax._engine.results.recipe import DATA_PART, recipe_part
from phjax._engine.results.result import Result
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.problem import Problem
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._numerics.backend import is_traced, quiet


class ArrivalProcesses(AbstractFamily):
    """The family whose data is a `Trace` or `Counts`, and whose models give a `MAP`.

    Its starts are made by `ArrivalProblem`, so it has no `start` or `grow`.
    """

    _problem_type: ClassVar[type[Problem]] = ArrivalProblem

    def data(self, given: Arrivals | Columns) -> Arrivals:
        data = as_arrivals(given)
        if isinstance(data, Counts) and not is_traced(data) and not np.any(data.numbers):
            raise InputError("Every count is zero, so there are no arrivals to fit.")
        return data

    def size(self, data: Arrivals) -> float:
        return len(data)

    def loglik(self, dist: MAP, data: Arrivals) -> float:
        return float(dist.loglik(data))

    def nll(self, data: Arrivals | Columns) -> AbstractLoss:
        return SequenceLikelihood(as_arrivals(data))

    def resample(self, model: Model, data: Arrivals, rng: np.random.Generator) -> Arrivals:
        # Each observation depends on the last, so a replicate is drawn from the fit.
        return simulated(point_of(model).kernel(), data, rng)

    def split(
        self, data: Arrivals, share: float, rng: np.random.Generator
    ) -> tuple[Arrivals, Arrivals]:
        return split_off_last(data, share)

    def summary(self, result: Result) -> Mapping[str, str]:
        return describe(result.dist)

    def _score(self, dist: MAP, data: Arrivals) -> float:
        # The data stays on the host, where its digits are found.
        return self.loglik(dist, data)

    def _after_title(self, result: Result) -> str:
        return " (arrivals)"

    def _held_out(self, given: Arrivals | Columns) -> Arrivals:
        return as_arrivals(given)

    def _model_for(self, model: ModelLike | None, request: Request | None) -> ModelLike:
        return General if model is None else model

    def _instance(self, model: ModelLike, order: int | None) -> Model:
        return _checked_model(super()._instance(model, order))

    def _continued(
        self, request: Request, model: ModelLike | None, order: int | None, earlier: Any
    ) -> tuple[Candidate, Point]:
        """The candidate and the start of a fit that continues from a model or from a `MAP`."""
        if isinstance(earlier, MAP):
            kernel, model = kernel_of(earlier), self._model_for(model, request)
        else:
            start = point_of(_checked_model(earlier, "init"))
            kernel, own_class = start.kernel(), type(unfrozen(earlier))
            if model in (None, own_class) and order in (None, kernel.order):
                model = earlier
            model = own_class if model is None else model
        candidate = as_candidate(
            self, model, order or (kernel.order if needs_order(model) else None)
        )

        # The same structure takes the parameters as they are. Another needs them converted.
        if not isinstance(earlier, MAP) and start.structure.is_same(candidate.point.structure):
            point = candidate.point.with_parameters(start.vector)
        elif (embedded := embedding(candidate, kernel)) is not None:
            candidate, point = Candidate(embedded), embedded
        else:
            raise InputError(
                f"The process in init cannot be converted to this {candidate.label}. Leave init "
                f"out, or take a General of order {kernel.order} or more."
            )
        return candidate, near_rate_of(request.target, point)

    def _for_one_descent(self, loss: AbstractLoss, model: Model) -> tuple[Point, Setting]:
        refuse_marginal_likelihood(loss)
        if has_open_shapes(unfrozen(model)):
            raise InputError(
                "solve does not search, so give the ErlangHMM its shapes, such as (1, 3)."
            )
        return point_of(_checked_model(model)), SETTING

    @quiet
    def _doubts(
        self,
        estimate: Estimate,
        function: Estimand,
        result: Result,
        drawn: Replicates,
        data: Target,
    ) -> Iterable[str]:
        if any(remarks.data_warnings(data)) or any(
            remarks.fit_warnings(kernel_of(result.dist), data)
        ):
            yield (
                "The resamples are drawn from the fit, whose warnings say that it does not "
                "describe the data. The interval is probably too narrow."
            )


ARRIVALS = ArrivalProcesses()


@recipe_part.register
def _data_part(own: AbstractSequences, data: Target | None) -> Any:
    return DATA_PART if own is data or is_same_data(own, data) else {"target": own}


def describe(process: MAP) -> dict[str, str]:
    """The figures that a summary gives for a process."""
    gap, lags = process.gap(), (1, 10, 100)
    correlations = np.asarray(process.autocorrelation(np.array(lags))).round(4) + 0.0
    mean, spread = float(gap.mean()), float(gap.std())
    return {
        "rate": f"{float(process.rate()):.6g}",
        "gap": f"mean {mean:.6g}, cv {spread / mean:.4g}",
        "correlation": ", ".join(
            f"{c:g} at lag {k}" for c, k in zip(correlations, lags, strict=True)
        ),
    }


def _checked_model(model: Model, role: str = "the model") -> Model:
    dist = as_distribution(point_of(model).kernel())
    if not isinstance(dist, MAP):
        name = type(unfrozen(model)).__name__
        raise InputError(
            f"The data or the loss is about arrivals, but {role}, a {name}, gives a "
            f"{type(dist).__name__}. Take a model from ph.arrivals, such as "
            "ph.arrivals.General. To fit the gaps as independent durations, pass trace.gaps."
        )
    return model
