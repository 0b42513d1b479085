"""Dead time, feedthrough, drift and data that cannot tell. The records have one length, and share their programs."""

import functools

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxmals as jm
from benchmarks import plant_records
from tests.estimation.test_fit_outputs import figures
from tests.io.test_archive import assert_identical
from tests.support import assert_close, heading, quietly

pytestmark = [pytest.mark.xdist_group("records"), pytest.mark.usefixtures("optimised"), pytest.mark.compiles_long]
ROWS = 1000
constant_fit = functools.partial(jm.fit_outputs, n_states=1, multiplicative=False)


def held(rng, steps=5):
    return np.repeat(rng.normal(size=ROWS // steps), steps)


def lag(u, delay=0):
    """Its pole is 0.9, and its static gain 2."""
    return lfilter([0] * (delay + 1) + [0.2], [1, -0.9], u)


def noisy(rng, y, u, deviation=0.05):
    return jm.Rollouts(y + deviation * rng.normal(size=y.shape), u)


def assert_gains(estimate, expected):
    values, errors = figures(estimate)["static_gains"]
    assert estimate.ok
    assert np.all(np.abs(values - expected) < 5 * errors)
    assert np.all(errors < 0.1)


@pytest.mark.parametrize("delay", [12, 100, 400])
def test_a_dead_time_is_named_and_found(rng, delay):
    record = noisy(rng, lag(u := held(rng), delay), u)
    with pytest.warns(jm.ResultWarning, match=f"Dead time: u1 seems to act {delay} steps late"):
        without = constant_fit(record, delay=0, feedthrough=False)
    found = constant_fit(record)
    assert "Mended: the data show the dead time" in heading(found)
    assert found.delay == (delay,)
    assert found.diagnostics.n_unknowns == without.diagnostics.n_unknowns
    assert found.system.D is None
    assert "Caution: Dead time" not in heading(found)
    assert_gains(found, 2)
    assert f"{delay} steps late" in heading(quietly(constant_fit, record, delay=delay + 6))


def test_all_else_works_on_a_model_with_dead_time(key, rng, tmp_path):
    record = noisy(rng, 20 + lag(u := held(rng), 12), u + 3).replace(sample_time=0.5)
    estimate = constant_fit(record, delay=12)
    assert "Dead time: u1 by 12 steps (6 units of time)" in heading(estimate)
    errors = np.ravel(record.states - jm.predict(estimate.system, record).mean)[50:]
    assert 0.04 < errors.std() < 0.06

    draws = jax.device_get(estimate.sample(key, 1000))
    gains = draws.C @ np.linalg.solve(np.eye(13) - draws.system.A, draws.system.B)
    np.testing.assert_allclose(gains.std(), figures(estimate)["static_gains"][1], rtol=0.15)
    jm.save(tmp_path / "model", estimate)
    assert_identical(jm.load(tmp_path / "model"), estimate)


@pytest.mark.slow
def test_each_input_has_its_own_dead_time_and_feedthrough(rng):
    u = np.c_[rng.normal(size=ROWS), held(rng)]
    record = noisy(rng, 0.5 * u[:, 0] + lag(u[:, 0]) - lag(u[:, 1], 40), u)
    found = constant_fit(record, delay="auto", feedthrough="auto")
    assert found.delay == (0, 40)
    assert found.D[0, 1] == 0
    assert_gains(found, [2.5, -2])


@pytest.mark.slow
def test_the_likelihood_finds_the_faint_start_of_a_slow_response(rng):
    """The first sample of this response is a fraction of the noise."""
    a, u = np.poly([0.97, 0.9]), held(rng, 50)
    record = noisy(rng, lfilter([0] * 21 + [a.sum() / 2] * 2, a, u), u, 0.01)
    assert constant_fit(record, n_states=2, delay="auto").delay[0] in (19, 20, 21)


@pytest.mark.slow
def test_a_given_dead_time_has_derivatives(rng):
    record = noisy(rng, lag(u := held(rng), 3), u)

    def response(gain):
        system = constant_fit(record.replace(inputs=gain * record.inputs), delay=3).system
        return (system.C @ jax.numpy.linalg.matrix_power(system.system.A, 3) @ system.system.B)[0, 0]

    value, slope = jax.jvp(response, (1.0,), (1.0,))
    assert_close(value, 0.2, 0.1)
    assert_close(slope, -value, 1e-2)


def test_fit_names_a_dead_time_beyond_its_own_lags(rng):
    for u in (rng.normal(size=ROWS), held(rng, 20)):
        estimate = quietly(jm.fit, jm.Rollouts(lag(u + 0.1 * rng.normal(size=ROWS), 30), u))
        assert "Problem: Dead time: u1 seems to act 30 steps late" in heading(estimate)
        assert "at lag 8" not in heading(estimate)


def test_feedthrough_is_named_and_taken(rng):
    record = noisy(rng, 0.5 * (u := held(rng)) + lag(u), u)
    with pytest.warns(jm.ResultWarning, match="Feedthrough: u1"):
        constant_fit(record, feedthrough=False)
    assert_gains(constant_fit(record), 2.5)


@pytest.mark.parametrize("excitation", ["dither", "set points", "none"])
def test_feedback_is_not_feedthrough_and_needs_excitation(rng, excitation):
    estimate = quietly(constant_fit, plant_records.closed_loop(rng, excitation, ROWS), feedthrough="auto")
    assert estimate.system.D is None
    assert ("Problem: Pure feedback" in heading(estimate)) == (excitation == "none")


@pytest.mark.slow
def test_a_free_run_does_not_follow_drift_with_a_growing_mode(rng):
    drift = np.exp(3 * np.arange(ROWS) / ROWS) / 20 + np.cumsum(0.02 * rng.normal(size=ROWS))
    record = noisy(rng, lag(u := held(rng)) + drift, u)
    one_step, free = (constant_fit(record, n_states=2, focus=focus) for focus in ("prediction", "simulation"))
    radii = [np.abs(np.linalg.eigvals(estimate.A)).max() for estimate in (one_step, free)]
    assert radii[1] <= max(radii[0], 1) + 1e-9
    assert ("one-step model's dynamics were kept" in heading(free)) != free.diagnostics.free_run.passed


@pytest.mark.slow
def test_nearly_noiseless_data_reach_their_noise(seed):
    assert plant_records.clean_data(4, seed, 3) == {"ok": 100, "at the noise": 100}


@pytest.mark.slow
def test_a_slow_sensor_shows_a_fast_resonance(rng):
    pole = np.exp((-0.05 + 1j) * 1.1)
    a, u = np.poly([pole, pole.conj()]).real, rng.normal(size=ROWS)
    y = np.where(np.arange(ROWS) % 5, np.nan, lfilter([0, a.sum()], a, u))
    values, errors = figures(constant_fit(noisy(rng, y, u), n_states=2))["poles"]
    assert np.all(np.abs(values - [pole.real, pole.imag]) < np.minimum(5 * errors, 0.01))


@pytest.mark.slow
def test_coarse_steps_are_no_multiplicative_noise(rng):
    a, u = np.poly([0.95, 0.8]), held(rng, 50)
    estimate = jm.fit_outputs(jm.Rollouts(np.round(2 * lfilter([0, a.sum(), a.sum()], a, u)) / 2, u), n_states=2)
    assert not estimate.diagnostics.multiplicative
    assert "Caution: Coarse steps: y1" in heading(estimate)


@pytest.mark.slow
def test_noise_that_takes_up_misfit_is_left_out(measured_data):
    record = jm.read_rollouts(measured_data / "daisy" / "exchanger_dat.mat", states="3", inputs="2")
    early = jm.Rollouts(record.states[:, :2400], record.inputs[:, :2400])
    d = jm.fit_outputs(early, n_states=4, feedthrough="auto").diagnostics
    assert d.multiplicative_gain > d.multiplicative_price
    assert not d.multiplicative


@pytest.mark.slow
def test_a_step_with_a_short_baseline_has_honest_errors(rng):
    a, u = np.poly([0.99, 0.95]), 50.0 * (np.arange(ROWS) >= 5)
    for _ in range(4):
        estimate = quietly(constant_fit, noisy(rng, 21 + lfilter([0, 0.6 * a.sum()], a, u), u, 0.1), n_states=2)
        gain, error = figures(estimate)["static_gains"]
        assert abs(gain - 0.6) < 5 * error


@pytest.mark.slow
def test_seven_measured_states_get_a_leaner_noise(rng):
    x, u = np.zeros((20, 20, 7)), rng.normal(size=(20, 20, 1))
    for t in range(19):
        x[:, t + 1] = 0.6 * x[:, t] + u[:, t] + rng.normal(size=(20, 7))
    estimate = quietly(jm.fit_outputs, jm.Rollouts(x + 0.3 * rng.normal(size=x.shape), u))
    assert "Leaner noise" in heading(estimate)
    assert estimate.variances_A.shape == (49,)
    assert np.all(np.abs(estimate.B - 1) < 0.3)


def test_a_summary_advises_one_way_on_the_order(rng):
    a, u = np.poly([0.9j, -0.9j, 0.8]).real, rng.normal(size=ROWS)
    estimate = quietly(constant_fit, noisy(rng, lfilter([0, 1], a, u), u))
    unsettled = estimate.replace(diagnostics=estimate.diagnostics.replace(settled=np.False_))
    scarce = unsettled.replace(diagnostics=unsettled.diagnostics.replace(n_unknowns=np.int32(500)))
    assert "Something is missed" in heading(unsettled)
    assert "more states" in heading(unsettled)
    assert "fewer states" not in heading(unsettled)
    assert "more states" not in heading(scarce)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -1}, "delay must be"),
        ({"delay": 1.5}, "delay must be"),
        ({"delay": True}, "delay must be"),
        ({"delay": [1, 2]}, "each of the 1 inputs"),
        ({"delay": "long"}, "delay must be"),
        ({"delay": 19}, "too long"),
        ({"feedthrough": "maybe"}, "feedthrough must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit_outputs(jm.Rollouts(np.ones((20, 2)), np.ones((19, 1))), **options)


@pytest.mark.parametrize("name", ["delay", "feedthrough"])
def test_a_choice_of_structure_is_not_traced(name):
    with pytest.raises(ValueError, match=f"{name}='auto' sets array shapes"):
        jax.jit(lambda data: jm.fit_outputs(data, **{name: "auto"}))(jm.Rollouts(np.ones((20, 2)), np.ones((19, 1))))
