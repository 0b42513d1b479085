"""Float32, which is JAX's default. Plain calls are right, and traced ones are right or say that they are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import signal

import jaxmals as jm
from jaxmals._core.closures import Closure
from jaxmals._core.precision import enable_x64
from tests.support import assert_close, heading, quietly

pytestmark = pytest.mark.usefixtures("float32")

PASCALS = 101_325


def two_states(rng, level, noise=1.0, rows=4000):
    """The input's gain varies by a fifth, and each state has additive noise of this deviation."""
    A, u, x = np.array([[0.9, 0.05], [0, 0.8]]), rng.normal(size=(rows, 1)), np.zeros((rows + 1, 2))
    for t in range(rows):
        x[t + 1] = A @ x[t] + np.array([0, 10.0]) * u[t] * (1 + 0.2 * rng.normal()) + noise * rng.normal(size=2)
    return jm.Rollouts(x + level, u)


def thermal_lag(p):
    rates = {"A": [[-1 / p["time"]]], "B": [[10 / p["time"]]], "offset": [p["room"] / p["time"]]}
    plant = jm.System(**rates, additive_covariance=1e-5)
    return jm.discretize(jm.ObservedSystem(plant, [[1.0]], p["sensor"], initial_mean=[p["room"]]), 1.0)


def thermal_record(rng, room, sensor, rows=3000):
    pole, u = np.exp(-0.01), np.repeat(rng.normal(size=rows // 100), 100)
    x = signal.lfilter([0, 1], [1, -pole], (1 - pole) * 10 * u + 1e-5**0.5 * rng.normal(size=rows))
    return jm.Rollouts(room + x + sensor**0.5 * rng.normal(size=rows), u)


def equal_lags(order, pole):
    """The plant in companion form, its weight, and SciPy's gain for the very same rounded matrices."""
    denominator = np.poly([pole] * order)
    A, B = scipy.linalg.companion(denominator), np.eye(order, 1)
    Q = np.diag([0] * (order - 1) + [denominator.sum() ** 2])
    A, Q = (matrix.astype(np.float32).astype(float) for matrix in (A, Q))
    P = scipy.linalg.solve_discrete_are(A, B, Q, np.eye(1))
    return jm.System(A, B), Q, np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)


def test_a_plain_call_gives_the_rounded_result_of_float64_and_leaves_the_mode_alone(key, rng):
    rollouts = two_states(rng, 300, rows=500)
    system = jm.fit(rollouts).system
    # The fitted noise on A may be singular. A filter mends its rounding, and would then differ from float64 by design.
    on_A = jm.DirectionalNoise([[[1.0, -1], [0, 0]]], [1e-3])
    rig = jm.ObservedSystem(system.replace(noise_A=on_A), np.eye(2), 0.25)

    def results(system, rig, rollouts):
        estimate = jm.fit(rollouts)
        filtered = jm.predict(rig, rollouts), jm.estimate_states(rig, rollouts, smooth=True)
        return (*filtered, jm.log_likelihood(rig, rollouts)), (
            (estimate.A, estimate.stderr.A, jm.fit_network(rollouts, symmetric=False).B),
            jm.log_likelihood(system, rollouts),
            (jm.lqr(system, 1.0, 1.0).P, jm.lqg(rig, 1.0, 1.0).L, jm.stationary_second_moment(system)),
        )

    found = results(system, rig, rollouts)
    assert jnp.zeros(1).dtype == np.float32
    with enable_x64(True):
        expected = results(*jax.tree.map(lambda leaf: np.asarray(leaf, float), (system, rig, rollouts)))
    # A filter adds a margin of four roundings to each given covariance, which shows in its results.
    for part, reference, tolerance in zip(found, expected, (1e-6, 2e-7), strict=True):
        for ours, theirs in zip(jax.tree.leaves(part), jax.tree.leaves(reference), strict=True):
            assert ours.dtype == np.float32
            assert_close(ours, theirs, tolerance)


@pytest.mark.parametrize("level", [PASCALS, 3 * PASCALS])
def test_bands_at_the_level_of_the_atmosphere(key, rng, level):
    rollouts = two_states(rng, level)
    estimate = jm.fit(rollouts)
    assert estimate.ok
    # The deviation of 4,000 residuals is known to 1.1 %.
    assert_close(jm.predict(estimate.system, rollouts).deviations[0, 1:, 0].mean(), 1, 0.05)
    assert estimate.sample(key, 3).noise_A.covariance.shape == (3, 4, 4)


def test_a_traced_filter_whose_noise_cancels_gives_nan(rng):
    between = jm.DirectionalNoise([[[1.0, -1], [0, 0]]], [0.01]).as_covariance()
    plant = jm.System(np.eye(2), [[0.0], [0]], between, additive_covariance=1.0)

    def figures(rollouts):
        return jm.predict(plant, rollouts).covariance[0, 1:, 0, 0], jm.log_likelihood(plant, rollouts)

    steps = rng.normal(size=(50, 2))
    for level in (0, PASCALS):
        rollouts = jm.Rollouts(level + steps, np.zeros(50))
        expected = 1 + 0.01 * np.diff(np.asarray(rollouts.states, float)[0, :-1]).ravel() ** 2
        assert_close(figures(rollouts)[0], expected, 1e-4)
        for traced, plain in zip(jax.jit(figures)(rollouts), figures(rollouts), strict=True):
            assert np.isnan(traced).all() if level else np.allclose(traced, plain, 1e-4)


@pytest.mark.usefixtures("optimised")
def test_a_sensor_of_16_bits(rng):
    u = rng.normal(size=1001)
    y = signal.lfilter([0, 0, 0.2], np.poly([0.9, 0.7]), u) + 1e-4 * rng.normal(size=1001)
    rollouts = jm.Rollouts(y, u)
    estimate = jm.fit_outputs(rollouts, n_states=2, multiplicative=False)
    assert estimate.ok
    assert_close(jm.predict(estimate.system, rollouts).deviations[0, 50:].mean(), 1e-4, 0.15)


@pytest.mark.usefixtures("optimised")
def test_a_precise_thermometer_and_one_that_float32_rounds_away(rng):
    def fitted(room):
        start = {"time": 150.0, "room": room + 0.5, "sensor": 2e-5}
        return quietly(jm.fit_model, thermal_lag, start, thermal_record(rng, room, 1e-5))

    estimate = fitted(293.0)
    assert estimate.ok
    assert abs(estimate.parameters["sensor"] - 1e-5) < 4.5 * estimate.stderr["sensor"]
    coarse = fitted(PASCALS)
    assert not coarse.ok
    assert "Too few digits" in heading(coarse)


TABLE, PLACES = np.linspace(1, 2, 300), np.arange(3)
# Each gives back its argument. Most add it to a number beside which float32 would round it away.
FUNCTIONS = {
    "arithmetic": lambda x: (1 + x) - 1,
    "NumPy's arrays": lambda x: jax.jit(lambda y: (y + TABLE)[PLACES][0])(x) - 1,
    "a table in a loop": lambda x: jax.lax.fori_loop(0, 1, lambda _, y: jax.jit(lambda z: z + TABLE)(y)[0], x) - 1,
    "a scan": lambda x: jax.lax.scan(lambda total, _: (total + x / 4, None), np.float32(1), length=4)[0] - 1,
    "a branch in a loop": lambda x: (
        jax.lax.while_loop(lambda y: y < 0.5, lambda y: jax.lax.cond(y > 0, lambda: y + 1, lambda: y + 2), x) - 1
    ),
    "random draws": lambda x: (x + (draw := jax.random.normal(jax.random.key(0)))) - draw,
    "an own derivative, in float32": jax.nn.relu,
    "a solve, in float32": lambda x: jnp.linalg.solve(jnp.eye(2), jnp.full(2, x))[0],
    "an exponential, in float32": lambda x: jax.scipy.linalg.expm(x * jnp.eye(2, k=1))[0, 1],
    "complex numbers, in float32": lambda x: jnp.fft.fft(jnp.full(2, x / 2)).real[0],
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_float32_trace_runs_in_float64(kind):
    closure = Closure.of(FUNCTIONS[kind], jax.ShapeDtypeStruct((), np.float32))
    with enable_x64(True):
        value, slope = jax.jit(lambda wide, x: jax.jvp(wide, (x,), (1.0,)))(closure.in_float64(), np.float64(1e-9))
    assert value.dtype == np.float64
    assert_close(value, 1e-9, 1e-5)
    assert_close(slope, 1, 1e-5)


@pytest.mark.parametrize(("order", "pole"), [(4, 0.8), (6, 0.9), (5, 0.95)])
def test_a_sensitive_gain(order, pole):
    plant, Q, expected = equal_lags(order, pole)
    regulator = jm.lqr(plant, Q, 1.0)
    closed = np.asarray(plant.A, float) - np.eye(order, 1) @ np.asarray(regulator.K, float)
    assert regulator.ok
    assert_close(regulator.K, expected, 1e-6)
    assert_close(regulator.diagnostics.radius, np.abs(np.linalg.eigvals(closed)).max() ** 2, 1e-6)


@pytest.mark.slow
def test_a_traced_gain_is_right_or_not_ok():
    verdicts, lqr = [], jax.jit(jm.lqr)
    for pole in (0.5, 0.7, 0.8, 0.85, 0.9, 0.95):
        plant, Q, expected = equal_lags(6, pole)
        regulator = lqr(plant, Q, 1.0)
        verdicts.append(bool(regulator.ok))
        if regulator.ok:
            assert_close(regulator.K, expected, 0.01)
    assert (verdicts[0], verdicts[-1]) == (True, False)


@pytest.mark.slow
@pytest.mark.compiles_long
def test_a_traced_fit_is_not_ok_where_its_result_cannot_hold_the_noise(rng):
    fit = jax.jit(jm.fit)
    assert fit(two_states(rng, 300)).ok
    assert not fit(two_states(rng, 3 * PASCALS)).ok


@pytest.mark.slow
@pytest.mark.compiles_long
@pytest.mark.usefixtures("optimised")
def test_a_traced_fit_of_a_precise_sensor_is_not_ok(rng):
    @jax.jit
    def fitted(rollouts, sensor):
        return jm.fit_model(thermal_lag, {"time": 150.0, "room": 293.5, "sensor": 2 * sensor}, rollouts)

    rough, precise = (fitted(thermal_record(rng, 293, sensor), sensor) for sensor in (0.01, 1e-4))
    assert rough.ok
    assert abs(rough.parameters["sensor"] - 0.01) < 4.5 * rough.stderr["sensor"]
    assert not precise.ok
    assert "Too few digits" in heading(precise)


@pytest.mark.slow
@pytest.mark.compiles_long
@pytest.mark.usefixtures("optimised")
def test_the_gradient_of_fit_far_from_zero_is_right_or_nan(rng):
    def pole(states, inputs):
        return jm.fit(jm.Rollouts(states, inputs)).A[0, 0]

    gradient, errors = jax.jit(jax.grad(pole)), []
    for _ in range(8):
        rollouts = two_states(rng, 3000, rows=1000)
        found = np.asarray(gradient(rollouts.states, rollouts.inputs), float)
        with enable_x64(True):
            expected = gradient(*(np.asarray(series, float) for series in (rollouts.states, rollouts.inputs)))
        errors.append(np.linalg.norm(found - np.asarray(expected)) / np.linalg.norm(expected))
    assert np.isnan(errors).sum() <= 2
    assert np.nanmax(errors) < 0.03


@pytest.mark.parametrize("prior", [1e6, 1e10])
def test_the_online_filter_takes_a_wide_prior(rng, prior):
    """Without process noise, the filter's covariance is that of a regression on a line."""
    dt, sensor, rows = 0.1, 0.01, 20
    rig = jm.ObservedSystem(jm.System([[1, dt], [0, 1]], None), [[1, 0]], sensor, initial_covariance=prior)

    def step(belief, reading):
        belief = jm.online.measure(rig, belief, reading)
        return jm.online.advance(rig, belief, None), belief.covariance

    readings, belief, plain = rng.normal(size=rows).astype(np.float32), jm.online.start(rig), []
    for reading in readings:
        belief, covariance = step(belief, reading)
        plain.append(covariance)
    traced = jax.lax.scan(step, jm.online.start(rig), readings)[1]
    for count in range(2, rows + 1):
        line = np.c_[np.ones(count), -dt * np.arange(count)]
        for found in (plain, traced):
            assert_close(found[count - 1], sensor * np.linalg.inv(line.T @ line), 0.02)


def test_the_recursive_estimator_goes_on_learning_after_a_hundred_million_samples(rng):
    def learnt(pole, state=None):
        u = rng.normal(size=20_001)
        x = signal.lfilter([0, 1], [1, -pole], u + 0.1 * rng.normal(size=len(u)))
        transitions = jax.tree.map(np.float32, (x[:-1], u[:-1], x[1:]))
        return jax.lax.scan(lambda state, one: (estimator.update(state, *one), None), state, transitions)[0]

    estimator, copies = jm.online.estimator(1, 1), 5000
    young = learnt(0.5, estimator.init())
    factors = {"mean": young.mean * copies**0.5, "noise": young.noise * copies**0.5}
    old = young.replace(**factors, spread=young.spread * copies, count=young.count * copies)
    changed = learnt(0.6, old)
    assert changed.count == 10**8 + 20_000
    # The new plant has a share of 1 in 5,000, and its states are somewhat larger.
    before, after = (estimator.estimate(state).A[0, 0] for state in (old, changed))
    assert 0.7 < (after - before) / (0.1 / copies) < 1.5


@pytest.mark.parametrize("angle", [0.3, 0.7, 1.1, 1.9])
def test_a_singular_covariance_survives_its_rounding(rng, angle):
    """Rounding gives a covariance of rank one a second eigenvalue, which is as often below zero as above."""
    push, A = np.array([np.cos(angle), np.sin(angle)]), np.array([[0.9, 0.05], [0, 0.8]])
    plant = jm.System(A, [[0.0], [1]], additive_covariance=np.outer(push, push))
    rig, u, x = jm.ObservedSystem(plant, np.eye(2), 0.0), rng.normal(size=100), np.zeros((101, 2))
    for t in range(100):
        x[t + 1] = A @ x[t] + [0, u[t]] + push * rng.normal()
    rollouts = jm.Rollouts(x, u)
    smoothed = jm.estimate_states(rig, rollouts, smooth=True)
    assert np.isfinite(jm.log_likelihood(rig, rollouts))
    assert_close(smoothed.mean[0], x, 1e-4)
    assert np.all(np.diagonal(smoothed.covariance, axis1=-2, axis2=-1) > -1e-6)


def test_the_online_filter_survives_noise_whose_rounding_makes_it_indefinite(rng):
    """The noise pushes along one line, by the states' disagreement, which is small beside their level."""
    A, B = 0.8 * np.eye(3) + 0.2 / 3, np.array([[1.0], [0], [-1]])
    for _ in range(4):
        push, weights, x = *rng.normal(size=(2, 3)), 100 + rng.normal(size=3)
        direction = np.outer(push, weights - weights.mean())
        plant = jm.System(A, B, jm.DirectionalNoise([direction], [0.01]).as_covariance())
        rig = jm.ObservedSystem(plant, np.eye(3), 0.0, initial_mean=x, initial_covariance=1.0)
        belief = jm.online.start(rig)
        for u, draw in rng.normal(size=(60, 2)):
            belief = jm.online.measure(rig, belief, x)
            assert_close(belief.mean, x, 1e-5)
            belief, x = jm.online.advance(rig, belief, [u]), (A + 0.1 * draw * direction) @ x + B @ [u]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_gradient_of_fit_model_outside_jit(rng):
    """There the search sees concrete numbers, but the model has been traced in float32."""
    u, w = rng.normal(size=(2, 400))
    rollouts = jm.Rollouts(signal.lfilter([0, 1], [1, -0.8], 2 * u + 0.1 * w), u)

    def gain_if(calibration):
        def model(p):
            return jm.System([[p["a"]]], [[p["b"] / calibration]], additive_covariance=p["q"])

        return jm.fit_model(model, {"a": 0.5, "b": 1.0, "q": 0.1}, rollouts).parameters["b"]

    # The estimate is proportional to the calibration.
    assert_close(jax.grad(gain_if)(1.0), gain_if(1.0), 1e-2)
