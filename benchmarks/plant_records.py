"""`fit_outputs` on simulated plant tests: the structure that it chooses, and how often it mends or refuses."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import jaxmals as jm
from benchmarks.common import report

Rng = np.random.Generator
Plant = tuple[np.ndarray, np.ndarray]
Rows = dict[str, dict[str, float]]

INPUTS: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "white": lambda rng, rows: rng.normal(size=rows),
    "held": lambda rng, rows: np.repeat(rng.normal(size=rows // 20), 20),
    "binary": lambda rng, rows: np.repeat(rng.choice([-1.0, 1.0], rows // 5), 5),
    "smooth": lambda rng, rows: lfilter([0.4], [1, -0.9], rng.normal(size=rows)),
}
FINDINGS = {
    "dead time": "Mended: the data show the dead time",
    "feedthrough": "Mended: the data show feedthrough",
    "missed": "Caution: Something is missed",
    "pure feedback": "Problem: Pure feedback",
    "coarse": "Caution: Coarse steps",
    "not ok": "NOT OK",
}


def random_plant(rng: Rng, order: int, slowest: float = 0.95) -> Plant:
    """The numerator and the denominator of a stable plant with the static gain 1, which reacts in the next row."""
    pairs = rng.uniform(0.6, slowest, order // 2) * np.exp(1j * rng.uniform(0.1, 1, order // 2))
    pairs = pairs[: rng.integers(order // 2 + 1)]
    a = np.poly(np.r_[pairs, pairs.conj(), rng.uniform(0.3, slowest, order - 2 * len(pairs))]).real
    b = np.r_[0, 1, rng.uniform(-0.3, 1, order - 1)]
    return b * a.sum() / b.sum(), a


def open_loop(
    rng: Rng,
    order: int,
    inputs: str,
    delay: Any = (0,),
    direct: float = 0.0,
    rows: int = 2000,
    noise: float = 0.03,
    tails: float | None = None,
) -> jm.Rollouts:
    """A record that begins in mid-run. `direct` and the sensor's `noise` are shares of the output's spread.

    With `tails`, a load on the input has Student's distribution with so many degrees.
    """
    b, a = random_plant(rng, order)
    u = np.stack([INPUTS[inputs](rng, rows + 200) for _ in delay], axis=1)
    acting = sum(np.roll(channel, steps) for channel, steps in zip(u.T, delay, strict=True))
    load = rng.choice([0, noise]) * rng.normal(size=len(u)) if tails is None else 0.2 * rng.standard_t(tails, len(u))
    y = lfilter(b, a, acting + load)
    y = y + y.std() * (direct * acting / acting.std() + noise * rng.normal(size=len(u)))
    return jm.Rollouts(20 + y[200:], u[200:])


def closed_loop(rng: Rng, excitation: str, rows: int = 2000) -> jm.Rollouts:
    """A lag under a P or PI controller that reacts within the row, with "dither", "set points" or "none"."""
    (_, b), (_, a) = random_plant(rng, 1, 0.9)
    gain, reset = rng.uniform(0.1, 0.6), rng.choice([0, 0.03])
    wanted = (excitation == "set points") * np.repeat(rng.normal(size=rows // 50), 50)
    dither = (excitation == "dither") * rng.choice([0.1, 1]) * rng.normal(size=rows)
    y, u, x, total = np.zeros(rows), np.zeros(rows), 0.0, 0.0
    for t, (w, v) in enumerate(rng.normal(size=(rows, 2)) * rng.uniform(0.02, 0.1, 2)):
        y[t] = x + v
        total += reset * (wanted[t] - y[t])
        u[t] = gain * (wanted[t] - y[t]) + total + dither[t]
        x = -a * x + b * u[t] + w
    return jm.Rollouts(y, u)


def noisy_gains(rng: Rng, shape: tuple[int, int]) -> jm.Rollouts:
    """A first-order plant with multiplicative noise, in so many trials of so many rows."""
    u, x = rng.normal(size=shape), np.zeros(shape)
    for t in range(shape[1] - 1):
        on_A, on_B, w = rng.normal(size=(3, shape[0]))
        x[:, t + 1] = (0.7 + 0.3 * on_A) * x[:, t] + (1 + 0.3 * on_B) * u[:, t] + 0.1 * w
    return jm.Rollouts((x + 0.1 * rng.normal(size=shape))[..., None], u[..., None])


def with_gaps(rng: Rng, rollouts: jm.Rollouts) -> jm.Rollouts:
    lost = (
        rng.random(rollouts.states.shape) < 0.1
        if rng.random() < 0.5
        else np.arange(rollouts.horizon + 1)[:, None] % 3 > 0
    )
    return rollouts.replace(states=np.where(lost, np.nan, rollouts.states))


def _any_input(rng: Rng) -> str:
    return str(rng.choice(list(INPUTS)))


# Each makes a record, and gives its order.
SOUND: dict[str, Callable[[Rng], tuple[jm.Rollouts, int]]] = {
    "open loop": lambda rng: (open_loop(rng, n := rng.integers(1, 4), _any_input(rng)), n),
    "200 rows": lambda rng: (open_loop(rng, 2, "binary", rows=200), 2),
    "two inputs": lambda rng: (open_loop(rng, 2, _any_input(rng), (0, 0)), 2),
    "heavy tails": lambda rng: (open_loop(rng, n := rng.integers(1, 4), _any_input(rng), tails=3), n),
    "gaps": lambda rng: (with_gaps(rng, open_loop(rng, 2, _any_input(rng))), 2),
    "feedback with dither": lambda rng: (closed_loop(rng, "dither"), 1),
    "feedback with set points": lambda rng: (closed_loop(rng, "set points"), 1),
    "multiplicative, one trial": lambda rng: (noisy_gains(rng, (1, 2000)), 1),
    "multiplicative, 40 trials": lambda rng: (noisy_gains(rng, (40, 50)), 1),
}
FAULTY: dict[str, Callable[[Rng], tuple[jm.Rollouts, int]]] = {
    "dead time of 5 to 100": lambda rng: (open_loop(rng, 2, _any_input(rng), (rng.integers(5, 101),)), 2),
    "feedthrough of 30 %": lambda rng: (open_loop(rng, 2, _any_input(rng), direct=0.3), 2),
    "fixed set point": lambda rng: (closed_loop(rng, "none"), 1),
}


def _fit(rollouts: jm.Rollouts, order: int, **options: Any) -> jm.OutputEstimate:
    with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        return jm.fit_outputs(rollouts, n_states=int(order), multiplicative=False, **options)


def findings(make: Callable[[Rng], tuple[jm.Rollouts, int]], seed: int, repeats: int) -> dict[str, float]:
    """The share of fits, in percent, that have each finding, and the share that are mended or refused."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(repeats):
        estimate = _fit(*make(rng))
        text, d = " ".join(estimate.summary().split()), estimate.diagnostics
        touched = bool(d.mended or d.outliers.count or not estimate.ok)
        found.append([*(phrase in text for phrase in FINDINGS.values()), touched])
    return dict(zip([*FINDINGS, "mended or refused"], 100 * np.mean(found, axis=0), strict=True))


def dead_times(inputs: str, n_inputs: int, seed: int, repeats: int) -> dict[str, float]:
    """How often, in percent, a fit finds all dead times of a plant of order 1 to 3. A fifth of them are zero."""
    rng, errors = np.random.default_rng([seed, n_inputs, list(INPUTS).index(inputs)]), []
    for _ in range(repeats):
        order, delay = rng.integers(1, 4), rng.integers(1, 101, n_inputs) * (rng.random(n_inputs) > 0.2)
        estimate = _fit(open_loop(rng, order, inputs, delay), order)
        errors.append(np.abs(delay - estimate.delay).max())
    return {"right": 100 * np.mean(np.equal(errors, 0)), "largest error": max(errors)}


def clean_data(order: int, seed: int, repeats: int) -> dict[str, float]:
    """With sensor noise of a part in 10⁴: how often the fit is ok, and predicts within 5 % of that noise."""
    rng, found = np.random.default_rng([seed, order]), []
    for _ in range(repeats):
        (b, a), u = random_plant(rng, order, 0.99), INPUTS[_any_input(rng)](rng, 1200)
        y = lfilter(b, a, u)
        noise = 1e-4 * y.std() * rng.normal(size=len(y))
        rollouts = jm.Rollouts((y + noise)[200:], u[200:])
        estimate = _fit(rollouts, order)
        errors = np.ravel(rollouts.states - jm.predict(estimate.system, rollouts).mean)[100:]
        found.append([bool(estimate.ok), errors.std() < 1.05 * noise[300:].std()])
    return dict(zip(("ok", "at the noise"), 100 * np.mean(found, axis=0), strict=True))


def study(seed: int = 0) -> Rows:
    rows = {f"dead time, {name} input": dead_times(name, 1, seed, 50) for name in INPUTS}
    rows["dead time, two binary inputs"] = dead_times("binary", 2, seed, 50)
    rows |= {f"clean data, order {order}": clean_data(order, seed, 20) for order in (4, 6)}
    rows |= {name: findings(make, seed, 100) for name, make in SOUND.items()}
    return rows | {name: findings(make, seed, 40) for name, make in FAULTY.items()}


if __name__ == "__main__":
    report("plant_records", study)
