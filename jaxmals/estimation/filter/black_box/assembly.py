"""From an optimum of `fit_outputs` to its model, its entries and their errors, in the data's units."""

import functools
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import slopes
from jaxmals._core.backend import always, at_once, few_numbers, xp
from jaxmals._core.checks import known_false
from jaxmals._core.descent import Vector
from jaxmals._core.linalg import diagonal, einsum, matmul, nonzero, or_zeros, outer
from jaxmals._core.precision import stored_type
from jaxmals._core.symmetric import half_size, reduced_units
from jaxmals.estimation.core.entries import OutputDeviations, OutputEntries, OutputErrors, entry_fields
from jaxmals.estimation.core.sandwich import Spread
from jaxmals.estimation.core.scaling import Units
from jaxmals.estimation.core.unknowns import Unknowns
from jaxmals.estimation.core.valid_noise import NoiseParameters
from jaxmals.estimation.filter.black_box.basis import in_steady_basis
from jaxmals.estimation.filter.black_box.state_space import StateSpace
from jaxmals.estimation.filter.blocks import Blocks
from jaxmals.estimation.filter.influences import Influences
from jaxmals.estimation.filter.likelihood import Likelihood
from jaxmals.estimation.filter.stages import Stage
from jaxmals.estimation.results.valid_model import with_noise
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row
from jaxmals.model.delay import Delay, DelayLine
from jaxmals.model.directions import directions_from
from jaxmals.model.noise import CovarianceNoise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.system import without_noise

# One trial says little of where the next starts, so that may be anywhere within five times the state's range. The
# allowance shrinks once there are three trials for each unknown of the first state's mean and spread.
_MOST_ALLOWANCE, _TRIALS_PER_UNKNOWN = 5, 3


class DataUnits(NamedTuple):
    """The units that the data were scaled by, and what the user asked for in the data's own."""

    outputs: Float[Array, " p"]
    inputs: Float[Array, " m"]
    asked: Unknowns

    def of_plant(self, unknowns: StateSpace) -> Units:
        return Units(xp.ones(unknowns.n, self.outputs.dtype) if unknowns.hidden else self.outputs, self.inputs)


def _parts(unknowns: StateSpace, units: DataUnits, vector: Float[Array, "... j"]) -> tuple[Any, ...]:
    """Give the `Parts`, then [C D output_offset], the sensors' covariance and any `reduced_C`. It takes stacks.

    The state is measured from its origin, so that the noise multiplies the state itself.
    """
    model, fields, asked = unknowns.model(vector), unknowns.unpack(vector, factored=False), units.asked
    stack, plant, y = vector.shape[:-1], units.of_plant(unknowns), units.outputs
    AB = xp.concatenate([model.A, model.B], axis=-1)
    CD = xp.concatenate([model.C, or_zeros(model.D, (*stack, unknowns.p, unknowns.m), vector.dtype)], axis=-1)
    origin = xp.concatenate([model.state_origin, model.input_origin], axis=-1)[..., None]
    offset = (model.offset + model.state_origin)[..., None] - matmul(AB, origin)
    output_offset = (model.output_offset + unknowns.output_origin)[..., None] - matmul(CD, origin)

    variances, reduced = vector[..., :0], [xp.zeros((*stack, half_size(unknowns.n), 0), vector.dtype)]
    if asked.directions is not None:
        fitted = [fields[name] for name in unknowns.noises]
        variances = xp.concatenate(fitted, axis=-1) if fitted else xp.zeros((*stack, asked.n_directions), vector.dtype)
    for side in asked.sides:
        shape = *stack, half_size(unknowns.n), half_size(side.width(unknowns.n, unknowns.m))
        reduced.append(or_zeros(model.noises.get(side), shape, vector.dtype))
    nominal = xp.concatenate([AB, offset], axis=-1) if asked.additive else AB
    reduced += [fields["additive"][..., None]] * asked.additive
    parts = jax.tree.map(xp.multiply, (nominal, variances, xp.concatenate(reduced, axis=-1)), plant.of_entries(asked))
    sensors = xp.concatenate([CD * (y[:, None] / xp.concatenate(plant)), y[:, None] * output_offset], axis=-1)
    reduced_C = None if model.reduced_C is None else model.reduced_C * reduced_units(y, plant.states)
    return *parts, sensors, model.sensor_covariance * outer(y, y), reduced_C


def _fields(parts: Any, asked: Unknowns) -> dict[str, Any]:
    n, (sensors, covariance, reduced_C) = parts[0].shape[-2], parts[3:]
    return entry_fields(parts[:3], asked) | {
        "C": sensors[..., :n],
        "D": sensors[..., n:-1],
        "output_offset": sensors[..., -1] if asked.additive else None,
        "sensor_covariance": covariance,
        "reduced_C": reduced_C,
    }


def errors_and_deviations(
    stage: Stage, units: DataUnits, influences: Influences
) -> tuple[OutputErrors, OutputDeviations]:
    """Give the standard errors of the entries, and the changes that chance makes to them."""
    unknowns, asked = stage.unknowns, units.asked
    # Noise that is not there would take n⁴ zeros for each unknown.
    moving = asked if unknowns.multiplicative else asked.replace(directions=directions_from({}), forms={})
    per_unknown = slopes(functools.partial(_parts, unknowns, units._replace(asked=moving)), stage.vector)
    of_vector = in_steady_basis(unknowns, stage.vector, influences.changes) if unknowns.hidden else influences.changes
    changes = jax.tree.map(lambda slope: einsum("sj,j...->s...", of_vector, slope), per_unknown)
    reached = jax.tree.map(lambda slope: ((slope != 0).T & influences.undetermined).T.any(0), per_unknown)
    spread = Spread.of(changes).unbounded(reached)
    errors, correlation = _fields(spread.errors, moving), spread.correlation
    if not unknowns.multiplicative:
        zeros = _fields(_parts(unknowns, units, stage.vector), asked)
        errors |= {name: zeros[name] for name in ("variances_A", "variances_B", "variances_AB", "_reduced")}
        correlation = xp.zeros((asked.n_directions,) * 2, correlation.dtype)
    of_variances = None if asked.directions is None else correlation
    stderr = OutputErrors(**errors, directions=asked.directions, _variance_correlation=of_variances)
    return stderr, OutputDeviations(**_fields(changes, moving))


def entries_and_system(
    likelihood: Likelihood, point: Vector, units: DataUnits, with_zero_noise: bool
) -> tuple[dict[str, Any], ObservedSystem]:
    """Give the fields of `OutputEntries`, and the valid model. `with_zero_noise` gives it noise even if zero."""
    unknowns, asked, plant = likelihood.unknowns, units.asked, units.of_plant(likelihood.unknowns)
    x, vector = plant.states, unknowns.unfactored(point)
    entries, model = _fields(_parts(unknowns, units, vector), asked), unknowns.model(vector)
    entries["directions"] = asked.directions

    def in_units(covariance: Array, rows: Array, columns: Array) -> Array:
        sizes = algebra.vec(rows[:, None] / columns)
        return covariance * outer(sizes, sizes)

    record, covariances, noise_C = OutputEntries(**entries), [], None
    for name, side in unknowns.noises.items() if asked.directions is None else ():
        covariances.append(in_units(unknowns.valid_noise(name, point).covariance, x, plant.of_side(side)))
    if with_zero_noise and not unknowns.multiplicative:
        covariances = [
            xp.zeros((unknowns.n * side.width(unknowns.n, unknowns.m),) * 2, x.dtype) for side in asked.sides
        ]
    variances = xp.concatenate([x[:0], *record._variances.values()])
    valid = NoiseParameters(variances, (*covariances, entries["additive_covariance"]))
    if unknowns.noisy_gains:
        covariance = in_units(unknowns.sensor_noise(point), units.outputs, x)
        noise_C = CovarianceNoise._unchecked(covariance=covariance, shape=record.C.shape)

    initial = _widened_start(likelihood, model)
    return entries, ObservedSystem._unchecked(
        system=with_noise(record, valid if unknowns.multiplicative or with_zero_noise else None),
        C=entries["C"],
        sensor_covariance=entries["sensor_covariance"],
        D=entries["D"] if unknowns.feedthrough else None,
        output_offset=entries["output_offset"] if unknowns.hidden or unknowns.feedthrough else None,
        initial_mean=x * (initial.mean + model.state_origin),
        initial_covariance=initial.covariance * outer(x, x),
        noise_C=noise_C,
    )


def _widened_start(likelihood: Likelihood, model: FilterModel) -> Gaussian:
    unknowns, searched = likelihood.unknowns, likelihood.data.searched
    spread = state_range(likelihood.filtered(model, searched).states, model.initial.mean, searched)
    allowance = xp.minimum(_TRIALS_PER_UNKNOWN * (unknowns.n + 1) / unknowns.n_rollouts, _MOST_ALLOWANCE) ** 2
    return model.initial._replace(covariance=model.initial.covariance + allowance * spread)


@at_once(always)
def first_state(stage: Stage) -> Gaussian:
    """Give the first state that the user's `.system` has, in the units of the search."""
    return _widened_start(stage.likelihood, stage.model)


@at_once(lambda states, first, block: few_numbers(block))
def state_range(states: Gaussian, first: Float[Array, " n"], block: Row) -> Float[Array, "n n"]:
    """Give the second moment of the filtered states about the state `first`."""
    live = block.measured.any(1)
    deviations = xp.where(live[:, None], states.mean - first[:, None], 0)
    # Lanes may share their covariance. That of a trial which has ended stands still, and so is finite.
    weights = live if states.covariance.shape[3] > 1 else live.sum(1, keepdims=True)
    uncertainty = einsum("tijl,tl->ij", states.covariance, weights.astype(first.dtype))
    return (einsum("til,tjl->ij", deviations, deviations) + uncertainty) / nonzero(live.sum(dtype=first.dtype))


def representable(found: ObservedSystem, units: DataUnits, unknowns: StateSpace) -> Bool[Array, ""]:
    """Tell whether no kind of entry has underflowed in the data's units. A sensor's variance is never truly zero."""
    sizes = *units.of_plant(unknowns).of_entries(units.asked), diagonal(found.sensor_covariance)
    return xp.concatenate([size.ravel() for size in sizes]).min() >= xp.finfo(stored_type(found.C)).tiny


def with_dead_time(
    found: ObservedSystem, delay: Delay, data: Blocks, multiplicative: Bool[Array, ""]
) -> tuple[ObservedSystem, ObservedSystem]:
    """Give the model without its line of delayed inputs, and with it. The line starts near the first inputs."""
    if known_false(multiplicative):
        # In a model of a hundred states, noise of zero would take most of the time.
        found = found._with(system=without_noise(found.system))
    first = data.searched.inputs[0, :, : data.lanes].mean(1) * data.inputs.scale + data.inputs.centre
    return found, DelayLine.around(found.n_states, delay, first, data.inputs.scale).before(found)
