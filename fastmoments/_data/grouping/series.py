"""Put each cell's rows in order of time. Rows that are in order already are not copied."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers, read_only, room
from ..._base.arrow import from_numpy, null_mask, values, whole
from ..._base.errors import InputError
from ..._base.threads import Pool
from ..._compiled.kernels.ordering import NO_TIME, keep_usable, sort_cells, survey_times
from ..._compiled.reduction.nested import TimedRows
from ..._options.model import Model
from ..labels import labels_at, plain
from .cells import Cells
from .clusters import ordered
from .keys import all_runs, keys_at
from .tables import from_tables, sum_column, to_table

SWEEP_ROWS = 1 << 18  # About so many rows are one task for a thread.
_SHOWN_REPEATS = 3


def stored_times(times: pa.Array) -> Ints:
    """Times as integers, with `NO_TIME` for a missing one."""
    if times.null_count == len(times):
        return read_only(np.full(len(times), NO_TIME))
    numbers = values(times, np.int64)
    return read_only(np.where(null_mask(times), NO_TIME, numbers)) if times.null_count else numbers


def vector(length: int, dtype: type) -> Numbers:
    """Room for some numbers of eight bytes."""
    return room((1, length))[0].view(dtype)


def cuts_by_rows(offsets: Ints, rows: int) -> list[int]:
    """Where blocks of about so many rows start, among some units. The first starts at 0."""
    later = np.searchsorted(offsets[:-1], np.arange(offsets[0] + rows, offsets[-1], rows))
    return sorted({0, *later.tolist()} - {len(offsets) - 1})


def sweeps(offsets: Ints) -> list[tuple[int, int]]:
    """The first cell of each task, and the one after its last."""
    return list(pairwise([*cuts_by_rows(offsets, SWEEP_ROWS), len(offsets) - 1]))


def _repeated(rows: TimedRows, cells: Cells, model: Model) -> InputError:
    """The error for sorted rows in which a cell has a time more than once."""
    is_first = np.ones(len(rows.times) + 1, bool)
    is_first[1:-1] = rows.times[1:] != rows.times[:-1]
    is_first[rows.offsets] = True
    repeats = np.flatnonzero(is_first[:-1] & ~is_first[1:])
    shown = repeats[:_SHOWN_REPEATS]
    counts = [1 + int(is_first[row + 1 :].argmax()) for row in shown]
    holders = np.searchsorted(rows.offsets, shown, side="right") - 1
    names = (*model.by, *model.levels, model.time)
    ids = zip(cells.paths.writers, cells.paths.index.columns(), names[:-1], strict=False)
    columns = [writer.ids(keys_at(words, holders)) for writer, words, _ in ids]
    columns.append(from_numpy(rows.times[shown]).view(rows.kind))
    places = [
        f"{count:,} rows have "
        + ", ".join(f"{name} = {plain(value)!r}" for name, value in zip(names, label, strict=True))
        for label, count in zip(labels_at(columns, np.arange(len(shown))), counts, strict=True)
    ]
    if len(repeats) > len(shown):
        places.append("and there are more")
    return InputError(
        f"A group may have only one row at each time, but {'; '.join(places)}. Remove rows that "
        "are repeated, or add to levels the id that tells them apart."
    )


def _to_overwrite(column: Numbers) -> Numbers:
    """The column itself if it is writable, or else room for another."""
    return column if column.flags.writeable else vector(len(column), column.dtype.type)


def _usable(rows: TimedRows, in_sample: Numbers) -> TimedRows:
    times, y, offsets = _to_overwrite(rows.times), _to_overwrite(rows.y), rows.offsets.copy()
    given = read_only(rows.times), read_only(rows.y), read_only(rows.offsets)
    keep_usable(*given, in_sample, times, y, offsets)
    return TimedRows(offsets, times[: offsets[-1]], y[: offsets[-1]], rows.kind)


def _surveyed(rows: TimedRows, pool: Pool) -> tuple[tuple[int, int] | None, list[Ints]]:
    """The extreme times, and the offsets of each block in which time does not always increase."""
    times, offsets = read_only(rows.times), read_only(rows.offsets)
    blocks = [offsets[a : b + 1] for a, b in sweeps(offsets) if offsets[a] < offsets[b]]
    if not blocks:
        return None, []
    found = pool.each(lambda block: survey_times(times, block), blocks)
    earliest, latest, setbacks = zip(*found, strict=True)
    unsorted = [block for block, count in zip(blocks, setbacks, strict=True) if count]
    return (min(earliest), max(latest)), unsorted


def series_of(rows: TimedRows, cells: Cells, model: Model, gaps: bool, pool: Pool) -> TimedRows:
    """The usable rows of each of `cells`, in order of time. Writable arrays are overwritten.

    `gaps` says whether any row may lack its time or its value.
    """
    in_sample = np.ones(cells.paths.count, bool)
    if model.weights is not None:
        in_sample = (
            cells.paths.index.columns()[len(model.by + model.levels)][0].view(np.float64) > 0
        )
    if gaps or not in_sample.all():
        rows = _usable(rows, in_sample)
    extremes, unsorted = _surveyed(rows, pool)
    if extremes and extremes[1] - extremes[0] >= 2**62 and not rows.dated:
        raise InputError(
            f"The times in {model.time!r} run from {extremes[0]} to {extremes[1]}. If one of those "
            "is a code for a missing value, list it in na_values (--na-values)."
        )
    if unsorted:
        times, y = np.require(rows.times, requirements="W"), np.require(rows.y, requirements="W")
        pool.each(lambda block: sort_cells(times, y, block), unsorted)
        rows = rows._replace(times=times, y=y)
        if _surveyed(rows, pool)[1]:
            raise _repeated(rows, cells, model)
    arrays = read_only(rows.offsets), read_only(rows.times), read_only(rows.y)
    return TimedRows(*arrays, rows.kind, extremes)


def cells_and_series(rows: Cells, model: Model) -> tuple[Cells, Sequence[TimedRows]]:
    """The cells and series of a cluster's shard, which comes as a cell for each group and time."""
    table, pool = to_table(rows), Pool(1)
    order, keys, _ = ordered(rows.paths.index.columns(), rows.paths.writers, model)
    if order is not None:
        table = table.take(from_numpy(order))
    bounds, _ = all_runs(keys[:-1])
    untimed = replace(model, time=None)
    last = len(untimed.ids)
    cells = from_tables([table.remove_column(last)], untimed, last, pool)
    times = stored_times(whole(table.column(last)))
    kind, series = table.column(last).type, []
    for outcome in range(len(model.outcomes)):
        counts, centres, sums = (
            table[sum_column(name, outcome)].to_numpy() for name in ("count", "centre", "sum1")
        )
        counts = np.where(times == NO_TIME, 0, counts)
        offsets = np.concatenate([[0], np.cumsum(counts)])[bounds]
        y: Floats = np.repeat(centres + sums, counts)
        timed = TimedRows(offsets, np.repeat(times, counts), y, kind)
        series.append(series_of(timed, cells, model, False, pool))
    return cells, series
