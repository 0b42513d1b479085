"""Gains that allow for the estimate's error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmals import algebra
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import check_count, check_key, known_false, promote, warn
from jaxmals._core.compiling import jit_heavy
from jaxmals._core.descent import Objective, Vector, as_root, begin, descend
from jaxmals._core.linalg import matmul, nonzero, spectral_map
from jaxmals._core.loops import for_each
from jaxmals._core.similarity import Basis, spectral_radius
from jaxmals._core.stein import sandwiched
from jaxmals.control.closed_loop import (
    ClosedLoop,
    Gain,
    Square,
    check_has_inputs,
    checked_gain,
    checked_weights,
    is_stable,
    where_stable,
)
from jaxmals.control.dense_map import DenseMap, to_dual
from jaxmals.control.regulator import LEAST_PROBABILITY, Regulator, solve_lqr, with_set_point
from jaxmals.control.set_point import InputTarget
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.estimation.results.output_estimate import OutputEstimate
from jaxmals.estimation.results.sampling import Uncertain, uncertain
from jaxmals.model.compensator import Compensator, check_compensator, joined
from jaxmals.model.observed import ObservedSystem, plant_of
from jaxmals.model.system import System

_SAMPLES_TO_JUDGE, _MOST_STATES = 1000, 12
# A draw's cost counts in full up to about this multiple of the nominal cost, and hardly grows beyond.
_SATURATION = 30.0
_LEAST_DOUBLINGS, _MOST_DOUBLINGS = 7, 20
# The search takes its loss for a log-likelihood.
_NATS = 1e6


def stability_probability(
    key: PRNGKeyArray,
    estimate: Estimate | OutputEstimate,
    K: Float[ArrayLike, "m n"] | Compensator,
    *,
    n_samples: int = _SAMPLES_TO_JUDGE,
) -> Float[Array, ""]:
    """The share of the systems of `estimate.sample(key, n_samples)` that K stabilises in mean square.

    K is the gain of u = −Kx or, for an estimate of `fit_outputs`, a `Compensator`. The share is only as good as the
    estimate's error bars, so heed the cautions in its summary.

    Example:
        >>> stability_probability(key, estimate, lqr(estimate.system, 1.0, 1.0).K)
    """
    check_key(key)
    belief = uncertain(estimate)
    if not isinstance(K, Compensator):
        feedback: Any = checked_gain(_with_measured_state(estimate, belief.model), K)
    elif isinstance(belief.model, ObservedSystem):
        check_compensator("K", K, belief.model)
        feedback = K
    else:
        raise ValueError("a Compensator needs a model of the sensors: pass an estimate of fit_outputs")
    return _stable_share(key, belief, feedback, check_count("n_samples", n_samples))


def robust_lqr(
    key: PRNGKeyArray,
    estimate: Estimate | OutputEstimate,
    Q: Float[ArrayLike, "n n"],
    R: Float[ArrayLike, "m m"],
    *,
    target: Float[ArrayLike, "#n"] | None = None,
    input_target: InputTarget = None,
    n_samples: int = 256,
) -> Regulator:
    """The gain with the least mean cost over `n_samples` systems that are drawn from the estimate's uncertainty.

    Each system's cost saturates, so that one which no gain can hold does not decide. With ample data the gain is that
    of `lqr`, whose other arguments it shares. P and the radius are those of `estimate.system`.

    `.diagnostics.stability_probability` comes from fresh draws, and `.ok` is false if it is below 95 %.

    Example:
        >>> print(robust_lqr(key, fit(rollouts), Q=1.0, R=1.0).summary())
    """
    check_key(key)
    belief = uncertain(estimate)
    system = _with_measured_state(estimate, belief.model)
    check_has_inputs(system)
    if system.n_states > _MOST_STATES:
        raise ValueError(
            f"robust_lqr takes up to {_MOST_STATES} states, got {system.n_states}. Judge the gain of lqr with "
            "stability_probability instead"
        )
    Q, R = checked_weights(system, Q, R)
    to_design, to_judge = jax.random.split(key)
    regulator = _robust_lqr(to_design, belief, solve_lqr(system, Q, R), Q, R, check_count("n_samples", n_samples))
    probability = _stable_share(to_judge, belief, regulator.K, _SAMPLES_TO_JUDGE)
    diagnostics = regulator.diagnostics.replace(stability_probability=probability)
    regulator = regulator.replace(ok=regulator.ok & (probability >= LEAST_PROBABILITY), diagnostics=diagnostics)
    regulator = with_set_point(regulator, system, Q, R, target, input_target)
    if known_false(regulator.ok):
        warn(regulator.summary())
    return regulator


def _with_measured_state(estimate: Estimate | OutputEstimate, model: System | ObservedSystem) -> System:
    if isinstance(estimate, OutputEstimate) and estimate.hidden:
        raise ValueError("this estimate's state is hidden, so a gain cannot act on it: use the Compensator of lqg")
    return plant_of(model)


@jit_heavy("count")
def _stable_share(key: PRNGKeyArray, belief: Uncertain, feedback: Gain | Compensator, count: int) -> Float[Array, ""]:
    belief, feedback = lax.stop_gradient(promote((belief, feedback)))

    def radius(key: PRNGKeyArray) -> Array:
        model, gain = (
            joined(belief.draw(key), feedback) if isinstance(feedback, Compensator) else (belief.draw(key), feedback)
        )
        return ClosedLoop.of(plant_of(model), gain).rough_radius

    radii = lax.map(radius, jax.random.split(key, count))
    # A draw that overflows is not stable. Beyond a few, the radii that are NaN would decide the answer.
    return jnp.where(jnp.isnan(radii).mean() > 0.01, jnp.nan, is_stable(radii).astype(radii.dtype).mean())


class _Problem(NamedTuple):
    """The costs of many systems over 2^`doublings` steps, and of what is `left` then, in the coordinates of `basis`."""

    systems: System
    basis: Basis
    Q: Square
    R: Float[Array, "m m"]
    left: Square
    doublings: Int[Array, ""]

    def log_cost(self, system: System, K: Gain) -> Float[Array, ""]:
        """From x₀ ~ N(0, I). Each doubling of the horizon divides the matrices by their size, so nothing overflows."""
        basis, inverse = self.basis.matrix, self.basis.solve(jnp.eye(len(self.Q), dtype=K.dtype))
        gain = matmul(K, basis)
        nominal = matmul(inverse, system.A - matmul(system.B, K), basis)
        power = DenseMap.of(system, nominal, gain, basis, inverse).matrix
        first = algebra.half_vec(matmul(inverse, inverse.T))

        def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # The map's power and the moments' sum are these times exp(growth).
            power, total, growth = state
            power, total = matmul(power, power), matmul(power, total) + jnp.exp(-growth) * total
            size = lax.stop_gradient(jnp.maximum(jnp.abs(power).max(), jnp.exp(-2 * growth)))
            return power / size, total / size, 2 * growth + jnp.log(size)

        def step(state: tuple[Array, Array, Array], k: Array) -> tuple[tuple[Array, Array, Array], None]:
            return lax.cond(k < self.doublings, double, lambda same: same, state), None

        (power, total, growth), _ = lax.scan(step, (power, first, jnp.zeros_like(K[0, 0])), jnp.arange(_MOST_DOUBLINGS))
        running = matmul(to_dual(self.Q + sandwiched(gain.T, self.R)), total)
        return growth + jnp.log(nonzero(running + matmul(to_dual(self.left), power, first)))

    def loss(self, K: Gain, nominal_log_cost: Array) -> Float[Array, ""]:
        excess = jax.vmap(self.log_cost, (0, None))(self.systems, K) - nominal_log_cost - jnp.log(_SATURATION)
        return _SATURATION * jnp.log1p(jax.nn.softplus(excess)).mean()


class _Axes(NamedTuple):
    origin: Gain
    per_input: Float[Array, " m"]
    per_state: Square

    def gain(self, point: Vector) -> Gain:
        return self.origin + self.per_input[:, None] * matmul(point.reshape(self.origin.shape), self.per_state)


def _loss(point: Vector, data: tuple[_Problem, Array, _Axes]) -> Float[Array, ""]:
    problem, nominal_log_cost, axes = data
    return _NATS * problem.loss(axes.gain(point), nominal_log_cost)


@jit_heavy("count")
def _robust_lqr(key: PRNGKeyArray, belief: Uncertain, plain: Regulator, Q: Square, R: Array, count: int) -> Regulator:
    belief, plain, Q, R = promote((belief, plain, Q, R))
    system, start = plant_of(belief.model), lax.stop_gradient(plain.K)

    # 1. Draw the systems. The horizon outlasts the nominal loop's slowest mode, and the plain cost takes over there.
    loop = ClosedLoop.of(system, start)
    margin = jnp.abs(1 - spectral_radius(loop.nominal) ** 2)
    doublings = jnp.clip(jnp.ceil(jnp.log2(8 / margin)), _LEAST_DOUBLINGS, _MOST_DOUBLINGS).astype(jnp.int32)
    systems = plant_of(for_each(belief.draw, jax.random.split(key, count)))
    left = loop.weight_in_loop(jnp.where(jnp.isfinite(plain.P), plain.P, 0))
    problem = _Problem(systems, loop.basis, loop.weight_in_loop(Q), R, left, doublings)

    # 2. Search from the plain gain, in coordinates where a change of one moves the closed loop by about one.
    axes = lax.stop_gradient(_Axes(start, 1 / nonzero(jnp.linalg.norm(loop.B, axis=0)), loop.inverse_basis))
    data = problem, problem.log_cost(system, plain.K), axes
    fixed, free = lax.stop_gradient(data), jnp.ones(start.size, bool)
    objective = Objective(
        lambda point: jax.value_and_grad(_loss)(point, fixed),
        lambda point: spectral_map(jnp.abs, jax.hessian(_loss)(point, fixed)),
        free,
        n_samples=jnp.ones((), Q.dtype),
        round_length=3,
        tolerance=0.05,
    )
    found = descend(objective, begin(objective, jnp.zeros(start.size, Q.dtype)), most_rounds=30)
    K = axes.gain(as_root(jax.grad(_loss), found.point, free, data))

    # 3. Judge the gain on the estimate itself.
    loop = ClosedLoop.of(system, K)
    radius = loop.moments.radius()
    P = where_stable(loop.system_cost_matrix(Q, R, is_stable(radius)), radius)
    diagnostics = plain.diagnostics.replace(
        radius=radius, iterations=found.steps, residual=found.gain / nonzero(found.loss), marginal=jnp.array(False)
    )
    return plain.replace(K=K, P=P, ok=is_stable(radius), diagnostics=diagnostics)
