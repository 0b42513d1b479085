"""`fit_network` beside the cross-validated lasso, on the paper's network and at 256 nodes; and large fits."""

import warnings

import jax
import numpy as np

import jaxmals as jm
from benchmarks.common import in_new_process, keys, report, timed
from jaxmals.bench.machine import peak_megabytes
from jaxmals.experiments import network
from jaxmals.experiments.inputs import WISHART_SCALE

STEPS = 50
Row = dict[str, float]


def white_rollouts(key: jax.Array, system: jm.System, transitions: int) -> jm.Rollouts:
    design = jm.InputDesign.from_covariance(np.zeros((STEPS, system.n_inputs)), np.eye(system.n_inputs))
    return jm.simulate(key, system, design, transitions // STEPS)


def f1_score(found: np.ndarray, truth: np.ndarray) -> float:
    ours, true = np.triu(found != 0, 1), np.triu(truth != 0, 1)
    return 2 * np.sum(ours & true) / (ours.sum() + true.sum())


def lasso(rollouts: jm.Rollouts) -> np.ndarray:
    """A, row by row, from standardised regressors."""
    from sklearn.linear_model import LassoCV

    states, inputs = jax.device_get((rollouts.states, rollouts.inputs))
    regressors, targets = np.hstack([np.vstack(states[:, :-1]), np.vstack(inputs)]), np.vstack(states[:, 1:])
    scale = regressors.std(0)
    with warnings.catch_warnings(action="ignore"):
        rows = [LassoCV(alphas=30).fit(regressors / scale, target).coef_ for target in targets.T]
    return (rows / scale)[:, : targets.shape[1]]


def recovery(seed: int, transitions: int, graphs: int = 10) -> Row:
    """Means over the graphs. The lasso has an edge if either of its ways is in or, which does better, if both are."""
    rows = []
    for graph in range(graphs):
        system, (k1, k2) = jm.examples.network(64, graph), keys(seed, graph)
        rollouts, truth = white_rollouts(k1, system, transitions), np.asarray(system.A)
        estimate, peer = jm.fit_network(rollouts), lasso(rollouts) != 0
        no_edges = jm.System(0.9 * np.eye(64), system.B, None, system.noise_B)
        rows.append(
            {
                "F1": f1_score(np.asarray(estimate.A), truth),
                "lasso, either way": f1_score(peer | peer.T, truth),
                "lasso, both ways": f1_score(peer & peer.T, truth),
                "error of A": np.linalg.norm(estimate.A - truth) / np.linalg.norm(truth),
                "edges where there are none": len(jm.fit_network(white_rollouts(k2, no_edges, transitions)).edges),
            }
        )
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def paper(seed: int, repeats: int = 10) -> Row:
    """How often A's and B's patterns are exact, and the medians of Table 1's columns where they are."""
    rows = []
    for repeat in range(repeats):
        system, (k1, k2) = jm.examples.network(8, repeat), keys(seed, repeat)
        design = jm.random_design(k1, network.HORIZON, 8, wishart_scale=WISHART_SCALE)
        estimate = jm.fit_network(jm.simulate(k2, system, design, network.ROLLOUTS))
        if np.array_equal(np.c_[estimate.A, estimate.B] != 0, np.c_[system.A, system.B] != 0):
            rows.append(network.table_row(estimate, system))
    return {"exact": len(rows)} | {name: float(np.median([row[name] for row in rows])) for name in network.TABLE_1}


def large_fit(seed: int, refinements: int | None) -> Row:
    system, (k1, k2) = jm.examples.network(64), keys(seed, 0)
    rollouts = jm.simulate(k2, system, jm.random_design(k1, 200, 64), 100)
    estimate = jm.fit(rollouts, directions=system.directions, refinements=refinements)
    misses = np.abs(estimate.variances_A - system.noise_A.variances) / estimate.stderr.variances_A
    errors = {"error of A": np.linalg.norm(estimate.A - system.A) / np.linalg.norm(system.A)}
    return network.table_row(estimate, system) | errors | {"edge variances covered": 100 * np.mean(misses < 1.96)}


def largest(nodes: int, transitions: int) -> Row:
    """The memory includes the true system and its simulation."""
    system = jm.examples.network(nodes)
    seconds, estimate = timed(jm.fit_network, white_rollouts(jax.random.key(0), system, transitions))
    return {
        "F1": f1_score(np.asarray(estimate.A), np.asarray(system.A)),
        "seconds": seconds,
        "megabytes": peak_megabytes(),
    }


def study(seed: int = 0) -> dict[str, Row]:
    rows = {f"64 nodes, {count:,} transitions": recovery(seed, count) for count in (100, 300, 1000)}
    rows["the paper's network"] = paper(seed)
    rows |= {f"fit of 64 nodes, refinements={count}": large_fit(seed, count) for count in (None, 0)}
    return rows | {"256 nodes, 5,000 transitions": in_new_process(largest, 256, 5000)}


if __name__ == "__main__":
    report("networks", study)
