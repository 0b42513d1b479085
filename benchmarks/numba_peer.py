"""MALS in Numba kernels that are written by hand for the paper's two examples, in float64.

Run alone, it times them and jaxmals in turn within one process, and writes results/numba_peer.json.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numba
import numpy as np
from numpy import ndarray
from numpy.random import Generator

import jaxmals as jm
from benchmarks import case
from benchmarks.common import report, timed
from jaxmals._core.backend import enable_x64

_REPEATS = 9


def _unexplained(A: ndarray, B: ndarray, X_next: ndarray, X: ndarray, U: ndarray, W: ndarray) -> ndarray:
    """The second moment that the nominal dynamics leave over. It is linear in the moments."""
    cross = A @ W @ B.T
    return X_next - A @ X @ A.T - B @ U @ B.T - cross - cross.mT


@numba.njit(nogil=True, fastmath=True)
def _two_state_sums(
    rng: Generator, count: int, A: ndarray, B: ndarray, LA: ndarray, LB: ndarray, mean: ndarray, std: ndarray
) -> ndarray:
    """Each row holds the sums of p, q, p², pq and q² at one of 13 times, for the state (p, q)."""
    sums, normal = np.zeros((13, 5)), np.empty(7)
    for _ in range(count):
        p, q = rng.standard_normal(), rng.standard_normal()
        for t in range(13):
            sums[t, 0] += p
            sums[t, 1] += q
            sums[t, 2] += p * p
            sums[t, 3] += p * q
            sums[t, 4] += q * q
            if t == 12:
                break
            for i in range(7):
                normal[i] = rng.standard_normal()
            a, b, c, d, e, f, g = normal[0], normal[1], normal[2], normal[3], normal[4], normal[5], normal[6]
            u = mean[t] + std[t] * g
            a11 = A[0, 0] + LA[0, 0] * a
            a21 = A[1, 0] + LA[1, 0] * a + LA[1, 1] * b
            a12 = A[0, 1] + LA[2, 0] * a + LA[2, 1] * b + LA[2, 2] * c
            a22 = A[1, 1] + LA[3, 0] * a + LA[3, 1] * b + LA[3, 2] * c + LA[3, 3] * d
            b1, b2 = B[0, 0] + LB[0, 0] * e, B[1, 0] + LB[1, 0] * e + LB[1, 1] * f
            p, q = a11 * p + a12 * q + b1 * u, a21 * p + a22 * q + b2 * u
    return sums


def two_state(system: jm.System, count: int, seed: int) -> ndarray:
    """The reduced Σ_B, from rollouts of 12 steps that all cores share."""
    rng, threads = np.random.default_rng(seed), os.cpu_count() or 1
    mean, std = rng.normal(size=12), 0.1 * rng.normal(size=12)
    factors = (np.linalg.cholesky(noise.covariance) for noise in (system.noise_A, system.noise_B))
    given, shares = (system.A, system.B, *factors, mean, std), np.diff(np.linspace(0, count, threads + 1).astype(int))
    with ThreadPoolExecutor(threads) as pool:
        sums = sum(pool.map(lambda own, share: _two_state_sums(own, share, *given), rng.spawn(threads), shares)) / count
    mu, X, U = sums[:, :2], sums[:, [[2, 3], [3, 4]]], (mean**2 + std**2)[:, None, None]
    theta = np.linalg.lstsq(np.c_[mu[:-1], mean], mu[1:])[0].T
    C = _unexplained(theta[:, :2], theta[:, 2:], X[1:], X[:-1], U, mu[:-1, :, None] * mean[:, None, None])
    return np.linalg.lstsq(np.c_[sums[:-1, 2:], U[:, 0]], C[:, [0, 1, 1], [0, 0, 1]])[0][3]


@numba.njit(nogil=True, fastmath=True)
def _network_rows(
    rng: Generator, x: ndarray, steps: int, A: ndarray, B: ndarray, edges: ndarray, std_a: ndarray, std_b: ndarray
) -> ndarray:
    """Advance seven rollouts x in place. Each row holds tril X, tril U, μνᵀ, μ and ν of one step."""
    rows, factor = np.zeros((steps, 152)), np.empty((8, 8))
    z, u, y = np.empty(8), np.empty(8), np.empty(8)
    for row in rows:
        mu, nu = row[136:144], row[144:]
        for i in range(8):
            nu[i] = rng.standard_normal()
            for j in range(8):
                factor[i, j] = 0.1 * rng.standard_normal()
        c = 0
        for i in range(8):
            for j in range(i + 1):
                s, q = 0.0, nu[i] * nu[j]
                for k in range(7):
                    s += x[k, i] * x[k, j]
                for k in range(8):
                    q += factor[i, k] * factor[j, k]
                row[c], row[36 + c] = s / 7, q
                c += 1
        for k in range(7):
            for i in range(8):
                z[i] = rng.standard_normal()
                mu[i] += x[k, i] / 7
            for i in range(8):
                s = nu[i]
                for j in range(8):
                    s += factor[i, j] * z[j]
                u[i] = s
            for i in range(8):
                s = std_b[i] * rng.standard_normal() * u[i]
                for j in range(8):
                    s += A[i, j] * x[k, j] + B[i, j] * u[j]
                y[i] = s
            for e in range(len(edges)):
                flow = std_a[e] * rng.standard_normal() * (x[k, edges[e, 0]] - x[k, edges[e, 1]])
                y[edges[e, 0]] += flow
                y[edges[e, 1]] -= flow
            for i in range(8):
                x[k, i] = y[i]
        for i in range(8):
            for j in range(8):
                row[72 + 8 * i + j] = mu[i] * nu[j]
    return rows


def network(system: jm.System, horizon: int, seed: int) -> ndarray:
    """The variances over their true values, from seven rollouts of eight nodes."""
    rng, variances = np.random.default_rng(seed), (system.noise_A.variances, system.noise_B.variances)
    edges = np.argwhere(np.triu(system.noise_A.directions, 1))[:, 1:].copy()
    rows = _network_rows(rng, rng.normal(size=(7, 8)), horizon + 1, system.A, system.B, edges, *map(np.sqrt, variances))
    now, then = rows[:-1], rows[1:]
    theta = np.linalg.solve(now[:, 136:].T @ now[:, 136:], now[:, 136:].T @ then[:, 136:144]).T
    (i, j), full = np.tril_indices(8), np.zeros((8, 8), int)
    full[i, j] = full[j, i] = np.arange(36)
    shapes = np.r_[system.noise_A.directions, system.noise_B.directions][:, i, j]
    weights = shapes * np.where(i == j, 1, 2)
    size = np.c_[now[:, :36] @ weights[: len(edges)].T, now[:, 36:72] @ weights[len(edges) :].T]
    sums, X_next = size.T @ now[:, :136], size.T @ then[:, :36]
    moments = X_next[:, full], sums[:, full], sums[:, 36 + full], sums[:, 72:].reshape(-1, 8, 8)
    C = _unexplained(theta[:, :8], theta[:, 8:], *moments)
    found = np.linalg.solve((size.T @ size) * (shapes @ shapes.T), (C[:, i, j] * shapes).sum(1))
    return found / np.concatenate(variances)


def runner(problem: case.Case, system: jm.System) -> case.Run:
    plant = jax.tree.map(np.array, system)
    if problem.problem == "two-state":
        return lambda seed: two_state(plant, problem.rollouts, seed)
    return lambda seed: network(plant, problem.horizon, seed)


def _in_float32(problem: case.Case) -> case.Run:
    with enable_x64(False):
        run = case.fused(problem, case.system_of(problem))

    def call(seed: int) -> object:
        with enable_x64(False):
            return run(seed)

    return call


def _ratios(problem: case.Case) -> dict[str, float]:
    """Medians of ratios between neighbouring calls, which the machine's changing speed leaves alone."""
    system = case.system_of(problem)
    runs = runner(problem, system), case.fused(problem, system), _in_float32(problem)
    calls = [[timed(run, seed) for run in runs] for seed in range(_REPEATS + 1)]
    for _, answer in calls[0]:
        case.check(problem, case.error(problem, system, answer))
    first, *warm = np.array([[seconds for seconds, _ in turn] for turn in calls])
    ratios = np.median([turn / turn[0] for turn in warm], axis=0)
    seconds = np.median(warm, axis=0)[0]
    return {"Numba's seconds": seconds, "float64": ratios[1], "float32": ratios[2], "first call": first[1] / first[0]}


if __name__ == "__main__":
    report("numba_peer", lambda: {problem.problem: _ratios(problem) for problem in (case.TWO_STATE, case.NETWORK)})
