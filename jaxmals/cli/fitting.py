"""`jaxmals fit`: from log files to a saved model."""

from pathlib import Path
from typing import Any

import click

from jaxmals._core import progress
from jaxmals._core.text import printable
from jaxmals.cli import fit_report, models, options, output
from jaxmals.cli.estimators import MOST_PREDICTED_CHANNELS, Method
from jaxmals.estimation.checks.held_out import HeldOut
from jaxmals.estimation.checks.table import with_diagnostics
from jaxmals.estimation.core.outliers import screened
from jaxmals.estimation.results.estimate import Estimate, OutputEstimate
from jaxmals.experiments import held_out
from jaxmals.io import reader
from jaxmals.model.rollouts import Rollouts

_WRITTEN = ("model.npz", "summary.txt", "estimates.png", "residuals.png", "prediction.png")


class _FitCommand(click.Command):
    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        """`--feedthrough` is a flag unless `auto` follows it. Click would take a path that follows for its value."""
        pairs = zip(arguments, [*arguments[1:], None], strict=False)
        spelt_out = [f"{word}=yes" if word == "--feedthrough" and then != "auto" else word for word, then in pairs]
        return super().parse_args(
            context, ["--feedthrough=no" if word == "--no-feedthrough" else word for word in spelt_out]
        )


@click.command("fit", cls=_FitCommand)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--states", metavar="A,B", help="State columns or variables, by name or by number from 1.")
@click.option("--outputs", metavar="Y,Z", help="Instead of --states: columns that noisy sensors measure.")
@click.option("--inputs", metavar="U,V", help="Input columns or variables, if any.")
@options.trial_and_time
@click.option(
    "--order",
    metavar="N|auto",
    help="With --outputs: the number of hidden states.  [default: the outputs are the states]",
)
@click.option(
    "--focus",
    type=click.Choice(["prediction", "simulation"]),
    help="With --outputs: fit the next step, or the free run.  [default: prediction]",
)
@click.option(
    "--delay",
    metavar="N|N,M|auto",
    help="With --outputs: the rows by which the inputs act late, or by which each does.  [default: auto]",
)
@click.option(
    "--feedthrough",
    type=click.Choice(["yes", "no", "auto"]),
    metavar="[auto]",
    help="With --outputs: an input also acts on the outputs of its own row. --no-feedthrough rules that out.  "
    "[default: auto]",
)
@click.option(
    "--multiplicative/--no-multiplicative",
    default=None,
    help="With --outputs: noise on A and B.  [default: if the data support it]",
)
@click.option(
    "--multiplicative-sensors/--no-multiplicative-sensors",
    default=None,
    help="With --outputs: the sensors' error grows with the signal.  [default: if the data show it]",
)
@click.option(
    "--correlated/--no-correlated",
    default=None,
    help="The noise hits A and B together, as a lost packet does.  [default: if the data show it]",
)
@click.option(
    "--method", type=click.Choice(["fit", "mals"]), default="fit", help="Quasi-likelihood, or the paper's estimator."
)
@click.option(
    "--directions", type=click.Path(path_type=Path), metavar="FILE", help="Known noise directions: arrays A, B or AB."
)
@click.option(
    "--independent", is_flag=True, help="The entries of A and B vary independently: estimate only their variances."
)
@click.option(
    "--known", type=click.Path(path_type=Path), metavar="FILE", help="Entries to hold fixed: A and B, NaN where free."
)
@click.option("--network", is_flag=True, help="The states are the nodes of a sparse graph: find its edges.")
@click.option("--edges", type=click.IntRange(min=0), metavar="N", help="With --network: how many edges there are.")
@click.option("--directed", is_flag=True, help="With --network: an edge may act one way only.")
@click.option(
    "--additive/--no-additive",
    default=None,
    help="Estimate an offset and additive noise.  [default: on for fit, off for mals]",
)
@click.option("--refinements", type=click.IntRange(0, 1000), metavar="N", help="Most passes of Fisher scoring.")
@click.option(
    "--drop-outliers/--keep-outliers",
    default=None,
    help="Leave out faults of the recording that would decide the fit.  [default: drop them, except for mals]",
)
@click.option(
    "--holdout",
    type=click.IntRange(min=2),
    metavar="K",
    help="Hold out every K-th trial, or the last K-th of a single one, and test the model there.",
)
@click.option("--out", type=output.FOLDER, metavar="DIR", help="Write the model, the summary and the plots here.")
@click.option("--full", is_flag=True, help="Also print how the search went, and cut no table short.")
@output.json_option
@options.file_options
@output.plain_errors()
def fit_command(
    paths: tuple[str, ...],
    outputs: str | None,
    drop_outliers: bool | None,
    holdout: int | None,
    out: Path | None,
    full: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Read rollouts from tables (text, xlsx, Parquet) or arrays (npz, npy, mat, HDF5), and fit a model.

    The exit code is 0 for a fit that is ok, 2 for bad input, and 3 for a fit that is printed but not ok.
    """
    method = Method(outputs is not None, *(given.pop(name) for name in Method._fields[1:]))
    method.check(given["states"])
    given["states"] = outputs or given["states"]
    request = reader.make_request(**given)
    method.check_size(len(request.states), len(request.inputs))
    written = _WRITTEN + ("network.png",) * method.network
    options.check_overwrites([out / name for name in written] if out else [], paths, method.directions, method.known)
    progress.report("Reading")
    rollouts = reader.read(paths, request)
    n, m = rollouts.states.shape[2], rollouts.inputs.shape[2]
    method.check_size(n, m)
    predictable = max(n, m) <= MOST_PREDICTED_CHANNELS
    if holdout is not None and not predictable:
        raise ValueError(f"--holdout takes up to {MOST_PREDICTED_CHANNELS} states and inputs, got {n} and {m}")
    from_files = method.from_files(n, m)
    # Screening all trials at once keeps their numbers in the report, and spares the held-out score the outliers too.
    # Otherwise each estimator but MALS screens for itself. MALS cannot take the gaps that they would leave.
    outliers = None
    if holdout is not None or method.method == "mals":
        progress.report("Screening for outliers")
        drop = method.method != "mals" if drop_outliers is None else drop_outliers
        rollouts, outliers = screened(rollouts, drop, hold_gaps=method.of_outputs)
    fitted, held = (rollouts, None) if holdout is None else held_out.split(rollouts, holdout)
    if out is not None:
        output.prepare_folder(out, written)
    for message in request.warnings:
        output.say(f"Warning: {printable(message)}", aside=True)

    progress.report("Fitting")
    estimate = method.estimate(fitted, from_files, drop_outliers if outliers is None else False)
    if outliers is not None:
        estimate = with_diagnostics(estimate, outliers=outliers)
    elif out is not None and (own := estimate.diagnostics.outliers) is not None and own.dropped and own.count:
        # The plots are spared them too.
        fitted, _ = screened(fitted, drop_outliers=True, hold_gaps=method.of_outputs, keep_inputs=bool(own.inputs_kept))
    usable = bool(
        estimate.diagnostics.finite and (isinstance(estimate, OutputEstimate) or estimate.diagnostics.n_transitions > 0)
    )
    progress.report("Judging the fit")
    scores = None
    if held is not None and usable:
        scores = fit_report.scores(estimate, fitted, held)
        ratios = held_out.error_ratios(estimate.system, fitted, held, for_simulation=method.focus == "simulation")
        estimate = with_diagnostics(estimate, _figures=estimate.diagnostics._figures | HeldOut.keeping(ratios))

    summary = fit_report.summary(estimate, request, scores, single=rollouts.n_rollouts == 1, full=full)
    if out is not None:
        _write(out, estimate, summary, usable, (held or fitted) if predictable else None)
    output.say(output.to_json(fit_report.as_dict(estimate, request, scores)) if as_json else summary)
    if not estimate.ok:
        raise SystemExit(output.NOT_OK)


def _write(out: Path, estimate: Estimate | OutputEstimate, summary: str, usable: bool, shown: Rollouts | None) -> None:
    from jaxmals import plots

    figures = {}
    if usable:
        figures["estimates.png"] = plots.estimates(estimate, figure=output.new_figure())
    if usable and shown is not None:
        figures["residuals.png"] = plots.residuals(estimate.system, shown, figure=output.new_figure())
        figures["prediction.png"] = plots.prediction(estimate.system, shown, figure=output.new_figure())
    if usable and isinstance(estimate, Estimate) and estimate.edges is not None:
        figures["network.png"] = figure = output.new_figure()
        figure.set(size_inches=(8, 8), layout_engine="constrained")
        plots.network(estimate, axes=figure.subplots())
    contents: dict[str, bytes | str] = {"model.npz": models.as_bytes(estimate), "summary.txt": summary}
    contents |= {name: output.as_png(figure) for name, figure in figures.items()}
    output.write_files(out, contents)
    for stale in set(_WRITTEN) - set(contents):
        (out / stale).unlink(missing_ok=True)
    output.say(f"Wrote {', '.join(contents)} in {printable(str(out))}", aside=True)
