"""A system seen through sensors."""

from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import always, at_once, xp
from jaxmals._core.checks import as_floats, check_finite, check_shape, check_type, checked_square
from jaxmals._core.records import Record
from jaxmals.model.noise import Noise, check_noise
from jaxmals.model.rollouts import Rollouts, check_rollouts
from jaxmals.model.system import System, checked_system, how_to_get_a_system


class ObservedSystem(Record):
    """A system whose state is only seen as y = (C + C̄)x + Du + output_offset + v, with white sensor noise v.

    `noise_C` describes C̄, which is drawn anew at each step. Each rollout starts from x₀ ~ N(initial_mean,
    initial_covariance), by default N(0, I). `D`, `output_offset` and `noise_C` are absent if None. A number for a
    covariance stands for that multiple of the identity.

    Examples:
        >>> rig = jm.ObservedSystem(system, C=[[1, 0]], sensor_covariance=0.01)
    """

    system: System
    C: Float[Array, "p n"]
    sensor_covariance: Float[Array, "p p"]
    D: Float[Array, "p m"] | None
    output_offset: Float[Array, " p"] | None
    initial_mean: Float[Array, " n"]
    initial_covariance: Float[Array, "n n"]
    noise_C: Noise | None = None

    def __init__(
        self,
        system: System,
        C: Float[ArrayLike, "p n"],
        sensor_covariance: Float[ArrayLike, "p p"],
        *,
        D: Float[ArrayLike, "p m"] | None = None,
        output_offset: Float[ArrayLike, " p"] | None = None,
        initial_mean: Float[ArrayLike, " n"] | None = None,
        initial_covariance: Float[ArrayLike, "n n"] | None = None,
        noise_C: Noise | None = None,
    ) -> None:
        system = checked_system(system)
        n, m = system.B.shape
        _, c, sensors, d, offset, mean, spread = as_floats(
            A=system.A,
            C=C,
            sensor_covariance=sensor_covariance,
            D=D,
            output_offset=output_offset,
            initial_mean=[0] * n if initial_mean is None else initial_mean,
            initial_covariance=1 if initial_covariance is None else initial_covariance,
        )
        if c is None or sensors is None or c.size == 0:
            raise ValueError("C and sensor_covariance must be arrays, for at least one output")
        check_shape("C", c, p=None, n=n)
        if d is not None:
            check_shape("D", d, p=len(c), m=m)
        if offset is not None:
            check_shape("output_offset", offset, p=len(c))
        check_noise("noise_C", noise_C, c.shape, "C")
        check_shape("initial_mean", mean, n=n)
        check_finite(C=c, D=d, output_offset=offset, initial_mean=mean)
        self._set(
            system=system,
            C=c,
            sensor_covariance=checked_square("sensor_covariance", sensors, len(c)),
            D=d,
            output_offset=offset,
            initial_mean=mean,
            initial_covariance=checked_square("initial_covariance", spread, n),
            noise_C=None if noise_C is None else noise_C.replace(),
        )

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return self.system.n_states

    @property
    def n_inputs(self) -> int:
        """The number of inputs, m."""
        return self.system.n_inputs

    @property
    def n_outputs(self) -> int:
        """The number of outputs, p."""
        return self.C.shape[-2]


def check_kind(model: System | ObservedSystem) -> None:
    check_type("system", model, System, ObservedSystem, remedy=how_to_get_a_system(model))


def checked_model(model: System | ObservedSystem, rollouts: Rollouts | None = None) -> System | ObservedSystem:
    """Either kind of system validated anew, and checked against the channels of any rollouts."""
    check_kind(model)
    model = model.replace() if isinstance(model, ObservedSystem) else checked_system(model)
    if rollouts is not None:
        check_rollouts(rollouts)
        channels = rollouts.states.shape[2], rollouts.inputs.shape[2]
        expected = model.n_outputs if isinstance(model, ObservedSystem) else model.n_states, model.n_inputs
        if channels != expected:
            raise ValueError(f"rollouts has {channels} measured and input channels, expected the system's {expected}")
    return model


def as_observed(model: System | ObservedSystem) -> ObservedSystem:
    """A plain system is one whose whole state is measured exactly."""
    return model if isinstance(model, ObservedSystem) else _measured_exactly(model)


@at_once(always, keeps_type=True)
def _measured_exactly(model: System) -> ObservedSystem:
    unit = xp.eye(model.n_states, dtype=model.A.dtype)
    return ObservedSystem._unchecked(
        system=model,
        C=unit,
        sensor_covariance=0 * unit,
        D=None,
        output_offset=None,
        initial_mean=0 * unit[0],
        initial_covariance=unit,
    )


def plant_of(model: System | ObservedSystem) -> System:
    return model.system if isinstance(model, ObservedSystem) else model
