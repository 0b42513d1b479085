"""Held-out likelihood on measured rollouts, from the folder in JAXMALS_DATA. docs/accuracy.md credits them."""

import os
import warnings
from pathlib import Path

import numpy as np

import jaxmals as jm
from benchmarks.common import report
from jaxmals.experiments import held_out


def car(folder: Path) -> jm.Rollouts:
    trials = [folder / "f1tenth-car" / f"measurement_{k}" for k in range(1, 42)]
    states, inputs = (
        [np.loadtxt(trial / name, delimiter=",") for trial in trials] for name in ("trajectory.csv", "input.csv")
    )
    return jm.Rollouts(states, inputs, state_names=["x", "y", "heading", "speed"], input_names=["steering", "command"])


def tclab(folder: Path) -> jm.Rollouts:
    return jm.read_rollouts(sorted((folder / "tclab").glob("*.csv")), states="T1,T2", inputs="Q1,Q2", time="Time")


def score(rollouts: jm.Rollouts) -> tuple[jm.Estimate, dict[str, float]]:
    fitted, held = held_out.split(rollouts, 4)
    with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        estimate = jm.fit(fitted)
    return estimate, held_out.scores(estimate.system, fitted, held)


def study() -> dict[str, dict[str, float]]:
    if "JAXMALS_DATA" not in os.environ:
        raise SystemExit("Set JAXMALS_DATA to the folder that holds f1tenth-car and tclab.")
    rows = {}
    for name, read in (("f1tenth-car", car), ("tclab", tclab)):
        estimate, rows[name] = score(read(Path(os.environ["JAXMALS_DATA"])))
        print(estimate.summary().partition("\n\n")[0], end="\n\n")
    return rows


if __name__ == "__main__":
    report("measured", study)
