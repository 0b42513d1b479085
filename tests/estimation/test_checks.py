"""States without noise, misfit, scale and origin, and the reasons that a summary gives."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmals as jm
from benchmarks import checks
from benchmarks.common import repeated_fit
from tests.support import assert_close, heading, quietly

pytestmark = pytest.mark.xdist_group("fit")
both_precisions = pytest.mark.usefixtures("precision")


def fit(data, **options):
    return quietly(jm.fit, jm.Rollouts(*data), **options)


def mals(data, **options):
    return quietly(jm.mals, jm.sample_moments(jm.Rollouts(*data)), **options)


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("kind", [kind for kind in checks.ADDITIVE_ONLY if kind != "no noise"])
def test_additive_noise_converges_and_keeps_the_level_of_the_test(rng, kind):
    # A few plain fits, and the many that the test of the level needs from one compiled program.
    data = [checks.ADDITIVE_ONLY[kind](rng) for _ in range(25)]
    # Traced in float32, a fit at that level is not ok, as its covariances cannot hold the noise.
    plain = len(data) if "level" in kind and not jax.config.jax_enable_x64 else 3
    fits = [*map(fit, data[:plain]), *(repeated_fit(jm.Rollouts(*pair)) for pair in data[plain:])]
    assert all(estimate.ok and estimate.diagnostics.last_step < 0.1 for estimate in fits)
    assert stats.kstest([float(e.diagnostics.multiplicative_pvalue) for e in fits], "uniform").pvalue > 1e-5
    assert sum("Caution" in estimate.summary() for estimate in fits) <= 2


@both_precisions
def test_an_integrator_has_no_noise_and_says_so(rng):
    A, B = np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.5]])
    fitted, held_out = (
        checks.experiment(rng, A, B, on_A=[[0, 0], [0, 0.1]], on_B=0.0, additive=[0, 0.1]) for _ in "ab"
    )
    estimate = fit(fitted)
    assert "Not checked: the residuals of x1," in heading(estimate)
    assert "noise: detected" in heading(estimate)
    assert np.all(np.abs(estimate.A - A) <= 5 * estimate.stderr.A)
    assert estimate.stderr.A[0].max() < 1e-5
    assert not estimate.reduced_A[:2].any()
    assert abs(estimate.reduced_A[2, 2] - 0.01) < 5 * estimate.stderr.reduced_A[2, 2]
    expected = np.mean(-0.5 * np.log(2 * np.pi * np.e * 0.01 * (1 + held_out[0][:, :-1, 1] ** 2)))
    assert abs(jm.log_likelihood(estimate.system, jm.Rollouts(*held_out)) - expected) < 5 / 8000**0.5


@both_precisions
def test_data_without_noise_converge(rng):
    estimate = fit(checks.ADDITIVE_ONLY["no noise"](rng))
    assert estimate.ok
    assert np.all(np.abs(estimate.A - checks.A) <= 5 * estimate.stderr.A)
    assert "Not checked: the residuals of x1, x2," in heading(estimate)
    assert "Multiplicative" not in heading(estimate)


@pytest.mark.slow
def test_known_directions_on_a_state_without_noise(rng):
    data = checks.experiment(rng, on_A=[[0, 0], [0.1, 0.2]], on_B=[[0], [0.2]], additive=[0, 0.1])
    estimate = fit(data, directions=jm.Directions.entrywise(2, 1))
    assert estimate.ok
    assert np.all(np.abs(estimate.variances_A - np.array([0, 0.01, 0, 0.04])) <= 5 * estimate.stderr.variances_A + 1e-9)


@both_precisions
@pytest.mark.parametrize(
    ("lag", "phrase"), [(1, "act 1 step late"), (5, "act 5 steps late"), (-1, "logged a row late")]
)
@pytest.mark.parametrize("estimator", [fit, mals])
def test_the_lag_of_an_input_is_named(rng, lag, phrase, estimator):
    shape = (200, 20) if estimator is fit else (200, 100)
    assert phrase in heading(estimator(checks.shifted(lag, lambda rng: checks.experiment(rng, shape=shape))(rng)))


def test_an_input_of_other_trials_has_no_effect(rng):
    data = (checks.experiment(rng, inputs=lambda rng, shape: rng.normal(size=shape)) for _ in range(5))
    assert sum("No effect of u1" in heading(fit((x, u[::-1]))) for x, u in data) >= 4


@pytest.mark.parametrize("kind", ["weak feedback", "strong feedback", "PI feedback"])
def test_feedback_is_not_taken_for_a_late_input(rng, kind):
    headings = [heading(fit(checks.MULTIPLICATIVE[kind](rng))) for _ in range(10)]
    assert sum("Caution" in text for text in headings) <= 1
    assert kind == "weak feedback" or sum("under feedback" in text for text in headings) >= 8


def test_the_stated_bias_is_that_of_slight_sensor_noise(rng):
    x, u = checks.experiment(rng, on_A=0.0, on_B=0.0, additive=0.3, shape=(700, 20))
    estimate = fit((x + 0.1 * rng.normal(size=x.shape), u))
    actual = np.abs((estimate.A - checks.A) / estimate.stderr.A).max()
    assert "not white" in heading(estimate)
    assert abs(estimate.diagnostics.past_residuals.bias.max() - actual) < 5


def test_mals_tests_its_fit(rng):
    sound = [checks.experiment(rng) for _ in range(20)]
    blurred = [(x + rng.normal(size=x.shape), u) for x, u in sound]
    assert sum("do not follow" in heading(mals(data)) for data in sound) <= 1
    assert sum("do not follow" in text and "sensor" not in text for text in map(heading, map(mals, blurred))) <= 1
    assert "an offset (pass additive=True)" in heading(mals((sound[0][0] + np.array([2, -3]), sound[0][1])))
    assert "Not checked: the fit of the means" in heading(mals((sound[0][0][:1], sound[0][1][:1])))


@both_precisions
def test_an_offset_does_not_hide_sensor_noise(rng):
    x, u = checks.experiment(rng)
    x += 0.5 * rng.normal(size=x.shape)
    near, far = fit((x, u)), fit((x + 101_325, u))
    assert "not white" in heading(far)
    assert np.all(np.abs(far.A - near.A) < 2 * near.stderr.A)


@pytest.mark.usefixtures("float32")
def test_a_level_that_takes_all_digits_is_reported(rng):
    x, u = checks.experiment(rng, on_A=0.0, on_B=0.0)
    assert "Too few digits: x1 " in heading(fit((x + np.array([3e6, 0]), u)))
    assert "Too few digits: x1 " in heading(mals((x + np.array([1e4, 0]), u)))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("directions", [None, jm.Directions.entrywise(2, 1)], ids=["full", "directions"])
def test_error_bars_in_mixed_units(rng, directions):
    (x, u), units = checks.experiment(rng), np.array([1e6, 1e-6])
    directions = directions and jm.Directions(np.asarray(directions.A), np.asarray(directions.B))
    plain, mixed = (fit((x * scale, u), directions=directions) for scale in (1, units))
    squares = jm.algebra.half_vec(np.outer(units, units))
    assert mixed.ok
    for ours, theirs in ((mixed, plain), (mixed.stderr, plain.stderr), (mixed.system, plain.system)):
        assert_close(np.asarray(ours.reduced_A, float) / squares[:, None] * squares, theirs.reduced_A, 1e-3)
    assert "units are extreme" in heading(fit((x * units**2, u), directions=directions))


@both_precisions
@pytest.mark.parametrize("directions", [None, jm.Directions(B=[[[1], [0]], [[0], [1]]])], ids=["full", "directions"])
def test_the_noise_of_mals_does_not_depend_on_the_level(rng, directions):
    def inputs(rng, shape):
        return rng.normal(size=shape[1:]) + rng.normal(size=shape) * rng.normal(size=shape[1:])

    x, u = checks.experiment(rng, on_A=0.0, shape=(20_000, 20), inputs=inputs)
    for level in (0, 300, 1e4):
        estimate = mals((x + level, u), additive=True, directions=directions)
        # A step's covariance has a sampling error of about 0.01 here, and twenty steps share it out.
        np.testing.assert_allclose(estimate.reduced_B.ravel(), [0.04, 0, 0.04], atol=0.01)


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("directions", [None, jm.Directions.entrywise(2, 1)], ids=["full", "directions"])
def test_a_binary_input_confounds_noise_on_b_with_additive_noise(rng, directions):
    data = checks.experiment(rng, inputs=lambda rng, shape: rng.choice([-1.0, 1.0], shape))
    estimate = fit(data, directions=directions)
    assert not estimate.ok
    for phrase in ("noise on B and additive noise cannot be told apart", "A and B are not affected", "additive=False"):
        assert phrase in heading(estimate)
    errors = estimate.stderr
    assert np.isinf(np.r_[errors.reduced_B[::2, 0], np.diagonal(errors.additive_covariance)]).all()
    assert np.isfinite(np.r_[errors.A.ravel(), errors.B.ravel(), errors.reduced_A.ravel()]).all()


def test_the_bootstrap_says_the_same_of_a_binary_input(key, rng):
    data = checks.experiment(
        rng, inputs=lambda rng, shape: np.tile(rng.choice([-1.0, 1.0], shape[1:]), (shape[0], 1, 1))
    )
    estimate = quietly(jm.bootstrap_mals, key, jm.Rollouts(*data), additive=True, n_resamples=10)
    assert "noise on B and additive noise cannot be told apart" in heading(estimate)
    assert np.isinf(np.r_[estimate.stderr.reduced_B.ravel(), estimate.stderr.additive_covariance.ravel()]).all()
    assert np.isfinite(estimate.stderr.reduced_A).all()


def test_mals_says_how_much_of_a_long_horizon_it_tests(rng):
    assert "after their first 1,024 steps" in heading(mals(checks.experiment(rng, shape=(4, 1100))))
