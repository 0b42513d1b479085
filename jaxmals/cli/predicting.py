"""`jaxmals predict`: from a saved model and log files to predictions with their bands."""

import csv
import io
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxmals._core import progress
from jaxmals._core.text import printable
from jaxmals.cli import models, options, output
from jaxmals.estimation.results.report import normal_quantile
from jaxmals.filtering.prediction import Prediction, free_run, predict
from jaxmals.io import reader
from jaxmals.io.archive import load
from jaxmals.model.rollouts import Rollouts, channel_names, trial_length

_WRITTEN = ("predictions.csv", "predictions.png")


@click.command("predict")
@click.argument("model", type=click.Path(path_type=Path))
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--outputs", "--states", "states", metavar="Y,Z", help="Measured columns.  [default: the model's]")
@click.option("--inputs", metavar="U,V", help="Input columns.  [default: the model's]")
@options.trial_and_time
@click.option("--steps", type=click.IntRange(min=1), metavar="K", help="Predict K steps ahead.  [default: 1]")
@click.option("--free-run", "running_free", is_flag=True, help="Predict from the inputs alone, after a warm-up.")
@click.option(
    "--level", type=click.FloatRange(0, 1, min_open=True, max_open=True), default=0.95, help="Of the bands in the CSV."
)
@click.option("--out", type=output.FOLDER, default="results", metavar="DIR", help="Folder for the CSV and the plot.")
@options.file_options
@output.plain_errors()
def predict_command(
    model: Path, paths: tuple[str, ...], steps: int | None, running_free: bool, level: float, out: Path, **reading: Any
) -> None:
    """Predict the rollouts in log files with a saved model, and write the predictions with their bands.

    The exit code is 2 for bad input, and 3 if the model's fit is not ok. The predictions are written all the same.
    """
    from jaxmals import plots

    if running_free and steps is not None:
        raise click.UsageError("give either --steps or --free-run, not both")
    options.check_overwrites([out / name for name in _WRITTEN], paths, model)
    saved = load(model)
    system = models.system_of(model, saved)
    for option, names in zip(("states", "inputs"), models.names_of(saved), strict=True):
        reading[option] = reading[option] or names
    request = reader.make_request(**reading)
    progress.report("Reading")
    rollouts = reader.read(paths, request)
    _check_sample_time(model, getattr(saved, "sample_time", None), rollouts.sample_time)
    steps = None if running_free else steps or 1
    progress.report("Predicting")
    prediction = free_run(system, rollouts) if steps is None else predict(system, rollouts, steps=steps)
    if np.isinf(prediction.covariance).any() or np.isnan(prediction.covariance).any():
        request.warnings.append("some predictions overflowed, and their cells are empty")
    ok = getattr(saved, "ok", True)
    if not ok:
        request.warnings.append(" ".join([f"{model}: its fit was not ok.", *saved._told("problem")]))
    output.prepare_folder(out, _WRITTEN)
    for line in output.what_was_read(request.receipts):
        output.say(line, aside=True)
    for message in request.warnings:
        output.say(f"Warning: {printable(message)}", aside=True)

    progress.report("Making the table")
    table = _as_csv(rollouts, prediction, normal_quantile(level))
    picture = output.as_png(plots.prediction(system, rollouts, steps=steps, figure=output.new_figure()))
    output.write_files(out, {_WRITTEN[0]: table, _WRITTEN[1]: picture})
    output.say(f"Wrote {' and '.join(_WRITTEN)} in {printable(str(out))}", aside=True)
    if not ok:
        raise SystemExit(output.NOT_OK)


def _check_sample_time(path: Path, fitted: float | None, given: float | None) -> None:
    if fitted is not None and given is not None and abs(given / fitted - 1) > 0.05:
        raise ValueError(f"{path}: is for a sample time of {fitted:g}, but the data have {given:g}. Resample them")


def _as_text(name: str) -> str:
    """A name that a spreadsheet does not take for a formula."""
    text = printable(name)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _as_csv(rollouts: Rollouts, prediction: Prediction, quantile: float) -> str:
    states, inputs, mean = jax.device_get((rollouts.states, rollouts.inputs, prediction.mean))
    reach = quantile * np.asarray(prediction.deviations)
    names = channel_names(rollouts.state_names, "y", states.shape[2])
    timed = rollouts.sample_time is not None
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = [_as_text(name) + part for name in names for part in ("", " predicted", " lower", " upper")]
    writer.writerow(["rollout", "step", *["elapsed"] * timed, *columns])
    with np.errstate(invalid="ignore"):
        table = np.stack([states, mean, mean - reach, mean + reach], axis=-1).reshape(*states.shape[:2], -1)
    for rollout, rows in enumerate(table):
        for step, row in enumerate(rows[: trial_length(states[rollout], inputs[rollout])]):
            elapsed = [f"{step * rollouts.sample_time:.10g}"] if rollouts.sample_time is not None else []
            writer.writerow(
                [rollout, step, *elapsed, *(f"{value:.10g}" if np.isfinite(value) else "" for value in row)]
            )
    return text.getvalue().removesuffix("\n")
