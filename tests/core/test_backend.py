import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from jaxmals._core import arrays, blocks, linalg, loops
from jaxmals._core.backend import at_once, compiled, on_numpy, xp
from tests.support import assert_close, assert_trees_close, compilations

both_ways = pytest.mark.parametrize("way", [at_once(), compiled()], ids=["at_once", "compiled"])


@at_once(lambda values: len(values) < 5)
def doubled(values):
    return 2 * xp.asarray(values), xp.array(on_numpy())


def test_only_small_concrete_work_runs_at_once():
    small, large = jax.device_put((np.ones(2, np.float32), np.ones(5, np.float32)))
    with compilations() as programs:
        value, ran_at_once = doubled(small)
    assert ran_at_once
    assert not programs
    assert isinstance(value, jax.Array)
    assert value.dtype == np.float32
    assert not doubled(large)[1]
    assert not jax.jit(lambda: doubled(small))()[1]
    assert not jax.vmap(doubled)(small[None])[1].any()


def test_a_result_stays_on_the_device_of_its_data():
    device = jax.devices()[2]
    assert doubled(jax.device_put(np.ones(2), device))[0].devices() == {device}


def test_code_on_numpy_gets_numpy_from_a_compiled_pass():
    @at_once()
    def steering(values):
        result, ran_at_once = doubled(values)
        return type(result) is np.ndarray, ran_at_once, on_numpy()

    assert [bool(flag) for flag in steering(np.ones(5))] == [True, False, True]


def test_an_error_or_another_thread_leaves_nothing_behind():
    seen, before = [], threadpool_info()

    @at_once()
    def failing():
        other = threading.Thread(target=lambda: seen.append(on_numpy()))
        other.start()
        other.join()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        failing()
    assert seen == [False]
    assert not on_numpy()
    assert threadpool_info() == before


@both_ways
def test_a_singular_matrix_or_a_subnormal_divisor_raises_nothing(way):
    assert not np.isfinite(way(lambda zeros: xp.linalg.solve(zeros, zeros + 1))(np.zeros((2, 2)))).any()
    assert way(linalg.safe_divide)(np.float64(1), np.float64(1e-320)) == 0


@both_ways
def test_slopes_are_the_derivatives(rng, way):
    point, weights = rng.normal(size=3), rng.normal(size=(3, 3))

    def square(vector):
        return linalg.outer(vector, vector**2)

    expected = np.moveaxis(jax.jacfwd(square)(point), -1, 0)
    assert_close(way(lambda point: arrays.slopes(square, point))(point), expected, 1e-14)
    assert_close(
        way(lambda point: arrays.with_pull_back(square, point)[1](weights))(point), np.sum(expected * weights, (1, 2))
    )


@both_ways
def test_loops_and_blocks(way):
    def run(values):
        sums = loops.scan(lambda total, value: (total + value,) * 2, values[0] * 0, values, reverse=True)[1]
        halved = loops.repeat_while(lambda value: value > 1, lambda value: value / 2, values[-1], most=2)
        return sums, halved, blocks.scan_blocks(lambda items, live: ((items * live).sum(), 2 * items * live), 23, 5)

    assert_trees_close(way(run)(jnp.array([1.0, 2, 16])), (np.array([19.0, 18, 16]), 4.0, (253, np.arange(0, 46, 2))))


def test_lengths_are_padded_to_a_few_and_by_less_than_half():
    counts = np.arange(17, 5000)
    lengths = np.array([blocks.padded_length(int(count)) for count in counts])
    assert np.all((counts <= lengths) & (lengths < 1.5 * counts))
    assert len(set(lengths)) == 17
