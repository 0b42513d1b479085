"""The exact likelihood of unbroken trials, from a predictor whose gain is constant from the first row on.

Such a predictor takes the first state to have the settled covariance P. The model's own is P + Δ, so each trial begins
with a further shift δ of covariance Δ. That adds Z[t] δ to the whitened innovations, with Z[t] = whitening C Fᵗ, and
is integrated out as in any linear regression. The formulas hold even if Δ is not positive.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmals._core.backend import xp
from jaxmals._core.linalg import diagonal
from jaxmals.estimation.filter.passes import Filtered
from jaxmals.estimation.filter.settled.gain import Gain, powers, recurrence, settled_gain, times
from jaxmals.filtering.kalman import FilterModel, Gaussian, Innovations, Row, more_to_come


def trial_lengths(block: Row) -> Int[Any, " lanes"]:
    """Count each trial's rows, up to its last measurement."""
    return np.asarray(more_to_come(block).sum(0) + block.measured.any((0, 1)))


def broken_share(block: Row) -> float:
    """Give the share of the trials' rows that lack an output or an input."""
    broken = ~block.measured.all(1)
    if block.input_variance is not None:
        broken |= block.input_variance.any(1) & more_to_come(block)
    lengths = trial_lengths(block)
    return np.sum(broken & (np.arange(len(broken))[:, None] < lengths)) / max(lengths.sum(), 1)


class Run(NamedTuple):
    """The predictor's `states` and whitened `errors` on some trials, for δ = 0. Errors after a trial's end are zero.

    `powers` holds Fᵗ, and `responses` Z[t], for as long as a start is remembered. `grams[t]` sums ZᵀZ before row t.
    """

    model: FilterModel
    gain: Gain
    lengths: Int[Any, " lanes"]
    inputs: Float[Any, "time lanes m"]
    states: Float[Any, "time lanes n"]
    errors: Float[Any, "time lanes p"]
    powers: Float[Any, "lag n n"]
    responses: Float[Any, "lag p n"]
    grams: Float[Any, "lag+1 n n"]

    @classmethod
    def of(cls, model: FilterModel, block: Row) -> "Run | None":
        """Take every row of a trial as recorded. The result is None if the filter does not settle."""
        if (gain := settled_gain(model)) is None:
            return None
        lengths = trial_lengths(block)
        rows = max(lengths.max(), 1)
        inputs, outputs = (np.ascontiguousarray(series[:rows].mT) for series in (block.inputs, block.outputs))
        of_state = outputs - model.output_offset - (0 if model.D is None else times(inputs, model.D.T))
        forcing = times(inputs, model.B.T) + model.offset + times(of_state, gain.K.T)
        first = np.broadcast_to(model.initial.mean, forcing[:1].shape)
        live = _live(rows, lengths)
        states = np.where(live, recurrence(np.concatenate([first, forcing[:-1]]), gain.F.T), 0)
        errors = live * times(of_state - times(states, model.C.T), gain.whitening.T)

        table = powers(gain.F, rows)
        responses = gain.whitening @ model.C @ table
        grams = np.concatenate([0 * table[:1], np.cumsum(responses.mT @ responses, axis=0)])
        return cls(model, gain, lengths, inputs, states, errors, table, responses, grams)

    @property
    def live(self) -> Bool[Any, "time lanes 1"]:
        return _live(len(self.errors), self.lengths)

    @property
    def excess(self) -> Float[Any, "n n"]:
        """Δ, by which the covariance of the first state exceeds the settled one."""
        return self.model.initial.covariance - self.gain.P

    def gram_of(self, rows: Int[Any, "*stack"]) -> Float[Any, "*stack n n"]:
        """Give the information on δ that so many first rows hold."""
        return self.grams[np.clip(rows, 0, len(self.powers))]

    def smoothed(self) -> "Smoothed":
        """Run each trial again from its most likely first state."""
        memory = len(self.powers)
        widening = np.eye(len(self.excess)) + self.gram_of(self.lengths) @ self.excess
        evidence = np.tensordot(self.errors[:memory], self.responses, ([0, 2], [0, 1]))
        pulls = xp.linalg.solve(widening, evidence[..., None])[..., 0]
        shifts = pulls @ self.excess

        states, errors, live = self.states.copy(), self.errors.copy(), self.live[:memory]
        states[:memory] += live * times(self.powers, shifts.T).mT
        errors[:memory] -= live * times(self.responses, shifts.T).mT
        signs, logarithms = np.linalg.slogdet(widening)
        constant = np.sum(math.log(2 * math.pi) - 2 * np.log(diagonal(self.gain.whitening)))
        loss = (np.sum(errors**2) + np.sum(shifts * pulls) + logarithms.sum() + constant * self.lengths.sum()) / 2
        return Smoothed(self._replace(states=states, errors=errors), pulls, loss + np.log(signs.min()))

    def filtered(self, rows: int) -> Filtered:
        """Give what the Kalman filter gives, padded to so many rows. At each row it knows δ from the earlier ones."""
        model, memory, C = self.model, len(self.powers), self.model.C
        spreads = self.excess @ xp.linalg.inv(np.eye(len(self.excess)) + self.grams[:-1] @ self.excess)
        evidence = self.errors[:memory] @ self.responses
        drifts = (np.cumsum(evidence, axis=0) - evidence) @ (self.powers @ spreads).mT
        means, errors = self.states.copy(), times(self.errors, xp.linalg.inv(self.gain.whitening).T)
        means[:memory] += drifts
        errors[:memory] -= times(drifts, C.T)

        # The last covariance is the settled one, which serves all later rows.
        predicted = self.gain.P + np.concatenate([self.powers @ spreads @ self.powers.mT, 0 * spreads[:1]])
        roots = xp.linalg.cholesky(C @ predicted @ C.T + model.sensor_covariance)
        whitening = xp.linalg.inv(roots)
        corrections = whitening @ C @ predicted
        own = np.minimum(np.arange(rows), memory)
        padding = [(0, rows - len(errors)), (0, 0), (0, 0)]
        live, deviations = _live(rows, self.lengths), diagonal(roots)[own, None]
        surprises = xp.where(live, np.pad(errors, padding) @ whitening[own].mT, 0)
        means = xp.where(live, np.pad(means, padding) + surprises @ corrections[own], 0)
        return Filtered(
            Innovations((surprises * deviations).mT, xp.where(live, deviations**2, 1).mT),
            Gaussian(means.mT, (predicted - corrections.mT @ corrections)[own, ..., None]),
        )


def _live(rows: int, lengths: Int[Any, " lanes"]) -> Bool[Any, "time lanes 1"]:
    return (np.arange(rows)[:, None] < lengths)[..., None]


class Smoothed(NamedTuple):
    """The `run` from each trial's most likely δ, which is Δ times its `pull`, and the negative log-likelihood."""

    run: Run
    pulls: Float[Any, "lanes n"]
    loss: Float[Any, ""]
