"""How many of each level's degrees of freedom a fit spends, and roughly what that does.

A covariate spends, on a level and those outside it, the share of its variance
that lies between that level's units. For a categorical the share is added up
over its dummies. That is exact for covariates that are uncorrelated or constant
within units, and close otherwise. It takes a third pass, which is made only
where the fit has enough parameters to matter.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers
from ..._base.threads import Pool
from ..._options.model import Model
from ..labels import Label, labels_at
from .factors import Design, coded, size_of
from .fit import Fit
from .residuals import Residuals
from .scatter import Means, Scatter, means_of

LARGE_SHARE = 0.1  # Of a level's degrees of freedom.
# An estimate is moved if it is by more than 2% and half its standard error. The figures are
# rough, so both limits are lowered by a fifth.
_MOVED_SHARE, _MOVED_ERRORS = 0.016, 0.4
_ORDERS = np.array([2, 3, 4])[:, None, None]
_IF_NORMAL = np.array([2, 6, 24])[:, None, None]  # The variances of standardised k-statistics.
SAMPLED_GROUPS = 5000  # Of more outermost groups than this, a sample tells the shares.


class Overlap(NamedTuple):
    """How the covariates of one outcome and by-group go with the units of each level."""

    numeric: Floats  # (levels, covariates): the share of the variance between units.
    categorical: Floats  # Likewise: the mean share of a unit's own dummy that they explain.
    nested: Numbers  # Likewise: whether each category lies in one unit.


class Samples(NamedTuple):
    """What is known of some samples without another pass. The last level is that of the rows.

    Attributes
    ----------
    can_correct
        Whether the analysis takes `correct_fit`. Only then are the cumulants known.
    counts, raw_variances
        Shaped (samples, levels): the number of units, and the variance of their means.
    cumulants, errors
        Shaped (orders, samples, levels): mu2, mu3 and kappa4, and their standard errors. NaN
        where they are not known.
    parameters, spilled, shares
        Columns: two figures of `FitReport`, and the sample's share of the rows of its fit.
    """

    model: Model
    can_correct: bool
    counts: Floats
    raw_variances: Floats
    cumulants: Floats
    errors: Floats
    parameters: Floats
    spilled: Floats
    shares: Floats

    def at(self, sample: int) -> "Samples":
        """One of them."""
        return Samples._make([*self[:2], *(each[..., sample : sample + 1, :] for each in self[2:])])

    def _own(self, totals: Floats) -> Floats:
        """Each level's own part, from amounts that include those of the levels around it."""
        own = totals.copy()
        for level in range(self.model.outermost, own.shape[1]):
            own[:, level] = np.maximum(own[:, level] - own[:, :level].sum(axis=1), 0)
        return own

    @property
    def freedoms(self) -> Floats:
        """Each level's degrees of freedom."""
        return self._own(self.counts - 1)

    @property
    def much(self) -> Floats:
        """The degrees of freedom that a level can lose without a note, whatever its cumulants.

        If those are not known, it is what would move the variance of normal effects.
        """
        freedoms = self.freedoms
        moving = np.maximum(_MOVED_SHARE * freedoms, _MOVED_ERRORS * np.sqrt(2 * freedoms))
        return np.minimum(
            LARGE_SHARE * freedoms * (1 - 1e-9), np.inf if self.can_correct else moving
        )

    @property
    def _mean_squares(self) -> Floats:
        """Those of an analysis of variance, roughly."""
        return np.nan_to_num(self.raw_variances * self.counts[:, -1:] / self.counts)

    def _biases(self, changes: Floats, spent: Floats, sign: float = -1.0) -> Floats:
        """Those of the cumulants, from the changes in the sums of squares and the freedom spent.

        A variance comes from its level's mean square less that of the next level inside it.
        """
        freedoms, outermost = np.maximum(self.freedoms, 1), self.model.outermost
        kept = 1 - np.minimum(spent / freedoms, 0.9)
        biases, squares = self.cumulants * (1 - kept**-_ORDERS), changes / freedoms / kept
        inner = np.maximum(np.arange(1, squares.shape[1]), outermost)
        squares[:, :-1] += sign * squares[:, inner]
        biases[0] = squares * self.counts / self.counts[:, -1:]
        return np.where(np.isnan(self.cumulants), np.nan, biases)

    def within(self) -> tuple[Floats, Floats]:
        """The degrees of freedom that a within fit spends, and the biases of the cumulants."""
        spent, changes = np.zeros((2, *self.counts.shape))
        spent[:, -1:] = self.parameters * self.shares
        changes[:, -2:] = np.hstack([self.spilled * self.shares, -spent[:, -1:]])
        return spent, self._biases(changes * self._mean_squares[:, -1:], spent)

    def pooled(self, overlap: Overlap, kept: Sequence[tuple[int, int]]) -> tuple[Floats, Floats]:
        """The same for a pooled fit, of a single sample. `kept` is that of `FitReport`.

        Take a column with a share s of its variance in a level whose mean square is M. Fitting it
        changes that level's sum of squares by s (m - 2 M), where m is the sum of s M over levels.
        """
        (counts,), (squares,), (used, columns) = self.counts, self._mean_squares, np.array(kept).T
        depth, share = len(overlap.numeric), self.shares.item()
        dummies = overlap.categorical * counts[:depth, None] - 1  # Less the intercept.
        between = np.hstack([overlap.numeric * share, dummies]) * used / columns.clip(1)
        inner = np.tile(between[-1], (len(counts) - depth - 1, 1))  # These were not looked at.
        by_covariate = self._own(np.vstack([between, inner, used * share]).T).clip(0)
        mixed = by_covariate @ squares / by_covariate.sum(axis=1).clip(1e-9)
        spent = by_covariate.sum(axis=0, keepdims=True)
        return spent, self._biases(mixed @ by_covariate - 2 * spent * squares, spent)

    def bound(self) -> Floats:
        """The largest biases that so many coefficients could cause, wherever they vary."""
        if self.model.fit == "within":
            return np.abs(self.within()[1])
        squares = self._mean_squares
        most = self.parameters * np.maximum(squares, squares.max(axis=1, keepdims=True) / 4)
        return np.abs(self._biases(most, self.parameters, sign=1.0))

    def standard_errors(self) -> Floats:
        """The known ones, or else those of k-statistics without cumulants beyond the fourth."""
        scales = self.raw_variances ** (_ORDERS / 2)
        k2, k3, k4 = np.nan_to_num(self.cumulants / scales)
        variances = [2 + k4, 6 + 9 * (k4 + k3**2), 24 + 72 * k4 + 144 * k3**2 + 34 * k4**2]
        # Light tails make the omitted terms matter. The inner levels' noise is there in any case.
        least = _IF_NORMAL * np.maximum(1 - k2.clip(0, 1) ** _ORDERS, 1 / 16)
        rough = np.sqrt(np.fmax(variances, least) / self.freedoms) * scales
        return np.where(np.isnan(self.errors), rough, self.errors)

    def is_moved(self, biases: Floats) -> Numbers:
        """True for the cumulants that such biases would move."""
        share, errors = _MOVED_SHARE * np.abs(self.cumulants), self.standard_errors()
        return np.abs(biases) > np.maximum(share, _MOVED_ERRORS * errors)

    def depths_at_risk(self) -> Ints:
        """How many levels to look at, to reach all of which the fit could take much."""
        least = self.much
        risks = ((least > 0) & (least <= self.parameters)) | self.is_moved(self.bound()).any(axis=0)
        depths = np.arange(1, least.shape[1] + 1).clip(self.model.outermost, least.shape[1] - 1)
        return np.asarray((risks * depths).max(axis=1))


def _between_units(means: Means, triangles: Floats, units: Ints) -> Iterator[Floats]:
    """For each numeric covariate, the share of its variance in each by-group."""
    groups, weights, count = means.codes[0], means.weights, len(triangles)
    for j, values in enumerate(means.values[:-1]):
        mean = np.bincount(groups, weights * values, count) / np.bincount(groups, weights, count)
        centred = values - mean[groups]
        unit_means = (np.bincount(units, weights * centred) / np.bincount(units, weights))[units]
        total = np.bincount(groups, weights * centred**2, count) + (triangles[..., j] ** 2).sum(1)
        yield np.bincount(groups, weights * unit_means**2, count) / total


def _of_unit_dummies(
    means: Means, units: Ints, categories: Numbers, totals: Floats
) -> tuple[Floats, Numbers]:
    """For one categorical, the last two fields of `Overlap` in each by-group."""
    pair_keys = units * len(totals) + categories
    _, firsts, pairs = np.unique(pair_keys, return_index=True, return_inverse=True)
    weights, groups = np.bincount(pairs, means.weights), means.codes[0, firsts]
    of_unit = weights / np.bincount(units, means.weights)[units[firsts]]
    of_category = weights / totals[categories[firsts]]
    count = means.origins.shape[1]
    share = np.bincount(groups, of_unit * of_category, count) / np.bincount(groups, of_unit, count)
    return share, np.bincount(groups, of_category < 1 - 1e-9, count) == 0


def overlaps_of(
    scatter: Scatter, design: Design, fit: Fit, pool: Pool
) -> dict[tuple[Label, int], Overlap]:
    """By label and outcome, from a scatter whose last factor is the units."""
    if not scatter.strata:
        return {}
    model, (by, *others, cells) = design.model, scatter.labels
    categoricals = others[: len(model.categorical)]
    known = Residuals(fit, model)
    tables = [known.codes(factor, values) for factor, values in enumerate(categoricals, start=1)]
    ids = cells[len(model.by) :]
    paths = (ids[naming] for naming in model.unit_ids[: design.depth])
    levels = [coded([*cells[: len(by)], *path], size_of(cells))[0] for path in paths]
    labels, overlaps = labels_at(by, np.arange(size_of(by))), {}
    for outcome, triangles in enumerate(scatter.triangles):
        if not len((means := means_of(scatter, outcome, pool)).weights):
            continue
        numeric = np.zeros((len(labels), design.depth, len(model.numeric)))
        shares = np.zeros((len(labels), design.depth, len(tables)))
        nested = np.zeros(shares.shape, bool)
        with np.errstate(invalid="ignore", divide="ignore"):  # Of codes that have no rows.
            for level, unit_of in enumerate(levels):
                units = unit_of[means.codes[-1]].astype(np.int64)
                for j, share in enumerate(_between_units(means, triangles, units)):
                    numeric[:, level, j] = np.nan_to_num(share)
                for j, table in enumerate(tables):
                    totals = fit.totals[1 + j][outcome, table]
                    found = _of_unit_dummies(means, units, means.codes[1 + j], totals)
                    shares[:, level, j], nested[:, level, j] = found
        for group in np.unique(means.codes[0]).tolist():
            overlaps[labels[group], outcome] = Overlap(numeric[group], shares[group], nested[group])
    return overlaps
