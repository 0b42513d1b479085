"""Filtering, smoothing, prediction and the likelihood of an observed system."""

import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxmals as jm
from jaxmals.filtering import kalman
from tests import reference
from tests.support import ADDITIVE, assert_close, assert_finite, covariance, experiment, full_system, nominal


def observed_system(rng, system, p=2, feedthrough=False):
    n, m = system.B.shape
    return jm.ObservedSystem(
        system,
        rng.normal(size=(p, n)),
        covariance(rng, p, scale=0.3),
        D=rng.normal(size=(p, m)) if feedthrough else None,
        output_offset=rng.normal(size=p),
        initial_mean=rng.normal(size=n),
        initial_covariance=covariance(rng, n, scale=2),
    )


def with_gaps(rng, rollouts):
    y = np.array(rollouts.states)
    y[rng.random(y.shape) < 0.2], y[:, 10:14] = np.nan, np.nan
    return rollouts.replace(states=y)


@pytest.mark.parametrize(("p", "feedthrough"), [(2, False), (5, True)])
def test_without_multiplicative_noise_it_is_statsmodels(key, rng, p, feedthrough):
    system = jm.System(*nominal(rng, 3, 2), offset=rng.normal(size=3), additive_covariance=covariance(rng, 3))
    observed = jax.device_get(observed_system(rng, system, p, feedthrough))
    rollouts = with_gaps(rng, jm.simulate(key, observed, jm.random_design(key, 40, 2), 1))
    y, u, plant = np.asarray(rollouts.states[0]), np.pad(rollouts.inputs[0], [(0, 1), (0, 0)]), observed.system

    peer = KalmanSmoother(p, 3, tolerance=0)
    peer.bind(y.copy())
    peer["transition"], peer["selection"], peer["state_cov"] = plant.A, np.eye(3), plant.additive_covariance
    peer["design"], peer["obs_cov"] = observed.C, observed.sensor_covariance
    peer["state_intercept"] = (u @ plant.B.T + plant.offset).T
    peer["obs_intercept"] = (u @ (observed.D if feedthrough else np.zeros((p, 2))).T + observed.output_offset).T
    peer.initialize_known(observed.initial_mean.copy(), observed.initial_covariance.copy())
    theirs = peer.smooth()

    filtered, smoothed = (jm.estimate_states(observed, rollouts, smooth=smooth) for smooth in (False, True))
    predicted, rows = jm.predict(observed, rollouts), slice(None, -1 if feedthrough else None)
    assert_close(filtered.mean[0], theirs.filtered_state.T)
    assert_close(filtered.covariance[0], theirs.filtered_state_cov.T)
    assert_close(smoothed.mean[0], theirs.smoothed_state.T)
    assert_close(smoothed.covariance[0], theirs.smoothed_state_cov.T)
    assert_close(predicted.mean[0, rows], theirs.forecasts.T[rows])
    assert_close(predicted.covariance[0, rows], theirs.forecasts_error_cov.T[rows])
    assert np.isnan(predicted.mean[0, -1]).all() == feedthrough
    assert_close(jm.log_likelihood(observed, rollouts), theirs.llf_obs.sum() / np.isfinite(y).any(1).sum())


def test_without_process_noise_the_smoother_is_a_regression(key, precision):
    spread = 1000 if precision == np.float64 else 1
    A, C = np.array([[0.95, 0, 0], [0.2, 0.1, 0], [0, 0.5, 0.8]], precision), np.array([[0, 0, 1]], precision)
    observed = jm.ObservedSystem(jm.System(A, None), C, 0.04, initial_covariance=spread)
    rollouts = jm.simulate(key, observed, jm.InputDesign(np.zeros((1000, 0), precision)), 1)
    found = jm.estimate_states(observed, rollouts, smooth=True)
    regressors = np.vstack([C @ np.linalg.matrix_power(A.astype(float), t) for t in range(1001)])
    first = np.linalg.inv(np.eye(3) / spread + regressors.T @ regressors / 0.04)
    tolerance = 1e-8 if precision == np.float64 else 1e-3
    assert_finite(found.deviations)
    assert_close(found.covariance[0, 0], first, tolerance)
    assert_close(found.mean[0, 0], first @ regressors.T @ np.ravel(rollouts.states) / 0.04, tolerance)


def plain_prediction(observed, y, u, last_seen):
    """The mean and covariance of the outputs at the last row, from the measurements up to `last_seen`."""
    plant, C, x, P = observed.system, observed.C, observed.initial_mean, observed.initial_covariance
    on_A, on_B = (reference.expected_kron(noise.covariance, *noise.shape) for noise in (plant.noise_A, plant.noise_B))
    for t in range(len(y) - 1):
        seen = np.isfinite(y[t]) & (t <= last_seen)
        gain = P @ C[seen].T @ np.linalg.inv((C @ P @ C.T + observed.sensor_covariance)[seen][:, seen])
        x, P = x + gain @ (y[t] - C @ x - observed.output_offset)[seen], P - gain @ C[seen] @ P
        noise = on_A @ (P + np.outer(x, x)).ravel() + on_B @ np.kron(u[t], u[t])
        x, P = (
            plant.A @ x + plant.B @ u[t] + plant.offset,
            plant.A @ P @ plant.A.T + noise.reshape(P.shape) + plant.additive_covariance,
        )
    return C @ x + observed.output_offset, C @ P @ C.T + observed.sensor_covariance


@pytest.mark.parametrize("steps", [1, 4, 100])
def test_with_multiplicative_noise_it_is_plain_numpy(key, rng, steps):
    observed = jax.device_get(observed_system(rng, full_system(rng, 2, 2, **ADDITIVE)))
    rollouts = with_gaps(rng, jm.simulate(key, observed, jm.random_design(key, 20, 2), 3))
    found, (y, u) = (
        jm.predict(observed, rollouts, steps=steps),
        jax.device_get((rollouts.states[1], rollouts.inputs[1])),
    )
    means, covariances = zip(*(plain_prediction(observed, y[: t + 1], u, t - steps) for t in range(21)), strict=True)
    assert_close(found.mean[1], means)
    assert_close(found.covariance[1], covariances)


def test_a_plain_system_predicts_from_its_last_state(key):
    system = jm.examples.two_state().replace(**ADDITIVE)
    rollouts, _ = experiment(key, system, 12, 3)
    expected = rollouts.states[:, :-1] @ system.A.T + rollouts.inputs @ system.B.T + system.offset
    assert_close(jm.predict(system, rollouts).mean[:, 1:], expected)


def test_simulated_outputs_have_the_predicted_moments(key, rng):
    observed, count = observed_system(rng, full_system(rng, 2, 2, **ADDITIVE), feedthrough=True), 40_000
    rollouts = jm.simulate(key, observed, jm.InputDesign(rng.normal(size=(5, 2))), count)
    blind = jm.predict(observed, rollouts.select(0), steps=100)
    errors = np.asarray(rollouts.states - blind.mean)[:, :-1]
    products = errors[..., None] * errors[..., None, :]
    assert np.all(np.abs(errors.mean(0)) < 5 * errors.std(0) / count**0.5)
    assert np.all(np.abs(products.mean(0) - blind.covariance[0, :-1]) < 5 * products.std(0) / count**0.5)
    assert np.isnan(rollouts.states[:, -1]).all()


def test_a_missing_input_widens_the_band(key):
    observed = jm.ObservedSystem(jm.System([[0.5]], [[1.0]], additive_covariance=[[0.01]]), [[1.0]], 0.01)
    rollouts = jm.simulate(key, observed, jm.InputDesign(np.zeros((8, 1)), np.ones((8, 1, 1))), 4000)
    found = jm.predict(observed, rollouts.replace(inputs=rollouts.inputs.at[:, 4].set(np.nan)))
    scores = np.asarray((rollouts.states - found.mean) / found.deviations)[:, 5]
    assert abs(np.mean(scores**2) - 1) < 5 * (2 / 4000) ** 0.5


@pytest.mark.slow
@pytest.mark.compiles_long
@pytest.mark.usefixtures("precision")
def test_jit_vmap_and_grad(key, rng):
    observed = observed_system(rng, full_system(rng, 2, 1, **ADDITIVE))
    rollouts = with_gaps(rng, jm.simulate(key, observed, jm.random_design(key, 20, 1), 3))
    rollouts = rollouts.replace(inputs=rollouts.inputs.at[0, 3].set(np.nan))

    def figure(t):
        model = jax.tree.map(lambda leaf: leaf * (1 + t), observed)
        data = rollouts.replace(states=rollouts.states + t, inputs=rollouts.inputs - t)
        parts = (
            jm.predict(model, data, steps=2),
            jm.estimate_states(model, data, smooth=True),
            jm.log_likelihood(model, data),
        )
        return sum(leaf.mean() for leaf in jax.tree.leaves(parts))

    step, tolerance = (1e-6, 1e-6) if jax.config.jax_enable_x64 else (3e-3, 1e-2)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(figure)))(np.array([-step, 0, step], observed.C.dtype))
    assert slopes.dtype == observed.C.dtype
    assert_close(slopes[1], (values[2] - values[0]) / (2 * step), tolerance)


@pytest.mark.slow
@pytest.mark.usefixtures("float32", "optimised")
def test_covariances_stay_positive_over_a_million_steps(key):
    """A chain of integrators under one noise, a nearly exact sensor, and a vast initial spread."""
    turn, noise = np.linalg.qr(np.vander([1, 2, 3.0]))[0], np.array([[0.0], [0], [1]])
    A = turn @ (0.999 * np.eye(3) + 0.1 * np.eye(3, k=1)) @ turn.T
    multiplicative = jm.DirectionalNoise([turn @ noise @ noise.T @ turn.T], [1e-4])
    system = jm.System(A, None, multiplicative, additive_covariance=1e-6 * turn @ noise @ noise.T @ turn.T)
    observed = jm.ObservedSystem(system, turn.T[:2], 1e-10, initial_covariance=1e4)
    rollouts = jm.simulate(key, observed, jm.InputDesign(np.zeros((10**6, 0))), 1, initial_state=np.zeros(3))
    for found in (
        jm.predict(observed, rollouts),
        *(jm.estimate_states(observed, rollouts, smooth=s) for s in (False, True)),
    ):
        assert_finite(found)
        assert np.linalg.eigvalsh(np.asarray(found.covariance, float)).min() >= 0


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("lanes", [1, 40_000])
def test_products_over_many_lanes(rng, precision, lanes):
    a, b = (rng.normal(size=(3, 3, size)).astype(precision) for size in (lanes, 40_000))
    assert_close(jax.jit(kalman.times)(a, b), np.einsum("ikl,kjl->ijl", a, b), 1e-5)


def test_bad_arguments(key):
    system = jm.examples.two_state()
    observed, rollouts = jm.ObservedSystem(system, [[1, 0]], 0.1), jm.Rollouts(np.ones((5, 2)), np.ones((4, 1)))
    for call, message in (
        (lambda: jm.ObservedSystem(system, [[1, 0, 0]], 0.1), "C has shape"),
        (lambda: jm.ObservedSystem(system, [[1, 0]], -1), "sensor_covariance must be positive"),
        (lambda: jm.ObservedSystem(system, [[1, 0]], 1, D=[[1, 2]]), "D has shape"),
        (lambda: jm.predict(observed, rollouts), "channels"),
        (lambda: jm.predict(system, rollouts, steps=0), "steps must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(jm.ResultWarning, match="overflowed"):
        jm.predict(system, rollouts.replace(states=rollouts.states.at[0, 2].set(np.inf)))


@pytest.mark.parametrize(("prior", "unseen"), [(1e8, 0), (1e14, 0), (1e8, 20)])
def test_the_smoother_keeps_its_first_rows_under_a_wide_prior(rng, prior, unseen):
    """A track with random pushes, beside generalised least squares for its first position and speed."""
    t, A, G = np.arange(200)[:, None], np.array([[1.0, 1], [0, 1]]), np.array([[0.5], [1]])
    start, pushes = np.c_[np.ones(200), t][unseen:], 1e-3 * np.maximum(t - t.T - 0.5, 0)[unseen:]
    y = start @ [3, 1] + pushes @ rng.normal(size=200) + 0.01 * rng.normal(size=len(start))
    weighted = np.linalg.solve(pushes @ pushes.T + 1e-4 * np.eye(len(y)), start)
    first = np.linalg.inv(start.T @ weighted + np.eye(2) / prior)
    model = jm.ObservedSystem(
        jm.System(A, None, additive_covariance=1e-6 * G @ G.T), [[1, 0]], 1e-4, initial_covariance=prior
    )
    found = jm.estimate_states(model, jm.Rollouts(np.r_[np.full(unseen, np.nan), y]), smooth=True)
    assert_close(found.covariance[0, 0], first, 1e-6)
    assert_close(found.mean[0, 0], first @ weighted.T @ y, 1e-6)
