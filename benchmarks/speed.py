"""Back ends side by side, and how time and memory grow. Writes results/speed.json and results/speed.png."""

import argparse
import json
import subprocess
import sys
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from benchmarks.case import NETWORK, TWO_STATE, Case, check
from benchmarks.common import RESULTS, in_new_process, machine, write

Rows = list[dict[str, Any]]
SWEEPS = {
    "two-state: rollouts": ("rollouts", [TWO_STATE._replace(rollouts=10**k) for k in range(3, 8)]),
    "two-state: horizon": ("horizon", [TWO_STATE._replace(horizon=h) for h in (12, 38, 120)]),
    "network: horizon": ("horizon", [NETWORK._replace(horizon=h) for h in (13_318, 133_185, 1_331_850)]),
    "known directions: nodes": ("n", [Case("network", n, 1000, 256) for n in (8, 16, 32, 64, 128)]),
    "full covariance: states": ("n", [Case("full", n, 1000, 256) for n in (2, 4, 8, 16)]),
}


def platforms() -> list[str]:
    """Asked of another process, so that this one holds no accelerator's memory."""
    program = "import jax; print(jax.default_backend())"
    found = subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE, text=True).stdout
    return sorted({"cpu", found.strip()})


def run(case: Case) -> dict[str, Any]:
    row = in_new_process("benchmarks.case", json.dumps(case))
    figures = f"first {row['first_seconds']:6.2f} s  warm {row['warm_seconds']:7.3f} s  {row['peak_megabytes']:5.0f} MB"
    print(f"{' '.join(map(str, case)):<60} {figures}  error {row['error'] or 0:.3f}", flush=True)
    if row["error"] is not None:
        check(case, row["error"])
    return row


def comparison(base: Case, found: list[str]) -> Rows:
    on_devices = ["jaxmals lanes", "jaxmals vmap", "draws only", "jax.random.normal only"]
    cases = [base._replace(backend="numba")]
    for dtype in ("float64", "float32"):
        cases += [base._replace(backend="numpy", dtype=dtype)]
        cases += [base._replace(backend=name, dtype=dtype, platform=place) for place in found for name in on_devices]
    return list(map(run, cases))


def variants(found: list[str]) -> Rows:
    names = ("sequential", "time-parallel", "fit", "gradient")
    cases = [NETWORK._replace(backend=name) for name in names] + [NETWORK._replace(backend="fit", horizon=13_318)]
    return [run(case._replace(platform=place)) for place in found for case in cases]


def draw_bars(axes: Axes, title: str, rows: Rows) -> None:
    labels = [
        f"{row['backend']}, {row['dtype']}" + (f", {row['platform']}" if row["platform"] != "cpu" else "")
        for row in rows
    ]
    colours = ["C0" if "jaxmals" in row["backend"] else "0.8" if row["error"] is None else "C1" for row in rows]
    axes.bar_label(axes.barh(labels, [row["warm_seconds"] for row in rows], color=colours), fmt="%.2f", padding=2)
    axes.set(title=title, xlabel="warm seconds", ylim=(len(rows) - 0.4, -0.6))
    axes.margins(x=0.15)


def draw(results: dict[str, Rows]) -> Figure:
    figure = Figure(figsize=(13, 6.5 if set(SWEEPS) <= set(results) else 3.8), layout="constrained")
    strips = figure.subfigures(1 + (set(SWEEPS) <= set(results)), 1, squeeze=False)[:, 0]
    for axes, name in zip(strips[0].subplots(1, 2), ("two-state", "network"), strict=True):
        draw_bars(axes, name, results[name])
    for strip in strips[1:]:
        for axes, (name, (axis, _)) in zip(strip.subplots(1, len(SWEEPS)), SWEEPS.items(), strict=True):
            for place in sorted({row["platform"] for row in results[name]}):
                rows = [row for row in results[name] if row["platform"] == place]
                axes.loglog([row[axis] for row in rows], [row["warm_seconds"] for row in rows], "o-", label=place)
            axes.set(title=name, ylabel="warm seconds")
            axes.set_xticks(
                [row[axis] for row in rows], [EngFormatter(places=0, sep="")(row[axis]) for row in rows], fontsize=8
            )
            axes.xaxis.minorticks_off()
        axes.legend(frameon=False)
    devices = sorted({row["device"] for row in results["network"]})
    figure.suptitle(
        ", ".join(f"{name} {value}" for name, value in machine().items()) + f"; devices: {', '.join(devices)}",
        fontsize=9,
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only compare the back ends")
    quick, found = parser.parse_args().quick, platforms()
    results = {"two-state": comparison(TWO_STATE, found), "network": comparison(NETWORK, found)}
    if not quick:
        results["variants"] = variants(found)
        for name, (_, cases) in SWEEPS.items():
            results[name] = [run(case._replace(platform=place)) for place in found for case in cases]
    write("speed", results)
    draw(results).savefig(RESULTS / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
