"""What the analyses of rows in time share."""

import numpy as np

from .._base.arrays import Floats, Ints
from .._base.notes import Note, note
from .._report.results import Remark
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
