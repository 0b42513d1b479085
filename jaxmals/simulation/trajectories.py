"""Simulated rollouts, kept whole."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core import draws
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import compiled
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import check_count, check_key, known_false, promote, warn
from jaxmals._core.linalg import matmul, psd_factor
from jaxmals.model.compensator import Compensator, check_compensator, joined
from jaxmals.model.design import InputDesign
from jaxmals.model.observed import ObservedSystem, checked_model, plant_of
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Distribution
from jaxmals.simulation.plan import Batching, InitialState, Plan, make_plan
from jaxmals.simulation.sampling import initial_states
from jaxmals.simulation.timeline import Simulator


def simulate(
    key: PRNGKeyArray,
    system: System | ObservedSystem,
    design: InputDesign,
    n_rollouts: int,
    *,
    noise: Distribution = "gaussian",
    initial_state: InitialState = None,
    gain: Float[ArrayLike, "m n"] | Compensator | None = None,
    time_parallel: bool | None = None,
    batching: Batching = None,
) -> Rollouts:
    """Independent rollouts of the system under the design.

    For an `ObservedSystem`, `.states` holds the outputs, with Gaussian sensor noise, and x₀ is by default drawn as that
    system says. With feedthrough the last row is missing, since it has no input.

    Args:
        noise: the distribution of the scalars behind Ā, B̄ and the additive noise: "gaussian", "uniform",
            "bernoulli", `Bernoulli(loss)`, or a function of (key, shape) that draws uncorrelated values of
            zero mean and unit variance.
        initial_state: x₀, as one state (n,), a state for each rollout (n_rollouts, n), or a function of
            (key, shape) that draws one. By default x₀ ~ N(0, I).
        gain: K, to close the loop: u = −Kx + the design's input. For an `ObservedSystem` it may be a `Compensator`,
            to whose input the design's is added. The sensor noise then has the distribution of `noise`.
        time_parallel: whether about √ℓ segments of time run side by side, where the horizon is above 256 and
            the rollouts are at most 1,024. The result is the same to rounding. By default they do on an
            accelerator.
        batching: "vmap" runs one trajectory's `lax.scan` under `jax.vmap`, and "lanes" one scan over arrays whose last
            axis is the rollouts. The result is the same to rounding. By default a CPU takes "lanes", which is faster
            there, and an accelerator "vmap".

    Returns:
        Rollouts in which values that overflowed are infinite, never NaN, since NaN would mean missing.
    """
    if isinstance(gain, Compensator):
        system, design, initial_state, gain = _in_loop(key, system, design, n_rollouts, initial_state, gain)
    observed = checked_model(system) if isinstance(system, ObservedSystem) else None
    if isinstance(observed, ObservedSystem) and initial_state is None:
        check_key(key)
        initial_state = _initial_states(key, observed, check_count("n_rollouts", n_rollouts))
    system = plant_of(system)
    plan = make_plan(
        key, system, design, n_rollouts,
        noise=noise, initial_state=initial_state, time_parallel=time_parallel, batching=batching, gain=gain,
    )  # fmt: skip
    rollouts, finite = _simulate(plan)
    if known_false(finite):
        warn("The simulation overflowed. If the plant is unstable, shorten the horizon or close the loop with a gain.")
    return rollouts if observed is None else _observe(key, observed, rollouts)


def _in_loop(
    key: PRNGKeyArray,
    observed: System | ObservedSystem,
    design: InputDesign,
    n_rollouts: int,
    initial_state: InitialState,
    compensator: Compensator,
) -> tuple[ObservedSystem, InputDesign, Float[Array, "rollout n+q+p"], Float[Array, "m n+q+p"]]:
    """The same experiment under state feedback, on the plant and the compensator as one system."""
    observed = checked_model(observed)
    if not isinstance(observed, ObservedSystem):
        raise ValueError("a Compensator as gain needs sensors: system must be an ObservedSystem, got System")
    check_compensator("gain", compensator, observed)
    plan = make_plan(key, observed.system, design, n_rollouts, initial_state=initial_state)
    whole, gain = joined(observed, compensator)
    first = _initial_states(key, whole, plan.n_rollouts)
    if initial_state is not None:
        ids = jnp.arange(plan.n_rollouts, dtype=jnp.uint32)
        given = initial_states(plan, ids, first[:, : observed.n_states].T)
        first = first.at[:, : observed.n_states].set(given.T.astype(first.dtype))
    return whole, design.replace(mean=design.mean + compensator.feedforward), first, gain


def _sensor_normals(
    key: PRNGKeyArray, n_rollouts: int, first: int, count: int, dtype: jnp.dtype
) -> Float[Array, "rollout count"]:
    """Draws of their own, so that the states are those of the same key without sensors."""
    pairs = first + jnp.arange(ceil_div(count, 2), dtype=jnp.uint32)
    return draws.normals(
        draws.seed_of(key, draws.Stream.SENSORS), pairs, jnp.arange(n_rollouts, dtype=jnp.uint32), dtype
    )[:count].T


@functools.partial(jax.jit, static_argnames="n_rollouts")
def _initial_states(key: PRNGKeyArray, observed: ObservedSystem, n_rollouts: int) -> Float[Array, "rollout n"]:
    normals = _sensor_normals(key, n_rollouts, 0, observed.n_states, observed.initial_mean.dtype)
    return observed.initial_mean + matmul(normals, psd_factor(observed.initial_covariance).T)


@jax.jit
def _observe(key: PRNGKeyArray, observed: ObservedSystem, rollouts: Rollouts) -> Rollouts:
    observed, rollouts = promote((observed, rollouts))
    (count, rows, n), p = rollouts.states.shape, observed.n_outputs
    normals = _sensor_normals(key, count, n, rows * p, rollouts.states.dtype).reshape(count, rows, p)
    outputs = matmul(rollouts.states, observed.C.T) + matmul(normals, psd_factor(observed.sensor_covariance).T)
    outputs = jnp.where(jnp.isnan(outputs), jnp.inf, outputs)
    if observed.output_offset is not None:
        outputs += observed.output_offset
    if observed.D is not None:
        outputs += jnp.pad(matmul(rollouts.inputs, observed.D.T), [(0, 0), (0, 1), (0, 0)], constant_values=jnp.nan)
    return rollouts._with(states=outputs)


@compiled()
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
    rollouts = Rollouts._unchecked(states=states, inputs=inputs, state_names=None, input_names=None, sample_time=None)
    return rollouts, jnp.isfinite(states[:, -1]).all()
