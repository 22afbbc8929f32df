"""What a fit returns."""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from phjax._engine.family import family_of
from phjax._engine.kernels import Distribution
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Model
from phjax._engine.results.recipe import Recipe
from phjax._engine.results.status import Status
from phjax._engine.results.text import aligned, remark_lines
from phjax._jobs.warnings import WarningKind, WarningText

_NO_RECIPE = Recipe.unknown("its loss")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AbstractFit(abc.ABC):
    """The base of `Result` and `Regression`, whose docstrings describe the fields."""

    loglik: float | None
    n_parameters: int
    n_observations: float | None
    status: Status
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    horizon: float | None = None
    # The weight, as the user gave it, that counts as one observation.
    _unit_weight: float = 1.0
    # The kind of each warning that was made with one.
    _warning_kinds: dict[str, WarningKind] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        # Users get plain strings, since libraries such as PyYAML refuse a subclass.
        kinds = {str(each): each.kind for each in self.warnings if isinstance(each, WarningText)}
        object.__setattr__(self, "_warning_kinds", self._warning_kinds | kinds)
        object.__setattr__(self, "warnings", tuple(map(str, self.warnings)))

    @property
    def _warnings_with_kinds(self) -> list[WarningText]:
        kinds = self._warning_kinds
        return [WarningText(each, kinds.get(each, WarningKind.DATA)) for each in self.warnings]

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
        return bic_of(self.loglik / self._unit_weight, self.n_parameters, self.n_observations)

    def __repr__(self) -> str:
        return "\n".join([*self._figures(), *remark_lines(self.notes, self.warnings)])

    @abc.abstractmethod
    def _figures(self) -> list[str]:
        """The lines of its summary, without its notes and warnings."""

    def _likelihood_figures(self) -> str:
        return f"{self.loglik:.4f}   (AIC {self.aic:.2f}, BIC {self.bic:.2f})"


def bic_of(loglik: float, n_parameters: int, n_observations: float) -> float:
    return math.log(max(n_observations, 1)) * n_parameters - 2 * loglik


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(AbstractFit):
    """A fitted distribution, and how far to trust it. Printing it gives a summary.

    Attributes:
        dist: The fitted `PH` or `DPH`, or whatever your own model gives, in the target's own unit.
        model: The representation that holds it, without what the data alone fixes, such as the
            share of zeros, and without any guard of the tail.
        loss: The loss, on the original rows rather than the compressed ones.
        terms: Each term of the loss by name, times its weight.
        loglik: The log-likelihood summed over all rows, with their weights as given; for a
            density, minus the cross entropy; None if the target gives none.
        n_parameters: The dimension of the model, plus one for a share of zeros. From `auto_fit`,
            the parameters that are free at the fit, shapes included.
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

    dist: Distribution
    model: Model
    loss: float
    terms: dict[str, float]
    violations: dict[str, float]
    history: Float[np.ndarray, " steps"]
    trade_off: Any = None
    # Whether its loss was the likelihood alone, with no constraints.
    _by_likelihood: bool = False
    _recipe: Recipe = _NO_RECIPE

    @property
    def order(self) -> int:
        """The number of phases or states; 0 for a distribution that has none."""
        own = getattr(self.dist, "order", None)
        return point_of(self.model).structure.order if own is None else own

    def _figures(self) -> list[str]:
        rows = {"status": str(self.status)}
        if self.aic is not None:
            rows["log-likelihood"] = self._likelihood_figures()
        if self.aic is None or not self._by_likelihood:
            # The value of a single term is the loss itself, so only its name is given.
            terms = list(self.terms)
            if len(terms) > 1:
                terms = [f"{name} {value:.6g}" for name, value in self.terms.items()]
            rows["loss"] = f"{self.loss:.6g}   ({', '.join(terms)})"
        if self.violations:
            rows["constraints"] = ", ".join(
                f"{name} missed by {miss:.3g}" if miss else f"{name} met"
                for name, miss in self.violations.items()
            )
        order = f" of order {self.order}" if self.order else ""
        title = f"{model_label(self.model)} fit{order}"
        if (family := family_of(self.model) or family_of(self.dist)) is not None:
            rows |= family.summary(self)
            title += family._after_title(self)
        count = "1 parameter" if self.n_parameters == 1 else f"{self.n_parameters} parameters"
        return [f"{title}, {count}", *aligned(rows)]


def model_label(model: Model) -> str:
    return point_of(model).structure.label
