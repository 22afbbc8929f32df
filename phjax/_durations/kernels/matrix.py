"""The exact kernel for any phase-type distribution, from the ladder of its matrix."""

from __future__ import annotations

import abc
import collections
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from phjax._durations.kernels.base import Curves, Kernel, counted_loglik
from phjax._errors import InputError
from phjax._numerics import far, ladder, terms, wide
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    binary_floor,
    namespace,
    softmax,
    stop_gradient,
)
from phjax._numerics.query import NONE, Query
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed

# A query is small, and is answered together with others, up to this many terms times phases.
_FEW_ENTRIES = 2**12
# The relative rate of the leak that measures the area under the survival function.
_LEAK = 1e-60
# Once -log sf exceeds this, the chances of the phases, given survival, no longer change.
_SETTLED = 1e8


class ExpectedCounts(NamedTuple):
    """The sufficient statistics of EM, as expectations for one row.

    Attributes:
        starts: The number of starts in each phase.
        times: The time spent in each phase; in discrete time, the steps that stay put.
        moves: The jumps from each phase to each other and, last, to absorption. It is None for an
            Erlang mixture, whose starts and times are those of its branches.
    """

    starts: Float[Array, " n"]
    times: Float[Array, " n"]
    moves: Float[Tensor, "n n+1"] | None


# From a kernel to a function whose gradient holds the expected counts, and to the loss.
CountingLoss = Callable[[Kernel], tuple[Tensor, Tensor]]


class PhaseKernel(Kernel):
    """A kernel of a phase-type distribution, which therefore has a matrix."""

    @abc.abstractmethod
    def dense(self) -> MatrixKernel:
        """The same distribution, with its whole matrix written out."""

    def expected_counts(self, counting_loss: CountingLoss) -> tuple[Array, ExpectedCounts]:
        """The loss, and EM's E-step."""
        return self.dense().expected_counts(counting_loss)

    def complete_loglik(self, counts: ExpectedCounts) -> Tensor:
        """The log-likelihood of fully observed paths with these counts, which EM maximises."""
        return self.dense().complete_loglik(counts)

    def lengthened(self, order: int) -> MatrixKernel:
        return self.dense().lengthened(order)

    def decay_rate(self) -> Scalar:
        return self.dense().decay_rate()

    def _mean_excess(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        return self.dense()._mean_excess(times)


class MatrixKernel(PhaseKernel):
    """A phase-type distribution held as its vector and its matrix, and evaluated by the ladder.

    Attributes:
        alpha: The chance to start in each phase.
        matrix: T, or in discrete time B.
        exits: The rate or chance of absorption from each phase. It is kept because whoever builds
            the chain knows it, without the cancellation of deriving it from the matrix.
        atom: The probability of exactly zero, which is kept for the same reason.
        step: The time that a move takes, or None in continuous time.
        underflow_fallback: Whether the wide ladder takes over where the plain one underflows.
    """

    alpha: Float[Tensor, " n"]
    matrix: Float[Tensor, "n n"]
    exits: Float[Tensor, " n"]
    atom: Scalar
    step: Scalar | None
    underflow_fallback: bool = static()

    discrete: ClassVar[bool]

    @classmethod
    def of(cls, alpha: Tensor, matrix: Tensor, step: Scalar | None = None) -> Self:
        """The kernel whose exits and atom are derived from the matrix and from alpha."""
        # Every answer takes in the atom, which so carries a NaN from anywhere in the chain.
        atom = atom_left_by(alpha) + 0 * stop_gradient(matrix).sum()
        return cls(alpha, matrix, exit_rates(matrix, cls.discrete), atom, step, True)

    @property
    def order(self) -> int:
        return len(self.alpha)

    @property
    def generator(self) -> Float[Tensor, "n n"]:
        """T, or B - I."""
        return self.matrix - np.eye(self.order) if self.discrete else self.matrix

    @property
    def moves(self) -> Float[Tensor, "n n+1"]:
        """The rate or chance of each jump to another phase and, last, of the exit."""
        return namespace(self).column_stack([self.matrix * (1 - np.eye(self.order)), self.exits])

    def clock(self, x: Tensor) -> Tensor:
        """The chain's own time at x, which in discrete time counts moves."""
        return x

    @abc.abstractmethod
    def scaled(self, factor: Scalar) -> Self:
        """The kernel of `factor * X`."""

    def dense(self) -> Self:
        return self

    def with_matrix(self, alpha: Tensor, matrix: Tensor) -> Self:
        """Another chain in the same kind of time."""
        return self.of(alpha, matrix, self.step)

    def with_atom(self, atom: Scalar) -> Self:
        return self.replace(alpha=self.alpha * (1 - atom), atom=atom + (1 - atom) * self.atom)

    def without_underflow_fallback(self) -> Self:
        return self.replace(underflow_fallback=False)

    def as_reported(self) -> Self:
        return self.replace(exits=exit_rates(self.matrix, self.discrete), underflow_fallback=True)

    def lengthened(self, order: int) -> Self:
        """The positive part of a concrete chain, with unused phases in front up to the order."""
        extra = max(order - self.order, 0)
        matrix = np.diag(np.full(extra + self.order, np.diagonal(self.matrix).max()))
        matrix[extra:, extra:] = self.matrix
        return self.with_matrix(np.append(np.zeros(extra), self.alpha / self.alpha.sum()), matrix)

    def walk(self) -> ladder.Walk:
        return ladder.make_walk(self.alpha, self.matrix, self.exits, self.discrete)

    @sealed
    def occupancy(self, clock: Float[Tensor, " t"]) -> Float[Tensor, "t n+1"]:
        """The chance to be in each phase and, last, to have left them."""
        return ladder.transient(self.walk(), clock, NONE)[0]

    @sealed
    def phase_given_alive(self, clock: Float[Tensor, " 1"]) -> Float[Tensor, " n"]:
        """The chance to be in each phase, for a duration that has lasted so long."""
        xp, alive = namespace(self, clock), self.occupancy(clock)[0, :-1]
        trusted = alive.sum() > ladder.SMALLEST

        shares, walk = alive / xp.where(trusted, alive.sum(), 1.0), self.walk()
        if xp is np:
            if trusted:
                return shares
            logs = wide.transient(walk, clock)[0, :-1]
            return softmax(np.where(logs > wide.NOTHING / 2, logs, -np.inf))
        # Under a trace, each phase is one far term, which costs nothing unless it is needed.
        steps = jnp.broadcast_to(clock if walk.rate is None else clock * walk.rate, self.order)
        each = far.FarTerms(
            walk.start, walk.jumps, jnp.eye(self.order, self.order + 1), steps, None
        )
        logs = far.log_terms(self.discrete, each, jnp.broadcast_to(~trusted, self.order))
        return jnp.where(
            trusted, shares, softmax(jnp.where(steps <= ladder.MAX_STEPS, logs, np.nan))
        )

    def expected_counts(self, counting_loss: CountingLoss) -> tuple[Array, ExpectedCounts]:
        def of_parameters(alpha: Array, matrix: Array, exits: Array) -> tuple[Tensor, Tensor]:
            return counting_loss(self.replace(alpha=alpha, matrix=matrix, exits=exits))

        parameters = (self.alpha, self.matrix, self.exits)
        slopes, value = jax.grad(of_parameters, (0, 1, 2), has_aux=True)(*parameters)
        starts, jumps, exits = (p * slope for p, slope in zip(parameters, slopes, strict=True))
        times = jnp.diagonal(jumps if self.discrete else slopes[1])
        return value, ExpectedCounts(starts, times, self.replace(matrix=jumps, exits=exits).moves)

    def complete_loglik(self, counts: ExpectedCounts) -> Tensor:
        assert counts.moves is not None
        diagonal = jnp.diagonal(self.matrix)
        staying = (
            counted_loglik(jnp, counts.times, diagonal)
            if self.discrete
            else counts.times @ diagonal
        )
        return (
            counted_loglik(jnp, counts.starts, self.alpha)
            + counted_loglik(jnp, counts.moves, self.moves)
            + staying
        )

    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        rows = self.occupancy(self.clock(times))
        return Curves(rows[:, :-1] @ self.exits, self.atom + rows[:, -1], rows[:, :-1].sum(1))

    def _survival_area(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        """E[min(X, t)], without the cancellation of the usual formula.

        Every phase leaks, too slowly to matter, into one more that is never left. What gathers
        there is the leak times the area under the survival function.
        """
        xp, held = namespace(self, times), np.eye(self.order + 1)[-1]
        leak = _LEAK / (1.0 if self.discrete else self.typical_time())
        leaking = xp.column_stack([self.matrix, leak * np.ones(self.order)])
        matrix = xp.vstack([leaking, held if self.discrete else 0 * held])
        chain = self.replace(
            alpha=xp.append(self.alpha, 0.0), matrix=matrix, exits=xp.append(self.exits, 0.0)
        )
        clock = self.clock(times)
        rows = chain.occupancy(clock)
        if self.step is None:
            return rows[:, -2] / leak
        return rows[:, -2] / leak * self.step + rows[:, :-2].sum(1) * (times - clock * self.step)

    def decay_rate(self) -> Scalar:
        """Minus the largest eigenvalue of the generator, among the phases that can be reached."""
        xp, own = namespace(self), np.eye(self.order)
        # Squaring finds which phases lead to which, by paths of any length.
        reach = xp.maximum(stop_gradient(self.generator) > 0, own)
        for _ in range(self.order.bit_length()):
            reach = xp.minimum(reach @ reach, 1.0)
        reached, cyclic = (self.alpha > 0) @ reach > 0, reach * reach.T > 0
        rates = -xp.diagonal(self.generator)
        # Eigenvalues are spared every phase that is on no cycle: equal rates would ruin them.
        on_cycle = reached & (cyclic.sum(1) > 1)
        apart = stop_gradient(rates.max()) * (2.0 + np.arange(self.order))
        cycles = xp.where(cyclic & on_cycle[:, None], -self.generator, xp.diag(apart))
        alone = xp.where(reached & ~on_cycle, rates, np.inf).min()
        return xp.minimum(alone, xp.linalg.eigvals(xp.nan_to_num(cycles)).real.min())

    def _mean_excess(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        """The mean time left from each phase, weighted by the chance to be there."""
        xp, clock = namespace(self, times), self.clock(times)
        left = xp.linalg.solve(-self.generator, np.ones(self.order))
        alive = self.occupancy(clock)[:, :-1]
        trusted = alive.sum(1) > ladder.SMALLEST
        means = alive @ left / xp.where(trusted, alive.sum(1), 1.0)
        # Further out, the chances to be in each phase need the wide ladder.
        fallen = -self.log_terms(Query(survival=times))
        over = fallen == np.inf
        if self.step is None:
            # They have settled long before their logarithms lose the digits that tell them apart.
            clock = clock / stop_gradient(xp.maximum(fallen / _SETTLED, 1.0))
        if xp is np:
            for i in np.flatnonzero(~trusted & ~over):
                means[i] = self.phase_given_alive(clock[i : i + 1]) @ left
        else:
            deep = jax.lax.map(
                lambda at: self.phase_given_alive(at[None]) @ left,
                jnp.where(trusted | over, 0.0, clock),
            )
            means = jnp.where(trusted, means, deep)
        if self.step is not None:
            means = (means + clock) * self.step - times
        return xp.where(over, 0.0, means)

    def on_clock(self, query: Query) -> Query:
        """The query in the chain's own time."""
        return Query(*query.columns)

    @sealed
    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        walk, query = self.walk(), self.on_clock(query)
        return self.past_underflow(walk, query, terms.plain_log_terms(walk, query))

    def past_underflow(self, walk: ladder.Walk, query: Query, logs: Tensor) -> Tensor:
        """The plain ladder's answers, with those replaced that are too small to trust."""
        untrusted = terms.untrusted(walk, query, logs)
        if not self.underflow_fallback:
            return namespace(logs).where(untrusted, -np.inf, logs)
        return terms.with_wide_terms(walk, query, logs, untrusted)

    def _resolvent(self, shift: Tensor, factor: Tensor) -> Tensor:
        """alpha (shift I - factor matrix)^-1 exits, for each shift and factor."""
        xp = namespace(self, shift, factor)
        systems = shift[:, None, None] * np.eye(self.order) - factor[:, None, None] * self.matrix
        exits = xp.broadcast_to(self.exits[:, None], (len(systems), self.order, 1))
        try:
            return xp.linalg.solve(systems, exits)[..., 0] @ self.alpha
        except np.linalg.LinAlgError:
            raise InputError("The transform has a pole at one of these points.") from None


def log_terms_of_many(pairs: Sequence[tuple[Kernel, Query]]) -> list[Float[Tensor, " terms"]]:
    """`kernel.log_terms(query)` for each concrete pair.

    The cost of a small query is mostly the overhead of calling NumPy, so small queries on chains of
    one order are answered together.
    """
    logs: dict[int, Tensor] = {}
    alike: dict[tuple[int, bool], dict[int, MatrixKernel]] = collections.defaultdict(dict)
    for i, (kernel, query) in enumerate(pairs):
        if isinstance(kernel, MatrixKernel) and sum(query.sizes) * kernel.order <= _FEW_ENTRIES:
            alike[kernel.order, kernel.discrete][i] = kernel
        else:
            logs[i] = kernel.log_terms(query)
    for kernels in alike.values():
        walks = [kernel.walk() for kernel in kernels.values()]
        queries = [kernel.on_clock(pairs[i][1]) for i, kernel in kernels.items()]
        plain = terms.plain_log_terms_of_many(walks, queries)
        for i, walk, query, own in zip(kernels, walks, queries, plain, strict=True):
            logs[i] = kernels[i].past_underflow(walk, query, own)
    return [logs[i] for i in range(len(pairs))]


@sealed
def _row_deficits(matrix: Float[Tensor, "n n"], total: Scalar) -> Float[Tensor, " n"]:
    """What each row lacks of `total`, with rounding error below zero trimmed away."""
    xp = namespace(matrix)
    # The leading 26 bits of a row add up exactly, so a slow exit survives beside fast jumps.
    grid = stop_gradient(absolute(matrix).max(1, keepdims=True)) + total
    grid = binary_floor(grid) * 2.0**-26
    leading = stop_gradient(xp.round(matrix / grid) * grid)
    exits = (total - leading.sum(1)) - (matrix - leading).sum(1)
    return exits - stop_gradient(xp.minimum(exits, 0.0))


def atom_left_by(alpha: Float[Tensor, " n"]) -> Scalar:
    """`1 - sum(alpha)`, or 0 if that is only rounding error. The derivative is kept either way."""
    rest = 1 - alpha.sum()
    return rest - stop_gradient(namespace(rest).where(rest < 1e-14, rest, 0.0))


def exit_rates(matrix: Float[Tensor, "n n"], discrete: bool) -> Float[Tensor, " n"]:
    """What each row lacks of 0, or in discrete time of 1."""
    return _row_deficits(matrix, 1.0 if discrete else 0.0)
