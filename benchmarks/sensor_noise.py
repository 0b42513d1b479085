"""Where MALS wins: noise on the recorded states biases a per-transition fit, and averages out of the means."""

import warnings

import jax
import numpy as np

import jaxmals as jm
from benchmarks.common import keys, report


def study(seed: int = 0, repeats: int = 20, n_rollouts: int = 100_000) -> dict[str, dict[str, float]]:
    system, rows = jm.examples.two_state(), {}
    for deviation in (0.0, 0.1, 0.3, 1.0):
        runs = []
        for repeat in range(repeats):
            k1, k2, k3 = keys(seed, repeat, 3)
            design = jm.random_design(k1, 12, 1)
            clean = jm.simulate(k2, system, design, n_rollouts)
            noisy = clean.replace(states=clean.states + deviation * jax.random.normal(k3, clean.states.shape))
            # A weak design now and then is part of what MALS has to live with, so its errors count too.
            with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
                estimates = {"mals": jm.mals(jm.sample_moments(noisy, design)), "fit": jm.fit(noisy)}
            errors = {f"{name} {f}": jm.relative_errors(e, system)[f] for f in "AB" for name, e in estimates.items()}
            runs.append(errors | {"warned": "not white" in estimates["fit"].summary()})
        rows[f"sensor deviation {deviation}"] = {
            name: float(np.median([run[name] for run in runs])) for name in runs[0]
        }
    return rows


if __name__ == "__main__":
    report("sensor_noise", study)
