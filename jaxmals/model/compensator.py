"""Feedback from sensors, and the loop that it closes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import at_once, is_traced, xp
from jaxmals._core.checks import (
    as_floats,
    check_finite,
    check_has_summary,
    check_shape,
    check_type,
    is_one_verdict,
    promote,
)
from jaxmals._core.html_tables import html_matrix, html_page
from jaxmals._core.linalg import matmul, or_zeros, sandwiched
from jaxmals._core.records import Record
from jaxmals._core.text import counted
from jaxmals.model.noise import sum_of_noises, transformed_noise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.sides import Side
from jaxmals.model.system import System, embedded, noise_fields, noises_of

# A filter is deaf if it takes this many times as long as the regulator to settle, and more than so many steps.
_SLOWER_FILTER, _SLOW_STEPS = 10, 100
NOT_HELD = "With integral action, so has a plant whose targets no constant input can hold."
TRACED_IN_FLOAT32 = " If it was solved under jit, vmap or grad, that was in float32: try a plain call, or float64."
ON_AN_ESTIMATE = "Next: if the model is an estimate, stability_probability tells how sure that is."


class CompensatorDiagnostics(Record):
    """The figures behind a compensator's verdict.

    Attributes:
        radius: the closed loop's mean-square radius. Below 1 is stable.
        iterations: the steps of the search.
        residual: the last one's relative change.
        stabilisable: whether the inputs reach every unstable mode of the plant without its noise.
        detectable: whether the sensors see every such mode.
        filter_radius: the factor by which the error of the state's estimate shrinks in a step, without the noise.
        regulator_radius: the same for the state under the gain alone.
    """

    radius: Float[Array, ""]
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    stabilisable: Bool[Array, ""]
    detectable: Bool[Array, ""]
    filter_radius: Float[Array, ""] | None = None
    regulator_radius: Float[Array, ""] | None = None


class Compensator(Record):
    """x̂⁺ = F x̂ + L y and u = −K x̂ + feedforward, starting from x̂ = initial_state. y is the sensors' raw reading.

    Only one that `lqg` made has the attributes below. For any other they are None, as they are after `replace`.

    Attributes:
        ok: whether it stabilises the plant and is optimal. If not, `summary()` says why.
        cost: the mean cost of a step.
        mean_output: where the outputs settle.
        mean_input: where the input settles.
        diagnostics: the loop's radius, and how the search went.

    Examples:
        >>> delayed_gain = jm.Compensator(F=[[0.0]], L=[[1.0]], K=[[0.3]])
    """

    _for_numbers = "lqg_cost and stability_probability judge a compensator"

    F: Float[Array, "q q"]
    L: Float[Array, "q p"]
    K: Float[Array, "m q"]
    feedforward: Float[Array, " m"]
    initial_state: Float[Array, " q"]
    cost: Float[Array, ""] | None
    mean_output: Float[Array, " p"] | None
    mean_input: Float[Array, " m"] | None
    ok: Bool[Array, ""] | None
    diagnostics: CompensatorDiagnostics | None

    def __init__(
        self,
        F: Float[ArrayLike, "q q"],
        L: Float[ArrayLike, "q p"],
        K: Float[ArrayLike, "m q"],
        *,
        feedforward: Float[ArrayLike, " m"] | None = None,
        initial_state: Float[ArrayLike, " q"] | None = None,
    ) -> None:
        f, ell, k, level, start = as_floats(F=F, L=L, K=K, feedforward=feedforward, initial_state=initial_state)
        q = len(f) if f.ndim else None
        check_shape("F", f, rows=q, columns=q)
        check_shape("L", ell, q=q, p=None)
        check_shape("K", k, m=None, q=q)
        level = np.zeros(len(k), k.dtype) if level is None else level
        start = np.zeros(len(f), k.dtype) if start is None else start
        check_shape("feedforward", level, m=len(k))
        check_shape("initial_state", start, q=q)
        check_finite(F=f, L=ell, K=k, feedforward=level, initial_state=start)
        self._set(F=f, L=ell, K=k, feedforward=level, initial_state=start)
        self._set(cost=None, mean_output=None, mean_input=None, ok=None, diagnostics=None)

    def replace(self, **changes: ArrayLike) -> "Compensator":
        """A copy with some of its matrices changed, and so without the verdict and the figures of `lqg`."""
        fields = {name: getattr(self, name) for name in ("F", "L", "K", "feedforward", "initial_state")}
        return Compensator(**fields | changes)

    def summary(self, *, full: bool = False) -> str:
        """The verdict, what to do next, and any caution. With `full`, also how the search went."""
        lines = [self._verdict(), *(f"Caution: {text}" for text in self._cautions())]
        advice = [ON_AN_ESTIMATE] if self.ok and len(lines) == 1 else []
        search = [solver_line(self.diagnostics)] if full and self.diagnostics is not None else []
        return "\n".join([*lines, *advice, *search])

    def _repr_html_(self) -> str | None:
        """The summary and the law, for a notebook. A batch has none, and shows its `repr`."""
        if is_traced(self) or np.ndim(self.K) != 2 or not (self.ok is None or is_one_verdict(self.ok)):
            return None
        axes = {"K": ["u", "x̂"], "feedforward": ["u"], "F": ["x̂", "x̂"], "L": ["x̂", "y"], "initial_state": ["x̂"]}
        tables = [html_matrix(name, letters, getattr(self, name)) for name, letters in axes.items()]
        return html_page([*self.summary().splitlines(), "Law: u = −K x̂ + feedforward, then x̂ ← F x̂ + L y"], tables)

    def _cautions(self) -> list[str]:
        d = jax.device_get(self.diagnostics)
        if d is None or not self.ok or d.filter_radius is None or d.regulator_radius is None:
            return []
        of_filter, of_regulator = (
            1 / max(1 - radius, np.finfo(radius.dtype).eps) for radius in (d.filter_radius, d.regulator_radius)
        )
        if of_filter <= max(_SLOWER_FILTER * of_regulator, _SLOW_STEPS):
            return []
        return [
            f"It all but ignores its sensors. If the plant starts elsewhere or is disturbed, the loop takes about "
            f"{of_filter:,.0f} steps to remove two thirds of the error, where its gain alone would take "
            f"{of_regulator:,.0f}. The model has next to no process noise, as when it was fitted to an undisturbed "
            "record. Add the disturbances that you expect to its additive_covariance, such as B @ B.T times the "
            "variance of a load on the input (--input-disturbance)."
        ]

    def _verdict(self) -> str:
        check_has_summary("compensator", self, is_batch=self.K.ndim != 2)
        if self.diagnostics is None:
            return f"A compensator of order {len(self.F)}, which lqg did not make. lqg_cost judges it."
        d = jax.device_get(self.diagnostics)
        if self.ok:
            return (
                f"LQG: ok. The loop is stable in mean square: its radius is {d.radius:.6g}. "
                f"A step costs {self.cost:.6g}."
            )
        return f"LQG: NOT OK. {_problem(d)}" + TRACED_IN_FLOAT32 * (self.K.dtype == np.float32)


def solver_line(d: Any) -> str:
    return f"Search: {counted(d.iterations, 'iteration')}, the last with a relative change of {d.residual:.2g}"


def _problem(d: CompensatorDiagnostics) -> str:
    if np.isnan(d.radius):
        return "The system or the weights are not finite or not valid, or the solver overflowed."
    if not d.stabilisable:
        return f"No compensator stabilises the plant: it has an unstable mode out of the inputs' reach. {NOT_HELD}"
    if not d.detectable:
        return "No compensator stabilises the plant: it has an unstable mode that the sensors do not see."
    if abs(d.radius - 1) < np.finfo(d.radius.dtype).eps ** 0.4:
        return (
            "The best compensator leaves a mode on the unit circle, to rounding. Q does not weigh that mode, or no "
            "additive noise reaches it: give it some of both. Or the plant is at the very limit of what can be held."
        )
    if d.radius > 1:
        return (
            f"No compensator stabilises the plant in mean square: the search ended at the radius {d.radius:.6g}. It "
            "has too much multiplicative noise for these sensors and inputs. If it is an estimate, gather more data."
        )
    if np.isnan(d.residual):
        return "The solver overflowed. Bring the states and the inputs to units of like size."
    return (
        f"The compensator stabilises (radius {d.radius:.6g}), but the solution still changed by {d.residual:.2g} after "
        f"{d.iterations} iterations. The plant is barely stabilisable, or too ill conditioned for this precision."
    )


def check_compensator(name: str, compensator: Compensator, observed: ObservedSystem) -> None:
    check_type(name, compensator, Compensator)
    check_shape(f"{name}.L", compensator.L, q=None, p=observed.n_outputs)
    check_shape(f"{name}.K", compensator.K, m=observed.n_inputs, q=None)


def constant_states(compensator: Compensator) -> Bool[Array, " q"]:
    """Mark the states that never change."""
    F = compensator.F
    return xp.all(xp.eye(len(F), dtype=F.dtype) == F, axis=1) & ~compensator.L.any(1)


@at_once()
def joined(observed: ObservedSystem, compensator: Compensator) -> tuple[ObservedSystem, Float[Array, "m n+q+p"]]:
    """Plant and compensator as one system with the state (x, x̂, v), and the gain that closes its loop.

    The sensor noise v is a state without memory, so that the outputs are the very readings that the compensator gets.
    The exception is C̄x, which reaches x̂ as noise on the joined A, and which the outputs lack.
    """
    observed, compensator = promote((observed, compensator))
    sensors, dtype = observed.sensor_covariance, observed.C.dtype
    n, (q, p) = observed.n_states, compensator.L.shape
    # Each of these puts its own part of the state in its place.
    x, x_hat, v = xp.split(xp.eye(n + q + p, dtype=dtype), [n, n + q], axis=1)
    plant, reading, L = embedded(observed.system, x), matmul(observed.C, x.T) + v.T, matmul(x_hat, compensator.L)
    # A state of the compensator that never changes is an offset. As a pole at 1 it would count as unstable.
    constant = constant_states(compensator)
    F, held = compensator.F * ~constant[:, None], matmul(x_hat, compensator.initial_state * constant)
    noises = noises_of(plant)
    if observed.noise_C is not None:
        noises[Side.A] = sum_of_noises(noises.get(Side.A), transformed_noise(observed.noise_C, L, x.T))
    system = System._unchecked(
        A=plant.A + sandwiched(x_hat, F) + matmul(L, reading),
        B=plant.B + matmul(L, or_zeros(observed.D, (p, plant.n_inputs), dtype)),
        **noise_fields(noises),
        offset=plant.offset + matmul(or_zeros(observed.output_offset, p, dtype), L.T) + held,
        additive_covariance=plant.additive_covariance + sandwiched(v, sensors),
    )
    whole = ObservedSystem._unchecked(
        system=system,
        C=reading,
        sensor_covariance=xp.zeros_like(sensors),
        D=observed.D,
        output_offset=observed.output_offset,
        initial_mean=matmul(observed.initial_mean, x.T) + matmul(x_hat, compensator.initial_state),
        initial_covariance=sandwiched(x, observed.initial_covariance) + sandwiched(v, sensors),
    )
    return whole, matmul(compensator.K, x_hat.T)
