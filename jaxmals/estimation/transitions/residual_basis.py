"""Whitening the residuals of step 2, where some states, or combinations of them, may have no noise at all."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.linalg import diagonal, eps, matmul, nonzero, safe_divide, safe_sqrt, spectral_map


class ResidualBasis(NamedTuple):
    """`whitener` and `colour` take residuals to unit covariance and back, and drop what is only rounding error.

    `invertible` is a whitener that keeps those directions too. `exact` marks the states that have no noise.
    """

    whitener: Float[Array, "n n"]
    colour: Float[Array, "n n"]
    invertible: Float[Array, "n n"]
    exact: Bool[Array, " n"]

    @classmethod
    def of(
        cls, covariance: Float[Array, "n n"], rounding: Float[Array, " n"], signal: Float[Array, " n"]
    ) -> "ResidualBasis":
        """From the residuals' covariance, and the size of each state's rounding error and of its variation."""
        rounding, signal = stop_gradient((rounding, signal))
        tolerance, variances = 32 * len(covariance) * eps(covariance), diagonal(covariance)
        exact = variances <= rounding**2
        # On this scale an eigenvalue below the tolerance is rounding error, of the data or of their covariance.
        scale = safe_sqrt(variances + rounding**2 / tolerance)
        # An exact state has no scale of its own. Borrowing the others' keeps known directions well conditioned.
        noise_to_signal = xp.where(exact, 0, safe_divide(safe_sqrt(variances), signal)).max()
        scale = nonzero(xp.where(exact, nonzero(noise_to_signal) * signal, scale))
        correlation = xp.where(exact | exact[:, None], 0, covariance / scale[:, None] / scale)

        def power(exponent: float, otherwise: float) -> Array:
            def function(values: Array) -> Array:
                return xp.where(values > tolerance, xp.maximum(values, tolerance) ** exponent, otherwise)

            return spectral_map(function, correlation)

        whitener, colour = power(-0.5, 0) * ~exact / scale, (scale * ~exact)[:, None] * power(0.5, 0)
        return cls(whitener, colour, power(-0.5, 1) / scale, exact)

    @property
    def covariance(self) -> Float[Array, "n n"]:
        return matmul(self.colour, self.colour.T)
