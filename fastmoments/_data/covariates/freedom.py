"""How many of each level's degrees of freedom a fit spends.

A covariate spends, on a level and those outside it, the share of its variance
that lies between that level's units. For a categorical the share is added up
over its dummies. That is exact for covariates that are uncorrelated or constant
within units, and close otherwise. It takes a third pass, which is made only
where the fit has enough parameters to matter.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers
from ..._base.threads import Pool
from ..labels import Label, labels_at
from .factors import Design, coded, size_of
from .fit import Fit
from .residuals import Residuals
from .scatter import Means, Scatter, means_of

LARGE_SHARE = 0.1  # Of a level's degrees of freedom.
SAMPLED_GROUPS = 5000  # Of more outermost groups than this, a sample tells the shares.


class Overlap(NamedTuple):
    """How the covariates of one outcome and by-group go with the units of each level."""

    numeric: Floats  # (levels, covariates): the share of the variance between units.
    categorical: Floats  # Likewise: the mean share of a unit's own dummy that they explain.
    nested: Numbers  # Likewise: whether each category lies in one unit.


def _by_level(totals: Iterable[float], outermost: int) -> list[float]:
    """Each level's own part, from amounts that include those of the levels around it."""
    own: list[float] = []
    for level, total in enumerate(totals):
        own.append(total if level < outermost else max(total - sum(own), 0))
    return own


def freedoms(counts: Sequence[int], outermost: int) -> list[float]:
    """Each level's degrees of freedom, from its number of units."""
    return _by_level((count - 1 for count in counts), outermost)


def depth_at_risk(counts: Sequence[int], parameters: int, outermost: int) -> int:
    """How many levels to look at, to reach all of which so many parameters could be much."""
    risks = [0 < LARGE_SHARE * freedom <= parameters for freedom in freedoms(counts, outermost)]
    depths = [max(level + 1, outermost) for level, risk in enumerate(risks) if risk]
    return min(max(depths, default=0), len(counts) - 1)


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
    model, (by, *categoricals, cells) = design.model, scatter.labels
    known = Residuals(fit, model)
    tables = [known.codes(factor, values) for factor, values in enumerate(categoricals, start=1)]
    ids = cells[len(by) :]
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


def spent(
    overlap: Overlap, kept: Sequence[tuple[int, int]], counts: Sequence[int], outermost: int
) -> list[float]:
    """The degrees of freedom spent on each level that was looked at, and on the rows if all were.

    `kept` has each covariate's columns that are in the fit, and all its columns.
    """
    depth, parameters = len(overlap.numeric), sum(used for used, _ in kept)
    dummies = overlap.categorical * np.array(counts[:depth])[:, None] - 1  # Less the intercept.
    in_fit = [used / columns if columns else 0.0 for used, columns in kept]
    so_far = (np.hstack([overlap.numeric, dummies]) @ in_fit).tolist()
    return _by_level([*so_far, parameters] if depth == len(counts) - 1 else so_far, outermost)
