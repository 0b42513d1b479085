"""The arguments of `fit_model`, checked, with its pytree of parameters as one vector."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import is_traced, using_numpy, xp
from jaxmals._core.checks import as_floats, check_finite, check_shape
from jaxmals._core.closures import Closure
from jaxmals._core.precision import widened
from jaxmals._core.records import Record, static
from jaxmals.estimation.outputs.options import MOST_UNKNOWNS
from jaxmals.model.observed import ObservedSystem, checked_model
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System, noises_of

_NOT_TRACEABLE = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError
# Rounding to float32 moves a result by less than this share, even after some cancellation. Other draws move it more.
_MOST_ROUNDING = 0.01
# What should be zero, such as a penalty at its centre, may be off by this much.
_LEAST_DIFFERENCE = 1e-6


class Layout(Record):
    """Where each leaf of the parameters lies in their vector."""

    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def tree(self, vector: Float[Array, " parameter"]) -> Any:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        parts = zip(xp.split(vector, ends[:-1].tolist()), self.shapes, strict=True)
        return self.structure.unflatten([part.reshape(shape) for part, shape in parts])


def flattened(parameters: Any, like: Array) -> tuple[Float[Array, " parameter"], Layout]:
    """In the widest type among the parameters and `like`."""
    paths, structure = jax.tree.flatten_with_path(parameters)
    names = [f"parameters{jax.tree_util.keystr(path)}" for path, _ in paths]
    _, *leaves = as_floats(like=like, **{name: leaf for name, (_, leaf) in zip(names, paths, strict=True)})
    check_finite(**dict(zip(names, leaves, strict=True)))
    if not 0 < (count := sum(leaf.size for leaf in leaves)) <= MOST_UNKNOWNS:
        raise ValueError(f"parameters holds {count:,} numbers, expected from 1 to {MOST_UNKNOWNS:,}")
    library = jnp if is_traced(leaves) else np
    vector = library.concatenate([library.asarray(leaf).ravel() for leaf in leaves])
    return jax.lax.stop_gradient(jax.device_put(vector)), Layout(structure, tuple(leaf.shape for leaf in leaves))


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """The user's model or penalty, as a function of the vector of parameters. Its result is `checked`."""

    name: str
    function: Callable[[Any], Any]
    checked: Callable[[Any], Any]
    layout: Layout

    def __call__(self, vector: Float[Array, " parameter"]) -> Any:
        return self.checked(self.function(self.layout.tree(vector)))

    def traced(self, start: Float[Array, " parameter"]) -> Closure:
        """Trace it in the type of the start. A system that is not valid then holds NaN."""
        if not callable(self.function):
            raise ValueError(f"{self.name} must be a function of the parameters, got {type(self.function).__name__}")
        try:
            return _closure(self, start)
        except _NOT_TRACEABLE as error:
            raise ValueError(
                f"{self.name} is differentiated, so it must treat the parameters as jax.jit does: with jax.numpy in "
                "place of numpy and math, and with jax.numpy.where in place of if"
            ) from error

    def traced_in_float64(self, start: Float[Array, " parameter"], in_float32: Closure) -> Closure:
        """The same function for a search in float64, computed in float64 if that changes nothing but its rounding.

        It may change more. A loop may mix its types with float32 constants, and random numbers depend on their type.
        """
        expected = self._at_start(start)
        with widened():
            start = jax.device_put(np.asarray(start, np.float64))
            with contextlib.suppress(TypeError, jax.dtypes.TypePromotionError):
                if _agree(self._at_start(start), expected):
                    return _closure(self, start)
            return _closure(lambda vector: in_float32(vector.astype(np.float32)), start)

    def _at_start(self, start: Float[Array, " parameter"]) -> list[np.ndarray]:
        """Cut the start up on the host, where that compiles nothing."""
        with using_numpy():
            parameters = self.layout.tree(jax.device_get(start))
        try:
            return jax.device_get(jax.tree.leaves(self.checked(self.function(jax.device_put(parameters)))))
        except ValueError as error:
            raise ValueError(f"the {self.name} is not valid at the starting parameters: {error}") from None


def _closure(function: Callable[[Array], Any], start: Float[Array, " parameter"]) -> Closure:
    def in_type_of_start(vector: Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, start.dtype), function(vector))

    return Closure.of(in_type_of_start, jax.ShapeDtypeStruct(start.shape, start.dtype))


def _agree(found: list[np.ndarray], expected: list[np.ndarray]) -> bool:
    differences = ((abs(a - b).max(initial=0), abs(b).max(initial=0)) for a, b in zip(found, expected, strict=True))
    return not any(difference > _MOST_ROUNDING * size + _LEAST_DIFFERENCE for difference, size in differences)


def as_model(model: Callable[[Any], Any], layout: Layout, rollouts: Rollouts) -> UserFunction:
    def checked(system: Any) -> System | ObservedSystem:
        if not isinstance(system, System | ObservedSystem):
            raise ValueError(f"model must return a System or an ObservedSystem, got {type(system).__name__}")
        system = checked_model(system, rollouts)
        if isinstance(system, System) and system.additive_covariance is None and not noises_of(system):
            raise ValueError(
                "model returns a System without any noise, so it has no likelihood. Give it an additive_covariance "
                "or, for noisy sensors, return an ObservedSystem"
            )
        return system

    return UserFunction("model", model, checked, layout)


def as_penalty(penalty: Callable[[Any], Any], layout: Layout) -> UserFunction:
    def checked(value: Any) -> Float[Array, ""]:
        (number,) = as_floats(**{"the result of penalty": value})
        check_shape("the result of penalty", number)
        return number

    return UserFunction("penalty", penalty, checked, layout)


def refuse_start(model: Callable[[Any], Any], penalty: Callable[[Any], Any] | None, parameters: Any) -> None:
    """Say why the loss or its gradient is not finite there. Only concrete values make a system name its fault."""
    try:
        checked_model(model(parameters))
    except ValueError as error:
        raise ValueError(f"the model is not valid at the starting parameters: {error}") from None
    if penalty is not None and not is_traced(value := penalty(parameters)) and not np.isfinite(value):
        raise ValueError(f"the penalty is {value} at the starting parameters, expected a finite number")
    raise ValueError(
        "the likelihood or its gradient is not finite at the starting parameters. The model may overflow on these "
        "data, or it or the penalty may have no derivative there, as a square root has none at zero. Start elsewhere"
    )
