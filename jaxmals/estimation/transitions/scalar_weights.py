"""Step 3 of `fit`: the noise regression, with each transition weighted by the inverse of its squared size."""

import functools
from typing import Any

from jaxmals._core import batched
from jaxmals._core.arrays import stop_gradient
from jaxmals._core.backend import xp
from jaxmals._core.linalg import einsum, matmul
from jaxmals._core.records import Record
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.valid_noise import NoiseParameters, ReducedNoise, Splitting
from jaxmals.estimation.transitions.directional import packed_coupling
from jaxmals.estimation.transitions.equations import NoiseEquations, NoiseInverse
from jaxmals.estimation.transitions.influences import (
    Surprises,
    Variances,
    WeightedFit,
    noise_variances,
    scores_in_parts,
    undetermined_entries,
    valid_in_data_units,
)
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData


class ScalarWeights(Record):
    """The fit ends with step 3."""

    def solve(self, data: WhitenedData) -> WeightedFit:
        equations = noise_equations(data)
        inverse = equations.inverse()
        noise, coefficients = inverse(equations.right), xp.zeros_like(data.baseline)
        return WeightedFit(
            coefficients=coefficients,
            noise=data.noise_in_data_units(noise),
            valid_noise=valid_in_data_units(data, first_valid_noise(data, equations).valid),
            spread=functools.partial(_spread, data, inverse, noise),
            conditioning=inverse.conditioning,
            undetermined=undetermined_entries(*stop_gradient((data, equations, inverse))),
            refinements=xp.int32(0),
            last_step=xp.zeros((), coefficients.dtype),
        )


def noise_equations(data: WhitenedData) -> NoiseEquations:
    """Regress the outer products of step 2's residuals on the noise terms."""

    def term(block: WhitenedBlock) -> NoiseEquations:
        e, features = block.targets, block.features
        own, coupling = block.images.information(None, features)
        right = ReducedNoise(block.images.along(e).sum(1), matmul(batched.packed_square(e), features.T))
        return NoiseEquations(own, coupling, matmul(features, features.T), right)

    total = data.sum(term, data.width)
    return total.replace(feature_mean=data.features.mean, coupling=packed_coupling(total.coupling))


def first_valid_noise(data: WhitenedData, equations: NoiseEquations) -> Splitting:
    uncentred = equations.with_features(data.features.centring(-1))
    return uncentred.best_valid(constant_noise(data), len(data.colour), data.columns)


def constant_noise(data: WhitenedData) -> NoiseParameters:
    """Give the start of the search for valid noise, which stays there wherever the data cannot tell the difference."""
    n, dtype = len(data.colour), data.colour.dtype
    covariances = [xp.zeros((n * cols, n * cols), dtype) for cols in data.columns]
    if data.unknowns.additive:
        covariances[-1] = xp.eye(n, dtype=dtype)
    return NoiseParameters(xp.zeros_like(data.direction_sizes), tuple(covariances))


def _spread(data: WhitenedData, inverse: NoiseInverse, noise: ReducedNoise, whole_rollouts: int) -> Spread:
    """With scalar weights an influence is an outer product, so its square sums as a matrix product.

    Nothing of the size of all parameters is then formed for each transition.
    """
    per_feature = matmul(data.features.to_data_units.T, inverse.free)

    def term(block: WhitenedBlock) -> tuple[Variances, Any]:
        e = block.targets
        surprises = Surprises(e, e[:, None] * e - block.covariance(noise))
        leverage = matmul(data.row_maps.mT, block.regressors) / data.count
        nominal = einsum("ib,jb->ij" if data.free is None else "ib,ijb->ij", matmul(data.colour, e) ** 2, leverage**2)
        if data.unknowns.directions is None:
            reduced = matmul(data.coloured(surprises.covariance) ** 2, matmul(per_feature, block.features).T ** 2)
            of_noise = xp.zeros((0, 0), e.dtype), reduced
        else:
            of_noise = noise_variances(data, inverse, block, surprises)
        return Variances(nominal, *of_noise), scores_in_parts(data.partition(block, whole_rollouts), block, surprises)

    variances, scores = data.sum(term, data.width)
    if scores is None:
        return variances.spread(None)
    of_mean = data.nominal_in_data_units(scores[0] / data.count)
    return variances.spread((of_mean, *data.noise_in_data_units(inverse(scores[1]))))
