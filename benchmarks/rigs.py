"""`fit_outputs` beside a regression, SIPPY, jax-sysid and statsmodels, on the measured rigs in JAXMALS_DATA.

Each fit runs in a process of its own. Every model is judged by the same filter, on held-out data after the warm-up.
"""

import os
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.linalg

import jaxmals as jm
from benchmarks.common import in_new_process, report, timed
from benchmarks.noisy_sensors import random_plant
from jaxmals.experiments import held_out

ORDERS = {"tclab": 4, "river": 2, "tanks": 2, "exchanger": 4, "robot_arm": 6, "evaporator": 4}
# The columns of the outputs and of the inputs. On these records, every method may use the present input.
DAISY = {"exchanger": ("3", "2"), "robot_arm": ("2", "1"), "evaporator": ("4,5,6", "1,2,3")}
METHODS = ("prediction", "constant noise", "simulation", "regression", "SIPPY N4SID", "jax-sysid")
_MOST_LAGS = 32


def rig(name: str, folder: Path) -> tuple[jm.Rollouts, jm.Rollouts]:
    """The data to fit, and those to judge by."""
    if name in DAISY:
        whole = jm.read_rollouts(folder / "daisy" / f"{name}_dat.mat", states=DAISY[name][0], inputs=DAISY[name][1])
        y, u, cut = whole.states[0], whole.inputs[0], int(0.6 * (whole.horizon + 1))
        return jm.Rollouts(y[:cut], u[:cut]), jm.Rollouts(y[cut:], u[cut:])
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


def _centred(rollouts: jm.Rollouts) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The trials of y and of u, and their means."""
    y, u = jax.device_get((rollouts.states[:, :-1], rollouts.inputs))
    return y - y.mean((0, 1)), u - u.mean((0, 1)), y.mean((0, 1)), u.mean((0, 1))


def _joined(rollouts: jm.Rollouts) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the peers that take one series, the trials stand end to end."""
    y, u, *means = _centred(rollouts)
    return np.concatenate(y), np.concatenate(u), *means


def _observed(
    A: Any, B: Any, C: Any, W: Any, V: Any, y_mean: np.ndarray, u_mean: np.ndarray, D: Any = None
) -> jm.ObservedSystem:
    system = jm.System(A, B, offset=-B @ u_mean, additive_covariance=(W + W.T) / 2)
    level = y_mean if D is None else y_mean - D @ u_mean
    return jm.ObservedSystem(system, C, V, D=D, output_offset=level, initial_covariance=1e4)


def regression(rollouts: jm.Rollouts, _: int, feedthrough: bool) -> jm.ObservedSystem:
    """ARX with equally many lags of all channels, by Schwarz's criterion, as a model in observer form."""
    y, u, *means = _centred(rollouts)
    p, m, now = y.shape[2], u.shape[2], np.s_[:, _MOST_LAGS:]
    past = [np.roll(np.concatenate([y, u], axis=2), lag, axis=1) for lag in range(1, _MOST_LAGS + 1)]
    regressors, targets = np.concatenate(np.concatenate([u * feedthrough, *past], axis=2)[now]), np.concatenate(y[now])

    def fitted(lags: int) -> tuple[float, np.ndarray, np.ndarray]:
        used = regressors[:, : m + lags * (p + m)]
        coefficients = np.linalg.lstsq(used, targets)[0]
        S = np.atleast_2d(np.cov((targets - used @ coefficients).T))
        return len(used) * np.linalg.slogdet(S)[1] + coefficients.size * np.log(len(used)), coefficients, S

    _, coefficients, S = min(map(fitted, range(1, _MOST_LAGS + 1)), key=lambda found: found[0])
    D, by_lag = coefficients[:m].T, coefficients[m:].reshape(-1, p + m, p).mT
    a, b = np.concatenate(by_lag[..., :p]), np.concatenate(by_lag[..., p:])
    C = np.eye(p, len(a))
    A = a @ C + np.eye(len(a), k=p)
    return _observed(A, b + a @ D, C, C.T @ S @ C, 1e-9 * S, *means, D if feedthrough else None)


def sippy(rollouts: jm.Rollouts, n: int, feedthrough: bool) -> jm.ObservedSystem:
    """Its innovations model, whose process and sensor noise are one, with that noise as extra states."""
    from sippy_unipi import system_identification

    y, u, *means = _joined(rollouts)
    options = {"SS_fixed_order": n, "SS_f": 20, "SS_p": 20, "SS_D_required": feedthrough}
    found, p = system_identification(y.T, u.T, "N4SID", **options), y.shape[1]
    x, innovations = np.zeros(n), np.zeros_like(y)
    for t in range(len(y)):
        innovations[t] = y[t] - found.C @ x - found.D @ u[t]
        x = found.A @ x + found.B @ u[t] + found.K @ innovations[t]
    S = np.atleast_2d(np.cov(innovations.T))
    A, B = np.block([[found.A, found.K], [np.zeros((p, n + p))]]), np.pad(found.B, [(0, p), (0, 0)])
    W, D = scipy.linalg.block_diag(np.zeros((n, n)), S), found.D if feedthrough else None
    return _observed(A, B, np.c_[found.C, np.eye(p)], W, 1e-9 * S, *means, D)


def jax_sysid(rollouts: jm.Rollouts, n: int, feedthrough: bool) -> tuple[float, jm.ObservedSystem]:
    """Its seconds, and its model, which has no noise. JAX_SYSID_PYTHON names a Python that has it."""
    y, u, *means = _centred(rollouts)
    of_y, of_u = y.std((0, 1)), u.std((0, 1))
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "given.npz"), Path(folder, "result.npz")
        np.savez(given, y=y / of_y, u=u / of_u, n=n, feedthrough=feedthrough)
        command = [os.environ["JAX_SYSID_PYTHON"], "-m", "benchmarks.sysid_peer", given, result]
        # This process's path leads to its own JAX, which the peer must not get.
        variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=variables)
        seconds, A, B, C, D = map(dict(np.load(result)).get, ("seconds", *"ABCD"))
    D = of_y[:, None] * D / of_u if feedthrough else None
    return float(seconds), _observed(A, B / of_u, of_y[:, None] * C, 0 * A, np.diag(of_y / 10) ** 2, *means, D)


def statsmodels(rollouts: jm.Rollouts, n: int, _: bool) -> jm.ObservedSystem:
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


def _timed_fit(method: str, rollouts: jm.Rollouts, n: int, feedthrough: bool) -> tuple[float, jm.ObservedSystem]:
    peers = {"regression": regression, "SIPPY N4SID": sippy, "statsmodels": statsmodels}
    if method == "jax-sysid":
        return jax_sysid(rollouts, n, feedthrough)
    if method in peers:
        return timed(peers[method], rollouts, n, feedthrough)
    left_open: Any = {"delay": "auto", "feedthrough": "auto"} if feedthrough else {}
    options: Any = {"multiplicative": False} if method == "constant noise" else {"focus": method}
    return timed(lambda: jm.fit_outputs(rollouts, n_states=n, **options, **left_open).system)


def one_fit(name: str, method: str) -> dict[str, float]:
    """The errors are in percent of the spread of the fitted outputs, and are means over these."""
    fitted, held = rig(name, Path(os.environ["JAXMALS_DATA"]))
    with warnings.catch_warnings(action="ignore"):
        seconds, system = _timed_fit(method, fitted, ORDERS[name], name in DAISY)
        scores = held_out.output_scores(system, held)
        errors = np.asarray(held.states - jm.predict(system, held).mean)[:, scores["warm_up"] :]
    spread, one_step = np.std(np.asarray(fitted.states), axis=(0, 1)), np.sqrt(np.nanmean(errors**2, axis=(0, 1)))
    of_noise = {"log-likelihood": scores["log_likelihood"], "one step": 100 * np.mean(one_step / spread)}
    found = {"free run": 100 * np.mean(scores["free_run_error"] / spread), "seconds": seconds}
    return found if method == "jax-sysid" else of_noise | found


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
        raise SystemExit("Set JAXMALS_DATA to the folder that holds tclab, naselle-river, cascaded-tanks and daisy.")
    # The model of statsmodels has no feedthrough.
    fits = [(name, method) for name in ORDERS for method in METHODS + ("statsmodels",) * (name not in DAISY)]
    rows = {f"{name}, {method}": in_new_process(one_fit, name, method) for name, method in fits}
    return rows | {"growth": growth()}


if __name__ == "__main__":
    report("rigs", study)
