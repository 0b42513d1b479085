"""Choosing the inputs by gradient descent through the simulation and the estimator."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core import progress
from jaxmals._core.backend import compiled
from jaxmals._core.checks import check_count, check_key, check_shape, check_type, known_false, promote, warn
from jaxmals._core.linalg import nonzero, safe_divide, safe_sqrt
from jaxmals._core.loops import for_each, scan
from jaxmals.estimation.moments.algorithm_1 import simulate_mals
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.model.design import InputDesign, check_design
from jaxmals.model.directions import Directions
from jaxmals.model.system import System, checked_system, how_to_get_a_system

if TYPE_CHECKING:
    import optax

Objective = Callable[[Estimate], Float[Array, ""]]


def relative_errors(estimate: Estimate, system: System) -> dict[str, Float[Array, ""]]:
    """‖estimate − truth‖ / ‖truth‖ in the Frobenius norm, for A, B, reduced_A and reduced_B.

    If the system or the estimate has noise on A and B together, reduced_AB is added. Where the truth is zero
    the error is the absolute one.
    """
    check_type("system", system, System, remedy=f"the truth comes second; {how_to_get_a_system(system)}")
    check_shape("estimate.B", estimate.B, n=system.n_states, m=system.n_inputs)

    def error(name: str) -> Array:
        truth = getattr(system, name)
        return safe_sqrt(jnp.sum((getattr(estimate, name) - truth) ** 2) / nonzero(jnp.sum(truth**2)))

    joint = system.noise_AB is not None or estimate._correlated
    return {name: error(name) for name in ("A", "B", "reduced_A", "reduced_B", *["reduced_AB"] * joint)}


@progress.shown("Tuning the design")
def optimize_design(
    key: PRNGKeyArray,
    system: System,
    design: InputDesign,
    n_rollouts: int,
    *,
    objective: Objective | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 400,
    batch_size: int = 8,
    directions: Directions | None = None,
    additive: bool = False,
) -> tuple[InputDesign, Float[Array, " steps"]]:
    """Tune the means and factors of a design for MALS, keeping its energy Σ (‖mean‖² + ‖factor‖²).

    Each step simulates `batch_size` fresh experiments of `n_rollouts` on `system`, which may be a rough pilot
    estimate, and follows the mean gradient of the objective. Experiments with an infinite or NaN objective or
    gradient are left out of that mean.

    Args:
        objective: a function from an `Estimate` to the number to minimise. By default the sum of its
            `relative_errors`.
        optimizer: by default Adam with a decaying rate. It sees the design scaled to a mean energy of one
            for each step and input, so a learning rate does not depend on units.
        directions: passed on to MALS. Without them, it is `correlated` if the system has `noise_AB`.
        additive: passed on to MALS.

    Returns:
        The design, and the mean objective at each step.
    """
    check_key(key)
    system = checked_system(system)
    check_design(design, system.n_inputs)
    counts = (check_count(*pair) for pair in (("n_rollouts", n_rollouts), ("steps", steps), ("batch_size", batch_size)))
    n_rollouts, steps, batch_size = counts
    if known_false(design.energy > 0):
        raise ValueError("design has no energy to distribute: its means and factors are all zero")
    optimize = _with_defaults if objective is None and optimizer is None else _compiled_for(objective, optimizer)
    tuned, losses = optimize(key, system, design, directions, n_rollouts, steps, batch_size, additive)
    if known_false(jnp.isfinite(losses[-max(steps // 10, 1) :]).any()):
        warn("The objective was never finite in the last steps, so the design is not tuned. Try more rollouts.")
    return tuned, losses


def _compiled_for(objective: Objective | None, optimizer: "optax.GradientTransformation | None") -> Callable[..., Any]:
    """Make a new program, which sees the user's functions as they are now. An earlier one may be out of date."""

    @compiled(static=("n_rollouts", "steps", "batch_size", "additive"))
    def optimize(
        key: PRNGKeyArray,
        system: System,
        design: InputDesign,
        directions: Directions | None,
        n_rollouts: int,
        steps: int,
        batch_size: int,
        additive: bool,
    ) -> tuple[InputDesign, Array]:
        return _optimize(key, system, design, directions, n_rollouts, objective, optimizer, steps, batch_size, additive)

    return optimize


_with_defaults = _compiled_for(None, None)


def _optimize(
    key: PRNGKeyArray,
    system: System,
    design: InputDesign,
    directions: Directions | None,
    n_rollouts: int,
    objective: Objective | None,
    optimizer: "optax.GradientTransformation | None",
    steps: int,
    batch_size: int,
    additive: bool,
) -> tuple[InputDesign, Array]:
    import optax  # Imported here, as it would double the time of `import jaxmals`.

    system, design = promote((system, design))
    # Estimation errors are heavy-tailed, and one bad experiment must not swamp Adam's averages.
    default = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.1, steps)))
    rule = optax.with_extra_args_support(default if optimizer is None else optimizer)

    def loss(shape: InputDesign, key: PRNGKeyArray) -> Array:
        trial = _with_energy(shape, design.energy)
        joint = system.noise_AB is not None and directions is None
        estimate = simulate_mals(
            key, system, trial, n_rollouts, directions=directions, additive=additive, correlated=joint
        )
        value = sum(relative_errors(estimate, system).values()) if objective is None else objective(estimate)
        check_shape("the objective's value", jnp.asarray(value))
        return jnp.asarray(value)

    def step(
        carry: tuple[InputDesign, optax.OptState], key: PRNGKeyArray
    ) -> tuple[tuple[InputDesign, optax.OptState], Array]:
        shape, state = carry
        keys = jax.random.split(key, batch_size)
        values, gradients = for_each(functools.partial(jax.value_and_grad(loss), shape), keys)
        usable = jnp.isfinite(values) & jnp.isfinite(gradients.energy)
        value, gradient = jax.tree.map(lambda batch: _mean_where(batch, usable), (values, gradients))

        def on_same_experiments(other: InputDesign) -> Array:
            return _mean_where(for_each(functools.partial(loss, other), keys), usable)

        # The keywords are for optimisers with a line search.
        updates, state = rule.update(gradient, state, shape, value=value, grad=gradient, value_fn=on_same_experiments)
        shape = _with_energy(optax.apply_updates(shape, updates), design.mean.size)
        return (shape, state), jnp.where(usable.any(), value, jnp.inf)

    start = _with_energy(design, design.mean.size)
    (shape, _), losses = scan(step, (start, rule.init(start)), jax.random.split(key, steps))
    return _with_energy(shape, design.energy), losses


def _with_energy(design: InputDesign, energy: Array | int) -> InputDesign:
    return jax.tree.map(lambda leaf: leaf * jnp.sqrt(energy / design.energy), design)


def _mean_where(batch: Float[Array, "batch ..."], usable: Array) -> Array:
    return safe_divide(jnp.where(usable, batch.T, 0).T.sum(0), usable.sum().astype(batch.dtype))
