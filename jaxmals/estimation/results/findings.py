"""The diagnostics in words: what went wrong or deserves caution, and what to do about it."""

import math
from typing import Any

import numpy as np

from jaxmals._core.symmetric import half_size
from jaxmals.estimation.results import check_wording, graph_wording
from jaxmals.estimation.results.check_wording import listed
from jaxmals.estimation.results.diagnostics import (
    FIRST_REFINEMENTS,
    INPUT_LAGS,
    LEAST_SIGNAL_TO_NOISE,
    SETTLED_STEP,
    Misfit,
)
from jaxmals.estimation.results.entries import EstimateData
from jaxmals.model.rollouts import channel_names

MOST_CONDITION = 100
_SAMPLES_PER_UNKNOWN = 20
NOT_FINITE = (
    "The data are not finite, or the computation overflowed. Remove infinite values; if the plant is unstable, shorten "
    "the horizon; if the channels' units are extreme, rescale them; or use float64."
)


def channel_labels(estimate: EstimateData) -> tuple[tuple[str, ...], tuple[str, ...]]:
    n, m = estimate.B.shape[-2:]
    return channel_names(estimate.state_names, "x", n), channel_names(estimate.input_names, "u", m)


def _channels(estimate: EstimateData, marked: np.ndarray) -> str:
    states, inputs = channel_labels(estimate)
    return listed(states + inputs, marked)


def problems(estimate: EstimateData) -> list[str]:
    """Why `.ok` is false."""
    d = estimate.diagnostics
    failed = {name for name, flag in d.failures().items() if flag}
    if "not_finite" in failed:
        missing = " If samples are missing (NaN), use jaxmals.fit." if estimate.method == "mals" else ""
        return [NOT_FINITE + missing]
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
        found.append(_confounded_noise(estimate))
    if "not_converged" in failed:
        found.append(
            f"No convergence: refinement {d.refinements} still moved the estimate by {d.last_step:.2g} standard "
            "errors. Allow more refinements, and look for outliers."
        )
    return found


def _lost_rank(estimate: EstimateData) -> list[str]:
    d = estimate.diagnostics
    dependent = np.asarray(d.dynamics.dependent)
    rank = f"rank {d.dynamics.rank} of {len(d.dynamics.singular_values)}"
    if d.constant is None:
        return [
            f"The means have {rank}, so A and B are not determined (channels: {_channels(estimate, dependent)})."
            " Either the inputs do not excite the plant, or it is uncontrollable, or it grows too fast for this "
            "precision. Give each input a mean that varies over time, or use jaxmals.fit."
        ]
    found, constant = [], np.asarray(d.constant) & dependent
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


def _confounded_noise(estimate: EstimateData) -> str:
    d = estimate.diagnostics
    rank = f"rank {d.noise.rank} of {len(d.noise.dependent)}"
    stand = "" if d.dynamics.dependent.any() else " A and B stand."
    tied = np.zeros(3, bool) if d.confounded is None else np.asarray(d.confounded)
    if tied[1] and tied[2] and d.constant_size is not None and d.constant_size.any():
        inputs = listed(channel_labels(estimate)[1], d.constant_size)
        return (
            f"The square of {inputs} is constant, as that of a ±1 signal is, so noise on B and additive noise cannot "
            f"be told apart ({rank}); only their sum is known.{stand} Vary the size of the input or, if the plant has "
            "no offset and no additive noise, pass additive=False (--no-additive)."
        )
    terms = listed(("the noise on A", "the noise on B", "the additive noise"), tied) or "the noise"
    if tied[0] and not tied[1] and estimate.directions is None:
        remedy = "The squares of the states vary too little. Excite the plant more or, far from zero, use float64."
    else:
        remedy = "Vary the size of each input over time, and remove repeated directions. In float32, try float64."
    return f"Some terms of {terms} cannot be told apart ({rank}).{stand} {remedy}"


def cautions(estimate: EstimateData) -> list[str]:
    """Doubts about the assumptions, which leave `.ok` true."""
    d, (states, inputs) = estimate.diagnostics, channel_labels(estimate)
    found = check_wording.outlier_cautions(d.outliers, states + inputs)
    if not d.finite:
        return found
    if d.coarse is not None and d.coarse.any():
        found.append(
            f"Too few digits: {listed(states, d.coarse)} varies so little beside its level that {d.scale.dtype} rounds "
            "its noise away, so that noise can be neither estimated nor checked. Subtract the level, or use float64."
        )
    return found + (_mals_cautions(estimate) if estimate.method == "mals" else _fit_cautions(estimate))


def _mals_cautions(estimate: EstimateData) -> list[str]:
    d, found = estimate.diagnostics, []
    assert d.excitation is not None
    if d.n_rollouts < 2:
        found.append("Too few samples: one rollout gives nothing to average. Use jaxmals.fit.")
    elif estimate.ok and (ratio := d.excitation * d.n_rollouts) < 3 * LEAST_SIGNAL_TO_NOISE:
        found.append(
            f"Weak excitation: in some direction the means have only {ratio:.2g} times the energy of their "
            "sampling noise, so the errors may be large. The plant may even be uncontrollable. Use more "
            "rollouts, larger input means, or jaxmals.fit."
        )
    if d.misfit is not None and d.misfit.spike.max() >= 0 and (d.outliers is None or d.outliers.count == 0):
        state = d.misfit.spike.argmax()
        found.append(
            f"Outliers can decide this estimate: the variance of {channel_labels(estimate)[0][state]} jumps at step "
            f"{d.misfit.spike[state]} (counted from 0). jaxmals.fit names the rollout, and can leave it out."
        )
    if d.misfit is not None and d.misfit_pvalue is not None and d.misfit_pvalue < check_wording.SIGNIFICANCE:
        found.append(_misfit(estimate, d.misfit))
    return found


def _misfit(estimate: EstimateData, misfit: Misfit) -> str:
    (states, inputs), worst = channel_labels(estimate), misfit.ratio.argmax()
    seen = (
        f"The means do not follow the model: the residuals of {states[worst]} are {misfit.ratio[worst] ** 0.5:.3g} "
        "times as large as sampling explains."
    )
    if lag := check_wording.input_timing(estimate.diagnostics.other_inputs, None, states, inputs):
        return f"{seen} {lag}"
    offset = "an offset (pass additive=True), " if estimate.offset is None else ""
    sensors = " Or it is sensor noise, which biases only the noise." if misfit.least_ratio.max() < 3 else ""
    causes = f"{offset}a hidden state, an outlier or nonlinearity"
    return f"{seen} The cause may be {causes}, which bias all estimates.{sensors}"


def _fit_cautions(estimate: EstimateData) -> list[str]:
    d, (states, inputs) = estimate.diagnostics, channel_labels(estimate)
    found = [] if d.graph is None else graph_wording.cautions(d.graph, states)
    # A wrong entry leaves residuals that fail the other tests too, for which these would give false reasons.
    if contradictions := _contradictions(estimate):
        return contradictions + found
    if timing := check_wording.input_timing(d.other_inputs, d.feedback, states, inputs, d.past_residuals):
        found.append(timing)
    elif estimate.stderr is not None and (idle := _without_effect(estimate)).any():
        found.append(
            f"No effect of {listed(inputs, idle)} can be detected. If it should have one, check that its rows line up "
            f"with the states': a lag outside {min(INPUT_LAGS)} to {max(INPUT_LAGS)} goes unseen."
        )
    if colour := check_wording.coloured_residuals(d.past_residuals, states):
        cause = (
            "Sensor noise, a hidden state or nonlinearity does this. jaxmals.fit_outputs (--outputs) allows for the "
            "first two."
        ) + ("" if d.graph is None else graph_wording.other_causes(d.graph, estimate.offset is not None))
        explained = check_wording.explains_colour(d.outliers, d.other_inputs if timing else None)
        found.append(f"{colour} {'The fault above may be the cause.' if explained else cause}")
    unsettled = d.last_step is not None and d.last_step > SETTLED_STEP
    if estimate.ok and unsettled and d.refinements is not None and d.refinements > FIRST_REFINEMENTS:
        found.append(
            f"Not settled: refinement {d.refinements}, the last allowed, still moved the estimate by {d.last_step:.2g} "
            "standard errors, so these may be far off. Look for outliers, or ask for more refinements."
        )
    if MOST_CONDITION < d.dynamics.condition < np.inf:
        found.append(
            f"Weak excitation: the channels move almost together (condition number {d.dynamics.condition:.3g}). "
            "Vary the inputs independently of each other and of the state."
        )
    if d.n_transitions < (needed := _SAMPLES_PER_UNKNOWN * _unknowns_of_a_state(estimate)):
        remedy = "Record more" + (", or give known directions" if estimate.directions is None else "")
        found.append(
            f"Too few samples for reliable intervals and checks: {d.n_transitions:.0f} transitions, where about "
            f"{needed} are needed. {remedy}."
        )
    return found


def _unknowns_of_a_state(estimate: EstimateData) -> int:
    (n, m), additive = estimate.B.shape, 2 * (estimate.offset is not None)
    if estimate.diagnostics.graph is not None:
        return 2 * int(np.count_nonzero(np.hstack([estimate.A, estimate.B]), axis=1).max()) + additive
    if estimate.directions is None:
        return n + m + half_size(n) + half_size(m) + additive
    return n + m + len(estimate.directions.A) + len(estimate.directions.B) + additive


def _without_effect(estimate: Any) -> np.ndarray:
    """The inputs that have some entry of B to estimate, and none that stands clear of zero."""
    scores, errors = estimate.diagnostics.known_scores, estimate.stderr.B
    estimated = scores is None or np.isnan(scores[:, len(errors) :]).any(0)
    return estimated & np.all((np.abs(estimate.B) <= 3 * errors) & np.isfinite(errors), axis=0)


def _contradictions(estimate: EstimateData) -> list[str]:
    scores = estimate.diagnostics.known_scores
    if scores is None or np.isnan(scores).all():
        return []
    (states, inputs), sizes = channel_labels(estimate), np.nan_to_num(np.abs(scores))
    if np.sum(~np.isnan(scores)) * math.erfc(sizes.max() / 2**0.5) >= check_wording.SIGNIFICANCE:
        return []
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    return [
        f"The data contradict the known entry {states[row]} <- {(states + inputs)[column]} of "
        f"{'A' if column < len(states) else 'B'}, which should be {'higher' if scores[row, column] > 0 else 'lower'} "
        f"(z = {sizes.max():.3g}). That biases the others, and spoils the other checks. Correct it, or make it NaN."
    ]


def notes(estimate: EstimateData) -> list[str]:
    """What was left out, and the checks that could not be made."""
    d, (states, inputs) = estimate.diagnostics, channel_labels(estimate)
    found = check_wording.outlier_notes(d.outliers, states + inputs)
    if not d.finite or d.n_transitions == 0:
        return found
    if d.graph is not None:
        found += graph_wording.notes(d.graph, states)
    if d.known_scores is not None:
        found.append(f"Known entries, held fixed: {np.sum(~np.isnan(d.known_scores))} of A and B.")
    if d.noiseless is not None and d.noiseless.any():
        found.append(
            f"Not checked: the residuals of {listed(states, d.noiseless)}, which are no more than rounding error."
        )
    if d.noiseless is not None and not d.noiseless.all() and np.isnan(np.asarray(d.whiteness_pvalue)):
        found.append("Not checked: whiteness and the inputs' timing, as no transition follows on another.")
    if d.misfit is not None and np.isnan(np.asarray(d.misfit_pvalue)):
        found.append("Not checked: the fit of the means, which takes two rollouts and more steps than unknowns.")
    return found + check_wording.feedback_notes(d.other_inputs, d.feedback, inputs)


def noise_verdict(estimate: EstimateData) -> str | None:
    """The outcome of the test for multiplicative noise, where there is one."""
    d, (states, inputs) = estimate.diagnostics, channel_labels(estimate)
    p = np.nan if (found := d.multiplicative_pvalue) is None else float(found)
    if not np.isfinite(p):
        return None
    figure = "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"
    if p >= 0.01:
        return f"no evidence that the noise depends on state or input ({figure})."
    assert d.multiplicative_statistic is not None
    share = d.multiplicative_statistic / d.n_transitions
    size = f"state and input explain {share:.1%} of the variation in the residuals' size ({figure})."
    # The test assumes independent residuals; dependent ones inflate a small effect into a significant one.
    if check_wording.coloured_residuals(d.past_residuals, states):
        return f"{'inconclusive' if share < 0.05 else 'likely'}, as the residuals are not white: {size}"
    if check_wording.input_timing(d.other_inputs, d.feedback, states, inputs):
        return f"inconclusive, as the residuals depend on other inputs: {size}"
    if check_wording.outlier_cautions(d.outliers, states + inputs):
        return f"inconclusive, as there are outliers: {size}"
    return f"detected: {size}"


def failure_message(estimate: EstimateData) -> str:
    states, inputs = channel_labels(estimate)
    outliers = check_wording.outlier_cautions(estimate.diagnostics.outliers, states + inputs)
    return " ".join([f"The {estimate.method} estimate is not ok.", *problems(estimate), *outliers])
