"""The continuous and the discrete phase-type distribution."""

from __future__ import annotations

import abc
from typing import Self, TypeVar, final

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import positive_scalar, reject
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.derived import DerivedKernel
from phjax._durations.distributions.validity import checked_parameters
from phjax._durations.kernels.continuous import ContinuousKernel, erlang_branches
from phjax._durations.kernels.discrete import DiscreteKernel
from phjax._durations.kernels.erlang import MOST_SUMMED_PHASES, ErlangKernel
from phjax._durations.kernels.matrix import MatrixKernel, PhaseKernel, atom_left_by
from phjax._engine.family import BuiltInMember
from phjax._engine.kernels import as_distribution
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import Scalar, Tensor, as_floats, is_traced, on_device, on_host, quiet
from phjax._numerics.records import assemble
from phjax._numerics.stacks import for_each_member

Dist = TypeVar("Dist", bound=AbstractDistribution)


class AbstractPhaseType(AbstractDistribution):
    """The distribution of the time until a finite Markov chain is absorbed: a `PH` or a `DPH`."""

    alpha: Float[Array, "*batch n"]

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.alpha.shape[-1]

    @property
    def atom(self) -> Float[Array, "*batch"]:
        """The probability of exactly zero, `1 - sum(alpha)`."""
        return on_device(for_each_member(lambda dist: dist._kernel().atom, self))

    def logpdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, accurate however small that is."""
        return self._elementwise(lambda kernel, x: kernel.logpdf(x), x=x)

    def logsf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log P(X > x), accurate however small the probability."""
        return self._elementwise(lambda kernel, x: kernel.logsf(x), x=x)

    @property
    def _most_parameters(self) -> int:
        """The dimension of the distributions of this order, however a model writes them."""
        return 2 * self.order - 1

    @abc.abstractmethod
    def _kernel(self) -> PhaseKernel: ...

    def _kernel_for_losses(self) -> PhaseKernel:
        return self._kernel()


class PH(AbstractPhaseType):
    r"""The time to absorption of a Markov chain that starts by `alpha` and moves by `T`.

    $$P(X > x) = \alpha e^{Tx} \mathbf 1, \qquad f(x) = \alpha e^{Tx} (-T \mathbf 1), \qquad
    E[X^k] = k!\, \alpha (-T)^{-k} \mathbf 1$$

    The distribution is these two arrays and nothing else, so editing or differentiating them does
    what it says. The methods are those of `AbstractDistribution`.

    Args:
        alpha: The chance to start in each phase. `1 - sum(alpha)` is an atom at zero.
        T: The rates between phases; the diagonal is minus each phase's total rate. Leading axes,
            here or on `alpha`, make a stack.

    Raises:
        InputError: If a probability or a rate is negative, a row of `T` has a positive sum, or the
            chain can fail to end. The message names the entry.

    Examples:
        >>> erlang = ph.PH([1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]])
        >>> float(erlang.mean()), round(float(erlang.sf(1.0)), 4)
        (1.0, 0.406)
    """

    T: Float[Array, "*batch n n"]

    def __init__(
        self, alpha: Float[ArrayLike, "*batch n"], T: Float[ArrayLike, "*batch n n"]
    ) -> None:
        self.alpha, self.T = checked_parameters(alpha, T, discrete=False)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a stack, and () for a single distribution."""
        return stacks.common_shape(self.alpha.shape[:-1], self.T.shape[:-2])

    def __repr__(self) -> str:
        host = on_host(self)
        return f"PH(alpha={host.alpha!r},\n   T={host.T!r})"

    @quiet
    def _kernel(self) -> PhaseKernel:
        alpha, matrix = as_floats(self.alpha), as_floats(self.T)
        # The ladder's cost grows with the cube of the order, so a large Erlang mixture avoids it.
        if self.order > MOST_SUMMED_PHASES:
            branches = erlang_branches(alpha, matrix)
            if branches is not None:
                return ErlangKernel(*branches, atom_left_by(alpha), self.order, True)
        return ContinuousKernel.of(alpha, matrix)

    def _flattened(self, shape: stacks.Shape) -> Self:
        alpha, T = _flat(self.alpha, 1, shape), _flat(self.T, 2, shape)
        return assemble(type(self), alpha=alpha, T=T)


@final
class DPH(AbstractPhaseType):
    r"""`step` times the number of moves that a chain makes, by `B`, until it is absorbed.

    $$P(X = k \cdot \text{step}) = \alpha B^{k-1} (\mathbf 1 - B \mathbf 1)$$

    Methods take and return times in the unit of `step`. `pdf` and `logpdf` are other names for
    `pmf` and `logpmf`.

    Args:
        alpha: The chance to start in each phase. `1 - sum(alpha)` is an atom at zero.
        B: The probabilities of moving between phases in one step.
        step: The time that one move takes.

    Raises:
        InputError: If a probability is negative, a row of `B` adds up to more than 1, or the chain
            can fail to end.

    Examples:
        >>> geometric = ph.DPH([1.0], [[0.5]])
        >>> float(geometric.pmf(3)), float(geometric.mean())
        (0.125, 2.0)
    """

    B: Float[Array, "*batch n n"]
    step: Scalar

    def __init__(
        self,
        alpha: Float[ArrayLike, "*batch n"],
        B: Float[ArrayLike, "*batch n n"],
        step: ArrayLike = 1.0,
    ) -> None:
        alpha, self.B = checked_parameters(alpha, B, discrete=True)
        if np.ndim(step) == 0:
            self.step = positive_scalar(step, "step")
        else:
            steps = as_floats(step)
            bad = ~((steps > 0) & (steps < np.inf))
            reject(bad, steps, "step", "it must be positive and finite.")
            self.step = jax.numpy.where(bad, np.nan, steps) if is_traced(bad) else on_device(steps)
        self.alpha = alpha + 0 * self.step[..., None] if is_traced(self.step) else alpha  # type: ignore[index]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a stack, and () for a single distribution."""
        return stacks.common_shape(self.alpha.shape[:-1], self.B.shape[:-2], np.shape(self.step))

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X = k), which is 0 unless k is a multiple of the step."""
        return self._elementwise(DiscreteKernel.pdf, k=k)

    def logpmf(self, k: ArrayLike) -> Float[Array, "..."]:
        """log P(X = k), accurate however small the probability."""
        return self._elementwise(DiscreteKernel.logpdf, k=k)

    def hazard(self, k: ArrayLike) -> Float[Array, "..."]:
        """P(X = k | X >= k), and 1 once the support has ended."""
        return self._elementwise(DiscreteKernel.hazard, k=k)

    def pgf(self, z: ArrayLike) -> Array:
        """The generating function E[z^K] of the number of moves K, for real or complex z."""
        return self._elementwise(DiscreteKernel.pgf, z=z)

    def __repr__(self) -> str:
        host = on_host(self)
        return f"DPH(alpha={host.alpha!r},\n    B={host.B!r},\n    step={host.step!r})"

    @quiet
    def _kernel(self) -> DiscreteKernel:
        step = self.step if is_traced(self.step) else float(self.step)
        return DiscreteKernel.of(as_floats(self.alpha), as_floats(self.B), step)

    def _flattened(self, shape: stacks.Shape) -> Self:
        alpha, B = _flat(self.alpha, 1, shape), _flat(self.B, 2, shape)
        return assemble(type(self), alpha=alpha, B=B, step=_flat(self.step, 0, shape))


def _flat(array: Scalar, core_ndim: int, shape: stacks.Shape) -> Tensor:
    return stacks.flattened(as_floats(array), core_ndim, shape)


class NoMatrix(TypeError):
    """The error for a distribution that was given where only a phase-type one will do."""


def matrix_kernel(dist: AbstractDistribution, purpose: str) -> MatrixKernel:
    """The kernel of one `PH` or `DPH`, for what cannot do without a matrix."""
    if isinstance(dist, BuiltInMember):
        raise NoMatrix(f"{purpose} needs a PH or a DPH. {dist._advice_if_misplaced}")
    if not isinstance(dist, AbstractPhaseType):
        share = getattr(dist, "cured_share", 0.0)
        cured = not is_traced(share) and np.any(share)
        given, ended = ("dist.uncured()", " | grep -v inf") if cured else ("dist", "")
        raise NoMatrix(
            f"{purpose} needs a PH or a DPH, not {type(dist).__name__}. Fit one to it first, with "
            f"ph.auto_fit({given}) or ph.fit({given}, order=...), whose notes give the error. From "
            f"the command: phjax sample FIT -n 100000{ended} | phjax auto -"
        )
    return single(dist, purpose)._kernel().dense()


def single(dist: Dist, purpose: str) -> Dist:
    """The distribution itself, after checking that it is not a stack."""
    if dist.batch_shape:
        raise InputError(
            f"{purpose} takes one distribution, not a stack of shape {dist.batch_shape}. "
            "Take a member with stack[i]."
        )
    return dist


def as_phase_type(kernel: PhaseKernel) -> PH | DPH:
    """The distribution as a user would build it, from alpha and the matrix alone."""
    dense = kernel.dense()
    alpha, matrix, step = on_device(dense.alpha), on_device(dense.matrix), dense.step
    if step is None:
        return assemble(PH, alpha=alpha, T=matrix)
    return assemble(DPH, alpha=alpha, B=matrix, step=step if is_traced(step) else float(step))


as_distribution.register(DerivedKernel, lambda kernel: kernel.dist)
as_distribution.register(PhaseKernel, as_phase_type)
