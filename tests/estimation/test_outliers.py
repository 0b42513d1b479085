import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxmals as jm
from benchmarks import checks
from jaxmals.estimation.core.outliers import screened
from tests.support import assert_close, assert_fields_close, quietly, words

pytestmark = pytest.mark.xdist_group("fit")


def outliers_of(x, u):
    return screened(jm.Rollouts(x, u), drop_outliers=False, hold_gaps=False)[1]


def places(outliers):
    return sorted(map(tuple, np.asarray(outliers.places[: outliers.count]).tolist()))


@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize(
    ("place", "value"),
    [
        ((3, 7, 0), -999),
        ((3, 0, 1), -999),
        ((199, 20, 1), -999),
        ((3, 7, 2), -999),
        ((5, 19, 2), 60),
        ((3, 7, 1), 15),
        ((3, 7, 0), 9.9e37),
        ((3, 7, 2), np.inf),
    ],
)
def test_an_outlier_is_named_and_dropped(rng, place, value):
    x, u = checks.experiment(rng)
    series, index = (x, place) if place[2] < 2 else (u, (*place[:2], 0))
    series[index] = np.nan
    clean = jm.fit(jm.Rollouts(x, u))
    series[index] = value
    named = f"{('x1', 'x2', 'u1')[place[2]]} = {value:g} in rollout {place[0]}, step {place[1]} "

    dropped = jm.fit(jm.Rollouts(x, u))
    assert places(dropped.diagnostics.outliers) == [place]
    assert_fields_close(dropped, clean, 1e-4)
    assert f"Outliers left out: {named}" in words(dropped.summary())
    kept = quietly(jm.fit, jm.Rollouts(x, u), drop_outliers=False)
    assert f"Problem: Outliers can decide this estimate: {named}" in words(kept.summary())


@pytest.mark.parametrize("pulses", [5, 25])
def test_pulses_that_an_even_sample_would_miss_explain_their_responses(rng, pulses):
    u = np.zeros((100, 1000, 1))
    u.flat[rng.choice(u.size, pulses, replace=False)] = rng.choice([-1, 1], pulses) * rng.uniform(1, 2, pulses)
    x = np.pad(signal.lfilter([2], [1, -0.7], u + 0.05 * rng.normal(size=u.shape), axis=1), [(0, 0), (1, 0), (0, 0)])
    x[40, 500] = -999
    assert places(outliers_of(x, u)) == [(40, 500, 0)]


def test_refinements_that_end_on_a_large_step_get_a_caution(rng):
    estimate = jm.fit(jm.Rollouts(*checks.experiment(rng)))

    def summary(passes, step):
        figures = estimate.diagnostics.replace(refinements=np.int32(passes), last_step=np.float64(step))
        return words(estimate.replace(diagnostics=figures).summary())

    assert "Not settled: refinement 5, the last allowed, still moved the estimate by 16 standard" in summary(5, 15.9)
    assert "Not settled" not in summary(1, 15.9) + summary(5, 0.5)


def test_many_codes_do_not_hide_each_other(rng):
    x, u = checks.experiment(rng)
    table = np.concatenate([x, np.pad(u, [(0, 0), (0, 1), (0, 0)])], axis=2)
    codes = rng.random(table.shape) < 0.04
    codes[7, 3:15], codes[:, -1, 2] = True, False
    table[codes] = -999
    kept, outliers = screened(jm.Rollouts(table[..., :2], table[..., 2:]), drop_outliers=True, hold_gaps=False)
    np.testing.assert_array_equal(np.isnan(kept.states), codes[..., :2])
    np.testing.assert_array_equal(np.isnan(kept.inputs), codes[:, :-1, 2:])
    assert outliers.count == codes.sum()


def test_a_lone_sample_of_an_idle_input_is_named(rng):
    x, u = checks.experiment(rng, inputs=lambda rng, shape: np.zeros(shape))
    u[4, 2] = 0.5
    assert places(quietly(jm.fit, jm.Rollouts(x, u)).diagnostics.outliers) == [(4, 2, 2)]


def test_outliers_are_placed_in_long_data_and_by_the_bootstrap(key, rng):
    x, u = checks.experiment(rng, shape=(4000, 20))
    x[3999, 11, 1] = 70
    estimate = quietly(jm.bootstrap_mals, key, jm.Rollouts(x, u), n_resamples=2)
    assert "x2 = 70 in rollout 3999, step 11 " in words(estimate.summary())


@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize("kind", ["one pulse", "late step"])
def test_the_response_to_a_rare_input_is_no_outlier(rng, kind):
    assert sum(outliers_of(*checks.MULTIPLICATIVE[kind](rng)).count > 0 for _ in range(10)) <= 1


def test_mals_names_the_step(rng):
    x, u = checks.experiment(rng)
    x[3, 7, 1] = -999
    estimate = quietly(jm.mals, jm.sample_moments(jm.Rollouts(x, u)))
    assert "the variance of x2 jumps at step 7 " in words(estimate.summary())


@pytest.mark.slow
def test_clean_data_seldom_raise_the_caution(rng):
    kinds = [
        make for make in (checks.MULTIPLICATIVE | checks.ADDITIVE_ONLY).values() if make(rng)[1].shape == (200, 20, 1)
    ]
    alarms = [int(outliers_of(*make(rng)).count > 0) for make in kinds for _ in range(20)]
    assert stats.binomtest(sum(alarms), len(alarms), 0.01, alternative="greater").pvalue > 1e-4


@pytest.mark.study
def test_dropping_works_under_jit_and_grad(rng):
    x, u = checks.experiment(rng, shape=(30, 20))
    x[3, 7] = -999
    gradient = jax.jit(jax.grad(lambda x: jm.fit(jm.Rollouts(x, u), drop_outliers=True, refinements=0).A[0, 0]))
    found = gradient(x)
    x[3, 7] = np.nan
    assert_close(found, gradient(x))
    assert not found[3, 7].any()
