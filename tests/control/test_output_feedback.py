"""Problems of one shape share their compiled programs, so nearly all here have two states, one input and one output."""

import control
import jax
import numpy as np
import pytest
import scipy.optimize

import jaxmals as jm
from tests.io.test_archive import assert_identical
from tests.support import assert_close, assert_finite, quietly

pytestmark = pytest.mark.xdist_group("output_feedback")
A, B, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]])


def plant(a, b, A=A, C=C, offset=(0, 0), D=0, output_offset=0, W=0.1):
    noises = jm.DirectionalNoise([[[0, 0], [1, 0]]], [a]), jm.DirectionalNoise([B], [b])
    system = jm.System(A, B, *noises, offset=offset, additive_covariance=W * np.eye(2))
    return jm.ObservedSystem(system, C, 0.05, D=[[D]], output_offset=[output_offset])


def rig(a=0.05, b=0.1):
    return plant(a, b, offset=[0.3, -0.1], D=0.2, output_offset=20)


@pytest.mark.parametrize(
    ("a", "b", "K", "L", "cost", "cost_of_ignoring"),
    [
        (0, 0, [0.218659, 0.559787], [0.713353, 0.107098], 0.8134214, 0.8134214),
        (0.05, 0.2, [0.202771, 0.467601], [0.728732, 0.150964], 0.9250053, 0.9272842),
        (0.1, 4, [0.053678, 0.137498], [0.749456, 0.210245], 1.1258644, 1.2507932),
    ],
)
def test_values_of_a_separate_implementation(precision, a, b, K, L, cost, cost_of_ignoring):
    found, tolerance = jm.lqg(plant(a, b), 1, 1), 1e-6 if precision == np.float64 else 1e-4
    assert found.K.dtype == precision
    np.testing.assert_allclose(np.r_[found.K[0], found.L[:, 0], found.cost], [*K, *L, cost], atol=tolerance)
    assert jm.lqg_cost(plant(a, b), jm.lqg(plant(0, 0), 1, 1), 1, 1) == pytest.approx(cost_of_ignoring, abs=tolerance)


def test_without_multiplicative_noise_it_is_python_control(rng):
    for _ in range(10):
        dynamics, sensors = rng.normal(size=(2, 2)), rng.normal(size=(1, 2))
        observed = plant(0, 0, dynamics, sensors, D=0.3)
        found = jm.lqg(observed, 1, 0.5)
        K, _, poles = control.dlqr(dynamics, B, np.eye(2), 0.5)
        L, _, filter_poles = control.dlqe(dynamics, np.eye(2), sensors, 0.1 * np.eye(2), 0.05)
        assert_close(found.K, K, 1e-8)
        assert_close(found.L, L, 1e-8)
        loop = control.feedback(jm.to_control(observed, 0.1), jm.to_control(found, 0.1), sign=1)
        assert_close(np.poly(loop.poles()).real, np.poly(np.r_[poles, filter_poles]).real, 1e-6)


def test_cost_and_means_match_monte_carlo_and_the_loop_follows_its_equations(key):
    observed, count, target = rig(), 20_000, np.array([1.0, -0.5])
    found = jm.lqg(observed, C.T @ C, 0.3, target=[1.0, -0.5])
    rollouts = jm.simulate(key, observed, jm.InputDesign(np.zeros((80, 1))), count, gain=found, initial_state=[3, 0])
    y, u = np.asarray(rollouts.states)[:, :-1], np.asarray(rollouts.inputs)
    state = np.asarray(found.initial_state)
    for t in range(10):
        assert_close(u[0, t], found.feedforward - found.K @ state, 1e-9)
        state = found.F @ state + found.L @ y[0, t]
    measured = (y - 0.2 * u - 20)[:, :, 0]
    costs = (measured[:, -1] - target[0]) ** 2 - 0.05 + 0.3 * u[:, -1, 0] ** 2
    pairs = (costs, found.cost), (y[:, -1], found.mean_output), (u[:, -1], found.mean_input), (measured[:, 0], 3)
    for samples, expected in pairs:
        assert abs(samples.mean() - expected) < 5 * samples.std() / count**0.5


def test_no_compensator_of_its_order_does_better_at_a_set_point():
    observed, options = rig(), {"target": [2.0, 0.0]}
    found = jm.lqg(observed, 1, 0.3, **options)

    def cost(entries):
        F, L, K, feedforward = np.split(entries, [4, 6, 8])
        other = jm.Compensator(F.reshape(2, 2), L[:, None], K[None], feedforward=feedforward)
        return min(float(jm.lqg_cost(observed, other, 1, 0.3, **options)), 1e6)

    start = np.r_[found.F.ravel(), found.L.ravel(), found.K.ravel(), found.feedforward]
    assert cost(start) == pytest.approx(float(found.cost))
    slopes = [(cost(start + step) - cost(start - step)) / 2e-6 for step in 1e-6 * np.eye(9)]
    assert np.abs(slopes).max() < 1e-6
    assert scipy.optimize.minimize(cost, 0.9 * start, options={"maxiter": 10}).fun > found.cost - 1e-9
    # The noise grows with the operating point, so the gains depend on it.
    assert np.abs(found.L - jm.lqg(observed, 1, 0.3).L).max() > 0.01


@pytest.mark.slow
def test_an_output_is_held_at_its_target():
    found = jm.lqg(rig(0, 0), C.T @ C, 0.3, output_target=[45], input_target="mean")
    assert found.mean_output[0] == pytest.approx(45)
    assert jm.lqg(rig(0, 0), C.T @ C, 0.3, output_target=[45]).mean_output[0] < 44.9


def test_an_input_to_spare_does_not_hold_up_the_solution(rng):
    for _ in range(5):
        system = jm.System(A, rng.normal(size=(2, 2)), additive_covariance=1e-4 * np.eye(2))
        observed = jm.ObservedSystem(system, C, 1e-3)
        found, at_rest = (jm.lqg(observed, C.T @ C, 1, output_target=[y], input_target="mean") for y in (1, 0))
        assert found.ok
        assert found.mean_output[0] == pytest.approx(1)
        # Without multiplicative noise, the set point has no say in the gains.
        assert found.diagnostics.iterations == at_rest.diagnostics.iterations
        assert_close(found.K, at_rest.K)


@pytest.mark.slow
def test_an_output_without_a_static_gain_takes_no_input(precision):
    sensors = np.array([[1.0, -0.5]])
    found = jm.lqg(
        plant(0, 0, [[0.6, 0.2], [0, 0.8]], sensors), sensors.T @ sensors, 0.1, output_target=1, input_target="mean"
    )
    assert abs(found.mean_input[0]) < 1
    assert abs(found.mean_output[0]) < 1e-4


@pytest.mark.slow
def test_a_compensator_of_another_order_and_in_other_coordinates(tmp_path):
    observed = plant(0.05, 0.2)
    found, T = jm.lqg(observed, 1, 1), np.array([[2.0, 1, 0], [0, 1, 3], [1, 0, 1]])
    F, L, K = np.pad(found.F, (0, 1)), np.pad(found.L, [(0, 1), (0, 0)]), np.pad(found.K, [(0, 0), (0, 1)])
    other = jm.Compensator(T @ F @ np.linalg.inv(T), T @ L, K @ np.linalg.inv(T))
    assert jm.lqg_cost(observed, other, 1, 1) == pytest.approx(float(found.cost))
    assert jm.lqg_cost(observed, other.replace(K=30 * other.K), 1, 1) == np.inf
    for record in (found, other):
        jm.save(tmp_path / "saved", record)
        assert_identical(jm.load(tmp_path / "saved"), record)


@pytest.mark.parametrize(
    ("observed", "reason"),
    [
        (plant(0, 0, A=np.diag([1.2, 0.5])), "out of the inputs' reach"),
        (plant(0, 0, A=np.diag([0.5, 1.2])), "sensors do not see"),
        (plant(0, 4, A=[[1.3, 1], [0, 0.5]]), "too much multiplicative noise"),
        (plant(0, 0, A=[[1, 1], [0, 0.5]], W=0), "on the unit circle"),
    ],
)
def test_a_plant_that_no_compensator_holds_is_flagged(observed, reason):
    with pytest.warns(jm.ResultWarning, match=reason):
        assert not jm.lqg(observed, 1, 1).ok


@pytest.mark.slow
@pytest.mark.compiles_long
def test_gradients_agree_with_finite_differences():
    def figure(t, b):
        observed = jax.tree.map(lambda leaf: leaf * (1 + t), rig())
        observed = observed.replace(system=observed.system.replace(noise_B=jm.DirectionalNoise([B], b[None])))
        found = quietly(jm.lqg, observed, 1 + t, 0.3, target=[1 - t, 0.0])
        return found.cost + found.K.sum() + jm.lqg_cost(rig(), found, 1, 1)

    slope, b = jax.jit(jax.grad(figure)), np.array(0.1)
    assert_close(slope(0.0, b), (figure(1e-6, b) - figure(-1e-6, b)) / 2e-6, 1e-6)
    assert_finite(slope(0.5, 40 * b))


@pytest.mark.study
def test_from_data_to_the_cost_on_the_true_plant(key):
    truth = plant(0, 0).replace(D=None)
    rollouts = jm.simulate(key, truth, jm.InputDesign(np.zeros((1500, 1)), np.ones((1500, 1, 1))), 1)

    def cost(t):
        data = rollouts.replace(states=rollouts.states * (1 + t) + t * np.roll(rollouts.states, 1, axis=1))
        observed = jm.fit_outputs(data, n_states=2, multiplicative=False).system
        found = jm.lqg(observed, observed.C.T @ observed.C, 0.3, output_target=[1.0])
        return jm.lqg_cost(truth, found, C.T @ C, 0.3, output_target=[1.0])

    assert_close(jax.grad(cost)(0.1), (cost(0.11) - cost(0.09)) / 0.02, 2e-2)


def test_bad_arguments(key):
    observed, wide = plant(0, 0), jm.Compensator([[0.0]], [[1.0, 1.0]], [[1.0]])
    for call, message in (
        (lambda: jm.lqg(observed.system, 1, 1), "must be of type ObservedSystem"),
        (lambda: jm.lqg(observed, 1, 1, target=[1, 0], output_target=[1]), "not both"),
        (lambda: jm.lqg(observed, 1, 1, target=[1]), "target has shape"),
        (lambda: jm.lqg(observed, 1, 1, output_target=[np.inf]), "must be finite"),
        (lambda: jm.lqg(observed, 1, 1, input_target="free"), "input_target must be"),
        (
            lambda: jm.lqg(jm.ObservedSystem(observed.system, [[1, 0], [2, 0]], 1), 1, 1, output_target=1),
            "on each other",
        ),
        (lambda: jm.lqg_cost(observed, wide, 1, 1), "compensator.L has shape"),
        (lambda: jm.Compensator(np.eye(2), [[1.0]], [[1.0]]), "L has shape"),
        (lambda: jm.simulate(key, observed.system, jm.InputDesign(np.zeros((5, 1))), 1, gain=wide), "needs sensors"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(("load", "deaf"), [(1e-16, True), (1e-4, False)])
def test_a_filter_that_ignores_its_sensor_gets_a_caution(load, deaf):
    tank = jm.ObservedSystem(jm.System([[1.0]], [[0.1]], additive_covariance=[[load]]), [[1.0]], 0.01)
    compensator = jm.lqg(tank, 1.0, 1.0, output_target=[2.0])
    assert compensator.ok
    assert ("Caution: It all but ignores its sensors" in compensator.summary()) == deaf
    assert_close(1 - compensator.diagnostics.filter_radius, (load / 0.01) ** 0.5, 0.06)
