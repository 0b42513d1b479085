"""Implicit derivatives of `fit`: its optimum follows the data so that the conditions for an optimum keep holding.

For the coefficients, the score is zero. The noise is the valid part Π(z) of the splitting's iterate z, and the cone
holds it back by just its score: z − Π(z) = score / damping. This is Robinson's normal map.

All but the scores is small, and is linearised once, into matrices. The scores take a pass over the data.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise, coordinates, valid_part
from jaxmals.estimation.transitions.equations import NoiseEquations
from jaxmals.estimation.transitions.evaluation import Evaluation, WhitenedModel, inverse_information, scores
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


class _Point(NamedTuple):
    """Θ and z as one `vector`, and the same with Π(z) in place of z as `valid`.

    The likelihood sees only the `parameters`: Θ, and the coordinates of Π(z). The matrices are the slopes of `valid`
    for the vector, and of the parameters for `valid`.
    """

    vector: Vector
    valid: Vector
    parameters: Float[Array, " parameter"]
    to_valid: Float[Array, "k k"]
    to_parameters: Float[Array, "parameter k"]
    as_model: Callable[[Vector], WhitenedModel]

    @classmethod
    def of(cls, coefficients: Float[Array, "n d"], iterate: NoiseParameters) -> "_Point":
        vector, as_model = _flattened(WhitenedModel(coefficients, iterate))

        def valid_of(vector: Vector) -> Vector:
            model = as_model(vector)
            return _flattened(model._replace(noise=valid_part(model.noise)))[0]

        def parameters_of(valid: Vector) -> Vector:
            model = as_model(valid)
            return ravel_pytree((model.coefficients, coordinates(model.noise, len(coefficients))))[0]

        valid, to_valid = _with_jacobian(valid_of, vector)
        parameters, to_parameters = _with_jacobian(parameters_of, valid)
        return cls(vector, valid, parameters, to_valid, to_parameters, as_model)


def slope_of_optimum(
    data: WhitenedData, change: Any, model: WhitenedModel, iterate: NoiseParameters, evaluation: Evaluation
) -> tuple[WhitenedModel, NoiseParameters]:
    """Tell how the model and the iterate move for this `change` of the data. `evaluation` is one near the model."""
    evaluation = lax.stop_gradient(evaluation)
    information, equations = evaluation.information, evaluation.equations.with_features(data.features.centring(-1))
    point = _Point.of(model.coefficients, _settled(data, equations, iterate))
    size, identity = len(information), jnp.eye(len(point.vector), dtype=information.dtype)

    # 1. Pose the conditions as vector = aim. The aim is Π(z) plus a push, and for Θ where a step of scoring ends.
    by_damping = jnp.diag(safe_divide(1.0, ravel_pytree(equations.damping(data.columns))[0]))
    on_coefficients = block_diag(information, jnp.zeros_like(by_damping))

    def push_of(data: WhitenedData) -> Float[Array, "k parameter"]:
        """Give the map from scores to the step that they ask for. It leaves the known entries as they are."""
        return matmul(point.to_parameters.T, block_diag(inverse_information(data, information), by_damping))

    def pushed(data: WhitenedData) -> Vector:
        """Give the part of the aim that depends on the data."""
        return matmul(push_of(data), _scores(data, point.parameters) + matmul(on_coefficients, point.parameters))

    # 2. Linearise them. Only the scores' own change is left to a pass over the data.
    push, to_parameters = push_of(data), matmul(point.to_parameters, point.to_valid)
    without_scores = identity - point.to_valid.at[:size].set(0) - matmul(push, on_coefficients, to_parameters)
    _, of_scores = jax.linearize(functools.partial(_scores, data), point.parameters)
    # What the data leave open, as they do a part of each covariance, stays where it is.
    ridge = eps(identity) ** (2 / 3)

    def linearised(step: Vector) -> Vector:
        return matmul(without_scores, step) + ridge * step - matmul(push, of_scores(matmul(to_parameters, step)))

    # 3. Take the information for the Hessian. That guides the search, and tells how far off the optimum still is.
    by_fisher = without_scores + matmul(push, block_diag(information, equations.matrix), to_parameters)
    guide, cautious = jnp.linalg.inv(lax.stop_gradient(by_fisher) + jnp.stack([ridge * identity, _FLAT * identity]))
    noise_score = ravel_pytree(equations.right)[0] - matmul(equations.matrix, point.parameters[size:])
    mismatch = point.vector - point.valid - matmul(push[:, size:], noise_score)
    converged = jnp.abs(matmul(cautious, lax.stop_gradient(mismatch))).max() < _MOST_DISTANCE

    # 4. Find the step that keeps them holding.
    step = _solved(linearised, moving_jvp(pushed, (data,), (change,)), guide, data.table.devices)
    step = step * jnp.where(converged, 1, jnp.nan).astype(step.dtype)
    return point.as_model(matmul(point.to_valid, step)), point.as_model(step).noise


def _settled(data: WhitenedData, equations: NoiseEquations, iterate: NoiseParameters) -> NoiseParameters:
    """Take the search for valid noise to its end. The iterate keeps its own derivative.

    Far from zero the data hardly tell additive noise from noise on A, and the search only creeps from one to the other.
    That hardly moves the estimate. But its derivative depends on the edges of the cone at which the noise ends.
    """
    start = lax.stop_gradient(iterate)
    end = equations.best_valid(start, len(data.colour), data.columns, _MOST_TO_SETTLE, _AT_REST).iterate
    return jax.tree.map(lambda own, first, last: last + (own - first), iterate, start, end)


def _scores(data: WhitenedData, parameters: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
    """The parameters are those of the plain features, and the pass over the data takes the centred ones."""
    uncentring, shape = data.features.centring(-1), (half_size(len(data.colour)), len(data.features.mean))
    coefficients, variances, reduced = jnp.split(parameters, [data.baseline.size, len(parameters) - math.prod(shape)])
    noise = ReducedNoise(variances, matmul(reduced.reshape(shape), uncentring))
    of_mean, of_noise = scores(data, coefficients.reshape(data.baseline.shape), noise)
    return ravel_pytree((of_mean, of_noise.variances, matmul(of_noise.reduced, uncentring.T)))[0]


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
