"""Starting values for `fit_outputs`. No one kind suits every plant and input, so the search tries several."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import collapse, rsqrt, set_at
from jaxmals._core.backend import at_once, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import Objective, Vector, damped_solve, least_damping
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, nonzero
from jaxmals._core.loops import in_turn, picked, when
from jaxmals._core.similarity import spectral_radius
from jaxmals.estimation.filter.black_box.state_space import Fields, StateSpace, triangle
from jaxmals.filtering.kalman import Row
from jaxmals.filtering.signals import held

Series = Float[Array, "time k lanes"]

# Longer windows of the past cost their cube, and the search makes up for what they would add.
_LONGEST_WINDOW = 20
# Gaps are filled from so many lags of the inputs. An input that moves by less than this variance says nothing of them.
_LONGEST_RESPONSE, _FAINT_INPUT = 32, 1e-3
_LINEAR = ("B", "D", "offset", "initial_mean")
# Measured states start with little of their residuals laid on the sensors, and with most.
_SENSORS_SHARES = (0.05, 0.8)
# A factor at zero has no gradient, so every covariance starts with at least this variance, against the data's one.
_LEAST_VARIANCE = 0.01
# The slowest lag has a time constant that fits this often into the record, and is at least so many steps.
_SETTLINGS, _LEAST_SLOW = 8, 4
# Finer differences between lagged samples than this say nothing that a start needs.
_LEAST_RIDGE = 1e-8
# The error of one step as a share of a free run's, and faint multiplicative noise as a share of the usual start's.
_ONE_STEP, _FAINT = 1 / 4, 1 / 30
# Rough guesses in the data's scale: a sensor's noise, and the pole, reach and first spread of a state that is added.
_SENSOR_NOISE, _FREE_RUN_ERROR, _NEW_POLE, _NEW_REACH, _NEW_SPREAD = 0.2, 0.3, 0.7, 0.3, 0.1


@at_once(static="rows")
def constant_noise_starts(unknowns: StateSpace, block: Row, rows: int) -> list[Vector]:
    """From the first `rows` of the block."""
    block = picked(block, slice(rows))
    outputs, live = _filled(block), block.measured.any(1)
    if not unknowns.hidden:
        fields = _regressed(unknowns, outputs, outputs, block.inputs, _within_trials(live))
        noise = fields["additive"]
        return [
            unknowns.pack(fields | {"additive": (1 - share) ** 0.5 * noise, "sensors": (share / 2) ** 0.5 * noise})
            for share in _SENSORS_SHARES
        ]

    shortest = ceil_div(unknowns.n, unknowns.p)
    longest = max(min(max(_LONGEST_WINDOW, 2 * shortest), len(outputs) // 3), shortest)

    def from_subspace(choice: tuple[Array, Array]) -> Vector:
        window, ahead = choice
        seen, spanned = xp.roll(outputs, -ahead, axis=0), _within_trials(live)
        spanned = spanned & xp.roll(spanned, -ahead, axis=0) & (xp.arange(len(live))[:, None] < len(live) - ahead)
        states, known = _predictive_states(unknowns.n, seen, block.inputs, spanned, window, longest)
        return unknowns.pack(_regressed(unknowns, states, outputs, block.inputs, known))

    # The shortest window amounts to an ARX model. A state that is a row ahead has seen its own row's outputs, which
    # suits precise sensors.
    windows = xp.array([shortest, min(2 * shortest + 1, longest), longest]), xp.array([1, 0, 1])
    slowest = max(len(outputs) / _SETTLINGS, _LEAST_SLOW)
    lags = [_lags(unknowns, outputs, *times) for times in ((1, slowest), (slowest / _SETTLINGS, slowest))]
    return [*in_turn(from_subspace, windows), *map(unknowns.pack, lags)]


def _within_trials(live: Bool[Array, "time lanes"]) -> Bool[Array, "time lanes"]:
    """The rows from a trial's first measurement to its last."""
    return (xp.cumsum(live, axis=0) > 0) & (xp.cumsum(live[::-1], axis=0)[::-1] > 0)


def _filled(block: Row) -> Series:
    """The outputs, which go on through a gap as a regression on the inputs' past has them move.

    If they were only held, a sensor that is read every fifth step would hide all that is faster.
    """
    times, lags = xp.arange(len(block.outputs))[:, None], xp.arange(min(_LONGEST_RESPONSE, len(block.outputs) // 3) + 1)
    past = collapse(block.inputs[xp.maximum(times - lags, 0)], 1, 3)

    def channel(given: tuple[Float[Array, "time lanes"], Bool[Array, "time lanes"]]) -> Float[Array, "time lanes"]:
        output, measured = given
        both = xp.concatenate([output[:, None], past], axis=1)
        last, _ = held(xp.where(measured[:, None], both, xp.nan))
        # The changes from one measurement to the next are free of the level, and of any slow drift.
        changes, weights = last[1:] - last[:-1], measured[1:].astype(output.dtype)
        sums = _covariance(changes, changes, weights)
        response = xp.linalg.solve(sums[1:, 1:] + _FAINT_INPUT * xp.eye(len(sums) - 1, dtype=sums.dtype), sums[1:, 0])
        return last[:, 0] + einsum("k,tkl->tl", response, past - last[:, 1:])

    def by_regression() -> Series:
        return in_turn(channel, (block.outputs.swapaxes(0, 1), block.measured.swapaxes(0, 1))).swapaxes(0, 1)

    gaps = ~block.measured & _within_trials(block.measured.any(1))[:, None]
    return when(gaps.any(), by_regression, lambda: held(xp.where(block.measured, block.outputs, xp.nan))[0])


def with_best_gains(objective: Objective, unknowns: StateSpace, point: Vector) -> Vector:
    """The start with its best B, D, offset and first state, in which the loss is quadratic under constant noise.

    With precise sensors, a slight error in these outweighs all else. The search would give up good poles to mend it.
    """
    linear = unknowns.holding(*(name for name in unknowns.shapes() if name not in _LINEAR)).free()
    gradient = objective.loss_and_gradient(point)[1][:, None]
    return point - damped_solve(objective.curvature(point), gradient, xp.asarray(linear), least_damping(point))[:, 0]


def _covariance(a: Series, b: Series, weights: Float[Array, "time lanes"]) -> Array:
    return einsum("til,tjl->ij", a * weights[:, None], b) / nonzero(weights.sum())


def _ridged(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Of data with unit variance, made definite: smooth inputs leave the lagged samples all but collinear."""
    return covariance + max(256 * eps(covariance), _LEAST_RIDGE) * xp.diag(1 + diagonal(covariance))


def _regressed(
    unknowns: StateSpace,
    states: Series,
    outputs: Series,
    inputs: Series,
    known: Bool[Array, "time lanes"],
) -> Fields:
    """The model that least squares gives for these states."""
    n, weights = unknowns.n, (known[:-1] & known[1:]).astype(states.dtype)
    regressors = xp.concatenate([states, inputs, xp.full_like(states[:, :1], "offset" not in unknowns.held)], axis=1)[
        :-1
    ]
    targets = xp.concatenate([states[1:], outputs[:-1]], axis=1)
    coefficients = xp.linalg.solve(
        _ridged(_covariance(regressors, regressors, weights)), _covariance(regressors, targets, weights)
    ).T
    residuals = targets - einsum("ij,tjl->til", coefficients, regressors)
    noise = _ridged(_covariance(residuals, residuals, weights))

    first = xp.take_along_axis(states, xp.argmax(known, axis=0)[None, None], axis=0)
    started = known.any(0)[None].astype(states.dtype)
    mean = _covariance(first, xp.ones_like(first[:, :1]), started)
    spread = _covariance(first - mean, first - mean, started) + _LEAST_VARIANCE * xp.eye(n, dtype=states.dtype)
    return {
        "A": coefficients[:n, :n],
        "B": coefficients[:n, n:-1],
        "C": coefficients[n:, :n],
        "offset": coefficients[:n, -1],
        "output_offset": coefficients[n:, -1],
        "initial_mean": mean[:, 0],
        "initial_spread": _factor(spread),
        "additive": _factor(noise[:n, :n] + _LEAST_VARIANCE * xp.diag(diagonal(noise)[:n])),
        "sensors": _factor(noise[n:, n:] / 2),
    }


def _factor(covariance: Float[Array, "d d"]) -> Float[Array, " half_d"]:
    return algebra.half_vec(xp.linalg.cholesky(covariance))


def _predictive_states(
    n: int, outputs: Series, inputs: Series, spanned: Bool[Array, "time lanes"], window: Array, longest: int
) -> tuple[Series, Bool[Array, "time lanes"]]:
    """The n combinations of a window of the past that best predict the next window (Larimore's canonical variates)."""
    times, lags = xp.arange(len(outputs))[:, None], xp.arange(longest)

    def windowed(series: Series, steps: Array) -> Series:
        within = (lags < window)[:, None, None]
        return collapse(series[xp.clip(times + steps, 0, len(series) - 1)] * within, 1, 3)

    past = windowed(xp.concatenate([outputs, inputs], axis=1), -1 - lags)
    future, future_inputs = windowed(outputs, lags), windowed(inputs, lags)
    ends = xp.max(xp.where(spanned, times, -1), axis=0)
    known = (times >= window + xp.argmax(spanned, axis=0)) & (times <= ends)
    everything = xp.concatenate([future_inputs, past, future], axis=1)
    covariance = _ridged(_covariance(everything, everything, (known & (times + window <= ends + 1)).astype(past.dtype)))

    # In the Cholesky factor, the future inputs are already taken out of the past and of the future.
    factor, skipped = xp.linalg.cholesky(covariance), future_inputs.shape[1]
    of_past, of_future = slice(skipped, skipped + past.shape[1]), slice(skipped + past.shape[1], None)
    predicted = xp.linalg.solve(factor[of_future, of_future], factor[of_future, of_past])
    directions = xp.linalg.svd(predicted, full_matrices=False)[2][:n]
    states = einsum("ji,tjl->til", xp.linalg.solve(factor[of_past, of_past].T, directions.T), past)
    spread = xp.linalg.cholesky(_ridged(_covariance(states, states, known.astype(past.dtype))))
    return einsum("ij,tjl->til", xp.linalg.inv(spread), states), known


def _lags(unknowns: StateSpace, outputs: Series, fastest: float, slowest: float) -> Fields:
    """First-order lags side by side, with time constants in this range. It owes nothing to the inputs' spectrum."""
    n, p, dtype = unknowns.n, unknowns.p, outputs.dtype
    poles = np.exp(-1 / np.geomspace(slowest, fastest, n))
    shares = np.arange(max(n, p))
    C = np.zeros((p, n))
    C[shares % p, shares % n] = 1
    C /= np.linalg.norm(C, axis=1, keepdims=True)
    factors = {
        "initial_spread": np.eye(n),
        "additive": np.diag(np.sqrt(1 - poles**2)),
        "sensors": _SENSOR_NOISE * np.eye(p),
    }
    fields = {"A": np.diag(poles), "C": C} | {name: algebra.half_vec(factor) for name, factor in factors.items()}
    return {name: xp.asarray(value, dtype) for name, value in fields.items()}


def with_one_more_state(unknowns: StateSpace, point: Vector) -> Vector:
    """The optimum of the order below, with a new state that is slow and hardly seen."""
    fields = unknowns.replace(n=unknowns.n - 1).unpack(point)

    def grown_by(matrix: Array, corner: Array | float) -> Array:
        return set_at(xp.pad(matrix, (0, 1)), (-1, -1), corner)

    noise = triangle(fields["additive"])
    grown = {
        name: xp.pad(fields[name], [(0, 1)] + [(0, 0)] * (fields[name].ndim - 1))
        for name in ("B", "offset", "initial_mean")
    }
    grown = grown | {
        "A": grown_by(fields["A"], _NEW_POLE),
        "C": xp.pad(fields["C"], [(0, 0), (0, 1)], constant_values=_NEW_REACH),
        "additive": algebra.half_vec(grown_by(noise, xp.abs(diagonal(noise)).mean())),
        "initial_spread": algebra.half_vec(grown_by(triangle(fields["initial_spread"]), _NEW_SPREAD)),
    }
    return unknowns.pack(fields | grown)


def without_process_noise(unknowns: StateSpace, point: Vector) -> Vector:
    """A start for the free run: stable, with all error laid on independent sensors."""
    fields = unknowns.unpack(point)
    stable = fields["A"] / xp.maximum(spectral_radius(fields["A"]), 1)
    sensors = algebra.half_vec(_FREE_RUN_ERROR * xp.eye(unknowns.p, dtype=point.dtype))
    return unknowns.pack(fields | {"A": stable, "additive": 0 * fields["additive"], "sensors": sensors})


def with_process_noise(unknowns: StateSpace, point: Vector) -> Vector:
    """A start for the noise of a free run's model: its error shared between the states and the sensors."""
    fields = unknowns.unpack(point)
    size = xp.abs(diagonal(triangle(fields["sensors"]))).mean()
    reach = xp.linalg.norm(fields["C"]) if unknowns.hidden else 1
    additive = algebra.half_vec(xp.eye(unknowns.n, dtype=point.dtype)) * size / nonzero(xp.asarray(reach, point.dtype))
    return unknowns.pack(fields | {"additive": _ONE_STEP * additive, "sensors": _ONE_STEP * fields["sensors"]})


def sensors_origin(unknowns: StateSpace, fields: Fields) -> Float[Array, " n"]:
    """What to add to the state to measure it from the nearest one at which the outputs are zero."""
    if not unknowns.hidden:
        return unknowns.output_origin
    return _least_squares(fields["C"], unknowns.output_origin + fields["output_offset"])


def with_noisy_gains(unknowns: StateSpace, fields: Fields) -> Vector:
    """The constant-noise model with part of what each sensor shows laid on its gain."""
    identity = xp.eye(unknowns.p, dtype=fields["A"].dtype)
    shown = xp.hstack([triangle(fields["sensors"]), matmul(fields.get("C", identity), triangle(fields["additive"]))])
    gains = 0.5 * xp.linalg.norm(shown, axis=1) * rsqrt(1 + unknowns.output_origin**2)
    entries = algebra.vec(gains[:, None] * (identity + _FAINT))
    factors = {"gains": algebra.half_vec(xp.diag(gains)), "noise_C": algebra.half_vec(xp.diag(entries))}
    return unknowns.pack(
        fields | factors | {"sensors": fields["sensors"] / 2, "origin": sensors_origin(unknowns, fields)}
    )


def multiplicative_starts(unknowns: StateSpace, fields: Fields) -> list[Vector]:
    """The constant-noise model with part of its noise made multiplicative, about each likely origin of the state."""
    n, noise = unknowns.n, triangle(fields["additive"])
    noise = noise + _LEAST_VARIANCE**0.5 * xp.diag(xp.linalg.norm(noise, axis=1) + xp.linalg.norm(noise) / n)
    origins = [sensors_origin(unknowns, fields)]
    if unknowns.hidden:
        # Where the state comes to rest without any input.
        forcing = matmul(fields["B"], unknowns.input_origin) - fields["offset"]
        origins.insert(0, _least_squares(xp.eye(n, dtype=noise.dtype) - fields["A"], forcing))

    def factor(name: str, origin: Array) -> Array:
        """Each column of the random matrix as noisy as the additive noise, shared out over the channels' sizes."""
        levels = [level * (not unknowns.has_whitened_factor(name)) for level in (origin, unknowns.input_origin)]
        sizes = xp.concatenate([len(level) * (1 + level**2) for level in levels])
        columns, shape = xp.diag(0.5 * rsqrt(sizes[unknowns.noises[name].of(n)])), unknowns.shapes()[name]
        if unknowns.directions is not None:
            return xp.full(shape, xp.linalg.norm(noise) * xp.linalg.norm(columns) / max(shape[0], 1) ** 0.5)
        if len(shape) == 1:
            return algebra.half_vec(xp.kron(columns, noise))
        mixing = np.random.default_rng(0).normal(size=shape) / shape[0] ** 0.5
        return matmul(noise, xp.asarray(mixing, noise.dtype), columns)

    shared = fields | {"additive": fields["additive"] / 2}
    found = [
        shared | {"origin": origin} | {name: factor(name, origin) for name in unknowns.noises} for origin in origins
    ]
    if unknowns.hidden:
        # Where there is little such noise, the way from half of it back to next to none is long.
        found.append(fields | {"origin": origins[-1]} | {name: found[-1][name] * _FAINT for name in unknowns.noises})
    return [unknowns.pack(start) for start in found]


def _least_squares(matrix: Float[Array, "rows n"], right: Float[Array, " rows"]) -> Float[Array, " n"]:
    return xp.linalg.solve(_ridged(matmul(matrix.T, matrix)), matmul(matrix.T, right))
