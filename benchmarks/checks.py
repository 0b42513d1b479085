"""How often `fit` and the recursive estimator find, mend or refuse: on sound data of many kinds, and on faulty data."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

import jaxmals as jm
from benchmarks.common import report
from benchmarks.recursive import recursive_fit

A, B = np.array([[0.8, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]])
Rng = np.random.Generator
Data = tuple[np.ndarray, np.ndarray]
FINDINGS = {
    "outliers": "Outliers left out",
    "not white": "are not white",
    "input timing": "follow u1 at lag",
    "detected": "noise: detected",
    "correlated": "Mended: the noise hits",
    "rollouts differ": "The rollouts differ",
    "not ok": "NOT OK",
}


def experiment(
    rng: Rng,
    A: np.ndarray = A,
    B: np.ndarray = B,
    *,
    on_A: float | list = 0.1,
    on_B: float | list = 0.2,
    additive: float | list = 0.1,
    shape: tuple[int, int] = (200, 20),
    noise: Callable[[Rng, tuple], np.ndarray] = lambda rng, shape: rng.normal(size=shape),
    inputs: Callable[[Rng, tuple], np.ndarray] = lambda rng, shape: rng.normal(size=shape[1:]) + rng.normal(size=shape),
    start: float = 1.0,
    feedback: tuple[list, list] = ([0, 0], [0, 0]),
) -> Data:
    """Plain NumPy rollouts with these standard deviations of the entries, and proportional and integral feedback."""
    count, steps = shape
    u, x, integral = inputs(rng, (count, steps, 1)), np.zeros((count, steps + 1, 2)), np.zeros((count, 2))
    x[:, 0] = start * rng.normal(size=(count, 2))
    matrices = (
        A + np.array(on_A) * noise(rng, (steps, count, 2, 2)),
        B + np.array(on_B) * noise(rng, (steps, count, 2, 1)),
    )
    for t, (At, Bt, w) in enumerate(zip(*matrices, np.array(additive) * noise(rng, (steps, count, 2)), strict=True)):
        integral += x[:, t]
        u[:, t, 0] -= x[:, t] @ feedback[0] + integral @ feedback[1]
        x[:, t + 1] = (At @ x[:, t, :, None] + Bt @ u[:, t, :, None])[..., 0] + w
    return x, u


def _kind(*arguments: np.ndarray, **options: object) -> Callable[[Rng], Data]:
    return lambda rng: experiment(rng, *arguments, **options)  # type: ignore[arg-type]


def _pulses(rng: Rng, shape: tuple) -> np.ndarray:
    return (rng.random(shape) < 0.05) * rng.uniform(1, 3, shape) + 1e-3 * rng.normal(size=shape)


def _smooth(rng: Rng, shape: tuple) -> np.ndarray:
    phases = rng.uniform(0, 7, (2, shape[0], 1, 1))
    return np.sin(0.05 * np.arange(shape[1])[:, None] + phases[0]) + np.sin(
        0.3 * np.arange(shape[1])[:, None] + phases[1]
    )


def _mostly_small(rng: Rng, shape: tuple) -> np.ndarray:
    """One draw in 2,000 is thirty times as large."""
    return rng.normal(size=shape) * np.where(rng.random(shape) < 5e-4, 30, 1)


MULTIPLICATIVE = {
    "Gaussian": _kind(),
    "few samples": _kind(shape=(10, 20)),
    "one long trial": _kind(shape=(1, 4000)),
    "edge of stability": _kind(0.5 * A, on_A=0.65, additive=1.0),
    "edge of stability, one trial": _kind(0.5 * A, on_A=0.65, additive=1.0, shape=(1, 4000)),
    "no additive noise": _kind(on_A=0.4, additive=0.0),
    "Laplace noise": _kind(noise=lambda rng, shape: rng.laplace(size=shape)),
    "Student noise, 5 degrees": _kind(noise=lambda rng, shape: rng.standard_t(5, shape)),
    "Student noise, 3 degrees": _kind(noise=lambda rng, shape: rng.standard_t(3, shape)),
    "log-normal noise": _kind(noise=lambda rng, shape: (rng.lognormal(size=shape) - np.e**0.5) / 2),
    "rare large draws": _kind(noise=_mostly_small),
    "rare large draws, one trial": _kind(noise=_mostly_small, shape=(1, 4000)),
    "packet loss": _kind(on_A=0.0, on_B=B, additive=0.01, noise=lambda rng, shape: (rng.random(shape) > 0.05) - 0.95),
    "growing": _kind(np.array([[1.5, 0.3], [-0.2, 0.7]]), shape=(100, 35)),
    "decaying from far": _kind(start=1000.0, shape=(20, 150)),
    "pulsed input": _kind(inputs=_pulses),
    "one pulse": _kind(
        inputs=lambda rng, shape: 10.0 * np.broadcast_to(np.arange(shape[1])[:, None] == 17, shape), start=0.1
    ),
    "late step": _kind(
        inputs=lambda rng, shape: 10.0 * np.broadcast_to(np.arange(shape[1])[:, None] > 16, shape), start=0.1
    ),
    "log-normal input": _kind(inputs=lambda rng, shape: rng.lognormal(size=shape)),
    "smooth input": _kind(inputs=_smooth, shape=(20, 200)),
    "weak feedback": _kind(feedback=([0.1, 0.1], [0, 0])),
    "strong feedback": _kind(feedback=([0.4, 0.5], [0, 0]), inputs=lambda rng, shape: 0.03 * rng.normal(size=shape)),
    "PI feedback": _kind(feedback=([0.6, 0], [0.1, 0]), inputs=lambda rng, shape: 0.02 * rng.normal(size=shape)),
}
_ADDITIVE = functools.partial(_kind, on_A=0.0, on_B=0.0)
_TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
_DELAY = np.array([[1.2, -0.5], [1, 0]]), np.array([[0.5], [0]])
_INTEGRATOR = np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.5]])


def _changed(make: Callable[[Rng], Data], change: Callable[[np.ndarray], np.ndarray]) -> Callable[[Rng], Data]:
    def changed(rng: Rng) -> Data:
        x, u = make(rng)
        return change(x), u

    return changed


def _six_digits(x: np.ndarray) -> np.ndarray:
    unit = 10 ** (np.floor(np.log10(np.abs(x))) - 5)
    return np.round(x / unit) * unit


ADDITIVE_ONLY = {
    "additive noise": _ADDITIVE(),
    "additive noise at a level of 10⁵": _changed(_ADDITIVE(), lambda x: x + 1e5),
    "delayed state": _ADDITIVE(*_DELAY, additive=[0.1, 0]),
    "delayed input as a state": _ADDITIVE(np.array([[0.8, 0.5], [0, 0]]), np.array([[0], [1]]), additive=[0.1, 0]),
    "integrator": _ADDITIVE(*_INTEGRATOR, additive=[0, 0.1]),
    "integrator, turned": _changed(_ADDITIVE(*_INTEGRATOR, additive=[0, 0.1]), lambda x: x @ _TURN),
    "integrator, six digits": _changed(_ADDITIVE(*_INTEGRATOR, additive=[0, 0.1]), _six_digits),
    "no noise": _ADDITIVE(additive=0.0),
}


def _spiked(
    of_input: bool, place: tuple, value: float, make: Callable[[Rng], Data] = experiment
) -> Callable[[Rng], Data]:
    def spiked(rng: Rng) -> Data:
        data = make(rng)
        data[of_input][place] = value
        return data

    return spiked


def shifted(lag: int, make: Callable[[Rng], Data] = experiment) -> Callable[[Rng], Data]:
    """The input acts `lag` steps after the row that it is logged in."""

    def moved(rng: Rng) -> Data:
        x, u = make(rng)
        return (x[:, :-lag], u[:, lag:]) if lag > 0 else (x[:, -lag:], u[:, :lag])

    return moved


def _blurred(deviation: float) -> Callable[[Rng], Data]:
    def blurred(rng: Rng) -> Data:
        x, u = experiment(rng, on_A=0.0, on_B=0.0, additive=0.5, shape=(2000, 30))
        return x + deviation * rng.normal(size=x.shape), u

    return blurred


def units(on_A: float, on_B: float, shape: tuple[int, int] = (20, 200)) -> Callable[[Rng], Data]:
    """Each rollout is of a plant of its own, whose entries have these standard deviations."""

    def differing(rng: Rng) -> Data:
        plants = ((A + on_A * rng.normal(size=A.shape), B + on_B * rng.normal(size=B.shape)) for _ in range(shape[0]))
        x, u = zip(*(experiment(rng, *plant, shape=(1, shape[1])) for plant in plants), strict=True)
        return np.concatenate(x), np.concatenate(u)

    return differing


def correlated(correlation: float, shape: tuple[int, int] = (200, 20)) -> Callable[[Rng], Data]:
    """The noises of the first entries of A and of B have this correlation."""

    def make(rng: Rng) -> Data:
        shared = rng.normal(size=(*shape[::-1], 1, 1))

        def noise(rng: Rng, size: tuple) -> np.ndarray:
            own = rng.normal(size=size)
            return correlation**0.5 * shared + (1 - correlation) ** 0.5 * own if len(size) == 4 else own

        return experiment(rng, on_A=[[0.2, 0], [0, 0]], on_B=[[0.3], [0]], shape=shape, noise=noise)

    return make


FAULTY = {
    "−999 in a state": _spiked(False, (3, 7, 0), -999),
    "−999 in a first state": _spiked(False, (3, 0, 1), -999),
    "−999 in a last state": _spiked(False, (3, -1, 1), -999),
    "−999 in an input": _spiked(True, (3, 7), -999),
    "40 in an input": _spiked(True, (3, 7), 40),
    "15 in a state": _spiked(False, (3, 7, 0), 15),
    "input 1 step late": shifted(1),
    "input 5 steps late": shifted(5),
    "input logged a row late": shifted(-1),
    "smooth input 2 steps late": shifted(2, MULTIPLICATIVE["smooth input"]),
    "sensor noise of 0.1": _blurred(0.1),
    "sensor noise of 0.2": _blurred(0.2),
    "sensor noise of 0.5": _blurred(0.5),
    "Ā and B̄ correlated by 0.1": correlated(0.1),
    "Ā and B̄ correlated by 0.3": correlated(0.3),
    "Ā and B̄ correlated by 1": correlated(1.0),
    "B differs by 0.1": units(0.0, 0.1),
    "A differs by 0.03": units(0.03, 0.0),
    "A differs by 0.05 among 200": units(0.05, 0.0, (200, 20)),
}


def rates(make: Callable[[Rng], Data], seed: int, repeats: int, dtype: type = np.float64) -> dict[str, float]:
    """The share of fits, in percent, whose summary has each finding, and the share that are mended or refused."""
    rng, found = np.random.default_rng(seed), []
    estimator = jm.online.estimator(2, 1, dtype=dtype)
    for _ in range(repeats):
        rollouts = jm.Rollouts(*(series.astype(dtype) for series in make(rng)))
        with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            estimate = jm.fit(rollouts)
        text, d = " ".join(estimate.summary().partition("\n\n")[0].split()), estimate.diagnostics
        touched = bool(d.mended or d.outliers.count or not estimate.ok)
        failed = recursive_fit(estimator, rollouts).diagnostics.failures()
        misfit = any(failed[name] for name in ("outliers", "whiteness", "input_timing"))
        found.append([*(phrase in text for phrase in FINDINGS.values()), touched, misfit])
    return dict(zip([*FINDINGS, "mended or refused", "recursive refused"], 100 * np.mean(found, axis=0), strict=True))


def study(seed: int = 0, repeats: int = 300) -> dict[str, dict[str, float]]:
    rows = {name: rates(make, seed, repeats) for name, make in (MULTIPLICATIVE | ADDITIVE_ONLY).items()}
    rows |= {f"{name}, float32": rates(make, seed, repeats, np.float32) for name, make in ADDITIVE_ONLY.items()}
    return rows | {name: rates(make, seed, repeats // 6) for name, make in FAULTY.items()}


if __name__ == "__main__":
    report("checks", study)
