"""`lqr`, its cost, the radius and their gradient on large networks, each in a process of its own."""

import jax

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


def study() -> dict[str, dict[str, float]]:
    cases = ("lqr", 64), ("lqr", 128), ("gradient", 128)
    return {f"{task}, {nodes} nodes": in_new_process(one_case, task, nodes) for task, nodes in cases}


if __name__ == "__main__":
    report("control_scale", study)
