import jax
import numpy as np
import pytest

from jaxmals._core.krylov import solve_near_identity
from tests.support import assert_close


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
@pytest.mark.parametrize("kept", [3, 30])
def test_it_is_the_dense_solution(rng, size, kept):
    matrix, right = np.eye(20) + 0.08 * rng.normal(size=(20, 20)), size * rng.normal(size=20)
    solution, residual = jax.jit(lambda right: solve_near_identity(lambda x: x @ matrix.T, right, 1e-12, kept, 200))(
        right
    )
    assert residual <= 1e-12
    assert_close(solution / size, np.linalg.solve(matrix, right) / size, 1e-10)


def test_it_tells_how_far_it_got():
    """Only the first entry is in the matrix's range."""
    _, residual = solve_near_identity(lambda x: x * np.array([1.0, 0]), jax.numpy.array([3.0, 4]), 1e-12, 5, 10)
    assert residual == pytest.approx(0.8)
