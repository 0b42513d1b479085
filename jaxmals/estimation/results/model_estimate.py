"""What `fit_model` returns."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxmals._core.backend import at_once
from jaxmals._core.records import static
from jaxmals._core.text import counted, printable
from jaxmals.estimation.checks.check import Case, InputTimes
from jaxmals.estimation.checks.finding import Channels, listed
from jaxmals.estimation.results import report
from jaxmals.estimation.results.diagnostics import ModelDiagnostics
from jaxmals.estimation.results.estimate import data_line, search_line, sizes
from jaxmals.estimation.results.report import Table
from jaxmals.estimation.results.result import Result
from jaxmals.estimation.results.sampling import Uncertain
from jaxmals.model.observed import ObservedSystem, as_observed
from jaxmals.model.rollouts import Names, channel_names
from jaxmals.model.system import System


class ModelEstimate(Result):
    """The fitted parameters of your own model, with its checks. Start with `summary()`.

    Attributes:
        parameters: the estimates, shaped like the start.
        stderr: their standard errors, in the same shape. One is infinite if the data do not determine its parameter.
        system: your model at the estimate.
        ok: false if a check failed. `summary()` then says why, and what to do.
        diagnostics: the figures behind the checks.
        focus: "prediction" or "simulation".
        output_names: those of the rollouts.
        input_names: those of the rollouts.
        sample_time: that of the rollouts.
    """

    parameters: Any
    stderr: Any
    system: System | ObservedSystem
    ok: Bool[Array, ""]
    diagnostics: ModelDiagnostics
    _deviations: System | ObservedSystem
    focus: str = static()
    output_names: Names = static(default=None)
    input_names: Names = static(default=None)
    sample_time: float | None = static(default=None)

    @property
    def _maker(self) -> str:
        return "fit_model"

    @property
    def _channels(self) -> Channels:
        observed = as_observed(self.system)
        measured = channel_names(self.output_names, "y" if observed is self.system else "x", observed.n_outputs)
        return Channels(measured, channel_names(self.input_names, "u", observed.n_inputs))

    def _uncertain(self) -> Uncertain:
        return Uncertain(self.system, self._deviations, self.diagnostics.n_samples, _determined(self.diagnostics))

    def _case(self) -> Case:
        observed = as_observed(self.system)
        A, B, C = observed.system.A, observed.system.B, observed.C
        return Case(
            method=self._maker,
            channels=self._channels,
            n_states=observed.n_states,
            first_effects=_first_effects(A, B, C),
            hidden=observed is self.system,
            for_simulation=self.focus == "simulation",
            times=InputTimes.of(A, B, C, observed.D),
            undetermined=listed(_labels(self.parameters), np.isinf(_flat(self.stderr))),
        )

    def _tables(self, full: bool) -> list[Table]:
        labels, shown = _labels(self.parameters), slice(None if full else report.MOST_ROWS)
        values, errors = _flat(self.parameters)[shown], _flat(self.stderr)[shown]
        return [Table("parameters", "parameters", labels[shown], values, errors, len(labels) - len(values))]

    @property
    def _title(self) -> str:
        return f"Estimate of your model, for {self.focus}"

    def _heading(self) -> Iterator[str]:
        observed, parameters = as_observed(self.system), counted(self.diagnostics.n_unknowns, "parameter")
        n_outputs = observed.n_outputs if observed is self.system else None
        yield f"Model: {sizes(observed.n_states, n_outputs, observed.n_inputs)}, {parameters}"
        yield data_line(self.diagnostics, self.sample_time)

    def _of_search(self) -> Iterator[str]:
        yield search_line(self.diagnostics)


@at_once()
def _determined(d: ModelDiagnostics) -> Bool[Array, ""]:
    return d.finite & ~d.undetermined & ~d.failures()["too_few"]


def _first_effects(A: Array, B: Array, C: Array) -> np.ndarray:
    """Give the first value of each impulse response that is not zero."""
    effects, reached = np.zeros((len(C), B.shape[1])), B
    for _ in range(len(A)):
        effects, reached = np.where(effects == 0, C @ reached, effects), A @ reached
    return effects


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate(jax.tree.leaves(tree), axis=None)


def _labels(parameters: Any) -> list[str]:
    """One for each number, such as springs.stiffness[0]."""
    labels = []
    for path, leaf in jax.tree.leaves_with_path(parameters):
        steps = [str(key) if isinstance(key, jax.tree_util.SequenceKey) else f".{_name(key)}" for key in path]
        stem = "".join(steps)[1:] if steps and steps[0].startswith(".") else "parameters" + "".join(steps)
        labels += [printable(stem + (str(list(index)) if index else "")) for index in np.ndindex(np.shape(leaf))]
    return labels


def _name(key: Any) -> str:
    return jax.tree_util.keystr((key,), simple=True)
