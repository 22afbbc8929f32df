"""What may be wrong with a regression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from phjax._kernels.continuous import ContinuousKernel
from phjax._kernels.regression import RegressionKernel
from phjax._numerics.backend import quiet
from phjax._regression.likelihood import RowLikelihoodTerm, Study
from phjax._regression.prediction import cox_snell
from phjax._regression.result import Regression
from phjax._regression.search import Fitted
from phjax._results import diagnostics
from phjax._results.extrapolation import distant_horizon
from phjax._results.rejection import rejection
from phjax._results.result import Status
from phjax._results.sample_warnings import (
    REJECTED,
    apparent_resolution,
    hard_edge,
    rounding,
    strain,
)
from phjax._targets.sample import sample_view

_OUT_OF_STEPS = "The solver ran out of steps before it converged. Give it a larger max_steps"


@quiet
def warnings_on(fit: Regression, fitted: Fitted, study: Study) -> list[str]:
    view, kernel = sample_view(study.sample), cast(RegressionKernel, fitted.finish.score.kernel)
    warnings = [*_of_status(fit), *rounding(view, resolution := apparent_resolution(view))]
    warnings += hard_edge(view, kernel.baseline)
    if (horizon := distant_horizon(view, fitted.null.score.kernel)) is not None:
        warnings.append(
            "Much of the distribution lies beyond the last observation, at "
            f"{horizon or view.last_cutoff():.6g}. Predicted means and later quantiles are "
            "extrapolated."
        )
    errors = fit.coefficients.stderr if fit.network is None else {}
    free = [name for name, error in errors.items() if error == np.inf]
    if fit.status is Status.INEXACT:
        warnings += strain(view, fitted.null.score.kernel)
    elif free:
        warnings.append(
            f"The data does not determine {', '.join(map(repr, free[:6]))}. A phase may be "
            "unused, or the covariates separate its rows: lower the order, or give a ridge."
        )
    # Ties would be taken for a fault of the model.
    if not resolution:
        warnings += _rejected(kernel, fitted, study)
    return warnings


def _of_status(fit: Regression) -> Iterator[str]:
    if fit.status is not Status.MAX_STEPS:
        yield from diagnostics.status_warnings(fit.status, {})
    elif fit.network is None:
        yield f"{_OUT_OF_STEPS}, or a ridge penalty."
    else:
        yield f"{_OUT_OF_STEPS}; or, as is usual for a network, judge it on rows held out."


def _rejected(kernel: RegressionKernel, fitted: Fitted, study: Study) -> Iterator[str]:
    ((_, term),) = fitted.problem.criterion(1).loss.parts
    residuals = sample_view(cox_snell(kernel, study, cast(RowLikelihoodTerm, term).grid))
    exponential = ContinuousKernel.of(np.ones(1), -np.eye(1))
    if (test := rejection(residuals, exponential, fitted.null.point.n_parameters, 0.0)) is not None:
        yield (
            f"{REJECTED}: its residuals are not exponential (chi-squared {test.statistic:.1f} on "
            f"{test.degrees} degrees of freedom, p < 0.001). Try a higher order, a transform or "
            "other covariates, unless plots.residuals shows no gap that matters."
        )
