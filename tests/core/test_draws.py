import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmals._core import draws

PAIRS, LANES = np.arange(2000, dtype=np.uint32), np.arange(250, dtype=np.uint32)


def test_bits_are_those_of_jax(rng):
    seed, counters = rng.integers(2**32, size=2, dtype=np.uint32), rng.integers(2**32, size=(2, 100), dtype=np.uint32)
    theirs = jax.extend.random.threefry_2x32(jnp.asarray(seed), counters.ravel())
    np.testing.assert_array_equal(np.ravel(jax.jit(draws.threefry)(seed, *counters)), theirs)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 2e-4)])
def test_normals_are_box_muller_to_rounding(key, dtype, tolerance):
    seed = draws.seed_of(key, draws.Stream.NORMAL)
    first, second = ((np.asarray(word) + 0.5) / 2**32 for word in jax.jit(draws.threefry)(seed, PAIRS[:, None], LANES))
    expected = np.sqrt(-2 * np.log(first)) * np.exp(2j * np.pi * second)
    found = jax.jit(draws.normals, static_argnums=3)(seed, PAIRS, LANES, dtype)
    assert found.dtype == dtype
    assert np.abs(found[::2] + 1j * found[1::2] - expected).max() < 2 * tolerance


def test_normals_are_standard_and_uncorrelated(key):
    z = np.asarray(
        jax.jit(draws.normals, static_argnums=3)(draws.seed_of(key, draws.Stream.NORMAL), PAIRS, LANES, float)
    )
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-5
    assert stats.binomtest(int(np.sum(np.abs(z) > 4)), z.size, 2 * stats.norm.sf(4)).pvalue > 1e-5
    for a, b in ((z[1:], z[:-1]), (z[:, 1:], z[:, :-1]), (z[1:] ** 2, z[:-1] ** 2)):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 5 / a.size**0.5
