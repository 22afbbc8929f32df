"""The Markovian arrival process."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn, Self, final

import numpy as np
from jax import Array, random
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from phjax._arrivals import statistics
from phjax._arrivals.data import Arrivals, Columns, as_arrivals
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.likelihood.counting import exact_table
from phjax._arrivals.likelihood.terms import likelihood_term
from phjax._arrivals.membership import OfArrivals
from phjax._arrivals.sampling import drawn_gaps
from phjax._arrivals.smoothing import phase_chances
from phjax._arrivals.validity import checked_matrices
from phjax._checks import MAX_BUILT_ORDER, positive_scalar, refuse, reject, whole_number
from phjax._durations.distributions.phase_type import PH, matrix_kernel
from phjax._engine.kernels import as_distribution, kernel_of
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    is_traced,
    namespace,
    on_device,
    on_host,
    quiet,
)
from phjax._numerics.records import assemble
from phjax._numerics.stationary import stationary_of_any

_MOST_POWER, _MOST_COUNT = 100, 10_000
UNDERFLOW = (
    "The likelihood cannot be computed: under this process, some observation is all but "
    "impossible. Check that the process is in the data's unit."
)


@final
class MAP(OfArrivals, stacks.Stackable):
    r"""A Markovian arrival process: a hidden Markov chain, some of whose moves bring an arrival.

    With $\phi$ the stationary chance of each phase at an arrival, the gaps have the joint density

    $$f(x_1, \dots, x_k) = \phi\, e^{D_0 x_1} D_1 \cdots e^{D_0 x_k} D_1 \mathbf 1.$$

    The process is these two arrays and nothing else. Leading axes make a stack, whose axes come
    first in every answer, or last in `sample`.

    Args:
        D0: The rates of the moves with no arrival. Its diagonal is minus each phase's total rate.
        D1: The rates of the moves with an arrival, which may keep the phase.

    Raises:
        InputError: If a rate is negative, a row of `D0 + D1` does not sum to zero, or the process
            has no single long run with arrivals. The message names the entry.

    Examples:
        >>> bursty = ph.arrivals.MAP([[-10.1, 0.1], [0.1, -1.1]], [[10.0, 0.0], [0.0, 1.0]])
        >>> round(float(bursty.rate()), 6), round(float(bursty.autocorrelation(1)), 3)
        (5.5, 0.354)
    """

    D0: Float[Array, "*batch n n"]
    D1: Float[Array, "*batch n n"]

    def __init__(
        self, D0: Float[ArrayLike, "*batch n n"], D1: Float[ArrayLike, "*batch n n"]
    ) -> None:
        self.D0, self.D1 = checked_matrices(D0, D1)

    @classmethod
    def poisson(cls, rate: ArrayLike) -> MAP:
        """The Poisson process with this rate, whose gaps are exponential and independent."""
        matrix = np.ones((1, 1)) * positive_scalar(rate, "rate")
        return _unchecked(-matrix, matrix)

    @classmethod
    def renewal(cls, gap: PH) -> MAP:
        """The process whose gaps are independent, with this distribution."""
        kernel = matrix_kernel(gap, "A renewal process")
        if kernel.discrete:
            raise InputError("An arrival process runs in continuous time, so it needs a PH.")
        validity = refuse(
            kernel.atom > 1e-12, "The gap has an atom at zero, but arrivals come one at a time."
        )
        return _unchecked(kernel.matrix * validity, kernel.exits[:, None] * kernel.alpha * validity)

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.D0.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a stack, and () for a single process."""
        return stacks.common_shape(self.D0.shape[:-2], self.D1.shape[:-2])

    def __getitem__(self, key: Any) -> MAP:
        """A member of a stack, or a smaller stack."""
        if not (batch := self.batch_shape):
            raise TypeError("This is one process, not a stack, so it has no members.")
        places, flat = np.arange(math.prod(batch)).reshape(batch)[key], self._flattened(batch)
        return _unchecked(flat.D0[places], flat.D1[places])

    def __repr__(self) -> str:
        host = on_host(self)
        return f"MAP(D0={host.D0!r},\n    D1={host.D1!r})"

    # A type checker that saw this would accept any misspelt name.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            is_of_gap = not name.startswith("_") and hasattr(PH, name)
            hint = f" For one gap, write process.gap().{name}." if is_of_gap else ""
            raise AttributeError(f"A MAP has no attribute {name!r}.{hint}", name=name, obj=self)

    def rate(self) -> Float[Array, "*batch"]:
        """The mean number of arrivals in a unit of time."""
        return self._of_each(lambda kernel: kernel.rate)

    def stationary(self) -> Float[Array, "*batch n"]:
        """The share of the time that is spent in each phase."""
        return self._of_each(lambda kernel: kernel.stationary)

    def gap(self) -> PH:
        """The distribution of one gap."""
        return assemble(PH, alpha=self._of_each(lambda kernel: kernel.alpha), T=self.D0)

    def autocorrelation(self, lags: ArrayLike) -> Float[Array, "..."]:
        """The correlation of two gaps that are each of these whole numbers of arrivals apart."""
        return self._at_each(statistics.autocorrelations, checked_lags(lags, least=0))

    def joint_moment(self, first: int, second: int, lags: ArrayLike = 1) -> Float[Array, "..."]:
        """E[X^first Y^second], where the gap Y comes each of `lags` arrivals after the gap X."""
        first, second = (whole_number(each, "A power", 0, _MOST_POWER) for each in (first, second))
        return self._at_each(
            lambda kernel, lags: statistics.joint_moments(kernel, first, second, lags),
            checked_lags(lags, least=1),
        )

    def dispersion(self, windows: ArrayLike) -> Float[Array, "..."]:
        """The index of dispersion: the variance of the count in a window, over its mean.

        It is 1 for a Poisson process. `windows` holds the lengths of the windows.
        """
        return self._at_each(statistics.dispersions, checked_windows(windows))

    def count_probabilities(self, window: ArrayLike, most: int) -> Float[Array, "*batch most+1"]:
        """The chance of 0, 1, ..., `most` arrivals in a window of this length, at any time."""
        size = whole_number(most, "most", least=0, most=_MOST_COUNT) + 1
        length = positive_scalar(window, "window")

        def of_one(kernel: ProcessKernel) -> Tensor:
            matrices, log_scales = exact_table(kernel.matrix, kernel.arrivals, length, size)
            return matrices.sum(2) @ kernel.stationary * namespace(log_scales).exp(log_scales)

        return self._of_each(of_one)

    def loglik(self, data: Arrivals | Columns) -> Float[Array, "*batch"]:
        """The log-likelihood of a `Trace`, of `Counts`, or of gaps in order, summed over them all.

        Gaps start from the stationary phase at an arrival, and counts from that at any time.
        """
        term = likelihood_term(as_arrivals(data), None)
        total = self._of_each(lambda kernel: -term.value(kernel) * term.size)
        if not is_traced(total):
            refuse(np.isnan(total), UNDERFLOW)
        return total

    def phase_probabilities(self, data: Arrivals | Columns) -> Float[Array, "*batch rows n"]:
        """The chance of each phase at the start of each gap or interval, given all of the data.

        It cannot be traced.
        """
        if is_traced(self, data):
            raise InputError("phase_probabilities cannot run under jit, vmap or grad.")
        return self._of_each(lambda kernel: phase_chances(as_arrivals(data), kernel))

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, " count *batch"]:
        """This many gaps in a row, from the stationary phase at an arrival.

        They come by inversion, so they are differentiable in the parameters.
        """
        count, batch = whole_number(count, "count"), self.batch_shape
        uniforms = on_host(random.uniform(key, (*batch, count)))

        def of_one(process: MAP, own: Tensor) -> Tensor:
            kernel = process._kernel()
            return drawn_gaps(kernel, kernel.alpha, on_host(own))[1]

        if not batch:
            return on_device(of_one(self, uniforms))
        gaps = stacks.map_members(
            of_one, batch, self._flattened(batch), uniforms.reshape(-1, count)
        )
        return on_device(namespace(gaps).moveaxis(on_host(gaps), -1, 0))

    def scaled(self, factor: ArrayLike) -> MAP:
        """The process with every gap multiplied by this factor, and so its rate divided by it."""
        host, divisor = on_host(self), positive_scalar(factor, "factor")
        return _unchecked(host.D0 / divisor, host.D1 / divisor)

    def thinned(self, share: ArrayLike) -> MAP:
        """The process that keeps each arrival with this chance, independently of the others."""
        host, kept = on_host(self), positive_scalar(share, "share")
        kept = kept * refuse(kept > 1, lambda: f"share must be at most 1, not {share!r}.")
        # The diagonal is made anew, since adding to it would cancel its digits for a small share.
        silent, D1 = (host.D0 + (1 - kept) * host.D1) * (1 - np.eye(self.order)), kept * host.D1
        return _unchecked(silent - np.eye(self.order) * (silent + D1).sum(-1, keepdims=True), D1)

    def superposed(self, other: MAP) -> MAP:
        """The arrivals of this process and of an independent one together.

        Its order is the product of theirs.
        """
        if not isinstance(other, MAP):
            raise TypeError(f"Only a MAP can be superposed, not a {type(other).__name__}.")
        order = whole_number(self.order * other.order, "The order of the two", most=MAX_BUILT_ORDER)
        batch = stacks.common_shape(self.batch_shape, other.batch_shape)

        def kronecker_sum(own: Tensor, others: Tensor) -> Tensor:
            first = own[..., :, None, :, None] * np.eye(other.order)[:, None, :]
            second = np.eye(self.order)[:, None, :, None] * others[..., None, :, None, :]
            return (first + second).reshape(*batch, order, order)

        one, two = on_host((self, other))
        return _unchecked(kronecker_sum(one.D0, two.D0), kronecker_sum(one.D1, two.D1))

    @property
    def _most_parameters(self) -> int:
        """The dimension of the processes of this order, however a model writes them."""
        return self.order**2

    @quiet
    def _kernel(self) -> ProcessKernel:
        if self.batch_shape:
            raise InputError(
                f"This takes one process, not a stack of shape {self.batch_shape}. Take a member "
                "with stack[i]."
            )
        D0, D1 = as_floats(self.D0), as_floats(self.D1)
        return ProcessKernel.of_matrices(D0, D1, stationary_of_any(D0 + D1))

    def _flattened(self, shape: stacks.Shape) -> Self:
        D0, D1 = (stacks.flattened(as_floats(each), 2, shape) for each in (self.D0, self.D1))
        return assemble(type(self), D0=D0, D1=D1)

    @quiet
    def _of_each(self, function: Callable[[ProcessKernel], Scalar]) -> Array:
        return on_device(stacks.for_each_member(lambda one: function(one._kernel()), self))

    def _at_each(
        self, function: Callable[[ProcessKernel, Tensor], Tensor], points: Tensor
    ) -> Array:
        """The function of each member at all the points, which are NaN if they are invalid."""
        flat = points.ravel()
        return self._of_each(lambda k: (function(k, flat) + 0 * flat).reshape(points.shape))


def checked_lags(given: ArrayLike, least: int) -> Tensor:
    lags = as_floats(given)
    is_bad = ~((lags >= least) & (lags < 2.0**53)) | (lags % 1 != 0)
    return lags * reject(is_bad, lags, "lags", f"a lag must be a whole number, at least {least}.")


def checked_windows(given: ArrayLike) -> Tensor:
    windows = as_floats(given)
    is_bad = ~((windows >= 0) & (windows < np.inf))
    return windows * reject(
        is_bad, windows, "windows", "a window must be finite, and not negative."
    )


def as_process(kernel: ProcessKernel) -> MAP:
    return _unchecked(kernel.matrix, kernel.arrivals)


def _unchecked(D0: Tensor, D1: Tensor) -> MAP:
    return assemble(MAP, D0=on_device(D0), D1=on_device(D1))


kernel_of.register(MAP, MAP._kernel)
as_distribution.register(ProcessKernel, as_process)
