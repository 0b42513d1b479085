"""From the regressions on a graph to an `Estimate`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmals._core.compiling import jit_light
from jaxmals._core.linalg import outer
from jaxmals.estimation.network import checks
from jaxmals.estimation.network.on_graph import MeanTerms, ScaledNoise, deviations_of
from jaxmals.estimation.network.refit import Solved
from jaxmals.estimation.network.search import Found
from jaxmals.estimation.results.diagnostics import Diagnostics
from jaxmals.estimation.results.entries import Deviations, StandardErrors
from jaxmals.estimation.results.estimate import Estimate, assemble_system
from jaxmals.model.directions import Directions


def on_device(tree: Any, dtype: np.dtype) -> Any:
    """The host's numbers as JAX arrays, with all floats in one type."""

    def converted(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        kinds: dict[str, Any] = {"f": dtype, "i": np.int32, "b": bool}
        with np.errstate(over="ignore"):
            return jax.device_put(np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]))

    return jax.tree.map(converted, tree)


def assemble_estimate(
    found: Found,
    mean: MeanTerms,
    noise: ScaledNoise,
    solved: tuple[Solved, Solved],
    figures: dict[str, Any],
    dtype: np.dtype,
) -> Estimate:
    """`solved` is on the host, and `figures` are the diagnostics that come from other steps."""
    problem, (of_mean, of_noise), r = mean.problem, solved, len(noise.left)

    def fields(nominal: np.ndarray, noise_values: np.ndarray) -> dict[str, Any]:
        A, B, offset = nominal[..., : problem.n], nominal[..., problem.n : -1], nominal[..., -1]
        return on_device(
            {"A": A, "B": B, "offset": offset if problem.additive else None} | noise.fields(noise_values), dtype
        )

    confounded, undetermined = checks.confounded_entries(found.rows), np.asarray(of_noise.conditioning.dependent)
    nominal_errors = mean.errors(np.asarray(of_mean.covariance))
    nominal_errors[:, :-1][confounded] = np.inf
    nominal_errors[mean.placed(np.asarray(of_mean.conditioning.dependent)) != 0] = np.inf
    noise_errors = deviations_of(np.diag(of_noise.covariance))
    correlation = (of_noise.covariance / np.maximum(np.outer(noise_errors, noise_errors), np.finfo(dtype).tiny))[:r, :r]

    values = fields(mean.nominal(np.asarray(of_mean.values)), np.asarray(of_noise.values))
    errors = fields(nominal_errors, np.where(undetermined, np.inf, noise_errors))
    changes = fields(mean.changes(np.asarray(of_mean.changes)), np.asarray(of_noise.changes))
    representable = noise.unit.min(initial=1) > np.finfo(dtype).tiny
    figures = figures | {
        "n_transitions": float(problem.n_transitions),
        "finite": representable and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)),
        "dynamics": checks.channel_conditioning(mean, of_mean.conditioning, confounded),
        "noise": of_noise.conditioning,
        "scale": np.hypot(problem.scale * ~problem.constant, problem.centre),
        "confounded": np.array([part.any() for part in np.split(undetermined, [noise.terms.on_A, r])]),
        "constant": problem.constant,
    }
    diagnostics = Diagnostics(**on_device(figures, dtype))
    directions = _directions(*on_device(noise.terms[:2], dtype), noise.terms.on_A)
    estimate = Estimate(
        **values,
        directions=directions,
        ok=diagnostics.verdict(),
        diagnostics=diagnostics,
        stderr=StandardErrors(**errors, directions=directions, _variance_correlation=on_device(correlation, dtype)),
        _deviations=Deviations(**changes),
        method="fit_network",
    )
    valid = on_device(noise.fields(np.maximum(of_noise.values, 0)), dtype)
    variances = on_device(np.append(valid["variances_A"], valid["variances_B"]), dtype)
    return estimate.replace(_valid=assemble_system(estimate, variances, [valid["additive_covariance"]]))


@jit_light("on_A")
def _directions(left: Float[Array, "r n"], right: Float[Array, "r n+m"], on_A: int) -> Directions:
    """On the device from the start, since those of a large network take hundreds of megabytes."""
    n = left.shape[1]
    return Directions._unchecked(A=outer(left[:on_A], right[:on_A, :n]), B=outer(left[on_A:], right[on_A:, n:]))
