"""Nothing from an earlier call answers for the present one: no trace of a user's function, and no replaced entry."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmals as jm
from jaxmals._core.closures import Closure
from tests.io.test_archive import FIXTURES
from tests.support import ADDITIVE, assert_close, assert_trees_close, compilations, experiment

PLANT = jm.examples.two_state()


def through_a_table(factor):
    table = factor * np.linspace(0, 10, 300)
    return jax.jit(lambda x: jnp.interp(x, np.linspace(0, 10, 300), table))


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def calling_back(factor):
    return lambda x: jax.pure_callback(lambda x: factor * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


FAMILIES = {
    "a number": lambda k: lambda x: k * x,
    "a number in its last digits": lambda k: lambda x: (x * (1 + k * 1e-15) - x) * 1e15,
    "an array": lambda k: lambda x: jnp.sum(x * np.full(400, k)),
    "a table in a jitted helper": through_a_table,
    "a table in a loop": lambda k: lambda x: jax.lax.fori_loop(0, 1, lambda _, y: through_a_table(k)(y), x),
    "a stopped gradient": lambda k: jax.lax.stop_gradient if k == 1 else lambda x: x,
    "a rule of differentiation": with_slope,
    "a callback": calling_back,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_closures_that_differ_share_no_program(family):
    def value_and_slope(function, x):
        return function(x) if family == "a callback" else jax.jvp(function, (x,), (jnp.ones_like(x),))

    compiled, x = jax.jit(value_and_slope), jnp.array(2.0)
    for k in (1.0, 2.0):
        function = FAMILIES[family](k)
        closure = Closure.of(function, jax.ShapeDtypeStruct(x.shape, x.dtype))
        assert_trees_close(compiled(closure, x), value_and_slope(function, x), 0.1)


@pytest.mark.usefixtures("optimised", "precision")
def test_a_model_and_a_penalty_with_a_table_of_their_own(key):
    def model(calibration):
        gain = through_a_table(calibration)
        return lambda p: jm.System([[0.8]], [[gain(p)]], additive_covariance=0.01)

    rollouts = jm.simulate(key, model(1)(2.0), jm.random_design(key, 12, 1), 30)
    for calibration in (1, 2):
        assert_close(jm.fit_model(model(calibration), 1.5, rollouts).parameters, 2 / calibration, 0.03)
        scaled = through_a_table(calibration)
        held = jm.fit_model(model(1), 1.5, rollouts, penalty=lambda p, scaled=scaled: 1e9 * (scaled(p) - 2) ** 2)
        assert_close(held.parameters, 2 / calibration, 0.001)


@pytest.mark.parametrize("use", ["initial_state", "noise", "noise on C", "moments"])
def test_a_sampler_acts_as_it_does_now(key, use):
    def sampler(key, shape):
        return spread * jax.random.normal(key, shape)

    design, plant = jm.InputDesign(np.zeros((1, 1))), jm.System([[0.0]], [[0.0]], additive_covariance=1.0)
    gain = jm.DirectionalNoise([[[1.0]]], [1.0])
    rig = jm.ObservedSystem(plant, [[0.0]], 0.0, noise_C=gain)
    draws = {
        "initial_state": lambda: jm.simulate(key, plant, design, 5, initial_state=sampler).states[:, 0],
        "noise": lambda: jm.simulate(key, plant, design, 5, noise=sampler).states[:, 1],
        "noise on C": lambda: jm.simulate(key, rig, design, 5, noise=sampler).states[:, 0],
        "moments": lambda: jm.simulate_moments(key, plant, design, 5, noise=sampler).state_mean[1],
    }[use]
    spread = 1.0
    first = draws()
    with compilations() as programs:
        assert_close(draws(), first)
    assert not programs
    spread = 10.0
    assert np.all(first != 0)
    assert_close(draws(), 10 * first)


def test_a_sampler_has_derivatives_in_what_it_closes_over(key):
    def first_state(spread):
        def sampler(key, shape):
            return spread * jax.random.normal(key, shape)

        return jm.simulate(key, PLANT, jm.random_design(key, 2, 1), 3, initial_state=sampler).states[0, 0, 0]

    assert_close(jax.grad(first_state)(2.0), first_state(1.0))


@pytest.mark.slow
def test_an_objective_and_an_optimiser_act_as_they_do_now(key):
    def objective(estimate):
        return weight * estimate.B.sum()

    design, optimizer, results = jm.random_design(key, 6, 1), optax.sgd(lambda _: rate), []
    for weight, rate in ((1.0, 0.0), (2.0, 0.1)):  # noqa: B007
        options = {"objective": objective, "optimizer": optimizer, "steps": 1, "batch_size": 1}
        results.append(jm.optimize_design(key, PLANT, design, 50, **options))
    (unmoved, first), (moved, second) = results
    assert_close(second, 2 * first)
    assert_close(unmoved.mean, design.mean)
    assert np.abs(moved.mean - design.mean).max() > 1e-8


def test_replaced_entries_of_an_estimate_carry_through(key):
    plant = PLANT.replace(**ADDITIVE)
    estimate = jm.fit(experiment(key, plant, 12, 300)[0], directions=jm.Directions.entrywise(2, 1))
    changes = {
        "A": 0.5 * estimate.A,
        "offset": [1, 2],
        "additive_covariance": 3 * np.eye(2),
        "variances_B": [0.5, 0.25],
    }
    for name, value in changes.items():
        changed = estimate.replace(**{name: value})
        for system, tolerance in (
            (changed.system, 1e-12),
            (jax.tree.map(lambda a: a.mean(0), changed.sample(key, 50)), 0.1),
        ):
            assert_close(system.noise_B.variances if name == "variances_B" else getattr(system, name), value, tolerance)
    with pytest.raises(ValueError, match=r"A has shape \(3, 3\), expected \(2, 2\)"):
        estimate.replace(A=np.eye(3))


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("v4-fit.npz", "directions"),
        ("v4-outputs.npz", "A"),
        ("v4-outputs.npz", "system"),
        ("v4-outputs.npz", "delay"),
        ("v5-model.npz", "parameters"),
        ("v5-regulator.npz", "K"),
    ],
)
def test_a_change_that_cannot_carry_through_is_refused(file, name):
    result = jm.load(FIXTURES / file)
    with pytest.raises(ValueError, match=f"{name} cannot be replaced"):
        result.replace(**{name: getattr(result, name)})


def test_a_belief_goes_on_from_its_covariance_however_that_was_changed():
    plant = jm.System([[0.5]], None, additive_covariance=1.0)
    belief = jm.online.advance(plant, jm.online.start(plant), None)
    leaves, structure = jax.tree.flatten(belief)
    for changed in (belief.replace(covariance=[[8.0]]), structure.unflatten([leaves[0], 0 * leaves[1] + 8, leaves[2]])):
        assert_close(jm.online.advance(plant, changed, None).covariance, [[3.0]])
