"""These checks need only pytest beside the package, so the settings of the other tests are not loaded for them."""

import os

# Many processes share the GPU, and by default each would take three quarters of its memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["MPLBACKEND"] = "agg"

import jax
import pytest

from jaxmals._core import placement
from tests.compiling import compile_quickly, room_for_compiled_programs  # noqa: F401


def pytest_addoption(parser):
    parser.addoption("--stand-in", action="store_true", help="a second CPU device poses as the GPU")


def pytest_configure(config):
    if config.option.stand_in:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", 2)
        compile_quickly()
    elif jax.default_backend() != "gpu":
        raise pytest.UsageError(
            f"JAX {jax.__version__} finds no GPU. Install it for one, with pip install '.[cuda]', "
            "or run make test-stand-in, in which a CPU poses as one."
        )


def pytest_report_header(config):
    device = "a CPU that poses as a GPU" if config.option.stand_in else jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}"


@pytest.fixture(scope="session")
def gpu(pytestconfig):
    if not pytestconfig.option.stand_in:
        yield jax.devices("gpu")[0]
        return
    stand_in = jax.devices("cpu")[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(placement, "_platform_of", lambda device: "gpu" if device == stand_in else "cpu")
        yield stand_in


@pytest.fixture(autouse=True)
def gpu_by_default(gpu):
    """JAX makes a GPU the default device by itself, but not a stand-in."""
    with jax.default_device(gpu):
        yield
