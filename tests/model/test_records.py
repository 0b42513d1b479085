import dataclasses

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core.precision import enable_x64
from tests import reference
from tests.support import assert_close, covariance

EYE, COLUMN = np.eye(2), np.ones((2, 1))


def test_noise_converts_either_way(rng):
    noise = jm.CovarianceNoise(covariance(rng, 6, rank=2), (3, 2))
    directional = noise.as_directional()
    assert np.sum(directional.variances > 1e-12) == 2
    assert_close(directional.as_covariance().covariance, noise.covariance)
    assert_close(directional.reduced, reference.reduced(np.asarray(noise.covariance), 3, 2))


def test_entrywise_directions_run_in_vec_order():
    directions = jm.Directions.entrywise(3, 2)
    assert_close(jm.DirectionalNoise(directions.B, np.arange(6)).covariance, np.diag(np.arange(6.0)))
    assert directions.A.shape == (9, 3, 3)


def test_records_are_immutable_pytrees_that_own_their_data():
    A = np.eye(2)
    system = jm.System(A, [[1], [0]], None, jm.DirectionalNoise([[[1], [1]]], [2]))
    A[0, 0] = 7
    assert system.A[0, 0] == 1
    assert {leaf.dtype for leaf in jax.tree.leaves(system)} == {np.dtype(float)}
    assert system.directions.A.shape == (0, 2, 2)
    assert jm.examples.two_state().directions is None
    with pytest.raises(dataclasses.FrozenInstanceError):
        system.A = A
    assert jax.grad(lambda s: -s.noise_B.variances.sum())(system).noise_B.variances.tolist() == [-1]


def test_dtype_follows_the_arrays_and_lists_follow_them():
    assert jm.System(np.eye(2, dtype=np.float32), [[1.0], [0.0]]).B.dtype == np.float32
    with enable_x64(False):
        assert jm.System(EYE, COLUMN).A.dtype == np.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.System(COLUMN, EYE), r"A has shape \(2, 1\)"),
        (lambda: jm.System(EYE, COLUMN.T), r"B has shape \(1, 2\), expected \(n=2, m\)"),
        (lambda: jm.System(EYE, COLUMN, np.eye(4)), "noise_A must be of type CovarianceNoise"),
        (lambda: jm.System(EYE, COLUMN, None, jm.CovarianceNoise(EYE, (1, 2))), "noise_B has shape"),
        (lambda: jm.System(EYE * np.nan, COLUMN), "A must be finite"),
        (lambda: jm.System(EYE * 1j, COLUMN), "A must hold real numbers"),
        (lambda: jm.System(EYE, COLUMN, additive_covariance=-EYE), "additive_covariance must be positive"),
        (lambda: jm.CovarianceNoise(EYE, (2, 2)), r"covariance has shape \(2, 2\)"),
        (lambda: jm.CovarianceNoise([[1, 0.5], [0, 1]], (2, 1)), "must be symmetric"),
        (lambda: jm.CovarianceNoise([[1, 2], [2, 1]], (2, 1)), "has the eigenvalue -1"),
        (lambda: jm.DirectionalNoise(EYE, [1, 1]), "directions has shape"),
        (lambda: jm.DirectionalNoise([EYE], [-1]), "must not be negative"),
        (lambda: jm.Directions([EYE], [COLUMN.T]), "directions B has shape"),
        (lambda: jm.InputDesign(np.ones((5, 2)), np.ones((2, 2, 5))), "factor has shape"),
        (lambda: jm.InputDesign.from_covariance(np.ones((5, 2)), -EYE), "positive semidefinite"),
        (lambda: jm.random_design(0, 5, 1), "key must be one random key"),
        (lambda: jm.random_design(jax.random.key(0), 5, 1, wishart_scale=-1), "wishart_scale"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_bad_arguments_raise(build, message, wrap):
    with pytest.raises(ValueError, match=message):
        wrap(build)()


def test_traced_bad_noise_turns_into_nan():
    assert np.isnan(jax.jit(lambda c: jm.CovarianceNoise(c, (2, 1)).reduced)(np.array([[1.0, 2], [2, 1]]))).all()
    assert np.isnan(jax.jit(lambda v: jm.DirectionalNoise([EYE], v).reduced)(-np.ones(1))).all()


def test_random_design_is_gaussian_and_wishart(key):
    count = 40_001
    design = jm.random_design(key, count, 3, mean_scale=2.0, wishart_scale=0.1)
    assert np.abs(np.cov(design.mean.T) - 4 * np.eye(3)).max() < 5 * 4 * (2 / count) ** 0.5
    spread = np.asarray(design.covariance)
    assert np.abs(spread.mean(0) - 0.3 * np.eye(3)).max() < 5 * 0.1 * (6 / count) ** 0.5
    assert_close(spread.var(0), 0.03 * (1 + np.eye(3)), 0.07)
    assert_close(jm.random_design(key, 5, 3, mean_scale=2.0).factor, design.factor[:5])


def test_design_from_singular_covariances(rng):
    covariances = np.stack([covariance(rng, 3, rank=1), np.zeros((3, 3)), np.eye(3)])
    assert_close(jm.InputDesign.from_covariance(np.zeros((3, 3)), covariances).covariance, covariances)
