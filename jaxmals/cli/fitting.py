"""`jaxmals fit`: from log files to a saved model."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxmals._core.text import printable
from jaxmals.cli import output
from jaxmals.estimation.moments.algorithm_1 import mals
from jaxmals.estimation.outliers import find_outliers, without
from jaxmals.estimation.results import findings
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.transitions.quasi_likelihood import fit
from jaxmals.experiments import held_out
from jaxmals.io import reader
from jaxmals.io.archive import save
from jaxmals.io.request import Request
from jaxmals.model.directions import Directions
from jaxmals.model.moments import sample_moments
from jaxmals.model.rollouts import Rollouts

MOST_CHANNELS, MOST_CHANNELS_WITH_DIRECTIONS = 32, 64
_FIELDS = ("A", "B", "reduced_A", "reduced_B", "variances_A", "variances_B", "offset", "additive_covariance")
_WRITTEN = ("model.npz", "summary.txt", "estimates.png", "residuals.png", "prediction.png")


@click.command("fit")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--states", metavar="A,B", help="State columns or variables, by name or by number from 1.")
@click.option("--inputs", metavar="U,V", help="Input columns or variables, if any.")
@click.option("--trial", metavar="COLUMN", help="Column that tells trials apart. Without it, each table is one trial.")
@click.option("--time", metavar="COLUMN", help="Column that orders the rows and reveals skipped samples.")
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
    help="Hold out every K-th trial, and score the model on those.",
)
@click.option("--out", type=output.FOLDER, metavar="DIR", help="Write the model, the summary and the plots here.")
@output.json_option
@click.option("--time-first", is_flag=True, help="Arrays have the axes (time, rollout, channel).")
@click.option("--axes", metavar="ORDER", help="Any other order of the arrays' axes, such as time,channel,rollout.")
@click.option("--header/--no-header", default=None, help="Whether a table has a header, if that is ambiguous.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if that is ambiguous.")
@click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251, if names come out wrong.")
@click.option("--date-format", metavar="FORMAT", help="The format of the time column, such as '%d/%m/%Y %H:%M'.")
@click.option("--sheet", multiple=True, metavar="NAME", help="A workbook's sheet to read; repeat it for several.")
@output.plain_errors()
def fit_command(
    paths: tuple[str, ...],
    method: str,
    directions: Path | None,
    independent: bool,
    additive: bool | None,
    refinements: int | None,
    drop_outliers: bool,
    holdout: int | None,
    out: Path | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Read rollouts from tables (CSV, TSV, whitespace, xlsx) or arrays (npz, mat), and fit a model.

    The exit code is 0 for a fit that is ok, 2 for bad input, and 3 for a fit that is printed but not ok.
    """
    if independent and directions is not None:
        raise click.UsageError("give either --independent or --directions, not both")
    if method == "mals" and refinements is not None:
        raise click.UsageError("--refinements belongs to --method fit")
    request = reader.make_request(**reading)
    _check_dimensions(len(request.states), len(request.inputs), directions)
    _check_overwrites(out, [*map(Path, paths), *filter(None, [directions])])
    rollouts = reader.read(paths, request)
    n, m = rollouts.states.shape[2], rollouts.inputs.shape[2]
    _check_dimensions(n, m, directions)
    known = Directions.entrywise(n, m) if independent else _read_directions(directions, n, m)
    # Screening all trials at once keeps their numbers in the report, and spares the held-out score the outliers too.
    suspect, outliers = find_outliers(rollouts, rollouts.horizon + 1)
    if drop_outliers:
        rollouts, outliers = without(rollouts, suspect), outliers.replace(dropped=jax.numpy.array(True))
    fitted, held = (rollouts, None) if holdout is None else held_out.split(rollouts, holdout)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    for message in request.warnings:
        output.say(f"Warning: {printable(message)}", aside=True)

    if method == "fit":
        estimate = fit(fitted, directions=known, additive=additive is not False, refinements=refinements)
    elif np.isnan(fitted.states).any() or np.isnan(fitted.inputs).any():
        raise ValueError(
            "the trials have gaps, missing or dropped values, or unequal lengths, which MALS cannot take. Use "
            "--method fit"
        )
    else:
        estimate = mals(sample_moments(fitted), directions=known, additive=bool(additive))
    estimate = estimate.replace(diagnostics=estimate.diagnostics.replace(outliers=outliers))
    usable = bool(estimate.diagnostics.finite and estimate.diagnostics.n_transitions > 0)
    scores = held_out.scores(estimate.system, fitted, held) if held is not None and usable else None

    summary = _summary(estimate, request, scores)
    output.say(output.to_json(_as_dict(estimate, request, scores)) if as_json else summary)
    if out is not None:
        _write(out, estimate, summary, (held or fitted) if usable else None)
    if not estimate.ok:
        raise SystemExit(output.NOT_OK)


def _check_dimensions(n: int, m: int, directions: Path | None) -> None:
    if max(n, m) > (MOST_CHANNELS if directions is None else MOST_CHANNELS_WITH_DIRECTIONS):
        raise ValueError(
            f"{n} states and {m} inputs are above the limit of {MOST_CHANNELS} each, or "
            f"{MOST_CHANNELS_WITH_DIRECTIONS} "
            "with --directions. Choose fewer channels"
        )


def _check_overwrites(out: Path | None, sources: list[Path]) -> None:
    targets = set() if out is None else {(out / name).resolve() for name in _WRITTEN}
    for source in sources:
        if source.resolve() in targets:
            raise ValueError(f"{source}: would be overwritten by the results. Choose another --out")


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


def _summary(estimate: Estimate, request: Request, scores: dict[str, float] | None) -> str:
    lines = [f"Note: {printable(note)}" for note in request.notes]
    if scores is not None:
        lines.append(
            f"Held out: {scores['trials']} trials, log-likelihood {scores['log_likelihood']:.4f} for each transition, "
            f"{scores['gain']:+.4f} against least squares with constant noise"
        )
    heading, _, tables = estimate.summary().partition("\n\n")
    return "\n".join([heading, *lines, "", tables])


def _as_dict(estimate: Estimate, request: Request, scores: dict[str, float] | None) -> dict[str, Any]:
    d = estimate.diagnostics
    return {name: getattr(estimate, name) for name in _FIELDS} | {
        "ok": estimate.ok,
        "method": estimate.method,
        "states": estimate.state_names,
        "inputs": estimate.input_names,
        "stderr": None if estimate.stderr is None else {name: getattr(estimate.stderr, name) for name in _FIELDS},
        "n_rollouts": int(d.n_rollouts),
        "n_transitions": int(d.n_transitions),
        "n_dropped": int(0 if d.n_dropped is None else d.n_dropped),
        "whiteness_pvalue": d.whiteness_pvalue,
        "multiplicative_pvalue": d.multiplicative_pvalue,
        "problems": findings.problems(estimate),
        "cautions": findings.cautions(estimate),
        "outliers": _outlier_list(estimate),
        "notes": request.notes + request.warnings + findings.notes(estimate),
        "holdout": scores,
    }


def _outlier_list(estimate: Estimate) -> list[dict[str, Any]]:
    outliers, (states, inputs) = jax.device_get(estimate.diagnostics.outliers), findings.channel_labels(estimate)
    return [
        {"rollout": rollout, "step": step, "channel": (states + inputs)[channel], "value": value}
        for (rollout, step, channel), value in zip(outliers.places[: outliers.count], outliers.values, strict=False)
    ]


def _write(out: Path, estimate: Estimate, summary: str, shown: Rollouts | None) -> None:
    from jaxmals import plots

    model, text, *pictures = (out / name for name in _WRITTEN)
    save(model, estimate)
    output.write_text(text, summary)
    if shown is None:
        for stale in pictures:
            stale.unlink(missing_ok=True)
    else:
        system = estimate.system
        output.write_figure(pictures[0], plots.estimates(estimate, figure=output.new_figure()))
        output.write_figure(pictures[1], plots.residuals(system, shown, figure=output.new_figure()))
        output.write_figure(pictures[2], plots.prediction(system, shown, figure=output.new_figure()))
    output.say(f"Wrote {', '.join(_WRITTEN[: 2 if shown is None else None])} in {printable(str(out))}", aside=True)
