import jax
import numpy as np
import pytest
import scipy.linalg

import jaxmals as jm
from tests.support import ADDITIVE, assert_close, directional_system, experiment, joint_system, quietly


def spoilt(plant, gain):
    return plant.replace(B=gain * plant.B, offset=0.3 - plant.B[:, 0])


def settled(plant, regulator, target):
    """The means of x, from the equations of the loop with a sum for each state that has a gain."""
    n, used = plant.n_states, np.any(regulator.K_integral, axis=0)
    picks = np.eye(n)[used]
    loop = np.block(
        [[plant.A - plant.B @ regulator.K, -plant.B @ regulator.K_integral[:, used]], [picks, np.eye(len(picks))]]
    )
    assert np.abs(np.linalg.eigvals(loop)).max() < 1
    forcing = np.r_[plant.B @ regulator.feedforward + plant.offset, -picks @ np.nan_to_num(target)]
    return np.linalg.solve(np.eye(len(loop)) - loop, forcing)


@pytest.mark.parametrize("target", [[2.0, -1.0, np.nan], [np.nan, 3.0, np.nan]])
def test_a_gain_holds_its_targets_on_another_plant(rng, precision, target):
    plant, given = directional_system(rng, 3, 2, offset=[0.1, 0.2, 0.3]), ~np.isnan(target)
    regulator, tolerance = jm.lqr(plant, 1.0, 0.5, target=target, integral=True), 1e3 * np.finfo(precision).eps
    assert regulator.ok
    assert regulator.K_integral.dtype == precision
    means = settled(plant, regulator, target)
    assert_close(means, np.pad(regulator.mean_state, (0, given.sum())), tolerance)
    for gain in (0.8, 1.2):
        assert_close(settled(spoilt(plant, gain), regulator, target)[:3][given], np.array(target)[given], tolerance)


def test_a_scalar_gain_is_that_of_the_documented_weight():
    a, b, R = 0.9, 0.5, 2.0
    steps = scipy.linalg.solve_discrete_are(a, b, 1, R)[0, 0]
    weight = (1 + R * ((1 - a) / b) ** 2) / (2 * steps) ** 2
    A, B = np.array([[a, 0], [1, 1]]), np.array([[b], [0]])
    P = scipy.linalg.solve_discrete_are(A, B, np.diag([1, weight]), R)
    found = jm.lqr(jm.System([[a]], [[b]]), 1.0, R, integral=True)
    assert_close(np.c_[found.K, found.K_integral], B.T @ P @ A / (R + B.T @ P @ B))


def test_the_cost_is_that_of_a_simulation(key):
    plant, target = jm.examples.two_state().replace(**ADDITIVE), np.array([1.0, 0.0])
    regulator = jm.lqr(plant, np.diag([1.0, 0]), 0.5, target=target, integral=True)

    def policy(s, x, step):
        return s + x - target, regulator.feedforward - regulator.K @ x - regulator.K_integral @ s

    run = jm.simulate(key, plant, jm.InputDesign(np.zeros((80, 1))), 2000, policy=policy, policy_state=np.zeros(2))
    costs = np.mean((run.states[:, 40:-1, 0] - 1) ** 2 + 0.5 * run.inputs[:, 40:, 0] ** 2, axis=1)
    assert abs(costs.mean() - regulator.cost) < 5 * costs.std() / len(costs) ** 0.5


def sensed(rng):
    sensors = {"D": [[0.2], [0.0]], "output_offset": [3.0, 1.0], "noise_C": jm.DirectionalNoise([np.eye(2)], [0.01])}
    return jm.ObservedSystem(joint_system(rng, 2, 1, **ADDITIVE), np.eye(2), 0.05, **sensors)


@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_a_compensator_holds_raw_readings_on_another_plant(key, rng, gain):
    rig, Q, wishes = sensed(rng), np.diag([1.0, 0]), {"output_target": [5.0, np.nan]}
    compensator, real = jm.lqg(rig, Q, 1.0, **wishes, integral=True), rig.replace(system=spoilt(rig.system, gain))
    assert compensator.ok
    assert_close(compensator.mean_output[0], 5.0)
    assert_close(jm.lqg_cost(rig, compensator, Q, 1.0, **wishes), compensator.cost)
    assert np.isfinite(jm.lqg_cost(real, compensator, Q, 1.0, **wishes))

    x, state = np.zeros(2), compensator.initial_state
    for _ in range(400):
        u = compensator.feedforward - compensator.K @ state
        y = x + real.D @ u + real.output_offset
        x, state = real.system.A @ x + real.system.B @ u + real.system.offset, compensator.F @ state + compensator.L @ y
    assert_close(y[0], 5.0, 1e-8)
    means = (
        jm.simulate(key, real, jm.InputDesign(np.zeros((300, 1))), 200, gain=compensator).states[:, 100:-1, 0].mean(1)
    )
    assert abs(means.mean() - 5) < 5 * means.std() / len(means) ** 0.5


def test_no_other_compensator_of_its_kind_does_better(rng, monkeypatch):
    # With next to no weight on the sum, the design's cost is the user's, whose gradient must then vanish.
    rig, Q, wishes = sensed(rng), np.diag([1.0, 0]), {"output_target": [5.0, np.nan]}
    plain, summing = (jm.lqg(rig, Q, 1.0, **wishes, input_target="mean", integral=on) for on in (False, True))
    monkeypatch.setattr("jaxmals.control.integral._SLOWER", 1e4)
    slow = jm.lqg(rig, Q, 1.0, **wishes, input_target="mean", integral=True)
    assert plain.cost <= slow.cost < summing.cost
    assert_close(slow.K[:, :2], plain.K, 0.1)


def test_a_long_dead_time_keeps_its_margin():
    A = np.eye(21, k=1) + np.diag([0.95] + [0] * 20)
    plant = jm.System(A, 0.05 * np.eye(21, 1, -20), additive_covariance=np.diag([1e-3] + [0] * 20))
    rig = jm.ObservedSystem(plant, np.eye(1, 21), 0.01)
    compensator = jm.lqg(rig, rig.C.T @ rig.C, 0.01, output_target=1.0, integral=True)
    for gain in (0.8, 1.2):
        assert np.isfinite(jm.lqg_cost(rig.replace(system=spoilt(plant, gain)), compensator, 1.0, 1.0))


def test_targets_that_cannot_be_held(rng):
    rig = sensed(rng)
    for call in (
        lambda: jm.lqr(rig.system, 1.0, 1.0, target=[1, 2], integral=True),
        lambda: jax.jit(lambda plant: jm.lqr(plant, 1.0, 1.0, integral=True))(rig.system),
        lambda: jm.lqg(rig, 1.0, 1.0, output_target=[1, 2], integral=True),
    ):
        with pytest.raises(ValueError, match="2 targets for 1 input"):
            call()
    with pytest.raises(ValueError, match="give output_target"):
        jm.lqg(rig, 1.0, 1.0, target=[1, 2], integral=True)
    with pytest.raises(ValueError, match="nothing to hold"):
        jm.lqr(rig.system, np.diag([1.0, 0]), 1.0, target=[np.nan, 2], integral=True)
    spring = jm.discretize(jm.System([[0, 1], [-1, -1]], [[0], [1]], additive_covariance=np.eye(2)), 0.1)
    with pytest.warns(jm.ResultWarning, match="no constant input can hold"):
        assert not jm.lqr(spring, 1.0, 1.0, target=[np.nan, 1], integral=True).ok
    with pytest.warns(jm.ResultWarning, match="no constant input can hold"):
        assert not jm.lqg(jm.ObservedSystem(spring, [[0, 1]], 0.1), 1.0, 1.0, output_target=1, integral=True).ok


def test_the_probability_of_stability_counts_the_sum(key):
    # The input is so weak that the data leave its sign open. A plain gain does not mind, but a sum does.
    plant = jm.System([[0.5]], [[1e-6]], additive_covariance=[[1.0]])
    estimate = jm.fit(experiment(key, plant, 20, 20)[0], directions=jm.Directions(np.zeros((0, 1, 1))))
    regulator = jm.lqr(estimate.system, 1.0, 1.0, integral=True)
    draws = estimate.sample(key, 1000)
    loops = np.block([[draws.A - draws.B @ regulator.K, -draws.B @ regulator.K_integral], [np.ones((1000, 1, 2))]])
    expected = np.mean(np.abs(np.linalg.eigvals(loops)).max(1) < 1)
    assert_close(jm.stability_probability(key, estimate, regulator), expected)
    assert jm.stability_probability(key, estimate, quietly(jm.lqr, estimate.system, 1.0, 1.0)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("design", ["lqr", "lqg"])
def test_derivatives(rng, design):
    rig = sensed(rng)

    def figure(point):
        own, wanted = rig.replace(system=rig.system.replace(B=point[0] * rig.system.B)), [point[1], np.nan]
        if design == "lqg":
            return jm.lqg(own, np.diag([1.0, 0]), 1.0, output_target=wanted, integral=True).cost
        found = jm.lqr(own.system, 1.0, 1.0, target=wanted, integral=True)
        return found.cost + found.K_integral.sum()

    point = np.array([1.0, 4.0])
    expected = [(figure(point + h) - figure(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_close(jax.jit(jax.grad(figure))(point), expected, 1e-5)
