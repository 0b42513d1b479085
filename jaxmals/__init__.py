"""Identify linear systems with multiplicative noise, x⁺ = (A + Ā)x + (B + B̄)u, from trajectories."""

from jaxmals import algebra, examples
from jaxmals._core.checks import ResultWarning
from jaxmals.estimation.averaging import mals, simulate_mals
from jaxmals.estimation.estimate import Estimate
from jaxmals.estimation.bootstrap import bootstrap_mals
from jaxmals.estimation.likelihood import log_likelihood
from jaxmals.estimation.quasi.estimator import fit
from jaxmals.model.design import InputDesign, random_design
from jaxmals.model.directions import Directions
from jaxmals.model.moments import Moments, exact_moments, sample_moments
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Bernoulli
from jaxmals.simulation.streaming import simulate_moments
from jaxmals.simulation.trajectories import simulate

__version__ = "0.1.0"
