"""The test for rollouts that differ, and the error bars that allow for it.

Under one plant, the scores of all steps are uncorrelated. Their sum over a rollout then has the variance that their
squares add up to. If each rollout has a plant of its own, its scores lean one way, and the sums spread wider.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmals._core.arrays import add_at
from jaxmals._core.backend import scipy_module, xp
from jaxmals._core.linalg import einsum, safe_divide
from jaxmals.estimation.core.sandwich import MOST_PARTS

Tree = TypeVar("Tree")

# Each block of the data adds to this many sums at most. Large models therefore get fewer groups.
_MOST_SUMS, _LEAST_GROUPS = 2**16, 8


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
