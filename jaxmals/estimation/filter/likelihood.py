"""The negative log-likelihood of the filter's innovations, as a function of the unknowns.

This is also where each pass over the data gets its cheapest exact form. docs/methods/outputs.md has the table of them.
"""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.arrays import slopes, with_pull_back
from jaxmals._core.backend import at_once, on_numpy, xp
from jaxmals._core.blocks import even_split
from jaxmals._core.descent import Matrix, Objective, Vector
from jaxmals._core.linalg import clip_to_psd, matmul, sandwiched
from jaxmals._core.loops import mapped, stacked, summed
from jaxmals._core.records import Record, static
from jaxmals.estimation.filter import passes, pieces, sensitivities
from jaxmals.estimation.filter.blocks import Blocks, count_samples, thinned
from jaxmals.estimation.filter.parametrisation import Parametrisation
from jaxmals.estimation.filter.passes import Filtered, Information
from jaxmals.estimation.filter.settled.gradient import gradient_of
from jaxmals.estimation.filter.settled.information import curvature_of, information_of
from jaxmals.estimation.filter.settled.run import Run, broken_share, trial_lengths
from jaxmals.filtering.kalman import FilterModel, Row, outputs_of

# Fewer rollouts than this may each be unlike the others, so their information is not taken from one block.
_ENOUGH_ROLLOUTS, _ENOUGH_SAMPLES = 64, 3000
# Scores are kept for chunks of time: at least so many chunks in a block, and no longer than the cache holds.
_LEAST_CHUNKS, _LONGEST_CHUNK = 128, 16
# Where the information costs as much as many gradients, each round of the search is this many times as long.
_LONG_ROUNDS = 4
# Half a nat is one standard error in one direction. With fewer samples rounds are cheap, and the search goes closer.
_LOOSEST_TOLERANCE, _TIGHTEST_TOLERANCE, _MANY_SAMPLES = 0.5, 1e-3, 10_000
# Complex steps cost an evaluation for each unknown. Beyond this many, compiled reverse mode soon makes up its wait.
_MOST_STEPPED_UNKNOWNS = 256
# Up to this much `work`, NumPy finds the whole filter's information in a fraction of the time that compiling takes.
_MOST_WORK_AT_ONCE = 2**24
# Beyond that, the settled filter stands in for it up to this share of broken rows. A search needs less of it.
_MOST_BROKEN_FOR_SEARCH, _MOST_BROKEN_FOR_ERRORS = 0.5, 0.02
# Its error bars also need trials with so many values for each state, since they forgo what is known of the first one.
_VALUES_PER_STATE = 32

Unknowns = TypeVar("Unknowns", bound=Parametrisation)


class Likelihood(Record, Generic[Unknowns]):
    """The likelihood of some data, for the models that these unknowns can make.

    If it is `in_pieces`, the filter runs on overlapping pieces of each trial.
    """

    unknowns: Unknowns
    data: Blocks
    in_pieces: bool = static(default=False)

    def model(self, vector: Float[Array, "... j"]) -> FilterModel:
        return self.unknowns.model(vector)

    def filtered(self, model: FilterModel, block: Row) -> Filtered:
        """Run the filter over one block."""
        if (run := _exact_run(model, block)) is not None:
            return run.filtered(len(block.outputs))
        if self.in_pieces:
            return pieces.filtered(model, block)
        return passes.loss_and_gradient(model, block, self._same_gaps)[2]

    def loss_and_gradient(self, model: FilterModel, block: Row) -> tuple[Float[Array, ""], FilterModel]:
        """Give the loss on one block, and its gradient for each array of the model."""
        if (run := _exact_run(model, block)) is not None:
            smoothed = run.smoothed()
            return smoothed.loss, gradient_of(smoothed)
        if self.in_pieces:
            return pieces.loss_and_gradient(model, block)
        return passes.loss_and_gradient(model, block, self._same_gaps)[:2]

    def of_point(self, point: Vector, blocks: Sequence[Row], tilt: Vector) -> tuple[Array, Vector]:
        """Give the loss with any penalty, less `tilt` times the unfactored vector, and its gradient for the point."""
        vector = self.unknowns.unfactored(point)
        model = self.model(vector)
        loss, by_model = summed(lambda block: self.loss_and_gradient(model, block), blocks)
        loss = loss - matmul(tilt, vector)
        gradient = _pulled_back(self.unknowns, point, -tilt, by_model)
        if (penalty := self.unknowns.penalty(point)) is None:
            return loss, gradient
        return loss + penalty.value, gradient + penalty.gradient

    def information(self, vector: Vector, blocks: Sequence[Row]) -> Information:
        """Give each block's information on the unfactored vector, with the scores that error bars need."""
        model, along = self.model(vector), slopes(self.model, vector)
        if not self.unknowns.reports_first_state and all(_has_long_trials(model, block) for block in blocks):
            runs = [self._approximate_run(model, block, len(vector), _MOST_BROKEN_FOR_ERRORS) for block in blocks]
            found = [information_of(run, along, block) for run, block in zip(runs, blocks, strict=True) if run]
            if len(found) == len(blocks):
                return stacked(found)
        return mapped(lambda block: self._exact_information(model, along, block), blocks)

    def objective(self, blocks: Sequence[Row], tilt: Vector | None = None) -> Objective:
        """Pose the search for the least loss on these blocks, less `tilt` times the unfactored vector."""
        unknowns, lanes, n_samples = self.unknowns, self.data.lanes, count_samples(blocks)
        slope = xp.zeros(len(unknowns.free(factored=False)), n_samples.dtype) if tilt is None else tilt
        typical = blocks
        if lanes >= _ENOUGH_ROLLOUTS:
            typical_lanes = min(2 * max(_ENOUGH_ROLLOUTS, _ENOUGH_SAMPLES // len(blocks[0].outputs)), lanes)
            typical = [thinned(blocks[0], lanes, typical_lanes)]
        share = count_samples(typical) / n_samples

        def curvature(point: Vector) -> Matrix:
            vector = unknowns.unfactored(point)
            model, along = self.model(vector), slopes(self.model, vector)
            fisher, gradient = summed(lambda block: self._curvature(model, along, block), typical)
            # At a singular covariance the information about its factor vanishes, and only the gradient curves the loss.
            total = sandwiched(slopes(unknowns.unfactored, point), fisher / share)
            total = total + unknowns.bending(gradient / share - slope)
            penalty = unknowns.penalty(point)
            return total if penalty is None else total + clip_to_psd(penalty.hessian)

        # A few lanes cost a compiled gradient little more than one does, but the information pays for each.
        constant_noise = not (unknowns.multiplicative or unknowns.noisy_gains)
        few_lanes = 2 < lanes < _ENOUGH_ROLLOUTS and not (self.data.same_gaps and constant_noise)
        dear = few_lanes or self.in_pieces
        return Objective(
            loss_and_gradient=lambda point: self.of_point(point, blocks, slope),
            curvature=curvature,
            free=xp.asarray(unknowns.free()),
            n_samples=n_samples,
            round_length=_LONG_ROUNDS if dear else 1,
            tolerance=xp.clip((n_samples / _MANY_SAMPLES) ** 2, _TIGHTEST_TOLERANCE, _LOOSEST_TOLERANCE),
            reach=unknowns.reach,
        )

    def quickened(self) -> "Likelihood":
        """Let the filter run on pieces, if the trials are few and long."""
        return self.replace(in_pieces=_is_at_hand(self.data.searched) and pieces.n_pieces(self.data.searched) > 1)

    def is_exact(self, vector: Vector) -> bool:
        """Tell whether any pieces give the likelihood of the whole trials for this model."""
        return not self.in_pieces or all(pieces.are_exact(self.model(vector), block) for block in self.data.everything)

    @property
    def _same_gaps(self) -> bool:
        return self.data.same_gaps and self.data.searched.outputs.shape[2] == self.data.lanes

    def _curvature(self, model: FilterModel, along: FilterModel, block: Row) -> tuple[Matrix, Vector]:
        """Give an information matrix that is good enough for a search, and the gradient, along these slopes."""
        run = _exact_run(model, block) or self._approximate_run(model, block, len(along.A), _MOST_BROKEN_FOR_SEARCH)
        if run is not None:
            fisher = curvature_of(run, along, block)
            return fisher, _along(along, self.loss_and_gradient(model, block)[1])
        if not self.in_pieces:
            found = self._exact_information(model, along, block)
            return found.matrix, found.scores.sum(0)
        gradient, windows, states = pieces.gradient_and_windows(model, block)
        fisher = sensitivities.information(model, along, windows, states, _LONGEST_CHUNK).matrix
        return fisher * count_samples([block]) / xp.maximum(count_samples([windows]), 1), _along(along, gradient)

    def _exact_information(self, model: FilterModel, along: FilterModel, block: Row) -> Information:
        rows, lanes = len(block.outputs), min(block.outputs.shape[2], self.data.lanes)
        length = even_split(rows, min(max(rows * lanes // _LEAST_CHUNKS, 1), _LONGEST_CHUNK))
        if _is_at_hand(block) and work(block, len(along.A), len(model.A)) <= _MOST_WORK_AT_ONCE:
            return sensitivities.information(model, along, block, self.filtered(model, block).states, length)
        return passes.information(model, along, block, self._same_gaps, length, self.data.mesh)

    def _approximate_run(self, model: FilterModel, block: Row, k: int, most_broken: float) -> Run | None:
        """Give the settled filter's run, if the whole filter's information on k unknowns is dear and gaps are few."""
        if not can_settle(model, block) or work(block, k, len(model.A)) <= _MOST_WORK_AT_ONCE:
            return None
        if (broken := broken_share(block)) > most_broken:
            return None
        if broken:
            # The gaps are filled with what the whole filter expects there.
            expected = outputs_of(model, self.filtered(model, block).states.mean, block)
            block = block._replace(outputs=xp.where(block.measured, block.outputs, expected))
        return Run.of(model, block)


def work(block: Row, k: int, n: int) -> int:
    """Measure what the whole filter's information on k unknowns of n states costs: a covariance each, at each row."""
    rows, _, lanes = block.outputs.shape
    return rows * lanes * k * n**2


def _is_at_hand(block: Row) -> bool:
    """Tell whether NumPy may make the passes, which need float64. It has no part in a trace or on a mesh."""
    return on_numpy() and isinstance(block.outputs, np.ndarray) and block.outputs.dtype == np.float64


def can_settle(model: FilterModel, block: Row) -> bool:
    """Tell whether the noise is constant, and NumPy may run the settled filter."""
    return _is_at_hand(block) and not model.noises and model.reduced_C is None


def _exact_run(model: FilterModel, block: Row) -> Run | None:
    if not can_settle(model, block) or broken_share(block):
        return None
    return Run.of(model, block)


def _has_long_trials(model: FilterModel, block: Row) -> bool:
    if not _is_at_hand(block):
        return False
    return bool(block.measured.sum() >= _VALUES_PER_STATE * len(model.A) * np.count_nonzero(trial_lengths(block)))


def _along(slopes: FilterModel, gradient: FilterModel) -> Any:
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(gradient), strict=True)
    return sum(np.tensordot(slope, part, part.ndim) for slope, part in pairs)


@at_once(lambda unknowns, point, *_: len(point) <= _MOST_STEPPED_UNKNOWNS)
def _pulled_back(unknowns: Parametrisation, point: Vector, by_vector: Vector, by_model: FilterModel) -> Vector:
    """Turn the gradients for the unfactored vector and for the model into one for the point."""

    def both(point: Vector) -> tuple[Vector, FilterModel]:
        vector = unknowns.unfactored(point)
        return vector, unknowns.model(vector)

    return with_pull_back(both, point)[1]((by_vector, by_model))
