"""Cumani's canonical forms of acyclic distributions, continuous and discrete.

With T = B - I the two cases have the same algebra: a rate stands for a chance to move on.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Float

from phjax._durations.distributions.phase_type import (
    AbstractPhaseType,
    as_phase_type,
    matrix_kernel,
)
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._errors import InputError
from phjax._numerics.backend import is_traced
from phjax._numerics.stacks import for_each_member

Dist = TypeVar("Dist", bound=AbstractPhaseType)


class Chain(NamedTuple):
    """A chain of phases in series, entered by `alpha` and left only from the last phase."""

    alpha: Float[np.ndarray, " n"]
    rates: Float[np.ndarray, " n"]

    @property
    def size(self) -> int:
        """The number of its parameters; for a stack, of each member's."""
        return 2 * self.rates.shape[-1]

    def mean(self) -> float:
        return float(np.cumsum(self.alpha) @ (1 / self.rates))

    def generator(self) -> Float[np.ndarray, "n n"]:
        return np.diag(-self.rates) + np.diag(self.rates[:-1], 1)

    def sorted(self) -> Chain:
        """The same distribution with its slowest phase first. The chain may be a stack."""
        shape = self.rates.shape
        alphas, rates = (part.reshape(-1, shape[-1]).tolist() for part in self)
        for chain in zip(alphas, rates, strict=True):
            _sort_in_place(*chain)
        return Chain(np.array(alphas).reshape(shape), np.array(rates).reshape(shape))

    def lengthened(self, order: int) -> Chain:
        """The same distribution, with unused phases in front."""
        extra = order - len(self.rates)
        return Chain(
            np.concatenate([np.zeros(extra), self.alpha]),
            np.concatenate([np.full(extra, self.rates[0]), self.rates]),
        )


def _sort_in_place(alpha: list[float], rates: list[float]) -> None:
    """Insertion sort of the rates, in which each swap moves weight to keep the distribution."""
    for last in range(1, len(rates)):
        i = last
        while i and rates[i - 1] > rates[i]:
            # A slow phase alone is the fast one, preceded at times by the slow one.
            moved = alpha[i] * (1 - rates[i] / rates[i - 1])
            alpha[i - 1], alpha[i] = alpha[i - 1] + moved, alpha[i] * rates[i] / rates[i - 1]
            rates[i - 1], rates[i] = rates[i], rates[i - 1]
            i -= 1


def is_acyclic(kernel: MatrixKernel) -> bool:
    try:
        topological_order(np.asarray(kernel.generator))
    except InputError:
        return False
    return True


def topological_order(generator: Float[np.ndarray, "n n"]) -> list[int]:
    """The phases, each before all that it leads to."""
    jumps = generator > 0
    waiting, order = jumps.sum(0), []
    for _ in generator:
        ready = np.flatnonzero(waiting == 0)
        if len(ready) == 0:
            raise InputError(
                "This distribution has a cycle among its phases, and so no acyclic form. "
                "Use ph.algebra.reduce to fit an acyclic one to it."
            )
        order.append(int(ready[0]))
        waiting = waiting - jumps[ready[0]]
        waiting[ready[0]] = -1
    return order


def to_chain(kernel: MatrixKernel) -> Chain:
    """The first canonical form of an acyclic kernel, without a subtraction that could cancel.

    The phases are taken from the last to the first, and each is inserted into a sorted chain.
    """
    generator, exits = np.asarray(kernel.generator), kernel.exits
    rates, alpha = -np.diagonal(generator), np.asarray(kernel.alpha)
    if np.array_equal(generator, Chain(alpha, rates).generator()):
        return Chain(alpha, rates).sorted()
    # Row i of `entries` is the time from phase i, as weights on a sorted chain of the phases
    # taken so far and, last, on absorption itself.
    entries = np.zeros((kernel.order, 1))
    chain_rates: list[float] = []
    for phase in reversed(topological_order(generator)):
        # The time from this phase is its own, and then that from wherever it leads.
        onward = np.maximum(generator[phase], 0) @ entries
        onward[-1] += exits[phase]
        place = int(np.searchsorted(chain_rates, rates[phase]))
        chain_rates.insert(place, rates[phase])
        own = _preceded(onward / onward.sum(), chain_rates, place)
        entries = _reweighted(entries, chain_rates, place)
        entries[phase] = own
    return Chain(alpha @ entries[:, :-1], np.array(chain_rates))


def _reweighted(entries: np.ndarray, rates: list[float], place: int) -> np.ndarray:
    """The weights that give the same times, on the chain that has gained a phase at `place`."""
    wider = np.concatenate([np.zeros((len(entries), 1)), entries], axis=1)
    for i in range(place):
        skipping = rates[i] / rates[place]
        wider[:, i] += wider[:, i + 1] * (1 - skipping)
        wider[:, i + 1] *= skipping
    return wider


def _preceded(weights: np.ndarray, rates: list[float], place: int) -> np.ndarray:
    """The weights, on the longer chain, of the new phase's time plus that given by `weights`."""
    result = np.append(weights[: place + 1], np.zeros(len(weights) - place))
    carried = 0.0
    for i in range(len(weights) - 1, place, -1):
        carried += weights[i]
        direct = rates[place] / rates[i]
        result[i], carried = carried * direct, carried * (1 - direct)
    result[place] += carried
    return result


def coxian_generator(chain: Chain) -> Float[np.ndarray, "n n"]:
    """The generator of the third canonical form: fastest phase first, with an exit from each."""
    reached = np.cumsum(chain.alpha)
    onward = np.divide(
        reached[:-1], reached[1:], out=np.zeros(len(reached) - 1), where=reached[1:] > 0
    )
    return np.diag(-chain.rates[::-1]) + np.diag((onward * chain.rates[1:])[::-1], 1)


def canonical(dist: Dist, form: int = 1) -> Dist:
    """An acyclic `PH` or `DPH` in canonical form 1, 2 or 3 (Cumani 1982; Bobbio et al. 2003).

    Form 1 is a series of phases, slowest first, entered anywhere. Form 2 starts in the fastest
    phase and jumps from there into the series of the others. Form 3 is a Coxian chain, fastest
    first. The order and the distribution stay as they are.

    Args:
        dist: The distribution, or a stack of them.
        form: 1, 2 or 3.

    Returns:
        The same distribution, in that form.

    Raises:
        InputError: If its phases have a cycle, or it is traced.

    Examples:
        >>> mixture = ph.PH([0.5, 0.5], [[-4.0, 0.0], [0.0, -1.0]])
        >>> ph.canonical(mixture).alpha.tolist()
        [0.375, 0.625]
    """
    if form not in (1, 2, 3):
        raise InputError(f"form must be 1, 2 or 3, not {form!r}.")
    if is_traced(dist):
        raise InputError(
            "canonical sorts the phases by their rates, which it cannot do under jit, vmap or "
            "grad. Convert the distribution outside."
        )

    def converted(member: AbstractPhaseType) -> AbstractPhaseType:
        return as_phase_type(canonical_form(matrix_kernel(member, "A canonical form"), form))

    return cast(Dist, for_each_member(converted, dist))


def canonical_form(kernel: MatrixKernel, form: int) -> MatrixKernel:
    chain = to_chain(kernel)
    mass = chain.alpha.sum()
    alpha, generator = chain.alpha, chain.generator()
    if form > 1:
        alpha = mass * np.eye(kernel.order)[0]
    if form == 2:
        generator = np.zeros_like(generator)
        generator[1:, 1:] = chain.generator()[:-1, :-1]
        generator[0] = chain.rates[-1] * np.append(-1, chain.alpha[:-1] / (mass or 1.0))
    if form == 3:
        generator = coxian_generator(chain)
    return kernel.with_matrix(
        alpha, generator + np.eye(kernel.order) if kernel.discrete else generator
    )
