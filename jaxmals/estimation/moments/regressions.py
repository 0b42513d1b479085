"""The two regressions of Algorithm 1."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.blocks import block_budget, even_split, rows, sum_blocks
from jaxmals._core.least_squares import (
    Conditioning,
    Regression,
    centring_error,
    invert_gram,
    least_squares,
    least_squares_by_rows,
)
from jaxmals._core.linalg import diagonal, einsum, matmul, outer
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.model.directions import Directions, RankOne, directions_by_side
from jaxmals.model.moments import AnyMoments, StepMoments, centred, uncentred, window
from jaxmals.model.sides import Side

Tree = TypeVar("Tree")
Nominal = Float[Array, "n n+m+c"]


class Steps(NamedTuple):
    """The moments at some steps and the second moments that follow them, or weighted sums of both.

    If there is `about_mean`, which is `now` centred, then `following` is centred too.
    """

    now: StepMoments
    about_mean: StepMoments | None
    following: Float[Array, "... n n"]

    @classmethod
    def of(cls, moments: AnyMoments, nominal: Nominal | None = None) -> "Steps":
        """Only a model with an offset needs to be given."""
        raw = uncentred(moments)
        x, u, ones = raw.state_mean[:-1], raw.input_mean, jnp.ones_like(raw.state_mean[1:, 0])
        now = StepMoments(ones, x, u, raw.state_second[:-1], raw.input_second, raw.cross)
        if nominal is None or nominal.shape[1] == x.shape[1] + u.shape[1]:
            return cls(now, None, raw.state_second[1:])
        # With an offset the origin is arbitrary. About zero, C would hold the error of each mean times its level.
        central, error = centred(moments), mean_residuals(moments, nominal)
        covariances = central.state_covariance[:-1], central.input_covariance, central.cross_covariance
        about_mean = StepMoments(0 * ones, 0 * x, 0 * u, *covariances)
        return cls(now, about_mean, central.state_covariance[1:] + outer(error, error))

    def weighted(self, weights: Float[Array, "steps *k"]) -> "Steps":
        formula = "t,t...->..." if weights.ndim == 1 else "tk,t...->k..."
        return jax.tree.map(lambda series: einsum(formula, weights, series), self)

    def unexplained(self, nominal: Nominal) -> Float[Array, "... half_n"]:
        """The paper's C: the part of the next second moment that the nominal dynamics leave to the noise."""
        n, m = self.now.cross.shape[-2:]
        _, explained = (self.about_mean or self.now).propagate(nominal[:, :n], nominal[:, n : n + m], None)
        return algebra.half_vec(self.following - explained)


class NoiseRegression(NamedTuple):
    """The noise parameters, with the sum of the moments over time that the same pass yields."""

    variances: Float[Array, " r+s"]
    reduced: Float[Array, "half_n p"]
    conditioning: Conditioning
    total: StepMoments


class RankOneSums(NamedTuple):
    """Sums over time, weighted by the size of each direction and lastly by one: of these weights, and of the moments.

    A direction l rᵀ contributes (rᵀ X r) l lᵀ: a size that varies over time, times a fixed shape. C is linear in the
    moments, so summing first avoids forming it at every step.
    """

    products: Float[Array, "r+s+1 r+s+1"]
    steps: Steps

    @classmethod
    def of(
        cls, steps: Steps, live: Float[Array, " steps"], forms: dict[Side, RankOne], centre: StepMoments | None = None
    ) -> "RankOneSums":
        now = _less(steps.now, centre)
        sizes = [einsum("tij,rij->tr", now.second(side), outer(form.right, form.right)) for side, form in forms.items()]
        weights = live[:, None] * jnp.hstack([*sizes, live[:, None]])
        return cls(matmul(weights.T, weights), steps.weighted(weights))

    def equations(
        self, nominal: Nominal, forms: dict[Side, RankOne]
    ) -> tuple[Float[Array, "r+s r+s"], Float[Array, " r+s"], StepMoments]:
        left = jnp.vstack([form.left for form in forms.values()])
        shapes = algebra.half_vec(outer(left, left))
        projected = einsum("rh,rh->r", shapes, self.steps.unexplained(nominal)[:-1])
        total = jax.tree.map(lambda sums: sums[-1], self.steps.now)
        return self.products[:-1, :-1] * matmul(shapes, shapes.T), projected, total


def _with_constant(columns: list[Array], additive: bool) -> Array:
    constant = jnp.ones((len(columns[0]), int(additive)), columns[0].dtype)
    return jnp.hstack([*columns, constant])


def mean_regressors(moments: AnyMoments, additive: bool) -> Float[Array, "time n+m+c"]:
    return _with_constant([moments.state_mean[:-1], moments.input_mean], additive)


def regress_means(moments: AnyMoments, additive: bool) -> Regression:
    """Line 14: [A B offset]ᵀ from μ⁺ = Aμ + Bν + offset."""

    def rows_at(start: Array | int, size: int) -> tuple[Array, Array]:
        now = [rows(means, start, size) for means in (moments.state_mean, moments.input_mean)]
        return _with_constant(now, additive), rows(moments.state_mean, start + 1, size)

    return least_squares_by_rows(rows_at, len(moments.input_mean))


def mean_residuals(moments: AnyMoments, nominal: Nominal) -> Float[Array, "time n"]:
    additive = nominal.shape[1] > moments.state_mean.shape[1] + moments.input_mean.shape[1]
    return moments.state_mean[1:] - matmul(mean_regressors(moments, additive), nominal.T)


def regress_noise(
    moments: AnyMoments, nominal: Nominal, unknowns: Unknowns, sums: RankOneSums | None = None
) -> NoiseRegression:
    """Line 15, for full covariances or for the variances along known directions, whose `sums` may be at hand."""
    if unknowns.directions is None:
        return regress_covariances(moments, nominal, unknowns)
    return regress_variances(moments, nominal, unknowns.directions, unknowns.rank_one, unknowns.additive, sums)


def regress_covariances(moments: AnyMoments, nominal: Nominal, unknowns: Unknowns) -> NoiseRegression:
    """The reduced matrices and W, from C = reduced_A X̃ + reduced_B Ũ + half_vec(W), or the same for z = (x, u)."""
    steps = Steps.of(moments, nominal)
    regressors = [algebra.half_vec(steps.now.second(side)) for side in unknowns.sides]
    solution = least_squares(_with_constant(regressors, unknowns.additive), steps.unexplained(nominal))
    total = jax.tree.map(lambda series: series.sum(0), steps.now)
    return NoiseRegression(jnp.zeros(0, nominal.dtype), solution.coefficients.T, solution.conditioning, total)


def regress_variances(
    moments: AnyMoments,
    nominal: Nominal,
    directions: Directions,
    forms: dict[Side, RankOne] | None,
    additive: bool,
    sums: RankOneSums | None,
) -> NoiseRegression:
    """The variances along known directions, from C = Σ σᵢ² Aᵢ X Aᵢᵀ + Σ δⱼ² Bⱼ U Bⱼᵀ + W.

    W is eliminated by centring the regressors over time, so only r + s unknowns are ever solved for.
    """
    horizon = len(moments.input_mean)
    average = _sum_over_time(moments, nominal, lambda steps, live: steps.weighted(live / horizon)) if additive else None
    centre = None if average is None else average.now
    if forms is None:
        gram, projected, total = _general_equations(moments, nominal, directions, centre)
    else:
        sums = sums or _sum_over_time(moments, nominal, lambda steps, live: RankOneSums.of(steps, live, forms, centre))
        gram, projected, total = sums.equations(nominal, forms)
    if average is None:
        inverse, conditioning = invert_gram(gram)
        no_columns = jnp.zeros((half_size(len(nominal)), 0), nominal.dtype)
        return NoiseRegression(matmul(inverse, projected), no_columns, conditioning, total)

    typical = _regressors(directions, average.now)
    rounding = centring_error(horizon * jnp.sum(typical**2, axis=1))
    inverse, conditioning = invert_gram(gram, diagonal(gram) + rounding)
    variances = matmul(inverse, projected)
    return NoiseRegression(
        variances, (average.unexplained(nominal) - matmul(variances, typical))[:, None], conditioning, total
    )


def _sum_over_time(
    moments: AnyMoments, nominal: Nominal, term: Callable[[Steps, Float[Array, " steps"]], Tree], extra: int = 0
) -> Tree:
    """Σ term(steps, live) over blocks of steps, where `term` needs `extra` numbers for each step."""
    (horizon, m), n = moments.input_mean.shape, moments.state_mean.shape[1]
    size = even_split(horizon, max(block_budget() // ((n + m) ** 2 + extra), 1 if extra else 128))

    def block(indices: Array, live: Array) -> Tree:
        return term(Steps.of(window(moments, indices[0], size), nominal), live.astype(moments.state_mean.dtype))

    return sum_blocks(block, horizon, size)


def _regressors(directions: Directions, now: StepMoments) -> Float[Array, "... r+s half_n"]:
    pairs = ((M, now.second(side)) for side, M in directions_by_side(directions).items())
    spreads = [einsum("...rib,rjb->...rij", einsum("ria,...ab->...rib", M, second), M) for M, second in pairs]
    return algebra.half_vec(jnp.concatenate(spreads, axis=-3))


def _general_equations(
    moments: AnyMoments, nominal: Nominal, directions: Directions, centre: StepMoments | None
) -> tuple[Float[Array, "r+s r+s"], Float[Array, " r+s"], StepMoments]:
    def term(steps: Steps, live: Array) -> tuple[Array, Array, StepMoments]:
        regressors = live[:, None, None] * _regressors(directions, _less(steps.now, centre))
        projected = einsum("krh,kh->r", regressors, steps.unexplained(nominal))
        return einsum("krh,ksh->rs", regressors, regressors), projected, steps.weighted(live).now

    entries = sum(matrices.size for matrices in directions_by_side(directions).values())
    return _sum_over_time(moments, nominal, term, extra=entries // 4 + 1)


def _less(now: StepMoments, centre: StepMoments | None) -> StepMoments:
    return now if centre is None else jax.tree.map(jnp.subtract, now, centre)
