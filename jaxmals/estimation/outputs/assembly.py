"""From an optimum of `fit_outputs` to its model, its entries and their errors, in the data's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmals._core.compiling import jit_light
from jaxmals._core.descent import Vector
from jaxmals._core.linalg import einsum, gram, matmul, nonzero, outer, safe_divide, safe_norm
from jaxmals._core.symmetric import reduced_units
from jaxmals.estimation.outputs.blocks import Scaling
from jaxmals.estimation.outputs.influences import Influences
from jaxmals.estimation.outputs.parameters import Givens, Structure, model_of, noise_of, plain
from jaxmals.estimation.results.output_entries import OutputDeviations, OutputErrors
from jaxmals.filtering import kalman
from jaxmals.filtering.kalman import Row
from jaxmals.model.directions import Directions
from jaxmals.model.noise import DirectionalNoise, Noise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.system import System


class DataUnits(NamedTuple):
    """The scalings, and the known directions as the user gave them."""

    outputs: Scaling
    inputs: Scaling
    directions: Directions | None

    def of_states(self, structure: Structure) -> Float[Array, " n"]:
        return jnp.ones(structure.n, self.outputs.scale.dtype) if structure.hidden else self.outputs.scale

    def scaled_directions(self) -> tuple[Directions, tuple[Array, Array]]:
        """In the scaled units and of unit norm, with the norms that they had."""
        assert self.directions is not None
        pairs = (self.directions.A, self.outputs.scale), (self.directions.B, self.inputs.scale)
        A, B = (matrices * (columns / self.outputs.scale[:, None]) for matrices, columns in pairs)
        norms = nonzero(safe_norm(lax.collapse(A, 1), 1)), nonzero(safe_norm(lax.collapse(B, 1), 1))
        return Directions._unchecked(A=A / norms[0][:, None, None], B=B / norms[1][:, None, None]), norms


def _in_data_units(structure: Structure, vector: Vector, givens: Givens, units: DataUnits) -> dict[str, Any]:
    """The model's arrays for a state measured from its origin, so that the noise multiplies the state itself."""
    model, m, p = model_of(structure, vector, givens), structure.m, structure.p
    x, u, y = units.of_states(structure), units.inputs.scale, units.outputs.scale
    origin, D = model.state_origin, jnp.zeros((p, m), vector.dtype) if model.D is None else model.D
    offset = model.offset + origin - matmul(model.A, origin) - matmul(model.B, model.input_origin)
    output_offset = model.output_offset + givens.output_origin - matmul(model.C, origin) - matmul(D, model.input_origin)

    def reduced(matrix: Array | None, columns: Array) -> Array:
        unit = reduced_units(x, columns)
        return jnp.zeros_like(unit) if matrix is None else matrix * unit

    variances: list[Any] = [None, None]
    if units.directions is not None:
        fields = structure.unpack(vector, factored=False)
        variances = [
            fields[name] / norm**2
            for name, norm in zip(("noise_A", "noise_B"), units.scaled_directions()[1], strict=True)
        ]
    return {
        "A": model.A * (x[:, None] / x),
        "B": model.B * (x[:, None] / u),
        "C": model.C * (y[:, None] / x),
        "D": D * (y[:, None] / u),
        "offset": x * offset,
        "output_offset": y * output_offset,
        "additive_covariance": model.additive_covariance * outer(x, x),
        "sensor_covariance": model.sensor_covariance * outer(y, y),
        "variances_A": variances[0],
        "variances_B": variances[1],
        "_reduced": (reduced(model.reduced_A, x), reduced(model.reduced_B, u)) if units.directions is None else None,
    }


def _as_entries(arrays: dict[str, Any], units: DataUnits, additive: bool) -> dict[str, Any]:
    absent = {} if additive else dict.fromkeys(("offset", "output_offset", "additive_covariance"))
    return arrays | absent | {"directions": units.directions}


@jit_light("structure", "additive")
def entries_and_system(
    structure: Structure, point: Vector, givens: Givens, units: DataUnits, block: Row, additive: bool
) -> tuple[dict[str, Any], ObservedSystem]:
    vector = plain(structure, point, givens)
    entries = _as_entries(_in_data_units(structure, vector, givens, units), units, additive)
    model, x = model_of(structure, vector, givens), units.of_states(structure)

    def noise(side: str, columns: Array) -> Noise | None:
        if not structure.multiplicative:
            return None
        if units.directions is not None:
            return DirectionalNoise._unchecked(
                directions=getattr(units.directions, side), variances=entries[f"variances_{side}"]
            )
        scaled = noise_of(structure, f"noise_{side}", structure.unpack(point)[f"noise_{side}"], givens)
        directions = scaled.directions * (x[:, None] / columns)
        return DirectionalNoise._unchecked(directions=directions, variances=scaled.variances).as_covariance()

    # A few trials say little of where the next one starts, so it may be anywhere that the state has been, and beyond.
    allowance = jnp.minimum(3 * (structure.n + 1) / givens.n_rollouts, 5) ** 2
    initial_covariance = model.initial.covariance + allowance * _state_spread(model, block)
    system = System._unchecked(
        A=entries["A"],
        B=entries["B"],
        noise_A=noise("A", x),
        noise_B=noise("B", units.inputs.scale),
        offset=entries["offset"],
        additive_covariance=entries["additive_covariance"],
    )
    return entries, ObservedSystem._unchecked(
        system=system,
        C=entries["C"],
        sensor_covariance=entries["sensor_covariance"],
        D=entries["D"] if structure.feedthrough else None,
        output_offset=entries["output_offset"] if structure.hidden or structure.feedthrough else None,
        initial_mean=x * (model.initial.mean + model.state_origin),
        initial_covariance=initial_covariance * outer(x, x),
    )


def _state_spread(model: kalman.FilterModel, block: Row) -> Float[Array, "n n"]:
    """The second moment of the filtered states about the initial mean."""
    _, states = kalman.run(model.shared(), block)
    live = block.measured.any(1)
    deviations = jnp.where(live[:, None], states.mean - model.initial.mean[:, None], 0)
    uncertainty = jnp.where(live[:, None, None], states.covariance, 0).sum((0, 3))
    return (einsum("til,tjl->ij", deviations, deviations) + uncertainty) / jnp.maximum(live.sum(), 1).astype(
        uncertainty.dtype
    )


@jit_light("structure", "additive")
def errors_and_deviations(
    structure: Structure, vector: Vector, givens: Givens, units: DataUnits, influences: Influences, additive: bool
) -> tuple[OutputErrors, OutputDeviations]:
    _, push = jax.linearize(lambda vector: _in_data_units(structure, vector, givens, units), vector)
    # Without the barrier, XLA takes seconds to fold the norms of fields that are all zero.
    deviations = lax.optimization_barrier(jax.vmap(push)(influences.changes))
    unknown = push(influences.undetermined.astype(vector.dtype))
    errors = jax.tree.map(lambda each, lost: jnp.where(lost != 0, jnp.inf, safe_norm(each, 0)), deviations, unknown)
    correlation = None
    if units.directions is not None:
        both = jnp.hstack([deviations["variances_A"], deviations["variances_B"]])
        correlation = gram(safe_divide(both, safe_norm(both, 0)).T)
    stderr = OutputErrors(**_as_entries(errors, units, additive), _variance_correlation=correlation)
    fields = _as_entries(deviations, units, additive)
    return stderr, OutputDeviations(**{name: value for name, value in fields.items() if name != "directions"})
