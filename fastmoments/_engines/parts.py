"""What every engine does with *parts*: rows that are cut anywhere, such as files or partitions.

In this process, all rows form one part. All cells form one shard, but see `timed.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from .._base.threads import Pool, Stage
from .._data.grouping.batches import KeyedBatch
from .._data.grouping.cells import Cells
from .._data.grouping.pairs import cells_for
from .._data.grouping.samples import labels_needed, shard_of
from .._data.rows import Receipt, Rows, read_rows, skip_excluded
from .._data.sources.finding import is_path
from .._data.sources.source import Source
from .._options.model import Model
from .._options.reading import Reading
from .shards import OneShard, Shards

if TYPE_CHECKING:
    from .._data.covariates.fit import Fit

Step = Callable[[Any, Any, Pool], Any]  # Takes what it works on, an argument, and threads.


class Parts(Protocol):
    """Where the rows are."""

    def each(self, step: Step, argument: Any) -> list[Any]:
        """Run `step(source, argument, pool)` on each part. The results must be small."""

    def merged(self, step: Step, merge: Step, last: Step, argument: Any) -> Any:
        """Run `step` on each part, `merge` on lists of its results, and `last` on the one left.

        Only the result of `last` must be small.
        """

    def shards(self, model: Model, fit: Fit | None) -> tuple[Shards, list[Receipt]]:
        """Run `read_part` on each part, and bring each outermost group's cells together."""


def read_residuals(
    source: Source, model: Model, fit: Fit | None, pool: Pool, *stages: Stage
) -> Receipt:
    """Pass each batch of `Rows` through a pipeline, with any fit taken out of the outcomes."""
    if fit is not None:
        from .._data.covariates.residuals import Residuals

        residuals = Residuals(fit, model)
        stages = Stage(lambda rows: rows._replace(outcomes=residuals(rows))), *stages
    return read_rows(source, model, pool, *stages)


def read_part(
    source: Source, model: Model, fit: Fit | None, labelled: int, pool: Pool
) -> tuple[Cells, Receipt]:
    """Sum the outcomes, or their residuals, into cells."""
    cells = cells_for(model, labelled)

    def prepare(rows: Rows) -> KeyedBatch:
        return cells.prepare(rows.ids, rows.outcomes, rows.done)

    receipt = read_residuals(source, model.as_read, fit, pool, Stage(prepare), *cells.stages())
    cells.gather(pool)
    return cells, receipt


class OnePart(NamedTuple):
    """Rows that this process reads. See `Parts` for the methods."""

    source: Source
    pool: Pool
    in_files: bool = False

    def each(self, step: Step, argument: Any) -> list[Any]:
        """The one result."""
        return [step(self.source, argument, self.pool)]

    def merged(self, step: Step, merge: Step, last: Step, argument: Any) -> Any:
        """There is nothing to merge."""
        return last(step(self.source, argument, self.pool), argument, self.pool)

    def shards(self, model: Model, fit: Fit | None) -> tuple[Shards, list[Receipt]]:
        """The cells are together already."""
        read = partial(read_residuals, self.source, model, fit, self.pool)
        if model.outermost > 1 and not (self.in_files or self.source.reads_once):
            from .crossed_rows import CellsAreBetterError, crossed_shard

            with suppress(CellsAreBetterError):
                shard, receipt = crossed_shard(read, model, self.pool)
                return OneShard(shard, self.pool), [receipt]
        if model.time is not None:
            from .timed import timed_shards

            shards, receipt = timed_shards(read, model, self.in_files, self.pool)
            return shards, [receipt]
        cells, receipt = read_part(self.source, model, fit, labels_needed(model), self.pool)
        return OneShard(shard_of(cells, model), self.pool), [receipt]


@contextmanager
def opened(data: Any, model: Model, reading: Reading) -> Iterator[Parts]:
    """Rows in any source."""
    labels_matter = bool(labels_needed(model) or model.covariates or model.where)
    in_files = is_path(data)
    twice = bool(model.covariates) or (in_files and model.time is not None)
    source = Source(data, reading, labels_matter, twice=twice)
    with source, Pool(reading.threads) as pool:
        skip_excluded(source, model)
        yield OnePart(source, pool, in_files)
