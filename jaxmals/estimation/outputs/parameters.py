"""The unknowns of `fit_outputs`, in scaled units, and the filter's model that they make.

The search moves a vector that holds each covariance as a factor, so that every point is a valid model. The likelihood
is differentiated with respect to the covariances themselves, whose information stays regular at a singular one.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals import algebra
from jaxmals._core.descent import Vector, least_damping
from jaxmals._core.linalg import gram, matmul
from jaxmals._core.symmetric import half_indices, half_size
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row
from jaxmals.model.directions import Directions
from jaxmals.model.noise import DirectionalNoise

# With hidden states, a random matrix of more entries than this gets a few free directions instead of a full covariance.
_MOST_ENTRIES_OF_FULL_NOISE = 6
_FREE_DIRECTIONS = 2

DYNAMICS = ("A", "B", "C", "D", "offset", "output_offset")
MULTIPLICATIVE = ("origin", "noise_A", "noise_B")
_COVARIANCES = ("initial_spread", "additive", "sensors")

Fields = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Structure:
    """What sets the shapes of the unknowns.

    `n_directions` counts the known directions of A and of B, if any. With `same_gaps`, all rollouts of a block lack
    the same samples. A mesh may add `spare_lanes` to each block, which are empty and must change no result.
    """

    n: int
    m: int
    p: int
    hidden: bool
    feedthrough: bool
    same_gaps: bool = False
    spare_lanes: int = 0
    multiplicative: bool = False
    n_directions: tuple[int, int] | None = None

    def lanes(self, block: Row) -> int:
        """Those that the block has without a mesh."""
        return block.outputs.shape[2] - self.spare_lanes

    def noise_kind(self, name: str) -> str:
        if self.n_directions is not None:
            return "variances"
        entries = self.n * self.noise_columns(name)
        return "directions" if self.hidden and entries > _MOST_ENTRIES_OF_FULL_NOISE else "covariance"

    def noise_columns(self, name: str) -> int:
        return self.n if name == "noise_A" else self.m

    def shapes(self, factored: bool) -> dict[str, tuple[int, ...]]:
        """Each field's shape, in the search's vector or in the plain one. Symmetric and triangular ones are halved."""
        n, m, p = self.n, self.m, self.p
        shapes: dict[str, tuple[int, ...]] = {"A": (n, n), "B": (n, m), "offset": (n,), "initial_mean": (n,)}
        shapes |= {"initial_spread": (half_size(n),), "additive": (half_size(n),), "sensors": (half_size(p),)}
        if self.hidden:
            shapes |= {"C": (p, n), "output_offset": (p,)}
        if self.feedthrough:
            shapes["D"] = (p, m)
        if self.multiplicative and self.hidden:
            shapes["origin"] = (n,)
        for k, name in enumerate(("noise_A", "noise_B") if self.multiplicative else ()):
            cols = self.noise_columns(name)
            if self.n_directions is not None:
                shapes[name] = (self.n_directions[k],)
            elif self.noise_kind(name) == "directions":
                shapes[name] = (_FREE_DIRECTIONS, n, cols)
            else:
                shapes[name] = (half_size(n * cols),) if factored else (half_size(n), half_size(cols))
        return shapes

    def unpack(self, vector: Array, factored: bool = True) -> Fields:
        shapes = self.shapes(factored)
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    def pack(self, fields: Fields, factored: bool = True) -> Vector:
        """Fields that are not given are zero."""
        dtype = fields["A"].dtype
        shapes = self.shapes(factored).items()
        return jnp.concatenate([fields.get(name, jnp.zeros(shape, dtype)).ravel() for name, shape in shapes])

    def mask(self, held: tuple[str, ...], factored: bool = True) -> Bool[np.ndarray, " k"]:
        """Which entries are free, if these fields are held. "sensor_correlation" holds the sensors' cross terms."""
        parts = []
        for name, shape in self.shapes(factored).items():
            free = np.full(math.prod(shape), name not in held)
            if name == "sensors" and "sensor_correlation" in held:
                free &= np.equal(*half_indices(self.p))
            parts.append(free)
        return np.concatenate(parts)


class Givens(NamedTuple):
    """What the model needs besides the unknowns. The origins are where the scaled data have their true zero."""

    output_origin: Float[Array, " p"]
    input_origin: Float[Array, " m"]
    directions: Directions | None
    n_rollouts: Float[Array, ""]


def triangle(entries: Float[Array, " half_d"]) -> Float[Array, "d d"]:
    return jnp.tril(algebra.unhalf_vec(entries))


def noise_of(structure: Structure, name: str, factor: Array, givens: Givens) -> DirectionalNoise:
    """A random matrix from its field in the search's vector."""
    if givens.directions is not None:
        return DirectionalNoise._unchecked(directions=getattr(givens.directions, name[-1]), variances=factor**2)
    if structure.noise_kind(name) == "covariance":
        factor = algebra.unvec(triangle(factor).T, (structure.n, structure.noise_columns(name)))
    return DirectionalNoise._unchecked(directions=factor, variances=jnp.ones(len(factor), factor.dtype))


def plain(structure: Structure, point: Vector, givens: Givens) -> Vector:
    """The search's vector with each factor multiplied out."""
    fields = structure.unpack(point)
    for name in _COVARIANCES:
        fields[name] = algebra.half_vec(gram(triangle(fields[name])))
    # Without this floor, the likelihood of data without noise would have no maximum.
    fields["sensors"] += least_damping(point) * algebra.half_vec(jnp.eye(structure.p, dtype=point.dtype))
    for name in ("noise_A", "noise_B") if structure.multiplicative else ():
        noise, kind = noise_of(structure, name, fields[name], givens), structure.noise_kind(name)
        if kind != "directions":
            fields[name] = noise.variances if kind == "variances" else noise.reduced
    return structure.pack(fields, factored=False)


def model_of(structure: Structure, vector: Vector, givens: Givens) -> FilterModel:
    """The filter's model from the plain vector, without its axis of lanes."""
    fields, dtype = structure.unpack(vector, factored=False), vector.dtype
    A, additive = fields["A"], algebra.unhalf_vec(fields["additive"])

    def reduced(name: str) -> Array | None:
        if not structure.multiplicative or structure.noise_kind(name) == "covariance":
            return fields.get(name)
        if givens.directions is None:
            return noise_of(structure, name, fields[name], givens).reduced
        return DirectionalNoise._unchecked(
            directions=getattr(givens.directions, name[-1]), variances=fields[name]
        ).reduced

    # A few first samples could be fitted exactly, for an unbounded likelihood. So their states are at least as
    # uncertain as n steps of noise make them.
    disturbed = additive
    for _ in range(structure.n - 1):
        disturbed = additive + matmul(A, disturbed, A.T)
    initial_covariance = algebra.unhalf_vec(fields["initial_spread"]) + disturbed / givens.n_rollouts**2
    return FilterModel(
        A=A,
        B=fields["B"],
        C=fields.get("C", jnp.eye(structure.n, dtype=dtype)),
        D=fields.get("D"),
        offset=fields["offset"],
        output_offset=fields.get("output_offset", jnp.zeros(structure.p, dtype)),
        additive_covariance=additive,
        sensor_covariance=algebra.unhalf_vec(fields["sensors"]),
        reduced_A=reduced("noise_A"),
        reduced_B=reduced("noise_B"),
        state_origin=fields.get("origin", jnp.zeros(structure.n, dtype)) if structure.hidden else givens.output_origin,
        input_origin=givens.input_origin,
        initial=Gaussian(fields["initial_mean"], initial_covariance),
    )
