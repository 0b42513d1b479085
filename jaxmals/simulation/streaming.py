"""Moments summed block by block and device by device, without keeping the rollouts."""

import functools

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmals._core.blocks import ceil_div, sum_blocks
from jaxmals._core.checks import check_type, known_false, warn
from jaxmals._core.linalg import SHORT_AXIS, gram
from jaxmals.model.design import InputDesign
from jaxmals.model.moments import Moments, moments_with_design
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Distribution
from jaxmals.simulation.plan import InitialState, Plan, make_plan
from jaxmals.simulation.timeline import Simulator

Sums = tuple[Float[Array, "time n"], Float[Array, "time n n"]]


def simulate_moments(
    key: PRNGKeyArray,
    system: System,
    design: InputDesign,
    n_rollouts: int,
    *,
    noise: Distribution = "gaussian",
    initial_state: InitialState = None,
    time_parallel: bool | None = None,
    mesh: Mesh | None = None,
) -> Moments:
    """`sample_moments(simulate(...), design)` in memory that does not grow with the number of rollouts.

    A `mesh` shares the rollouts among all its devices, with the same result to rounding. The other options
    are those of `simulate`.
    """
    plan = make_plan(
        key, system, design, n_rollouts,
        noise=noise, initial_state=initial_state, time_parallel=time_parallel, n_devices=device_count(mesh),
    )  # fmt: skip
    moments, finite = _streamed_and_finite(plan, mesh)
    if known_false(finite):
        warn("The moments overflowed. If the plant is unstable, shorten the horizon.")
    return moments


def device_count(mesh: Mesh | None) -> int:
    if mesh is None:
        return 1
    check_type("mesh", mesh, Mesh)
    return mesh.size


@functools.partial(jax.jit, static_argnames="mesh")
def _streamed_and_finite(plan: Plan, mesh: Mesh | None) -> tuple[Moments, Bool[Array, ""]]:
    moments = streamed_moments(plan, mesh)
    return moments, jnp.isfinite(moments.state_second[-1]).all()


def streamed_moments(plan: Plan, mesh: Mesh | None) -> Moments:
    share = ceil_div(plan.n_rollouts, device_count(mesh))

    def local_moments(plan: Plan) -> Moments:
        simulator = Simulator.of(plan)
        first = 0 if mesh is None else share * jax.lax.axis_index(mesh.axis_names)

        def term(indices: Array, live: Array) -> Sums:
            ids = first + indices
            return block_sums(
                simulator, jnp.minimum(ids, plan.n_rollouts - 1), live & (ids < plan.n_rollouts)
            )

        sums = sum_blocks(term, share, plan.block)
        return average(
            sums if mesh is None else jax.lax.psum(sums, mesh.axis_names), plan.design, plan.n_rollouts
        )

    if mesh is None:
        return local_moments(plan)
    whole = PartitionSpec()
    return jax.shard_map(local_moments, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(plan)


def average(sums: Sums, design: InputDesign, count: int | Array) -> Moments:
    design = jax.tree.map(lambda leaf: leaf.astype(sums[0].dtype), design)
    return moments_with_design(sums[0] / count, sums[1] / count, design, count)


def block_sums(simulator: Simulator, ids: Int[Array, " batch"], live: Bool[Array, " batch"]) -> Sums:
    """Σ x and Σ xxᵀ over the live rollouts of one block, at every step from 0 to ℓ."""

    def sums(x: Float[Array, "steps n batch"], _inputs: Array | None = None) -> Sums:
        x = jnp.where(live, x, 0)
        # A few long reductions beat a matrix product with so few rows.
        if x.shape[1] <= 4 and x.shape[2] > SHORT_AXIS:
            return x.sum(-1), (x[:, :, None] * x[:, None]).sum(-1)
        return x.sum(-1), gram(x)

    x0, later = simulator.run(ids.astype(jnp.uint32), sums)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first, rest]), sums(x0[None]), later)
