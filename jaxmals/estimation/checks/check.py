"""What a check is, and what it gets to see. docs/contributing.md shows how to add one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import rsqrt, without_derivatives
from jaxmals._core.backend import xp
from jaxmals._core.loops import repeat
from jaxmals.estimation.checks.finding import Channels, Finding
from jaxmals.estimation.core.entries import Entries
from jaxmals.estimation.core.lag_tests import Correlations, at_all_lags
from jaxmals.estimation.core.subsamples import some_rollouts
from jaxmals.filtering.kalman import FilterModel, Row, more_to_come
from jaxmals.model.directions import Directions
from jaxmals.model.rollouts import Rollouts

if TYPE_CHECKING:
    from jaxmals.estimation.results.diagnostics import Diagnostics, ModelDiagnostics, OutputDiagnostics

    FilterDiagnostics = OutputDiagnostics | ModelDiagnostics
    AnyDiagnostics = Diagnostics | FilterDiagnostics
else:
    # The diagnostics hold the checks' records, and so cannot be imported from here.
    AnyDiagnostics = Diagnostics = FilterDiagnostics = ModelDiagnostics = OutputDiagnostics = Any

Kind = Literal["states", "outputs", "model"]
OF_STATES: tuple[Kind, ...] = ("states",)
THROUGH_FILTER: tuple[Kind, ...] = ("outputs", "model")
ALL_KINDS = OF_STATES + THROUGH_FILTER

# A check that measures its own figures asks only for a large effect, which so many data show.
_SAMPLED_ROLLOUTS, _SAMPLED_TRANSITIONS = 2048, 2**16

Verdict = Bool[Array, "*batch"]
Checked = TypeVar("Checked", bound="AnyDiagnostics")


class Choices(NamedTuple):
    """The options that a remedy may set. None is a choice that is still open, and all else is kept.

    `keep_inputs` spares the inputs when outliers are dropped.
    """

    drop_outliers: bool | None = False
    correlated: bool | None = False
    multiplicative_sensors: bool | None = False
    keep_inputs: bool = False


class FilterRun(NamedTuple):
    """The fitted filter's run over one block of whole trials, in centred and scaled units.

    `states` are its means after each row's measurement. An error that is not `tested` is zero.
    """

    model: FilterModel
    block: Row
    states: Float[Array, "time n lanes"]
    errors: Float[Array, "time p lanes"]
    variances: Float[Array, "time p lanes"]
    tested: Bool[Array, "time p lanes"]

    def against_inputs(self) -> tuple[Correlations, Float[Array, "lag p m"]]:
        """Give the correlations of the standardised errors with the inputs at all lags, and the slopes."""
        return at_all_lags(self.errors * rsqrt(self.variances), self.block.inputs, more_to_come(self.block))


class InputTimes(NamedTuple):
    """When the inputs of a model act: after a `delay`, and then within that row if they are `direct`."""

    delay: Int[Any, " m"]
    direct: Bool[Any, " m"]

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array | None) -> "InputTimes":
        """Read from the zeros of a model for how many steps it keeps each input from all sensors."""
        direct = xp.zeros(B.shape[1], bool) if D is None else (D != 0).any(0)

        def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            delay, unseen, reached = state
            unseen = unseen & ~((C != 0).any(0)[:, None] & reached).any(0)
            return delay + unseen, unseen, ((A != 0)[:, :, None] & reached).any(1)

        return cls(repeat(len(A), step, (xp.zeros(len(direct), xp.int32), ~direct, B != 0))[0], direct)


class Evidence(NamedTuple):
    """What a check may measure, beside the diagnostics. The fields after `rollouts` belong to fits through the filter.

    Attributes:
        rollouts: an even sample of the data, in the user's units.
        run: makes the filter's run, which takes a pass over the data.
        times: when the model's inputs act.
        for_simulation: whether the model was fitted to its free run.
        feedthrough_open: whether the user left feedthrough to the data.
    """

    rollouts: Rollouts
    run: Callable[[], FilterRun] | None = None
    times: InputTimes | None = None
    for_simulation: bool = False
    feedthrough_open: bool = False


def sample_of(rollouts: Rollouts) -> Rollouts:
    """Take the part of the data that `Evidence` holds."""
    return some_rollouts(without_derivatives(rollouts), _SAMPLED_ROLLOUTS, _SAMPLED_TRANSITIONS)


class Case(NamedTuple):
    """What the wording of a check may use, beside the diagnostics. All of it is on the host.

    Attributes:
        method: the estimator's name.
        channels: the names of the data's channels.
        n_states: those of the model, without any dead time.
        first_effects: the first response of each measured channel to each input that is not zero.
        entries: those of the estimate. A model of the user's own has none.
        errors: their standard errors, if there are any.
        has_draws: whether the estimate knows its joint uncertainty.
        hidden: whether the states are hidden.
        for_simulation: whether the model was fitted to its free run.
        times: when the inputs of a fit through the filter act.
        undetermined: the names of the user's parameters that have an infinite standard error.
    """

    method: str
    channels: Channels
    n_states: int
    first_effects: Float[Any, "p m"]
    entries: Entries | None = None
    errors: Entries | None = None
    has_draws: bool = True
    hidden: bool = False
    for_simulation: bool = False
    times: InputTimes | None = None
    undetermined: str = ""

    @property
    def own_model(self) -> bool:
        return self.method == "fit_model"

    @property
    def allows_fewer_states(self) -> bool:
        return self.method == "fit_outputs" and self.hidden and self.n_states > 1

    @property
    def directions(self) -> Directions | None:
        return None if self.entries is None else self.entries.directions

    @property
    def additive(self) -> bool:
        return self.entries is None or self.entries.offset is not None


class Check(Generic[Checked]):
    """One thing that can be wrong with an estimate. A subclass overrides what it needs.

    Attributes:
        name: its key in `failures()`, and in a saved file.
        kinds: the kinds of diagnostics that it applies to.
        decisive_for: the kinds for which its failure voids the checks that follow it in the table.
        remedy_mends: whether `.diagnostics.mended` names it once its remedy is taken.
        Figures: the named tuple that `measure` gives.
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[Kind, ...]] = ALL_KINDS
    decisive_for: ClassVar[tuple[Kind, ...]] = ()
    remedy_mends: ClassVar[bool] = True
    Figures: ClassVar[Any]

    def measure(self, d: Checked, evidence: Evidence) -> Any:
        """Work out the statistic, as `Figures` or None. This is written with `xp`, and may be traced.

        A statistic that shares an estimator's own pass over the data is called from there instead.
        """
        return None

    def fails(self, d: Checked) -> Verdict | None:
        """Tell whether this makes `.ok` false, or give None if it cannot. This may be traced, or get a batch."""
        return None

    def findings(self, d: Checked, case: Case) -> list[Finding]:
        """Word what was found. A check that fails must give a caution, which ends with what to do."""
        raise NotImplementedError

    def remedy(self, d: Checked, choices: Choices) -> Choices:
        """Give the choices for a fit that would be free of this fault. Only those that are open may change."""
        return choices

    @classmethod
    def keeping(cls, figures: Any) -> dict[str, dict[str, Array]]:
        """Give the entry by which diagnostics keep these figures."""
        return {cls.name: figures._asdict()}

    @classmethod
    def figures(cls, d: "AnyDiagnostics") -> Any:
        """Give the figures that were kept, or None if this estimator or an earlier version did not measure them."""
        return cls.Figures(**d._figures[cls.name]) if cls.name in d._figures else None
