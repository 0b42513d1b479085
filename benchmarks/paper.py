"""MALS beside the published figures: the data behind Figure 1, and Table 1."""

import numpy as np

import jaxmals as jm
from benchmarks.common import report
from jaxmals.bench.machine import peak_megabytes
from jaxmals.experiments import network, two_state

# Medians of the authors' published data (Xing, Gravell, He, Johansson and Summers): A, B and Σ_B.
PUBLISHED = {
    107: (0.241, 0.0178, 0.508),
    1_023: (0.195, 0.00391, 0.168),
    9_772: (0.0754, 0.00144, 0.0555),
    93_325: (0.0358, 0.00048, 0.0164),
    1_047_129: (0.0102, 0.00016, 0.0052),
    10_000_000: (0.0035, 0.00005, 0.0017),
}


def figure_1(seed: int = 0, repeats: int = 50, most: int = 10**7) -> dict[str, dict[str, float]]:
    counts = [count for count in PUBLISHED if count <= most]
    runs = list(two_state.repeats(seed, repeats, np.array(counts)))
    rows = {}
    for k, count in enumerate(counts):
        row = {name: float(np.median([run[name][k] for run in runs])) for name in runs[0]}
        theirs = zip(("A", "B", "reduced_B"), PUBLISHED[count], strict=True)
        rows[f"{count:,} rollouts"] = row | {f"{name} / published": row[name] / value for name, value in theirs}
    return rows


def table_1(first_seed: int = 0, seeds: int = 10) -> dict[str, float]:
    """Medians over seeds, each with a graph of its own."""
    systems = {seed: jm.examples.network(seed=seed) for seed in range(first_seed, first_seed + seeds)}
    rows = [network.table_row(network.run(system, seed), system) for seed, system in systems.items()]
    return {name: float(np.median([row[name] for row in rows])) for name in network.TABLE_1}


if __name__ == "__main__":
    report(
        "paper",
        lambda: {"network": table_1() | {"peak MB": peak_megabytes()}, "Table 1": network.TABLE_1, **figure_1()},
    )
