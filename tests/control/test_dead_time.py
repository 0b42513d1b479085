"""The solvers that leave a line of waiting inputs out, against those that take it as ordinary states."""

import jax
import numpy as np
import pytest
from scipy import linalg, signal

import jaxmals as jm
from jaxmals.control import output_feedback, probability
from jaxmals.control.delay_lines import delay_lines
from jaxmals.model.compensator import joined
from jaxmals.model.delay import DelayLine
from tests.support import assert_close, assert_fields_close, directional_system, scalar_noises


def late(plant, delay):
    return DelayLine.around(plant.n_states, delay, np.ones(len(delay)), np.ones(len(delay))).before(plant)


def noisy_plant(rng, **sensors):
    system = directional_system(rng, 2, 2, offset=[0.3, -0.2], additive_covariance=0.1 * np.eye(2))
    return jm.ObservedSystem(system, np.eye(2) + 0.2 * rng.normal(size=(2, 2)), 0.05, output_offset=[1, 2], **sensors)


def disturbed(observed):
    plant = observed.system
    return observed.replace(system=plant.replace(additive_covariance=plant.additive_covariance + plant.B @ plant.B.T))


GAIN_NOISE = jm.DirectionalNoise([np.eye(2)], [0.02])
CASES = {
    "equal": lambda rng: (late(noisy_plant(rng), (3, 3)), None, {}),
    "unequal": lambda rng: (late(noisy_plant(rng), (2, 5)), None, {"output_target": [3, 1]}),
    "one late": lambda rng: (late(noisy_plant(rng), (0, 4)), None, {"output_target": [3, 1], "input_target": "mean"}),
    "line weighed": lambda rng: (late(noisy_plant(rng), (4, 2)), 1.0, {}),
    "feedthrough": lambda rng: (late(noisy_plant(rng, D=0.3 * np.eye(2)), (3, 4)), None, {"output_target": [3, 1]}),
    "noisy sensors": lambda rng: (late(noisy_plant(rng, noise_C=GAIN_NOISE), (3, 1)), None, {}),
    "disturbed": lambda rng: (disturbed(late(noisy_plant(rng), (3, 4))), None, {}),
    "integral": lambda rng: (late(noisy_plant(rng), (3, 2)), None, {"output_target": [3, 1], "integral": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_lqg_is_that_of_the_whole_model(rng, monkeypatch, case):
    observed, Q, options = CASES[case](rng)
    Q = observed.C.T @ observed.C if Q is None else Q
    shortened, of = [], output_feedback.Shortened.of
    monkeypatch.setattr(output_feedback.Shortened, "of", lambda *given: shortened.append(of(*given)) or shortened[-1])
    found = jm.lqg(observed, Q, 0.5, **options)
    assert all(short.observed.n_states < observed.n_states for short in shortened)
    monkeypatch.setattr(output_feedback.Shortened, "of", lambda *_: None)
    expected = jm.lqg(observed, Q, 0.5, **options)
    assert found.ok
    assert_fields_close(found, expected, 1e-6, ("F", "K", "L", "feedforward", "cost", "mean_output", "mean_input"))
    assert_close(found.diagnostics.radius, expected.diagnostics.radius, 1e-5)


def test_behind_a_long_dead_time_it_is_the_predictor_of_the_plain_regulator():
    plant = jm.ObservedSystem(jm.System([[0.99]], [[0.2]], additive_covariance=[[0.1]]), [[1.0]], 0.1)
    observed = late(plant, (150,))
    found = jm.lqg(observed, observed.C.T @ observed.C, 0.1)
    P = linalg.solve_discrete_are(0.99, 0.2, 1.0, 0.1).item()
    plain = 0.2 * P * 0.99 / (0.1 + 0.04 * P)
    assert found.ok
    assert_close(found.K[0], plain * np.r_[0.99**150, 0.2 * 0.99 ** np.arange(150)], 1e-9)


def test_only_states_that_merely_wait_make_a_line(rng):
    observed = jax.device_get(late(noisy_plant(rng), (3, 2)))
    assert delay_lines(observed) == [[2, 3, 4], [5, 6]]
    assert delay_lines(observed._with(C=observed.C + (np.arange(7) == 3))) == [[2, 3], [5, 6]]
    leaking = observed.system._with(A=observed.system.A + 0.1 * np.diag(np.arange(7) == 6))
    assert delay_lines(observed._with(system=leaking)) == [[2, 3, 4], [5]]


def test_another_plant_has_the_cost_of_the_whole_loop(rng, monkeypatch):
    plant = noisy_plant(rng)
    observed, other = late(plant, (4, 2)), late(plant.replace(C=1.1 * plant.C), (4, 2))
    Q = observed.C.T @ observed.C
    compensator = jm.lqg(observed, Q, 1.0, output_target=[3, 1], integral=True)
    found = jm.lqg_cost(other, compensator, Q, 1.0, output_target=[3, 1])
    monkeypatch.setattr(output_feedback.Shortened, "of", lambda *_: None)
    assert_close(found, jm.lqg_cost(other, compensator, Q, 1.0, output_target=[3, 1]), 1e-8)


@pytest.mark.parametrize("size", [0.5, 6.0])
def test_the_radius_under_narrow_noise_is_the_dense_one(rng, size):
    plant = noisy_plant(rng)
    observed = late(plant, (6, 4))
    whole, K = jax.device_get(joined(observed, jm.lqg(observed, 1.0, 1.0)))
    system = whole.system.replace(noise_A=whole.system.noise_A.replace(variances=size * whole.system.noise_A.variances))
    to_z = np.vstack([np.eye(system.n_states), -K])
    parts = np.concatenate([np.hstack([system.A, system.B])[None], scalar_noises(system)]) @ to_z
    expected = np.abs(np.linalg.eigvals(sum(np.kron(part, part) for part in parts))).max()
    assert_close(jm.mean_square_radius(system, K), expected, 1e-7)


@pytest.mark.slow
def test_the_probability_of_stability_is_that_of_the_whole_loop(key, rng, monkeypatch):
    u, w, v = rng.normal(size=(3, 300))
    y = signal.lfilter([0, 0, 0, 0, 0.2], [1, -0.9], u * (1 + 0.7 * w)) + 0.05 * v
    estimate = jm.fit_outputs(jm.Rollouts(y, u), n_states=1, delay=3, multiplicative=True)
    system = estimate.system
    designed = jm.lqg(system, system.C.T @ system.C, 1e-3)
    # A louder filter takes the loop to the edge, where about half of the draws fail.
    louder = [designed._with(L=factor * designed.L) for factor in np.linspace(1, 4, 61)]
    edge = next(each for each in louder if np.isinf(jm.lqg_cost(system, each, 1.0, 1.0)))
    found = jm.stability_probability(key, estimate, edge, n_samples=200)
    monkeypatch.setattr(probability, "through_own_lines", lambda *_: None)
    assert 0.1 < found < 0.9
    assert_close(found, jm.stability_probability(key, estimate, edge, n_samples=200))
