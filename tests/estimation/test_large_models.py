"""Models with many hidden states, and the test that spares the search for multiplicative noise."""

import jax
import numpy as np
import pytest
from scipy import signal

import jaxmals as jm
from benchmarks.large_models import pole_errors, resonant_plant
from jaxmals.estimation.filter import likelihood, pieces
from jaxmals.estimation.filter.black_box import noise_choice, search
from tests.estimation.test_fit_outputs import figures
from tests.support import assert_close, assert_standard_normal, heading

pytestmark = pytest.mark.usefixtures("optimised")


def noisy_lag(rng, rows, on_input, pole=0.8, sensor=0.1):
    u, w, v, varying = rng.normal(size=(4, rows))
    return jm.Rollouts(signal.lfilter([0, 1], [1, -pole], u * (1 + on_input * varying) + 0.1 * w) + sensor * v, u)


def pole_scores(estimate, poles):
    values, errors = (part.reshape(-1, 2) for part in figures(estimate)["poles"])
    order = np.argsort(np.arctan2(values[:, 1], values[:, 0]))
    return ((values[order] - np.c_[poles.real, poles.imag]) / errors[order]).ravel()


@pytest.mark.slow
def test_twenty_states_have_honest_error_bars_and_draws(rng, key):
    rollouts, poles = resonant_plant(rng, 20, 10_000)
    estimate = jm.fit_outputs(rollouts, n_states=20)
    assert estimate.ok
    assert "a score test finds too little" in heading(estimate)
    assert_standard_normal(pole_scores(estimate, poles))
    errors = [pole_errors(A, poles) for A in np.asarray(estimate.sample(key, 20).system.A)]
    assert np.max(errors) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_the_settled_filter_gives_the_error_bars_of_the_whole_one(rng, monkeypatch, gaps):
    rollouts, _ = resonant_plant(rng, 6, 6000, channels=2)
    if gaps:
        rollouts = rollouts.replace(states=rollouts.states.at[0, 3000:3030].set(np.nan).at[0, ::200, 0].set(np.nan))
    settled = figures(jm.fit_outputs(rollouts, n_states=6, multiplicative=False))
    monkeypatch.setattr(likelihood, "_MOST_WORK_AT_ONCE", 2**30)
    whole = figures(jm.fit_outputs(rollouts, n_states=6, multiplicative=False))
    for name in ("poles", "static_gains", "sensor_noise"):
        assert np.all(np.abs(settled[name][0] - whole[name][0]) < 0.1 * whole[name][1]), name
        # They cut the data into other stretches, and each knows an error to 6 %.
        np.testing.assert_allclose(settled[name][1], whole[name][1], rtol=0.3, err_msg=name)
        assert abs(np.mean(np.log(settled[name][1] / whole[name][1]))) < 0.15, name


@pytest.mark.slow
def test_noise_with_too_many_unknowns_is_tested_and_told(rng):
    rollouts, _ = resonant_plant(rng, 16, 6000)
    varying = rollouts.inputs * (1 + 0.5 * rng.normal(size=rollouts.inputs.shape))
    # The plant has seen other inputs than those in the record, by a share of their size.
    estimate = jm.fit_outputs(rollouts.replace(inputs=varying * (1 + np.arange(5999)[:, None] // 3000)), n_states=16)
    assert estimate.diagnostics.no_search.too_many_unknowns > 1000
    assert "too many for a search. Only a score test was made" in heading(estimate)
    assert "seems to follow the signals" in heading(estimate)


@pytest.mark.parametrize(
    ("options", "advice", "needless"),
    [
        ({"n_states": 31}, "at most 30", "multiplicative"),
        ({"n_states": 20, "multiplicative": True}, "leave out multiplicative=True", "directions"),
        ({"n_states": 25, "multiplicative": False, "multiplicative_sensors": True}, "fewer states", "multiplicative="),
    ],
)
def test_a_refusal_advises_only_what_can_help(options, advice, needless):
    with pytest.raises(ValueError, match=advice) as refusal:
        jm.fit_outputs(jm.Rollouts(np.ones((200, 4)), np.ones((200, 4))), **options)
    assert needless not in str(refusal.value)


def test_the_score_test_spares_the_search_only_where_that_would_fail(rng, monkeypatch):
    searches, searched = [], noise_choice._searched
    monkeypatch.setattr(noise_choice, "_searched", lambda *given: searches.append(1) or searched(*given))
    quiet = [jm.fit_outputs(noisy_lag(rng, 500, 0.0), n_states=1).diagnostics for _ in range(20)]
    # By the χ² distribution of its five scores, about one fit in twenty searches in vain.
    assert len(searches) == sum(not found.no_search.ruled_out for found in quiet) <= 7
    for on_input in (0.05, 0.08, 0.1, 0.15, 0.5):
        rollouts = noisy_lag(rng, 500, on_input)
        default, forced = (jm.fit_outputs(rollouts, n_states=1, multiplicative=on).diagnostics for on in (None, True))
        assert not default.no_search.ruled_out or forced.multiplicative_gain < default.multiplicative_price
    assert default.multiplicative


def test_noise_along_one_known_direction_is_always_searched_for(rng):
    """Its price is too small for a test of all kinds of noise to resolve."""
    found = jm.fit_outputs(noisy_lag(rng, 500, 0.0), directions=jm.Directions(B=[[[1.0]]]))
    assert not found.diagnostics.no_search.ruled_out


@pytest.mark.slow
@pytest.mark.parametrize(("pole", "sensor", "exact"), [(0.8, 0.1, True), (0.995, 10.0, False)])
def test_a_search_on_pieces_ends_at_the_optimum_of_the_whole_trial(rng, monkeypatch, pole, sensor, exact):
    rollouts = noisy_lag(rng, 3000, 0.3, pole, sensor)
    verdicts, are_exact = [], pieces.are_exact
    monkeypatch.setattr(pieces, "are_exact", lambda *given: verdicts.append(are_exact(*given)) or verdicts[-1])
    found = jm.fit_outputs(rollouts, multiplicative=True, n_states=1)
    assert verdicts == [exact]
    monkeypatch.setattr(pieces, "n_pieces", lambda _: 1)
    whole = jm.fit_outputs(rollouts, multiplicative=True, n_states=1)
    assert abs(3000 * (jm.log_likelihood(found.system, rollouts) - jm.log_likelihood(whole.system, rollouts))) < 0.3
    assert_close(figures(found)["poles"][1], figures(whole)["poles"][1], 0.05)


def test_the_start_of_the_noise_suits_states_of_any_size(rng, monkeypatch):
    rollouts, best = noisy_lag(rng, 500, 0.5), search.constant_noise
    plain = jm.fit_outputs(rollouts, n_states=1).diagnostics

    def in_larger_units(*given):
        stage = best(*given)
        factors = {"B": 30, "offset": 30, "initial_mean": 30, "additive": 30, "C": 1 / 30}
        fields = {name: field * factors.get(name, 1) for name, field in stage.fields.items()}
        return stage._replace(optimum=stage.optimum._replace(point=stage.unknowns.pack(fields)))

    monkeypatch.setattr(search, "constant_noise", in_larger_units)
    scaled = jm.fit_outputs(rollouts, n_states=1).diagnostics
    assert scaled.multiplicative
    assert abs(scaled.multiplicative_gain - plain.multiplicative_gain) < 0.5


def test_draws_keep_the_basis_of_a_hidden_state(rng, key):
    """Without noise on A, the state's origin is not determined, which must not leak into its scale."""
    estimate = jm.fit_outputs(noisy_lag(rng, 2000, 0.5), n_states=1)
    draws = jax.device_get(estimate.sample(key, 2000))
    gains = draws.C @ draws.system.B / (1 - draws.system.A)
    assert estimate.diagnostics.multiplicative
    assert_close(gains.std(), figures(estimate)["static_gains"][1][0], 0.1)
