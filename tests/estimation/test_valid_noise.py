import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmals as jm
from jaxmals.estimation.core.valid_noise import nearest_covariance
from tests import reference
from tests.support import assert_close, assert_fields_close, covariance, full_system


@pytest.mark.parametrize("rank", [1, 2, None])
def test_a_valid_member_of_the_class_is_found(key, rng, rank):
    system = full_system(rng, 3, 2, rank)
    valid = jm.mals(jm.exact_moments(system, jm.random_design(key, 30, 2))).system
    assert_fields_close(valid, system, 1e-6)
    assert np.linalg.eigvalsh(valid.noise_A.covariance)[0] > -1e-14
    if rank == 1:
        assert np.linalg.eigvalsh(jm.algebra.covariance_family(system.reduced_A))[0] < -1e-4


def test_without_a_valid_member_the_nearest_is_found(rng):
    target = reference.reduced(covariance(rng, 4, 2, 1) - 0.5 * np.eye(4), 2, 2)
    weights = np.outer([1, 2**0.5, 1], [1, 2**-0.5, 1])

    def distance(C):
        return np.sum((weights * (reference.reduced(C, 2, 2) - target)) ** 2)

    best = minimize(lambda L: distance(L.reshape(4, 4) @ L.reshape(4, 4).T), rng.normal(size=16), tol=1e-8).x.reshape(
        4, 4
    )
    found = np.asarray(nearest_covariance(target, np.ones(2), np.ones(2)))
    assert np.linalg.eigvalsh(found)[0] > -1e-14
    assert distance(found) <= distance(best @ best.T) + 1e-9
    assert_close(reference.reduced(found, 2, 2) - target, reference.reduced(best @ best.T, 2, 2) - target, 1e-3)
