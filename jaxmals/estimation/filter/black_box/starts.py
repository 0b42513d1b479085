"""Starting values for `fit_outputs`. No one kind suits every plant and input, so the search tries several."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import rsqrt, set_at
from jaxmals._core.backend import at_once, on_numpy, xp
from jaxmals._core.blocks import ceil_div
from jaxmals._core.descent import Objective, Vector, damped_solve, least_damping
from jaxmals._core.linalg import diagonal, einsum, matmul, nonzero
from jaxmals._core.loops import in_turn, picked
from jaxmals._core.spectrum import spectral_radius
from jaxmals.estimation.filter.black_box.state_space import Fields, StateSpace, triangle
from jaxmals.estimation.filter.black_box.subspace import (
    Series,
    filled_outputs,
    mean_products,
    predictive_states,
    ridged,
    rough_solution,
    within_trials,
)
from jaxmals.filtering.kalman import Row

# Longer windows of the past cost their cube, and the search makes up for what they would add.
_LONGEST_WINDOW = 20
# A larger model gets only the start from the longest window. First-order lags would take too long to reach it.
_MOST_RACED_UNKNOWNS = 400
_LINEAR = ("B", "D", "offset", "initial_mean")
# Measured states start with little of their residuals laid on the sensors, and with most.
_SENSORS_SHARES = (0.05, 0.8)
# A factor at zero has no gradient, so every covariance starts with at least this variance, against the data's one.
_LEAST_VARIANCE = 0.01
# Two origins of the state count as one within this share of its spread.
_SAME_ORIGIN = 0.25
# The slowest lag has a time constant that fits this often into the record, and is at least so many steps.
_SETTLINGS, _LEAST_SLOW = 8, 4
# The error of one step as a share of a free run's, and the faint noise on the entries of C that no gain explains.
_ONE_STEP, _FAINT = 1 / 4, 1 / 30
# Rough guesses in the data's scale: a sensor's noise, and the pole, reach and first spread of a state that is added.
_SENSOR_NOISE, _FREE_RUN_ERROR, _NEW_POLE, _NEW_REACH, _NEW_SPREAD = 0.2, 0.3, 0.7, 0.3, 0.1


@at_once(static="rows")
def from_regressions(unknowns: StateSpace, block: Row, rows: int) -> list[Vector]:
    """Make starts for the search under constant noise from the first `rows` of the block."""
    block = picked(block, slice(rows))
    outputs, live = filled_outputs(block), block.measured.any(1)
    if not unknowns.hidden:
        fields = _regressed(unknowns, outputs, outputs, block.inputs, within_trials(live))
        noise = fields["additive"]
        return [
            unknowns.pack(fields | {"additive": (1 - share) ** 0.5 * noise, "sensors": (share / 2) ** 0.5 * noise})
            for share in _SENSORS_SHARES
        ]

    shortest = ceil_div(unknowns.n, unknowns.p)
    longest = max(min(max(_LONGEST_WINDOW, 2 * shortest), len(outputs) // 3), shortest)

    def from_subspace(choice: tuple[Array, Array]) -> Vector:
        window, ahead = choice
        seen, spanned = xp.roll(outputs, -ahead, axis=0), within_trials(live)
        spanned = spanned & xp.roll(spanned, -ahead, axis=0) & (xp.arange(len(live))[:, None] < len(live) - ahead)
        states, known = predictive_states(unknowns.n, seen, block.inputs, spanned, window, longest)
        return unknowns.pack(_regressed(unknowns, states, outputs, block.inputs, known))

    # A state that is a row ahead has seen its own row's outputs, which suits precise sensors.
    if unknowns.size > _MOST_RACED_UNKNOWNS:
        return [from_subspace((xp.array(longest), xp.array(1)))]
    windows = xp.array([min(2 * shortest + 1, longest), longest]), xp.array([0, 1])
    return list(in_turn(from_subspace, windows))


def with_best_gains(objective: Objective, unknowns: StateSpace, point: Vector) -> Vector:
    """Give the start its best B, D, offset and first state, in which the loss is quadratic under constant noise.

    With precise sensors, a slight error in these outweighs all else. The search would give up good poles to mend it.
    """
    linear = unknowns.holding(*(name for name in unknowns.shapes() if name not in _LINEAR)).free()
    gradient = objective.loss_and_gradient(point)[1][:, None]
    return point - damped_solve(objective.curvature(point), gradient, xp.asarray(linear), least_damping(point))[:, 0]


def _regressed(
    unknowns: StateSpace,
    states: Series,
    outputs: Series,
    inputs: Series,
    known: Bool[Array, "time lanes"],
) -> Fields:
    """Fit a model to these states by least squares."""
    n, weights = unknowns.n, (known[:-1] & known[1:]).astype(states.dtype)
    regressors = xp.concatenate([states, inputs, xp.full_like(states[:, :1], "offset" not in unknowns.held)], axis=1)[
        :-1
    ]
    targets = xp.concatenate([states[1:], outputs[:-1]], axis=1)
    coefficients = xp.linalg.solve(
        ridged(mean_products(regressors, regressors, weights)), mean_products(regressors, targets, weights)
    ).T
    residuals = targets - einsum("ij,tjl->til", coefficients, regressors)
    noise = ridged(mean_products(residuals, residuals, weights))

    first = xp.take_along_axis(states, xp.argmax(known, axis=0)[None, None], axis=0)
    started = known.any(0)[None].astype(states.dtype)
    mean = mean_products(first, xp.ones_like(first[:, :1]), started)
    spread = mean_products(first - mean, first - mean, started) + _LEAST_VARIANCE * xp.eye(n, dtype=states.dtype)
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


def from_lags(unknowns: StateSpace, rows: int) -> list[Vector]:
    """Put first-order lags side by side, from one step to a part of the record. The inputs have no say in this."""
    if not unknowns.hidden or unknowns.size > _MOST_RACED_UNKNOWNS:
        return []
    n, p, dtype = unknowns.n, unknowns.p, unknowns.n_rollouts.dtype
    poles = np.exp(-1 / np.geomspace(max(rows / _SETTLINGS, _LEAST_SLOW), 1, n))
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
    return [unknowns.pack({name: xp.asarray(value, dtype) for name, value in fields.items()})]


def with_one_more_state(unknowns: StateSpace, point: Vector) -> Vector:
    """Give the optimum of the order below a new state that is slow and hardly seen."""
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
    }
    if unknowns.starts_vary:
        grown["initial_spread"] = algebra.half_vec(grown_by(triangle(fields["initial_spread"]), _NEW_SPREAD))
    return unknowns.pack(fields | grown)


def without_process_noise(unknowns: StateSpace, point: Vector) -> Vector:
    """Make a start for the free run: stable, with all error laid on independent sensors."""
    fields = unknowns.unpack(point)
    stable = fields["A"] / xp.maximum(spectral_radius(fields["A"]), 1)
    sensors = algebra.half_vec(_FREE_RUN_ERROR * xp.eye(unknowns.p, dtype=point.dtype))
    return unknowns.pack(fields | {"A": stable, "additive": 0 * fields["additive"], "sensors": sensors})


def with_process_noise(unknowns: StateSpace, point: Vector) -> Vector:
    """Make a start for the noise of a free run's model, with its error shared between the states and the sensors."""
    fields = unknowns.unpack(point)
    size = xp.abs(diagonal(triangle(fields["sensors"]))).mean()
    reach = xp.linalg.norm(fields["C"]) if unknowns.hidden else 1
    additive = algebra.half_vec(xp.eye(unknowns.n, dtype=point.dtype)) * size / nonzero(xp.asarray(reach, point.dtype))
    return unknowns.pack(fields | {"additive": _ONE_STEP * additive, "sensors": _ONE_STEP * fields["sensors"]})


def with_noisy_gains(unknowns: StateSpace, fields: Fields) -> Vector:
    """Lay part of what each sensor of the constant-noise model shows on its gain."""
    identity = xp.eye(unknowns.p, dtype=fields["A"].dtype)
    shown = xp.hstack([triangle(fields["sensors"]), matmul(fields.get("C", identity), triangle(fields["additive"]))])
    gains = 0.5 * xp.linalg.norm(shown, axis=1) * rsqrt(1 + unknowns.output_origin**2)
    entries = algebra.vec(gains[:, None] * (identity + _FAINT))
    factors = {"gains": algebra.half_vec(xp.diag(gains)), "noise_C": algebra.half_vec(xp.diag(entries))}
    return unknowns.pack(
        fields | factors | {"sensors": fields["sensors"] / 2, "origin": unknowns.sensors_origin(fields)}
    )


def multiplicative_starts(unknowns: StateSpace, fields: Fields, mean_squares: Float[Array, " n"]) -> list[Vector]:
    """Make part of the constant-noise model's noise multiplicative, about each likely origin of the state.

    The inputs are scaled, but hidden states have any size. Noise that ignored their `mean_squares` could explode.
    """
    n, noise = unknowns.n, triangle(fields["additive"])
    noise = noise + _LEAST_VARIANCE**0.5 * xp.diag(xp.linalg.norm(noise, axis=1) + xp.linalg.norm(noise) / n)
    origins = [unknowns.sensors_origin(fields)]
    if unknowns.hidden:
        # Where the state comes to rest without any input.
        forcing = matmul(fields["B"], unknowns.input_origin) - fields["offset"]
        at_rest = rough_solution(xp.eye(n, dtype=noise.dtype) - fields["A"], forcing)
        # Origins that lie close together, as for centred data, would start the same search.
        alike = on_numpy() and np.all((at_rest - origins[0]) ** 2 < _SAME_ORIGIN**2 * mean_squares)
        origins = [at_rest] if alike else [at_rest, *origins]

    def factor(name: str, origin: Array) -> Array:
        """Make each column of the random matrix as noisy as the additive noise, shared out over the channels' sizes."""
        levels = [level * (not unknowns.has_whitened_factor(name)) for level in (origin, unknowns.input_origin)]
        pairs = zip(levels, (xp.maximum(mean_squares, 1), xp.ones_like(unknowns.input_origin)), strict=True)
        sizes = xp.concatenate([len(level) * (squares + level**2) for level, squares in pairs])
        columns, shape = xp.diag(0.5 * rsqrt(sizes[unknowns.noises[name].of(n)])), unknowns.shapes()[name]
        if unknowns.directions is not None:
            return xp.full(shape, xp.linalg.norm(noise) * xp.linalg.norm(columns) / max(shape[0], 1) ** 0.5)
        if len(shape) == 1:
            return algebra.half_vec(xp.kron(columns, noise))
        mixing = np.random.default_rng(0).normal(size=shape) / shape[0] ** 0.5
        return matmul(noise, xp.asarray(mixing, noise.dtype), columns)

    shared = fields | {"additive": fields["additive"] / 2}
    return [
        unknowns.pack(shared | {"origin": origin} | {name: factor(name, origin) for name in unknowns.noises})
        for origin in origins
    ]
