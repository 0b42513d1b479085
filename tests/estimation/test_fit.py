import warnings

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmals as jm
from benchmarks import efficiency, measured
from jaxmals._core.precision import enable_x64
from tests.support import (
    ADDITIVE,
    FIELDS,
    assert_close,
    assert_fields_close,
    assert_within_errors,
    directional_system,
    experiment,
    full_system,
    quietly,
    words,
)

pytestmark = pytest.mark.xdist_group("fit")
SYSTEM = jm.examples.two_state().replace(**ADDITIVE)
EVERYTHING = (*FIELDS, *ADDITIVE)


def data(key, system=SYSTEM, **options):
    return experiment(key, system, 12, 1000, **options)[0]


def failing(rollouts, cause, **options):
    with pytest.warns(jm.ResultWarning, match=cause):
        estimate = jm.fit(rollouts, **options)
    assert not estimate.ok
    assert cause in words(estimate.summary())
    return estimate


def test_it_finds_the_maximum_of_the_likelihood(key):
    rollouts = data(key)
    estimate = jm.fit(rollouts)
    (x, u), y = efficiency.transitions(rollouts), np.asarray(rollouts.states)[:, 1:].reshape(-1, 2)
    z, features = np.c_[x, u, np.ones(len(x))], np.c_[x[:, 0] ** 2, x.prod(1), x[:, 1] ** 2, u**2, np.ones(len(x))]

    def flat(e):
        noise = np.c_[e.reduced_A, e.reduced_B, jm.algebra.half_vec(e.additive_covariance)]
        return np.r_[np.c_[e.A, e.B, e.offset].ravel(), noise.ravel()]

    def loss(steps):
        values = start + errors * steps
        (p, q), (a, b, c) = (y - z @ values[:8].reshape(2, 4).T).T, values[8:].reshape(3, 5) @ features.T
        return np.sum(np.log(a * c - b * b) + (c * p * p - 2 * b * p * q + a * q * q) / (a * c - b * b)) / 2

    start, errors = flat(estimate), flat(estimate.stderr)
    # Only the floor under V keeps the two apart, by a fraction of a standard error.
    assert np.sqrt(np.mean(minimize(loss, np.zeros(23), tol=1e-2).x ** 2)) < 0.25
    assert estimate.ok
    assert "Caution" not in estimate.summary() or estimate.diagnostics.whiteness_pvalue < 1e-3
    assert "Multiplicative noise: detected" in estimate.summary()
    assert_fields_close(estimate.system, estimate, 1e-4, EVERYTHING)


def test_standard_errors_are_at_the_cramer_rao_bound(key):
    system = jm.examples.two_state()
    rollouts = data(key, system)
    estimate = jm.fit(rollouts)
    for name, bound in efficiency.two_state_bound(system, rollouts).items():
        ratio = np.linalg.norm(getattr(estimate.stderr, name)) / np.linalg.norm(getattr(system, name)) / bound**0.5
        assert 0.9 < ratio < 1.3, name


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "refinements"), [("bernoulli", None), ("uniform", 0)])
def test_standardised_errors_have_unit_variance(key, noise, refinements):
    def scores(key):
        e = jm.fit(data(key, noise=noise), refinements=refinements)
        return np.concatenate(
            [np.ravel((getattr(e, f) - getattr(SYSTEM, f)) / getattr(e.stderr, f)) for f in EVERYTHING]
        )

    squares = np.array([np.mean(scores(key) ** 2) for key in jax.random.split(key, 60)])
    assert abs(squares.mean() - 1) < 5 * squares.std() / 60**0.5


@pytest.mark.slow
@pytest.mark.parametrize(("rank_one", "refinements"), [(True, None), (False, None), (True, 0)])
def test_known_directions(key, rng, rank_one, refinements):
    system = directional_system(rng, 2, 3, rank_one, **ADDITIVE)
    fits = [
        jm.fit(data(key, system), directions=system.directions, refinements=refinements)
        for key in jax.random.split(key, 30)
    ]
    assert_within_errors(fits[0], system, EVERYTHING)
    assert_close(fits[0].system.noise_B.variances, fits[0].variances_B, 1e-3)
    for name, truth in (("variances_A", system.noise_A.variances), ("variances_B", system.noise_B.variances)):
        squares = np.array([np.mean(((getattr(e, name) - truth) / getattr(e.stderr, name)) ** 2) for e in fits])
        assert 0.35 < squares.mean() < 2.1


@pytest.mark.slow
def test_large_problems_default_to_no_refinement(key, rng):
    system = full_system(rng, 7, 5)
    estimate = jm.fit(experiment(key, system, 40, 3000)[0], additive=False)
    assert estimate.diagnostics.refinements == 0
    assert estimate.offset is None
    assert np.mean(((estimate.reduced_A - system.reduced_A) / estimate.stderr.reduced_A) ** 2) == pytest.approx(
        1, abs=0.35
    )
    assert "more in .reduced_A" in estimate.summary()
    assert "more in" not in estimate.summary(full=True)


def test_one_long_trajectory_in_closed_loop(key):
    rollouts, _ = experiment(key, SYSTEM, 12_000, 1, gain=[[0.2, -0.3]])
    assert_within_errors(jm.fit(jm.Rollouts(rollouts.states[0], rollouts.inputs[0])), SYSTEM, EVERYTHING)


@pytest.mark.slow
def test_one_channel_without_inputs(key):
    system = jm.System([[0.5]], None, jm.CovarianceNoise([[0.2]], (1, 1)), additive_covariance=[[1.0]])
    series = experiment(key, system, 4000, 1)[0].states.ravel()
    assert_within_errors(jm.fit(jm.Rollouts(series)), system, ("A", "reduced_A", *ADDITIVE))


def test_only_transitions_that_touch_a_nan_drop_out(key, rng):
    rollouts = experiment(key, SYSTEM, 3, 2000)[0]
    x, u = np.array(rollouts.states), np.array(rollouts.inputs)
    x[:300, 1, 0], u[300:500, 1], x[500:600, 3] = np.nan, np.nan, np.nan
    pieces = [(k, [(2, 3)]) for k in range(300)] + [(k, [(0, 1), (2, 3)]) for k in range(300, 500)]
    pieces += [(k, [(0, 2 if k < 600 else 3)]) for k in range(500, 2000)]
    states, inputs = (
        [series[k, a : b + extra] for k, spans in pieces for a, b in spans] for series, extra in ((x, 1), (u, 0))
    )
    holed, cut = jm.fit(jm.Rollouts(x, u)), jm.fit(jm.Rollouts.from_trials(states, inputs))
    assert_fields_close(holed, cut, 1e-8, EVERYTHING)
    assert_fields_close(holed.stderr, cut.stderr, 1e-8, EVERYTHING)
    assert "5,100 transitions, 800 more dropped" in holed.summary()


def test_units_do_not_matter(key):
    rollouts, units = data(key), np.array([1e-3, 1e4])
    plain, scaled = jm.fit(rollouts), jm.fit(jm.Rollouts(rollouts.states * units, rollouts.inputs * 50))
    squares = jm.algebra.half_vec(np.outer(units, units))
    for ours, theirs in ((scaled, plain), (scaled.stderr, plain.stderr), (scaled.system, plain.system)):
        assert_close(ours.A / units[:, None] * units, theirs.A, 1e-8)
        assert_close(ours.reduced_A / squares[:, None] * squares, theirs.reduced_A, 1e-6)


@pytest.mark.parametrize(("units", "shift"), [([1e-3, 1e4], [0, 0]), ([1, 1], [3000, -1000])])
def test_float32_keeps_up_with_float64(key, units, shift):
    system = SYSTEM.replace(noise_A=None, noise_B=SYSTEM.noise_B) if any(shift) else SYSTEM
    rollouts = data(key, system)
    states = np.asarray(rollouts.states * np.array(units) + np.array(shift), np.float32)
    double = jm.fit(jm.Rollouts(states.astype(float), rollouts.inputs))
    with enable_x64(False):
        single = jm.fit(jm.Rollouts(states, np.asarray(rollouts.inputs)))
    assert single.ok
    assert {leaf.dtype for leaf in jax.tree.leaves(single) if leaf.dtype.kind == "f"} == {np.dtype(np.float32)}
    for name in EVERYTHING:
        assert np.all(np.abs(getattr(single, name) - getattr(double, name)) < 0.3 * getattr(double.stderr, name)), name
    shifted = jm.Rollouts(states.astype(float), rollouts.inputs)
    assert jm.log_likelihood(single.system, shifted) > jm.log_likelihood(double.system, shifted) - 0.01


def test_growing_trajectories(key):
    system = SYSTEM.replace(A=[[1.6, 0.3], [-0.2, 0.7]])
    assert_within_errors(jm.fit(experiment(key, system, 40, 300)[0]), system, EVERYTHING)


@pytest.mark.slow
def test_additive_noise_alone_is_not_called_multiplicative(key):
    system = SYSTEM.replace(noise_A=None, noise_B=None)
    found = [jm.fit(data(key, system, noise="bernoulli")) for key in jax.random.split(key, 20)]
    assert abs(np.mean([e.diagnostics.multiplicative_pvalue for e in found]) - 0.5) < 5 / (12 * 20) ** 0.5
    assert sum("no evidence" in e.summary() for e in found) >= 17
    assert all(np.linalg.eigvalsh(e.system.noise_A.covariance)[0] > -1e-15 for e in found)


def test_cautions_in_words(key, rng):
    rollouts = data(key)
    blurred = rollouts.replace(states=rollouts.states + rng.normal(size=rollouts.states.shape))
    failing(blurred, "residuals are not white")
    few = rollouts.replace(states=rollouts.states.at[8:].set(np.nan))
    assert "Too few samples" in jm.fit(few).summary()
    faint = jm.simulate(key, SYSTEM, jm.InputDesign(1e-3 * rng.normal(size=(12, 1))), 1000, gain=[[0.2, -0.3]])
    with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        assert "Weak excitation" in jm.fit(faint).summary()


@pytest.mark.parametrize("value", [0.0, 3.7])
def test_a_constant_input_is_named_and_the_rest_is_returned(key, value):
    rollouts = jm.simulate(key, SYSTEM, jm.InputDesign(np.full((12, 1), value)), 1000).replace(input_names=["valve"])
    estimate = failing(rollouts, "Constant channel: valve")
    assert_within_errors(estimate, SYSTEM, ("A", "reduced_A"))
    assert np.isinf(np.r_[estimate.stderr.B, estimate.stderr.reduced_B]).all()


def test_a_duplicated_channel_is_named_and_the_rest_is_returned(key, rng):
    system = full_system(rng, 1, 1)
    rollouts = data(key, system)
    twice = jm.Rollouts(rollouts.states * np.array([1, 2]), rollouts.inputs, state_names=["a", "b"])
    estimate = failing(twice, "dependent channels: a, b.")
    assert abs(estimate.B[0, 0] - system.B[0, 0]) < 5 * estimate.stderr.B[0, 0] < 0.1
    assert abs(estimate.A[0] @ np.array([1, 2]) - system.A[0, 0]) < 0.03


def test_an_input_of_constant_size_cannot_be_told_from_additive_noise(key):
    design = jm.InputDesign(0.7 * np.array([[1, -1, -1, 1, 1, 1, -1, 1, -1, -1, 1, 1]]).T)
    assert_within_errors(
        failing(jm.simulate(key, SYSTEM, design, 1000), "Vary the size"), SYSTEM, ("A", "B", "reduced_A")
    )


def test_an_input_that_starts_no_transition_does_not_vary_the_size(key):
    design = jm.InputDesign(0.7 * np.array([[1, -1, -1, 1, 1, 1, -1, 1, -1, -1, 1, 1]]).T)
    rollouts = jm.simulate(key, SYSTEM, design, 1000)
    states, inputs = rollouts.states.at[3, 5].set(np.nan), rollouts.inputs.at[3, 4:6].set(2.0)
    failing(rollouts.replace(states=states, inputs=inputs), "Vary the size")


def test_data_without_noise(key):
    estimate = jm.fit(data(key, jm.System(SYSTEM.A, SYSTEM.B)))
    assert_fields_close(estimate, SYSTEM, 1e-12, ("A", "B"))
    assert "Multiplicative" not in estimate.summary()


def test_unusable_data(key):
    rollouts = data(key)
    overflowed = rollouts.replace(states=rollouts.states.at[5, 5, 0].set(np.inf))
    assert jm.fit(overflowed).diagnostics.outliers.count == 1
    failed = quietly(jm.fit, overflowed, drop_outliers=False)
    assert "Problem: The data are not finite" in failed.summary()
    with pytest.raises(ValueError, match=r"its summary\(\) says why"):
        jm.lqr(failed.system, 1.0, 1.0)
    failing(rollouts.replace(states=rollouts.states.at[:, ::2].set(np.nan)), "Too few samples")
    with pytest.raises(ValueError, match="has 3 transitions"):
        jm.fit(jm.Rollouts(np.ones((4, 2)), np.ones((3, 1))))
    with pytest.raises(ValueError, match="use refinements=0"):
        jm.fit(jm.Rollouts(np.ones((400, 16))), refinements=1)


@pytest.mark.slow
def test_measured_car(measured_data):
    estimate, scores = measured.score(measured.car(measured_data))
    assert scores["gain"] > 0.4
    assert "residuals are not white" in words(estimate.summary())
