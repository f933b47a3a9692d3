"""The check of `serial_lags`: the variances must not move when the windows grow.

Longer windows lose the first and last waves, and risk may change with time. So both sets of
variances are pooled over the same waves, with the same weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._compiled.reduction.sums import Groups, GroupSums, PlainSums, Totals
from .sums import ShockSums


@dataclass(frozen=True)
class LagCheck(PlainSums):
    """The sums of the `shorter` windows, and then those of the `longer`."""

    shorter: ShockSums
    longer: ShockSums

    @property
    def width(self) -> int:  # type: ignore[override]
        """See `PlainSums`."""
        return 2 * self.shorter.width

    def cuts(self, groups: Groups) -> Sequence[int]:
        """See `PlainSums`."""
        return self.shorter.cuts(groups)

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        first, second = self.shorter.block_totals(groups), self.longer.block_totals(groups)
        return first._replace(sums=np.hstack([first.sums, second.sums]))

    def group_sums(self, groups: Groups) -> GroupSums:
        """See `PlainSums`."""
        first, second = self.shorter.group_sums(groups), self.longer.group_sums(groups)
        return first._replace(sums=np.hstack([first.sums, second.sums]))

    def variances(self, sums: Floats, targets: Ints) -> tuple[Floats, Floats]:
        """Each shock's, from the shorter windows and from the longer."""
        halves = np.hsplit(sums, 2)
        shorter, longer = self.shorter.waves(halves[0], 2), self.longer.waves(halves[1], 2)
        weights = np.where(shorter.weight > 0, longer.weight, 0.0)
        total = (weights * self.shorter.windows.spans[targets]).sum(axis=1)
        first, second = (
            np.where(weights > 0, waves.mu2 / waves.weight * weights, 0.0).sum(axis=1) / total
            for waves in (shorter, longer)
        )
        return first, second

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """The difference in each shock's variance."""
        shorter, longer = self.variances(sums, targets)
        return shorter - longer
