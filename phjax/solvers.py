"""Solvers, for the `solver=` of `fit`, `sweep` and `solve`, and what your own would use."""

from phjax._durations.em.solver import EM, em_step
from phjax._engine.solvers.base import Objective, Step
from phjax._engine.solvers.bfgs import BFGS
from phjax._engine.solvers.lbfgs import LBFGS
from phjax._engine.solvers.levenberg_marquardt import LevenbergMarquardt
from phjax._engine.solvers.optax import Optax

__all__ = ["BFGS", "EM", "LBFGS", "LevenbergMarquardt", "Objective", "Optax", "Step", "em_step"]
