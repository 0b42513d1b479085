"""Finding the states of a concrete model that only hold an input on its way, so that the solvers can leave them out."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxmals._core.backend import xp
from jaxmals.control.set_point import Goal
from jaxmals.model.compensator import Compensator, constant_states
from jaxmals.model.delay import copying_rows
from jaxmals.model.noise import entry_deviations, transformed_noise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.system import System, noise_fields, noises_of

# For each input, the states that it passes through, from the one that it enters first.
Lines = list[list[int]]


def delay_lines(observed: ObservedSystem) -> Lines:
    """Follow each input for as long as its value is only copied to one state, which nothing else moves."""
    plant, n = observed.system, observed.n_states
    AB = np.hstack([plant.A, plant.B])
    copies = copying_rows(AB)
    passed_on = (np.count_nonzero(AB, axis=0) == 1) & ~_read_by_sensors(observed)
    for side, noise in noises_of(plant).items():
        noisy = entry_deviations(noise) > 0
        copies &= ~noisy.any(1)
        passed_on[side.of(n)] &= ~noisy.any(0)
    if plant.offset is not None:
        copies &= plant.offset == 0
    if plant.additive_covariance is not None:
        copies &= _is_uncoupled(plant.additive_covariance)

    lines: Lines = [[] for _ in range(plant.n_inputs)]
    for channel, line in enumerate(lines, n):
        source = channel
        while passed_on[source] and copies[following := int(np.flatnonzero(AB[:, source])[0])]:
            line.append(source := following)
    return lines


def _read_by_sensors(observed: ObservedSystem) -> Bool[np.ndarray, " n+m"]:
    of_states = np.any(observed.C, axis=0)
    if observed.noise_C is not None:
        of_states |= np.any(entry_deviations(observed.noise_C), axis=0)
    return np.r_[of_states, np.zeros(observed.n_inputs, bool) if observed.D is None else observed.D.any(0)]


def _is_uncoupled(matrix: Any) -> Bool[np.ndarray, " n"]:
    return np.count_nonzero(matrix, axis=1) <= (np.diagonal(matrix) != 0)


class Shortened(NamedTuple):
    """A problem in which each line is cut down to its last state, and the inputs are as much later instead.

    It has the `kept` states of the whole model. The others are those of the `lines`.
    """

    observed: ObservedSystem
    goal: Goal
    kept: Int[np.ndarray, " short"]
    lines: Lines

    @classmethod
    def of(cls, observed: ObservedSystem, goal: Goal) -> "Shortened | None":
        """The result is None if no state can be left out."""
        plant, n = observed.system, observed.n_states
        B, Q = np.array(plant.B), np.array(goal.Q)
        W = np.zeros_like(Q) if plant.additive_covariance is None else np.array(plant.additive_covariance)
        lines: Lines = []
        for channel, line in enumerate(delay_lines(observed)):
            if len(line) < 2 or not _weighs_like_its_end(goal, line, np.diagonal(W)):
                lines.append([])
                continue
            # In the long run it makes no difference at which state of the line a value is weighed or disturbed.
            *waiting, last = line
            lines.append(waiting)
            B[last, channel] = 1
            Q[last, last] += Q[waiting, waiting].sum()
            W[last, last] += W[waiting, waiting].sum()
        if not any(lines):
            return None

        kept = np.setdiff1d(np.arange(n), [state for line in lines for state in line])
        both = np.ix_(kept, kept)
        channels = xp.eye(n + plant.n_inputs, dtype=Q.dtype)[:, np.r_[kept, n : n + plant.n_inputs]]
        states = channels[:n, : len(kept)]
        noises = {
            side: transformed_noise(noise, states.T, channels[side.of(n), side.of(len(kept))])
            for side, noise in noises_of(plant).items()
        }
        offset = None if plant.offset is None else plant.offset[kept]
        short = observed._with(
            system=System._unchecked(
                A=plant.A[both], B=B[kept], **noise_fields(noises), offset=offset, additive_covariance=W[both]
            ),
            C=observed.C[:, kept],
            initial_mean=observed.initial_mean[kept],
            initial_covariance=observed.initial_covariance[both],
            noise_C=observed.noise_C
            and transformed_noise(observed.noise_C, xp.eye(observed.n_outputs, dtype=Q.dtype), states),
        )
        short_goal = goal.replace(
            Q=Q[both],
            state=goal.state[kept],
            per_input=goal.per_input[kept],
            summing=None if goal.summing is None else goal.summing[kept],
            lateness=tuple(map(len, lines)),
        )
        return cls(short, short_goal, kept, lines)


def _weighs_like_its_end(goal: Goal, line: list[int], variances: Any) -> bool:
    """Tell whether the cost of the line's other states can be laid on its last one."""
    *waiting, last = line
    if not goal.Q[waiting].any():
        return True
    targets = np.column_stack([goal.state, goal.per_input])
    return bool(
        _is_uncoupled(goal.Q)[waiting].all() and (targets[line] == targets[last]).all() and not variances[line].any()
    )


def through_own_lines(compensator: Compensator, lines: Lines) -> Compensator | None:
    """Give the compensator whose inputs come as late as these lines of a plant would make them.

    One that was designed for that plant has a copy of each line, from whose end it can simply read. Without such
    a copy, the result is None.
    """
    F, K, feedforward = compensator.F, np.array(compensator.K), np.array(compensator.feedforward)
    identity, constant = np.eye(len(F), dtype=F.dtype), constant_states(compensator)
    for channel, line in enumerate(lines):
        if not line:
            continue
        if max(line) >= len(F) or compensator.L[line].any() or (F[line[1:]] != identity[line[:-1]]).any():
            return None
        # The copy may differ from the input by a constant.
        difference = F[line[0]] + K[channel]
        if difference[~constant].any():
            return None
        feedforward[channel] -= difference @ compensator.initial_state
        K[channel] = -identity[line[-1]]
    return compensator._with(K=K, feedforward=feedforward)
