"""The unknowns of `fit_outputs`, in scaled units, and the filter's model that they make."""

import functools
import itertools
import math
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.descent import Vector, least_damping
from jaxmals._core.linalg import block_diag, clip_to_psd, gram, matmul, outer, sandwiched, shrinking_along
from jaxmals._core.records import Record, static
from jaxmals._core.symmetric import full_size, half_indices, half_positions, half_size, reduced_of
from jaxmals.estimation.core.unknowns import full_sides
from jaxmals.estimation.filter.black_box.subspace import rough_solution
from jaxmals.filtering.kalman import FilterModel, Gaussian
from jaxmals.model.directions import Directions, directions_by_side
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise, Noise
from jaxmals.model.sides import Side

# With hidden states, a random matrix of more entries than this gets a few free directions instead of a full covariance.
_MOST_ENTRIES_OF_FULL_NOISE, _FREE_DIRECTIONS = 6, 2
# Up to this many measured states, C̄ has a full covariance. Otherwise each sensor's gain varies, C̄ = diag(g) C.
_MOST_SENSORS_OF_FULL_NOISE = 3

DYNAMICS = ("A", "B", "C", "D", "offset", "output_offset")
Fields = dict[str, Array]


class StateSpace(Record):
    """The `Parametrisation` of all models with n states, m inputs and p outputs.

    The origins are what to add to the scaled data to measure them from their true zero. The fields that are `held` do
    not move; "sensor_correlation" holds the sensors' cross terms. With `noisy_gains`, C has noise too. Only the
    `direct` inputs have a column in D. If the trials' `starts_vary`, the first state has a spread of its own.

    A choice under a trace cannot change the shapes. If it is `switched_off`, the `optional` fields are held.
    """

    output_origin: Float[Array, " p"]
    input_origin: Float[Array, " m"]
    directions: Directions | None
    n_rollouts: Float[Array, ""]
    n: int = static()
    hidden: bool = static()
    direct: tuple[bool, ...] = static()
    starts_vary: bool = static()
    multiplicative: bool = static(default=False)
    correlated: bool = static(default=False)
    noisy_gains: bool = static(default=False)
    held: tuple[str, ...] = static(default=())
    optional: tuple[str, ...] = static(default=())
    switched_off: Bool[Array, ""] | None = None

    # All entries are of order one. A longer step would leap to a model that explodes.
    reach: ClassVar[float] = 1.0
    has_sensor_noise: ClassVar[bool] = True
    reports_first_state: ClassVar[bool] = False
    floor_is_added: ClassVar[bool] = False

    @property
    def p(self) -> int:
        return len(self.output_origin)

    @property
    def m(self) -> int:
        return len(self.input_origin)

    @property
    def feedthrough(self) -> bool:
        return any(self.direct)

    @property
    def size(self) -> int:
        """The length of a point."""
        return sum(map(math.prod, self.shapes().values()))

    def holding(self, *names: str) -> "StateSpace":
        return self.replace(held=self.held + names)

    def holding_unless(self, condition: Bool[Array, ""], *names: str) -> "StateSpace":
        return self.replace(optional=names, switched_off=~condition)

    @property
    def can_simulate_bias(self) -> bool:
        """A black box with hidden states is too rough a model of a real rig."""
        return not self.hidden

    @property
    def fits_all_cross_terms(self) -> bool:
        return self.correlated and self.directions is None

    @property
    def noises(self) -> dict[str, Side]:
        """The fields of the noise on A and B, and their sides."""
        sides = directions_by_side(self.directions) or full_sides(self.correlated)
        return {f"noise_{side.name}": side for side in sides} if self.multiplicative else {}

    @property
    def of_multiplicative_noise(self) -> tuple[str, ...]:
        """The fields that only serve the noise on A and B."""
        return (*self.noises,) if self.noisy_gains else (*self.noises, "origin")

    def noise_shape(self, name: str) -> tuple[int, int]:
        return (self.p, self.n) if name == "noise_C" else (self.n, self.noises[name].width(self.n, self.m))

    def known_directions(self, name: str) -> Float[Array, "r n cols"] | None:
        return directions_by_side(self.directions).get(self.noises[name])

    @functools.cached_property
    def _factors(self) -> dict[str, int]:
        """The fields that are triangular factors of a covariance, with its size."""
        sizes = {"initial_spread": self.n} if self.starts_vary else {}
        sizes |= {"additive": self.n, "sensors": self.p}
        if self.noisy_gains:
            full = not self.hidden and self.p <= _MOST_SENSORS_OF_FULL_NOISE
            sizes |= {"noise_C": self.p * self.n} if full else {"gains": self.p}
        for name in self.noises if self.directions is None else ():
            if (size := math.prod(self.noise_shape(name))) <= _MOST_ENTRIES_OF_FULL_NOISE or not self.hidden:
                sizes[name] = size
        return sizes

    def shapes(self, factored: bool = True) -> dict[str, tuple[int, ...]]:
        """Give the shape of each field, in a point or unfactored. Symmetric and triangular ones are halved."""
        n, m, p, factors = self.n, self.m, self.p, self._factors
        shapes: dict[str, tuple[int, ...]] = {"A": (n, n), "B": (n, m), "offset": (n,), "initial_mean": (n,)}
        shapes |= {name: (half_size(size),) for name, size in factors.items() if not _is_random_matrix(name)}
        if self.hidden:
            shapes |= {"C": (p, n), "output_offset": (p,)}
        if self.feedthrough:
            shapes["D"] = (p, m)
        if self.hidden and (self.multiplicative or self.noisy_gains):
            shapes["origin"] = (n,)
        for name in filter(_is_random_matrix, factors):
            shapes[name] = (half_size(factors[name]),) if factored else tuple(map(half_size, self.noise_shape(name)))
        for name, side in self.noises.items():
            if (known := self.known_directions(name)) is not None:
                shapes[name] = (len(known),)
            elif name not in factors:
                # Joint noise must be able to stand for the independent noise of both sides.
                shapes[name] = (_FREE_DIRECTIONS * (1 + (side is Side.AB)), *self.noise_shape(name))
        return shapes

    @functools.cached_property
    def _places(self) -> dict[bool, dict[str, tuple[slice, tuple[int, ...]]]]:
        """Where each field lies in a vector of either kind, and its shape."""
        return {factored: _laid_out(self.shapes(factored)) for factored in (True, False)}

    def unpack(self, vector: Float[Array, "... k"], factored: bool = True) -> Fields:
        stack, places = vector.shape[:-1], self._places[factored].items()
        return {name: vector[..., place].reshape(stack + shape) for name, (place, shape) in places}

    def pack(self, fields: Fields, factored: bool = True) -> Float[Array, "... k"]:
        """Join the fields into a vector. Those that are not given are zero."""
        stack, dtype = fields["A"].shape[:-2], fields["A"].dtype
        parts = [
            collapse(fields[name], len(stack)) if name in fields else xp.zeros((*stack, math.prod(shape)), dtype)
            for name, (_, shape) in self._places[factored].items()
        ]
        return xp.concatenate(parts, axis=-1)

    def free(self, factored: bool = True) -> Bool[Array, " k"]:
        free = self._all_but(self.held, factored)
        if self.switched_off is None:
            return free
        return xp.where(self.switched_off, self._all_but(self.held + self.optional, factored), free)

    def _all_but(self, held: tuple[str, ...], factored: bool) -> Any:
        masks = {name: np.full(math.prod(shape), name not in held) for name, shape in self.shapes(factored).items()}
        if self.feedthrough:
            masks["D"] &= np.tile(self.direct, self.p)
        if "sensor_correlation" in held:
            masks["sensors"] &= np.equal(*half_indices(self.p))
        return np.concatenate(list(masks.values()))

    def has_whitened_factor(self, name: str) -> bool:
        """Whether this field's factor is that of a random matrix on channels that are whitened about their true zero.

        Far from zero, the plain matrix's columns must cancel to many digits, and a search would only creep along that.
        """
        return not self.hidden and name in self.noises and name in self._factors

    def _on_plain_channels(self, name: str, covariance: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
        if not self.has_whitened_factor(name):
            return covariance
        origin = xp.concatenate([self.output_origin, self.input_origin])[self.noises[name].of(self.n)]
        return sandwiched(xp.kron(shrinking_along(origin), xp.eye(self.n, dtype=origin.dtype)), covariance)

    def _seen(self, name: str, covariance: Float[Array, "... d d"]) -> Array:
        """Give what data can determine of a covariance."""
        covariance = self._on_plain_channels(name, covariance)
        return (
            reduced_of(covariance, *self.noise_shape(name)) if _is_random_matrix(name) else algebra.half_vec(covariance)
        )

    def unfactored(self, point: Float[Array, "... k"]) -> Float[Array, "... j"]:
        fields = self.unpack(point)
        fields |= {name: self._seen(name, gram(triangle(fields[name]))) for name in self._factors}
        if self.directions is not None:
            fields |= {name: fields[name] ** 2 for name in self.noises}
        # Without this floor, the likelihood of data without noise would have no maximum.
        floor = least_damping(self.n_rollouts) * np.equal(*half_indices(self.p)).astype(self.n_rollouts.dtype)
        return self.pack(fields | {"sensors": fields["sensors"] + floor}, factored=False)

    def bending(self, gradient: Float[Array, " j"]) -> Float[Array, "k k"]:
        """A factor F enters as tr(G F Fᵀ), so each of its columns has the Hessian G + Gᵀ."""

        def block(name: str, slope: Array) -> Array:
            if (size := self._factors.get(name)) is None:
                squared = name in self.noises and self.directions is not None
                return xp.diag(2 * xp.maximum(slope.ravel(), 0) * squared)
            units = xp.eye(size * size, dtype=slope.dtype).reshape(size * size, size, size)
            G = matmul(collapse(self._seen(name, units), 1), slope.ravel()).reshape(size, size)
            i, j = half_indices(size)
            return clip_to_psd(G + G.T)[i[:, None], i] * (j[:, None] == j)

        return block_diag(*itertools.starmap(block, self.unpack(gradient, factored=False).items()))

    def noise(self, name: str, field: Array) -> DirectionalNoise:
        """Make a random matrix that is given by directions from its unfactored field."""
        if (known := self.known_directions(name)) is not None:
            return DirectionalNoise._unchecked(directions=known, variances=field)
        return DirectionalNoise._unchecked(directions=field, variances=xp.ones(field.shape[-3], field.dtype))

    def valid_noise(self, name: str, point: Vector) -> Noise:
        if name not in self._factors:
            return self.noise(name, self.unpack(self.unfactored(point), factored=False)[name])
        covariance = self._on_plain_channels(name, gram(triangle(self.unpack(point)[name])))
        return CovarianceNoise._unchecked(covariance=covariance, shape=self.noise_shape(name))

    def sensor_noise(self, point: Vector) -> Float[Array, "p*n p*n"]:
        """Give Cov(vec C̄)."""
        fields = self.unpack(point)
        if "noise_C" in fields:
            return gram(triangle(fields["noise_C"]))
        return _along_gains(gram(triangle(fields["gains"])), self.model(self.unfactored(point)).C)

    def model(self, vector: Float[Array, "... j"]) -> FilterModel:
        fields, n = self.unpack(vector, factored=False), self.n
        A, additive = fields["A"], algebra.unhalf_vec(fields["additive"])
        none = xp.zeros_like(vector[..., :1])

        C = fields["C"] if self.hidden else none[..., None] + xp.eye(n, dtype=vector.dtype)
        reduced_C = fields.get("noise_C")
        if "gains" in fields:
            reduced_C = reduced_of(_along_gains(algebra.unhalf_vec(fields["gains"]), C), self.p, n)

        def reduced(name: str) -> Array:
            if name in self._factors:
                return fields[name]
            return reduced_of(self.noise(name, fields[name]).covariance, *self.noise_shape(name))

        # A few first samples could be fitted exactly, for an unbounded likelihood. So their states are at least as
        # uncertain as n steps of noise make them, with n rounded up to a power of two.
        disturbed, leap = additive, A
        for _ in range((n - 1).bit_length()):
            disturbed = disturbed + sandwiched(leap, disturbed)
            leap = matmul(leap, leap)
        initial_covariance = disturbed / self.n_rollouts**2
        if self.starts_vary:
            initial_covariance = initial_covariance + algebra.unhalf_vec(fields["initial_spread"])
        zero_state = xp.zeros_like(fields["offset"])
        return FilterModel(
            A=A,
            B=fields["B"],
            C=C,
            D=fields.get("D"),
            offset=fields["offset"],
            output_offset=fields.get("output_offset", zero_state),
            additive_covariance=additive,
            sensor_covariance=algebra.unhalf_vec(fields["sensors"]),
            noises={side: reduced(name) for name, side in self.noises.items()},
            reduced_C=reduced_C,
            state_origin=fields.get("origin", zero_state) if self.hidden else none + self.output_origin,
            input_origin=none + self.input_origin,
            initial=Gaussian(fields["initial_mean"], initial_covariance),
        )

    def penalty(self, point: Vector) -> None:
        return None

    def prior_information(self, vector: Vector) -> None:
        return None

    def sensors_origin(self, fields: Fields) -> Float[Array, " n"]:
        """Give what to add to the state to measure it from the nearest one at which the outputs are zero."""
        if not self.hidden:
            return self.output_origin
        return rough_solution(fields["C"], self.output_origin + fields["output_offset"])

    def unfitted_origin(self, vector: Vector) -> Float[Array, " n"]:
        """Only multiplicative noise fits an origin of the state. Without it, the sensors' zero must do."""
        missing = self.sensors_origin(self.unpack(vector, factored=False)) - self.model(vector).state_origin
        if self.switched_off is not None:
            return missing * self.switched_off
        return xp.zeros_like(missing) if self.multiplicative else missing

    def inheriting(self, own: Array, earlier: "StateSpace", theirs: Array, factored: bool = True) -> Array:
        dynamics = {name: field for name, field in earlier.unpack(theirs, factored).items() if name in DYNAMICS}
        return self.pack(self.unpack(own, factored) | dynamics, factored)

    def following(self, given: "StateSpace") -> "StateSpace":
        return self.replace(directions=given.directions)


def _is_random_matrix(name: str) -> bool:
    return name.startswith("noise_")


def _along_gains(gains: Float[Array, "... p p"], C: Float[Array, "... p n"]) -> Float[Array, "... p*n p*n"]:
    """Give Cov(vec(diag(g) C)), from the covariance of g."""
    entries, n = algebra.vec(C), C.shape[-1]
    return xp.tile(gains, (n, n)) * outer(entries, entries)


def _laid_out(shapes: dict[str, tuple[int, ...]]) -> dict[str, tuple[slice, tuple[int, ...]]]:
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
    return {name: (slice(*end), shape) for (name, shape), end in zip(shapes.items(), ends, strict=True)}


def triangle(entries: Float[Array, "... half_d"]) -> Float[Array, "... d d"]:
    size = full_size(entries.shape[-1], "entries")
    return entries[..., half_positions(size)] * (np.arange(size)[:, None] >= np.arange(size))
