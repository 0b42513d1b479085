"""Poles, time constants, static gains and sensor noise: the figures that do not depend on the state's basis."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmals._core.symmetric import half_indices
from jaxmals._core.text import printable
from jaxmals.estimation.checks.finding import Channels
from jaxmals.estimation.core.entries import OutputDeviations, OutputEntries
from jaxmals.estimation.results import report
from jaxmals.estimation.results.report import Table

# A label, a value, and how far each stretch of the data moves it.
Figure = tuple[str, float, np.ndarray]
# In standard errors. Estimates of a pole on the unit circle are skewed, and need more than a normal interval. But they
# also converge fast, and lie within a tenth of the circle.
_NORMAL_REACH, _REACH, _NEAR_CIRCLE = 1.96, 3.5, 0.9
# A pole nearer to zero than this is no candidate for the unit circle, even if the data hardly show it.
_SURELY_DECAYING = 0.5


def tables(
    entries: OutputEntries, moved: OutputDeviations, dependent: Any, sample_time: float | None, channels: Channels
) -> list[Table]:
    """The static gains of `dependent` inputs have no bound."""
    gains, noise = _static_gains(entries, moved, dependent, channels), _sensor_noise(entries, moved, channels.measured)
    found = *_modes(entries.A, moved.A, sample_time), gains, *noise
    return [table for table in found if table.labels]


def _table(field: str, title: str, figures: list[Figure]) -> Table:
    labels = [printable(label) for label, _, _ in figures]
    errors = np.array([np.linalg.norm(changes) for _, _, changes in figures])
    return Table(field, title, labels, np.array([value for _, value, _ in figures]), errors, 0)


def _poles(A: Array, moved: Array) -> tuple[np.ndarray, np.ndarray]:
    """The poles, and how far each stretch of the data moves each."""
    poles, vectors = np.linalg.eig(np.asarray(A, float))
    return poles, np.einsum("ki,sij,jk->ks", np.linalg.pinv(vectors), moved, vectors)


def _may_persist(poles: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Which poles cannot be told from one on the unit circle."""
    sizes = np.abs(poles)
    errors = sizes * np.linalg.norm((changes / poles[:, None]).real, axis=1)
    reach = np.where(sizes > _NEAR_CIRCLE, _REACH, _NORMAL_REACH)
    return (np.abs(1 - sizes) < reach * errors) & (sizes > _SURELY_DECAYING)


def may_integrate(A: Array, moved: Array) -> bool:
    poles, changes = _poles(A, moved)
    positive = np.abs(np.angle(poles)) <= np.minimum(_REACH * np.linalg.norm(changes, axis=1), 1)
    return bool(np.any(_may_persist(poles, changes) & positive))


def _modes(A: Array, moved: Array, sample_time: float | None) -> Iterator[Table]:
    """The poles, slowest first, with their time constants and the periods of those that oscillate."""
    poles, changes = _poles(A, moved)
    unbounded = _may_persist(poles, changes)
    period, unit = (1, "steps") if sample_time is None else (sample_time, "units of time")
    places: list[Figure] = []
    times: list[Figure] = []
    for number, k in enumerate((k for k in np.argsort(-np.abs(poles), kind="stable") if poles[k].imag >= 0), 1):
        pole, rate, rate_changes = poles[k], np.log(poles[k] + 0j), changes[k] / poles[k]
        if pole.imag == 0:
            places.append((f"pole {number}", pole.real, changes[k].real))
        else:
            places.append((f"pair {number}, real part", pole.real, changes[k].real))
            places.append((f"pair {number}, imaginary part ±", pole.imag, changes[k].imag))
        name = f"{'pole' if pole.imag == 0 else 'pair'} {number}"
        if unbounded[k]:
            times.append((f"{name}, may never decay", period / abs(rate.real), np.array([np.inf])))
        else:
            label = name + (", growing" if rate.real > 0 else "")
            times.append((label, period / abs(rate.real), period * rate_changes.real / rate.real**2))
        if pole.imag != 0:
            cycle = 2 * np.pi * period / rate.imag
            times.append((f"{name}, period", cycle, cycle * rate_changes.imag / rate.imag))
    yield _table("poles", "poles", places)
    yield _table("time_constants", f"time constants, in {unit}", times)


def _static_gains(entries: OutputEntries, moved: OutputDeviations, dependent: Any, channels: Channels) -> Table:
    """C (I − A)⁻¹ B + D."""
    A, B, C, D = (np.asarray(getattr(entries, name), float) for name in "ABCD")
    settling = np.linalg.pinv(np.eye(len(A)) - A, rtol=0)
    left, right = C @ settling, settling @ B
    changes = moved.C @ right + left @ moved.A @ right + left @ moved.B + moved.D
    changes = np.where(dependent | may_integrate(entries.A, moved.A), np.inf, changes)
    labels = report.grid(*channels)
    return _table(
        "static_gains",
        "static gains",
        list(zip(labels, (C @ right + D).ravel(), changes.reshape(len(changes), -1).T, strict=True)),
    )


def _sensor_noise(entries: OutputEntries, moved: OutputDeviations, names: Sequence[str]) -> Iterator[Table]:
    variances, changes = (
        np.diagonal(np.asarray(part.sensor_covariance, float), 0, -2, -1) for part in (entries, moved)
    )
    yield _deviations("sensor_noise", "sensor noise (deviation)", names, variances, changes)
    if entries.reduced_C is None:
        return
    # A gain varies as much as C̄x does at a state x that gives its sensor the reading 1.
    C, own = np.asarray(entries.C, float), np.equal(*half_indices(len(entries.C)))
    x, (i, j) = C / np.sum(C**2, axis=1, keepdims=True), half_indices(C.shape[1])
    variances, changes = (
        np.sum(np.asarray(part.reduced_C, float)[..., own, :] * x[:, i] * x[:, j], axis=-1) for part in (entries, moved)
    )
    changes = changes - 2 * variances * np.sum(moved.C * x, axis=-1)
    yield _deviations("sensor_gain_noise", "sensor gain noise (share)", names, variances.clip(0), changes)


def _deviations(field: str, title: str, names: Sequence[str], variances: np.ndarray, changes: np.ndarray) -> Table:
    # Unlike the derivative of the square root, this stays finite for a sensor without noise.
    reach = np.sqrt(variances + np.linalg.norm(changes, axis=0)) - np.sqrt(variances)
    return _table(field, title, list(zip(names, np.sqrt(variances), reach, strict=True)))._replace(roots=True)
