"""Each public function on the GPU, held to plain calls on the CPU in float64."""

import contextlib
import functools
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core.precision import enable_x64
from tests.gpu import calls
from tests.gpu.calls import CALLS

# As shares of an array's largest entry. A product in TF32, as a GPU would make it unasked, is off by about 3e-4.
TOLERANCES = {"float64": 1e-10, "float32": 3e-5}
# The second member of a batch is moved this far, and so is each side of a central difference.
STEP = 2.0**-10
# The error of that difference, which falls with the square of the step.
DIFFERENCE_ERROR = 1e-3
# These take no array that could live on a device, or hand their work to python-control.
WITHOUT_DEVICE = {"P", "Q", "T", "mean_horizon", "covariance_horizon", "two_state", "network", "suspension"}
WITHOUT_DEVICE |= {"read_rollouts", "to_control", "from_control"}

each_precision = pytest.mark.parametrize("dtype", TOLERANCES)


@pytest.fixture(autouse=True)
def same_draws_in_both_precisions(monkeypatch):
    """Those of a simulation always are. The bootstrap and `.sample` use JAX's, which depend on the type."""
    exponential, randint = jax.random.exponential, jax.random.randint
    monkeypatch.setattr(
        jax.random, "randint", lambda key, shape, low, high, _: randint(key, shape, low, high, np.int32)
    )
    monkeypatch.setattr(
        jax.random, "exponential", lambda key, shape, dtype: exponential(key, shape, np.float32).astype(dtype)
    )


def each_call(transformation=None):
    return pytest.mark.parametrize(
        "name", [name for name, call in CALLS.items() if transformation in (None, *call.transformations)]
    )


def cpu():
    return jax.devices("cpu")[0]


def is_float(leaf):
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def cast(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype) if is_float(leaf) else leaf, tree)


@contextlib.contextmanager
def as_reference():
    with enable_x64(True), jax.default_device(cpu()):
        yield


@functools.cache
def common_data():
    """Float32 holds these values exactly, so both precisions start from the same ones."""
    with as_reference():
        data = calls.make_data()
        return cast(jax.device_get(data._replace(key=jax.random.key_data(data.key))), "float32")


def moved(data, step):
    """Each array scaled at a rate of its own, which leaves a covariance valid."""
    leaves, structure = jax.tree.flatten(data)
    rates = np.random.default_rng(0).uniform(-1, 1, len(leaves)).tolist()
    scaled = [leaf * (1 + rate * step) if is_float(leaf) else leaf for leaf, rate in zip(leaves, rates, strict=True)]
    return jax.tree.unflatten(structure, scaled)


def weighted_sum(result):
    rng = np.random.default_rng(0)
    floats = filter(is_float, jax.tree.leaves(result))
    return sum((rng.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype) * leaf).mean() for leaf in floats)


@functools.cache
def reference(name, step=0.0):
    with as_reference():
        data = jax.device_put(moved(cast(common_data(), "float64"), step), cpu())
        return jax.device_get(CALLS[name].function(data))


@contextlib.contextmanager
def data_on(device, dtype):
    """With the device None, the arrays are JAX's but are not committed to any."""
    with enable_x64(dtype == "float64"):
        yield jax.device_put(cast(common_data(), dtype), device)


def assert_matches(name, found, expected, dtype, device, least=0.0):
    call = CALLS[name]
    tolerance = max(call.slack * TOLERANCES[dtype], call.search, least)
    for (path, leaf), wanted in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        where = f"{name}: result{jax.tree_util.keystr(path)}"
        if not call.gives_numpy:
            assert isinstance(leaf, jax.Array), where
            assert leaf.devices() == {device}, where
            assert not is_float(leaf) or leaf.dtype == dtype, where
        assert leaf.shape == np.shape(wanted), where
        most = tolerance * np.abs(wanted).max(initial=0) if is_float(leaf) else 0
        np.testing.assert_allclose(leaf, wanted, rtol=0, atol=most, equal_nan=False, err_msg=where)


@each_precision
@each_call("grad")
def test_grad(gpu, name, dtype):
    difference = (weighted_sum(reference(name, STEP)) - weighted_sum(reference(name, -STEP))) / (2 * STEP)
    with data_on(gpu, dtype) as data:
        step = jax.device_put(np.zeros((), dtype), gpu)
        slope = jax.jit(jax.grad(lambda step, data: weighted_sum(CALLS[name].function(moved(data, step)))))(step, data)
    assert_matches(name, slope, difference, dtype, gpu, least=DIFFERENCE_ERROR)


@each_precision
@each_call("vmap")
def test_vmap(gpu, name, dtype):
    def stacked(*trees):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

    with data_on(gpu, dtype) as data:
        found = jax.vmap(CALLS[name].function)(jax.device_put(stacked(data, moved(data, STEP)), gpu))
    assert_matches(name, found, stacked(reference(name), reference(name, STEP)), dtype, gpu)


@each_precision
@each_call("jit")
def test_jit(gpu, name, dtype):
    with data_on(gpu, dtype) as data:
        assert_matches(name, jax.jit(CALLS[name].function)(data), reference(name), dtype, gpu)


@each_precision
@each_call()
def test_plain(gpu, name, dtype):
    """Most users keep float32 and never place their arrays. All the other checks put them on the GPU."""
    with data_on(None if dtype == "float32" else gpu, dtype) as data:
        assert_matches(name, CALLS[name].function(data), reference(name), dtype, gpu)


@each_call()
def test_data_on_the_cpu_keep_their_results_there(name):
    with data_on(cpu(), "float64") as data:
        assert_matches(name, CALLS[name].function(data), reference(name), "float64", cpu())


def test_every_public_function_is_called():
    called = set(re.findall(r"\b(?:jm|algebra|online|plots|examples)\.(\w+)\(", inspect.getsource(calls)))
    for module in (jm, jm.algebra, jm.examples, jm.online, jm.plots):
        functions = {name for name in module.__all__ if inspect.isfunction(getattr(module, name))}
        assert functions - called - WITHOUT_DEVICE == set()
