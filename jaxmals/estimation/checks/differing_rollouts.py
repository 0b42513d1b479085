"""The check for rollouts that differ, and the error bars that allow for it.

Under one plant, the scores of all steps are uncorrelated. Their sum over a rollout then has the variance that their
squares add up to. If each rollout has a plant of its own, its scores lean one way, and the sums spread wider.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmals._core.arrays import add_at, collapse, rsqrt
from jaxmals._core.backend import scipy_module, xp
from jaxmals._core.least_squares import whiten
from jaxmals._core.linalg import einsum, matmul, psd_power, safe_divide, safe_sqrt
from jaxmals._core.loops import when
from jaxmals._core.records import Record
from jaxmals.estimation.checks.check import AnyDiagnostics, Case, Check, Evidence, Verdict
from jaxmals.estimation.checks.finding import Finding, caution
from jaxmals.estimation.core.sandwich import MOST_PARTS
from jaxmals.estimation.core.significance import SIGNIFICANCE
from jaxmals.model.rollouts import Rollouts

Tree = TypeVar("Tree")

# Each block of the data adds to this many sums at most. Large models therefore get fewer groups.
_MOST_SUMS, _LEAST_GROUPS = 2**16, 8
# A difference that lasts puts half of the excess into the product of the two halves, and a passing one next to none.
_LASTING_SHARE = 0.25
# With fewer rollouts than this, their spread is known to less than a quarter.
_ENOUGH_ROLLOUTS = 10
# The lean is known to first order in the units' relative spread, and counts only up to this spread.
_MOST_SPREAD = 0.3
# In standard errors. From this lean on, 95 % intervals cover less than about 85 %.
_MOST_LEAN = 1


class BetweenRollouts(Record):
    """The test of whether the `count` rollouts `differ`. Their spread has `ratio` times the variance that chance gives.

    It is largest at the `place` (state, regressor), and `pvalue` is the chance of that. The regressors are the states,
    the inputs and a constant.
    """

    ratio: Float[Array, ""]
    pvalue: Float[Array, ""]
    place: Int[Array, " 2"]
    count: Float[Array, ""]
    differ: Bool[Array, ""]


def n_groups(n_rollouts: int, n_scores: int) -> int:
    """The rollouts are dealt into groups, whose sums spread just as theirs do."""
    return min(n_rollouts, int(np.clip(_MOST_SUMS // n_scores, _LEAST_GROUPS, MOST_PARTS)))


class GroupSums(NamedTuple):
    """Of the scores in each half of each group's rollouts, and of their squares. Those of two blocks add up."""

    scores: Float[Array, "2 group p d"]
    squares: Float[Array, "group p d"]

    @classmethod
    def of(
        cls,
        errors: Float[Array, "p run step"],
        regressors: Float[Array, "d run step"],
        half: Int[Array, " run"],
        rollout: Int[Array, " run"],
        count: int,
    ) -> "GroupSums":
        """From runs of steps, each within one half of one rollout."""
        scores, squares = (einsum("irs,jrs->rij", errors**power, regressors**power) for power in (1, 2))
        zeros = xp.zeros((2, count, *scores.shape[1:]), scores.dtype)
        return cls(add_at(zeros, (half, rollout % count), scores), add_at(zeros[0], rollout % count, squares))


class Dispersion(NamedTuple):
    """For each score, the variance of its sums over what chance explains, and the chance of so high a `ratio`.

    `lasting` is the part of that ratio which the two halves of a rollout have in common.
    """

    ratios: Float[Array, "p d"]
    lasting: Float[Array, "p d"]
    pvalues: Float[Array, "p d"]


def dispersion(sums: GroupSums) -> Dispersion:
    """A χ² test, with Satterthwaite's degrees of freedom for groups of unequal weight. Bonferroni corrects it."""
    total = sums.squares.sum(0)
    shares = safe_divide(sums.squares, total)
    first, second = sums.scores - shares * sums.scores.sum(1, keepdims=True)
    ratios, lasting = (
        safe_divide(xp.sum((first + second) ** 2, 0), total),
        safe_divide(2 * xp.sum(first * second, 0), total),
    )
    groups = safe_divide(1.0, xp.sum(shares**2, axis=0))
    tails = scipy_module("special").gammaincc(xp.maximum(groups - 1, 1) / 2, groups * ratios / 2)
    return Dispersion(ratios, lasting, xp.minimum(tails * tails.size, 1))


def from_whole_rollouts(whole: Tree, of_steps: Tree, count: Float[Array, ""]) -> Tree:
    """Influences, from those of `count` whole rollouts and those of parts that are drawn from all of them.

    Few rollouts tell their spread roughly. The factor is the variance of Student's t, and a share of the finer
    influences keeps any error bar from vanishing by chance. Those are added in reverse, to meet other rollouts.
    """
    widening, share = xp.sqrt(count / xp.maximum(count - 3, 0.5)), xp.sqrt(2 / xp.maximum(count, 2))
    return jax.tree.map(lambda coarse, fine: widening * coarse + share * fine[::-1], whole, of_steps)


def judge_rollouts(spread: Dispersion, count: Float[Array, ""], not_white: Bool[Array, ""]) -> BetweenRollouts:
    """Residuals that are not white spread the sums too, so the difference must then last through a rollout."""
    lasts = spread.lasting > _LASTING_SHARE * (spread.ratios - 1)
    differs = (spread.pvalues < SIGNIFICANCE) & (lasts | ~not_white)
    place = xp.unravel_index(xp.argmax(xp.where(differs | ~differs.any(), spread.ratios, -1)), differs.shape)
    return BetweenRollouts(
        ratio=spread.ratios[place],
        pvalue=spread.pvalues.min(),
        place=xp.stack(place).astype(xp.int32),
        count=count,
        differ=differs.any(),
    )


def differ(d: AnyDiagnostics) -> Any:
    """Tell whether the rollouts were found to differ."""
    return np.False_ if d.between_rollouts is None else d.between_rollouts.differ


def _lean(rollouts: Rollouts, count: Float[Array, ""]) -> Float[Array, ""]:
    """Estimate by how many standard errors a regression on `count` such rollouts leans towards the slow units.

    A unit whose A is off by δ has states whose variance is larger by a share q, which is linear in δ. It counts that
    much more, so the mean of q is biased by the variance of q. The covariance of the two halves of a rollout gives that
    variance without the noise in either.
    """
    n = rollouts.states.shape[2]
    steps = xp.concatenate([rollouts.states[:, :-1], rollouts.inputs, rollouts.states[:, 1:]], axis=2)
    live = xp.isfinite(steps).all(2, keepdims=True)
    total = xp.maximum(live.sum(dtype=steps.dtype), 1)
    steps = xp.where(live, steps - xp.where(live, steps, 0).sum((0, 1)) / total, 0)
    spreads = xp.abs(steps[..., :-n]).sum((0, 1)) / total
    steps = safe_divide(steps, xp.append(spreads, spreads[:n]))

    def moment(a: Array, b: Array) -> Array:
        return matmul(collapse(a, 0, 2).T, collapse(b, 0, 2)) / total

    # As in `fit`, each transition is divided by its size, so that the few largest do not decide.
    steps = steps * rsqrt(1 + xp.mean(steps[..., :-n] ** 2, axis=2, keepdims=True))
    whitener = whiten(moment(steps[..., :n], steps[..., :n]))[0]
    z = xp.concatenate([matmul(steps[..., :n], whitener.T), steps[..., n:-n]], axis=2)
    following = matmul(steps[..., -n:], whitener.T)
    per_error = matmul(z, psd_power(moment(z, z), -1))
    coefficients = moment(following, per_error)
    A, errors = coefficients[:, :n], following - matmul(z, coefficients.T)
    memory = 1 / xp.maximum(1 - xp.sum(A**2) / n, 1 / rollouts.horizon)
    shares = 2 * memory / n * xp.sum(errors * matmul(per_error[..., :n], A.T), axis=2, keepdims=True)

    early = 2 * xp.cumsum(live, axis=1) <= live.sum(1, keepdims=True)
    first, second = (
        safe_divide((shares * half).sum(1), half.sum(1, dtype=shares.dtype)) for half in (live & early, live & ~early)
    )
    products = (first - first.mean()) * (second - second.mean())
    # What chance could give counts as nothing.
    lasting = xp.where(products.mean() > 2 * first.std() * second.std() / len(products) ** 0.5, products.mean(), 0)
    return safe_sqrt(count) * xp.minimum(safe_divide(lasting, xp.std(first + second) / 2), _MOST_SPREAD)


class DifferingRollouts(Check[Any]):
    name = "differing_rollouts"

    class Figures(NamedTuple):
        """By how much the estimate may `lean` towards the slow units, in standard errors."""

        lean: Float[Array, ""]

    def measure(self, d: AnyDiagnostics, evidence: Evidence) -> Figures | None:
        if (between := d.between_rollouts) is None:
            return None
        none = xp.zeros_like(between.count)
        return self.Figures(when(between.differ, lambda: _lean(evidence.rollouts, between.count), lambda: none))

    def fails(self, d: AnyDiagnostics) -> Verdict | None:
        figures = self.figures(d)
        return None if figures is None else figures.lean > _MOST_LEAN

    def findings(self, d: AnyDiagnostics, case: Case) -> list[Finding]:
        if (between := d.between_rollouts) is None or not between.differ:
            return []
        measured, (row, column) = case.channels.measured, between.place
        sources = (("the state",) * case.n_states if case.hidden else measured) + case.channels.inputs
        where = f"how {sources[column]} acts on" if column < len(sources) else "the level of"
        seen = (
            f"The rollouts differ by more than chance, most in {where} {measured[row]}, as copies of a plant do, or a "
            "plant that drifts or is not linear."
        )
        if self.fails(d):
            return caution(
                f"{seen} Slow units have larger states and count more, and among so many that biases A beyond its "
                "error bars. Fit each unit's rollouts alone, and average those estimates."
            )
        errors = "error bars and draws come from whole rollouts" if case.has_draws else "error bars are too narrow"
        if case.has_draws and between.count < _ENOUGH_ROLLOUTS:
            errors += f", and are rough with only {between.count:.0f}"
        return caution(
            f"{seen} This estimate is a mean of them, in which those with more and larger signals count more. Its "
            f"{errors}. Its noise includes their spread, though that is not drawn anew at each step, so a gain may "
            "fail on single plants. To model one, fit its rollouts alone."
        )
