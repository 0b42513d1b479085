"""Each row keeps its place in time, or the log is refused."""

import numpy as np
import pandas as pd
import pytest

import jaxmals as jm


def read(times, values=None):
    table = pd.DataFrame({"t": times, "x": np.arange(len(times)) if values is None else values})
    return jm.read_rollouts(table, states="x", time="t")


STEPS = np.arange(20_000)
LOGGED = {
    "slowly at rest": (STEPS % 400 < 50) | (STEPS % 10 == 0),
    "mostly at the slow rate": (STEPS % 4000 < 10) | (STEPS % 20 == 0),
    "only around each pulse": STEPS % 3000 < 40,
    "with most rows lost": np.random.default_rng(0).random(len(STEPS)) < 0.25,
}


@pytest.mark.parametrize("jitter", [0, 0.0005])
@pytest.mark.parametrize("kind", LOGGED)
def test_gaps_keep_their_length(rng, kind, jitter):
    steps = STEPS[LOGGED[kind]] - LOGGED[kind].argmax()
    rollouts = read(0.1 * (steps + jitter * rng.normal(size=len(steps))), steps)
    assert rollouts.sample_time == 0.1
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(rollouts.states)), steps)


def test_a_very_long_pause_begins_a_new_trial():
    with pytest.warns(jm.ResultWarning, match="pause of 86,397 samples. A new trial"):
        rollouts = read(np.r_[0, 1, 2, 86_400, 86_401, 86_402])
    np.testing.assert_array_equal(rollouts.states[..., 0], [[0, 1, 2], [3, 4, 5]])


def test_a_small_log_does_not_fill_the_memory():
    with pytest.warns(jm.ResultWarning, match="999 such pauses"):
        assert read((9000 * np.arange(1000)[:, None] + np.arange(10)).ravel()).states.shape == (1000, 10, 1)


UNEVEN = {
    "random arrivals": lambda rng: rng.exponential(size=1000),
    "wide jitter": lambda rng: rng.uniform(0.4, 1.6, 1000),
    "rates that are no multiples": lambda rng: np.repeat([1, 2.5], 500),
    "a slightly slower rate for a while": lambda rng: np.repeat([1, 1.45], [1000, 200]),
    "a rate that drifts": lambda rng: np.geomspace(0.3, 3, 1000),
}


@pytest.mark.parametrize("kind", UNEVEN)
def test_uneven_times_are_refused(rng, kind):
    with pytest.raises(ValueError, match=r"too uneven for one sample period.*Resample"):
        read(np.cumsum(UNEVEN[kind](rng)))


def test_slight_jitter_passes(rng):
    rollouts = read(np.arange(1000) + rng.uniform(-0.15, 0.15, 1000))
    assert (rollouts.sample_time, rollouts.horizon) == (1, 999)


@pytest.mark.parametrize(("rate", "digits"), [(400, 3), (30, 2)])
def test_timestamps_with_few_digits_pass(rate, digits):
    rollouts = read(np.round(np.arange(1000) / rate, digits))
    assert rollouts.horizon == 999
    assert abs(rollouts.sample_time * rate - 1) < 0.02


def test_doubtful_steps_are_told():
    with pytest.warns(jm.ResultWarning, match="in between two samples"):
        read(np.sort(np.r_[np.arange(50), 20.2]))
    with pytest.warns(jm.ResultWarning, match="timestamps are coarse"):
        read(np.round(0.14 * np.arange(50), 1))
