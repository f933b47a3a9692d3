"""The residual's moments from inside the cells, by the equations of `estimate`."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats
from ..._compiled.reduction.nested import Nested
from ..._compiled.reduction.sums import Portion, as_bounds, merged, outside_each
from ..moments import Method
from ..moments.equations import AUTO, within
from ..moments.solving import job_for
from .design import Design

_CUMULANTS = ("mu2", "mu3", "kappa4")
_ONLY_SAMPLE = np.zeros(1, np.int64)


class Within(NamedTuple):
    """The residual's cumulants of orders 2 to 4, and its mu4. NaN is not identified."""

    cumulants: Floats
    mu4: float
    influences: Floats  # Shaped (orders, cells): how much each estimate falls without each cell.


def within_cells(design: Design, se: bool) -> Within:
    """Take each cell of two or more rows as a group of a two-level model."""
    job = job_for(Method(), 1, False)._replace(solved=_CUMULANTS)
    cells = Nested([as_bounds([]), as_bounds([0, len(design.repeats)])], cells=design.repeated)
    blocks = job.blocks(Portion(_ONLY_SAMPLE, cells), design.pool)
    totals = [block.totals for block in blocks]
    found = job.values(merged(job, totals).sums, (*_CUMULANTS, "mu4", "within"))
    *cumulants, mu4, uses_p = (of_levels[0, -1] for of_levels in found.values())

    job, replicates = job.with_settings({AUTO: 0.0, within(0): uses_p}), [np.empty((0, 3))]
    for block, others in zip(blocks, outside_each(job, totals, None) if se else (), strict=False):
        each = block.group_sums()
        solved = job.solve(job.all_but_each(each.sums, each.bounds, others.sums), _ONLY_SAMPLE)
        replicates.append(solved[: len(each.sums), 1:6:2])  # The residual is every second column.
    return Within(np.array(cumulants), mu4, (cumulants - np.vstack(replicates)).T)
