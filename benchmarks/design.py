"""What `optimize_design` gains on the two-state example, given the true plant or a rough pilot estimate."""

import jax
import numpy as np

import jaxmals as jm
from benchmarks.common import keys, report

ROLLOUTS = 1000


@jax.jit
def median_error(key: jax.Array, system: jm.System, design: jm.InputDesign) -> jax.Array:
    """The default objective on the true plant, over 400 experiments that the optimiser has not seen."""

    def error(key: jax.Array) -> jax.Array:
        return sum(jm.relative_errors(jm.simulate_mals(key, system, design, ROLLOUTS), system).values())

    return jax.numpy.median(jax.lax.map(error, jax.random.split(key, 400)))


def study(seed: int = 0, starts: int = 6) -> dict[str, dict[str, float]]:
    system, rows = jm.examples.two_state(), {}
    for start in range(starts):
        k1, k2, k3, k4 = keys(seed, start, 4)
        design = jm.random_design(k1, 12, 1)
        pilot = jm.simulate(k2, system, design, 20)
        models = {"true plant": system, "fit pilot": jm.fit(pilot, additive=False).system}
        models["mals pilot"] = jm.mals(jm.sample_moments(pilot, design)).system
        row = {"error before": float(median_error(k4, system, design))}
        for name, model in models.items():
            tuned, _ = jm.optimize_design(k3, model, design, ROLLOUTS)
            row[f"gain, {name}"] = row["error before"] / float(median_error(k4, system, tuned))
        rows[f"start {start}"] = row
    return rows | {"median": {name: float(np.median([row[name] for row in rows.values()])) for name in rows["start 0"]}}


if __name__ == "__main__":
    report("design", study)
