"""The mergeable sums of every wave of a sample, and the moments that they give."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from math import nan

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, aligned, read_only
from ..._compiled.compiler.bytecode import Program, assemble
from ..._compiled.compiler.tracing import Number, Trace, if_positive, maximum
from ..._compiled.kernels.lanes import WIDTH, whole_lanes
from ..._compiled.reduction import sums as plain
from ..._compiled.reduction.jobs import Values
from ..._compiled.reduction.sums import Groups, Totals
from ..._engines.timeline import cuts_of
from ..._inference.statistics import STATISTICS, Estimates
from ..lags.waves import Waves
from . import SHOCKS, kernels
from .cumulants import CANCELLED, KAPPA4, MU2, MU3, SOLVED, SQUARE, TERMS, WEIGHT
from .kernels import FIRST_POWER, PERMANENT, POWERS, TRANSITORY, A, B
from .sweep import Lanes, WaveSums
from .windows import Windows

# The ICC has no meaning for shocks.
SHOCK_STATISTICS = tuple(name for name, row in STATISTICS.items() if row.formula and name != "icc")
# The transitory shock's a and b are alike, so a second lane has them swapped. The last is spare.
_SHOCK_IN_LANE, _SWAPPED = [PERMANENT, TRANSITORY, TRANSITORY, PERMANENT], 2
# A block has `BLOCK_GROUPS` times so many rows. For the jackknife it must stay in the cache.
_ROWS_A_GROUP, _FOR_JACKKNIFE = 128, 16
_ROWS_A_WAVE = 32  # But it has at least so many, lest its totals be larger than its rows.
_TILE_CELLS, _TILE_PLACES = 120, 1 << 14


def _scratch(waves: int, layers: int) -> tuple[kernels.Tile, Floats, Numbers, Ints]:
    """An empty tile, and what else `sum_windows` needs to fill it."""
    cells = min(whole_lanes(_TILE_PLACES // waves + 1), _TILE_CELLS)
    values, marks = aligned((waves, cells)), aligned((waves, cells))
    values[:] = np.nan
    tile = values, marks, np.ones((layers, cells)), np.empty(cells)
    return tile, values.ravel(), np.empty(values.size, np.uint32), np.empty(cells, np.int64)


@cache
def _places(layers: int) -> Ints:
    """For each sum of `cumulants` and each lane, its place in a wave's row."""
    sums = [(0, term) for term in TERMS]
    if layers > 1:
        sums = [(layer, term) for layer in (1, 2) for term in TERMS] + [(0, ""), (3, ""), (4, "")]
    places = []
    for layer, term in sums:
        for lane, shock in enumerate(_SHOCK_IN_LANE):
            a, b = map(term.count, "ba" if lane == _SWAPPED else "ab")
            places.append(FIRST_POWER + (shock * layers + layer) * POWERS + WIDTH * b + a)
    return np.array(places)


@cache
def _statistics(order: int, names: tuple[str, ...]) -> Program:
    """From a row of `solve_waves`, or a sum of such rows, to each of `names` for each shock."""
    trace = Trace()

    def moment(at: int, shock: int, needs: int) -> Number:
        total: Number = trace.read(at + shock)
        if shock == TRANSITORY and at in (MU3, KAPPA4):
            total = (total + trace.read(at + _SWAPPED)) * 0.5
        return total * (1.0 / trace.read(WEIGHT + shock) if needs <= order else nan)

    variances, shocks = [moment(MU2, shock, 2) for shock in (PERMANENT, TRANSITORY)], []
    total = variances[PERMANENT] + variances[TRANSITORY]
    rounding = maximum(maximum(0.0, total), -total) * 1e-13
    for shock, mu2 in enumerate(variances):
        mu3, kappa4 = moment(MU3, shock, 3), moment(KAPPA4, shock, 4)
        mu4, positive = kappa4 + moment(SQUARE, shock, 4) * 3.0, if_positive(mu2 - rounding, mu2)
        estimates = Estimates(mu2, mu3, mu4, kappa4, positive, total, nan)
        found = {name: row.formula(estimates) for name, row in STATISTICS.items() if row.formula}
        shocks.append(found | {"positive_mu2": positive})
    outputs = [shock[name] for name in names for shock in shocks]
    return assemble(trace, outputs, {at: at for at in range(SOLVED)}, SOLVED)


@dataclass(frozen=True)
class ShockSums(WaveSums):
    """The sums of `kernels.sum_windows`."""

    windows: Windows
    order: int
    layers: int  # 5 with sampling weights, for their powers 0 to 4, and otherwise 1.
    for_jackknife: bool
    results: Ints | None = None
    dense: bool = False
    # The totals of the blocks that this process has summed, which the jackknife needs again.
    known: dict[Hashable, Totals] = field(default_factory=dict)

    @property
    def width(self) -> int:  # type: ignore[override]
        """See `PlainSums`."""
        return FIRST_POWER + len(SHOCKS) * self.layers * POWERS

    @property
    def waves(self) -> Waves:  # type: ignore[override]
        """See `WaveSums`."""
        return self.windows.waves

    @cached_property
    def lanes(self) -> Lanes:  # type: ignore[override]
        """See `WaveSums`."""
        ends, centres, spans = (table.take(_SHOCK_IN_LANE, axis=1) for table in self.windows[1:])
        ends[:, _SWAPPED] = np.roll(ends[:, _SWAPPED], 2, axis=-1)
        centres[:, _SWAPPED] = np.roll(centres[:, _SWAPPED], 1, axis=-1)
        return Lanes(ends, np.hstack([centres[..., A], centres[..., B]]), spans)

    def in_lanes(self, sums: Floats) -> Floats:
        """See `WaveSums`."""
        return sums.take(_places(self.layers), axis=1)

    def cuts(self, groups: Groups) -> Sequence[int]:
        """See `PlainSums`."""
        waves = len(self.waves.times[self.waves.of(groups.sample)])
        rows = (_FOR_JACKKNIFE if self.for_jackknife else _ROWS_A_GROUP) * plain.BLOCK_GROUPS
        return cuts_of(groups, max(rows, _ROWS_A_WAVE * waves)) if waves else ()

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        if (key := (groups.portion.name, groups.start, groups.stop)) in self.known:
            return self.known[key]
        own, (series, wave_at, first) = self.waves.of(groups.sample), self.waves.series(groups)
        ends, centres = read_only(self.windows.ends[own]), read_only(self.windows.centres[own])
        sums, scratch = aligned((len(ends), self.width)), _scratch(len(ends), self.layers)
        kernels.sum_windows(*series, wave_at, first, ends, centres, *scratch, sums)
        self.known[key] = totals = Totals(np.arange(own.start, own.stop), sums)
        return totals

    def room(self, groups: Groups, sums: Floats) -> Ints:
        """See `WaveSums`."""
        if self.results is None:
            return super().room(groups, sums)
        persons = self.total(sums, "").sum(axis=1).astype(np.int64)
        is_shown = self.results[self.waves.of(groups.sample)] >= 0
        return np.where(is_shown, persons.clip(max=len(groups.replicates) - 1), 0)

    def total(self, sums: Floats, term: str, weight_power: int = 0) -> Floats:
        """The sum of a product such as "aab", times a power of the weight, as (waves, shocks)."""
        at = FIRST_POWER + WIDTH * term.count("b") + term.count("a")
        return sums[:, at + POWERS * min(weight_power, self.layers - 1) :: self.layers * POWERS]

    def by_wave(self, sums: Floats) -> Floats:
        """What adds up over waves: a row of `solve_waves`, and then three columns of shocks.

        They are the persons, and the weighted sums of two variances: the average of those of a and
        b, and that of the estimate if a and b are independent.
        """
        w, w2 = self.total(sums, "", 1), self.total(sums, "", 2)
        pairs = np.where(w * w - w2 > CANCELLED * w * w, w * w - w2, np.nan)
        of_a, of_b = (
            np.maximum(w * self.total(sums, x + x, 1) - self.total(sums, x, 1) ** 2, 0) / pairs
            for x in "ab"
        )
        more = np.hstack([persons := self.total(sums, ""), w * (of_a + of_b) / 2, of_a * of_b * w2])
        enough = np.tile(persons >= self.order, 3)
        return np.hstack([self.solved(self.in_lanes(sums)), np.where(enough, more, 0.0)])

    def values(self, rows: Floats) -> Values:
        """The estimates for one unit of time, from rows of `by_wave` or their sums."""
        names, weight = (*SHOCK_STATISTICS, "positive_mu2"), rows[:, WEIGHT : WEIGHT + len(SHOCKS)]
        found = _statistics(self.order, names)(rows[:, :SOLVED].copy(), np.zeros((1, 1)))
        values = {name: found[:, 2 * i : 2 * i + 2] for i, name in enumerate(names)}
        count, raw, null = np.hsplit(rows[:, SOLVED:], 3)
        return values | {
            "count": count,
            "raw_variance": raw / weight,
            "null_se": null**0.5 / weight,
        }

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """Each of `SHOCK_STATISTICS` for each shock."""
        return _statistics(self.order, SHOCK_STATISTICS)(sums, np.zeros((1, 1)))


class GroupCounts(ShockSums):
    """In place of the sums, the number of outermost groups that have each window."""

    width = WIDTH

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        own = self.waves.of(groups.sample)
        no_sums = np.zeros((own.stop - own.start, super().width))
        return Totals(
            np.arange(own.start, own.stop), self.sweep(groups, groups.cell_bounds, no_sums).counts
        )
