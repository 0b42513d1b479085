"""Step 3 of MALS: do the moments determine the model, and do they follow it?"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.least_squares import Regression
from jaxmals._core.linalg import diagonal, eps, matmul, safe_sqrt
from jaxmals.estimation.moments.regressions import AnyMoments, NoiseFit
from jaxmals.estimation.results.diagnostics import Diagnostics


def diagnose(moments: AnyMoments, means: Regression, noise: NoiseFit) -> Diagnostics:
    horizon = len(moments.input_mean)
    channels = jnp.hstack([moments.state_mean[:-1], moments.input_mean])
    X, U, W = noise.total.state_second, noise.total.input_second, noise.total.cross
    second = jnp.block([[X, W], [W.T, U]])
    # Whatever is not finite in the moments or in a result spreads to this sum.
    checksum = sum(jnp.sum(0 * part) for part in (means.coefficients, noise.variances, noise.reduced, second))
    return Diagnostics(
        n_rollouts=moments.count,
        n_transitions=moments.count * horizon,
        finite=jnp.isfinite(checksum),
        dynamics=means.conditioning,
        noise=noise.conditioning,
        scale=safe_sqrt(diagonal(second) / horizon),
        excitation=_excitation(*lax.stop_gradient((channels, second, means.whitener))),
    )


def _excitation(
    means: Float[Array, "time d"], second: Float[Array, "d d"], whitener: Float[Array, "d+c d+c"]
) -> Float[Array, ""]:
    """The energy of the means over that of the rollouts' spread around them, in the worst direction.

    Sampled means always have full rank, since their sampling noise alone moves them; this tells the two apart.
    """
    basis = whitener[: len(second)]
    spread = matmul(basis.T, second - matmul(means.T, means), basis)
    return 1 / jnp.maximum(jnp.linalg.eigvalsh(spread)[-1], eps(spread))
