"""Simulated rollouts, kept whole."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import known_false, warn
from jaxmals.model.design import InputDesign
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Distribution
from jaxmals.simulation.plan import InitialState, Plan, make_plan
from jaxmals.simulation.timeline import Simulator


def simulate(
    key: PRNGKeyArray,
    system: System,
    design: InputDesign,
    n_rollouts: int,
    *,
    noise: Distribution = "gaussian",
    initial_state: InitialState = None,
    gain: Float[ArrayLike, "m n"] | None = None,
    time_parallel: bool | None = None,
) -> Rollouts:
    """Independent rollouts of the system under the design.

    Args:
        noise: the distribution of the scalars behind Ā, B̄ and the additive noise: "gaussian", "uniform",
            "bernoulli", `Bernoulli(loss)`, or a function of (key, shape) that draws uncorrelated values of
            zero mean and unit variance.
        initial_state: x₀, as one state (n,), a state for each rollout (n_rollouts, n), or a function of
            (key, shape) that draws one. By default x₀ ~ N(0, I).
        gain: K, to close the loop: u = −Kx + the design's input.
        time_parallel: whether about √ℓ segments of time run side by side, where the horizon is above 256 and
            the rollouts are at most 1,024. The result is the same to rounding. By default they do on an
            accelerator.

    Returns:
        Rollouts in which values that overflowed are infinite, never NaN, since NaN would mean missing.
    """
    plan = make_plan(
        key, system, design, n_rollouts,
        noise=noise, initial_state=initial_state, time_parallel=time_parallel, gain=gain,
    )  # fmt: skip
    rollouts, finite = _simulate(plan)
    if known_false(finite):
        warn("The simulation overflowed. If the plant is unstable, shorten the horizon or close the loop with a gain.")
    return rollouts


@jax.jit
def _simulate(plan: Plan) -> tuple[Rollouts, Array]:
    simulator = Simulator.of(plan)

    def block(ids: Array) -> tuple[Array, Array]:
        states, inputs = simulator.run(ids, lambda x, u: (x, u))
        return states.transpose(2, 0, 1), inputs.transpose(2, 0, 1)

    def gather(blocks: Array) -> Array:
        values = jax.lax.collapse(blocks, 0, 2)[: plan.n_rollouts]
        return jnp.where(jnp.isnan(values), jnp.inf, values)

    ids = jnp.arange(ceil_div(plan.n_rollouts, plan.block) * plan.block).reshape(-1, plan.block)
    states, inputs = map(gather, jax.lax.map(block, ids))
    rollouts = Rollouts._unchecked(states=states, inputs=inputs, state_names=None, input_names=None)
    return rollouts, jnp.isfinite(states[:, -1]).all()
