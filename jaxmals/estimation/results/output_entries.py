"""The numbers and the diagnostics of a fit to outputs, as plain data."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.least_squares import Conditioning
from jaxmals._core.records import Record, static
from jaxmals.estimation.results.diagnostics import Correlations, Outliers
from jaxmals.estimation.results.entries import Deviations, Entries, StandardErrors
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Names


class OutputEntries(Entries):
    """One number for each parameter, those of the sensors included."""

    C: Float[Array, "p n"]
    D: Float[Array, "p m"]
    output_offset: Float[Array, " p"] | None
    sensor_covariance: Float[Array, "p p"]


class OutputErrors(OutputEntries, StandardErrors):
    """The standard error of each entry of an `OutputEstimate`, under the same names. It is zero for a fixed one."""


class OutputDeviations(Deviations):
    """The same, with the sensors' entries."""

    C: Float[Array, "part p n"]
    D: Float[Array, "part p m"]
    output_offset: Float[Array, "part p"] | None
    sensor_covariance: Float[Array, "part p p"]


class OutputDiagnostics(Record):
    """Figures about a fit to outputs. docs/api.md explains each."""

    n_rollouts: Float[Array, ""]
    n_samples: Float[Array, ""]
    n_unknowns: Int[Array, ""]
    finite: Bool[Array, ""]
    settled: Bool[Array, ""]
    steps: Int[Array, ""]
    last_step: Float[Array, ""]
    constant: Bool[Array, " p+m"]
    inputs: Conditioning
    lagged_inputs: Conditioning
    at_rounding: Bool[Array, " p"]
    undetermined: Bool[Array, ""]
    multiplicative: Bool[Array, ""]
    multiplicative_gain: Float[Array, ""] | None
    multiplicative_price: Float[Array, ""] | None
    multiplicative_explodes: Bool[Array, ""]
    bias_removed: Float[Array, ""]
    bias_remains: Bool[Array, ""]
    order_scores: Float[Array, " order"] | None
    outliers: Outliers
    past_residuals: Correlations
    other_inputs: Correlations

    def failures(self) -> dict[str, Bool[Array, ""]]:
        """Each condition that makes `.ok` false, by name."""
        outputs = self.past_residuals.score.shape[-1]
        return {
            "not_finite": ~self.finite,
            "too_few": self.n_samples * outputs <= self.n_unknowns,
            "constant": self.constant.any(-1),
            "dependent_inputs": self.inputs.dependent.any(-1),
            "undetermined": self.undetermined,
            "not_converged": ~(self.settled & (self.last_step <= 1)),
        }

    def verdict(self) -> Bool[Array, ""]:
        """True if nothing failed."""
        return ~jnp.stack(list(self.failures().values())).any(0)


class OutputEstimateData(OutputEntries):
    """The fields of an `OutputEstimate`, which is all that its wording needs."""

    system: ObservedSystem
    ok: Bool[Array, ""]
    diagnostics: OutputDiagnostics
    stderr: OutputErrors | None
    _deviations: OutputDeviations
    hidden: bool = static()
    focus: str = static()
    output_names: Names = static()
    input_names: Names = static()
    sample_time: float | None = static()
