"""Data of one shape share their compiled programs, so there are few shapes here."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxmals as jm
from jaxmals.estimation.results.result import on_host
from tests.io.test_archive import assert_identical
from tests.support import FIELDS, assert_close, assert_standard_normal, assert_within_errors, heading, quietly

pytestmark = [pytest.mark.xdist_group("outputs"), pytest.mark.usefixtures("optimised"), pytest.mark.compiles_long]
A, B, C = np.array([[0.9, 0.0], [0.3, 0.6]]), np.array([[1.0], [0.2]]), np.array([[0.0, 1.0], [1.0, 0.5]])
HIDDEN = jm.ObservedSystem(
    jm.System(A, B, additive_covariance=0.04 * np.eye(2)), C, np.diag([0.09, 0.25]), output_offset=[20, -3]
)
WHITE = jm.InputDesign(np.zeros((1500, 1)), np.ones((1500, 1, 1)))
constant_fit = functools.partial(jm.fit_outputs, n_states=2, multiplicative=False)


def figures(estimate):
    with on_host(estimate) as found:
        return {table.field: (table.values, table.errors) for table in found._characteristics()}


def assert_like_hidden(estimate, sample_time=1):
    truth = {
        "poles": [0.9, 0.6],
        "time_constants": -sample_time / np.log([0.9, 0.6]),
        "static_gains": (C @ np.linalg.solve(np.eye(2) - A, B)).ravel(),
        "sensor_noise": [0.3, 0.5],
    }
    assert estimate.ok
    for name, (values, errors) in figures(estimate).items():
        assert np.all(np.abs(values - truth[name]) < 5 * errors), name
        assert np.all(errors < 0.2 * np.abs(truth[name])), name


def two_state(key, deviation, n_rollouts=1000):
    observed = jm.ObservedSystem(jm.examples.two_state(), np.eye(2), deviation**2)
    return jm.simulate(key, observed, jm.random_design(key, 12, 1), n_rollouts)


@pytest.mark.usefixtures("precision")
def test_hidden_states_from_one_trial(key, tmp_path):
    rollouts = jm.simulate(key, jax.device_get(HIDDEN), jax.device_get(WHITE), 1).replace(
        sample_time=0.5, state_names=["a", "b"]
    )
    estimate = constant_fit(rollouts)
    assert_like_hidden(estimate, sample_time=0.5)
    assert estimate.stderr is None
    assert estimate.A.dtype == rollouts.states.dtype
    assert "time constants, in units of time" in estimate.summary()
    assert "b <- u1" in estimate.summary()
    # The maximum lies above the truth by half a χ² with about 16 degrees of freedom, less the wide start's cost.
    gain = 1501 * (jm.log_likelihood(estimate.system, rollouts) - jm.log_likelihood(HIDDEN, rollouts))
    assert -8 < gain < 30
    jm.save(tmp_path / "model", estimate)
    assert_identical(jm.load(tmp_path / "model"), estimate)
    assert jm.plots.estimates(estimate, figure=Figure()).axes[2].get_title() == "static gains"


def test_draws_of_a_hidden_model_have_its_errors(key):
    estimate = constant_fit(jm.simulate(key, HIDDEN, WHITE, 1))
    draws = jax.device_get(estimate.sample(key, 2000))
    gains = draws.C @ np.linalg.solve(np.eye(2) - draws.system.A, draws.system.B)
    np.testing.assert_allclose(gains.std(0).ravel(), figures(estimate)["static_gains"][1], rtol=0.1)
    assert np.linalg.eigvalsh(draws.system.additive_covariance).min() > -1e-12
    with pytest.raises(ValueError, match="state is hidden"):
        jm.robust_lqr(key, estimate, 1, 1)


@pytest.mark.slow
def test_the_intervals_of_poles_and_gains_cover(key):
    """With 200 fits, each error bar must lie between 0.82 and 1.26 times the truth."""

    def scores(key):
        found = figures(constant_fit(jm.simulate(key, HIDDEN, WHITE, 1)))
        values, errors = np.hstack([found["poles"], found["static_gains"]])
        return (values - np.r_[0.9, 0.6, (C @ np.linalg.solve(np.eye(2) - A, B)).ravel()]) / errors

    assert_standard_normal([scores(key) for key in jax.random.split(key, 200)])


@pytest.mark.slow
def test_a_sensor_at_half_the_rate_and_gaps_in_everything(key):
    rollouts = jm.simulate(key, HIDDEN, WHITE, 1)
    y, u = np.array(rollouts.states), np.array(rollouts.inputs)
    y[:, ::2, 0], y[:, 700:710], u[:, 700:710] = np.nan, np.nan, np.nan
    assert_like_hidden(constant_fit(jm.Rollouts(y, u)))


def test_an_unstable_plant_in_closed_loop(rng):
    plant = HIDDEN.replace(system=HIDDEN.system.replace(A=[[1.1, 0], [0.3, 0.6]]))
    x, y, u = np.zeros(2), np.zeros((1501, 2)), np.zeros((1501, 1))
    for t in range(1501):
        y[t] = C @ x + rng.normal(size=2) * [0.3, 0.5]
        u[t] = -0.4 * y[t, 1] + rng.normal()
        x = plant.system.A @ x + B @ u[t] + 0.2 * rng.normal(size=2)
    estimate = constant_fit(jm.Rollouts(y, u))
    poles, errors = figures(estimate)["poles"]
    assert estimate.ok
    assert np.all(np.abs(poles - [1.1, 0.6]) < 5 * errors)
    assert "Under feedback" in heading(estimate)


@pytest.mark.slow
def test_a_focus_on_simulation_has_the_better_free_run(key):
    rollouts = jm.simulate(key, HIDDEN, WHITE, 1)
    bent = rollouts.replace(states=rollouts.states + 2 * jnp.tanh(rollouts.states - HIDDEN.output_offset))
    fits = [constant_fit(bent, focus=focus) for focus in ("prediction", "simulation")]
    blind = bent.replace(states=bent.states.at[:, 50:].set(np.nan))
    errors = [
        np.prod(np.mean(np.asarray(bent.states - jm.predict(e.system, blind).mean)[0, 50:] ** 2, axis=0)) for e in fits
    ]
    assert fits[1].ok
    assert errors[1] < errors[0]
    assert jm.log_likelihood(fits[0].system, bent) > jm.log_likelihood(fits[1].system, bent)


@pytest.mark.slow
def test_the_free_run_of_one_step_test_has_honest_errors(key):
    """With 64 fits, each error bar must lie between 0.72 and 1.55 times the truth."""
    step = jm.InputDesign((np.arange(1500) >= 300)[:, None] * 5.0)
    truth = np.r_[0.9, (C @ np.linalg.solve(np.eye(2) - A, B)).ravel()]

    def scores(key):
        found = figures(constant_fit(jm.simulate(key, HIDDEN, step, 1), focus="simulation"))
        values, errors = np.hstack([np.array(found["poles"])[:, :1], found["static_gains"]])
        return (values - truth) / errors

    assert_standard_normal([scores(key) for key in jax.random.split(key, 64)])


@pytest.mark.slow
def test_a_single_sine_is_doubted(key):
    sine = jm.InputDesign(3 + np.sin(0.1 * np.arange(1500))[:, None])
    assert "too few frequencies" in heading(quietly(constant_fit, jm.simulate(key, HIDDEN, sine, 1)))
    assert "too few frequencies" not in heading(constant_fit(jm.simulate(key, HIDDEN, WHITE, 1)))


@pytest.mark.slow
def test_an_integrator_has_no_time_constant_or_static_gain(key):
    plant = HIDDEN.replace(system=HIDDEN.system.replace(A=[[1, 0], [0.3, 0.6]]))
    estimate = constant_fit(jm.simulate(key, plant, WHITE, 1))
    assert "Integrator" in heading(estimate)
    assert list(np.isinf(figures(estimate)["time_constants"][1])) == [True, False]
    assert np.isinf(figures(estimate)["static_gains"][1]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_noise_that_is_too_small_to_resolve_is_named(key):
    plant = jm.ObservedSystem(jm.System(A, B), C, 1e-14)
    found = heading(quietly(constant_fit, jm.simulate(key, plant, jax.device_get(WHITE), 1)))
    assert "y1, y2 is too small to resolve" in found
    assert "more states" not in found


@pytest.mark.slow
def test_outliers_and_constant_inputs_are_reported(key):
    rollouts = jm.simulate(key, HIDDEN, WHITE, 1)
    spoiled = rollouts.replace(states=rollouts.states.at[0, 40, 1].set(-999))
    assert "y2 = -999 in rollout 0, step 40" in heading(quietly(constant_fit, spoiled))
    assert_like_hidden(constant_fit(spoiled, drop_outliers=True))
    with pytest.warns(jm.ResultWarning, match="Constant channel: u1"):
        idle = constant_fit(rollouts.replace(inputs=0 * rollouts.inputs + 3))
    assert np.isinf(figures(idle)["static_gains"][1]).all()
    with pytest.warns(jm.ResultWarning, match="not finite"):
        assert (
            "NOT OK"
            in constant_fit(
                rollouts.replace(states=rollouts.states.at[0, 3].set(np.inf)), drop_outliers=False
            ).summary()
        )


@pytest.mark.slow
def test_the_order_is_chosen_and_too_low_a_one_is_doubted(key):
    rollouts = jm.simulate(key, HIDDEN, WHITE, 1)
    estimate = jm.fit_outputs(rollouts, n_states="auto", multiplicative=False)
    assert_like_hidden(estimate)
    assert len(estimate.diagnostics.order_scores) == 4
    assert "Order: 2," in heading(estimate)
    assert "Try more states" in heading(jm.fit_outputs(rollouts, n_states=1, multiplicative=False))


@pytest.mark.slow
def test_without_inputs_it_is_the_maximum_that_statsmodels_finds(key):
    observed = jm.ObservedSystem(jm.System([[0.8]], None, additive_covariance=[[1.0]]), [[1.0]], 0.5)
    rollouts = jm.simulate(key, observed, jm.InputDesign(np.zeros((3000, 0))), 1)
    estimate = jm.fit_outputs(rollouts, multiplicative=False)
    theirs = SARIMAX(np.ravel(rollouts.states), order=(1, 0, 0), trend="c", measurement_error=True).fit(
        disp=False, method="nm", maxiter=2000
    )
    # The two differ only in what they assume of the first state.
    for name, value in zip(("offset", "A", "sensor_covariance", "additive_covariance"), theirs.params, strict=True):
        assert abs(getattr(estimate, name).item() - value) < 0.5 * getattr(estimate.stderr, name).item(), name


@pytest.mark.slow
def test_noisy_sensors_leave_no_bias(key):
    fits = [jm.fit_outputs(two_state(key, 1.0), additive=False) for key in jax.random.split(key, 40)]
    system = jm.examples.two_state()
    assert_within_errors(fits[0], system)
    assert_close(fits[0].system.system.reduced_A, fits[0].reduced_A)
    assert "Multiplicative noise: kept" in heading(fits[0])
    assert "was removed by simulation" in heading(fits[0])
    assert "kept, as asked" in heading(jm.fit_outputs(two_state(key, 1.0), additive=False, multiplicative=True))
    for name in FIELDS:
        scores = np.array([(getattr(e, name) - getattr(system, name)) / getattr(e.stderr, name) for e in fits])
        assert_standard_normal(scores)
        assert np.all(np.abs(scores.mean(0)) < 4.5 / len(fits) ** 0.5), name


@pytest.mark.slow
def test_multiplicative_noise_must_earn_its_place(key):
    observed = jm.ObservedSystem(jm.System(A, B, offset=[1, -1], additive_covariance=0.2 * np.eye(2)), np.eye(2), 0.3)
    rollouts = jm.simulate(key, observed, jm.random_design(key, 12, 1), 1000)
    estimate = jm.fit_outputs(rollouts)
    assert "left out, as the data do not support it" in heading(estimate)
    assert not estimate.system.system.noise_A.covariance.any()
    assert not estimate.stderr.reduced_A.any()
    assert_within_errors(estimate, observed.system, ("A", "B", "offset", "additive_covariance"))


@pytest.mark.study
def test_bursts_are_not_taken_for_noise_that_explodes(measured_data):
    files = sorted((measured_data / "tclab").glob("*.csv"))[3::4]
    estimate = jm.fit_outputs(jm.read_rollouts(files, states="T1,T2", inputs="Q1", time="Time"), n_states=4)
    assert not estimate.diagnostics.multiplicative
    # The slowest pole cannot be told from 1, so the variance need not decay. It must not double within a trial.
    assert jm.mean_square_radius(estimate.system.system) ** 900 < 2


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.3, 0.8])
def test_noise_that_makes_a_hidden_state_explode_is_named(rng, variance):
    (u, w, v, varying), x = rng.normal(size=(4, 200, 40, 1)), np.zeros((200, 40, 1))
    for t in range(39):
        x[:, t + 1] = (0.7 + variance**0.5 * varying[:, t]) * x[:, t] + u[:, t] + 0.3 * w[:, t]
    estimate = jm.fit_outputs(jm.Rollouts(x + 0.3 * v, u), n_states=1)
    assert estimate.diagnostics.multiplicative
    assert ("unstable in mean square" in heading(estimate)) == (0.7**2 + variance > 1)


@pytest.mark.slow
def test_known_directions_feedthrough_units_and_unequal_trials(key, rng):
    units, directions = np.array([1e3, 1e-2]), jm.Directions.entrywise(2, 1)
    noises = jm.DirectionalNoise(directions.A, [0.04, 0, 0, 0.09]), jm.DirectionalNoise(directions.B, [0.1 * 1e6, 0])
    system = jm.System(
        A * units[:, None] / units,
        B * units[:, None],
        *noises,
        offset=units,
        additive_covariance=0.1 * np.diag(units**2),
    )
    observed = jm.ObservedSystem(
        system, np.eye(2), 0.1 * np.diag(units**2), D=[[500.0], [0]], initial_covariance=np.diag(units**2)
    )
    whole = jax.device_get(jm.simulate(key, observed, jm.random_design(key, 15, 1), 2501))
    lengths = rng.integers(6, 16, 2501)
    trials = (
        [trial[:length] for trial, length in zip(series, lengths, strict=True)]
        for series in (whole.states, whole.inputs)
    )
    estimate = jm.fit_outputs(jm.Rollouts.from_trials(*trials), directions=directions, feedthrough=True)
    assert estimate.ok
    assert_within_errors(estimate, system, (*FIELDS, "offset", "additive_covariance"))
    assert_within_errors(estimate, observed, ("D", "sensor_covariance"))


def check_derivative(figure, step):
    value, slope = jax.jvp(figure, (0.0,), (1.0,))
    assert_close(value, figure(0.0), 1e-3)
    assert_close(slope, (figure(step) - figure(-step)) / (2 * step), 2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("focus", ["prediction", pytest.param("simulation", marks=pytest.mark.study)])
def test_the_derivative_of_a_hidden_model_is_implicit(key, rng, focus):
    rollouts = jm.simulate(key, HIDDEN, WHITE, 1)
    nudge = np.roll(rollouts.states - HIDDEN.output_offset, 2, axis=1)

    def figure(t):
        e = constant_fit(rollouts.replace(states=rollouts.states + t * nudge), focus=focus)
        return jnp.r_[jnp.trace(e.A), (e.C @ e.B).ravel(), (e.C @ e.A @ e.B).ravel()]

    check_derivative(figure, 0.02)


@pytest.mark.study
def test_the_derivative_passes_through_the_removal_of_bias(key):
    rollouts = two_state(key, 0.5)

    def figure(t):
        e = jm.fit_outputs(
            rollouts.replace(states=rollouts.states + t * jnp.roll(rollouts.states, 1, 2)), additive=False
        )
        return jnp.r_[e.A.ravel(), e.reduced_A.ravel()]

    check_derivative(figure, 0.02)


@pytest.mark.study
def test_jit_vmap_and_reverse_mode(key):
    rollouts = two_state(key, 0.5, 200)

    def entry(gain):
        return jm.fit_outputs(rollouts.replace(inputs=gain * rollouts.inputs), additive=False).B[0, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(entry)))(np.array([1.0, 2.0]))
    assert_close(values, entry(1.0) / np.array([1, 2]), 1e-3)
    assert_close(slopes, -values / np.array([1, 2]), 1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_states": 0}, "n_states must be"),
        ({"n_states": "best"}, "n_states must be"),
        ({"n_states": 30}, "too short"),
        ({"focus": "both"}, "focus must be"),
        ({"multiplicative": "yes"}, "multiplicative must be"),
        ({"n_states": 2, "directions": jm.Directions.entrywise(2, 1)}, "directions need"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit_outputs(jm.Rollouts(np.ones((20, 2)), np.ones((19, 1))), **options)


def test_bad_data():
    with pytest.raises(ValueError, match="y2 has no finite sample"):
        jm.fit_outputs(jm.Rollouts(np.c_[np.arange(20), np.full(20, np.nan)]))
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda rollouts: jm.fit_outputs(rollouts, n_states="auto"))(jm.Rollouts(np.ones((20, 2))))


@pytest.mark.slow
def test_the_innovations_of_the_whole_record_are_tested(rng):
    """The search looks at the first 2¹⁴ rows. Only later does the input also act three steps late."""
    u, w, v = rng.normal(size=(3, 40_000))
    late = np.roll(u, 3) * (np.arange(len(u)) > 30_000)
    outputs = signal.lfilter([0, 1], [1, -0.7], u + 0.5 * late + 0.3 * w) + 0.1 * v
    assert "follow u1 at lag 3" in heading(jm.fit_outputs(jm.Rollouts(outputs, u), multiplicative=False))


@pytest.mark.usefixtures("float32")
def test_noise_that_underflows_in_the_units_of_the_data_is_not_ok(key):
    rollouts = jm.simulate(key, jax.device_get(HIDDEN), jax.device_get(WHITE), 1)
    with pytest.warns(jm.ResultWarning, match="units are extreme"):
        constant_fit(rollouts.replace(states=1e-25 * rollouts.states))
