import jax
import numpy as np
import pytest
from scipy import stats

import jaxmals as jm
from benchmarks import robust_control
from jaxmals.control.closed_loop import ClosedLoop, stability
from tests.io.test_archive import FIXTURES, assert_identical
from tests.support import ADDITIVE, assert_close, experiment, quietly

pytestmark = [pytest.mark.xdist_group("robust"), pytest.mark.compiles_long]


def two_state_fit(key, count=300, **options):
    design = jm.random_design(jax.random.key(0), 12, 1)
    return jm.fit(jm.simulate(key, jm.examples.two_state().replace(**ADDITIVE), design, count), **options)


def entries(systems, fields):
    return np.hstack([np.reshape(getattr(systems, name), (len(systems.A), -1)) for name in fields])


@pytest.mark.slow
@pytest.mark.parametrize("refinements", [None, pytest.param(0, marks=pytest.mark.study)])
def test_draws_are_valid_and_spread_as_repeated_fits_do(key, refinements):
    fields, repeats = ("A", "B", "offset", "reduced_B", "additive_covariance"), 100
    fits = [two_state_fit(key, refinements=refinements) for key in jax.random.split(key, repeats)]
    draws = fits[0].sample(key, 4000)
    for covariance in (draws.noise_A.covariance, draws.noise_B.covariance, draws.additive_covariance):
        assert np.linalg.eigvalsh(covariance).min() > -1e-12
    # 512 parts give each standard error to about 4 %.
    for name in ("A", "B", "offset"):
        np.testing.assert_allclose(getattr(draws, name).std(0), getattr(fits[0].stderr, name), rtol=0.2)
    repeated = entries(jax.tree.map(lambda *leaves: np.stack(leaves), *fits), fields)
    # Fisher's transform of a correlation has the variance 1 / samples.
    drawn, seen = (
        np.arctanh(np.tril(np.corrcoef(table.T), -1).clip(max=0.99)) for table in (entries(draws, fields), repeated)
    )
    assert np.abs(drawn - seen).max() < 5 * (1 / repeats + 1 / 512) ** 0.5


@pytest.mark.slow
def test_draws_of_the_bootstrap_have_its_errors(key, tmp_path):
    rollouts, _ = experiment(key, jm.examples.two_state(), 12, 2000)
    estimate = quietly(jm.bootstrap_mals, key, rollouts)
    np.testing.assert_allclose(estimate.sample(key, 4000).B.std(0), estimate.stderr.B, rtol=0.06)
    jm.save(tmp_path / "model", estimate)
    assert_identical(jm.load(tmp_path / "model").sample(key, 4000), estimate.sample(key, 4000))


@pytest.mark.parametrize("radius", [0.0, 0.9, 0.9999, 1.0001, 1.5])
def test_stability_without_eigenvalues(rng, precision, radius):
    """The noise and A are scaled together, so that the moments have this radius."""
    A, directions = rng.normal(size=(3, 3)), rng.normal(size=(2, 3, 3))
    unit = (radius / np.abs(np.linalg.eigvals(sum(np.kron(M, M) for M in (A, *directions)))).max()) ** 0.5
    system = jm.System(unit * A, np.ones((3, 1)), jm.DirectionalNoise(directions, [unit**2] * 2))
    moments = ClosedLoop.of(jax.device_put(system), np.zeros((1, 3), precision)).moments
    assert stability(moments) == (radius < 1)
    assert np.isnan(stability(moments.replace(matrix=moments.matrix + np.inf)))


def test_the_probability_is_the_share_of_stable_draws(key):
    estimate, K = robust_control.heated_rooms().estimate(key, 10), 0.1 * np.eye(3)
    draws = jax.device_get(estimate.sample(key, 1000))
    stable = np.abs(np.linalg.eigvals(draws.A - draws.B @ K)).max(1) < 1
    assert jm.stability_probability(key, estimate, K) == pytest.approx(stable.mean())


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [12, pytest.param(25, marks=pytest.mark.study)])
def test_the_robust_gain_stabilises_where_the_plain_one_fails(seed, repeats):
    found = robust_control.trials(robust_control.heated_rooms(), seed, 10, repeats)
    plain, robust = np.isfinite(found[:, :2]).sum(0)
    assert plain <= stats.binom.isf(1e-5, repeats, 0.35)
    assert robust >= stats.binom.ppf(1e-5, repeats, 0.97)


def test_with_ample_data_it_is_lqr(key):
    estimate = robust_control.heated_rooms().estimate(key, 10)
    sure = estimate._with(_deviations=jax.tree.map(lambda change: 1e-5 * change, estimate._deviations))
    robust, plain = jm.robust_lqr(key, sure, 0.001, 1, target=1), jm.lqr(sure.system, 0.001, 1, target=1)
    for name in ("K", "P", "feedforward", "cost"):
        assert_close(getattr(robust, name), getattr(plain, name), 1e-3)
    assert "stabilises 100.0% of" in robust.summary()


def test_too_few_data_are_named(key):
    estimate = robust_control.heated_rooms().estimate(key, 10)
    vague = estimate._with(_deviations=jax.tree.map(lambda change: 6 * change, estimate._deviations))
    with pytest.warns(jm.ResultWarning, match="data are too few"):
        assert jm.robust_lqr(key, vague, 0.001, 1).diagnostics.stability_probability < 0.95


@pytest.mark.study
def test_its_derivative_is_implicit(key):
    estimate = robust_control.heated_rooms().estimate(key, 30)

    def figure(t):
        moved = jax.tree.map(lambda leaf: leaf * (1 + t), (estimate._valid, estimate._deviations))
        return jm.robust_lqr(
            key, estimate._with(A=moved[0].A, B=moved[0].B, _valid=moved[0], _deviations=moved[1]), 0.001, 1 + t
        ).K.trace()

    assert_close(jax.jit(jax.grad(figure))(0.0), (figure(1e-3) - figure(-1e-3)) / 2e-3, 2e-2)


def test_estimates_that_do_not_know_their_uncertainty_say_so(key):
    rollouts, _ = experiment(key, jm.examples.two_state().replace(**ADDITIVE), 12, 300)
    for estimate, message in (
        (jm.load(FIXTURES / "v1-fit.npz"), "fit again"),
        (jm.load(FIXTURES / "v1-fit.npz")._with(stderr=None), "use bootstrap_mals"),
        (quietly(jm.fit, rollouts.replace(inputs=0 * rollouts.inputs)), "do not determine"),
    ):
        with pytest.raises(ValueError, match=message):
            estimate.sample(key, 2)
    with pytest.raises(ValueError, match="must be an Estimate"):
        jm.robust_lqr(key, jm.examples.two_state(), 1, 1)


def unsure_pole(key):
    """It looks stable, but many of its draws are not. Its input is dear, so the plain gain does next to nothing."""
    estimate = robust_control.heated_rooms().estimate(key, 30)
    spread = float(estimate.stderr.A.mean())
    return estimate.replace(A=(1 - 2 * spread) * np.eye(3))


@pytest.mark.parametrize("confidence", [0.95, pytest.param(0.99, marks=pytest.mark.slow)])
def test_it_reaches_its_confidence_where_a_firmer_gain_does(key, confidence):
    estimate, (k1, k2) = unsure_pole(key), jax.random.split(key)
    assert jm.stability_probability(k1, estimate, jm.lqr(estimate.system, 1e-6, 1)) < 0.9
    regulator = jm.robust_lqr(k1, estimate, 1e-6, 1, confidence=confidence)
    assert regulator.ok
    draws = jax.device_get(estimate.sample(k2, 20_000))
    share = np.mean(np.abs(np.linalg.eigvals(draws.A - draws.B @ regulator.K)).max(1) < 1)
    # Its own judge has at least 50 draws to fail.
    assert share > confidence - 4 * (1 - confidence) / 50**0.5


@pytest.mark.slow
def test_draws_whose_input_acts_the_other_way_do_not_stop_the_search():
    # These data give the pole 0.92 ± 0.07 and the gain 0.21 ± 0.11. The best of a grid of K holds 97.5 %.
    k1, k2, _ = jax.random.split(jax.random.key(7), 3)
    plant = jm.System([[1.01]], [[0.3]], additive_covariance=[[1.0]])
    design = jm.InputDesign.from_covariance(np.zeros((6, 1)), [[1.0]])
    rollouts = jm.simulate(k1, plant, design, 15, initial_state=np.zeros(1))
    estimate = jm.fit(rollouts, directions=jm.Directions(np.zeros((0, 1, 1))))
    regulator = jm.robust_lqr(k2, estimate, 1e-3, 1)
    assert regulator.ok
    assert jm.mean_square_radius(estimate.system) < 1 < jm.mean_square_radius(plant)
    assert jm.mean_square_radius(plant, regulator.K) < 1


@pytest.mark.parametrize("confidence", [0, 1, 95, [0.9, 0.95]])
def test_a_confidence_is_a_probability(key, confidence):
    with pytest.raises(ValueError, match="confidence must be"):
        jm.robust_lqr(key, jm.load(FIXTURES / "v4-fit.npz"), 1, 1, confidence=confidence)
