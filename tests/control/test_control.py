import jax
import numpy as np
import pytest
import scipy.linalg

import jaxmals as jm
from jaxmals._core.precision import enable_x64
from tests import reference
from tests.support import ADDITIVE, assert_close, assert_finite, covariance, directional_system, full_system


def scalar(radius):
    """A plant whose least mean-square radius over all gains is a² v / (1 + v), with v = 1."""
    return jm.System([[(2 * radius) ** 0.5]], [[1.0]], None, jm.CovarianceNoise([[1.0]], (1, 1)))


def test_two_state_values():
    system = jm.examples.two_state()
    regulator = jm.lqr(system, np.eye(2), np.eye(1))
    np.testing.assert_allclose(regulator.K, [[0.125631, -0.213144]], atol=1e-6)
    np.testing.assert_allclose(regulator.P, [[1.751452, -0.497290], [-0.497290, 2.234427]], atol=1e-6)
    assert jm.mean_square_radius(system) == pytest.approx(0.581735, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-5), (False, 5e-4)])
def test_suspension_values(x64, tolerance):
    with enable_x64(x64):
        system = jm.examples.suspension()
        regulator, ordinary = jm.lqr(system, 1, 1), jm.lqr(jm.System(system.A, system.B), 1, 1)
        radii = [jm.mean_square_radius(system, K) for K in (None, regulator.K, ordinary.K)]
        assert jm.lqr_cost(system, ordinary.K, 1, 1) == np.inf
    np.testing.assert_allclose(regulator.K, [[-1.280343, 0.170223, -1.267729, -0.043776]], atol=tolerance)
    np.testing.assert_allclose(radii, [1.47744, 0.97936, 1.00790], atol=tolerance)
    assert regulator.diagnostics.iterations < 20


def test_without_noise_it_is_scipy(rng):
    for _ in range(10):
        A, B, Q, R = (
            rng.normal(size=(3, 3)),
            rng.normal(size=(3, 2)),
            covariance(rng, 3, 1),
            covariance(rng, 2) + np.eye(2),
        )
        assert_close(jm.lqr(jm.System(A, B), Q, R).P, scipy.linalg.solve_discrete_are(A, B, Q, R), 1e-8)


@pytest.mark.parametrize("make", [full_system, directional_system])
def test_with_noise_it_is_value_iteration(rng, make):
    system, Q, R = make(rng, 3, 2), covariance(rng, 3), covariance(rng, 2) + np.eye(2)
    K, P = reference.value_iteration(
        *map(np.asarray, (system.A, system.B, system.noise_A.covariance, system.noise_B.covariance)), Q, R
    )
    regulator = jm.lqr(system, Q, R)
    assert_close(regulator.K, K, 1e-9)
    assert_close(regulator.P, P, 1e-9)
    assert jm.lqr_cost(system, K, Q, R) == pytest.approx(np.trace(P))


def test_cost_and_stationary_moment_match_monte_carlo(key):
    system, K, count = jm.examples.two_state(), np.array([[0.1, -0.2]]), 40_000
    design = jm.InputDesign(np.zeros((50, 1)))
    rollouts = jm.simulate(key, system, design, count, gain=K)
    costs = np.sum(rollouts.states**2, axis=(1, 2)) + 3 * np.sum(rollouts.inputs**2, axis=(1, 2))
    assert abs(costs.mean() - jm.lqr_cost(system, K, 1, 3)) < 5 * costs.std() / count**0.5
    driven = system.replace(**ADDITIVE)
    x = np.asarray(jm.simulate(key, driven, design, count, gain=K).states)[:, -1]
    products = x[:, :, None] * x[:, None]
    assert np.all(np.abs(products.mean(0) - jm.stationary_second_moment(driven, K)) < 5 * products.std(0) / count**0.5)
    assert np.isposinf(jm.stationary_second_moment(driven, 10 * K)).all()


@pytest.mark.parametrize("margin", [1e-2, 1e-5, 1e-8])
def test_it_is_quick_at_the_edge_of_stabilisability(margin):
    regulator = jm.lqr(scalar(1 - margin), 1, 1)
    # For this plant the Riccati equation is a quadratic.
    expected = max(np.roots([2 * margin, 2 * margin - 3, -1]))
    assert regulator.P[0, 0] == pytest.approx(expected, rel=1e-6)
    assert regulator.diagnostics.iterations < 25


@pytest.mark.slow
@pytest.mark.parametrize("system", [scalar(1 + 1e-6), jm.System(np.diag([2, 0.5]), [[0], [1]])])
def test_an_unstabilisable_plant_is_flagged(system):
    with pytest.warns(jm.ResultWarning, match="No gain stabilises"):
        regulator = jm.lqr(system, 1, 1)
    assert not regulator.ok
    assert np.isposinf(regulator.P).all()
    assert_finite(jax.jit(jax.grad(lambda s: jm.lqr_cost(s, jm.lqr(s, 1, 1).K, 1, 1)))(system))


@pytest.mark.usefixtures("float32")
def test_the_radius_does_not_depend_on_units():
    A = np.array([[-0.2, 0.3e-7], [-0.4e7, 0.8]])
    assert float(jm.mean_square_radius(jm.System(A, None))) == pytest.approx(
        np.abs(np.linalg.eigvals(A)).max() ** 2, rel=1e-5
    )


def test_vmap_flags_each_plant():
    plants = jax.tree.map(lambda *leaves: np.stack(leaves), scalar(0.9), scalar(1.1))
    assert jax.vmap(lambda system: jm.lqr(system, 1, 1))(plants).ok.tolist() == [True, False]


@pytest.mark.slow
def test_gradients_agree_with_finite_differences(rng):
    @jax.jit
    def figures(t):
        system = jax.tree.map(lambda leaf, change: leaf + t * change, base, direction)
        regulator = jm.lqr(system, (1 + t) * np.eye(2), 1 - t)
        K = np.array([[0.1, -0.2]]) + t
        scalars = (
            jm.mean_square_radius(system, K),
            jm.lqr_cost(system, K, 1, 1),
            jm.stationary_second_moment(system, K).sum(),
        )
        return jax.numpy.r_[regulator.K.ravel(), regulator.P.ravel(), *scalars]

    base, direction = jm.examples.two_state().replace(**ADDITIVE), full_system(rng, 2, 1, **ADDITIVE)
    difference = (figures(1e-6) - figures(-1e-6)) / 2e-6
    assert_close(jax.jit(jax.jacfwd(figures))(0.0), difference, 1e-7)
    assert_close(jax.jit(jax.jacrev(figures))(0.0), difference, 1e-7)


def test_radius_has_a_finite_gradient_at_repeated_eigenvalues():
    gradient = jax.jit(jax.grad(lambda A: jm.mean_square_radius(jm.System(A, None))))
    assert np.trace(gradient(0.5 * np.eye(2))) == pytest.approx(1.0)
    assert_finite([gradient(np.zeros((2, 2))), gradient(np.array([[0.5, 1], [0, 0.5]])), gradient(np.eye(2, k=1))])


def test_the_radius_has_a_zero_gradient_at_a_deadbeat_gain():
    chain, deadbeat = jm.System([[0.0, 1], [0.5, 0.25]], [[0.0], [1]]), np.array([[0.5, 0.25]])
    radius, slopes = jax.value_and_grad(jm.mean_square_radius, (0, 1))(chain, deadbeat)
    assert radius == 0
    assert not any(leaf.any() for leaf in jax.tree.leaves(slopes))


def test_the_summary_of_a_batch_tells_how_to_pick_one():
    batch = jax.vmap(lambda R: jm.lqr(jm.examples.two_state(), 1.0, R))(np.array([1.0, 2.0]))
    with pytest.raises(ValueError, match="pick one of a batch"):
        batch.summary()
    assert "LQR" in jax.tree.map(lambda leaf: leaf[1], batch).summary()


@pytest.mark.parametrize(
    ("Q", "R", "message"),
    [(np.eye(3), 1, "Q has shape"), (-1, 1, "Q must be positive"), (1, -1, "R must be positive")],
)
def test_bad_weights(Q, R, message):
    with pytest.raises(ValueError, match=message):
        jm.lqr(jm.examples.two_state(), Q, R)
