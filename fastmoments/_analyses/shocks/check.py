"""The check of `serial_lags`: the variances must not move when the windows grow.

Longer windows lose the first and last waves, and risk may change with time. So both sets of
variances are pooled over the same waves, with the same weights.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._compiled.kernels.lanes import WIDTH
from ..._compiled.reduction.sums import Groups, Totals
from .cumulants import MU2, PAIRED_TERMS, WEIGHT
from .sums import ShockSums
from .sweep import Lanes, WaveSums


def _side_by_side(shorter: Floats, longer: Floats) -> Floats:
    """Of each vector of lanes, the first two of one and the first two of the other."""
    halves = [each.reshape(len(each), -1, WIDTH)[..., :2] for each in (shorter, longer)]
    return np.concatenate(halves, axis=-1).reshape(shorter.shape)


class LagCheck(WaveSums):
    """The sums of the `shorter` windows, and then those of the `longer`."""

    paired = True

    def __init__(self, shorter: ShockSums, longer: ShockSums) -> None:
        self.shorter, self.longer = shorter, longer
        self.waves, self.order, self.width = shorter.waves, shorter.order, 2 * shorter.width
        self.lanes = Lanes(
            np.concatenate([shorter.windows.ends, longer.windows.ends], axis=1),
            _side_by_side(shorter.lanes.centres, longer.lanes.centres),
            _side_by_side(shorter.lanes.spans, longer.lanes.spans),
        )

    def cuts(self, groups: Groups) -> Sequence[int]:
        """See `PlainSums`."""
        return self.shorter.cuts(groups)

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        first, second = self.shorter.block_totals(groups), self.longer.block_totals(groups)
        return first._replace(sums=np.hstack([first.sums, second.sums]))

    def in_lanes(self, sums: Floats) -> Floats:
        """See `WaveSums`."""
        both = _side_by_side(*map(self.shorter.in_lanes, np.hsplit(sums, 2)))
        return both if self.shorter.layers > 1 else both[:, : PAIRED_TERMS * WIDTH].copy()

    def variances(self, rows: Floats) -> list[Floats]:
        """Each shock's, from the shorter windows and from the longer."""
        return np.hsplit(rows[:, MU2 : MU2 + WIDTH] / rows[:, WEIGHT : WEIGHT + WIDTH], 2)

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """The difference in each shock's variance."""
        shorter, longer = self.variances(sums)
        return shorter - longer
