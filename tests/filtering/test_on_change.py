"""An input that is logged on change gives what the filled column gives. One that is missing widens the bands."""

import jax
import numpy as np
import pytest
from scipy import signal

import jaxmals as jm
from tests.support import assert_close, assert_trees_close, quietly

ROWS = 1000
RIG = jm.ObservedSystem(jm.System([[0.9]], [[0.2, 0.1]], additive_covariance=1e-4), [[1.0]], 1e-4)


def response(rng, inputs):
    driven = signal.lfilter([0, 1], [1, -0.9], inputs @ [0.2, 0.1] + 0.01 * rng.normal(size=ROWS))
    return driven + 0.01 * rng.normal(size=ROWS)


def on_change(column):
    return np.where(np.r_[True, np.diff(column) != 0], column, np.nan)


def levels(rng, hold):
    return np.repeat(rng.normal(size=ROWS // hold + 1), hold)[:ROWS]


HELD = {
    "levels": lambda rng: levels(rng, 25),
    "brief levels": lambda rng: levels(rng, 2),
    "one step": lambda rng: 1.0 * (np.arange(ROWS) > 300),
    "a relay that switches at most steps": lambda rng: 1.0 * (np.cumsum(rng.random(ROWS) < 0.7) % 2),
}
LOST = {
    "at random": lambda rng: rng.random(ROWS) < 0.3,
    "mostly": lambda rng: rng.random(ROWS) < 0.7,
    "at a lower rate": lambda rng: np.arange(ROWS) % 7 > 0,
    "for a while": lambda rng: abs(np.arange(ROWS) - 500) < 40,
}


@pytest.mark.parametrize("kind", HELD)
def test_an_input_on_change_beside_one_that_is_whole(rng, kind):
    inputs = np.c_[HELD[kind](rng), rng.normal(size=ROWS)]
    outputs = response(rng, inputs)
    filled, logged = (
        jm.Rollouts(outputs, np.c_[first, inputs[:, 1]]) for first in (inputs[:, 0], on_change(inputs[:, 0]))
    )

    def results(rollouts):
        return (
            jm.predict(RIG, rollouts),
            jm.log_likelihood(RIG, rollouts),
            jm.fit(rollouts, additive=True, refinements=0).B,
        )

    assert_trees_close(results(logged), results(filled))


@pytest.mark.parametrize("kind", LOST)
def test_a_missing_input_widens_the_bands_beside_one_on_change(rng, kind):
    inputs, lost = np.c_[levels(rng, 25), rng.normal(size=ROWS)], LOST[kind](rng)
    outputs, gappy = response(rng, inputs), np.where(lost, np.nan, inputs[:, 1])
    found, expected = (
        jm.predict(RIG, jm.Rollouts(outputs, np.c_[first, gappy])) for first in (on_change(inputs[:, 0]), inputs[:, 0])
    )
    assert_trees_close(found, expected)
    # The missing input adds a deviation of about 0.14, and the noise 0.02.
    assert found.deviations[0, 1:, 0][lost[:-1]].min() > 0.07


@pytest.mark.parametrize(("hold", "share"), [(3, 0.9), (10, 0.9), (20, 0.8)])
def test_levels_whose_samples_are_mostly_lost_are_not_held(rng, hold, share):
    inputs = levels(rng, hold)
    states = signal.lfilter([0, 1], [1, -0.9], inputs + 0.1 * rng.normal(size=ROWS))
    estimate = quietly(jm.fit, jm.Rollouts(states, np.where(rng.random(ROWS) < share, np.nan, inputs)))
    assert abs(estimate.B[0, 0] - 1) < 0.1


def test_a_change_that_was_lost_with_its_row_is_not_bridged_as_certain(rng):
    inputs = np.repeat(np.arange(ROWS // 25) % 3 - 1.0, 25)
    states, logged = signal.lfilter([0, 1], [1, -0.9], inputs + 0.1 * rng.normal(size=ROWS)), on_change(inputs)
    states[[310, 500]] = logged[[310, 500]] = np.nan
    rollouts = jm.Rollouts(states, logged)
    deviations = jm.predict(jm.System([[0.9]], [[1.0]], additive_covariance=0.01), rollouts).deviations[0, :, 0]
    assert_close(deviations[313:325], np.full(12, 0.1), 1e-6)
    assert deviations[503:525].min() > 0.3
    estimate = jm.fit(rollouts)
    assert abs(estimate.B[0, 0] - 1) < 4.5 * estimate.stderr.B[0, 0] < 0.05


def test_with_a_dead_time_or_with_outputs_at_a_lower_rate(rng):
    inputs = np.c_[levels(rng, 25), rng.normal(size=ROWS)]
    late = response(rng, np.c_[np.roll(inputs[:, 0], 10), inputs[:, 1]])
    for outputs in (late, np.where(np.arange(ROWS) % 4, np.nan, response(rng, inputs))):
        logged = jm.Rollouts(outputs, np.c_[on_change(inputs[:, 0]), inputs[:, 1]])
        assert_trees_close(jm.predict(RIG, logged), jm.predict(RIG, jm.Rollouts(outputs, inputs)))


def test_a_slow_controller_is_held(rng):
    outputs, inputs = np.zeros(ROWS), np.zeros(ROWS)
    for t in range(ROWS - 1):
        inputs[t : t + 5] = inputs[t] if t % 5 else -outputs[t] + 0.3 * rng.normal()
        outputs[t + 1] = 0.9 * outputs[t] + 0.2 * inputs[t] + 0.05 * rng.normal()
        inputs[t + 1] = inputs[t]
    assert_close(*(jm.fit(jm.Rollouts(outputs, column)).B for column in (on_change(inputs), inputs)))


@pytest.mark.usefixtures("float32")
def test_under_jit_and_vmap(rng):
    inputs = np.c_[levels(rng, 25), rng.normal(size=ROWS)]
    outputs = response(rng, inputs)
    each = [jm.Rollouts(outputs, np.c_[first, inputs[:, 1]]) for first in (inputs[:, 0], on_change(inputs[:, 0]))]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    filled, logged = jax.jit(jax.vmap(jm.log_likelihood, (None, 0)))(RIG, batch)
    assert_close(logged, filled, 1e-6)


@pytest.mark.usefixtures("optimised")
def test_fit_outputs_finds_the_time_constant(rng):
    inputs = np.c_[levels(rng, 25), np.zeros(ROWS)]
    outputs = response(rng, inputs)
    filled, logged = (
        jm.fit_outputs(jm.Rollouts(outputs, column), multiplicative=False)
        for column in (inputs[:, 0], on_change(inputs[:, 0]))
    )
    assert_trees_close(logged.system, filled.system)
    assert abs(logged.A[0, 0] - 0.9) < 4.5 * logged.stderr.A[0, 0]
