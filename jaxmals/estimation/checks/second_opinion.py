"""The check that no long regression predicts far better than the model."""

from jaxmals.estimation.checks.check import THROUGH_FILTER, Case, Check, FilterDiagnostics
from jaxmals.estimation.checks.finding import Finding, caution, unchecked
from jaxmals.estimation.checks.input_timing import mistimed_structure
from jaxmals.estimation.checks.whiteness import cause_of_misfit
from jaxmals.estimation.core.structure import FAR_WORSE


class SecondOpinion(Check[FilterDiagnostics]):
    name = "second_opinion"
    kinds = THROUGH_FILTER

    def findings(self, d: FilterDiagnostics, case: Case) -> list[Finding]:
        if (regression := d.regression) is None:
            return []
        if regression.lags == 0:
            return unchecked(
                "pure feedback, and all but a gross dead time or feedthrough. Their regression needs a call outside "
                "jit and vmap, at most 32 channels, and some dozens of samples.",
                case.channels.inputs,
            )
        # Rounding that the model takes for noise makes it predict worse, for a reason that is told already.
        if d.at_rounding.any() or mistimed_structure(d, case) or not regression.beats(FAR_WORSE):
            return []
        return caution(
            f"Something is missed: {regression.lead(case.channels.measured)} on up to {regression.lags} past samples "
            f"of each channel. {cause_of_misfit(d, case)}"
        )
