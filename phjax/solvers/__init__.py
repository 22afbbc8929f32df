"""Solvers, for the `solver=` of `fit`, `sweep` and `solve`, and what your own would use."""

from phjax.solvers._base import Objective, Step
from phjax.solvers._bfgs import BFGS
from phjax.solvers._em import EM, em_step
from phjax.solvers._lbfgs import LBFGS
from phjax.solvers._levenberg_marquardt import LevenbergMarquardt
from phjax.solvers._optax import Optax

__all__ = ["BFGS", "EM", "LBFGS", "LevenbergMarquardt", "Objective", "Optax", "Step", "em_step"]
