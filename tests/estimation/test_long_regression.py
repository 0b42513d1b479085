import numpy as np
from scipy.signal import lfilter

from jaxmals.estimation.core.long_regression import LagTable, Past
from jaxmals.estimation.results.characteristics import _may_persist
from tests.support import assert_close


def test_it_finds_the_lags_and_is_least_squares_on_them(rng):
    u, e = rng.normal(size=(2, 3000))
    y = lfilter([0] * 40 + [1, 0.5], [1, -0.5, 0.3], u) + lfilter([0.3], [1, -0.5, 0.3], e)
    rows = np.arange(3000) >= 60
    table = LagTable.of(Past.of(np.c_[y, u][..., None]), rows[:, None], np.array([9, 60]), 8)
    windows = table.choose(0, np.array([1, 1]))
    assert np.all(windows.first <= [1, 40])
    assert np.all(windows.first + windows.width >= [3, 42])
    assert windows.width.sum() <= 6

    lagged = [np.roll(s, first + k) for s, first, width in zip((y, u), *windows, strict=True) for k in range(width)]
    regressors = np.c_[np.transpose(lagged), np.ones(3000)][rows]
    residuals = y[rows] - regressors @ np.linalg.lstsq(regressors, y[rows])[0]
    assert_close(table.errors(0, windows), residuals)
    assert_close(table.variance(0, windows), np.mean(residuals**2))


def test_the_lags_of_a_slow_sensor_are_its_last_readings():
    series = np.array([np.nan, 1, np.nan, np.nan, 2, np.nan, 3])[:, None, None]
    found = Past.of(series).at(np.array([[5, 0], [6, 0]]), np.array([3]))
    assert found.tolist() == [[2, 1, 1, 1], [3, 2, 1, 1]]


def test_only_a_pole_near_the_circle_gets_a_unit_roots_wide_reach():
    poles, errors = np.array([0.63, 0.8, 0.997, 0.99]), np.array([0.11, 0.11, 0.001, 0.001])
    assert _may_persist(poles, errors[:, None]).tolist() == [False, True, True, False]
