"""The screen for faults of the recording that would decide a fit by themselves.

A fit cannot be trusted to show its own outliers, since it bends to them. So a rough pilot model is fitted to the
bulk of the data, and every transition is judged against that. docs/methods/checks.md describes the rules.
"""

from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import collapse, largest, stop_gradient
from jaxmals._core.backend import at_once, few_numbers, is_concrete, traced_once, xp
from jaxmals._core.blocks import materialise_large, rows, scan_blocks
from jaxmals._core.devices import Across
from jaxmals._core.linalg import matmul
from jaxmals._core.loops import repeat, when
from jaxmals._core.records import Record
from jaxmals.estimation.core.pilot import (
    Bulk,
    Pilot,
    ScaledTransitions,
    fit_pilot,
    gross_limits,
    judge_transitions,
    pilot_sample,
    weigh_jumps,
)
from jaxmals.filtering.signals import held
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.shards import on_each_shard
from jaxmals.model.transitions import TransitionTable, block_size

_MOST_LISTED = 100
# Distances from a channel's median, in units of the distance within which three quarters of its samples lie.
_FAR, _ABSURD = 8.0, 100.0
# In standard deviations. A residual this large that leads to a far state is gross, however heavy the tails.
_GROSS_IF_FAR = 50.0
# Twice the logarithm of odds of a thousand to one.
_STRONG_EVIDENCE = 14.0
# So few samples, and so small a share of all, that they are no part of the experiment's design.
_FEW, _LONE_SHARE, _RARE_SHARE = 3, 0.02, 0.005
# A value is a suspect only if it is this share as far out as the farthest of its row.
_LEADING_SHARE = 0.25
# With fewer samples than this for each of its coefficients, the pilot cannot judge.
_SAMPLES_PER_COEFFICIENT = 5
# A true jump shows in the next state by at least this share of what the mean dynamics carry on, though they are noisy.
_LEAST_TRACE = 0.1
# A jump that cannot be followed up is taken for true unless it is this many times as large as any that was.
_BEYOND_PRECEDENT = 3
# A burst of wrong values is followed back over this many samples.
_LONGEST_BURST = 16


class Outliers(Record):
    """The faults of the recording that would decide a fit by themselves, and whether they were `dropped`.

    The worst hundred have a row of `places`, (rollout, step, channel) with the inputs counted after the states, and
    an entry of `values`. Rows beyond `count` hold −1. With `inputs_kept`, only the readings were dropped.
    """

    count: Int[Array, ""]
    places: Int[Array, "100 3"]
    values: Float[Array, " 100"]
    dropped: Bool[Array, ""]
    inputs_kept: Bool[Array, ""] | None = None

    @property
    @at_once()
    def kept(self) -> Bool[Array, ""]:
        """Whether any are in the fit."""
        return (self.count > 0) & xp.logical_not(self.dropped)


def drops_outliers(choice: bool | None, rollouts: Rollouts) -> bool:
    """Tell whether to drop them. The screen comes before the fit, so an open choice needs no second one."""
    return is_concrete(rollouts) if choice is None else bool(choice)


def find_outliers(
    table: TransitionTable, recorded: Bool[Array, "n rows"] | None = None
) -> tuple[Bool[Array, "n+m rows"], Outliers]:
    """A mask of the outliers among the table's values, and the list of the worst.

    States that were not `recorded` are only filled in, and never listed.
    """
    return _find_outliers(stop_gradient(table), recorded)


@traced_once
def _find_outliers(table: TransitionTable, recorded: Bool[Array, "n rows"] | None) -> tuple[Array, Outliers]:
    values, live, n, devices = table.values, table.live, table.n_states, table.devices
    channels, total = values.shape

    # 1. Find the bulk of each channel.
    centre, picked, real = pilot_sample(values, live, devices)
    now, then, real = devices.joined((values[:, picked], values[:, picked + 1], real))
    bulk = Bulk.of(centre, now, real)

    # 2. Fit the pilot to transitions without a far value.
    z, following = bulk.measure(now), bulk.measure(then)[:n]
    ordinary = real & (xp.abs(xp.vstack([z, following])) <= _FAR).all(0)
    pilot = fit_pilot(materialise_large(ScaledTransitions.of(z, following, bulk.origin)), ordinary, bulk.origin[:n])

    # 3. Judge every transition by it.
    def judge(indices: Int[Array, " batch"], fresh: Bool[Array, " batch"]) -> tuple[tuple[Array, Array], Any]:
        z = bulk.measure(rows(values, indices[0], len(indices) + 1, axis=1))
        transitions = materialise_large(ScaledTransitions.of(z[:, :-1], z[:n, 1:], bulk.origin))
        moving = fresh & rows(live, indices[0], len(indices)) & (z[:, :-1] != 0)
        counts = moving.sum(1, dtype=xp.int32), (xp.abs(z) > _FAR).any().astype(xp.int32)
        return counts, materialise_large(judge_transitions(pilot, transitions))

    counts, (scores, evidence) = scan_blocks(judge, total - 1, block_size(total - 1, 32 * channels))
    (n_moves, n_far), n_live = devices.sum(counts), devices.sum(live.sum())
    limits = gross_limits(devices.joined(scores[:, picked]), ordinary, n_live)
    # The few samples of a channel that is otherwise constant alone set its coefficients.
    lone = (n_moves > 0) & (n_moves <= xp.minimum(_FEW, _LONE_SHARE * n_live))

    # 4. Lay each transition that fails on the value most likely to be wrong, unless the plant carries on from that.
    def listed() -> tuple[Array, Outliers]:
        z = bulk.measure(values)
        far = xp.abs(z) > _FAR
        gross = live & (_padded(scores) > xp.where(_next(far[:n]), xp.minimum(limits, _GROSS_IF_FAR), limits))
        causes, jumps = _blame(z, live, gross, _padded(evidence), devices)
        wrong = _not_borne_out(pilot, bulk, z, live, jumps, _previous(_padded(scores)), gross.any(0), devices)
        found = causes | xp.pad(wrong, [(0, channels - n), (0, 0)]) | (lone[:, None] & live & (z != 0))
        everything = found | (far & _same_as_worst(values, z, found, devices))
        if recorded is not None:
            everything = xp.vstack([everything[:n] & recorded, everything[n:]])
        return everything, _listed(values, z, everything, table.rows_per_rollout, devices)

    def none() -> tuple[Array, Outliers]:
        places = xp.full((_MOST_LISTED, 3), -1, xp.int32)
        empty = Outliers(xp.int32(0), places, xp.zeros(_MOST_LISTED, values.dtype), dropped=xp.array(False))
        return xp.zeros(values.shape, bool), empty

    suspicious = (n_far + devices.sum((live[:-1] & (scores > limits)).any().astype(xp.int32)) > 0) | lone.any()
    return when(suspicious & (pilot.n_samples >= _SAMPLES_PER_COEFFICIENT * (channels + 1)), listed, none)


@at_once(
    lambda rollouts, *_, mesh=None, **__: mesh is None and few_numbers(rollouts),
    static=("hold_gaps", "keep_inputs", "mesh"),
)
def screened(
    rollouts: Rollouts, drop_outliers: bool, hold_gaps: bool, *, keep_inputs: bool = False, mesh: Mesh | None = None
) -> tuple[Rollouts, Outliers]:
    """The rollouts, without their outliers if so asked, and the list of these.

    The screen needs whole rows. `hold_gaps` fills in for single channels, as a sensor at a lower rate would leave none.
    """

    def of_shard(shard: Rollouts, drop_outliers: bool) -> tuple[dict[str, Array], Outliers]:
        kept, outliers = _screened(shard, drop_outliers, hold_gaps, keep_inputs)
        return {"states": kept.states, "inputs": kept.inputs}, outliers

    if mesh is None:
        return _screened(rollouts, drop_outliers, hold_gaps, keep_inputs)
    series, outliers = on_each_shard(mesh, of_shard, rollouts, drop_outliers)
    return rollouts._with(**series), outliers


def _screened(rollouts: Rollouts, drop_outliers: bool, hold_gaps: bool, keep_inputs: bool) -> tuple[Rollouts, Outliers]:
    recorded, whole = ~xp.isnan(rollouts.states), rollouts
    if hold_gaps:
        filled = held(rollouts.states.transpose(1, 2, 0))[0].transpose(2, 0, 1)
        whole = rollouts._with(states=xp.where(recorded.any(2, keepdims=True), filled, xp.nan))
    suspect, outliers = find_outliers(TransitionTable.of(whole), collapse(recorded, 0, 2).T)
    dropped = (suspect & drop_outliers).T.reshape(*recorded.shape[:2], -1)
    kept, outliers = _without(rollouts, dropped), outliers.replace(dropped=xp.asarray(drop_outliers))
    if keep_inputs:
        return kept._with(inputs=rollouts.inputs), outliers.replace(inputs_kept=xp.array(True))
    return kept, outliers


def _without(rollouts: Rollouts, mask: Bool[Array, "rollout time+1 n+m"]) -> Rollouts:
    """The rollouts with the marked samples missing."""
    n = rollouts.states.shape[2]
    states = xp.where(mask[:, :, :n], xp.nan, rollouts.states)
    inputs = xp.where(mask[:, :-1, n:], xp.nan, rollouts.inputs)
    return rollouts._with(states=states, inputs=inputs)


def _padded(of_transitions: Float[Array, "k rows-1"]) -> Float[Array, "k rows"]:
    """The last row starts no transition."""
    return xp.pad(of_transitions, [(0, 0), (0, 1)])


def _next(series: Array) -> Array:
    return xp.roll(series, -1, axis=-1)


def _previous(series: Array) -> Array:
    return xp.roll(series, 1, axis=-1)


def _blame(
    z: Float[Array, "n+m rows"],
    live: Bool[Array, " rows"],
    gross: Bool[Array, "n rows"],
    evidence: Array,
    devices: Across,
) -> tuple[Bool[Array, "n+m rows"], Bool[Array, "n rows"]]:
    """Mark the values that what follows them refutes, and the states that jump beyond what led up to them."""
    n, distance = len(gross), xp.abs(z)
    far = distance > _FAR
    # Nothing leads up to an input or a first state, so only what follows can refute it.
    unpredicted = live & ((xp.arange(len(z)) >= n)[:, None] | ~_previous(live))
    # Far values that are common are part of the experiment, unless the mean of the next state contradicts them.
    n_far = devices.sum((far & unpredicted).sum(1, keepdims=True, dtype=xp.int32))
    rare = n_far <= xp.maximum(_FEW, _RARE_SHARE * devices.sum(live.sum()))
    total = evidence[0] + xp.where(rare, evidence[1], 0)
    refuted = total > xp.where(rare & (distance > _ABSURD), -_STRONG_EVIDENCE, _STRONG_EVIDENCE)
    leading = distance >= _LEADING_SHARE * distance.max(0)
    causes = unpredicted & far & leading & (refuted | (gross.any(0) & ~_next(far[:n]).any(0)))

    # A wrong state also fails the transition that starts from it, which says nothing against the state after it.
    arrivals = _previous(gross)
    accounted_for = arrivals.any(0) | causes.any(0)
    return causes, arrivals & (far[:n] | ~_previous(accounted_for))


def _not_borne_out(
    pilot: Pilot,
    bulk: Bulk,
    z: Float[Array, "n+m rows"],
    live: Bool[Array, " rows"],
    jumps: Bool[Array, "n rows"],
    sizes: Float[Array, "n rows"],
    fails_next: Bool[Array, " rows"],
    devices: Across,
) -> Bool[Array, "n rows"]:
    """Mark the jumps that are wrong readings. A rare draw of the noise moves the plant, and shows in the next state.

    `sizes` are the jumps in standard deviations, and `fails_next` marks the rows whose own transition is gross.
    """
    (n, total), predicted = jumps.shape, matmul(pilot.coefficients[:, :-1], z) + pilot.coefficients[:, -1:]
    repaired = xp.vstack([xp.where(jumps, _previous(predicted), z[:n]), z[n:]])

    def weigh(indices: Int[Array, " batch"], _: Array) -> tuple[None, Array]:
        as_read, without = (rows(series, indices[0], len(indices) + 1, axis=1) for series in (z, repaired))
        transitions = ScaledTransitions.of(without[:, :-1], as_read[:n, 1:], bulk.origin)
        return None, weigh_jumps(pilot, transitions, (as_read - without)[:n, :-1])

    trace, if_wrong, if_true = _padded(scan_blocks(weigh, total - 1, block_size(total - 1, 32 * len(z)))[1])
    usual = _STRONG_EVIDENCE + 2 * n
    far = xp.abs(z[:n]) > _FAR
    # No draw repeats exactly, but a logger's code does.
    stuck = (jumps & far & (z[:n] == _next(z[:n]))).any(0)
    shows = (if_wrong > usual + _LEAST_TRACE**2 * trace) & (~fails_next | (if_true < if_wrong))
    borne_out = live & shows & ~stuck
    # A trace of twice the usual misfit could not have been missed.
    refuted = live & ~borne_out & ((trace > 2**2 * usual) | stuck)

    # A jump that nothing follows on does no harm as a regressor. The error bars cover it, unless it is vast.
    precedent = devices.max(xp.where(jumps & borne_out, sizes, 0).max())
    vast = (jumps & (sizes > xp.maximum(_GROSS_IF_FAR, _BEYOND_PRECEDENT * precedent))).any(0)
    wrong = jumps.any(0) & (refuted | (vast & ~borne_out))

    # Wrong values may bear each other out. But a burst of them ends with a jump back, and a wrong one vouches for none.
    bursts = repeat(_LONGEST_BURST, lambda _, bursts: bursts | (far & _previous(bursts & far & live)), jumps)
    wrong = wrong | (fails_next & (bursts & far & ~_next(far) & ~_next(_next(far))).any(0))
    return bursts & repeat(_LONGEST_BURST, lambda _, wrong: wrong | (bursts.any(0) & live & _next(wrong)), wrong)


def _same_as_worst(
    values: Float[Array, "n+m rows"], z: Array, found: Bool[Array, "n+m rows"], devices: Across
) -> Array:
    """A logger's code for no reading repeats exactly, also where it happens to fit, as in a run of them."""
    distance = xp.where(found, xp.abs(z), -1)
    worst = found & (distance == devices.max(distance.max(1, keepdims=True)))
    codes = devices.max(xp.where(worst, values, -xp.inf).max(1))
    # One code at a time, since all at once would take the data's memory again for each channel.
    codes = xp.sort(codes)[::-1]
    return repeat(xp.sum(codes > -xp.inf), lambda k, same: same | (values == codes[k]), xp.zeros_like(found))


def _listed(
    values: Array, z: Array, found: Bool[Array, "n+m rows"], rows_per_rollout: int, devices: Across
) -> Outliers:
    distance = xp.where(found, xp.abs(z), -1).astype(xp.float32).ravel()
    worst, flat = largest(xp.pad(distance, (0, max(_MOST_LISTED - len(distance), 0)), constant_values=-1), _MOST_LISTED)
    channel, row = xp.divmod(xp.minimum(flat, values.size - 1), values.shape[1])
    rollout, step = xp.divmod(row, rows_per_rollout)
    rollout = rollout + devices.position * (values.shape[1] // rows_per_rollout)
    places, seen = xp.stack([rollout, step, channel], axis=1).astype(xp.int32), values[channel, row]
    if devices.axes:
        worst, order = largest(devices.joined(worst), _MOST_LISTED)
        places, seen = devices.joined(places, axis=0)[order], devices.joined(seen)[order]
    return Outliers(
        count=devices.sum(found.sum(dtype=xp.int32)),
        places=xp.where(worst[:, None] < 0, -1, places),
        values=xp.where(worst < 0, 0, seen),
        dropped=xp.array(False),
    )
