"""A fit to outputs as labelled figures that do not depend on the state's basis, and as text."""

from collections.abc import Iterator

import numpy as np

from jaxmals._core.text import printable
from jaxmals.estimation.results import output_findings, report
from jaxmals.estimation.results.output_entries import OutputEstimateData
from jaxmals.estimation.results.report import Table

# A label, a value, and how far each stretch of the data moves it.
Figure = tuple[str, float, np.ndarray]
# In standard errors. It is wider than a normal interval, as estimates of a pole on the unit circle are skewed.
_REACH = 3.5


def _table(field: str, title: str, figures: list[Figure]) -> Table:
    labels = [printable(label) for label, _, _ in figures]
    errors = np.array([np.linalg.norm(changes) for _, _, changes in figures])
    return Table(field, title, labels, np.array([value for _, value, _ in figures]), errors, 0)


def _poles(estimate: OutputEstimateData) -> tuple[np.ndarray, np.ndarray]:
    """The poles, and how far each stretch of the data moves each."""
    poles, vectors = np.linalg.eig(np.asarray(estimate.A, float))
    return poles, np.einsum("ki,sij,jk->ks", np.linalg.pinv(vectors), estimate._deviations.A, vectors)


def _may_persist(poles: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Which poles cannot be told from one on the unit circle."""
    rates = np.log(np.abs(poles))
    errors = np.linalg.norm((changes / poles[:, None]).real, axis=1)
    # A pole near zero has a vast error in its logarithm, but is no candidate.
    return (np.abs(rates) < _REACH * errors) & (np.abs(poles) > 0.5)


def _may_integrate(estimate: OutputEstimateData) -> bool:
    poles, changes = _poles(estimate)
    positive = np.abs(np.angle(poles)) <= np.minimum(_REACH * np.linalg.norm(changes, axis=1), 1)
    return bool(np.any(_may_persist(poles, changes) & positive))


def _modes(estimate: OutputEstimateData) -> Iterator[Table]:
    """The poles, slowest first, with their time constants and the periods of those that oscillate."""
    poles, changes = _poles(estimate)
    unbounded = _may_persist(poles, changes)
    period, unit = (1, "steps") if estimate.sample_time is None else (estimate.sample_time, "units of time")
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


def _static_gains(estimate: OutputEstimateData) -> Table:
    """C (I − A)⁻¹ B + D."""
    A, B, C, D = (np.asarray(getattr(estimate, name), float) for name in "ABCD")
    moved, d = estimate._deviations, estimate.diagnostics
    settling = np.linalg.pinv(np.eye(len(A)) - A, rtol=0)
    left, right = C @ settling, settling @ B
    changes = moved.C @ right + left @ moved.A @ right + left @ moved.B + moved.D
    changes = np.where(d.inputs.dependent | _may_integrate(estimate), np.inf, changes)
    labels = report.grid(*output_findings.channel_labels(estimate))
    return _table(
        "static_gains",
        "static gains",
        list(zip(labels, (C @ right + D).ravel(), changes.reshape(len(changes), -1).T, strict=True)),
    )


def _sensor_noise(estimate: OutputEstimateData) -> Table:
    variances = np.diagonal(np.asarray(estimate.sensor_covariance, float))
    errors = np.linalg.norm(np.diagonal(np.asarray(estimate._deviations.sensor_covariance, float), 0, 1, 2), axis=0)
    # Unlike the derivative of the square root, this stays finite for a sensor without noise.
    reach = np.sqrt(variances + errors) - np.sqrt(variances)
    names = output_findings.channel_labels(estimate)[0]
    figures = list(zip(names, np.sqrt(variances), reach, strict=True))
    return _table("sensor_noise", "sensor noise (deviation)", figures)._replace(least=0.0)


def characteristics(estimate: OutputEstimateData) -> list[Table]:
    """What any basis for the state agrees on."""
    if not estimate.diagnostics.finite:
        return []
    with np.errstate(all="ignore"):
        found = [*_modes(estimate), _static_gains(estimate), _sensor_noise(estimate)]
    return [table for table in found if table.labels]


def tables(estimate: OutputEstimateData, full: bool) -> list[Table]:
    found = characteristics(estimate)
    if not estimate.hidden:
        entries = report.entry_tables(estimate, estimate.stderr, *output_findings.channel_labels(estimate), full)
        multiplicative = ("reduced_A", "reduced_B", "variances_A", "variances_B")
        found += [
            table for table in entries if estimate.diagnostics.multiplicative or table.field not in multiplicative
        ]
    return found


def _heading(estimate: OutputEstimateData) -> Iterator[str]:
    d, n, (p, m) = estimate.diagnostics, len(estimate.A), estimate.D.shape
    yield f"Estimate from outputs, for {estimate.focus}: {'ok' if estimate.ok else 'NOT OK'}"
    states = f"n = {n} hidden, p = {p}" if estimate.hidden else f"n = {n} measured"
    extras = ", offsets and additive noise" * (estimate.offset is not None) + ", feedthrough" * (
        estimate.system.D is not None
    )
    yield f"Model: {states}, m = {m}, sensor noise{extras}"
    period = "" if estimate.sample_time is None else f", sample time {estimate.sample_time:g}"
    yield f"Data: {d.n_rollouts:,.0f} rollout{'' if d.n_rollouts == 1 else 's'}, {d.n_samples:,.0f} samples{period}"
    yield f"Search: {d.steps} steps from the best start, with {d.last_step:.1g} standard errors to go"
    yield from output_findings.notes(estimate)
    with np.errstate(all="ignore"):
        integrates = d.finite and _may_integrate(estimate)
    if integrates:
        yield "Integrator: a pole cannot be told from 1, so its time constant and the static gains have no bound."
    yield from (f"Problem: {text}" for text in output_findings.problems(estimate))
    yield from (f"Caution: {text}" for text in output_findings.cautions(estimate))


def summary(estimate: OutputEstimateData, level: float, full: bool) -> str:
    return report.as_text(_heading(estimate), tables(estimate, full), level)
