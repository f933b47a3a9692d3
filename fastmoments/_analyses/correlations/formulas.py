"""A pair's covariance, from the variances of its outcomes and of their sum.

Under one set of weights, a variance's estimate is a quadratic form in the outcome. So

    cov(a y, b z) = (var(a y + b z) - var(a y) - var(b z)) / 2

is exactly unbiased for any a and b. They are chosen to give a y and b z a like spread, since the
subtraction would otherwise lose digits. A pair's cell has all that these variances need.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._compiled.compiler.members import Unit
from ..._compiled.kernels.pair_sums import MEAN_Y, MEAN_Z, YY, YZ, ZZ
from ..._compiled.reduction.derivation import Census, Formulas, LevelOutputs

OF_Y, OF_Z = "multiplier of y", "multiplier of z"  # The settings that hold a and b.
RESCALING = "rescaling"  # The setting by which "rescaled_mu2" differs from "mu2".


def _of_sum(cell: Unit) -> Unit:
    """A pair's cell as that of the outcome a y + b z, up to the second order."""
    a, b, read = cell.trace.setting(OF_Y), cell.trace.setting(OF_Z), cell.trace.read
    squares = a * a * read(YY) + a * b * read(YZ) * 2.0 + b * b * read(ZZ)
    origin = a * read(MEAN_Y) + b * read(MEAN_Z)
    return cell._replace(origin=origin, offset=0.0, record={2: squares, 3: 0.0, 4: 0.0})


@dataclass(frozen=True)
class OfSum:
    """An estimator's formulas for the outcome a y + b z. See `Formulas` for the methods."""

    estimator: Formulas

    def cell_record(self, cell: Unit) -> Any:
        """The estimator's record of the sum."""
        return self.estimator.cell_record(_of_sum(cell))

    def parent_of(self, member: Unit) -> Unit:
        """The estimator's parent, in which a cell has the mean of the sum."""
        if member.level == 1:
            member = _of_sum(member)._replace(record=member.record)
        return self.estimator.parent_of(member)

    def solve(self, sample: Unit, censuses: list[Census]) -> list[LevelOutputs]:
        """The estimator's outputs, and its variance in other units."""
        levels, factor = self.estimator.solve(sample, censuses), sample.trace.setting(RESCALING)
        return [level | {"rescaled_mu2": level["mu2"] * factor} for level in levels]


@dataclass(frozen=True)
class Covariances:
    """Turns three rows of variances, those of a y, of b z and of their sum, into estimates."""

    levels: int

    def __call__(self, *variances: Any) -> Any:
        """Side by side: the covariances, the correlations, and the variances of a y and of b z."""
        of_y, of_z, of_sum = (found[:, : self.levels] for found in variances)
        covariance = (of_sum - of_y - of_z) / 2
        return np.hstack([covariance, covariance / (of_y**0.5 * of_z**0.5), of_y, of_z])
