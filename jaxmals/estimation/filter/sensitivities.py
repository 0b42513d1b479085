"""Fisher's information of the whole filter on NumPy, which spares a small fit the wait for a compiler.

It is the pass `passes.information`, with the filter's step differentiated by hand. Given the filter's own states, the
change of the next belief is linear in that of the present one and of the model. Those maps are made for many rows at
once, which leaves one product for each row to the loop over time.

Arrays have the axes (sample, ..., direction). A name that begins with `d_` is a derivative along each direction.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmals import algebra
from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.blocks import block_budget
from jaxmals._core.loops import picked
from jaxmals._core.symmetric import half_indices, half_positions, half_size, multiplicity
from jaxmals.estimation.filter.passes import Information
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row


class _Point(NamedTuple):
    """What the filter had at each sample. A channel that was not measured has no part in `whitening`."""

    row: Row
    before: Gaussian
    after: Gaussian
    whitening: Float[Any, "sample p p"]
    surprises: Float[Any, "sample p"]


def information(model: FilterModel, slopes: FilterModel, block: Row, states: Gaussian, length: int) -> Information:
    """Sum Fisher's information along some slopes of the model, given the filtered `states`.

    The scores are summed over chunks of this `length`.
    """
    (rows, _, lanes), (k, n, _) = block.outputs.shape, slopes.A.shape
    size, goes_on = n + half_size(n), kalman.more_to_come(block)
    used = int(goes_on.any(1).sum()) + 1
    points = _points(model, *picked((block, states), slice(used)))

    # The first directions each move one entry of the belief, and so give the step's Jacobian. The slopes follow.
    units = xp.eye(size, size + k)
    d_belief = Gaussian(units[:n], units[n:][half_positions(n)])
    d_model = jax.tree.map(
        lambda slope: np.moveaxis(np.concatenate([np.zeros((size, *slope.shape[1:])), slope]), 0, -1), slopes
    )
    change = np.hstack([slopes.initial.mean, algebra.half_vec(slopes.initial.covariance)]).T

    matrix, scores = xp.zeros((k, k)), np.zeros((rows, lanes, k))
    batch = max(block_budget() // (lanes * (size + k) * 2 * size), 1)
    for start in range(0, used, batch):
        chunk = slice(start, min(start + batch, used))
        point = picked(points, slice(chunk.start * lanes, chunk.stop * lanes))
        d_after, d_seen = _measured(model, d_model, d_belief, point)
        steps = _advanced(model, d_model, d_after, point).reshape(-1, lanes, size, size + k)
        steps[~goes_on[chunk]] = 0
        changes = np.empty((len(steps), lanes, size, k))
        for time, step in enumerate(steps):
            changes[time] = change
            change = step[..., :size] @ change + step[..., size:]

        sensitivities = d_seen[..., :size] @ collapse(changes, 0, 2) + d_seen[..., size:]
        flat = collapse(sensitivities, 0, 2)
        matrix += flat.T @ flat
        misfits = np.hstack([point.surprises, (1 - point.surprises**2) / 2**0.5])
        scores[chunk] = (misfits[:, None] @ sensitivities).reshape(-1, lanes, k)
    per_row = block.measured.any(1).astype(float), scores
    per_chunk = (xp.asarray(np.add.reduceat(part, np.arange(0, rows, length))) for part in per_row)
    return Information(matrix, *(collapse(part.swapaxes(0, 1), 0, 2) for part in per_chunk))


def _points(model: FilterModel, block: Row, after: Gaussian) -> _Point:
    shared, (_, n, lanes) = model.shared(), after.mean.shape
    after = Gaussian(after.mean, xp.broadcast_to(after.covariance, (len(after.mean), n, n, lanes)))
    following = kalman.at_each_row(functools.partial(kalman.advance, shared), after, block)
    before = jax.tree.map(
        lambda first, later: np.concatenate([np.broadcast_to(first, later[:1].shape), later[:-1]]),
        shared.initial,
        following,
    )
    expected = kalman.at_each_row(functools.partial(kalman.outputs, shared), before, block)
    row, before, after, expected = jax.tree.map(
        lambda series: collapse(np.moveaxis(series, -1, 1), 0, 2), (block, before, after, expected)
    )
    both = row.measured[:, None] & row.measured[..., None]
    whitening = both * xp.linalg.inv(xp.linalg.cholesky(np.where(both, expected.covariance, np.eye(len(model.C)))))
    errors = np.where(row.measured, row.outputs - expected.mean, 0)
    return _Point(row, before, after, whitening, (whitening @ errors[..., None])[..., 0])


def _measured(model: FilterModel, d: FilterModel, d_belief: Gaussian, point: _Point) -> tuple[Gaussian, Any]:
    """Differentiate `kalman.measure`. Also give ∂e / √s and ∂s / s√2, for each innovation e of variance s."""
    row, (x, P), _, whitening, surprises = point
    (d_x, d_P), C = d_belief, model.C
    d_error = -(C @ d_x + d.output_offset + _applied(d.C, x))
    d_noise = d.sensor_covariance
    if model.D is not None:
        d_error = d_error - _applied(d.D, row.inputs)
        if row.input_variance is not None:
            d_noise = (
                d_noise + _symmetrised(_applied(d.D, model.D * row.input_variance[:, None]))[:, half_positions(len(C))]
            )
    if model.reduced_C is not None:
        d_own = Gaussian(d_x + d.state_origin, d_P[half_indices(len(d_P))])
        d_spread = _spread(model.reduced_C, d.reduced_C, Gaussian(x + model.state_origin, P), d_own)
        d_noise = d_noise + d_spread[:, half_positions(len(C))]

    # The outputs have the covariance `cross` with the state, and S with themselves.
    cross = C @ P
    d_cross = _left(C, d_P) + _applied(d.C, P).swapaxes(1, 2)
    d_S = C @ d_cross + _applied(d.C, cross) + d_noise
    d_cross, d_error = _left(whitening, d_cross), whitening @ d_error
    d_S, gain = whitening[:, None] @ _left(whitening, d_S), (whitening @ cross).mT
    weights = surprises[:, None]

    d_mean = d_x + _left(weights, d_cross)[:, 0] + gain @ (d_error - _left(weights, d_S)[:, 0])
    d_covariance = d_P[half_indices(len(d_P))] - _symmetrised(_left(gain, d_cross - gain[:, None] / 2 @ d_S))
    # The filter takes the channels in turn, so each one's error is what the earlier ones leave of it.
    earlier = np.tri(len(C), k=-1) * weights
    d_innovations = d_error - (earlier[:, :, None] @ d_S)[:, :, 0]
    d_variances = d_S[:, *np.diag_indices(len(C))] / 2**0.5
    return Gaussian(d_mean, d_covariance), np.concatenate([d_innovations, d_variances], axis=1)


def _advanced(model: FilterModel, d: FilterModel, d_after: Gaussian, point: _Point) -> Any:
    """Differentiate `kalman.advance`. The result holds the mean, and then half of the covariance."""
    row, (x, P), (n, m) = point.row, point.after, model.B.shape
    d_mean = model.A @ d_after.mean + _applied(d.A, x) + _applied(d.B, row.inputs) + d.offset
    d_covariance = algebra.reduced_kron(model.A) @ d_after.covariance + _symmetrised(_applied(d.A, model.A @ P))
    d_covariance += d.additive_covariance[half_indices(n)]

    # The noise multiplies z = (x, u), measured from its origin. The input is uncertain only where it was bridged.
    mean = xp.hstack([x + model.state_origin, row.inputs + model.input_origin])
    covariance = np.pad(P, [(0, 0), (0, m), (0, m)])
    if row.input_variance is not None:
        d_covariance += _symmetrised(_applied(d.B, model.B * row.input_variance[:, None]))
        covariance[:, n:, n:] = row.input_variance[:, None] * np.eye(m)
    for side, reduced in model.noises.items():
        own = side.of(n)
        d_own = Gaussian(d_after.mean + d.state_origin, d_after.covariance) if not own.start else None
        d_covariance += _spread(
            reduced, d.noises[side], Gaussian(mean[:, own], xp.asarray(covariance[:, own, own])), d_own
        )
    return np.concatenate([d_mean, d_covariance], axis=1)


def _spread(reduced: Any, d_reduced: Any, z: Gaussian, d_state: Gaussian | None) -> Any:
    """Differentiate half of E[M̄ z zᵀ M̄ᵀ]. With a `d_state`, z begins with the state, and its covariance is halved."""
    total = _applied(d_reduced, algebra.half_vec(z.covariance + z.mean[:, None] * z.mean[..., None]))
    if d_state is None:
        return total
    n, positions = d_state.mean.shape[-2], half_positions(z.mean.shape[1])
    by_entry = (reduced / multiplicity(len(positions), reduced.dtype))[:, positions[:n]]
    by_mean = 2 * np.tensordot(z.mean, by_entry, (1, 2))
    return total + by_mean @ d_state.mean + reduced[:, positions[half_indices(n)]] @ d_state.covariance


def _applied(d_matrix: Float[Any, "i j k"], vectors: Float[Any, "... j"]) -> Float[Any, "... i k"]:
    return np.tensordot(vectors, d_matrix, (-1, 1))


def _left(matrix: Float[Any, "... i j"], d: Float[Any, "... j l k"]) -> Float[Any, "... i l k"]:
    product = matrix @ collapse(d, -2)
    return product.reshape(*product.shape[:-1], *d.shape[-2:])


def _symmetrised(d: Float[Any, "sample n n k"]) -> Float[Any, "sample half_n k"]:
    """Give half of d + dᵀ."""
    i, j = half_indices(d.shape[1])
    return d[:, i, j] + d[:, j, i]
