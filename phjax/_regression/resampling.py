"""The bootstrap of a regression."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import cast

import numpy as np
from jaxtyping import ArrayLike

from phjax._checks import whole_number
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.regression import RegressionKernel
from phjax._durations.representations.spaces import Model
from phjax._durations.targets.resampling import recounted, resampling_rng, reweighted
from phjax._durations.targets.sample import sample_view
from phjax._engine.descent.runner import Traces
from phjax._engine.models.representation import model_at, point_of, unfrozen
from phjax._engine.results.estimate import Estimate, value_at_fit
from phjax._engine.results.percentiles import (
    NOT_CONVERGED,
    Replicates,
    checked_replicates,
    is_sound,
    run_refits,
)
from phjax._engine.search.descents import ModelDescents
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import refine
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._jobs.running import DaskClient
from phjax._jobs.threads import job_pool, serial_blas
from phjax._numerics.backend import on_host
from phjax._regression.identifiability import refuse_collinear, refuse_separation
from phjax._regression.likelihood import Study
from phjax._regression.model import Regressed

_TOGETHER = 10


@serial_blas
def resampled_estimate(
    function: Callable[[tuple[Model, float]], ArrayLike],
    model: Model,
    study: Study,
    names: Sequence[str],
    replicates: int,
    level: float,
    seed: int,
    executor: Executor | DaskClient | None,
) -> Estimate:
    """`function` takes a refit's model and atom."""
    replicates = checked_replicates(replicates)
    value = value_at_fit(function, (model, float(sample_view(study.sample).atom())))
    refit = _Refit(model, study, names, whole_number(seed, "seed", least=0), Traces())
    with job_pool(splitting=False) as local:
        refits = run_refits(refit.jobs, replicates, _TOGETHER, executor or local)
    drawn, view = Replicates.of(function, refits), sample_view(study.sample)
    baselines = {number: _baseline(*refit) for number, refit in refits.done.items()}
    return drawn.doubting_runaways(drawn.estimate(value, level), baselines, view)


def _baseline(model: Model, atom: float) -> Kernel:
    return cast(RegressionKernel, on_host(point_of(model).kernel())).baseline.with_atom(atom)


@dataclasses.dataclass(frozen=True)
class _Refit:
    model: Model
    study: Study
    names: Sequence[str]
    seed: int
    traces: Traces

    def jobs(self, numbers: Sequence[int]) -> list[Callable[[], tuple[Model, float]]]:
        return [functools.partial(self._one, number) for number in numbers]

    @serial_blas
    def _one(self, number: int) -> tuple[Model, float]:
        start = point_of(self.model).softened(1e-3, 0.0, np.random.default_rng(self.seed))
        draw = recounted if start.structure.traits.is_regular else reweighted
        sample = draw(self.study.sample, resampling_rng(self.seed, number))
        study = self.study._replace(sample=sample)
        if not cast(Regressed, unfrozen(self.model)).ridge:
            refuse_collinear(study, self.names)
            refuse_separation(study, self.names)
        request = Request(sample, study.likelihood())
        problem = Problem(request, start, (), self.traces)
        finish = refine(ModelDescents(problem, Monitor()), [start])
        if not is_sound(finish):
            raise InputError(NOT_CONVERGED)
        return model_at(finish.point), problem.atom
