"""Fit phase-type distributions with JAX. Importing this turns on JAX's 64-bit mode."""

import jax as _jax

from phjax import aalborg, algebra, constraints, export, losses, plots, queues, solvers, transforms
from phjax._analysis.delta import delta_method
from phjax._analysis.measures import GoodnessOfFit, goodness_of_fit
from phjax._durations.automatic.trade_off import TradeOff
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.canonical import canonical
from phjax._durations.distributions.competing import CompetingPH
from phjax._durations.distributions.extended import ExtendedPH
from phjax._durations.distributions.phase_type import DPH, PH
from phjax._durations.distributions.variability import least_cv2, least_order, least_variable
from phjax._durations.representations.masked import Masked
from phjax._durations.representations.mixtures import (
    DiscreteHyperErlang,
    Erlang,
    HyperErlang,
    HyperExponential,
)
from phjax._durations.representations.named import (
    CF1,
    Acyclic,
    Coxian,
    DiscreteCF1,
    DiscreteGeneral,
    General,
    GeneralizedCoxian,
    HypoExponential,
    Unicyclic,
)
from phjax._durations.representations.wrappers import Cured, Delayed, Transformed
from phjax._durations.targets.density import Density
from phjax._durations.targets.discretize import discretize, step_bounds, suggest_step
from phjax._durations.targets.moments import Moments
from phjax._durations.targets.sample import ProbabilityTable, Sample
from phjax._engine.descent.solution import Solution
from phjax._engine.family import AbstractFamily
from phjax._engine.models.representation import AbstractRepresentation, Frozen
from phjax._engine.objectives.constraints import AbstractConstraint
from phjax._engine.objectives.losses import AbstractLoss, AbstractSquares
from phjax._engine.results.estimate import Estimate
from phjax._engine.results.groups import Fits
from phjax._engine.results.result import Result
from phjax._engine.results.status import Status
from phjax._engine.results.table import Table
from phjax._engine.solvers.base import AbstractSolver
from phjax._errors import InputError
from phjax._files.saved import load, save
from phjax._files.saved_results import load_result
from phjax._fitting.auto import auto_fit
from phjax._fitting.bootstrap import bootstrap
from phjax._fitting.fit import fit
from phjax._fitting.many import fit_many
from phjax._fitting.meda import meda
from phjax._fitting.moment_matching import match_moments
from phjax._fitting.solve import solve
from phjax._fitting.steps import sweep_steps
from phjax._fitting.sweep import sweep
from phjax._jobs.warnings import FitWarning
from phjax._reading.read import read
from phjax._regression.coefficients import Coefficients
from phjax._regression.regress import regress
from phjax._regression.result import LikelihoodRatioTest, Regression
from phjax._version import __version__

__all__ = [
    "CF1",
    "DPH",
    "PH",
    "AbstractConstraint",
    "AbstractDistribution",
    "AbstractFamily",
    "AbstractLoss",
    "AbstractRepresentation",
    "AbstractSolver",
    "AbstractSquares",
    "Acyclic",
    "Coefficients",
    "CompetingPH",
    "Coxian",
    "Cured",
    "Delayed",
    "Density",
    "DiscreteCF1",
    "DiscreteGeneral",
    "DiscreteHyperErlang",
    "Erlang",
    "Estimate",
    "ExtendedPH",
    "FitWarning",
    "Fits",
    "Frozen",
    "General",
    "GeneralizedCoxian",
    "GoodnessOfFit",
    "HyperErlang",
    "HyperExponential",
    "HypoExponential",
    "InputError",
    "LikelihoodRatioTest",
    "Masked",
    "Moments",
    "ProbabilityTable",
    "Regression",
    "Result",
    "Sample",
    "Solution",
    "Status",
    "Table",
    "TradeOff",
    "Transformed",
    "Unicyclic",
    "__version__",
    "aalborg",
    "algebra",
    "auto_fit",
    "bootstrap",
    "canonical",
    "constraints",
    "delta_method",
    "discretize",
    "export",
    "fit",
    "fit_many",
    "goodness_of_fit",
    "least_cv2",
    "least_order",
    "least_variable",
    "load",
    "load_result",
    "losses",
    "match_moments",
    "meda",
    "plots",
    "queues",
    "read",
    "regress",
    "save",
    "solve",
    "solvers",
    "step_bounds",
    "suggest_step",
    "sweep",
    "sweep_steps",
    "transforms",
]

# No module makes a JAX array on import, so this can come last.
_jax.config.update("jax_enable_x64", True)
