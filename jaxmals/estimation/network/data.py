"""The data of `fit_network` and the model on a given graph. They stay on the host, where shapes may change freely."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmals._core.precision import stored_eps
from jaxmals.estimation.core.scaling import Scaling
from jaxmals.model.rollouts import Rollouts

# Which entries of [A B] are estimated.
Support = Bool[np.ndarray, "n n+m"]


class NetworkData(NamedTuple):
    """The complete transitions, each divided by its size, in float64.

    `regressors` are (x, u) less `centre` over `scale`, and then `root`, the inverse of that size. `targets` are x⁺
    less `target_centre` and less what the `known` entries explain. Without additive terms, both centres are zero.
    """

    regressors: Float[np.ndarray, "n+m+1 transition"]
    targets: Float[np.ndarray, "n transition"]
    centre: Float[np.ndarray, " n+m"]
    target_centre: Float[np.ndarray, " n"]
    scale: Float[np.ndarray, " n+m"]
    constant: Bool[np.ndarray, " n+m"]
    rounding: Float[np.ndarray, " n"]
    eps: float
    known: Float[np.ndarray, "n n+m"]
    complete: Bool[np.ndarray, "rollout time"]
    additive: bool
    symmetric: bool

    @classmethod
    def of(
        cls, rollouts: Rollouts, known_B: Float[np.ndarray, "n m"], additive: bool, symmetric: bool
    ) -> "NetworkData":
        """`rollouts` are on the host, and `known_B` is NaN at its free entries."""
        states, inputs, n = np.asarray(rollouts.states), np.asarray(rollouts.inputs), len(known_B)
        complete = complete_transitions(rollouts)
        recorded = np.vstack([states[:, :-1][complete].T, inputs[complete].T])
        z, following = np.ascontiguousarray(recorded, float), np.ascontiguousarray(states[:, 1:][complete].T, float)

        root = _inverse_sizes(z, n)
        weights, eps = root**2 / len(root), stored_eps(rollouts.states)
        scaling: Any = Scaling.of(recorded, weights, centred=additive)  # type: ignore[arg-type]
        centre, scale, constant = scaling.centre.astype(float), scaling.scale.astype(float), scaling.constant
        target_centre, rounding = following @ weights * additive, 8 * eps * np.sqrt(following**2 @ weights)
        z = (z - centre[:, None]) * ~constant[:, None]

        targets = (following - target_centre[:, None] - np.nan_to_num(known_B) @ z[n:]) * root
        regressors = np.vstack([z * root / scale[:, None], root])
        known = np.hstack([np.full((n, n), np.nan), known_B])
        return cls(
            regressors=regressors,
            targets=targets,
            centre=centre,
            target_centre=target_centre,
            scale=scale,
            constant=constant,
            rounding=rounding,
            eps=eps,
            known=known,
            complete=complete,
            additive=additive,
            symmetric=symmetric,
        )

    @property
    def n(self) -> int:
        return len(self.targets)

    @property
    def n_transitions(self) -> int:
        return self.targets.shape[1]

    def with_offset(self, support: Support) -> Bool[np.ndarray, "n n+m+1"]:
        return np.pad(support, [(0, 0), (0, 1)], constant_values=self.additive)

    def edges(self, support: Support) -> np.ndarray:
        """The (row, column) of each edge, row by row."""
        on_A = support[:, : self.n]
        return np.argwhere(np.triu(on_A, 1) if self.symmetric else on_A & ~np.eye(self.n, dtype=bool))


def complete_transitions(rollouts: Rollouts) -> Bool[np.ndarray, "rollout time"]:
    recorded = np.asarray(~np.isnan(rollouts.states).any(2))
    return recorded[:, :-1] & recorded[:, 1:] & ~np.isnan(rollouts.inputs).any(2)


def _inverse_sizes(z: Float[np.ndarray, "n+m transition"], n: int) -> Float[np.ndarray, " transition"]:
    """They keep the last steps of a growing trajectory from deciding everything. Their squares average one."""
    peaks = np.abs(z[:n]).max(1, keepdims=True)
    squares = np.mean((z[:n] / np.where(peaks > 0, peaks, 1)) ** 2, axis=0)
    typical = np.exp(np.log(squares[squares > 0]).mean()) if squares.any() else 1.0
    weights = 1 / (1 + squares / typical)
    return np.sqrt(weights / weights.mean())


class NoiseTerms(NamedTuple):
    """The directions left[k] right[k]ᵀ of the noise on [A B]. The first `on_A` belong to A."""

    left: Float[np.ndarray, "r n"]
    right: Float[np.ndarray, "r n+m"]
    on_A: int

    @classmethod
    def of(cls, data: NetworkData, support: Support, own_noise: Bool[np.ndarray, " n"]) -> "NoiseTerms":
        """One for each edge, for each node that has noise of its own on A's diagonal, and for each entry of B."""
        n, edges, unit = data.n, data.edges(support), np.eye(len(data.scale))
        on_B = np.argwhere((support | (np.nan_to_num(data.known) != 0))[:, n:]) + np.array([0, n])
        own = np.flatnonzero(own_noise)
        rows, columns = np.vstack([edges, np.c_[own, own], on_B]).T
        left, right = unit[rows, :n], unit[columns]
        if data.symmetric:
            right[: len(edges)] = unit[edges[:, 0]] - unit[edges[:, 1]]
            left[: len(edges)] = right[: len(edges), :n]
        return cls(left, right, len(edges) + len(own))

    def on_regressors(self, data: NetworkData) -> Float[np.ndarray, "r n+m+1"]:
        """`right` for the data's regressors."""
        return np.c_[self.right * data.scale, self.right @ data.centre]
