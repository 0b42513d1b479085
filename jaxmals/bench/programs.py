"""What the library runs for each case. Each function prepares a call that takes a seed and gives the answer."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core import draws
from jaxmals._core.blocks import block_budget, ceil_div, even_split
from jaxmals._core.precision import enable_x64
from jaxmals.bench.case import Call, Case
from jaxmals.control.regulator import lqr
from jaxmals.estimation.moments.algorithm_1 import simulate_mals
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.transitions.quasi_likelihood import fit
from jaxmals.experiments.inputs import key_and_design
from jaxmals.model.design import InputDesign
from jaxmals.model.system import System
from jaxmals.simulation.plan import make_plan
from jaxmals.simulation.trajectories import simulate

Normals = Callable[[PRNGKeyArray, int], Float[Array, "rows lanes"]]

_LANES = 4096
# A central difference in float64 is most accurate with a relative step of about this size.
_STEP = 1e-6


def _key_and_design(case: Case, seed: int | Array) -> tuple[PRNGKeyArray, InputDesign]:
    return key_and_design(jax.random.key(seed), case.system, case.horizon)


def experiment(case: Case, **options: Any) -> Call:
    """Draw a design, simulate, average and solve. The options are those of `simulate_mals`."""
    system = case.system

    def call(seed: int) -> Estimate:
        key, design = _key_and_design(case, seed)
        return simulate_mals(key, system, design, case.n_rollouts, directions=system.directions, **options)

    return call


def unknowns_of(network: Any) -> dict[str, Any]:
    """What an estimate of a network has to find."""
    variances = {"variances_A": network.noise_A.variances, "variances_B": network.noise_B.variances}
    return {"A": network.A, "B": network.B, **variances}


def _sum_of_estimate(system: Any, n_rollouts: int, key: PRNGKeyArray, point: dict[str, Any]) -> Float[Array, ""]:
    """The function that the gradient is of. Its `point` holds the true values of the unknowns, and the design."""
    noise_A = system.noise_A.replace(variances=point["variances_A"])
    noise_B = system.noise_B.replace(variances=point["variances_B"])
    plant = System(point["A"], point["B"], noise_A, noise_B)
    design = InputDesign(point["mean"], point["factor"])
    estimate = simulate_mals(key, plant, design, n_rollouts, directions=system.directions)
    return jnp.stack([getattr(estimate, name).sum() for name in unknowns_of(system)]).sum()


def _key_and_point(case: Case, system: System) -> tuple[PRNGKeyArray, dict[str, Any]]:
    key, design = key_and_design(jax.random.key(0), system, case.horizon)
    return key, unknowns_of(system) | {"mean": design.mean, "factor": design.factor}


def gradient(case: Case) -> Call:
    """Reverse mode through the whole experiment. The answer is the slope as each array x moves along |x|.

    Along x itself the design's slope would be mostly rounding error, since an estimate hardly depends on its scale.
    """

    @jax.jit
    def slopes(key: PRNGKeyArray, point: dict[str, Any]) -> dict[str, Array]:
        gradients = jax.grad(functools.partial(_sum_of_estimate, case.system, case.n_rollouts, key))(point)
        return {name: jnp.sum(gradients[name] * abs(value)) for name, value in point.items()}

    arguments = jax.block_until_ready(_key_and_point(case, case.system))
    return lambda _seed: slopes(*arguments)


def slopes_by_differences(case: Case) -> dict[str, float]:
    """The answer to `gradient` from central differences in float64. A key gives the same draws in both precisions."""
    with enable_x64(True):
        system = case._make_system()
        key, point = _key_and_point(case, system)

        def after_move(name: str, step: float) -> float:
            moved = point | {name: point[name] + step * abs(point[name])}
            return float(_sum_of_estimate(system, case.n_rollouts, key, moved))

        return {name: (after_move(name, _STEP) - after_move(name, -_STEP)) / (2 * _STEP) for name in point}


def large_fit(case: Case) -> Call:
    """`fit` alone, on rollouts that are already on the device."""
    key, design = _key_and_design(case, seed=0)
    rollouts = jax.block_until_ready(simulate(key, case.system, design, case.n_rollouts))
    return lambda _seed: fit(rollouts, directions=case.system.directions)


def study(case: Case) -> Call:
    """Simulate, fit and design a gain for each of many seeds, side by side in one program."""
    system = case.system

    def one_seed(seed: Array) -> dict[str, Array]:
        key, design = _key_and_design(case, seed)
        estimate = fit(simulate(key, system, design, case.n_rollouts))
        regulator = lqr(estimate.system, 1.0, 1.0)
        return {"K": regulator.K, "ok": estimate.ok & regulator.ok}

    return jax.jit(lambda seed: jax.vmap(one_seed)(seed * case.n_seeds + jnp.arange(case.n_seeds)))


def normals_alone(case: Case, generator: Normals) -> Call:
    """Draw as many normals as the experiment does, and give their mean square. No simulation can be faster."""
    n, m = case.system.B.shape
    key, design = _key_and_design(case, seed=0)
    per_step = m + make_plan(key, case.system, design, case.n_rollouts).noise_width
    count = case.n_rollouts * (n + case.horizon * per_step) + case.horizon * (m + m * m)
    all_pairs = ceil_div(count, 2 * _LANES)
    pairs = even_split(all_pairs, block_budget() // (2 * _LANES))

    @jax.jit
    def call(seed: int) -> dict[str, Array]:
        keys = jax.random.split(jax.random.key(seed), ceil_div(all_pairs, pairs))
        return {"variance": jax.lax.map(lambda key: jnp.mean(generator(key, 2 * pairs) ** 2), keys).mean()}

    return call


def own_normals(key: PRNGKeyArray, rows: int) -> Float[Array, "rows lanes"]:
    pairs = jnp.arange(rows // 2, dtype=jnp.uint32)
    lanes = jnp.arange(_LANES, dtype=jnp.uint32)
    return draws.normals(draws.seed_of(key, draws.Stream.NORMAL), pairs, lanes, jnp.result_type(float))


def jax_normals(key: PRNGKeyArray, rows: int) -> Float[Array, "rows lanes"]:
    return jax.random.normal(key, (rows, _LANES))
