import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmals._core.recurrence import solve_recurrence
from tests.support import assert_close


def step(x, item):
    """x ↦ M x for two states, where the item holds M row by row."""
    return (item.reshape(*item.shape[:-2], 2, 2, -1) * x[..., None, :, :]).sum(-2)


def by_loop(first, shifts, items):
    states = [first]
    for shift, item in zip(shifts, items, strict=True):
        states.append(step(states[-1], item) + shift)
    return np.array(states)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("steps", [1, 13])
def test_states_and_gradients_match_a_plain_loop(rng, parallel, steps):
    shapes = (2, 3), (steps, 2, 3), (steps, 4, 3)
    given, changes = ([0.5 * rng.normal(size=shape) for shape in shapes] for _ in range(2))
    weights = rng.normal(size=(steps + 1, 2, 3))

    def moved(t):
        return [array + t * change for array, change in zip(given, changes, strict=True)]

    def total(t):
        states = solve_recurrence(step, *moved(t), parallel)
        return jnp.sum(weights * states), states

    slope, states = jax.jit(jax.grad(total, has_aux=True))(0.0)
    assert_close(states, by_loop(*given))
    assert_close(slope, np.sum(weights * by_loop(*moved(1e-20j))).imag * 1e20)


def test_an_unstable_mode_that_nothing_excites_stays_at_zero():
    items = np.tile(np.array([0.5, 0, 0, 1e3])[:, None], (500, 1, 1))
    first, shifts = np.array([[1.0], [0]]), np.tile([[1.0], [0]], (500, 1, 1))
    states = jax.jit(solve_recurrence, static_argnums=(0, 4))(step, first, shifts, items, True)
    assert_close(states, by_loop(first, shifts, items))
