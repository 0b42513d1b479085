"""How long `read_rollouts` takes for a million rows and for ten million."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmals as jm
from benchmarks.common import report, timed
from jaxmals.bench.machine import peak_megabytes


def study() -> dict[str, dict[str, float]]:
    rng, rows = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for count in (10**6, 10**7):
            trial, step = np.divmod(np.arange(count), 100)
            pd.DataFrame(
                {"trial": trial, "time": step / 10} | {c: rng.normal(size=count).round(6) for c in "xyu"}
            ).to_csv(path, index=False)
            seconds, rollouts = timed(
                lambda: jm.read_rollouts(path, states="x,y", inputs="u", trial="trial", time="time")
            )
            assert rollouts.states.shape == (count // 100, 100, 2)
            rows[f"{count:,} rows"] = {
                "file MB": path.stat().st_size / 1e6,
                "seconds": seconds,
                "peak MB": peak_megabytes(),
            }
    return rows


if __name__ == "__main__":
    report("loading", study)
