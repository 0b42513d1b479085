"""Control under noise on [A B] at once, and on C."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmals as jm
from tests.support import ADDITIVE, assert_close, jitter, joint_system, scalar_noises

LINK = {"A": [[0.6]], "B": [[0.6]]}


def test_the_printed_gains_and_radii():
    link = jm.System(**LINK, noise_AB=jm.DirectionalNoise([[[-1.5, 1]]], [0.24]))
    found = jm.lqr(link, 1.0, 0.01)
    np.testing.assert_allclose([found.K[0, 0], found.P[0, 0], found.diagnostics.radius], [0, 10, 0.9], atol=1e-9)
    assert_close(jm.mean_square_radius(link, [[0.596868]]), 1.113751, 1e-6)

    found = jm.lqr(jitter(), 1.0, 1.0)
    assert_close(found.K, [[-0.126168, 0.578172]], 1e-6)
    assert_close(found.P, [[5.224144, 2.577539], [2.577539, 4.346934]], 1e-6)
    assert_close(found.diagnostics.radius, 0.536416, 1e-6)


@pytest.mark.parametrize(("n", "full"), [(3, False), (3, True), (22, False)])
def test_the_gain_is_that_of_value_iteration(rng, n, full):
    system = joint_system(rng, n, 2, full)
    matrices, P = [np.c_[system.A, system.B], *scalar_noises(system)], np.eye(n)
    matrices = [M for M in matrices if abs(M).max() > 1e-7]
    for _ in range(300):
        H = np.eye(n + 2) + sum(M.T @ P @ M for M in matrices)
        K = np.linalg.solve(H[n:, n:], H[n:, :n])
        P = H[:n, :n] - H[:n, n:] @ K
        P = (P + P.T) / 2
    found, closed = jm.lqr(system, 1.0, 1.0), [M @ np.r_[np.eye(n), -K] for M in matrices]
    assert_close(found.K, K, 1e-7)
    assert_close(found.diagnostics.radius, abs(np.linalg.eigvals(sum(np.kron(M, M) for M in closed))).max(), 1e-4)


def test_a_set_point_has_its_cost_and_no_better_feedforward(key, rng):
    system, target = joint_system(rng, 2, 1, **ADDITIVE), np.array([2.0, 1.0])
    found = jm.lqr(system, 1.0, 0.1, target=target)

    def costs(feedforward):
        rollouts = jm.simulate(key, system, jm.InputDesign(np.full((60, 1), feedforward)), 20_000, gain=found.K)
        steps = np.sum((rollouts.states[:, :-1] - target) ** 2, 2) + 0.1 * rollouts.inputs[..., 0] ** 2
        return np.asarray(steps[:, 30:].mean(1))

    best = costs(found.feedforward[0])
    assert abs(best.mean() - found.cost) < 5 * stats.sem(best)
    slope = costs(found.feedforward[0] + 0.1) - costs(found.feedforward[0] - 0.1)
    assert abs(slope.mean()) < 5 * stats.sem(slope)


def sensed(on_C, D=None):
    noise_C = jm.DirectionalNoise([[[1.0, 0.5]]], [0.2]) if on_C else None
    return jm.ObservedSystem(jitter(), [[1.0, 0.5]], 0.01, D=D, noise_C=noise_C)


@pytest.mark.parametrize(("on_C", "D"), [(False, None), (True, None), (True, [[0.3]])])
def test_lqg_agrees_with_a_plain_simulation(key, rng, on_C, D):
    observed, target = sensed(on_C, D), np.array([1.0, 0.0])
    found, plant = jax.device_get((jm.lqg(observed, 1.0, 0.1, target=target), observed.system))
    x, estimate, costs, readings = np.zeros((20_000, 2)), np.zeros((20_000, 2)), [], []
    for _ in range(80):
        u, (step, gain, v) = found.feedforward - estimate @ found.K.T, rng.normal(size=(3, len(x), 1))
        y = x @ [[1.0], [0.5]] * (1 + on_C * 0.2**0.5 * gain) + 0.1 * v + (0 if D is None else 0.3 * u)
        costs.append(np.sum((x - target) ** 2, 1) + 0.1 * u[:, 0] ** 2)
        readings.append(y[:, 0])
        noise = 0.35 * step * (np.c_[x, u] @ plant.noise_AB.directions[0].T) + 0.1 * rng.normal(size=x.shape)
        x, estimate = x @ plant.A.T + u @ plant.B.T + noise, estimate @ found.F.T + y @ found.L.T
    costs = np.mean(costs[40:], 0)
    assert found.ok
    assert abs(costs.mean() - found.cost) < 5 * stats.sem(costs)

    # The library's own loop gives readings of that spread, and they are the very ones that the compensator acted on.
    y, u = map(
        np.asarray, jax.tree.leaves(jm.simulate(key, observed, jm.InputDesign(np.zeros((80, 1))), len(x), gain=found))
    )
    difference = np.mean(y[:, 40:80, 0] ** 2, 1) - np.mean(np.square(readings[40:]), 0)
    assert abs(difference.mean()) < 5 * stats.sem(difference)
    assert_close(u[:, 1], found.feedforward - (found.F @ found.initial_state + y[:, 0] @ found.L.T) @ found.K.T)


def test_no_compensator_nearby_is_better():
    observed, goal = sensed(on_C=True), {"Q": 1.0, "R": 0.1, "target": [1.0, 0.0]}
    found = jm.lqg(observed, **goal)

    def cost(change):
        F, L, K, feedforward = np.split(change, [4, 6, 8])
        moved = found.replace(
            F=found.F + F.reshape(2, 2),
            L=found.L + L[:, None],
            K=found.K + K,
            feedforward=found.feedforward + feedforward,
        )
        return float(jm.lqg_cost(observed, moved, **goal))

    assert abs(optimize.approx_fprime(np.zeros(9), cost, 1e-7)).max() < 1e-5 * found.cost


@pytest.mark.slow
def test_gradients_match_finite_differences():
    def gains(variances):
        observed = sensed(on_C=True)
        system = observed.system.replace(noise_AB=observed.system.noise_AB.replace(variances=variances[:1]))
        observed = observed.replace(system=system, noise_C=observed.noise_C.replace(variances=variances[1:]))
        K = jm.lqr(system, 1.0, 1.0).K
        return K.sum() + jm.mean_square_radius(system, K) + jm.lqg(observed, 1.0, 0.1, target=[1.0, 0.0]).L.sum()

    point = np.array([0.1, 0.2])
    expected = [(gains(point + step) - gains(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_close(jax.grad(gains)(point), expected, 1e-6)
