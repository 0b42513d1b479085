"""The checks of an estimate from measured states, in the order in which they are told."""

import numpy as np

from jaxmals.estimation.checks import dependence, graph, rank, recording, residuals, structure
from jaxmals.estimation.checks.finding import Channels, Finding, caution, listed, note, problem
from jaxmals.estimation.core.diagnostics import INPUT_LAGS, MOST_TESTED_STEPS, SETTLED_STEP, Diagnostics
from jaxmals.estimation.core.entries import Entries

# The first refinements make large steps by right.
_FIRST_REFINEMENTS = 2


def findings(
    d: Diagnostics, entries: Entries, stderr: Entries | None, channels: Channels, has_draws: bool
) -> list[Finding]:
    of_moments = d.excitation is not None
    found = recording.outliers(d.outliers, channels)
    if not d.finite:
        return found + recording.not_finite(" If samples are missing (NaN), use jaxmals.fit." * of_moments)
    found += _problems(d, entries, channels) + recording.few_digits(d.coarse, d.scale.dtype, channels)
    found += _of_dependence(d, entries, channels, has_draws)
    if of_moments:
        return found + _of_moments(d, entries, channels)
    return found + (_left_out(d, channels) if d.n_transitions else []) + _of_transitions(d, entries, stderr, channels)


def recursive_findings(d: Diagnostics, entries: Entries) -> list[Finding]:
    if not d.finite:
        return recording.not_finite(" Then start again from init().")
    needed = recording.TRANSITIONS_PER_UNKNOWN * _unknowns_of_a_state(entries, sparse=False)
    found = problem(
        "The transitions that count do not determine A and B. There may be too few, or an input is constant or follows "
        "from the state. Add a random signal, and subtract any level that dwarfs a channel's variation.",
        d.dynamics.dependent.any(),
    ) or problem(
        "The transitions that count do not tell the terms of the noise apart. A and B are not affected. Vary each "
        "input's size, subtract any level that dwarfs a channel's variation, or give directions.",
        d.noise.dependent.any(),
    )
    found += caution(f"Few transitions count, where about {needed} are needed.", d.n_transitions < needed)
    return found + note("Not checked: outliers and residuals, which are not kept. jaxmals.fit checks a whole record.")


def _problems(d: Diagnostics, entries: Entries, channels: Channels) -> list[Finding]:
    failed = {name for name, flag in d.failures().items() if flag}
    if "too_few" in failed:
        return problem(f"Too few samples: {d.n_transitions:.0f} complete transitions leave no residuals. Record more.")
    found = []
    if "dynamics_rank" in failed:
        found += rank.of_dynamics(d.dynamics, d.constant, channels)
    elif "unexcited" in failed:
        found += problem(
            "In some direction the means move no more than their sampling noise: the plant is uncontrollable, or "
            "nearly so, or the inputs do not excite it. Use larger and more varied input means, or jaxmals.fit."
        )
    if "noise_rank" in failed and ("dynamics_rank" not in failed or d.excitation is not None):
        found += rank.of_noise(d, entries.directions is None, channels)
    if "not_converged" in failed:
        found += problem(
            f"No convergence: refinement {d.refinements} still moved the estimate by {d.last_step:.2g} standard "
            "errors. Allow more refinements, and look for outliers."
        )
    return found


def _of_dependence(d: Diagnostics, entries: Entries, channels: Channels, has_draws: bool) -> list[Finding]:
    (n, m), failed = entries.B.shape, d.failures()
    if failed.get("too_few"):
        return []
    tied = d.dynamics.dependent[: n + m] & ~(np.False_ if d.constant is None else d.constant)
    feedback = d.excitation is None and tied[:n].any() and tied[n:].any()
    found = dependence.inseparable_terms(d.cross_terms, feedback, failed["dynamics_rank"] or failed["noise_rank"])
    if d.constant is not None and d.constant[n:].all():
        found = []
    found += dependence.differing_rollouts(d.between_rollouts, channels, hidden=False, allowed_for=has_draws)
    found += dependence.correlated_noise(d.cross_terms, entries.directions)
    if d.graph is not None:
        found += dependence.not_tested(m > 0, "jaxmals.fit with these directions tests that.")
    elif d.excitation is not None and d.between_rollouts is None:
        found += dependence.not_tested(m > 0 and not entries._correlated, "That takes jaxmals.fit or bootstrap_mals.")
    return found


def _of_moments(d: Diagnostics, entries: Entries, channels: Channels) -> list[Finding]:
    assert d.excitation is not None
    found = caution("Too few samples: one rollout gives nothing to average. Use jaxmals.fit.", d.n_rollouts < 2)
    if not found and d.verdict():
        found += recording.faint_means(d.excitation * d.n_rollouts)
    if d.misfit is None or (pvalue := d.misfit_pvalue) is None:
        return found
    if d.outliers is None or d.outliers.count == 0:
        found += recording.spike(d.misfit.spike, channels)
    shares = d.misfit.input_shares
    timing = residuals.input_timing(
        d.other_inputs, None, *channels, possible=shares is not None and residuals.takes_over(shares)[:, None]
    )
    found += residuals.straying_means(d.misfit, pvalue, timing, entries.offset is not None, channels.measured)
    if np.isnan(pvalue):
        return found + note("Not checked: the fit of the means, which takes two rollouts and more steps than unknowns.")
    long = d.n_transitions > MOST_TESTED_STEPS * d.n_rollouts
    return found + note(f"Not checked: the fit of the means after their first {MOST_TESTED_STEPS:,} steps.", long)


def _left_out(d: Diagnostics, channels: Channels) -> list[Finding]:
    found = [] if d.graph is None else graph.coverage(d.graph, channels.measured)
    if d.known_scores is not None:
        found += note(f"Known entries, held fixed: {np.sum(~np.isnan(d.known_scores))} of A and B.")
    if d.noiseless is not None:
        exact = listed(channels.measured, d.noiseless)
        found += note(f"Not checked: the residuals of {exact}, which are no more than rounding error.", exact)
        found += note(
            "Not checked: whiteness and the inputs' timing, as no transition follows on another.",
            not d.noiseless.all() and np.isnan(np.asarray(d.whiteness_pvalue)),
        )
    return found + residuals.under_feedback(d.other_inputs, d.feedback, channels.inputs)


def _of_transitions(d: Diagnostics, entries: Entries, stderr: Entries | None, channels: Channels) -> list[Finding]:
    found = [] if d.graph is None else graph.misfit(d.graph, channels.measured)
    # A wrong entry leaves residuals that fail the other tests too, for which these would give false reasons.
    if contradiction := residuals.contradicted_entry(d.known_scores, channels):
        return contradiction + found
    differ = d.between_rollouts is not None and d.between_rollouts.differ
    possible = residuals.despite_differences(d.other_inputs, differ)
    timing = residuals.input_timing(d.other_inputs, d.feedback, *channels, d.past_residuals, possible)
    delay = np.zeros(0, int) if d.delay is None else d.delay
    late = structure.dead_time_of_states(delay, channels.inputs)
    # Beyond the lags that are tested, the strongest among them would be the wrong one.
    found += caution(timing, timing and delay.max(initial=0) <= max(INPUT_LAGS)) + late
    if stderr is not None and not (timing or late or differ):
        found += residuals.without_effect(entries.B, stderr.B, d.known_scores, channels.inputs)
    if colour := residuals.coloured_residuals(d.past_residuals, channels.measured, differ):
        found += caution(f"{colour} {_cause_of_colour(d, bool(timing), entries.offset is not None)}")
    if d.refinements is not None and d.last_step is not None and d.verdict():
        found += caution(
            f"Not settled: refinement {d.refinements}, the last allowed, still moved the estimate by {d.last_step:.2g} "
            "standard errors, so these may be far off. Look for outliers, or ask for more refinements.",
            d.last_step > SETTLED_STEP and d.refinements > _FIRST_REFINEMENTS,
        )
    independently = "Vary the inputs independently of each other and of the state."
    found += recording.moving_together(d.dynamics.condition, "channels", independently)
    needed = recording.TRANSITIONS_PER_UNKNOWN * _unknowns_of_a_state(entries, d.graph is not None)
    remedy = ", or give known directions" * (entries.directions is None)
    return found + recording.few_samples(d.n_transitions, needed, " transitions", remedy)


def _cause_of_colour(d: Diagnostics, late_input: bool, additive: bool) -> str:
    strongest = 0 if d.other_inputs is None else np.abs(d.other_inputs.correlation).max(initial=0)
    late = (late_input and strongest > residuals.TELLING_CORRELATION) or (d.delay is not None and d.delay.any())
    if late or (d.outliers is not None and d.outliers.kept):
        return "The fault above may be the cause."
    if d.between_rollouts is not None and d.between_rollouts.differ:
        return "The differences between the rollouts may be the cause, or sensor noise, a hidden state or nonlinearity."
    return (
        "Sensor noise, a hidden state, drift or nonlinearity does this. jaxmals.fit_outputs (--outputs) allows for the "
        f"first two.{'' if d.graph is None else graph.other_causes(d.graph, additive)}"
    )


def _unknowns_of_a_state(entries: Entries, sparse: bool) -> int:
    (n, m), additive = entries.B.shape, 2 * (entries.offset is not None)
    if sparse:
        return 2 * int(np.count_nonzero(np.hstack([entries.A, entries.B]), axis=1).max()) + additive
    if entries._reduced is not None:
        return n + m + sum(block.shape[1] for block in entries._reduced) + additive
    return n + m + sum(map(len, entries._variances.values())) + additive
