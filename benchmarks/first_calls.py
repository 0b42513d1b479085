"""How long users wait: each estimator's first and second call, and the command's, in a process of its own."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.signal import lfilter

import jaxmals as jm
from benchmarks.common import in_new_process, report, timed
from benchmarks.networks import white_rollouts
from jaxmals.bench.machine import peak_megabytes

CALLS = ("fit", "fit_outputs", "fit_network", "lqg")
TRANSFORMED = (
    "jit of fit, for A",
    "jit of fit",
    "grad of fit",
    "vmap of experiments",
    "grad of a pipeline",
    "vmap of lqr",
)
SAMPLE = Path(__file__).parents[1] / "data" / "two_state.csv"


def small_call(name: str) -> Callable[[], object]:
    """100 two-state rollouts of 12 steps, or 1,000 transitions of 64 nodes."""
    key, system = jax.random.key(0), jm.examples.two_state()
    observed = jm.ObservedSystem(system, np.eye(2), 0.1)
    if name == "lqg":
        return functools.partial(jm.lqg, observed, 1.0, 1.0)
    if name == "fit_network":
        rollouts = white_rollouts(key, jm.examples.network(64), 1000)
    else:
        rollouts = jm.simulate(key, system if name == "fit" else observed, jm.random_design(key, 12, 1), 100)
    return functools.partial(getattr(jm, name), jax.block_until_ready(rollouts))


def one_call(name: str) -> dict[str, float]:
    call = small_call(name)
    return {"first": timed(call)[0], "second": timed(call)[0], "megabytes": peak_megabytes()}


def transformed_call(name: str) -> dict[str, float]:
    """The first call traces and compiles. The experiments have 100 two-state rollouts of 12 steps."""
    key, plant = jax.random.key(0), jm.examples.two_state()
    design = jm.random_design(key, 12, 1)
    rollouts = jax.block_until_ready(jm.simulate(key, plant, design, 100))

    def experiment(key: jax.Array, design: jm.InputDesign) -> jm.Estimate:
        return jm.fit(jm.simulate(key, plant, design, 100))

    def cost(design: jm.InputDesign) -> jax.Array:
        return jm.lqr_cost(plant, jm.lqr(experiment(key, design).system, 1.0, 1.0).K, 1.0, 1.0)

    def regulator(scale: jax.Array) -> jm.Regulator:
        return jm.lqr(plant.replace(B=scale * plant.B), 1.0, 1.0)

    calls: dict[str, tuple[Callable[..., object], object]] = {
        "jit of fit, for A": (lambda data: jm.fit(data).A, rollouts),
        "jit of fit": (jm.fit, rollouts),
        "grad of fit": (jax.grad(lambda data: jm.fit(data).A.sum()), rollouts),
        "vmap of experiments": (jax.vmap(lambda key: experiment(key, design).A), jax.random.split(key, 50)),
        "grad of a pipeline": (jax.grad(cost), design),
        "vmap of lqr": (jax.vmap(regulator), np.linspace(1, 2, 4096)),
    }
    function, argument = calls[name]
    call = functools.partial(jax.jit(function), argument)
    return {"first": timed(call)[0], "second": timed(call)[0], "megabytes": peak_megabytes()}


def command(channels: str) -> dict[str, float]:
    """From the start of Python to its end, first with an empty cache."""
    options = f"{channels} position,velocity --inputs force --trial trial --time time".split()
    with tempfile.TemporaryDirectory() as cache:
        run = functools.partial(
            subprocess.check_output,
            [sys.executable, "-m", "jaxmals", "--cache", "fit", SAMPLE, *options],
            env=os.environ | {"JAXMALS_CACHE_DIR": cache},
        )
        return {"first": timed(run)[0], "second": timed(run)[0]}


def many_lengths() -> dict[str, float]:
    """One process fits a hundred records, of 200 to 3,170 rows. Linux allows it 65,530 memory maps."""
    rng, maps = np.random.default_rng(0), Path("/proc/self/maps")

    def is_ok(rows: int) -> bool:
        u, w, v = rng.normal(size=(3, rows))
        outputs = lfilter([0, 0.5, 0.2], [1, -1.5, 0.7], u + 0.1 * w) + 0.1 * v
        return bool(jm.fit_outputs(jm.Rollouts(outputs, u), n_states=2).ok)

    seconds, ok = timed(lambda: sum(map(is_ok, range(200, 3200, 30))))
    mapped = maps.read_bytes().count(b"\n") if maps.exists() else np.nan
    return {"seconds": seconds, "ok": ok, "memory maps": mapped, "megabytes": peak_megabytes()}


def study() -> dict[str, dict[str, float]]:
    rows = {name: in_new_process(one_call, name) for name in CALLS}
    rows |= {name: in_new_process(transformed_call, name) for name in TRANSFORMED}
    rows["100 lengths"] = in_new_process(many_lengths)
    return rows | {f"jaxmals fit {channels}": command(channels) for channels in ("--states", "--outputs")}


if __name__ == "__main__":
    report("first_calls", study)
