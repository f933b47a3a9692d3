"""What the analyses of rows in time share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Floats, Ints
from .._base.errors import InputError
from .._base.notes import Note, note
from .._compiled.reduction.sums import Groups, Totals
from .._engines.timeline import row_bounds
from .._report.results import Remark, notes_with
from .study import Study

_LARGEST, _SMALLEST = 1e35, 1e-35  # Of a change whose powers, and their squares, fit in float64.


def medians(examples: Floats) -> Floats:
    """Along the last axis, passing over NaN. Of two middle values, it is the nearer to 0."""
    ordered, count = np.sort(examples), (examples == examples).sum(axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, at, -1) for at in ((count - 1) // 2, count // 2))
    return np.nan_to_num(np.where(np.abs(lower) < np.abs(upper), lower, upper)[..., 0])


def check_range(study: Study, changes: Floats, samples: Ints) -> None:
    """Refuse typical `changes` that are too large or too small. `samples` says whose they are."""
    for i in np.flatnonzero(~(changes < _LARGEST) | ((changes > 0) & (changes < _SMALLEST)))[:1]:
        raise study.out_of_range(int(samples[i]), changes[i])


def on_untimed(study: Study, timed_rows: Floats) -> Remark:
    """The note on rows that were left out for want of a time."""
    untimed = study.counts[:, -1] - timed_rows

    def worded(sample: int) -> list[Note]:
        rows = int(untimed[sample])
        return [note("rows_dropped", causes=f"{rows:,} without {study.model.time!r}", rows=rows)]

    return Remark(untimed > 0, worded, "rows_dropped")


def require_rows(study: Study, timed_rows: Floats, opening: str) -> None:
    """Refuse data in which no sample has a row with a time, and say where the rows went."""
    if not timed_rows.any():
        results = study.results(
            np.zeros(study.size, int), {}, {}, {}, [on_untimed(study, timed_rows)]
        )
        notes = notes_with(results, ["not_identified", "rows_filtered", "rows_dropped"])
        reasons = [found.message for found, sample in notes if sample == 0]
        raise InputError(" ".join([opening, *(reasons or ["No usable row has a time."])]))


def units_with_rows(groups: Groups) -> int:
    """How many of the groups or clusters that the jackknife leaves out have a row with a time."""
    bounds = row_bounds(groups)
    if groups.portion.clusters is not None:
        bounds = bounds[groups.replicates - groups.start]
    return int(np.count_nonzero(bounds[1:] > bounds[:-1]))


def remembered(block_totals: Callable[[Any, Groups], Totals]) -> Callable[[Any, Groups], Totals]:
    """Keep a block's totals for the jackknife, in the job's dict `known`, if it has one.

    A worker gets a new copy of the job for each pass, and so sums its blocks again.
    """

    def recalled(job: Any, groups: Groups) -> Totals:
        known, key = {} if job.known is None else job.known, (groups.portion.name, *groups[1:])
        if key not in known:
            known[key] = block_totals(job, groups)
        return known[key]

    return recalled


def on_each(remark: Remark, samples: Ints) -> Remark:
    """A remark on samples, as one on results that lie in these `samples`."""
    return Remark(remark.applies[samples], lambda i: remark.on(samples.item(i)), remark.code)
