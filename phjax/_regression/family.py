"""The family of regressions."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from phjax._durations.family import DURATIONS
from phjax._durations.representations.wrapped_structure import estimates_delay
from phjax._durations.targets.base import view_of
from phjax._durations.targets.resampling import recounted, reweighted
from phjax._engine.family import AbstractFamily
from phjax._engine.models.representation import point_of
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.search.problem import Problem
from phjax._regression.identifiability import refuse_collinear, refuse_separation
from phjax._regression.kernel import RegressionKernel
from phjax._regression.likelihood import Study
from phjax._regression.model import Regressed
from phjax._regression.search import RegressionProblem


class Regressions(AbstractFamily):
    """The family whose data is a `Study`, and whose models are `Regressed` ones."""

    _problem_type: ClassVar[type[Problem]] = RegressionProblem

    def data(self, given: Study) -> Study:
        DURATIONS.data(given.sample)
        return given

    def size(self, data: Study) -> float | None:
        return DURATIONS.size(data)

    def loglik(self, dist: RegressionKernel, data: Study) -> float:
        term = data.terms()[0]
        return -float(term.value(dist) * term.nodes.total * view_of(data).unit_weight)

    def nll(self, data: Study) -> AbstractLoss:
        return data.likelihood()

    def resample(self, model: Regressed, data: Study, rng: np.random.Generator) -> Study:
        """Draws new weights for the rows, each of which keeps its place and so its covariates."""
        draw = reweighted if estimates_delay(point_of(model).structure) else recounted
        study = data.with_sample(draw(data.sample, rng))
        if not model.ridge:
            refuse_collinear(study)
            refuse_separation(study)
        return study

    def _score(self, dist: RegressionKernel, data: Study) -> float:
        return self.loglik(dist, data)


REGRESSIONS = Regressions()
