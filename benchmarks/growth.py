"""How the time and the memory of `simulate_mals` grow, on the default device. Writes results/growth.json and .png."""

import dataclasses
import functools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

import jaxmals as jm
from benchmarks.common import RESULTS, in_new_process, write
from jaxmals.bench import Backend, Case, Row, machine, programs
from jaxmals.bench.case import resized
from jaxmals.bench.cases import NETWORK, TWO_STATE, true_matrices
from jaxmals.bench.measurement import measure
from jaxmals.bench.report import row_lines


def full_covariances(n: int) -> jm.System:
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(2, n * n, n * n)) / n
    noises = (jm.CovarianceNoise(0.1 / n * root @ root.T, (n, n)) for root in roots)
    return jm.System(0.5 * np.linalg.qr(rng.normal(size=(n, n)))[0], np.eye(n), *noises)


def of_size(make_system: functools.partial[jm.System]) -> Case:
    """The noise of a large plant is too uncertain to be checked at this size, so only A and B are."""
    name = f"{make_system.func.__name__}({make_system.args[0]})"
    return Case(name, make_system, true_matrices, horizon=1000, n_rollouts=256, tolerances={"A": 0.1, "B": 0.1})


SWEEPS = {
    "two-state: rollouts": {10**k: resized(TWO_STATE, n_rollouts=10**k) for k in range(3, 8)},
    "two-state: horizon": {steps: dataclasses.replace(TWO_STATE, horizon=steps) for steps in (12, 38, 120)},
    "network: horizon": {steps: resized(NETWORK, horizon=steps) for steps in (13_318, 133_185, 1_331_850)},
    "known directions: nodes": {n: of_size(functools.partial(jm.examples.network, n)) for n in (8, 16, 32, 64, 128)},
    "full covariance: states": {n: of_size(functools.partial(full_covariances, n)) for n in (2, 4, 8, 16)},
}


def checked_row(case: Case, device: str, **options: bool) -> Row:
    backend = Backend("jaxmals", functools.partial(programs.experiment, **options))
    row = measure(backend, dataclasses.replace(case, device=device))
    print(*row_lines(row, None), sep="\n", flush=True)
    if row.status != "ok":
        raise SystemExit(row.note)
    return row


def draw(sweeps: dict[str, dict[int, Row]]) -> Figure:
    figure = Figure(figsize=(12, 2.8), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(1, len(sweeps)), sweeps.items(), strict=True):
        axes.loglog(list(rows), [row.warm_seconds for row in rows.values()], "o-")
        axes.set(title=name)
        axes.set_xticks(list(rows), list(map(EngFormatter(places=0, sep=""), rows)))
        axes.xaxis.minorticks_off()
    figure.supylabel("warm seconds", fontsize=10)
    return figure


def main() -> None:
    device = next(iter(in_new_process(machine.describe)["devices"]))
    sweeps = {name: {size: checked_row(case, device) for size, case in cases.items()} for name, cases in SWEEPS.items()}
    in_time = {parallel: checked_row(NETWORK, device, time_parallel=parallel) for parallel in (False, True)}
    groups = sweeps | {"network: time_parallel": in_time}
    write("growth", {name: {size: row._asdict() for size, row in rows.items()} for name, rows in groups.items()})
    draw(sweeps).savefig(RESULTS / "growth.png", dpi=110)


if __name__ == "__main__":
    main()
