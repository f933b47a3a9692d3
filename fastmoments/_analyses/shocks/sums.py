"""The mergeable sums of every wave of a sample, and the moments that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, aligned, read_only
from ..._compiled.kernels.lanes import whole_lanes
from ..._compiled.reduction import sums as plain
from ..._compiled.reduction.jobs import Values
from ..._compiled.reduction.sums import Groups, GroupSums, PlainSums, Totals
from ..._engines.timeline import cuts_of
from ..._inference.statistics import FIRST_NINE
from ..._pipeline.levels import Levels
from . import SHOCKS, kernels
from .cumulants import Wave, wave_program
from .kernels import POWERS, ROWS
from .windows import Windows

# A block has `BLOCK_GROUPS` times so many rows, and for the jackknife times so many sums.
_ROWS_A_GROUP, _NUMBERS_A_GROUP = 128, 512
_FEWEST_GROUPS = 64
_TILE_CELLS, _TILE_PLACES = 120, 1 << 14


def _scratch(waves: int, layers: int) -> tuple[kernels.Tile, Floats, Numbers, Ints]:
    """An empty tile, and what else `sum_windows` needs to fill it."""
    cells = min(whole_lanes(_TILE_PLACES // waves + 1), _TILE_CELLS)
    values, marks = aligned((waves, cells)), aligned((waves, cells))
    values[:] = np.nan
    tile = values, marks, np.ones((layers, cells)), np.empty(cells)
    return tile, values.ravel(), np.empty(values.size, np.uint32), np.empty(cells, np.int64)


@dataclass(frozen=True)
class ShockSums(PlainSums):
    """A row holds all waves, since leaving a group out changes several at once."""

    windows: Windows
    order: int
    layers: int  # 5 with sampling weights, for their powers 0 to 4, and otherwise 1.
    each_time: bool = False
    solved: tuple[str, ...] = FIRST_NINE
    for_jackknife: bool = False  # Then a block is held group by group, and must be smaller.

    @property
    def width(self) -> int:  # type: ignore[override]
        """See `PlainSums`."""
        return (len(self.windows.waves.times) + 1) * len(SHOCKS) * self.layers * POWERS

    def cuts(self, groups: Groups) -> Sequence[int]:
        """See `PlainSums`."""
        cuts = cuts_of(groups, _ROWS_A_GROUP * plain.BLOCK_GROUPS)
        if not (cuts and self.for_jackknife):
            return cuts
        size = max(_NUMBERS_A_GROUP * plain.BLOCK_GROUPS // self.width, _FEWEST_GROUPS)
        return sorted({*cuts, *range(groups.start, groups.stop, size)})

    def _summed(self, groups: Groups, rows: int) -> Floats:
        waves, others, _, centres = self.windows
        series, wave_at, first = waves.series(groups)
        tables = wave_at, first, read_only(others[groups.sample]), read_only(centres[groups.sample])
        sums = aligned((rows, self.width))
        kernels.sum_windows(*series, *tables, *_scratch(len(waves.times), self.layers), sums)
        return sums

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        return Totals(np.array([groups.sample]), self._summed(groups, 1))

    def group_sums(self, groups: Groups) -> GroupSums:
        """See `PlainSums`."""
        sums = self._summed(groups, groups.stop - groups.start)
        return groups.group_sums(sums, present=self.counts(sums)[:, ROWS] > 0)

    def counts(self, sums: Floats) -> Floats:
        """The columns `ROWS`, `ROWS_USED` and `GROUPS_USED`."""
        return sums[:, -len(SHOCKS) * self.layers * POWERS :][:, :3]

    def powers(self, sums: Floats) -> Floats:
        """The unweighted sums, as (rows, waves, shocks, power of b, power of a)."""
        return sums.reshape(len(sums), -1, len(SHOCKS), self.layers, 4, 4)[:, :-1, :, 0]

    def waves(self, sums: Floats, highest: int) -> Wave:
        """Each wave's moments up to the `highest` order, as (rows, waves, shocks)."""
        by_wave = np.ascontiguousarray(sums).reshape(-1, len(SHOCKS) * self.layers * POWERS)
        found = wave_program(self.layers, self.order, highest)(by_wave, np.zeros((1, 1)))
        found = found.reshape(len(sums), -1, len(Wave._fields), len(SHOCKS))[:, :-1]
        return Wave(*np.moveaxis(found, 2, 0))

    def values(self, sums: Floats, targets: Ints) -> Values:
        """The estimates for one unit of time, as (rows, shocks), or (rows times waves, shocks)."""
        waves, spans = self.waves(sums, self.order), self.windows.spans[targets]
        # A wave counts by its weight times its span, and its cumulants are divided by the span.
        waves = waves._replace(weight=waves.weight * spans, square=waves.square / spans)
        if self.each_time:
            total = Wave(*(field.reshape(-1, len(SHOCKS)) for field in waves))
        else:
            total = Wave(*(np.einsum("rws->rs", field) for field in waves))
        weight = np.where(total.weight > 0, total.weight, np.nan)
        mu2, raw_variance = total.mu2 / weight, total.raw_variance / weight
        mu3, kappa4 = total.mu3 / weight, total.kappa4 / weight
        mu4 = kappa4 + 3 * total.square / weight
        return Levels.statistics_of(mu2, mu3, mu4, kappa4) | {
            "raw_variance": raw_variance,
            "null_se": np.sqrt(total.null_variance) / weight,
            "count": total.persons,
        }

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """Each of `solved` for each shock; with `each_time`, that for each wave in turn."""
        values = self.values(sums, targets)
        return np.hstack([values[name] for name in self.solved]).reshape(len(sums), -1)


@dataclass(frozen=True)
class GroupCounts(ShockSums):
    """In place of each sum, the number of outermost groups for which it is positive."""

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        counts = np.count_nonzero(self.group_sums(groups).sums > 0, axis=0)
        return Totals(np.array([groups.sample]), counts[None].astype(np.float64))
