"""First and second moments over time: sampled from rollouts, or exact."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import at_once, compiled, is_traced, never
from jaxmals._core.blocks import materialise, rows
from jaxmals._core.checks import as_floats, check_shape, check_type, checked_covariance, promote
from jaxmals._core.devices import on_automatic_axes
from jaxmals._core.linalg import einsum, matmul, outer
from jaxmals._core.loops import scan
from jaxmals._core.records import Record, static
from jaxmals.model.design import InputDesign, check_design
from jaxmals.model.rollouts import Names, Rollouts, check_rollouts
from jaxmals.model.sides import Side
from jaxmals.model.system import System, checked_system, step_covariance


class Moments(Record):
    """Averages over rollouts at each step, about zero. They are all that `mals` needs.

    Attributes:
        state_mean: E[x].
        state_second: E[xxᵀ].
        input_mean: E[u].
        input_second: E[uuᵀ].
        cross: E[xuᵀ].
        count: the rollouts behind them, which is infinite if they are exact.
        state_names: they label a summary.
        input_names: likewise.
    """

    state_mean: Float[Array, "time+1 n"]
    state_second: Float[Array, "time+1 n n"]
    input_mean: Float[Array, "time m"]
    input_second: Float[Array, "time m m"]
    cross: Float[Array, "time n m"]
    count: Float[Array, ""]
    state_names: Names = static(default=None)
    input_names: Names = static(default=None)

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if not name.endswith("_names")}
        self._set(**dict(zip(given, as_floats(**given), strict=True)))
        check_moments(self)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both batches of rollouts together."""
        check_type("other", other, Moments)
        check_shape("other.cross", other.cross, **dict(zip(("time", "n", "m"), self.cross.shape, strict=True)))
        for mine, theirs in ((self.state_names, other.state_names), (self.input_names, other.input_names)):
            if mine and theirs and mine != theirs:
                raise ValueError(f"other has the channels {theirs}, expected {mine}")
        count = self.count + other.count
        if not is_traced(count) and np.isinf(count):
            raise ValueError("exact moments have no count of rollouts, and cannot be merged")
        share = other.count / count
        unnamed = other.replace(state_names=self.state_names, input_names=self.input_names)
        return jax.tree.map(lambda a, b: a + share * (b - a), self, unnamed).replace(count=count)


def check_moments(moments: Moments) -> None:
    rollouts = "rollouts" if isinstance(moments, Rollouts) else "Rollouts(states, inputs)"
    check_type("moments", moments, Moments, remedy=f"pass sample_moments({rollouts})")
    check_shape("moments.cross", moments.cross, time=None, n=None, m=None)
    horizon, n, m = moments.cross.shape
    check_shape("moments.state_mean", moments.state_mean, time=horizon + 1, n=n)
    check_shape("moments.state_second", moments.state_second, time=horizon + 1, rows=n, columns=n)
    check_shape("moments.input_mean", moments.input_mean, time=horizon, m=m)
    check_shape("moments.input_second", moments.input_second, time=horizon, rows=m, columns=m)
    check_shape("moments.count", moments.count)


class DesignMoments(Record):
    """Moments whose input side follows from a design, and is only worked out for the steps that are asked for.

    The second moments may end early, where sums stand in for the rest.
    """

    state_mean: Float[Array, "time+1 n"]
    state_second: Float[Array, "kept+1 n n"]
    design: InputDesign
    count: Float[Array, ""]

    @property
    def input_mean(self) -> Float[Array, "time m"]:
        return self.design.mean

    def complete(self) -> Moments:
        mean = self.design.mean
        input_second, cross = self.design.covariance + outer(mean, mean), outer(self.state_mean[:-1], mean)
        return Moments(self.state_mean, self.state_second, mean, input_second, cross, self.count)


class CentralMoments(Record):
    """Moments about the mean at each step. Far from zero they keep the digits that `Moments` rounds away."""

    state_mean: Float[Array, "time+1 n"]
    input_mean: Float[Array, "time m"]
    state_covariance: Float[Array, "time+1 n n"]
    input_covariance: Float[Array, "time m m"]
    cross_covariance: Float[Array, "time n m"]
    count: Float[Array, ""]

    def complete(self) -> Moments:
        x, u = self.state_mean, self.input_mean
        state_second, input_second = self.state_covariance + outer(x, x), self.input_covariance + outer(u, u)
        return Moments(x, state_second, u, input_second, self.cross_covariance + outer(x[:-1], u), self.count)


AnyMoments = Moments | DesignMoments | CentralMoments


def uncentred(moments: AnyMoments) -> Moments:
    return moments if isinstance(moments, Moments) else moments.complete()


def centred(moments: AnyMoments) -> CentralMoments:
    if isinstance(moments, CentralMoments):
        return moments
    x, u = moments.state_mean, moments.input_mean
    if isinstance(moments, DesignMoments):
        inputs, cross = moments.design.covariance, jnp.zeros_like(outer(x[:-1], u))
    else:
        inputs, cross = moments.input_second - outer(u, u), moments.cross - outer(x[:-1], u)
    return CentralMoments(x, u, moments.state_second - outer(x, x), inputs, cross, moments.count)


def most_precise(moments: Moments) -> Moments | CentralMoments:
    """The central moments that `sample_moments` made these from, if they are still at hand."""
    return vars(moments).get("_central", moments)


def window(moments: AnyMoments, start: Array | int, steps: int) -> AnyMoments:
    """The moments of some consecutive steps."""
    horizon = len(moments.input_mean)

    def cut(series: Array) -> Array:
        return rows(series, start, steps if len(series) == horizon else steps + 1) if series.ndim else series

    part = jax.tree.map(cut, moments)
    return materialise(part) if steps < horizon and isinstance(part, DesignMoments) else part


def sample_moments(rollouts: Rollouts, design: InputDesign | None = None) -> Moments:
    """Average the rollouts at each step.

    With a design these are the paper's moments, which take the inputs' statistics from the design and assume
    no feedback. Without one, the input and cross moments are averaged from the recorded inputs.
    """
    check_rollouts(rollouts)
    if design is not None:
        check_design(design, rollouts.inputs.shape[2], rollouts.horizon)
    used = [rollouts.states] if design is not None else [rollouts.states, rollouts.inputs]
    if not is_traced(used) and any(np.isnan(jax.device_get(array)).any() for array in used):
        raise ValueError(
            "rollouts has missing samples (NaN) or trials of unequal length, and averages over a changing set "
            "of rollouts do not follow the moment dynamics. Use jaxmals.fit, which takes such data"
        )
    moments, central = _both_forms(on_automatic_axes(rollouts), design)
    # This is no field, so any changed or rebuilt copy goes without it, and it cannot fall out of date.
    moments._set(_central=central)
    return moments


@compiled()
def _both_forms(rollouts: Rollouts, design: InputDesign | None) -> tuple[Moments, CentralMoments]:
    central = weighted_moments(rollouts, design, None)
    return central.complete().replace(state_names=rollouts.state_names, input_names=rollouts.input_names), central


def weighted_moments(
    rollouts: Rollouts, design: InputDesign | None, weights: Float[Array, " rollout"] | None
) -> CentralMoments:
    """The sample moments if rollout k had occurred weights[k] times, with the same total."""
    rollouts, design = promote((rollouts, design))
    count = jnp.asarray(rollouts.n_rollouts, rollouts.states.dtype)

    def weighted(a: Array) -> Array:
        return a if weights is None else a * weights[:, None, None]

    def mean_and_deviations(series: Array) -> tuple[Array, Array]:
        # Differences from one rollout add up without the rounding error of a high level.
        shift = weighted(series - series[0]).mean(0)
        return series[0] + shift, series - series[0] - shift

    def product(a: Array, b: Array) -> Array:
        return einsum("kti,ktj->tij", weighted(a), b) / count

    state_mean, x = mean_and_deviations(rollouts.states)
    if design is not None:
        no_feedback = jnp.zeros_like(outer(state_mean[:-1], design.mean))
        return CentralMoments(state_mean, design.mean, product(x, x), design.covariance, no_feedback, count)
    input_mean, u = mean_and_deviations(rollouts.inputs)
    return CentralMoments(state_mean, input_mean, product(x, x), product(u, u), product(x[:, :-1], u), count)


class StepMoments(Record):
    """The moments of (1, x, u) at one step, or any weighted sum of them over steps."""

    weight: Float[Array, "..."]
    state_mean: Float[Array, "... n"]
    input_mean: Float[Array, "... m"]
    state_second: Float[Array, "... n n"]
    input_second: Float[Array, "... m m"]
    cross: Float[Array, "... n m"]

    def second(self, side: Side) -> Float[Array, "... cols cols"]:
        """The second moment of the channels on one side."""
        X, U, cross = self.state_second, self.input_second, self.cross
        return jnp.block([[X, cross], [cross.mT, U]]) if side is Side.AB else (X, U)[side]

    def propagate(
        self, A: Float[Array, "n n"], B: Float[Array, "n m"], offset: Float[Array, " n"] | None
    ) -> tuple[Float[Array, "... n"], Float[Array, "... n n"]]:
        """The mean and second moment of Ax + Bu + offset. Both are linear in these moments."""
        mean = matmul(self.state_mean, A.T) + matmul(self.input_mean, B.T)
        mixed = matmul(A, self.cross, B.T)
        second = matmul(A, self.state_second, A.T) + matmul(B, self.input_second, B.T) + mixed + mixed.mT
        if offset is None:
            return mean, second
        shift = self.weight[..., None] * offset
        return mean + shift, second + outer(mean + shift, offset) + outer(offset, mean)


def exact_moments(
    system: System,
    design: InputDesign,
    *,
    initial_mean: Float[ArrayLike, " n"] | None = None,
    initial_covariance: Float[ArrayLike, "n n"] | None = None,
) -> Moments:
    """The moments of infinitely many rollouts, from the moment recursions. By default x₀ ~ N(0, I)."""
    system = checked_system(system)
    check_design(design, system.n_inputs)
    n = system.n_states
    _, mean, covariance = as_floats(A=system.A, initial_mean=initial_mean, initial_covariance=initial_covariance)
    if mean is not None:
        check_shape("initial_mean", mean, n=n)
    if covariance is not None:
        check_shape("initial_covariance", covariance, rows=n, columns=n)
        covariance = checked_covariance("initial_covariance", covariance)
    return _exact_moments(system, design, mean, covariance)


@at_once(never)
def _exact_moments(system: System, design: InputDesign, mean: Array | None, covariance: Array | None) -> Moments:
    system, design, mean, covariance = promote((system, design, mean, covariance))
    n, dtype = system.n_states, system.A.dtype
    mean = jnp.zeros(n, dtype) if mean is None else mean
    start = mean, (jnp.eye(n, dtype=dtype) if covariance is None else covariance) + outer(mean, mean)

    def advance(
        state: tuple[Array, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (mu, X), (nu, spread) = state, inputs
        U = spread + outer(nu, nu)
        step = StepMoments(jnp.ones((), dtype), mu, nu, X, U, outer(mu, nu))
        mu_next, nominal = step.propagate(system.A, system.B, system.offset)
        X_next = nominal + step_covariance(system, step.second(Side.AB))
        state = mu_next, (X_next + X_next.T) / 2
        return state, state

    later = scan(advance, start, (design.mean, design.covariance))[1]
    means, seconds = (jnp.concatenate([first[None], rest]) for first, rest in zip(start, later, strict=True))
    return DesignMoments(means, seconds, design, jnp.asarray(jnp.inf, dtype)).complete()
