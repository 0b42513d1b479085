"""The stages of `fit_outputs`: a race between starts, and the models that are fitted by it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmals import algebra
from jaxmals._core.blocks import ceil_div
from jaxmals._core.checks import is_traced
from jaxmals._core.compiling import jit_light
from jaxmals._core.descent import Descent, Vector, begin, descend, remaining_step
from jaxmals._core.loops import mapped, progress
from jaxmals._core.records import select
from jaxmals._core.similarity import spectral_radius
from jaxmals.estimation.outputs import starts
from jaxmals.estimation.outputs.blocks import Blocks, count_samples
from jaxmals.estimation.outputs.objective import make_objective, plain_vector
from jaxmals.estimation.outputs.parameters import DYNAMICS, MULTIPLICATIVE, Givens, Structure, model_of, plain

# Every start gets a few rounds. The leaders go on, for as long as they may still win.
_TRIAL_ROUNDS, _MOST_ROUNDS = 4, 60
_MOST_ORDER = 10
# In nats for each measured value: as much as bands that are two fifths narrower.
_AMPLE_GAIN = 0.5


class Task(NamedTuple):
    """The data, and the fields that the user's options or the data's shape hold at zero."""

    blocks: Blocks
    givens: Givens
    held: tuple[str, ...]

    @property
    def n_samples(self) -> Float[Array, ""]:
        return count_samples(self.blocks.everything)


class Fit(NamedTuple):
    """An optimum in the search's vector. `last_step` is what is still to go, in standard errors."""

    point: Vector
    loss: Float[Array, ""]
    steps: Int[Array, ""]
    settled: Bool[Array, ""]
    last_step: Float[Array, ""]


class Stage(NamedTuple):
    """An optimum, with what it is the optimum of."""

    structure: Structure
    task: Task
    fit: Fit

    @property
    def vector(self) -> Vector:
        return plain_vector(self.structure, self.fit.point, self.task.givens)

    def free(self, multiplicative: Bool[Array, ""] | bool, factored: bool) -> Bool[Array, " k"]:
        """The entries that were estimated, given whether multiplicative noise was kept."""
        mask, held = self.structure.mask, self.task.held
        return jnp.where(multiplicative, mask(held, factored), mask(held + MULTIPLICATIVE, factored))


def as_fit(descent: Descent, free: Bool[Array, " k"]) -> Fit:
    last_step = remaining_step(descent.gradient, descent.hessian, free)
    return Fit(descent.point, descent.loss, descent.steps, descent.settled, last_step)


def reporter(label: str) -> Callable[[Descent], None]:
    def report(state: Descent) -> None:
        if not is_traced(state):
            progress.info("%s, step %d", label, state.steps)

    return report


def race(
    label: str,
    structure: Structure,
    task: Task,
    points: Sequence[Vector],
    *,
    finalists: int,
    to_beat: Array | float = jnp.inf,
) -> Fit:
    """The best optimum on the part of the data that is searched. It gives up once `to_beat` is out of reach."""
    objective = make_objective(structure, task.givens, [task.blocks.first], task.held)
    points = [_zeroed(structure, point, task.held) for point in points]
    report = reporter(label)
    rounds = ceil_div(_TRIAL_ROUNDS, objective.round_length)
    trials = mapped(lambda point: descend(objective, begin(objective, point), rounds, report=report), points)
    best = None
    for leader in _leaders(trials, finalists):
        finished = descend(
            objective, leader, _MOST_ROUNDS, to_beat if best is None else jnp.minimum(best.loss, to_beat), report
        )
        best = finished if best is None else _better(finished, best)
    assert best is not None
    return as_fit(best, objective.free)


@jit_light("count")
def _leaders(trials: Descent, count: int) -> list[Descent]:
    return [jax.tree.map(lambda leaf, k=k: leaf[k], trials) for k in jnp.argsort(trials.loss)[:count]]


@jit_light()
def _better(one: Descent, other: Descent) -> Descent:
    return select(one.loss < other.loss, one, other)


def polish(label: str, structure: Structure, task: Task, fit: Fit, to_beat: Array | float = jnp.inf) -> Fit:
    """The same optimum on all the data."""
    if task.blocks.searched_whole:
        return fit
    objective = make_objective(structure, task.givens, task.blocks.everything, task.held)
    polished = as_fit(
        descend(objective, begin(objective, fit.point), _MOST_ROUNDS, to_beat, reporter(label)), objective.free
    )
    return polished._replace(steps=fit.steps + polished.steps)


def constant_noise(
    structure: Structure, task: Task, extra_starts: Sequence[Vector] = (), to_beat: Array | float = jnp.inf
) -> Fit:
    """The best one-step predictor on the searched data. It has additive noise in any case, which eases the search."""
    points = [*starts.constant_noise_starts(structure, task.blocks.first, "offset" not in task.held), *extra_starts]
    return race(f"Constant noise, order {structure.n}", structure, _eased(task), points, finalists=2, to_beat=to_beat)


def _eased(task: Task) -> Task:
    return task._replace(held=tuple(name for name in task.held if name != "additive"))


def choose_order(structure: Structure, task: Task, most: int) -> tuple[Structure, Fit, Float[Array, " order"]]:
    """Orders from 1 up, until two in a row fail to lower Schwarz's criterion. Returns the best, and all the scores.

    Too high an order converges slowly, so its search ends once it can no longer win.
    """
    fits: list[Fit] = []
    part_scores: list[Array] = []
    scores: list[Array] = []
    for n in range(1, min(most, _MOST_ORDER) + 1):
        tried = dataclasses.replace(structure, n=n)
        # What is left of the unknowns once the choice of basis is taken out.
        unknowns = n * (structure.m + 2 * structure.p + 1) + ("initial_spread" not in task.held) * n * (n + 1) // 2
        part_price, price = unknowns * jnp.log(count_samples((task.blocks.first,))), unknowns * jnp.log(task.n_samples)
        grown = [starts.with_one_more_state(tried, fits[-1].point)] if fits else []
        on_part = constant_noise(tried, task, grown, (min(part_scores, default=jnp.inf) - part_price) / 2)
        # A weak mode may only earn its place on all the data.
        fits.append(polish(f"Order {n}", tried, _eased(task), on_part, (min(scores, default=jnp.inf) - price) / 2))
        part_scores.append(2 * on_part.loss + part_price)
        scores.append(2 * fits[-1].loss + price)
        best = int(jnp.argmin(jnp.array(scores)))
        if n - 1 >= best + 2:
            break
    return dataclasses.replace(structure, n=best + 1), fits[best], jnp.array(scores) - scores[best]


def free_run(structure: Structure, task: Task, predictor: Fit) -> Stage:
    """Without process noise, the filter's prediction is the free run, and its likelihood that of the output error."""
    task = task._replace(held=(*task.held, "additive", "sensor_correlation"))
    points = [predictor.point, *starts.constant_noise_starts(structure, task.blocks.first, "offset" not in task.held)]
    stable = [starts.without_process_noise(structure, point) for point in points]
    best = race("Free run", structure, task, stable, finalists=2)
    return Stage(structure, task, polish("Free run", structure, task, best))


def noise_task(task: Task) -> Task:
    return task._replace(held=(*task.held, *DYNAMICS))


def _zeroed(structure: Structure, point: Vector, held: tuple[str, ...]) -> Vector:
    """The point with the held fields at zero, apart from dynamics that an earlier stage has set."""
    return point * structure.mask(tuple(name for name in held if name not in DYNAMICS))


class Choice(NamedTuple):
    """Whether multiplicative noise is `kept`: its `gain` in log-likelihood, against the `price` of its unknowns.

    It `explodes` if it makes the variance of a stable hidden state grow many times over within one trial.
    """

    kept: Bool[Array, ""]
    gain: Float[Array, ""]
    price: Float[Array, ""]
    explodes: Bool[Array, ""]


def multiplicative_noise(
    simple: Structure, structure: Structure, task: Task, seed: Vector, constant: Fit, forced: bool
) -> tuple[Fit, Choice]:
    """The model with multiplicative noise if it earns its place, else `constant` in the same structure."""
    points = starts.multiplicative_starts(simple, structure, seed, task.givens)
    extra = len(structure.mask((), factored=False)) - len(simple.mask((), factored=False))
    price = extra / 2 * jnp.log(task.n_samples)
    # The searched part of the data has to earn its share of the price.
    searched = make_objective(simple, task.givens, [task.blocks.first], task.held)
    due = -jnp.inf if forced else price
    on_part = searched.loss_and_gradient(constant.point)[0] - due * searched.n_samples / task.n_samples
    fit = race("Multiplicative noise", structure, task, points, finalists=1, to_beat=on_part)
    fit = polish("Multiplicative noise", structure, task, fit, constant.loss - due)
    gain = constant.loss - fit.loss
    explodes = structure.hidden & _explodes(structure, fit.point, task.givens, len(task.blocks.everything[0].outputs))
    # Bursts of a sensor pass for such noise. It spoils every long forecast, so it has to gain much in the short one.
    ample = gain > _AMPLE_GAIN * structure.p * task.n_samples
    kept = forced | ((gain > price) & (ample | ~explodes))
    without = constant._replace(point=structure.pack(simple.unpack(constant.point)))
    return select(kept, fit, without), Choice(kept, gain, price, explodes)


@jit_light("structure")
def _explodes(structure: Structure, point: Vector, givens: Givens, rows: int) -> Bool[Array, ""]:
    model = model_of(structure, plain(structure, point, givens), givens)
    assert model.reduced_A is not None
    radius = spectral_radius(algebra.reduced_kron(model.A) + model.reduced_A)
    return (spectral_radius(model.A) < 1) & (rows * jnp.log(radius) > 3)
