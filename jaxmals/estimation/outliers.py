"""Finding the samples that would decide a fit by themselves. docs/checks.md describes the rules.

A fit cannot be trusted to show its own outliers, since it bends to them. So a rough pilot model is fitted to the
bulk of the data, and every transition is judged against that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.blocks import ceil_div, materialise, rows, scan_blocks
from jaxmals._core.compiling import jit_light
from jaxmals._core.devices import Across
from jaxmals._core.linalg import eps, matmul, nonzero, psd_power
from jaxmals._core.samples import evenly_chosen, masked_quantile
from jaxmals.estimation.results.diagnostics import Outliers
from jaxmals.filtering.signals import held
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.shards import on_each_shard
from jaxmals.model.transitions import TransitionTable, block_size

_MOST_LISTED = 100
_PILOT_SIZE, _MOST_ADDED, _ENOUGH_MOVES = 4096, 256, 32
# Distances from a channel's median, in units of the distance within which three quarters of its samples lie.
_FAR, _ABSURD = 8.0, 100.0
# A residual is gross from this many standard deviations on, or from more if the others have heavy tails.
_GROSS, _GROSS_IF_FAR = 10.0, 50.0
# Twice the logarithm of odds of a thousand to one.
_STRONG_EVIDENCE = 14.0


class Pilot(NamedTuple):
    """x⁺ ≈ coefficients (z, 1), with a variance for each state that grows with the squares of z."""

    coefficients: Float[Array, "n d"]
    whitener: Float[Array, "d d"]
    variances: Float[Array, "n terms"]
    n_samples: Float[Array, ""]


class Scaled(NamedTuple):
    """Transitions in robust units, each divided by its `size`. `terms` are the squares that the noise may grow with."""

    regressors: Float[Array, "d batch"]
    following: Float[Array, "n batch"]
    terms: Float[Array, "terms batch"]
    size: Float[Array, " batch"]

    @classmethod
    def of(cls, z: Float[Array, "n+m batch"], following: Array, origin: Float[Array, " n+m"]) -> "Scaled":
        size = jnp.abs(z).max(0, initial=1)
        regressors = jnp.vstack([z, jnp.ones_like(size)]) / size
        from_origin = (z - origin[:, None]) / (1 + jnp.abs(origin[:, None])) / size
        terms = jnp.vstack([regressors, from_origin]) ** 2
        return cls(regressors, jnp.clip(following / size, -1e8, 1e8), terms, size)


class Bulk(NamedTuple):
    """Each channel's median, and the distance from it within which three quarters of its samples lie."""

    centre: Float[Array, "n+m 1"]
    spread: Float[Array, "n+m 1"]

    @classmethod
    def of(
        cls, centre: Float[Array, "n+m 1"], values: Float[Array, "n+m sample"], real: Bool[Array, " sample"]
    ) -> "Bulk":
        distances = jnp.abs(values - centre)
        # Values at the median do not count, so that pulses set their own scale.
        spread = masked_quantile(distances, real & (distances > 0) & jnp.isfinite(distances), [0.75]).T
        return cls(centre, jnp.where(spread > 0, spread, jnp.inf))

    @property
    def origin(self) -> Float[Array, " n+m"]:
        return -(self.centre / self.spread)[:, 0]

    def measure(self, values: Float[Array, "n+m batch"]) -> Float[Array, "n+m batch"]:
        return materialise(jnp.clip(jnp.nan_to_num((values - self.centre) / self.spread), -1e30, 1e30))


@jax.jit
def find_outliers(
    table: TransitionTable, rows_per_rollout: int, recorded: Bool[Array, "n rows"] | None = None
) -> tuple[Bool[Array, "n+m rows"], Outliers]:
    """A mask of the outliers among the table's values, and the list of the worst.

    `rows_per_rollout` numbers the samples. States that were not `recorded` are only filled in, and never listed.
    """
    values, live, n, devices = lax.stop_gradient(table.values), table.live, table.n_states, table.devices
    channels, total = values.shape

    # 1. Find the bulk of each channel.
    centre, picked, real = _pilot_sample(values, live, max(_PILOT_SIZE, 32 * channels), devices)
    now, then, real = devices.joined((values[:, picked], values[:, picked + 1], real))
    bulk = Bulk.of(centre, now, real)

    # 2. Fit the pilot to transitions without a far value.
    z, following = bulk.measure(now), bulk.measure(then)[:n]
    ordinary = real & (jnp.abs(jnp.vstack([z, following])) <= _FAR).all(0)
    pilot = _fit_pilot(materialise(Scaled.of(z, following, bulk.origin)), ordinary, bulk.origin[:n])

    # 3. Judge every transition by it.
    def judge(indices: Int[Array, " batch"], fresh: Bool[Array, " batch"]) -> tuple[tuple[Array, Array], Any]:
        z = bulk.measure(rows(values, indices[0], len(indices) + 1, axis=1))
        transitions = materialise(Scaled.of(z[:, :-1], z[:n, 1:], bulk.origin))
        moving = fresh & rows(live, indices[0], len(indices)) & (z[:, :-1] != 0)
        counts = moving.sum(1, dtype=jnp.int32), (jnp.abs(z) > _FAR).any().astype(jnp.int32)
        return counts, materialise(_judge(pilot, transitions))

    counts, (scores, evidence) = scan_blocks(judge, total - 1, block_size(total - 1, 32 * channels))
    (n_moves, n_far), n_live = devices.sum(counts), devices.sum(live.sum())
    limits = _gross_limits(devices.joined(scores[:, picked]), ordinary, n_live)
    # The few samples of a channel that is otherwise constant alone set its coefficients.
    lone = (n_moves > 0) & (n_moves <= jnp.minimum(3, 0.02 * n_live))

    # 4. Lay each transition that fails on the value most likely to be wrong.
    def listed() -> tuple[Array, Outliers]:
        z = bulk.measure(values)
        far = jnp.abs(z) > _FAR
        gross = live & (_padded(scores) > jnp.where(_next(far[:n]), jnp.minimum(limits, _GROSS_IF_FAR), limits))
        found = _blame(z, live, gross, _padded(evidence), devices) | (lone[:, None] & live & (z != 0))
        everything = found | (far & _same_as_worst(values, z, found, devices))
        if recorded is not None:
            everything = everything.at[:n].set(everything[:n] & recorded)
        return everything, _listed(values, z, everything, rows_per_rollout, devices)

    def none() -> tuple[Array, Outliers]:
        places = jnp.full((_MOST_LISTED, 3), -1, jnp.int32)
        empty = Outliers(jnp.int32(0), places, jnp.zeros(_MOST_LISTED, values.dtype), dropped=jnp.array(False))
        return jnp.zeros(values.shape, bool), empty

    suspicious = (n_far + devices.sum((live[:-1] & (scores > limits)).any().astype(jnp.int32)) > 0) | lone.any()
    return lax.cond(suspicious & (pilot.n_samples >= 5 * (channels + 1)), listed, none)


@jit_light("hold_gaps", "mesh")
def screened(
    rollouts: Rollouts, drop_outliers: bool, hold_gaps: bool, mesh: Mesh | None = None
) -> tuple[Rollouts, Outliers]:
    """The rollouts, without their outliers if so asked, and the list of these.

    The screen needs whole rows. `hold_gaps` fills in for single channels, as a sensor at a lower rate would leave none.
    """

    def of_shard(shard: Rollouts, drop_outliers: bool) -> tuple[dict[str, Array], Outliers]:
        kept, outliers = _screened(shard, drop_outliers, hold_gaps)
        return {"states": kept.states, "inputs": kept.inputs}, outliers

    if mesh is None:
        return _screened(rollouts, drop_outliers, hold_gaps)
    series, outliers = on_each_shard(mesh, of_shard, rollouts, drop_outliers)
    return rollouts._with(**series), outliers


def _screened(rollouts: Rollouts, drop_outliers: bool, hold_gaps: bool) -> tuple[Rollouts, Outliers]:
    recorded, whole = ~jnp.isnan(rollouts.states), rollouts
    if hold_gaps:
        filled = held(rollouts.states.transpose(1, 2, 0))[0].transpose(2, 0, 1)
        whole = rollouts._with(states=jnp.where(recorded.any(2, keepdims=True), filled, jnp.nan))
    suspect, outliers = find_outliers(TransitionTable.of(whole), rollouts.horizon + 1, lax.collapse(recorded, 0, 2).T)
    dropped = (suspect & drop_outliers).T.reshape(*recorded.shape[:2], -1)
    return _without(rollouts, dropped), outliers.replace(dropped=jnp.asarray(drop_outliers))


def _without(rollouts: Rollouts, mask: Bool[Array, "rollout time+1 n+m"]) -> Rollouts:
    """The rollouts with the marked samples missing."""
    n = rollouts.states.shape[2]
    states = jnp.where(mask[:, :, :n], jnp.nan, rollouts.states)
    inputs = jnp.where(mask[:, :-1, n:], jnp.nan, rollouts.inputs)
    return rollouts._with(states=states, inputs=inputs)


def _padded(of_transitions: Float[Array, "k rows-1"]) -> Float[Array, "k rows"]:
    """The last row starts no transition."""
    return jnp.pad(of_transitions, [(0, 0), (0, 1)])


def _next(series: Array) -> Array:
    return jnp.roll(series, -1, axis=-1)


def _previous(series: Array) -> Array:
    return jnp.roll(series, 1, axis=-1)


def _pilot_sample(
    values: Float[Array, "n+m rows"], live: Bool[Array, " rows"], size: int, devices: Across
) -> tuple[Float[Array, "n+m 1"], Int[Array, " sample"], Bool[Array, " sample"]]:
    """The channels' medians, the rows to learn from, and which of these slots are filled.

    An even sample may miss the pulses of a channel that mostly rests, and their responses would then look wrong. So
    some rows in which such a channel moves are added.
    """
    # The last row starts no transition. Without it, a small data set fits whole, which spares compiling the rest.
    picked, real = evenly_chosen(live[:-1], ceil_div(size, devices.size))
    sample, in_sample = devices.joined((values[:, picked], real))
    centre = masked_quantile(sample, in_sample, [0.5]).T
    if len(picked) == len(live) - 1:
        return centre, picked, real
    resting = (in_sample & (sample != centre)).sum(1, keepdims=True) < _ENOUGH_MOVES
    room = min(max(_MOST_ADDED // devices.size, _ENOUGH_MOVES), len(live))

    def moving() -> tuple[Array, Array]:
        moves = (live & resting & (values != centre)).astype(jnp.int32)
        stride = jnp.maximum(devices.sum(moves.sum(1, keepdims=True)) // _ENOUGH_MOVES, 1)
        wanted = ((moves > 0) & ((jnp.cumsum(moves, axis=1) - 1) % stride == 0)).any(0)
        added, filled = evenly_chosen(wanted & ~jnp.zeros_like(live).at[picked].max(real), room)
        return added.astype(picked.dtype), filled

    added, filled = lax.cond(resting.any(), moving, lambda: (jnp.zeros(room, picked.dtype), jnp.zeros(room, bool)))
    return centre, jnp.append(picked, added), jnp.append(real, filled)


def _fit_pilot(sample: Scaled, used: Bool[Array, " sample"], origin: Float[Array, " n"]) -> Pilot:
    regressors, following, terms = (jnp.where(used, part, 0) for part in sample[:3])
    count = jnp.maximum(used.sum(), 1).astype(terms.dtype)
    # The ridge gives a vast leverage to what the pilot has not seen, such as a pulse whose every response is far.
    gram = matmul(regressors, regressors.T) / count
    ridge = 256 * eps(gram) * (1 + jnp.trace(gram)) * jnp.eye(len(gram), dtype=gram.dtype)
    whitener = psd_power(gram + ridge, -0.5) / jnp.sqrt(count)
    coefficients = matmul(following, matmul(whitener, regressors).T, whitener)
    squares = (following - matmul(coefficients, regressors)) ** 2
    typical = squares.sum(1, keepdims=True) / count
    # The floor keeps a state without noise, or a transition with very little, from being judged by its rounding.
    floor = 0.01 * typical + 1e-8 + (4 * eps(terms) * origin[:, None]) ** 2

    def improve(_: int, variances: Array) -> Array:
        """A multiplicative step on the Gaussian likelihood, which keeps each coefficient positive."""
        inverse = 1 / (matmul(variances, terms) + floor)
        return variances * jnp.sqrt(matmul(squares * inverse**2, terms.T) / nonzero(matmul(inverse, terms.T)))

    variances = lax.fori_loop(0, 16, improve, typical / nonzero(terms.sum() / count) * jnp.ones_like(terms[:, 0]))
    return Pilot(coefficients, whitener, variances + floor * (jnp.arange(len(terms)) < len(regressors)), count)


def _judge(pilot: Pilot, transitions: Scaled) -> tuple[Float[Array, "n batch"], Float[Array, "2 batch"]]:
    """The residuals in standard deviations, and the evidence that the next state ignores the present values.

    That evidence is twice the log-odds of the next state as any sample of the bulk, against the pilot's prediction.
    Its two parts come from the predicted mean and from the predicted spread.
    """
    leverage = jnp.sum(matmul(pilot.whitener, transitions.regressors) ** 2, axis=0)
    variance = matmul(pilot.variances, transitions.terms)
    # Noise that is too faint to see in the bulk can be large far outside it.
    unseen = jnp.sqrt(pilot.n_samples) * leverage * pilot.variances.sum(1, keepdims=True)
    squares = (transitions.following - matmul(pilot.coefficients, transitions.regressors)) ** 2 / (variance + unseen)
    in_bulk = jnp.minimum(jnp.abs(transitions.following * transitions.size), 1e8) ** 2
    too_wide = jnp.maximum(jnp.log(variance) + 2 * jnp.log(transitions.size), 0)
    return jnp.sqrt(squares), jnp.stack([jnp.sum(squares - in_bulk, axis=0), too_wide.sum(0)])


def _gross_limits(scores: Float[Array, "n sample"], used: Bool[Array, " sample"], total: Array) -> Float[Array, "n 1"]:
    """The residual that the tail of the others would reach in one data set of a thousand."""
    share = jnp.clip(5 / used.sum().astype(scores.dtype), 0.01, 0.05)
    upper, lower = masked_quantile(scores, used, [1 - share, 1 - 10 * share])
    decades = jnp.log10(1000 * share * total.astype(scores.dtype) * len(scores))
    # A power law would grow by this ratio in each decade. Tails with four moments or more bend below that line.
    reach = upper * (upper / nonzero(lower)) ** (0.7 * decades)
    return jnp.maximum(reach, _GROSS)[:, None]


def _blame(
    z: Float[Array, "n+m rows"],
    live: Bool[Array, " rows"],
    gross: Bool[Array, "n rows"],
    evidence: Array,
    devices: Across,
) -> Bool[Array, "n+m rows"]:
    """The values that account for the transitions that failed."""
    n, distance = len(gross), jnp.abs(z)
    far = distance > _FAR
    # Nothing leads up to an input or a first state, so only what follows can refute it.
    unpredicted = live & ((jnp.arange(len(z)) >= n)[:, None] | ~_previous(live))
    # Far values that are common are part of the experiment, unless the mean of the next state contradicts them.
    n_far = devices.sum((far & unpredicted).sum(1, keepdims=True, dtype=jnp.int32))
    rare = n_far <= jnp.maximum(3, 0.005 * devices.sum(live.sum()))
    total = evidence[0] + jnp.where(rare, evidence[1], 0)
    refuted = total > jnp.where(rare & (distance > _ABSURD), -_STRONG_EVIDENCE, _STRONG_EVIDENCE)
    leading = distance >= distance.max(0) / 4
    causes = unpredicted & far & leading & (refuted | (gross.any(0) & ~_next(far[:n]).any(0)))

    # A wrong state also fails the transition that starts from it, which says nothing against the state after it.
    arrivals = _previous(gross)
    accounted_for = arrivals.any(0) | causes.any(0)
    effects = arrivals & (far[:n] | ~_previous(accounted_for))
    return causes.at[:n].set(causes[:n] | effects)


def _same_as_worst(
    values: Float[Array, "n+m rows"], z: Array, found: Bool[Array, "n+m rows"], devices: Across
) -> Array:
    """A logger's code for no reading repeats exactly, also where it happens to fit, as in a run of them."""
    distance = jnp.where(found, jnp.abs(z), -1)
    worst = found & (distance == devices.max(distance.max(1, keepdims=True)))
    codes = devices.max(jnp.where(worst, values, -jnp.inf).max(1))
    # One code at a time, since all at once would take the data's memory again for each channel.
    codes = jnp.sort(codes, descending=True)
    return lax.fori_loop(
        0, jnp.sum(codes > -jnp.inf), lambda k, same: same | (values == codes[k]), jnp.zeros_like(found)
    )


def _listed(
    values: Array, z: Array, found: Bool[Array, "n+m rows"], rows_per_rollout: Int[Array, ""] | int, devices: Across
) -> Outliers:
    distance = jnp.where(found, jnp.abs(z), -1).astype(jnp.float32).ravel()
    worst, flat = lax.top_k(jnp.pad(distance, (0, _MOST_LISTED), constant_values=-1), _MOST_LISTED)
    channel, row = jnp.divmod(flat, values.shape[1])
    rollout, step = jnp.divmod(row, rows_per_rollout)
    rollout += devices.position * (values.shape[1] // rows_per_rollout)
    places, seen = jnp.stack([rollout, step, channel], axis=1).astype(jnp.int32), values[channel, row]
    if devices.axes:
        worst, order = lax.top_k(devices.joined(worst), _MOST_LISTED)
        places, seen = devices.joined(places, axis=0)[order], devices.joined(seen)[order]
    return Outliers(
        count=devices.sum(found.sum(dtype=jnp.int32)),
        places=jnp.where(worst[:, None] < 0, -1, places),
        values=jnp.where(worst < 0, 0, seen),
        dropped=jnp.array(False),
    )
