import numpy as np
import pytest

import jaxmals as jm
from tests import reference
from tests.support import assert_close, assert_trees_close, full_system


def test_exact_moments_follow_the_kronecker_recursion(key, rng):
    system, design = full_system(rng, 3, 2), jm.random_design(key, 8, 2)
    parts = system.A, system.B, system.noise_A.covariance, system.noise_B.covariance, design.mean, design.covariance
    expected = reference.second_moments(*map(np.asarray, parts))
    assert_close(jm.exact_moments(system, design).state_second.reshape(9, 9), expected)


def test_sample_moments_and_their_merging(rng):
    x, u = rng.normal(size=(10, 5, 3)), rng.normal(size=(10, 4, 2))
    whole = jm.sample_moments(jm.Rollouts(x, u))
    assert_close(whole.cross[2], x[:, 2].T @ u[:, 2] / 10)
    assert_close(whole.input_second[3], u[:, 3].T @ u[:, 3] / 10)
    assert_close(whole.state_second[4], x[:, 4].T @ x[:, 4] / 10)
    first, second = (jm.sample_moments(jm.Rollouts(x[part], u[part])) for part in (slice(3), slice(3, None)))
    assert_trees_close(first.merge(second), whole)
    with pytest.raises(ValueError, match=r"other\.cross has shape"):
        first.merge(jm.sample_moments(jm.Rollouts(x[:, 1:], u[:, 1:])))
    with pytest.raises(ValueError, match=r"design\.mean has shape"):
        jm.sample_moments(jm.Rollouts(x, u), jm.InputDesign(np.ones((5, 2))))


def test_ragged_data_are_refused_with_a_pointer_to_fit():
    with pytest.raises(ValueError, match=r"jaxmals\.fit"):
        jm.sample_moments(jm.Rollouts.from_trials([[1, 2, 3], [4, 5]]))
