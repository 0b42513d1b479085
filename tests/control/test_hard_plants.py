"""Plants that are badly scaled or conditioned, and weights that are singular."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxmals as jm
from benchmarks import hard_plants
from tests.support import assert_close, full_system

pytestmark = [pytest.mark.xdist_group("control"), pytest.mark.usefixtures("precision")]


def tolerance(single, double):
    return double if jax.config.jax_enable_x64 else single


@pytest.mark.parametrize("traced", [False, True], ids=["plain", "traced"])
@pytest.mark.parametrize("kind", hard_plants.KINDS)
def test_gains_and_radii_are_scipys(seed, kind, precision, traced):
    runs = list(hard_plants.comparisons(seed, kind, 4, 20, precision, traced))
    assert len(runs) >= 5
    # About one in twenty-five of the fast-sampled plants is beyond float32, and is flagged.
    assert sum(not run["ok"] for run in runs) <= (tolerance(5, 0) if kind == "fast sampling" else 0)
    # SciPy's own gains are only confirmed to six digits.
    assert max(run["gain"] for run in runs if run["ok"]) < tolerance(1e-3, 1e-5)
    assert max(run["radius"] for run in runs) < tolerance(1e-2 if traced else 2e-3, 1e-7)


@pytest.mark.slow
def test_a_companion_form_keeps_its_radius_where_rounding_hides_it_at_first(rng):
    """In float32 the first estimate is off by several per cent. If it lands near one, the basis must not overflow."""
    matrices = np.float32([scipy.linalg.companion(np.poly(rng.uniform(0.6, 1.05, 6))) for _ in range(2000)])
    radii = jax.jit(jax.vmap(lambda A: jm.mean_square_radius(jm.System(A, None))))(matrices)
    np.testing.assert_allclose(radii, np.abs(np.linalg.eigvals(matrices.astype(float))).max(1) ** 2, rtol=0.05)


def test_a_companion_form_has_its_radius_moment_and_cost():
    plant = jm.System(
        scipy.linalg.companion(np.poly([0.95, 0.9, 0.85, 0.8])), np.eye(4, 2), additive_covariance=np.eye(4)
    )
    A = np.asarray(plant.A, float)
    powers = [np.linalg.matrix_power(A, 0)]
    for _ in range(1500):
        powers.append(A @ powers[-1])
    total = sum(power @ power.T for power in powers)
    assert_close(jm.mean_square_radius(plant), np.abs(np.linalg.eigvals(A)).max() ** 2, tolerance(1e-4, 1e-9))
    assert_close(jm.stationary_second_moment(plant), total, tolerance(1e-3, 1e-9))
    assert_close(jm.lqr_cost(plant, np.zeros((2, 4)), 1, 1), total.trace(), tolerance(1e-3, 1e-9))


def test_with_noise_the_gain_does_not_depend_on_units(rng):
    plant, states, inputs = full_system(rng, 4, 2), 10.0 ** np.array([-4, 0, 4, 2]), np.array([1e-3, 1e2])
    on_A, on_B = np.outer(1 / states, states).ravel(), np.outer(1 / inputs, states).ravel()
    scaled = jm.System(
        plant.A * np.outer(states, 1 / states),
        plant.B * np.outer(states, 1 / inputs),
        plant.noise_A.replace(covariance=plant.noise_A.covariance * np.outer(on_A, on_A)),
        plant.noise_B.replace(covariance=plant.noise_B.covariance * np.outer(on_B, on_B)),
    )
    regulator = jm.lqr(scaled, np.diag(states**-2), np.diag(inputs**-2))
    assert_close(regulator.K * np.outer(1 / inputs, states), jm.lqr(plant, 1, 1).K, tolerance(1e-4, 1e-11))


def turned(rng, A, B, Q):
    turn = np.linalg.qr(rng.normal(size=A.shape))[0]
    return turn @ A @ turn.T, turn @ B, turn @ Q @ turn.T


def test_an_undetectable_weight_is_not_an_unstabilisable_plant():
    A, B, Q = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.diag([0.0, 1])
    P = scipy.linalg.solve_discrete_are(A, B, Q, 1.0)
    with pytest.warns(jm.ResultWarning, match="can be stabilised.*undetectable"):
        regulator = jm.lqr(jm.System(A, B), Q, 1)
    assert_close(regulator.K, B.T @ P @ A / (1 + B.T @ P @ B), tolerance(2e-3, 1e-7))
    assert_close(regulator.P, P, tolerance(2e-3, 1e-7))


@pytest.mark.parametrize("pole", [0.9995, 1.3])
def test_an_unweighted_mode_off_the_unit_circle_is_no_problem(rng, pole):
    A, B, Q = turned(rng, np.diag([pole, 1.1]), np.ones((2, 1)), np.diag([0.0, 1]))
    regulator = jm.lqr(jm.System(A, B), Q, 1)
    assert_close(regulator.P, scipy.linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, 1.0), tolerance(2e-3, 1e-9))


@pytest.mark.slow
def test_a_trace_tells_an_unweighted_mode_on_the_circle_from_one_beside_it(rng):
    """On the circle it depends on how A and Q were rounded, and about three in five are marginal."""
    solve = jax.jit(jax.vmap(lambda A, B, Q: jm.lqr(jm.System(A, B), Q, 1).diagnostics.marginal))

    def share_marginal(pole):
        plants = [turned(rng, np.diag([pole, 1.1]), np.ones((2, 1)), np.diag([0.0, 1])) for _ in range(300)]
        return solve(*map(np.stack, zip(*plants, strict=True))).mean()

    gap = tolerance(1e-3, 3e-8)
    assert share_marginal(1 - gap) == share_marginal(1 + gap) == 0
    assert min(share_marginal(1), share_marginal(-1)) > 0.45


def test_free_inputs_give_the_deadbeat_gain():
    A, B = np.array([[1.2, 0.3], [0.1, 0.7]]), np.array([[0.5], [1.0]])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 0.0)
    assert_close(jm.lqr(jm.System(A, B), 1, 0).K, B.T @ P @ A / (B.T @ P @ B), tolerance(1e-5, 1e-12))


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1e3, 1, 1, 1], [1, 1, 1e-3, 1e-3]])
def test_a_cart_and_pole_sampled_at_a_kilohertz(units):
    rates = np.zeros((6, 6))
    rates[0, 1], rates[1, 2], rates[2, 3], rates[3, 2], rates[1, 4], rates[3, 4] = 1, -1, 1, 21.6, 1, -2
    both, units = scipy.linalg.expm(1e-3 * rates), np.array(units, float)
    plant = jm.System(both[:4, :4] * units[:, None] / units, both[:4, 4:] * units[:, None])
    A, B, Q = np.asarray(plant.A, float), np.asarray(plant.B, float), np.diag(units**-2)
    P = scipy.linalg.solve_discrete_are(A, B, Q, np.eye(2))
    K = np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)
    assert_close(jm.lqr(plant, Q, 1).K * units, K * units, tolerance(2e-3, 1e-7))
    assert_close(
        jm.mean_square_radius(plant, K), np.abs(np.linalg.eigvals(A - B @ K)).max() ** 2, tolerance(1e-5, 1e-10)
    )
    assert_close(jm.lqr_cost(plant, K, Q, 1), np.trace(P), tolerance(5e-3, 1e-7))
