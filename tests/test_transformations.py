"""The library inside a user's `shard_map`, on other platforms, and in other processes."""

import functools
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.sharding import AxisType, PartitionSpec

import jaxmals as jm
from jaxmals import online
from tests.gpu import calls
from tests.support import assert_trees_close

ROOT = Path(__file__).parents[1]
PLANT = jm.examples.two_state()
QUICK = ("lqr", "simulate, own samplers", "online filter")
common_data = functools.cache(calls.make_data)


def each_call(*others):
    names = [name for name, call in calls.CALLS.items() if call.transformations] + list(others)
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in names]
    )


def floats(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def with_any_slope(name):
    """The call as a function of a factor on all of its data, with the derivative if it has one."""
    call, data = calls.CALLS[name], common_data()

    def total(factor):
        scaled = jax.tree.map(lambda leaf: factor * leaf if floats(leaf) else leaf, data)
        return sum(leaf.sum() for leaf in floats(call.function(scaled)))

    return jax.value_and_grad(total) if "grad" in call.transformations else lambda factor: (total(factor),)


def over_devices(function):
    """The mesh has a second axis, over which the result must not come to vary."""
    mesh = jax.make_mesh((2, 2), ("cases", "idle"), axis_types=(AxisType.Auto,) * 2)

    def of_share(cases):
        return jax.tree.map(lambda leaf: leaf[None], function(cases[0]))

    return jax.shard_map(of_share, mesh=mesh, in_specs=PartitionSpec("cases"), out_specs=PartitionSpec("cases"))


@each_call("lqr, large")
def test_each_call_and_its_derivative_trace_inside_shard_map(name):
    results = jax.eval_shape(over_devices(with_any_slope(name)), np.ones(2))
    assert {result.shape for result in results} == {(2,)}


def regulated(scale):
    return jax.value_and_grad(lambda scale: jm.lqr(PLANT.replace(B=scale * PLANT.B), 1.0, 1.0).P.sum())(scale)


def fitted_under_penalty(weight):
    """Only the penalty differs between the devices."""
    return jm.fit_model(
        calls.lag, {"pole": 0.5, "noise": 0.1}, common_data().log, penalty=lambda p: 1e3 * weight * p["pole"] ** 2
    ).parameters


def robust_gain(weight):
    return jm.robust_lqr(jax.random.key(0), common_data().estimate, 1.0, weight, n_samples=32).K


def tuned_mean(seed):
    data = common_data()
    return calls.tuned_design(data._replace(key=jax.random.fold_in(data.key, seed.astype(int))))[0].mean


@pytest.mark.slow
@pytest.mark.compiles_long
@pytest.mark.parametrize("function", [regulated, fitted_under_penalty, robust_gain, tuned_mean])
def test_a_device_gets_the_result_of_its_own_problem(function):
    """These take gradients of their own, which JAX sums over all devices that have the same argument."""
    common_data()
    cases = np.array([1.0, 3.0])
    second = jax.tree.map(lambda leaf: leaf[1], jax.device_get(jax.jit(over_devices(function))(cases)))
    alone = function if function is fitted_under_penalty else jax.jit(function)
    assert_trees_close(second, alone(cases[1]), 1e-3)


@each_call("lqr, large")
def test_each_call_and_its_derivative_export_without_an_eigenvalue_routine(name):
    """A GPU would take the matrices of a batch one at a time in `geev`."""
    module = export.export(jax.jit(with_any_slope(name)), platforms=["cpu", "cuda", "tpu"])(1.0).mlir_module()
    assert "func.func" in module
    assert not re.search("geev|hybrid_eig|callback", module)


def test_a_batch_of_controllers_has_only_batched_calls_on_a_gpu():
    sweep = jax.jit(jax.vmap(lambda scale: jm.lqr(PLANT.replace(B=scale * PLANT.B), 1.0, 1.0)))
    module = sweep.trace(np.ones(4096)).lower(lowering_platforms=("cuda",)).as_text()
    batched = {"cusolver_geqrf_ffi", "cusolver_getrf_ffi", "cusolver_syevd_ffi", "cu_lu_pivots_to_permutation"}
    assert set() < set(re.findall(r"custom_call @(\w+)", module)) <= batched


def test_what_the_caller_does_not_use_is_not_compiled(key):
    rollouts = jm.simulate(key, PLANT, jm.random_design(key, 12, 1), 100)
    whole, only_A = (jax.jit(function).lower(rollouts).as_text() for function in (jm.fit, lambda r: jm.fit(r).A))
    # Only the screen for outliers sorts.
    assert "stablehlo.sort" in whole
    assert "stablehlo.sort" not in only_A
    assert len(only_A) < len(whole) / 2


def in_another_process(program, folder):
    variables = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_X64": "1"}
    return subprocess.check_output([sys.executable, "-c", program], cwd=folder, env=variables, text=True)


LOAD_AND_CALL = """
import pathlib, pickle, jax, jaxmals
from jax import export
step = export.deserialize(bytearray(pathlib.Path("step").read_bytes()))
arguments = pickle.loads(pathlib.Path("arguments").read_bytes())
pathlib.Path("result").write_bytes(pickle.dumps(step.call(*arguments)))
"""


def test_an_exported_step_runs_in_another_process(tmp_path):
    @jax.jit
    def step(rig, belief, log):
        return online.measure(rig, belief, log.states[0, 0]), jm.lqr(rig.system, 1.0, 1.0), log

    rig = jm.ObservedSystem(PLANT, [[0.0, 1.0]], 0.01)
    log = jm.Rollouts(np.arange(3.0), np.ones(2), state_names=["level °C"], input_names=["pump"], sample_time=0.5)
    arguments = rig, online.start(rig), log
    (tmp_path / "step").write_bytes(export.export(step)(*arguments).serialize())
    (tmp_path / "arguments").write_bytes(pickle.dumps(arguments))
    in_another_process(LOAD_AND_CALL, tmp_path)
    result = pickle.loads((tmp_path / "result").read_bytes())
    assert jax.tree.structure(result) == jax.tree.structure(step(*arguments))
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-12), result, step(*arguments))


@pytest.mark.parametrize("path", sorted((ROOT / "tests/io/fixtures").glob("*.npz")), ids=lambda path: path.stem)
def test_a_loaded_file_can_be_pickled_and_exported(path):
    loaded = jm.load(path)
    exported = export.deserialize(export.export(jax.jit(lambda record: record))(loaded).serialize())
    again = pickle.loads(pickle.dumps(loaded))
    assert jax.tree.structure(again) == exported.out_tree == jax.tree.structure(loaded)
    jax.tree.map(np.testing.assert_array_equal, again, loaded)


COUNT_COMPILATIONS = """
import jaxmals as jm
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
key, plant = jax.random.key(0), jm.examples.two_state()
rollouts = jm.simulate(key, plant, jm.random_design(key, 12, 1), 100)
jax.jit(lambda r: jm.lqr(jm.mals(jm.sample_moments(r)).system, 1.0, 1.0).K)(rollouts)
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""


@pytest.mark.slow
def test_the_guides_cache_spares_a_new_process_all_compiling(tmp_path):
    guide = (ROOT / "docs/guides/jax.md").read_text(encoding="utf-8")
    advice = next(block for block in re.findall(r"(?s)```python\n(.*?)```", guide) if "cache" in block)
    first, second = (in_another_process(advice + COUNT_COMPILATIONS, tmp_path).split() for _ in range(2))
    assert int(first[0]) > int(first[1])
    assert second[0] == second[1] == first[0]
