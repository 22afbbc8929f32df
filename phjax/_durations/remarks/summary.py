"""The figures that a summary gives for a distribution of durations."""

from __future__ import annotations

from typing import cast

import numpy as np

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.causes import AbstractCompeting
from phjax._durations.distributions.extended import ExtendedPH, described
from phjax._durations.distributions.phase_type import DPH
from phjax._durations.kernels.competing import causes_of
from phjax._engine.kernels import Distribution, kernel_of
from phjax._engine.models.representation import point_of
from phjax._engine.results.result import Result, model_label
from phjax._errors import InputError
from phjax.transforms import Identity

# The levels of the quantiles that a summary gives.
_LEVELS = (0.5, 0.9, 0.99)


def distribution_of(fit: Result | AbstractDistribution) -> Distribution:
    """A result's distribution, or the distribution itself."""
    dist = fit.dist if isinstance(fit, Result) else fit
    if isinstance(fit, Result) and not isinstance(dist, AbstractDistribution):
        raise InputError(
            f"This is only for fits to durations, and a {model_label(fit.model)} is a model of "
            "another family. For an arrival process, pass result.dist.gap() and trace.gaps. With a "
            "family of your own, work with result.dist yourself; to keep the result, pickle it."
        )
    if not isinstance(dist, AbstractDistribution):
        hint = " Take one row's, with predict." if hasattr(fit, "predict") else ""
        raise TypeError(f"Expected a result, a PH or a DPH, not {type(fit).__name__}.{hint}")
    return dist


def is_guarded(result: Result) -> bool:
    """Whether `auto_fit` has added a phase that guards the tail, which the model lacks."""
    return result.order > point_of(result.model).structure.order


def describe(dist: Distribution, horizon: float | None = None) -> dict[str, str]:
    """The rows of a summary, by name. A star marks figures that rest on times past `horizon`."""
    mean, quantiles = float(dist.mean()), np.asarray(dist.ppf(np.array(_LEVELS)))
    mark, last = ("", np.inf) if horizon is None else ("*", horizon)
    rows = {"mean": f"{mean:.6g}{mark}"}
    if 0 < mean < np.inf:
        rows["mean"] += f"   (cv^2 {float(dist.var()) / mean / mean:.4g}{mark})"
    if horizon:
        rows["restricted mean"] = f"{float(dist.restricted_mean(last)):.6g}   (up to {last:.6g})"
    rows["quantiles"] = "   ".join(
        f"{level:.0%}: {time:.5g}{mark if time > last else ''}"
        for level, time in zip(_LEVELS, quantiles, strict=True)
    )
    if isinstance(dist, ExtendedPH):
        rows |= _extensions(dist, mark)
    for cause in causes_of(kernel_of(dist)):
        competing = cast(AbstractCompeting, dist)
        chance, median = competing.probability(cause), competing.given(cause).ppf(0.5)
        rows[f"by {cause}"] = f"{float(chance):.4g}{mark}   (median time {float(median):.5g}{mark})"
    if horizon is not None:
        rows["*"] = "extrapolated beyond the data"
    if isinstance(dist, DPH):
        rows["step"] = f"{dist.step:g}"
    return rows


def _extensions(dist: ExtendedPH, mark: str) -> dict[str, str]:
    """The rows for a transform, a heavy tail, a delay and a cure, as far as there are any."""
    rows = {} if dist.transform == Identity() else {"transform": described(dist.transform)}
    if (index := float(dist.tail_index)) < np.inf:
        rows["tail index"] = f"{index:.4g}{mark}   (moments from that order up are infinite)"
    if dist.delay > 0:
        rows["delay"] = f"{float(dist.delay):.6g}"
    if dist.cured_share > 0:
        rows["cured share"] = f"{float(dist.cured_share):.4g}{mark}"
    return rows
