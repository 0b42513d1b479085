"""MALS in vectorised NumPy, for any plant."""

from typing import NamedTuple

import numpy as np

Sums = tuple[np.ndarray, np.ndarray]


class Plant(NamedTuple):
    """Noise is Σ pᵢ directions[i] (x, u) with standard normal pᵢ. If `known`, only variances are estimated."""

    nominal: np.ndarray
    directions: np.ndarray
    known: bool


def draw_design(rng: np.random.Generator, plant: Plant, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    m, dtype = plant.nominal.shape[1] - len(plant.nominal), plant.nominal.dtype
    return rng.standard_normal((horizon, m), dtype), 0.1 * rng.standard_normal((horizon, m, m), dtype)


def rank_one(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = np.linalg.svd(directions, full_matrices=False)
    return left[:, :, 0] * values[:, :1], right[:, 0]


def numpy_sums(rng: np.random.Generator, plant: Plant, mean: np.ndarray, factor: np.ndarray, count: int) -> Sums:
    """A block of rollouts at a time, with the rollouts on the last axis and the draws made in bulk."""
    (n, d), (horizon, m), dtype = plant.nominal.shape, mean.shape, mean.dtype
    first, second = np.zeros((horizon + 1, n), dtype), np.zeros((horizon + 1, n, n), dtype)
    left, right = rank_one(plant.directions) if plant.known else (None, None)
    flat = plant.directions.reshape(len(plant.directions), n * d).T
    for done in range(0, count, 8192):
        width = min(8192, count - done)
        steps, x = max(8192 // width, 1), rng.standard_normal((n, width), dtype)
        first[0], second[0] = first[0] + x.sum(1), second[0] + x @ x.T
        for start in range(0, horizon, steps):
            now = slice(start, min(start + steps, horizon))
            draws = rng.standard_normal((now.stop - start, m + len(plant.directions), width), dtype)
            z = np.empty((len(draws) + 1, d, width), dtype)
            z[0, :n], z[:-1, n:] = x, mean[now, :, None] + factor[now] @ draws[:, :m]
            for t, p in enumerate(draws[:, m:]):
                if plant.known:
                    z[t + 1, :n] = plant.nominal @ z[t] + left.T @ (p * (right @ z[t]))
                else:
                    z[t + 1, :n] = plant.nominal @ z[t] + np.einsum("ijk,jk->ik", (flat @ p).reshape(n, d, width), z[t])
            later, x = z[1:, :n], z[-1, :n]
            first[1:][now] += later.sum(2)
            second[1:][now] += later @ later.mT
    return first, second


def solve(plant: Plant, mu: np.ndarray, X: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The variances against those of the plant's directions, or else the reduced Σ_B."""
    (n, _), m = plant.nominal.shape, mean.shape[1]
    Z = np.c_[mu[:-1], mean]
    theta = np.linalg.lstsq(Z, mu[1:])[0].T
    A, B, U = theta[:, :n], theta[:, n:], factor @ factor.mT + mean[:, :, None] * mean[:, None]
    cross, (j, i) = mu[:-1, :, None] * mean[:, None], np.triu_indices(n)

    def unexplained(following: np.ndarray, X: np.ndarray, U: np.ndarray, cross: np.ndarray) -> np.ndarray:
        mixed = A @ cross @ B.T
        return (following - A @ X @ A.T - B @ U @ B.T - mixed - mixed.mT)[:, i, j]

    if not plant.known:
        D = np.c_[X[:-1, i, j], U[:, *np.triu_indices(m)]]
        return np.linalg.lstsq(D, unexplained(X[1:], X[:-1], U, cross))[0].T[:, len(i) :].ravel()
    left, right = rank_one(plant.directions)
    pairs = (X[:-1], right[:, :n]), (U, right[:, n:])
    sizes = sum(np.tensordot(second, v[:, :, None] * v[:, None], ([1, 2], [1, 2])) for second, v in pairs)
    shapes = left[:, i] * left[:, j]
    C = unexplained(*(np.tensordot(sizes.T, series, 1) for series in (X[1:], X[:-1], U, cross)))
    return np.linalg.solve((sizes.T @ sizes) * (shapes @ shapes.T), np.sum(C * shapes, axis=1))


def mals(plant: Plant, horizon: int, count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    mean, factor = draw_design(rng, plant, horizon)
    first, second = numpy_sums(rng, plant, mean, factor, count)
    second /= count
    return solve(plant, first / count, second, mean, factor)
