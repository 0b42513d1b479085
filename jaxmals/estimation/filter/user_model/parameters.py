"""The unknowns of `fit_model`: the user's parameters, each in a unit of its own, and the filter's model that they make.

The point differs from the unfactored vector where a parameter cannot change its sign, as a variance cannot. It then
holds the square root.
"""

from typing import ClassVar

import jax
from jaxtyping import Array, Bool, Float

from jaxmals._core.arrays import steppable
from jaxmals._core.backend import compiled, xp
from jaxmals._core.closures import Closure
from jaxmals._core.descent import Matrix, Vector, least_damping
from jaxmals._core.linalg import clip_to_psd, matmul, outer
from jaxmals._core.records import Record, static
from jaxmals._core.symmetric import reduced_units
from jaxmals.estimation.core.scaling import Scaling, Units
from jaxmals.estimation.filter.parametrisation import Penalty
from jaxmals.filtering.kalman import FilterModel, Gaussian
from jaxmals.filtering.signals import filter_model
from jaxmals.model.observed import ObservedSystem, as_observed
from jaxmals.model.system import System, noises_of


class UserModel(Record):
    """A `Parametrisation` whose parameters are `units` times the vector. Only the `moving` entries are searched.

    For a free run the vector goes on with a variance for each output. While `in_free_run`, these stand for all noise.
    """

    system_of: Closure
    penalty_of: Closure | None
    units: Float[Array, " parameter"]
    squared: Bool[Array, " k"]
    moving: Bool[Array, " k"]
    in_free_run: Bool[Array, ""]
    outputs: Scaling
    inputs: Scaling
    n: int = static()
    multiplicative: bool = static()
    correlated: bool = static()
    noisy_gains: bool = static()
    has_sensor_noise: bool = static()

    # Physical parameters act through ratios, so a longer step may leap across a pole, or onto a plateau far out.
    reach: ClassVar[float] = 0.5
    can_simulate_bias: ClassVar[bool] = True
    reports_first_state: ClassVar[bool] = True
    floor_is_added: ClassVar[bool] = True

    @property
    def fits_all_cross_terms(self) -> bool:
        return self.correlated

    def free(self, factored: bool = True) -> Bool[Array, " k"]:
        return self.moving

    def unfactored(self, point: Float[Array, "... k"]) -> Float[Array, "... k"]:
        return xp.where(self.squared, point**2, point)

    def factored(self, vector: Vector) -> Vector:
        return xp.where(self.squared, xp.sqrt(xp.abs(vector)), vector)

    def bending(self, gradient: Vector) -> Matrix:
        return xp.diag(2 * xp.maximum(gradient, 0) * self.squared)

    def parameters(self, vector: Float[Array, "... k"]) -> Float[Array, "... parameter"]:
        return self.units * vector[..., : len(self.units)]

    def system(self, vector: Float[Array, "... k"]) -> System | ObservedSystem:
        return steppable(_system_and_model, self, vector, self.units.dtype)[0]

    def model(self, vector: Float[Array, "... k"]) -> FilterModel:
        return steppable(_system_and_model, self, vector, self.units.dtype)[1]

    def penalty(self, point: Vector) -> Penalty | None:
        return None if self.penalty_of is None else _penalty(self, point)

    def prior_information(self, vector: Vector) -> Matrix | None:
        penalty = self.replace(squared=xp.zeros_like(self.squared)).penalty(vector)
        return None if penalty is None else clip_to_psd(penalty.hessian)

    def unfitted_origin(self, vector: Vector) -> Float[Array, " n"]:
        """The user's state is measured from its true zero."""
        return xp.zeros(self.n, vector.dtype)

    def inheriting(self, own: Array, earlier: "UserModel", theirs: Array, factored: bool = True) -> Array:
        return xp.where(self.moving, own, theirs)

    def following(self, given: "UserModel") -> "UserModel":
        return self.replace(system_of=given.system_of, penalty_of=given.penalty_of)


@compiled()
def _penalty(unknowns: UserModel, point: Vector) -> Penalty:
    def penalty(point: Vector) -> Array:
        assert unknowns.penalty_of is not None
        return unknowns.penalty_of(unknowns.parameters(unknowns.unfactored(point)))

    return Penalty(*jax.value_and_grad(penalty)(point), jax.hessian(penalty)(point))


def _system_and_model(unknowns: UserModel, vector: Vector) -> tuple[System | ObservedSystem, FilterModel]:
    system = unknowns.system_of(unknowns.parameters(vector))
    model = _for_scaled_data(system, unknowns.outputs, unknowns.inputs)
    if len(variances := vector[len(unknowns.units) :]):
        # A product, unlike a choice, keeps the NaN of a model that is not valid.
        noises = {
            name: getattr(model, name) for name in ("additive_covariance", "sensor_covariance", "noises", "reduced_C")
        }
        model = model._replace(**jax.tree.map(lambda noise: noise * ~unknowns.in_free_run, noises))
        model = model._replace(sensor_covariance=model.sensor_covariance + xp.diag(variances * unknowns.in_free_run))
    # Without this floor, the likelihood of data without noise would have no maximum.
    floor = least_damping(vector) * xp.eye(len(model.C), dtype=vector.dtype)
    return system, model._replace(sensor_covariance=model.sensor_covariance + floor)


def _for_scaled_data(system: System | ObservedSystem, y: Scaling, u: Scaling) -> FilterModel:
    """The state keeps the user's units. A plain system starts anywhere within the data's spread."""
    observed = as_observed(system)
    model, ones = filter_model(observed), xp.ones_like(observed.initial_mean)
    level = model.output_offset - y.centre + (0 if model.D is None else matmul(model.D, u.centre))
    return model._replace(
        B=model.B * u.scale,
        C=model.C / y.scale[:, None],
        D=None if model.D is None else model.D * u.scale / y.scale[:, None],
        offset=model.offset + matmul(model.B, u.centre),
        output_offset=level / y.scale,
        sensor_covariance=model.sensor_covariance / outer(y.scale, y.scale),
        noises={
            side: noise.reduced * reduced_units(ones, 1 / Units(ones, u.scale).of_side(side))
            for side, noise in noises_of(observed.system).items()
        },
        reduced_C=None if model.reduced_C is None else model.reduced_C * reduced_units(1 / y.scale, ones),
        input_origin=u.origin,
        initial=model.initial if observed is system else Gaussian(y.centre, xp.diag(y.scale**2)),
    )
