"""Plots that show how far a model can be trusted."""

import statistics
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmals.estimation.results import report
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.results.result import Result, on_host
from jaxmals.filtering.prediction import free_run, predict, warm_up
from jaxmals.model.observed import ObservedSystem, checked_model
from jaxmals.model.rollouts import Rollouts, channel_names, trial_length
from jaxmals.model.system import System
from jaxmals.plots.canvas import AS_TEXT, label, panels

_MOST_STATES = 8
_MOST_SAMPLES = 20_000
_MOST_LAGS = 10


def estimates(estimate: Result, *, level: float = 0.95, figure: Figure | None = None) -> Figure:
    """The figures that `summary()` lists, with their confidence intervals where these are known."""
    with on_host(estimate) as found:
        tables = found._tables(False, report.MOST_ROWS) if isinstance(found, Estimate) else found._tables(False)
    if not tables:
        raise ValueError("estimate is not finite, so there is nothing to plot")
    columns, longest = min(len(tables), 3), max(len(table.labels) for table in tables)
    figure, grid = panels(figure, -(-len(tables) // columns), columns, (4.4, 0.9 + 0.19 * longest))
    for axes, table in zip(grid.flat, tables, strict=False):
        rows, reach = range(len(table.labels)), np.abs(table.intervals(level) - table.values)
        reach = None if table.errors is None else np.where(np.isfinite(reach), reach, np.nan)
        axes.axvline(0, color="0.8", linewidth=1)
        axes.errorbar(table.values, rows, xerr=reach, fmt="o", markersize=3, capsize=2)
        axes.set_yticks(rows, [label(text) for text in table.labels], fontsize=8, **AS_TEXT)
        axes.set(title=table.title, ylim=(len(rows) - 0.5, -0.5))
        axes.ticklabel_format(axis="x", scilimits=(-2, 3))
    for axes in grid.flat[len(tables) :]:
        axes.set_axis_off()
    figure.suptitle("Estimates" + ("" if tables[0].errors is None else f" with {100 * level:g} % intervals"))
    return figure


def residuals(system: System | ObservedSystem, rollouts: Rollouts, *, figure: Figure | None = None) -> Figure:
    """For each channel, its residuals over their predicted spread: against that spread, over lags, and as quantiles.

    A good model gives an even band, autocorrelations within the grey band and, for Gaussian noise, a straight
    line. It shows the first 8 channels and 20,000 samples.
    """
    errors, spreads = _one_step_errors(checked_model(system, rollouts), rollouts)
    names = _names(system, rollouts)
    figure, grid = panels(figure, len(names), 3, (3.7, 2.2))
    lags = range(1, min(_MOST_LAGS + 1, errors.shape[1]))
    for k, (name, (scatter, correlation, quantiles)) in enumerate(zip(names, grid, strict=True)):
        scores = errors[..., k] / np.where(spreads[..., k] > 0, spreads[..., k], np.nan)
        known, filled = np.isfinite(scores), np.nan_to_num(scores)
        scatter.plot(spreads[..., k][known], scores[known], ".", markersize=2, alpha=0.3, rasterized=True)
        scatter.set_ylabel(label(name, 24), **AS_TEXT)
        scatter.locator_params(axis="x", nbins=5)
        correlation.axhspan(*np.array([-1.96, 1.96]) / max(known.sum(), 1) ** 0.5, color="0.85")
        correlation.bar(
            lags, [np.sum(filled[:, lag:] * filled[:, :-lag]) / (np.sum(filled**2) or 1) for lag in lags], 0.5
        )
        levels = (np.arange(known.sum()) + 0.5) / known.sum()
        quantiles.plot([statistics.NormalDist().inv_cdf(p) for p in levels], np.sort(scores[known]), ".", markersize=2)
        quantiles.axline((0, 0), slope=1, color="0.6", linewidth=1)
    captions = (
        ("Standardised residuals", "predicted standard deviation"),
        ("Autocorrelation", "lag"),
        ("Quantiles", "standard normal"),
    )
    for top, bottom, (title, below) in zip(grid[0], grid[-1], captions, strict=True):
        top.set_title(title)
        bottom.set_xlabel(below)
    return figure


def _names(system: System | ObservedSystem, rollouts: Rollouts) -> tuple[str, ...]:
    prefix = "y" if isinstance(system, ObservedSystem) else "x"
    return channel_names(rollouts.state_names, prefix, rollouts.states.shape[2])[:_MOST_STATES]


def _leading(rollouts: Rollouts, which: Any) -> Rollouts:
    chosen = rollouts.select(which)
    parts = {"states": chosen.states[:, : _MOST_SAMPLES + 1], "inputs": chosen.inputs[:, :_MOST_SAMPLES]}
    return chosen._with(**parts)


def _one_step_errors(
    system: System | ObservedSystem, rollouts: Rollouts
) -> tuple[Float[np.ndarray, "rollout time p"], ...]:
    shown = _leading(rollouts, slice(max(_MOST_SAMPLES // rollouts.horizon, 1)))
    expected = predict(system, shown)
    errors = np.asarray(shown.states - expected.mean)[:, 1:]
    # Right after a gap the spread is that of the gap, which would hide how it depends on the state.
    after_gap = np.isnan(shown.states[:, :-1]).all(2, keepdims=True)
    return np.where(after_gap & isinstance(system, System), np.nan, errors), np.asarray(expected.deviations)[:, 1:]


def prediction(
    system: System | ObservedSystem,
    rollouts: Rollouts,
    *,
    n_shown: int = 3,
    steps: int | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Rollouts beside their predicted mean and two standard deviations: in a free run, or `steps` ahead.

    A free run goes by the inputs alone. For a plain system it starts from the first state, and anew after a missing
    input; with sensors it starts after a warm-up of up to 50 samples. It shows the first 8 channels and 20,000 steps.
    """
    system, names = checked_model(system, rollouts), _names(system, rollouts)
    which = np.linspace(0, rollouts.n_rollouts - 1, min(max(n_shown, 1), rollouts.n_rollouts)).astype(int)
    shown = _leading(rollouts, which)
    expected = free_run(system, shown) if steps is None else predict(system, shown, steps=steps)
    series = jax.device_get((shown.states, shown.inputs, expected.mean, expected.deviations))

    figure, grid = panels(figure, len(names), len(which), (max(3.7, 7 / len(which)), 2.0), sharex="col")
    for column, number, recorded, inputs, mean, spread in zip(grid.T, which, *series, strict=True):
        rows = trial_length(recorded, inputs)
        times = np.arange(rows) * (rollouts.sample_time or 1)
        for k, axes in enumerate(column):
            _draw_band(axes, times, recorded[:rows, k], mean[:rows, k], spread[:rows, k], steps or 1)
            if steps is None and isinstance(system, ObservedSystem):
                axes.axvspan(0, times[min(warm_up(system, shown), rows) - 1], color="0.92", zorder=0, label="warm-up")
        column[0].set_title(f"rollout {number}", fontsize=10)
        column[-1].set_xlabel("step" if rollouts.sample_time is None else "time")
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(label(name, 24), **AS_TEXT)
    title = "Free run" if steps is None else "1 step ahead" if steps == 1 else f"{steps} steps ahead"
    entries = grid[0, 0].get_legend_handles_labels()
    figure.legend(*entries, title=title, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _draw_band(
    axes: Axes, times: np.ndarray, recorded: np.ndarray, mean: np.ndarray, spread: np.ndarray, blind: int
) -> None:
    """The first `blind` rows precede any measurement. Their band can be vast, and does not set the limits."""
    low, high = mean - 2 * spread, mean + 2 * spread
    axes.fill_between(times, low, high, alpha=0.2, linewidth=0, label="± 2 standard deviations")
    axes.plot(times, mean, label="predicted mean")
    # A sensor at a lower rate has no two samples in a row to draw a line through.
    known = np.isfinite(recorded)
    lone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
    axes.plot(times, recorded, ".-", markevery=lone, markersize=2, color="0.15", linewidth=0.9, label="recorded")
    seen = np.r_[recorded, low[blind + 1 :], high[blind + 1 :]]
    if len(seen := seen[np.isfinite(seen)]) and np.ptp(seen) > 0:
        axes.set_ylim(seen.min() - 0.05 * np.ptp(seen), seen.max() + 0.05 * np.ptp(seen))
