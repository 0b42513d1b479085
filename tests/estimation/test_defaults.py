"""What the defaults mend, what they must leave alone, and what they refuse."""

import json

import jax
import numpy as np
import pytest
from scipy.signal import chirp, lfilter

import jaxmals as jm
from benchmarks import checks, grey_box, plant_records
from benchmarks.recursive import recursive_fit
from jaxmals.estimation.checks.heavy_tails import kurtosis_of
from tests.cli.test_commands import run
from tests.estimation.test_plant_records import ROWS, assert_gains, constant_fit, held, lag, noisy
from tests.support import assert_close, heading, quietly

pytestmark = [pytest.mark.xdist_group("records"), pytest.mark.usefixtures("optimised"), pytest.mark.compiles_long]


def driven(rng, u, kicks=0):
    """Exactly measured states of x⁺ = 0.8 x + 0.4 u + noise."""
    return lfilter([0, 1], [1, -0.8], 0.4 * u + 0.1 * rng.normal(size=u.shape) + kicks)


def failed(estimate):
    return {name for name, flag in estimate.diagnostics.failures().items() if flag}


def online(x, u, **options):
    return recursive_fit(jm.online.estimator(1, 1, **options), jm.Rollouts(x, u))


@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize("size", [5, 50, 2000])
def test_a_draw_that_the_plant_carries_on_is_kept_and_a_reading_that_it_does_not_is_dropped(rng, size):
    u, kick = rng.normal(size=ROWS), size * (np.arange(ROWS) == 300)
    x = driven(rng, u, kick)
    assert quietly(jm.fit, jm.Rollouts(x, u)).diagnostics.outliers.count == 0
    assert "outliers" not in failed(online(x, u))
    x[700] += size
    estimate = quietly(jm.fit, jm.Rollouts(x, u))
    assert estimate.diagnostics.outliers.places[:2].tolist() == [[0, 700, 0], [-1, -1, -1]]


def test_a_last_state_is_dropped_only_if_it_is_beyond_all_precedent(rng):
    u = rng.normal(size=ROWS)
    for kick, last, count in ((0, 3, 0), (0, 30, 1), (20, 30, 0), (20, 999, 1)):
        x = driven(rng, u, kick * (np.arange(ROWS) == 300)) + last * (np.arange(ROWS) == ROWS - 1)
        assert quietly(jm.fit, jm.Rollouts(x, u)).diagnostics.outliers.count == count


@pytest.mark.parametrize("burst", [[-999] * 5, [500, 700, 450]])
def test_a_burst_of_wrong_readings_does_not_bear_itself_out(rng, burst):
    x = driven(rng, u := rng.normal(size=ROWS))
    x[400 : 400 + len(burst)] = burst
    estimate = jm.fit(jm.Rollouts(x, u))
    assert estimate.diagnostics.outliers.count == len(burst)
    assert abs(estimate.A.item() - 0.8) < 5 * estimate.stderr.A.item() < 0.05


def test_pulses_behind_a_dead_time_are_no_outliers(rng):
    u = 1e-3 * rng.normal(size=ROWS)
    u[[200, 500, 800]] = 10, -8, 12
    y = lag(u, 10)
    y[100] = -999
    estimate = constant_fit(noisy(rng, y, u, 0.02))
    assert estimate.delay == (10,)
    assert "the inputs were kept, as the outputs respond to them" in heading(estimate)
    assert_gains(estimate, 2)


def test_a_trace_refuses_what_a_plain_call_mends(rng):
    x, u = checks.experiment(rng, shape=(100, 20))
    spiked = x.copy()
    spiked[3, 7, 0] = -999
    joint = checks.correlated(1.0, (100, 20))(rng)
    traced = jax.jit(lambda rollouts: jm.fit(rollouts, refinements=0))
    for data, name in (((x, u), None), ((spiked, u), "outliers"), (joint, "correlated")):
        assert jm.fit(jm.Rollouts(*data), refinements=0).ok
        assert name in (failed(traced(jm.Rollouts(*data))) or {None})


@pytest.mark.slow
def test_a_traced_black_box_refuses_a_dead_time_and_feedthrough(rng):
    traced, u = jax.jit(constant_fit), held(rng)
    assert "Some checks could not be made" in heading(traced(noisy(rng, lag(u), u)))
    assert traced(plant_records.closed_loop(rng, "dither", ROWS)).ok
    assert "Problem: Dead time: u1 seems to act 12 steps late" in heading(traced(noisy(rng, lag(u, 12), u)))
    assert "Problem: Feedthrough: u1" in heading(traced(noisy(rng, lag(u) + u, u)))


@pytest.mark.parametrize(("whole", "part"), [(0, 0.5), (6, 0.3), (6, 0.7)])
def test_a_fraction_of_a_step(rng, whole, part):
    u, early = held(rng), 0.8 ** (1 - part)
    y = lfilter([0] * (whole + 1) + [2 * (1 - early), 2 * (early - 0.8)], [1, -0.8], u)
    estimate = constant_fit(record := noisy(rng, y, u))
    assert estimate.delay == (whole + 1,)
    assert_gains(estimate, 2)
    assert_close([estimate.A.item(), estimate.D.item()], [0.8, 2 * (1 - early)], 0.03)
    # No row needs its own input, so the last is predicted too.
    assert np.isfinite(jm.predict(estimate.system, record).mean).all()
    assert estimate.sample(jax.random.key(0), 2).D is None


@pytest.mark.parametrize("steps", [1, 3])
def test_a_jump_behind_a_dead_time(rng, steps):
    u = held(rng, steps)
    estimate = constant_fit(noisy(rng, 5 * lag(u, 10) + 0.3 * np.pad(u, (10, 0))[: len(u)], u))
    assert estimate.delay == (10,)
    assert abs(estimate.D.item() - 0.3) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("direct", [0.5, -0.05])
def test_feedthrough_under_a_sweep(rng, direct):
    u = chirp(np.arange(600), 0.03, 1000, 0.14) + lfilter(
        np.poly([-1] * 4), np.poly([0.6] * 4), 1e-4 * rng.normal(size=600)
    )
    poles = np.poly([0.98 * np.exp(1j * angle) for angle in (0.5, -0.5, 0.7, -0.7)]).real
    y = lfilter([0, 0.02, -0.01], poles, u + 1e-3 * rng.normal(size=600)) + direct * u
    estimate = quietly(constant_fit, noisy(rng, y, u, 1e-3), n_states=4)
    assert estimate.delay == (0,)
    assert_close(estimate.D.item(), direct, 0.1)


@pytest.mark.slow
def test_a_servo_on_a_smooth_path_has_no_feedthrough_and_no_free_run_that_explodes(rng):
    angle, speed, log = 0.0, 0.0, []
    for wanted in 50 * chirp(np.arange(2000), 0, 2000, 0.02, phi=-90):
        reading = np.round(angle + 0.1 * rng.normal())
        log.append((reading, np.clip(3 * (wanted - reading), -200, 200)))
        angle, speed = angle + speed, 0.95 * speed + 0.0012 * log[-1][1]
        speed = np.sign(speed) * max(abs(speed) - 0.018, 0)
    y, u = np.array(log).T
    estimate = quietly(constant_fit, jm.Rollouts(y, u), n_states=3, focus="simulation")
    assert estimate.system.D is None
    blind = jm.Rollouts(np.where(np.arange(2000) < 50, y, np.nan), u)
    error = np.std(np.ravel(quietly(jm.predict, estimate.system, blind).mean) - y) / y.std()
    assert error < 10 or "Problem: The free run explodes" in heading(estimate)
    assert error > 2 or "free_run" not in failed(estimate)


@pytest.mark.parametrize("estimator", [lambda x, u: quietly(jm.fit, jm.Rollouts(x, u)), online], ids=["fit", "online"])
def test_misfit_is_refused_if_it_moves_the_estimate(rng, precision, estimator):
    x = driven(rng, u := rng.normal(size=20_000))
    assert estimator(x, u).ok
    # Sensor noise shrinks A by its share of the state's variance, which is 0.47.
    slight, strong = (estimator(x + deviation * rng.normal(size=len(x)), u) for deviation in (0.05, 0.2))
    assert slight.ok
    assert "Caution: The residuals are not white" in heading(slight)
    assert abs(slight.A.item() - 0.8) < 0.01 < abs(strong.A.item() - 0.8)
    assert "Problem: The residuals are not white" in heading(strong)
    late = estimator(x, np.roll(u, -3))
    assert not late.ok
    assert "act 3 steps late" in heading(late)


@pytest.mark.parametrize("step", [2, 100, ROWS - 1])
def test_the_recursive_estimator_refuses_an_outlier_until_it_is_forgotten(rng, step):
    x = driven(rng, u := rng.normal(size=ROWS))
    x[step] = -999
    refused = online(x, u)
    assert not refused.ok
    assert "an outlier" in heading(refused).lower()
    assert bool(online(x, u, forgetting=0.97).ok) == (step < ROWS / 2)


def test_many_outliers_do_not_hide_each_other_from_the_recursive_estimator(rng):
    x = driven(rng, u := rng.normal(size=3000))
    x[100::50] = -999
    assert "outliers" in failed(online(x, u))


def test_fit_refuses_feedthrough_and_a_jump_of_a_sensors_zero(rng):
    x = driven(rng, u := rng.normal(size=2000))
    assert "input_timing" in failed(quietly(jm.fit, jm.Rollouts(x + u, u)))
    assert "whiteness" in failed(quietly(jm.fit, jm.Rollouts(x + 2 * (np.arange(2000) > 1000), u)))


@pytest.mark.parametrize("estimator", [jm.fit, constant_fit], ids=["fit", "fit_outputs"])
def test_an_input_that_is_logged_rows_late_is_refused_and_a_slow_controller_is_not(rng, estimator):
    x = driven(rng, u := held(rng))
    with pytest.warns(jm.ResultWarning, match="logged 3 rows late"):
        estimator(jm.Rollouts(x, np.roll(u, 3)))
    x, u = 0.1 * rng.normal(size=(2, ROWS))
    for t in range(ROWS - 1):
        u[t] -= 0.5 * x[t - 2] * (t >= 2)
        x[t + 1] += 0.8 * x[t] + 0.4 * u[t]
    assert quietly(estimator, jm.Rollouts(x, u)).ok


@pytest.mark.parametrize("delay", [0, 3, 13])
def test_a_square_wave_from_rest_shows_its_dead_time(rng, delay):
    u = np.where(np.arange(ROWS) % 20 < 10, 1.0, -1.0)
    estimate = constant_fit(noisy(rng, lag(u, delay), u))
    assert estimate.delay == (delay,)
    assert ("repeats itself or its negative every 10 steps" in heading(estimate)) == (delay > 0)
    assert_gains(estimate, 2)


def test_the_recursive_estimator_refuses_noise_that_a_level_hides(rng):
    x = driven(rng, u := rng.normal(size=5000))
    assert online(x + 1, u).ok
    assert failed(online(x + 300, u)) == {"noise_rank"}


def test_units_are_refused_once_their_lean_outgrows_the_error_bars(rng):
    many, few = (quietly(jm.fit, jm.Rollouts(*checks.units(0.05, 0, shape)(rng))) for shape in ((1000, 20), (8, 200)))
    assert "Problem: The rollouts differ" in heading(many)
    assert "Fit each unit's rollouts alone" in heading(many)
    assert "differing_rollouts" not in failed(few)


@pytest.mark.parametrize("side", ["A", "B"])
def test_a_model_that_lacks_the_datas_multiplicative_noise_is_refused(key, side):
    def model(p):
        noise = {f"noise_{side}": jm.DirectionalNoise([[[1.0]]], [p["variance"]])} if "variance" in p else {}
        return jm.System([[p["a"]]], [[p["b"]]], additive_covariance=p["q"], **noise)

    truth = {"a": 0.8, "b": 1.0, "q": 0.1}
    design = jm.InputDesign.from_covariance(np.zeros((15, 1)), [[1.0]])
    rollouts = jm.simulate(key, model(truth | {"variance": 0.2}), design, 200)
    with pytest.warns(jm.ResultWarning, match="multiplicative noise that the model lacks"):
        jm.fit_model(model, truth, rollouts)
    assert jm.fit_model(model, truth | {"variance": 0.1}, rollouts).ok


@pytest.mark.slow
def test_the_coarse_sensors_of_a_measured_rig_are_no_missing_noise(measured_data):
    fitted, _ = grey_box.lab_logs(measured_data)
    assert jm.fit_model(grey_box.lab, grey_box.LAB_START, fitted).ok


def test_a_smooth_input_acts_early_and_is_not_called_late(rng):
    frequencies = np.array([0.03, 0.07, 0.13, 0.26, 0.4])
    waves = np.exp(1j * (np.outer(np.arange(ROWS), frequencies) + rng.uniform(0, 6, 5)))
    record = noisy(rng, (waves @ (2 / (1 + 8j * frequencies))).imag, waves.sum(1).imag, 0.03)

    def model(p):
        plant = jm.System([[p["a"]]], [[p["b"]]], additive_covariance=p["q"])
        return jm.ObservedSystem(plant, C=[[1.0]], sensor_covariance=p["r"], initial_covariance=100.0)

    for estimate in (
        quietly(jm.fit_model, model, {"a": 0.8, "b": 0.3, "q": 0.01, "r": 0.01}, record),
        quietly(jm.fit, record),
    ):
        assert not estimate.ok
        assert "changes between samples" in heading(estimate)
        assert "step late" not in heading(estimate)
        assert "steps late" not in heading(estimate)


def test_removing_the_bias_stays_near_when_all_trials_start_alike(rng):
    u = rng.normal(size=(100, 61))
    x = lfilter([0, 1], [1, -0.6], u + 0.2 * rng.normal(size=u.shape))
    y = x * (1 + 0.3 * rng.normal(size=x.shape)) + 0.1 * rng.normal(size=x.shape)
    estimate = jm.fit_outputs(jm.Rollouts(y[..., None], u[..., None]), multiplicative_sensors=True)
    assert 0 < estimate.diagnostics.bias_removed < 20
    assert abs(estimate.reduced_C.item() - 0.09) < 5 * estimate.stderr.reduced_C.item() < 0.03


def test_the_kurtosis_is_that_of_the_noise(rng):
    for draw, expected in ((rng.normal, 3), (rng.laplace, 6)):
        u = rng.normal(size=100_000)
        x = lfilter([0, 1], [1, -0.8], u + draw(size=len(u)) * np.sqrt(0.01 + 0.1 * u**2))
        assert_close(kurtosis_of(jm.fit(jm.Rollouts(x, u)).diagnostics), expected, 0.1)


@pytest.mark.slow
def test_under_heavy_tails_an_unstable_gain_is_seldom_called_sure(key, rng):
    # The gain on u is log-normal with the second moment e, and this K has the radius 1.1.
    K = np.array([[max(np.roots([np.e, -1.8, 0.81 - 1.1]))]])
    sure = 0
    for _ in range(60):
        x, u = rng.normal(size=(20, 11, 1)), rng.normal(size=(20, 10, 1))
        for t in range(10):
            x[:, t + 1] = 0.9 * x[:, t] + rng.lognormal(-0.5, size=(20, 1)) * u[:, t] + 0.1 * rng.normal(size=(20, 1))
        sure += quietly(jm.stability_probability, key, quietly(jm.fit, jm.Rollouts(x, u)), K) >= 0.95
    # At a rate of 5 %, more than 9 of 60 have a chance below 0.001.
    assert sure <= 9


@pytest.mark.parametrize(("gain", "code"), [(1, 0), (0.4, 3)])
def test_the_command_refuses_a_model_that_fails_on_the_data_held_out(rng, tmp_path, gain, code):
    u = rng.normal(size=900)
    x = driven(rng, 4 * u * np.where(np.arange(900) < 600, 1, gain))
    np.savez(tmp_path / "log.npz", x=x, u=u)
    arguments = (
        "fit",
        tmp_path / "log.npz",
        "--states",
        "x",
        "--inputs",
        "u",
        "--holdout",
        3,
        "--json",
        "--out",
        tmp_path,
    )
    problems = json.loads(run(*arguments, code=code).stdout)["problems"]
    assert ["fails on the data held out" in text for text in problems] == [True] * (code == 3)
    assert jm.load(tmp_path / "model.npz")._told("problem") == problems
