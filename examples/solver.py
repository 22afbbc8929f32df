"""A solver of your own: any of optimistix's minimisers, one step at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import phjax as ph


class Optimistix(ph.AbstractSolver):
    """Its state is the minimiser's own point and state. phjax judges when it has converged."""

    minimiser: optx.AbstractMinimiser
    max_steps: int = 2000
    tolerance: float = 1e-9

    def init(self, objective, parameters):
        scalar = jax.ShapeDtypeStruct((), float)
        function = lambda y, _: (objective(y), None)  # noqa: E731
        return parameters, self.minimiser.init(
            function, parameters, None, {}, scalar, None, frozenset()
        )

    def step(self, objective, parameters, value, state):
        function = lambda y, _: (objective(y), None)  # noqa: E731
        point, inner, _ = self.minimiser.step(function, state[0], None, {}, state[1], frozenset())
        reached = objective(point)
        best = jnp.where(reached < value, point, parameters)
        return ph.solvers.Step(best, jnp.fmin(reached, value), (point, inner))


times = np.random.default_rng(0).lognormal(0, 1.2, 500)
solver, model = Optimistix(optx.BFGS(rtol=1e-12, atol=1e-12)), ph.HyperExponential(2)
theirs, ours = ph.fit(times, model, solver=solver), ph.fit(times, model)
print(theirs)
assert theirs.converged and abs(theirs.loglik - ours.loglik) < 1e-3

mean = ph.constraints.equal(lambda dist: dist.mean(), 2.5)
solution = ph.solve(ph.losses.nll(times), model, solver, constraints=mean)
print(solution.steps, "steps to a mean of", solution.dist.mean())
assert solution.converged and abs(solution.dist.mean() - 2.5) < 1e-5
