"""`lqr` and its gradient on large networks, and `lqg` behind a dead time, each in a process of its own."""

import jax
import numpy as np
from scipy.signal import lfilter

import jaxmals as jm
from benchmarks.common import in_new_process, report, timed
from jaxmals.bench.machine import peak_megabytes


def figure(system: jm.System) -> jax.Array:
    K = jm.lqr(system, 1.0, 1.0).K
    return jm.lqr_cost(system, K, 1.0, 2.0) + jm.mean_square_radius(system, K / 2)


def one_case(task: str, nodes: int) -> dict[str, float]:
    system = jm.examples.network(nodes)
    tasks = {
        "lqr": lambda: jm.lqr(system, 1.0, 1.0),
        "gradient": lambda: jax.grad(lambda A: figure(system.replace(A=A)))(system.A),
    }
    first, warm = (timed(tasks[task])[0] for _ in range(2))
    return {"first": first, "warm": warm, "megabytes": peak_megabytes()}


def behind_dead_time(steps: int) -> dict[str, float]:
    """Design for a fitted lag with noise on its input, and judge the compensator on 1,000 draws."""
    u, w, v = np.random.default_rng(0).normal(size=(3, 2000))
    y = lfilter([0] * (steps + 1) + [0.2], [1, -0.9], u * (1 + 0.5 * w)) + 0.05 * v
    estimate = jm.fit_outputs(jm.Rollouts(y, u), n_states=1, delay=steps)
    seconds, compensator = timed(jm.lqg, estimate.system, estimate.system.C.T @ estimate.system.C, 0.1)
    return {"lqg": seconds, "draws": timed(jm.stability_probability, jax.random.key(0), estimate, compensator)[0]}


def study() -> dict[str, dict[str, float]]:
    cases = ("lqr", 64), ("lqr", 128), ("gradient", 128)
    rows = {f"{task}, {nodes} nodes": in_new_process(one_case, task, nodes) for task, nodes in cases}
    return rows | {f"dead time {steps}": in_new_process(behind_dead_time, steps) for steps in (25, 50, 100, 200)}


if __name__ == "__main__":
    report("control_scale", study)
