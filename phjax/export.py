"""A fit in the form that other tools take. Each function takes a result or a distribution."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from phjax._arrivals.process import MAP
from phjax._arrivals.streams import Draws
from phjax._checks import MAX_BUILT_ORDER, whole_number
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import DPH, PH, as_phase_type, matrix_kernel, single
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.remarks.summary import distribution_of
from phjax._engine.kernels import kernel_of
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._files.disk import PathLike, read_bytes, write_atomically
from phjax._files.tools import empht_text, listed, prism_paths, require_continuous, require_no_atom
from phjax._numerics.backend import Tensor
from phjax._numerics.qbd import generator_of
from phjax._text import printable

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_frozen

__all__ = [
    "from_empht",
    "to_ciw",
    "to_ciw_arrivals",
    "to_empht",
    "to_iterator",
    "to_line",
    "to_prism",
    "to_r",
    "to_scipy",
]

Fit: TypeAlias = Result | AbstractDistribution

# EMpht prints seven digits.
_EMPHT_ROUNDING = 2e-6
_MOST_EMPHT_BYTES = 128 << 20


def to_scipy(fit: Fit) -> rv_frozen:
    """A frozen scipy distribution. For a `DPH`, it counts moves, whatever the step.

    It can be pickled. An atom at zero, or a cured share, counts in `expect` and, as -p log p, in
    `entropy`.

    Args:
        fit: A result, or one distribution of any kind.

    Returns:
        What `scipy.stats.expon()` would be for an exponential.

    Raises:
        InputError: If it is a stack.

    Examples:
        >>> round(float(ph.export.to_scipy(ph.PH([1.0], [[-2.0]])).std()), 9)
        0.5
    """
    from phjax._files.scipy_families import Continuous, Discrete

    dist = single(distribution_of(fit), "An export")
    if isinstance(dist, DPH):
        return Discrete(as_phase_type(_kernel(dist).with_step(1.0)))()
    return Continuous(dist)()


def to_ciw(fit: Fit) -> dict[str, list[float] | list[list[float]]]:
    """The arguments for `ciw.dists.PhaseType(**arguments)`, as Python lists.

    Args:
        fit: A result, or one `PH`.

    Returns:
        `initial_state` and `absorbing_matrix`, with the absorbing state last.

    Raises:
        InputError: If the fit is discrete.

    Examples:
        >>> ph.export.to_ciw(ph.PH([1.0], [[-2.0]]))
        {'initial_state': [1.0, 0.0], 'absorbing_matrix': [[-2.0, 2.0], [0.0, 0.0]]}
    """
    if _process(fit) is not None:
        raise InputError("Ciw's PhaseType has no dependence between gaps. Use to_ciw_arrivals.")
    start, generator = _balanced(require_continuous(_kernel(fit), "ciw"))
    return {"initial_state": start.tolist(), "absorbing_matrix": generator.tolist()}


def to_iterator(fit: Fit | MAP, seed: int | None = None) -> Iterator[float]:
    """Endless random times, for SimPy or any other simulator: `env.timeout(next(gaps))`.

    Args:
        fit: An arrival process, whose gaps come in order; or a distribution of any kind, whose
            draws are independent; or a result.
        seed: By default it is taken from Python's `random` at the first draw, so that `random.seed`
            repeats a simulation.

    Returns:
        An iterator of floats, which can be copied and pickled.

    Raises:
        InputError: If it is a stack.

    Examples:
        >>> gaps = ph.export.to_iterator(ph.arrivals.MAP.poisson(4.0), seed=0)
        >>> round(sum(next(gaps) for _ in range(10_000)) / 10_000, 2)
        0.25
    """
    process = _process(fit)
    dist = single(distribution_of(cast(Fit, fit)), "An export") if process is None else process
    return Draws(dist, None if seed is None else whole_number(seed, "seed", least=0))


def to_ciw_arrivals(fit: Fit | MAP) -> Any:
    """An entry for Ciw's `arrival_distributions` that keeps the dependence between gaps.

    Each simulation draws gaps of its own, which `ciw.seed` repeats.

    Args:
        fit: As for `to_iterator`.

    Returns:
        A `ciw.dists.Distribution`.

    Raises:
        ImportError: If Ciw is not installed.

    Examples:
        >>> ph.export.to_ciw_arrivals(ph.arrivals.MAP.poisson(4.0)).sample() > 0
        True
    """
    from phjax._files.ciw_draws import DrawnTimes

    return DrawnTimes(functools.partial(to_iterator, fit))


def to_line(fit: Fit | MAP) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of the LINE solver's `MAP(D0, D1)` or, for durations, of its `PH(alpha, T)`.

    Args:
        fit: A result, one arrival process, or one `PH`.

    Returns:
        The two NumPy arrays.

    Raises:
        InputError: If the fit is discrete, or has an atom at zero.

    Examples:
        >>> [each.tolist() for each in ph.export.to_line(ph.arrivals.MAP.poisson(4.0))]
        [[[-4.0]], [[4.0]]]
    """
    if (process := _process(fit)) is not None:
        return _balanced_process(process)
    dist = require_no_atom(require_continuous(_kernel(cast(Fit, fit)), "LINE"), "LINE")
    start, generator = _balanced(dist)
    return start[:-1], generator[:-1, :-1]


def to_r(fit: Fit | MAP, name: str = "fit") -> str:
    """R code for a list: `actuar::dphtype(x, fit$prob, fit$rates)` is the density.

    For a `DPH`, the list holds `prob`, `transitions` and `step`. For an arrival process it holds
    `alpha`, `D0` and `D1`, and `do.call(mapfit::map, fit)` makes mapfit's model. That `alpha` is
    the chance of each phase just after an arrival.

    Args:
        fit: A result, or one `PH`, `DPH` or arrival process.
        name: The R variable to assign.

    Returns:
        The code.

    Raises:
        InputError: If the name is not a plain one.

    Examples:
        >>> ph.export.to_r(ph.PH([1.0], [[-2.0]]), "service").splitlines()[:2]
        ['`service` <- list(', '  prob = c(1.0),']
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9._]*", name):
        raise InputError(
            f"'{printable(name)}' is not a plain R name: use letters, digits, . and _."
        )
    if (process := _process(fit)) is not None:
        D0, D1 = _balanced_process(process)
        fields = {"alpha": _in_r(kernel_of(process).alpha), "D0": _in_r(D0), "D1": _in_r(D1)}
    else:
        dist = _kernel(cast(Fit, fit))
        start, generator = _balanced(dist)
        fields = {"prob": _in_r(start[:-1])}
        if dist.discrete:
            fields |= {"transitions": _in_r(dist.matrix), "step": repr(dist.step)}
        else:
            fields["rates"] = _in_r(generator[:-1, :-1])
    entries = ",\n".join(f"  {key} = {value}" for key, value in fields.items())
    return f"`{name}` <- list(\n{entries}\n)\n"


def _in_r(array: Tensor) -> str:
    """R's code for a vector or a square matrix."""
    if array.ndim == 1:
        return f"c({listed(array, ', ')})"
    rows = ",\n".join(f"    {listed(row, ', ')}" for row in array)
    return f"matrix(c(\n{rows}\n  ), nrow = {len(array)}, byrow = TRUE)"


def to_prism(fit: Fit, path: PathLike) -> list[Path]:
    """Write PRISM's explicit .tra, .sta and .lab files, and return their paths.

    Load them with `prism -importmodel NAME.tra,sta,lab -ctmc`, or `-dtmc` for a `DPH`. The
    absorbing state is labelled "done". PRISM starts in one state, so unless the chain does too, it
    gains a first state that leaves the distribution exactly as it is.

    Args:
        fit: A result, or one `PH` or `DPH`.
        path: The files' common name.

    Returns:
        The three paths.

    Raises:
        InputError: If the fit has an atom at zero.

    Examples:
        >>> [path.name for path in ph.export.to_prism(ph.PH([1.0], [[-2.0]]), "service")]
        ['service.tra', 'service.sta', 'service.lab']
    """
    dist = require_no_atom(_kernel(fit), "PRISM")
    moves = np.column_stack([dist.matrix, dist.exits])
    start = int(dist.alpha.argmax())
    if np.count_nonzero(dist.alpha) > 1:
        # The new first state moves as one step of the uniformised chain does, taken from alpha.
        rate = 0.0 if dist.discrete else -np.diagonal(moves).min()
        first = dist.alpha @ (moves + rate * np.eye(*moves.shape))
        moves, start = np.pad(np.vstack([first, moves]), ((0, 0), (1, 0))), 0
    # The absorbing state comes last, with a loop so that PRISM finds no deadlock there.
    done = len(moves)
    moves = np.vstack([moves, np.eye(done + 1)[done]])
    transitions = [f"{i} {j} {float(moves[i, j])!r}" for i, j in np.argwhere(moves > 0)]
    contents = (
        [f"{done + 1} {len(transitions)}", *transitions],
        ["(phase)", *(f"{state}:({state})" for state in range(done + 1))],
        ['0="init" 1="deadlock" 2="done"', f"{start}: 0", f"{done}: 2"],
    )
    paths = prism_paths(path)
    for target, lines in zip(paths, contents, strict=True):
        write_atomically(target, "\n".join(lines) + "\n")
    return paths


def to_empht(fit: Fit, path: PathLike) -> None:
    """Write EMpht's `phases` file: on each line, a starting probability and a row of T.

    Args:
        fit: A result, or one `PH`.
        path: The file.

    Raises:
        InputError: If the fit is discrete, or has an atom at zero.

    Examples:
        >>> ph.export.to_empht(ph.PH([1.0], [[-2.0]]), "phases")
        >>> pathlib.Path("phases").read_text().split()
        ['1.0', '-2.0']
    """
    write_atomically(path, empht_text(_kernel(fit)))


def from_empht(path: PathLike) -> PH:
    """Read EMpht's `phases` file, mending the sums that its seven digits leave slightly off.

    Args:
        path: The file.

    Returns:
        The distribution.

    Raises:
        InputError: If it is not n rows of n + 1 numbers that make a distribution.

    Examples:
        >>> ph.export.to_empht(ph.PH([1.0], [[-2.0]]), "phases")
        >>> float(ph.export.from_empht("phases").mean())
        0.5
    """
    content = read_bytes(path, _MOST_EMPHT_BYTES)
    tokens = content.split(maxsplit=MAX_BUILT_ORDER * (MAX_BUILT_ORDER + 1))
    order = int(np.sqrt(len(tokens)))
    try:
        table = np.array([float(token) for token in tokens]).reshape(max(order, 1), order + 1)
    except ValueError:
        raise InputError(
            f"{printable(path, 200)} is not an EMpht phases file: n rows of n + 1 numbers."
        ) from None
    alpha, T = table[:, 0], table[:, 1:]
    # Rounding can leave a row of T with a sum just above 0, which its diagonal then absorbs.
    sums = T.sum(1)
    T = T - np.diag(np.where((sums > 0) & (sums < -_EMPHT_ROUNDING * np.diagonal(T)), sums, 0))
    return PH(alpha / alpha.sum() if abs(alpha.sum() - 1) < _EMPHT_ROUNDING else alpha, T)


def _process(fit: Fit | MAP) -> MAP | None:
    """The arrival process that this is or holds, if any."""
    dist = fit.dist if isinstance(fit, Result) else fit
    return dist if isinstance(dist, MAP) else None


def _kernel(fit: Fit) -> MatrixKernel:
    return matrix_kernel(distribution_of(fit), "An export")


def _balanced(
    dist: MatrixKernel,
) -> tuple[Float[np.ndarray, " states"], Float[np.ndarray, "states states"]]:
    """Returns the start vector and the generator, with the absorbing state last.

    Strict readers demand that these sum to exactly 1 and 0. So each entry is moved by a last bit,
    onto a grid on which sums are exact in any order.
    """
    start = _on_grid(np.append(dist.alpha, dist.atom))
    start[start.argmax()] += 1 - start.sum()
    moves = dist.moves
    moves = np.vstack([_on_grid(moves), np.zeros(dist.order + 1)])
    # Adding 0.0 turns any -0.0 into 0.0.
    return start, moves - np.diag(moves.sum(1)) + 0.0


def _balanced_process(process: MAP) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n n"]]:
    """Returns D0 and D1, with a diagonal that makes each row of their sum as near 0 as can be.

    They are not moved onto a grid, where a very slow switch between phases would round to nothing.
    """
    kernel = kernel_of(process)
    return np.asarray(generator_of(kernel.matrix, kernel.exits)) + 0.0, np.array(kernel.arrivals)


def _on_grid(rows: Tensor) -> np.ndarray:
    grid = 2 * np.spacing(rows.sum(-1, keepdims=True))
    return np.round(rows / grid) * grid
