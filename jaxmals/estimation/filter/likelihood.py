"""The negative log-likelihood of the filter's innovations, as a function of the unknowns."""

from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

from jaxtyping import Array, Float

from jaxmals._core.arrays import slopes, with_pull_back
from jaxmals._core.backend import at_once, xp
from jaxmals._core.blocks import even_split
from jaxmals._core.descent import Matrix, Objective, Vector
from jaxmals._core.linalg import clip_to_psd, matmul, sandwiched
from jaxmals._core.loops import mapped, summed
from jaxmals._core.records import Record
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.filter import passes
from jaxmals.estimation.filter.black_box.state_space import StateSpace
from jaxmals.estimation.filter.blocks import Blocks, count_samples, thinned
from jaxmals.estimation.filter.passes import Filtered, Information
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row

# Fewer rollouts than this may each be unlike the others, so their information is not taken from one block.
_ENOUGH_ROLLOUTS, _ENOUGH_SAMPLES = 64, 3000
# Scores are kept for chunks of time: at least so many chunks in a block, and no longer than the cache holds.
_LEAST_CHUNKS, _LONGEST_CHUNK = 128, 16
# Where the information costs as much as many gradients, each round of the search is this many times as long.
_LONG_ROUNDS = 6
# Half a nat is one standard error in one direction. With fewer samples rounds are cheap, and the search goes closer.
_LOOSEST_TOLERANCE, _TIGHTEST_TOLERANCE, _MANY_SAMPLES = 0.5, 1e-3, 10_000
# Complex steps cost an evaluation for each unknown. Beyond this many, compiled reverse mode soon makes up its wait.
_MOST_STEPPED_UNKNOWNS = 128


class Parametrisation(Protocol):
    """What the search needs of some unknowns: `StateSpace` for `fit_outputs`, and `UserModel` for `fit_model`."""

    @property
    def multiplicative(self) -> bool: ...
    @property
    def noisy_gains(self) -> bool: ...
    def free(self, factored: bool = True) -> Any: ...
    def unfactored(self, point: Float[Array, "... k"]) -> Float[Array, "... j"]: ...
    def bending(self, gradient: Float[Array, " j"]) -> Matrix: ...
    def model(self, vector: Float[Array, "... j"]) -> FilterModel: ...


AnyUnknowns = TypeVar("AnyUnknowns", bound=Parametrisation)


class Likelihood(Record, Generic[AnyUnknowns]):
    """That of some data under a parametrisation.

    With a `room`, the filter gets each model padded with zeros to the shapes of that larger one. A pass then takes
    longer, but all that fit into the room share two compiled programs.
    """

    unknowns: AnyUnknowns
    data: Blocks
    room: StateSpace | None = None

    def model(self, vector: Float[Array, "... j"]) -> FilterModel:
        model = self.unknowns.model(vector)
        return model if self.room is None else _padded(model, self.room)

    @property
    def _same_gaps(self) -> bool:
        return self.data.same_gaps and self.data.searched.outputs.shape[2] == self.data.lanes

    def filtered(self, model: FilterModel, block: Row) -> Filtered:
        return passes.filtered(model, block, self._same_gaps)

    @at_once(lambda self, point, *_: len(point) <= _MOST_STEPPED_UNKNOWNS)
    def of_point(self, point: Vector, blocks: Sequence[Row], tilt: Vector) -> tuple[Array, Vector]:
        """The loss less `tilt` times the unfactored vector, and its gradient."""

        def both(point: Vector) -> tuple[Vector, FilterModel]:
            vector = self.unknowns.unfactored(point)
            return vector, self.model(vector)

        (vector, model), pull_back = with_pull_back(both, point)
        loss, gradient = summed(lambda block: self.filtered(model, block)[:2], blocks)
        return loss - matmul(tilt, vector), pull_back((-tilt, gradient))

    def information(self, vector: Vector, blocks: Sequence[Row], lanes: int) -> Information:
        """That of each block, stacked. Each has this many lanes with data."""
        k, rows = len(vector), len(blocks[0].outputs)
        spare = 0 if self.room is None else len(self.room.free(factored=False)) - k
        along = slopes(lambda longer: self.model(longer[..., :k]), xp.pad(vector, (0, spare)))
        length = even_split(rows, min(max(rows * lanes // _LEAST_CHUNKS, 1), _LONGEST_CHUNK))
        model, options = self.model(vector), (self._same_gaps, length, self.data.mesh)
        each = mapped(lambda block: passes.information(model, along, block, *options), blocks)
        return Information(each.matrix[:, :k, :k], each.counts, each.scores[..., :k])

    def prior_information(self, vector: Vector) -> Matrix | None:
        """What is known of the unfactored vector without any data."""
        return None

    def objective(self, blocks: Sequence[Row], tilt: Vector | None = None) -> Objective:
        """The loss on these blocks as a function of the point, less `tilt` times the unfactored vector."""
        unknowns, lanes, n_samples = self.unknowns, self.data.lanes, count_samples(blocks)
        slope = xp.zeros(len(unknowns.free(factored=False)), n_samples.dtype) if tilt is None else tilt
        typical, typical_lanes = blocks, lanes
        if lanes >= _ENOUGH_ROLLOUTS:
            typical_lanes = min(2 * max(_ENOUGH_ROLLOUTS, _ENOUGH_SAMPLES // len(blocks[0].outputs)), lanes)
            typical = [thinned(blocks[0], lanes, typical_lanes)]
        share = count_samples(typical) / n_samples

        def curvature(point: Vector) -> Matrix:
            # At a singular covariance the information about its factor vanishes, and only the gradient curves the loss.
            found = self.information(unknowns.unfactored(point), typical, typical_lanes)
            fisher, bending = found.matrix.sum(0) / share, unknowns.bending(found.scores.sum((0, 1)) / share - slope)
            return sandwiched(slopes(unknowns.unfactored, point), fisher) + clip_to_psd(bending)

        # A few lanes cost a gradient little more than one does, but the information pays for each, unless they share.
        share_covariance = self.data.same_gaps and not (unknowns.multiplicative or unknowns.noisy_gains)
        dear = 2 < lanes < _ENOUGH_ROLLOUTS and not share_covariance
        tolerance = xp.clip((n_samples / _MANY_SAMPLES) ** 2, _TIGHTEST_TOLERANCE, _LOOSEST_TOLERANCE)
        free, length = xp.asarray(unknowns.free()), _LONG_ROUNDS if dear else 1
        return Objective(
            lambda point: self.of_point(point, blocks, slope), curvature, free, n_samples, length, tolerance
        )


def _padded(model: FilterModel, room: StateSpace) -> FilterModel:
    """A model of constant noise, with further states that are always zero, and perhaps multiplicative noise of zero."""
    n, (*stack, own, _), dtype = room.n, model.B.shape, model.B.dtype
    shapes = {side: map(half_size, room.noise_shape(name)) for name, side in room.noises.items()}
    model = model._replace(noises={side: xp.zeros((*stack, *shape), dtype) for side, shape in shapes.items()})
    if own == n:
        return model
    into = xp.eye(n, own, dtype=dtype)
    return model._replace(
        A=sandwiched(into, model.A),
        B=matmul(into, model.B),
        C=matmul(model.C, into.T),
        offset=matmul(model.offset, into.T),
        additive_covariance=sandwiched(into, model.additive_covariance),
        state_origin=matmul(model.state_origin, into.T),
        initial=Gaussian(matmul(model.initial.mean, into.T), sandwiched(into, model.initial.covariance)),
    )
