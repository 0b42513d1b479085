"""`fit_outputs` on models of up to 30 hidden states beside SIPPY's N4SID, and its growth with the rows."""

from typing import Any

import numpy as np
from scipy.signal import lfilter

import jaxmals as jm
from benchmarks.common import in_new_process, report, timed
from jaxmals.bench.machine import peak_megabytes

CHANNELS = 4


def resonant_plant(rng: np.random.Generator, n: int, rows: int, channels: int = CHANNELS) -> tuple[jm.Rollouts, Any]:
    """Simulate n / 2 modes under white inputs, process noise and sensor noise. Also give one pole of each pair."""
    poles = rng.uniform(0.85, 0.97, n // 2) * np.exp(1j * np.linspace(0.2, 2.6, n // 2))
    inputs = rng.normal(size=(rows, channels))
    B, C = rng.normal(size=(2, channels, n)).view(complex)
    forcing = inputs @ B + 0.3 * rng.normal(size=(rows, n)).view(complex)
    modes = np.stack([lfilter([0, 1], [1, -pole], own) for pole, own in zip(poles, forcing.T, strict=True)], axis=1)
    return jm.Rollouts((modes @ C.T).real + rng.normal(size=(rows, channels)), inputs), poles


def pole_errors(A: Any, poles: Any) -> np.ndarray:
    return np.abs(np.linalg.eigvals(A)[:, None] - poles).min(0)


def one_fit(method: str, n: int, rows: int, seed: int) -> dict[str, float]:
    """Time the first call, which includes any import and compilation, and a second one."""
    rollouts, poles = resonant_plant(np.random.default_rng(seed), n, rows)

    def fitted() -> Any:
        if method == "fit_outputs":
            return jm.fit_outputs(rollouts, n_states=n).A
        from sippy_unipi import system_identification

        y, u = np.asarray(rollouts.states[0, :-1]), np.asarray(rollouts.inputs[0])
        return system_identification(y.T, u.T, "N4SID", SS_fixed_order=n, SS_f=20, SS_p=20).A

    (first, A), (second, _) = timed(fitted), timed(fitted)
    errors = pole_errors(A, poles)
    of_poles = {"worst pole": errors.max(), "root mean square": np.sqrt(np.mean(errors**2))}
    return {"first": first, "second": second, "megabytes": peak_megabytes()} | of_poles


def study() -> dict[str, dict[str, float]]:
    beside_peer = [(20, 20_000, seed) for seed in range(3)] + [(30, 20_000, 0)]
    cases = [(method, *case) for case in beside_peer for method in ("fit_outputs", "SIPPY N4SID")]
    cases += [("fit_outputs", 20, rows, 0) for rows in (5_000, 80_000)]
    return {"{}, {} states, {:,} rows, plant {}".format(*case): in_new_process(one_fit, *case) for case in cases}


if __name__ == "__main__":
    report("large_models", study)
