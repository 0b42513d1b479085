"""A fixture for every suite that compiles thousands of programs."""

import gc
from pathlib import Path

import jax
import pytest


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Each compiled kernel takes memory maps. Linux allows a process 65,530, and XLA crashes when they run out."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
