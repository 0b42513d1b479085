"""The diagnostics in words: what went wrong or deserves caution, and what to do about it."""

import numpy as np

from jaxmals._core.symmetric import half_size
from jaxmals.estimation.results.diagnostics import LEAST_SIGNAL_TO_NOISE
from jaxmals.estimation.results.entries import EstimateData
from jaxmals.model.rollouts import channel_names

_SIGNIFICANCE = 1e-3
# With a million transitions even a harmless correlation is significant.
_LEAST_CORRELATION = 0.02
_MOST_CONDITION = 100
_SAMPLES_PER_UNKNOWN = 20


def names(estimate: EstimateData) -> tuple[tuple[str, ...], tuple[str, ...]]:
    n, m = estimate.B.shape[-2:]
    return channel_names(estimate.state_names, "x", n), channel_names(estimate.input_names, "u", m)


def _channels(estimate: EstimateData, marked: np.ndarray) -> str:
    states, inputs = names(estimate)
    return ", ".join(name for name, mark in zip(states + inputs, marked, strict=False) if mark)


def problems(estimate: EstimateData) -> list[str]:
    """Why `.ok` is false."""
    d = estimate.diagnostics
    failed = {name for name, flag in d.failures().items() if flag}
    if "not_finite" in failed:
        missing = " If samples are missing (NaN), use jaxmals.fit." if estimate.method == "mals" else ""
        return [
            "The data are not finite, or the computation overflowed. Remove infinite values; if the plant is "
            f"unstable, shorten the horizon or use float64.{missing}"
        ]
    if "too_few" in failed:
        return [f"Too few samples: {d.n_transitions:.0f} complete transitions leave no residuals. Record more."]
    found = []
    if "dynamics_rank" in failed:
        found += _lost_rank(estimate)
    elif "unexcited" in failed:
        found.append(
            "In some direction the means move no more than their sampling noise: the plant is uncontrollable, or "
            "nearly so, or the inputs do not excite it. Use larger and more varied input means, or jaxmals.fit."
        )
    if "noise_rank" in failed and ("dynamics_rank" not in failed or estimate.method == "mals"):
        found.append(
            f"The noise regression has rank {d.noise.rank} of {len(d.noise.dependent)}, so some noise terms cannot "
            "be told apart. Vary the size of each input over time, and remove repeated directions. In float32, "
            "try float64."
        )
    if "not_converged" in failed:
        found.append(
            f"No convergence: refinement {d.refinements} still moved the estimate by {d.last_step:.2g} standard "
            "errors. Allow more refinements, and look for outliers."
        )
    return found


def _lost_rank(estimate: EstimateData) -> list[str]:
    d = estimate.diagnostics
    dependent = np.asarray(d.dynamics.dependent)
    rank = f"rank {d.dynamics.rank} of {len(d.dynamics.dependent)}"
    if d.constant is None:
        return [
            f"The means have {rank}, so A and B are not determined (channels: {_channels(estimate, dependent)})."
            " Either the inputs do not excite the plant, or it is uncontrollable, or it grows too fast for this "
            "precision. Give each input a mean that varies over time, or use jaxmals.fit."
        ]
    found, constant = [], np.asarray(d.constant)
    tied = dependent & ~constant
    if constant.any():
        found.append(
            f"Constant channel: {_channels(estimate, constant)}. Its effect cannot be identified ({rank}) and is "
            "reported as zero, or as part of the additive terms; the other entries stand. Leave it out, or vary it."
        )
    if tied.any():
        found.append(
            f"Duplicated or linearly dependent channels: {_channels(estimate, tied)}. Only their joint effect is "
            f"identified ({rank}); the other entries stand. Leave one out, or under feedback add excitation."
        )
    return found or [f"The regressors have {rank}. Record more varied data."]


def cautions(estimate: EstimateData) -> list[str]:
    """Doubts about the assumptions, which leave `.ok` true."""
    d, found = estimate.diagnostics, []
    if not d.finite:
        return []
    if d.excitation is not None:
        if d.n_rollouts < 2:
            found.append("Too few samples: one rollout gives nothing to average. Use jaxmals.fit.")
        elif estimate.ok and (ratio := d.excitation * d.n_rollouts) < 3 * LEAST_SIGNAL_TO_NOISE:
            found.append(
                f"Weak excitation: in some direction the means have only {ratio:.2g} times the energy of their "
                "sampling noise, so the errors may be large. The plant may even be uncontrollable. Use more "
                "rollouts, larger input means, or jaxmals.fit."
            )
        return found
    if not residuals_are_white(estimate):
        assert d.autocorrelation is not None
        lag, state = np.unravel_index(np.abs(d.autocorrelation).argmax(), d.autocorrelation.shape)
        found.append(
            f"The residuals are not white: {names(estimate)[0][state]} has autocorrelation "
            f"{d.autocorrelation[lag, state]:.2f} at lag {lag + 1}. Sensor noise, a hidden state or nonlinearity "
            "does this; it biases the estimates and the intervals do not hold. Add delayed states as channels "
            "or, for sensor noise in repeated trials, use mals."
        )
    if _MOST_CONDITION < d.dynamics.condition < np.inf:
        found.append(
            f"Weak excitation: the channels move almost together (condition number {d.dynamics.condition:.3g}). "
            "Vary the inputs independently of each other and of the state."
        )
    n, m = estimate.B.shape
    terms = (
        half_size(n) + half_size(m)
        if estimate.directions is None
        else len(estimate.directions.A) + len(estimate.directions.B)
    )
    unknowns = n + m + terms + 2 * (estimate.offset is not None)
    if d.n_transitions < _SAMPLES_PER_UNKNOWN * unknowns:
        found.append(
            f"Too few samples for reliable intervals: {d.n_transitions:.0f} transitions, where about "
            f"{_SAMPLES_PER_UNKNOWN * unknowns} are needed. Record more, or give known directions."
        )
    return found


def residuals_are_white(estimate: EstimateData) -> bool:
    d = estimate.diagnostics
    if d.autocorrelation is None or d.whiteness_pvalue is None:
        return True
    return not (d.whiteness_pvalue < _SIGNIFICANCE and np.abs(d.autocorrelation).max() > _LEAST_CORRELATION)


def noise_verdict(estimate: EstimateData) -> str | None:
    """The outcome of the test for multiplicative noise, where there is one."""
    p = estimate.diagnostics.multiplicative_pvalue
    if p is None or not np.isfinite(p):
        return None
    figure = "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"
    if p >= 0.01:
        return f"no evidence that the noise depends on state or input ({figure})."
    d = estimate.diagnostics
    assert d.multiplicative_statistic is not None
    share = d.multiplicative_statistic / d.n_transitions
    size = f"state and input explain {share:.1%} of the variation in the residuals' size ({figure})."
    if residuals_are_white(estimate):
        return f"detected: {size}"
    # The test assumes independent residuals; dependent ones inflate a small effect into a significant one.
    return f"{'inconclusive' if share < 0.05 else 'likely'}, as the residuals are not white: {size}"


def failure_message(estimate: EstimateData) -> str:
    return " ".join([f"The {estimate.method} estimate is not ok.", *problems(estimate)])
