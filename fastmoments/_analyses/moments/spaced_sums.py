"""Leave-out under `serial_lags`: a cell's tuples are its spaced sets. All else is the same."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ..._base.arrays import Floats, aligned, read_only
from ..._compiled.compiler.members import Unit
from ..._compiled.compiler.tracing import Number, exceeds, maximum
from ..._compiled.kernels.lanes import WIDTH
from ..._compiled.reduction.sums import Portion
from ..._engines.time_scale import TimeScale
from .leave_out import LeaveOut, Record, one_parent
from .spaced_kernels import FIRST_PATTERN, PATTERNS, PRODUCTS, ROWS_SUM, SPACED_FIELDS, spaced_cells


@dataclass(frozen=True)
class SpacedCells:
    """Makes the cells that `SpacedSets` reads, from the rows that have a time."""

    scale: TimeScale
    lags: int
    order: int

    def __call__(self, portion: Portion, start: int, stop: int) -> Floats:
        """See `Job.cells`."""
        assert portion.timed is not None
        offsets = portion.timed.offsets[start : stop + 1]
        rows, bounds = slice(offsets[0], offsets[-1]), read_only(offsets - offsets[0])
        times, y = (
            read_only(self.scale.steps(portion.timed.times[rows])),
            read_only(portion.timed.y[rows]),
        )
        reach = self.lags if self.lags < 64 else min(self.lags, int(np.diff(bounds).max(initial=0)))
        earlier = aligned((1 << (reach + 1).bit_length(), PRODUCTS * WIDTH))
        sums, cells = np.empty((PRODUCTS, WIDTH)), aligned((stop - start + WIDTH, SPACED_FIELDS))
        spaced_cells(times, y, bounds, self.lags, self.order, earlier, sums, cells)
        return cells


@dataclass(frozen=True)
class SpacedSets(LeaveOut):
    """The formulas, for spaced sets of `order` rows. A cell qualifies if it has one."""

    order: int

    def cell_record(self, cell: Unit) -> Record:
        """See `derivation.Formulas`."""
        sums = {pattern: cell.trace.read(FIRST_PATTERN + i) for i, pattern in enumerate(PATTERNS)}
        qualifies, per_set = exceeds(sums[()], 0.0), 1.0 / maximum(sums[()], 1.0)

        def average(*orders: int) -> Number:
            pattern = tuple(j for j in orders if j > 0)
            if len(pattern) > self.order:
                return 0.0
            in_each_set = set(permutations(pattern + (0,) * (self.order - len(pattern))))
            return sums[pattern] * per_set * (1 / len(in_each_set))

        t1, t2, t3, t4 = (average(*[1] * j) for j in (1, 2, 3, 4))
        c2 = t1**2 - t2  # Solve `leave_out._unbiased_powers` for its corrections.
        c3 = (t3 - t1**3 + t1 * c2 * 3.0) * 0.5
        c4 = t4 - t1**4 + t1**2 * c2 * 6.0 - t1 * c3 * 8.0
        residual = one_parent(average, cell.size * qualifies, float(self.order))
        mean_less_t1 = cell.trace.read(ROWS_SUM) / cell.size - cell.offset
        return Record(qualifies, {2: c2, 3: c3, 4: c4}, [residual], mean_less_t1)
