import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxmals as jm
from tests import reference
from tests.support import ADDITIVE, assert_close, full_system

Q, R, TARGET = np.diag([1.0, 3.0]), np.diag([0.5, 0.2]), np.array([4.0, -2.0])


def plain_cost(system, K, feedforward, input_target):
    """From the stationary moments, with literal Kronecker products."""
    on_A, on_B = (reference.expected_kron(noise.covariance, *noise.shape) for noise in (system.noise_A, system.noise_B))
    closed = system.A - system.B @ K
    x = np.linalg.solve(np.eye(2) - closed, system.B @ feedforward + system.offset)
    u = feedforward - K @ x
    source = system.additive_covariance.ravel() + on_A @ np.kron(x, x) + on_B @ np.kron(u, u)
    X = np.linalg.solve(np.eye(4) - np.kron(closed, closed) - on_A - on_B @ np.kron(K, K), source).reshape(2, 2)
    effort = 0 * u if isinstance(input_target, str) else u - input_target
    return (x - TARGET) @ Q @ (x - TARGET) + effort @ R @ effort + np.trace((Q + K.T @ R @ K) @ X)


@pytest.mark.parametrize("input_target", [0.0, [1.0, 2.0], "mean"])
def test_it_is_the_direct_minimum(rng, input_target):
    system = jax.device_get(full_system(rng, 2, 2, **ADDITIVE))
    found = jm.lqr(system, Q, R, target=TARGET, input_target=input_target)
    near = np.r_[0.9 * np.ravel(found.K), 0, 0]
    best = scipy.optimize.minimize(
        lambda v: plain_cost(system, v[:4].reshape(2, 2), v[4:], input_target), near, tol=1e-9
    )
    assert found.cost == pytest.approx(best.fun)
    assert_close(np.r_[found.K.ravel(), found.feedforward], best.x, 1e-4)
    assert_close(found.mean_state, system.A @ found.mean_state + system.B @ found.mean_input + system.offset)


def test_spare_inputs_share_the_work_at_the_least_cost():
    found = jm.lqr(jm.System([[0.5]], [[1.0, 1.0]]), 1, np.diag([1.0, 3.0]), target=8, input_target="mean")
    assert_close(found.mean_input, [3, 1], 1e-2)


def test_a_target_that_no_input_holds_takes_no_input(precision):
    """The velocity of a mass on a spring. Its static gain is zero, but for rounding."""
    sampled = scipy.linalg.expm(0.01 * np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, 0]])).astype(precision)
    spring = jm.System(sampled[:2, :2], sampled[:2, 2:])
    found = jm.lqr(spring, [[0, 0], [0, 1]], 1, target=[0, 1], input_target="mean")
    assert abs(found.mean_input[0]) < 1e-2
    assert found.cost == pytest.approx(1, abs=1e-3)
    held = jm.lqr(spring, [[1, 0], [0, 0]], 1, target=[3000, 0], input_target="mean")
    assert held.mean_state[0] == pytest.approx(3000, rel=1e-5)


def test_without_a_target_there_is_no_feedforward_and_without_stability_no_number():
    assert not jm.lqr(jm.examples.two_state().replace(**ADDITIVE), 1, 1).feedforward.any()
    with pytest.warns(jm.ResultWarning, match="No gain"):
        found = jm.lqr(jm.System(np.diag([2, 0.5]), [[0], [1]]), 1, 1, target=1)
    assert np.isnan(found.feedforward).all()
    assert found.cost == np.inf


@pytest.mark.slow
@pytest.mark.compiles_long
def test_gradients_agree_with_finite_differences(rng):
    system = full_system(rng, 2, 2, **ADDITIVE)

    def figure(t):
        found = jm.lqr(jax.tree.map(lambda leaf: leaf * (1 + t), system), Q, R, target=TARGET + t)
        return found.cost + found.feedforward.sum()

    assert_close(jax.grad(figure)(0.0), (figure(1e-6) - figure(-1e-6)) / 2e-6, 1e-6)


@pytest.mark.usefixtures("float32")
def test_numbers_beyond_float32_are_named():
    system = jm.examples.two_state()
    with pytest.warns(jm.ResultWarning, match="overflowed"):
        assert not jm.lqr(system, 1.0, 1.0, target=[1e30, 0.0]).ok
    with pytest.warns(jm.ResultWarning, match="Q holds numbers too large"), pytest.raises(ValueError, match="finite"):
        jm.lqr(system, 1e60, 1.0)
