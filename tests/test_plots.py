from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmals as jm
from tests.support import ADDITIVE, assert_close, experiment

SYSTEM = jm.examples.two_state().replace(**ADDITIVE)


def test_estimates_shows_the_intervals():
    estimate = jm.load(Path(__file__).parent / "io" / "fixtures" / "v1-fit.npz")
    axes = jm.plots.estimates(estimate, level=0.9, figure=Figure()).axes[0]
    ends = np.array(axes.collections[0].get_segments())[:, :, 0]
    assert_close(ends[:, 1], np.ravel(estimate.A + 1.6448536 * estimate.stderr.A), 1e-7)
    assert axes.get_yticklabels()[1].get_text() == "θ <- speed"


def test_prediction_shows_the_exact_moments_and_restarts_after_a_gap(key):
    rollouts, _ = experiment(key, SYSTEM, 12, 1)
    design, start = jm.InputDesign(rollouts.inputs[0]), rollouts.states[0, 0]
    exact = jm.exact_moments(SYSTEM, design, initial_mean=start, initial_covariance=np.zeros((2, 2)))
    axes = jm.plots.prediction(SYSTEM, rollouts, figure=Figure()).axes[1]
    assert axes.figure.legends[0].get_title().get_text() == "Free run"
    mean, band = exact.state_mean[:, 1], axes.collections[0].get_paths()[0].vertices
    assert_close(axes.lines[0].get_ydata(), mean)
    assert band[band[:, 0] == 12, 1].max() == pytest.approx(
        float(mean[12] + 2 * (exact.state_second[12, 1, 1] - mean[12] ** 2) ** 0.5)
    )
    holed = rollouts.replace(inputs=rollouts.inputs.at[0, 5].set(np.nan))
    restart = jm.plots.prediction(SYSTEM, holed, figure=Figure()).axes[1].lines[0].get_ydata()[6]
    assert_close(restart, rollouts.states[0, 6, 1])


def test_residuals_of_the_true_model_are_standard(key):
    scores = (
        jm.plots.residuals(SYSTEM, experiment(key, SYSTEM, 12, 500)[0], figure=Figure()).axes[0].lines[0].get_ydata()
    )
    assert len(scores) == 6000
    assert abs(np.var(scores) - 1) < 5 * (2 / 6000) ** 0.5
