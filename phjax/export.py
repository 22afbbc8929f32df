"""A fit in the form that other tools take. Each function takes a result or a distribution."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from phjax._checks import MAX_BUILT_ORDER
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import DPH, PH, as_phase_type, matrix_kernel, single
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.remarks.summary import distribution_of
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._files.disk import PathLike, read_bytes, write_atomically
from phjax._files.tools import empht_text, listed, prism_paths, require_continuous, require_no_atom
from phjax._numerics.backend import Tensor
from phjax._text import printable

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_frozen

__all__ = ["from_empht", "to_ciw", "to_empht", "to_prism", "to_r", "to_scipy"]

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
    start, generator = _balanced(require_continuous(_kernel(fit), "ciw"))
    return {"initial_state": start.tolist(), "absorbing_matrix": generator.tolist()}


def to_r(fit: Fit, name: str = "fit") -> str:
    """R code for a list: `actuar::dphtype(x, fit$prob, fit$rates)` is the density.

    For a `DPH`, the list holds `prob`, `transitions` and `step`.

    Args:
        fit: A result, or one `PH` or `DPH`.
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
    dist = _kernel(fit)
    start, generator = _balanced(dist)
    matrix = dist.matrix if dist.discrete else generator[:-1, :-1]
    rows = ",\n".join(f"    {listed(row, ', ')}" for row in matrix)
    matrix_name = "transitions" if dist.discrete else "rates"
    fields = [
        f"prob = c({listed(start[:-1], ', ')})",
        f"{matrix_name} = matrix(c(\n{rows}\n  ), nrow = {dist.order}, byrow = TRUE)",
        *([f"step = {dist.step!r}"] if dist.discrete else []),
    ]
    return f"`{name}` <- list(\n  " + ",\n  ".join(fields) + "\n)\n"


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


def _kernel(fit: Fit) -> MatrixKernel:
    return matrix_kernel(distribution_of(fit), "An export")


def _balanced(
    dist: MatrixKernel,
) -> tuple[Float[np.ndarray, " states"], Float[np.ndarray, "states states"]]:
    """Returns the start vector and the generator, with the absorbing state last.

    Strict readers demand that these sum to exactly 1 and 0. So each entry is moved by a last bit,
    onto a grid on which sums are exact in any order.
    """

    def on_grid(rows: Tensor) -> np.ndarray:
        grid = 2 * np.spacing(rows.sum(-1, keepdims=True))
        return np.round(rows / grid) * grid

    start = on_grid(np.append(dist.alpha, dist.atom))
    start[start.argmax()] += 1 - start.sum()
    moves = dist.moves
    moves = np.vstack([on_grid(moves), np.zeros(dist.order + 1)])
    # Adding 0.0 turns any -0.0 into 0.0.
    return start, moves - np.diag(moves.sum(1)) + 0.0
