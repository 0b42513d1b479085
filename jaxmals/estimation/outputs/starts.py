"""Starting values for `fit_outputs`. No one kind suits every plant and input, so the search tries several."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.blocks import ceil_div
from jaxmals._core.compiling import jit_light
from jaxmals._core.descent import Vector
from jaxmals._core.linalg import diagonal, einsum, eps, matmul, nonzero
from jaxmals._core.similarity import spectral_radius
from jaxmals.estimation.outputs.parameters import Fields, Givens, Structure, triangle
from jaxmals.filtering.kalman import Row
from jaxmals.filtering.signals import held

Series = Float[Array, "time k lanes"]

_LONGEST_WINDOW = 20


@jit_light("structure", "with_offset")
def constant_noise_starts(structure: Structure, block: Row, with_offset: bool) -> list[Vector]:
    outputs, _ = held(jnp.where(block.measured, block.outputs, jnp.nan))
    live = block.measured.any(1)
    # Samples that are held across a gap or beyond a trial's end only ever serve as neighbours of measured ones.
    if not structure.hidden:
        fields = _regressed(structure, outputs, outputs, block.inputs, live, with_offset)
        noise = fields["additive"]
        return [
            structure.pack(fields | {"additive": (1 - share) ** 0.5 * noise, "sensors": (share / 2) ** 0.5 * noise})
            for share in (0.05, 0.8)
        ]

    shortest = ceil_div(structure.n, structure.p)
    longest = max(min(max(_LONGEST_WINDOW, 2 * shortest), len(outputs) // 3), shortest)

    def from_subspace(window: Array) -> Vector:
        states, known = _predictive_states(structure.n, outputs, block.inputs, live, window, longest)
        return structure.pack(_regressed(structure, states, outputs, block.inputs, known, with_offset))

    # The shortest window amounts to an ARX model.
    windows = jnp.array([shortest, min(2 * shortest + 1, longest), longest])
    slowest = max(len(outputs) / 8, 4)
    lags = [_lags(structure, outputs, *times) for times in ((1, slowest), (slowest / 8, slowest))]
    return [*jax.lax.map(from_subspace, windows), *map(structure.pack, lags)]


def _covariance(a: Series, b: Series, weights: Float[Array, "time lanes"]) -> Array:
    return einsum("til,tjl->ij", a * weights[:, None], b) / nonzero(weights.sum())


def _ridged(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Of data with unit variance, made definite: smooth inputs leave the lagged samples all but collinear."""
    return covariance + max(256 * eps(covariance), 1e-8) * jnp.diag(1 + diagonal(covariance))


def _regressed(
    structure: Structure,
    states: Series,
    outputs: Series,
    inputs: Series,
    known: Bool[Array, "time lanes"],
    with_offset: bool,
) -> Fields:
    """The model that least squares gives for these states."""
    n, weights = structure.n, (known[:-1] & known[1:]).astype(states.dtype)
    regressors = jnp.concatenate([states, inputs, jnp.full_like(states[:, :1], with_offset)], axis=1)[:-1]
    targets = jnp.concatenate([states[1:], outputs[:-1]], axis=1)
    coefficients = jnp.linalg.solve(
        _ridged(_covariance(regressors, regressors, weights)), _covariance(regressors, targets, weights)
    ).T
    residuals = targets - einsum("ij,tjl->til", coefficients, regressors)
    noise = _ridged(_covariance(residuals, residuals, weights))

    first = jnp.take_along_axis(states, jnp.argmax(known, axis=0)[None, None], axis=0)
    started = known.any(0)[None].astype(states.dtype)
    mean = _covariance(first, jnp.ones_like(first[:, :1]), started)
    spread = _covariance(first - mean, first - mean, started) + 0.01 * jnp.eye(n, dtype=states.dtype)
    return {
        "A": coefficients[:n, :n],
        "B": coefficients[:n, n:-1],
        "C": coefficients[n:, :n],
        "offset": coefficients[:n, -1],
        "output_offset": coefficients[n:, -1],
        "initial_mean": mean[:, 0],
        "initial_spread": _factor(spread),
        "additive": _factor(noise[:n, :n] + 0.01 * jnp.diag(diagonal(noise)[:n])),
        "sensors": _factor(noise[n:, n:] / 2),
    }


def _factor(covariance: Float[Array, "d d"]) -> Float[Array, " half_d"]:
    return algebra.half_vec(jnp.linalg.cholesky(covariance))


def _predictive_states(
    n: int, outputs: Series, inputs: Series, live: Bool[Array, "time lanes"], window: Array, longest: int
) -> tuple[Series, Bool[Array, "time lanes"]]:
    """The n combinations of a window of the past that best predict the next window (Larimore's canonical variates)."""
    times, lags = jnp.arange(len(outputs))[:, None], jnp.arange(longest)

    def stacked(series: Series, steps: Array) -> Series:
        within = (lags < window)[:, None, None]
        return jax.lax.collapse(series[jnp.clip(times + steps, 0, len(series) - 1)] * within, 1, 3)

    past = stacked(jnp.concatenate([outputs, inputs], axis=1), -1 - lags)
    future, future_inputs = stacked(outputs, lags), stacked(inputs, lags)
    ends = jnp.max(jnp.where(live, times, -1), axis=0)
    known = (times >= window) & (times <= ends)
    everything = jnp.concatenate([future_inputs, past, future], axis=1)
    covariance = _ridged(_covariance(everything, everything, (known & (times + window <= ends + 1)).astype(past.dtype)))

    # In the Cholesky factor, the future inputs are already taken out of the past and of the future.
    factor, skipped = jnp.linalg.cholesky(covariance), future_inputs.shape[1]
    of_past, of_future = slice(skipped, skipped + past.shape[1]), slice(skipped + past.shape[1], None)
    predicted = jnp.linalg.solve(factor[of_future, of_future], factor[of_future, of_past])
    directions = jnp.linalg.svd(predicted, full_matrices=False)[2][:n]
    states = einsum("ji,tjl->til", jnp.linalg.solve(factor[of_past, of_past].T, directions.T), past)
    spread = jnp.linalg.cholesky(_ridged(_covariance(states, states, known.astype(past.dtype))))
    return einsum("ij,tjl->til", jnp.linalg.inv(spread), states), known


def _lags(structure: Structure, outputs: Series, fastest: float, slowest: float) -> Fields:
    """First-order lags side by side, with time constants in this range. It owes nothing to the inputs' spectrum."""
    n, p, dtype = structure.n, structure.p, outputs.dtype
    poles = np.exp(-1 / np.geomspace(slowest, fastest, n))
    shares = np.arange(max(n, p))
    C = np.zeros((p, n))
    C[shares % p, shares % n] = 1
    C /= np.linalg.norm(C, axis=1, keepdims=True)
    factors = {"initial_spread": np.eye(n), "additive": np.diag(np.sqrt(1 - poles**2)), "sensors": 0.2 * np.eye(p)}
    fields = {"A": np.diag(poles), "C": C} | {name: algebra.half_vec(factor) for name, factor in factors.items()}
    return {name: jnp.asarray(value, dtype) for name, value in fields.items()}


@jit_light("structure")
def with_one_more_state(structure: Structure, point: Vector) -> Vector:
    """The optimum of the order below, with a new state that is slow and hardly seen."""
    fields = dataclasses.replace(structure, n=structure.n - 1).unpack(point)

    def bordered(matrix: Array, corner: Array | float) -> Array:
        return jnp.pad(matrix, (0, 1)).at[-1, -1].set(corner)

    noise = triangle(fields["additive"])
    grown = {
        name: jnp.pad(fields[name], [(0, 1)] + [(0, 0)] * (fields[name].ndim - 1))
        for name in ("B", "offset", "initial_mean")
    }
    grown |= {
        "A": bordered(fields["A"], 0.7),
        "C": jnp.pad(fields["C"], [(0, 0), (0, 1)], constant_values=0.3),
        "additive": algebra.half_vec(bordered(noise, jnp.abs(diagonal(noise)).mean())),
        "initial_spread": algebra.half_vec(bordered(triangle(fields["initial_spread"]), 0.1)),
    }
    return structure.pack(fields | grown)


@jit_light("structure")
def without_process_noise(structure: Structure, point: Vector) -> Vector:
    """A start for the free run: stable, with all error laid on independent sensors."""
    fields = structure.unpack(point)
    stable = fields["A"] / jnp.maximum(spectral_radius(fields["A"]), 1)
    sensors = algebra.half_vec(0.3 * jnp.eye(structure.p, dtype=point.dtype))
    return structure.pack(fields | {"A": stable, "additive": 0 * fields["additive"], "sensors": sensors})


@jit_light("structure")
def with_process_noise(structure: Structure, point: Vector) -> Vector:
    """A start for the noise of a free run's model: its error shared between the states and the sensors."""
    fields = structure.unpack(point)
    size = jnp.abs(diagonal(triangle(fields["sensors"]))).mean()
    reach = jnp.linalg.norm(fields["C"]) if structure.hidden else 1
    additive = (
        algebra.half_vec(jnp.eye(structure.n, dtype=point.dtype)) * size / nonzero(jnp.asarray(reach, point.dtype)) / 4
    )
    return structure.pack(fields | {"additive": additive, "sensors": fields["sensors"] / 4})


@jit_light("constant", "structure")
def multiplicative_starts(constant: Structure, structure: Structure, point: Vector, givens: Givens) -> list[Vector]:
    """The constant-noise model with part of its noise made multiplicative, about each likely origin of the state."""
    fields, n = constant.unpack(point), constant.n
    noise = triangle(fields["additive"])
    noise = noise + 0.1 * jnp.diag(jnp.linalg.norm(noise, axis=1) + jnp.linalg.norm(noise) / n)
    origins = [givens.output_origin]
    if structure.hidden:
        A, C = fields["A"], fields["C"]
        # Where the state comes to rest without any input, and the nearest state at which the outputs are zero.
        at_rest = _least_squares(
            jnp.eye(n, dtype=A.dtype) - A, matmul(fields["B"], givens.input_origin) - fields["offset"]
        )
        origins = [at_rest, _least_squares(C, givens.output_origin + fields["output_offset"])]

    def factor(name: str, origin: Array) -> Array:
        """Each column of the random matrix as noisy as the additive noise, shared out over the channels' sizes."""
        cols, shape = structure.noise_columns(name), structure.shapes(True)[name]
        columns = jnp.diag(0.5 * jax.lax.rsqrt(max(cols, 1) * (1 + origin**2)))
        if structure.noise_kind(name) == "covariance":
            return algebra.half_vec(jnp.kron(columns, noise))
        if structure.noise_kind(name) == "variances":
            return jnp.full(shape, jnp.linalg.norm(noise) * jnp.linalg.norm(columns) / max(shape[0], 1) ** 0.5)
        mixing = np.random.default_rng(0).normal(size=shape) / shape[0] ** 0.5
        return matmul(noise, jnp.asarray(mixing, noise.dtype), columns)

    shared = fields | {"additive": fields["additive"] / 2, "noise_B": factor("noise_B", givens.input_origin)}
    found = [shared | {"origin": origin, "noise_A": factor("noise_A", origin)} for origin in origins]
    if structure.hidden:
        # Where there is little such noise, the way from half of it back to next to none is long.
        found.append(fields | {"origin": origins[-1]} | {name: found[-1][name] / 30 for name in ("noise_A", "noise_B")})
    return [structure.pack(start) for start in found]


def _least_squares(matrix: Float[Array, "rows n"], right: Float[Array, " rows"]) -> Float[Array, " n"]:
    return jnp.linalg.solve(_ridged(matmul(matrix.T, matrix)), matmul(matrix.T, right))
