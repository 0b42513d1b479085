"""A regression of one channel on the past of all (ARX). Unlike a state-space model, it has no local optimum.

    y[t] = c + Σ a_k y[t − k] + Σ b_k u[t − k] + e[t]

Each channel enters with one window of lags, which Schwarz's criterion chooses: N log(variance of e) + log N for each
coefficient. The windows set shapes, so this works on the host, in float64.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

PerChannel = Int[np.ndarray, " channel"]

# In units of a channel's variance. Below it, the rounding error of the sums would choose the lags.
LEAST_VARIANCE = 1e-9
# A lead of this much in Schwarz's criterion stands for odds of 150 to 1.
CLEAR_LEAD = 10
# The windows are chosen one after another, and seldom move after the second sweep.
_MOST_SWEEPS = 4
# A window that ends at lag k pays this times log k. So chance seldom finds one among a hundred places, and a periodic
# signal gets its earliest.
_PRICE_OF_PLACE = 4
_ROWS_AT_A_TIME = 2**12


class Past(NamedTuple):
    """Each channel's measured values, and how many of them lie at or before each row.

    Lag 0 is a channel's last measured value, and lag 1 the one before, so a sensor that is read every fifth step has
    lags five steps apart. Before its first value, a channel is taken to rest at that.
    """

    values: Float[np.ndarray, "time channel lanes"]
    counts: Int[np.ndarray, "time channel lanes"]

    @classmethod
    def of(cls, series: Float[np.ndarray, "time channel lanes"]) -> "Past":
        missing = np.isnan(series)
        packed = np.take_along_axis(np.nan_to_num(series), np.argsort(missing, axis=0, kind="stable"), axis=0)
        return cls(packed, np.cumsum(~missing, axis=0))

    def at(self, places: Int[np.ndarray, "row 2"], lags: PerChannel) -> Float[np.ndarray, "row column"]:
        """For each (time, lane): so many lags of each channel, side by side, and a 1."""
        times, lanes = places.T
        table = np.ones((len(places), lags.sum() + 1))
        for channel, (start, count) in enumerate(zip(np.cumsum(lags) - lags, lags, strict=True)):
            # Window k holds the values before the k-th, newest first.
            resting = np.pad(self.values[:, channel].T, [(0, 0), (count, 0)], mode="edge")
            windows = sliding_window_view(resting, count, axis=1)[..., ::-1]
            table[:, start : start + count] = windows[lanes, self.counts[times, channel, lanes]]
        return table


class Windows(NamedTuple):
    """Each channel's first lag, and its number of lags, which may be zero."""

    first: PerChannel
    width: PerChannel


class LagTable(NamedTuple):
    """The mean products of `lags` lags of each channel, over some rows. No window has more than `widest`.

    The choices of windows come back to the same questions many times, so it keeps their `known_scores`.
    """

    past: Past
    places: Int[np.ndarray, "row 2"]
    lags: PerChannel
    widest: int
    gram: Float[np.ndarray, "column column"]
    known_scores: dict[Hashable, np.ndarray]

    @classmethod
    def of(cls, past: Past, rows: Bool[np.ndarray, "time lanes"], lags: PerChannel, widest: int) -> "LagTable":
        places, size = np.argwhere(rows), lags.sum() + 1
        # Lags may be collinear. This much keeps the matrix definite, whatever the rounding error of its sums.
        gram = 8 * size * np.finfo(float).eps * np.eye(size)
        for start in range(0, len(places), _ROWS_AT_A_TIME):
            block = past.at(places[start : start + _ROWS_AT_A_TIME], lags)
            gram += block.T @ block / len(places)
        return cls(past, places, lags, widest, gram, {})

    def choose(self, target: int, earliest: PerChannel) -> Windows:
        """The best windows for lag 0 of the `target`, from each channel's `earliest` lag on.

        They are improved one at a time, from two starts: a long past of the target alone, which leaves the others free
        to find their place, and the best of the usual regressions with equally many lags of all.
        """
        room = (self.lags - earliest).clip(0, self.widest)
        alike = (Windows(earliest, room.clip(0, width)) for width in range(self.widest + 1))
        score = functools.partial(self.score, target)
        starts = Windows(earliest, room * (np.arange(len(room)) == target)), min(alike, key=score)
        return min((self._improved(target, earliest, start) for start in starts), key=score)

    def _improved(self, target: int, earliest: PerChannel, start: Windows) -> Windows:
        first, width = start.first.copy(), start.width.copy()
        others = [channel for channel in range(len(first)) if channel != target]
        for _ in range(_MOST_SWEEPS):
            before = np.r_[first, width]
            for channel in (*others, target):
                width[channel] = 0
                question = target, channel, earliest[channel], (first * (width > 0)).tobytes(), width.tobytes()
                if question not in self.known_scores:
                    self.known_scores[question] = self._scores(
                        target, Windows(first, width), channel, earliest[channel]
                    )
                scores = self.known_scores[question]
                later, width[channel] = np.unravel_index(scores.argmin(), scores.shape)
                first[channel] = earliest[channel] + later * (width[channel] > 0)
            if np.array_equal(before, np.r_[first, width]):
                break
        return Windows(first, width)

    def variance(self, target: int, windows: Windows) -> float:
        return max(self._given(windows, self._starts[[target]]).item(), LEAST_VARIANCE)

    def price(self, windows: Windows) -> np.ndarray:
        first, width = windows
        return width * np.log(len(self.places)) + _PRICE_OF_PLACE * np.log(np.where(width > 0, first + width, 1))

    def score(self, target: int, windows: Windows) -> float:
        """Schwarz's criterion, in which lower is better."""
        return len(self.places) * np.log(self.variance(target, windows)) + self.price(windows).sum()

    def worth(self, target: int, windows: Windows, channel: int) -> float:
        """How much higher the criterion would be without this channel."""
        without = windows._replace(width=windows.width * (np.arange(len(self.lags)) != channel))
        return self.score(target, without) - self.score(target, windows)

    def losses_if_moved(self, target: int, windows: Windows, channel: int) -> Float[np.ndarray, " later"]:
        """How much worse the fit would be if this channel's window began 0, 1, … lags later."""
        first, width = windows.first[channel], windows.width[channel]
        without = windows._replace(width=windows.width * (np.arange(len(self.lags)) != channel))
        scores = self._scores(target, without, channel, first)[:, width]
        fits = scores - self.price(Windows(first + np.arange(len(scores)), width))
        return fits - fits[0]

    def hint(self, target: int, windows: Windows, channel: int) -> float:
        """How much lower the criterion would be, before its price, with lag 0 of this channel too."""
        (own, shared), (_, new) = self._given(windows, self._starts[[target, channel]])
        return len(self.places) * np.log(max(own, LEAST_VARIANCE) / max(own - shared**2 / new, LEAST_VARIANCE))

    def coefficients(self, target: int, windows: Windows) -> Float[np.ndarray, " column"]:
        """Those of all columns, which are zero outside the windows."""
        columns, found = self._columns(windows), np.zeros(len(self.gram))
        found[columns] = np.linalg.solve(self.gram[np.ix_(columns, columns)], self.gram[columns, self._starts[target]])
        return found

    def by_lag(self, target: int, windows: Windows) -> Float[np.ndarray, "lag channel"]:
        """The coefficients of the first lags."""
        return self.coefficients(target, windows)[self._starts + np.arange(self.widest + 1)[:, None]]

    def errors(self, target: int, windows: Windows) -> Float[np.ndarray, " row"]:
        # Lags beyond the windows have no weight, and would take most of the time.
        needed = np.maximum(windows.first + windows.width, 1).clip(max=self.lags)
        used = np.r_[
            np.concatenate([np.arange(count) < most for count, most in zip(self.lags, needed, strict=True)]), True
        ]
        weights = (np.eye(len(self.gram))[self._starts[target]] - self.coefficients(target, windows))[used]
        parts = np.array_split(self.places, range(_ROWS_AT_A_TIME, len(self.places), _ROWS_AT_A_TIME))
        return np.concatenate([self.past.at(part, needed) @ weights for part in parts])

    @property
    def _starts(self) -> PerChannel:
        return np.cumsum(self.lags) - self.lags

    def _columns(self, windows: Windows) -> Int[np.ndarray, " chosen"]:
        spans = zip(self._starts + windows.first, windows.width, strict=True)
        return np.concatenate([[len(self.gram) - 1], *(start + np.arange(width) for start, width in spans)])

    def _given(self, windows: Windows, columns: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k k"]:
        """The products of what the windows do not explain of these columns."""
        chosen = self._columns(windows)
        explained = np.linalg.solve(
            np.linalg.cholesky(self.gram[np.ix_(chosen, chosen)]), self.gram[np.ix_(chosen, columns)]
        )
        return self.gram[np.ix_(columns, columns)] - explained.T @ explained

    def _scores(self, target: int, others: Windows, channel: int, earliest: int) -> Float[np.ndarray, "first width"]:
        """The criterion, up to a constant, for each window of a channel that the `others` lack.

        The last row of a Cholesky factor holds what each further lag explains, so one factor serves all widths.
        """
        count = max(self.lags[channel] - earliest, 0)
        widest = min(self.widest, count)
        candidates = self._starts[channel] + earliest + np.arange(count)
        left = self._given(others, np.append(candidates, self._starts[target]))
        later = np.arange(count - widest + 1)[:, None]
        picked = np.hstack([later + np.arange(widest), np.full_like(later, count)])
        last_rows = np.linalg.cholesky(left[picked[:, :, None], picked[:, None]])[:, -1]
        variances = np.cumsum(last_rows[:, ::-1] ** 2, axis=1)[:, ::-1]
        price = self.price(Windows(earliest + later, np.arange(widest + 1)))
        return len(self.places) * np.log(np.maximum(variances, LEAST_VARIANCE)) + price
