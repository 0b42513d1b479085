"""A call of each public function, on data that the checks move between devices and precisions.

The sizes are the smallest that reach each path. Those that a GPU alone takes have calls of their own.
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxmals as jm
from jaxmals import algebra, online
from jaxmals._core.precision import enable_x64

with enable_x64(False):
    NETWORK = jm.examples.network(4)
    LARGE_NETWORK = jm.examples.network(50)
GAIN = np.array([[0.125, -0.25]], np.float32)
TRANSFORMATIONS = ("jit", "vmap", "grad")


class Data(NamedTuple):
    key: Any
    plant: jm.System
    rig: jm.ObservedSystem
    design: jm.InputDesign
    rollouts: jm.Rollouts
    log: jm.Rollouts
    estimate: jm.Estimate


class Call(NamedTuple):
    """`slack` widens the tolerances for a badly conditioned result, and `search` is how exactly an iteration ends."""

    function: Callable[[Data], Any]
    transformations: tuple[str, ...] = TRANSFORMATIONS
    slack: float = 1
    search: float = 0
    gives_numpy: bool = False


def make_data():
    """The plant is well conditioned, so that float32 is right to many digits and a coarse product stands out."""
    key, design_key, data_key = jax.random.split(jax.random.key(0), 3)
    plant = jm.examples.two_state().replace(
        A=[[0.5, 0.4], [-0.4, 0.5]], B=[[1.0], [0.3]], offset=[0.1, -0.2], additive_covariance=0.1 * np.eye(2)
    )
    rig = lag({"pole": 0.7, "noise": 0.2})
    design = jm.random_design(design_key, 24, 1)
    rollouts = jm.simulate(data_key, plant, design, 200)
    return Data(key, plant, rig, design, rollouts, jm.simulate(data_key, rig, design, 40), jm.fit(rollouts))


def lag(parameters):
    noise = jm.DirectionalNoise([[[1.0]]], [0.1])
    plant = jm.System([[parameters["pole"]]], [[1.0]], noise_B=noise, additive_covariance=[[parameters["noise"]]])
    return jm.ObservedSystem(plant, [[1.0]], 0.2)


def sensed(data):
    return jm.ObservedSystem(data.plant, [[1.0, 0.5]], 0.1)


def first_channel(data, copies=1):
    states, inputs = (jnp.tile(series, (copies, 1, 1)) for series in (data.rollouts.states, data.rollouts.inputs))
    return jm.Rollouts(states[..., :1], inputs)


def entries(estimate):
    return estimate.A, estimate.B, estimate.reduced_A, estimate.reduced_B


def with_errors(estimate):
    return entries(estimate), entries(estimate.stderr), estimate.ok


def solved(controller, *names):
    return [getattr(controller, name) for name in ("K", "cost", "ok", *names)]


def network_experiment(data, horizon):
    plant = NETWORK.replace(A=NETWORK.A * (0.4 + data.plant.A[0, 0]))
    plant = jax.tree.map(lambda leaf: leaf.astype(data.plant.A.dtype), plant)
    return data.key, plant, jm.random_design(data.key, horizon, 4)


def long_network(data):
    """Few rollouts run in parallel over time, and their moments are summed on the way."""
    estimate = jm.simulate_mals(*network_experiment(data, 3000), 7, directions=NETWORK.directions)
    return estimate.A, estimate.B, estimate.variances_A, estimate.variances_B, estimate.ok


def large_fit(data):
    """So many transitions are fitted on the device, and not on the host."""
    estimate = jm.fit(jm.simulate(*network_experiment(data, 300), 500), directions=NETWORK.directions)
    return estimate.A, estimate.B, estimate.variances_A, estimate.stderr.variances_A, estimate.ok


def sparse_fit(data):
    estimate = jm.fit_network(jm.simulate(*network_experiment(data, 300), 5))
    return estimate.A, estimate.B, estimate.ok


def on_mesh(data):
    mesh = jax.sharding.Mesh(list(data.key.devices()), ("rollouts",))
    return entries(jm.simulate_mals(data.key, data.plant, data.design, 500, additive=True, mesh=mesh))


def fitted_outputs(data):
    estimate = jm.fit_outputs(data.log, multiplicative=True)
    return estimate.A, estimate.B, estimate.sensor_covariance, estimate.ok


def fitted_model(data):
    estimate = jm.fit_model(lag, {"pole": 0.5, "noise": 0.1}, data.log)
    return estimate.parameters, estimate.ok


def large_lqr(data):
    """Above 48 states, a plain call is compiled for the device."""
    return solved(jm.lqr(LARGE_NETWORK.replace(A=LARGE_NETWORK.A * (0.4 + data.plant.A[0, 0])), 1.0, 1.0))


def filter_step(data):
    belief = online.measure(sensed(data), online.start(sensed(data)), data.rollouts.states[0, 0, :1])
    return online.advance(sensed(data), belief, data.rollouts.inputs[0, 0])


def recursive(data):
    estimator = online.estimator(2, 1)
    series = data.rollouts.states[:, :-1], data.rollouts.inputs, data.rollouts.states[:, 1:]
    transitions = [jax.lax.collapse(one[:20], 0, 2) for one in series]
    first = estimator.update(estimator.init(), *(one[0] for one in transitions))
    later = [one[1:] for one in transitions]
    state, _ = jax.lax.scan(lambda state, one: (estimator.update(state, *one), None), first, later)
    return entries(estimator.estimate(state))


def operators(data):
    A, B, covariance = data.plant.A, data.plant.B, data.plant.noise_A.covariance
    reduced = algebra.reduce_covariance(covariance, (2, 2))
    return (
        algebra.unvec(algebra.vec(A), (2, 2)),
        algebra.unhalf_vec(algebra.half_vec(covariance)),
        algebra.G(algebra.F(covariance, 2, 2, 2, 2), 2, 2, 2, 2),
        algebra.covariance_family(reduced),
        algebra.reduced_kron(A),
        algebra.reduced_dynamics(A, B),
        algebra.is_controllable(A, B),
        algebra.is_second_moment_controllable(A, B, reduced, data.plant.reduced_B),
    )


def diffusion(data):
    adjacency = data.plant.A[0, 0] * (1 - jnp.eye(3))
    return jm.examples.diffusion_network(adjacency, edges=[[0, 1], [0, 2], [1, 2]]).A


def saved_and_loaded(data):
    with tempfile.TemporaryDirectory() as folder:
        jm.save(Path(folder, "estimate.npz"), data.estimate)
        return jax.device_get(with_errors(jm.load(Path(folder, "estimate.npz"))))


def plotted(data):
    """The heights of all curves."""
    figures = [
        jm.plots.estimates(data.estimate, figure=Figure()),
        jm.plots.residuals(data.rig, data.log, figure=Figure()),
        jm.plots.prediction(data.rig, data.log, figure=Figure()),
        jm.plots.step_response(data.plant, figure=Figure()),
        jm.plots.frequency_response(data.plant, figure=Figure()),
        jm.plots.convergence(jnp.arange(1, 3), {"A": abs(data.plant.A)}, figure=Figure()),
    ]
    lines = [line for figure in figures for axes in figure.axes for line in axes.lines]
    return [np.nan_to_num(np.asarray(line.get_ydata(), float)) for line in lines]


def plotted_network(data):
    experiment = network_experiment(data, 300)
    estimate = jm.fit(jm.simulate(*experiment, 5), directions=NETWORK.directions)
    jm.plots.network(experiment[1], axes=Figure().subplots())
    axes = jm.plots.variances(estimate, experiment[1], axes=Figure().subplots())
    return [np.asarray(line.get_ydata(), float) for line in axes.lines]


def simulated(data, **options):
    return jm.simulate(data.key, data.plant, data.design, 300, **options)


def under_policy(data):
    return simulated(data, policy=lambda state, measured, _: (state, -jnp.tanh(measured[1:]) / 4))


def own_samplers(data):
    def signs(key, shape):
        return 2.0 * jax.random.bernoulli(key, np.float32(0.5), shape).astype(np.float32) - 1

    return simulated(data, noise=signs, initial_state=signs)


def under_compensator(data):
    compensator = jm.Compensator(0.2 * data.plant.A, 0.1 * data.plant.B, GAIN)
    return jm.simulate(data.key, sensed(data), data.design, 50, gain=compensator)


def tuned_design(data):
    return jm.optimize_design(data.key, data.plant, data.design, 200, steps=3, batch_size=2, additive=True)


def loop_cost(data):
    compensator = jm.Compensator(0.2 * data.plant.A, 0.1 * data.plant.B, GAIN)
    return jm.lqg_cost(sensed(data), compensator, 1.0, 1.0)


def draws(data):
    return entries(data.estimate.sample(data.key, 5))


plain_only = functools.partial(Call, transformations=())
CALLS = {
    "fit_outputs": Call(fitted_outputs, search=0.01),
    "fit_model": Call(fitted_model, search=0.01),
    "fit": Call(lambda d: entries(jm.fit(d.rollouts)), ("vmap", "grad"), search=1e-3),
    "fit, with its errors": Call(lambda d: with_errors(jm.fit(d.rollouts)), ("jit",), search=1e-3),
    "fit, large": plain_only(large_fit, search=1e-3),
    "fit_network": plain_only(sparse_fit, slack=10),
    "robust_lqr": Call(lambda d: jm.robust_lqr(d.key, d.estimate, 1.0, 1.0, n_samples=32).K, search=0.01),
    "lqg": Call(lambda d: solved(jm.lqg(sensed(d), 1.0, 1.0), "F", "L"), slack=10),
    "optimize_design": Call(tuned_design, slack=100),
    "simulate_mals": Call(lambda d: entries(jm.simulate_mals(d.key, d.plant, d.design, 500, additive=True)), slack=30),
    "simulate_mals, long": Call(long_network, slack=30),
    "simulate_mals, on a mesh": plain_only(on_mesh, slack=30),
    "mals": Call(lambda d: entries(jm.mals(jm.sample_moments(d.rollouts), additive=True).system), slack=30),
    "bootstrap_mals": Call(lambda d: with_errors(jm.bootstrap_mals(d.key, d.rollouts, additive=True)), slack=30),
    "simulate": Call(simulated),
    "simulate, lanes": plain_only(functools.partial(simulated, batching="lanes")),
    "simulate, uniform noise and a gain": plain_only(functools.partial(simulated, noise="uniform", gain=GAIN)),
    "simulate, own samplers": Call(own_samplers),
    "simulate, compensator": Call(under_compensator),
    "simulate, policy": Call(under_policy),
    "simulate, sensors": Call(lambda d: jm.simulate(d.key, d.rig, d.design, 50)),
    "simulate_moments": Call(lambda d: jm.simulate_moments(d.key, d.plant, d.design, 500)),
    "simulate_moments, many blocks": plain_only(lambda d: jm.simulate_moments(d.key, d.plant, d.design, 300_000)),
    "sample_moments": Call(lambda d: jm.sample_moments(d.rollouts, d.design)),
    "exact_moments": Call(lambda d: jm.exact_moments(d.plant, d.design).state_second),
    "random_design": Call(lambda d: jm.random_design(d.key, 50, 3, mean_scale=d.plant.A[0, 0])),
    "discretize": Call(lambda d: entries(jm.discretize(d.plant.replace(offset=None), 0.25))),
    "relative_errors": Call(lambda d: jm.relative_errors(d.estimate, jax.tree.map(lambda a: 2 * a, d.plant))),
    "predict": Call(lambda d: jm.predict(sensed(d), first_channel(d), steps=2)),
    "predict, many trials": plain_only(lambda d: jm.predict(sensed(d), first_channel(d, copies=200))),
    "estimate_states": Call(lambda d: jm.estimate_states(sensed(d), first_channel(d), smooth=True)),
    "log_likelihood": Call(lambda d: (jm.log_likelihood(d.rig, d.log), jm.log_likelihood(d.plant, d.rollouts))),
    "lqr": Call(lambda d: solved(jm.lqr(d.plant, 1.0, 1.0), "P")),
    "lqr, large": plain_only(large_lqr, slack=10),
    "lqr_cost": Call(lambda d: jm.lqr_cost(d.plant, GAIN, 1.0, 1.0)),
    "lqg_cost": Call(loop_cost),
    "mean_square_radius": Call(lambda d: jm.mean_square_radius(d.plant, GAIN)),
    "stationary_second_moment": Call(lambda d: jm.stationary_second_moment(d.plant, GAIN)),
    # Two draws in a thousand may fall on the other side of the boundary. A count has no derivative.
    "stability_probability": Call(
        lambda d: jm.stability_probability(d.key, d.estimate, [[0.0, 0.9]]), ("jit", "vmap"), search=0.004
    ),
    "Estimate.sample": Call(draws, slack=10),
    "online filter": Call(filter_step),
    "online.estimator": Call(recursive, slack=30),
    "algebra": Call(operators),
    "diffusion_network": Call(diffusion),
    "save and load": plain_only(saved_and_loaded, gives_numpy=True),
    "plots": plain_only(plotted, slack=10, gives_numpy=True),
    "plots of a network": plain_only(plotted_network, search=1e-3, gives_numpy=True),
}
