"""Estimating noise on [A B] at once, and on C."""

import json

import jax
import numpy as np
import pytest

import jaxmals as jm
from tests.support import (
    ADDITIVE,
    FIELDS,
    assert_close,
    assert_fields_close,
    assert_within_errors,
    experiment,
    heading,
    jitter,
    joint_system,
    quietly,
)

JOINT = (*FIELDS, "reduced_AB")


@pytest.mark.parametrize("directional", [False, True])
def test_mals_is_exact_on_exact_moments(key, rng, directional):
    system = joint_system(rng, 3, 2, offset=[0.1, 0.2, 0.3], additive_covariance=0.1 * np.eye(3))
    moments = jm.exact_moments(system, jm.random_design(key, 40, 2))
    estimate = jm.mals(moments, additive=True, correlated=True, directions=system.directions if directional else None)
    assert estimate.ok
    assert_fields_close(estimate, system, 1e-7, JOINT)
    assert_fields_close(estimate.system, system, 1e-3, JOINT)
    assert "reduced_AB" in jm.relative_errors(estimate, system)


def test_mals_along_joint_directions_of_rank_one(key):
    noise = jm.DirectionalNoise([[[1, -1, 2], [0, 0, 0]], [[0, 0, 0], [1, 0, 1]]], [0.02, 0.05])
    system = jitter().replace(noise_AB=noise, additive_covariance=None)
    design = jm.random_design(key, 20, 1)
    assert_close(jm.mals(jm.exact_moments(system, design), directions=system.directions).variances_AB, [0.02, 0.05])
    fused = jm.simulate_mals(key, system, design, 100, correlated=True)
    assert_fields_close(fused, jm.mals(jm.simulate_moments(key, system, design, 100), correlated=True), 1e-7, JOINT)


@pytest.mark.parametrize("options", [{}, {"refinements": 0}, {"directions": True}], ids=str)
def test_fit_finds_it_within_its_errors(key, rng, options):
    system = joint_system(rng, 2, 2, **ADDITIVE)
    options = {"directions": system.directions} if "directions" in options else options
    estimate = jm.fit(experiment(key, system, 20, 1000)[0], correlated=True, **options)
    assert estimate.ok
    assert_within_errors(estimate, system, JOINT)
    assert "_AB" in estimate.summary()

    draws = estimate.sample(key, 400)
    assert np.linalg.eigvalsh(draws.noise_AB.covariance).min() > -1e-12
    ratios = np.std(draws.reduced_AB, 0) / estimate.stderr.reduced_AB
    assert 0.6 < np.median(ratios) < 1.25


def test_units_change_nothing(key):
    rollouts, _ = experiment(key, jitter(), 20, 100)
    plain = jm.fit(rollouts, correlated=True)
    scaled = jm.fit(jm.Rollouts(1e3 * rollouts.states, 1e-2 * rollouts.inputs), correlated=True)
    assert_close(scaled.reduced_AB, 1e5 * plain.reduced_AB, 1e-6)
    assert_close(scaled.system.reduced_AB, 1e5 * plain.system.reduced_AB, 1e-6)


def test_the_bootstrap_finds_it_within_its_errors(key):
    rollouts, design = experiment(key, jitter(), 20, 20_000)
    estimate = jm.bootstrap_mals(key, rollouts, design, additive=True, correlated=True, n_resamples=50)
    assert estimate.ok
    assert_within_errors(estimate, jitter(), JOINT)
    assert estimate.sample(key, 3).noise_AB.covariance.shape == (3, 6, 6)


def test_what_cannot_be_asked_for_is_refused(key):
    rollouts, _ = experiment(key, jitter(), 5, 10)
    with pytest.raises(ValueError, match=r"Directions\(AB="):
        jm.fit(rollouts, correlated=True, directions=jm.Directions.entrywise(2, 1))
    with pytest.raises(ValueError, match="multiplicative=False leaves out"):
        jm.fit_outputs(rollouts, correlated=True, multiplicative=False)
    with pytest.raises(ValueError, match="expected at least 6"):
        jm.mals(jm.sample_moments(rollouts), correlated=True)


@pytest.mark.parametrize("correlated", [False, True])
def test_pure_feedback_cannot_tell_the_terms_apart(key, correlated):
    rollouts = jm.simulate(key, jitter(), jm.InputDesign(np.zeros((20, 1))), 200, gain=[[0.1, 0.5]])
    for known in ({}, {"known_B": jitter().B}):
        estimate = quietly(jm.fit, rollouts, correlated=correlated, **known)
        assert not estimate.ok
        assert "under pure feedback" in heading(estimate)
        assert "cannot be told apart" in heading(estimate)
        assert np.isinf(estimate.stderr.reduced_B).any()


def test_fit_outputs_finds_it_through_noisy_sensors(key, optimised):
    rollouts, _ = experiment(key, jm.ObservedSystem(jitter(), np.eye(2), 0.02), 20, 200)
    estimate = jm.fit_outputs(rollouts, correlated=True)
    assert estimate.ok
    assert_within_errors(estimate, jitter(), JOINT)
    assert jm.stability_probability(key, estimate, jm.lqg(estimate.system, 1.0, 1.0), n_samples=50) > 0.9


def gain_noise(n):
    system = jm.System(0.8 * np.eye(n), np.eye(n, 1) + np.arange(n)[:, None] / n, additive_covariance=0.04 * np.eye(n))
    gains = jm.DirectionalNoise(np.eye(n)[:, None] * np.eye(n)[:, :, None], np.full(n, 0.04))
    return jm.ObservedSystem(system, np.eye(n), 0.01, noise_C=gains)


@pytest.mark.parametrize(
    ("n", "n_states"),
    [(1, None), (1, 1), pytest.param(2, None, marks=pytest.mark.slow), pytest.param(4, None, marks=pytest.mark.slow)],
)
def test_fit_outputs_finds_a_sensors_gain_noise(key, optimised, n, n_states):
    observed = gain_noise(n)
    rollouts, _ = experiment(key, observed, 50, 60)
    estimate = jm.fit_outputs(
        rollouts, n_states=n_states, multiplicative_sensors=True, multiplicative=None if n < 4 else False
    )
    assert estimate.ok
    assert not estimate.diagnostics.multiplicative
    rows = estimate.summary().split("sensor gain noise")[1].splitlines()[1 : n + 1]
    values, errors = np.array([row.split()[1:3] for row in rows], float).T
    assert np.all((abs(values - 0.2) < 5 * errors) & (errors < 0.04))
    assert jm.log_likelihood(estimate.system, rollouts) > jm.log_likelihood(observed, rollouts) - 0.01
    radii = jax.vmap(lambda draw: draw.noise_C.reduced[0, 0] / draw.C[0, 0] ** 2)(estimate.sample(key, 200))
    assert 0.7 < np.std(radii**0.5) / errors[0] < 1.3


def test_the_interval_of_a_gains_noise_is_the_root_of_that_of_its_variance(key, optimised):
    rollouts, _ = experiment(key, gain_noise(1).replace(noise_C=None), 50, 60)
    estimate = jm.fit_outputs(rollouts, multiplicative_sensors=True, multiplicative=False)
    printed = json.loads(estimate.summary().split("sensor gain noise")[1].splitlines()[1].split("   ")[-1])
    ends = estimate.reduced_C.item() + np.array([-1.96, 1.96]) * estimate.stderr.reduced_C.item()
    assert_close(printed, np.sqrt(ends.clip(0)), 1e-2)
