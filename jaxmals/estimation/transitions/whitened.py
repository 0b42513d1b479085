"""The two regressions of the fit, set up in whitened coordinates, and the way back to the data's units."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core import batched
from jaxmals._core.arrays import add_at, collapse, set_at, stop_gradient, taken
from jaxmals._core.backend import traced_once, xp
from jaxmals._core.linalg import block_diag, diagonal, einsum, eps, matmul, psd_power, safe_sqrt
from jaxmals._core.precision import stored_eps
from jaxmals._core.records import Record, static
from jaxmals._core.symmetric import half_positions, half_size, pack_weights
from jaxmals.estimation.core import valid_noise
from jaxmals.estimation.core.sandwich import Partition, affordable_parts
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.transitions.directional import Images, images_of, whitened_directions
from jaxmals.estimation.transitions.first_regression import (
    FirstRegression,
    RegressorBasis,
    TransitionSizes,
    first_regression,
    whiten_about_origin,
)
from jaxmals.estimation.transitions.known_entries import FreeEntries
from jaxmals.estimation.transitions.residual_basis import ResidualBasis
from jaxmals.model.directions import Dense, RankOne
from jaxmals.model.sides import Side
from jaxmals.model.transitions import Selection, Transitions, TransitionTable

Tree = TypeVar("Tree")
Each = TypeVar("Each")


class WhitenedBlock(NamedTuple):
    """Transitions divided by their size. The model: targets ~ N(Θ regressors, Σ σₖ² gₖ gₖᵀ + unpack(Φ features))."""

    regressors: Float[Array, "d batch"]
    targets: Float[Array, "n batch"]
    features: Float[Array, "p batch"]
    images: Images
    root: Float[Array, " batch"]
    source: Transitions

    def residuals(self, coefficients: Float[Array, "n d"]) -> Float[Array, "n batch"]:
        return self.targets - matmul(coefficients, self.regressors)

    def covariance(self, noise: valid_noise.ReducedNoise) -> Float[Array, "n n batch"]:
        n = len(self.targets)
        free = matmul(noise.reduced / pack_weights(n, self.root.dtype)[:, None], self.features)
        return taken(free + self.images.covariance(noise.variances), half_positions(n))


class Features(Record):
    """pack(z zᵀ) of the whitened channels z of each side whose covariance is unknown, and 1 for additive noise.

    With additive noise they are centred on their `mean`, which keeps them apart from that 1.
    """

    whiteners: tuple[Float[Array, "cols cols"], ...]
    shifts: tuple[Float[Array, " cols"], ...]
    mean: Float[Array, " p"]
    sides: tuple[Side, ...] = static()

    def __call__(
        self, basis: RegressorBasis, block: Transitions, root: Float[Array, " batch"]
    ) -> Float[Array, "p batch"]:
        centred = (block.z - basis.centre[:, None]) * root
        squares = [
            batched.packed_square(matmul(whitener, centred[side.of(len(block.x))]) + shift[:, None] * root)
            for whitener, shift, side in zip(self.whiteners, self.shifts, self.sides, strict=True)
        ]
        constant = xp.tile(root**2, (int(basis.sizes.additive), 1))
        return xp.vstack([*squares, constant]) - self.mean[:, None] * root**2

    def centring(self, sign: int = 1) -> Float[Array, "p p"]:
        """The matrix that takes plain features to centred ones, or with sign −1 its inverse."""
        unit = xp.eye(len(self.mean), dtype=self.mean.dtype)
        return unit - sign * self.mean[:, None] * unit[-1:]

    @property
    def to_data_units(self) -> Float[Array, "p p"]:
        """The matrix that takes each side's half_vec(z zᵀ), and 1, to the features."""
        dtype = self.mean.dtype
        blocks = [pack_weights(len(w), dtype)[:, None] * algebra.reduced_kron(w) for w in self.whiteners]
        constant = xp.eye(len(self.mean) - sum(map(len, blocks)), dtype=dtype)
        return matmul(self.centring(), block_diag(*blocks, constant))


class WhitenedData(Record):
    """The data with all transformations. The targets are the residuals of step 2, whose coefficients are `baseline`.

    `rounding` is the size of the rounding error in each state's residuals.
    """

    table: TransitionTable
    unknowns: Unknowns
    first: FirstRegression
    inverse_gram: Float[Array, "d d"]
    baseline: Float[Array, "n d"]
    features: Features
    residuals: ResidualBasis
    rounding: Float[Array, " n"]
    directions: Dense | RankOne
    direction_sizes: Float[Array, " r"]

    @property
    def basis(self) -> RegressorBasis:
        return self.first.basis

    @property
    def free(self) -> FreeEntries | None:
        return self.first.free

    @property
    def colour(self) -> Float[Array, "n n"]:
        return self.residuals.colour

    @property
    def columns(self) -> list[int]:
        return self.unknowns.columns(len(self.colour), self.table.n_inputs)

    @property
    def count(self) -> Float[Array, ""]:
        """Of the transitions, and at least one."""
        return xp.maximum(self.basis.sizes.count, 1)

    @property
    def width(self) -> int:
        """About how many numbers a pass with scalar weights holds for each transition."""
        n, r = len(self.colour), len(self.directions)
        return 4 * n * n + 4 * len(self.features.mean) + r * (n + r if isinstance(self.directions, Dense) else 4)

    @property
    def n_entries(self) -> int:
        return self.baseline.size + len(self.directions) + half_size(len(self.colour)) * len(self.features.mean)

    @property
    def row_maps(self) -> Float[Array, "*n d d"]:
        """What takes a row of coefficients to a row of [A B offset]. With known entries, each row has its own."""
        return self.basis.to_data_units if self.free is None else self.free.row_maps

    def partition(self, block: WhitenedBlock, whole_rollouts: int) -> Partition:
        """Into so many parts of whole rollouts or, for zero, into as many of single transitions as can be kept."""
        if whole_rollouts:
            return Partition(whole_rollouts, self.table.rollout_of(block.source.numbers))
        return Partition(affordable_parts(self.n_entries))

    def sum(self, term: Callable[[WhitenedBlock], Tree], width: int, selection: Selection | None = None) -> Tree:
        """Σ term(block) over all blocks, where `term` holds about `width` numbers for each transition."""
        return self.scan(lambda block: (term(block), None), width, selection)[0]

    def scan(
        self, term: Callable[[WhitenedBlock], tuple[Tree, Each]], width: int, selection: Selection | None = None
    ) -> tuple[Tree, Each]:
        """The same for a term that also gives values for each transition."""
        return self.table.scan(lambda block: term(self._whitened(block)), width, selection)

    @traced_once
    def _whitened(self, block: Transitions) -> WhitenedBlock:
        root = self.basis.root_weight(block)
        regressors = self.basis.regressors(block, root)
        residuals = self.basis.targets(block, root) - matmul(self.baseline, regressors)
        features, images = self.features(self.basis, block, root), images_of(self.directions, block.z * root)
        return WhitenedBlock(regressors, matmul(self.residuals.whitener, residuals), features, images, root, block)

    @traced_once
    def nominal(self, coefficients: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """[A B offset]."""
        known, known_whitened = (0, 0) if self.free is None else (self.free.known, self.free.known_whitened)
        nominal = known + self._of_rows(self.baseline - known_whitened) + self.nominal_in_data_units(coefficients)
        return add_at(nominal, np.s_[:, -1], self.basis.target_centre) if self.unknowns.additive else nominal

    def nominal_in_data_units(self, coefficients: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """What the coefficients add to [A B offset]. It is linear and takes stacks, like the next."""
        return self._of_rows(matmul(self.colour, coefficients))

    def _of_rows(self, rows: Float[Array, "n d"]) -> Float[Array, "n d"]:
        return matmul(rows[..., None, :], self.row_maps)[..., 0, :]

    @traced_once
    def noise_in_data_units(
        self, noise: valid_noise.ReducedNoise
    ) -> tuple[Float[Array, " r"], Float[Array, "half_n p"]]:
        """The variances, and the reduced matrices beside half_vec(W), from the coefficients of centred features."""
        reduced = matmul(noise.reduced, self.features.to_data_units)
        coloured = self.coloured(batched.unpack(collapse(xp.moveaxis(reduced, -2, 0), 1)))
        coloured = xp.moveaxis(coloured.reshape(len(coloured), *reduced.shape[:-2], reduced.shape[-1]), 0, -2)
        return noise.variances / self.direction_sizes**2, coloured

    def coloured(self, matrices: Float[Array, "n n k"]) -> Float[Array, "half_n k"]:
        """Whitened covariances as half-vectorisations in the states' units."""
        return batched.half(einsum("ia,abk,jb->ijk", self.colour, matrices, self.colour))


def whiten_data(table: TransitionTable, unknowns: Unknowns, fixed_coordinates: bool = False) -> WhitenedData:
    """Set up both regressions.

    An optimum is the same in any coordinates, so for its derivative they can be `fixed_coordinates`. The sizes and the
    residuals' covariance then still follow the data, since they set the floor of the weights.
    """

    def as_coordinates(tree: Tree) -> Tree:
        return stop_gradient(tree) if fixed_coordinates else tree

    sizes = TransitionSizes.of(table, unknowns.additive)
    first = first_regression(*as_coordinates((table, sizes)), unknowns.known)
    first = first._replace(basis=first.basis.replace(sizes=sizes))
    basis, n, dtype = first.basis, table.n_states, table.values.dtype
    pairs = whiten_about_origin(first.covariance, basis.centre, [side.of(n) for side in unknowns.sides])
    size = sum(half_size(len(w)) for w, _ in pairs) + unknowns.additive
    features = Features(tuple(w for w, _ in pairs), tuple(s for _, s in pairs), xp.zeros(size, dtype), unknowns.sides)

    def term(block: Transitions) -> tuple[Array, ...]:
        root = basis.root_weight(block)
        regressors = basis.regressors(block, root)
        residuals = basis.targets(block, root) - matmul(first.coefficients, regressors)
        both = xp.vstack([residuals, regressors])
        return matmul(both, both.T), features(*as_coordinates((basis, block, root))).sum(1)

    count = xp.maximum(basis.sizes.count, 1)
    gram, feature_sum = table.sum(term, 4 * size)
    if unknowns.additive:
        features = features.replace(mean=set_at(feature_sum, -1, 0) / count)

    # One step of iterative refinement repairs the rounding error of the normal equations.
    inverse_gram = psd_power(as_coordinates(gram[n:, n:]) / count, -1) / count
    correction = matmul(gram[:n, n:], inverse_gram)
    if first.free is not None:
        correction = first.free.project(correction)
    repaired = matmul(correction, gram[n:, :n]) / count
    if first.free is not None:
        repaired = repaired + repaired.T - matmul(correction, gram[n:, n:], correction.T) / count
    rounding = _rounding(*stop_gradient((first, repaired)))
    residuals = ResidualBasis.of(gram[:n, :n] / count - repaired, rounding, first.signal)

    directions, direction_sizes = whitened_directions(unknowns, residuals.invertible, basis.sizes.typical_values)
    return WhitenedData(
        table=table,
        unknowns=unknowns,
        first=first,
        inverse_gram=inverse_gram,
        baseline=first.coefficients + as_coordinates(correction),
        features=features,
        residuals=residuals,
        rounding=rounding,
        directions=directions,
        direction_sizes=direction_sizes,
    )


def _rounding(first: FirstRegression, repaired: Float[Array, "n n"]) -> Float[Array, " n"]:
    """What rounding leaves in a residual: of the data as they are stored, and of our arithmetic on the centred data."""
    basis = first.basis
    slopes, spread = first.coefficients[:, : len(basis.centre)], safe_sqrt(diagonal(first.covariance))
    effects = xp.abs(matmul(slopes, basis.whitener))
    levels = xp.abs(basis.target_centre) + xp.sum(effects * xp.abs(basis.centre), axis=1)
    varying = stored_eps(spread) * xp.sum(effects * spread, axis=1)
    computed = eps(spread) * xp.sum(xp.abs(slopes)[:, :, None] * xp.abs(basis.whitener) * spread, axis=(1, 2))
    of_repair = safe_sqrt(16 * eps(repaired) * diagonal(repaired))
    return stored_eps(spread) * levels / 2 + 8 * xp.maximum(varying, computed) + of_repair
