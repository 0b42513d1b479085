import jax
import numpy as np
import pytest

from jaxmals._core.loops import repeat_while


@pytest.mark.parametrize(("most", "steps"), [(3, 3), (50, 7)])
def test_a_bounded_loop_ends_early_and_has_derivatives_in_both_modes(most, steps):
    def grown(rate):
        return repeat_while(lambda x: x < 100, lambda x: rate * x, jax.numpy.ones(()), most=most)

    assert grown(2.0) == 2**steps
    assert jax.grad(grown)(2.0) == jax.jacfwd(grown)(2.0) == steps * 2 ** (steps - 1)


def test_a_batch_of_bounded_loops_in_reverse_mode():
    """Each member ends after its own number of steps."""

    def grown(rate):
        return repeat_while(lambda x: x < 100, lambda x: rate * x, jax.numpy.ones(()), most=50)

    rates, steps = np.array([[2.0, 4.0], [3.0, 11.0]]), np.array([[7, 4], [5, 2]])
    slopes = jax.grad(lambda rates: jax.vmap(jax.vmap(grown))(rates).sum())(rates)
    np.testing.assert_allclose(slopes, steps * rates ** (steps - 1))
