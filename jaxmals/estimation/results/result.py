"""What every kind of estimate can do: report, warn, and give draws."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxmals._core.arrays import without_derivatives
from jaxmals._core.backend import using_numpy
from jaxmals._core.checks import (
    check_count,
    check_has_summary,
    check_key,
    is_one_verdict,
    known_false,
    or_swapped,
    warn,
)
from jaxmals._core.records import Record
from jaxmals.estimation.checks import table
from jaxmals.estimation.checks.check import Case
from jaxmals.estimation.checks.finding import Channels, Finding
from jaxmals.estimation.checks.heavy_tails import kurtosis_of
from jaxmals.estimation.results import report
from jaxmals.estimation.results.report import Table
from jaxmals.estimation.results.sampling import Uncertain, draw_models
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.system import System

AnyResult = TypeVar("AnyResult", bound="Result")

# These fields tell of the fit. No other follows from them, so they may be replaced.
REPORTS = ("ok", "diagnostics")
CHANGE_THE_SYSTEM = "Change its model instead, with estimate.system.replace(...)"


class Result(Record):
    """What all estimates can do. Each kind has `ok`, `diagnostics`, `stderr` and `system`, and says the rest below."""

    if TYPE_CHECKING:

        @property
        def ok(self) -> Bool[Array, ""]: ...
        @property
        def diagnostics(self) -> Any: ...
        @property
        def system(self) -> Any: ...

    def replace(self, **changes: Any) -> Self:
        """A copy with other names or another sample time. To change the model, use `system.replace`."""
        self._refuse_other_changes(changes, ("output_names", "input_names", "sample_time", *REPORTS), CHANGE_THE_SYSTEM)
        return super().replace(**changes)

    def sample(self, key: PRNGKeyArray, count: int) -> Any:
        """Valid models like `system`, stacked along a first axis, drawn from the estimate's joint uncertainty.

        They allow for more multiplicative noise where the data are few. All share the basis of a hidden state, and the
        initial state. An estimate of `mals` or of the recursive estimator has no draws.

        Examples:
            >>> estimate.sample(key, 100).A.shape
            (100, 2, 2)
        """
        check_key(key)
        return draw_models(uncertain(self), key, check_count("count", count))

    def summary(self, *, level: float = 0.95, full: bool = False) -> str:
        """The verdict and what to do next, then what the checks found, then the estimates in tables.

        Args:
            level: the probability within each confidence interval.
            full: also tell how the search went and why it decided as it did, and cut no table short.
        """
        with on_host(self) as estimate:
            return report.as_text(estimate._opening(full), estimate._tables(full), level)

    def _repr_html_(self) -> str | None:
        """The summary, for a notebook. A batch has none, and shows its `repr`."""
        if not is_one_verdict(self.ok):
            return None
        with on_host(self) as estimate:
            return report.as_html(estimate._opening(full=False), estimate._tables(full=False), level=0.95)

    def _opening(self, full: bool) -> list[str]:
        findings = self._findings()

        def texts(*kinds: str) -> list[str]:
            return [finding.text for finding in findings if finding.kind in kinds]

        return [
            f"{self._title}: {'ok' if self.ok else 'NOT OK'}",
            self._next_step(len(texts("problem")), len(texts("caution")), all_checked=not texts("unchecked")),
            *(f"Problem: {text}" for text in texts("problem")),
            *(f"Caution: {text}" for text in texts("caution")),
            *self._heading(),
            *texts("note"),
            *texts("unchecked"),
            *([*self._of_search(), *texts("detail")] if full else []),
        ]

    def _next_step(self, problems: int, cautions: int, all_checked: bool) -> str:
        if not self.ok:
            what = "problems" if problems > 1 else "problem"
            return f"Do not rely on it yet. Next: mend the {what} below, and fit again."
        if cautions:
            what = "cautions" if cautions > 1 else "caution"
            return f"It may be less accurate than it looks. Next: read the {what} below."
        if not all_checked:
            return f"Some checks could not be made, and the others passed. Next: {self._advice}."
        outliers = self.diagnostics.outliers
        mended = self.diagnostics.mended or (outliers is not None and outliers.count > 0 and not outliers.inputs_kept)
        return f"No check found a {'further fault' if mended else 'fault'}. Next: {self._advice}."

    @property
    def _advice(self) -> str:
        return "try it on other data, or design a controller for it"

    def _told(self, *kinds: str) -> list[str]:
        """The texts of the findings of these kinds."""
        with on_host(self) as estimate:
            return [finding.text for finding in estimate._findings() if finding.kind in kinds]

    @property
    def _channels(self) -> Channels:
        raise NotImplementedError

    @property
    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _maker(self) -> str:
        raise NotImplementedError

    def _uncertain(self) -> Uncertain:
        raise NotImplementedError

    def _case(self) -> Case:
        raise NotImplementedError

    def _findings(self) -> list[Finding]:
        return table.findings(self.diagnostics, self._case(), bool(self.ok))

    def _heading(self) -> Iterator[str]:
        raise NotImplementedError

    def _of_search(self) -> Iterator[str]:
        raise NotImplementedError

    def _tables(self, full: bool) -> list[Table]:
        raise NotImplementedError


def check_estimate(estimate: Any) -> None:
    if not isinstance(estimate, Result):
        is_system = isinstance(estimate, System | ObservedSystem)
        remedy = "pass the estimate itself, not its .system" if is_system else or_swapped("make one with fit")
        raise ValueError(
            "estimate must be an Estimate or an OutputEstimate, or come from fit_model, "
            f"got {type(estimate).__name__}: {remedy}"
        )


@contextlib.contextmanager
def on_host(estimate: AnyResult) -> Iterator[AnyResult]:
    """One estimate as NumPy arrays, whose properties give NumPy arrays too."""
    check_estimate(estimate)
    check_has_summary("estimate", estimate, is_batch=np.ndim(estimate.ok) > 0)
    with using_numpy():
        yield jax.tree.map(np.asarray, estimate)


def announced(estimate: Any) -> Any:
    """Give the estimate, with a warning that names its problems if it is known not to be ok."""
    if known_false(estimate.ok):
        problems = without_derivatives(estimate)._told("problem")
        warn(" ".join([f"The {estimate._maker} estimate is not ok.", *problems]))
    return estimate


def uncertain(estimate: Any) -> Uncertain:
    """What it takes to draw models from an estimate."""
    check_estimate(estimate)
    if np.ndim(estimate.ok):
        raise ValueError(f"estimate.ok has shape {estimate.ok.shape}, expected one estimate: use jax.vmap for a batch")
    belief = estimate._uncertain()._replace(kurtosis=kurtosis_of(estimate.diagnostics))
    if known_false(belief.determined):
        raise ValueError("the data do not determine every entry of this estimate, as its summary() explains")
    if known_false(estimate.ok):
        warn("This estimate is not ok, so its draws and any probability from them may be far off. See its summary().")
    return belief
