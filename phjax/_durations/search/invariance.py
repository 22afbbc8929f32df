"""Whether a user's functions see only a distribution, or also the phases that represent it.

That is found by trying them on several representations of one distribution. It only ever allows a
shortcut: a function that fails the trial, or on which it says nothing, is given the model's own
phases, and every fit is scored on those.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from phjax._durations.distributions.canonical import Chain, canonical_form
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.kernels.discrete import DiscreteKernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.setting import DurationSetting
from phjax._engine.objectives.terms import FunctionTerm
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import quiet

# Means to try, over the target's: at some, a queue is unstable or a penalty is flat.
_MEANS = (1.0, 0.2, 5.0)


class Invariance:
    """A test of whether one problem's user functions depend on the phases.

    It remembers its answer for each order, so that the functions are tried only once. `around`
    makes the model's kind of distribution from the phases of a trial.
    """

    def __init__(
        self,
        functions: Sequence[FunctionTerm],
        setting: DurationSetting,
        scale: float,
        around: Callable[[Kernel], Kernel],
    ) -> None:
        self._functions, self._setting, self._scale = functions, setting, scale
        self._around = around
        self._known: dict[tuple[int, ...], bool] = {}

    def ignores_phases(self, order: int) -> bool:
        """Whether the functions agree on several forms of one distribution of this order."""
        # One phase has only one representation.
        return order == 1 or self._holds((order,), lambda mean: self._rearranged(order, mean))

    def ignores_padding(self, order: int, padded: int) -> bool:
        """Whether the functions also stay the same when idle phases pad the order to `padded`."""

        def pair(mean: float) -> list[list[MatrixKernel]]:
            own = self._kernel(self._chain(order, mean))
            return [[own, own.lengthened(padded)]]

        return self.ignores_phases(padded) and self._holds((order, padded), pair)

    def _holds(
        self, key: tuple[int, ...], groups: Callable[[float], list[list[MatrixKernel]]]
    ) -> bool:
        """Whether the functions agree within each group, and could be evaluated on some."""
        if not self._functions:
            return True
        if key not in self._known:
            trials = [
                [self._values(kernel) for kernel in group]
                for mean in _MEANS
                for group in groups(mean)
            ]
            self._known[key] = _agree(trials)
        return self._known[key]

    @quiet
    def _values(self, phases: MatrixKernel) -> np.ndarray | None:
        """The functions' values, or None if phjax refuses what one asks of this distribution."""
        kernel = self._setting.applied(self._around(phases))
        return unless_refused(
            lambda: np.concatenate([f.observe(kernel) for f in self._functions], axis=None), None
        )

    def _rearranged(self, order: int, mean: float) -> list[list[MatrixKernel]]:
        """Two groups of kernels, each of which holds one distribution in several forms."""
        # The first is a chain as it is, with its phases reversed, and in the third canonical form.
        full = self._kernel(self._chain(order, mean))
        backwards = full.with_matrix(full.alpha[::-1], full.matrix[::-1, ::-1])

        # The second is a shorter chain, behind an idle phase that is very slow or very fast.
        alpha, rates = self._chain(order - 1, mean)
        slowest = rates.min() / 1e3
        fastest = 1.0 if self._setting.step else 1e3 * rates.max()
        idle = [Chain(np.append(0.0, alpha), np.append(rate, rates)) for rate in (slowest, fastest)]
        return [[full, backwards, canonical_form(full, 3)], [self._kernel(each) for each in idle]]

    def _chain(self, order: int, mean: float) -> Chain:
        """A fixed random chain of this order, scaled by `mean` times the problem's scale."""
        rng, step = np.random.default_rng(order), self._setting.step
        chain = Chain(rng.dirichlet(np.full(order, 3.0)), np.sort(rng.uniform(1, 3, order)))
        rates = chain.rates * chain.mean() / (mean * self._scale)
        return chain._replace(rates=rates if step is None else 1 / (1 + 1 / (rates * step)))

    def _kernel(self, chain: Chain) -> MatrixKernel:
        if self._setting.step is None:
            return ContinuousKernel.of(chain.alpha, chain.generator())
        return DiscreteKernel.of(chain.alpha, chain.generator() + np.eye(len(chain.rates)), 1.0)


def _agree(trials: list[list[np.ndarray | None]]) -> bool:
    """Whether the values agree within every group, and are finite in at least one.

    A group that was refused altogether says nothing, but one that was refused in part disagrees.
    """
    informative = False
    for group in trials:
        known = [values for values in group if values is not None]
        if not known:
            continue
        if len(known) < len(group):
            return False
        first = known[0]
        size = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max(initial=0)
        for values in known:
            if values.shape != first.shape:
                return False
            if not np.allclose(values, first, rtol=1e-7, atol=1e-12 * size, equal_nan=True):
                return False
        informative |= bool(np.isfinite(first).all())
    return informative
