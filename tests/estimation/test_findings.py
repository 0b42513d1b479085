"""The table of checks, and single checks just within their thresholds and just beyond."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import jaxmals as jm
from benchmarks import checks
from jaxmals._core.backend import using_numpy
from jaxmals._core.least_squares import Conditioning
from jaxmals.estimation.checks import table
from jaxmals.estimation.checks.check import Check
from jaxmals.estimation.checks.finding import caution
from jaxmals.estimation.checks.table import with_diagnostics
from jaxmals.estimation.core.lag_tests import Correlations, at_all_lags, lag_sums
from jaxmals.estimation.core.scaling import Scaling
from jaxmals.estimation.core.significance import SIGNIFICANCE
from tests.support import heading, quietly

ALARMING = stats.norm.isf(SIGNIFICANCE / 2)


@pytest.fixture(scope="module")
def sound():
    """Estimates whose figures the tests replace. Their seed is fixed, as they only have to be free of findings."""
    names = {"state_names": ["level", "flow"], "input_names": ["valve"]}
    rollouts = jm.Rollouts(*checks.experiment(np.random.default_rng(0)), **names)
    return {"fit": jm.fit(rollouts), "mals": jm.mals(jm.sample_moments(rollouts), additive=True)}


def known_entry(score):
    return lambda d: {"known_scores": np.array([[np.nan, np.nan, score], [np.nan] * 3])}


def figure(**fields):
    return lambda d: {name: np.asarray(value, float) for name, value in fields.items()}


def condition(number):
    return lambda d: {"dynamics": Conditioning(np.array([1 / number, 1, 1]), np.zeros(3, bool))}


def spike(step):
    return lambda d: {"misfit": d.misfit.replace(spike=np.array([-1, step]))}


def colour(score, correlation, bias, shift=0.0):
    place = np.zeros((3, 2, 2))
    place[1, 0, 1] = 1
    return lambda d: {"past_residuals": Correlations(*(value * place for value in (correlation, score, bias, shift)))}


@pytest.mark.parametrize(
    ("method", "within", "beyond", "phrase"),
    [
        ("fit", condition(99), condition(101), "Caution: Weak excitation: the channels move almost together"),
        ("fit", figure(n_transitions=180), figure(n_transitions=179), "179 transitions, where about 180"),
        ("mals", figure(excitation=9.1 / 200), figure(excitation=8.5 / 200), "only 8.5 times"),
        (
            "mals",
            spike(-1),
            spike(7),
            "Problem: Outliers can decide this estimate: the variance of flow jumps at step 7",
        ),
        ("fit", known_entry(0.99 * ALARMING), known_entry(-1.01 * ALARMING), "valve of B, which should be lower"),
        ("fit", known_entry(6), known_entry(7), "Problem: The data contradict"),
        ("fit", colour(3, 0.5, 9), colour(4, 0.5, 9), "Caution: The residuals are not white"),
        ("fit", colour(9, 0.01, 0.5), colour(9, 0.01, 2), "level has a correlation with flow of 0.01 at lag 2"),
        ("fit", colour(9, 0.1, 9, 0.04), colour(9, 0.1, 9, 0.06), "Problem: The residuals are not white"),
        ("fit", colour(9, 0.1, 2.9, 0.5), colour(9, 0.1, 3.1, 0.5), "Problem: The residuals are not white"),
    ],
)
def test_a_finding_begins_at_its_threshold(sound, method, within, beyond, phrase):
    before, after = (
        with_diagnostics(sound[method], **change(sound[method].diagnostics)) for change in (within, beyond)
    )
    assert phrase not in heading(before)
    assert phrase in heading(after)
    assert before.ok
    assert bool(after.ok) != phrase.startswith("Problem")


def test_lost_rank_is_laid_on_its_channels(sound):
    lost = Conditioning(np.array([0, 0, 1.0]), np.ones(3, bool))
    text = heading(with_diagnostics(sound["fit"], dynamics=lost, constant=np.array([False, False, True])))
    assert "Problem: Constant channel: valve." in text
    assert "Problem: Duplicated or linearly dependent channels: level, flow." in text


def test_an_estimate_that_was_saved_as_ok_gets_no_problem(sound):
    estimate = sound["fit"]
    earlier = estimate.replace(diagnostics=estimate.diagnostics.replace(**colour(9, 0.1, 9, 0.5)(None)))
    assert "Caution: The residuals are not white" in heading(earlier)


class Saturation(Check):
    """The example of docs/contributing.md."""

    name = "saturation"

    class Figures(NamedTuple):
        share: np.ndarray

    def measure(self, d, evidence):
        inputs = evidence.rollouts.inputs
        return self.Figures(np.mean(inputs == np.nanmax(inputs)))

    def fails(self, d):
        return None if (figures := self.figures(d)) is None else figures.share > 0.25

    def findings(self, d, case):
        return caution("An input rests at its limit. Use a smaller one.", self.fails(d))


def test_a_new_check_needs_only_its_place_in_the_table(monkeypatch, rng, tmp_path):
    monkeypatch.setattr(table, "CHECKS", (*table.CHECKS, Saturation()))
    x, u = checks.experiment(rng, inputs=lambda rng, shape: rng.normal(size=shape).clip(max=0.3))
    jm.save(tmp_path / "model", quietly(jm.fit, jm.Rollouts(x, u)))
    estimate = jm.load(tmp_path / "model")
    assert not estimate.ok
    assert estimate.diagnostics.failures()["saturation"]
    assert "Problem: An input rests at its limit." in heading(estimate)


def test_the_sums_at_all_lags_are_the_plain_ones(rng):
    errors, inputs = rng.normal(size=(2, 60, 1, 3))
    with using_numpy():
        found, slopes = at_all_lags(errors, inputs, np.ones((60, 3), bool))
    now, before = inputs[1:], inputs[:-1]
    news = np.r_[0 * inputs[:1], now - np.sum(now * before) / np.sum(before**2) * before]
    for lag in (0, 1, 40):
        products = errors[lag:] * news[: 60 - lag]
        np.testing.assert_allclose(slopes[lag], products.sum() / np.sum(news**2))
        np.testing.assert_allclose(found.score[lag], products.sum() / np.linalg.norm(products))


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
