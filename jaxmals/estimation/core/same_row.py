"""Why an input and the outputs of its own row move together: by feedthrough, or by feedback."""

import numpy as np

from jaxmals.estimation.core.long_regression import CLEAR_LEAD, LEAST_VARIANCE, LagTable, Windows
from jaxmals.estimation.core.record_tables import RecordTables

# Windows that are chosen one at a time may miss the best by about this much.
_BENEFIT_OF_DOUBT = 30
# Added to the most that picking the noisiest rows can explain, in variances of the noise.
_BEYOND_SELECTION = 4
# A response that adds less than this share to its first jump has no direction.
_LEAST_SEQUEL = 0.1
# An input is pure feedback if the outputs leave less than this share of the variance that its own past leaves. Rounding
# in the log is no excitation, and may be all that is left, up to the second share.
_LEAST_EXCITATION, _MOST_ROUNDING = 1e-3, 0.25


class _Stories:
    """Feedback against feedthrough, for an input that moves with the outputs of its own row.

    The outputs are regressed `together` with it, which takes `gain` off their criterion.
    """

    def __init__(self, record: RecordTables, k: int, apart: list[Windows]) -> None:
        self.record = record
        self.k = k
        self.together = record.of_outputs(np.arange(len(record.steps)) == k)
        self.without = _of_outputs(record, apart)
        self.with_input = _of_outputs(record, self.together)
        self.gain = _total(self.without) - _total(self.with_input)

    def lead(self, earliest_output: int | None) -> float:
        """Give the lead of feedthrough over feedback, if the input follows the outputs from this lag on or never."""
        feedback = [*self.without, self.record.of_input(self.k, 0)]
        # An exact relation has no finite criterion, so only its coefficients can count.
        exact = any(LagTable.variance(*one) == LEAST_VARIANCE for one in (*self.with_input, feedback[-1]))
        return _total(feedback, exact) - _total(
            [*self.with_input, self.record.of_input(self.k, earliest_output)], exact
        )

    @property
    def allow_feedthrough(self) -> bool:
        return self.lead(None) > -_BENEFIT_OF_DOUBT or self.lead(1) > _BENEFIT_OF_DOUBT


def _of_outputs(record: RecordTables, chosen: list[Windows]) -> list[tuple[LagTable, int, Windows]]:
    return [*zip(record.outputs, range(len(chosen)), chosen, strict=True)]


def is_direct(record: RecordTables, k: int, apart: list[Windows]) -> bool:
    """Whether an input acts on the outputs of its row, and not they on it.

    Either way the two move together, and long enough regressions tell both stories equally well. But the wrong
    story takes more coefficients, since it has to undo the plant or the controller. Where that is close, the sign
    decides: a controller opposes the plant, so it fakes a jump against the response that follows.
    """
    if sum(record.outputs[j].hint(j, windows, len(apart) + k) for j, windows in enumerate(apart)) <= CLEAR_LEAD:
        return False
    stories = _Stories(record, k, apart)
    if stories.gain <= CLEAR_LEAD:
        return False
    if _jumps_outdo_noise(record, k, stories.gain) or stories.lead(None) > _BENEFIT_OF_DOUBT:
        return True
    return stories.allow_feedthrough and _goes_on_alike(record, k, stories.together)


def feedback_gain(record: RecordTables, apart: list[Windows], k: int) -> float:
    """Give the nats that a model with feedthrough could owe to feedback, or infinity if that is the clear story."""
    stories = _Stories(record, k, apart)
    return max(stories.gain, 0) / 2 if stories.allow_feedthrough else np.inf


def _jumps_outdo_noise(record: RecordTables, k: int, gain: float) -> bool:
    """Whether an input that mostly rests explains more of the outputs, when it moves, than a controller could.

    A controller that moves in a share f of the rows can at most pick out those with the largest noise, whose
    square is about 2 log(1 / f) times the usual.
    """
    lags = 2 * (np.arange(len(record.scale)) == len(record.outputs) + k)
    now, before, _ = record.inputs.past.at(record.inputs.places, lags).T
    moves = max(int(np.sum(now != before)), 1)
    return 2 * moves < len(now) and gain / moves > 2 * np.log(len(now) / moves) + _BEYOND_SELECTION


def _goes_on_alike(record: RecordTables, k: int, chosen: list[Windows]) -> bool:
    """Whether the outputs' response to a step of this input goes on in the direction in which it jumps."""
    p, length = len(record.outputs), record.inputs.widest + 1
    regressions = _of_outputs(record, chosen)
    coefficients, signals = [LagTable.by_lag(*one) for one in regressions], np.zeros((length, len(record.scale)))
    signals[:, p + k] = 1
    for t, output in np.ndindex(length, p):
        signals[t, output] = np.sum(coefficients[output][: t + 1] * signals[t::-1])
    jump, weights = signals[0, :p], np.array([1 / LagTable.variance(*one) for one in regressions])
    return (weights * jump) @ (signals[1:, :p].mean(0) - (1 + _LEAST_SEQUEL) * jump) > 0


def is_pure_feedback(record: RecordTables, k: int) -> bool:
    p, is_input = len(record.outputs), np.arange(len(record.scale)) >= len(record.outputs)
    widths = record.inputs.widest * is_input, record.inputs.widest + ~is_input
    alone, left = (record.inputs.variance(p + k, Windows(is_input.astype(int), width)) for width in widths)
    # Rounding to steps of h has the variance h² / 12, and a controller's lags add up a few such errors.
    return left < np.clip(record.steps[k] ** 2 / 3, _LEAST_EXCITATION * alone, _MOST_ROUNDING * alone)


def _total(regressions: list[tuple[LagTable, int, Windows]], price_only: bool = False) -> float:
    return sum(
        table.price(windows).sum() if price_only else table.score(target, windows)
        for table, target, windows in regressions
    )
