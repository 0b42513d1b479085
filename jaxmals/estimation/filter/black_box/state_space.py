"""The unknowns of `fit_outputs`, in scaled units, and the filter's model that they make.

The search moves a *point* that holds each covariance as a factor, so that every point is a valid model. Errors are
found for the *unfactored* vector, which holds the covariances, since their information stays regular at a singular one.
"""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.arrays import collapse
from jaxmals._core.backend import xp
from jaxmals._core.descent import Vector, least_damping
from jaxmals._core.linalg import block_diag, gram, matmul, outer, sandwiched, shrinking_along
from jaxmals._core.records import Record, static
from jaxmals._core.symmetric import full_size, half_indices, half_positions, half_size, reduced_of
from jaxmals.estimation.core.unknowns import full_sides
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
    """n states, m inputs and p outputs. All its maps take stacks of vectors, as `slopes` needs.

    The origins are what to add to the scaled data to measure them from their true zero. The fields that are `held` do
    not move; "sensor_correlation" holds the sensors' cross terms. With `noisy_gains`, C has noise too. Only the
    `direct` inputs have a column in D.
    """

    output_origin: Float[Array, " p"]
    input_origin: Float[Array, " m"]
    directions: Directions | None
    n_rollouts: Float[Array, ""]
    n: int = static()
    hidden: bool = static()
    direct: tuple[bool, ...] = static()
    multiplicative: bool = static(default=False)
    correlated: bool = static(default=False)
    noisy_gains: bool = static(default=False)
    held: tuple[str, ...] = static(default=())

    @property
    def p(self) -> int:
        return len(self.output_origin)

    @property
    def m(self) -> int:
        return len(self.input_origin)

    @property
    def feedthrough(self) -> bool:
        return any(self.direct)

    def holding(self, *names: str) -> "StateSpace":
        return self.replace(held=self.held + names)

    @property
    def noises(self) -> dict[str, Side]:
        """The fields of the noise on A and B, and their sides."""
        sides = directions_by_side(self.directions) or full_sides(self.correlated)
        return {f"noise_{side.name}": side for side in sides} if self.multiplicative else {}

    def without_multiplicative(self) -> "StateSpace":
        """The same fields, with those held that only serve the noise on A and B."""
        return self.holding(*self.noises) if self.noisy_gains else self.holding(*self.noises, "origin")

    def noise_shape(self, name: str) -> tuple[int, int]:
        return (self.p, self.n) if name == "noise_C" else (self.n, self.noises[name].width(self.n, self.m))

    def known_directions(self, name: str) -> Float[Array, "r n cols"] | None:
        return directions_by_side(self.directions).get(self.noises[name])

    @functools.cached_property
    def _factors(self) -> dict[str, int]:
        """The fields that are triangular factors of a covariance, with its size."""
        sizes = {"initial_spread": self.n, "additive": self.n, "sensors": self.p}
        if self.noisy_gains:
            full = not self.hidden and self.p <= _MOST_SENSORS_OF_FULL_NOISE
            sizes |= {"noise_C": self.p * self.n} if full else {"gains": self.p}
        for name in self.noises if self.directions is None else ():
            if (size := math.prod(self.noise_shape(name))) <= _MOST_ENTRIES_OF_FULL_NOISE or not self.hidden:
                sizes[name] = size
        return sizes

    def shapes(self, factored: bool = True) -> dict[str, tuple[int, ...]]:
        """Of each field, in a point or unfactored. Symmetric and triangular ones are halved."""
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
        """Fields that are not given are zero."""
        stack, dtype = fields["A"].shape[:-2], fields["A"].dtype
        parts = [
            collapse(fields[name], len(stack)) if name in fields else xp.zeros((*stack, math.prod(shape)), dtype)
            for name, (_, shape) in self._places[factored].items()
        ]
        return xp.concatenate(parts, axis=-1)

    def free(self, factored: bool = True) -> Bool[np.ndarray, " k"]:
        masks = {
            name: np.full(math.prod(shape), name not in self.held) for name, shape in self.shapes(factored).items()
        }
        if self.feedthrough:
            masks["D"] &= np.tile(self.direct, self.p)
        if "sensor_correlation" in self.held:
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
        """What data can determine of a covariance."""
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
        """The Hessian of gradient · unfactored(point). A factor F enters as tr(G F Fᵀ), with Hessian G + Gᵀ."""

        def block(name: str, slope: Array) -> Array:
            if (size := self._factors.get(name)) is None:
                squared = name in self.noises and self.directions is not None
                return xp.diag(2 * slope.ravel() * squared)
            units = xp.eye(size * size, dtype=slope.dtype).reshape(size * size, size, size)
            G, (i, j) = (
                matmul(collapse(self._seen(name, units), 1), slope.ravel()).reshape(size, size),
                half_indices(size),
            )
            return (G + G.T)[i[:, None], i] * (j[:, None] == j)

        return block_diag(*itertools.starmap(block, self.unpack(gradient, factored=False).items()))

    def noise(self, name: str, field: Array) -> DirectionalNoise:
        """A random matrix that is given by directions, from its unfactored field."""
        if (known := self.known_directions(name)) is not None:
            return DirectionalNoise._unchecked(directions=known, variances=field)
        return DirectionalNoise._unchecked(directions=field, variances=xp.ones(field.shape[-3], field.dtype))

    def valid_noise(self, name: str, point: Vector) -> Noise:
        if name not in self._factors:
            return self.noise(name, self.unpack(self.unfactored(point), factored=False)[name])
        covariance = self._on_plain_channels(name, gram(triangle(self.unpack(point)[name])))
        return CovarianceNoise._unchecked(covariance=covariance, shape=self.noise_shape(name))

    def sensor_noise(self, point: Vector) -> Float[Array, "p*n p*n"]:
        """Cov(vec C̄)."""
        fields = self.unpack(point)
        if "noise_C" in fields:
            return gram(triangle(fields["noise_C"]))
        return _along_gains(gram(triangle(fields["gains"])), self.model(self.unfactored(point)).C)

    def model(self, vector: Float[Array, "... j"]) -> FilterModel:
        """The filter's model from the unfactored vector, without its axis of lanes."""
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
        # uncertain as n steps of noise make them.
        disturbed = additive
        for _ in range(n - 1):
            disturbed = additive + sandwiched(A, disturbed)
        initial_covariance = algebra.unhalf_vec(fields["initial_spread"]) + disturbed / self.n_rollouts**2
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


def _is_random_matrix(name: str) -> bool:
    return name.startswith("noise_")


def _along_gains(gains: Float[Array, "... p p"], C: Float[Array, "... p n"]) -> Float[Array, "... p*n p*n"]:
    """Cov(vec(diag(g) C)), from the covariance of g."""
    entries, n = algebra.vec(C), C.shape[-1]
    return xp.tile(gains, (n, n)) * outer(entries, entries)


def _laid_out(shapes: dict[str, tuple[int, ...]]) -> dict[str, tuple[slice, tuple[int, ...]]]:
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
    return {name: (slice(*end), shape) for (name, shape), end in zip(shapes.items(), ends, strict=True)}


def triangle(entries: Float[Array, "... half_d"]) -> Float[Array, "... d d"]:
    size = full_size(entries.shape[-1], "entries")
    return entries[..., half_positions(size)] * (np.arange(size)[:, None] >= np.arange(size))
