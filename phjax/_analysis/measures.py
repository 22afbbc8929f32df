"""The goodness-of-fit measures of the Aalborg benchmark (Lang 1994, section 4.3)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from phjax import losses
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import single
from phjax._durations.losses.base import term_of
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.targets.base import AbstractTarget, DistributionView, view_of
from phjax._durations.targets.coerce import TargetLike, as_target
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.kernels import kernel_of
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.results.result import Result
from phjax._engine.results.text import aligned
from phjax._errors import InputError
from phjax._jobs.blame import passed_through_user_code
from phjax._numerics.backend import Scalar, is_traced, quiet

# Beyond this many distinct times, curves are compared on a grid of several thousand of them.
_MOST_STEPS, _THINNED_LEVEL = 200_000, 4


@dataclasses.dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """How far a distribution is from a target. A measure that the target does not define is None.

    Attributes:
        pdf_area: The area between the densities; for a sample, against a histogram.
        cdf_area: The area between the distribution functions.
        relative_cdf_area: That area over the target's mean.
        kolmogorov: The largest gap between the distribution functions.
        cross_entropy: The mean negative log-likelihood.
        relative_entropy: The cross entropy less the target's own entropy.
        moment_errors: `|m / m_target - 1|` for the first three raw moments.

    Examples:
        >>> measures = ph.goodness_of_fit(ph.PH([1.0], [[-1.0]]), ph.Moments([2.0]))
        >>> measures.moment_errors, measures.kolmogorov
        ((0.5, None, None), None)
    """

    pdf_area: float | None
    cdf_area: float | None
    relative_cdf_area: float | None
    kolmogorov: float | None
    cross_entropy: float | None
    relative_entropy: float | None
    moment_errors: tuple[float | None, ...]

    def __repr__(self) -> str:
        rows = {
            "pdf area": _shown(self.pdf_area),
            "cdf area": _shown(self.cdf_area)
            + _shown(self.relative_cdf_area, "   ({} of the mean)"),
            "Kolmogorov": _shown(self.kolmogorov),
            "cross entropy": _shown(self.cross_entropy)
            + _shown(self.relative_entropy, "   (relative {})"),
            "moment errors": "   ".join(_shown(error) for error in self.moment_errors).strip(),
        }
        return "\n".join(["Goodness of fit", *aligned({k: v for k, v in rows.items() if v})])


@quiet
def goodness_of_fit(fit: Result | AbstractDistribution, target: TargetLike) -> GoodnessOfFit:
    """Measure a result or a distribution against a target.

    A censored sample is represented by its Kaplan-Meier estimate, as far as that reaches.

    Args:
        fit: A result, or one distribution.
        target: A sample, a density or moments.

    Returns:
        Every measure that the target defines.

    Raises:
        InputError: If either is traced, or the fit is a stack.

    Examples:
        >>> measures = ph.goodness_of_fit(ph.PH([1.0], [[-2.0]]), ph.PH([1.0], [[-1.0]]))
        >>> round(measures.kolmogorov, 4), round(measures.relative_entropy, 4)
        (0.25, 0.3069)
    """
    if is_traced(fit, target):
        raise InputError(
            "goodness_of_fit cannot run under jit, vmap or grad: call the losses instead."
        )
    kernel, target = kernel_of(single(distribution_of(fit), "goodness_of_fit")), as_target(target)
    view = view_of(target)
    moments = [_if_defined(lambda k=k: view.moments(k)[-1]) for k in (1, 2, 3)]  # type: ignore[misc]
    errors = tuple(
        m and float(abs(own / m - 1)) for m, own in zip(moments, kernel.moments(3), strict=True)
    )
    if not isinstance(view, DistributionView):
        return GoodnessOfFit(None, None, None, None, None, None, errors)
    large = isinstance(view, SampleView) and len(view.rows.exact.values) > _MOST_STEPS

    def measure(loss: Callable[[AbstractTarget], AbstractLoss], level: int | None) -> float | None:
        return _if_defined(lambda: term_of(loss(target), level, kernel.step).value(kernel))

    level = _THINNED_LEVEL if large else None
    area = measure(losses.cdf_area, level)
    cross = measure(losses.nll, None)
    entropy = view.entropy(kernel.step)
    return GoodnessOfFit(
        pdf_area=measure(losses.pdf_area, level),
        cdf_area=area,
        relative_cdf_area=None if area is None or moments[0] is None else area / moments[0],
        kolmogorov=measure(losses.kolmogorov, level),
        cross_entropy=cross,
        relative_entropy=None if cross is None or entropy is None else cross - entropy,
        moment_errors=errors,
    )


def _if_defined(measure: Callable[[], Scalar]) -> float | None:
    """Returns the measure, or None if the target refuses it.

    A target refuses what censoring or a heavy tail leaves undefined.
    """
    try:
        return float(measure())
    except InputError as error:
        if passed_through_user_code(error):
            raise
        return None


def _shown(value: float | None, template: str = "{}") -> str:
    return "" if value is None else template.format(f"{value:.4g}")
