"""Fisher's information from the settled predictor, at a cost that hardly depends on the number of unknowns.

With the signals w = (x̂, u, 1, e), any change of the model changes the predictor by

    δx̂⁺ = F δx̂ + G w,    δe = −C δx̂ − H w,    δS constant.

So the sums over the data are made for the entries of G and H, which are few, and only then turned into the unknowns.
The gain's own way to its settled value is left out, which makes this an approximation for the first rows of a trial.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.blocks import block_budget, ceil_div
from jaxmals._core.linalg import clip_to_psd, or_zeros
from jaxmals.estimation.filter.passes import Information
from jaxmals.estimation.filter.settled.gain import recurrence, times
from jaxmals.estimation.filter.settled.run import Run
from jaxmals.filtering.kalman import FilterModel, Row

# The curvature for a search is summed over evenly spaced chunks, with about this many multiplications in all. But it
# takes so many values for each column of its Jacobian in any case.
_WORK_FOR_CURVATURE, _LEAST_VALUES_PER_COLUMN = 2**30, 8
# Error bars need the scores of at least so many chunks.
_LEAST_CHUNKS = 192


class _Changes(NamedTuple):
    """How each of k unknowns changes the predictor.

    `coefficients` are the entries of G, after the mean of the first state, and then those of H. The
    `innovations` are the changes of their whitened covariance, and `excess` those of Δ.
    """

    coefficients: Float[Any, "k column"]
    innovations: Float[Any, "k p p"]
    excess: Float[Any, "k n n"]


class _Sums(NamedTuple):
    """Sums over the rows, of the Jacobian J of the whitened errors e by the coefficients."""

    gram: Float[Any, "column column"]
    by_start: Float[Any, "lanes n column"]
    scores: Float[Any, "lanes chunk column"]
    squares: Float[Any, "lanes chunk p p"]
    counts: Float[Any, "lanes chunk"]


def curvature_of(run: Run, slopes: FilterModel, block: Row) -> Float[Any, "k k"]:
    """Approximate the information along these slopes of the model, for a search. Only whole rows count."""
    run, counted = run.smoothed().run, block.measured.all(1)
    changes, n = _changes(run, slopes), len(run.gain.F)
    columns, values = changes.coefficients.shape[1], run.errors.size
    affordable = max(_WORK_FOR_CURVATURE // columns**2, _LEAST_VALUES_PER_COLUMN * columns)
    stride = max(values // affordable, 1)
    sums = _sums(run, counted, _rows_at_a_time(run), stride)

    # Where Δ is negative, the first rows count for more, which with precise sensors decides B and the first state. But
    # only sums that count no row twice are sure to keep I + GΔ regular then.
    excess = run.excess if stride == 1 else clip_to_psd(run.excess)
    grams = sums.by_start[..., :n]
    shrinking = xp.linalg.inv(np.eye(n) + grams @ excess)
    matrix = _matrix(sums, changes, excess @ shrinking, counted[: len(run.errors)].sum())
    # The spread of the first states is seen through their estimates, whose mean precision stands for that of each.
    of_spread = np.mean(shrinking @ grams, axis=0) @ changes.excess
    return matrix + len(grams) / 2 * collapse(of_spread, 1) @ collapse(of_spread.mT, 1).T


def information_of(run: Run, slopes: FilterModel, block: Row) -> Information:
    """Find the information and the scores for error bars, as if nothing were known of any trial's first state.

    That forgoes about n values of each trial, and leaves an exact zero for a change of the state's basis.
    """
    run, counted = run.smoothed().run, block.measured.all(1)
    changes, (n, p) = _changes(run, slopes), run.gain.K.shape
    length = min(_rows_at_a_time(run), ceil_div(len(counted) * len(run.lengths), _LEAST_CHUNKS))
    sums = _sums(run, counted, length, stride=1)
    start_covariances = xp.linalg.pinv(sums.by_start[..., :n], hermitian=True)
    of_errors = sums.scores - sums.scores[..., :n] @ start_covariances @ sums.by_start
    of_variances = (sums.counts[..., None, None] * np.eye(p) - sums.squares) / 2
    scores = times(collapse(of_variances, 2), collapse(changes.innovations, 1).T)
    scores = scores - times(of_errors, changes.coefficients.T)
    matrix = _matrix(sums, changes, start_covariances, sums.counts.sum())
    # Blocks have one shape, however long their trials are.
    padding = [(0, 0), (0, ceil_div(len(counted), length) - scores.shape[1])]
    per_chunk = xp.pad(sums.counts, padding), xp.pad(scores, [*padding, (0, 0)])
    return Information(matrix, *(collapse(part, 0, 2) for part in per_chunk))


def _matrix(
    sums: _Sums, changes: _Changes, start_covariances: Float[Any, "lanes n n"], n_samples: Any
) -> Float[Any, "k k"]:
    """Add the information of the errors, less what an uncertain first state can explain, to that of their variance."""
    gram = sums.gram - collapse(sums.by_start, 0, 2).T @ collapse(start_covariances @ sums.by_start, 0, 2)
    of_variances = collapse(changes.innovations, 1)
    return changes.coefficients @ gram @ changes.coefficients.T + n_samples / 2 * of_variances @ of_variances.T


def _changes(run: Run, slopes: FilterModel) -> _Changes:
    (P, K, F, whitening), C = run.gain, run.model.C
    by_direct = or_zeros(slopes.D, (len(slopes.A), len(C), slopes.B.shape[2]), P.dtype)
    H = np.concatenate([slopes.C, by_direct, slopes.output_offset[..., None]], axis=2)
    G = np.concatenate([slopes.A, slopes.B, slopes.offset[..., None]], axis=2) - K @ H
    by_F, by_V = G[..., : len(F)], slopes.sensor_covariance

    # P = F P Fᵀ + K V Kᵀ + W is least at the best K, so K counts as fixed. Its change is summed by doubling.
    by_P = times(by_F, P @ F.T)
    by_P = by_P + by_P.mT + K @ times(by_V, K.T) + slopes.additive_covariance
    for doubling in range((len(run.powers) - 1).bit_length()):
        leap = run.powers[2**doubling]
        by_P = by_P + times(times(by_P, leap.T).mT, leap.T)
    by_cross = times(by_P, C.T) + P @ slopes.C.mT
    by_S = C @ by_cross + times(slopes.C, P @ C.T) + by_V
    by_whitened_K = times(times(by_F, P @ C.T) + F @ by_cross - K @ by_V, whitening.T)

    G = np.concatenate([slopes.initial.mean[..., None], G, by_whitened_K], axis=2)
    coefficients = np.hstack([collapse(G.mT, 1), collapse(whitening @ H, 1)])
    return _Changes(coefficients, whitening @ times(by_S, whitening.T), slopes.initial.covariance - by_P)


def _rows_at_a_time(run: Run) -> int:
    (n, p), (lanes, m) = run.gain.K.shape, run.inputs.shape[1:]
    return max(2 * block_budget() // (lanes * p * n * (n + m + p + 2)), 1)


def _sums(run: Run, counted: Bool[Any, "time lanes"], length: int, stride: int) -> _Sums:
    """Go through the first chunk of this length, and every `stride`-th one after it, which stands for the others."""
    (n, p), (lanes, m) = run.gain.K.shape, run.inputs.shape[1:]
    columns = n * (n + m + p + 2) + p * (n + m + 1)
    gram, by_start, per_chunk = np.zeros((columns, columns)), np.zeros((lanes, n, columns)), []
    for rows, jacobian in _jacobians(run, length, stride):
        weights = counted[rows].T[..., None] * (stride if rows.start else 1) ** 0.5
        jacobian *= weights[..., None]
        errors, by_lane = weights * run.errors[rows].swapaxes(0, 1), collapse(jacobian, 1, 3)
        flat = collapse(by_lane, 0, 2)
        gram += flat.T @ flat
        by_start += by_lane[..., :n].mT @ by_lane
        scores = (collapse(errors, 1)[:, None] @ by_lane)[:, 0]
        per_chunk.append((scores, errors.mT @ errors, np.sum(weights[..., 0] ** 2, axis=1)))
    return _Sums(gram, by_start, *(np.stack(part, 1) for part in zip(*per_chunk, strict=True)))


def _jacobians(run: Run, length: int, stride: int) -> Iterator[tuple[slice, Float[Any, "lanes time p column"]]]:
    """Give some chunks of rows, with minus the derivatives of their whitened errors by the coefficients.

    An entry G[i, j] moves error c by Σ Z[t − 1 − s][c, i] w[s][j]. Since Z[t + 1] = Z[t] F, that is a recurrence too.
    """
    F, (rows, lanes, p) = run.gain.F, run.errors.shape
    regressors = np.concatenate([run.states, run.inputs, run.live], axis=2)
    # The first signal is an impulse before the first row, through which the first state's mean acts.
    signals = np.pad(np.concatenate([regressors, run.errors], axis=2)[:-1], [(1, 0), (0, 0), (1, 0)])
    signals[0, :, 0] = 1
    last, leap = np.zeros((lanes, p, signals.shape[2], len(F))), np.linalg.matrix_power(F, length)
    for number, start in enumerate(range(0, rows, length)):
        chunk = slice(start, min(start + length, rows))
        if number and (number - 1) % stride:
            recent = signals[chunk][::-1][: len(run.responses)]
            last = times(last, leap) + np.tensordot(recent, run.responses[: len(recent)], (0, 0)).swapaxes(1, 2)
            continue
        forcing = signals[chunk, :, None, :, None] * run.responses[0][:, None]
        forcing[0] += times(last, F)
        by_G = recurrence(forcing, F)
        by_H = np.eye(p)[:, :, None] * regressors[chunk, :, None, None]
        last = by_G[-1]
        yield chunk, np.concatenate([collapse(by_G, 3).swapaxes(0, 1), collapse(by_H, 3).swapaxes(0, 1)], axis=3)
