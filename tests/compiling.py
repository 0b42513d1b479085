"""For every suite that compiles thousands of programs."""

import gc
import os
from pathlib import Path

import jax
import pytest


def compile_quickly():
    """Turn a CPU's optimisations off, before JAX has started."""
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        # The older code generator compiles in half the time. Later versions refuse this flag.
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Each compiled kernel takes memory maps. Linux allows a process 65,530, and XLA crashes when they run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
