"""Implicit derivatives of `fit`: its optimum follows the data so that the conditions for an optimum keep holding.

For the coefficients, the score is zero. The noise is the valid part Π(z) of the splitting's iterate z, and the cone
holds it back by just its score: z − Π(z) = score / damping. This is Robinson's normal map.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.arrays import differentiable_if
from jaxmals._core.devices import Across
from jaxmals._core.linalg import eps, matmul, nonzero, safe_divide
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise, lift, valid_part
from jaxmals.estimation.transitions.equations import NoiseEquations
from jaxmals.estimation.transitions.evaluation import (
    Evaluation,
    WhitenedModel,
    centred_noise,
    inverse_information,
    scores,
)
from jaxmals.estimation.transitions.whitened import WhitenedData

Vector = Float[Array, " k"]
Linear = Callable[[Vector], Vector]

# Each product takes a pass over the data. With Fisher's information for a guide, about ten reach the tolerance.
_PRODUCTS_IN_ROUND, _MOST_ROUNDS = 30, 4
# The search for valid noise is at rest once it moves by no more than float32 can show. It may creep for a long way.
_AT_REST, _MOST_TO_SETTLE = 1e-6, 30_000
# It could not have crossed a direction whose curvature is below the inverse of that number.
_FLAT = 1 / _MOST_TO_SETTLE
# A derivative has not converged if the optimum, in units of the whole noise, or its own linear solve is so far off.
_MOST_DISTANCE, _MOST_RESIDUAL = 0.1, 0.05


def at_optimum(
    data: WhitenedData, model: WhitenedModel, iterate: NoiseParameters, evaluation: Evaluation
) -> tuple[WhitenedModel, NoiseParameters]:
    """The model and the iterate, with the derivatives that keep them optimal. `evaluation` is one near the model."""
    uncentring, dtype = data.features.centring(-1), data.colour.dtype
    equations = evaluation.equations.with_features(uncentring)
    damping = equations.damping(len(data.colour), data.columns)
    model, iterate = _settled(model, iterate, equations, data.columns)
    inverse = inverse_information(data, evaluation.information)
    start, unravel = ravel_pytree((_packed(iterate), model.coefficients))

    def unpacked(point: Vector) -> tuple[WhitenedModel, NoiseParameters]:
        packed, coefficients = unravel(point)
        z = NoiseParameters(
            packed.variances, tuple(batched.unpack(part[:, None])[..., 0] for part in packed.covariances)
        )
        noise = jax.tree.map(lambda own, now, then: own + (now - then), model.noise, valid_part(z), valid_part(iterate))
        return WhitenedModel(coefficients, noise), z

    def conditions(point: Vector, scores_of: Callable[[WhitenedModel], tuple[Array, ReducedNoise]]) -> Vector:
        moved, z = unpacked(point)
        score, (of_variances, of_reduced) = scores_of(moved)
        push = jax.tree.map(safe_divide, ReducedNoise(of_variances, matmul(of_reduced, uncentring.T)), damping)
        of_noise = jax.tree.map(
            lambda z, valid, pushed: z - valid - pushed,
            z,
            valid_part(z),
            lift(push, len(data.colour), tuple(data.columns)),
        )
        # As the change that a scoring step makes, this also holds the known entries.
        coefficients = moved.coefficients.ravel()
        of_mean = coefficients - matmul(inverse, score.ravel() + matmul(evaluation.information, coefficients))
        return ravel_pytree((_packed(of_noise), of_mean))[0]

    def by_fisher(moved: WhitenedModel) -> tuple[Array, ReducedNoise]:
        """The scores if the information were the Hessian."""
        of_mean = matmul(evaluation.information, (model.coefficients - moved.coefficients).ravel())
        explained = evaluation.equations.times(centred_noise(data, moved.noise))
        return of_mean, jax.tree.map(jnp.subtract, evaluation.equations.right, explained)

    identity = jnp.eye(len(start), dtype=dtype)
    slopes, mismatch = jax.jacfwd(lambda point: (conditions(point, by_fisher),) * 2, has_aux=True)(start)
    distance = jnp.abs(jnp.linalg.solve(*lax.stop_gradient((slopes + _FLAT * identity, mismatch)))).max()

    # What the data leave open, as they do a part of each covariance, stays where it is.
    ridge = eps(start) ** (2 / 3)
    guide = slopes + ridge * identity
    point = lax.custom_root(
        lambda point: conditions(point, lambda moved: scores(data, moved)),
        start,
        solve=lambda _, found: found,
        tangent_solve=lambda slope, right: _solved(lambda v: slope(v) + ridge * v, right, guide, data.table.devices),
    )
    return unpacked(differentiable_if(distance < _MOST_DISTANCE, point))


def _settled(
    model: WhitenedModel, iterate: NoiseParameters, equations: NoiseEquations, columns: list[int]
) -> tuple[WhitenedModel, NoiseParameters]:
    """Take the search for valid noise to its end.

    Far from zero the data hardly tell additive noise from noise on A, and the search only creeps from one to the other.
    That hardly moves the estimate. But its derivative depends on the edges of the cone at which the noise ends.
    """
    start, equations = lax.stop_gradient((iterate, equations))
    end = equations.best_valid(start, len(model.coefficients), columns, _MOST_TO_SETTLE, _AT_REST)

    def moved(own: NoiseParameters, target: NoiseParameters) -> NoiseParameters:
        return jax.tree.map(lambda now, then: now + lax.stop_gradient(then - now), own, target)

    return model._replace(noise=moved(model.noise, end.valid)), moved(iterate, end.iterate)


def _packed(noise: NoiseParameters) -> NoiseParameters:
    return NoiseParameters(noise.variances, tuple(map(batched.pack, noise.covariances)))


def _solved(linear: Linear, right: Vector, guide: Float[Array, "k k"], devices: Across) -> Vector:
    """linear⁻¹ right, by GMRES, or NaN if that does not converge. The matrix `guide` is near that map."""
    factors = lu_factor(guide)

    def solve(product: Linear, right: Vector, transposed: int = 0) -> Vector:
        # In reverse mode each device holds a share of a vector, but all must take the same steps.
        def guided(vector: Vector) -> Vector:
            return lu_solve(factors, devices.sum(vector) / devices.size, transposed)

        # JAX's GMRES takes any vector below rounding error for zero.
        target = guided(right)
        unit, limits = nonzero(jnp.abs(target).max()), {"restart": _PRODUCTS_IN_ROUND, "maxiter": _MOST_ROUNDS}
        found, _ = gmres(
            lambda v: guided(product(v)), target / unit, tol=eps(right) ** 0.5, solve_method="incremental", **limits
        )
        residual = jnp.linalg.norm(guided(product(found)) - target / unit)
        return jnp.where(residual <= _MOST_RESIDUAL * jnp.linalg.norm(target / unit), unit * found, jnp.nan)

    return lax.custom_linear_solve(linear, right, solve, functools.partial(solve, transposed=1))
