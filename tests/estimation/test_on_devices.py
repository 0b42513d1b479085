import contextlib
import re

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core import placement
from tests.support import (
    assert_close,
    assert_fields_close,
    assert_lowers_for_cuda,
    assert_same_optimum,
    assert_trees_close,
    experiment,
)

pytestmark = [pytest.mark.slow, pytest.mark.compiles_long]


def test_fit_on_a_mesh_is_the_same_and_gathers_no_rollouts(key):
    rollouts, _ = experiment(key, jm.examples.two_state(), 12, 3000)
    rollouts = rollouts.replace(states=rollouts.states.at[[7, 2900], 5, 1].set(-999).at[1600, 3].set(np.nan))
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    sharded = jax.device_put(rollouts, jax.NamedSharding(mesh, jax.P(("a", "b"))))
    program = jax.jit(lambda data: jm.fit(data, drop_outliers=True, mesh=mesh)).lower(sharded).compile()
    shared, alone = jax.device_get((program(sharded), jm.fit(rollouts, drop_outliers=True)))
    assert_fields_close(shared, alone, 1e-8)
    assert_fields_close(shared.stderr, alone.stderr, 1e-8)
    assert_close(jm.log_likelihood(program(sharded).system, sharded), jm.log_likelihood(alone.system, rollouts), 1e-8)
    assert shared.diagnostics.n_dropped == alone.diagnostics.n_dropped
    assert shared.diagnostics.outliers.places[:2].tolist() == [[7, 5, 1], [2900, 5, 1]]
    # Only the outlier screen's sample of 4,096 + 256 transitions goes to every device.
    gathered = re.findall(r"\[([\d,]+)\]\S* all-gather", program.as_text())
    assert max(int(size) for shape in gathered for size in shape.split(",")) == 4096 + 256


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("count", "options"),
    [
        (13, {"multiplicative": False}),
        pytest.param(1, {"multiplicative": False}, marks=pytest.mark.study),
        pytest.param(13, {"multiplicative": True}, marks=pytest.mark.study),
        pytest.param(4, {"multiplicative": False, "focus": "simulation"}, marks=pytest.mark.study),
    ],
)
def test_a_mesh_that_does_not_divide_the_rollouts_leaves_the_errors_of_fit_outputs(key, count, options):
    observed = jm.ObservedSystem(jm.System([[0.8]], [[1.0]], additive_covariance=[[0.1]]), [[1.0]], 0.1)
    rollouts = jm.simulate(key, observed, jm.random_design(key, 780 // count, 1), count)
    mesh = jax.make_mesh((3,), ("rollouts",), devices=jax.devices()[:3])
    shared, alone = jax.device_get([jm.fit_outputs(rollouts, mesh=on, **options) for on in (mesh, None)])
    assert_same_optimum(shared, alone, ("A", "B", "sensor_covariance"))


@pytest.mark.parametrize("where", ["outside", "set_mesh", "jit"])
def test_functions_without_a_mesh_take_sharded_rollouts(key, where):
    system = jm.System([[0.8]], [[1.0]], additive_covariance=[[0.1]])
    rollouts = jm.simulate(key, system, jm.random_design(key, 12, 1), 30)
    system, observed, rollouts = jax.device_get((system, jm.ObservedSystem(system, [[1.0]], 0.1), rollouts))
    mesh = jax.make_mesh((3,), ("rollouts",), (jax.sharding.AxisType.Explicit,), devices=jax.devices()[:3])
    sharded = jax.device_put(rollouts, jax.NamedSharding(mesh, jax.P("rollouts")))

    def results(data):
        filtered = jm.predict(system, data).mean, jm.estimate_states(observed, data).mean
        return *filtered, jm.log_likelihood(system, data), jm.mals(jm.sample_moments(data)).A, data.select(5).states

    with jax.set_mesh(mesh) if where == "set_mesh" else contextlib.nullcontext():
        found = jax.device_get((jax.jit(results) if where == "jit" else results)(sharded))
    assert_trees_close(found, results(rollouts))


@pytest.mark.study
@pytest.mark.parametrize("n_states", [None, 2])
def test_fit_outputs_on_a_mesh_is_the_same(key, n_states):
    observed = jm.ObservedSystem(jm.examples.two_state(), np.eye(2), 0.1)
    rollouts = jm.simulate(key, observed, jm.random_design(key, 12, 1), 3000)
    mesh = jax.make_mesh((3,), ("rollouts",), devices=jax.devices()[:3])
    sharded = jax.device_put(rollouts, jax.NamedSharding(mesh, jax.P("rollouts")))
    options = {"n_states": n_states, "multiplicative": n_states is None}
    shared, alone = jax.device_get((jm.fit_outputs(sharded, mesh=mesh, **options), jm.fit_outputs(rollouts, **options)))
    assert_close(np.linalg.eigvals(shared.A), np.linalg.eigvals(alone.A), 1e-6)
    assert_close(shared.sensor_covariance, alone.sensor_covariance, 1e-6)


@pytest.mark.study
@pytest.mark.parametrize("refinements", [0, None])
def test_gradients_pass_through_a_mesh_that_does_not_divide_the_rollouts(key, refinements):
    rollouts, _ = experiment(key, jm.examples.two_state(), 12, 50)

    def gradient(mesh):
        return jax.grad(lambda data: jm.fit(data, refinements=refinements, mesh=mesh).reduced_A.sum())(rollouts).states

    assert_close(gradient(jax.make_mesh((3,), ("rollouts",), devices=jax.devices()[:3])), gradient(None), 1e-6)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda data: jm.fit(data, known_B=np.ones((2, 1))).A,
        lambda data: jm.fit_outputs(data).A,
        lambda data: jm.lqg(jm.ObservedSystem(jm.examples.two_state(), data.states[0, :1], 1), 1, 1).K,
    ],
    ids=["fit", "fit_outputs", "lqg"],
)
@pytest.mark.usefixtures("precision")
def test_estimators_lower_for_cuda(estimate, monkeypatch):
    monkeypatch.setattr(placement, "platform", lambda: "gpu")
    assert_lowers_for_cuda(estimate, jm.Rollouts(np.ones((9, 13, 2)), np.ones((9, 12, 1))))
