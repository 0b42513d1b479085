"""The distribution of the inputs."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmals._core import draws
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import compiled, is_traced, usual_promotion
from jaxmals._core.blocks import block_budget, ceil_div, even_windows, with_rows
from jaxmals._core.checks import (
    as_floats,
    check_count,
    check_finite,
    check_key,
    check_shape,
    check_type,
    checked_covariance,
    checked_float_type,
    or_swapped,
)
from jaxmals._core.linalg import gram, psd_factor
from jaxmals._core.loops import scan
from jaxmals._core.records import Record


class InputDesign(Record):
    """Independent inputs u_t ~ N(mean[t], factor[t] factor[t]ᵀ). Without a factor they are deterministic.

    The factor is stored because a nearly singular covariance cannot be factored reliably in float32.
    """

    mean: Float[Array, "time m"]
    factor: Float[Array, "time m k"]

    def __init__(self, mean: Float[ArrayLike, "time m"], factor: Float[ArrayLike, "time m k"] | None = None) -> None:
        means, factors = as_floats(mean=mean, factor=factor)
        check_shape("mean", means, time=None, m=None)
        horizon, m = means.shape
        check_count("the horizon (the length of mean)", horizon)
        factors = jnp.zeros((horizon, m, m), means.dtype) if factors is None else factors
        check_shape("factor", factors, time=horizon, m=m, k=None)
        check_finite(mean=means, factor=factors)
        self._set(mean=means, factor=factors)

    @classmethod
    @usual_promotion()
    def from_covariance(
        cls, mean: Float[ArrayLike, "time m"], covariance: Float[ArrayLike, "time m m"]
    ) -> "InputDesign":
        """The design with these covariances, which may be singular. One (m, m) matrix serves all steps."""
        means, covariances = as_floats(mean=mean, covariance=covariance)
        check_shape("mean", means, time=None, m=None)
        horizon, m = means.shape
        shared = covariances.ndim == 2
        check_shape("covariance", covariances, **({} if shared else {"time": horizon}), rows=m, columns=m)
        factors = jnp.vectorize(psd_factor, signature="(m,m)->(m,m)")(checked_covariance("covariance", covariances))
        return cls(means, jnp.broadcast_to(factors, (horizon, m, m)))

    @property
    def covariance(self) -> Float[Array, "time m m"]:
        """Cov(u_t)."""
        return gram(jnp.asarray(self.factor))

    @property
    def horizon(self) -> int:
        """The number of steps ℓ."""
        return self.mean.shape[-2]

    @property
    def energy(self) -> Float[Array, ""]:
        """The expected total input energy, Σ (‖mean‖² + ‖factor‖²)."""
        return jnp.sum(self.mean**2, axis=(-2, -1)) + jnp.sum(self.factor**2, axis=(-3, -2, -1))


def check_design(design: InputDesign, n_inputs: int, horizon: int | None = None) -> None:
    remedy = or_swapped("pass InputDesign(inputs), with the axes (time, input), or use random_design")
    check_type("design", design, InputDesign, remedy=remedy)
    check_shape("design.mean", design.mean, time=horizon, n_inputs=n_inputs)


def random_design(
    key: PRNGKeyArray,
    horizon: int,
    n_inputs: int,
    *,
    mean_scale: float | Array = 1.0,
    wishart_scale: float | Array = 0.1,
    dtype: DTypeLike | None = None,
) -> InputDesign:
    """A random schedule of inputs, which excites any controllable plant: lines 1 to 3 of the paper's Algorithm 1.

    Each step gets a mean from N(0, mean_scale² I), and a covariance from Wishart(wishart_scale I, m). The paper's text
    has a Wishart scale of 0.1; its Figure 1 and Table 1 were made with 0.01.
    """
    check_key(key)
    horizon, n_inputs = check_count("horizon", horizon), check_count("n_inputs", n_inputs, 0)
    for name, scale in (("mean_scale", mean_scale), ("wishart_scale", wishart_scale)):
        if np.ndim(scale) != 0 or not (is_traced(scale) or 0 <= scale < np.inf):
            raise ValueError(f"{name} must be one finite number that is not negative, got {scale}")
    return _draw_design(key, mean_scale, wishart_scale, horizon, n_inputs, checked_float_type(dtype))


@compiled(static=("horizon", "m", "dtype"), wide=True)
def _draw_design(
    key: PRNGKeyArray, mean_scale: Array | float, wishart_scale: Array | float, horizon: int, m: int, dtype: np.dtype
) -> InputDesign:
    seed, lanes = draws.seed_of(key, draws.Stream.DESIGN), jnp.arange(m + m * m, dtype=jnp.uint32)
    starts, steps = even_windows(horizon, block_budget() // (1 + len(lanes)))

    def fill(design: InputDesign, start: Array) -> tuple[InputDesign, None]:
        pairs = start.astype(jnp.uint32) // 2 + jnp.arange(ceil_div(steps, 2), dtype=jnp.uint32)
        normals = draws.normals(seed, pairs, lanes, dtype)[:steps]
        mean = jnp.asarray(mean_scale, dtype) * normals[:, :m]
        factor = jnp.sqrt(jnp.asarray(wishart_scale, dtype)) * normals[:, m:].reshape(steps, m, m)
        return with_rows(design, InputDesign._unchecked(mean=mean, factor=factor), start), None

    empty = InputDesign._unchecked(mean=jnp.zeros((horizon, m), dtype), factor=jnp.zeros((horizon, m, m), dtype))
    return scan(fill, empty, jnp.asarray(starts))[0]
