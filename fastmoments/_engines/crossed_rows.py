"""The shard of crossed rows in memory, where nearly every row is a cell of its own.

A cell's sums and keys take five times the room of a row, and hashing pairs of ids is slow. So the
rows are only brought together by the first factor, as those of a panel are, with the second id in
the place of the time. The shard has a key for each row, and each unit's rows as one cell.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from .._base.arrow import from_numpy
from .._base.threads import Pool, Stage
from .._compiled.reduction.nested import Nested
from .._data.grouping.held_rows import HeldRows, TimedBatch
from .._data.grouping.index import KeyIndex, Paths
from .._data.grouping.samples import Shard
from .._data.rows import Receipt, Rows
from .._data.sources.id_checks import id_findings
from .._options.model import Model
from .timed import Read

_SAMPLE = 1 << 16  # The first rows, which show how many a cell has.
_MOST_ROWS_A_CELL = 4.0


class CellsAreBetterError(Exception):
    """Many rows share a cell, or some lack their second id. They should be summed into cells."""


def _rows_a_cell(batch: TimedBatch, rows: Rows) -> float:
    """A guess. Among scattered rows, pairs of one cell are as rare as the sample is small."""
    index, paths = KeyIndex(len(rows.ids)), Paths(len(rows.ids))
    seen = len(index.number(paths.keys([ids[:_SAMPLE] for ids in rows.ids])))
    samples = 1.0 if len(batch.bounds) or not rows.done else len(batch.times) / rows.done / seen
    return 1 + (seen / index.count - 1) * samples


def crossed_shard(read: Read, model: Model, pool: Pool) -> tuple[Shard, Receipt]:
    """The rows must be such as can be read again after a `CellsAreBetterError`."""
    first, second = model.levels
    held, seconds = HeldRows(replace(model, levels=(first,), time=second, outermost=1)), Paths(1)

    def add(prepared: tuple[TimedBatch, Rows]) -> None:
        batch, ids = prepared[0], prepared[0].times
        if ids.null_count or (not held.rows and _rows_a_cell(*prepared) > _MOST_ROWS_A_CELL):
            raise CellsAreBetterError
        numbers = ids if ids.type == pa.int64() else from_numpy(seconds.number([ids]))
        held.add(batch._replace(times=numbers))

    prepare = Stage(lambda rows: (held.prepare(rows.ids, rows.outcomes), rows))
    receipt = read(prepare, Stage(add, in_order=True))
    shard = held.shard(pool, sorts=False)
    # Only the rows are counted from these, which is quickest with one outermost group a sample.
    outcomes = [
        Nested([rows.offsets, units.offsets[-1], np.arange(len(shard.dropped) + 1)], rows.y)
        for rows, units in zip(shard.series, shard.outcomes, strict=True)
    ]
    findings, text = list(shard.spellings.findings), seconds.distinct_text(0)
    findings += [] if text is None else id_findings(second, text)
    return shard._replace(
        outcomes=outcomes,
        dropped=np.insert(shard.dropped, -1, 0, axis=-1),
        spellings=shard.spellings._replace(findings=findings),
        series=(),
        inner_keys=shard.series[0].times.view(np.uint64)[None] if outcomes else None,
    ), receipt
