"""How often nominal 95 % intervals hold the truth, and how often the checks raise a false alarm."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

import jaxmals as jm
from benchmarks.common import keys, repeated_fit, report

FIELDS = ("A", "B", "offset", "reduced_A", "reduced_B", "additive_covariance")
ADDITIVE = {"offset": [0.3, -0.2], "additive_covariance": [[0.1, 0.03], [0.03, 0.05]]}


def covered(estimate: jm.Estimate, system: jm.System) -> dict[str, np.ndarray]:
    def truth(name: str) -> np.ndarray:
        return np.asarray(0 if getattr(system, name) is None else getattr(system, name))

    names = [name for name in FIELDS if getattr(estimate, name) is not None]
    return {
        name: np.abs(np.asarray(getattr(estimate, name)) - truth(name))
        <= 1.96 * np.asarray(getattr(estimate.stderr, name))
        for name in names
    }


def tally(runs: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """The coverage of each field in percent, and that of the worst and the best single entry."""
    rates = {name: 100 * np.mean([run[name] for run in runs], axis=0) for name in runs[0]}
    entries = np.concatenate([rate.ravel() for rate in rates.values()])
    return {name: float(rate.mean()) for name, rate in rates.items()} | {
        "lowest": entries.min(),
        "highest": entries.max(),
    }


def experiments(
    system: jm.System, seed: int, repeats: int, noise: str, n_rollouts: int = 1000
) -> Iterator[tuple[jm.Rollouts, jm.InputDesign]]:
    for repeat in range(repeats):
        k1, k2 = keys(seed, repeat)
        design = jm.random_design(k1, 12, 1)
        yield jm.simulate(k2, system, design, n_rollouts, noise=noise), design


def of_fit(seed: int = 0, repeats: int = 1000) -> dict[str, dict[str, float]]:
    rows = {}
    for noise, additive in itertools.product(("gaussian", "uniform", "bernoulli"), (False, True)):
        system = jm.examples.two_state().replace(**ADDITIVE if additive else {})
        runs = [covered(repeated_fit(rollouts), system) for rollouts, _ in experiments(system, seed, repeats, noise)]
        rows[f"{noise}, {'with' if additive else 'no'} additive noise"] = tally(runs)
    return rows


def of_bootstrap(seed: int = 0, repeats: int = 200) -> dict[str, float]:
    """On a plant that MALS can identify well: the two-state example with its input on one state."""
    system = jm.examples.two_state().replace(B=[[1.0], [0.0]])
    data = experiments(system, seed, repeats, "gaussian", 4000)
    return tally(
        [covered(jm.bootstrap_mals(jax.random.key(k), *pair, n_resamples=100), system) for k, pair in enumerate(data)]
    )


def false_alarms(seed: int = 0, repeats: int = 1000) -> dict[str, dict[str, float]]:
    """The share of p-values below 0.05, in percent, on a plant with additive noise alone."""
    system, rows = jm.examples.two_state().replace(noise_A=None, noise_B=None, **ADDITIVE), {}
    for noise in ("gaussian", "bernoulli"):
        found = [repeated_fit(rollouts).diagnostics for rollouts, _ in experiments(system, seed, repeats, noise)]
        tests = ("multiplicative_pvalue", "whiteness_pvalue")
        rows[f"false alarms, {noise}"] = {t: 100 * np.mean([getattr(d, t) < 0.05 for d in found]) for t in tests}
    return rows


if __name__ == "__main__":
    report("coverage", lambda: {**of_fit(), "MALS bootstrap": of_bootstrap(), **false_alarms()})
