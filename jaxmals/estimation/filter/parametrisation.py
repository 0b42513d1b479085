"""What the engine needs to know of a model's unknowns.

The search moves a *point*, and every point stands for a valid model: a covariance, for example, is held as its factor.
Errors are found for the *unfactored* vector, which holds the covariance itself, since its information stays regular
where that is singular. All models describe the centred and scaled data.
"""

from typing import NamedTuple, Protocol, Self

from jaxtyping import Array, Bool, Float

from jaxmals._core.descent import Matrix, Vector
from jaxmals.filtering.kalman import FilterModel


class Penalty(NamedTuple):
    """The negative logarithm of a prior, with its derivatives by the point."""

    value: Float[Array, ""]
    gradient: Vector
    hessian: Matrix


class Parametrisation(Protocol):
    """A pytree that maps vectors to filter models: `StateSpace` for `fit_outputs`, `UserModel` for `fit_model`."""

    @property
    def n(self) -> int:
        """The number of states."""

    @property
    def multiplicative(self) -> bool:
        """Whether the models have noise on A or B."""

    @property
    def noisy_gains(self) -> bool:
        """Whether they have noise on C."""

    @property
    def correlated(self) -> bool:
        """Whether their noise can hit A and B together."""

    @property
    def fits_all_cross_terms(self) -> bool:
        """Whether they can do so in any way, which leaves nothing for the test of such noise to find."""

    @property
    def has_sensor_noise(self) -> bool:
        """Whether the state is uncertain after a measurement. Only then does multiplicative noise bias the filter."""

    @property
    def can_simulate_bias(self) -> bool:
        """Whether a fitted model is near enough to the plant for its own simulation to show that bias."""

    @property
    def reports_first_state(self) -> bool:
        """Whether the user gets error bars for unknowns that may act only on the first state."""

    @property
    def floor_is_added(self) -> bool:
        """Whether the least variance of a sensor adds to the model's own, instead of only bounding it."""

    @property
    def reach(self) -> float | None:
        """The share of its size by which one step of the search may change an entry, if that is limited."""

    def free(self, factored: bool = True) -> Bool[Array, " k"]:
        """Mark the entries that are estimated, in a point or in the unfactored vector."""

    def unfactored(self, point: Float[Array, "... k"]) -> Float[Array, "... j"]:
        """Turn a stack of points into their unfactored vectors."""

    def bending(self, gradient: Float[Array, " j"]) -> Matrix:
        """Give the Hessian of gradient · unfactored(point), without its negative part."""

    def model(self, vector: Float[Array, "... j"]) -> FilterModel:
        """Turn a stack of unfactored vectors into the filter's models, which have no axis of lanes."""

    def penalty(self, point: Vector) -> Penalty | None:
        """Give what any prior adds to the loss."""

    def prior_information(self, vector: Float[Array, " j"]) -> Matrix | None:
        """Give what any prior says of the unfactored vector."""

    def unfitted_origin(self, vector: Float[Array, " j"]) -> Float[Array, " n"]:
        """Give what to add to the origin of the model's state, so that noise on C would multiply the true signal."""

    def inheriting(self, own: Array, earlier: Self, theirs: Array, factored: bool = True) -> Array:
        """Put what an `earlier` stage has fitted, and this one holds, from `theirs` into the stack of `own` vectors."""

    def following(self, given: Self) -> Self:
        """Take from the `given` unknowns the arrays that carry the user's derivatives."""
