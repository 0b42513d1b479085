import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmals._core import batched, blocks, linalg
from tests.support import assert_close, covariance


@given(st.integers(1, 6), st.integers(0, 2**31))
def test_psd_factor_at_any_rank_and_in_any_units(rank, seed):
    rng = np.random.default_rng(seed)
    units, C = 10.0 ** rng.uniform(-6, 6, 6), covariance(rng, 6, rank)
    L = np.asarray(jax.jit(linalg.psd_factor)(C * np.outer(units, units))) / units[:, None]
    assert_close(L @ L.T, C, 1e-11)


@pytest.mark.parametrize("eigenvalues", [[2, 2, -1], [1, -3, -3], [1, 2, 3]])
def test_clipping_has_the_right_derivative_at_repeated_eigenvalues(rng, eigenvalues):
    turn, change = np.linalg.qr(rng.normal(size=(3, 3)))[0], covariance(rng, 3)
    matrix, clip = turn * eigenvalues @ turn.T, jax.jit(linalg.clip_to_psd)
    difference = (clip(matrix + 1e-6 * change) - clip(matrix - 1e-6 * change)) / 2e-6
    assert_close(jax.jvp(clip, (matrix,), (change,))[1], difference, 1e-6)


@given(st.integers(1, 300), st.integers(0, 40))
def test_windows_start_evenly_and_cover_everything(count, most):
    starts, length = blocks.even_windows(count, most)
    assert not (starts % 2).any()
    assert {k for start in starts for k in range(start, start + length)} == set(range(count))


@pytest.mark.parametrize("n", [1, 5])
def test_inverses_by_halves_are_those_of_numpy(rng, n):
    matrices = np.stack([covariance(rng, n, 2 * n) for _ in range(3)])
    inverses, pivots = jax.jit(batched.invert_definite)(matrices.T)
    assert_close(inverses.T, np.linalg.inv(matrices))
    assert_close(pivots.prod(0), np.linalg.det(matrices))
