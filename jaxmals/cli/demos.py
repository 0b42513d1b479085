"""`jaxmals demo`: the paper's experiments."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from jaxmals import examples
from jaxmals._core import progress
from jaxmals.cli import output
from jaxmals.experiments import network, two_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUNT = click.IntRange(min=1)
seed_option = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Seed of all random draws.")


@click.group()
def demo() -> None:
    """Run one of the paper's two experiments."""


@demo.command("two-state")
@click.option("--rollouts", type=click.IntRange(2, 10**9), default=10**6, help="Rollouts in each repeat.")
@click.option("--repeats", type=_COUNT, default=50, help="Repeats, each with a design of its own.")
@click.option("--paper", is_flag=True, help="The paper's size, 50 repeats of 10,000,000 rollouts.")
@seed_option
@output.out_option
@output.json_option
@output.plain_errors()
def two_state_command(rollouts: int, repeats: int, paper: bool, seed: int, out: Path, as_json: bool) -> None:
    """Figure 1: the errors of MALS against the number of rollouts."""
    from jaxmals import plots

    source = click.get_current_context().get_parameter_source
    if paper and any(source(name) is click.core.ParameterSource.COMMANDLINE for name in ("rollouts", "repeats")):
        raise click.UsageError("--paper sets the size, so leave out --rollouts and --repeats")
    out.mkdir(parents=True, exist_ok=True)
    counts = two_state.log_spaced_counts(10**7 if paper else rollouts)
    runs = []
    progress.report("Simulating")
    for run in two_state.repeats(seed, repeats, counts):
        runs.append(run)
        progress.report("Repeat %d of %d done", len(runs), repeats)
    errors = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
    medians = {name: np.median(values, axis=0) for name, values in errors.items()}

    rows = np.unique([np.abs(np.log(counts / power)).argmin() for power in 10.0 ** np.arange(1, 11)])
    lines = [
        f"Median relative errors of MALS over {repeats} repeats",
        f"{'rollouts':>12}" + "".join(f"{name:>12}" for name in medians),
    ]
    lines += [f"{counts[k]:>12,}" + "".join(f"{values[k]:>12.3g}" for values in medians.values()) for k in rows]
    result = {"seed": seed, "repeats": repeats, "rollouts": counts, "median_errors": medians}
    _report(out / "two-state", result, lines, as_json, lambda figure: plots.convergence(counts, errors, figure=figure))


@demo.command("network")
@click.option("--nodes", type=click.IntRange(2, 128), default=8, help="Nodes of the random graph.")
@click.option("--horizon", type=_COUNT, default=network.HORIZON, help="Steps in each rollout.")
@click.option("--rollouts", type=_COUNT, default=network.ROLLOUTS, help="Rollouts.")
@seed_option
@output.out_option
@output.json_option
@output.plain_errors()
def network_command(nodes: int, horizon: int, rollouts: int, seed: int, out: Path, as_json: bool) -> None:
    """Table 1: the noise variances of a diffusion network."""
    from jaxmals import plots
    from jaxmals.plots.canvas import panels

    if (gigabytes := 16 * horizon * nodes**2 / 1e9) > 8:
        raise ValueError(
            f"{nodes} nodes over {horizon:,} steps need {gigabytes:.0f} GB, above the limit of 8. Lower --horizon"
        )
    out.mkdir(parents=True, exist_ok=True)
    system = examples.network(nodes, seed)
    progress.report("Simulating")
    estimate = network.run(system, seed, horizon, rollouts)
    ours = network.table_row(estimate, system)

    lines = [f"Relative errors of the variances: {nodes} nodes, {rollouts} rollouts of {horizon:,} steps"]
    lines.append(
        " " * 12 + "".join(f"{name:>13}" for name in ("mean, edges", "max, edges", "mean, inputs", "max, inputs"))
    )
    lines += [
        f"{name:<12}" + "".join(f"{value:>13.4f}" for value in row.values())
        for name, row in (("Table 1", network.TABLE_1), ("jaxmals", ours))
    ]
    if not estimate.ok:
        lines.append(estimate.summary().partition("\n\n")[0])
    result = {"seed": seed, "nodes": nodes, "horizon": horizon, "rollouts": rollouts, "ok": estimate.ok, "errors": ours}
    result |= {"paper": network.TABLE_1, "variances_A": estimate.variances_A, "variances_B": estimate.variances_B}

    def draw(figure: "Figure") -> None:
        left, right = panels(figure, 1, 2, (4.3, 3.6))[1][0]
        plots.network(system, axes=left)
        plots.variances(estimate, system, axes=right)

    _report(out / "network", result, lines, as_json, draw)
    if not estimate.ok:
        raise SystemExit(output.NOT_OK)


def _report(
    stem: Path, result: dict[str, Any], lines: list[str], as_json: bool, draw: Callable[["Figure"], object]
) -> None:
    text, figure = output.to_json(result), output.new_figure()
    draw(figure)
    output.write_files(stem.parent, {f"{stem.name}.png": output.as_png(figure), f"{stem.name}.json": text})
    output.say(text if as_json else "\n".join(lines))
    output.say(f"Wrote {stem}.png and {stem}.json", aside=True)
