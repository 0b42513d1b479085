"""Steps 1 and 2: both regressions, with each transition weighted by the inverse of its squared size."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals._core.linalg import matmul
from jaxmals.estimation import batched
from jaxmals.estimation.cone import Coordinates
from jaxmals.estimation.quasi.equations import Equations
from jaxmals.estimation.quasi.problem import Problem, Sample
from jaxmals.estimation.quasi.sandwich import Sandwich, Variances, noise_influence


def width(problem: Problem) -> int:
    n, r = len(problem.colour), len(problem.directions)
    return 4 * n * n + 4 * len(problem.features.mean) + r * (n + r if problem.dense_directions else 4)


def noise_equations(problem: Problem, coefficients: Float[Array, "n d"]) -> Equations:
    """Regress the residuals' outer products on the noise terms."""

    def term(sample: Sample) -> Equations:
        e, features = sample.residuals(coefficients), sample.features
        own, coupling = sample.images.information(None, features)
        right = Coordinates(sample.images.along(e).sum(1), matmul(batched.packed_square(e), features.T))
        return Equations(own, coupling, matmul(features, features.T), right)

    total = problem.sum(term, width(problem))
    return total.replace(
        feature_mean=problem.features.mean, coupling=jax.vmap(batched.pack)(total.coupling.transpose(1, 2, 3, 0))
    )


def sandwich(problem: Problem, equations: Equations, coefficients: Float[Array, "n d"], noise: Coordinates) -> Sandwich:
    """The variances of the estimates.

    With scalar weights an influence is an outer product, so its square sums as a matrix product and nothing
    of the size of all parameters is formed for each transition.
    """
    count = jnp.maximum(problem.frame.sizes.count, 1)
    solve, _ = equations.solver()
    per_feature = matmul(problem.features.to_data_units.T, equations.free_inverse()[0])

    def term(sample: Sample) -> Variances:
        e = sample.residuals(coefficients)
        leverage = matmul(problem.frame.to_data_units.T, sample.regressors) / count
        nominal = matmul(matmul(problem.colour, e) ** 2, leverage.T**2)
        surprise = e[:, None] * e - sample.covariance(noise)
        if problem.unknowns.directions is None:
            reduced = matmul(problem.coloured(surprise) ** 2, matmul(per_feature, sample.features).T ** 2)
            return Variances(nominal, jnp.zeros((0, 0), e.dtype), reduced)
        return Variances(nominal, *noise_influence(problem, solve, sample, surprise))

    return Sandwich(term, lambda total: total, width(problem))
