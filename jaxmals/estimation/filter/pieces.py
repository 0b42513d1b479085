"""The filter on overlapping pieces of long trials, side by side.

A compiled loop over one lane pays for each small operation, and not for arithmetic. But a filter forgets. So each piece
begins with a vague belief, and has a lead-in of rows that are measured but not scored. The result is a sound likelihood
for a search in any case, and it is the exact one if the filter has forgotten that belief by the end of the lead-in.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import collapse
from jaxmals._core.backend import compiled
from jaxmals._core.blocks import ceil_div
from jaxmals.estimation.filter.passes import Filtered, differentiated
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row

# Eight lanes fill a processor's registers. A lead-in of 96 rows forgets a mode that decays by a tenth at each step.
_LANES, _LEAD_IN = 8, 96
# Shorter pieces would spend too much on their lead-in, and a short trial is quick as it is.
_SHORTEST = 4 * _LEAD_IN
# The data have unit variance, but a state that the sensors hardly see may be far larger.
_VAGUE = 1e4
# The pieces are exact if their lead-ins end with the innovations of the pieces before, to this share of a deviation.
_SAME_INNOVATION = 1e-4
_COMPARED_ROWS = 8
# A search's curvature comes from one in so many rows. Its quasi-Newton steps make up for the rest.
_CURVATURE_THINNING = 4


def n_pieces(block: Row) -> int:
    """Say into how many pieces each trial is cut."""
    rows, _, lanes = block.outputs.shape
    return max(min(_LANES // lanes, rows // _SHORTEST), 1)


def loss_and_gradient(model: FilterModel, block: Row) -> tuple[Array, FilterModel]:
    """Give the negative log-likelihood of the scored rows, and its gradient for each array of the model."""
    return _on_pieces(model, *_cut(block))[:2]


def filtered(model: FilterModel, block: Row) -> Filtered:
    """Join the scored rows of the pieces into whole trials."""
    return jax.tree.map(lambda series: _joined(series, block), _on_pieces(model, *_cut(block))[2])


def are_exact(model: FilterModel, block: Row) -> bool:
    """Tell whether each piece has caught up with the one before it when its lead-in ends."""
    pieces, scored = _cut(block)
    lanes = block.outputs.shape[2]
    errors, variances = _on_pieces(model, pieces, scored)[2].innovations
    earlier = np.s_[-_COMPARED_ROWS:, :, :-lanes]
    later = np.s_[_LEAD_IN - _COMPARED_ROWS : _LEAD_IN, :, lanes:]
    of_errors = np.abs(errors[later] - errors[earlier]) / np.sqrt(variances[earlier])
    of_variances = np.abs(variances[later] / variances[earlier] - 1)
    # A sensor that is silent there shows nothing, which must not pass for agreement.
    shown = pieces.measured[later].any(0) | ~scored[:, lanes:].any(0)
    return bool(shown.all() and np.maximum(of_errors, of_variances).max() < _SAME_INNOVATION)


def gradient_and_windows(model: FilterModel, block: Row) -> tuple[FilterModel, Row, Gaussian]:
    """Give what a curvature needs from one pass: the gradient, and windows with their filtered states.

    The windows are some rows of each piece, as lanes. They stand for the whole block.
    """
    _, gradient, found = _on_pieces(model, *_cut(block))
    states = jax.tree.map(lambda series: _joined(series, block), found.states)
    count, length = n_pieces(block), _length(block)
    times = np.arange(max(length // _CURVATURE_THINNING, _LEAD_IN))[:, None] + length * np.arange(count)
    block, states = jax.tree.map(lambda series: _side_by_side(series, times), (block, states))
    # The filter's belief before a window's first row is not known, unless that is the trial's first.
    block.measured[0, :, block.outputs.shape[2] // count :] = False
    return gradient, block, states


def _side_by_side(series: Any, times: Int[Any, "row piece"]) -> Any:
    padded = np.pad(series, [(0, max(times.max() + 1 - len(series), 0))] + [(0, 0)] * (series.ndim - 1))
    return collapse(np.moveaxis(padded[times], 1, -2), -2)


def _length(block: Row) -> int:
    """Count the rows that each piece scores. The first one also scores those in the place of a lead-in."""
    return ceil_div(len(block.outputs) - _LEAD_IN, n_pieces(block))


def _cut(block: Row) -> tuple[Row, Any]:
    """Give the pieces as lanes, with all the first ones first, and the rows that they score."""
    count, length = n_pieces(block), _length(block)
    times = np.arange(_LEAD_IN + length)[:, None] + length * np.arange(count)
    pieces = jax.tree.map(lambda series: _side_by_side(series, times), block)
    own = (np.arange(len(times))[:, None] >= _LEAD_IN) | (np.arange(count) == 0)
    return pieces, np.repeat(own, block.outputs.shape[2], axis=1) & pieces.measured.any(1)


def _joined(series: Float[Any, "time ... pieces*lanes"], block: Row) -> Float[Any, "row ... lanes"]:
    by_piece = np.moveaxis(series.reshape(*series.shape[:-1], n_pieces(block), -1), -2, 0)
    return np.concatenate([by_piece[0, :_LEAD_IN], *by_piece[:, _LEAD_IN:]])[: len(block.outputs)]


@compiled()
def _on_pieces(model: FilterModel, pieces: Row, scored: Array) -> tuple[Array, FilterModel, Filtered]:
    def with_vague_starts(model: FilterModel) -> FilterModel:
        shared = model.shared()
        vague = _VAGUE * jnp.eye(len(model.A), dtype=model.A.dtype)[..., None] * ~scored[:_LEAD_IN].any(0)
        return shared._replace(initial=shared.initial._replace(covariance=shared.initial.covariance + vague))

    return differentiated(with_vague_starts, model, pieces, pieces.measured & scored[:, None])
