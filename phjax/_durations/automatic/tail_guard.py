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

# A tail is thinly known if the sample, or the part of it in the slowest phase, is below these.
_FEW_ROWS, _FEW_IN_THE_TAIL = 200, 20
# The limits of the guard's mean, as multiples of the longest time.
_LEAST_REACH, _MOST_REACH = 1.5, 1e4
# The guard's weight stands for at most this share of one row.
_MOST_OF_A_ROW = 0.1


def needs_guard(view: SampleView, optimum: Optimum) -> bool:
    """Whether the rows are few, or those that pass through the fit's slowest phase are."""
    chain, rows = cast(PhaseKernel, optimum.score.kernel).dense(), float(view.rows.total)
    rates = -np.diagonal(chain.generator)
    slowest = int(rates.argmin())
    # Each phase leads only to the next, if anywhere. So the rows that pass through the slowest are
    # those that start in it, or in the unbroken run of phases before it.
    leads_onward = np.diagonal(chain.matrix, 1) > 0
    first = np.flatnonzero(np.append(True, ~leads_onward[:slowest]))[-1]
    in_the_tail = rows * chain.alpha[first : slowest + 1].sum()
    return rows < _FEW_ROWS or bool(in_the_tail < _FEW_IN_THE_TAIL)


def guarded(problem: DurationProblem, view: SampleView, optimum: Optimum) -> Optimum:
    """The optimum with a guard added to its distribution. Its point stays as it was fitted.

    The guard is one exponential branch: see "The guard" in docs/method.md. The problem must be a
    likelihood with no constraints.
    """
    chain, rows = cast(PhaseKernel, optimum.score.kernel).dense(), float(view.rows.total)

    # The guard's mean lies beyond the longest time, and the further the heavier the tail.
    median = float(problem.summary.quantile(np.array(0.5))) * (problem.step or problem.scale)
    reach = float(np.clip(math.sqrt(view.horizon() / median), _LEAST_REACH, _MOST_REACH))
    mean = view.horizon() * reach

    # Its weight adds 1 / (2 sqrt(rows)) of the variance, which is well within the standard error.
    first, second = chain.moments(2, mean)
    weight = (second - first**2) / (4 * math.sqrt(rows))
    weight = float(np.clip(weight, 1e-20, _MOST_OF_A_ROW / rows))

    # It becomes a last phase that no other leads to, and the loss is scored again.
    matrix = np.pad(chain.matrix, (0, 1))
    matrix[-1, -1] = -1 / mean if problem.step is None else 1 - problem.step / mean
    alpha = np.append(chain.alpha * (1 - weight), weight * chain.alpha.sum())
    kernel = kernel_of(as_phase_type(chain.with_matrix(alpha, matrix)))
    values = [float(problem.criterion(None).loss.value(kernel))]
    return optimum._replace(score=optimum.score._replace(kernel=kernel, values=values))
