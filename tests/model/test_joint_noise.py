"""Noise on [A B] at once and on C: in the model, its simulation and its moments."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmals as jm
from tests.reference import selection, vec
from tests.support import ADDITIVE, assert_close, experiment, jitter, joint_system, scalar_noises


def test_the_jitter_has_the_printed_cross_terms():
    assert_close(jitter().reduced_AB, [[0, 0], [0, 0.1225], [-0.245, -0.245]])
    assert not jm.examples.two_state().reduced_AB.any()
    assert jm.examples.two_state().reduced_AB.shape == (3, 2)


@pytest.mark.parametrize("full", [False, True])
def test_the_three_reduced_matrices_give_the_covariance(rng, full):
    system, x, u = joint_system(rng, 3, 2, full), rng.normal(size=3), rng.normal(size=2)
    images = scalar_noises(system) @ np.r_[x, u]
    P, P_inputs = selection(3)[0], selection(2)[0]
    on_A, on_B = system.reduced_A @ P @ vec(np.outer(x, x)), system.reduced_B @ P_inputs @ vec(np.outer(u, u))
    assert_close(on_A + on_B + system.reduced_AB @ vec(np.outer(x, u)), P @ vec(images.T @ images))


def test_wrong_shapes_are_named():
    noise = jm.DirectionalNoise(np.ones((1, 2, 2)), [1])
    with pytest.raises(ValueError, match=r"noise_AB has shape \(2, 2\), expected \[A B\]'s \(2, 3\)"):
        jitter().replace(noise_AB=noise)
    with pytest.raises(ValueError, match=r"noise_C has shape \(2, 2\), expected C's \(1, 2\)"):
        jm.ObservedSystem(jitter(), [[1, 0]], 0.1, noise_C=noise)
    with pytest.raises(ValueError, match=r"directions AB has shape \(1, 2, 2\)"):
        jm.Directions(B=np.ones((1, 2, 1)), AB=np.ones((1, 2, 2)))


def test_exact_moments_follow_the_recursion(key, rng):
    system, design = joint_system(rng, 3, 2), jm.random_design(key, 4, 2)
    mean, X, M = np.zeros(3), np.eye(3), np.c_[system.A, system.B]
    for nu, spread in zip(design.mean, design.covariance, strict=True):
        Z = np.block([[X, np.outer(mean, nu)], [np.outer(nu, mean), spread + np.outer(nu, nu)]])
        mean, X = M @ np.r_[mean, nu], sum(part @ Z @ part.T for part in (M, *scalar_noises(system)))
    assert_close(jm.exact_moments(system, design).state_second[-1], X)


@pytest.mark.parametrize(("only_joint", "noise"), [(True, "gaussian"), (False, "gaussian"), (False, "bernoulli")])
def test_simulated_moments_are_the_exact_ones(key, rng, only_joint, noise):
    system = joint_system(rng, 2, 2, only_joint, **ADDITIVE)
    system = system.replace(noise_A=None, noise_B=None) if only_joint else system
    rollouts, design = experiment(key, system, 4, 100_000, noise=noise)
    squares = np.asarray(rollouts.states[..., None] * rollouts.states[..., None, :])
    assert np.all(abs(squares.mean(0) - jm.exact_moments(system, design).state_second) < 5 * stats.sem(squares))


def test_a_lost_packet_takes_both_terms(key):
    link = jm.System([[0.6]], [[0.6]], noise_AB=jm.DirectionalNoise([[[-1.5, 1]]], [0.24]))
    x, u = jax.tree.leaves(experiment(key, link, 300, 4, noise=jm.Bernoulli(0.4))[0])
    arrived, lost = np.isclose(x[:, 1:], u), np.isclose(x[:, 1:], 1.5 * x[:, :-1])
    assert np.all(arrived | lost)
    assert abs(lost.mean() - 0.4) < 5 * (0.24 / lost.size) ** 0.5
    in_parallel = experiment(key, link, 300, 4, noise=jm.Bernoulli(0.4), time_parallel=True)[0]
    assert_close(in_parallel.states, x)


def test_the_likelihood_is_scipys(key, rng):
    system = joint_system(rng, 2, 1, **ADDITIVE)
    rollouts, _ = experiment(key, system, 6, 1)
    x, densities = rollouts.states[0], []
    for z, following in zip(np.c_[x[:-1], rollouts.inputs[0]], x[1:], strict=True):
        images, mean = scalar_noises(system) @ z, np.c_[system.A, system.B] @ z + system.offset
        densities.append(
            stats.multivariate_normal(mean, images.T @ images + system.additive_covariance).logpdf(following)
        )
    assert_close(jm.log_likelihood(system, rollouts), np.mean(densities))


@pytest.mark.parametrize("noise", ["gaussian", "bernoulli"])
def test_a_sensors_gain_varies_and_leaves_the_states_alone(key, noise):
    exact = jm.ObservedSystem(jitter(), [[1.0, 2.0]], 0.0)
    noisy = exact.replace(noise_C=jm.DirectionalNoise([exact.C], [0.04]))
    readings, signals = (experiment(key, model, 20, 2000, noise=noise)[0].states for model in (noisy, exact))
    errors = np.ravel(readings / signals - 1)
    assert abs(errors.mean()) < 5 * stats.sem(errors)
    assert abs(np.mean(errors**2) - 0.04) < 5 * stats.sem(errors**2)
    assert (len(np.unique(errors.round(6))) == 2) == (noise == "bernoulli")


def test_the_filter_is_a_plain_one_with_both_noises(key, rng):
    system, C = joint_system(rng, 2, 1, **ADDITIVE), rng.normal(size=(3, 2))
    gains = rng.normal(size=(2, 3, 2))
    observed = jm.ObservedSystem(system, C, 0.1, noise_C=jm.DirectionalNoise(gains, [0.04, 0.04]))
    rollouts, _ = experiment(key, observed, 8, 1)
    x, S, found = np.zeros(2), np.eye(2), jm.estimate_states(observed, rollouts)
    for t, u in enumerate(rollouts.inputs[0]):
        F = C @ S @ C.T + 0.1 * np.eye(3) + sum(0.04 * part @ (S + np.outer(x, x)) @ part.T for part in gains)
        gain = S @ C.T @ np.linalg.inv(F)
        x, S = x + gain @ (rollouts.states[0, t] - C @ x), S - gain @ C @ S
        assert_close(found.mean[0, t], x)
        assert_close(found.covariance[0, t], S)
        Z = np.pad(S, (0, 1)) + np.outer(np.r_[x, u], np.r_[x, u])
        S = system.A @ S @ system.A.T + system.additive_covariance + sum(M @ Z @ M.T for M in scalar_noises(system))
        x = system.A @ x + system.B @ u + system.offset
