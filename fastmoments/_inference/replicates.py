"""The jackknife's work on one portion: solve again without each group, and sum the changes.

A *replicate* is the estimate without one outermost group, or with `cluster` without one cluster.
The sums before it are merged with those after it, which loses no digits. A sample of many groups
takes a shortcut in machine code, and leaves to that way only the groups that it cannot do.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Floats, Ints, Numbers
from .._base.threads import Pool
from .._compiled.kernels.lanes import WIDE, WIDTH, whole_lanes
from .._compiled.kernels.merging import MEMBERS
from .._compiled.kernels.replicates import POWERS, add_products, sum_changes
from .._compiled.reduction.jobs import Job
from .._compiled.reduction.refitting import Refitter, refitter_for
from .._compiled.reduction.sums import (
    BLOCK_GROUPS,
    Groups,
    GroupSums,
    Portion,
    SummedBlock,
    Sums,
    Totals,
    as_bounds,
    outside_each,
    solved_without_each,
)
from .._engines.shards import Name

MANY_GROUPS = 20_000  # From so many in one sample of one portion, the shortcut is taken.
_CLUSTERED_GROUPS = 1 << 16  # About so many groups' clusters are one task.
_MAY_DOMINATE = 0.4  # A replicate with less of the squared changes cannot give half the variance.

# Given some rows' targets and the positions of their groups, what to add to their estimates.
Shift = Callable[[Portion, Ints, Ints], Floats]


class Refits(NamedTuple):
    """All that a portion needs to leave out each of its groups. See `Jackknife`."""

    jobs: Sequence[Sums]
    sums: Sequence[Floats]  # For each job: every target's sums.
    outside: Sequence[Mapping[Name, Totals]]  # For each job: the sums over all other portions.
    combine: Any  # A `Combine`, or None.
    shift: Shift | None
    full: Floats  # This and the next two have whole lanes.
    scale: Floats
    watched: Numbers | None
    paired: int  # The products of so many first columns are summed within each target.
    least_ratio: float  # See `Keep`.


class Outlier(NamedTuple):
    """The replicate that changes an estimate the most."""

    target: int
    column: int
    change: float  # Scaled.
    estimate: float
    id: Any  # Of the group or cluster that it leaves out.


class Replicates(NamedTuple):
    """Sums over replicates of the scaled changes, for some targets."""

    targets: Ints
    number: Floats  # (targets,)
    powers: Floats  # (targets, POWERS, columns)
    products: Floats  # (targets, paired, paired). Only the upper triangles count.
    outliers: list[Outlier]


class Block(NamedTuple):
    """What one task finds. The `sums` of `changes` are each replicate's scaled changes."""

    replicates: Replicates
    changes: GroupSums | None


class Task(NamedTuple):
    """The work for some groups."""

    groups: slice  # Their positions in the portion.
    run: Callable[[], list[Block]]


def padded(matrix: Numbers, filler: float = 0) -> Numbers:
    """A matrix whose rows are whole lanes."""
    if (missing := whole_lanes(matrix.shape[1]) - matrix.shape[1]) == 0:
        return np.ascontiguousarray(matrix)
    return np.hstack([matrix, np.full((len(matrix), missing), filler, matrix.dtype)])


def products_of(values: Floats, bounds: Ints, size: int) -> Floats:
    """X'X for each run of rows, of so many first columns. Only the upper triangles count."""
    if not size:
        return np.zeros((len(bounds) - 1, 0, 0))
    if values.shape[1] < WIDE:
        values = np.hstack([values, values])
    width = max(whole_lanes(size), WIDE)
    products = np.zeros((len(bounds) - 1, width, width))
    add_products(values, as_bounds(bounds), products.reshape(-1, width), np.empty((WIDE, WIDTH)))
    return products[:, :size, :size].swapaxes(1, 2)


def _run_sums(job: Job, portion: Portion, bounds: Ints) -> GroupSums:
    """The sums of each run of groups between some bounds, which is summed as a sample is."""
    data = portion.cells
    targets = portion.samples[np.searchsorted(data.offsets[-1], bounds[:-1], "right") - 1]
    cells = data._replace(offsets=[*data.offsets[:-1], bounds])
    sums = job.totals(portion._replace(samples=targets, cells=cells), Pool(1)).sums
    runs = np.flatnonzero(np.diff(targets, prepend=-1, append=-1))
    return GroupSums(
        targets[runs[:-1]], runs, sums, sums[..., MEMBERS].sum(axis=1) > 0, bounds[:-1]
    )


def _blocks_of(job: Sums, portion: Portion, pool: Pool) -> list[SummedBlock]:
    if portion.clusters is None or not isinstance(job, Job):
        return job.blocks(portion, pool)
    clusters = portion.clusters
    by_size = np.searchsorted(clusters, np.arange(0, clusters[-1], _CLUSTERED_GROUPS))
    cuts = np.union1d(by_size, [*range(0, len(clusters), BLOCK_GROUPS), len(clusters) - 1])

    def block(span: tuple[int, int]) -> SummedBlock:
        bounds = clusters[span[0] : span[1] + 1]
        of_samples = np.unique(portion.cells.offsets[-1].clip(bounds[0], bounds[-1]))
        targets, _, sums, _, _ = _run_sums(job, portion, of_samples)
        groups = slice(bounds[0], bounds[-1])
        return SummedBlock(Totals(targets, sums), partial(_run_sums, job, portion, bounds), groups)

    return pool.each(block, pairwise(cuts.tolist()))


class _Portion:
    """The ways to leave out one portion's groups."""

    def __init__(self, portion: Portion, refits: Refits) -> None:
        self._portion, self._refits, self._lock = portion, refits, Lock()
        self._blocks: list[tuple[tuple[SummedBlock, Totals], ...]] | None = None

    def exact_tasks(self, wanted: Numbers, pool: Pool) -> list[Task]:
        """For the groups at which a mask is true. All groups are summed at the first call."""
        with self._lock:
            if self._blocks is None:
                by_job = []
                for job, outside in zip(self._refits.jobs, self._refits.outside, strict=True):
                    blocks = _blocks_of(job, self._portion, pool)
                    beyond = outside[self._portion.name] if outside else None
                    others = outside_each(job, [block.totals for block in blocks], beyond)
                    by_job.append(zip(blocks, others, strict=True))
                self._blocks = list(zip(*by_job, strict=True))
        spans = ((blocks[0][0].groups, blocks) for blocks in self._blocks)
        return [
            Task(span, partial(self._exactly, blocks, None if wanted[span].all() else wanted))
            for span, blocks in spans
            if wanted[span].any()
        ]

    @np.errstate(all="ignore")  # What is not identified is NaN.
    def _exactly(
        self, blocks: Sequence[tuple[SummedBlock, Totals]], wanted: Numbers | None
    ) -> list[Block]:
        refits, solved = self._refits, []
        for job, (block, others) in zip(refits.jobs, blocks, strict=True):
            if block.replicates:
                own = block.replicates(others)
            else:
                own = solved_without_each(job, block.group_sums(), others.sums)
            solved.append(own.sums)
        present = own.present if wanted is None else own.present & wanted[own.groups]
        estimates = padded(refits.combine(*solved) if refits.combine else solved[0])
        own = own._replace(bounds=as_bounds(own.bounds), sums=estimates, present=present)
        if refits.shift:
            shifts = self._shifts(refits.shift, own)
            estimates[:, : shifts.shape[1]] += shifts
        return [Block(self._summed(own), own)]

    def _shifts(self, shift: Shift, own: GroupSums) -> Floats:
        """A cluster's is the sum of its groups'."""
        targets, clusters = np.repeat(own.targets, np.diff(own.bounds)), self._portion.clusters
        if clusters is None:
            return shift(self._portion, targets, own.groups)
        sizes = clusters[np.searchsorted(clusters, own.groups, "right")] - own.groups
        starts = np.cumsum(sizes) - sizes
        groups = np.arange(sizes.sum()) + np.repeat(own.groups - starts, sizes)
        return np.add.reduceat(shift(self._portion, np.repeat(targets, sizes), groups), starts)

    def _summed(self, own: GroupSums) -> Replicates:
        """Overwrite the replicates with their scaled changes, and sum those."""
        refits, (targets, bounds, values, present, groups) = self._refits, own
        full, scale, width = refits.full[targets], refits.scale[targets], values.shape[1]
        powers, farthest = np.zeros((2, len(targets), len(POWERS), width))
        number = np.zeros(len(targets))
        flat = powers.reshape(-1, width), number, farthest.reshape(-1, width)
        sum_changes(values, present, bounds, full, scale, *flat)
        products = products_of(values, bounds, refits.paired)
        outliers = []
        if refits.watched is not None:
            runs, columns = np.nonzero(refits.watched[targets] & (farthest[:, 0] > 0))
            rows, estimates = farthest[runs, 1, columns].astype(int), farthest[runs, 2, columns]
            found = targets[runs], columns, values[rows, columns], estimates, groups[rows]
            outliers = self._outliers(found, powers[runs, 1, columns])
        return Replicates(targets, number, powers, products, outliers)

    def _outliers(self, fields: Sequence[Numbers], squares: Floats) -> list[Outlier]:
        """Of some arrays as in `Outlier`, those that stand out from the sums of `squares`."""
        targets, columns, changes, estimates, groups = fields
        large = changes**2 > _MAY_DOMINATE * squares
        if least := self._refits.least_ratio:
            large &= abs(self._refits.full[targets, columns]) > least * abs(estimates)
        if not large.any():
            return []
        ids = self._portion.left_out_ids(groups[large]).to_pylist()
        return list(map(Outlier, *(field[large].tolist() for field in fields[:-1]), ids))

    @np.errstate(all="ignore")
    def by_machine_code(self, refitter: Refitter, block: Groups, keeps: bool) -> list[Block]:
        """Those of a block that the shortcut can do, and then any others."""
        refits, target = self._refits, np.array([block.sample])
        found = refitter.sum_changes(block, keeps)
        outliers = []
        if refits.watched is not None:
            columns = np.flatnonzero(refits.watched[block.sample])
            changes, groups = found.largest[columns], block.start + found.largest_at[columns]
            estimates = refits.full[target, columns] + changes / refits.scale[target, columns]
            fields = target.repeat(len(columns)), columns, changes, estimates, groups
            outliers = self._outliers(fields, found.powers[1, columns])
        number = np.array([found.counted.sum()], np.float64)
        sums = Replicates(target, number, found.powers[None], found.products[None], outliers)
        blocks = [Block(sums, block.group_sums(found.changes, found.counted) if keeps else None)]
        if found.left.any():
            left = np.zeros(self._portion.cells.offsets[-1][-1], bool)
            left[block.start : block.stop] = found.left
            blocks += (done for task in self.exact_tasks(left, Pool(1)) for done in task.run())
        return blocks


def _refitter(groups: Groups, refits: Refits) -> Refitter | None:
    """The shortcut for one sample, if there is one."""
    combine, sample = refits.combine, groups.sample
    jobs = [job for job in refits.jobs if isinstance(job, Job)]
    if len(jobs) < len(refits.jobs):
        return None
    totals = [sums[sample] for sums in refits.sums]
    full, scale = refits.full[sample], refits.scale[sample]
    return refitter_for(jobs, totals, combine, groups, full, scale, refits.paired)


def tasks_for(portion: Portion, refits: Refits, pool: Pool, keeps: bool = False) -> list[Task]:
    """Tasks that leave out each group or cluster. `keeps` says whether `changes` are wanted."""
    ways, bounds, tasks = _Portion(portion, refits), portion.cells.offsets[-1], []
    remaining = np.ones(bounds[-1], bool)
    if bounds[-1] >= MANY_GROUPS and portion.clusters is None and not refits.shift:
        for i in np.flatnonzero(np.diff(bounds) >= MANY_GROUPS).tolist():
            groups = Groups(portion, int(portion.samples[i]), int(bounds[i]), int(bounds[i + 1]))
            if refitter := _refitter(groups, refits):
                for block in refitter.blocks(keeps):
                    run = partial(ways.by_machine_code, refitter, block, keeps)
                    tasks.append(Task(slice(block.start, block.stop), run))
                    remaining[block.start : block.stop] = False
    return tasks + ways.exact_tasks(remaining, pool) if remaining.any() else tasks


@np.errstate(all="ignore")
def added(parts: Iterable[Replicates], refits: Refits) -> Replicates:
    """The sums of some parts, for the targets that have any."""
    (count, width), paired = refits.full.shape, refits.paired
    number, powers = np.zeros(count), np.zeros((count, len(POWERS), width))
    products, outliers = np.zeros((count, paired, paired)), []
    for part in parts:
        number[part.targets] += part.number
        powers[part.targets] += part.powers
        products[part.targets] += part.products
        outliers += part.outliers
    outliers = [o for o in outliers if o.change**2 > _MAY_DOMINATE * powers[o.target, 1, o.column]]
    targets = np.flatnonzero(number)
    if len(targets) < count:
        number, powers, products = number[targets], powers[targets], products[targets]
    return Replicates(targets, number, powers, products, outliers)


def leave_out_each_group(portion: Portion, refits: Refits, pool: Pool) -> Replicates:
    """The sums over one portion's replicates."""
    done = pool.map(lambda task: task.run(), tasks_for(portion, refits, pool), ahead=4)
    return added((block.replicates for blocks in done for block in blocks), refits)
