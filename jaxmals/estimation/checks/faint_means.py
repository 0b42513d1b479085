"""The check that the means, through which alone MALS sees the plant, stand out from their sampling noise."""

from jaxmals._core.backend import xp
from jaxmals._core.precision import stored_eps
from jaxmals.estimation.checks.check import OF_STATES, Case, Check, Diagnostics, Verdict
from jaxmals.estimation.checks.finding import Finding, caution

# Where the means' energy is no more than a few times their own sampling noise, the experiment is weak. Where it is
# also this small a part of the rollouts' spread, there were rollouts enough to tell that the inputs do not reach that
# direction at all.
_LEAST_SIGNAL_TO_NOISE, _LEAST_EXCITATION = 3.0, 4e-5
# A caution begins at this many times the ratio at which MALS fails.
_MARGIN = 3


class FaintMeans(Check[Diagnostics]):
    name = "unexcited"
    kinds = OF_STATES

    def fails(self, d: Diagnostics) -> Verdict | None:
        if d.excitation is None:
            return None
        resolved = xp.minimum(d.n_rollouts, stored_eps(d.excitation) ** -1.5)
        return d.excitation < xp.minimum(_LEAST_EXCITATION, _LEAST_SIGNAL_TO_NOISE / resolved)

    def findings(self, d: Diagnostics, case: Case) -> list[Finding]:
        if d.excitation is None or d.dynamics.dependent.any():
            return []
        if self.fails(d):
            return caution(
                "In some direction the means move no more than their sampling noise: the plant is uncontrollable, or "
                "nearly so, or the inputs do not excite it. Use larger and more varied input means, or jaxmals.fit."
            )
        if d.n_rollouts < 2:
            return caution("Too few samples: one rollout gives nothing to average. Use jaxmals.fit.")
        signal_to_noise = d.excitation * d.n_rollouts
        return caution(
            f"Weak excitation: in some direction the means have only {signal_to_noise:.2g} times the energy of their "
            "sampling noise, so the errors may be large. The plant may even be uncontrollable. Use more rollouts, "
            "larger input means, or jaxmals.fit.",
            signal_to_noise < _MARGIN * _LEAST_SIGNAL_TO_NOISE and d.verdict(),
        )
