"""The arguments of `fit_model`, checked, with its pytree of parameters as one vector."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.backend import is_traced, xp
from jaxmals._core.checks import as_floats, check_finite, check_shape
from jaxmals._core.closures import Closure
from jaxmals._core.records import Record, static
from jaxmals._core.varying import common_type
from jaxmals.estimation.filter.arguments import MOST_UNKNOWNS
from jaxmals.model.observed import ObservedSystem, checked_model
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System, noises_of

_NOT_TRACEABLE = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError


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


def as_it_will_vary(start: Array, layout: Layout, rollouts: Rollouts, *functions: Callable[[Any], Any] | None) -> Array:
    """Give the start the type of the search's points, which inside a `shard_map` vary as the data and functions do."""
    trials = (lambda given=given: given(layout.tree(start)) for given in functions if callable(given))
    return common_type((start, rollouts), *trials)(start)


def traced_model(model: Callable[[Any], Any], start: Array, layout: Layout, rollouts: Rollouts) -> Closure:
    """Trace the model as a function of the vector. Where its system is not valid, that holds NaN."""

    def checked(system: Any) -> Any:
        if not isinstance(system, System | ObservedSystem):
            raise ValueError(f"model must return a System or an ObservedSystem, got {type(system).__name__}")
        return checked_model(system, rollouts)

    closure = _traced("model", model, checked, start, layout)
    shapes = closure.result
    if isinstance(shapes, System) and shapes.additive_covariance is None and not noises_of(shapes):
        raise ValueError(
            "model returns a System without any noise, so it has no likelihood. Give it an additive_covariance or, "
            "for noisy sensors, return an ObservedSystem"
        )
    return closure


def traced_penalty(penalty: Callable[[Any], Any] | None, start: Array, layout: Layout) -> Closure | None:
    def checked(value: Any) -> Array:
        (number,) = as_floats(**{"the result of penalty": value})
        check_shape("the result of penalty", number)
        return number

    return None if penalty is None else _traced("penalty", penalty, checked, start, layout)


def _traced(name: str, function: Any, checked: Callable[[Any], Any], start: Array, layout: Layout) -> Closure:
    def of_vector(vector: Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, start.dtype), checked(function(layout.tree(vector))))

    if not callable(function):
        raise ValueError(f"{name} must be a function of the parameters, got {type(function).__name__}")
    try:
        return Closure.of(of_vector, start)
    except _NOT_TRACEABLE as error:
        raise ValueError(
            f"{name} is differentiated, so it must treat the parameters as jax.jit does: with jax.numpy in place of "
            "numpy and math, and with jax.numpy.where in place of if"
        ) from error


def refuse_start(model: Callable[[Any], Any], penalty: Callable[[Any], Any] | None, parameters: Any) -> NoReturn:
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
