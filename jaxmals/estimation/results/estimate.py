"""What the estimators return."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmals._core.backend import always, at_once
from jaxmals._core.checks import as_floats, check_finite
from jaxmals._core.records import all_finite, static
from jaxmals._core.text import counted
from jaxmals.estimation.checks.check import Case, InputTimes
from jaxmals.estimation.checks.finding import Channels, Finding, note
from jaxmals.estimation.core.entries import (
    Deviations,
    Entries,
    OutputDeviations,
    OutputEntries,
    OutputErrors,
    Parts,
    StandardErrors,
    entry_fields,
    uncertainty_fields,
)
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.core.valid_noise import NoiseParameters
from jaxmals.estimation.results import characteristics, report
from jaxmals.estimation.results.diagnostics import Diagnostics, FilterDiagnostics, OutputDiagnostics
from jaxmals.estimation.results.report import Table
from jaxmals.estimation.results.result import CHANGE_THE_SYSTEM, REPORTS, Result
from jaxmals.estimation.results.sampling import Uncertain
from jaxmals.estimation.results.valid_model import nearest_system, with_noise
from jaxmals.model.delay import Delay, DelayLine
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Names, channel_names
from jaxmals.model.system import System

_MEAN_ENTRIES = ("A", "B", "offset")
_NOISE_ENTRIES = ("additive_covariance", "variances_A", "variances_B", "variances_AB")


class Estimate(Entries, Result):
    """A model identified from measured states, with its checks. Start with `summary()`.

    The entries are the plain estimates, so a small variance can come out negative. `system` is the nearest valid model.

    Attributes:
        A: the mean matrix of the state.
        B: the mean matrix of the input.
        offset: the constant term, or None if the additive terms were not estimated.
        additive_covariance: that of the additive noise, or None.
        directions: those along which the noise was estimated, or None for full covariances.
        variances_A: the variance along each direction of A, or None without directions.
        variances_B: the same for B.
        variances_AB: the same for the directions that move both.
        stderr: the standard error of each entry under the same name, such as `stderr.A`. It is infinite for what the
            data do not determine, and None after `mals` and the recursive estimator.
        ok: false if a check failed. `summary()` then says why, and what to do.
        diagnostics: the figures behind the checks.
        method: "mals", "fit", "fit_network" or "online".
        state_names: those of the rollouts.
        input_names: those of the rollouts.
    """

    ok: Bool[Array, ""]
    diagnostics: Diagnostics
    stderr: StandardErrors | None = None
    _valid: System | None = None
    _deviations: Deviations | None = None
    method: str = static(default="mals")
    state_names: Names = static(default=None)
    input_names: Names = static(default=None)

    @property
    def system(self) -> System:
        """The estimate as a valid model, with positive semidefinite covariances.

        After `fit` it is the most likely valid model. After `mals` it is worked out on each access: a
        covariance with the estimated reduced matrix if there is a valid one, and the nearest valid one if not.
        """
        if self._valid is None:
            return _nearest_systems(self)
        return self._valid._with(A=self.A, B=self.B, offset=self.offset)

    def replace(self, **changes: Any) -> Self:
        """A copy with other names or other entries, which `system`, the draws and the controllers then follow.

        The standard errors and the verdict remain those of the fit.
        """
        entries = [name for name in (*_MEAN_ENTRIES, *_NOISE_ENTRIES) if getattr(self, name) is not None]
        allowed = *entries, "state_names", "input_names", *REPORTS
        self._refuse_other_changes(changes, allowed, CHANGE_THE_SYSTEM)
        for name in changes.keys() & entries:
            _, changes[name] = as_floats(like=self.A, **{name: changes[name]})
            if (shape := getattr(changes[name], "shape", None)) != getattr(self, name).shape:
                raise ValueError(f"{name} has shape {shape}, expected {getattr(self, name).shape}")
            check_finite(**{name: changes[name]})
        return self._with(**changes, _valid=None if changes.keys() & _NOISE_ENTRIES else self._valid)

    @property
    def edges(self) -> Int[Array, "edge 2"] | None:
        """After `fit_network`, the row and the column in A of each edge. An undirected one is listed once."""
        return None if self.diagnostics.graph is None else self.diagnostics.graph.edges

    @property
    def _channels(self) -> Channels:
        n, m = self.B.shape[-2:]
        return Channels(channel_names(self.state_names, "x", n), channel_names(self.input_names, "u", m))

    @property
    def _maker(self) -> str:
        return self.method

    @property
    def _with_error_bars(self) -> str:
        return "fit" if self.method == "online" else "bootstrap_mals, or fit"

    @property
    def _advice(self) -> str:
        return f"for error bars, use {self._with_error_bars}" if self.stderr is None else super()._advice

    def _uncertain(self) -> Uncertain:
        if self._deviations is None and self.stderr is None:
            remedy = self._with_error_bars
            raise ValueError(f"this estimate of {self.method} does not know its uncertainty: use {remedy}")
        if self._deviations is None:
            raise ValueError(
                "this estimate lacks the joint covariance of its entries. If an earlier version saved it, fit again. "
                "A model of more than 262,144 unknowns keeps none: give directions"
            )
        return Uncertain(self.system, self._deviations, self.diagnostics.n_transitions, _determined(self))

    def _case(self) -> Case:
        return Case(self.method, self._channels, len(self.A), self.B, self, self.stderr, self._deviations is not None)

    def _tables(self, full: bool, most_edges: int = report.MOST_EDGES) -> list[Table]:
        if (found := self.diagnostics.graph) is not None:
            return report.network_tables(self, self.stderr, found, self._channels, full, most_edges)
        return report.entry_tables(self, self.stderr, self._channels, full)

    @property
    def _title(self) -> str:
        names = {"mals": "MALS", "fit": "Quasi-likelihood", "fit_network": "Network", "online": "Recursive"}
        return f"{names[self.method]} estimate"

    def _heading(self) -> Iterator[str]:
        d, (n, m) = self.diagnostics, self.B.shape
        noise = "full covariance" if self.directions is None else "known directions"
        noise = noise + " of A and B together" * self._correlated
        noise = noise if d.graph is None else "noise on the edges and on B's entries"
        additive = "" if self.offset is None else ", offset and additive noise"
        yield f"Model: {counted(n, 'state')}, {counted(m, 'input')}, {noise}{additive}"
        data = f"{counted(d.n_rollouts, 'rollout')}, " * (self.method != "online")
        data = data + counted(d.n_transitions, "transition")
        cause = "missing samples" + (
            " or outliers" if d.outliers is not None and d.outliers.dropped and d.outliers.count else ""
        )
        dropped = f", {d.n_dropped:,} more dropped for {cause}" if d.n_dropped else ""
        yield f"Data: {'exact moments' if np.isinf(d.n_rollouts) else data}{dropped}"

    def _of_search(self) -> Iterator[str]:
        d = self.diagnostics
        yield f"Condition numbers: {d.dynamics.condition:.3g} (dynamics), {d.noise.condition:.3g} (noise)"
        if d.refinements:
            yield f"Refinements: {d.refinements}, the last by {d.last_step:.2g} standard errors"


class OutputEstimate(OutputEntries, Result):
    """A model identified from noisy outputs, with its checks. Start with `summary()`.

    It has the entries of an `Estimate`, from `A` to `variances_AB`, and those of the sensors. With hidden states they
    are in an arbitrary basis. The summary then gives what any basis agrees on: poles, time constants and static gains.

    Attributes:
        system: the valid model, with any dead time as further states.
        C: the matrix of the sensors.
        D: the feedthrough.
        output_offset: the sensors' constant term, or None.
        sensor_covariance: that of their additive noise.
        reduced_C: the reduced matrix of the noise on C, or None if it was not asked for.
        delay: each input's dead time, in steps. The entries leave it out.
        stderr: the standard error of each entry under the same name. It is zero for a fixed entry, and None with hidden
            states.
        ok: false if a check failed. `summary()` then says why, and what to do.
        diagnostics: the figures behind the checks.
        hidden: whether the states are hidden.
        focus: "prediction" or "simulation".
        output_names: those of the rollouts.
        input_names: those of the rollouts.
        sample_time: that of the rollouts.
    """

    system: ObservedSystem
    ok: Bool[Array, ""]
    diagnostics: OutputDiagnostics
    stderr: OutputErrors | None
    _deviations: OutputDeviations
    hidden: bool = static()
    focus: str = static()
    output_names: Names = static(default=None)
    input_names: Names = static(default=None)
    sample_time: float | None = static(default=None)
    delay: Delay = static(default=())
    _undelayed: ObservedSystem | None = None

    @property
    def _channels(self) -> Channels:
        p, m = self.D.shape[-2:]
        return Channels(channel_names(self.output_names, "y", p), channel_names(self.input_names, "u", m))

    @property
    def _maker(self) -> str:
        return "fit_outputs"

    def _uncertain(self) -> Uncertain:
        belief = Uncertain(self.system, self._deviations, self.diagnostics.n_samples, _determined(self))
        if self._undelayed is None:
            return belief
        n, whole = len(self.A), self.system
        line = DelayLine.of(n, self.delay, whole.initial_mean[n:], whole.initial_covariance[n:, n:])
        return belief._replace(undelayed=self._undelayed, line=line)

    def _case(self) -> Case:
        return Case(
            method=self._maker,
            channels=self._channels,
            n_states=len(self.A),
            first_effects=self.C @ self.B,
            entries=self,
            errors=self.stderr,
            hidden=self.hidden,
            for_simulation=self.focus == "simulation",
            times=InputTimes(np.array(self.delay, int), self.D.any(0)),
        )

    def _findings(self) -> list[Finding]:
        return super()._findings() + note(
            "Integrator: a pole cannot be told from 1, so its time constant and the static gains have no bound.",
            self.diagnostics.finite and characteristics.may_integrate(self.A, self._deviations.A),
        )

    def _characteristics(self) -> list[Table]:
        """What any basis for the state agrees on."""
        if not self.diagnostics.finite:
            return []
        dependent = self.diagnostics.inputs.dependent
        return characteristics.tables(self, self._deviations, dependent, self.sample_time, self._channels)

    def _tables(self, full: bool) -> list[Table]:
        entries = [] if self.hidden else report.entry_tables(self, self.stderr, self._channels, full)
        absent = () if self.diagnostics.multiplicative else ("reduced", "variances")
        return self._characteristics() + [table for table in entries if not table.field.startswith(absent)]

    @property
    def _title(self) -> str:
        return f"Estimate from outputs, for {self.focus}"

    def _heading(self) -> Iterator[str]:
        d, n, (p, m) = self.diagnostics, len(self.A), self.D.shape
        additive = "" if self.offset is None else ", offsets and additive noise"
        additive = " that grows with the signal" * (self.reduced_C is not None) + additive
        additive = additive + ", noise on A and B together" * bool(self._correlated and d.multiplicative)
        direct = ", feedthrough" if self.D.any() else ""
        yield f"Model: {sizes(n, p if self.hidden else None, m)}, sensor noise{additive}{direct}"
        if any(self.delay):
            yield f"Dead time: {_dead_times(self.delay, self._channels.inputs, self.sample_time)}"
        yield data_line(d, self.sample_time)

    def _of_search(self) -> Iterator[str]:
        yield search_line(self.diagnostics)


def sizes(n: int, p: int | None, m: int) -> str:
    """`p` is None if the states are measured."""
    states = counted(n, "measured state") if p is None else f"{counted(n, 'hidden state')}, {counted(p, 'output')}"
    return f"{states}, {counted(m, 'input')}"


def _dead_times(delay: Delay, inputs: Sequence[str], sample_time: float | None) -> str:
    def told(count: int) -> str:
        return counted(count, "step") + (f" ({count * sample_time:g} units of time)" if sample_time and count else "")

    return ", ".join(f"{name} by {told(count)}" for name, count in zip(inputs, delay, strict=True))


def data_line(d: FilterDiagnostics, sample_time: float | None) -> str:
    period = "" if sample_time is None else f", sample time {sample_time:g}"
    return f"Data: {counted(d.n_rollouts, 'rollout')}, {counted(d.n_samples, 'sample')}{period}"


def search_line(d: FilterDiagnostics) -> str:
    return f"Search: {d.steps} steps from the best start, with {d.last_step:.1g} standard errors to go"


@at_once(always)
def _determined(estimate: Estimate | OutputEstimate) -> Bool[Array, ""]:
    determined = all_finite((estimate.A, estimate.stderr)) & estimate.diagnostics.finite
    if isinstance(estimate, Estimate):
        return determined
    failed = estimate.diagnostics.failures()
    return determined & ~(failed["too_few"] | failed["constant"] | failed["dependent_inputs"])


def assemble_estimate(
    method: str, unknowns: Unknowns, values: Parts, diagnostics: Diagnostics, spread: Spread, valid: NoiseParameters
) -> Estimate:
    entries = Entries(**entry_fields(values, unknowns), directions=unknowns.directions)
    uncertainty, system = uncertainty_fields(spread, unknowns), with_noise(entries, valid)
    return Estimate(
        **vars(entries), ok=diagnostics.verdict(), diagnostics=diagnostics, **uncertainty, _valid=system, method=method
    )


@at_once()
def _nearest_systems(estimate: Estimate) -> System:
    return estimate._for_each(lambda one: nearest_system(one, one.diagnostics.scale, roughly=one.method == "online"))
