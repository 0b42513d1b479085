"""What `fit_outputs` returns."""

from jaxtyping import PRNGKeyArray

from jaxmals.estimation.results import output_report, sampling
from jaxmals.estimation.results.output_entries import OutputEstimateData
from jaxmals.estimation.results.report import one_on_host
from jaxmals.model.observed import ObservedSystem


class OutputEstimate(OutputEstimateData):
    """A model identified from noisy outputs.

    `system` is the `ObservedSystem`, and `A`, `B`, `C`, `D`, `reduced_A`, `reduced_B`, `sensor_covariance` and the
    additive terms are its entries. With hidden states they are in an arbitrary basis, and `stderr` is None; the
    summary then gives what does not depend on the basis. If `ok` is false, `summary()` says why and what to do.
    """

    def sample(self, key: PRNGKeyArray, count: int) -> ObservedSystem:
        """Valid systems, stacked along a first axis, drawn from the estimate's joint uncertainty.

        With hidden states, they share the basis of `system`. All have its initial state.

        Example:
            >>> forecasts = jax.vmap(lambda observed: predict(observed, rollouts).mean)(estimate.sample(key, 100))
        """
        return sampling.sample(self, key, count)

    def summary(self, *, level: float = 0.95, full: bool = False) -> str:
        """The verdict, the checks, and the poles, time constants, static gains and sensor noise with their intervals.

        If the channels are the states, it also lists the entries. Long tables are cut short unless `full` is set.
        """
        return output_report.summary(one_on_host(self), level, full)
