"""Mean-square stability of a large loop whose noise enters only a few states, as happens behind a dead time.

The loop carries a covariance from those states round to the noise, which puts a covariance on them again. That is a
small linear map. The loop's radius is below λ just if its nominal part is, and this map, with each step discounted by
λ, has a radius below one. All of this runs on NumPy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmals import algebra
from jaxmals._core.backend import scipy_module
from jaxmals._core.linalg import eps
from jaxmals._core.spectrum import spectral_radius
from jaxmals._core.symmetric import half_size
from jaxmals.model.noise import DirectionalNoise

# The loop is solved once for each entry of a covariance on these states. With more, iterating on the whole is faster.
_MOST_NOISY_STATES = 12
# A nominal loop that has not come to rest after 2⁴⁰ steps is on the edge, to rounding.
_MOST_DOUBLINGS = 40
_RELATIVE_TOLERANCE = 1e-9


class NarrowLoop(NamedTuple):
    """The loop x⁺ = nominal x + `into` N x, with N = Σ pₖ `directions[k]` for independent pₖ of unit variance."""

    nominal: Float[Any, "n n"]
    into: Float[np.ndarray, "n r"]
    directions: Float[np.ndarray, "k r n"]

    @classmethod
    def of(cls, nominal: Any, after: Any, noises: Sequence[tuple[Any, Any]]) -> "NarrowLoop | None":
        """Each noise acts as `after` · noise · before, and comes with its before. Wide noise gives None."""
        if not all(isinstance(noise, DirectionalNoise) for noise, _ in noises):
            return None
        noisy = np.zeros(len(nominal), bool)
        for noise, _ in noises:
            noisy |= noise.directions.any((0, 2))
        if noisy.sum() > _MOST_NOISY_STATES:
            return None
        parts = [
            noise.variances[:, None, None] ** 0.5 * noise.directions[:, noisy] @ before for noise, before in noises
        ]
        return cls(nominal, after[:, noisy], np.concatenate([np.zeros((0, noisy.sum(), len(nominal))), *parts]))

    def gain(self, shift: float) -> float:
        """Give the small map's radius under the discount 1 / shift, or infinity if the nominal loop then diverges."""
        power = self.nominal / shift**0.5
        # The responses are kept as columns while those are few, and their second moments afterwards.
        responses, moments = self.into[:, None], None
        for _ in range(_MOST_DOUBLINGS):
            if not eps(power) < (size := np.sum(power**2)) < np.inf:
                break
            if moments is None and responses[0].size < len(power) * half_size(self.into.shape[1]):
                responses = np.concatenate([responses, np.tensordot(power, responses, 1)], axis=1)
            else:
                moments = _second_moments(responses) if moments is None else moments
                moments = moments + power @ moments @ power.T
            power = power @ power
        if not size <= eps(power):
            return np.inf
        if not self.directions.size:
            return 0.0
        moments = _second_moments(responses) if moments is None else moments
        returned = np.tensordot(self.directions, (self.directions @ moments[:, None]), ([0, 2], [1, 3]))
        return float(np.nan_to_num(spectral_radius(algebra.half_vec(returned.swapaxes(0, 1))) / shift, nan=np.inf))

    def radius(self, enough: float = 0.0) -> float:
        """Find the mean-square radius, or else an upper bound on it that is below `enough`."""
        if not (np.isfinite(self.nominal).all() and np.isfinite(self.directions).all()):
            return np.nan
        bound = enough * (1 - _RELATIVE_TOLERANCE)
        if enough and self.gain(bound) < 1:
            return bound
        lower, upper = max(bound, eps(self.nominal)), 1.0
        while self.gain(upper) >= 1:
            if (upper := 4 * upper) == np.inf:
                return np.nan
        if self.gain(lower) < 1:
            return lower
        return scipy_module("optimize").brentq(
            lambda shift: 1 - 2 / (1 + self.gain(shift)), lower, upper, rtol=_RELATIVE_TOLERANCE
        )


def _second_moments(responses: Float[np.ndarray, "n lag r"]) -> Float[np.ndarray, "half_r n n"]:
    """Sum H E Hᵀ over the lags, for each E that is one entry of a half-vectorised covariance."""
    units = algebra.unhalf_vec(np.eye(half_size(responses.shape[2])))
    flat = responses.reshape(len(responses), -1)
    return (responses @ units[:, None]).reshape(len(units), *flat.shape) @ flat.T
