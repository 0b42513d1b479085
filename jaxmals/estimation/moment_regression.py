"""The two regressions of Algorithm 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.blocks import block_budget, even_split, sum_blocks
from jaxmals._core.linalg import diagonal, einsum, matmul, outer
from jaxmals.estimation.solver import Conditioning, Regression, invert_gram, least_squares
from jaxmals.model.directions import Directions, RankOne
from jaxmals.model.moments import Moments, StepMoments


class NoiseFit(NamedTuple):
    variances: Float[Array, " r+s"]
    reduced: Float[Array, "half_n p"]
    conditioning: Conditioning


def _with_constant(columns: list[Array], additive: bool) -> Array:
    return jnp.hstack(columns + [jnp.ones_like(columns[0][:, :1])] * additive)


def regress_means(moments: Moments, additive: bool) -> Regression:
    """Line 14: [A B offset] from μ⁺ = Aμ + Bν + offset."""
    regressors = _with_constant([moments.state_mean[:-1], moments.input_mean], additive)
    return least_squares(regressors, moments.state_mean[1:])


def weighted_sum(
    moments: Moments, weights: Float[Array, "time k"]
) -> tuple[StepMoments, Float[Array, "k n n"]]:
    """k weighted sums over time of each step's moments, and of the second moment that follows it."""

    def total(series: Array, lag: int = 0) -> Array:
        # Padding the weights spares a copy of the much larger series.
        padded = jnp.pad(weights, [(lag, len(series) - len(weights) - lag), (0, 0)])
        return einsum("tk,t...->k...", padded, series)

    series = moments.state_mean, moments.input_mean, moments.state_second, moments.input_second, moments.cross
    return StepMoments(weights.sum(0), *map(total, series)), total(moments.state_second, lag=1)


def _at_steps(moments: Moments, steps: Array | slice) -> tuple[StepMoments, Float[Array, "steps n n"]]:
    means, inputs = moments.state_mean[:-1][steps], moments.input_mean[steps]
    seconds = moments.state_second[:-1][steps], moments.input_second[steps], moments.cross[steps]
    return StepMoments(jnp.ones_like(means[:, 0]), means, inputs, *seconds), moments.state_second[1:][steps]


def _unexplained(
    now: StepMoments, following: Float[Array, "k n n"], nominal: Float[Array, "n d"]
) -> Float[Array, "k n n"]:
    """The paper's C: the part of the next second moment that the nominal dynamics leave to the noise."""
    n, m = now.cross.shape[-2:]
    offset = nominal[:, -1] if nominal.shape[1] > n + m else None
    return following - now.propagate(nominal[:, :n], nominal[:, n : n + m], offset)[1]


def regress_covariances(moments: Moments, nominal: Float[Array, "n d"], additive: bool) -> NoiseFit:
    """Line 15: [reduced_A reduced_B half_vec(W)] from C = reduced_A X̃ + reduced_B Ũ + half_vec(W)."""
    now, following = _at_steps(moments, slice(None))
    regressors = _with_constant(
        [algebra.half_vec(now.state_second), algebra.half_vec(now.input_second)], additive
    )
    solution = least_squares(regressors, algebra.half_vec(_unexplained(now, following, nominal)))
    return NoiseFit(jnp.zeros(0, nominal.dtype), solution.coefficients, solution.conditioning)


def regress_variances(
    moments: Moments,
    nominal: Float[Array, "n d"],
    directions: Directions,
    forms: tuple[RankOne | None, RankOne | None],
    additive: bool,
) -> NoiseFit:
    """The variances along known directions, from C = Σ σᵢ² Aᵢ X Aᵢᵀ + Σ δⱼ² Bⱼ U Bⱼᵀ + W.

    W is eliminated by centring the regressors over time, so only r + s unknowns are ever solved for.
    """
    horizon = len(moments.cross)
    average, following = weighted_sum(moments, jnp.full((horizon, 1), 1 / horizon, nominal.dtype))
    typical = _regressors(directions, average.state_second, average.input_second)[0] if additive else None
    if forms[0] is None or forms[1] is None:
        gram, projected = _general_normal_equations(moments, nominal, directions, typical)
    else:
        gram, projected = _rank_one_normal_equations(moments, nominal, (forms[0], forms[1]), additive)
    # Centring leaves an error of eps times the mean, so a regressor that varies no more than that is constant.
    rounding = (
        0 if typical is None else 1e3 * jnp.finfo(gram.dtype).eps * horizon * jnp.sum(typical**2, axis=1)
    )
    inverse, conditioning = invert_gram(gram, diagonal(gram) + lax.stop_gradient(rounding))
    variances = matmul(inverse, projected)
    left_over = algebra.half_vec(_unexplained(average, following, nominal)).T
    constant = left_over[:, :0] if typical is None else left_over - matmul(variances, typical)[:, None]
    return NoiseFit(variances, constant, conditioning)


def _regressors(
    directions: Directions, X: Float[Array, "k n n"], U: Float[Array, "k m m"]
) -> Float[Array, "k r+s half_n"]:
    pairs = (directions.A, X), (directions.B, U)
    spreads = [einsum("krib,rjb->krij", einsum("ria,kab->krib", M, second), M) for M, second in pairs]
    return algebra.half_vec(jnp.concatenate(spreads, axis=1))


def _general_normal_equations(
    moments: Moments, nominal: Array, directions: Directions, typical: Array | None
) -> tuple[Float[Array, "r+s r+s"], Float[Array, " r+s"]]:
    def term(steps: Array, live: Array) -> tuple[Array, Array]:
        now, following = _at_steps(moments, steps)
        regressors = _regressors(directions, now.state_second, now.input_second)
        regressors = jnp.where(
            live[:, None, None], regressors if typical is None else regressors - typical, 0
        )
        targets = algebra.half_vec(_unexplained(now, following, nominal))
        return einsum("krh,ksh->rs", regressors, regressors), einsum("krh,kh->r", regressors, targets)

    horizon, per_step = len(moments.cross), 1 + directions.A.size + directions.B.size
    return sum_blocks(term, horizon, even_split(horizon, 8 * block_budget() // per_step))


def _rank_one_normal_equations(
    moments: Moments, nominal: Array, forms: tuple[RankOne, RankOne], additive: bool
) -> tuple[Float[Array, "r+s r+s"], Float[Array, " r+s"]]:
    """A direction l rᵀ contributes (rᵀ X r) l lᵀ: a size that varies over time, times a fixed shape."""
    pairs = zip(forms, (moments.state_second, moments.input_second), strict=True)
    sizes = [einsum("tij,rij->tr", second, outer(form.right, form.right)) for form, second in pairs]
    size = jnp.hstack([sizes[0][:-1], sizes[1]])
    size = size - size.mean(0) if additive else size
    left = jnp.vstack([form.left for form in forms])
    shapes = algebra.half_vec(outer(left, left))
    # C is linear in the moments, so summing first avoids forming it at every step.
    targets = algebra.half_vec(_unexplained(*weighted_sum(moments, size), nominal))
    return matmul(size.T, size) * matmul(shapes, shapes.T), jnp.sum(shapes * targets, axis=1)
