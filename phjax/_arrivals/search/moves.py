"""Makes starts: at random, or by one small change to a good fit."""

from __future__ import annotations

import numpy as np

from phjax._arrivals.routes import Routes
from phjax._arrivals.search.scales import Scales
from phjax._numerics.stationary import stationary

# A move that a fit has closed is opened by about this much, since a descent could not do that.
_REOPENING = 1e-3


def at_random(shapes: np.ndarray, scales: Scales, rng: np.random.Generator) -> Routes:
    """A process with these shapes, whose states have random speeds and last for random times."""
    states = len(shapes)
    leaving = scales.random_leaving(states, rng)[:, None]
    onward = rng.dirichlet(np.ones(states), states)
    if rng.random() < 0.3:
        # The states fall into two groups, which seldom give way to each other.
        group = rng.random(states) < 0.5
        arriving = onward * np.where(group[:, None] == group, 1.0, leaving)
    else:
        arriving = leaving * onward + (1 - leaving) * np.eye(states)
    return Routes(scales.random_gaps(states, rng), shapes, 0 * arriving, arriving).normalised()


def random_shapes(order: int, most_states: int, rng: np.random.Generator) -> np.ndarray:
    """A random way to divide the order among two or more states, if it allows that."""
    states = rng.integers(min(2, order), min(order, most_states) + 1)
    return 1 + rng.multinomial(order - states, rng.dirichlet(np.ones(states)))


def lengthened(routes: Routes, state: int) -> Routes:
    """The process with one more phase in this state, whose stay is then more regular."""
    return routes._replace(shapes=routes.shapes + (np.arange(len(routes.shapes)) == state))


def split(routes: Routes, state: int, scales: Scales, rng: np.random.Generator) -> Routes:
    """The process with a faster and a slower copy of this state.

    The new copy has one phase, and the process may be slow to change between the two.
    """
    origins, copies = np.append(np.arange(len(routes.means)), state), [state, -1]
    share, leaving = rng.uniform(0.2, 0.8), scales.random_leaving(1, rng)[0]
    silent, arriving = (each[np.ix_(origins, origins)] for each in routes.normalised()[2:])
    for moves in (silent, arriving):
        moves[:, copies] *= [share, 1 - share]
        # The copies differ in where they come from and where they lead, and not only in speed.
        moves[copies] *= rng.lognormal(0.0, 0.5, (2, len(origins)))
        moves[:, copies] *= rng.lognormal(0.0, 0.5, (len(origins), 2))
    staying = arriving[np.ix_(copies, copies)]
    arriving[np.ix_(copies, copies)] = leaving * staying + (1 - leaving) * np.diag(staying.sum(1))
    means = routes.means[origins]
    means[copies] *= np.exp(rng.uniform(0.2, 1.0) * rng.permutation([-1, 1]))
    return Routes(means, np.append(routes.shapes, 1), silent, arriving).normalised()


def with_new_state(routes: Routes, scales: Scales, rng: np.random.Generator) -> Routes:
    """The process with one more state of one phase, at a random speed, which is seldom entered."""
    means, shapes, silent, arriving = routes.normalised()
    usual = stationary(silent + arriving + 1e-30) @ arriving
    leaving = scales.random_leaving(1, rng)[0]
    entering = leaving * 10 ** rng.uniform(-2.0, -0.5) * rng.lognormal(0.0, 1.0, len(means))
    arriving = np.block(
        [
            [arriving, (entering * arriving.sum(1))[:, None]],
            [leaving * usual / usual.sum(), 1 - leaving],
        ]
    )
    means, shapes = np.append(means, scales.random_gaps(1, rng)), np.append(shapes, 1)
    return Routes(means, shapes, np.pad(silent, (0, 1)), arriving).normalised()


def shortened(routes: Routes, state: int) -> Routes:
    """The process with one phase fewer in this state, or without the state if it has only one."""
    is_other = np.arange(len(routes.means)) != state
    if routes.shapes[state] > 1:
        return routes._replace(shapes=routes.shapes - ~is_other)
    means, shapes, silent, arriving = routes.normalised()
    # A move into the state goes on to where the state would have led.
    onward = (silent + arriving)[state] * is_other + 1e-30 * is_other
    arriving = arriving + np.outer((silent + arriving)[:, state], onward / onward.sum())
    kept = np.ix_(is_other, is_other)
    return Routes(means[is_other], shapes[is_other], silent[kept], arriving[kept]).normalised()


def doubled(routes: Routes, scales: Scales, rng: np.random.Generator) -> Routes:
    """A fast and a slow copy of the whole process, which seldom give way to each other."""
    means, shapes, silent, arriving = routes.normalised()
    leaving = 0.1 * scales.random_leaving(2, rng)[:, None]
    regimes = np.where(np.eye(2, dtype=bool), 1 - leaving, leaving)
    speeds = np.exp(rng.uniform(0.1, 0.8) * np.array([-1, 1]))
    return Routes(
        np.kron(speeds, means),
        np.tile(shapes, 2),
        np.kron(np.eye(2), silent),
        np.kron(regimes, arriving),
    )


def reopened(routes: Routes, scales: Scales, rng: np.random.Generator) -> Routes:
    """The process with a small chance of every move."""
    means, shapes, silent, arriving = routes.normalised()
    noise = _REOPENING / scales.resolved / len(means) * rng.exponential(size=(2, *silent.shape))
    return Routes(means, shapes, silent + noise[0] * (1 - np.eye(len(means))), arriving + noise[1])
