"""`fit_outputs` beside SIPPY and statsmodels on measured rigs, from the folder in JAXMALS_DATA.

Each fit runs in a process of its own. Every model is judged by the same filter, on held-out data after the warm-up.
"""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.linalg

import jaxmals as jm
from benchmarks.common import in_new_process, peak_megabytes, report, timed
from benchmarks.noisy_sensors import random_plant
from jaxmals.experiments import held_out

ORDERS = {"tclab": 4, "river": 2, "tanks": 2}
METHODS = ("prediction", "simulation", "SIPPY N4SID", "statsmodels")


def rig(name: str, folder: Path) -> tuple[jm.Rollouts, jm.Rollouts]:
    """The data to fit, and those to judge by."""
    if name == "tclab":
        table = np.array([pd.read_csv(path).to_numpy()[:899] for path in sorted((folder / "tclab").glob("*.csv"))])
        return held_out.split(jm.Rollouts(table[..., 1:3], table[..., 3:4]), 4)
    if name == "river":
        tables = [np.genfromtxt(folder / "naselle-river" / f"{part}.csv", delimiter=",") for part in ("train", "test")]
        # A day's weather acts on the same day's flow.
        fitted, held = (jm.Rollouts(table[:-1, 3:], table[1:, :3]) for table in tables)
    else:
        table = pd.read_csv(folder / "cascaded-tanks" / "dataBenchmark.csv")
        fitted, held = (jm.Rollouts(table[f"y{part}"], table[f"u{part}"]) for part in ("Est", "Val"))
    return fitted, held


def _joined(rollouts: jm.Rollouts) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The peers take one centred series, so the trials stand end to end. Returns y, u and their means."""
    y, u = (np.concatenate(series) for series in jax.device_get((rollouts.states[:, :-1], rollouts.inputs)))
    return y - y.mean(0), u - u.mean(0), y.mean(0), u.mean(0)


def _observed(A: Any, B: Any, C: Any, W: Any, V: Any, y_mean: np.ndarray, u_mean: np.ndarray) -> jm.ObservedSystem:
    system = jm.System(A, B, offset=-B @ u_mean, additive_covariance=(W + W.T) / 2)
    return jm.ObservedSystem(system, C, V, output_offset=y_mean, initial_covariance=1e4)


def sippy(rollouts: jm.Rollouts, n: int) -> jm.ObservedSystem:
    """Its innovations model, whose process and sensor noise are one, with that noise as extra states."""
    from sippy_unipi import system_identification

    y, u, *means = _joined(rollouts)
    found, p = system_identification(y.T, u.T, "N4SID", SS_fixed_order=n, SS_f=20, SS_p=20), y.shape[1]
    x, innovations = np.zeros(n), np.zeros_like(y)
    for t in range(len(y)):
        innovations[t] = y[t] - found.C @ x
        x = found.A @ x + found.B @ u[t] + found.K @ innovations[t]
    S = np.atleast_2d(np.cov(innovations.T))
    A, B = np.block([[found.A, found.K], [np.zeros((p, n + p))]]), np.pad(found.B, [(0, p), (0, 0)])
    return _observed(A, B, np.c_[found.C, np.eye(p)], scipy.linalg.block_diag(np.zeros((n, n)), S), 1e-9 * S, *means)


def statsmodels(rollouts: jm.Rollouts, n: int) -> jm.ObservedSystem:
    """Maximum likelihood for an autoregression with n states, inputs and sensor noise."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX
    from statsmodels.tsa.statespace.varmax import VARMAX

    y, u, *means = _joined(rollouts)
    p, m = y.shape[1], u.shape[1]
    if p == 1:
        # Its regression acts on the output, so the inputs enter the state through a small subclass.
        model = _with_driven_state(SARIMAX)(y, u, order=(n, 0, 0), measurement_error=True)
    else:
        model = VARMAX(y[1:], exog=u[:-1], order=(n // p, 0), trend="n", measurement_error=True)
    found = model.fit(disp=False, maxiter=200)
    matrices, parameters = found.filter_results, np.asarray(found.params)
    B = (
        parameters[-n * m :].reshape(n, m)
        if p == 1
        else np.pad(parameters[model._params_regression].reshape(p, m), [(0, n - p), (0, 0)])
    )
    A, C, V, R, Q = (
        getattr(matrices, name)[..., 0] for name in ("transition", "design", "obs_cov", "selection", "state_cov")
    )
    return _observed(A, B, C, R @ Q @ R.T, V, *means)


def _with_driven_state(base: type) -> type:
    class Driven(base):  # type: ignore[misc, valid-type]
        """The last parameters are B."""

        def __init__(self, y: np.ndarray, u: np.ndarray, **options: Any) -> None:
            super().__init__(y, enforce_stationarity=False, **options)
            self.u, self.own = u, len(super().start_params)

        @property
        def start_params(self) -> np.ndarray:
            return np.r_[super().start_params, np.zeros(self.k_states * self.u.shape[1])]

        @property
        def param_names(self) -> list[str]:
            return [*super().param_names, *(f"B{k}" for k in range(self.k_states * self.u.shape[1]))]

        def transform_params(self, values: np.ndarray) -> np.ndarray:
            return np.r_[super().transform_params(values[: self.own]), values[self.own :]]

        def untransform_params(self, values: np.ndarray) -> np.ndarray:
            return np.r_[super().untransform_params(values[: self.own]), values[self.own :]]

        def update(self, values: np.ndarray, transformed: bool = True, **options: Any) -> np.ndarray:
            values = values if transformed else self.transform_params(values)
            super().update(values[: self.own], **options)
            self["state_intercept"] = values[self.own :].reshape(self.k_states, -1) @ self.u.T
            return values

    return Driven


def one_fit(name: str, method: str) -> dict[str, float]:
    (fitted, held), n = rig(name, Path(os.environ["JAXMALS_DATA"])), ORDERS[name]
    peers = {"SIPPY N4SID": sippy, "statsmodels": statsmodels}
    with warnings.catch_warnings(action="ignore"):
        seconds, system = timed(
            lambda: (
                peers[method](fitted, n) if method in peers else jm.fit_outputs(fitted, n_states=n, focus=method).system
            )
        )
        memory, scores = peak_megabytes(), held_out.output_scores(system, held)
    errors = {f"free run {k + 1}": float(error) for k, error in enumerate(scores["free_run_error"])}
    return {"log-likelihood": scores["log_likelihood"], **errors, "seconds": seconds, "megabytes": memory}


def growth() -> dict[str, float]:
    """Warm seconds for one simulated trial, and for one ten times as long."""
    plant, seconds = random_plant(np.random.default_rng(0), 2), {}
    for steps in (10**4, 10**5):
        rollouts = jm.simulate(
            jax.random.key(0), plant, jm.InputDesign.from_covariance(np.zeros((steps, 2)), np.eye(2)), 1
        )
        seconds[f"{steps:,} steps"] = [timed(lambda r=rollouts: jm.fit_outputs(r, n_states=2))[0] for _ in range(2)][1]
    return seconds | {"ratio": seconds["100,000 steps"] / seconds["10,000 steps"]}


def study() -> dict[str, dict[str, float]]:
    if "JAXMALS_DATA" not in os.environ:
        raise SystemExit("Set JAXMALS_DATA to the folder that holds tclab, naselle-river and cascaded-tanks.")
    rows = {
        f"{name}, {method}": in_new_process("benchmarks.rigs", name, method) for name in ORDERS for method in METHODS
    }
    return rows | {"growth": growth()}


if __name__ == "__main__":
    if len(sys.argv) == 3:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps(one_fit(*sys.argv[1:])))
    else:
        report("rigs", study)
