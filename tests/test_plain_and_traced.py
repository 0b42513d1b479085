"""A plain call compiles nothing but passes over the data, and gives what the same call gives under a transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxmals as jm
from benchmarks import checks
from tests.support import (
    assert_close,
    assert_fields_close,
    assert_same_optimum,
    assert_trees_close,
    compilations,
    experiment,
    heading,
    quietly,
)

PLANT = jm.examples.two_state()
OBSERVED = jm.ObservedSystem(PLANT.replace(additive_covariance=0.1 * np.eye(2)), [[1.0, 0.3]], 0.1)
KNOWN = {"known_A": [[np.nan, 0.2], [np.nan, np.nan]], "directions": jm.Directions.entrywise(2, 1), "refinements": 0}


def record(rng, rows):
    u, w, v = rng.normal(size=(3, rows))
    return jm.Rollouts(signal.lfilter([0, 0.5], [1, -0.8], u + 0.3 * w) + 0.2 * v, u)


def assert_of_type(tree, dtype):
    for path, leaf in jax.tree.leaves_with_path(tree):
        assert isinstance(leaf, jax.Array), path
        assert leaf.dtype.kind != "f" or leaf.dtype == dtype, path


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_small_work_compiles_nothing_and_keeps_the_type(rng, dtype):
    rollouts = jm.Rollouts(*(series.astype(dtype) for series in checks.experiment(rng, shape=(37, 19))))
    known = KNOWN | {"directions": jax.tree.map(lambda side: side.astype(dtype), KNOWN["directions"])}
    with compilations() as programs:
        estimates = [jm.fit(rollouts), jm.fit(rollouts, **known), jm.fit_network(rollouts, symmetric=False)]
        assert all(estimate.summary() for estimate in estimates)
        system = estimates[0].system
        observed = jm.ObservedSystem(system, np.eye(2, dtype=dtype), 0.1)
        others = (
            jm.lqr(system, 1.0, 1.0, target=1.0),
            jm.lqg(observed, 1.0, 1.0, output_target=[1.0, np.nan]),
            jm.mean_square_radius(system),
            jm.predict(system, rollouts, steps=2).deviations,
            jm.estimate_states(observed, rollouts, smooth=True),
            [jm.log_likelihood(model, rollouts) for model in (system, observed)],
            estimates[1].stderr.reduced_A,
        )
    assert programs == []
    assert_of_type((estimates, others), dtype)


@pytest.mark.usefixtures("optimised")
def test_fit_outputs_compiles_one_pass_at_most_which_records_of_like_length_share(key, rng):
    first, *others = (jax.tree.map(lambda a: a.astype(np.float32), record(rng, rows)) for rows in (380, 300, 257))
    with compilations() as programs:
        estimate = jm.fit_outputs(first, n_states="auto", multiplicative=False)
        assert estimate.summary()
    assert programs == []
    assert_of_type((estimate, estimate.sample(key, 3)), np.float32)
    with compilations() as programs:
        assert all(jm.fit_outputs(each, n_states=1, multiplicative=True).ok for each in (first, *others))
    assert len(programs) <= 1


def test_fit_under_jit(key):
    rollouts, _ = experiment(key, PLANT, 12, 100)
    rollouts = rollouts.replace(states=rollouts.states.at[7, 5, 1].set(-999).at[9, 3].set(np.nan))
    traced, plain = (
        jax.jit(lambda data: jm.fit(data, drop_outliers=True))(rollouts),
        jm.fit(rollouts, drop_outliers=True),
    )
    # The regressions' singular values depend on how a repeated eigenvalue happens to be split.
    traced = traced.replace(diagnostics=traced.diagnostics.replace(noise=plain.diagnostics.noise))
    assert plain.diagnostics.outliers.count > 0
    assert_trees_close(traced, plain, 1e-6)
    assert [leaf.dtype for leaf in jax.tree.leaves(traced)] == [leaf.dtype for leaf in jax.tree.leaves(plain)]


@pytest.mark.slow
@pytest.mark.compiles_long
@pytest.mark.parametrize("options", [{}, KNOWN], ids=["default", "known"])
def test_fit_under_vmap(key, options):
    each = [experiment(key, PLANT, 12, 200)[0] for key in jax.random.split(key, 2)]
    batch = jax.vmap(lambda data: jm.fit(data, **options))(jax.tree.map(lambda *leaves: jnp.stack(leaves), *each))
    for k, rollouts in enumerate(each):
        traced, plain = jax.tree.map(lambda leaf, k=k: leaf[k], batch), quietly(jm.fit, rollouts, **options)
        for name in ("stderr", "system"):
            assert_fields_close(getattr(traced, name), getattr(plain, name), 1e-7)
        assert_close(batch.reduced_A[k], plain.reduced_A, 1e-7)
        assert heading(traced).split("Condition")[0] == heading(plain).split("Condition")[0]


@pytest.mark.slow
@pytest.mark.compiles_long
def test_fit_outputs_under_jit_and_vmap_and_in_reverse_mode(rng):
    rollouts = record(rng, 200)

    def entry(gain):
        estimate = jm.fit_outputs(rollouts.replace(inputs=gain * rollouts.inputs))
        return estimate.B[0, 0], estimate

    gains = np.array([1.0, 2.0])
    (values, batch), slopes = jax.jit(jax.vmap(jax.value_and_grad(entry, has_aux=True)))(gains)
    # Inputs that are recorded c times too large divide B by c.
    assert_close(slopes, -values / gains, 1e-2)
    for k, gain in enumerate(gains):
        traced, plain = jax.tree.map(lambda leaf, k=k: leaf[k], batch), entry(gain)[1]
        assert traced.ok
        assert_same_optimum(traced, plain, ("A", "B", "sensor_covariance", "additive_covariance"))


@pytest.mark.parametrize(
    "call",
    [
        lambda observed, data: jm.lqr(observed.system, 1.0, 1.0, target=1.0).replace(diagnostics=None),
        pytest.param(
            lambda observed, data: vars(jm.lqg(observed, 1, 1)) | {"diagnostics": None}, marks=pytest.mark.slow
        ),
        lambda observed, data: (jm.predict(observed, data, steps=3), jm.log_likelihood(observed, data)),
        lambda observed, data: jm.estimate_states(observed, data, smooth=True),
    ],
    ids=["lqr", "lqg", "predict", "smoother"],
)
def test_controllers_and_filters_under_jit(key, call):
    rollouts = jm.simulate(key, OBSERVED, jm.random_design(key, 12, 1), 5)
    assert_trees_close(jax.jit(call)(OBSERVED, rollouts), call(OBSERVED, rollouts), 1e-9)


@pytest.mark.slow
def test_draws_under_jit(key):
    estimate = jm.fit(experiment(key, PLANT, 12, 20)[0])

    def draws(estimate):
        return estimate.sample(key, 20), jm.stability_probability(key, estimate, [[0.0, 0.15]], n_samples=200)

    assert_trees_close(jax.jit(draws)(estimate), draws(estimate), 1e-8)
