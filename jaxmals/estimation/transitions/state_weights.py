"""Steps 3 to 5 of `fit` for large models with sparse directions: each state is weighted by its own variance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.blocks import materialise
from jaxmals._core.linalg import clip_to_psd, diagonal, einsum, matmul, outer, psd_power, safe_divide, safe_sqrt
from jaxmals._core.loops import for_each
from jaxmals._core.records import Record
from jaxmals._core.samples import dealt, products_in_parts
from jaxmals._core.symmetric import half_positions, half_size
from jaxmals.estimation.results.entries import Parts, affordable_parts
from jaxmals.estimation.sparse_noise import REWEIGHTINGS, NoiseFit, NoiseSample, SparseNoise, variance_floor
from jaxmals.estimation.transitions.directional import whitened_directions
from jaxmals.estimation.transitions.sandwich import Variances
from jaxmals.estimation.transitions.solution import Outcome
from jaxmals.estimation.transitions.whitened import WhitenedBlock, WhitenedData
from jaxmals.estimation.valid_noise import NoiseParameters
from jaxmals.model.directions import RankOne


class _Problem(Record):
    """The residuals are only divided by their `deviations`, since whitening them would spread each direction."""

    data: WhitenedData
    deviations: Float[Array, " n"]
    directions: RankOne
    direction_sizes: Float[Array, " r"]
    noise: SparseNoise
    floor: Float[Array, ""]

    @classmethod
    def of(cls, data: WhitenedData, noise: SparseNoise) -> "_Problem":
        residuals, sizes = data.residuals, data.basis.sizes
        borrowed = safe_divide(1.0, diagonal(residuals.invertible))
        deviations = jnp.where(residuals.exact, borrowed, safe_sqrt(diagonal(residuals.covariance)))
        directions, direction_sizes = whitened_directions(data.unknowns, jnp.diag(1 / deviations), sizes.typical_values)
        assert isinstance(directions, RankOne)
        floor = variance_floor(sizes.count.astype(deviations.dtype))
        return cls(data, deviations, directions, direction_sizes, noise.along(directions.left), floor)

    def sample(self, block: WhitenedBlock) -> NoiseSample:
        sizes = jnp.vstack([matmul(self.directions.right, block.source.z * block.root), block.root])
        # Step 2 has taken out of each residual's variance a share that is its leverage.
        leverage = jnp.sum(block.regressors**2, axis=0) / jnp.maximum(self.data.basis.sizes.count, 1)
        if self.data.free is not None:
            leverage *= diagonal(self.data.free.projectors).mean(1, keepdims=True)
        return materialise(NoiseSample(self.residuals(block) / jnp.sqrt(1 - jnp.minimum(leverage, 0.9)), sizes**2))

    def residuals(self, block: WhitenedBlock) -> Float[Array, "n batch"]:
        return matmul(self.data.colour, block.targets) / self.deviations[:, None]

    def places(self) -> Array:
        """Where the entries of W that the noise regression has lie in half_vec(W)."""
        positions = jnp.asarray(half_positions(len(self.deviations)))
        return jnp.append(diagonal(positions), positions[*self.noise.pairs])

    def with_entries(self, others: Float[Array, " half_n"], values: Float[Array, " unknown"]) -> Array:
        """half_vec(W) as a column, or no column without additive noise. `others` has the entries without terms."""
        if not self.data.unknowns.additive:
            return others[:, None][:, :0]
        return others.at[self.places()].set(values[len(self.directions) :])[:, None]

    def in_data_units(self, others: Float[Array, " half_n"], values: Float[Array, " unknown"]) -> tuple[Array, Array]:
        units = algebra.half_vec(outer(self.deviations, self.deviations))[:, None]
        return values[: len(self.directions)] / self.direction_sizes**2, self.with_entries(others, values) * units


class _Rows(Record):
    """Each state's weighted regression, and the weighted mean of the residuals' products."""

    step: Float[Array, "n d"]
    inverse: Float[Array, "n d d"]
    score_squares: Float[Array, "n d d"]
    products: Float[Array, " half_n"]
    product_weights: Float[Array, " half_n"]


def solve(data: WhitenedData, noise: SparseNoise) -> Outcome:
    problem = _Problem.of(data, noise)
    fit = problem.noise.solve(lambda term: data.sum(lambda block: term(problem.sample(block)), 0), problem.floor)
    rows = _weighted_rows(problem, fit)
    variances, changes = _spread(problem, fit, rows)
    noise_variances, reduced = problem.in_data_units(rows.products, fit.values)
    r, undetermined = len(noise_variances), fit.conditioning.dependent
    no_entry: Bool[Array, " half_n"] = jnp.zeros(len(rows.products), bool)
    return Outcome(
        coefficients=matmul(data.residuals.whitener, problem.deviations[:, None] * rows.step),
        noise=(noise_variances, reduced),
        valid_noise=NoiseParameters(jnp.maximum(noise_variances, 0), _valid_additive(problem, reduced)),
        variances=variances,
        changes=changes,
        conditioning=fit.conditioning,
        undetermined=(undetermined[:r], problem.with_entries(no_entry, undetermined)),
        refinements=jnp.int32(REWEIGHTINGS),
        last_step=fit.last_step,
    )


def _weighted_rows(problem: _Problem, fit: NoiseFit) -> _Rows:
    data, (n, d) = problem.data, problem.data.baseline.shape

    def term(block: WhitenedBlock) -> tuple[Array, ...]:
        sample, z = problem.sample(block), block.regressors
        weights = problem.noise.state_weights(sample, fit.values, problem.floor)
        weighted, constant = weights * sample.residuals, sample.signals[-1]
        grams = matmul(jnp.vstack([weights, weighted**2]), batched.half(z[:, None] * z).T)
        products = matmul(weighted * constant, weighted.T), matmul(weights * constant**2, weights.T)
        return grams, matmul(weights * problem.residuals(block), z.T), *map(algebra.half_vec, products)

    grams, score, products, product_weights = data.sum(term, 0)
    gram, score_squares = grams[:n, half_positions(d)], grams[n:, half_positions(d)]
    count = jnp.maximum(data.basis.sizes.count, 1)
    # A row moves only along the regressors that vary, and whose entries are not known.
    free = psd_power(count * data.inverse_gram, 0) if data.free is None else data.free.projectors
    regular = matmul(free, gram, free) / count + jnp.eye(d, dtype=gram.dtype) - free
    inverse = for_each(lambda row: jnp.linalg.solve(*row), (regular, jnp.broadcast_to(free, regular.shape))) / count
    step = einsum("ijk,ik->ij", inverse, score)
    return _Rows(step, inverse, score_squares, safe_divide(products, product_weights), product_weights)


def _spread(problem: _Problem, fit: NoiseFit, rows: _Rows) -> tuple[Variances, Parts | None]:
    """The sandwich variances, and the change that each part of the data makes."""
    data, n_parts = problem.data, affordable_parts(problem.data.n_entries)

    def term(block: WhitenedBlock) -> tuple[Array, Array, tuple[Array, ...]]:
        sample = problem.sample(block)
        e, constant = sample.residuals, sample.signals[-1]
        weights = problem.noise.state_weights(sample, fit.values, problem.floor)
        of_noise = problem.noise.scores(sample, fit, problem.floor)
        surprises = batched.half(e[:, None] * e) - rows.products[:, None] * constant
        of_products = surprises * batched.half(weights[:, None] * weights) * constant
        parts: tuple[Array, ...] = ()
        if n_parts:
            of_rows = products_in_parts(weights * e, block.regressors, n_parts)
            parts = of_rows, dealt(of_products, n_parts).sum(0), dealt(of_noise, n_parts).sum(0)
        return matmul(of_noise, of_noise.T), batched.total(of_products**2), parts

    of_noise, of_products, parts = data.sum(term, half_size(len(problem.deviations)))
    per_score = problem.deviations[:, None, None] * matmul(rows.inverse, data.row_maps)
    covariance = matmul(fit.inverse, of_noise, fit.inverse)
    errors = safe_divide(safe_sqrt(of_products), rows.product_weights), safe_sqrt(diagonal(covariance))
    r, units = len(problem.directions), problem.direction_sizes**2
    variances = Variances(
        nominal=jnp.sum(per_score * matmul(rows.score_squares, per_score), axis=1),
        directions=covariance[:r, :r] / outer(units, units),
        reduced=problem.in_data_units(*errors)[1] ** 2,
    )

    def change(of_rows: Array, of_products: Array, of_noise: Array) -> Parts:
        noise = problem.in_data_units(safe_divide(of_products, rows.product_weights), matmul(fit.inverse, of_noise))
        return einsum("ij,ijk->ik", of_rows, per_score), *noise

    return variances, jax.vmap(change)(*parts) if parts else None


def _valid_additive(problem: _Problem, reduced: Float[Array, "half_n c"]) -> tuple[Float[Array, "n n"], ...]:
    units = outer(problem.deviations, problem.deviations)
    return tuple(clip_to_psd(algebra.unhalf_vec(entries) / units) * units for entries in reduced.T)
