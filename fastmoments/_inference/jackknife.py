"""The jackknife: solve any mergeable sums again without each group, and sum how estimates change.

Leaving out a group that lies in two by-groups changes both of their estimates. So the
covariance of a by-group with its base sums the products of the two changes.

Here the sums before each group are merged with those after it, which loses no digits. A sample
of many groups first takes a shortcut, which leaves to this way only the groups that it cannot do.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats, Ints, Numbers
from .._base.threads import Pool
from .._compiled.kernels.lanes import whole_lanes
from .._compiled.kernels.replicates import POWERS, sum_changes, sum_products
from .._compiled.reduction.jobs import Job, of_members
from .._compiled.reduction.refitting import Gaps, Refitter, refitter_for
from .._compiled.reduction.sums import (
    Groups,
    GroupSums,
    Portion,
    Sums,
    Totals,
    as_bounds,
    outside_each,
)
from .._data.grouping.index import KeyIndex
from .._engines.shards import Name, Samples, Summed

MANY_GROUPS = 20_000  # From so many in one sample of one portion, the shortcuts are taken.


class _Refits(NamedTuple):
    """All that a portion needs to leave out each of its groups."""

    jobs: Sequence[Sums]
    sums: Sequence[Floats]  # For each job: every target's sums.
    outside: Sequence[Mapping[Name, Totals]]  # For each job: the sums over all other portions.
    combine: Gaps | Callable[..., Floats] | None
    full: Floats
    scale: Floats
    joint: int


class _Replicates(NamedTuple):
    """Sums over replicates of the scaled changes, for some targets."""

    targets: Ints
    number: Floats  # (targets,)
    powers: Floats  # (targets, POWERS, columns)
    products: Floats  # (joint, joint). Only the upper triangle counts.


def _padded(matrix: Floats) -> Floats:
    """A matrix whose rows are whole lanes."""
    if (missing := whole_lanes(matrix.shape[1]) - matrix.shape[1]) == 0:
        return np.ascontiguousarray(matrix)
    return np.hstack([matrix, np.zeros((len(matrix), missing))])


def _summed_changes(
    own: GroupSums, solved: Sequence[Floats], refits: _Refits
) -> tuple[Floats, _Replicates]:
    """From what each job solves for without each group: the scaled changes, and their sums."""
    changes = _padded(refits.combine(*solved) if refits.combine else solved[0])
    targets, bounds = own.targets, as_bounds(own.bounds)
    powers, count = np.empty((len(targets), len(POWERS), changes.shape[1])), np.empty(len(targets))
    full, scale = refits.full[targets], refits.scale[targets]
    flat = powers.reshape(-1, changes.shape[1])
    sum_changes(changes, own.present, bounds, full, scale, flat, count)
    products = np.zeros((whole_lanes(refits.joint),) * 2)
    sum_products(changes, products)
    return changes, _Replicates(targets, count, powers, products)


def _changes(
    portion: Portion, refits: _Refits, pool: Pool, wanted: Numbers | None = None
) -> Iterator[tuple[GroupSums, Floats, _Replicates]]:
    """Block by block: the groups, the scaled change without each, and the sums of those.

    `wanted` is a mask of the portion's groups, if not all are.
    """
    tasks = []
    for job, outside in zip(refits.jobs, refits.outside, strict=True):
        blocks = job.blocks(portion, pool)
        beyond = outside[portion.name] if outside else None
        others = outside_each(job, [block.totals for block in blocks], beyond)
        tasks.append(list(zip(blocks, others, strict=True)))

    @np.errstate(all="ignore")  # What is not identified is NaN.
    def refit(number: int) -> tuple[GroupSums, Floats, _Replicates]:
        solved = []
        for job, blocks in zip(refits.jobs, tasks, strict=True):
            block, others = blocks[number]
            own = block.group_sums()
            rest = job.all_but_each(own.sums, own.bounds, others.sums)
            solved.append(job.solve(rest, of_members(own.targets, own.bounds)))
        if wanted is not None and not wanted[block.groups].all():
            own = own._replace(present=np.logical_and(own.present, wanted[own.groups]))
        return own, *_summed_changes(own, solved, refits)

    numbers = [i for i, block in enumerate(blocks) if wanted is None or wanted[block.groups].any()]
    return pool.map(refit, numbers, ahead=4)


def _by_machine_code(refitter: Refitter, block: Groups, left: Numbers) -> _Replicates:
    number, powers, products = refitter.sum_changes(block, left)
    return _Replicates(np.array([block.sample]), np.array([number]), powers[None], products)


def _shortcuts(groups: Groups, refits: _Refits, left: Numbers) -> list[Callable[[], _Replicates]]:
    """Tasks that leave out each of a sample's groups, and strike those off the mask `left`."""
    combine, sample = refits.combine, groups.sample
    jobs = [job for job in refits.jobs if isinstance(job, Job)]
    if len(jobs) < len(refits.jobs) or not (combine is None or isinstance(combine, Gaps)):
        return []
    totals = [sums[sample] for sums in refits.sums]
    full, scale = refits.full[sample], refits.scale[sample]
    if not (refitter := refitter_for(jobs, totals, combine, groups, full, scale, refits.joint)):
        return []
    return [partial(_by_machine_code, refitter, block, left) for block in refitter.blocks()]


@np.errstate(all="ignore")
def _added(parts: Iterable[_Replicates], refits: _Refits) -> _Replicates:
    """The sums of some parts, for the targets that have any."""
    (count, width), joint = refits.full.shape, whole_lanes(refits.joint)
    number, powers = np.zeros(count), np.zeros((count, len(POWERS), width))
    products = np.zeros((joint, joint))
    for part in parts:
        number[part.targets] += part.number
        powers[part.targets] += part.powers
        products += part.products
    targets = np.flatnonzero(number)
    return _Replicates(targets, number[targets], powers[targets], products)


def _replicates(portion: Portion, refits: _Refits, pool: Pool) -> _Replicates:
    bounds, left, found = portion.cells.offsets[-1], None, []
    if bounds[-1] >= MANY_GROUPS:
        left, tasks = np.ones(bounds[-1], bool), list[Callable[[], _Replicates]]()
        for i in np.flatnonzero(np.diff(bounds) >= MANY_GROUPS).tolist():
            groups = Groups(portion, int(portion.samples[i]), int(bounds[i]), int(bounds[i + 1]))
            tasks += _shortcuts(groups, refits, left)
        found = pool.each(lambda task: task(), tasks)
        if not left.any():
            return _added(found, refits)
    exact = (sums for _, _, sums in _changes(portion, refits, pool, left))
    return _added(chain(found, exact), refits)


def _twins(targets: Ints, ids: Ints, bases: Ints) -> tuple[Ints, Ints]:
    """Of groups with these targets and ids: those that the base has too, and the base's own."""
    width = ids.max(initial=0) + 1
    keys, wanted = targets * width + ids, bases[targets] * width + ids
    order = np.argsort(keys)
    twins = order.take(np.searchsorted(keys, wanted, sorter=order), mode="clip")
    found = np.flatnonzero(keys[twins] == wanted)
    return found, twins[found]


@np.errstate(all="ignore")
def _overlap(
    portion: Portion, task: tuple[_Refits, Ints, Floats], pool: Pool
) -> tuple[Ints, Ints, Floats] | None:
    """The targets that share groups with their bases, how many, and the sums of products."""
    refits, bases, mean_change = task
    assert portion.group_ids is not None
    index = KeyIndex(1)
    numbers = index.number([portion.group_ids])
    if index.count == len(numbers):
        return None
    blocks = [
        (np.repeat(own.targets, np.diff(own.bounds)), own.groups, own.present, changes)
        for own, changes, _ in _changes(portion, refits, pool)
    ]
    if not blocks:
        return None
    targets, groups, present, changes = map(np.concatenate, zip(*blocks, strict=True))
    used = np.flatnonzero(present)
    targets, ids = targets[used], numbers[groups[used]]
    ours, theirs = _twins(targets, ids, bases)
    order = np.argsort(targets[ours], kind="stable")
    ours, theirs = ours[order], theirs[order]
    starts = np.flatnonzero(np.diff(targets[ours], prepend=-1))
    products = changes[used[ours]] - mean_change[targets[ours]]
    products *= changes[used[theirs]] - mean_change[targets[theirs]]
    return (
        targets[ours[starts]],
        np.diff(starts, append=len(ours)),
        np.add.reduceat(products, starts),
    )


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
        With several jobs: gives the estimates from what each job solves for. Only `Gaps`
        allows a shortcut.
    joint
        How many first columns need their `covariance`. Only for a single target.
    groups
        Each target's number of groups, if those that change nothing have no sums of their own.

    Attributes
    ----------
    se, df
        Standard errors, and their degrees of freedom by Satterthwaite's rule.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        samples: Samples,
        summed: Sequence[Summed],
        full: Floats,
        *,
        scale: Floats | float = 1.0,
        combine: Gaps | Callable[..., Floats] | None = None,
        joint: int = 0,
        groups: Floats | None = None,
    ) -> None:
        self._samples, self._scale = samples, np.broadcast_to(scale, full.shape)
        outside = []
        for job, _, parts in summed:
            others = outside_each(job, list(parts.values()), None)
            outside.append(dict(zip(parts, others, strict=True)))
        jobs, sums = [each.job for each in summed], [each.sums for each in summed]
        padded = _padded(full), _padded(self._scale)
        self._refits = _Refits(jobs, sums, outside, combine, *padded, joint)
        found = _added(samples.each_portion(_replicates, self._refits).values(), self._refits)

        number, powers = np.zeros(len(full)), np.zeros((len(POWERS), *full.shape))
        number[found.targets] = found.number
        powers[:, found.targets] = found.powers[..., : full.shape[1]].transpose(1, 0, 2)
        number = number if groups is None else groups
        self._n = n = np.where(number > 1, number, np.nan)[:, None]
        self._first, second, fourth = powers
        self._products = found.products[:joint, :joint]

        # Rounding can leave the variance of a constant just under zero.
        variance = np.maximum(second - self._first**2 / n, 0.0) * (n - 1) / n
        self.se = np.sqrt(variance) / self._scale
        df = 2 * second**2 / (fourth - second**2 / n)
        self.df = np.where(np.isnan(self.se), np.nan, np.where((df > 0) & (df < n - 1), df, n - 1))

    @np.errstate(all="ignore")
    def covariance(self) -> Floats:
        """Of the first `joint` estimates of the only target."""
        size, n = len(self._products), self._n[0, 0]
        first, scale = self._first[0, :size], self._scale[0, :size]
        upper = (self._products - np.outer(first, first) / n) * ((n - 1) / n)
        upper = upper / scale[:, None] / scale
        return np.asarray(np.triu(upper) + np.triu(upper, 1).T)

    @np.errstate(all="ignore")
    def with_bases(self, bases: Ints) -> tuple[Floats, Floats]:
        """How many groups each target shares with its base, and their estimates' covariances.

        A target without a base has -1. All of a group's by-groups are in one shard. Only the
        first job is solved, so the estimates that `combine` changes are of no use here.
        """
        jobs, _, outside, *_ = self._refits
        task = (
            self._refits._replace(jobs=jobs[:1], outside=outside[:1], combine=None),
            bases,
            _padded(self._first / self._n),
        )
        shared, products = np.zeros(len(bases)), np.zeros_like(self._first)
        for found in filter(None, self._samples.each_portion(_overlap, task).values()):
            targets, count, sums = found
            shared[targets] += count
            products[targets] += sums[:, : products.shape[1]]
        factors = np.sqrt((self._n - 1) / self._n) / self._scale
        return shared, products * factors * factors[bases]
