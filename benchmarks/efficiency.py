"""`fit` beside MALS on the same data, and beside the Cramér–Rao bound."""

import warnings

import numpy as np

import jaxmals as jm
from benchmarks.common import keys, report
from jaxmals.experiments import network

Rows = dict[str, dict[str, float]]
FITS = {"fit": {}, "fit, additive=False": {"additive": False}, "fit, refinements=0": {"refinements": 0}}


def transitions(rollouts: jm.Rollouts, every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    x, u = np.asarray(rollouts.states)[:, :-1], np.asarray(rollouts.inputs)
    return x.reshape(-1, x.shape[2])[::every], u.reshape(-1, u.shape[2])[::every]


def cramer_rao(z: np.ndarray, terms: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least variances of [A B] and of the noise parameters, if x⁺ ~ N([A B] z, Σ noiseₖ termsₖ)."""
    P = np.linalg.inv(np.einsum("k,tkij->tij", noise, terms))
    n, d = P.shape[1], z.shape[1]
    for_mean = np.einsum("tij,tab->iajb", P, z[:, :, None] * z[:, None], optimize=True).reshape(n * d, n * d)
    weighted = P[:, None] @ terms
    for_noise = np.tensordot(weighted, weighted, ([0, 2, 3], [0, 3, 2])) / 2
    return np.diag(np.linalg.inv(for_mean)).reshape(n, d), np.diag(np.linalg.inv(for_noise))


def two_state_bound(system: jm.System, rollouts: jm.Rollouts) -> dict[str, float]:
    """The least mean squared relative error of each matrix."""
    x, u = transitions(rollouts)
    features = np.c_[x[:, 0] ** 2, x[:, 0] * x[:, 1], x[:, 1] ** 2, u**2]
    shapes = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
    terms = np.einsum("hij,tp->thpij", shapes, features).reshape(len(x), 12, 2, 2)
    nominal, noise = cramer_rao(np.c_[x, u], terms, np.c_[system.reduced_A, system.reduced_B].ravel())
    noise = noise.reshape(3, 4)
    parts = {"A": nominal[:, :2], "B": nominal[:, 2:], "reduced_A": noise[:, :3], "reduced_B": noise[:, 3:]}
    return {name: part.sum() / np.sum(np.asarray(getattr(system, name)) ** 2) for name, part in parts.items()}


def two_state(seed: int = 0, repeats: int = 200) -> Rows:
    system, bounds = jm.examples.two_state(), []
    errors: dict[str, list[dict[str, float]]] = {name: [] for name in ("mals", *FITS)}
    for repeat in range(repeats):
        k1, k2 = keys(seed, repeat)
        design = jm.random_design(k1, 12, 1, wishart_scale=0.01)
        rollouts = jm.simulate(k2, system, design, 10_000)
        with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            errors["mals"].append(jm.relative_errors(jm.mals(jm.sample_moments(rollouts, design)), system))
        for name, options in FITS.items():
            errors[name].append(jm.relative_errors(jm.fit(rollouts, **options), system))
        bounds.append(two_state_bound(system, rollouts))
    rows = {name: {f: float(np.median([run[f] for run in runs])) for f in runs[0]} for name, runs in errors.items()}
    rows["mals / fit"] = {f: rows["mals"][f] / rows["fit"][f] for f in rows["fit"]}
    for name in FITS:
        pairs = list(zip(errors[name], bounds, strict=True))
        rows[f"{name} / bound"] = {f: float(np.mean([e[f] ** 2 / b[f] for e, b in pairs]) ** 0.5) for f in bounds[0]}
    return rows


def network_study(first_seed: int = 0, repeats: int = 10) -> Rows:
    """One graph, with a new design and new rollouts for each repeat."""
    system, every = jm.examples.network(), 40
    truth, r = np.r_[system.noise_A.variances, system.noise_B.variances], len(system.noise_A.variances)
    tables: dict[str, list[dict[str, float]]] = {name: [] for name in FITS}
    scores: dict[str, list[list[np.ndarray]]] = {name: [] for name in FITS}
    for repeat in range(repeats):
        k1, k2 = keys(first_seed, repeat)
        design = jm.random_design(k1, network.HORIZON, 8, wishart_scale=0.01)
        rollouts = jm.simulate(k2, system, design, network.ROLLOUTS)
        x, u = transitions(rollouts, every)
        images = np.concatenate([np.asarray(system.directions.A) @ x.T, np.asarray(system.directions.B) @ u.T])
        nominal, noise = cramer_rao(np.c_[x, u], np.einsum("kit,kjt->tkij", images, images), truth)
        for name, options in FITS.items():
            e = jm.fit(rollouts, directions=system.directions, **options)
            tables[name].append(network.table_row(e, system))
            of_nominal = (np.c_[e.A, e.B] - np.c_[system.A, system.B]) ** 2 / nominal * every
            of_noise = (np.r_[e.variances_A, e.variances_B] - truth) ** 2 / noise * every
            scores[name].append([of_nominal[:, :8], of_nominal[:, 8:], of_noise[:r], of_noise[r:]])
    rows = {
        name: {f: float(np.mean([row[f] for row in runs])) for f in network.TABLE_1} for name, runs in tables.items()
    }
    rows["Table 1 / fit"] = {f: value / rows["fit"][f] for f, value in network.TABLE_1.items()}
    for name, runs in scores.items():
        fields = enumerate(("A", "B", "variances_A", "variances_B"))
        rows[f"{name} / bound"] = {f: float(np.mean([run[k] for run in runs]) ** 0.5) for k, f in fields}
    return rows


def study() -> Rows:
    parts = {"two-state": two_state(), "network": network_study()}
    return {f"{part}, {name}": row for part, rows in parts.items() for name, row in rows.items()}


if __name__ == "__main__":
    report("efficiency", study)
