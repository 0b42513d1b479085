"""The linear-quadratic regulator under multiplicative noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import as_floats, check_shape, checked_covariance, is_traced, known_false, promote, warn
from jaxmals._core.linalg import diagonal, eps, matmul, nonzero
from jaxmals._core.records import Record
from jaxmals.control.lyapunov import Plant, checked_gain, fixed_radius, from_dual, geometric_sum, to_dual, where_stable
from jaxmals.model.system import System, checked_system

Gain = Float[Array, "m n"]
Square = Float[Array, "n n"]

# The gain, its P, the last two relative changes of P, and the steps taken.
_Iterate = tuple[Gain, Square, Array, Array, Array]

_MOST_ITERATIONS = 100


class RegulatorDiagnostics(Record):
    """The closed loop's mean-square radius, the Newton steps taken, and the last one's relative change in P."""

    radius: Float[Array, ""]
    iterations: Int[Array, ""]
    residual: Float[Array, ""]


class Regulator(Record):
    """The gain K of u = −Kx, whose expected cost from x is xᵀ P x.

    If no gain stabilises the plant, `ok` is false, P is infinite and K is the least unstable gain found.
    """

    K: Gain
    P: Square
    ok: Bool[Array, ""]
    diagnostics: RegulatorDiagnostics

    def summary(self) -> str:
        """The verdict, with the cause and the remedy if it is bad."""
        if is_traced(self) or self.K.ndim != 2:
            raise ValueError("summary() needs one concrete regulator: call it outside jit and vmap")
        d = jax.device_get(self.diagnostics)
        if self.ok:
            return f"LQR: ok. Mean-square radius {d.radius:.6g} after {d.iterations} iterations."
        if not np.isfinite(d.radius):
            return "LQR: NOT OK. The system or the weights are not finite or not valid, or the solver overflowed."
        if d.radius >= 1:
            return (
                f"LQR: NOT OK. No gain stabilises the plant in mean square: the least radius found is {d.radius:.6g}. "
                "It has too much noise, or an unstable mode out of the inputs' reach. If it is an estimate, gather "
                "more data."
            )
        return (
            f"LQR: NOT OK. The gain stabilises (radius {d.radius:.6g}), but P still changed by {d.residual:.2g} "
            f"after {d.iterations} iterations. Use float64, and a Q that weighs every marginally stable mode."
        )


def lqr(system: System, Q: Float[ArrayLike, "n n"], R: Float[ArrayLike, "m m"]) -> Regulator:
    """The stabilising feedback u = −Kx that minimises E Σ (xᵀQx + uᵀRu).

    It solves P = Q + AᵀPA + E[ĀᵀPĀ] − AᵀPBK with K = (R + BᵀPB + E[B̄ᵀPB̄])⁻¹ BᵀPA. An offset and additive
    noise do not enter. A number for Q or R stands for that multiple of the identity.

    Example:
        >>> K = lqr(examples.suspension(), Q=1.0, R=1.0).K
    """
    system = checked_system(system)
    if system.n_inputs == 0:
        raise ValueError(f"system.B has shape {system.B.shape}, expected at least one input to control with")
    Q, R = _checked_weights(system, Q, R)
    if not is_traced(R) and (lowest := np.linalg.eigvalsh(jax.device_get(R))[0]) <= 0:
        raise ValueError(f"R must be positive definite, but has the eigenvalue {lowest:.3g}")
    regulator = _lqr(system, Q, R)
    if known_false(regulator.ok):
        warn(regulator.summary())
    return regulator


def lqr_cost(
    system: System, K: Float[ArrayLike, "m n"], Q: Float[ArrayLike, "n n"], R: Float[ArrayLike, "m m"]
) -> Float[Array, ""]:
    """E Σ (xᵀQx + uᵀRu) under u = −Kx from x₀ ~ N(0, I), leaving out any offset and additive noise.

    It is infinite, with a zero gradient, if K does not stabilise the system in mean square.
    """
    system = checked_system(system)
    return _lqr_cost(system, checked_gain(system, K), *_checked_weights(system, Q, R))


def _checked_weights(system: System, Q: ArrayLike, R: ArrayLike) -> tuple[Array, Array]:
    def checked(name: str, weight: ArrayLike, size: int) -> Array:
        _, matrix = as_floats(A=system.A, **{name: weight})
        matrix = matrix * np.eye(size, dtype=matrix.dtype) if matrix.ndim == 0 else matrix
        check_shape(name, matrix, rows=size, columns=size)
        return checked_covariance(name, matrix)

    return checked("Q", Q, system.n_states), checked("R", R, system.n_inputs)


def _cost_matrix(plant: Plant, K: Gain, Q: Square, R: Array, discount: Array | float = 1.0) -> Square:
    """P of a gain that is stable once the future is discounted."""
    return from_dual(geometric_sum(discount * plant.operator(K).T, to_dual(Q + matmul(K.T, R, K))))


def _best_gain(plant: Plant, P: Square, R: Array) -> Gain:
    curvature = R + matmul(plant.B.T, P, plant.B) + from_dual(matmul(plant.reduced_B.T, to_dual(P)))
    return jnp.linalg.solve(curvature, matmul(plant.B.T, P, plant.A))


def _stabilise(plant: Plant, Q: Square, R: Array) -> tuple[Gain, Array, Array]:
    """A stabilising gain if there is one, its radius, and the steps taken.

    Any gain is stable under a discount just below 1 / radius. That discounted cost is dominated by the worst
    mode, so improving on it lowers the radius, and the faster the smaller the margin.
    """
    # Every mode needs a cost, or nothing would stabilise it.
    everything = Q + jnp.diag(nonzero(diagonal(Q)))

    def improve(state: tuple[Gain, Array, Array]) -> tuple[Gain, Array, Array]:
        K, radius, steps = state
        margin = jnp.maximum(0.5 ** (1 + steps).astype(K.dtype), 256 * eps(K))
        discount = 1 / (radius * (1 + margin))
        K = _best_gain(plant, discount * _cost_matrix(plant, K, everything, R, discount), R)
        return K, fixed_radius(plant.operator(K)), steps + 1

    def unstable(state: tuple[Gain, Array, Array]) -> Array:
        # A gain that is stable by a rounding error is no start for Newton's method.
        return (state[1] >= 1 - 64 * eps(Q)) & (state[2] < _MOST_ITERATIONS // 2)

    zero = jnp.zeros_like(plant.B.T)
    return lax.while_loop(unstable, improve, (zero, fixed_radius(plant.operator(zero)), jnp.int32(0)))


def _newton(plant: Plant, K: Gain, Q: Square, R: Array) -> tuple[Gain, Array, Array]:
    """Policy iteration from a stabilising gain. Returns the optimal gain, the last change and the steps."""

    def improve(state: _Iterate) -> _Iterate:
        _, P, change, _, steps = state
        K = _best_gain(plant, P, R)
        following = _cost_matrix(plant, K, Q, R)
        return (K, following, jnp.abs(following - P).max() / nonzero(jnp.abs(following).max()), change, steps + 1)

    def improving(state: _Iterate) -> Array:
        _, _, change, before, steps = state
        at_rounding = (change < 8 * eps(Q)) | ((change >= before) & (change < eps(Q) ** 0.25))
        return ~at_rounding & (steps < _MOST_ITERATIONS) & ~jnp.isnan(change)

    far = jnp.asarray(jnp.inf, K.dtype)
    K, _, change, _, steps = lax.while_loop(
        improving, improve, (K, _cost_matrix(plant, K, Q, R), far, far, jnp.int32(0))
    )
    return K, change, steps


@jax.jit
def _lqr(system: System, Q: Square, R: Array) -> Regulator:
    system, Q, R = promote((system, Q, R))
    plant = Plant.of(system)
    fixed_plant, *weights = lax.stop_gradient((plant, Q, R))
    start, radius, search_steps = _stabilise(fixed_plant, *weights)
    stable = radius < 1

    # An unstabilisable plant is swapped for a trivial one, so that no NaN reaches a gradient.
    plant, K = jax.tree.map(lambda leaf: jnp.where(stable, leaf, 0), (plant, start))
    K, change, steps = _newton(lax.stop_gradient(plant), K, *weights)
    # Implicit differentiation: at the solution, the derivative of a Newton step is that of the solution itself.
    # Two steps make the second and third derivatives exact too.
    for _ in range(2):
        P = _cost_matrix(plant, K, Q, R)
        K = _best_gain(plant, P, R)

    K = jnp.where(stable, K, start)
    radius = fixed_radius(fixed_plant.operator(K))
    ok = stable & (radius < 1) & (change < eps(K) ** 0.25)
    return Regulator(K, where_stable(P, radius), ok, RegulatorDiagnostics(radius, search_steps + steps, change))


@jax.jit
def _lqr_cost(system: System, K: Gain, Q: Square, R: Array) -> Float[Array, ""]:
    system, K, Q, R = promote((system, K, Q, R))
    plant = Plant.of(system)
    radius = fixed_radius(plant.operator(K))
    return where_stable(jnp.trace(_cost_matrix(plant, K, Q, R, (radius < 1).astype(K.dtype))), radius)
