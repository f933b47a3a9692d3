"""The jackknife of traced formulas over many groups, as one loop of machine code.

For each group the loop makes its row of sums, subtracts that from the sample's, and solves.
That is exact but for rounding. A group whose subtraction would cost digits is left undone.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, aligned
from ..compiler.machine_code import CELLS_LEFT, ROW_ORIGIN, SAMPLING_WEIGHT, Loop, mapping_loop
from ..compiler.plans import Plan
from ..compiler.tracing import Instruction, Number, Trace, exceeds, maximum, only_if
from ..kernels.cell_sums import FIELDS, TILE
from ..kernels.lanes import WIDTH, whole_lanes
from ..kernels.merging import GUIDE, LEAD, ORIGIN, REST, merge_rows
from ..kernels.refits import CHANGES, STRIDE, sum_refits
from ..kernels.replicates import POWERS
from .jobs import Job, Reducer
from .nested import BadRowsError, blocks_of
from .sums import Groups, as_bounds

_BLOCK_GROUPS = 1 << 15  # In one task, if they are cells.
_KEPT_GROUPS = 1 << 12  # The same, if their changes are kept.
_MOST_STEPS = 6000  # A longer loop would take seconds to compile.
_LEAST_LEFT = 1e-3  # A group may be subtracted from a sum if this share of the sum remains.
# The heaviest member is summed separately to avoid cancellation. Below this share of the other
# members' weight, no digits are at risk.
_LIGHT_LEAD = 1 / 16

Combine = Callable[..., Any]  # Gives the estimates from what each job solves for.


class Gaps(NamedTuple):
    """Turns some `columns` of one job's estimates, from `first` on, to gaps from another's."""

    first: int
    columns: int

    def __call__(self, estimates: Any, others: Any) -> Any:
        """Subtract the first columns of `others`, in place."""
        estimates[:, self.first : self.first + self.columns] -= others[:, : self.columns]
        return estimates


def _input_width(plan: Plan) -> int:
    """Of what a group's row is made from: its cell, or the sums over its members."""
    if plan.top == 1:
        return plan.cell_width
    members = plan.layouts[plan.top - 1]
    return members.slots * members.width


class _WithoutGroup:
    """One job without a group, traced. Its settings are (number of the job, name).

    Attributes
    ----------
    presence
        Positive if the group is in the sample.
    remainders
        For each sum that is read: what remains of it without the group, and what share that is.
    reads_maximum
        Whether the estimates need a maximum, which cannot be had by subtraction.
    """

    def __init__(self, trace: Trace, number: int, plan: Plan, first_input: int) -> None:
        self._trace, self._number, self._plan, self._first_input = trace, number, plan, first_input
        self.remainders, self.reads_maximum = list[tuple[Number, Number]](), False
        self.presence, *self._row = plan.replay_row(trace, self._of_group)

    def estimates(self, solved: tuple[str, ...], counted: Number) -> list[Number]:
        """Without a group whose presence is `counted`, which may be absent from this job."""
        if self._trace.value(counted).position != self._trace.value(self.presence).position:
            self._row = [only_if(self.presence, value) for value in self._row]
        return self._plan.replay_solver(solved, self._trace, self._of_others)

    def _setting(self, name: Hashable) -> Number:
        return self._trace.setting(name if name == SAMPLING_WEIGHT else (self._number, name))

    def _of_group(self, step: Instruction) -> Number:
        if step.operation == "setting":
            return self._setting(("total", ORIGIN) if step.name == ROW_ORIGIN else step.name)
        if (top := self._plan.top) == 1:
            return self._trace.read(step.name)
        return self._trace.read(self._first_input + self._plan.layouts[top - 1].inputs[step.name])

    def _of_others(self, step: Instruction) -> Number:
        if step.operation == "setting":
            return self._setting(step.name)
        assert isinstance(step.name, tuple)
        slot, column = step.name
        if slot == LEAD:  # It has been merged into the rest.
            return 0.0
        at = self._plan.layouts[self._plan.top].inputs[REST, column]
        total = self._setting(("total", at))
        if column.kind != "sum":
            self.reads_maximum |= column.kind == "maximum"
            return total
        remainder = total - self._row[at]
        self.remainders.append((remainder, remainder * self._setting(("inverse", at))))
        return remainder


@lru_cache(maxsize=64)
def _loop(
    solvers: tuple[tuple[Plan, tuple[str, ...]], ...],
    combine: Combine | None,
    columns: tuple[int, ...],
) -> Loop | None:
    """The loop that fills a tile of `kernels.refits` for some columns of the estimates."""
    trace, jobs, width = Trace(), list[_WithoutGroup](), 0
    for number, (plan, _) in enumerate(solvers):
        jobs.append(_WithoutGroup(trace, number, plan, width))
        width = _input_width(plan) + (width if plan.top > 1 else 0)  # Jobs share their cells.
    presence, pairs = jobs[-1].presence, zip(jobs, solvers, strict=True)
    by_job = [np.array([job.estimates(solved, presence)], object) for job, (_, solved) in pairs]
    (estimates,) = combine(*by_job) if combine else by_job[0]
    changes = [
        (estimates[j] - trace.setting((None, ("full", j)))) * trace.setting((None, ("scale", j)))
        for j in columns
    ]

    needed = trace.steps_for(changes)
    cancelled: Number = trace.value(0.0)  # Positive if too little of some sum remains.
    for job in jobs:
        for remainder, share in job.remainders:
            if trace.value(remainder).position in needed:
                cancelled = maximum(cancelled, _LEAST_LEFT**2 - share * share)
    present = exceeds(only_if(trace.setting(CELLS_LEFT), presence), 0.0)
    left = only_if(cancelled, present)
    counted = present - left
    outputs = [counted, left, *(only_if(counted, change) for change in changes)]
    if len(needed) > _MOST_STEPS or any(job.reads_maximum for job in jobs):
        return None
    return mapping_loop(trace, outputs, width, STRIDE)


def _in_one_row(job: Job, sums: Floats) -> Floats | None:
    """A sample's sums with any lead merged into the rest, unless it is too heavy for that."""
    shape = job.plan.layouts[job.top].shape
    if shape.slots > 1 and not sums[LEAD, GUIDE] < _LIGHT_LEAD * sums[REST, GUIDE]:
        return None
    merged = np.empty((1, sums.shape[1]))
    merge_rows(sums, as_bounds([0, shape.slots]), shape._replace(slots=1), merged)
    return merged[0]


class Refitted(NamedTuple):
    """What the loop finds in a block. Changes are scaled, and estimates that do not exist NaN."""

    counted: Numbers  # True for the groups that it has left out,
    left: Numbers  # and for those that it could not.
    powers: Floats  # Shaped (POWERS, estimates).
    products: Floats  # Of the first `paired` estimates.
    largest: Floats  # Each estimate's largest change, if that makes up much of the squares,
    largest_at: Ints  # and its group's position in the block.
    changes: Floats  # Of each group, if they were to be kept.


class Refitter(NamedTuple):
    """The compiled jackknife of one sample's groups."""

    jobs: Sequence[Job]
    groups: Groups
    loop: Loop
    settings: Floats
    columns: Ints  # The estimates that exist, and so have changes.
    width: int  # Of all estimates.
    paired: int

    def blocks(self, keeps: bool) -> list[Groups]:
        """The groups of each task. A group too large for one is in none."""
        groups, data = self.groups, self.groups.portion.cells
        sample = data._replace(offsets=[*data.offsets[:-1], np.array([groups.start, groups.stop])])
        (whole,) = blocks_of(sample, _KEPT_GROUPS if keeps else _BLOCK_GROUPS)
        if not whole.sub_blocks:
            return [groups]
        ranges = [(block.start, block.stop) for block in whole.sub_blocks if not block.sub_blocks]
        return [groups._replace(start=start, stop=stop) for start, stop in ranges]

    def _inputs(self, block: Groups) -> tuple[Numbers | None, Ints, Floats]:
        """The `y`, `offsets` and `inputs` of `sum_refits`."""
        portion, start, stop = block.portion, block.start, block.stop
        data = portion.cells
        if data.top > 1:
            sample = np.flatnonzero(portion.samples == block.sample)
            reducers = [Reducer(portion, job) for job in self.jobs]
            sums = [reducer.inputs(data.top, start, stop, sample) for reducer in reducers]
            side_by_side = np.hstack([each.reshape(stop - start, -1) for each in sums])
            return None, as_bounds([]), np.pad(side_by_side, [(0, WIDTH), (0, 0)])
        if data.cells is not None:
            return None, as_bounds([]), Reducer(portion, self.jobs[0]).ready_cells(start, stop)
        return data.y, as_bounds(data.offsets[0][start : stop + 1]), aligned((TILE + WIDTH, FIELDS))

    def sum_changes(self, block: Groups, keeps: bool) -> Refitted:
        """Leave out each group of a block. `keeps` says whether the changes are wanted."""
        columns, given, weights = self.columns, block.portion.cells.weights, np.zeros(0)
        if given is not None:
            weights = np.concatenate([given[block.start : block.stop], np.zeros(WIDTH)])
        paired, count = columns[columns < self.paired], block.stop - block.start
        tile = aligned((CHANGES + whole_lanes(len(columns)), STRIDE))
        sums = np.zeros((CHANGES + len(columns), WIDTH))
        of_pairs, peaks = (
            np.zeros((whole_lanes(len(paired)),) * 2),
            np.zeros((len(sums) + 1, WIDTH)),
        )
        changes, flags = np.empty((count * keeps, self.width)), np.empty((2, count), bool)
        y, offsets, inputs = self._inputs(block)
        loop = self.loop.address, self.settings
        outputs: Any = sums, of_pairs, peaks, columns, changes, *flags
        if not sum_refits(y, offsets, inputs, weights, *loop, tile, *outputs):
            raise BadRowsError
        powers, largest = np.full((len(POWERS), self.width), np.nan), np.zeros((2, self.width))
        powers[:, columns] = sums[CHANGES:, : len(POWERS)].T
        largest[:, columns] = peaks[CHANGES:-1, :2].T
        products = np.full((self.paired, self.paired), np.nan)
        products[paired[:, None], paired] = of_pairs[: len(paired), : len(paired)]
        at = largest[1].astype(np.int64)
        return Refitted(flags[0], flags[1], powers, products, largest[0], at, changes)


@np.errstate(divide="ignore", over="ignore")
def refitter_for(
    jobs: Sequence[Job],
    totals: Sequence[Floats],
    combine: Combine | None,
    groups: Groups,
    full: Floats,
    scale: Floats,
    paired: int,
) -> Refitter | None:
    """From each job's sums over a whole sample. None if they do not allow subtraction."""
    given: dict[Hashable, float] = {}
    for number, (job, sums) in enumerate(zip(jobs, totals, strict=True)):
        if (row := _in_one_row(job, sums)) is None:
            return None
        for name, setting in job.settings.items():
            by_sample = np.asarray(setting)
            given[number, name] = by_sample.item(groups.sample if by_sample.ndim else 0)
        for kind, values in ("total", row), ("inverse", 1 / row):
            given |= {(number, (kind, at)): value for at, value in enumerate(values.tolist())}
    for kind, values in ("full", full), ("scale", scale):
        given |= {(None, (kind, at)): value for at, value in enumerate(values.tolist())}

    columns = np.flatnonzero(~np.isnan(full))
    solvers = tuple((job.plan, job.solved) for job in jobs)
    if (loop := _loop(solvers, combine, tuple(columns.tolist()))) is None:
        return None
    settings = np.array([given[name] for name in loop.settings], np.float64)
    return Refitter(jobs, groups, loop, settings, columns, len(full), paired)
