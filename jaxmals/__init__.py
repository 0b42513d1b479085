"""Identify linear systems with multiplicative noise, x⁺ = (A + Ā)x + (B + B̄)u, from trajectories.

The names in `__all__` are the public interface, with those in `algebra`, `bench`, `examples`, `online` and `plots`.
"""

import importlib
from types import ModuleType

from jaxmals import algebra, examples, online
from jaxmals._core.checks import ResultWarning
from jaxmals.control.output_feedback import lqg, lqg_cost
from jaxmals.control.probability import stability_probability
from jaxmals.control.regulator import Regulator, lqr, lqr_cost
from jaxmals.control.robust import robust_lqr
from jaxmals.control.stability import mean_square_radius, stationary_second_moment
from jaxmals.estimation.filter.black_box.prediction_error import fit_outputs
from jaxmals.estimation.filter.user_model.grey_box import fit_model
from jaxmals.estimation.moments.algorithm_1 import mals, simulate_mals
from jaxmals.estimation.moments.bootstrap import bootstrap_mals
from jaxmals.estimation.network.sparse_fit import fit_network
from jaxmals.estimation.results.estimate import Estimate, OutputEstimate
from jaxmals.estimation.results.model_estimate import ModelEstimate
from jaxmals.estimation.transitions.quasi_likelihood import fit
from jaxmals.filtering.likelihood import log_likelihood
from jaxmals.filtering.prediction import Prediction, estimate_states, predict
from jaxmals.input_design import optimize_design, relative_errors
from jaxmals.io.archive import load, save
from jaxmals.io.python_control import from_control, to_control
from jaxmals.io.reader import read_rollouts
from jaxmals.model.compensator import Compensator
from jaxmals.model.continuous import discretize
from jaxmals.model.design import InputDesign, random_design
from jaxmals.model.directions import Directions
from jaxmals.model.moments import Moments, exact_moments, sample_moments
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Bernoulli
from jaxmals.simulation.streaming import simulate_moments
from jaxmals.simulation.trajectories import simulate

__version__ = "0.3.0"

__all__ = [
    "Bernoulli",
    "Compensator",
    "CovarianceNoise",
    "DirectionalNoise",
    "Directions",
    "Estimate",
    "InputDesign",
    "ModelEstimate",
    "Moments",
    "ObservedSystem",
    "OutputEstimate",
    "Prediction",
    "Regulator",
    "ResultWarning",
    "Rollouts",
    "System",
    "algebra",
    "bootstrap_mals",
    "discretize",
    "estimate_states",
    "exact_moments",
    "examples",
    "fit",
    "fit_model",
    "fit_network",
    "fit_outputs",
    "from_control",
    "load",
    "log_likelihood",
    "lqg",
    "lqg_cost",
    "lqr",
    "lqr_cost",
    "mals",
    "mean_square_radius",
    "online",
    "optimize_design",
    "predict",
    "random_design",
    "read_rollouts",
    "relative_errors",
    "robust_lqr",
    "sample_moments",
    "save",
    "simulate",
    "simulate_mals",
    "simulate_moments",
    "stability_probability",
    "stationary_second_moment",
    "to_control",
]


def __getattr__(name: str) -> ModuleType:
    """`jaxmals.plots` and `jaxmals.bench` load on first use, and with them the libraries that only they need."""
    if name in ("bench", "plots"):
        return importlib.import_module(f"jaxmals.{name}")
    raise AttributeError(f"module 'jaxmals' has no attribute {name!r}")
