"""Table 1: the noise variances of a diffusion network, from a few long rollouts."""

import jax
import numpy as np

from jaxmals.estimation.moments.algorithm_1 import simulate_mals
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.experiments.inputs import key_and_design
from jaxmals.model.system import System

HORIZON, ROLLOUTS = 133_185, 7
TABLE_1 = {"mean_A": 0.0358, "max_A": 0.132, "mean_B": 0.0517, "max_B": 0.141}


def run(system: System, seed: int, horizon: int = HORIZON, n_rollouts: int = ROLLOUTS) -> Estimate:
    key, design = key_and_design(jax.random.key(seed), system, horizon)
    return simulate_mals(key, system, design, n_rollouts, directions=system.directions)


def table_row(estimate: Estimate, system: System) -> dict[str, float]:
    """The mean and the largest relative error of the variances, under the keys of `TABLE_1`."""
    row: dict[str, float] = {}
    for side in "AB":
        truth = np.asarray(getattr(system, f"noise_{side}").variances)
        errors = np.abs(np.asarray(getattr(estimate, f"variances_{side}")) / truth - 1)
        row |= {f"mean_{side}": float(errors.mean()), f"max_{side}": float(errors.max())}
    return row
