"""The entry point of regression."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import cast

import jax
import numpy as np
from jaxtyping import ArrayLike

from phjax._durations.family import DEFAULT_ORDERS, DURATIONS
from phjax._durations.representations.competing import with_causes
from phjax._durations.representations.mixtures import HyperErlang
from phjax._durations.representations.wrapped_structure import is_discrete_model
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.sample import Sample, bounds, row_weights
from phjax._engine.models.representation import model_at, needs_order, point_of
from phjax._engine.models.structure import ModelLike
from phjax._engine.models.vectors import parameter_arrays
from phjax._engine.results.report import common_fields
from phjax._engine.search.best_fit import best_fit
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.growth import while_gaining
from phjax._engine.search.refinement import Optimum
from phjax._engine.search.request import Request
from phjax._engine.solvers.choice import SolverLike
from phjax._engine.solvers.optax import Optax
from phjax._errors import InputError
from phjax._jobs.threads import serial_blas
from phjax._jobs.warnings import announce
from phjax._regression.coding import Coding
from phjax._regression.errors import slope_errors
from phjax._regression.family import REGRESSIONS
from phjax._regression.frames import CovariatesLike
from phjax._regression.identifiability import refuse_collinear, refuse_outcomes, refuse_separation
from phjax._regression.kernel import Effect, Linear, Network, Predictor
from phjax._regression.likelihood import Study, observed_sample
from phjax._regression.model import EFFECTS, Regressed, default_model, effect_on
from phjax._regression.remarks import with_remarks
from phjax._regression.result import Regression
from phjax._regression.search import RegressionProblem

# Orders stop rising after this many more phases have not lowered BIC.
_PATIENCE = 2
# Standardised covariates are rounded to multiples of one over this.
_ROUNDING_SCALE = 2.0**32
# A network's default training, by Adam.
_TRAINING_STEPS = 3000
_BATCH_SIZE = 256
_FIRST_LEARNING_RATE = 0.02


@serial_blas
def regress(
    data: TargetLike,
    covariates: CovariatesLike,
    model: ModelLike | None = None,
    order: int | None = None,
    effect: str = "time",
    formula: str | None = None,
    *,
    ridge: float = 0.0,
    network: Callable[..., ArrayLike] | None = None,
    solver: SolverLike | None = None,
    effort: str = "normal",
    seed: int = 0,
) -> Regression:
    r"""Fit a distribution that depends on covariates, by maximum likelihood.

    $$P(X > t \mid x) = \alpha(x) \exp\left(T e^{-\beta^\top x} t\right) \mathbf 1,
    \qquad \alpha_j(x) \propto \alpha_j e^{\gamma_j^\top x}$$

    A positive $\beta$ lengthens durations by the factor $e^\beta$ for each unit of its covariate.
    With a `Transformed` model, the factor acts on the transformed time. Only for "weibull" is that
    a ratio of times too, and $\beta$ is then given as such.

    Args:
        data: Durations, or a `Sample` of any kind.
        covariates: A dict of columns, a pandas or polars frame, or a matrix, with a row for each
            row of the data, in the same order. Text and categories need the `formula` extra.
        model: A continuous representation, or a class of them. The default is `CF1`; with causes,
            `Coxian`; and with an effect on the start, `GeneralizedCoxian`.
        order: The number of phases. With none, and no model instance, it rises from 1 until two
            more phases have not lowered BIC.
        effect: "time" fits beta, "start" fits gamma, and "both" fits both.
        formula: Such as `"age + C(stage) * treated"`, for formulaic. By default, every column.
        ridge: Adds `ridge / 2` times the sum of the squared coefficients, of the standardised
            covariates, to minus the log-likelihood.
        network: An Equinox module in place of the linear predictor. It maps one row of standardised
            covariates to the log time ratio, if any, and then to the change in log-odds of each
            starting phase but the first. It needs an order.
        solver: For the last descent. A network's default is 3,000 steps of Adam, on mini-batches
            of 256.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fit.

    Returns:
        The fit, with its coefficients and `predict`.

    Raises:
        InputError: If a covariate is missing, constant or collinear, or separates the censored
            rows from the rest.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> dose = rng.normal(size=500)
        >>> fit = ph.regress(rng.gamma(2.0, np.exp(0.5 * dose)), {"dose": dose}, order=2)
        >>> round(fit.coefficients["dose"], 1), fit.predict({"dose": 1.0}).order
        (0.5, 2)
    """
    if effect not in EFFECTS:
        raise InputError(f"effect must be one of {', '.join(EFFECTS)}, not {effect!r}.")
    if not 0 <= ridge < math.inf:
        raise InputError(f"ridge must be finite and not negative, not {ridge!r}.")
    sample = observed_sample(data, covariates)
    coding, study = _coded(sample, covariates, formula)
    solver = _adam() if solver is None and network is not None else solver
    request = Request.checked(REGRESSIONS, study, None, (), solver, effort, seed)
    baselines = _baselines(sample, model, order, effect)

    # Refuse data that cannot determine the slopes, before any time is spent on a search.
    refuse_outcomes(study)
    if not ridge and network is None:
        refuse_collinear(study)
        refuse_separation(study)
    if network is not None and len(baselines) > 1:
        raise InputError("A network needs an order, or a model that has one.")

    candidates = {
        each.order: _with_predictor(each, study, effect, network, ridge) for each in baselines
    }
    problem = RegressionProblem(request, list(candidates.values()))

    def fit_order(order: int) -> tuple[Regression, Optimum]:
        optimum = best_fit(problem, candidates[order])
        return _written_up(problem, optimum, coding), optimum

    def rank(pair: tuple[Regression, Optimum]) -> tuple[float, float]:
        # There are no constraints to violate, so BIC alone decides.
        return 0.0, cast(float, pair[0].bic)

    # Raise the order for as long as BIC falls, and keep the best.
    tried = list(while_gaining(candidates, fit_order, rank, _PATIENCE))
    fit, optimum = min(tried, key=rank)
    if len(candidates) > 1:
        orders = f"{tried[0][0].order} to {tried[-1][0].order}"
        note = f"Order {fit.order} was chosen by BIC, from {orders}."
        fit = dataclasses.replace(fit, notes=(*fit.notes, note))

    # Standard errors and warnings are dear, so only the chosen order gets them.
    if network is None:
        errors = slope_errors(problem, study, optimum, len(fit.coefficients))
        fit = dataclasses.replace(fit, _errors=errors)
    fit = with_remarks(fit, problem, optimum)
    announce(fit._warnings_with_kinds)
    return fit


def _coded(sample: Sample, covariates: CovariatesLike, formula: str | None) -> tuple[Coding, Study]:
    """Codes the covariates, and makes the study of the rows that have any weight.

    The rows are rounded and sorted, so that the study is the same in whatever order and units they
    came.
    """
    weights = row_weights(sample)
    coding, matrix = Coding.learnt(covariates, formula, weights)
    matrix = np.round(matrix * _ROUNDING_SCALE) / _ROUNDING_SCALE

    # Sort by time. Ties go by one number that mixes a row's covariates and whether it is exact.
    lower, upper = bounds(sample)
    tie_breaker = matrix @ np.cos(np.arange(matrix.shape[1])) + (upper == lower)
    rows = np.lexsort((tie_breaker, lower))
    return coding, Study(sample, matrix, tuple(coding.names)).taken(rows[weights[rows] > 0])


def _baselines(
    sample: Sample, model: ModelLike | None, order: int | None, effect: str
) -> list[Candidate]:
    """The candidates for the model without covariates, one for each order that may be tried."""
    model = default_model(effect, sample.causes) if model is None else model
    if model is HyperErlang:
        raise InputError("In a regression, name the branches, as in ph.HyperErlang((2, 3)).")
    model = with_causes(model, sample.causes)
    orders: Iterable[int | None] = [order]
    if order is None and needs_order(model):
        # An effect on the start alone needs two phases to choose between.
        orders = DEFAULT_ORDERS[1:] if effect == "start" else DEFAULT_ORDERS
    candidates = [as_candidate(DURATIONS, model, each) for each in orders]
    if is_discrete_model(candidates[0].point) or sample.step is not None:
        raise InputError(
            "A regression needs continuous time. For counts, give the sample resolution=1."
        )
    return candidates


def _with_predictor(
    baseline: Candidate,
    study: Study,
    effect_name: str,
    network: Callable[..., ArrayLike] | None,
    ridge: float,
) -> Candidate:
    """The candidate that joins this baseline to a predictor: the network, or slopes of zero."""
    model, inputs = model_at(baseline.point), len(study.names)
    effect = effect_on(model, effect_name)
    predictor: Predictor = Linear(np.zeros((effect.outputs, inputs)))
    if network is not None:
        predictor = _checked_network(network, effect, inputs)
    regressed = Regressed(model, predictor, effect, float(ridge / study.weights.sum()))
    return Candidate(point_of(regressed), baseline.kind)


def _written_up(problem: RegressionProblem, optimum: Optimum, coding: Coding) -> Regression:
    """Makes the result for one order, as yet without standard errors or warnings."""
    null = problem.null_fits[optimum.point.structure.order]
    return Regression(
        **common_fields(problem, optimum),
        null_loglik=problem.total_loglik(null),
        _model=model_at(optimum.point),
        _coding=coding,
        _errors=np.full(optimum.point.size - null.point.size, np.inf),
        _atom=problem.atom,
    )


def _checked_network(network: Callable[..., ArrayLike], effect: Effect, inputs: int) -> Network:
    """Wraps the user's network, having checked that it has weights and the right outputs."""
    predictor = Network(network, inputs)
    if not parameter_arrays(predictor):
        raise TypeError("network must be an Equinox module, with floating-point arrays to train.")
    try:
        outputs = jax.eval_shape(lambda rows: predictor(rows), np.zeros((2, inputs))).shape[1]
    except Exception as error:
        error.add_note(f"The network is called with one row of {inputs} coded covariates.")
        raise
    if outputs != effect.outputs:
        raise InputError(
            f"This effect needs {effect.outputs} outputs of the network, not {outputs}."
        )
    return predictor


def _adam() -> Optax:
    """The default solver for a network."""
    import optax

    schedule = optax.cosine_decay_schedule(_FIRST_LEARNING_RATE, _TRAINING_STEPS)
    return Optax(optax.adam(schedule), _TRAINING_STEPS, batch_size=_BATCH_SIZE)
