"""What a target fixes in a distribution of durations: its atom at zero, and its lattice."""

from __future__ import annotations

from typing import final

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.likelihood import LikelihoodKernel
from phjax._engine.kernels import AnyKernel
from phjax._engine.objectives.setting import Setting
from phjax._numerics.backend import Scalar, as_floats
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed


@final
class DurationSetting(Setting):
    """The atom and the step that every distribution of a fit is given.

    Attributes:
        atom: The share of exact zeros. It is its own maximum likelihood estimate.
        step: The time that one move of a discrete model takes, or None in continuous time.
        underflow_fallback: Whether the wide ladder takes over where the plain one underflows.
    """

    atom: Scalar
    step: Scalar | None
    underflow_fallback: bool = static()

    @classmethod
    def of(cls, atom: Scalar, step: Scalar | None) -> DurationSetting:
        return cls(as_floats(atom), step, True)

    def applied(self, kernel: LikelihoodKernel) -> AnyKernel:
        kernel = _with_atom(kernel, self.atom).with_step(self.step)
        return kernel if self.underflow_fallback else kernel.without_underflow_fallback()

    def as_reported(self, kernel: LikelihoodKernel) -> AnyKernel:
        return kernel.as_reported()

    def cheaper(self) -> DurationSetting:
        return self.replace(underflow_fallback=False)

    def landmark(self, kernel: Kernel) -> Scalar:
        """The mean. Where a weight has all but vanished, parameters can move far to no effect."""
        return kernel.moments(1)[0]


@sealed
def _with_atom(kernel: LikelihoodKernel, atom: Scalar) -> LikelihoodKernel:
    return kernel.with_atom(atom)
