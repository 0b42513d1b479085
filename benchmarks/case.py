"""Time one back end on one problem, in a process of its own, and print the figures as JSON."""

import functools
import json
import statistics
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmals as jm
from benchmarks import numpy_peer
from benchmarks.common import keys, peak_megabytes, timed
from jaxmals._core import blocks, draws
from jaxmals.simulation.plan import make_plan

Run = Callable[[int], object]


class Case(NamedTuple):
    problem: str
    n: int
    horizon: int
    rollouts: int
    backend: str = "jaxmals"
    dtype: str = "float64"
    platform: str = "cpu"


TWO_STATE, NETWORK = Case("two-state", 2, 12, 10**6), Case("network", 8, 133_185, 7)


def system_of(case: Case) -> jm.System:
    if case.problem != "full":
        return jm.examples.two_state() if case.problem == "two-state" else jm.examples.network(case.n)
    rng, n = np.random.default_rng(0), case.n
    roots = rng.normal(size=(2, n * n, n * n)) / n
    noises = (jm.CovarianceNoise(0.1 / n * root @ root.T, (n, n)) for root in roots)
    return jm.System(0.5 * np.linalg.qr(rng.normal(size=(n, n)))[0], np.eye(n), *noises)


def design_of(case: Case, system: jm.System, key: jax.Array) -> jm.InputDesign:
    return jm.random_design(key, case.horizon, system.n_inputs, wishart_scale=0.01)


def answer(estimate: jm.Estimate, system: jm.System) -> np.ndarray:
    """The reduced Σ_B of the two-state example, or else figures that should be one."""
    if system.directions is None and system.n_inputs == 1:
        return np.ravel(estimate.reduced_B)
    if system.directions is None:
        pairs = jax.device_get([(getattr(estimate, name), getattr(system, name)) for name in ("A", "B", "reduced_B")])
        return np.array([np.sum(found * truth) / np.sum(truth**2) for found, truth in pairs])
    return np.r_[estimate.variances_A, estimate.variances_B] / np.r_[system.noise_A.variances, system.noise_B.variances]


def error(case: Case, system: jm.System, found: np.ndarray) -> float:
    truth = np.ravel(system.reduced_B) if case.problem == "two-state" else np.ones_like(found)
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def check(case: Case, relative_error: float) -> None:
    """The limit is a generous multiple of the sampling error, and far below what a wrong formula gives."""
    most = 0.02 + (25 if case.problem == "two-state" else 150) / (case.rollouts * max(case.horizon - 12, 1)) ** 0.5
    if not relative_error < most:
        raise SystemExit(f"{case} is wrong: relative error {relative_error:.3f}, expected below {most:.3f}")


def fused(case: Case, system: jm.System, **choices: Any) -> Run:
    def run(seed: int) -> np.ndarray:
        k1, k2 = jax.random.split(jax.random.key(seed))
        options = {"directions": system.directions, **choices}
        return answer(jm.simulate_mals(k2, system, design_of(case, system, k1), case.rollouts, **options), system)

    return run


def gradient(case: Case, system: jm.System) -> Run:
    """Reverse mode through the whole experiment, for the design and for every array of the system."""

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
    def backwards(plant: jm.System, design: jm.InputDesign, key: jax.Array) -> tuple[jax.Array, jm.Estimate]:
        estimate = jm.simulate_mals(key, plant, design, case.rollouts, directions=system.directions)
        return jm.lqr_cost(system, jm.lqr(estimate.system, 1.0, 1.0).K, 1.0, 1.0), estimate

    def run(seed: int) -> np.ndarray:
        k1, k2 = keys(0, seed)
        gradients, estimate = backwards(system, design_of(case, system, k1), k2)
        return answer(estimate, system) + 0 * sum(float(leaf.sum()) for leaf in jax.tree.leaves(gradients))

    return run


def fit(case: Case, system: jm.System) -> Run:
    k1, k2 = keys(0, 0)
    rollouts = jax.block_until_ready(jm.simulate(k2, system, design_of(case, system, k1), case.rollouts))
    return lambda _: answer(jm.fit(rollouts, directions=system.directions), system)


def with_numpy(case: Case, system: jm.System) -> Run:
    (n, m), blocks_of_noise = system.B.shape, []
    for noise, columns in ((system.noise_A, (0, m)), (system.noise_B, (n, 0))):
        directional = jax.device_get(noise.as_directional())
        scaled = directional.directions * directional.variances[:, None, None] ** 0.5
        blocks_of_noise.append(np.pad(scaled, [(0, 0), (0, 0), columns]))
    plant = numpy_peer.Plant(np.c_[system.A, system.B], np.concatenate(blocks_of_noise), system.directions is not None)
    return functools.partial(numpy_peer.mals, plant, case.horizon, case.rollouts)


def with_numba(case: Case, system: jm.System) -> Run:
    from benchmarks import numba_peer  # Only here, so that Numba's memory counts for no other back end.

    return numba_peer.runner(case, system)


def floor(case: Case, system: jm.System, generator: Callable[[jax.Array, int], jax.Array]) -> Run:
    """Draw as many normals as jaxmals does, and nothing else."""
    plan = make_plan(
        jax.random.key(0),
        system,
        design_of(case._replace(horizon=min(case.horizon, 300)), system, jax.random.key(0)),
        1,
    )
    n, m = system.B.shape
    normals = case.rollouts * (n + case.horizon * (m + plan.noise_width)) + case.horizon * (m + m * m)
    rows = blocks.block_budget() // 4096

    @jax.jit
    def run(seed: int) -> jax.Array:
        def block(k: jax.Array, total: jax.Array) -> jax.Array:
            return total + generator(jax.random.fold_in(jax.random.key(seed), k), rows)

        return jax.lax.fori_loop(0, blocks.ceil_div(normals, rows * 4096), block, jnp.zeros((rows, 4096)))

    return run


def own_normals(key: jax.Array, rows: int) -> jax.Array:
    pairs, lanes = jnp.arange(rows // 2, dtype=jnp.uint32), jnp.arange(4096, dtype=jnp.uint32)
    return draws.normals(draws.seed_of(key, draws.Stream.NORMAL), pairs, lanes, jnp.result_type(float))


BACKENDS: dict[str, Callable[[Case, jm.System], Run]] = {
    "numpy": with_numpy,
    "numba": with_numba,
    "jaxmals": fused,
    "jaxmals lanes": functools.partial(fused, batching="lanes"),
    "jaxmals vmap": functools.partial(fused, batching="vmap"),
    "sequential": functools.partial(fused, time_parallel=False),
    "time-parallel": functools.partial(fused, time_parallel=True),
    "gradient": gradient,
    "fit": fit,
    "draws only": functools.partial(floor, generator=own_normals),
    "jax.random.normal only": functools.partial(
        floor, generator=lambda key, rows: jax.random.normal(key, (rows, 4096))
    ),
}


def measure(case: Case) -> dict[str, object]:
    system = system_of(case)
    run = BACKENDS[case.backend](case, system)
    calls = [timed(run, 0), timed(run, 1)]
    calls += [timed(run, seed) for seed in range(2, 6 if calls[1][0] < 2 else 3)]
    errors = [error(case, system, found) for _, found in calls if not case.backend.endswith("only")]
    device = jax.devices(case.platform)[0]
    return case._asdict() | {
        "device": device.device_kind,
        "first_seconds": calls[0][0],
        "warm_seconds": statistics.median(seconds for seconds, _ in calls[1:]),
        "peak_megabytes": peak_megabytes(),
        "device_megabytes": (device.memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e6,
        "error": statistics.median(errors) if errors else None,
    }


if __name__ == "__main__":
    asked = Case(*json.loads(sys.argv[1]))
    jax.config.update("jax_enable_x64", asked.dtype == "float64")
    with jax.default_device(jax.devices(asked.platform)[0]):
        print(json.dumps(measure(asked)))
