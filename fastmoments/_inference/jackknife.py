"""The jackknife: standard errors and covariances from how estimates change without each group.

A target's *deviations* are its changes less their mean, times the root of (n - 1) / n for its n
groups or clusters. A variance sums their squares. A covariance sums their products, over the
groups that two targets share.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Floats, Ints
from .._base.errors import InputError
from .._compiled.kernels.replicates import POWERS
from .._compiled.reduction.refitting import Combine, Gaps
from .._compiled.reduction.sums import outside_each
from .._engines.shards import Samples, Summed
from .covariances import MOST_JOINT, MOST_KEPT, Covariance, Errors, Keep
from .replicates import Refits, Replicates, Shift, added, leave_out_each_group, padded
from .shared_groups import Columns, joined, leave_out_jointly, overlap_with_bases

_LEAST_EIGENVALUE = 1e-8  # Of a correlation matrix. Below it, half of a contrast's digits are lost.


class Noise(NamedTuple):
    """Further independent deviations, which the targets of one pool share."""

    deviations: Floats  # Shaped (draws, targets, estimates).
    pools: Ints  # Of each target.


class Influence(NamedTuple):
    """A group or cluster that gives over half of an estimate's jackknife variance."""

    target: int
    column: int
    share: float
    without: float  # The estimate without it.
    id: Any


def _symmetric(upper: Floats) -> Floats:
    return np.triu(upper) + np.triu(upper, 1).swapaxes(-1, -2)


class Jackknife:
    """The jackknife of some sums. Its arrays have the shape (targets, estimates).

    Parameters
    ----------
    summed
        Sums whose jobs cut the groups alike. The last job says which groups are present.
    full
        The estimates with every group in. Give NaN for those whose errors are not wanted.
    scale
        Factors that keep the fourth powers of the changes in range.
    combine
        With several jobs: gives the estimates from what each job solves for. It must be
        hashable, and work on arrays of traced numbers too.
    groups, parents
        Each target's number of groups or clusters, if those that change nothing have no
        replicates; and each target's sample, all of whose targets must have the same number.
    shift
        Gives what else changes without each group, such as the effect of a fit's slopes.
    noise
        Errors that leaving out groups does not show.
    keep
        What is wanted beside `se` and `df`.

    Attributes
    ----------
    se, df
        Standard errors, and their degrees of freedom by Satterthwaite's rule.
    count
        Each target's number of groups or clusters.
    covariance, places
        The covariance that `keep` asked for, unless it is too large; and each estimate's place.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        samples: Samples,
        summed: Sequence[Summed],
        full: Floats,
        *,
        scale: Floats | float = 1.0,
        combine: Gaps | Combine | None = None,
        groups: Floats | None = None,
        parents: Ints | None = None,
        shift: Shift | None = None,
        noise: Noise | None = None,
        keep: Keep = Keep(),  # noqa: B008  (It is immutable.)
    ) -> None:
        self._samples, self._scale, self._noise = samples, np.broadcast_to(scale, full.shape), noise
        outside = []
        for job, _, parts in summed:
            others = outside_each(job, list(parts.values()), None)
            outside.append(dict(zip(parts, others, strict=True)))
        jobs, sums = [each.job for each in summed], [each.sums for each in summed]
        watched = None if keep.watched is None else padded(keep.watched & ~np.isnan(full))
        joint = keep.joint and len(full) > 1
        paired = 0 if joint or len(full) * keep.columns**2 > MOST_KEPT else keep.columns
        arrays = padded(full, np.nan), padded(self._scale), watched
        refits = Refits(jobs, sums, outside, combine, shift, *arrays, paired, keep.least_ratio)
        self._refits = refits

        self.covariance, self.places = None, np.broadcast_to(-1, full.shape)
        if joint:
            columns = _joint_columns(full, keep, parents)
            found, products = self._joint_pass(columns)
        else:
            found = added(samples.each_portion(leave_out_each_group, refits).values(), refits)
        self._take_sums(found, groups)
        if joint:
            self.places, self.covariance = columns.places, self._joint(columns, products)
        elif paired:
            self.places = np.full(full.shape, -1)
            self.places[:, :paired] = np.arange(len(full) * paired).reshape(-1, paired)
            self.places[np.isnan(full)] = -1
            self.covariance = self._within_targets(found, paired)

    def _take_sums(self, found: Replicates, groups: Floats | None) -> None:
        targets, width = self._scale.shape
        number, powers = np.zeros(targets), np.zeros((len(POWERS), targets, width))
        number[found.targets] = found.number
        powers[:, found.targets] = found.powers[..., :width].transpose(1, 0, 2)
        self.count, self._outliers = number if groups is None else groups, found.outliers
        self._n = n = np.where(self.count > 1, self.count, np.nan)[:, None]
        first, second, fourth = powers
        self._means = first / n
        # Rounding can leave the variance of a constant just under zero.
        self._squares = np.maximum(second - first * self._means, 0.0)
        self.se = np.sqrt(self._squares * (n - 1) / n) / self._scale
        if self._noise:
            self.se = np.sqrt(self.se**2 + np.square(self._noise.deviations).sum(axis=0))
        df = 2 * second**2 / (fourth - second**2 / n)
        self.df = np.where(np.isnan(self.se), np.nan, np.where((df > 0) & (df < n - 1), df, n - 1))

    @cached_property
    def _factors(self) -> Floats:
        """They turn scaled changes, once centred, into deviations."""
        return np.sqrt((self._n - 1) / self._n) / self._scale

    def _within_targets(self, found: Replicates, size: int) -> Covariance:
        products = np.zeros((len(self.se), size, size))
        products[found.targets] = found.products
        means, factors = self._means[:, :size, None], self._factors[:, :size, None]
        centred = products - self._n[..., None] * means * means.swapaxes(1, 2)
        matrices = _symmetric(centred * factors * factors.swapaxes(1, 2))
        if self._noise:
            noise = self._noise.deviations[..., :size]
            matrices += np.einsum("rti,rtj->tij", noise, noise)
        return Covariance(matrices)

    def _joint_pass(self, columns: Columns) -> tuple[Replicates, Floats]:
        answers = self._samples.each_shard(leave_out_jointly, (self._refits, columns))
        matrix = joined(columns, ((np.arange(columns.width), part) for _, part in answers))
        return added((sums for sums, _ in answers), self._refits), matrix

    def _joint(self, columns: Columns, upper: Floats) -> Covariance:
        """Centre the products. If that matrix cannot give all contrasts, find its root instead."""
        kept = columns.places >= 0
        targets, statistics = np.nonzero(kept)
        size, markers = len(targets), columns.markers[targets]
        means, factors, products = self._means[kept], self._factors[kept], _symmetric(upper)
        # The groups without replicates have changes of 0, and so deviations of minus the mean.
        unseen = np.sqrt(np.maximum(self._n[targets, 0] - products[markers, markers], 0.0))
        further = [((unseen * means * factors)[None], markers)]
        if self._noise:
            further.append((self._noise.deviations[:, kept], self._noise.pools[targets]))

        centred = products[:, :size] - products[:, markers] * means
        matrix = (centred[:size] - centred[markers] * means[:, None]) * factors * factors[:, None]
        for deviations, pools in further:
            matrix += np.where(pools == pools[:, None], deviations.T @ deviations, 0.0)
        if not any(_is_nearly_singular(matrix, statistics == s) for s in np.unique(statistics)):
            return Covariance(_symmetric(matrix)[None])

        _, root = self._joint_pass(columns._replace(as_root=True))
        rows = [(root[:, :size] - root[:, markers] * means) * factors]
        for deviations, pools in further:
            rows += [np.where(pools == pool, deviations, 0.0) for pool in np.unique(pools)]
        return Covariance(np.vstack(rows)[None], as_root=True)

    def errors(self, places: Mapping[str, Ints], units: Floats | float = 1.0) -> Errors | None:
        """For `Study.results`, from each statistic's `places` line by line.

        If results show the estimates over some `units`, give those.
        """
        if self.covariance is None:
            return None
        matrices, kept = self.covariance.matrices, self.places >= 0
        df, divisors = np.ones((2, len(matrices), matrices.shape[2]))
        df.flat[self.places[kept]] = self.df[kept]
        divisors.flat[self.places[kept]] = np.broadcast_to(units, kept.shape)[kept]
        if np.ndim(units):
            matrices = matrices / divisors[:, None]
            matrices = matrices if self.covariance.as_root else matrices / divisors[..., None]
        return Errors.of(replace(self.covariance, matrices=matrices, df=df), places)

    @cached_property
    def influential(self) -> list[Influence]:
        """Of the estimates that were watched, those whose variance one replicate dominates."""
        found = []
        for target, column, change, estimate, name in self._outliers:
            squares, mean = self._squares.item(target, column), self._means.item(target, column)
            if squares and (share := (change - mean) ** 2 / squares) > 0.5:
                found.append(Influence(target, column, share, estimate, name))
        return sorted(found, key=lambda influence: influence[:3])

    @np.errstate(all="ignore")
    def with_bases(self, bases: Ints, columns: int) -> tuple[Floats, Floats]:
        """How many groups each target shares with its base, and the variances of its differences.

        A target without a base has -1. Only the first job is solved, so the estimates must be in
        the first `columns`, which `combine` leaves as they are.
        """
        jobs, sums, outside, *_ = self._refits
        full = self._refits.full.copy()
        full[:, columns:] = np.nan
        refits = self._refits._replace(jobs=jobs[:1], sums=sums[:1], outside=outside[:1], full=full)
        refits = refits._replace(combine=None, watched=None, paired=0)
        means, factors = self._means[:, :columns], self._factors[:, :columns]
        shared, squares = np.zeros(len(bases)), np.zeros((3, *means.shape))
        answers = self._samples.each_portion(overlap_with_bases, (refits, bases, means, factors))
        for overlap in filter(None, answers.values()):
            shared[overlap.targets] += overlap.groups
            squares[:, overlap.targets] += overlap.squares

        # Shared groups add the square of their difference, which cannot cancel. The others add
        # what is left of each side's variance.
        own, of_base, variances = squares
        alone = self._squares[:, :columns] * factors**2
        for side, in_both in (slice(None), own), (bases, of_base):
            variances += np.maximum(alone[side] - in_both, 0.0) * (self._n[side] > shared[:, None])
        if self._noise:
            ours, pools = self._noise.deviations[..., :columns], self._noise.pools
            theirs, in_one_pool = ours[:, bases], (pools == pools[bases])[:, None]
            variances += np.where(in_one_pool, (ours - theirs) ** 2, ours**2 + theirs**2).sum(
                axis=0
            )
        return shared, variances


def _joint_columns(full: Floats, keep: Keep, parents: Ints | None) -> Columns:
    wanted = ~np.isnan(full)
    wanted[:, keep.columns :] = wanted[:, list(keep.repeats)] = False
    if (count := int(wanted.sum())) > MOST_JOINT:
        raise InputError(
            f"joint=True keeps the covariance of at most {MOST_JOINT:,} estimates, and this call "
            f"has {count:,}. Use fewer by-groups, outcomes or waves, or a lower order."
        )
    places = np.full(full.shape, -1)
    places[wanted] = np.arange(count)
    samples = np.arange(len(full)) if parents is None else parents
    samples = np.where(wanted.any(axis=1), samples, -1)  # Those without estimates share a marker.
    return Columns(places, count + np.unique(samples, return_inverse=True)[1], as_root=False)


def _is_nearly_singular(covariance: Floats, chosen: Any) -> bool:
    """Whether some contrast of the `chosen` estimates has next to none of their variance."""
    at = np.flatnonzero(chosen & (np.diag(covariance) > 0) & np.isfinite(np.diag(covariance)))
    sd = np.sqrt(covariance[at, at])
    correlation = covariance[np.ix_(at, at)] / sd / sd[:, None]
    return len(at) > 1 and bool(np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE)
