"""Simulated rollouts, kept whole."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import compiled
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import check_count, check_key, known_false, warn
from jaxmals.model.compensator import Compensator, check_compensator, joined
from jaxmals.model.design import InputDesign
from jaxmals.model.observed import ObservedSystem, checked_model, plant_of
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System
from jaxmals.simulation.distributions import Distribution
from jaxmals.simulation.plan import Batching, InitialState, Plan, make_plan
from jaxmals.simulation.policies import Policy, under_policy
from jaxmals.simulation.sampling import initial_states
from jaxmals.simulation.sensors import first_states, gain_scalars, observe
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
    policy: Policy | None = None,
    policy_state: Any = None,
) -> Rollouts:
    """Independent rollouts of the system under the design.

    For an `ObservedSystem`, `.states` holds the outputs, with Gaussian sensor noise, and x₀ is by default drawn as that
    system says. With feedthrough the last row is missing, since it has no input.

    Args:
        noise: the distribution of the scalars behind Ā, B̄, C̄ and the additive noise: "gaussian", "uniform",
            "bernoulli", `Bernoulli(loss)`, or a function of (key, shape) that draws uncorrelated values of
            zero mean and unit variance.
        initial_state: x₀, as one state (n,), a state for each rollout (n_rollouts, n), or a function of
            (key, shape) that draws one. By default x₀ ~ N(0, I).
        gain: K, to close the loop: u = −Kx + the design's input. For an `ObservedSystem` it may be a `Compensator`,
            to whose input the design's is added. The sensor noise then has the distribution of `noise`.
        time_parallel: whether the steps run side by side, at a depth of log ℓ, where the horizon is above 256 and
            the rollouts are at most 1,024. The result is the same to rounding. By default they do on an
            accelerator.
        batching: "vmap" runs one trajectory's `lax.scan` under `jax.vmap`, and "lanes" one scan over arrays whose last
            axis is the rollouts. The result is the same to rounding. By default a CPU takes "lanes", which is faster
            there, and an accelerator "vmap".
        policy: closes the loop in place of a gain. `policy(state, measured, step)` gives (its next state, an input),
            which is added to the design's. It is traced, and sees one rollout. `measured` is the plant's state or its
            outputs, which lack Du as the input is yet to be chosen. Time then runs in turn, under `jax.vmap`.
        policy_state: the policy's first state in each rollout, as any pytree.

    Returns:
        Rollouts in which values that overflowed are infinite, never NaN, since NaN would mean missing.

    Examples:
        >>> jm.simulate(key, system, design, 5).states.shape
        (5, 13, 2)
    """
    options: dict[str, Any] = {"noise": noise, "time_parallel": time_parallel, "batching": batching}
    if policy is None and policy_state is not None:
        raise ValueError("policy_state is given, but no policy")
    if policy is not None and (gain is not None or not callable(policy)):
        raise ValueError("policy must be a function of (state, measured, step), and cannot go with a gain")
    if isinstance(gain, Compensator):
        return _in_loop(key, system, design, n_rollouts, initial_state, gain, options)
    observed: Any = checked_model(system) if isinstance(system, ObservedSystem) else None
    if isinstance(observed, ObservedSystem) and initial_state is None:
        check_key(key)
        initial_state = first_states(key, observed, check_count("n_rollouts", n_rollouts))
    plan = make_plan(key, plant_of(system), design, n_rollouts, initial_state=initial_state, gain=gain, **options)
    of_gains = gain_scalars(key, observed, noise)
    rollouts, finite = (
        _simulate(plan)
        if policy is None
        else _with_verdict(*under_policy(plan, observed, of_gains, policy, policy_state))
    )
    if known_false(finite) and policy is not None:
        warn("The simulation overflowed. The policy gave an input that is not finite, or does not stabilise the plant.")
    elif known_false(finite):
        warn("The simulation overflowed. If the plant is unstable, shorten the horizon or close the loop with a gain.")
    return observe(key, observed, rollouts, of_gains) if isinstance(observed, ObservedSystem) else rollouts


def _in_loop(
    key: PRNGKeyArray,
    observed: System | ObservedSystem,
    design: InputDesign,
    n_rollouts: int,
    initial_state: InitialState,
    compensator: Compensator,
    options: dict[str, Any],
) -> Rollouts:
    """The same experiment under state feedback, on the plant and the compensator as one system."""
    observed = checked_model(observed)
    if not isinstance(observed, ObservedSystem):
        raise ValueError("a Compensator as gain needs sensors: system must be an ObservedSystem, got System")
    check_compensator("gain", compensator, observed)
    plan = make_plan(key, observed.system, design, n_rollouts, initial_state=initial_state)
    design = design.replace(mean=design.mean + compensator.feedforward[None])
    if observed.noise_C is not None:
        observed, design, compensator = _recording(observed, design, compensator)
    whole, gain = joined(observed, compensator)
    n, first = observed.n_states, first_states(key, whole, plan.n_rollouts)
    if initial_state is not None:
        given = initial_states(plan, jnp.arange(plan.n_rollouts, dtype=jnp.uint32), first[:, :n].T)
        first = first.at[:, :n].set(given.T.astype(first.dtype))
    if observed.noise_C is None:
        return simulate(key, whole, design, n_rollouts, initial_state=first, gain=gain, **options)
    rollouts = simulate(key, whole.system, design, n_rollouts, initial_state=first, gain=gain, **options)
    readings = rollouts.states[:, 1:, n : n + observed.n_outputs]
    if observed.D is not None:
        readings = readings.at[:, -1].set(jnp.nan)
    return rollouts._with(states=readings, inputs=rollouts.inputs[:, :-1])


def _recording(
    observed: ObservedSystem, design: InputDesign, compensator: Compensator
) -> tuple[ObservedSystem, InputDesign, Compensator]:
    """C̄ is drawn with the step that follows a reading. So the compensator keeps its last one, and goes a step more.

    As directions, the noises on A and on C each keep their own draws when they are joined.
    """
    assert observed.noise_C is not None
    p, plant = observed.n_outputs, observed.system
    plant = plant.replace(noise_A=None if plant.noise_A is None else plant.noise_A.as_directional())
    keeping = compensator.replace(
        F=jnp.pad(compensator.F, (p, 0)),
        L=jnp.vstack([jnp.eye(p, dtype=compensator.L.dtype), compensator.L]),
        K=jnp.pad(compensator.K, [(0, 0), (p, 0)]),
        initial_state=jnp.pad(compensator.initial_state, (p, 0)),
    )
    longer = jax.tree.map(lambda series: jnp.concatenate([series, series[-1:]]), design)
    return observed.replace(system=plant, noise_C=observed.noise_C.as_directional()), longer, keeping


@compiled(wide=True)
def _simulate(plan: Plan) -> tuple[Rollouts, Array]:
    simulator = Simulator.of(plan)

    def block(ids: Array) -> tuple[Array, Array]:
        states, inputs = simulator.run(ids, lambda x, u: (x, u))
        return states.transpose(2, 0, 1), inputs.transpose(2, 0, 1)

    ids = jnp.arange(ceil_div(plan.n_rollouts, plan.block) * plan.block).reshape(-1, plan.block)
    return _with_verdict(*(jax.lax.collapse(blocks, 0, 2)[: plan.n_rollouts] for blocks in jax.lax.map(block, ids)))


@compiled()
def _with_verdict(states: Array, inputs: Array) -> tuple[Rollouts, Array]:
    """The rollouts, and whether they stayed finite."""
    states, inputs = (jnp.where(jnp.isnan(values), jnp.inf, values) for values in (states, inputs))
    rollouts = Rollouts._unchecked(states=states, inputs=inputs, state_names=None, input_names=None, sample_time=None)
    return rollouts, jnp.isfinite(states[:, -1]).all()
