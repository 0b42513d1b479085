"""Steps 3, 4 and 6 of `fit` for large models with sparse directions: each state is weighted by its own variance."""

import functools

import numpy as np
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.arrays import set_at
from jaxmals._core.backend import xp
from jaxmals._core.blocks import materialise_large
from jaxmals._core.linalg import clip_to_psd, diagonal, einsum, matmul, outer, psd_power, safe_divide, safe_sqrt
from jaxmals._core.loops import for_each
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_positions, half_size
from jaxmals.estimation.core.sandwich import Scores, Spread
from jaxmals.estimation.core.valid_noise import NoiseParameters
from jaxmals.estimation.transitions.directional import whitened_directions
from jaxmals.estimation.transitions.influences import Variances, WeightedFit
from jaxmals.estimation.transitions.sparse_noise import (
    REWEIGHTINGS,
    NoiseSample,
    SparseNoise,
    SparseNoiseFit,
    variance_floor,
)
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.model.directions import RankOne

# A residual that its own transition all but decides says nothing of the noise, and must not be blown up.
_MOST_LEVERAGE = 0.9


class _ByState(Record):
    """The residuals are only divided by their `deviations`, since whitening them would spread each direction."""

    data: WhitenedData
    deviations: Float[Array, " n"]
    directions: RankOne
    direction_sizes: Float[Array, " r"]
    noise: SparseNoise
    floor: Float[Array, ""]

    @classmethod
    def of(cls, data: WhitenedData, noise: SparseNoise) -> "_ByState":
        residuals, sizes = data.residuals, data.basis.sizes
        borrowed = safe_divide(1.0, diagonal(residuals.invertible))
        deviations = xp.where(residuals.exact, borrowed, safe_sqrt(diagonal(residuals.covariance)))
        directions, direction_sizes = whitened_directions(data.unknowns, xp.diag(1 / deviations), sizes.typical_values)
        assert isinstance(directions, RankOne)
        floor = variance_floor(data.count)
        return cls(data, deviations, directions, direction_sizes, noise.along(directions.left), floor)

    def sample(self, block: WhitenedBlock) -> NoiseSample:
        sizes = xp.vstack([matmul(self.directions.right, block.source.z * block.root), block.root])
        # Step 2 has taken out of each residual's variance a share that is its leverage.
        leverage = xp.sum(block.regressors**2, axis=0) / self.data.count
        if self.data.free is not None:
            leverage = leverage * diagonal(self.data.free.projectors).mean(1, keepdims=True)
        return materialise_large(
            NoiseSample(self.residuals(block) / xp.sqrt(1 - xp.minimum(leverage, _MOST_LEVERAGE)), sizes**2)
        )

    def residuals(self, block: WhitenedBlock) -> Float[Array, "n batch"]:
        return matmul(self.data.colour, block.targets) / self.deviations[:, None]

    def places(self) -> Array:
        """Where the entries of W that the noise regression has lie in half_vec(W)."""
        positions = xp.asarray(half_positions(len(self.deviations)))
        return xp.append(diagonal(positions), positions[*self.noise.pairs])

    def with_entries(self, others: Float[Array, " half_n"], values: Float[Array, " unknown"]) -> Array:
        """half_vec(W) as a column, or no column without additive noise. `others` has the entries without terms."""
        if not self.data.unknowns.additive:
            return others[..., None][..., :0]
        return set_at(others, np.s_[..., self.places()], values[..., len(self.directions) :])[..., None]

    def in_data_units(self, others: Float[Array, " half_n"], values: Float[Array, " unknown"]) -> tuple[Array, Array]:
        units = algebra.half_vec(outer(self.deviations, self.deviations))[:, None]
        return values[..., : len(self.directions)] / self.direction_sizes**2, self.with_entries(others, values) * units


class _RowRegressions(Record):
    """Each state's weighted regression, and the weighted mean of the residuals' products."""

    step: Float[Array, "n d"]
    inverse: Float[Array, "n d d"]
    score_squares: Float[Array, "n d d"]
    products: Float[Array, " half_n"]
    product_weights: Float[Array, " half_n"]


class StateWeights(Record):
    """For directions with this `pattern`."""

    pattern: SparseNoise

    def solve(self, data: WhitenedData) -> WeightedFit:
        scaled = _ByState.of(data, self.pattern)
        fit = scaled.noise.solve(lambda term: data.sum(lambda block: term(scaled.sample(block)), 0), scaled.floor)
        rows = _weighted_rows(scaled, fit)
        variances, reduced = scaled.in_data_units(rows.products, fit.values)
        r, undetermined = len(variances), fit.conditioning.dependent
        return WeightedFit(
            coefficients=matmul(data.residuals.whitener, scaled.deviations[:, None] * rows.step),
            noise=(variances, reduced),
            valid_noise=NoiseParameters(xp.maximum(variances, 0), _valid_additive(scaled, reduced)),
            spread=functools.partial(_spread, scaled, fit, rows),
            conditioning=fit.conditioning,
            undetermined=(undetermined[:r], scaled.with_entries(xp.zeros(len(rows.products), bool), undetermined)),
            refinements=xp.int32(REWEIGHTINGS),
            last_step=fit.last_step,
        )


def _weighted_rows(scaled: _ByState, fit: SparseNoiseFit) -> _RowRegressions:
    data, (n, d) = scaled.data, scaled.data.baseline.shape

    def term(block: WhitenedBlock) -> tuple[Array, ...]:
        sample, z = scaled.sample(block), block.regressors
        weights = scaled.noise.state_weights(sample, fit.values, scaled.floor)
        weighted, constant = weights * sample.residuals, sample.signals[-1]
        grams = matmul(xp.vstack([weights, weighted**2]), batched.half(z[:, None] * z).T)
        products = matmul(weighted * constant, weighted.T), matmul(weights * constant**2, weights.T)
        return grams, matmul(weights * scaled.residuals(block), z.T), *map(algebra.half_vec, products)

    grams, score, products, product_weights = data.sum(term, 0)
    gram, score_squares = grams[:n, half_positions(d)], grams[n:, half_positions(d)]
    count = data.count
    # A row moves only along the regressors that vary, and whose entries are not known.
    free = psd_power(count * data.inverse_gram, 0) if data.free is None else data.free.projectors
    regular = matmul(free, gram, free) / count + xp.eye(d, dtype=gram.dtype) - free
    inverse = for_each(lambda row: xp.linalg.solve(*row), (regular, xp.broadcast_to(free, regular.shape))) / count
    step = einsum("ijk,ik->ij", inverse, score)
    return _RowRegressions(step, inverse, score_squares, safe_divide(products, product_weights), product_weights)


def _spread(scaled: _ByState, fit: SparseNoiseFit, rows: _RowRegressions, whole_rollouts: int) -> Spread:
    data = scaled.data

    def term(block: WhitenedBlock) -> tuple[Scores, Array, tuple[Array, ...]]:
        sample = scaled.sample(block)
        e, constant = sample.residuals, sample.signals[-1]
        weights = scaled.noise.state_weights(sample, fit.values, scaled.floor)
        surprises = batched.half(e[:, None] * e) - rows.products[:, None] * constant
        of_products = surprises * batched.half(weights[:, None] * weights) * constant
        partition = data.partition(block, whole_rollouts)
        parts = (
            (partition.products(weights * e, block.regressors), partition.sums(of_products))
            if partition.n_parts
            else ()
        )
        return (
            Scores.of(scaled.noise.scores(sample, fit, scaled.floor), partition),
            batched.total(of_products**2),
            parts,
        )

    of_noise, product_squares, parts = data.sum(term, half_size(len(scaled.deviations)))
    per_score = scaled.deviations[:, None, None] * matmul(rows.inverse, data.row_maps)
    covariance, influences = of_noise.through(fit.inverse)
    errors = safe_divide(safe_sqrt(product_squares), rows.product_weights), safe_sqrt(diagonal(covariance))
    r, units = len(scaled.directions), scaled.direction_sizes**2
    variances = Variances(
        nominal=xp.sum(per_score * matmul(rows.score_squares, per_score), axis=1),
        directions=covariance[:r, :r] / outer(units, units),
        reduced=scaled.in_data_units(*errors)[1] ** 2,
    )
    if not parts:
        return variances.spread(None)
    on_noise = scaled.in_data_units(safe_divide(parts[1], rows.product_weights), influences)
    return variances.spread((einsum("pij,ijk->pik", parts[0], per_score), *on_noise))


def _valid_additive(scaled: _ByState, reduced: Float[Array, "half_n c"]) -> tuple[Float[Array, "n n"], ...]:
    units = outer(scaled.deviations, scaled.deviations)
    return tuple(clip_to_psd(algebra.unhalf_vec(entries) / units) * units for entries in reduced.T)
