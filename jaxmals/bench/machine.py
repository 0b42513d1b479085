"""The hardware and the versions that a measurement was taken on, and the memory that it took."""

import contextlib
import importlib.metadata
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax

import jaxmals

_NAMED_PACKAGES = re.compile(r"jax|jaxlib|jax.(cuda|rocm)\d*.plugin|libtpu|numpy|numba(.cuda)?|cupy.*")


def describe() -> dict[str, Any]:
    """The processor, each device that JAX finds, and the versions. It starts JAX's back ends."""
    processor = _from_proc("cpuinfo", "model name") or platform.processor() or platform.machine()
    devices = {}
    for backend in dict.fromkeys([jax.default_backend(), "cpu"]):
        with contextlib.suppress(RuntimeError):  # JAX may have been told to leave the CPU out.
            for index, device in enumerate(jax.local_devices(backend=backend)):
                devices[f"{device.platform}:{index}"] = processor if device.platform == "cpu" else device.device_kind
    installed = {str(package.metadata["Name"]).lower() for package in importlib.metadata.distributions()}
    versions = {name: importlib.metadata.version(name) for name in sorted(filter(_NAMED_PACKAGES.fullmatch, installed))}
    return {
        "processor": processor,
        "cores": usable_cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "devices": devices,
        "versions": {"python": platform.python_version(), "jaxmals": jaxmals.__version__, **versions},
    }


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_megabytes() -> float | None:
    """The most memory that this process has held, interpreter and libraries included. Windows does not tell."""
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, `getrusage` would count the process that started this one.
    kibibytes = _from_proc("self/status", "VmHWM")
    return int(kibibytes.split()[0]) * 1024 / 1e6 if kibibytes else None


def peak_device_megabytes(device: Any) -> float | None:
    """The most that JAX and CuPy have held of an accelerator's memory. A CPU has none of its own."""
    if device.platform == "cpu":
        return None
    held = (device.memory_stats() or {}).get("peak_bytes_in_use", 0)
    if cupy := sys.modules.get("cupy"):
        held += cupy.get_default_memory_pool().total_bytes()
    return held / 1e6


def _from_proc(file: str, field: str) -> str | None:
    path = Path("/proc", file)
    line = re.search(rf"^{field}\s*:\s*(.+)", path.read_text(errors="replace"), re.MULTILINE) if path.exists() else None
    return line[1] if line else None
