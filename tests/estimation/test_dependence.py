"""The checks for noise on A and B together, for rollouts that differ, and for noise on C."""

import jax
import numpy as np
import pytest

import jaxmals as jm
from benchmarks import checks
from tests.estimation.test_checks import fit, mals
from tests.estimation.test_correlated import gain_noise
from tests.support import assert_close, assert_within_errors, experiment, heading, jitter, quietly

LOSSY = jm.System([[0.6]], [[0.6]], noise_AB=jm.DirectionalNoise([[[-1.5, 1.0]]], [0.24]), additive_covariance=[[0.01]])


def test_a_lossy_link_is_modelled_or_refused(key):
    rollouts, _ = experiment(key, LOSSY, 10, 400, noise=jm.Bernoulli(0.4))
    with pytest.warns(jm.ResultWarning, match="correlated=True"):
        refused = jm.fit(rollouts, correlated=False)
    with pytest.warns(jm.ResultWarning, match="not ok, so its draws"):
        jm.stability_probability(key, refused, [[0.6]])
    estimate = jm.fit(rollouts)
    assert estimate.ok
    assert estimate.diagnostics.mended == ("correlated",)
    assert "Mended: the noise hits A and B together" in heading(estimate)
    assert_close(estimate.reduced_AB, jm.fit(rollouts, correlated=True).reduced_AB)
    assert "Caution" not in heading(estimate)
    assert jm.mean_square_radius(LOSSY, jm.lqr(estimate.system, 1.0, 0.01).K) < 1


@pytest.mark.parametrize("correlation", [0.0, 0.1, 0.4, 0.9])
def test_only_a_correlation_that_matters_is_a_problem(rng, precision, correlation):
    estimate = fit(checks.correlated(correlation, (1000, 20))(rng), correlated=False)
    assert bool(estimate.ok) == (correlation < 0.2)
    if (found := estimate.diagnostics.cross_terms).pvalue < 1e-3:
        assert abs(found.correlation - correlation) < 0.15


def test_beside_other_misfit_it_is_a_caution(rng):
    x, u = checks.correlated(1.0, (1000, 20))(rng)
    estimate = fit((x + 0.1 * rng.normal(size=x.shape), u), correlated=False)
    assert estimate.ok
    assert all(phrase in heading(estimate) for phrase in ("not white", "seem correlated", "correlated=True"))


def test_a_nonlinear_plant_is_not_refused_for_it(rng):
    x, u = np.zeros((500, 21)), rng.normal(size=(500, 20))
    for t in range(20):
        x[:, t + 1] = np.tanh(0.8 * x[:, t] + u[:, t]) + 0.02 * rng.normal(size=500)
    estimate = fit((x[..., None], u[..., None]))
    assert estimate.ok
    assert estimate.diagnostics.cross_terms.curved


def test_neither_a_shifted_origin_nor_wrong_directions_pass_for_it(rng):
    x, u = checks.experiment(rng, shape=(1000, 20))
    for estimate in (fit((x + 5, u - 3)), fit((x, u), directions=jm.Directions(B=[[[1.0], [0.0]]]))):
        assert not estimate.diagnostics.cross_terms.found


def test_with_directions_the_remedy_is_joint_ones(key):
    rollouts, _ = experiment(key, jitter(), 20, 200)
    assert "Directions(AB=" in heading(quietly(jm.fit, rollouts, directions=jm.Directions.entrywise(2, 1)))
    assert jm.fit(rollouts, directions=jitter().directions).ok


@pytest.mark.parametrize(
    "estimator",
    [
        lambda key, rollouts, **options: jm.fit(rollouts, **options),
        lambda key, rollouts, **options: jm.bootstrap_mals(key, rollouts, additive=True, n_resamples=10, **options),
        pytest.param(lambda key, rollouts, **options: jm.fit_outputs(rollouts, **options), marks=pytest.mark.slow),
    ],
    ids=["fit", "bootstrap_mals", "fit_outputs"],
)
def test_wrong_joint_directions_do_not_silence_the_check(key, estimator):
    rollouts, _ = experiment(key, LOSSY, 10, 400)
    for direction in ([-1.5, 1.0], [1.5, 1.0], [0.0, 1.0]):
        estimate = quietly(estimator, key, rollouts, directions=jm.Directions(AB=[[direction]]))
        assert ("beyond what the directions in AB explain" in heading(estimate)) == (direction != [-1.5, 1.0])


def test_in_a_large_model_each_state_is_tested_alone(rng):
    n, entries = 13, np.eye(13)[:, None] * np.eye(13)[:, :, None]
    x, u = np.zeros((100, 31, n)), rng.normal(size=(100, 30, n))
    for shared in (0, 1):
        for t in range(30):
            on_A, on_B, w = rng.normal(size=(3, 100, n))
            on_B[:, :shared] = on_A[:, :shared]
            x[:, t + 1] = (0.5 + 0.3 * on_A) * x[:, t] + (1 + 0.3 * on_B) * u[:, t] + 0.1 * w
        estimate = fit((x, u), directions=jm.Directions(entries, entries), refinements=0)
        assert estimate.ok
        assert ("seem correlated" in heading(estimate)) == shared
    right = jm.Directions(entries[1:], entries[1:], np.c_[entries[:1], entries[:1]])
    assert "seem correlated" not in heading(fit((x, u), directions=right, refinements=0))


def test_the_bootstrap_tests_and_mals_says_that_it_cannot(key):
    rollouts, design = experiment(key, jitter(), 20, 500)
    tested = quietly(jm.bootstrap_mals, key, rollouts, design, additive=True, n_resamples=20)
    assert not tested.ok
    assert "correlated=True" in heading(tested)
    untested = jm.mals(jm.sample_moments(rollouts, design), additive=True)
    assert "Not checked: whether the noise on A and on B is correlated" in heading(untested)


@pytest.mark.parametrize("options", [{}, {"refinements": 0}], ids=str)
def test_units_that_differ_get_the_errors_of_their_mean(key, rng, precision, options):
    plants = checks.B + 0.3 * rng.normal(size=(40, 2, 1))
    trials = [checks.experiment(rng, B=B, shape=(1, 200)) for B in plants]
    estimate = fit(map(np.concatenate, zip(*trials, strict=True)), **options)
    assert estimate.ok
    assert "The rollouts differ by more than chance, most in how u1 acts" in heading(estimate)
    assert "noise: inconclusive" in heading(estimate)
    of_the_mean = plants.std(0, ddof=1) / 40**0.5
    for errors in (estimate.stderr.B, estimate.sample(key, 500).B.std(0)):
        np.testing.assert_allclose(errors, of_the_mean, rtol=0.35)


def test_trials_of_unequal_length_and_level_do_not_differ(rng):
    trials = [
        checks.experiment(rng, shape=(1, steps), inputs=lambda rng, shape: rng.normal(3 * rng.normal(), size=shape))
        for steps in rng.integers(5, 400, 30)
    ]
    estimate = jm.fit(jm.Rollouts.from_trials([x[0] for x, _ in trials], [u[0] for _, u in trials]))
    assert not estimate.diagnostics.between_rollouts.differ


def test_sensor_noise_is_not_taken_for_units(rng):
    assert not fit(checks.FAULTY["sensor noise of 0.2"](rng)).diagnostics.between_rollouts.differ


def lag(rng, poles):
    x, u = rng.normal(size=(2000, 11)), rng.normal(size=(2000, 10)) + rng.normal(size=10)
    for t, a in enumerate(np.broadcast_to(poles, u.shape).T):
        x[:, t + 1] = a * x[:, t] + u[:, t] + 0.1 * rng.normal(size=2000)
    return x[..., None], u[..., None]


@pytest.mark.parametrize("kind", ["constant", "drifting"])
def test_noise_that_lasts_is_not_called_a_delay(rng, kind):
    for _ in range(10):
        poles = 0.7 + 0.25 * rng.normal(size=(2000, 1))
        if kind == "drifting":
            poles = poles + 0.05 * rng.normal(size=(2000, 10)).cumsum(1)
        data = lag(rng, poles)
        assert "seems to act" not in heading(mals(data, additive=True)) + heading(fit(data))


def test_mals_still_names_a_true_delay(rng):
    data = checks.shifted(1, lambda rng: checks.experiment(rng, shape=(2000, 30)))(rng)
    assert "act 1 step late" in heading(mals(data))


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("n_states", [None, pytest.param(1, marks=pytest.mark.slow)])
def test_fit_outputs_takes_up_a_sensors_gain(key, n_states):
    rollouts, _ = experiment(key, gain_noise(1), 50, 60)
    with pytest.warns(jm.ResultWarning, match="multiplicative_sensors=True"):
        refused = jm.fit_outputs(rollouts, n_states=n_states, multiplicative_sensors=False)
    assert "correlated=True" not in heading(refused)
    estimate = jm.fit_outputs(rollouts, n_states=n_states)
    assert estimate.ok
    assert estimate.diagnostics.mended == ("sensor_gains",)
    assert_close(estimate.reduced_C / estimate.C**2, [[0.04]], 0.3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_fit_outputs_tells_joint_noise_from_a_sensors_gain(key):
    rollouts, _ = experiment(key, jm.ObservedSystem(jitter(), np.eye(2), 0.02), 20, 200)
    estimate = jm.fit_outputs(rollouts)
    assert estimate.diagnostics.mended == ("correlated",)
    assert_within_errors(estimate, jitter(), ("reduced_AB",))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_fit_outputs_allows_for_units_that_differ(rng):
    x, u = checks.units(0.0, 0.3, (20, 100))(rng)
    estimate = quietly(jm.fit_outputs, jm.Rollouts(x + 0.1 * rng.normal(size=x.shape), u))
    assert "The rollouts differ" in heading(estimate)
    assert_within_errors(estimate, jm.System(checks.A, checks.B), ("B",))
    assert np.all(estimate.stderr.B > 0.4 * 0.3 / 20**0.5)


@pytest.mark.slow
@pytest.mark.compiles_long
def test_traced_and_on_a_mesh_the_findings_are_the_same(rng):
    mesh = jax.make_mesh((3,), ("rollouts",), devices=jax.devices()[:3])
    for make in (checks.units(0.03, 0.3, (20, 100)), checks.correlated(1.0, (20, 100))):
        rollouts = jm.Rollouts(*make(rng))
        shared, alone = (
            jax.device_get(quietly(jm.fit, rollouts, mesh=on, refinements=0, correlated=False)) for on in (mesh, None)
        )
        assert heading(shared).split("Condition")[0] == heading(alone).split("Condition")[0]
        assert_close(shared.diagnostics.between_rollouts.ratio, alone.diagnostics.between_rollouts.ratio, 0.1)
        assert_close(shared.diagnostics.cross_terms.correlation, alone.diagnostics.cross_terms.correlation, 1e-6)
        assert_close(shared.stderr.B, alone.stderr.B, 0.1)


@pytest.mark.slow
@pytest.mark.compiles_long
def test_a_gradient_passes_from_the_data_to_a_gain_under_joint_noise(key, rng):
    rollouts, _ = experiment(key, jitter(), 20, 50)
    change = rng.normal(size=rollouts.states.shape)

    def gain(step):
        estimate = jm.fit(rollouts.replace(states=rollouts.states + step * change), correlated=True, refinements=3)
        return jm.lqr(estimate.system, 1.0, 1.0).K.sum() + estimate.reduced_AB.sum()

    assert_close(jax.jit(jax.grad(gain))(0.0), (gain(1e-6) - gain(-1e-6)) / 2e-6, 1e-3)
