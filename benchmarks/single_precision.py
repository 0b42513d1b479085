"""The studies of coverage, noisy sensors and the grey box once more: in float32, on data far from zero.

The data are simulated in float64, as a rig would give them. They are rounded and fitted with JAX's 64-bit mode off.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmals as jm
from benchmarks import coverage, grey_box, noisy_sensors
from benchmarks.common import keys, repeated_fit, report
from jaxmals._core.precision import enable_x64

Rows = dict[str, dict[str, float]]

# The spring's position at rest, in metres. It swings by a few centimetres, and its sensor is good to 0.3 mm.
SPRING_LEVEL = 30.0


def in_float32(fit: Callable[..., Any], rollouts: jm.Rollouts) -> Any:
    """Fit as a user of JAX's default precision does."""
    with enable_x64(False), warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        return fit(jm.Rollouts(np.asarray(rollouts.states), np.asarray(rollouts.inputs)))


def plant_at(level: float) -> jm.ObservedSystem:
    """The two-state example, at rest at this level. Its noise on A follows the states' difference, so is small."""
    plant, rest = jm.examples.two_state(), np.full(2, level)
    on_A = jm.DirectionalNoise([[[1.0, -1], [0, 0]], [[0, 0], [1, -1]]], [0.04, 0.02])
    additive = {"offset": rest - plant.A @ rest, "additive_covariance": coverage.ADDITIVE["additive_covariance"]}
    return jm.ObservedSystem(plant.replace(noise_A=on_A, **additive), np.eye(2), 0.1**2, initial_mean=rest)


def of_fit(fit: Callable[[jm.Rollouts], jm.Estimate], level: float, seed: int, repeats: int) -> dict[str, float]:
    """The coverage among the fits that are ok, in percent, and how many those are."""
    exact, runs = plant_at(level).replace(sensor_covariance=0.0), []
    for repeat in range(repeats):
        k1, k2 = keys(seed, repeat)
        estimate = in_float32(fit, jm.simulate(k2, exact, jm.random_design(k1, 12, 1), 1000))
        runs += [coverage.covered(estimate, exact.system)] if estimate.ok else []
    return {"repeats": repeats, "ok": len(runs)} | (coverage.tally(runs) if runs else {})


def of_fit_outputs(level: float, seed: int, repeats: int) -> dict[str, float]:
    return noisy_sensors.fits(plant_at(level), functools.partial(in_float32, jm.fit_outputs), seed, 1000, repeats)


def of_fit_model(seed: int, repeats: int) -> dict[str, float]:
    def model(parameters: dict[str, Any]) -> Any:
        return grey_box.spring(parameters).replace(output_offset=[SPRING_LEVEL])

    def fit(start: dict[str, float], rollouts: jm.Rollouts) -> jm.ModelEstimate:
        shifted = rollouts.replace(states=rollouts.states + SPRING_LEVEL)
        return in_float32(functools.partial(jm.fit_model, model, start), shifted)

    return grey_box.spring_runs(grey_box.SPRING | grey_box.SENSOR, seed, repeats, fit)


def long_run(seed: int, samples: int = 10**8, stretch: int = 10**6) -> dict[str, float]:
    """The recursive estimator on x⁺ = 0.9 x + (1 + 0.3 p) u + 0.1 w. Its errors are absolute."""
    with enable_x64(False):
        estimator = jm.online.estimator(1, 1)

        def step(carry: tuple[Any, Any], draws: Any) -> tuple[tuple[Any, Any], None]:
            (state, x), (u, p, w) = carry, draws
            following = 0.9 * x + (1 + 0.3 * p) * u + 0.1 * w
            return (estimator.update(state, x, u, following), following), None

        def run(carry: tuple[Any, Any], key: jax.Array) -> tuple[tuple[Any, Any], None]:
            return jax.lax.scan(step, carry, jax.random.normal(key, (stretch, 3)))

        start = estimator.init(), np.float32(0)
        (state, _), _ = jax.lax.scan(run, start, jax.random.split(jax.random.key(seed), samples // stretch))
        found = estimator.estimate(state)
    truth = {"A": 0.9, "B": 1.0, "reduced_B": 0.09, "additive_covariance": 0.01}
    errors = {f"error of {name}": abs(getattr(found, name).item() - value) for name, value in truth.items()}
    return {"ok": bool(found.ok), "count over samples": float(state.count) / samples} | errors


def study(seed: int = 0) -> Rows:
    rows = {}
    for level in (300, 100_000):
        rows[f"fit, level {level:,}"] = of_fit(jm.fit, level, seed, 300)
        rows[f"fit under jit, level {level:,}"] = of_fit(repeated_fit, level, seed, 300)
    rows["fit_outputs, level 300"] = of_fit_outputs(300, seed, 60)
    return rows | {"fit_model": of_fit_model(seed, 100), "recursive estimator": long_run(seed)}


if __name__ == "__main__":
    report("single_precision", study)
