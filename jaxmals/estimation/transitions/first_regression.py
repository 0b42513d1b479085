"""Step 2 of `fit`, and the basis that it finds, in which every transition and channel has a size near one.

Working in it makes the fit independent of units, and keeps float32 usable for data far from zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmals._core import batched
from jaxmals._core.arrays import rsqrt, stop_gradient
from jaxmals._core.backend import traced_once, xp
from jaxmals._core.blocks import materialise_large
from jaxmals._core.least_squares import Conditioning, gram_conditioning, whiten
from jaxmals._core.linalg import (
    diagonal,
    matmul,
    nonzero,
    outer,
    safe_sqrt,
    shrinking_along,
)
from jaxmals._core.loops import for_each
from jaxmals._core.records import Record, static
from jaxmals.estimation.core.scaling import Extent
from jaxmals.estimation.transitions.known_entries import FreeEntries, to_data_units
from jaxmals.model.transitions import Transitions, TransitionTable

# Sizes that differ by less than this ratio leave too little to tell noise on B from additive noise.
_SAME_SIZE = 0.999
# The eigenvalues that order the axes of a part lie between 0 and 2. The other channels get this one.
_BEYOND_AXES = 3


class TransitionSizes(Record):
    """The size of a transition: |x|² and |u|² against their typical values, plus 1 for additive noise."""

    scale: Float[Array, " n+m"]
    typical: Float[Array, ""]
    count: Float[Array, ""]
    additive: bool = static()

    @classmethod
    def of(cls, table: TransitionTable, additive: bool) -> "TransitionSizes":
        n = table.n_states

        def sums(block: Transitions) -> tuple[Array, Array]:
            # A block is short enough to be counted exactly in floats. All data may not be.
            totals = batched.total(xp.vstack([block.z**2, block.live]))
            return totals[:-1], totals[-1].astype(xp.int32)

        squares, count = table.sum(sums)
        count = count.astype(squares.dtype)
        scale = safe_sqrt(squares / xp.maximum(count, 1))

        def logs(block: Transitions) -> Float[Array, " 2"]:
            both = xp.stack([block.x, block.following]) / nonzero(scale[:n, None])
            square = xp.mean(both**2, axis=(0, 1))
            # This mean sets the inputs' share in a size. An idle plant may die down to anything, so it has no say.
            usable = (square > _smallest(square)) & (block.u.any(0) | ~scale[n:].any())
            return batched.total(xp.vstack([xp.log(xp.where(usable, square, 1)), usable]))

        # A geometric mean, because the last steps of a growing trajectory would dominate any other.
        total, used = table.sum(logs)
        return cls(scale, xp.exp(total / xp.maximum(used, 1)), count, additive)

    @property
    def typical_values(self) -> Float[Array, " n+m"]:
        return self.scale * xp.sqrt(self.typical)

    @traced_once
    def inverse(self, block: Transitions) -> Float[Array, " batch"]:
        """1 / size, or 0 for a transition that is not live or has no size."""
        n, m = len(block.x), len(block.u)
        # The typical size and both means are folded into these units, so reverse mode sums over the transitions once.
        units = nonzero(self.scale) * xp.sqrt(xp.where(np.arange(n + m) < n, n * self.typical, m))
        square = xp.sum((block.z / units[:, None]) ** 2, axis=0) + self.additive
        usable = block.live & ~(square < _smallest(square))
        return materialise_large(xp.where(usable, rsqrt(xp.where(usable, square, 1)), 0))


def _smallest(array: Array) -> float:
    return float(xp.finfo(array.dtype).tiny) ** 0.5


class RegressorBasis(Record):
    """The regressors (x, u, 1) divided by the transition's size, centred if there is an offset, and whitened."""

    sizes: TransitionSizes
    mean_weight: Float[Array, ""]
    centre: Float[Array, " n+m"]
    target_centre: Float[Array, " n"]
    whitener: Float[Array, "n+m n+m"]

    def root_weight(self, block: Transitions) -> Float[Array, " batch"]:
        """The weights' square roots, scaled so that the weights average one."""
        return self.sizes.inverse(block) * rsqrt(self.mean_weight)

    def regressors(self, block: Transitions, root: Float[Array, " batch"]) -> Float[Array, "d batch"]:
        white = matmul(self.whitener, (block.z - self.centre[:, None]) * root)
        return xp.vstack([white, root]) if self.sizes.additive else white

    def targets(self, block: Transitions, root: Float[Array, " batch"]) -> Float[Array, "n batch"]:
        return (block.following - self.target_centre[:, None]) * root

    @property
    def to_data_units(self) -> Float[Array, "d d"]:
        """Coefficients of the regressors, times this, are [A B offset − target_centre]."""
        return to_data_units(self.whitener, self.centre, self.sizes.additive)


class FirstRegression(NamedTuple):
    """Step 2, the size-weighted regression of x⁺ on (x, u), with what it shows of the regressors.

    `covariance` is theirs, and `signal` the standard deviation of x⁺. Without an offset, both are taken about zero.
    """

    basis: RegressorBasis
    coefficients: Float[Array, "n d"]
    covariance: Float[Array, "n+m n+m"]
    signal: Float[Array, " n"]
    constant: Bool[Array, " n+m"]
    constant_size: Bool[Array, " m"]
    conditioning: Conditioning
    free: FreeEntries | None


@traced_once
def first_regression(
    table: TransitionTable, sizes: TransitionSizes, known: Float[Array, "n n+m"] | None
) -> FirstRegression:
    n, additive = table.n_states, sizes.additive

    def stacked(block: Transitions) -> Array:
        return xp.vstack([block.z, block.following])

    def weighted(block: Transitions) -> Array:
        return matmul(xp.vstack([stacked(block), block.live]), sizes.inverse(block) ** 2)

    sums = table.sum(weighted)
    weight = nonzero(sums[-1])
    centre = sums[:-1] / weight * additive

    def centred(block: Transitions) -> Array:
        root = sizes.inverse(block) * rsqrt(weight)
        values = xp.vstack([(stacked(block) - centre[:, None]) * root, root])
        return matmul(values, values.T)

    # The second pass also measures the rounding error of the first.
    gram = table.sum(centred)
    drift = gram[-1, :-1] * additive
    centre, joint = centre + drift, gram[:-1, :-1] - outer(drift, drift)
    constant = Extent.of(table.values, table.live, table.devices).constant(additive)
    covariance = xp.where(constant | constant[:, None], 0, joint[:-n, :-n])

    whitener, correlation = whiten(covariance)
    basis = RegressorBasis(sizes, weight / xp.maximum(sizes.count, 1), centre[:-n], centre[-n:], whitener)
    coefficients = xp.pad(matmul(joint[-n:, :-n], whitener.T), [(0, 0), (0, int(additive))])
    free = None if known is None else FreeEntries.of(known, covariance, whitener, basis.centre, additive)
    if free is not None:
        coefficients = free.known_whitened + free.project(coefficients - free.known_whitened)
    signal, constant_size = safe_sqrt(diagonal(joint)[-n:]), constant_sizes(table) & ~constant[n:]
    return FirstRegression(
        basis, coefficients, covariance, signal, constant, constant_size, gram_conditioning(correlation), free
    )


def constant_sizes(table: TransitionTable) -> Bool[Array, " m"]:
    """Which inputs change only their sign."""
    least, most = Extent.of(xp.abs(table.values[table.n_states :]), table.live, table.devices)
    return (most >= 0) & (least >= _SAME_SIZE * most)


def whiten_about_origin(
    covariance: Float[Array, "d d"], mean: Float[Array, " d"], parts: Sequence[slice]
) -> list[tuple[Float[Array, "cols cols"], Float[Array, " cols"]]]:
    """For each part of the channels, give the T that whitens its second moment, covariance + mean meanᵀ, and T mean.

    That moment is never formed. The mean ends up on an axis of its own. Far from zero its square then is the only
    feature that is nearly constant, and centring that feature separates it from the additive noise.
    """
    if not parts:
        return []
    masks = np.array([np.isin(np.arange(len(mean)), np.arange(len(mean))[part]) for part in parts])
    whiteners, shifts = _about_origin(covariance, mean, xp.asarray(masks))
    sizes = masks.sum(1)
    return [(whiteners[k, : sizes[k], part], shifts[k, : sizes[k]]) for k, part in enumerate(parts)]


@traced_once
def _about_origin(
    covariance: Float[Array, "d d"], mean: Float[Array, " d"], masks: Bool[Array, "part d"]
) -> tuple[Float[Array, "part d d"], Float[Array, "part d"]]:
    """As masks, the parts have one shape and share their kernels. A part's own axes come first in its result."""

    def of_part(mask: Bool[Array, " d"]) -> tuple[Array, Array]:
        whitener, _ = whiten(xp.where(mask & mask[:, None], covariance, 0))
        shift = matmul(whitener, mean)
        length = xp.sqrt(1 + xp.sum(shift**2))
        # The fit is the same in any rotated frame, so the rotation needs no derivative.
        axes = matmul(whitener, covariance, whitener.T) + outer(shift, shift) / length**2
        rotation = xp.linalg.eigh(stop_gradient(axes) + xp.diag(_BEYOND_AXES * ~mask).astype(axes.dtype))[1].T
        return matmul(rotation, shrinking_along(shift), whitener), matmul(rotation, shift) / length

    return for_each(of_part, masks)
