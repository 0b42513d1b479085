"""How a model's mean answers a step or a sine, and how sure that is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmals._core.checks import check_count
from jaxmals.estimation.results.report import normal_quantile
from jaxmals.estimation.results.result import Result, on_host
from jaxmals.model.observed import ObservedSystem, checked_model
from jaxmals.model.rollouts import channel_names
from jaxmals.model.system import System
from jaxmals.plots.canvas import AS_TEXT, label, panels
from jaxmals.plots.linear import Linear, after_a_step, telling_angles, telling_steps, transfer

Model = Result | System | ObservedSystem
Choice = str | int | Sequence[str | int] | None
Curves = Float[np.ndarray, "model point"]

# With so many draws, chance moves the edge of a 95 % band by about 7 % of its distance from the middle.
_DRAWS = 400
_MOST_CHANNELS = 4
# In decibels. A flat gain would otherwise show its rounding error, and a zero would squeeze all else.
_LEAST_RANGE, _MOST_RANGE = 1, 120
# A phase begins below this angle, so that half a turn reads as a lag, as is usual.
_HIGHEST_START = 0.75 * np.pi


class _Subject(NamedTuple):
    """What is plotted, on the chosen channels. The stack "model" has the nominal one first, and then any draws."""

    stacks: dict[str, Linear]
    outputs: list[str]
    inputs: list[str]
    sample_time: float | None
    remarks: list[str]
    ok: bool


def step_response(
    model: Model,
    truth: Model | None = None,
    *,
    steps: int | None = None,
    level: float = 0.95,
    outputs: Choice = None,
    inputs: Choice = None,
    sample_time: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """How far the mean of each output moves after a unit step in each input, with a band for an estimate's error.

    The band comes from 400 of the estimate's draws, which are the same on every call. It shows how well the mean is
    known at each time, not how single rollouts scatter: `prediction` shows that.

    Args:
        model: an estimate or a system. A system has no band, and nor has an estimate that cannot `.sample`.
        truth: a system or an estimate to draw beside it.
        steps: how many to follow. By default five of the slowest time constants, up to 10,000 steps, and fewer if the
            response or its band grows.
        level: the share of the draws within the band.
        outputs: those to show, by name or by index from 0: one, a list, or names separated by commas.
            By default the first four.
        inputs: the same for the inputs.
        sample_time: gives the axis its unit. An estimate of `fit_outputs` or `fit_model` brings its own. For any other
            model the default unit is the step.
        figure: an empty one to draw on.

    Examples:
        >>> figure = jm.plots.step_response(estimate, system)
    """
    subject = _subject(model, truth, level, outputs, inputs, sample_time)
    steps = telling_steps(subject.stacks["model"].A) if steps is None else check_count("steps", steps)
    times = np.arange(steps + 1) * (subject.sample_time or 1)
    responses = {name: after_a_step(stack, steps) for name, stack in subject.stacks.items()}
    figure, grid = _grid(figure, subject, rows_each=1)
    for (i, j), axes in np.ndenumerate(grid):
        axes.axhline(0, color="0.8", linewidth=1)
        _draw(axes, times, {name: response[..., i, j] for name, response in responses.items()}, level)
    for axes, name in zip(grid[:, 0], subject.outputs, strict=True):
        axes.set_ylabel(name, **AS_TEXT)
    return _finished(figure, grid, subject, "Step response", "step" if subject.sample_time is None else "time")


def frequency_response(
    model: Model,
    truth: Model | None = None,
    *,
    level: float = 0.95,
    outputs: Choice = None,
    inputs: Choice = None,
    sample_time: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The Bode plot of the mean: the gain and the phase from each input to each output, up to the Nyquist frequency.

    The bands and the arguments are those of `step_response`.

    Examples:
        >>> figure = jm.plots.frequency_response(estimate, outputs=[0])
    """
    subject = _subject(model, truth, level, outputs, inputs, sample_time)
    angles = telling_angles(subject.stacks["model"].A[0])
    responses = {name: transfer(stack, angles) for name, stack in subject.stacks.items()}
    frequencies = angles / (subject.sample_time or 1)
    figure, grid = _grid(figure, subject, rows_each=2)
    for i, j in np.ndindex(len(subject.outputs), len(subject.inputs)):
        of_gain, of_phase = grid[2 * i : 2 * i + 2, j]
        curves = {name: response[..., i, j] for name, response in responses.items()}
        if subject.ok and not curves["model"].any():
            of_gain.text(0.5, 0.5, "no effect", ha="center", color="0.5", transform=of_gain.transAxes)
        _draw(of_gain, frequencies, {name: _decibels(curve) for name, curve in curves.items()}, level)
        low, high = of_gain.get_ylim()
        low, spare = max(low, high - _MOST_RANGE), max(_LEAST_RANGE - (high - low), 0) / 2
        of_gain.set_ylim(low - spare, high + spare)
        start = _HIGHEST_START - (_HIGHEST_START - np.angle(curves["model"][0, 0])) % (2 * np.pi)
        _draw(of_phase, frequencies, {name: _degrees(curve, start) for name, curve in curves.items()}, level)
        of_gain.set_xscale("log")
    for k, name in enumerate(subject.outputs):
        grid[2 * k, 0].set_ylabel(f"{name}\ngain, dB", **AS_TEXT)
        grid[2 * k + 1, 0].set_ylabel("phase, degrees")
    unit = "step" if subject.sample_time is None else "unit of time"
    return _finished(figure, grid, subject, "Frequency response", f"frequency, radians per {unit}")


def _subject(
    model: Model, truth: Model | None, level: float, outputs: Choice, inputs: Choice, sample_time: float | None
) -> _Subject:
    normal_quantile(level)
    if sample_time is not None and not 0 < sample_time < np.inf:
        raise ValueError(f"sample_time must be a positive number, got {sample_time}")
    system = _system_of("model", model)
    stacks = {"model": Linear.of(system)} | ({} if truth is None else {"truth": Linear.of(_system_of("truth", truth))})
    p, m = stacks["model"].D.shape[1:]
    if m == 0:
        raise ValueError("model has no inputs, so it has no response to plot")
    if truth is not None and (channels := stacks["truth"].D.shape[1:]) != (p, m):
        raise ValueError(f"truth has {channels} outputs and inputs, expected the model's {(p, m)}")
    names = channel_names(None, "x" if isinstance(system, System) else "y", p), channel_names(None, "u", m)
    ok = not isinstance(model, Result) or bool(model.ok)
    remarks = [] if ok else ["the estimate is NOT OK"]
    if isinstance(model, Result):
        names = model._channels
        try:
            draws = Linear.of(model.sample(jax.random.key(0), _DRAWS))
        except ValueError:
            remarks.append("no band, as it has no draws")
        else:
            stacks["model"] = Linear(*map(np.concatenate, zip(stacks["model"], draws, strict=True)))
    rows, columns = _chosen("outputs", outputs, names[0]), _chosen("inputs", inputs, names[1])
    for kind, choice, count in (("outputs", outputs, p), ("inputs", inputs, m)):
        remarks += [f"{_MOST_CHANNELS} of {count} {kind}"] * (choice is None and count > _MOST_CHANNELS)
    stacks = {name: stack.between(rows, columns) for name, stack in stacks.items()}
    labels = [label(names[0][k], 24) for k in rows], [label(names[1][k], 24) for k in columns]
    sample_time = sample_time or getattr(model, "sample_time", None)
    return _Subject(stacks, *labels, sample_time, remarks, ok)


def _system_of(name: str, model: Any) -> System | ObservedSystem:
    if not isinstance(model, Result | System | ObservedSystem):
        got = type(model).__name__
        raise ValueError(f"{name} must be one estimate or one system, got {got}. All other arguments go by name")
    if not isinstance(model, Result):
        return checked_model(model)
    with on_host(model):
        return checked_model(model.system)


def _chosen(name: str, choice: Choice, names: Sequence[str]) -> list[int]:
    if choice is None:
        return list(range(len(names)))[:_MOST_CHANNELS]
    if isinstance(choice, str) and choice not in names:
        choice = [one.strip() for one in choice.split(",")]
    wanted = [choice] if isinstance(choice, str | int | np.integer) else list(choice)
    places: dict[Any, int] = {channel: k for k, channel in enumerate(names)} | {k: k for k in range(len(names))}
    if not wanted or any(one not in places for one in wanted):
        raise ValueError(f"{name} must be among {list(names)}, or their indices from 0, got {choice!r}")
    return [places[one] for one in wanted]


def _decibels(response: Complex[np.ndarray, "model frequency"]) -> Curves:
    return 20 * np.log10(np.where(response == 0, np.nan, np.abs(response)))


def _degrees(response: Complex[np.ndarray, "model frequency"], start: float) -> Curves:
    """Each phase without jumps, on the turn that begins nearest to the angle `start`."""
    phase = np.unwrap(np.angle(response))
    turns = np.round((phase[:, :1] - start) / (2 * np.pi))
    return np.where(response == 0, np.nan, np.degrees(phase - 2 * np.pi * turns))


def _grid(figure: Figure | None, subject: _Subject, rows_each: int) -> tuple[Figure, np.ndarray]:
    rows, columns = rows_each * len(subject.outputs), len(subject.inputs)
    return panels(figure, rows, columns, (max(3.6, 6.4 / columns), max(1.9, 3.2 / rows)), sharex=True)


@np.errstate(invalid="ignore")
def _draw(axes: Axes, x: Float[np.ndarray, " point"], named: dict[str, Curves], level: float) -> None:
    curves = named["model"]
    axes.plot(x, curves[0], color="C0", label="model")
    if len(curves) > 1:
        low, high = np.quantile(curves[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
        axes.fill_between(x, low, high, color="C0", alpha=0.25, linewidth=0, label=f"{100 * level:g} % of its draws")
    if "truth" in named:
        axes.plot(x, named["truth"][0], "--", color="0.15", linewidth=1, label="truth")


def _finished(figure: Figure, grid: np.ndarray, subject: _Subject, title: str, below: str) -> Figure:
    for top, bottom, name in zip(grid[0], grid[-1], subject.inputs, strict=True):
        top.set_title(f"from {name}", fontsize=10, **AS_TEXT)
        bottom.set_xlabel(below)
    title = f"{title} ({'; '.join(subject.remarks)})" if subject.remarks else title
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, title=title, loc="outside upper center", ncols=3, frameon=False)
    return figure
