import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmals as jm
from tests.support import ADDITIVE, assert_close, assert_trees_close, full_system, joint_system

K = np.array([[0.2, -0.1]])


@pytest.mark.parametrize(("make", "noise"), [(full_system, "gaussian"), (joint_system, "bernoulli")])
def test_a_linear_policy_gives_the_rollouts_of_its_gain(key, rng, make, noise):
    plant, design = make(rng, 2, 1, **ADDITIVE), jm.random_design(key, 15, 1)
    found = jm.simulate(key, plant, design, 5, noise=noise, policy=lambda state, x, step: (state, -K @ x))
    assert_trees_close(found, jm.simulate(key, plant, design, 5, noise=noise, gain=K))


def test_a_policy_sees_the_recorded_outputs_and_keeps_its_state(key, rng):
    sensors = {"D": [[0.5], [0.0]], "output_offset": [1, 2], "noise_C": jm.DirectionalNoise([np.eye(2)], [0.1])}
    rig, design = jm.ObservedSystem(joint_system(rng, 2, 1), np.eye(2), 0.1, **sensors), jm.random_design(key, 12, 1)

    def policy(total, y, step):
        return total + y, -0.1 * jnp.tanh(total + y).sum() + 0.01 * step

    found = jm.simulate(key, rig, jm.InputDesign(design.mean), 4, policy=policy, policy_state=np.zeros(2))
    totals = np.cumsum(found.states[:, :-1] - found.inputs @ rig.D.T, axis=1)
    expected = design.mean[:, 0] - 0.1 * np.tanh(totals).sum(2) + 0.01 * np.arange(12)
    assert_close(found.inputs[..., 0], expected)
    idle = jm.simulate(key, rig, design, 4, policy=lambda state, y, step: (state, 0))
    assert_close(idle.states[:, :-1], jm.simulate(key, rig, design, 4).states[:, :-1])


def test_a_policy_can_tell_its_rollout(key):
    def policy(state, x, step):
        return state, jax.lax.axis_index("rollout")

    found = jm.simulate(key, jm.examples.two_state(), jm.InputDesign(np.zeros((2, 1))), 3, policy=policy)
    assert_close(found.inputs[:, 1, 0], [0, 1, 2])


def test_gradients_reach_the_policy_its_state_and_the_plant(key):
    plant, design = jm.examples.two_state(), jm.random_design(key, 10, 1)

    @jax.jit
    def cost(point):
        def policy(last, x, step):
            return x[0], point[0] * jnp.sin(last)

        own = plant.replace(B=point[2] * plant.B)
        return jnp.mean(jm.simulate(key, own, design, 20, policy=policy, policy_state=point[1]).states ** 2)

    point = np.array([0.3, 0.5, 1.0])
    assert_close(jax.grad(cost)(point), [(cost(point + h) - cost(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)], 1e-6)


def test_bad_policies_are_named(key):
    arguments = key, jm.examples.two_state(), jm.random_design(key, 10, 1), 2
    for options, message in [
        ({"policy": lambda state, x, step: x[:1]}, "must return the pair"),
        ({"policy": lambda state, x, step: (state, x)}, r"policy's input has shape \(2,\)"),
        ({"policy": K}, "must be a function"),
        ({"policy": lambda state, x, step: (state, 0), "gain": K}, "cannot go with a gain"),
        ({"policy_state": 0.0}, "no policy"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.simulate(*arguments, **options)
    with pytest.warns(jm.ResultWarning, match="policy gave an input"):
        assert not np.isnan(jm.simulate(*arguments, policy=lambda state, x, step: (state, jnp.nan)).states).any()
