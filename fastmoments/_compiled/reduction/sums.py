"""Mergeable sums over outermost groups: all that the engines and the jackknife know of an analysis.

One row of sums is solved for one *target*. That is usually a sample, but may be a part of one,
such as a lag. `jobs.Job` makes its sums from traced formulas. `PlainSums` is for sums that an
analysis makes itself, and that merge by adding.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers, Words, read_only
from ..._base.arrow import from_numpy
from ..._base.threads import Pool
from ..kernels.cell_sums import COUNT
from ..kernels.replicates import add_all_but_each, add_runs
from .nested import Nested, TimedRows

BLOCK_GROUPS = 4096  # Outermost groups in a block of plain sums, unless an analysis says otherwise.


def as_bounds(offsets: Numbers | Sequence[int]) -> Ints:
    """Offsets of the one type that the kernels are compiled for."""
    return read_only(np.ascontiguousarray(offsets, dtype=np.int64))


class Portion(NamedTuple):
    """One outcome in one shard, as CSR arrays."""

    samples: Ints  # The number that each of its samples has among all samples.
    cells: Nested
    timed: TimedRows | None = None  # If the model has a time.
    group_ids: Words | None = None  # See `Shard.outermost`.
    name: tuple[int, ...] = ()  # No other portion has it.
    clusters: Ints | None = None  # With `cluster`, the bounds of the clusters among the groups.
    # The ids of the groups at some positions, and those of their clusters if there are any.
    ids: Callable[[Ints], pa.Array] = from_numpy
    left_out_ids: Callable[[Ints], pa.Array] = from_numpy

    def by_sample(self) -> Iterator[Groups]:
        """All outermost groups of each sample."""
        bounds = pairwise(self.cells.offsets[-1].tolist())
        for sample, (start, stop) in zip(self.samples.tolist(), bounds, strict=True):
            yield Groups(self, sample, start, stop)


class Groups(NamedTuple):
    """Consecutive outermost groups of one sample, by their positions in a portion."""

    portion: Portion
    sample: int
    start: int
    stop: int

    @property
    def unit_bounds(self) -> list[Ints]:
        """For each level, outermost first: the bounds of its units among the cells."""
        levels = [np.arange(self.start, self.stop + 1)]
        for offsets in self.portion.cells.offsets[-2:0:-1]:
            levels = [offsets[bounds] for bounds in levels]
            levels.append(np.arange(levels[0][0], levels[0][-1] + 1))
        return levels

    @property
    def cell_bounds(self) -> Ints:
        """The cell at which each group starts, and then where the last one ends."""
        return self.unit_bounds[0]

    @property
    def replicates(self) -> Ints:
        """The bounds of what the jackknife leaves out at once: each group, or each cluster."""
        if (clusters := self.portion.clusters) is None:
            return np.arange(self.start, self.stop + 1)
        inner = clusters[slice(*np.searchsorted(clusters, [self.start + 1, self.stop]))]
        return np.concatenate([[self.start], inner, [self.stop]])

    @property
    def replicate_cells(self) -> Ints:
        """The same bounds, among the cells."""
        if self.portion.clusters is None:
            return self.cell_bounds
        return self.cell_bounds[self.replicates - self.start]

    def cut(self, starts: Sequence[int]) -> list[Groups]:
        """The blocks that start at some positions."""
        return [self._replace(start=a, stop=b) for a, b in pairwise([*starts, self.stop])]

    @property
    def weights(self) -> Floats:
        """Each group's sampling weight. A group with a weight of 0 is not in the sample."""
        weights = self.portion.cells.weights
        if weights is None:
            return np.ones(self.stop - self.start)
        return np.nan_to_num(weights[self.start : self.stop])

    @property
    def cell_sizes(self) -> Floats:
        """The rows in each cell of these groups."""
        bounds, cells = self.cell_bounds, self.portion.cells.cells
        assert cells is not None
        in_sample = np.repeat(self.weights > 0, np.diff(bounds))
        return np.where(in_sample, cells[bounds[0] : bounds[-1], COUNT], 0.0)

    def group_sums(self, sums: Floats, present: Numbers) -> GroupSums:
        """Label a row of sums for each group, all of which count toward the sample."""
        bounds, groups = np.array([0, len(sums)]), np.arange(self.start, self.stop)
        return GroupSums(np.array([self.sample]), bounds, sums, present, groups)


class Totals(NamedTuple):
    """Sums, and the target of each. No target occurs twice."""

    targets: Ints
    sums: Floats


class GroupSums(NamedTuple):
    """The sums of single groups. Those from `bounds[i]` to `bounds[i + 1]` are for `targets[i]`."""

    targets: Ints
    bounds: Ints
    sums: Floats
    present: Numbers  # False for a group without rows, which the jackknife passes over.
    groups: Ints  # Each one's position in its portion.


class SummedBlock(NamedTuple):
    """Groups that the jackknife handles at once: their totals, and how to get their own sums."""

    totals: Totals
    group_sums: Callable[[], GroupSums]
    groups: slice  # Their positions in the portion.
    replicates: Callable[[Totals], GroupSums] | None = None  # See `PlainSums.replicates`.


class Sums(Protocol):
    """What is to be summed and how it is solved, in a form that pickles."""

    def target_count(self, samples: int) -> int:
        """How many targets there are, in so many samples."""

    def totals(self, portion: Portion, pool: Pool) -> Totals:
        """The sums over a portion's groups."""

    def blocks(self, portion: Portion, pool: Pool) -> list[SummedBlock]:
        """A portion's groups, cut by the data alone."""

    def empty(self, count: int) -> Floats:
        """Sums over no groups, for some number of targets."""

    def merge(self, sums: Floats, bounds: Ints) -> Floats:
        """Merge each run of sums between `bounds`."""

    def all_but_each(self, sums: Floats, bounds: Ints, outside: Floats) -> Floats:
        """For each of `sums`, the rest of its run, merged with that run's sums in `outside`.

        What comes before is added to what comes after. Subtracting a wild group from the
        total would leave no digits of the others.
        """

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """A row of estimates for each row of sums. A single target stands for all."""


def _in_runs(parts: Sequence[Totals]) -> tuple[Ints, Ints, Floats, Ints]:
    """The targets of some parts, the bounds of each one's run, the sums in runs, their order."""
    targets = np.concatenate([part.targets for part in parts])
    order = np.argsort(targets, kind="stable")
    bounds = np.flatnonzero(np.diff(targets[order], prepend=-1, append=-1))
    sums = np.concatenate([part.sums for part in parts])[order]
    return targets[order[bounds[:-1]]], bounds, sums, order


def merged(job: Sums, parts: Sequence[Totals]) -> Totals:
    """The totals of all parts, in order of target."""
    if not parts:
        return Totals(np.zeros(0, np.int64), job.empty(0))
    if len(parts) == 1 and (np.diff(parts[0].targets) > 0).all():
        return parts[0]
    targets, bounds, sums, _ = _in_runs(parts)
    return Totals(targets, sums if len(targets) == len(sums) else job.merge(sums, bounds))


def outside_each(job: Sums, parts: Sequence[Totals], beyond: Totals | None) -> list[Totals]:
    """For each part's targets, the sums over all other parts and over what lies `beyond` them."""
    if not parts or (len(parts) == 1 and beyond is None):
        return [Totals(part.targets, job.empty(len(part.targets))) for part in parts]
    targets, bounds, sums, order = _in_runs(parts)
    if beyond is None:
        further = job.empty(len(targets))
    else:
        positions = np.argsort(beyond.targets)
        further = beyond.sums[positions[np.searchsorted(beyond.targets[positions], targets)]]
    others = np.empty_like(sums)
    others[order] = job.all_but_each(sums, bounds, further)
    cuts = np.cumsum([len(part.targets) for part in parts])[:-1]
    pairs = zip(parts, np.split(others, cuts), strict=True)
    return [Totals(part.targets, outside) for part, outside in pairs]


def solved_without_each(job: Sums, own: GroupSums, outside: Floats) -> GroupSums:
    """The estimates without each of some sums, in their place. `outside` is by target."""
    rest = job.all_but_each(own.sums, own.bounds, outside)
    targets = own.targets if len(own.targets) == 1 else np.repeat(own.targets, np.diff(own.bounds))
    return own._replace(sums=job.solve(rest, targets))


class PlainSums(ABC):
    """Rows of `width` numbers that merge by adding, but for some last ones that are `maxima`.

    Sum powers about centres that all shards share, and that a wild group does not move.
    No maximum may be negative.
    """

    width: int
    maxima = 0

    @abstractmethod
    def group_sums(self, groups: Groups) -> GroupSums:
        """The sums of each group on its own."""

    @abstractmethod
    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """See `Sums`."""

    def cuts(self, groups: Groups) -> Sequence[int]:
        """The positions at which a sample's blocks start. With none, the sample is passed over."""
        return range(groups.start, groups.stop, BLOCK_GROUPS)

    def block_totals(self, groups: Groups) -> Totals:
        """The totals of `group_sums`. An analysis may know a quicker way to them."""
        own = self._left_out_sums(groups)
        return Totals(own.targets, self.merge(own.sums, own.bounds))

    def replicates(self, groups: Groups, outside: Totals) -> GroupSums:
        """The estimates without each of `groups.replicates`, from the sums `outside` the block.

        An analysis may know a quicker way to them, such as one sweep of each group's rows. It may
        then give them other targets than its sums have: those of the jackknife's `full`.
        """
        own, order = self._left_out_sums(groups), np.argsort(outside.targets)
        at = order[np.searchsorted(outside.targets, own.targets, sorter=order)]
        return solved_without_each(self, own, outside.sums[at])

    def _left_out_sums(self, groups: Groups) -> GroupSums:
        """The sums of each group, or of each cluster."""
        if groups.portion.clusters is None:
            return self.group_sums(groups)

        def by_key(keys: Ints, sums: Floats, present: Numbers) -> tuple[Ints, Floats, Numbers]:
            if (keys[1:] < keys[:-1]).any():
                order = np.argsort(keys, kind="stable")
                keys, sums, present = keys[order], sums[order], present[order]
            runs = np.flatnonzero(np.diff(keys, prepend=-1, append=-1))
            return (
                keys[runs[:-1]],
                self.merge(sums, runs),
                np.diff(np.append(0, present.cumsum())[runs]) > 0,
            )

        bounds, parts = groups.replicates, []
        first_of = np.repeat(bounds[:-1], np.diff(bounds))  # For each group, its cluster's first.
        cuts = self.cuts(groups)  # A large cluster is summed a block at a time.
        for own in map(self.group_sums, groups.cut(cuts) if len(cuts) > 2 else [groups]):
            keys = np.repeat(own.targets * groups.stop, np.diff(own.bounds))
            parts.append(by_key(keys + first_of[own.groups - groups.start], own.sums, own.present))
        keys, sums, present = (
            by_key(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
        )
        targets, starts = np.divmod(keys, groups.stop)
        runs = np.flatnonzero(np.diff(targets, prepend=-1, append=-1))
        return GroupSums(targets[runs[:-1]], runs, sums, present, starts)

    def target_count(self, samples: int) -> int:
        """One for each sample, unless an analysis says otherwise."""
        return samples

    def blocks(self, portion: Portion, pool: Pool) -> list[SummedBlock]:
        """See `Sums`."""
        blocks, clusters = list[Groups](), portion.clusters
        for groups in portion.by_sample():
            starts = self.cuts(groups)
            if clusters is not None:  # No cluster is cut in two.
                starts = np.unique(
                    clusters[np.searchsorted(clusters, starts, "right") - 1]
                ).tolist()
            blocks += groups.cut(starts)
        return [
            SummedBlock(
                totals,
                partial(self.group_sums, block),
                slice(block.start, block.stop),
                partial(self.replicates, block),
            )
            for totals, block in zip(pool.each(self.block_totals, blocks), blocks, strict=True)
        ]

    def totals(self, portion: Portion, pool: Pool) -> Totals:
        """See `Sums`."""
        return merged(self, [block.totals for block in self.blocks(portion, pool)])

    def empty(self, count: int) -> Floats:
        """See `Sums`."""
        return np.zeros((count, self.width))

    def merge(self, sums: Floats, bounds: Ints) -> Floats:
        """See `Sums`. No run is empty."""
        totals, sums = self.empty(len(bounds) - 1), np.require(sums, np.float64, ["C", "W"])
        add_runs(sums, as_bounds(bounds), self.width - self.maxima, totals)
        return totals

    def all_but_each(self, sums: Floats, bounds: Ints, outside: Floats) -> Floats:
        """See `Sums`."""
        rest, sums = np.empty((len(sums) + 1, self.width)), np.ascontiguousarray(sums, np.float64)
        add_all_but_each(sums, as_bounds(bounds), outside, self.width - self.maxima, rest)
        return rest[:-1]
