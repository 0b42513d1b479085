import numpy as np
import pytest

import jaxmals as jm
from jaxmals.model.delay import DelayLine
from tests.filtering.test_kalman import observed_system
from tests.support import ADDITIVE, assert_close, covariance, full_system


@pytest.mark.parametrize("delay", [(3, 0), (2, 20)])
def test_a_line_predicts_as_the_plant_does_on_moved_inputs(rng, delay):
    system = full_system(rng, 2, 2, **ADDITIVE).replace(noise_AB=jm.CovarianceNoise(covariance(rng, 8) / 100, (2, 4)))
    on_C = jm.CovarianceNoise(covariance(rng, 4) / 100, (2, 2))
    plant = observed_system(rng, system, feedthrough=True).replace(noise_C=on_C)
    y, u = rng.normal(size=(2, 40, 2))
    moved = np.stack([np.r_[np.ones(steps), u[: 40 - steps, k]] for k, steps in enumerate(delay)], axis=1)
    whole = DelayLine.of(2, delay, np.ones(sum(delay)), np.zeros((sum(delay),) * 2)).before(plant)
    found, expected = jm.predict(whole, jm.Rollouts(y, u)), jm.predict(plant, jm.Rollouts(y, moved))
    assert_close(found.mean[0, :-1], expected.mean[0, :-1])
    assert_close(found.covariance[0, :-1], expected.covariance[0, :-1])


def test_a_long_dead_time_costs_the_regulator_only_its_wait():
    """The best gain acts on the predicted state, so its entry for the present state is the plain gain times Aᵈ."""
    plant = jm.ObservedSystem(jm.System([[0.95]], [[1.0]], additive_covariance=[[0.1]]), [[1.0]], 0.1)
    whole = DelayLine.of(1, (40,), np.zeros(40), np.eye(40)).before(plant)
    compensator = jm.lqg(whole, whole.C.T @ whole.C, 1.0)
    assert compensator.ok
    assert_close(compensator.K[0, 0], jm.lqg(plant, 1.0, 1.0).K[0, 0] * 0.95**40, 1e-8)
