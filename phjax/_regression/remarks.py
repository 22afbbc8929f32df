"""What may be wrong with a regression. All advice here is such as `regress` can follow."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np

from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.remarks.cure import cure_doubt, estimates_cure, gain_from_cure, has_free_shape
from phjax._durations.remarks.extrapolation import FollowUp
from phjax._durations.remarks.rejection import rejection
from phjax._durations.remarks.sample_warnings import (
    REJECTED,
    apparent_resolution,
    hard_edge,
    rounding,
    strain,
)
from phjax._durations.targets.sample import sample_view
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.results.status import Status, status_warnings
from phjax._engine.search.refinement import Optimum
from phjax._jobs.warnings import WarningKind, WarningText, of_kind
from phjax._numerics.backend import quiet
from phjax._regression.coding import Coding
from phjax._regression.extrapolation import FittedRows, is_extrapolated, without_cure
from phjax._regression.kernel import RegressionKernel
from phjax._regression.likelihood import RowLikelihoodTerm
from phjax._regression.prediction import cox_snell
from phjax._regression.result import Regression
from phjax._regression.search import RegressionProblem
from phjax._regression.short_groups import ShortGroup, short_groups

_OUT_OF_STEPS = "The solver ran out of steps before it converged. Give it a larger max_steps"
# These replace the warnings of `fit`, which point to arguments that `regress` does not have.
_STATUS_WARNINGS = {
    Status.BLOCKED: "The solver did not converge: it stopped where the likelihood or its gradient "
    "is no longer finite. Try a ridge, another seed, or a solver with shorter steps.",
    Status.FLAT: "The likelihood does not change with the parameters here, so the solver had "
    "nothing to follow. Try another seed or a simpler model.",
    Status.UNBOUNDED: "The likelihood has no maximum: it kept rising as the parameters ran off. "
    "Try a ridge or a simpler model; if times are tied, give the sample its resolution.",
    Status.STALLED: "The solver stalled short of an optimum. Try a ridge or a simpler model.",
    Status.INTERRUPTED: "The fit was interrupted, and this is the best that it had found.",
}
# All rows have one cured share, so it is enough if this many of them, the quickest, level off.
_QUICKEST_SHARE = 0.25
# A warning names at most this many columns or coefficients.
_MOST_NAMED = 6
# The distribution of Cox and Snell's residuals, if the model is right.
_EXPONENTIAL = ContinuousKernel.of(np.ones(1), -np.eye(1))


@quiet
def with_remarks(fit: Regression, problem: RegressionProblem, optimum: Optimum) -> Regression:
    """Returns the fit with its warnings and its horizon filled in."""
    study, null = problem.study, problem.null_fits[optimum.point.structure.order]
    view, kernel = sample_view(study.sample), cast(RegressionKernel, optimum.score.kernel)

    # First come the remarks on the data, and on how the solver ended.
    resolution = apparent_resolution(view)
    warnings = of_kind(WarningKind.DATA, fit._coding.warnings)
    warnings += of_kind(WarningKind.STATUS, _status_warnings(fit))
    warnings += of_kind(WarningKind.DATA, rounding(view, resolution, may_be_discrete=False))
    warnings += of_kind(WarningKind.MISFIT, hard_edge(view, kernel.baseline))

    # Next is what the data cannot show: a cure, or times beyond the last observation.
    rows, doubt = FittedRows(kernel, study), None
    if estimates_cure(optimum.point):
        quick = rows.kernel_at(rows.place_after(1 - _QUICKEST_SHARE))
        doubt = cure_doubt(view, quick, lambda: _gain_from_cure(kernel, problem))
    follow_up = FollowUp.of(view, leaves_cure_open=doubt is not None)
    horizon = rows.horizon(follow_up)
    unseen = []
    if doubt is not None:
        unseen.append(doubt)
    elif horizon is not None:
        unseen.append(
            _extrapolation_warning(horizon, follow_up, rows.share_extrapolated(follow_up))
        )

    # A group that was watched only briefly is judged by its own follow-up. With a horizon of 0,
    # every row has been doubted already.
    groups = [] if horizon == 0 else short_groups(study, follow_up)
    groups = [group for group in groups if is_extrapolated(kernel, study, group)]
    if groups:
        unseen.append(_short_group_warning(groups, fit._coding))
        horizon = groups[0].follow_up.last if horizon is None else horizon
    warnings += of_kind(WarningKind.EXTRAPOLATED, unseen)

    # Last is the fit itself: whether its coefficients are determined, and whether it is rejected.
    if fit.status is Status.INEXACT:
        warnings += of_kind(WarningKind.DATA, strain(view, null.score.kernel))
    else:
        warnings += of_kind(WarningKind.EXTRAPOLATED, _undetermined_warnings(fit))
    # The test would take the ties of rounded times for a fault of the model.
    if not resolution:
        warnings += _rejection_warnings(kernel, problem, null.point.n_parameters)

    # If every row was seen to end, even the longest-lived is borne out by the data.
    is_borne_out = horizon is None and view.is_complete()
    return dataclasses.replace(
        fit,
        warnings=tuple(warnings),
        horizon=horizon,
        _follow_up=None if is_borne_out else follow_up,
        _short_groups=tuple(groups),
    )


def _status_warnings(fit: Regression) -> Iterator[str]:
    """Yields the warning that the fit's status calls for, if any."""
    if fit.status in _STATUS_WARNINGS:
        yield _STATUS_WARNINGS[fit.status]
    elif fit.status is not Status.MAX_STEPS:
        yield from status_warnings(fit.status, {})
    elif fit.network is None:
        yield f"{_OUT_OF_STEPS}, or a ridge penalty."
    else:
        yield f"{_OUT_OF_STEPS}; or, as is usual for a network, judge it on rows held out."


def _extrapolation_warning(horizon: float, follow_up: FollowUp, share: float) -> str:
    """The warning that the predictions for this share of the rows reach beyond the data."""
    opening = (
        f"For {share:.0%} of the rows, much of the predicted distribution lies beyond the last"
    )
    if horizon == 0:
        return (
            f"{opening} cutoff, {follow_up.cutoff:.6g}, where the data allows any share. Their "
            "probabilities, quantiles and means are extrapolated, unless they are conditional on "
            "ending by then."
        )
    return (
        f"{opening} observation, at {horizon:.6g}. Their means and later quantiles are "
        f"extrapolated; prefer restricted_mean({horizon:.6g})."
    )


def _short_group_warning(groups: list[ShortGroup], coding: Coding) -> str:
    """The warning about the first of these groups, which it names in the user's own units."""
    columns, values, follow_up = groups[0]
    # Adding 0 turns the -0 that rounding may leave into 0.
    written = np.round(coding.means[list(columns)] + coding.spreads[list(columns)] * values, 6) + 0
    pairs = [f"'{coding.names[c]}' is {value:g}" for c, value in zip(columns, written, strict=True)]
    where = " and ".join(pairs[:_MOST_NAMED])
    others = " Other groups were watched briefly too." if len(groups) > 1 else ""
    return (
        f"The rows where {where} were watched only until {follow_up.last:.6g}, "
        "and much of their predicted distribution lies beyond that. Their means and later times "
        f"are extrapolated from the other rows.{others}"
    )


def _undetermined_warnings(fit: Regression) -> Iterator[str]:
    """Yields a warning if any coefficient has an infinite standard error."""
    errors = fit.coefficients.stderr if fit.network is None else {}
    if free := [name for name, error in errors.items() if error == np.inf]:
        mend = "give a larger ridge" if fit._regressed.ridge else "give a ridge"
        # An effect on the start alone needs two phases to choose between.
        if fit.order > (2 if fit.effect == "start" else 1):
            mend = f"lower the order, or {mend}"
        names = ", ".join(map(repr, free[:_MOST_NAMED]))
        yield (
            f"The data does not determine {names}. A phase may be "
            f"unused, or the covariates separate its rows: {mend}."
        )


def _residuals(kernel: RegressionKernel, problem: RegressionProblem) -> SampleView:
    """Cox and Snell's residuals of the fitted rows, as a sample."""
    ((_, term),) = problem.criterion(1).loss.parts
    return sample_view(cox_snell(kernel, problem.study, cast(RowLikelihoodTerm, term).grid))


def _gain_from_cure(kernel: RegressionKernel, problem: RegressionProblem) -> float:
    """Twice the log-likelihood by which the fit beats its best rival that has no cure."""
    # On the scale of its own uncured hazard, every row has one cured exponential distribution.
    share = ExtendedKernel.around(kernel.baseline).cured_share / (1 - kernel.atom)
    standard = ExtendedKernel.around(_EXPONENTIAL).replace(cured_share=share)
    residuals = _residuals(without_cure(kernel), problem)
    return gain_from_cure(residuals, standard, has_free_shape(kernel.baseline))


def _rejection_warnings(
    kernel: RegressionKernel, problem: RegressionProblem, spent: int
) -> Iterator[str]:
    """Yields a warning if the test of fit rejects the residuals as standard exponential.

    `spent` is the degrees of freedom that the fit used up.
    """
    residuals = _residuals(kernel, problem)
    if (test := rejection(residuals, _EXPONENTIAL, spent, 0.0)) is not None:
        yield WarningText(
            f"{REJECTED}: its residuals are not exponential (chi-squared {test.statistic:.1f} on "
            f"{test.degrees} degrees of freedom, p < 0.001). Try a higher order, a transform or "
            "other covariates, unless plots.residuals shows no gap that matters.",
            WarningKind.REJECTED,
        )
