"""What every measurement shares: the machine's description, timing, and where results go."""

import importlib.metadata
import importlib.util
import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmals as jm

RESULTS = Path("results")


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    models = (
        [line.split(": ")[1] for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    )
    versions = {name: importlib.metadata.version(name) for name in ("jaxmals", "jax", "jaxlib", "numpy")}
    if importlib.util.find_spec("numba"):
        versions["numba"] = importlib.metadata.version("numba")
    return {
        "cpu": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **versions,
    }


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def peak_megabytes() -> float:
    """The most memory that this process has held, interpreter and libraries included."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not count the parent process.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(module: str, *arguments: object) -> Any:
    """What a module prints as JSON when it runs alone, with nothing compiled and no memory in use."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment).stdout)


def write(name: str, figures: Any) -> None:
    RESULTS.mkdir(exist_ok=True)
    text = json.dumps({"machine": machine(), name: figures}, indent=1, default=lambda value: np.asarray(value).tolist())
    (RESULTS / f"{name}.json").write_text(text + "\n")


def report(name: str, study: Callable[[], dict[str, Any]]) -> None:
    """Run a study in float64, print a line for each of its rows, and write its JSON."""
    jax.config.update("jax_enable_x64", True)
    figures = study()
    for label, row in figures.items():
        print(f"{label}:", ", ".join(f"{key} {value:.4g}" for key, value in row.items()))
    write(name, figures)


def keys(seed: int, repeat: int, count: int = 2) -> jax.Array:
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), repeat), count)


# Thousands of fits of one shape soon make up for compiling it.
repeated_fit = jax.jit(jm.fit)
