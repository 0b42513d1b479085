"""Step 3 of `fit`: the noise regression, with each transition weighted by the inverse of its squared size."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmals._core import batched
from jaxmals._core.linalg import einsum, matmul
from jaxmals.estimation.transitions.equations import NoiseEquations
from jaxmals.estimation.transitions.sandwich import Sandwich, Surprises, Variances, noise_influence
from jaxmals.estimation.transitions.solution import Solution, constant_noise
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.estimation.valid_noise import ReducedNoise


def solve(data: WhitenedData) -> Solution:
    """Step 3, for a fit that ends with it."""
    coefficients = jnp.zeros_like(data.baseline)
    equations = noise_equations(data, coefficients)
    apply_inverse, conditioning = equations.solver()
    noise = apply_inverse(equations.right)
    uncentred = equations.with_features(data.features.centring(-1))
    _, valid = uncentred.descend(constant_noise(data), len(coefficients), data.columns)
    return Solution(
        coefficients=coefficients,
        noise=noise,
        valid_noise=valid,
        conditioning=conditioning,
        undetermined=equations.null_vector(apply_inverse),
        sandwich=sandwich(data, equations, coefficients, noise),
        refinements=jnp.int32(0),
        last_step=jnp.zeros((), coefficients.dtype),
    )


def width(data: WhitenedData) -> int:
    n, r = len(data.colour), len(data.directions)
    return 4 * n * n + 4 * len(data.features.mean) + r * (n + r if data.dense_directions else 4)


def noise_equations(data: WhitenedData, coefficients: Float[Array, "n d"]) -> NoiseEquations:
    """Regress the residuals' outer products on the noise terms."""

    def term(block: WhitenedBlock) -> NoiseEquations:
        e, features = block.residuals(coefficients), block.features
        own, coupling = block.images.information(None, features)
        right = ReducedNoise(block.images.along(e).sum(1), matmul(batched.packed_square(e), features.T))
        return NoiseEquations(own, coupling, matmul(features, features.T), right)

    total = data.sum(term, width(data))
    return total.replace(
        feature_mean=data.features.mean, coupling=jax.vmap(batched.pack)(total.coupling.transpose(1, 2, 3, 0))
    )


def sandwich(
    data: WhitenedData, equations: NoiseEquations, coefficients: Float[Array, "n d"], noise: ReducedNoise
) -> Sandwich:
    """The variances of the estimates.

    With scalar weights an influence is an outer product, so its square sums as a matrix product and nothing
    of the size of all parameters is formed for each transition.
    """
    count = jnp.maximum(data.basis.sizes.count, 1)
    apply_inverse, _ = equations.solver()
    per_feature = matmul(data.features.to_data_units.T, equations.free_inverse()[0])

    def surprises(block: WhitenedBlock) -> Surprises:
        e = block.residuals(coefficients)
        return Surprises(e, e[:, None] * e - block.covariance(noise))

    def share(block: WhitenedBlock, found: Surprises) -> Variances:
        leverage = matmul(data.row_maps.mT, block.regressors) / count
        nominal = einsum(
            "ib,jb->ij" if data.free is None else "ib,ijb->ij", matmul(data.colour, found.mean) ** 2, leverage**2
        )
        if data.unknowns.directions is None:
            reduced = matmul(data.coloured(found.covariance) ** 2, matmul(per_feature, block.features).T ** 2)
            return Variances(nominal, jnp.zeros((0, 0), nominal.dtype), reduced)
        return Variances(nominal, *noise_influence(data, apply_inverse, block, found.covariance))

    return Sandwich(surprises, share, lambda total: total, lambda score: score / count, apply_inverse, width(data))
