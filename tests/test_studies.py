"""The studies in benchmarks/, held to their targets."""

import numpy as np
import pytest
from scipy import stats

import jaxmals as jm
from benchmarks import (
    checks,
    coverage,
    dependent_noise,
    design,
    efficiency,
    grey_box,
    measured,
    paper,
    sensor_noise,
    single_precision,
)
from benchmarks.common import repeated_fit
from jaxmals.experiments import network, two_state


def assert_like_the_published_curves(rows):
    for row in rows.values():
        assert all(0.5 < ratio < 2 for name, ratio in row.items() if "published" in name), row


@pytest.mark.slow
def test_figure_1_at_small_counts(seed):
    assert_like_the_published_curves(paper.figure_1(seed, repeats=100, most=10**4))


def test_counts_are_distinct_and_reach_the_end():
    counts = two_state.log_spaced_counts(10**7)
    assert (len(counts), counts[0], counts[-1]) == (100, 1, 10**7)
    assert np.all(np.diff(counts) > 0)
    assert two_state.log_spaced_counts(5).tolist() == [1, 2, 3, 4, 5]


@pytest.mark.study
def test_figure_1(seed):
    rows = paper.figure_1(seed)
    assert_like_the_published_curves(rows)
    assert rows["10,000,000 rollouts"]["reduced_A"] < min(0.05, rows["1,047,129 rollouts"]["reduced_A"] / 2)


@pytest.mark.study
def test_table_1(seed):
    medians = paper.table_1(100 * seed, seeds=30)
    assert all(medians[name] <= value for name, value in network.TABLE_1.items()), medians


@pytest.mark.study
def test_fit_is_efficient(seed):
    small, large = efficiency.two_state(seed), efficiency.network_study(seed)
    assert small["mals / fit"]["A"] > 25
    assert small["mals / fit"]["reduced_A"] > 40
    assert min(large["Table 1 / fit"][name] for name in ("mean_A", "mean_B")) > 7
    assert max(*small["fit / bound"].values(), *large["fit / bound"].values()) < 1.25


@pytest.mark.study
def test_intervals_cover(seed):
    for name, row in coverage.of_fit(seed).items():
        assert all(92 <= row[field] <= 98 for field in coverage.FIELDS), (name, row)


@pytest.mark.study
def test_a_spring_is_recovered_from_poor_starts(seed):
    row = grey_box.spring_runs(grey_box.SPRING, seed, 200)
    assert row["recovered"] >= 0.95
    assert min(row[f"{name} covered"] for name in grey_box.SPRING) >= stats.binom.ppf(1e-4, 200, 0.95) / 200


@pytest.mark.study
def test_two_bodies_keep_up_with_the_black_box_in_a_free_run(measured_data):
    rows = grey_box.lab_fits(measured_data)
    assert rows["lab, two bodies, prediction"]["free run"] < 1.2 * rows["lab, black box, prediction"]["free run"]


@pytest.mark.study
def test_mals_wins_under_sensor_noise(seed):
    row = sensor_noise.study(seed)["sensor deviation 1.0"]
    assert row["mals B"] < row["fit B"]
    assert row["warned"]


@pytest.mark.study
def test_designed_inputs_gain(seed):
    assert design.study(seed)["median"]["gain, true plant"] > 1.5


@pytest.mark.study
def test_measured_temperatures(measured_data):
    estimate, scores = measured.score(measured.tclab(measured_data))
    assert scores["gain"] > -0.02
    assert "Constant channel: Q2" in estimate.summary()


@pytest.mark.study
def test_cautions_hold_their_levels(seed):
    for name, row in checks.study(seed).items():
        if name not in checks.FAULTY:
            # Of 300 fits, a rate of 1 % gives more than 11 once in 10,000 times.
            assert max(rate for caution, rate in row.items() if caution != "detected") < 4, (name, row)
            assert name in checks.MULTIPLICATIVE or row["detected"] < 4, (name, row)


@pytest.mark.study
def test_intervals_cover_under_joint_noise_and_units_that_differ(seed):
    row = dependent_noise.jitter_errors(1000, 500, seed)
    assert all(92 <= share <= 98 for name, share in row.items() if "covered" in name), row
    assert row["fit"] < 0.028
    assert row["refused without"] > 98
    row = dependent_noise.differing(checks.units(0.0, 0.3), repeated_fit, 400, seed)
    assert min(row.values()) > 90, row


@pytest.mark.study
def test_intervals_cover_in_float32_far_from_zero(seed):
    row = single_precision.of_fit(jm.fit, 100_000, seed, 1000)
    assert row["ok"] >= 990
    assert all(92 <= row[field] <= 98 for field in coverage.FIELDS), row
    assert single_precision.of_fit_model(seed, 100)["recovered"] >= 0.95
