import contextlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh

import jaxmals as jm
from jaxmals._core import placement
from jaxmals.simulation.plan import make_plan
from tests.support import assert_close, assert_fields_close, assert_lowers_for_cuda, assert_trees_close


@pytest.mark.parametrize(("shape", "count"), [((3,), 20_001), ((2, 2), 5)])
def test_any_mesh_gives_the_same_estimate(key, shape, count):
    system, design = jm.examples.two_state(), jm.random_design(key, 12, 1)
    mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)], devices=jax.devices()[: np.prod(shape)])
    sharded = jax.jit(lambda: jm.simulate_mals(key, system, design, count, mesh=mesh))()
    assert_fields_close(sharded, jax.jit(lambda: jm.simulate_mals(key, system, design, count))(), 1e-8)


def test_gradients_pass_through_a_mesh(key):
    def gradient(mesh):
        def spread(design):
            return jm.simulate_moments(key, jm.examples.two_state(), design, 11, mesh=mesh).state_second[-1].sum()

        return jax.jit(jax.grad(spread))(jm.random_design(key, 3, 1))

    assert_trees_close(gradient(Mesh(np.array(jax.devices()), "devices")), gradient(None))


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("entered", [False, True])
def test_plain_grad_and_sharded_initial_states(key, axis_type, entered):
    mesh = jax.make_mesh((2,), ("rollouts",), axis_types=(axis_type,), devices=jax.devices()[:2])
    design, starts = jm.InputDesign(np.zeros((4, 1))), np.arange(10.0)[:, None]
    design, key = jax.device_get(design), np.asarray(jax.random.key_data(key))
    sharded = jax.device_put(starts, jax.NamedSharding(mesh, jax.P("rollouts")))

    def last_square(a, starts):
        system = jm.System(a * np.eye(1), np.ones((1, 1)))
        return jm.simulate_moments(key, system, design, 10, initial_state=starts, mesh=mesh).state_second[-1, 0, 0]

    with jax.set_mesh(mesh) if entered else contextlib.nullcontext():
        for function in (jax.grad(last_square), jax.jit(jax.grad(last_square))):
            for given in (starts, sharded):
                assert_close(function(0.5, given), 8 * 0.5**7 * np.mean(starts**2))
        assert_close(jax.grad(last_square, 1)(0.5, sharded), 2 * 0.5**8 * starts / 10)
        long = jm.InputDesign(np.zeros((3000, 1)))

        def states(starts):
            return jm.simulate(key, jm.System([[0.5]], [[1.0]]), long, 10, initial_state=starts).states

        for function in (states, jax.jit(states)):
            assert_close(np.asarray(function(sharded))[:, 1], 0.5 * starts)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_samplers_draw_the_same_on_any_mesh_with_any_generator(seed, generator):
    key, mesh = jax.random.key(seed, impl=generator), jax.make_mesh((4,), ("rollouts",))
    system, design = jm.System([[0.5]], [[1.0]], additive_covariance=[[1.0]]), jm.InputDesign(np.ones((2, 1)))
    samplers = {"noise": jax.random.normal, "initial_state": jax.random.normal}
    alone, shared = (jm.simulate_moments(key, system, design, 16, mesh=m, **samplers) for m in (None, mesh))
    assert_trees_close(shared, alone)


@pytest.mark.slow
def test_two_processes_give_the_same_estimate():
    """They meet on 127.0.0.1, in a network namespace that has no other interface."""
    prefix = ["unshare", "-n", "-u", "sh", "-c"]
    setup = "ip link set lo up && hostname localhost"
    if not shutil.which("unshare") or subprocess.run([*prefix, setup], capture_output=True).returncode:
        pytest.skip("needs unshare, ip, and the permission to make a network namespace")
    both = f'{setup} || exit; timeout 200 "$0" "$1" 1 & timeout 200 "$0" "$1" 0 && wait $!'
    worker = Path(__file__).with_name("distributed_worker.py")
    done = subprocess.run([*prefix, both, sys.executable, worker], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    results = [json.loads(found) for found in re.findall(r"RESULT (\[.*?\]\])", done.stdout)]
    key = jax.random.key(0)
    alone = jm.simulate_mals(key, jm.examples.two_state(), jm.random_design(key, 12, 1), 100_001)
    fitted = jm.fit(jm.simulate(key, jm.examples.two_state(), jm.random_design(key, 12, 1), 200))
    assert len(results) == 2
    for result in results:
        assert_close(result, np.vstack([alone.reduced_A, fitted.reduced_A]), 1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("precision")
@pytest.mark.parametrize(
    ("make", "horizon", "count"), [(jm.examples.two_state, 12, 10**7), (jm.examples.network, 133_185, 7)]
)
@pytest.mark.parametrize("batching", ["vmap", "lanes"])
def test_program_and_gradient_lower_for_cuda_without_host_callbacks(key, make, horizon, count, batching, monkeypatch):
    system = make()

    def error(design):
        estimate = jm.simulate_mals(key, system, design, count, directions=system.directions, batching=batching)
        return sum(jm.relative_errors(estimate, system).values())

    monkeypatch.setattr(placement, "platform", lambda: "gpu")
    design = jax.eval_shape(lambda: jm.random_design(key, horizon, system.n_inputs))
    for function in (error, jax.grad(error)):
        assert_lowers_for_cuda(function, design)


def test_accelerators_choose_time_parallel_for_few_long_rollouts(key, monkeypatch):
    def chosen(horizon, count, **options):
        return make_plan(
            key, jm.examples.two_state(), jm.InputDesign(np.ones((horizon, 1))), count, **options
        ).time_parallel

    assert not chosen(10_000, 7)
    monkeypatch.setattr(placement, "platform", lambda: "gpu")
    assert chosen(10_000, 7)
    assert not any([chosen(12, 7), chosen(10_000, 10**6), chosen(10_000, 7, time_parallel=False)])
