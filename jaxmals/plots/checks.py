"""Plots that show how far a model can be trusted."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from jaxmals._core.checks import promote
from jaxmals._core.linalg import diagonal, matmul, outer, safe_sqrt
from jaxmals.estimation.results import report
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.filtering.likelihood import matching_system, predict
from jaxmals.model.rollouts import Rollouts, channel_names
from jaxmals.model.system import System, step_covariance
from jaxmals.plots.canvas import AS_TEXT, label, panels

_MOST_STATES = 8
_MOST_SAMPLES = 20_000
_MOST_LAGS = 10


def estimates(estimate: Estimate, *, level: float = 0.95, figure: Figure | None = None) -> Figure:
    """The entries that `summary()` lists, with their confidence intervals where these are known."""
    tables = list(report.tables(jax.device_get(estimate), full=False))
    columns, longest = min(len(tables), 3), max(len(table.labels) for table in tables)
    figure, grid = panels(figure, -(-len(tables) // columns), columns, (4.4, 0.9 + 0.19 * longest))
    for axes, table in zip(grid.flat, tables, strict=False):
        rows, reach = (
            range(len(table.labels)),
            None if table.errors is None else report.normal_quantile(level) * table.errors,
        )
        reach = None if reach is None else np.where(np.isfinite(reach), reach, np.nan)
        axes.axvline(0, color="0.8", linewidth=1)
        axes.errorbar(table.values, rows, xerr=reach, fmt="o", markersize=3, capsize=2)
        axes.set_yticks(rows, [label(text) for text in table.labels], fontsize=8, **AS_TEXT)
        axes.set(title=table.title, ylim=(len(rows) - 0.5, -0.5))
        axes.ticklabel_format(axis="x", scilimits=(-2, 3))
    for axes in grid.flat[len(tables) :]:
        axes.set_axis_off()
    figure.suptitle("Estimates" + ("" if estimate.stderr is None else f" with {100 * level:g} % intervals"))
    return figure


def residuals(system: System, rollouts: Rollouts, *, figure: Figure | None = None) -> Figure:
    """For each state, its residuals over their predicted spread: against that spread, over lags, and as quantiles.

    A good model gives an even band, autocorrelations within the grey band and, for Gaussian noise, a straight
    line. It shows the first 8 states and 20,000 samples.
    """
    errors, spreads = _one_step_errors(matching_system(system, rollouts), rollouts)
    names = channel_names(rollouts.state_names, "x", system.n_states)[:_MOST_STATES]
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


def _one_step_errors(system: System, rollouts: Rollouts) -> tuple[Float[np.ndarray, "rollout time n"], ...]:
    steps = min(rollouts.horizon, _MOST_SAMPLES)
    states, inputs = (
        np.asarray(series[: _MOST_SAMPLES // steps, : steps + 1]) for series in (rollouts.states, rollouts.inputs)
    )
    z = np.concatenate([states[:, :-1], inputs[:, :steps]], axis=2)
    mean, spread = (np.reshape(part, states[:, 1:].shape) for part in _predict(system, z.reshape(-1, z.shape[2])))
    return states[:, 1:] - mean, spread


@jax.jit
def _predict(
    system: System, z: Float[Array, "samples n+m"]
) -> tuple[Float[Array, "samples n"], Float[Array, "samples n"]]:
    system, z = promote((system, z))
    mean, V = predict(system, z.T)
    return mean.T, safe_sqrt(jnp.diagonal(V))


def prediction(system: System, rollouts: Rollouts, *, n_shown: int = 3, figure: Figure | None = None) -> Figure:
    """Rollouts beside the mean and two standard deviations predicted from their first state and their inputs.

    The prediction starts anew after a missing sample. It shows the first 8 states and 20,000 steps.
    """
    system = matching_system(system, rollouts)
    names = channel_names(rollouts.state_names, "x", system.n_states)[:_MOST_STATES]
    shown = np.linspace(0, rollouts.n_rollouts - 1, min(max(n_shown, 1), rollouts.n_rollouts)).astype(int)
    figure, grid = panels(figure, len(names), len(shown), (max(3.7, 7 / len(shown)), 2.0), sharex="col")
    for column, which in zip(grid.T, shown, strict=True):
        states = np.asarray(rollouts.states[which, : _MOST_SAMPLES + 1])
        mean, spread = jax.device_get(_forecast(system, states, rollouts.inputs[which, :_MOST_SAMPLES]))
        for k, axes in enumerate(column):
            band = mean[:, k] - 2 * spread[:, k], mean[:, k] + 2 * spread[:, k]
            axes.fill_between(range(len(states)), *band, alpha=0.2, linewidth=0, label="± 2 standard deviations")
            axes.plot(mean[:, k], label="predicted mean")
            axes.plot(states[:, k], color="0.15", linewidth=0.9, label="recorded")
        column[0].set_title(f"rollout {which + 1}", fontsize=10)
        column[-1].set_xlabel("step")
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(label(name, 24), **AS_TEXT)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


@jax.jit
def _forecast(system: System, states: Float[Array, "time+1 n"], inputs: Float[Array, "time m"]) -> tuple[Array, Array]:
    system, states, inputs = promote((system, states, inputs))

    # The covariance is carried itself: as a difference of moments it would be lost far from zero.
    def step(carry: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (mean, covariance), (u, recorded) = carry, given
        covariance = matmul(system.A, covariance, system.A.T) + step_covariance(
            system, covariance + outer(mean, mean), outer(u, u)
        )
        mean = matmul(system.A, mean) + matmul(system.B, u) + (0 if system.offset is None else system.offset)
        lost = jnp.isnan(mean).any()
        mean, covariance = jnp.where(lost, recorded, mean), jnp.where(lost, 0, covariance)
        return (mean, covariance), (mean, safe_sqrt(diagonal(covariance)))

    mean, spread = jax.lax.scan(step, (states[0], jnp.zeros_like(system.A)), (inputs, states[1:]))[1]
    return jnp.vstack([states[:1], mean]), jnp.pad(spread, [(1, 0), (0, 0)])
