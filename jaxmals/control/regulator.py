"""The linear-quadratic regulator under multiplicative noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.checks import as_floats, checked_square, is_traced, known_false, promote, warn
from jaxmals._core.linalg import eps
from jaxmals._core.records import Record
from jaxmals._core.similarity import Basis
from jaxmals.control.closed_loop import ClosedLoop, Gain, Square, checked_gain, is_stable, where_stable
from jaxmals.control.policy_iteration import gain_step, newton, stabilise
from jaxmals.model.system import System, checked_system


class RegulatorDiagnostics(Record):
    """The closed loop's mean-square radius, the Newton steps taken, and the last one's relative change in P.

    `marginal` says that the plant can be stabilised, but the optimal gain leaves a mode on the unit circle.
    """

    radius: Float[Array, ""]
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    marginal: Bool[Array, ""]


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
        if d.marginal:
            return (
                "LQR: NOT OK. The plant can be stabilised, but the optimal gain leaves a mode on the unit circle, to "
                "rounding. Q does not weigh that mode (it is undetectable), or weighs it too little for this "
                "precision. K and P are optimal all the same; for a gain that stabilises, give that mode more weight."
            )
        if np.isinf(self.P).all():
            return (
                f"LQR: NOT OK. No gain stabilises the plant in mean square: the least radius found is {d.radius:.6g}. "
                "It has too much noise, or an unstable mode out of the inputs' reach to this precision. If it is an "
                "estimate, gather more data." + self._precision_remedy()
            )
        return (
            f"LQR: NOT OK. The gain stabilises (radius {d.radius:.6g}), but P still changed by {d.residual:.2g} "
            f"after {d.iterations} iterations. The problem is too ill conditioned for this precision."
            + self._precision_remedy()
        )

    def _precision_remedy(self) -> str:
        return " In float32, try float64." if self.K.dtype == np.float32 else ""


def lqr(system: System, Q: Float[ArrayLike, "n n"], R: Float[ArrayLike, "m m"]) -> Regulator:
    """The stabilising feedback u = −Kx that minimises E Σ (xᵀQx + uᵀRu).

    It solves P = Q + AᵀPA + E[ĀᵀPĀ] − AᵀPBK with K = (R + BᵀPB + E[B̄ᵀPB̄])⁻¹ BᵀPA. An offset and additive
    noise do not enter. A number for Q or R stands for that multiple of the identity. Both may be singular.

    Example:
        >>> K = lqr(examples.suspension(), Q=1.0, R=1.0).K
    """
    system = checked_system(system)
    if system.n_inputs == 0:
        raise ValueError(f"system.B has shape {system.B.shape}, expected at least one input to control with")
    Q, R = _checked_weights(system, Q, R)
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
    _, on_state, on_input = as_floats(A=system.A, Q=Q, R=R)
    return checked_square("Q", on_state, system.n_states), checked_square("R", on_input, system.n_inputs)


@jax.jit
def _lqr(system: System, Q: Square, R: Array) -> Regulator:
    system, Q, R = promote((system, Q, R))
    fixed, *weights = lax.stop_gradient((system, Q, R))
    start, search_steps = stabilise(fixed)
    best = newton(fixed, start, *weights)
    radius, stable = best.policy.radius, start.assured_radius < 1

    K, P = _as_function_of_problem(system, Q, R, best.policy.K, best.policy.loop.basis, stable & ~best.marginal)
    # The values are those that were checked above. The extra steps only lend them their derivatives.
    K = best.policy.K + (K - lax.stop_gradient(K))
    P = best.policy.loop.weight_in_system(best.P) + (P - lax.stop_gradient(P))
    ok = stable & ~best.marginal & (best.change < eps(K) ** 0.25)
    diagnostics = RegulatorDiagnostics(radius, search_steps + best.steps, best.change, best.marginal)
    return Regulator(K, jnp.where(stable, P, radius + jnp.inf), ok, diagnostics)


def _as_function_of_problem(
    system: System, Q: Square, R: Array, K: Gain, basis: Basis, regular: Bool[Array, ""]
) -> tuple[Gain, Square]:
    """Implicit differentiation: at the solution, the derivative of a Newton step is that of the solution itself.

    Two steps make the second and third derivatives exact too. Where there is no regular solution, the problem is
    swapped for a trivial one, so that no NaN reaches a gradient.
    """
    system, Q, R, K = jax.tree.map(lambda leaf: jnp.where(regular, leaf, 0), (system, Q, R, K))
    basis = basis._replace(factor=jnp.where(regular, basis.factor, jnp.eye(len(Q), dtype=Q.dtype)))

    def step(K: Gain, _: None) -> tuple[Gain, Square]:
        loop = ClosedLoop.of(system, K, basis)
        P = loop.cost_matrix(loop.weight_in_loop(Q), R)
        return K + gain_step(loop, P, R), loop.weight_in_system(P)

    K, costs = lax.scan(step, K, length=2)
    return K, costs[-1]


@jax.jit
def _lqr_cost(system: System, K: Gain, Q: Square, R: Array) -> Float[Array, ""]:
    system, K, Q, R = promote((system, K, Q, R))
    loop = ClosedLoop.of(system, K)
    radius = loop.radius
    P = loop.cost_matrix(loop.weight_in_loop(Q), R, is_stable(radius).astype(K.dtype))
    return where_stable(jnp.trace(loop.weight_in_system(P)), radius)
