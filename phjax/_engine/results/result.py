"""What a fit returns."""

from __future__ import annotations

import dataclasses
import enum
import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float

from phjax._durations.distributions.base import AbstractDistribution, kernel_of
from phjax._durations.distributions.causes import AbstractCompeting
from phjax._durations.distributions.extended import ExtendedPH, described
from phjax._durations.distributions.phase_type import DPH
from phjax._durations.representations.spaces import Model
from phjax._engine.models.representation import point_of
from phjax._engine.results.recipe import Recipe
from phjax._text import escaped, for_terminal
from phjax.transforms import Identity

if TYPE_CHECKING:
    from phjax._durations.automatic.trade_off import TradeOff

_NO_RECIPE = Recipe.unknown("its loss")
_LEVELS = (0.5, 0.9, 0.99)


class Status(enum.StrEnum):
    """How a fit ended. Members compare equal to their strings.

    Attributes:
        CONVERGED: The loss stopped falling, and all constraints are met.
        MAX_STEPS: The solver ran out of steps.
        BLOCKED: It stopped where the loss or its gradient is not finite.
        INFEASIBLE: The constraints were not met.
        INEXACT: The loss that the solver saw disagrees with a direct call on the original rows.
        FLAT: The loss, or a term of it, has no slope here.
        UNBOUNDED: The loss kept falling while the parameters ran off.
        STALLED: One function is over 1e12 times the rest of the loss, and could not be followed.
        INTERRUPTED: Ctrl-C stopped the fit, and this was the best so far.

    Examples:
        >>> ph.Status.CONVERGED == "converged"
        True
    """

    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    BLOCKED = "blocked"
    INFEASIBLE = "infeasible"
    INEXACT = "inexact"
    FLAT = "flat"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


class Figures:
    """What follows from a fit's status and likelihood."""

    status: Status
    loglik: float | None
    n_parameters: int
    n_observations: float | None
    _unit_weight: float

    @property
    def converged(self) -> bool:
        """Whether the solver came to rest with all constraints met."""
        return self.status is Status.CONVERGED

    @property
    def aic(self) -> float | None:
        """`2 n_parameters - 2 loglik`, for a sample.

        Here and in `bic`, sampling weights are first scaled to add up to `n_observations`.
        """
        if self.loglik is None or self.n_observations is None:
            return None
        return 2 * self.n_parameters - 2 * self.loglik / self._unit_weight

    @property
    def bic(self) -> float | None:
        """`log(n_observations) n_parameters - 2 loglik`, for a sample."""
        if self.loglik is None or self.n_observations is None:
            return None
        penalty = math.log(max(self.n_observations, 1)) * self.n_parameters
        return penalty - 2 * self.loglik / self._unit_weight


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Figures):
    """A fitted distribution, and how far to trust it. Printing it gives a summary.

    Attributes:
        dist: The fitted `PH` or `DPH`, or whatever your own model gives, in the target's own unit.
        model: The representation that holds it, without any atom, step or guard of the tail.
        loss: The loss, on the original rows rather than the compressed ones.
        terms: Each term of the loss by name, times its weight.
        loglik: The log-likelihood summed over all rows, with their weights as given; for a
            density, minus the cross entropy; None if the target gives none.
        n_parameters: The dimension of the family, plus one for an atom. From `auto_fit`, the
            parameters that are free at the fit, shapes included.
        n_observations: A sample's total count or, for sampling weights w, its effective size
            `sum(w)^2 / sum(w^2)`; None for other targets.
        status: How the last descent ended.
        violations: For each constraint, how far outside its bounds the fit lies, relative to
            their size; 0 if it is met.
        warnings: What may be wrong with the fit.
        notes: What was decided on the user's behalf.
        history: The solver's objective after each step of the winning start; empty once saved.
        horizon: The last time that the sample observed, if much of the fit's mass or mean lies
            beyond it; else None. What the fit says of later times is then extrapolated. It is 0
            if much lies beyond every row's cutoff, which leaves no figure determined. A fit
            whose cured share the data does not determine always has a horizon.
        trade_off: From `auto_fit`, the best fit at each size; else None, as it is once saved.

    Examples:
        >>> result = ph.fit([1.0, 2.0, 6.0], order=1)
        >>> result.converged, round(float(result.dist.mean()), 6), round(result.loglik, 4)
        (True, 3.0, -6.2958)
    """

    dist: AbstractDistribution
    model: Model
    loss: float
    terms: dict[str, float]
    loglik: float | None
    n_parameters: int
    n_observations: float | None
    status: Status
    violations: dict[str, float]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    history: Float[np.ndarray, " steps"]
    horizon: float | None = None
    trade_off: TradeOff | None = None
    _by_likelihood: bool = False
    _unit_weight: float = 1.0
    _recipe: Recipe = _NO_RECIPE

    @property
    def order(self) -> int:
        """The number of phases; 0 for a distribution that has none."""
        return self.dist.order

    def __repr__(self) -> str:
        return "\n".join(figures(self) + remarks(self.notes, self.warnings))


def is_by_likelihood(result: Result) -> bool:
    """Whether its loss was the likelihood alone, with no constraints."""
    return result._by_likelihood


def is_guarded(result: Result) -> bool:
    """Whether its distribution has a phase that guards the tail, which its model lacks."""
    return result.order > point_of(result.model).structure.order


def recipe_of(result: Result) -> Recipe:
    return result._recipe


def unit_weight_of(result: Figures) -> float:
    """The weight, as the user gave it, that counts as one observation."""
    return result._unit_weight


def likelihood_figures(fit: Figures) -> str:
    return f"{fit.loglik:.4f}   (AIC {fit.aic:.2f}, BIC {fit.bic:.2f})"


def figures(result: Result) -> list[str]:
    """A result's summary, without its remarks."""
    rows = {"status": str(result.status)}
    if result.aic is not None:
        rows["log-likelihood"] = likelihood_figures(result)
    if result.aic is None or not is_by_likelihood(result):
        terms = [f"{name} {value:.6g}" for name, value in result.terms.items()]
        rows["loss"] = (
            f"{result.loss:.6g}   ({', '.join(terms if len(terms) > 1 else result.terms)})"
        )
    if result.violations:
        rows["constraints"] = ", ".join(
            f"{name} {f'missed by {miss:.3g}' if miss else 'met'}"
            for name, miss in result.violations.items()
        )
    order = f" of order {result.order}" if result.order else ""
    order += " with its guard" if is_guarded(result) else ""
    count = "1 parameter" if result.n_parameters == 1 else f"{result.n_parameters} parameters"
    return [
        f"{model_label(result.model)} fit{order}, {count}",
        *aligned(rows | describe(result.dist, result.horizon)),
    ]


def distribution_of(fit: Result | AbstractDistribution) -> AbstractDistribution:
    """A result's distribution, or the distribution itself."""
    dist = fit.dist if isinstance(fit, Result) else fit
    if not isinstance(dist, AbstractDistribution):
        hint = " Take one row's, with predict." if hasattr(fit, "predict") else ""
        raise TypeError(f"Expected a result, a PH or a DPH, not {type(fit).__name__}.{hint}")
    return dist


def model_label(model: Model) -> str:
    return point_of(model).structure.label


def describe(dist: AbstractDistribution, horizon: float | None = None) -> dict[str, str]:
    """With a horizon, the figures that rest on what lies beyond it are marked."""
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
    for cause in kernel_of(dist).causes:
        competing = cast(AbstractCompeting, dist)
        chance, median = competing.probability(cause), competing.given(cause).ppf(0.5)
        rows[f"by {cause}"] = f"{float(chance):.4g}{mark}   (median time {float(median):.5g}{mark})"
    if horizon is not None:
        rows["*"] = "extrapolated beyond the data"
    return rows | ({"step": f"{dist.step:g}"} if isinstance(dist, DPH) else {})


def _extensions(dist: ExtendedPH, mark: str) -> dict[str, str]:
    rows = {} if dist.transform == Identity() else {"transform": described(dist.transform)}
    if (index := float(dist.tail_index)) < np.inf:
        rows["tail index"] = f"{index:.4g}{mark}   (moments from that order up are infinite)"
    if dist.delay > 0:
        rows["delay"] = f"{float(dist.delay):.6g}"
    if dist.cured_share > 0:
        rows["cured share"] = f"{float(dist.cured_share):.4g}{mark}"
    return rows


def aligned(rows: dict[str, str]) -> list[str]:
    return [for_terminal(f"  {escaped(name):<16} {escaped(value)}") for name, value in rows.items()]


def remarks(notes: Iterable[str], warnings: Iterable[str]) -> list[str]:
    texts = [f"Note: {note}" for note in notes] + [f"Warning: {warning}" for warning in warnings]
    return [
        textwrap.fill(for_terminal(escaped(text)), 100, subsequent_indent="  ") for text in texts
    ]
