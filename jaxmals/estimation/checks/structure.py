"""What a long regression has to say against a model: dead time, feedthrough, pure feedback, or a better prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from jaxmals.estimation.checks.finding import Channels, Finding, caution, listed, note
from jaxmals.estimation.core.diagnostics import LongRegression
from jaxmals.estimation.core.significance import SIGNIFICANCE, chance

# With ample data, any trifle is significant. A cause that can be named is worth telling from the first ratio of the
# errors on, and any other from the second.
_WORSE, _FAR_WORSE = 1.02, 1.2


def _beaten(found: LongRegression | None, least_ratio: float) -> Any:
    """The outputs that the regression predicts better."""
    if found is None:
        return np.False_
    return (found.ratio > least_ratio) & (found.score > 0) & (chance(found.score, len(found.score)) < 2 * SIGNIFICANCE)


def _evidence(found: LongRegression, outputs: Sequence[str]) -> str:
    worst = int(found.ratio.argmax())
    return (
        f"this model's one-step error in {outputs[worst]} is {found.ratio[worst]:.3g} times that of a plain regression"
    )


def steps(count: Any) -> str:
    return "1 step" if count == 1 else f"{count} steps"


def _late(delay: Int[Array, " m"], marked: Any, inputs: Sequence[str]) -> str:
    return ", and ".join(f"{inputs[k]} seems to act {steps(delay[k])} late" for k in np.flatnonzero(marked).tolist())


def _option(delay: Any) -> tuple[str, str]:
    """As Python takes it, and as the command does."""
    counts = [str(count) for count in delay]
    return counts[0] if len(counts) == 1 else f"[{', '.join(counts)}]", ",".join(counts)


def dead_time_of_states(delay: Int[Any, " m"], inputs: Sequence[str]) -> list[Finding]:
    in_python, on_command = _option(delay)
    return caution(
        f"Dead time: {_late(delay, delay, inputs)}, which makes B wrong. Use jaxmals.fit_outputs with "
        f"delay={in_python} (--outputs, --delay {on_command}), or delay the input in the data.",
        delay.any(),
    )


def missing_structure(
    found: LongRegression | None, delay: Sequence[int], with_D: Any, channels: Channels, own_model: bool = False
) -> list[Finding]:
    """A dead time other than `delay`, or feedthrough of an input that is not `with_D`."""
    if found is None or not _beaten(found, _WORSE).any():
        return []
    evidence, other = _evidence(found, channels.measured), (found.delay >= 0) & (found.delay != delay)
    in_python, on_command = _option(np.where(other, found.delay, delay))
    lacking = found.direct & ~with_D
    delaying = f"Pass delay={in_python} or delay='auto' (--delay {on_command})."
    delaying = "Delay the input in the data, or by states of the model." if own_model else delaying
    passing = "Give the model a D" if own_model else "Pass feedthrough='auto' (--feedthrough auto)"
    return caution(
        f"Dead time: {_late(found.delay, other, channels.inputs)}, and {evidence}. Its poles and gains may be far off. "
        + delaying,
        other.any(),
    ) + caution(
        f"Feedthrough: {listed(channels.inputs, lacking)} seems to act on the outputs of its own row, and {evidence}. "
        f"{passing}, or check that the input is not logged a row late.",
        lacking.any(),
    )


def far_worse(found: LongRegression | None) -> bool:
    return bool(_beaten(found, _FAR_WORSE).any())


def better_regression(found: LongRegression | None, outputs: Sequence[str], remedy: str) -> list[Finding]:
    if found is None or not far_worse(found):
        return []
    return caution(
        f"Something is missed: {_evidence(found, outputs)} on up to {found.lags} past samples of each channel. {remedy}"
    )


def pure_feedback(found: LongRegression | None, inputs: Sequence[str]) -> list[Finding]:
    if found is None:
        return []
    return caution(
        f"Pure feedback: {listed(inputs, found.pure_feedback)} follows from the outputs, as in a loop at a fixed set "
        "point. Such data cannot tell the plant from its controller and its disturbances, so the estimate and its "
        "intervals may be far off. Move the set point, or add a signal to the input.",
        found.pure_feedback.any(),
    )


def not_regressed(found: LongRegression | None) -> list[Finding]:
    return note(
        "Not checked: dead time, feedthrough and pure feedback. Their regression needs a call outside jit and vmap, "
        "at most 32 channels, and some dozens of samples.",
        found is not None and found.lags == 0 and len(found.delay) > 0,
    )
