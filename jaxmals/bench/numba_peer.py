"""MALS in Numba kernels that are written by hand for exactly the paper's two examples, in float64."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from numpy.random import Generator

from jaxmals.bench.array_peer import Answer, TwoState, unexplained
from jaxmals.bench.case import Call, Case
from jaxmals.bench.cases import TWO_STATE
from jaxmals.bench.machine import usable_cores


def prepare(case: Case) -> Call:
    if case.name == TWO_STATE.name:
        example = TwoState.of(case)
        return lambda seed: _two_state(example, case.n_rollouts, seed)
    return lambda seed: _network(case.system, case.horizon, seed)


@numba.njit(nogil=True, fastmath=True)
def _two_state_sums(
    rng: Generator,
    count: int,
    A: Float[ndarray, "2 2"],
    B: Float[ndarray, "2 1"],
    LA: Float[ndarray, "4 4"],
    LB: Float[ndarray, "2 2"],
    mean: Float[ndarray, " 12"],
    std: Float[ndarray, " 12"],
) -> Float[ndarray, "13 5"]:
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


def _two_state(example: TwoState, count: int, seed: int) -> Answer:
    """All cores share the rollouts."""
    rng = np.random.default_rng(seed)
    design = example.draw_design(rng)
    threads = usable_cores()
    shares = np.diff(np.linspace(0, count, threads + 1).astype(int))

    def sums_of(own: Generator, share: int) -> ndarray:
        return _two_state_sums(own, share, *example.matrices, *design)

    with ThreadPoolExecutor(threads) as pool:
        sums = np.sum(list(pool.map(sums_of, rng.spawn(threads), shares)), axis=0)
    return example.solve(sums / count, *design)


@numba.njit(nogil=True, fastmath=True)
def _network_rows(
    rng: Generator,
    x: Float[ndarray, "7 8"],
    steps: int,
    A: Float[ndarray, "8 8"],
    B: Float[ndarray, "8 8"],
    edges: Int[ndarray, "edge 2"],
    std_a: Float[ndarray, " edge"],
    std_b: Float[ndarray, " 8"],
) -> Float[ndarray, "steps 152"]:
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


def _network(system: Any, horizon: int, seed: int) -> Answer:
    """Seven rollouts of eight nodes. Time is sequential, so the kernel has one core, and the regressions have all."""
    rng = np.random.default_rng(seed)
    on_A, on_B = system.noise_A, system.noise_B
    edges = np.argwhere(np.triu(on_A.directions, 1))[:, 1:].copy()
    deviations = np.sqrt(on_A.variances), np.sqrt(on_B.variances)
    first_states = rng.normal(size=(7, 8))
    rows = _network_rows(rng, first_states, horizon + 1, np.array(system.A), np.array(system.B), edges, *deviations)
    now, following = rows[:-1], rows[1:]

    means = now[:, 136:]
    nominal = np.linalg.solve(means.T @ means, means.T @ following[:, 136:144]).T
    A, B = nominal[:, :8], nominal[:, 8:]

    # Each direction adds a fixed shape times a size that varies in time, so the moments are summed over time first.
    i, j = np.tril_indices(8)
    place = np.zeros((8, 8), int)
    place[i, j] = place[j, i] = np.arange(36)
    directions = np.r_[on_A.directions, on_B.directions]
    weights = directions[:, i, j] * np.where(i == j, 1, 2)
    sizes = np.c_[now[:, :36] @ weights[: len(edges)].T, now[:, 36:72] @ weights[len(edges) :].T]
    sums = sizes.T @ now[:, :136]
    next_sums = sizes.T @ following[:, :36]
    cross = sums[:, 72:].reshape(-1, 8, 8)
    targets = unexplained(A, B, next_sums[:, place], sums[:, place], sums[:, 36 + place], cross)
    shapes = directions[:, *np.triu_indices(8)]
    variances = np.linalg.solve((sizes.T @ sizes) * (shapes @ shapes.T), (targets * shapes).sum(1))
    return {"A": A, "B": B, "variances_A": variances[: len(edges)], "variances_B": variances[len(edges) :]}
