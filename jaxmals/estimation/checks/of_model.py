"""The checks of an estimate of the user's own model, in the order in which they are told."""

from typing import Any

import numpy as np

from jaxmals._core.blocks import ceil_div
from jaxmals.estimation.checks import dependence, of_outputs, recording, residuals, structure
from jaxmals.estimation.checks.finding import Channels, Finding, problem
from jaxmals.estimation.core.filter_diagnostics import ModelDiagnostics
from jaxmals.model.observed import ObservedSystem, as_observed
from jaxmals.model.system import System


def findings(
    d: ModelDiagnostics, system: System | ObservedSystem, focus: str, undetermined: str, channels: Channels
) -> list[Finding]:
    """`undetermined` lists the parameters with an infinite standard error."""
    found = recording.outliers(d.outliers, channels) + _problems(d, undetermined, channels)
    if not d.finite:
        return found
    observed = as_observed(system)
    has_sensors = observed is system
    with_D = np.zeros(observed.n_inputs, bool) if observed.D is None else observed.D.any(0)
    # To the regression, a chain of lags looks like a short dead time. So it has a say only where it does far better.
    regression = d.regression if structure.far_worse(d.regression) and not d.at_rounding.any() else None
    missing = structure.missing_structure(regression, _dead_times(observed, with_D), with_D, channels, own_model=True)
    found += of_outputs.of_bias(d, d.bias_removed > 0) + structure.not_regressed(d.regression)
    found += structure.pure_feedback(d.regression, channels.inputs) + missing
    found += residuals.first_errors(d.first_errors) if has_sensors else []
    found += [] if d.at_rounding.any() else residuals.error_sizes(d.later_errors, channels.measured)
    found += dependence.differing_rollouts(d.between_rollouts, channels, has_sensors, allowed_for=True)
    found += dependence.noisy_gains(d.noisy_gains, channels, own_model=True) + recording.coarse_steps(
        d.coarse, channels
    )

    cause = "A wrong fixed value, a missing state or noise, drift, or a start that led to a local optimum does this."
    cause = "The fault above may be the cause." if missing else cause
    found += of_outputs.of_innovations(d, d.at_rounding, focus, channels, bool(missing), cause, own_model=True)
    found += [] if missing else structure.better_regression(regression, channels.measured, cause)
    found += dependence.correlated_noise(d.cross_terms, None, own_model=True)
    if d.inputs is not None:
        found += recording.moving_together(d.inputs.condition, "inputs", "Vary them independently.")
    needed = ceil_div(recording.OUTPUTS_PER_UNKNOWN * int(d.n_unknowns), len(channels.measured))
    return found + recording.few_samples(d.n_samples, needed, "", "")


def _problems(d: ModelDiagnostics, undetermined: str, channels: Channels) -> list[Finding]:
    failed = d.failures()
    if failed["too_few"]:
        return problem(f"Too few samples: {d.n_samples:.0f} for {d.n_unknowns} parameters. Record more.")
    if failed["not_finite"]:
        return recording.not_finite(" Or the model is not valid at its start.")
    if lost := recording.few_digits(d.few_digits, d.n_samples.dtype, channels):
        return lost
    return problem(
        f"No convergence: after {d.steps} steps there were still {d.last_step:.2g} standard errors to go. If the best "
        "fit lies beyond the valid models, choose parameters for which all are valid, such as a covariance's factor. "
        "Otherwise start nearer, or look for outliers.",
        failed["not_converged"],
    ) + problem(
        f"The data do not determine {undetermined}. Either only a combination of them acts on the outputs, or the "
        "search has ended where one has no effect, as at a deviation of zero or an endless time constant. If the "
        "values make no sense, start elsewhere. Otherwise fix one of them, give it a prior with penalty=, or excite "
        "the plant more.",
        failed["undetermined"],
    )


def _dead_times(observed: ObservedSystem, with_D: Any) -> list[int]:
    """The steps for which the model keeps each input from all sensors."""
    A, C = np.asarray(observed.system.A) != 0, np.asarray(observed.C) != 0
    reached, hidden = np.asarray(observed.system.B) != 0, ~with_D
    delay = np.zeros(len(with_D), int)
    for _ in range(len(A)):
        hidden = hidden & ~(C @ reached).any(0)
        delay, reached = delay + hidden, A @ reached
    return delay.tolist()
