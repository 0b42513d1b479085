"""`fit_model` on a mass with a noisy spring, and on the Temperature Control Lab if JAXMALS_DATA names its folder."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmals as jm
from benchmarks.common import keys, report, timed
from jaxmals.experiments import held_out

# In kilograms, newtons, metres and seconds. The variances of the stiffness and of the force are per unit of time.
SPRING = {"mass": 2.0, "stiffness": 800.0, "damping": 8.0, "stiffness_variance": 1500.0, "force_variance": 0.02}
SENSOR = {"sensor_variance": 1e-7}
# A fit has found the truth if no parameter is more standard errors away than this.
_RECOVERED = 5


def spring(p: dict[str, Any]) -> jm.System | jm.ObservedSystem:
    """Sampled at 50 Hz. With a `sensor_variance`, only the position is measured."""
    mass = p["mass"]
    plant = jm.System(
        A=[[0, 1], [-p["stiffness"] / mass, -p["damping"] / mass]],
        B=[[0], [1 / mass]],
        noise_A=jm.DirectionalNoise([[[0, 0], [-1 / mass, 0]]], [p["stiffness_variance"]]),
        additive_covariance=[[0, 0], [0, p["force_variance"] / mass**2]],
    )
    if "sensor_variance" not in p:
        return jm.discretize(plant, 0.02)
    return jm.discretize(jm.ObservedSystem(plant, [[1, 0]], p["sensor_variance"], initial_covariance=1e-4), 0.02)


def fit_spring(start: dict[str, float], rollouts: jm.Rollouts) -> jm.ModelEstimate:
    return jm.fit_model(spring, start, rollouts)


def spring_runs(
    truth: dict[str, float], seed: int, repeats: int, fit: Callable[..., jm.ModelEstimate] = fit_spring
) -> dict[str, float]:
    """Four trials of ten seconds. Each parameter starts at three times its value, or at a third of it."""
    design, rng = jm.InputDesign.from_covariance(np.zeros((500, 1)), [[100.0]]), np.random.default_rng(seed)
    at_rest = None if "sensor_variance" in truth else np.zeros(2)
    scores, ok, cautioned, seconds = [], [], [], []
    for repeat in range(repeats):
        rollouts = jm.simulate(keys(seed, repeat)[0], spring(truth), design, 4, initial_state=at_rest)
        start = {name: value * 3.0 ** rng.choice([-1, 1]) for name, value in truth.items()}
        with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            took, found = timed(fit, start, rollouts)
        scores.append([(found.parameters[name] - value) / found.stderr[name] for name, value in truth.items()])
        ok.append(found.ok)
        cautioned.append("Caution" in found.summary())
        seconds.append(took)
    errors = np.abs(scores)
    covered = {f"{name} covered": share for name, share in zip(truth, np.mean(errors < 1.96, axis=0), strict=True)}
    recovered = np.mean(np.array(ok) & (errors < _RECOVERED).all(1))
    times = {"first seconds": seconds[0], "median seconds": np.median(seconds)}
    return {"recovered": recovered, **covered, "cautioned": np.mean(cautioned), **times}


LAB_START = {
    "heating": 0.01,
    "cooling_time": 100.0,
    "coupling_time": 300.0,
    "sensor_time": 10.0,
    "room": 22.0,
    "room_variance": 1.0,
    "heat_variance": 0.01,
    "sensor_variance": 0.01,
}


def lab(p: dict[str, Any]) -> jm.ObservedSystem:
    """Two like bodies, of which the first is heated. The states are theirs, their sensors' and the room's.

    Each trial has a room temperature of its own, at which everything starts.
    """
    cooling, coupling, following = 1 / p["cooling_time"], 1 / p["coupling_time"], 1 / p["sensor_time"]
    A = [
        [-cooling - coupling, coupling, 0, 0, cooling],
        [coupling, -cooling - coupling, 0, 0, cooling],
        [following, 0, -following, 0, 0],
        [0, following, 0, -following, 0],
        [0, 0, 0, 0, 0],
    ]
    W = p["heat_variance"] * jnp.diag(jnp.array([1.0, 1, 0, 0, 0]))
    plant = jm.System(A, p["heating"] * jnp.eye(5, 1), additive_covariance=W)
    first = {"initial_mean": p["room"] * jnp.ones(5), "initial_covariance": p["room_variance"] * jnp.ones((5, 5))}
    return jm.discretize(jm.ObservedSystem(plant, np.eye(2, 5, 2), p["sensor_variance"], **first), 1.0)


def lab_logs(folder: Path) -> tuple[jm.Rollouts, jm.Rollouts]:
    """Nine trials to fit, and three to judge by."""
    with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        whole = jm.read_rollouts(sorted((folder / "tclab").glob("*.csv")), states="T1,T2", inputs="Q1", time="Time")
    return held_out.split(whole, 4)


def lab_fits(folder: Path) -> dict[str, dict[str, float]]:
    """The free run's error is in percent of the spread of the fitted outputs, as in `benchmarks.rigs`."""
    fitted, held = lab_logs(folder)
    spread, rows = np.nanstd(np.asarray(fitted.states), axis=(0, 1)), {}
    for focus in ("prediction", "simulation"):
        fits = {
            "two bodies": timed(lambda focus: jm.fit_model(lab, LAB_START, fitted, focus=focus), focus),
            "black box": timed(lambda focus: jm.fit_outputs(fitted, n_states=4, focus=focus), focus),
        }
        for name, (seconds, found) in fits.items():
            scores = held_out.output_scores(found.system, held)
            rows[f"lab, {name}, {focus}"] = {
                "unknowns": found.diagnostics.n_unknowns,
                "log-likelihood": scores["log_likelihood"],
                "free run": 100 * np.mean(scores["free_run_error"] / spread),
                **dict(zip(("T1 kelvins", "T2 kelvins"), scores["free_run_error"], strict=True)),
                "seconds": seconds,
                **getattr(found, "parameters", {}),
            }
    return rows


def study(seed: int = 0, repeats: int = 200) -> dict[str, dict[str, float]]:
    rows = {
        "noisy position": spring_runs(SPRING | SENSOR, seed, repeats),
        "exact states": spring_runs(SPRING, seed, repeats),
    }
    return rows | (lab_fits(Path(folder)) if (folder := os.environ.get("JAXMALS_DATA")) else {})


if __name__ == "__main__":
    report("grey_box", study)
