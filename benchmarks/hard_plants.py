"""`lqr` and the mean-square radius beside SciPy, on noise-free plants that are badly scaled or conditioned."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

import jaxmals as jm
from benchmarks.common import report
from jaxmals._core.precision import enable_x64

KINDS = (
    "companion",
    "units",
    "small B",
    "weak mode",
    "integrators",
    "fast sampling",
    "singular R",
    "dear inputs",
    "cheap inputs",
)


class Problem(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray


def problem(rng: np.random.Generator, kind: str, n: int) -> Problem:
    """A plant of this kind with two inputs, of which the second may be idle."""
    A, B = 1.1 * rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, 2))
    Q, R = np.eye(n), np.eye(2)
    if kind == "companion":
        A, B = scipy.linalg.companion(np.poly(rng.uniform(0.6, 1.05, n))), np.eye(n, 2) * [1, 0]
    elif kind == "units":
        states, inputs = 10 ** rng.uniform(-5, 5, n), 10 ** rng.uniform(-5, 5, 2)
        A, B, Q, R = A * states[:, None] / states, B * states[:, None] / inputs, Q / states**2, R / inputs**2
    elif kind == "small B":
        B = B * 10 ** rng.uniform(-8, -3)
    elif kind == "weak mode":
        A, B = np.diag(np.linspace(1.2, -0.8, n)), B * np.r_[10 ** rng.uniform(-7, -2), np.ones(n - 1)][:, None]
    elif kind == "integrators":
        chain = scipy.linalg.expm(10 ** rng.uniform(-2.5, -0.5) * np.eye(n + 1, k=1))
        A, B = chain[:n, :n], chain[:n, n:] * [1, 0]
    elif kind == "fast sampling":
        states = 10 ** rng.uniform(-2, 2, n)
        both = scipy.linalg.expm(10 ** rng.uniform(-3, -2) * np.block([[3 * A, B * [1, 0]], [np.zeros((2, n + 2))]]))
        A, B, Q = both[:n, :n] * states[:, None] / states, both[:n, n:] * states[:, None], Q / states**2
    elif kind == "singular R":
        R = np.diag([0.0, rng.integers(2)])
    else:
        R = R * 10 ** (rng.uniform(4, 10) * (1 if kind == "dear inputs" else -1))
    return Problem(A, B, Q, R)


def scipy_gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray | None:
    """SciPy's gain in float64, if it finds one that stabilises and that a Newton step confirms to six digits."""

    def gain(P: np.ndarray) -> np.ndarray:
        return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    with warnings.catch_warnings(action="ignore"):
        try:
            K = gain(scipy.linalg.solve_discrete_are(A, B, Q, R))
            again = gain(scipy.linalg.solve_discrete_lyapunov((A - B @ K).T, Q + K.T @ R @ K))
        except (np.linalg.LinAlgError, ValueError):
            return None
    return K if np.abs(np.linalg.eigvals(A - B @ K)).max() < 1 and gain_error(again, K, Q, R) < 1e-6 else None


def gain_error(K: np.ndarray, expected: np.ndarray, Q: np.ndarray, R: np.ndarray) -> float:
    """The relative error, in the units that the weights set."""
    units = np.sqrt(np.where(R.diagonal() > 0, R.diagonal(), 1)[:, None] / Q.diagonal())
    return float(np.linalg.norm((K - expected) * units) / np.linalg.norm(expected * units))


def _solved(system: jm.System, Q: np.ndarray, R: np.ndarray) -> tuple[jm.Regulator, jax.Array]:
    return jm.lqr(system, Q, R), jm.mean_square_radius(system)


def comparisons(
    seed: int, kind: str, n: int, repeats: int, dtype: type, traced: bool = False
) -> Iterator[dict[str, float]]:
    """For each plant that SciPy solves: whether `lqr` is ok, and the errors of its gain and of the open-loop radius."""
    rng = np.random.default_rng([seed, n, KINDS.index(kind)])
    for _ in range(repeats):
        stored = Problem(*(matrix.astype(dtype) for matrix in problem(rng, kind, n)))
        A, B, Q, R = (matrix.astype(float) for matrix in stored)
        if (expected := scipy_gain(A, B, Q, R)) is None:
            continue
        with enable_x64(dtype == np.float64), warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            solve = jax.jit(_solved) if traced else _solved
            regulator, radius = solve(jm.System(stored.A, stored.B), stored.Q, stored.R)
        yield {
            "ok": bool(regulator.ok),
            "gain": gain_error(np.asarray(regulator.K), expected, Q, R),
            "radius": abs(float(radius) / np.abs(np.linalg.eigvals(A)).max() ** 2 - 1),
        }


def study(seed: int = 0, repeats: int = 25) -> dict[str, dict[str, float]]:
    rows = {}
    ways = {
        "float32": (np.float32, (2, 4, 6), False),
        "float32 under jit": (np.float32, (2, 4, 6), True),
        "float64": (np.float64, (2, 4, 6, 8), False),
        "float64 under jit": (np.float64, (2, 4, 6, 8), True),
    }
    for way, (dtype, orders, traced) in ways.items():
        for kind in KINDS:
            runs = [run for n in orders for run in comparisons(seed, kind, n, repeats, dtype, traced)]
            rows[f"{way}, {kind}"] = {
                "solved by SciPy": len(runs),
                "ok": sum(run["ok"] for run in runs),
                "worst gain error if ok": max(run["gain"] for run in runs if run["ok"]),
                "worst radius error": max(run["radius"] for run in runs),
            }
    return rows


if __name__ == "__main__":
    report("hard_plants", study)
