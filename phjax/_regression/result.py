"""What a regression returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import ArrayLike

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.remarks.extrapolation import FollowUp
from phjax._durations.remarks.intervals import beyond_horizon, runaway_doubts
from phjax._durations.remarks.summary import describe
from phjax._durations.remarks.tail_probe import rests_on_tail, stretched
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.sample import Sample, sample_view
from phjax._engine.kernels import as_distribution
from phjax._engine.models.representation import model_at, point_of, unfrozen
from phjax._engine.models.structure import Model
from phjax._engine.resampling import Resampling
from phjax._engine.results.estimate import (
    Estimate,
    announced,
    check_level,
    fitted_data,
    value_at_fit,
)
from phjax._engine.results.percentiles import Refit
from phjax._engine.results.result import AbstractFit, model_label
from phjax._engine.results.text import aligned
from phjax._errors import InputError
from phjax._jobs.running import DaskClient
from phjax._numerics.backend import on_host, special
from phjax._regression.coding import Coding
from phjax._regression.coefficients import Coefficients
from phjax._regression.extrapolation import NOTABLE_SHARE, row_horizons
from phjax._regression.family import REGRESSIONS
from phjax._regression.frames import CovariatesLike
from phjax._regression.kernel import Linear, Network, RegressionKernel
from phjax._regression.likelihood import Study, observed_sample
from phjax._regression.model import Regressed, baseline_of
from phjax._regression.prediction import cox_snell, distributions
from phjax._regression.short_groups import ShortGroup
from phjax.transforms import Identity, Weibull

_NO_SLOPES = "A network has no coefficients. Judge it by predict and residuals, on rows held out."
# A nested fit may beat the larger one by this many nats, as each is only so near its optimum.
_NESTING_SLACK = 0.01
# Fits to the same rows have log-likelihoods without covariates that agree to this share.
_SAME_NULL_LOGLIK = 1e-3


class LikelihoodRatioTest(NamedTuple):
    """The outcome of `Regression.likelihood_ratio_test`.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        degrees: How many parameters the larger model adds.
        p_value: The chance of so large a gain if they are all zero, by the chi-squared law.

    Examples:
        >>> fit = ph.regress([1.0, 3.0, 4.0, 8.0], {"treated": [0, 0, 1, 1]}, order=1)
        >>> statistic, degrees, p_value = fit.likelihood_ratio_test()
        >>> round(statistic, 3), degrees, round(p_value, 3)
        (1.151, 1, 0.283)
    """

    statistic: float
    degrees: int
    p_value: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Regression(AbstractFit):
    """A fit whose distribution depends on covariates. Printing it gives a summary.

    Attributes:
        loglik: The log-likelihood summed over all rows, without any ridge penalty.
        null_loglik: That of the same model without covariates.
        n_parameters: The baseline's, and one for each coefficient or weight of a network.
        n_observations: As for `Result`.
        status: How the last descent ended.
        warnings: What may be wrong with the fit.
        notes: What was decided on the user's behalf.
        horizon: As for `Result`, if it holds for the predictions of a notable share of the rows.
            The summary and the bootstrap judge each prediction by itself.

    Examples:
        >>> fit = ph.regress([1.0, 3.0, 4.0, 8.0], {"treated": [0, 0, 1, 1]}, order=1)
        >>> fit.predict({"treated": [0, 1]}).mean().round(3).tolist()
        [2.0, 6.0]
    """

    loglik: float
    null_loglik: float
    n_observations: float
    _model: Model
    _coding: Coding
    # The standard errors of the standardised slopes.
    _errors: np.ndarray
    _atom: float
    # How long the rows were watched, or None if no prediction is to be called extrapolated.
    _follow_up: FollowUp | None = None
    _short_groups: tuple[ShortGroup, ...] = ()

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.baseline.order

    @property
    def effect(self) -> str:
        """What the covariates change: "time", "start" or "both"."""
        scales_time, starts = self._regressed.effect
        if not starts:
            return "time"
        return "both" if scales_time else "start"

    @property
    def baseline(self) -> AbstractDistribution:
        """The distribution at the covariates' means; for a network, where it gives zeros."""
        return as_distribution(kernel_of_regression(self).baseline)

    @property
    def model(self) -> Model:
        """The representation that holds the baseline."""
        return model_at(baseline_of(point_of(self._model)))

    @property
    def coefficients(self) -> Coefficients:
        """The table of coefficients, with their errors, intervals, tests and ratios."""
        predictor = self._regressed.predictor
        scales_time, starts = self._regressed.effect
        if not isinstance(predictor, Linear):
            raise InputError(_NO_SLOPES)
        suffixes = ([""] if scales_time else []) + [f": phase {phase}" for phase in starts[1:]]
        names = [name + suffix for suffix in suffixes for name in self._coding.names]

        def in_own_units(standardised: ArrayLike) -> list[float]:
            by_output = np.asarray(standardised).reshape(len(suffixes), -1)
            return (by_output / self._coding.spreads).ravel().tolist()

        return Coefficients(names, in_own_units(predictor.slopes), in_own_units(self._errors))

    @property
    def network(self) -> Callable[..., ArrayLike] | None:
        """The trained network, or None. It takes one row of standardised covariates."""
        predictor = self._regressed.predictor
        return predictor.network if isinstance(predictor, Network) else None

    def predict(self, covariates: CovariatesLike) -> AbstractDistribution:
        """Each row's distribution.

        Args:
            covariates: As for `regress`, and coded in the same way; other columns are ignored.

        Returns:
            A stack with one member a row, which `[i]` takes out. Its methods pair the rows with
            their argument's last axis: `sf(times[:, None])` gives every row at every time. A dict
            of scalars gives a single distribution.

        Raises:
            InputError: If a covariate is missing, or has a category that the fit has not seen.
        """
        return distributions(kernel_of_regression(self), self._coding.standardised(covariates))

    def residuals(self, data: TargetLike, covariates: CovariatesLike) -> Sample:
        """Cox and Snell's residuals, which are standard exponential if the model is right.

        Args:
            data: The sample that was fitted, or other rows.
            covariates: Its covariates.

        Returns:
            The same rows, censored alike, with each time t replaced by that row's `-logsf(t)`.
        """
        return cox_snell(kernel_of_regression(self), self._study(data, covariates), None)

    def likelihood_ratio_test(self, smaller: Regression | None = None) -> LikelihoodRatioTest:
        """Test whether the covariates, or those that a smaller fit lacks, have any effect.

        It is approximate with sampling weights, and optimistic for effects on the start.

        Args:
            smaller: A fit of the same model to the same rows, with some of the covariates. By
                default, the fit with none. That one formula spans another is for you to ensure.

        Returns:
            The statistic, its degrees of freedom and its p-value.

        Raises:
            InputError: If the fits are not nested, or either has a ridge penalty or a network.
        """
        if any(fit._regressed.ridge or fit.network for fit in (self, smaller or self)):
            raise InputError("The test needs fits by likelihood alone, with no ridge or network.")
        loglik, degrees = self.null_loglik, len(self.coefficients)
        if smaller is not None:
            self._require_nested(smaller)
            loglik, degrees = smaller.loglik, self.n_parameters - smaller.n_parameters
        statistic = max(2 * (self.loglik - loglik) / self._unit_weight, 0.0)
        return LikelihoodRatioTest(
            statistic, degrees, float(special(np).chdtrc(degrees, statistic))
        )

    def bootstrap(
        self,
        data: TargetLike,
        covariates: CovariatesLike,
        function: Callable[[Regression], ArrayLike] = lambda fit: np.asarray(fit.coefficients),
        *,
        replicates: int = 400,
        level: float = 0.95,
        seed: int = 0,
        executor: Executor | DaskClient | None = None,
    ) -> Estimate:
        """Percentile intervals, from refits to resampled rows.

        Args:
            data: The sample that was fitted.
            covariates: Its covariates.
            function: From a refit to a number or an array; by default, its coefficients. Of a
                refit, only the coefficients' values and the distributions are new.
            replicates: How many resamples.
            level: The nominal coverage.
            seed: For the resampling.
            executor: As for `sweep`.

        Returns:
            The estimate, whose warnings count any resamples that were left out, and tell if the
            function rests on a prediction beyond the data.

        Raises:
            InputError: If these are not the rows that were fitted, or the fit has a network.
        """
        check_level(level)
        if self.network is not None:
            raise InputError(_NO_SLOPES)
        study = self._study(data, covariates)
        study = fitted_data(REGRESSIONS, self, kernel_of_regression(self), study)

        def at_refit(refit: Refit) -> ArrayLike:
            atom = float(refit.kernel.atom)
            return function(dataclasses.replace(self, _model=refit.model, _atom=atom))

        value = value_at_fit(function, self)
        resampling = Resampling(
            REGRESSIONS, self._model, study, seed, may_search=not self._regressed.effect.starts
        )
        drawn = resampling.run(at_refit, replicates, executor)
        estimate = drawn.estimate(value, level)

        # The figure may rest on times beyond the data, in the fit itself or only in some refits.
        horizon = self._horizon_behind(function)
        doubts = [] if horizon is None else [beyond_horizon(horizon)]
        baselines = {number: refit.kernel.baseline for number, refit in drawn.refits.items()}
        doubts += runaway_doubts(estimate, drawn, baselines, sample_view(study.sample))
        return announced(estimate, self, doubts)

    @property
    def _regressed(self) -> Regressed:
        return cast(Regressed, unfrozen(self._model))

    def _require_nested(self, smaller: Regression) -> None:
        """Refuses a fit that plainly is not this one with some of its covariates left out."""
        kinds = {(model_label(fit.model), fit.order, fit.n_observations) for fit in (self, smaller)}
        if (
            smaller.n_parameters >= self.n_parameters
            or len(kinds) > 1
            or not set(smaller._coding.variables) <= set(self._coding.variables)
            or not np.isclose(self.null_loglik, smaller.null_loglik, rtol=_SAME_NULL_LOGLIK)
        ):
            raise InputError(
                "The smaller fit must have the same rows, model and order; and only some of "
                "this one's terms. To compare other fits, use their AIC or BIC."
            )
        if smaller.loglik > self.loglik + _NESTING_SLACK * self._unit_weight:
            raise InputError(
                "The smaller fit is the better, so it is not nested in this one; or this one "
                "missed its optimum, and needs more effort."
            )

    def _horizon_at_means(self) -> float | None:
        """The horizon of the prediction at the covariates' means, if it has one."""
        baseline = kernel_of_regression(self).baseline
        return None if self._follow_up is None else self._follow_up.horizon_for(baseline)

    def _horizon_behind(self, function: Callable[[Regression], ArrayLike]) -> float | None:
        """The least horizon among the predictions whose tails the function depends on, if any."""
        if self._follow_up is None or self.horizon == 0:
            return self.horizon
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(Regression)}
        horizons_met: list[float] = []

        def with_tails_stretched(factor: float) -> ArrayLike:
            return function(_StretchedRegression(**own, factor=factor, horizons_met=horizons_met))

        rests = rests_on_tail(with_tails_stretched)
        return min(horizons_met) if rests and horizons_met else None

    def _study(self, data: TargetLike, covariates: CovariatesLike) -> Study:
        """The study of these rows, with their covariates coded as in the fit."""
        sample = observed_sample(data, covariates)
        rows = self._coding.standardised(covariates, len(sample))
        return Study(sample, rows, tuple(self._coding.names))

    def _figures(self) -> list[str]:
        order = f" of order {self.order}" if self.order else ""
        rows = {"status": str(self.status)}
        rows["log-likelihood"] = self._likelihood_figures()
        rows["no covariates"] = f"{self.null_loglik:.4f}"
        title = f"{model_label(self.model)} regression{order}, {self.n_parameters} parameters"
        if self.network is not None:
            return [f"{title}, with a network", *aligned(rows)]
        if not self._regressed.ridge:
            statistic, degrees, p_value = self.likelihood_ratio_test()
            rows["no covariates"] += (
                f"   (likelihood ratio {statistic:.2f} on {degrees} degrees, p {p_value:.3g})"
            )
        return [
            title,
            *aligned(rows),
            "At the covariates' means",
            *aligned(describe(self.baseline, self._horizon_at_means())),
            f"Coefficients, with 95% intervals. {self._convention()}",
            str(self.coefficients),
        ]

    def _convention(self) -> str:
        """The sentences that tell how to read the ratios in the table of coefficients."""
        transform = getattr(self.baseline, "transform", Identity())
        clock = "time" if isinstance(transform, Identity | Weibull) else "transformed time"
        meanings = {
            "time": f"A ratio above 1 lengthens the {clock}.",
            "start": "A ratio is of the odds to start in that phase.",
        }
        return meanings.get(self.effect) or "\n".join(meanings.values())


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _StretchedRegression(Regression):
    """A regression whose extrapolated predictions last `factor` times as long beyond their horizon.

    A function that gives another value for it rests on those tails. `horizons_met` collects the
    horizons of the predictions that the function asked for.
    """

    factor: float
    horizons_met: list[float]

    @property
    def baseline(self) -> AbstractDistribution:
        dist = super().baseline
        horizon = self._horizon_at_means()
        return dist if horizon is None else self._stretched(dist, np.array(horizon))

    @property
    def order(self) -> int:
        return super().baseline.order

    def predict(self, covariates: CovariatesLike) -> AbstractDistribution:
        kernel, rows = kernel_of_regression(self), self._coding.standardised(covariates)
        dist = distributions(kernel, rows)
        horizons = row_horizons(kernel, rows, cast(FollowUp, self._follow_up), self._short_groups)
        # A sound study has a few extreme rows, which must not condemn an average over all.
        tolerated = NOTABLE_SHARE if self.horizon is None else 0.0
        return self._stretched(dist, horizons) if np.mean(horizons < np.inf) > tolerated else dist

    def _stretched(self, dist: AbstractDistribution, horizons: np.ndarray) -> AbstractDistribution:
        self.horizons_met.append(float(horizons.min()))
        return stretched(dist, horizons, self.factor)


def horizon_of(fit: Regression, row: CovariatesLike) -> float | None:
    """The horizon of one row's prediction, as a plain fit's result would have it."""
    if fit._follow_up is None:
        return None
    kernel, coded = kernel_of_regression(fit), fit._coding.standardised(row)
    horizon = float(row_horizons(kernel, coded, fit._follow_up, fit._short_groups))
    return None if horizon == np.inf else horizon


def without_horizons(fit: Regression) -> Regression:
    """The fit with nothing marked as extrapolated, for a caller that does its own marking."""
    return dataclasses.replace(fit, horizon=None, _follow_up=None)


def kernel_of_regression(fit: Regression) -> RegressionKernel:
    """The fit's kernel on the host, with its share of zeros, in the form that is reported."""
    kernel = on_host(point_of(fit._model).kernel()).with_atom(fit._atom)
    return cast(RegressionKernel, kernel.as_reported())
