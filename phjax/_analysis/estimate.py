"""An estimate with its uncertainty, and what both ways of finding it need."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._distributions.base import kernel_of
from phjax._representations.base import point_of
from phjax._results.result import Result, is_by_likelihood, remarks
from phjax._results.warnings import announce
from phjax._search.problem import Problem
from phjax._search.request import Request
from phjax._targets.coerce import TargetLike, as_target
from phjax._targets.sample import is_observed
from phjax.losses._likelihood import total_loglik

# From a distribution to a number or an array.
Estimand: TypeAlias = Callable[..., ArrayLike]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A function of a fitted distribution, with a confidence interval for each of its entries.

    Attributes:
        value: The function at the fit.
        stderr: Its standard error.
        lower: The interval's lower end.
        upper: The interval's upper end.
        level: The interval's nominal coverage.
        warnings: Why it may not be trusted.
    """

    value: Float[np.ndarray, "..."]
    stderr: Float[np.ndarray, "..."]
    lower: Float[np.ndarray, "..."]
    upper: Float[np.ndarray, "..."]
    level: float
    warnings: tuple[str, ...]

    @property
    def reliable(self) -> bool:
        """Whether there are no warnings."""
        return not self.warnings

    def __repr__(self) -> str:
        columns = (np.ravel(part) for part in (self.value, self.stderr, self.lower, self.upper))
        lines = [
            f"{value:.6g} ± {stderr:.3g}   ({100 * self.level:g}%: {lower:.6g} to {upper:.6g})"
            for value, stderr, lower, upper in zip(*columns, strict=True)
        ]
        return "\n".join(lines + remarks((), self.warnings))


def likelihood_problem(result: Result, data: TargetLike, level: float) -> Problem:
    """The problem that the result solved, having checked that it did."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    sample = as_target(data)
    if not is_observed(sample):
        raise ValueError(
            "Only a sample has sampling uncertainty; a density, a table or moments have none."
        )
    if not (isinstance(result, Result) and is_by_likelihood(result)):
        raise ValueError(
            "Uncertainty needs the result of a fit by likelihood alone, with no constraints."
        )
    kernel = kernel_of(result.dist)
    problem = Problem(Request.checked(sample), point_of(result.model))
    loglik = total_loglik(problem.likelihood_nodes(None), kernel)
    if result.loglik is None or not np.isclose(loglik, result.loglik, rtol=1e-6):
        raise ValueError(
            "This is not the data that the result was fitted to: pass the same sample."
        )
    return problem


def announced(result: Result, estimate: Estimate) -> Estimate:
    if not result.converged:
        warnings = ("The fit itself did not converge.", *estimate.warnings)
        estimate = dataclasses.replace(estimate, warnings=warnings)
    announce(estimate.warnings)
    return estimate
