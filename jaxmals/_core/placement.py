"""Where work runs. Paths and block sizes follow `platform()`, and these contexts make that follow the data."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import jax
from jax.sharding import Mesh


def platform() -> str:
    """The platform on which a new computation runs. JAX traces anew when it changes."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return _platform_of(device) if isinstance(device, jax.Device) else device or jax.default_backend()


def _platform_of(device: Any) -> str:
    return device.platform


def _devices_of(tree: Any) -> set[Any]:
    """Of the meshes, and of the arrays that were placed. Other arrays go wherever they are needed."""
    devices = set()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Mesh):
            devices.update(leaf.local_devices)
        elif isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            devices.update(leaf.sharding.addressable_devices)
    return devices


def device_of(tree: Any) -> Any:
    """The one device that the arrays were placed on, if there is one."""
    devices = _devices_of(tree)
    return devices.pop() if len(devices) == 1 else None


def where_data_live(tree: Any) -> AbstractContextManager[Any]:
    """A traced array does not say where it lives. For it the default device stands."""
    return _on(min(_devices_of(tree), key=lambda device: device.id, default=None))


def on_host() -> AbstractContextManager[Any]:
    """On the CPU, unless JAX was started without it."""
    with suppress(RuntimeError):
        return _on(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def _on(device: Any) -> AbstractContextManager[Any]:
    return nullcontext() if device is None or _platform_of(device) == platform() else jax.default_device(device)
