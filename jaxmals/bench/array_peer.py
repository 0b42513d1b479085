"""MALS in vectorised array code, for any plant. The same source runs on NumPy and on CuPy, whichever `xp` is."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmals.bench.case import Call, Case
from jaxmals.experiments.inputs import WISHART_SCALE

Answer = dict[str, Any]

# How many steps of rollouts are drawn at once: what fits a CPU's cache, and what keeps a GPU busy.
_CPU_BLOCK = 2**13
_GPU_BLOCK = 2**20


class Plant(NamedTuple):
    """With z = (x, u), the next state is (nominal + Σ pᵢ directions[i]) z, for standard normal pᵢ.

    If the estimator knows the directions, each is left[i] right[i]ᵀ, and `variances` holds their true scales.
    """

    nominal: Float[Any, "n n+m"]
    directions: Float[Any, "r n n+m"]
    left: Float[Any, "r n"]
    right: Float[Any, "r n+m"]
    variances: dict[str, Float[Any, " _"]] | None

    @classmethod
    def of(cls, case: Case, xp: ModuleType) -> "Plant":
        system: Any = case.system
        n, m = system.B.shape
        on_A = system.noise_A.as_directional()
        on_B = system.noise_B.as_directional()
        directions = np.concatenate(
            [np.pad(on_A.directions, [(0, 0), (0, 0), (0, m)]), np.pad(on_B.directions, [(0, 0), (0, 0), (n, 0)])]
        )
        directions = directions * np.sqrt(np.r_[on_A.variances, on_B.variances])[:, None, None]
        left, sizes, right = np.linalg.svd(directions, full_matrices=False)
        arrays = np.c_[system.A, system.B], directions, left[:, :, 0] * sizes[:, :1], right[:, 0]
        variances = {"variances_A": xp.asarray(on_A.variances), "variances_B": xp.asarray(on_B.variances)}
        known = system.directions is not None
        return cls._make([*(xp.asarray(array, case.dtype) for array in arrays), variances if known else None])


def on_numpy(case: Case) -> Call:
    plant = Plant.of(case, np)
    return lambda seed: _experiment(np, plant, case, seed, _CPU_BLOCK)


def on_cupy(case: Case) -> Call:
    import cupy

    cupy.cuda.Device(case.device_index).use()
    plant = Plant.of(case, cupy)

    def call(seed: int) -> Answer:
        return {name: cupy.asnumpy(part) for name, part in _experiment(cupy, plant, case, seed, _GPU_BLOCK).items()}

    return call


def _experiment(xp: ModuleType, plant: Plant, case: Case, seed: int, block: int) -> Answer:
    rng = xp.random.default_rng(seed)
    m = case.system.n_inputs
    mean = rng.standard_normal((case.horizon, m), dtype=case.dtype)
    factor = WISHART_SCALE**0.5 * rng.standard_normal((case.horizon, m, m), dtype=case.dtype)
    state_mean, state_second = _moments(xp, rng, plant, mean, factor, case.n_rollouts, block)
    return _solve(xp, plant, state_mean, state_second, mean, factor)


def _moments(
    xp: ModuleType,
    rng: Any,
    plant: Plant,
    mean: Float[Any, "time m"],
    factor: Float[Any, "time m m"],
    count: int,
    block: int,
) -> tuple[Float[Any, "time+1 n"], Float[Any, "time+1 n n"]]:
    """Simulate a block of rollouts at a time, with the rollouts on the last axis and the draws made in bulk."""
    n, channels = plant.nominal.shape
    horizon, m = mean.shape
    first = xp.zeros((horizon + 1, n), mean.dtype)
    second = xp.zeros((horizon + 1, n, n), mean.dtype)
    entries = plant.directions.reshape(len(plant.directions), -1).T
    for done in range(0, count, block):
        width = min(block, count - done)
        x = rng.standard_normal((n, width), dtype=mean.dtype)
        first[0] += x.sum(1)
        second[0] += x @ x.T
        for start in range(0, horizon, block // width):
            now = slice(start, min(start + block // width, horizon))
            normals = rng.standard_normal((now.stop - start, m + len(plant.directions), width), dtype=mean.dtype)
            z = xp.empty((len(normals) + 1, channels, width), mean.dtype)
            z[0, :n] = x
            z[:-1, n:] = mean[now, :, None] + factor[now] @ normals[:, :m]
            for t, p in enumerate(normals[:, m:]):
                if plant.variances is None:
                    noise = xp.einsum("ijk,jk->ik", (entries @ p).reshape(n, channels, width), z[t])
                else:
                    noise = plant.left.T @ (p * (plant.right @ z[t]))
                z[t + 1, :n] = plant.nominal @ z[t] + noise
            later = z[1:, :n]
            first[1:][now] += later.sum(2)
            second[1:][now] += later @ later.swapaxes(1, 2)
            x = later[-1]
    first /= count
    second /= count
    return first, second


def unexplained(
    A: Float[Any, "n n"],
    B: Float[Any, "n m"],
    following: Float[Any, "k n n"],
    X: Float[Any, "k n n"],
    U: Float[Any, "k m m"],
    cross: Float[Any, "k n m"],
) -> Float[Any, "k half_n"]:
    """The half of the next second moment that the nominal dynamics leave to the noise. It is linear in the moments."""
    mixed = A @ cross @ B.T
    columns, rows = np.triu_indices(len(A))
    return (following - A @ X @ A.T - B @ U @ B.T - mixed - mixed.swapaxes(1, 2))[:, rows, columns]


def _solve(
    xp: ModuleType,
    plant: Plant,
    state_mean: Float[Any, "time+1 n"],
    X: Float[Any, "time+1 n n"],
    mean: Float[Any, "time m"],
    factor: Float[Any, "time m m"],
) -> Answer:
    """The two regressions of MALS, from the states' moments and the design."""
    n = len(plant.nominal)
    nominal = xp.linalg.lstsq(xp.hstack([state_mean[:-1], mean]), state_mean[1:], rcond=None)[0].T
    A, B = nominal[:, :n], nominal[:, n:]
    U = factor @ factor.swapaxes(1, 2) + mean[:, :, None] * mean[:, None]
    moments = X[1:], X[:-1], U, state_mean[:-1, :, None] * mean[:, None]
    columns, rows = np.triu_indices(n)
    if plant.variances is None:
        regressors = xp.hstack([X[:-1, rows, columns], U[:, *np.triu_indices(mean.shape[1])]])
        reduced = xp.linalg.lstsq(regressors, unexplained(A, B, *moments), rcond=None)[0].T
        return {"A": A, "B": B, "reduced_B": reduced[:, len(rows) :]}

    # Each direction adds a fixed shape times a size that varies in time, so the moments are summed over time first.
    squares = plant.right[:, :, None] * plant.right[:, None]
    entries = [1, 2], [1, 2]
    sizes = xp.tensordot(X[:-1], squares[:, :n, :n], entries) + xp.tensordot(U, squares[:, n:, n:], entries)
    shapes = plant.left[:, rows] * plant.left[:, columns]
    targets = unexplained(A, B, *(xp.tensordot(sizes.T, series, 1) for series in moments))
    multiples = xp.linalg.solve((sizes.T @ sizes) * (shapes @ shapes.T), (targets * shapes).sum(1))
    on_A, on_B = plant.variances["variances_A"], plant.variances["variances_B"]
    return {"A": A, "B": B, "variances_A": multiples[: len(on_A)] * on_A, "variances_B": multiples[len(on_A) :] * on_B}


class TwoState(NamedTuple):
    """What the hand-written kernels of the two-state example leave to NumPy: the design and the regressions.

    Their `matrices` are A, B, and the Cholesky factors of the covariances of vec Ā and vec B̄.
    """

    plant: Plant
    matrices: list[Float[np.ndarray, "_ _"]]
    horizon: int

    @classmethod
    def of(cls, case: Case) -> "TwoState":
        system: Any = case.system
        factors = [np.linalg.cholesky(noise.covariance) for noise in (system.noise_A, system.noise_B)]
        matrices = [np.array(matrix, case.dtype) for matrix in (system.A, system.B, *factors)]
        return cls(Plant.of(case, np), matrices, case.horizon)

    def draw_design(self, rng: np.random.Generator) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
        """The mean and the standard deviation of the input at each step."""
        mean, normals = rng.standard_normal((2, self.horizon), self.plant.nominal.dtype)
        return mean, WISHART_SCALE**0.5 * normals

    def solve(
        self, averages: Float[np.ndarray, "time+1 5"], mean: Float[np.ndarray, " time"], std: Float[np.ndarray, " time"]
    ) -> Answer:
        """The estimate from the averages of p, q, p², pq and q² at each time, for the state (p, q)."""
        second = averages[:, [[2, 3], [3, 4]]]
        return _solve(np, self.plant, averages[:, :2], second, mean[:, None], std[:, None, None])
