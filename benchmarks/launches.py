"""Compile for an NVIDIA GPU without one, and count each program's kernel launches. Writes results/launches.json.

A launch costs some microseconds whatever it computes, so the count bounds the time from below. It is no timing.
"""

import argparse
import collections
import contextlib
import inspect
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxmals as jm
from benchmarks.common import keys, write
from jaxmals._core import loops, placement

Program = tuple[Callable[[Any], Any], Any]

_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_ENDS_OF_OTHERS = {"async-done", "copy-done"}


def programs() -> dict[str, Program]:
    (k1, k2), two, net = keys(0, 0), jm.examples.two_state(), jm.examples.network()
    short, long = jm.random_design(k1, 12, 1), jm.random_design(k1, 133_185, 8, wishart_scale=0.01)
    rollouts = jm.simulate(k2, two, short, 50)
    estimate = jm.fit(rollouts)
    K = np.asarray(jm.lqr(estimate.system, 1.0, 1.0).K)
    scales = jax.numpy.linspace(1, 2, 4096)

    def network(design: jm.InputDesign) -> jm.Estimate:
        return jm.simulate_mals(k2, net, design, 7, directions=net.directions)

    return {
        "two-state": (lambda design: jm.simulate_mals(k2, two, design, 10**6), short),
        "network": (network, long),
        "network-gradient": (jax.grad(lambda design: network(design).variances_A.sum()), long),
        "valid-system": (lambda found: found.system, jm.mals(jm.sample_moments(rollouts))),
        "probability": (lambda found: jm.stability_probability(k2, found, K), estimate),
        "regulators": (jax.vmap(lambda scale: jm.lqr(two.replace(B=scale * two.B), 1.0, 1.0)), scales),
    }


class Module:
    """The text of a compiled program. `open_loops` gets the launches in one pass of each loop of unknown length."""

    def __init__(self, text: str) -> None:
        self.open_loops: list[tuple[str, int]] = []
        self._lines: dict[str, list[str]] = {}
        for entry, name, body in re.findall(r"(?ms)^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text):
            self._lines["" if entry else name] = body.splitlines()
        self.launches = self._in("")

    def _in(self, computation: str) -> int:
        return sum(map(self._of, self._lines[computation]))

    def _of(self, line: str) -> int:
        """A conditional counts as its cheaper branch, and a loop of unknown length as one pass."""
        operation = re.findall(r"[\]})] ([a-z\-]+)\(", line)[0]
        called = dict(re.findall(r"(\w+)=(\{%[^}]*\}|%[\w.\-]+)", line))
        if operation == "call":
            return self._in(called["to_apply"][1:])
        if operation == "conditional":
            branches = " ".join(names for role, names in called.items() if "computation" in role)
            return 1 + min(map(self._in, re.findall(r"%([\w.\-]+)", branches)))
        if operation != "while":
            return operation not in _NO_KERNEL | _ENDS_OF_OTHERS
        each = self._in(called["body"][1:])
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            return each * int(known[1])
        self.open_loops.append(((re.findall(r"loop_of_(\w+)", line) or ["another"])[-1], each))
        return each


@contextlib.contextmanager
def watching_loops(passes: dict[str, int] | None = None) -> Iterator[None]:
    """Name each loop of unknown length after its maker and its size, and note the most `passes` that it takes."""
    while_loop, fori_loop = jax.lax.while_loop, jax.lax.fori_loop

    def watched_while(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        own = (frame for frame in inspect.stack(0)[1:] if Path(jm.__file__).parent in Path(frame.filename).parents)
        maker = next(frame.function for frame in own if frame.filename != loops.__file__)
        name = f"{maker}_on_{sum(map(np.size, jax.tree.leaves(state)))}_numbers"
        with jax.named_scope(f"loop_of_{name}"):
            count, state = while_loop(lambda s: condition(s[1]), lambda s: (s[0] + 1, body(s[1])), (0, state))
        if passes is not None:
            jax.debug.callback(lambda count: passes.update({name: max(passes[name], int(count))}), count)
        return state

    def watched_for(first: Any, end: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
        if not isinstance(end, jax.core.Tracer):
            return fori_loop(first, end, body, state)
        return watched_while(lambda s: s[0] < end, lambda s: (s[0] + 1, body(*s)), (0 * end + first, state))[1]

    jax.clear_caches()
    with mock.patch.multiple(jax.lax, while_loop=watched_while, fori_loop=watched_for):
        yield


def measure(program: Program, device: jax.Device) -> dict[str, Any]:
    function, argument = program
    there = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), argument)
    with watching_loops(), mock.patch.object(placement, "platform", return_value="gpu"):
        compiled = jax.jit(function).lower(shapes).compile()
    module, passes = Module(compiled.as_text()), collections.defaultdict(int)
    if module.open_loops:
        with watching_loops(passes):
            jax.block_until_ready(jax.jit(function)(argument))
            jax.effects_barrier()
    return {
        "launches": module.launches,
        "library calls": sorted(set(re.findall(r'custom_call_target="([^"]+)"', compiled.as_text()))),
        "megabytes": compiled.memory_analysis().temp_size_in_bytes >> 20,
        "loops": [{"name": name, "launches": each, "passes": passes.get(name)} for name, each in module.open_loops],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", type=Path, help="the GPU's description: XLA's GpuTargetConfigProto, as text")
    parser.add_argument("--float64", action="store_true")
    given = parser.parse_args()
    if not given.device.is_file():
        parser.error(f"{given.device} is not a file")
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", given.float64)
    all_programs, figures = programs(), {}
    gpu = topologies.get_topology_desc(platform="cuda", target_config=given.device.read_text(), topology="1x1x1")
    for name, program in all_programs.items():
        row = figures[name] = measure(program, gpu.devices[0])
        print(f"{name}: {row['launches']:,} launches, {row['megabytes']:,} MB", flush=True)
        print(f"    library calls: {', '.join(row['library calls']) or 'none'}")
        for loop in row["loops"]:
            print(f"    the loop of {loop['name']}: {loop['launches']} launches in each of {loop['passes']} passes")
    write("launches", figures)


if __name__ == "__main__":
    main()
