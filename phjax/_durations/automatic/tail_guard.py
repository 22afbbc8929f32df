"""A faint slow phase beside a thinly known tail, so that no later value is absurdly unlikely."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from phjax._durations.distributions.phase_type import as_phase_type
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.problem import DurationProblem
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.kernels import kernel_of
from phjax._engine.search.refinement import Optimum

_FEW_ROWS, _FEW_IN_THE_TAIL = 200, 20


def needs_guard(view: SampleView, optimum: Optimum) -> bool:
    """Whether the rows are few, or those that pass through the fit's slowest phase are."""
    chain, rows = cast(PhaseKernel, optimum.score.kernel).dense(), float(view.rows.total)
    rates = -np.diagonal(chain.generator)
    # Each phase leads only to the next, if anywhere.
    slowest, onward = int(rates.argmin()), np.diagonal(chain.matrix, 1) > 0
    first = np.flatnonzero(np.append(True, ~onward[:slowest]))[-1]
    return rows < _FEW_ROWS or bool(
        rows * chain.alpha[first : slowest + 1].sum() < _FEW_IN_THE_TAIL
    )


def guarded(problem: DurationProblem, view: SampleView, optimum: Optimum) -> Optimum:
    """For a likelihood with no constraints. The point stays as it was fitted.

    The phase's mean lies beyond the longest time, and the further the heavier the tail. Its weight
    adds 1 / (2 sqrt(rows)) to the variance, which is well within the variance's standard error.
    """
    chain, rows = cast(PhaseKernel, optimum.score.kernel).dense(), float(view.rows.total)
    median = float(problem.summary.quantile(np.array(0.5))) * (problem.step or problem.scale)
    mean = view.horizon() * float(np.clip(math.sqrt(view.horizon() / median), 1.5, 1e4))
    first, second = chain.moments(2, mean)
    weight = float(np.clip((second - first**2) / (4 * math.sqrt(rows)), 1e-20, 0.1 / rows))
    matrix = np.pad(chain.matrix, (0, 1))
    matrix[-1, -1] = -1 / mean if problem.step is None else 1 - problem.step / mean
    alpha = np.append(chain.alpha * (1 - weight), weight * chain.alpha.sum())
    kernel = kernel_of(as_phase_type(chain.with_matrix(alpha, matrix)))
    values = [float(problem.criterion(None).loss.value(kernel))]
    return optimum._replace(score=optimum.score._replace(kernel=kernel, values=values))
