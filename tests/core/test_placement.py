"""One of the CPU devices poses as an accelerator."""

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core import placement
from jaxmals.estimation.filter import passes
from jaxmals.filtering import kalman
from jaxmals.simulation.plan import make_plan
from tests.support import assert_trees_close

SENSED = jm.ObservedSystem(jm.System([[0.8]], [[0.5]], additive_covariance=[[0.1]]), [[1.0]], 0.1)


@pytest.fixture
def accelerator(monkeypatch):
    device = jax.devices()[-1]
    monkeypatch.setattr(placement, "_platform_of", lambda one: "gpu" if one == device else "cpu")
    return device


def platforms_of_calls(monkeypatch, module, name):
    seen, function = [], getattr(module, name)

    def watched(*arguments):
        seen.append(placement.platform())
        return function(*arguments)

    monkeypatch.setattr(module, name, watched)
    return seen


def record(rng, trials, rows):
    return jm.Rollouts(rng.normal(size=(trials, rows + 1, 1)), rng.normal(size=(trials, rows, 1)))


def assert_on(tree, device):
    assert {own for leaf in jax.tree.leaves(tree) for own in leaf.devices()} == {device}


@pytest.mark.parametrize("on_accelerator", [False, True])
def test_a_simulation_follows_its_data_and_not_the_default_device(key, accelerator, on_accelerator):
    own, default = (accelerator, jax.devices()[0])[:: 1 if on_accelerator else -1]
    design = jax.device_put(jm.InputDesign(np.ones((300, 1))), own)
    with jax.default_device(default):
        plan = make_plan(key, jm.examples.two_state(), design, 3)
    assert (plan.time_parallel, plan.batching) == ((True, "vmap") if on_accelerator else (False, "lanes"))


@pytest.mark.parametrize(("trials", "rows", "platform"), [(1, 2100, "cpu"), (1024, 2100, "gpu")])
def test_only_many_trials_are_filtered_on_an_accelerator(monkeypatch, rng, accelerator, trials, rows, platform):
    rollouts = record(rng, trials, rows)
    seen = platforms_of_calls(monkeypatch, kalman, "innovations_of")
    with jax.default_device(accelerator):
        found = jm.log_likelihood(SENSED, jax.device_put(rollouts, accelerator))
    assert seen == [platform]
    assert_on(found, accelerator)
    assert_trees_close(found, jm.log_likelihood(SENSED, rollouts))


@pytest.mark.slow
def test_fit_outputs_searches_on_the_host_and_returns_to_the_device(monkeypatch, key, accelerator):
    rollouts = jm.simulate(key, SENSED, jm.random_design(key, 200, 1), 1)
    seen = platforms_of_calls(monkeypatch, passes, "loss_and_gradient")
    with jax.default_device(accelerator):
        estimate = jm.fit_outputs(jax.device_put(rollouts, accelerator), n_states=1, multiplicative=True)
    assert set(seen) == {"cpu"}
    assert_on((estimate.A, estimate.stderr, estimate.system), accelerator)
