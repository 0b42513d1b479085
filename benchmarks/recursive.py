"""The recursive estimator beside `fit(refinements=0)`, after a change of gain, and a step's time in a Python loop."""

import warnings
from typing import Any

import jax
import numpy as np

import jaxmals as jm
from benchmarks.common import keys, report, timed

FIELDS = ("A", "B", "reduced_A", "reduced_B")


def transitions(rollouts: jm.Rollouts) -> tuple[jax.Array, ...]:
    parts = rollouts.states[:, :-1], rollouts.inputs, rollouts.states[:, 1:]
    return tuple(part.reshape(rollouts.n_rollouts * rollouts.horizon, -1) for part in parts)


@jax.jit
def recursive_fit(estimator: Any, rollouts: jm.Rollouts) -> jm.Estimate:
    state, _ = jax.lax.scan(
        lambda state, one: (estimator.update(state, *one), None), estimator.init(), transitions(rollouts)
    )
    return estimator.estimate(state)


def cases() -> dict[str, tuple[jm.System, int, int, dict[str, Any]]]:
    """The plant, the steps and the number of its rollouts, and the options."""
    two_state, suspension, network = jm.examples.two_state(), jm.examples.suspension(), jm.examples.network(4)
    additive = two_state.replace(offset=[0.3, -0.2], additive_covariance=0.1 * np.eye(2))
    return {
        "two states, one long rollout": (two_state, 2000, 1, {}),
        "two states, short rollouts": (two_state, 12, 200, {"additive": False}),
        "two states, additive noise": (additive, 2000, 1, {}),
        "network": (network, 3000, 1, {"directions": network.directions}),
        "suspension": (suspension, 20, 100, {"directions": suspension.directions, "additive": False}),
    }


def error_ratios(
    plant: jm.System, steps: int, count: int, options: dict[str, Any], seed: int, repeats: int
) -> dict[str, float]:
    """Of the root mean square errors."""
    estimator, squares = jm.online.estimator(plant.n_states, plant.n_inputs, **options), []
    for repeat in range(repeats):
        k1, k2 = keys(seed, repeat)
        rollouts = jm.simulate(k2, plant, jm.random_design(k1, steps, plant.n_inputs), count)
        with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
            pair = recursive_fit(estimator, rollouts), jm.fit(rollouts, refinements=0, **options)
        squares.append([[jm.relative_errors(estimate, plant)[name] ** 2 for name in FIELDS] for estimate in pair])
    own, batch = np.mean(squares, axis=0)
    return dict(zip(FIELDS, np.sqrt(own / batch), strict=True))


def gains_after_a_change(key: jax.Array, forgetting: float) -> jax.Array:
    """B doubles after 1,000 steps. This is its estimate at each step, as a multiple of the first B."""
    plant, k = jm.examples.two_state(), jax.random.split(key, 3)
    halves = [
        transitions(jm.simulate(own, plant.replace(B=factor * plant.B), jm.random_design(k[2], 1000, 1), 1))
        for own, factor in zip(k, (1, 2), strict=False)
    ]
    estimator = jm.online.estimator(2, 1, forgetting=forgetting)

    def step(state: Any, one: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        state = estimator.update(state, *one)
        return state, (estimator.estimate(state).B * plant.B).sum() / (plant.B**2).sum()

    return jax.lax.scan(step, estimator.init(), jax.tree.map(lambda *parts: jax.numpy.concatenate(parts), *halves))[1]


def milliseconds(repeats: int = 2000) -> dict[str, float]:
    """For four states, with NumPy samples and each result awaited."""
    plant, x, u = jm.examples.suspension(), np.ones(4), np.ones(1)
    rig, estimator = jm.ObservedSystem(plant, np.eye(2, 4), 0.1), jm.online.estimator(4, 1)
    belief, state = jm.online.start(rig), estimator.init()
    steps = {
        "measure and advance": lambda: jm.online.advance(rig, jm.online.measure(rig, belief, x[:2]), u),
        "update": lambda: estimator.update(state, x, u, x),
        "update and estimate": lambda: estimator.estimate(estimator.update(state, x, u, x)),
    }
    return {name: 1000 * np.median([timed(step)[0] for _ in range(repeats)]) for name, step in steps.items()}


def study(seed: int = 0, repeats: int = 100) -> dict[str, dict[str, float]]:
    rows = {name: error_ratios(*case, seed, repeats) for name, case in cases().items()}
    for forgetting in (1.0, 0.99):
        gains = jax.lax.map(lambda key, factor=forgetting: gains_after_a_change(key, factor), keys(seed, 0, repeats))
        rows[f"forgetting {forgetting}"] = {
            f"step {step}": gains[:, step - 1].mean() for step in (1000, 1100, 1300, 2000)
        }
    return rows | {"milliseconds": milliseconds()}


if __name__ == "__main__":
    report("recursive", study)
