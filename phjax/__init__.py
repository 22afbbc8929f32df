"""Fit phase-type distributions with JAX. Importing this turns on JAX's 64-bit mode."""

import importlib as _importlib
import typing as _typing

import jax as _jax

from phjax._version import __version__

if _typing.TYPE_CHECKING:
    from phjax import (
        aalborg,
        algebra,
        arrivals,
        constraints,
        export,
        losses,
        plots,
        queues,
        solvers,
        transforms,
    )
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

# Each name is imported when it is first used, so that a program waits only for the parts it needs.
# A public name that is not listed here is a module.
_HOMES = {
    "_analysis.delta": ["delta_method"],
    "_analysis.measures": ["GoodnessOfFit", "goodness_of_fit"],
    "_durations.automatic.trade_off": ["TradeOff"],
    "_durations.distributions.base": ["AbstractDistribution"],
    "_durations.distributions.canonical": ["canonical"],
    "_durations.distributions.competing": ["CompetingPH"],
    "_durations.distributions.extended": ["ExtendedPH"],
    "_durations.distributions.phase_type": ["DPH", "PH"],
    "_durations.distributions.variability": ["least_cv2", "least_order", "least_variable"],
    "_durations.representations.masked": ["Masked"],
    "_durations.representations.mixtures": [
        "DiscreteHyperErlang",
        "Erlang",
        "HyperErlang",
        "HyperExponential",
    ],
    "_durations.representations.named": [
        "CF1",
        "Acyclic",
        "Coxian",
        "DiscreteCF1",
        "DiscreteGeneral",
        "General",
        "GeneralizedCoxian",
        "HypoExponential",
        "Unicyclic",
    ],
    "_durations.representations.wrappers": ["Cured", "Delayed", "Transformed"],
    "_durations.targets.density": ["Density"],
    "_durations.targets.discretize": ["discretize", "step_bounds", "suggest_step"],
    "_durations.targets.moments": ["Moments"],
    "_durations.targets.sample": ["ProbabilityTable", "Sample"],
    "_engine.descent.solution": ["Solution"],
    "_engine.family": ["AbstractFamily"],
    "_engine.models.representation": ["AbstractRepresentation", "Frozen"],
    "_engine.objectives.constraints": ["AbstractConstraint"],
    "_engine.objectives.losses": ["AbstractLoss", "AbstractSquares"],
    "_engine.results.estimate": ["Estimate"],
    "_engine.results.groups": ["Fits"],
    "_engine.results.result": ["Result"],
    "_engine.results.status": ["Status"],
    "_engine.results.table": ["Table"],
    "_engine.solvers.base": ["AbstractSolver"],
    "_errors": ["InputError"],
    "_files.saved": ["load", "save"],
    "_files.saved_results": ["load_result"],
    "_fitting.auto": ["auto_fit"],
    "_fitting.bootstrap": ["bootstrap"],
    "_fitting.fit": ["fit"],
    "_fitting.many": ["fit_many"],
    "_fitting.meda": ["meda"],
    "_fitting.moment_matching": ["match_moments"],
    "_fitting.solve": ["solve"],
    "_fitting.steps": ["sweep_steps"],
    "_fitting.sweep": ["sweep"],
    "_jobs.warnings": ["FitWarning"],
    "_reading.read": ["read"],
    "_regression.coefficients": ["Coefficients"],
    "_regression.regress": ["regress"],
    "_regression.result": ["LikelihoodRatioTest", "Regression"],
}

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
    "arrivals",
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


def _import_name(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'phjax' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(f"phjax.{home}"), name)
            return globals()[name]
    return _importlib.import_module(f"phjax.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# A type checker that saw this would accept any misspelt name.
if not _typing.TYPE_CHECKING:
    __getattr__ = _import_name

_jax.config.update("jax_enable_x64", True)
