from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxmals as jm
from benchmarks.grey_box import SENSOR, SPRING, spring
from tests.support import assert_close, assert_standard_normal, assert_trees_close, compilations, heading, quietly

TRUTH = {"pole": 0.8, "gain": 0.5, "process": 0.04, "sensor": 0.09}
START = {"pole": 0.3, "gain": 1.5, "process": 0.1, "sensor": 0.03}


def lag(p, **sensors):
    plant = jm.System([[p["pole"]]], [[p["gain"]]], additive_covariance=[[p["process"]]])
    return jm.ObservedSystem(plant, [[1.0]], p["sensor"], **sensors)


def record(key, system, variance=1.0, steps=500, trials=1):
    design = jm.InputDesign.from_covariance(np.zeros((steps, 1)), [[variance]])
    return jm.simulate(key, system, design, trials)


def assert_recovered(estimate, truth):
    assert estimate.ok
    for name, value in truth.items():
        assert abs(estimate.parameters[name] - value) < 4.5 * estimate.stderr[name] < np.inf, name


@pytest.fixture(scope="module")
def rollouts(seed):
    return record(jax.random.key(seed), lag(TRUTH))


@pytest.fixture(scope="module")
def estimate(rollouts):
    return jm.fit_model(lag, START, rollouts)


class Lag(MLEModel):
    def __init__(self, rollouts):
        super().__init__(
            np.asarray(rollouts.states[0]), k_states=1, initialization="known", constant=[0.0], stationary_cov=[[1.0]]
        )
        self.u = np.append(rollouts.inputs[0, :, 0], 0)
        self["design", 0, 0] = self["selection", 0, 0] = 1

    def update(self, params, **options):
        pole, gain, process, sensor = super().update(params, **options)
        self["transition", 0, 0], self["state_cov", 0, 0], self["obs_cov", 0, 0] = pole, process, sensor
        self["state_intercept"] = gain * self.u[None]


def test_it_agrees_with_statsmodels(rollouts, estimate):
    options = {"method": "nm", "maxiter": 4000, "xtol": 1e-8, "ftol": 1e-10, "disp": False, "cov_type": "oim"}
    theirs = Lag(rollouts).fit(list(TRUTH.values()), **options)
    values, errors = (np.array([tree[name] for name in TRUTH]) for tree in (estimate.parameters, estimate.stderr))
    assert np.all(np.abs(values - theirs.params) < 0.01 * theirs.bse)
    assert np.all(np.abs(np.log(errors / theirs.bse)) < 0.35)
    assert_close(501 * jm.log_likelihood(estimate.system, rollouts), theirs.llf, 1e-6)
    assert_trees_close(estimate.system, lag(estimate.parameters))
    assert "Caution" not in estimate.summary()


def test_a_second_fit_compiles_nothing_but_sees_a_changed_value(rollouts, estimate):
    with compilations() as names:
        again = jm.fit_model(lambda p: lag(p), START, rollouts)
    assert not names
    assert_trees_close(again.parameters, estimate.parameters)
    factor = 1.0

    def scaled(p):
        return lag(p | {"gain": factor * p["gain"]})

    first = jm.fit_model(scaled, START, rollouts).parameters["gain"]
    factor = 2.0
    assert_close(2 * jm.fit_model(scaled, START, rollouts).parameters["gain"], first, 1e-3)


def test_parameters_of_any_size_and_any_pytree(rollouts, estimate, tmp_path):
    class Parts(NamedTuple):
        dynamics: list
        noise: dict

    def model(p):
        pole, (gain,) = p.dynamics
        return lag({"pole": pole / 1e8, "gain": gain * 1e8, "process": p.noise[3] * 1e-6, "sensor": p.noise[4]})

    found = jm.fit_model(model, Parts([3e7, np.zeros(1)], {3: 0, 4: 1e-9}), rollouts)
    assert found.ok
    for name, (value, error) in {
        "pole": (found.parameters.dynamics[0] / 1e8, found.stderr.dynamics[0] / 1e8),
        "gain": (found.parameters.dynamics[1][0] * 1e8, found.stderr.dynamics[1][0] * 1e8),
        "sensor": (found.parameters.noise[4], found.stderr.noise[4]),
    }.items():
        assert abs(value - estimate.parameters[name]) < 0.02 * error
        assert_close(error, estimate.stderr[name], 0.01)
    assert "dynamics[1][0] " in found.summary()

    jm.save(tmp_path / "model", found)
    loaded = jm.load(tmp_path / "model")
    assert loaded.summary() == found.summary()
    assert_trees_close(model(loaded.parameters), found.system)
    assert_trees_close(loaded.sample(jax.random.key(0), 3), found.sample(jax.random.key(0), 3))


def split_gain(p):
    return lag(p | {"gain": p["gain"] * p["valve"]})


def test_parameters_that_cannot_be_told_apart_are_named(rollouts, estimate, key):
    with pytest.warns(jm.ResultWarning, match="do not determine gain, idle, valve"):
        found = jm.fit_model(split_gain, START | {"valve": 100.0, "idle": 3.0}, rollouts)
    assert not found.ok
    assert [name for name, error in found.stderr.items() if np.isinf(error)] == ["gain", "idle", "valve"]
    assert_close(found.stderr["pole"], estimate.stderr["pole"], 0.01)
    with pytest.raises(ValueError, match="do not determine"):
        found.sample(key, 2)


def test_a_parameter_with_a_small_share_in_a_tie_is_named(rollouts):
    def model(p):
        return lag(p | {"gain": p["gain"] + p["tied"], "sensor": p["sensor"] + 1e-3 * p["tied"]})

    found = quietly(jm.fit_model, model, START | {"tied": 0.1}, rollouts)
    assert [name for name, error in found.stderr.items() if np.isinf(error)] == ["gain", "sensor", "tied"]


def test_a_prior_settles_what_the_data_cannot(rollouts, estimate):
    found = jm.fit_model(
        split_gain, START | {"valve": 1.0}, rollouts, penalty=lambda p: ((p["valve"] - 2) / 0.1) ** 2 / 2
    )
    assert_recovered(found, TRUTH | {"gain": 0.25})
    assert_close([found.parameters["valve"], found.stderr["valve"]], [2, 0.1], 1e-3)
    shares = np.hypot(0.05, estimate.stderr["gain"] / estimate.parameters["gain"])
    assert_close(found.stderr["gain"] / found.parameters["gain"], shares, 0.02)


def test_a_variance_rests_at_zero(key):
    # Errors that alternate in sign call for a negative variance of the process noise.
    clean = record(key, lag(TRUTH | {"process": 0.0, "sensor": 0.0}))
    errors = np.diff(jax.random.normal(jax.random.fold_in(key, 1), (502,)))
    rollouts = clean.replace(states=clean.states + 0.2 * errors[:, None])
    found = jm.fit_model(lag, START, rollouts)
    assert_recovered(found, {"pole": 0.8, "gain": 0.5})
    assert 0 <= found.parameters["process"] < 1e-3 * found.stderr["process"]
    assert "not white" in found.summary()


def test_steps_into_invalid_models_are_shortened(rollouts, estimate):
    def model(p):
        return lag(p | {"process": p["process"] - 5, "sensor": p["sensor"] - 5})

    found = jm.fit_model(model, START | {"process": 9.0, "sensor": 5.001}, rollouts)
    assert_recovered(found, TRUTH | {"process": 5.04, "sensor": 5.09})
    assert abs(found.parameters["pole"] - estimate.parameters["pole"]) < 0.02 * estimate.stderr["pole"]


def test_the_search_does_not_leap_across_a_pole(key, rng):
    def bodies(p):
        inner, outer = 1 / p["R1"], 1 / p["R2"]
        A = [[-inner / p["C1"], inner / p["C1"]], [inner / p["C2"], -(inner + outer) / p["C2"]]]
        others = {"offset": [0, p["room"] * outer / p["C2"]], "additive_covariance": [[p["heat"], 0], [0, 0]]}
        first = {"initial_mean": [p["room"]] * 2, "initial_covariance": 0.0}
        return jm.discretize(
            jm.ObservedSystem(jm.System(A, [[1 / p["C1"]], [0]], **others), [[1, 0]], p["sensor"], **first), 5.0
        )

    truth = {"C1": 2e3, "C2": 5e4, "R1": 0.02, "R2": 0.05, "room": 293.0, "heat": 2e-5, "sensor": 4e-4}
    rollouts = jm.simulate(key, bodies(truth), jm.InputDesign(np.repeat(rng.uniform(0, 200, 50), 30)[:, None]), 1)
    start = truth | {"C1": 1e3, "C2": 3e4, "R1": 0.025, "R2": 0.06, "room": 296.0}
    assert_recovered(jm.fit_model(bodies, start, rollouts), truth)


def test_bad_arguments_are_named(rollouts):
    for arguments, options, message in [
        ((lag, START | {"process": -1.0}), {}, "not valid at the starting parameters: additive_covariance"),
        ((lag, START | {"pole": np.nan}), {}, r"parameters\['pole'\] must be finite"),
        ((lag, START | {"name": "tank"}), {}, r"parameters\['name'\] must hold real numbers"),
        ((lag, {}), {}, "holds 0 numbers"),
        ((lag(START), START), {}, "model must be a function"),
        ((lambda p: p, START), {}, "must return a System"),
        ((lambda p: jm.System([[p]], [[1]]), 0.5), {}, "without any noise"),
        ((lambda p: lag(p | {"pole": np.exp(p["pole"])}), START), {}, "jax.numpy in place of numpy"),
        ((lambda p: jm.examples.two_state(), START), {}, "channels"),
        ((lag, START), {"penalty": lambda p: jnp.ones(2)}, "result of penalty has shape"),
        ((lag, START), {"focus": "both"}, "focus must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.fit_model(*arguments, rollouts, **options)


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        ("late", "Dead time: u1 seems to act 6 steps late"),
        ("start", "do not start where"),
        ("spike", "Outliers left out"),
    ],
)
def test_faults_are_told_in_the_terms_of_a_model(rollouts, fault, told):
    changes = {
        "late": {"inputs": jnp.roll(rollouts.inputs, -6, axis=1)},
        "start": {"states": rollouts.states + 8 * 0.8 ** np.arange(501)[:, None]},
        "spike": {"states": rollouts.states.at[0, 200].set(999.0)},
    }
    spoilt = rollouts.replace(**changes[fault])
    text = heading(quietly(jm.fit_model, lag, START, spoilt))
    assert told in text
    assert "fit_outputs" not in text
    assert "delay=" not in text
    if fault == "spike":
        assert_recovered(jm.fit_model(lag, START, spoilt, drop_outliers=True), TRUTH)


def test_a_wrong_fixed_noise_is_told_and_the_sandwich_holds(rollouts, estimate):
    found = jm.fit_model(lambda p: lag(p | {"process": 0.0004, "sensor": 0.0009}), {"pole": 0.5, "gain": 1.0}, rollouts)
    assert "times as large as the model expects" in heading(found)
    assert_close(found.stderr["gain"], estimate.stderr["gain"], 0.25)


def test_draws_have_the_errors_and_serve_the_controllers(estimate, key):
    draws = estimate.sample(key, 4000)
    assert jax.tree.structure(draws) == jax.tree.structure(estimate.system)
    assert_close(draws.system.A.std(), estimate.stderr["pole"], 0.1)
    assert_close(draws.sensor_covariance.std(), estimate.stderr["sensor"], 0.1)
    assert np.all(draws.C == 1)
    assert jm.stability_probability(key, estimate, jm.lqg(estimate.system, 1.0, 1.0)) == 1
    edge = (estimate.parameters["pole"] - 1) / estimate.parameters["gain"]
    assert 0.4 < jm.stability_probability(key, estimate, [[edge]]) < 0.6
    assert jm.plots.estimates(estimate).axes[0].get_title() == "parameters"


@pytest.mark.parametrize("sensor", [{}, pytest.param(SENSOR, marks=pytest.mark.slow)], ids=["states", "position"])
def test_a_noisy_spring_in_physical_units(optimised, key, rng, sensor):
    truth, design = SPRING | sensor, jm.InputDesign.from_covariance(np.zeros((500, 1)), [[100.0]])
    rollouts = jm.simulate(key, spring(truth), design, 4, initial_state=np.zeros(2))
    found = jm.fit_model(spring, {name: value * 3.0 ** rng.choice([-1, 1]) for name, value in truth.items()}, rollouts)
    assert_recovered(found, truth)
    assert (found.diagnostics.bias_removed > 0) == bool(sensor)
    draws = found.sample(key, 20)
    assert np.all(np.linalg.eigvalsh(getattr(draws, "system", draws).noise_AB.covariance) > -1e-12)
    if sensor:
        regulator = jm.robust_lqr(key, found, np.diag([1e4, 1]), 1e-3)
        assert regulator.ok
        assert_close(regulator.K, jm.lqr(found.system.system, np.diag([1e4, 1]), 1e-3).K, 0.1)


def test_simulation_focus_gives_the_least_squares_free_run(rollouts):
    y, u = np.asarray(rollouts.states[0, :, 0]), np.append(rollouts.inputs[0, :, 0], 0)
    best = scipy.optimize.least_squares(lambda p: scipy.signal.lfilter([0, p[1]], [1, -p[0]], u) - y, [0.5, 1]).x
    found = jm.fit_model(lambda p: lag(p, initial_covariance=0), START, rollouts, focus="simulation")
    assert_close([found.parameters["pole"], found.parameters["gain"]], best, 1e-3)
    assert_recovered(found, TRUTH)
    # The noise is then the best one for those dynamics.
    dynamics = {name: found.parameters[name] for name in ("pole", "gain")}
    model = Lag(rollouts)
    model.initialize_known([0.0], [[0.0]])
    best = scipy.optimize.minimize(
        lambda logs: -model.loglike([*dynamics.values(), *np.exp(logs)]), np.log([0.04, 0.09]), method="Nelder-Mead"
    )
    assert_close([found.parameters["process"], found.parameters["sensor"]], np.exp(best.x), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_the_error_bars_are_honest(key, focus):
    """With 128 fits, each must lie between 0.78 and 1.34 times the truth."""

    def scores(key):
        found = jm.fit_model(lag, START, record(key, lag(TRUTH), steps=2000), focus=focus)
        return [(found.parameters[name] - value) / found.stderr[name] for name, value in TRUTH.items()]

    assert_standard_normal([scores(key) for key in jax.random.split(key, 128)])


def test_a_mesh_leaves_the_estimate_and_its_errors(key):
    rollouts = record(key, lag(TRUTH), steps=60, trials=13)
    mesh = jax.make_mesh((3,), ("rollouts",), devices=jax.devices()[:3])
    shared, alone = jax.device_get([jm.fit_model(lag, START, rollouts, mesh=on) for on in (mesh, None)])
    # The two searches take other steps, and each ends about a hundredth of a standard error from the optimum.
    for name, error in alone.stderr.items():
        assert abs(shared.parameters[name] - alone.parameters[name]) < 0.03 * error, name
    assert_trees_close(shared.stderr, alone.stderr, 0.01)


def test_inputs_that_move_together_are_told(rng):
    def two_inputs(p):
        plant = jm.System([[p["pole"]]], [[p["gain"], p["other"]]], additive_covariance=[[p["process"]]])
        return jm.ObservedSystem(plant, [[1.0]], p["sensor"])

    inputs = rng.normal(size=(500, 1)) + 1e-4 * rng.normal(size=(500, 2))
    rollouts = jm.simulate(jax.random.key(0), two_inputs(TRUTH | {"other": 0.2}), jm.InputDesign(inputs), 1)
    assert "the inputs move almost together" in heading(
        quietly(jm.fit_model, two_inputs, START | {"other": 1.0}, rollouts)
    )


def test_float32_with_an_offset_and_missing_samples(float32, key):
    def model(p):
        return lag(p, D=[[0.3]], output_offset=[p["level"]])

    truth = TRUTH | {"level": 300.0}
    rollouts = record(key, model(truth))
    found = jm.fit_model(
        model, START | {"level": 290.0}, rollouts.replace(states=rollouts.states.at[0, 5::3].set(np.nan))
    )
    assert_recovered(found, truth)
    assert found.parameters["level"].dtype == found.system.C.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_derivatives_follow_the_data_and_the_closures(rollouts, focus):
    bump = np.sin(np.arange(501.0))[:, None] + np.asarray(rollouts.states[0])

    def figure(point):
        def model(p):
            return lag(p, D=[[point[0]]])

        def penalty(p):
            return ((p["pole"] - point[1]) / 0.02) ** 2 / 2

        found = jm.fit_model(
            model, START, rollouts.replace(states=rollouts.states + point[2] * bump), penalty=penalty, focus=focus
        )
        return (
            found.parameters["pole"] + found.system.system.B.sum() + found.system.D.sum() + found.parameters["sensor"]
        )

    point = np.array([0.02, 0.75, 0.0])
    expected = [(figure(point + h) - figure(point - h)) / 0.04 for h in 0.02 * np.eye(3)]
    assert_close(jax.grad(figure)(point), expected, 0.01)


@pytest.mark.study
def test_several_starts_under_vmap_alone(rollouts, estimate):
    batch = jax.vmap(lambda pole: jm.fit_model(lag, START | {"pole": pole}, rollouts))(np.array([0.1, -0.5]))
    assert_close(batch.parameters["pole"], np.full(2, estimate.parameters["pole"]), 1e-3)


@pytest.mark.slow
@pytest.mark.compiles_long
def test_under_jit_and_vmap(rollouts, estimate):
    def fitted(factor, process):
        return jm.fit_model(lambda p: lag(p | {"gain": factor * p["gain"]}), START | {"process": process}, rollouts)

    batch = jax.jit(jax.vmap(fitted))(np.array([1.0, 2.0, 1.0]), np.array([0.1, 0.1, -1.0]))
    assert batch.ok.tolist() == [True, True, False]
    assert_close(batch.parameters["gain"][:2], estimate.parameters["gain"] / np.array([1, 2]), 1e-3)
    assert_close(batch.stderr["pole"][0], estimate.stderr["pole"], 1e-2)
