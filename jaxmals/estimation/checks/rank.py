"""Why a regression has lost rank, and what to do about it."""

import numpy as np
from jaxtyping import Array, Bool

from jaxmals._core.least_squares import Conditioning
from jaxmals.estimation.checks.finding import Channels, Finding, listed, problem
from jaxmals.estimation.core.diagnostics import Diagnostics


def of_dynamics(found: Conditioning, constant: Bool[Array, " n+m"] | None, channels: Channels) -> list[Finding]:
    """MALS does not know which channels are `constant`."""
    rank = f"rank {found.rank} of {len(found.singular_values)}"
    if constant is None:
        return problem(
            f"The means have {rank}, so A and B are not determined (channels: {listed(channels.all, found.dependent)})."
            " Either the inputs do not excite the plant, or it is uncontrollable, or it grows too fast for this "
            "precision. Give each input a mean that varies over time, or use jaxmals.fit."
        )
    idle, tied = found.dependent & constant, found.dependent & ~constant
    causes = problem(
        f"Constant channel: {listed(channels.all, idle)}. Its effect cannot be identified ({rank}) and is reported as "
        "zero, or as part of the additive terms. No other entry is affected. Leave it out, or vary it.",
        idle.any(),
    ) + problem(
        f"Duplicated or linearly dependent channels: {listed(channels.all, tied)}. Only their joint effect is "
        f"identified ({rank}). No other entry is affected. Leave one out, or under feedback add excitation.",
        tied.any(),
    )
    return causes or problem(f"The regressors have {rank}. Record more varied data.")


def of_noise(d: Diagnostics, full_covariance: bool, channels: Channels) -> list[Finding]:
    rank = f"rank {d.noise.rank} of {len(d.noise.dependent)}"
    spared = "" if d.dynamics.dependent.any() else " A and B are not affected."
    on_A, on_B, additive = tied = np.zeros(3, bool) if d.confounded is None else d.confounded
    if on_B and additive and d.constant_size is not None and d.constant_size.any():
        return problem(
            f"The square of {listed(channels.inputs, d.constant_size)} is constant, as that of a ±1 signal is, so "
            f"noise on B and additive noise cannot be told apart ({rank}); only their sum is known.{spared} Vary the "
            "size of the input or, if the plant has no offset and no additive noise, pass additive=False "
            "(--no-additive)."
        )
    terms = listed(("the noise on A", "the noise on B", "the additive noise"), tied) or "the noise"
    if on_A and not on_B and full_covariance:
        remedy = "The squares of the states vary too little. Excite the plant more or, far from zero, use float64."
    else:
        remedy = "Vary the size of each input over time, and remove repeated directions."
    return problem(f"Some terms of {terms} cannot be told apart ({rank}).{spared} {remedy}")


def of_signals(constant: Bool[Array, " p+m"], dependent: Bool[Array, " m"], channels: Channels) -> list[Finding]:
    """The outputs and the inputs of a fit through the filter."""
    tied = dependent & ~constant[len(channels.measured) :]
    return problem(
        f"Constant channel: {listed(channels.all, constant)}. Nothing can be learnt of it. Leave it out, or vary it.",
        constant.any(),
    ) + problem(
        f"Duplicated or linearly dependent inputs: {listed(channels.inputs, tied)}. Only their joint effect is "
        "identified. Leave one out.",
        tied.any(),
    )
