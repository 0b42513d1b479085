"""What a trace finds of the eigenvalues without an eigenvalue routine, beside LAPACK in float64."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxmals._core.spectrum import count_inside, spectral_radius

N = 5
radii_of = jax.jit(jax.vmap(spectral_radius))


def turned(rng, matrix):
    turn = np.linalg.qr(rng.normal(size=matrix.shape))[0]
    return turn @ matrix @ turn.T


def in_odd_units(rng, matrix):
    units = 10 ** rng.uniform(-6, 6, len(matrix))
    return matrix * units[:, None] / units


def chain(pole):
    return pole * np.eye(N) + np.eye(N, k=1)


WELL_CONDITIONED = {
    "random": lambda rng: rng.normal(size=(N, N)),
    "odd units": lambda rng: in_odd_units(rng, rng.normal(size=(N, N))),
    "huge": lambda rng: 1e30 * rng.normal(size=(N, N)),
    "tiny": lambda rng: 1e-30 * rng.normal(size=(N, N)),
    "sampled fast": lambda rng: scipy.linalg.expm(1e-4 * rng.normal(size=(N, N))),
    "all on a circle": lambda rng: in_odd_units(rng, np.roll(np.eye(N), 1, 0)),
    "integrators": lambda rng: chain(rng.uniform(0.01, 1)),
    "a dead time": lambda rng: chain(0).T + np.diag([rng.uniform(0.001, 0.1)] + [0] * (N - 1)),
}


@pytest.mark.parametrize("kind", WELL_CONDITIONED)
def test_the_radius_is_lapacks(rng, precision, kind):
    matrices = np.array([WELL_CONDITIONED[kind](rng) for _ in range(10)], precision)
    expected = np.abs(np.linalg.eigvals(matrices.astype(float))).max(1)
    np.testing.assert_allclose(radii_of(matrices), expected, rtol=200 * np.finfo(precision).eps)


def test_a_defective_eigenvalue_is_as_exact_as_its_rounding_allows(rng, precision):
    """Rounding moves the eigenvalue of a Jordan block of five by its fifth root. Plain squaring is far worse."""
    matrices = np.array([turned(rng, chain(0.9)) for _ in range(10)], precision)
    np.testing.assert_allclose(radii_of(matrices), 0.9, atol=2 * np.finfo(precision).eps ** (1 / N))


def test_zero_and_what_is_not_finite(precision):
    spoilt = [np.where(chain(0), value, np.eye(N)) for value in (np.nan, np.inf)]
    matrices = np.array([np.zeros((N, N)), chain(0), *spoilt] + [np.eye(N)] * 6, precision)
    np.testing.assert_array_equal(radii_of(matrices)[:4], [0, 0, np.nan, np.nan])


def test_powers_that_underflow_give_no_radius_that_is_too_small():
    barely_a_cycle = 0.99 * np.eye(40) + np.eye(40, k=1) + 1e-30 * np.eye(40, k=-39)
    assert 0.99 <= jax.jit(spectral_radius)(barely_a_cycle.astype(np.float32)) < 2


def test_eigenvalues_are_counted_inside_circles(rng, precision):
    angle = 0.7
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    matrix = turned(rng, scipy.linalg.block_diag(1.0002 * rotation, -0.9996, 1.0, 0.3, 2.0)).astype(precision)
    radii = np.array([0.2, 0.9995, 0.9999, 1.0001, 1.0003, 3], precision)
    assert jax.jit(count_inside)(matrix, radii, precision(1e-4)).tolist() == [0, 1, 2, 3, 5, 6]
