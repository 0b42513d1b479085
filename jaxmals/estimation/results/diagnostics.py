"""The figures that say how far an estimate can be trusted, and the limits that they are held to."""

import jax.numpy as jnp
from jax.scipy.special import erfc, gammaincc
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.least_squares import Conditioning
from jaxmals._core.records import Record

# MALS sees the plant only through the means. Where their energy is no more than a few times their own
# sampling noise, the experiment is weak. Where it is also this small a part of the rollouts' spread, there
# were rollouts enough to tell that the inputs do not reach that direction at all.
LEAST_SIGNAL_TO_NOISE = 3.0
LEAST_EXCITATION = 4e-5


class Diagnostics(Record):
    """Figures about an estimate. Those that its method does not produce are None; docs/api.md explains each."""

    n_rollouts: Float[Array, ""]
    n_transitions: Float[Array, ""]
    finite: Bool[Array, ""]
    dynamics: Conditioning
    noise: Conditioning
    scale: Float[Array, " n+m"]
    excitation: Float[Array, ""] | None = None
    constant: Bool[Array, " n+m"] | None = None
    n_dropped: Int[Array, ""] | None = None
    refinements: Int[Array, ""] | None = None
    last_step: Float[Array, ""] | None = None
    autocorrelation: Float[Array, "lag n"] | None = None
    autocorrelation_score: Float[Array, "lag n"] | None = None
    multiplicative_statistic: Float[Array, ""] | None = None
    multiplicative_dof: Int[Array, ""] | None = None

    @property
    def whiteness_pvalue(self) -> Float[Array, ""] | None:
        """The chance of so large an autocorrelation at any lag or state if the residuals are white."""
        if self.autocorrelation_score is None:
            return None
        lags, n = self.autocorrelation_score.shape[-2:]
        return jnp.minimum(lags * n * erfc(jnp.abs(self.autocorrelation_score).max((-2, -1)) / 2**0.5), 1)

    @property
    def multiplicative_pvalue(self) -> Float[Array, ""] | None:
        """The chance that the residuals' size depends so much on (x, u) if all noise is additive."""
        statistic, dof = self.multiplicative_statistic, self.multiplicative_dof
        if statistic is None or dof is None:
            return None
        return jnp.where(dof > 0, gammaincc(jnp.maximum(dof, 1) / 2, statistic / 2), jnp.nan)

    def failures(self) -> dict[str, Bool[Array, ""]]:
        """Each condition that makes `.ok` false, by name."""
        found = {
            "not_finite": ~self.finite,
            "dynamics_rank": self.dynamics.dependent.any(-1),
            "noise_rank": self.noise.dependent.any(-1),
        }
        if self.excitation is not None:
            resolved = jnp.minimum(self.n_rollouts, jnp.finfo(self.excitation.dtype).eps ** -1.5)
            limit = jnp.minimum(LEAST_EXCITATION, LEAST_SIGNAL_TO_NOISE / resolved)
            found["unexcited"] = self.excitation < limit
        if self.refinements is not None and self.last_step is not None:
            # Every iterate is a consistent estimate, so stopping early on request is no failure.
            found["not_converged"] = (self.refinements >= 10) & (self.last_step > 1)
            found["too_few"] = self.n_transitions <= self.dynamics.rank + 1
        return found

    def verdict(self) -> Bool[Array, ""]:
        """True if nothing failed."""
        return ~jnp.stack(list(self.failures().values())).any(0)
