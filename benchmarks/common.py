"""What every measurement shares: timing, and where results go."""

import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmals as jm
from jaxmals.bench import isolation, machine

RESULTS = Path("results")


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """The result of a call in float64, with nothing compiled yet and no memory in use."""
    return isolation.in_new_process(functools.partial(function, *arguments), {"JAX_ENABLE_X64": "True"})


def write(name: str, figures: Any) -> None:
    RESULTS.mkdir(exist_ok=True)
    content = {"machine": in_new_process(machine.describe), name: figures}
    text = json.dumps(content, indent=1, default=lambda value: np.asarray(value).tolist())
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
