import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import numpy as np
import pytest

from jaxmals._core.precision import enable_x64
from tests.compiling import compile_quickly, room_for_compiled_programs  # noqa: F401

# A GPU has checks of its own, in tests/gpu. The variable is for the processes that tests start.
os.environ["JAX_PLATFORMS"] = "cpu"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
matplotlib.use("agg")
os.environ["JAXMALS_CACHE"] = "off"
hypothesis.settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile with optimisations on, as users do")


def pytest_configure(config):
    # Most tests spend their time compiling, but the studies spend it running. The docs run in processes of their own,
    # which would inherit the older code generator but optimise its code. That can crash JAX 0.9's compiler.
    optimised = config.option.optimised or config.option.markexpr in ("study", "docs")
    if not optimised:
        compile_quickly()


@pytest.fixture(scope="session")
def seed():
    """Statistical tests must pass for any seed: try JAXMALS_SEED=1 make test."""
    return int(os.environ.get("JAXMALS_SEED", "0"))


@pytest.fixture
def key(seed):
    return jax.random.key(seed)


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)


@pytest.fixture
def float32():
    with enable_x64(False):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def precision(request):
    """Runs a test as a user of each precision would."""
    with enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture(scope="module")
def optimised():
    """For modules that spend their time running filters, not compiling them."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def measured_data():
    folder = os.environ.get("JAXMALS_DATA")
    if not folder:
        pytest.skip("JAXMALS_DATA does not name the folder of measured rollouts")
    return Path(folder)
