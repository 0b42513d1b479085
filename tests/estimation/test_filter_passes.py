"""The passes that are derived by hand, against JAX's derivatives of the filter itself."""

import jax
import numpy as np
import pytest
from scipy import linalg, signal

from jaxmals._core.backend import using_numpy
from jaxmals._core.symmetric import reduced_of
from jaxmals.estimation.filter import passes, sensitivities
from jaxmals.estimation.filter.settled.gain import recurrence, settled_gain
from jaxmals.estimation.filter.settled.gradient import gradient_of
from jaxmals.estimation.filter.settled.information import curvature_of, information_of
from jaxmals.estimation.filter.settled.run import Run, broken_share
from jaxmals.filtering.kalman import FilterModel, Gaussian, Row
from jaxmals.model.sides import Side
from tests.support import assert_close

N, M, P = 3, 2, 2


def covariance(rng, size):
    factor = rng.normal(size=(size, size + 2))
    return factor @ factor.T / size


def random_model(rng, radius=0.9, noisy=False):
    A = rng.normal(size=(N, N))

    def reduced(rows, columns):
        return 0.02 * reduced_of(covariance(rng, rows * columns), rows, columns)

    return FilterModel(
        A=radius * A / np.abs(np.linalg.eigvals(A)).max(),
        B=rng.normal(size=(N, M)),
        C=rng.normal(size=(P, N)),
        D=rng.normal(size=(P, M)),
        offset=rng.normal(size=N),
        output_offset=rng.normal(size=P),
        additive_covariance=covariance(rng, N),
        sensor_covariance=covariance(rng, P),
        noises={side: reduced(N, side.width(N, M)) for side in Side} if noisy else {},
        reduced_C=reduced(P, N) if noisy else None,
        state_origin=rng.normal(size=N),
        input_origin=rng.normal(size=M),
        initial=Gaussian(rng.normal(size=N), covariance(rng, N)),
    )


def random_slopes(rng, count, noisy=False):
    slopes = jax.tree.map(lambda *parts: np.stack(parts), *(random_model(rng, noisy=noisy) for _ in range(count)))
    return slopes._replace(input_origin=0 * slopes.input_origin)


def random_block(rng, lengths, rows):
    measured = np.broadcast_to(np.arange(rows)[:, None, None] < np.array(lengths), (rows, P, len(lengths)))
    return Row(rng.normal(size=measured.shape) * measured, measured, rng.normal(size=(rows, M, len(lengths))), None)


CHANGES = {
    "plain": lambda model: model,
    "unstable": lambda model: model._replace(A=1.5 * model.A),
    "known start": lambda model: model._replace(initial=model.initial._replace(covariance=np.zeros((N, N)))),
    "wide start": lambda model: model._replace(initial=model.initial._replace(covariance=1e5 * np.eye(N))),
    "exact sensors": lambda model: model._replace(sensor_covariance=1e-12 * np.eye(P)),
    "free run": lambda model: model._replace(additive_covariance=np.zeros((N, N))),
    "free integrator": lambda model: model._replace(A=np.diag([1, 0.9, 0.5]), additive_covariance=np.zeros((N, N))),
    "free growth": lambda model: model._replace(A=np.diag([1.2, 0.9, 0.5]), additive_covariance=np.zeros((N, N))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_settled_filter_has_the_likelihood_of_the_whole_one(rng, change):
    model, block = CHANGES[change](random_model(rng)), random_block(rng, [300, 1, 0, 7, 290], 320)
    loss, gradient, whole = jax.device_get(passes.loss_and_gradient(model, block, False))
    # Only the symmetric part of a covariance can change.
    first = gradient.initial.covariance
    gradient = gradient._replace(initial=gradient.initial._replace(covariance=(first + first.T) / 2))
    with using_numpy():
        run = Run.of(model, block)
        smoothed, settled = run.smoothed(), run.filtered(320)
        by_hand = gradient_of(smoothed)
    assert_close(smoothed.loss, loss, 1e-9)
    for found, expected in zip(jax.tree.leaves(by_hand), jax.tree.leaves(gradient), strict=True):
        assert_close(found, expected, 1e-6)
    for found, expected in zip(settled.innovations, whole.innovations, strict=True):
        assert_close(found, expected, 1e-7)
    live = block.measured[:, :1]
    assert_close(live * settled.states.mean, live * whole.states.mean, 1e-7)
    assert_close(settled.states.covariance[:300, ..., 0], whole.states.covariance[:300, ..., 0], 1e-7)


def test_the_settled_covariance_is_scipys(rng):
    model = random_model(rng, radius=1.3)
    with using_numpy():
        found = settled_gain(model).P
    expected = linalg.solve_discrete_are(model.A.T, model.C.T, model.additive_covariance, model.sensor_covariance)
    assert_close(found, expected, 1e-10)


def test_a_growing_mode_that_no_sensor_sees_does_not_settle(rng):
    model = random_model(rng)
    with using_numpy():
        assert settled_gain(model._replace(A=np.diag([1.01, 0.5, 0.2]), C=model.C * [0, 1, 1])) is None


@pytest.mark.parametrize("rows", [1, 2, 7, 64, 1001])
def test_the_recurrence_is_a_linear_filter(rng, rows):
    forcing = rng.normal(size=(rows, 3, 1))
    assert_close(recurrence(forcing, np.array([[0.97]])), signal.lfilter([1], [1, -0.97], forcing, axis=0))


@pytest.mark.parametrize("noisy", [False, True])
def test_the_sensitivities_give_what_jax_differentiates(rng, noisy):
    model, slopes = random_model(rng, 0.5, noisy), random_slopes(rng, 4, noisy)
    block = random_block(rng, rng.integers(20, 31, 20), 32)
    block = block._replace(
        measured=block.measured & (rng.random(block.measured.shape) > 0.2),
        input_variance=(rng.random(block.inputs.shape) < 0.1) * 0.5,
    )
    block = jax.device_get(passes.repeated(model, block, np.uint32(0)))
    assert 0.3 < broken_share(block) < 0.6
    expected = jax.device_get(passes.information(model, slopes, block, False, 5, None))
    states = jax.device_get(passes.loss_and_gradient(model, block, False)[2].states)
    with using_numpy():
        found = sensitivities.information(model, slopes, block, states, 5)
    assert_close(found.scores, expected.scores, 1e-9)
    assert_close(found.counts, expected.counts)
    assert_close(found.matrix, expected.matrix, 1e-9)


def test_the_settled_information_is_that_of_a_long_trial(rng):
    model, slopes = random_model(rng, 0.7), random_slopes(rng, 4)
    block = jax.device_get(passes.repeated(model, random_block(rng, [6000, 5000], 6000), np.uint32(0)))
    with using_numpy():
        run = Run.of(model, block)
        expected = sensitivities.information(model, slopes, block, run.filtered(6000).states, 16)
        curvature, found = curvature_of(run, slopes, block), information_of(run, slopes, block)
    # They differ in a few first rows, and the whole filter's terms have a further part of mean zero.
    assert_close(curvature, expected.matrix, 0.05)
    assert_close(found.matrix, expected.matrix, 0.05)
    assert found.counts.sum() == 11_000
    deviations = np.sqrt(np.diag(expected.matrix))
    assert np.all(np.abs(found.scores.sum(0) - expected.scores.sum(0)) < 0.3 * deviations)


@pytest.mark.parametrize("change", ["known start", "wide start"])
def test_the_settled_curvature_is_exact_where_the_loss_is_quadratic(rng, change):
    """A start gets its best B and first state in one step, which with precise sensors forgives no error."""
    model, block = CHANGES[change](random_model(rng)), random_block(rng, [200, 30], 200)
    slopes = random_slopes(rng, 4)
    nothing = jax.tree.map(np.zeros_like, slopes)
    slopes = nothing._replace(B=slopes.B, D=slopes.D, initial=nothing.initial._replace(mean=slopes.initial.mean))
    expected = passes.information(model, slopes, block, False, 8, None).matrix
    with using_numpy():
        assert_close(curvature_of(Run.of(model, block), slopes, block), expected, 1e-8)
