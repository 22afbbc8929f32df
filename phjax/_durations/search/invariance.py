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
    """The trials of one problem's functions, with their outcomes by order.

    `around` makes the model's kind of distribution from the phases of a trial.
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
        """One phase has only one representation."""
        return order == 1 or self._holds((order,), lambda mean: self._rearranged(order, mean))

    def ignores_padding(self, order: int, padded: int) -> bool:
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
        """None where phjax refuses what a function asks of this distribution."""
        kernel = self._setting.applied(self._around(phases))
        return unless_refused(
            lambda: np.concatenate([f.observe(kernel) for f in self._functions], axis=None), None
        )

    def _rearranged(self, order: int, mean: float) -> list[list[MatrixKernel]]:
        """One distribution in three forms; and a shorter one with a slow or a fast idle phase."""
        full, (alpha, rates) = self._kernel(self._chain(order, mean)), self._chain(order - 1, mean)
        backwards = full.with_matrix(full.alpha[::-1], full.matrix[::-1, ::-1])
        fastest = 1.0 if self._setting.step else 1e3 * rates.max()
        idle = [
            Chain(np.append(0.0, alpha), np.append(rate, rates))
            for rate in (rates.min() / 1e3, fastest)
        ]
        return [[full, backwards, canonical_form(full, 3)], list(map(self._kernel, idle))]

    def _chain(self, order: int, mean: float) -> Chain:
        rng, step = np.random.default_rng(order), self._setting.step
        chain = Chain(rng.dirichlet(np.full(order, 3.0)), np.sort(rng.uniform(1, 3, order)))
        rates = chain.rates * chain.mean() / (mean * self._scale)
        return chain._replace(rates=rates if step is None else 1 / (1 + 1 / (rates * step)))

    def _kernel(self, chain: Chain) -> MatrixKernel:
        if self._setting.step is None:
            return ContinuousKernel.of(chain.alpha, chain.generator())
        return DiscreteKernel.of(chain.alpha, chain.generator() + np.eye(len(chain.rates)), 1.0)


def _agree(trials: list[list[np.ndarray | None]]) -> bool:
    informative = False
    for group in trials:
        known = [values for values in group if values is not None]
        if not known:
            continue
        first, size = known[0], np.abs(np.nan_to_num(known[0], posinf=0, neginf=0)).max(initial=0)
        if len(known) < len(group) or not all(
            values.shape == first.shape
            and np.allclose(values, first, 1e-7, 1e-12 * size, equal_nan=True)
            for values in known
        ):
            return False
        informative |= bool(np.isfinite(first).all())
    return informative
