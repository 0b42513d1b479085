"""Figure 1: the errors of MALS on the two-state example as the rollouts grow in number."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmals import algebra, examples
from jaxmals._core.backend import compiled
from jaxmals._core.loops import for_each
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.moments.algorithm_1 import solve_mals
from jaxmals.experiments.inputs import key_and_design
from jaxmals.input_design import relative_errors
from jaxmals.model.moments import DesignMoments
from jaxmals.model.system import System
from jaxmals.simulation.plan import make_plan
from jaxmals.simulation.streaming import Sums, block_sums
from jaxmals.simulation.timeline import Simulator


def log_spaced_counts(most: int, points: int = 100) -> Int[np.ndarray, " points"]:
    """Distinct counts from 1 to `most`, evenly spaced in the logarithm where integers allow."""
    steps = np.arange(min(points, most))
    return np.maximum(np.geomspace(1, most, len(steps)).round().astype(int), steps + 1)


def repeats(
    seed: int, n_repeats: int, counts: Int[np.ndarray, " points"]
) -> Iterator[dict[str, Float[np.ndarray, " points"]]]:
    """For each repeat, with a design of its own, the relative errors at the increasing counts."""
    system = examples.two_state()
    for k in range(n_repeats):
        key = jax.random.fold_in(jax.random.key(seed), k)
        yield jax.device_get(_errors(key, system, jnp.asarray(counts, jnp.int32), int(counts[-1])))


@compiled(static="most")
def _errors(key: PRNGKeyArray, system: System, counts: Int[Array, " points"], most: int) -> dict[str, Array]:
    """One pass over the rollouts, which keeps the running sums at each count."""
    n, m = system.B.shape
    dtype = system.A.dtype
    horizon = algebra.covariance_horizon(n, m)
    key, design = key_and_design(key, system, horizon)
    plan = make_plan(key, system, design, most)
    simulator = Simulator.of(plan)

    def extend(sums: Sums, interval: tuple[Array, Array]) -> tuple[Sums, Sums]:
        start, stop = interval

        def add(block: Array, sums: Sums) -> Sums:
            ids = start + block * plan.block + jnp.arange(plan.block, dtype=start.dtype)
            return jax.tree.map(jnp.add, sums, block_sums(simulator, ids, ids < stop, 1))

        sums = lax.fori_loop(0, (stop - start + plan.block - 1) // plan.block, add, sums)
        return sums, sums

    def errors(sums: Sums, count: Array) -> dict[str, Array]:
        moments = DesignMoments(sums[0] / count, sums[1] / count, design, count)
        return relative_errors(solve_mals(moments, Unknowns.of(n, m, None, False, False, dtype)), system)

    zeros = jnp.zeros((horizon + 1, n), dtype), jnp.zeros((horizon + 1, n, n), dtype)
    sums = lax.scan(extend, zeros, (jnp.pad(counts[:-1], (1, 0)), counts))[1]
    return for_each(lambda point: errors(*point), (sums, counts.astype(dtype)))
