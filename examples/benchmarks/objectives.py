"""Whether the default effort finds the optimum, and tells the truth, over 100 seeded problems.

    python objectives.py [FOLDER [FIRST LAST]]

Each problem draws its data, loss, weights, constraint, model and order. Its default fit is set
against the best of five thorough ones, which are kept in FOLDER if one is given.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from common import DATA, row

import phjax as ph
from phjax import constraints, losses

NATS, SHARE = 0.25, 0.01
# Below this a loss with no likelihood is zero, and a share of it means nothing.
ZERO = 1e-9


class Problem(NamedTuple):
    """`rows` is the number of rows of its likelihood, or 0 if it has none."""

    name: str
    data: ph.Sample
    rows: int
    options: dict


def draw_data(rng):
    size = int(rng.choice([100, 500, 3000]))
    modes = rng.integers(2, size=size)
    makers = {
        "faithful": lambda: ph.read(DATA / "faithful.csv"),
        "veteran": lambda: ph.read(DATA / "veteran.csv"),
        "aalborg": lambda: ph.aalborg.sample(rng.choice(["W1", "W2", "L2", "U1", "ME", "SE"])),
        "lognormal": lambda: ph.Sample(
            rng.lognormal(rng.normal(0, 4), rng.uniform(0.4, 1.3), size)
        ),
        "weibull": lambda: ph.Sample(rng.weibull(rng.uniform(0.6, 2.5), size) * 100),
        "lomax": lambda: ph.Sample(rng.pareto(rng.uniform(3, 6), size)),
        "two modes": lambda: ph.Sample(rng.gamma(3, np.array([1, rng.uniform(4, 12)])[modes])),
    }
    name = rng.choice(list(makers))
    return name, makers[name]()


def draw_loss(rng, data):
    times, weight = np.asarray(data.times), 10 ** rng.uniform(-1, 3)
    mean, late = times.mean(), np.quantile(times, 0.9)
    levels = np.array([0.1, 0.5, 0.9])
    extras = {
        "moments": lambda: losses.moments(data, 3),
        "tail": lambda: losses.tail(data),
        "cdf area": lambda: losses.cdf_area(data) / mean / 10,
        "quantiles": lambda: losses.quantiles(levels, data),
        "a lambda": lambda: losses.as_loss(lambda dist: (dist.sf(late) - 0.07) ** 2),
    }
    alone = {
        "cdf area": lambda: losses.cdf_area(data),
        "pdf area": lambda: losses.pdf_area(data),
        "kolmogorov": lambda: losses.kolmogorov(data),
        "tail + moments": lambda: losses.tail(data) + weight * losses.moments(data, 2),
        "cdf at points": lambda: losses.cdf_at(np.quantile(times, np.arange(1, 20) / 20), data),
    }
    kind = rng.random()
    if kind < 0.15:
        return "nll", losses.nll(data), len(data)
    if kind < 0.65:
        name = rng.choice(list(extras))
        return f"nll + {weight:.2g} {name}", losses.nll(data) + weight * extras[name](), len(data)
    name = rng.choice(list(alone))
    return name, alone[name](), 0


def draw_constraint(rng, data):
    late = np.quantile(np.asarray(data.times), 0.95)
    makers = {
        "mean": lambda: constraints.moments(data, 1),
        "two moments": lambda: constraints.moments(data, 2),
        "three moments": lambda: constraints.moments(data, 3, rtol=1e-3),
        "median": lambda: constraints.match(losses.quantiles(jnp.array([0.5]), data), rtol=0.01),
        "late share": lambda: constraints.at_most(lambda dist: dist.sf(late), 0.03),
    }
    if rng.random() < 0.6:
        return "", []
    name = rng.choice(list(makers))
    return f", holding the {name}", [makers[name]()]


def draw_problem(seed):
    rng = np.random.default_rng([12, seed])
    source, data = draw_data(rng)
    loss_name, loss, rows = draw_loss(rng, data)
    held_name, held = draw_constraint(rng, data)
    models = [ph.CF1, ph.Coxian, ph.HyperErlang, ph.General]
    model = models[rng.choice(len(models), p=[0.7, 0.1, 0.15, 0.05])]
    order = int(rng.integers(2, 5 if model is ph.General else 9))
    name = f"{source}, {model.__name__}({order}), {loss_name}{held_name}"
    options = {"model": model, "order": order, "loss": loss, "constraints": held}
    return Problem(name, data, rows, options)


def is_feasible(problem, result):
    return not any(each.violation(result.dist) > 0 for each in problem.options["constraints"])


def best_thorough(problem, kept):
    """The least loss among those that meet the constraints, or None if none does."""
    if kept is not None and kept.exists():
        return json.loads(kept.read_text())
    fits = [ph.fit(problem.data, **problem.options, effort="thorough", seed=s) for s in range(1, 6)]
    best = min((fit.loss for fit in fits if is_feasible(problem, fit)), default=None)
    if kept is not None:
        kept.write_text(json.dumps(best))
    return best


def shortfall(problem, loss, best):
    """In units of what is allowed."""
    allowed = NATS / problem.rows if problem.rows else SHARE * abs(best) + ZERO
    return (loss - best) / allowed


def is_status_true(problem, result, best):
    """These problems all have a minimum, so no fit may be called flat or unbounded."""
    feasible, loss = is_feasible(problem, result), problem.options["loss"]
    if result.status == "infeasible":
        return not feasible and best is None
    if not result.converged:
        return feasible and result.status not in ("flat", "unbounded")
    # A converged fit has the loss that it states, and another solver gains nothing from there.
    options = problem.options | {"model": result.model}
    onward = ph.fit(problem.data, **options, init=result, solver=ph.solvers.LBFGS())
    moved = is_feasible(problem, onward) and shortfall(problem, result.loss, onward.loss) > 1
    return feasible and np.isclose(result.loss, loss(result.dist), 1e-8, ZERO) and not moved


def main(folder=None, first=0, last=99):
    seeds, near, true, statuses = range(int(first), int(last) + 1), 0, 0, []
    for seed in seeds:
        problem = draw_problem(seed)
        best = best_thorough(problem, folder and Path(folder, f"{seed}.json"))
        result = ph.fit(problem.data, **problem.options)
        if best is None:
            behind = 0.0
        else:
            behind = (
                shortfall(problem, result.loss, best) if is_feasible(problem, result) else np.inf
            )
        truthful = is_status_true(problem, result, best)
        near, true = near + (behind <= 1), true + truthful
        statuses.append(str(result.status))
        row(seed, f"{behind:.2f}", result.status, "" if truthful else "WRONG", f" {problem.name}")
    counts = ", ".join(f"{statuses.count(status)} {status}" for status in sorted(set(statuses)))
    print(f"{near} of {len(seeds)} near the best; {true} with a true status ({counts})")


if __name__ == "__main__":
    main(*sys.argv[1:])
