"""Systems and assertions that several test files use."""

import contextlib
import re
import warnings

import jax
import numpy as np
from scipy import stats

import jaxmals as jm

FIELDS = ("A", "B", "reduced_A", "reduced_B")
ADDITIVE = {"offset": [0.3, -0.2], "additive_covariance": [[0.1, 0.03], [0.03, 0.05]]}


def covariance(rng, size, rank=None, scale=0.05):
    factor = rng.normal(size=(size, rank or size))
    return scale * factor @ factor.T / factor.shape[1]


def nominal(rng, n, m):
    """A stable, well controllable pair."""
    A = 0.7 * np.roll(np.eye(n), 1, axis=0) + 0.05 * rng.normal(size=(n, n))
    return A, np.eye(n, m) + 0.15 * rng.normal(size=(n, m))


def full_system(rng, n, m, rank=None, **additive):
    noises = (jm.CovarianceNoise(covariance(rng, n * cols, rank), (n, cols)) for cols in (n, m))
    return jm.System(*nominal(rng, n, m), *noises, **additive)


def directional_system(rng, n, m, rank_one=False, **additive):
    def noise(count, cols):
        shapes = [(count, n, 1), (count, 1, cols)] if rank_one else [(count, n, cols)] * 2
        directions = rng.normal(size=shapes[0]) * rng.normal(size=shapes[1])
        return jm.DirectionalNoise(
            directions / np.linalg.norm(directions, axis=(1, 2), keepdims=True), rng.uniform(0.05, 0.1, count)
        )

    return jm.System(*nominal(rng, n, m), noise(3, n), noise(2, m), **additive)


def jitter():
    """An oscillator whose step of 0.5 varies by 0.35, which moves A and B along its continuous-time matrices."""
    F, G = np.array([[0.0, 1], [-1, -1]]), np.array([[0.0], [1]])
    noise = jm.DirectionalNoise([np.c_[F, G]], [0.35**2])
    return jm.System(np.eye(2) + 0.5 * F, 0.5 * G, noise_AB=noise, additive_covariance=0.01 * np.eye(2))


def joint_system(rng, n, m, full=False, **additive):
    """Noise on A, on B, and on both at once."""
    noise = jm.DirectionalNoise(rng.normal(size=(2, n, n + m)) / (n * (n + m)) ** 0.5, [0.15, 0.1])
    return directional_system(rng, n, m, **additive).replace(noise_AB=noise.as_covariance() if full else noise)


def scalar_noises(system):
    """The matrices Mₖ of [Ā B̄] = Σ pₖ Mₖ, for pₖ of unit variance."""
    n, m = system.B.shape
    found = [np.zeros((0, n, n + m))]
    for noise, padding in ((system.noise_A, (0, m)), (system.noise_B, (n, 0)), (system.noise_AB, (0, 0))):
        if noise is not None:
            values, vectors = np.linalg.eigh(noise.covariance)
            matrices = (vectors * np.sqrt(values.clip(0))).T.reshape(-1, *noise.shape[::-1]).mT
            found.append(np.pad(matrices, [(0, 0), (0, 0), padding]))
    return np.concatenate(found)


def experiment(key, system, horizon, n_rollouts, **options):
    k1, k2 = jax.random.split(key)
    design = jm.random_design(k1, horizon, system.n_inputs, dtype=jax.tree.leaves(system)[0].dtype)
    return jm.simulate(k2, system, design, n_rollouts, **options), design


def assert_close(actual, expected, tolerance=1e-10):
    """Equal to within this fraction of the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0), equal_nan=False
    )


def assert_fields_close(actual, expected, tolerance=1e-10, fields=FIELDS):
    for name in fields:
        assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def assert_same_optimum(actual, expected, fields):
    """Searches with other curvatures each end about a hundredth of a standard error from the optimum."""
    for name in fields:
        distance = np.abs(getattr(actual, name) - getattr(expected, name))
        assert np.all(distance < 0.03 * getattr(expected.stderr, name)), name
    assert_fields_close(actual.stderr, expected.stderr, 3e-3, fields)


def assert_standard_normal(scores, chance=1e-5):
    """Each column's root mean square is one, to within what its χ² distribution allows."""
    count, squares = len(scores), np.sum(np.square(scores), axis=0)
    assert np.all(stats.chi2.ppf(chance, count) < squares), np.sqrt(squares / count)
    assert np.all(squares < stats.chi2.isf(chance, count)), np.sqrt(squares / count)


def assert_trees_close(actual, expected, tolerance=1e-10):
    jax.tree.map(lambda a, b: assert_close(a, b, tolerance), actual, expected)


def assert_within_errors(estimate, system, fields=FIELDS):
    """No entry is more than five standard errors off, and these are finite."""
    for name in fields:
        assert np.isfinite(getattr(estimate.stderr, name)).all(), name
        truth = 0 if getattr(system, name) is None else getattr(system, name)
        assert np.all(np.abs(getattr(estimate, name) - truth) <= 5 * getattr(estimate.stderr, name)), name


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled meanwhile."""
    names, listening = [], True

    def listen(event, duration, **details):
        if listening and "backend_compile" in event:
            names.append(details.get("fun_name"))

    # The oldest JAX cannot remove a listener.
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        listening = False


def assert_finite(tree):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def words(summary):
    return " ".join(summary.split())


def heading(result):
    return words(result.summary().partition("\n\n")[0])


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        return function(*arguments, **options)


def assert_lowers_for_cuda(function, argument):
    """Call it in both precisions. A GPU rounds any product but one of float64, unless it asks otherwise."""
    module = jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert calls
    assert all(call.startswith(("cu", "Sharding")) for call in calls), calls
    assert not re.search(r"stablehlo\.(outfeed|infeed|send|recv)", module)
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products if line.count("f64>") < 3)
