"""Whitening the residuals of step 2, where some states, or combinations of them, may have no noise at all."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import on_numpy, traced_once, usual_promotion, xp
from jaxmals._core.linalg import diagonal, eps, half_power, matmul, nonzero, safe_divide, safe_sqrt, spectral_map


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
        basis = _basis(*stop_gradient((covariance, rounding, signal)))
        return basis if on_numpy() else _following(basis, covariance)

    @property
    def covariance(self) -> Float[Array, "n n"]:
        return matmul(self.colour, self.colour.T)


@traced_once
def _basis(covariance: Float[Array, "n n"], rounding: Float[Array, " n"], signal: Float[Array, " n"]) -> ResidualBasis:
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
            return xp.where(values > tolerance, half_power(xp.maximum(values, tolerance), exponent), otherwise)

        return spectral_map(function, correlation)

    whitener, colour = power(-0.5, 0) * ~exact / scale, (scale * ~exact)[:, None] * power(0.5, 0)
    return ResidualBasis(whitener, colour, power(-0.5, 1) / scale, exact)


@jax.custom_jvp
def _following(basis: ResidualBasis, covariance: Float[Array, "n n"]) -> ResidualBasis:
    return basis


@_following.defjvp
@usual_promotion()
def _following_jvp(
    primals: tuple[ResidualBasis, Array], tangents: tuple[ResidualBasis, Array]
) -> tuple[ResidualBasis, ResidualBasis]:
    """Any change that keeps the residuals white will do, since a fit is the same in every rotated frame."""
    basis = _following(*primals)
    onto_white = matmul(tangents[1], basis.whitener.T)
    of_colour = onto_white - matmul(basis.colour, basis.whitener, onto_white) / 2
    undone = -matmul(of_colour, basis.whitener)
    return basis, ResidualBasis(
        matmul(basis.whitener, undone), of_colour, matmul(basis.invertible, undone), tangents[0].exact
    )
