"""Leaving out a group that several targets share changes them all, so their estimates covary.

All of a group's by-groups and outcomes lie in one shard, where its changes are set side by side.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Floats, Ints
from .._base.threads import Pool
from .._compiled.kernels.replicates import place_changes
from .._compiled.reduction.sums import GroupSums, Portion, as_bounds
from .._data.grouping.index import KeyIndex
from .replicates import Refits, Replicates, added, products_of, tasks_for

_WINDOW_NUMBERS = 1 << 19  # About so many changes are set side by side at a time.


class Columns(NamedTuple):
    """The columns of the matrix that has a row for each group: the estimates, and then markers.

    A marker is 1 for the groups that a sample has. It lets each column be centred afterwards.
    """

    places: Ints  # Shaped (targets, estimates): each one's column, or -1 if it is not wanted.
    markers: Ints  # Each target's.
    as_root: bool  # Whether to find R of the matrix's QR decomposition, and not its products.

    @property
    def width(self) -> int:
        """How many there are."""
        return int(self.markers.max()) + 1


class _Held(NamedTuple):
    """A block's changes, until all the windows that it reaches into are full."""

    changes: GroupSums
    numbers: Ints  # Of each row's group or cluster. They increase within a target.
    last: int


def _root(matrix: Floats) -> Any:
    return np.linalg.qr(matrix, mode="r")


def _window(held: Sequence[_Held], start: int, stop: int, columns: Columns) -> tuple[Ints, Floats]:
    """The columns in which the groups with some numbers have anything, and their products."""
    targets = np.concatenate([each.changes.targets for each in held])
    used = np.union1d(columns.places[targets], columns.markers[targets])
    used = used[used >= 0]
    position = np.full(columns.width + 1, -1)  # The place -1 stays -1.
    position[used] = np.arange(len(used))
    matrix = np.zeros((stop - start, (len(used) + 7) // 8 * 8 | 8))  # No power of 2, for the cache.
    for (targets, bounds, changes, present, _), numbers, _ in held:
        places = position[columns.places[targets]], position[columns.markers[targets]]
        place_changes(changes, present, as_bounds(bounds), numbers, start, *places, matrix)
    if columns.as_root:
        return used, _root(np.nan_to_num(matrix[:, : len(used)], posinf=0, neginf=0))
    return used, products_of(matrix, np.array([0, len(matrix)]), len(used))[0]


def joined(columns: Columns, parts: Iterator[tuple[Ints, Floats]]) -> Floats:
    """The upper triangle of the products, or the root, from those of some rows and columns."""
    whole = np.zeros((0 if columns.as_root else columns.width, columns.width))
    for used, part in parts:
        if columns.as_root:
            rows = np.zeros((len(part), columns.width))
            rows[:, used] = part
            whole = _root(np.vstack([whole, rows]))
        elif len(used) == columns.width:
            whole += part
        else:
            whole[np.ix_(used, used)] += part
    return whole


def leave_out_jointly(
    portions: Sequence[Portion], argument: tuple[Refits, Columns], pool: Pool
) -> tuple[Replicates, Floats]:
    """The sums over a shard's replicates, and `joined` of its matrix.

    Groups have one order in all samples. So tasks are run in that order, and only a window of
    the matrix is held at a time.
    """
    (refits, columns), ids, sums = argument, portions[0].group_ids, list[Replicates]()
    count = portions[0].cells.offsets[-1][-1]
    numbers = np.arange(count) if ids is None else ids[0].view(np.int64)
    tasks = [task for portion in portions for task in tasks_for(portion, refits, pool, keeps=True)]
    # A task of several samples may start again from the first group.
    lowest = [int(numbers[task.groups].min()) for task in tasks]
    order = np.argsort(lowest, kind="stable").tolist()
    limits = [*sorted(lowest)[1:], np.inf]  # After a task, all groups below its limit are done.
    end, rows = int(numbers.max()) + 1, max(_WINDOW_NUMBERS // columns.width, 1024)

    def windows() -> Iterator[tuple[list[_Held], int, int]]:
        held, start = list[_Held](), 0
        for blocks, limit in zip(pool.map(lambda i: tasks[i].run(), order), limits, strict=False):
            for replicates, changes in blocks:
                sums.append(replicates)
                if changes is not None and len(changes.groups):
                    of_rows = np.where(
                        changes.present, numbers.take(changes.groups, mode="clip"), -1
                    )
                    held.append(_Held(changes, of_rows, int(of_rows.max())))
            while start < end and (stop := min(start + rows, end)) <= limit:
                if held:
                    yield held[:], start, stop
                held, start = [each for each in held if each.last >= stop], stop

    with np.errstate(all="ignore"):
        matrix = joined(columns, pool.map(lambda window: _window(*window, columns), windows()))
    return added(sums, refits), matrix


def _twins(targets: Ints, ids: Ints, bases: Ints) -> tuple[Ints, Ints]:
    """Of groups with these targets and ids: those that the base has too, and the base's own."""
    width = ids.max(initial=0) + 1
    keys, wanted = targets * width + ids, bases[targets] * width + ids
    order = np.argsort(keys)
    twins = order.take(np.searchsorted(keys, wanted, sorter=order), mode="clip")
    found = np.flatnonzero(keys[twins] == wanted)
    return found, twins[found]


class Overlap(NamedTuple):
    """Sums over the groups that some targets share with their bases, of squared deviations."""

    targets: Ints
    groups: Ints
    squares: Floats  # Shaped (3, targets, estimates): its own, its base's, and their difference's.


@np.errstate(all="ignore")
def overlap_with_bases(
    portion: Portion, argument: tuple[Refits, Ints, Floats, Floats], pool: Pool
) -> Overlap | None:
    """A deviation is a change less the target's mean change, times the target's factor."""
    refits, bases, means, factors = argument
    assert portion.group_ids is not None
    index = KeyIndex(1)
    numbers = index.number([portion.group_ids])
    if index.count == len(numbers if portion.clusters is None else portion.clusters[1:]):
        return None
    done = pool.map(lambda task: task.run(), tasks_for(portion, refits, pool, keeps=True))
    rows = []
    for own in filter(None, (block.changes for blocks in done for block in blocks)):
        targets = np.repeat(own.targets, np.diff(own.bounds))[own.present]
        deviations = (own.sums[own.present, : means.shape[1]] - means[targets]) * factors[targets]
        rows.append((targets, numbers[own.groups[own.present]], deviations))
    if not rows:
        return None
    targets, ids, deviations = map(np.concatenate, zip(*rows, strict=True))
    del rows
    ours, theirs = _twins(targets, ids, bases)
    order = np.argsort(targets[ours], kind="stable")
    ours, theirs = ours[order], theirs[order]
    starts = np.flatnonzero(np.diff(targets[ours], prepend=-1))
    squares = np.empty((3, len(starts), means.shape[1]))
    for column, values in enumerate(deviations.T):
        own, base = values[ours], values[theirs]
        squares[..., column] = [np.add.reduceat(x * x, starts) for x in (own, base, own - base)]
    return Overlap(targets[ours[starts]], np.diff(starts, append=len(ours)), squares)
