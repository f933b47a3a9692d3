"""The mergeable sums of every wave of a sample, and the replicates that they give."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ..._base.arrays import Floats, Ints, aligned
from ..._compiled.reduction import sums as plain
from ..._compiled.reduction.sums import Groups, GroupSums, PlainSums, Totals
from ..._engines.timeline import cuts_of
from ..._pipeline.in_time import remembered
from .cumulants import ONE, PERSONS, SQUARED
from .kernels import TILE, sum_cells
from .sweep import FIELDS, Replicates, Solver, solve_waves, solve_without_each
from .windows import FOR_CHECK, FOR_MOMENTS, Windows

ROWS_USED, GROUPS_USED = -2, -1  # A sample's first wave has these counts after its windows' sums.
# A block has `BLOCK_GROUPS` times so many rows. For the jackknife it must stay in the cache.
_ROWS_A_GROUP, _FOR_JACKKNIFE = 128, 16
_ROWS_A_WAVE = 32  # But it has at least so many, lest its totals be larger than its rows.


def _scratch(*shape: int) -> Floats:
    return aligned((prod(shape), TILE)).reshape(*shape, TILE)


@dataclass(frozen=True)
class ShockSums(PlainSums):
    """Each wave of each sample is a target of the sums. Those of the jackknife are the results."""

    windows: Windows
    order: int
    known: dict[Hashable, Totals] | None  # For a jackknife, and then see `remembered`.
    swept: tuple[int, ...] = FOR_MOMENTS  # The windows that are solved.
    results: Ints | None = None  # Each wave's result, or -1, unless a sample's waves are pooled.
    dense: bool = False  # Whether a unit has a replicate even of results that it does not change.

    @property
    def width(self) -> int:  # type: ignore[override]
        """See `PlainSums`."""
        return int(self.windows.ends.shape[1]) * self.windows.sums + 2

    def target_count(self, samples: int) -> int:
        """See `Sums`."""
        return len(self.windows.ends)

    def cuts(self, groups: Groups) -> Sequence[int]:
        """See `PlainSums`."""
        waves = len(self.windows.ends[self.windows.waves.of(groups.sample)])
        rows = (_ROWS_A_GROUP if self.known is None else _FOR_JACKKNIFE) * plain.BLOCK_GROUPS
        return cuts_of(groups, max(rows, _ROWS_A_WAVE * waves)) if waves else ()

    def group_sums(self, groups: Groups) -> GroupSums:
        """Neither the totals nor the replicates need them."""
        raise NotImplementedError

    @remembered
    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        windows = self.windows
        tile = windows.tile(groups, range(windows.ends.shape[1]))
        sums, used = np.zeros((*tile.ends.shape[:2], windows.sums)), np.zeros(len(tile.weights))
        sum_cells(tile, 0, len(used), sums, used)
        sums = np.hstack([sums.reshape(len(sums), -1), np.zeros((len(sums), 2))])
        if len(used) >= len(tile.groups):
            used = np.add.reduceat(used, tile.groups[:-1])
        sums[0, ROWS_USED], sums[0, GROUPS_USED] = used.sum(), np.count_nonzero(used > 0)
        return Totals(np.r_[windows.waves.of(groups.sample)], sums)

    def by_window(self, sums: Floats) -> Floats:
        """Some waves' sums, as (waves, windows, the sums of `cumulants`)."""
        return sums[:, :ROWS_USED].reshape(len(sums), -1, self.windows.sums)

    def persons(self, sums: Floats) -> Floats:
        """How many have each window of each wave."""
        return self.by_window(sums)[..., PERSONS if self.windows.sums > SQUARED else ONE]

    def _solver(self, sums: Floats, waves: Ints | slice, share: float = 1.0) -> Solver:
        totals, solved = self.by_window(sums).take(self.swept, axis=1), _scratch(4, FIELDS)
        return Solver(totals, share, self.windows.spans[waves], self.order, solved, np.zeros(TILE))

    def solve(self, sums: Floats, targets: Ints | slice) -> Floats:
        """What adds up over waves: (waves, shocks, the fields of `sweep`)."""
        solver, by_wave = self._solver(sums, targets), np.empty((len(sums), 2, FIELDS))
        solve_waves(_scratch(*solver.totals.shape[1:]), solver, by_wave)
        return by_wave

    def sweep(
        self, groups: Groups, starts: Ints, totals: Floats, room: Ints, share: float = 1.0
    ) -> Replicates:
        """Leave out each run of groups between `starts`, with `room` for each result's rows."""
        tile, own = self.windows.tile(groups, self.swept), self.windows.waves.of(groups.sample)
        units = tile.groups[starts - groups.start]
        solver, around = self._solver(totals, own, share), np.zeros((0, 0, 2, FIELDS))
        if self.results is None:
            full, around = self.solve(totals, own), np.zeros((2, len(totals) + 2, 2, FIELDS))
            around[0, 1:-1], around[1, :-2] = full.cumsum(axis=0), full[::-1].cumsum(axis=0)[::-1]
            around[0, -1] = around[0, -2]
        width = 4 if self.swept == FOR_CHECK else 20  # Whole lanes.
        room = room + (room > 0)  # One row is spare.
        names = np.where(tile.cells[units[1:]] > tile.cells[units[:-1]], starts[:-1], -1)
        found = Replicates(
            aligned((room.sum(), width), np.empty),
            np.full(room.sum(), -1),
            np.where(room > 0, room.cumsum() - room, -1),
            np.zeros(len(units) - 1),
            np.zeros((len(totals), 2)),
            np.zeros_like(solver.totals),
            _scratch(2, FIELDS),
            _scratch(width),
            np.zeros(TILE, np.int64),
            names,
        )
        solve_without_each(
            tile, units, solver, around, self.dense, np.zeros(len(tile.weights)), found
        )
        return found

    def replicates(self, groups: Groups, outside: Totals) -> GroupSums:
        """See `PlainSums`. A unit that is nearly all of some sum is not subtracted from it."""
        inside, starts = self.block_totals(groups), groups.replicates
        results, room = np.array([groups.sample]), np.array([len(starts) - 1])
        if self.results is not None:
            results, persons = self.results[inside.targets], self.persons(inside.sums)[:, :2].sum(1)
            room = (results >= 0) * (room if self.dense else persons.astype(int).clip(max=room))
        found = self.sweep(groups, starts, outside.sums + inside.sums, room)
        for unit in np.flatnonzero(found.unsafe).tolist():
            start, stop = starts[unit : unit + 2].tolist()
            around = groups._replace(stop=start), groups._replace(start=stop)
            others = outside.sums + sum(self.block_totals(some).sums for some in around)
            alone = groups._replace(start=start, stop=stop), starts[unit : unit + 2]
            again = self.sweep(*alone, others, room.clip(max=1), share=0.0)
            found.rows[found.owners == start] = again.rows[again.owners == start]
        bounds = np.append(0, (room[room > 0] + 1).cumsum())
        return GroupSums(results[room > 0], bounds, found.rows, found.owners >= 0, found.owners)


class GroupCounts(ShockSums):
    """In place of the sums, the number of outermost groups that have each shock's window."""

    width = 2

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        waves, room = (
            np.r_[self.windows.waves.of(groups.sample)],
            np.array([groups.stop - groups.start]),
        )
        no_sums = np.zeros((len(waves), super().width))
        return Totals(
            waves,
            self.sweep(groups, np.arange(groups.start, groups.stop + 1), no_sums, room).counts,
        )
