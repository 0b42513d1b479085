"""The two regressions of `fit(refinements=0)`, a transition at a time. docs/methods/fit.md has the method.

Each keeps the triangular factor R of its rows so far, [regressors targets] = QR, and rotates a new row into it. Unlike
the usual inverse of a Gram matrix, R needs no first guess, keeps its digits in float32, and cannot wind up.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxmals import algebra
from jaxmals._core.annotations import ArrayLike
from jaxmals._core.backend import compiled, is_traced
from jaxmals._core.checks import as_numbers, check_count, check_shape, check_type, checked_float_type, checked_sample
from jaxmals._core.linalg import outer, safe_divide, safe_norm
from jaxmals._core.records import Record, select, static
from jaxmals._core.symmetric import half_size
from jaxmals.estimation.core.unknowns import Unknowns, full_sides
from jaxmals.estimation.results.estimate import Estimate
from jaxmals.model.directions import Directions
from jaxmals.model.sides import Side
from jaxmals.online.running_sums import Sum, rotated_in
from jaxmals.online.solution import EstimatorState, solved
from jaxmals.online.watch import Watch

# In a transition's size, the inputs count for this share of the states. Noise on A is what makes sizes differ most.
_INPUT_SHARE = 0.3
# After so many transitions for each regressor, the errors and the channels' scale have half settled.
_SETTLING = 10
# A channel's scale follows its last so many values. With all of them, a quiet start would set the weights for good.
_SCALE_MEMORY = 200


class Estimator(Record):
    """What `online.estimator` returns. It holds no data: those are in the state that its methods pass on."""

    forgetting: Float[Array, ""]
    unknowns: Unknowns
    n_states: int = static()
    n_inputs: int = static()

    def init(self) -> EstimatorState:
        """The state before any transition."""
        mean, noise, spread, log_sums, log_counts, count = (
            jnp.zeros(shape, self.forgetting.dtype) for shape in self._shapes
        )
        remainders = tuple(map(jnp.zeros_like, (mean, noise, spread, count)))
        watch = jax.tree.map(jnp.asarray, Watch.empty(self.n_states, self.n_inputs, len(mean), mean.dtype))
        return EstimatorState(mean, noise, spread, log_sums, log_counts, count, remainders, watch)

    def update(
        self,
        state: EstimatorState,
        x: Float[ArrayLike, " n"],
        u: Float[ArrayLike, " m"] | None,
        x_next: Float[ArrayLike, " n"],
    ) -> EstimatorState:
        """The state with one more transition. One that holds a NaN is left out."""
        self._check(state)
        x, x_next = checked_sample("x", x, self.n_states), checked_sample("x_next", x_next, self.n_states)
        return _updated(self, state, x, checked_sample("u", u, self.n_inputs), x_next)

    def estimate(self, state: EstimatorState) -> Estimate:
        """The estimate so far, without standard errors. Until the data determine it `.ok` is false, silently."""
        self._check(state)
        return solved(state, self.unknowns, self._sides)

    @property
    def _sides(self) -> tuple[Side, ...]:
        return full_sides(self.unknowns.correlated)

    @property
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the state's public fields."""
        n, m, additive = self.n_states, self.n_inputs, self.unknowns.additive
        d, terms = n + m + additive, sum(half_size(side.width(n, m)) for side in self._sides) + additive
        return (d, d + n), (terms, terms + half_size(n)), (n, n), (n + m,), (n + m,), ()

    def _check(self, state: EstimatorState) -> None:
        check_type("state", state, EstimatorState)
        if (state.mean.shape, state.noise.shape) != self._shapes[:2]:
            raise ValueError("state is not one of this estimator: start from its init(), and use jax.vmap for a batch")


def estimator(
    n_states: int,
    n_inputs: int,
    *,
    forgetting: Float[ArrayLike, ""] = 1.0,
    directions: Directions | None = None,
    additive: bool = True,
    correlated: bool = False,
    dtype: DTypeLike | None = None,
) -> Estimator:
    """A recursive estimator, with `.init()`, `.update(state, x, u, x_next)` and `.estimate(state)`.

    It needs the whole state, and its memory is constant. `directions`, `additive` and `correlated` are those of `fit`.

    Args:
        forgetting: each update multiplies the weight of all earlier transitions by this. So the estimate rests on about
            the last 1 / (1 − forgetting), and follows a plant that changes.
        dtype: that of the state, by default JAX's.

    Examples:
        >>> estimator = jm.online.estimator(2, 1, forgetting=0.99)
        >>> x, u = rollouts.states[0], rollouts.inputs[0]
        >>> state = estimator.update(estimator.init(), x[0], u[0], x[1])
        >>> print(estimator.estimate(state).ok)  # One transition is too few.
        False
    """
    n, m, dtype = check_count("n_states", n_states), check_count("n_inputs", n_inputs, 0), checked_float_type(dtype)
    factor = as_numbers("forgetting", forgetting)
    check_shape("forgetting", factor)
    if not is_traced(factor) and not 0 < float(factor) <= 1:
        raise ValueError(f"forgetting must be above 0 and at most 1, such as 0.99, got {forgetting}")
    factor = jnp.where((factor > 0) & (factor <= 1), factor, np.nan).astype(dtype)
    return Estimator(factor, Unknowns.of(n, m, directions, additive, correlated, dtype), n, m)


@compiled()
def _updated(estimator: Estimator, state: EstimatorState, x: Array, u: Array, x_next: Array) -> EstimatorState:
    n, dtype, forgetting = len(x), state.count.dtype, estimator.forgetting.astype(state.count.dtype)
    transition = jnp.concatenate([x.astype(dtype), u.astype(dtype), x_next.astype(dtype)])
    x, u, x_next = jnp.split(jnp.where(jnp.isnan(transition), 0, transition), [n, n + len(u)])
    z = jnp.append(x, u)
    constant = jnp.ones(int(estimator.unknowns.additive), dtype)
    mean, noise, spread, count = map(Sum, (state.mean, state.noise, state.spread, state.count), state._remainders)
    # Sums lose this share at each step, and factors the second, which is 1 − √forgetting with all its digits.
    loss = 1 - forgetting
    factor_loss = loss / (1 + jnp.sqrt(forgetting))

    # 1. Divide the transition by its size, which is judged against each channel's recent geometric mean.
    # An idle plant may die down to anything, so it has no say once it has been driven.
    used = (z != 0) & (z[n:].any() | ~state.log_counts[n:].any())
    fading = jnp.where(used, 1 - 1 / _SCALE_MEMORY, 1).astype(dtype)
    log_sums = fading * state.log_sums + jnp.log(jnp.where(used, abs(z), 1))
    log_counts = fading * state.log_counts + used
    sized = state.replace(log_sums=log_sums, log_counts=log_counts)
    relative = z / sized.scale
    states, inputs = relative[:n] / n**0.5, relative[n:] * (_INPUT_SHARE / max(len(u), 1)) ** 0.5
    size = safe_norm(jnp.concatenate([states, inputs, constant]), 0)
    z, constant, following = (safe_divide(part, size) for part in (z, constant, x_next))

    # 2. Regress the next state on (x, u, 1), and with it the candidates that the errors are tested against.
    watch, weight = state._watch.before(x), stop_gradient(safe_divide(1.0, size))
    targets = jnp.append(following, watch.candidates(stop_gradient(u), weight))
    widened = Sum(*map(jnp.hstack, zip(mean, watch.projections, strict=True)))
    widened, errors, share = rotated_in(widened, factor_loss, jnp.concatenate([z, constant, targets]))
    (error, new), columns = jnp.split(errors, [n]), state.mean.shape[1]
    mean = Sum(*(part[:, :columns] for part in widened))

    # 3. Regress the error's outer product on the terms of V. It counts less while mean and scale are unsure.
    root_trust = share * (state.count + 1) / (state.count + _SETTLING * len(state.mean))
    trust = root_trust**2
    terms = [algebra.half_vec(outer(z[side.of(n)], z[side.of(n)])) for side in estimator._sides]
    row = jnp.concatenate([*terms, constant**2, algebra.half_vec(outer(error, error))])
    noise, _, _ = rotated_in(noise, factor_loss, trust * row)
    spread = spread.plus(trust * outer(error, error) - loss * spread.value)
    count = count.plus(1 - loss * count.value)
    remainders = tuple(part.remainder for part in (mean, noise, spread, count))

    # 4. Keep what the checks need.
    watch = watch.replace(projections=jnp.stack(widened)[..., columns:])
    watch = watch.after(x, u, x_next, weight, root_trust * error, root_trust * new, loss)
    updated = sized.replace(
        mean=mean.value,
        noise=noise.value,
        spread=spread.value,
        count=count.value,
        _remainders=remainders,
        _watch=stop_gradient(watch),
    )
    return select(jnp.isnan(transition).any(), state, updated)
