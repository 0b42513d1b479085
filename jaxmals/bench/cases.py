"""The five cases of the comparison."""

import dataclasses
from typing import Any

import numpy as np

from jaxmals import examples
from jaxmals.bench import programs
from jaxmals.bench.case import Case, resized
from jaxmals.experiments import network

# The optimal gain of the two-state example for Q = I and R = 1.
_TWO_STATE_GAIN = np.array([[0.125631, -0.213144]])
_QUICK_DIVISOR = 5


def true_matrices(case: Case) -> dict[str, Any]:
    return {name: getattr(case.system, name) for name in case.tolerances}


def _true_network(case: Case) -> dict[str, Any]:
    return programs.unknowns_of(case.system) | {"ok": True}


def _true_gains(case: Case) -> dict[str, Any]:
    return {"K": np.tile(_TWO_STATE_GAIN, (case.n_seeds, 1, 1)), "ok": np.ones(case.n_seeds)}


# The tolerances are about twice the largest error over hundreds of seeds, so that a right back end passes with any
# random numbers. That of the gradient is for rounding in float32.
TWO_STATE = Case(
    "two-state",
    examples.two_state,
    true_matrices,
    horizon=12,
    n_rollouts=10**6,
    tolerances={"A": 0.13, "B": 0.0013, "reduced_B": 0.045},
)
NETWORK = Case(
    "network",
    examples.network,
    _true_network,
    horizon=network.HORIZON,
    n_rollouts=network.ROLLOUTS,
    tolerances={"A": 0.006, "B": 0.005, "variances_A": 0.2, "variances_B": 0.12},
)
GRADIENT = dataclasses.replace(
    NETWORK,
    name="gradient",
    _truth=programs.slopes_by_differences,
    tolerances=dict.fromkeys(("A", "B", "variances_A", "variances_B", "mean", "factor"), 0.01),
)
FIT = dataclasses.replace(
    NETWORK, name="fit", tolerances={"A": 0.003, "B": 0.003, "variances_A": 0.012, "variances_B": 0.008, "ok": 0.5}
)
# A check of `fit` has a rare false alarm. The tolerance of `ok` is the root of the share of seeds that may have one.
STUDY = Case(
    "study", examples.two_state, _true_gains, horizon=12, n_rollouts=100, tolerances={"K": 0.1, "ok": 0.2}, n_seeds=500
)

CASES = {case.name: case for case in (TWO_STATE, NETWORK, GRADIENT, FIT, STUDY)}
EXPERIMENTS = (TWO_STATE.name, NETWORK.name)


def smaller(case: Case) -> Case:
    """The same problem with its largest count cut to a fifth."""
    largest = max(("horizon", "n_rollouts", "n_seeds"), key=lambda count: getattr(case, count))
    return resized(case, **{largest: getattr(case, largest) // _QUICK_DIVISOR})
