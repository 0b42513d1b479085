import jax
import numpy as np
import pytest

import jaxmals as jm
from tests.support import assert_finite, experiment, words

SYSTEM = jm.examples.two_state()
UNCONTROLLABLE = SYSTEM.replace(A=np.diag([0.5, 0.8]), B=[[1.0], [0.0]])


def failing(run, cause):
    with pytest.warns(jm.ResultWarning, match=cause) as caught:
        estimate = run()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not estimate.ok
    assert cause in words(estimate.summary())
    return estimate


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_short_horizon_raises(key, wrap):
    with pytest.raises(ValueError, match="too short: got 3 steps, expected at least 4"):
        wrap(lambda design: jm.simulate_mals(key, SYSTEM, design, 10))(jm.InputDesign(np.ones((3, 1))))


def test_wrong_arguments_raise(key):
    rollouts, design = experiment(key, SYSTEM, 12, 100)
    with pytest.raises(ValueError, match="sample_moments"):
        jm.mals(rollouts)
    with pytest.raises(ValueError, match=r"directions\.A has shape"):
        jm.simulate_mals(key, SYSTEM, design, 10, directions=jm.Directions.entrywise(3, 1))


def test_uncontrollable_plant_loses_rank(key):
    moments = jm.exact_moments(UNCONTROLLABLE, jm.random_design(key, 12, 1))
    assert failing(lambda: jm.mals(moments), "uncontrollable").diagnostics.dynamics.rank == 2
    assert not jax.jit(jm.mals)(moments).ok
    assert_finite(jax.jit(jax.grad(lambda moments: jm.mals(moments).reduced_A.sum()))(moments))


def test_uncontrollable_plant_is_found_behind_sampling_noise(key):
    def run(count):
        return jm.simulate_mals(key, UNCONTROLLABLE, jm.random_design(key, 60, 1), count)

    assert failing(lambda: run(100_000), "uncontrollable").diagnostics.dynamics.rank == 3
    assert "Weak excitation" in run(100).summary()


@pytest.mark.parametrize(
    ("mean", "cause"), [(np.zeros(12), "do not excite"), (np.repeat([1, -1, 1, -1], 3), "Vary the size")]
)
def test_inputs_that_do_not_excite(key, mean, cause):
    design = jm.InputDesign(mean[:, None], np.ones((12, 1, 1)))
    failing(lambda: jm.mals(jm.exact_moments(SYSTEM, design), additive=True), cause)


def test_repeated_directions(key):
    moments = jm.exact_moments(SYSTEM, jm.random_design(key, 12, 1))
    failing(lambda: jm.mals(moments, directions=jm.Directions([np.eye(2), 2 * np.eye(2)])), "repeated directions")


@pytest.mark.usefixtures("float32")
def test_unstable_plant_that_overflows(key):
    unstable = jm.examples.two_state().replace(A=[[3, 1], [0, 2]])
    failing(lambda: jm.simulate_mals(key, unstable, jm.random_design(key, 100, 1), 10), "overflowed")


def test_non_finite_data(key):
    rollouts, design = experiment(key, SYSTEM, 12, 100)
    infinite, missing = (rollouts.replace(states=rollouts.states.at[3, -1, 0].set(v)) for v in (np.inf, np.nan))
    failing(lambda: jm.mals(jm.sample_moments(infinite, design)), "not finite")
    failing(lambda: jm.mals(jax.jit(jm.sample_moments)(missing, design)), "use jaxmals.fit")
