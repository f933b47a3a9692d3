"""The sums that traced formulas ask for, over nested cells or rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, aligned, room
from ..._base.threads import Pool
from ..compiler.bytecode import Program
from ..compiler.machine_code import SAMPLING_WEIGHT, Loop
from ..compiler.plans import Plan
from ..kernels import cell_sums
from ..kernels.lanes import WIDTH
from ..kernels.merging import MEMBERS, merge_all_but_each, merge_rows
from ..kernels.parents import sum_parents
from .derivation import WEIGHT_SCALE, Finish, Formulas, derive
from .nested import BLOCK_UNITS, BadRowsError, Block, blocks_of
from .sums import GroupSums, Portion, SummedBlock, Totals, as_bounds

Settings = Mapping[Hashable, float | Floats]  # One number for all samples, or one for each.
Values = dict[str, Floats]  # Each has the shape (samples, levels), outermost level first.

REPLICATE_CELLS = 4096  # In a block of the jackknife, which then stays in the second-level cache.
_NO_OFFSETS, _NO_WEIGHTS = as_bounds([]), np.zeros(0)
_UNWEIGHTED: Settings = {SAMPLING_WEIGHT: 1.0, WEIGHT_SCALE: 1.0}


@cache
def _plan(
    formulas: Formulas, top: int, weighted: bool, names: tuple[str, ...], finish: Finish | None
) -> Plan:
    sample, outputs = derive(formulas, top, weighted, finish)
    return Plan(sample, {name: outputs[name] for name in names})


def of_members(samples: Ints, bounds: Numbers) -> Ints:
    """From the sample of each run to that of each of its members. A single one stands for all."""
    return samples if len(samples) == 1 else np.repeat(samples, np.diff(bounds))


class Job(NamedTuple):
    """`sums.Sums` for some outputs of some formulas. Sums have the shape (units, slots, width)."""

    formulas: Formulas
    top: int  # The level of the outermost groups.
    weighted: bool  # Whether they have sampling weights.
    names: tuple[str, ...]  # The outputs that the sums must allow.
    settings: Settings = _UNWEIGHTED
    solved: tuple[str, ...] = ()  # Those that `solve` gives, each with a column for every level.
    # For formulas that need more of a cell than its power sums: makes a portion's cells from
    # `start` to `stop`, and `WIDTH` spare ones, with `plan.cell_width` fields each.
    cells: Callable[[Portion, int, int], Floats] | None = None
    finish: Finish | None = None

    @property
    def plan(self) -> Plan:
        """The code, which each process makes once."""
        return _plan(self.formulas, self.top, self.weighted, self.names, self.finish)

    def with_settings(self, settings: Settings) -> Job:
        """The same job, with some settings added or changed."""
        return self._replace(settings={**self.settings, **settings})

    def matrix(self, names: Sequence[Hashable], samples: Ints | slice) -> Floats:
        """Some settings as columns. There is a single row unless one differs between samples."""
        values = [self.settings[name] for name in names]
        varying = [value[samples] for value in values if type(value) is np.ndarray]
        if not varying:
            return np.array([values], np.float64)
        matrix, columns = np.empty((max(map(len, varying)), len(names))), iter(varying)
        for at, value in enumerate(values):
            matrix[:, at] = next(columns) if type(value) is np.ndarray else value
        return matrix

    def values(self, sums: Floats, names: tuple[str, ...]) -> Values:
        """Some outputs of every sample. Each is contiguous, so that a table need not copy it."""
        program, levels = self.plan.solver(names), self.top + 1

        def by_name(samples: slice) -> Floats:
            found = program(sums[samples], self.matrix(program.settings, samples))
            return found[:, : program.outputs].reshape(-1, len(names), levels).transpose(1, 0, 2)

        if len(sums) <= BLOCK_UNITS:
            return dict(zip(names, np.ascontiguousarray(by_name(slice(None))), strict=True))
        values = {name: room((len(sums), levels)) for name in names}  # Each can be freed alone.
        for start in range(0, len(sums), BLOCK_UNITS):
            block = slice(start, start + BLOCK_UNITS)
            for name, found in zip(names, by_name(block), strict=True):
                values[name][block] = found
        return values

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """See `Sums`. The columns are padded to whole lanes."""
        program = self.plan.solver(self.solved)
        return program(sums, self.matrix(program.settings, targets))

    def target_count(self, samples: int) -> int:
        """The targets are the samples."""
        return samples

    def totals(self, portion: Portion, pool: Pool) -> Totals:
        """See `Sums`."""
        return Totals(portion.samples, Reducer(portion, self).sums(pool))

    def blocks(self, portion: Portion, pool: Pool) -> list[SummedBlock]:
        """See `Sums`."""
        reducer, blocks = Reducer(portion, self), list[Block]()
        for block in blocks_of(portion.cells, REPLICATE_CELLS):
            blocks += block.sub_blocks or [block]
        summed = []
        for block, sums in zip(blocks, reducer.block_sums(blocks, pool), strict=True):
            first = block.start if block.level > self.top else block.sample
            totals = Totals(portion.samples[first : first + len(sums)], sums)
            groups = slice(block.start, block.stop)
            if block.level > self.top:
                groups = slice(*portion.cells.offsets[-1][[block.start, block.stop]])
            summed.append(SummedBlock(totals, partial(reducer.group_sums, block, sums), groups))
        return summed

    def empty(self, count: int) -> Floats:
        """See `Sums`."""
        layout = self.plan.layouts[self.top]
        return np.zeros((count, layout.slots, layout.width))

    def merge(self, sums: Floats, bounds: Ints) -> Floats:
        """See `Sums`."""
        return self.merge_at(self.top, sums, bounds)

    def merge_at(self, level: int, rows: Floats, bounds: Numbers | None = None) -> Floats:
        """Merge rows or sums over units of a level: all, or each run between `bounds`."""
        layout = self.plan.layouts[level]
        step = rows.shape[1] if rows.ndim == 3 else 1
        runs = as_bounds([0, len(rows) * step] if bounds is None else bounds * step)
        merged = np.empty((len(runs) - 1, layout.slots, layout.width))
        flat = (-1, layout.width)
        merge_rows(rows.reshape(flat), runs, layout.shape, merged.reshape(flat))
        return merged

    def all_but_each(self, sums: Floats, bounds: Ints, outside: Floats) -> Floats:
        """See `Sums`. It takes single groups' rows too."""
        layout = self.plan.layouts[self.top]
        step = sums.shape[1] if sums.ndim == 3 else 1
        merged, flat = np.empty((len(sums) + 1, layout.slots, layout.width)), (-1, layout.width)
        rows, others = sums.reshape(flat), outside.reshape(flat)
        merge_all_but_each(
            rows, step, as_bounds(bounds), others, layout.shape, merged.reshape(flat)
        )
        return merged[:-1]


class Reducer:
    """Runs a job on some data. An argument `samples` has each unit's sample, or one for all."""

    def __init__(self, portion: Portion, job: Job) -> None:
        self._portion, self.data, self._targets = portion, portion.cells, portion.samples
        self.job, self.plan = job, job.plan

    def sums(self, pool: Pool) -> Floats:
        """The sums of each sample."""
        first, *others = blocks = blocks_of(self.data, self.job.cells and REPLICATE_CELLS)
        if not others and not first.sub_blocks:
            return self._run(first)
        sums, large = self.job.empty(self.data.samples), [b for b in blocks if b.sub_blocks]

        def write(block: Block) -> None:  # At once, so that the sums are never held twice.
            sums[block.start : block.stop] = self._run(block)

        pool.each(write, (block for block in blocks if not block.sub_blocks))
        for block, found in zip(large, self.block_sums(large, pool), strict=True):
            sums[block.start] = found[0]
        return sums

    def block_sums(self, blocks: Sequence[Block], pool: Pool) -> list[Floats]:
        """For each block, the sums over its units, or those of each of its samples."""
        done = iter(pool.each(self._run, (task for block in blocks for task in block.tasks())))
        return [self._assemble(block, done) for block in blocks]

    def group_sums(self, block: Block, totals: Floats) -> GroupSums:
        """The sums of each outermost group of a block, whose units are samples or such groups."""
        top = self.data.top
        if block.level > top:
            samples = np.arange(block.start, block.stop)
            bounds = self.data.offsets[-1][block.start : block.stop + 1]
        else:
            samples, bounds = np.array([block.sample]), np.array([block.start, block.stop])
        start, stop = int(bounds[0]), int(bounds[-1])
        if block.sub_blocks:  # A single group, which is too large for one task.
            sums = totals
            members = sums[..., MEMBERS].sum(axis=1)
        else:
            sums = self.unit_rows(top, start, stop, of_members(samples, bounds))
            members = sums[:, MEMBERS]
        groups = np.arange(start, stop)
        return GroupSums(self._targets[samples], bounds - start, sums, members > 0, groups)

    def settings(self, names: tuple[Hashable, ...], samples: Ints) -> Floats:
        """A matrix of settings, with a row for each unit or one for all."""
        return self.job.matrix(names, self._targets[samples])

    def unit_rows(self, level: int, start: int, stop: int, samples: Ints) -> Floats:
        """A row of sums for each unit on its own."""
        return self._rows(level, start, self.inputs(level, start, stop, samples), samples)

    def inputs(self, level: int, start: int, stop: int, samples: Ints) -> Floats:
        """What each unit's row is made from: its cell, or the sums over its members."""
        bounds = self.data.offsets[level - 1][start : stop + 1]
        if level > 1:
            return self._over_runs(level - 1, bounds, samples)
        if self.data.cells is None:
            return self._cells(bounds)
        return self.ready_cells(start, stop)[: stop - start]

    def ready_cells(self, start: int, stop: int) -> Floats:
        """Some cells and at least `WIDTH` more, of data that are not rows."""
        assert self.data.cells is not None
        return (
            self.job.cells(self._portion, start, stop)
            if self.job.cells
            else self.data.cells[start:]
        )

    def _rows(self, level: int, start: int, inputs: Floats, samples: Ints) -> Floats:
        """From cells, or from the sums over units' members, to the units' own rows."""
        program: Program = self.plan.row_program(level)
        settings = self.settings(program.settings, samples)
        if SAMPLING_WEIGHT in program.settings:
            assert self.data.weights is not None
            settings = np.repeat(settings, len(inputs) if len(settings) == 1 else 1, axis=0)
            column = program.settings.index(SAMPLING_WEIGHT)
            settings[:, column] = self.data.weights[start : start + len(inputs)]
        return program(inputs, settings)

    def _cells(self, bounds: Numbers) -> Floats:
        """The cells of the rows between some offsets."""
        assert self.data.y is not None
        cells = aligned((len(bounds) - 1, cell_sums.FIELDS))
        if cell_sums.sum_cells(self.data.y, as_bounds(bounds), cells) == cell_sums.REFUSED:
            raise BadRowsError
        return cells

    def _over_runs(self, level: int, bounds: Numbers, samples: Ints) -> Floats:
        """The sums over each run of units between `bounds`. `samples` is that of the runs."""
        start, stop = int(bounds[0]), int(bounds[-1])
        if level == 1 and (loop := self.plan.cell_loop):
            return self._over_cells(loop, start, stop, bounds - bounds[0], samples)
        rows = self.unit_rows(level, start, stop, of_members(samples, bounds))
        return self.job.merge_at(level, rows, bounds - bounds[0])

    def _over_cells(
        self, loop: Loop, start: int, stop: int, bounds: Numbers, samples: Ints
    ) -> Floats:
        """`_over_runs` at level 1, with `bounds` from 0. A cell's own row is never written."""
        y, offsets, weights = self.data.y, _NO_OFFSETS, _NO_WEIGHTS
        if self.data.cells is not None:
            cells = self.ready_cells(start, stop)
        else:
            offsets = as_bounds(self.data.offsets[0][start : stop + 1])
            cells = aligned((min(cell_sums.TILE, stop - start) + WIDTH, cell_sums.FIELDS))
        if self.data.weights is not None and self.data.top == 1:
            weights = np.empty(stop - start + WIDTH)
            weights[:-WIDTH], weights[-WIDTH:] = self.data.weights[start:stop], 0.0
        layout = self.plan.layouts[1]
        runs, settings = as_bounds(bounds), self.settings(loop.settings, samples)
        sums = aligned(((len(runs) - 1) * layout.slots + 1, layout.width), np.empty)
        if not sum_parents(
            y, offsets, cells, weights, runs, loop.address, settings, layout.shape, sums
        ):
            raise BadRowsError
        return sums[:-1].reshape(-1, layout.slots, layout.width)

    def _run(self, task: Block) -> Floats:
        level, start, stop, sample, _ = task
        if level > self.data.top:
            bounds = self.data.offsets[-1][start : stop + 1]
            return self._over_runs(level - 1, bounds, np.arange(start, stop))
        if level > 0:
            return self._over_runs(level, np.array([start, stop]), np.array([sample]))
        return self._cells(np.array([start, stop]))  # A part of one very large cell.

    def _assemble(self, block: Block, done: Iterator[Floats]) -> Floats:
        if not block.sub_blocks:
            return next(done)
        summed = np.concatenate([self._assemble(inner, done) for inner in block.sub_blocks])
        if block.level > 1:
            whole = self.job.merge_at(block.level - 1, summed)
        else:
            whole = np.zeros((1, cell_sums.FIELDS))
            cell_sums.add_cells(summed, np.zeros(len(summed), np.int64), whole)
        if block.level > self.data.top:
            return whole
        row = self._rows(block.level, block.start, whole, np.array([block.sample]))
        return self.job.merge_at(block.level, row)
