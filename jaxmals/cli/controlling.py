"""`jaxmals control`: from a saved model to a gain or a compensator."""

import math
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import click
import jax
import numpy as np

from jaxmals._core import progress
from jaxmals._core.text import printable
from jaxmals.cli import control_report, models, options, output
from jaxmals.control.output_feedback import lqg
from jaxmals.control.probability import stability_probability
from jaxmals.control.regulator import Regulator, lqr
from jaxmals.control.robust import robust_lqr
from jaxmals.control.set_point import InputTarget
from jaxmals.estimation.results.report import wrapped
from jaxmals.estimation.results.result import Result, uncertain
from jaxmals.io.archive import load
from jaxmals.model.compensator import Compensator
from jaxmals.model.observed import ObservedSystem, as_observed
from jaxmals.model.rollouts import channel_names
from jaxmals.model.system import System

_WRITTEN = ("controller.npz", "controller.txt")
_LIST = "X|X,Y|NAME=X,..."


@click.command("control")
@click.argument("model", type=click.Path(path_type=Path))
@click.option(
    "-Q", "--weights", metavar=_LIST, help="Of the measured channels.  [default: 1, or 0 for those without a target]"
)
@click.option("-R", "--input-weights", metavar=_LIST, default="1", help="Of the inputs.")
@click.option("--target", metavar=_LIST, help="The set point of some or all measured channels.  [default: zero]")
@click.option(
    "--input-target",
    metavar=f"mean|{_LIST}",
    default="mean",
    help="The input that costs nothing. With mean, only the input's variation is weighed.",
)
@click.option(
    "--input-disturbance",
    metavar=_LIST,
    help="The standard deviation of a random load on each input, beyond the model's noise.  [default: none]",
)
@click.option("--integral", is_flag=True, help="Sum the errors, so that the targets hold though the model is off.")
@click.option("--robust", is_flag=True, help="Allow for the estimate's error. It needs a model of --states.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Of the draws from the estimate.")
@click.option("--out", type=output.FOLDER, metavar="DIR", help="Write the controller and this report here.")
@output.json_option
@output.plain_errors()
def control_command(
    model: Path, input_disturbance: str | None, robust: bool, seed: int, out: Path | None, as_json: bool, **given: Any
) -> None:
    """Design the optimal feedback for a saved model: a gain if it is of states, and a compensator if of outputs.

    The exit code is 0 for a controller that is ok, 2 for bad input, and 3 if it or the model is not ok.
    No controller is written then.
    """
    options.check_overwrites([out / name for name in _WRITTEN] if out else [], [], model)
    saved = load(model)
    system = models.system_of(model, saved)
    if robust and not (isinstance(saved, Result) and isinstance(system, System)):
        raise click.UsageError("--robust needs an estimate of states, as jaxmals fit --states writes")
    if robust and given["integral"]:
        raise click.UsageError("give either --robust or --integral, not both")
    given_measured, given_inputs = models.names_of(saved)
    observed = as_observed(system)
    measured = channel_names(given_measured, "y" if observed is system else "x", observed.n_outputs)
    inputs = channel_names(given_inputs, "u", system.n_inputs)
    wishes = _wishes(measured, inputs, **given)
    if input_disturbance is not None:
        system = _disturbed(system, _per_channel("--input-disturbance", input_disturbance, inputs, 0.0))

    if isinstance(saved, Result) and not saved.ok:
        _refuse(saved, as_json)
    if out is not None:
        output.prepare_folder(out, _WRITTEN)

    key = jax.random.key(seed)
    progress.report("Designing the controller")
    controller = _design(key, saved if robust else system, wishes)
    progress.report("Judging it on the systems that the data allow")
    probability, cautions = _probability(key, saved, controller)
    figures = control_report.as_dict(controller, measured, inputs, wishes.target, probability, cautions)
    text = control_report.as_text(figures, controller._verdict())
    if out is not None and controller.ok:
        output.write_files(out, {_WRITTEN[0]: models.as_bytes(controller), _WRITTEN[1]: text})
        output.say(f"Wrote {' and '.join(_WRITTEN)} in {printable(str(out))}", aside=True)
    output.say(output.to_json(figures) if as_json else text)
    if not controller.ok:
        raise SystemExit(output.NOT_OK)


def _refuse(estimate: Result, as_json: bool) -> NoReturn:
    """A gain that looks stable on a wrong model may not be, so none is designed."""
    verdict, problems = "No controller was designed, as the model's fit is not ok.", estimate._told("problem")
    if as_json:
        output.say(output.to_json({"ok": False, "problems": [verdict, *problems], "cautions": []}))
    else:
        output.say(wrapped([verdict, *(f"Problem: {text}" for text in problems)]))
    raise SystemExit(output.NOT_OK)


class _Wishes(NamedTuple):
    """The `target` is NaN for a channel that has none."""

    weights: np.ndarray
    input_weights: np.ndarray
    target: np.ndarray
    input_target: InputTarget
    integral: bool


def _wishes(
    measured: tuple[str, ...],
    inputs: tuple[str, ...],
    weights: str | None,
    input_weights: str,
    target: str | None,
    input_target: str,
    integral: bool,
) -> _Wishes:
    if not inputs:
        raise ValueError("the model has no input to control with. Fit it with --inputs")
    wanted = _per_channel("--target", target or "0", measured, np.nan)
    default = np.where(np.isnan(wanted), 0.0, 1.0)
    on_measured = default if weights is None else _per_channel("--weights", weights, measured, default)
    on_inputs = _per_channel("--input-weights", input_weights, inputs, 1.0)
    if min(on_measured.min(), on_inputs.min()) < 0:
        raise ValueError("weights must not be negative")
    if aimless := [name for name, flag in zip(measured, (on_measured > 0) & np.isnan(wanted), strict=True) if flag]:
        raise ValueError(
            f"{', '.join(aimless)} has a weight but no target. Name it in --target, or give it the weight 0"
        )
    level: Any = "mean" if input_target == "mean" else _per_channel("--input-target", input_target, inputs, 0.0)
    return _Wishes(on_measured, on_inputs, np.where(on_measured > 0, wanted, np.nan), level, integral)


def _per_channel(option: str, text: str, names: tuple[str, ...], default: np.ndarray | float) -> np.ndarray:
    """From one number for all channels, one for each, or NAME=NUMBER for some."""
    items = [item.rpartition("=") for item in text.split(",")]
    keys, numbers = [name.strip() for name, _, _ in items], [_number(option, number) for _, _, number in items]
    values = np.broadcast_to(default, len(names)).astype(float)
    if not any(keys) and len(numbers) in (1, len(names)):
        values[:] = numbers
    elif set(keys) <= set(names) and len(set(keys)) == len(keys):
        values[[names.index(name) for name in keys]] = numbers
    else:
        raise ValueError(
            f"{option} must be one number, a number for each of {', '.join(names)}, or NAME=NUMBER for some of them, "
            f"got {text!r}"
        )
    return values


def _number(option: str, text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ValueError(f"{option} has {text!r}, expected a finite number")


def _disturbed(model: System | ObservedSystem, deviations: np.ndarray) -> ObservedSystem:
    if not isinstance(model, ObservedSystem):
        raise click.UsageError(
            "--input-disturbance needs a model of --outputs: it does not change a gain on the states"
        )
    if deviations.min() < 0:
        raise ValueError("--input-disturbance is a standard deviation, and must not be negative")
    plant, load = model.system, np.asarray(model.system.B) * deviations
    own = 0 if plant.additive_covariance is None else np.asarray(plant.additive_covariance)
    return model.replace(system=plant.replace(additive_covariance=own + load @ load.T))


def _design(key: jax.Array, model: Result | System | ObservedSystem, wishes: _Wishes) -> Regulator | Compensator:
    Q, R, level = np.diag(wishes.weights), np.diag(wishes.input_weights), wishes.input_target
    if isinstance(model, ObservedSystem):
        return lqg(
            model, model.C.T @ Q @ model.C, R, output_target=wishes.target, input_target=level, integral=wishes.integral
        )
    if isinstance(model, Result):
        return robust_lqr(key, model, Q, R, target=np.nan_to_num(wishes.target), input_target=level)
    return lqr(model, Q, R, target=np.nan_to_num(wishes.target), input_target=level, integral=wishes.integral)


def _probability(key: jax.Array, saved: Any, controller: Regulator | Compensator) -> tuple[Any, list[str]]:
    """The probability of stability, or None and why."""
    if not isinstance(saved, Result):
        return None, ["The model is no estimate, so its uncertainty is unknown."]
    if isinstance(controller, Regulator) and controller.diagnostics.stability_probability is not None:
        return controller.diagnostics.stability_probability, []
    try:
        uncertain(saved)
    except ValueError as reason:
        return None, [f"The probability of stability is unknown: {reason}."]
    return stability_probability(key, saved, controller), []
