"""Implicit derivatives of `fit`: its optimum follows the data so that the conditions for an optimum keep holding.

For the coefficients, the score is zero. The noise is the valid part Π(z) of the splitting's iterate z, and the cone
holds it back by just its score: z − Π(z) = score / damping. This is Robinson's normal map.

All but the scores is small, and is linearised once, into matrices. The scores take a pass over the data.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.arrays import moving_jvp
from jaxmals._core.devices import Across
from jaxmals._core.krylov import Vector, solve_near_identity
from jaxmals._core.linalg import block_diag, eps, matmul, safe_divide
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise, coordinates, valid_part
from jaxmals.estimation.transitions.evaluation import (
    Evaluation,
    WhitenedModel,
    inverse_information,
    scores,
)
from jaxmals.estimation.transitions.whitened import WhitenedData

Linear = Callable[[Vector], Vector]

# Each product takes a pass over the data. With Fisher's information for a guide, about ten reach the tolerance.
_PRODUCTS_KEPT, _MOST_PRODUCTS = 30, 120
# The search for valid noise is at rest once it moves by no more than float32 can show. It may creep for a long way.
_AT_REST, _MOST_TO_SETTLE = 1e-6, 30_000
# It could not have crossed a direction whose curvature is below the inverse of that number.
_FLAT = 1 / _MOST_TO_SETTLE
# A derivative has not converged if the optimum, in units of the whole noise, or its own linear solve is so far off.
_MOST_DISTANCE, _MOST_RESIDUAL = 0.1, 0.05


def slope_of_optimum(
    data: WhitenedData, change: Any, model: WhitenedModel, iterate: NoiseParameters, evaluation: Evaluation
) -> tuple[WhitenedModel, NoiseParameters]:
    """Tell how the model and the iterate move for this `change` of the data. `evaluation` is one near the model."""
    n, columns, uncentring = len(data.colour), data.columns, data.features.centring(-1)
    evaluation = lax.stop_gradient(evaluation)
    equations = evaluation.equations.with_features(uncentring)

    # Far from zero the data hardly tell additive noise from noise on A, and the search only creeps from one to the
    # other. That hardly moves the estimate. But its derivative depends on the edges of the cone at which it ends.
    settled = equations.best_valid(lax.stop_gradient(iterate), n, columns, _MOST_TO_SETTLE, _AT_REST).iterate
    iterate = jax.tree.map(lambda now, end: end + (now - lax.stop_gradient(now)), iterate, settled)

    # A point holds Θ and z. The likelihood sees only Θ and the coordinates φ of Π(z), which are its parameters.
    point, as_model = _flattened(WhitenedModel(model.coefficients, iterate))
    _, as_parameters = ravel_pytree((jnp.zeros_like(model.coefficients), equations.right))

    def valid_point(point: Vector) -> Vector:
        coefficients, z = as_model(point)
        return _flattened(WhitenedModel(coefficients, valid_part(z)))[0]

    def parameters_of(point: Vector) -> Vector:
        coefficients, noise = as_model(point)
        return ravel_pytree((coefficients, coordinates(noise, n)))[0]

    def score(data: WhitenedData, parameters: Vector) -> Vector:
        coefficients, (variances, reduced) = as_parameters(parameters)
        of_mean, of_noise = scores(data, coefficients, ReducedNoise(variances, matmul(reduced, uncentring)))
        return ravel_pytree((of_mean, of_noise.variances, matmul(of_noise.reduced, uncentring.T)))[0]

    valid, of_valid = _with_jacobian(valid_point, point)
    parameters, to_parameters = _with_jacobian(parameters_of, valid)
    of_parameters = matmul(to_parameters, of_valid)

    by_damping = jnp.diag(safe_divide(1.0, ravel_pytree(equations.damping(columns))[0]))

    def push_of(data: WhitenedData) -> Float[Array, "k parameters"]:
        """Give the map from scores to the step that they ask for. It leaves the known entries as they are."""
        return matmul(to_parameters.T, block_diag(inverse_information(data, evaluation.information), by_damping))

    # The conditions are point − aim = 0. For Θ, the aim is where a step of scoring ends.
    size, identity = model.coefficients.size, jnp.eye(len(point), dtype=point.dtype)
    of_coefficients = block_diag(evaluation.information, jnp.zeros_like(by_damping))
    push, valid_noise = push_of(data), valid.at[:size].set(0)

    def aim(data: WhitenedData) -> Vector:
        return valid_noise + matmul(push_of(data), score(data, parameters) + matmul(of_coefficients, parameters))

    without_scores = identity - of_valid.at[:size].set(0) - matmul(push, of_coefficients, of_parameters)

    # If the information were the Hessian, these would be the conditions and their slopes.
    expected = jnp.pad(ravel_pytree(equations.right)[0] - matmul(equations.matrix, parameters[size:]), (size, 0))
    mismatch = point - valid - matmul(push, expected)
    by_fisher = without_scores + matmul(push, block_diag(evaluation.information, equations.matrix), of_parameters)
    # What the data leave open, as they do a part of each covariance, stays where it is.
    ridge = eps(point) ** (2 / 3)
    guide, cautious = jnp.linalg.inv(lax.stop_gradient(by_fisher) + jnp.stack([ridge * identity, _FLAT * identity]))
    distance = jnp.abs(matmul(cautious, lax.stop_gradient(mismatch))).max()

    _, of_scores = jax.linearize(functools.partial(score, data), parameters)

    def linearised(step: Vector) -> Vector:
        return matmul(without_scores, step) + ridge * step - matmul(push, of_scores(matmul(of_parameters, step)))

    step = _solved(linearised, moving_jvp(aim, (data,), (change,)), guide, data.table.devices)
    step = step * jnp.where(distance < _MOST_DISTANCE, 1, jnp.nan).astype(step.dtype)
    return as_model(matmul(of_valid, step)), as_model(step).noise


def _flattened(model: WhitenedModel) -> tuple[Vector, Callable[[Vector], WhitenedModel]]:
    """Give the model as a vector with each covariance packed, and the way back."""
    variances, covariances = model.noise
    vector, unravel = ravel_pytree((model.coefficients, variances, [batched.pack(part) for part in covariances]))

    def as_model(vector: Vector) -> WhitenedModel:
        coefficients, variances, packed = unravel(vector)
        covariances = tuple(batched.unpack(part[:, None])[..., 0] for part in packed)
        return WhitenedModel(coefficients, NoiseParameters(variances, covariances))

    return vector, as_model


def _with_jacobian(function: Linear, point: Vector) -> tuple[Vector, Float[Array, "j k"]]:
    jacobian, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
    return value, jacobian


def _solved(linear: Linear, right: Vector, guide: Float[Array, "k k"], devices: Across) -> Vector:
    """Give linear⁻¹ right, or NaN if the search does not converge. The matrix `guide` is near that inverse."""

    def solver(guide: Float[Array, "k k"]) -> Callable[[Linear, Vector], Vector]:
        # In reverse mode each device holds a share of a vector, but all must take the same steps.
        def guided(vector: Vector) -> Vector:
            return matmul(guide, devices.sum(vector) / devices.size)

        def solve(product: Linear, right: Vector) -> Vector:
            solution, residual = solve_near_identity(
                lambda vector: guided(product(vector)), guided(right), eps(right) ** 0.5, _PRODUCTS_KEPT, _MOST_PRODUCTS
            )
            return jnp.where(residual <= _MOST_RESIDUAL, solution, jnp.nan)

        return solve

    return lax.custom_linear_solve(linear, right, solver(guide), solver(guide.T))
