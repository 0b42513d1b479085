"""Plain and robust gains from few data, judged on the true plant."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxmals as jm
from benchmarks.common import keys, report


class Benchmark(NamedTuple):
    plant: jm.System
    Q: float
    estimate: Callable[[jax.Array, int], jm.Estimate]


def heated_rooms() -> Benchmark:
    """The slightly unstable plant of Dean, Mania, Matni, Recht and Tu (2020), fitted with constant noise."""
    A = 1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1))
    plant, design = (
        jm.System(A, np.eye(3), additive_covariance=np.eye(3)),
        jm.InputDesign.from_covariance(np.zeros((6, 3)), np.eye(3)),
    )

    def estimate(key: jax.Array, count: int) -> jm.Estimate:
        rollouts = jm.simulate(key, plant, design, count, initial_state=np.zeros(3))
        return jm.fit(rollouts, directions=jm.Directions(np.zeros((0, 3, 3))))

    return Benchmark(plant, 0.001, estimate)


def suspension() -> Benchmark:
    """As in the notebook on control."""
    plant = jm.examples.suspension()
    design = jm.random_design(jax.random.split(jax.random.key(0), 3)[0], 10, 1, mean_scale=3.0)

    def estimate(key: jax.Array, count: int) -> jm.Estimate:
        return jm.fit(jm.simulate(key, plant, design, count), directions=plant.directions, additive=False)

    return Benchmark(plant, 1.0, estimate)


def trials(benchmark: Benchmark, seed: int, count: int, repeats: int) -> np.ndarray:
    """For each trial: the plain and the robust gain's true cost over the optimum, and their stated probabilities."""
    plant, Q, identify = benchmark
    optimum, rows = np.trace(jm.lqr(plant, Q, 1.0).P), []
    for repeat in range(repeats):
        k1, k2, k3 = keys(seed, 1000 * count + repeat, 3)
        with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            estimate = identify(k1, count)
            plain, robust = jm.lqr(estimate.system, Q, 1.0), jm.robust_lqr(k2, estimate, Q, 1.0)
        costs = [jm.lqr_cost(plant, regulator.K, Q, 1.0) / optimum for regulator in (plain, robust)]
        rows.append([*costs, jm.stability_probability(k3, estimate, plain.K), robust.diagnostics.stability_probability])
    return np.array(rows)


def figures(found: np.ndarray) -> dict[str, float]:
    row = {}
    for name, costs, stated in zip(("plain", "robust"), found[:, :2].T, found[:, 2:].T, strict=True):
        stable, sure = np.isfinite(costs), stated >= 0.95
        row |= {f"{name} stable": stable.sum(), f"{name} median cost": np.median(costs)}
        row |= {f"{name} sure": sure.sum(), f"{name} sure and stable": (sure & stable).sum()}
    return row


def study(seed: int = 0, repeats: int = 100) -> dict[str, dict[str, float]]:
    """The suspension has fewer trials. Its gains are seldom sure enough, so most take every search."""
    cases = {
        "rooms": (heated_rooms(), (10, 30, 100), repeats),
        "suspension": (suspension(), (10, 100, 1000), 2 * repeats // 5),
    }
    return {
        f"{name}, {count} rollouts": figures(trials(benchmark, seed, count, n_trials))
        for name, (benchmark, counts, n_trials) in cases.items()
        for count in counts
    }


if __name__ == "__main__":
    report("robust_control", study)
