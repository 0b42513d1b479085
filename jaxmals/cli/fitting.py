"""`jaxmals fit`: from log files to a saved model."""

from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from jaxmals._core.text import printable
from jaxmals.cli import fit_report, models, options, output
from jaxmals.estimation.moments.algorithm_1 import mals
from jaxmals.estimation.outliers import screened
from jaxmals.estimation.outputs.prediction_error import fit_outputs
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.results.output_estimate import OutputEstimate
from jaxmals.estimation.transitions.quasi_likelihood import fit
from jaxmals.experiments import held_out
from jaxmals.io import reader
from jaxmals.model.directions import Directions
from jaxmals.model.moments import sample_moments
from jaxmals.model.rollouts import Rollouts

MOST_CHANNELS, MOST_CHANNELS_WITH_DIRECTIONS = 32, 64
_WRITTEN = ("model.npz", "summary.txt", "estimates.png", "residuals.png", "prediction.png")


@click.command("fit")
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
@click.option("--feedthrough", is_flag=True, help="With --outputs: an input also acts on the outputs of its own row.")
@click.option(
    "--multiplicative/--no-multiplicative",
    default=None,
    help="With --outputs: noise on A and B.  [default: if the data support it]",
)
@click.option(
    "--method", type=click.Choice(["fit", "mals"]), default="fit", help="Quasi-likelihood, or the paper's estimator."
)
@click.option(
    "--directions", type=click.Path(path_type=Path), metavar="FILE", help="Known noise directions: arrays A and B."
)
@click.option(
    "--independent", is_flag=True, help="The entries of A and B vary independently: estimate only their variances."
)
@click.option(
    "--additive/--no-additive",
    default=None,
    help="Estimate an offset and additive noise.  [default: on for fit, off for mals]",
)
@click.option("--refinements", type=click.IntRange(0, 1000), metavar="N", help="Most passes of Fisher scoring.")
@click.option("--drop-outliers", is_flag=True, help="Leave out the samples that would decide the fit by themselves.")
@click.option(
    "--holdout",
    type=click.IntRange(min=2),
    metavar="K",
    help="Hold out every K-th trial, or the last K-th of a single one, and score the model there.",
)
@click.option("--out", type=output.FOLDER, metavar="DIR", help="Write the model, the summary and the plots here.")
@output.json_option
@options.file_options
@output.plain_errors()
def fit_command(
    paths: tuple[str, ...],
    outputs: str | None,
    directions: Path | None,
    independent: bool,
    drop_outliers: bool,
    holdout: int | None,
    out: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Read rollouts from tables (text, xlsx, Parquet) or arrays (npz, npy, mat, HDF5), and fit a model.

    The exit code is 0 for a fit that is ok, 2 for bad input, and 3 for a fit that is printed but not ok.
    """
    method = _Method(outputs is not None, *(given.pop(name) for name in _Method._fields[1:]))
    _check_options(method, given["states"], directions, independent)
    given["states"] = outputs or given["states"]
    request = reader.make_request(**given)
    _check_dimensions(len(request.states), len(request.inputs), directions)
    options.check_overwrites([out / name for name in _WRITTEN] if out else [], paths, directions)
    rollouts = reader.read(paths, request)
    n, m = rollouts.states.shape[2], rollouts.inputs.shape[2]
    _check_dimensions(n, m, directions)
    known = Directions.entrywise(n, m) if independent else _read_directions(directions, n, m)
    # Screening all trials at once keeps their numbers in the report, and spares the held-out score the outliers too.
    rollouts, outliers = screened(rollouts, drop_outliers, hold_gaps=method.of_outputs)
    fitted, held = (rollouts, None) if holdout is None else held_out.split(rollouts, holdout)
    if out is not None:
        output.prepare_folder(out, _WRITTEN)
    for message in request.warnings:
        output.say(f"Warning: {printable(message)}", aside=True)

    with output.showing_progress():
        estimate = _estimate(method, fitted, known)
    estimate = estimate.replace(diagnostics=estimate.diagnostics.replace(outliers=outliers))
    usable = bool(
        estimate.diagnostics.finite and (isinstance(estimate, OutputEstimate) or estimate.diagnostics.n_transitions > 0)
    )
    scores = fit_report.scores(estimate, fitted, held) if held is not None and usable else None

    summary = fit_report.summary(estimate, request, scores, single=rollouts.n_rollouts == 1)
    if out is not None:
        _write(out, estimate, summary, (held or fitted) if usable else None)
    output.say(output.to_json(fit_report.as_dict(estimate, request, scores)) if as_json else summary)
    if not estimate.ok:
        raise SystemExit(output.NOT_OK)


class _Method(NamedTuple):
    """The options that choose the estimator and go to it."""

    of_outputs: bool
    method: str
    additive: bool | None
    refinements: int | None
    order: str | None
    focus: Any
    feedthrough: bool
    multiplicative: bool | None


def _check_options(method: _Method, states: str | None, directions: Path | None, independent: bool) -> None:
    if independent and directions is not None:
        raise click.UsageError("give either --independent or --directions, not both")
    if method.refinements is not None and (method.method == "mals" or method.of_outputs):
        raise click.UsageError("--refinements belongs to --method fit, with --states")
    if method.of_outputs and (states is not None or method.method == "mals"):
        raise click.UsageError("--outputs has an estimator of its own: leave out --states and --method")
    if not method.of_outputs and (
        method.order or method.focus or method.feedthrough or method.multiplicative is not None
    ):
        raise click.UsageError("--order, --focus, --feedthrough and --multiplicative belong to --outputs")
    if (
        method.order is not None
        and method.order != "auto"
        and not (method.order.isascii() and method.order.isdecimal() and int(method.order) > 0)
    ):
        raise click.UsageError(f"--order must be a number from 1, or auto, got {method.order!r}")


def _estimate(method: _Method, rollouts: Rollouts, directions: Directions | None) -> Estimate | OutputEstimate:
    if method.of_outputs:
        n_states: Any = method.order if method.order in (None, "auto") else int(method.order or 0)
        return fit_outputs(
            rollouts,
            n_states=n_states,
            additive=method.additive is not False,
            multiplicative=method.multiplicative,
            directions=directions,
            feedthrough=method.feedthrough,
            focus=method.focus or "prediction",
        )
    if method.method == "fit":
        return fit(
            rollouts, directions=directions, additive=method.additive is not False, refinements=method.refinements
        )
    if np.isnan(rollouts.states).any() or np.isnan(rollouts.inputs).any():
        raise ValueError(
            "the trials have gaps, missing or dropped values, or unequal lengths, which MALS cannot take. Use "
            "--method fit"
        )
    return mals(sample_moments(rollouts), directions=directions, additive=bool(method.additive))


def _check_dimensions(n: int, m: int, directions: Path | None) -> None:
    if max(n, m) > (MOST_CHANNELS if directions is None else MOST_CHANNELS_WITH_DIRECTIONS):
        raise ValueError(
            f"{n} states and {m} inputs are above the limit of {MOST_CHANNELS} each, or "
            f"{MOST_CHANNELS_WITH_DIRECTIONS} "
            "with --directions. Choose fewer channels"
        )


def _read_directions(path: Path | None, n: int, m: int) -> Directions | None:
    if path is None:
        return None
    from jaxmals.io.direction_files import read_directions

    known = read_directions(path)
    if known.A.shape[1] != n or (len(known.B) and known.B.shape[2] != m):
        raise ValueError(
            f"{path}: has A {known.A.shape} and B {known.B.shape}, but the data need (r, {n}, {n}) and (s, {n}, {m})"
        )
    return known


def _write(out: Path, estimate: Estimate | OutputEstimate, summary: str, shown: Rollouts | None) -> None:
    from jaxmals import plots

    contents: list[bytes | str] = [models.as_bytes(estimate), summary]
    if shown is not None:
        contents += [
            output.as_png(plots.estimates(estimate, figure=output.new_figure())),
            output.as_png(plots.residuals(estimate.system, shown, figure=output.new_figure())),
            output.as_png(plots.prediction(estimate.system, shown, figure=output.new_figure())),
        ]
    written, stale = _WRITTEN[: len(contents)], _WRITTEN[len(contents) :]
    output.write_files(out, dict(zip(written, contents, strict=True)))
    for name in stale:
        (out / name).unlink(missing_ok=True)
    output.say(f"Wrote {', '.join(written)} in {printable(str(out))}", aside=True)
