"""`fit_outputs` on simulated plants: its errors and their intervals under sensor noise, and its choice of order."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg

import jaxmals as jm
from benchmarks.common import keys, report

FIELDS = ("A", "B", "reduced_A", "reduced_B", "sensor_covariance")
Rows = dict[str, dict[str, float]]


def two_state(seed: int, deviation: float, n_rollouts: int, repeats: int) -> dict[str, float]:
    """Median relative errors, and the share of entries, in percent, whose 95 % interval holds the truth."""
    observed = jm.ObservedSystem(jm.examples.two_state(), np.eye(2), deviation**2)
    return fits(observed, functools.partial(jm.fit_outputs, additive=False), seed, n_rollouts, repeats)


def fits(
    observed: jm.ObservedSystem,
    fit: Callable[[jm.Rollouts], jm.OutputEstimate],
    seed: int,
    n_rollouts: int,
    repeats: int,
) -> dict[str, float]:
    """The same for any plant with one input whose states are measured, and any way to fit it."""
    system, errors, covered, ok = observed.system, [], [], []
    truth = {name: getattr(observed if name == "sensor_covariance" else system, name) for name in FIELDS}
    for repeat in range(repeats):
        k1, k2 = keys(seed, repeat)
        with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            estimate = fit(jm.simulate(k2, observed, jm.random_design(k1, 12, 1), n_rollouts))
        ok.append(bool(estimate.ok and not estimate.diagnostics.bias_remains))
        errors.append(jm.relative_errors(estimate, system))
        covered.append(
            {f: np.mean(abs(getattr(estimate, f) - truth[f]) <= 1.96 * getattr(estimate.stderr, f)) for f in FIELDS}
        )
    medians = {f"error of {f}": float(np.median([run[f] for run in errors])) for f in errors[0]}
    return (
        {"repeats": repeats, "ok": sum(ok)}
        | medians
        | {f"covers {f}": 100 * np.mean([run[f] for run in covered]) for f in FIELDS}
    )


def random_plant(rng: np.random.Generator, n: int, m: int = 2, p: int = 2) -> jm.ObservedSystem:
    """Stable, with poles between 0.4 and 0.95 in size, and no Hankel singular value below 2 % of the largest."""
    while True:
        pairs = rng.integers(n // 2 + 1)
        sizes, angles = rng.uniform(0.4, 0.95, n - pairs), rng.uniform(0.2, 2.5, pairs)
        turns = [
            r * np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for r, a in zip(sizes, angles, strict=False)
        ]
        A = scipy.linalg.block_diag(*turns, *sizes[pairs:] * rng.choice([1, 1, -1], n - 2 * pairs))
        B, C = rng.normal(size=(n, m)), rng.normal(size=(p, n))
        gramians = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T) @ scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C)
        squares = np.abs(np.linalg.eigvals(gramians))
        if squares.min() > 0.02**2 * squares.max():
            return jm.ObservedSystem(jm.System(A, B, additive_covariance=0.1 * np.eye(n)), C, 0.3)


def orders(seed: int, n: int, repeats: int, n_rollouts: int = 1600, steps: int = 50) -> dict[str, float]:
    """How often the order is right, under white inputs."""
    rng, chosen = np.random.default_rng([seed, n]), []
    design = jm.InputDesign.from_covariance(np.zeros((steps, 2)), np.eye(2))
    for repeat in range(repeats):
        rollouts = jm.simulate(keys(seed, repeat)[0], random_plant(rng, n), design, n_rollouts)
        with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            chosen.append(len(jm.fit_outputs(rollouts, n_states="auto", multiplicative=False).A))
    return {"repeats": repeats, "right": chosen.count(n), "too low": sum(order < n for order in chosen)}


def study(seed: int = 0) -> Rows:
    sizes = [
        (deviation, count, repeats) for count, repeats in ((10**3, 100), (10**4, 40)) for deviation in (0.1, 0.3, 1.0)
    ]
    rows = {
        f"noise {d}, {count:,} rollouts": two_state(seed, d, count, repeats)
        for d, count, repeats in [*sizes, (1.0, 10**5, 3)]
    }
    return rows | {f"order {n}": orders(seed, n, 10) for n in range(2, 7)}


if __name__ == "__main__":
    report("noisy_sensors", study)
