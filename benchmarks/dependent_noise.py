"""Noise that is not independent: on A and B together, on the sensors' gains, and between the plants of the rollouts."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmals as jm
from benchmarks import checks
from benchmarks.common import keys, repeated_fit, report

F, G = np.array([[0.0, 1], [-1, -1]]), np.array([[0.0], [1]])
NOISE = ("reduced_A", "reduced_B", "reduced_AB")
_correlated_fit = jax.jit(functools.partial(jm.fit, correlated=True))


def jitter() -> jm.System:
    """An oscillator whose step of 0.5 varies by 0.35."""
    noise = jm.DirectionalNoise([np.c_[F, G]], [0.35**2])
    return jm.System(np.eye(2) + 0.5 * F, 0.5 * G, noise_AB=noise, additive_covariance=0.01 * np.eye(2))


def _covered(estimate: Any, name: str, truth: Any) -> float:
    return 100 * np.mean(np.abs(getattr(estimate, name) - truth) < 1.96 * getattr(estimate.stderr, name))


def jitter_errors(n_rollouts: int, repeats: int, seed: int) -> dict[str, float]:
    """Median errors of `reduced_AB`. Coverage, and how often the plain fit refuses, are in percent."""
    system, errors, shares = jitter(), [], []
    for repeat in range(repeats):
        to_design, to_simulate = keys(seed, repeat)
        design = jm.random_design(to_design, 20, 1)
        rollouts = jm.simulate(to_simulate, system, design, n_rollouts)
        best = _correlated_fit(rollouts)
        paper = jm.mals(jm.sample_moments(rollouts, design), additive=True, correlated=True)
        errors.append([jm.relative_errors(estimate, system)["reduced_AB"] for estimate in (best, paper)])
        covered = [_covered(best, name, getattr(system, name)) for name in ("A", "B", *NOISE)]
        shares.append([*covered, 100 * (not repeated_fit(rollouts).ok)])
    names = [f"{name} covered" for name in ("A", "B", *NOISE)] + ["refused without"]
    found = dict(zip(("fit", "mals"), np.median(errors, axis=0), strict=True))
    return found | dict(zip(names, np.mean(shares, axis=0), strict=True))


def _through_sensors(
    make: Callable[[checks.Rng], checks.Data], gain: float = 0.0
) -> Callable[[checks.Rng], checks.Data]:
    def measured(rng: checks.Rng) -> checks.Data:
        x, u = make(rng)
        return x * (1 + gain * rng.normal(size=x.shape)) + 0.1 * rng.normal(size=x.shape), u

    return measured


def differing(
    make: Callable[[checks.Rng], checks.Data], fit: Callable[..., Any], repeats: int, seed: int
) -> dict[str, float]:
    """In percent: how often the intervals hold the mean plant, the difference is named, and the fit is refused."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(repeats):
        estimate = fit(jm.Rollouts(*make(rng)))
        named = 100 * bool(estimate.diagnostics.between_rollouts.differ)
        found.append(
            [_covered(estimate, "A", checks.A), _covered(estimate, "B", checks.B), named, 100 * (not estimate.ok)]
        )
    return dict(zip(("A covered", "B covered", "named", "refused"), np.mean(found, axis=0), strict=True))


def named_by_fit_outputs(make: Callable[[checks.Rng], checks.Data], repeats: int, seed: int) -> dict[str, float]:
    rng, phrases = np.random.default_rng(seed), ("hits A and B together", "noise on C was fitted", "rollouts differ")
    summaries = (" ".join(jm.fit_outputs(jm.Rollouts(*make(rng))).summary().split()) for _ in range(repeats))
    return dict(zip(phrases, 100 * np.mean([[p in text for p in phrases] for text in summaries], axis=0), strict=True))


def sensor_gains(repeats: int, seed: int) -> dict[str, float]:
    """A lag whose sensor's gain varies by 20 %."""
    plant = jm.System([[0.8]], [[1.0]], additive_covariance=[[0.01]])
    rig = jm.ObservedSystem(plant, [[1.0]], 0.05**2, noise_C=jm.DirectionalNoise([[[1.0]]], [0.04]))
    design, found = jm.InputDesign.from_covariance(np.zeros((50, 1)), [[1.0]]), []
    for repeat in range(repeats):
        estimate = jm.fit_outputs(jm.simulate(keys(seed, repeat)[0], rig, design, 40), multiplicative_sensors=True)
        covered = [_covered(estimate, name, truth) for name, truth in (("A", 0.8), ("B", 1.0), ("reduced_C", 0.04))]
        found.append([estimate.reduced_C.item(), *covered, 100 * bool(estimate.diagnostics.multiplicative)])
    names = "mean variance", "A covered", "B covered", "reduced_C covered", "noise on A and B kept"
    return dict(zip(names, np.mean(found, axis=0), strict=True))


def of_states(seed: int = 0) -> dict[str, dict[str, float]]:
    sizes = {100: 1000, 1000: 500, 10_000: 400, 100_000: 20}
    rows = {f"jitter, {count:,} rollouts": jitter_errors(count, repeats, seed) for count, repeats in sizes.items()}
    plants = {
        "B differs by 0.3, 20 plants": checks.units(0.0, 0.3),
        "A differs by 0.05, 20 plants": checks.units(0.05, 0.0),
        "both differ, 20 plants": checks.units(0.05, 0.3),
        "B differs by 0.3, 5 plants": checks.units(0.0, 0.3, (5, 200)),
        "A differs by 0.05, 200 plants": checks.units(0.05, 0.0, (200, 20)),
    }
    return rows | {name: differing(make, repeated_fit, 400, seed) for name, make in plants.items()}


def of_outputs(seed: int = 0, repeats: int = 100) -> dict[str, dict[str, float]]:
    short = functools.partial(checks.experiment, shape=(40, 50))
    kinds = {
        "sound": _through_sensors(short),
        "sound, Student noise": _through_sensors(
            functools.partial(short, noise=lambda rng, size: rng.standard_t(5, size))
        ),
        "sound, feedback": _through_sensors(functools.partial(short, feedback=([0.1, 0.1], [0, 0]))),
        "sound, additive noise": _through_sensors(functools.partial(short, on_A=0.0, on_B=0.0)),
        "Ā and B̄ correlated by 1": _through_sensors(checks.correlated(1.0, (40, 50))),
        "gains vary by 20 %": _through_sensors(short, gain=0.2),
    }
    rows = {f"fit_outputs, {name}": named_by_fit_outputs(make, repeats, seed) for name, make in kinds.items()}
    plants = _through_sensors(checks.units(0.0, 0.3, (20, 100)))
    rows["fit_outputs, B differs by 0.3, 20 plants"] = differing(plants, jm.fit_outputs, repeats, seed)
    return rows | {"multiplicative_sensors": sensor_gains(3 * repeats, seed)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.ResultWarning)
    report("dependent_noise", lambda: of_states() | of_outputs())
