"""The checks in the order in which they are told, and all that is done with them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array

from jaxmals._core.backend import is_concrete, using_numpy
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Choices, Evidence, Verdict
from jaxmals.estimation.checks.constant_channels import ConstantChannels
from jaxmals.estimation.checks.convergence import Convergence
from jaxmals.estimation.checks.dead_time import DeadTime
from jaxmals.estimation.checks.dependent_inputs import DependentInputs
from jaxmals.estimation.checks.differing_rollouts import DifferingRollouts
from jaxmals.estimation.checks.dynamics_rank import DynamicsRank
from jaxmals.estimation.checks.error_sizes import SizeOfErrors
from jaxmals.estimation.checks.faint_means import FaintMeans
from jaxmals.estimation.checks.feedthrough import Feedthrough
from jaxmals.estimation.checks.few_digits import FewDigits
from jaxmals.estimation.checks.few_samples import FewSamples
from jaxmals.estimation.checks.filter_bias import FilterBias
from jaxmals.estimation.checks.finding import Finding
from jaxmals.estimation.checks.free_run import FreeRunning
from jaxmals.estimation.checks.graph import GraphOfNetwork
from jaxmals.estimation.checks.heavy_tails import HeavyTails
from jaxmals.estimation.checks.held_out import HeldOut
from jaxmals.estimation.checks.idle_inputs import IdleInputs
from jaxmals.estimation.checks.input_timing import InputTiming
from jaxmals.estimation.checks.joint_noise import JointNoise
from jaxmals.estimation.checks.known_entries import KnownEntries
from jaxmals.estimation.checks.late_logging import LateLogging
from jaxmals.estimation.checks.missing_noise import MissingNoise
from jaxmals.estimation.checks.multiplicative_noise import MultiplicativeNoise
from jaxmals.estimation.checks.no_residuals import NoResiduals
from jaxmals.estimation.checks.noise_rank import NoiseRank
from jaxmals.estimation.checks.not_finite import NotFinite
from jaxmals.estimation.checks.order import Order
from jaxmals.estimation.checks.outliers import GrossOutliers
from jaxmals.estimation.checks.pure_feedback import PureFeedback
from jaxmals.estimation.checks.resolution import Resolution
from jaxmals.estimation.checks.second_opinion import SecondOpinion
from jaxmals.estimation.checks.sensor_gains import SensorGains
from jaxmals.estimation.checks.straying_means import StrayingMeans
from jaxmals.estimation.checks.undetermined import Undetermined
from jaxmals.estimation.checks.weak_excitation import WeakExcitation
from jaxmals.estimation.checks.whiteness import Whiteness

Estimate = TypeVar("Estimate")

CHECKS: tuple[Check[Any], ...] = (
    # Could the data be fitted at all?
    GrossOutliers(),
    NoResiduals(),
    ConstantChannels(),
    DependentInputs(),
    NotFinite(),
    FewDigits(),
    DynamicsRank(),
    FaintMeans(),
    NoiseRank(),
    Undetermined(),
    Convergence(),
    # What was chosen?
    Order(),
    GraphOfNetwork(),
    MultiplicativeNoise(),
    FilterBias(),
    FreeRunning(),
    # Does the model describe the data? A fault that can cause others comes before them.
    LateLogging(),
    KnownEntries(),
    PureFeedback(),
    DeadTime(),
    Feedthrough(),
    DifferingRollouts(),
    SensorGains(),
    MissingNoise(),
    SizeOfErrors(),
    Resolution(),
    StrayingMeans(),
    InputTiming(),
    IdleInputs(),
    Whiteness(),
    SecondOpinion(),
    JointNoise(),
    HeldOut(),
    # Are they enough?
    WeakExcitation(),
    FewSamples(),
    HeavyTails(),
)


def _checks_of(d: AnyDiagnostics) -> list[Check[Any]]:
    return [check for check in CHECKS if d.kind in check.kinds]


class Judgement(NamedTuple):
    """The figures of all checks that keep their own, and whether no check fails."""

    figures: dict[str, dict[str, Array]]
    ok: Verdict


def judgement(d: AnyDiagnostics, evidence: Evidence) -> Judgement:
    """Let each check measure what it still needs."""
    figures = dict(d._figures)
    for check in _checks_of(d):
        if (own := check.measure(d, evidence)) is not None:
            figures |= check.keeping(own)
    return Judgement(figures, d.replace(_figures=figures).verdict())


def judged(estimate: Any, outcome: Judgement) -> Any:
    """Give the estimate with this outcome of its checks."""
    return estimate._with(diagnostics=estimate.diagnostics.replace(_figures=outcome.figures), ok=outcome.ok)


def with_diagnostics(estimate: Any, **changes: Any) -> Any:
    """Give the estimate with these changes to its diagnostics, and with the verdict that follows."""
    diagnostics = estimate.diagnostics.replace(**changes)
    return estimate._with(diagnostics=diagnostics, ok=diagnostics.verdict())


def failures(d: AnyDiagnostics) -> dict[str, Verdict]:
    """Give the verdict of each check that can make `.ok` false."""
    verdicts = {check.name: check.fails(d) for check in _checks_of(d)}
    return {name: verdict for name, verdict in verdicts.items() if verdict is not None}


def findings(d: AnyDiagnostics, case: Case, ok: bool) -> list[Finding]:
    """Word all that was found. An estimate that an earlier version called `ok` gets no problems, only cautions."""
    told: list[Finding] = []
    for check in _checks_of(d):
        is_problem = not ok and bool(check.fails(d))
        for finding in check.findings(d, case):
            told.append(finding._replace(kind="problem") if is_problem and finding.kind == "caution" else finding)
        if is_problem and d.kind in check.decisive_for:
            break
    return told


def fit_and_mend(fit: Callable[[Choices], Estimate], choices: Choices) -> Estimate:
    """Fit, check, and fit again for as long as a check has a remedy among the open choices.

    Each check gets one try, and its remedy is given up if it spoils a fit that was ok. A trace gets the first fit, as
    a remedy may change the shapes of the result.
    """
    estimate: Any = fit(choices)
    if not is_concrete(estimate):
        return estimate
    untried = _checks_of(estimate.diagnostics)
    applied: tuple[str, ...] = ()
    while (remedy := _first_remedy(untried, estimate.diagnostics, choices)) is not None:
        check, other_choices = remedy
        untried.remove(check)
        other: Any = fit(other_choices)
        if other.ok or not estimate.ok:
            applied += (check.name,) if check.remedy_mends else ()
            estimate = other._with(diagnostics=other.diagnostics.replace(mended=other.diagnostics.mended + applied))
            choices = other_choices
    return estimate


def _first_remedy(checks: list[Check[Any]], d: AnyDiagnostics, choices: Choices) -> tuple[Check[Any], Choices] | None:
    on_host = jax.device_get(d)
    with using_numpy():
        remedies = ((check, check.remedy(on_host, choices)) for check in checks)
        return next(((check, other) for check, other in remedies if other != choices), None)
