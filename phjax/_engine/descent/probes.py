"""Looks around the end of a descent, to tell a minimum from a plateau or a runaway."""

from __future__ import annotations

import functools

import numpy as np
from jax import lax
from jaxtyping import Float, Int

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Criterion
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import Scalar, Tensor, absolute, namespace, quiet, stop_gradient

# The lengths of the probes along one direction: near ones test for a slope, and far ones for any
# change at all.
_NEAR, _FAR = (1e-3, -1e-3), (0.5, -0.5, 3.0, -3.0)
# Parameters are logarithms, so this is 26 decades from where they belong.
_ASTRAY = 60.0
# The relative rounding error of a term of the loss.
_ROUNDING = 1e-15
# A probe is worse than the end if its loss is higher by this share of the magnitude.
_WORSE = 1e-6
# A distribution has not moved if its landmark changes by less than this share.
_UNMOVED = 1e-7
# A fall of this many rounding errors is surely real.
_CLEAR_FALL = 1e6
# A parameter is numb if a move of 1 changes the loss by less than this share of the magnitude. It
# is then moved at least the second distance, and far enough to gain the third share if its slope
# lasts.
_NUMB, _LONG_MOVE, _GAIN = 1e-5, 30.0, 3e-5
# Each parameter that is probed costs an evaluation of the loss on the host.
_MOST_PROBED = 100


@quiet
def probed_status(
    criterion: Criterion, point: Point, usual: Float[Tensor, " p"], status: Int[Tensor, ""] | int
) -> Int[Tensor, ""]:
    """The solver's status, or FLAT or UNBOUNDED if the loss is so around this point.

    `usual` is a vector of parameters of the size that the problem leads one to expect.
    """
    vector, usual = stop_gradient((point.vector, usual))
    xp = namespace(vector, usual)

    # The probes are the point itself; the point with its stray parameters brought back, and taken
    # further out; and steps along one direction. That direction is fixed but irregular, since a
    # shift of all parameters alike may change nothing.
    direction = (1 + np.sin(2.4 * np.arange(1, len(vector) + 1)) / 2) * point.free
    astray = (vector - usual - xp.clip(vector - usual, -_ASTRAY, _ASTRAY)) * point.free
    moves = [0 * direction, -astray, astray / 10, *(step * direction for step in _NEAR + _FAR)]
    terms, landmarks = _terms_and_landmarks(criterion, point, vector + xp.stack(moves))
    xp = namespace(terms, landmarks, status)

    # The loss is unbounded if bringing the strays back makes it worse, and going on does not.
    here, back, onward = terms[:3].sum(1)
    slack = _WORSE * criterion.magnitude(here)
    unbounded = (back > here + slack) & ~(onward > here + slack)

    # Where a weight has all but vanished, its parameters move nothing, and that is no plateau.
    moved = ~(abs(landmarks[3:5] / landmarks[0] - 1) < _UNMOVED).all()
    flat = moved & _is_flat(terms[0], terms[3:5], terms[5:], bool(criterion.bands))
    status = xp.where(
        flat & (status == SolverStatus.CONVERGED.value), SolverStatus.FLAT.value, status
    )
    return xp.where(unbounded, SolverStatus.UNBOUNDED.value, status)


@quiet
def is_out_of_scale(criterion: Criterion, point: Point) -> bool:
    """Whether some parameter stopped only because its natural size is far beyond 1.

    The solvers move a parameter by about 1 at most in a step. One that should be a million then
    gains so little from each step that the descent seems to have converged.
    """
    if point.structure.is_well_scaled:
        return False
    space = point.structure.space()

    def loss_after(index: int, move: float) -> float:
        kernel = criterion.kernel(space, point.values + move * (np.arange(point.size) == index))
        if criterion.bands and criterion.standing(kernel).violations.any():
            return np.inf
        return float(criterion.loss.value(kernel))

    def change(index: int, move: float) -> float:
        moved = unless_refused(functools.partial(loss_after, index, move), np.inf)
        return (moved - here) / float(criterion.magnitude(here))

    here = float(criterion.loss.value(criterion.kernel(space, point.values)))
    for index in np.flatnonzero(point.free)[:_MOST_PROBED]:
        slope = change(index, 1.0)
        if 0 < abs(slope) < _NUMB:
            # At a true optimum, or on the way to a boundary, the slope does not last so far.
            move = -np.sign(slope) * max(_LONG_MOVE, _GAIN / abs(slope))
            if 0.5 < change(index, move) / (slope * move) < 1.5:
                return True
    return False


def _is_flat(
    here: Float[Tensor, " terms"],
    near: Float[Tensor, "near terms"],
    far: Float[Tensor, "far terms"],
    constrained: bool,
) -> Tensor:
    """Whether the loss is a plateau, judged from its terms at the point and at the probes."""
    rounding = _ROUNDING * absolute(here)
    level = (absolute(near - here) <= rounding).any(0)
    # A term that is level here but lower further off has given the solver no slope to follow.
    ignored = (level & (far < here - _CLEAR_FALL * rounding).any(0)).any()
    # A plateau at zero is a goal that has been met, if anything at all rules out other fits.
    met = (here == 0).all() & ((far != 0).any() | constrained)
    return ignored | (level.all() & ~met)


def _terms_and_landmarks(
    criterion: Criterion, point: Point, vectors: Float[Tensor, "probes p"]
) -> tuple[Float[Tensor, "probes terms"], Float[Tensor, " probes"]]:
    """At each vector, every term of the loss times its weight, and the distribution's landmark."""
    space, parts = point.structure.space(), criterion.loss.parts

    def figures(vector: Tensor) -> Tensor:
        kernel = criterion.kernel(space, vector)
        values: list[Scalar] = [weight * term.value(kernel) for weight, term in parts]
        values.append(criterion.setting.landmark(kernel))
        return namespace(values).stack(stop_gradient(values))

    if namespace(vectors) is np:
        unknown: Tensor = np.full(len(parts) + 1, np.nan)
        rows = [unless_refused(functools.partial(figures, v), unknown) for v in vectors]
        table = namespace(rows).stack(rows)
    else:
        table = lax.map(figures, vectors)
    return table[:, :-1], table[:, -1]
