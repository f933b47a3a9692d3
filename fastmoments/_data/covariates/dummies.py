"""Take the dummies of some factors out of a column of the strata's means.

The first factor is absorbed: given the other effects, its own are plain means.
That leaves a system for the other factors' dummies, which is solved directly if
they are few, and otherwise by conjugate gradients.
"""

from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Numbers
from ..._base.threads import Pool
from ..._compiled.kernels.dummy_sums import (
    STRETCH,
    cross_dummies,
    factor_in_order,
    link_codes,
    solve_factored,
    subtract_effects,
    sum_residuals,
)
from ..._compiled.kernels.least_squares import Codes
from .factors import sorting

MOST_DIRECT = 2000  # Dummies, beside those of the absorbed factor.
TOLERANCE = 1e-11  # Of the iteration: what dummies may still explain, as a share of a column's SD.
MOST_STEPS = 10_000
_PROBE_TOLERANCE = 1e-5  # For made-up outcomes, as a share of what the dummies explain at first.
_DRAWS = 16  # Of the errors of the effects, where they are solved for directly.
BLOCK_STRATA = 1 << 18  # The fewest that are worth a task.
_COLLINEAR = 1e-12  # The share of all the weight below which nothing is left of a dummy.
_RECOVERED = 1e-5  # Effects between 0 and 1 that are unique come back closer than this.
_NO_VALUES = np.zeros(0)


class Removal(NamedTuple):
    """What was taken out of a column. The last two are roots of sums of squares."""

    effects: Floats
    between: float  # Of the absorbed factor's means,
    within: float  # and of the strata about those.


def _inner(a: Floats, b: Floats) -> float:
    """Unlike BLAS, this adds in one order for any number of threads."""
    return float((a * b).sum())


class Dummies:
    """The dummies of one by-group. `starts` has each factor's first code, and then the end.

    Each other factor's first value is its reference, whose effect is 0.
    """

    def __init__(self, codes: Codes, starts: list[int], weights: Floats, pool: Pool) -> None:
        self._codes, self._starts, self._weights, self._pool = codes, starts, weights, pool
        self._absorbed, self._others = slice(starts[1]), slice(starts[1], None)
        # Each block has sums of its own, which must be short beside its strata.
        blocks = min(max(len(weights) // max(BLOCK_STRATA, 8 * starts[-1]), 1), 8)
        self._blocks = list(pairwise(len(weights) * i // blocks for i in range(blocks + 1)))
        minus_one = np.zeros(starts[-1])
        minus_one[self._absorbed] = -1.0
        self.totals = self._sums(_NO_VALUES, minus_one, (0, len(codes)))  # Each code's weight.
        self.left_out = np.zeros(starts[-1], bool)  # Collinear dummies, whose effects are 0.
        self.isolated = np.zeros(starts[-1], bool)  # Those constant within each absorbed value.
        self.iterates = starts[-1] - starts[1] - (len(codes) - 1) > MOST_DIRECT
        self.steps, self.error = 0, 0.0  # The most that the iteration took, and left.
        self.entangled = [False] * len(codes)  # Factors whose effects are one choice of many.
        if self.iterates:
            self._anchors = [self._anchors_of(factor) for factor in range(1, len(codes))]
            if len(codes) > 2:
                self.entangled = self._entangled()
        elif len(codes) > 1:
            self._lower = self._factored()

    def _sums(self, values: Floats, effects: Floats, factors: tuple[int, int]) -> Floats:
        """The weighted sum of the residuals, for each code of a range of factors."""

        def block(strata: tuple[int, int]) -> Floats:
            sums, scratch = np.zeros(len(effects)), np.empty(STRETCH)
            weights, codes = self._weights, self._codes
            sum_residuals(values, weights, codes, effects, strata, factors, sums, scratch)
            return sums

        return reduce(iadd, self._pool.each(block, self._blocks))

    def _absorb(self, values: Floats, effects: Floats) -> None:
        """Correct the absorbed factor's effects, so that its mean residuals are 0."""
        first = self._absorbed
        effects[first] += self._sums(values, effects, (0, 1))[first] / self.totals[first]

    def _unexplained(self, values: Floats, others: Floats) -> Floats:
        """The sum of the residuals for each other dummy, given their effects."""
        effects = np.concatenate([np.zeros(self._starts[1]), others])
        self._absorb(values, effects)
        return self._sums(values, effects, (1, len(self._codes)))[self._others]

    def _crossed(self) -> Floats:
        """The scatter of the other dummies within the absorbed values, in a lower triangle."""
        skip, count = self._starts[1], self._starts[-1] - self._starts[1]
        order, bounds = sorting(self._codes[0], skip)

        def block(values: tuple[int, int]) -> Floats:
            sums, errors = np.zeros((2, count * count))
            counts, met = np.zeros(count), np.empty(count + 1, np.int64)
            some = bounds[values[0] : values[1] + 1]
            cross_dummies(order, some, self._codes, self._weights, skip, counts, met, sums, errors)
            return sums.reshape(count, count)

        blocks = min(len(self._blocks), max(len(order) // count**2, 1))
        cuts = pairwise(skip * i // blocks for i in range(blocks + 1))
        return reduce(iadd, self._pool.each(block, cuts))

    def _factored(self) -> Floats:
        skip = self._starts[1]
        lower, least = self._crossed(), _COLLINEAR * self.totals[self._absorbed].sum()
        self.isolated[self._others] = lower.diagonal() <= least
        references = np.array(self._starts[1:-1]) - skip
        lower[references] = 0.0
        factor_in_order(lower, least)
        self.left_out[self._others] = lower.diagonal() == 0.0
        self.left_out[skip + references] = False
        return lower

    def _anchors_of(self, factor: int) -> Numbers:
        """For each code, the dummy of this factor whose effect is 0 among those it is linked to."""
        start, stop = self._starts[factor : factor + 2]
        anchors = np.arange(stop, dtype=np.int32)
        link_codes(self._codes[0], self._codes[factor], anchors)
        anchors[anchors == anchors[start]] = start
        of_factor = anchors[start:]
        self.left_out[of_factor[of_factor != start]] = True
        self.isolated[start:stop] = np.bincount(of_factor - start)[of_factor - start] == 1
        return anchors

    def _anchored(self, others: Floats) -> Floats:
        """The other factors' effects, each measured from its anchor's."""
        effects = np.concatenate([np.zeros(self._starts[1]), others])
        for start, anchors in zip(self._starts[1:], self._anchors, strict=False):
            effects[start : len(anchors)] -= effects[anchors[start:]]
        return effects[self._others]

    def _entangled(self) -> list[bool]:
        """Which factors have collinear dummies that no anchor accounts for, as age and year may.

        Anchors are complete for two factors. For more, we solve for some random effects,
        which come back unless there are many solutions.
        """
        effects = np.zeros(len(self.totals))
        effects[self._others] = np.random.default_rng(0).random(len(effects) - self._starts[1])
        left = -self._unexplained(_NO_VALUES, effects[self._others])
        size = np.sqrt(_inner(left, left / self.totals[self._others]))
        effects[self._others] = self._anchored(effects[self._others] - self._iterated(left, size))
        self._absorb(_NO_VALUES, effects)
        spreads = [np.ptp(effects[start:stop]) for start, stop in pairwise(self._starts)]
        return [self.error <= TOLERANCE and bool(spread > _RECOVERED) for spread in spreads]

    def _iterated(self, left: Floats, size: float, tolerance: float = TOLERANCE) -> Floats:
        """The effects that explain the dummies' sums, by conjugate gradients: the best step's."""
        totals = self.totals[self._others]
        best = effects = direction = np.zeros(len(totals))
        least = before = np.inf
        for step in range(MOST_STEPS + 1):
            means = left / totals
            if (squares := _inner(left, means)) < least:
                best, least = effects, squares
            if not squares > (tolerance * size) ** 2 or step == MOST_STEPS:
                break
            direction = means + squares / before * direction
            change = self._unexplained(_NO_VALUES, direction)
            if not (curvature := -_inner(direction, change)) > 0:
                break
            effects = effects + squares / curvature * direction
            left, before = left + squares / curvature * change, squares
        if tolerance == TOLERANCE:
            self.steps = max(self.steps, step)
            self.error = max(self.error, float(np.sqrt(least) / size) if size else 0.0)
        return best

    def _solved(self, values: Floats) -> Floats:
        effects = np.zeros(len(self._lower))
        for _ in range(2):  # The second round removes the first one's rounding error.
            correction = self._unexplained(values, effects)
            solve_factored(self._lower, correction)
            effects += correction
        return effects

    def remove(self, values: Floats) -> Floats:
        """A quicker and slightly rougher `take_out`, which gives only the effects."""
        effects = np.zeros(len(self.totals))
        if len(self._codes) > 1:
            sums = self._unexplained(values, effects[self._others])
            if self.iterates:
                size = np.sqrt(_inner(sums, sums / self.totals[self._others]))
                sums = self._anchored(self._iterated(sums, size, _PROBE_TOLERANCE))
            else:
                solve_factored(self._lower, sums)
            effects[self._others] = sums
        self._absorb(values, effects)
        for codes in self._codes:
            subtract_effects(values, codes, effects)
        return effects

    def spilled(self) -> float:
        """The dummies' part of `FitReport.spilled`, from their effects in some pure noise."""
        if len(self._codes) == 1:
            return 0.0
        rng, errors = np.random.default_rng(0), np.zeros((_DRAWS, len(self.totals)))
        if self.iterates:
            noise = rng.standard_normal(len(self._weights)) / np.sqrt(self._weights)
            errors = self.remove(noise)[None]
        else:  # These sums have the covariance of those of noise, and need no pass.
            for error in errors[:, self._others]:
                error[:] = np.einsum("ij,j->i", self._lower, rng.standard_normal(len(error)))
                solve_factored(self._lower, error)
        squares = 0.0
        for start, stop in pairwise(self._starts[1:]):
            totals, of_factor = self.totals[start:stop], errors[:, start:stop]
            centred = of_factor - np.average(of_factor, 1, totals, keepdims=True)
            # Each dummy leaves one degree of freedom's worth within the groups.
            within = stop - start - 1 - self.left_out[start:stop].sum()
            squares += (totals * centred**2).sum() / len(errors) - within
        return max(float(squares), 0.0)

    def take_out(self, values: Floats) -> Removal:
        """Overwrite a column with its residuals."""
        means, effects = np.zeros((2, len(self.totals)))
        self._absorb(values, means)
        subtract_effects(values, self._codes[0], means)
        within = float(np.sqrt(np.einsum("i,i,i->", self._weights, values, values)))
        totals, group_means = self.totals[self._absorbed], means[self._absorbed]
        grand_mean = _inner(totals / totals.sum(), group_means)
        between = np.sqrt(_inner(totals, (group_means - grand_mean) ** 2))
        if self.iterates:
            sums = self._unexplained(values, effects[self._others])
            effects[self._others] = self._anchored(self._iterated(sums, within))
        elif len(self._codes) > 1:
            effects[self._others] = self._solved(values)
        self._absorb(values, effects)
        for codes in self._codes:
            subtract_effects(values, codes, effects)
        return Removal(means + effects, float(between), within)
