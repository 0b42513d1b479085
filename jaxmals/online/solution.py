"""The state of the recursive estimator, and the estimate that follows from it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.backend import compiled
from jaxmals._core.least_squares import Conditioning, Regression, least_squares, whiten
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, safe_divide
from jaxmals._core.records import Record, all_finite
from jaxmals._core.symmetric import half_size, pack_weights
from jaxmals.estimation.checks.outliers import GrossOutliers
from jaxmals.estimation.core.entries import entry_fields
from jaxmals.estimation.core.significance import NEGLIGIBLE_NOISE
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.model.directions import directions_by_side
from jaxmals.model.sides import Side, in_blocks
from jaxmals.online.watch import Watch

# An entry of A or B is vague if its error alone would move the next state by this share of its size.
_VAGUE = 0.1
# Far from zero, noise on A stands in for additive noise. Their errors then far exceed the noise itself, and so does the
# valid model that is made of them. So the additive noise must keep this share of the transitions to itself, or so many.
_OWN_SHARE, _AMPLE_TRANSITIONS = 0.03, 2000
# The errors of a state without noise gather about so many roundings of its level.
_ROUNDINGS = 16


class EstimatorState(Record):
    """What the recursive estimator keeps. `count` is the number of transitions, each with the weight that it has left.

    `mean` and `noise` are the triangular factors of its two regressions, and `spread` sums the errors' outer products.
    Late in a long run, a transition changes these and the count by less than their rounding. So what rounding has left
    out of each of the four is kept too.
    """

    mean: Float[Array, "d d+n"]
    noise: Float[Array, "terms terms+half_n"]
    spread: Float[Array, "n n"]
    log_sums: Float[Array, " n+m"]
    log_counts: Float[Array, " n+m"]
    count: Float[Array, ""]
    _remainders: tuple[Float[Array, "..."], ...]
    _watch: Watch

    @property
    def scale(self) -> Float[Array, " n+m"]:
        """Each channel's typical size of late. A burst would dominate a plain mean."""
        return jnp.exp(safe_divide(self.log_sums, self.log_counts))


@compiled(static="sides")
def solved(state: EstimatorState, unknowns: Unknowns, sides: tuple[Side, ...]) -> Estimate:
    """`sides` are those whose products the noise's regression holds."""
    mean, (terms, products) = least_squares(*_split(state.mean)), _split(state.noise)
    if unknowns.directions is None:
        noise = least_squares(terms, products)
        variances, reduced = jnp.zeros(0, terms.dtype), noise.coefficients.T
    else:
        noise = _along_directions(terms, products, state.spread, unknowns, sides)
        variances, additive = jnp.split(noise.coefficients[:, 0], [unknowns.n_directions])
        reduced = additive.reshape(products.shape[1], int(unknowns.additive))
    parts = mean.coefficients.T, variances, reduced
    n_additive = unknowns.additive * (1 if unknowns.directions is None else products.shape[1])
    is_additive = np.arange(len(noise.gram)) >= len(noise.gram) - n_additive
    transitions = jnp.where(is_additive, jnp.clip(_OWN_SHARE * state.count, 1, _AMPLE_TRANSITIONS), 1)
    diagnostics = Diagnostics(
        n_rollouts=jnp.ones_like(state.count),
        n_transitions=state.count,
        finite=all_finite((state, parts)),
        dynamics=_determined(mean, _needed_by_mean(state)),
        noise=_determined(noise, transitions * safe_divide(diagonal(noise.gram), state.count)),
        scale=state.scale,
        **_tests(*stop_gradient((state, mean))),
    )
    entries = entry_fields(parts, unknowns)
    return Estimate(
        **entries, directions=unknowns.directions, ok=diagnostics.verdict(), diagnostics=diagnostics, method="online"
    )


def _tests(state: EstimatorState, mean: Regression) -> dict[str, Any]:
    """Give the fields of `Diagnostics` that hold the tests of the errors."""
    (regressors, targets), size = _split(state.mean), len(state.scale)
    projections, sums = state._watch.projections[0], state._watch.totals

    def centred(columns: Array) -> Array:
        constant = regressors[:, size:]
        return columns - safe_divide(matmul(constant, constant.T, columns), jnp.sum(constant**2))

    channels = centred(regressors[:, :size])
    signal, level = (jnp.linalg.norm(columns, axis=0) for columns in (centred(targets), targets))
    noiseless = jnp.sqrt(sums.residual_squares) <= NEGLIGIBLE_NOISE * signal + _ROUNDINGS * eps(level) * level
    slopes = matmul(projections.T, regressors, mean.whitener, mean.whitener.T)[:, :size]
    past_residuals, other_inputs = sums._replace(products=sums.products * ~noiseless).correlations(
        jnp.sum(projections**2, axis=0), slopes, mean.coefficients[:size].T, matmul(channels.T, channels)
    )
    ratio, share = state._watch.outliers(state.count)
    return {
        "past_residuals": past_residuals,
        "other_inputs": other_inputs,
        "noiseless": noiseless,
        "_figures": GrossOutliers.keeping(GrossOutliers.Figures(ratio * ~noiseless, share)),
    }


def _determined(regression: Regression, needed: Float[Array, " d"]) -> Conditioning:
    """A regressor also counts as dependent if the others leave less of its sum of squares than is `needed`.

    That is about one transition's share. Rounding error alone would let a held input fade for thousands of steps.
    """
    faint = jnp.sum(regression.whitener**2, axis=1) * needed > 1
    return regression.conditioning.replace(dependent=regression.conditioning.dependent | faint)


def _needed_by_mean(state: EstimatorState) -> Float[Array, " d"]:
    """The square of a typical value, or less where the noise is faint."""
    explained, errors = jnp.sum(_split(state.mean)[1] ** 2, axis=0), diagonal(state.spread)
    noise_share = safe_divide(errors, explained + errors).max()
    typical = jnp.pad(state.scale, (0, len(state.mean) - len(state.scale)), constant_values=1)
    return typical**2 * jnp.minimum(noise_share / _VAGUE**2, 1)


def _split(triangle: Float[Array, "d d+k"]) -> list[Array]:
    return jnp.split(triangle, [len(triangle)], axis=1)


def _along_directions(
    terms: Array, products: Array, spread: Float[Array, "n n"], unknowns: Unknowns, sides: tuple[Side, ...]
) -> Regression:
    """Each variance, and each entry of W, stands for a known matrix of coefficients. The errors are whitened."""
    n, half_n = len(spread), half_size(len(spread))
    m = directions_by_side(unknowns.directions)[Side.B].shape[2]

    def coefficients(side: Side, matrices: Array) -> Float[Array, "r half_n terms"]:
        # As a direction of [A B], it has its share of whichever products the regression holds.
        joint = algebra.reduced_kron(matmul(matrices, jnp.eye(n + m, dtype=terms.dtype)[side.of(n)]))
        blocks = [joint if own is Side.AB else in_blocks(joint, Side.AB, n, m)[own] for own in sides]
        return jnp.pad(jnp.concatenate(blocks, axis=2), [(0, 0), (0, 0), (0, int(unknowns.additive))])

    basis = [coefficients(*pair) for pair in directions_by_side(unknowns.directions).items()]
    basis += [
        jnp.pad(jnp.eye(half_n, dtype=terms.dtype)[:, :, None], [(0, 0), (0, 0), (len(terms) - 1, 0)])
    ] * unknowns.additive
    weights = pack_weights(n, terms.dtype)[:, None] * algebra.reduced_kron(whiten(spread)[0])
    regressors = einsum("gh,rht,st->sgr", weights, jnp.concatenate(basis), terms)
    return least_squares(regressors.reshape(len(terms) * half_n, -1), matmul(products, weights.T).reshape(-1, 1))
