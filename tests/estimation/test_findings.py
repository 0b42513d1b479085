"""Each check on plain arrays, just within its threshold and just beyond."""

import numpy as np
import pytest
from scipy import stats

from jaxmals._core.backend import using_numpy
from jaxmals._core.least_squares import Conditioning
from jaxmals.estimation.checks import rank, recording, residuals
from jaxmals.estimation.checks.finding import Channels
from jaxmals.estimation.core.lag_tests import Correlations, lag_sums
from jaxmals.estimation.core.scaling import Scaling
from jaxmals.estimation.core.significance import SIGNIFICANCE

CHANNELS = Channels(("level", "flow"), ("valve",))
ALARMING = stats.norm.isf(SIGNIFICANCE / 2)


@pytest.fixture(autouse=True)
def on_plain_arrays():
    with using_numpy():
        yield


def known_entry(score):
    return residuals.contradicted_entry(np.array([[np.nan, np.nan, score], [np.nan] * 3]), CHANNELS)


def effect(entry):
    return residuals.without_effect(np.array([[entry], [0.0]]), np.ones((2, 1)), None, CHANNELS.inputs)


@pytest.mark.parametrize(
    ("check", "sound", "doubtful", "phrase"),
    [
        (lambda condition: recording.moving_together(condition, "inputs", ""), 99, 101, "condition number 101"),
        (lambda condition: recording.few_frequencies(condition, 3), 999, np.inf, "to show 3 states"),
        (lambda count: recording.few_samples(count, 160, "", ""), 160, 159, "159, where about 160"),
        (recording.faint_means, 9, 8.5, "only 8.5 times"),
        (lambda step: recording.spike(np.array([-1, step]), CHANNELS), -1, 7, "flow jumps at step 7"),
        (known_entry, 0.99 * ALARMING, -1.01 * ALARMING, "level <- valve of B, which should be lower"),
        (effect, 3.1, 2.9, "No effect of valve"),
    ],
)
def test_a_caution_begins_at_its_threshold(check, sound, doubtful, phrase):
    assert check(sound) == []
    ((kind, text),) = check(doubtful)
    assert kind == "caution"
    assert phrase in text


@pytest.mark.parametrize(("score", "correlation", "bias", "said"), [(3, 0.5, 9, 0), (9, 0.01, 0.5, 0), (9, 0.01, 2, 1)])
def test_colour_must_be_significant_and_matter(score, correlation, bias, said):
    place = np.zeros((3, 2, 2))
    place[1, 0, 1] = 1
    text = residuals.coloured_residuals(
        Correlations(correlation * place, score * place, bias * place), CHANNELS.measured
    )
    assert ("level has a correlation with flow of 0.01 at lag 2" in text) == bool(text) == bool(said)


def test_lost_rank_is_laid_on_its_channels():
    found = Conditioning(np.array([0, 0, 1.0]), np.ones(3, bool))
    idle, tied = rank.of_dynamics(found, np.array([False, False, True]), CHANNELS)
    assert idle.kind == tied.kind == "problem"
    assert "Constant channel: valve." in idle.text
    assert "dependent channels: level, flow." in tied.text


def test_lag_sums_give_the_sample_correlation(rng):
    errors, inputs = rng.normal(size=(2, 500, 1, 3))
    found = lag_sums(errors, np.ones(errors.shape, bool), inputs, np.ones((500, 3), bool))["past_residuals"]
    expected = [
        np.sum(errors[k:] * errors[:-k]) / np.linalg.norm(errors) / np.linalg.norm(errors[:-k]) for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(found.correlations.correlation.ravel(), expected)


def test_scaling_leaves_out_what_is_missing_and_knows_a_constant(rng):
    values = np.vstack([1e200 * rng.normal(size=50), np.full(50, 0.1), np.zeros(50)])
    values[0, 0] = np.nan
    scaling = Scaling.of(values, np.ones(50), centred=True)
    np.testing.assert_allclose(scaling.scale, [1e200 * np.nanstd(values[0] / 1e200), 0.1, 1])
    assert scaling.constant.tolist() == [False, True, True]
    assert Scaling.of(values, np.ones(50), centred=False).constant.tolist() == [False, False, True]
