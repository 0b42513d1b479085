"""A loop that any function closes. It runs on the draws of the plain simulation, so a key gives the same noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmals._core.backend import compiled, usual_promotion
from jaxmals._core.checks import checked_sample, promote
from jaxmals._core.linalg import small_matmul
from jaxmals._core.loops import scan
from jaxmals.model.observed import ObservedSystem
from jaxmals.simulation.distributions import Scalars
from jaxmals.simulation.plan import Plan
from jaxmals.simulation.sampling import Draws, draw_segment
from jaxmals.simulation.sensors import SensorDraws
from jaxmals.simulation.timeline import Simulator

Policy = Callable[[Any, Float[Array, " p"], Int[Array, ""]], tuple[Any, Float[Array, " m"]]]


def under_policy(
    plan: Plan, observed: Any, of_gains: Scalars, policy: Policy, policy_state: Any
) -> tuple[Float[Array, "rollout time+1 n"], Float[Array, "rollout time m"]]:
    """The states and the inputs. The policy is traced at each call, as it may close over anything."""
    simulator, observed, draws, sensor_draws = _drawn(plan, observed, of_gains)
    dynamics, m = simulator.step, plan.system.n_inputs

    def step(carry: tuple[Array, Any], given: tuple[Any, ...]) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
        (x, state), (time, designed, noise, of_sensors) = carry, given
        with usual_promotion():
            measured = x if observed is None else of_sensors.readings(observed, x)
        state, chosen = _checked_result(policy(state, measured, time), m)
        u = designed + chosen.astype(x.dtype)
        with usual_promotion():
            following = dynamics.following(x[:, None], u[:, None], noise[:, None])
        return (following[:, 0], state), (following[:, 0], u)

    def rollout(draws: Draws, of_sensors: SensorDraws | None) -> tuple[Array, Array]:
        given = (
            jnp.arange(plan.design.horizon),
            draws.inputs,
            draws.noise,
            jax.tree.map(lambda rows: rows[:-1], of_sensors),
        )
        states, inputs = scan(step, (draws.initial, policy_state), given)[1]
        return jnp.concatenate([draws.initial[None], states]), inputs

    return jax.vmap(rollout, (-1, 0), axis_name="rollout")(draws, sensor_draws)


@compiled()
def _drawn(
    plan: Plan, observed: ObservedSystem | None, of_gains: Scalars
) -> tuple[Simulator, Any, Draws, SensorDraws | None]:
    """The draws' inputs are those of the design."""
    plan, observed = promote((plan, observed))
    design, rows = plan.design, plan.design.horizon + 1
    draws = draw_segment(plan, jnp.arange(plan.n_rollouts, dtype=jnp.uint32), jnp.int32(0), design.horizon)
    draws = draws._replace(inputs=design.mean[:, :, None] + small_matmul(design.factor, draws.inputs))
    of_sensors = None if observed is None else SensorDraws.of(plan.key, observed, plan.n_rollouts, rows, of_gains)
    return Simulator.of(plan), observed, draws, of_sensors


def _checked_result(result: Any, m: int) -> tuple[Any, Array]:
    if not isinstance(result, tuple) or len(result) != 2:
        raise ValueError(f"policy must return the pair (state, input), got {type(result).__name__}")
    return result[0], checked_sample("the policy's input", result[1], m)
