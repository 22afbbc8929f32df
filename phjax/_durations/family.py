"""The family of single durations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, cast

import numpy as np

from phjax._checks import checked_order
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.canonical import is_acyclic
from phjax._durations.distributions.phase_type import matrix_kernel, single
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.losses.likelihood import causes_seen_by, loglik_of, nll
from phjax._durations.losses.moments import moments
from phjax._durations.problem import DurationProblem, is_on_lattice, shaped_for
from phjax._durations.remarks.intervals import figure_doubts, runaway_doubts
from phjax._durations.remarks.summary import describe, is_guarded
from phjax._durations.representations.competing import with_causes
from phjax._durations.representations.embedding import embed
from phjax._durations.representations.masked import Masked
from phjax._durations.representations.mixtures import (
    DiscreteHyperErlang,
    HyperErlang,
    MixtureStructure,
)
from phjax._durations.representations.named import (
    CF1,
    Coxian,
    DiscreteCF1,
    DiscreteGeneral,
    General,
)
from phjax._durations.representations.wrapped_structure import (
    anchored,
    core_of,
    estimates_delay,
    is_discrete_model,
)
from phjax._durations.representations.wrappers import (
    AbstractWrapper,
    require_duration_kernel,
    require_duration_model,
    with_innermost,
)
from phjax._durations.search.traits import spans_acyclic
from phjax._durations.setting import DurationSetting
from phjax._durations.targets.base import AbstractTarget, DistributionView, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target, as_target
from phjax._durations.targets.moments import Moments
from phjax._durations.targets.resampling import resample, reweighted, split
from phjax._durations.targets.sample import Sample, has_same_rows, is_observed, sample_view
from phjax._engine.family import AbstractFamily, family_of
from phjax._engine.kernels import kernel_of
from phjax._engine.models.representation import needs_order, point_of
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
from phjax._engine.sweep import NO_SHARE
from phjax._errors import InputError

DEFAULT_ORDERS = range(1, 17)
# A transform, a delay or a cure does the work of many phases, and has no quick kernel.
WRAPPED_ORDERS = range(1, 7)
# Up to order `_SMALL_ORDER`, `_MOST_TOGETHER` groups share a batch. Above it, fewer do.
_MOST_TOGETHER = 16
_SMALL_ORDER = 4


class Durations(AbstractFamily):
    """The family of `PH`, `DPH` and every other `AbstractDistribution`.

    Its starts are made by `DurationProblem`, many at a time, so it has no `start` or `grow`.
    """

    orders = DEFAULT_ORDERS
    _problem_type: ClassVar[type[Problem]] = DurationProblem
    _wider_search = "ph.auto_fit, or phjax auto, also tries models with many more phases."

    def data(self, given: TargetLike) -> AbstractTarget:
        if family_of(given) not in (None, self):
            raise InputError(
                f"This fit is for single durations, and the data is a {type(given).__name__}. Use "
                "ph.fit, with a model of its own family."
            )
        target = as_target(given)
        # This refuses a sample in which nothing was seen to end.
        view_of(target).scale()
        return target

    def size(self, data: AbstractTarget) -> float | None:
        size = view_of(data).n_observations()
        return None if size is None else float(size)

    def loglik(self, dist: AbstractDistribution, data: AbstractTarget) -> float:
        return loglik_of(data, kernel_of(dist))

    def nll(self, data: TargetLike) -> AbstractLoss:
        return nll(data)

    def resample(self, model: Model, data: Sample, rng: np.random.Generator) -> Sample:
        # A resample that lacked the shortest time could only move an estimated delay later.
        draw = reweighted if estimates_delay(point_of(model).structure) else resample
        return draw(data, rng)

    def split(self, data: Sample, share: float, rng: np.random.Generator) -> tuple[Sample, Sample]:
        if not (isinstance(data, Sample) and is_observed(data)):
            raise InputError(NO_SHARE)
        return split(data, share, rng)

    def summary(self, result: Result) -> Mapping[str, str]:
        return describe(result.dist, result.horizon)

    def _score(self, dist: AbstractDistribution, data: AbstractTarget) -> float:
        return self.loglik(dist, data)

    def _after_title(self, result: Result) -> str:
        return " with its guard" if is_guarded(result) else ""

    def _default_loss(self, target: AbstractTarget) -> AbstractLoss:
        return nll(target) if isinstance(view_of(target), DistributionView) else moments(target)

    def _held_out(self, given: TargetLike) -> AbstractTarget:
        return as_distribution_target(given, "A held-out likelihood")

    def _model_for(self, model: ModelLike | None, request: Request | None) -> ModelLike:
        """The given model or the default, with an exit for each cause that the loss can see."""
        causes = () if request is None else causes_seen_by(request.loss)
        if model is None:
            model = default_structure(request is not None and is_on_lattice(request), bool(causes))
        return with_causes(model, causes)

    def _orders_for(self, model: ModelLike, request: Request) -> Sequence[int]:
        if not is_observed(request.target):
            raise InputError(
                "Give an order: BIC can choose one only for a sample. "
                "(ph.match_moments finds the least order for up to three moments.)"
            )
        return self.orders if isinstance(model, type) else WRAPPED_ORDERS

    def _instance(self, model: ModelLike, order: int | None) -> Model:
        require_duration_model(model, "This fit")
        if model is HyperErlang:
            # One branch stands in for all the ways to divide the order, which the search tries.
            return HyperErlang((checked_order(order),))
        if needs_order(model):
            return with_innermost(model, functools.partial(_of_order, order))
        structure = point_of(cast(Model, model)).structure
        if structure.order and not isinstance(core_of(structure), MixtureStructure):
            checked_order(structure.order)
        return cast(Model, model)

    def _batch_size(self, candidate: Candidate) -> int:
        """How many groups may share a batch.

        The dearer the steps, the less the host's share of the work matters, and the smaller the
        batch.
        """
        point = candidate.point
        if not spans_acyclic(point.structure) or is_discrete_model(point):
            return 1
        order = max(candidate.order, _SMALL_ORDER)
        return max(_MOST_TOGETHER * _SMALL_ORDER**2 // order**2, 1)

    def _continued(
        self, request: Request, model: ModelLike | None, order: int | None, earlier: Any
    ) -> tuple[Candidate, Point]:
        """The candidate and the start of a fit that continues from `earlier`.

        That may also be a distribution, or a model of another structure.
        """
        require_duration_model(earlier, "init")
        start = None
        if callable(getattr(earlier, "dist", None)):
            start, dist = point_of(earlier), earlier.dist()
        elif isinstance(earlier, AbstractDistribution):
            dist = earlier
        else:
            raise TypeError(
                f"init must be a result, a distribution or a model, not {type(earlier).__name__}."
            )

        # With no model given, keep the earlier one, or take a structure that can hold it.
        if model is None and start is not None and order in (None, dist.order):
            model = earlier
        if model is None:
            model = _structure_holding(matrix_kernel(dist, "A start with no model"))
        model = self._model_for(model, request)
        candidate = as_candidate(self, model, order or (dist.order if needs_order(model) else None))

        # The same structure takes the parameters as they are. Another needs them converted.
        if start is not None and start.structure.is_same(candidate.point.structure):
            return candidate, candidate.point.with_parameters(start.vector)
        kernel = kernel_of(single(dist, "A start"))
        point = shaped_for(candidate, kernel)
        if isinstance(vector := embed(point.structure, kernel), str):
            raise InputError(vector)
        return candidate, point.with_parameters(vector)

    def _for_one_descent(self, loss: AbstractLoss, model: Model) -> tuple[Point, Setting]:
        """The start and the setting for `solve`, which makes no problem to find them."""
        point, target = point_of(with_causes(model, causes_seen_by(loss))), loss._reference_target()
        kernel = point.kernel()
        if any(part._is_likelihood() for _, part in loss._parts()):
            require_duration_kernel(kernel)
        step = kernel.step
        if not isinstance(target, AbstractTarget):
            return point, DurationSetting.of(0.0, step)
        view = view_of(target)
        step = step if step is None or view.step is None else view.step
        return anchored(point, view.extent()), DurationSetting.of(view.atom(), step)

    def _doubts(
        self,
        estimate: Estimate,
        function: Estimand,
        result: Result,
        drawn: Replicates,
        data: Sample,
    ) -> Iterable[str]:
        yield from figure_doubts(estimate, function, result)
        if result.horizon is None:
            kernels = {number: refit.kernel for number, refit in drawn.refits.items()}
            yield from runaway_doubts(estimate, drawn, kernels, sample_view(data))


DURATIONS = Durations()


@recipe_part.register
def _target_part(target: AbstractTarget, data: AbstractTarget | None) -> Any:
    """A target's part in a recipe: its moments, the fitted data, or a second target."""
    if isinstance(target, Moments):
        return {"moments": np.asarray(target.raw).tolist()}
    own = data._as_durations() if isinstance(data, AbstractTarget) else None
    return DATA_PART if has_same_rows(target, own) else {"target": target}


def default_structure(discrete: bool, has_causes: bool) -> type[Model]:
    """The class of model to fit if none is given. Causes need an exit from every phase."""
    if discrete:
        return DiscreteCF1
    return Coxian if has_causes else CF1


def _structure_holding(kernel: MatrixKernel) -> type[Model]:
    """A class of model that can hold this distribution: a chain if it is acyclic."""
    if is_acyclic(kernel):
        return DiscreteCF1 if kernel.discrete else CF1
    return DiscreteGeneral if kernel.discrete else General


def _of_order(order: int | None, kind: type) -> Model:
    """Makes the model of this class and order, or refuses a class that needs more than an order."""
    if (
        kind in (Masked, HyperErlang, DiscreteHyperErlang)
        or not hasattr(kind, "dist")
        or issubclass(kind, AbstractWrapper)
    ):
        raise TypeError(
            f"{kind.__name__} is not a structure that an order defines: pass an instance."
        )
    return cast(Callable[[int], Model], kind)(checked_order(order))
