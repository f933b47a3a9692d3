"""All that a partitioned engine needs, but for the `Cluster` that runs its tasks.

Each task is a `functools.partial` of a function in this module, so plain pickle
carries it. A task changes nothing outside itself, and may be run again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from .._base.arrow import compute, from_numpy, whole
from .._base.threads import Pool
from .._data.covariates.fit import Fit
from .._data.grouping.cells import Cells
from .._data.grouping.clusters import ordered
from .._data.grouping.crossing import SAMPLE_CELLS, narrowed
from .._data.grouping.samples import labels_needed, shard_of
from .._data.grouping.tables import common_types, from_tables, to_table
from .._data.rows import Receipt, skip_excluded
from .._data.sources.fingerprint import stable_hashes
from .._data.sources.id_checks import plain_spelling
from .._data.sources.source import Source
from .._data.sources.types import IdType, decoded
from .._options.model import Model
from .._options.reading import Reading
from .parts import Step, read_part
from .shards import Shards, shards_changed

KEY = "key"  # The int64 column by which cells are shuffled.
FAN_IN = 8  # How many results are merged at once.
Task = Callable[[Any], Any]
Read = Callable[..., tuple[Cells, Receipt]]  # `read_part`, or one like it.


class Cluster(Protocol):
    """Runs tasks where the data are. A part is anything that `Source` can read."""

    def each(self, task: Task) -> list[Any]:
        """`task(part)` for each part, in the parts' order."""

    def merged(self, task: Task, merge: Task, last: Task) -> Any:
        """`last` of the parts' results, once `merge` has made one of each list of neighbours."""

    def hold(self, task: Task) -> list[Any]:
        """`task(part)` gives a table and a fact. Keep the tables, and return the facts."""

    def shuffle(self, task: Task, empty: pa.Table) -> None:
        """Regroup the rows of `task(table)` into shards, so that equal `KEY`s are together.

        All the tables that `task` gives have the schema of `empty`.
        """

    def on_shards(self, task: Task) -> list[Any]:
        """`task(table)` for each shard, in any order. It may be called more than once."""


def _on_part(reading: Reading, model: Model, step: Step, argument: Any, part: Any) -> Any:
    source = Source(
        part, reading, labels_matter=True, twice=bool(model.covariates), recomputed=True
    )
    with source, Pool(reading.threads) as pool:
        skip_excluded(source, model)
        return step(source, argument, pool)


def _on_value(step: Step, argument: Any, value: Any) -> Any:
    return step(value, argument, Pool(1))


def _count_rows(cells: pa.Table) -> int:
    return int(cells["count"].to_numpy().sum() + cells["dropped"].to_numpy().sum())


def _cell_table(
    source: Source, job: tuple[Read, Model, Fit | None], pool: Pool
) -> tuple[pa.Table, tuple[pa.Schema, int, int, Receipt]]:
    read, model, fit = job
    cells, receipt = read(source, model, fit, len(model.ids), pool)
    table = to_table(cells)
    return table, (table.schema, len(table), _count_rows(table), receipt)


def _with_key(table: pa.Table, column: int) -> pa.Table:
    ids = whole(table.column(column))
    # Ids that look alike go to one shard too, where they can be noticed.
    hashes = stable_hashes(plain_spelling(ids) if ids.type == pa.large_string() else ids)
    return table.append_column(KEY, from_numpy(hashes.view(np.int64)))


def _keyed(kinds: Sequence[IdType], model: Model, table: pa.Table) -> pa.Table:
    """Cells with one type for each id, and a key that is equal for each group's, or cluster's.

    A group that lay in two clusters would go to two shards unseen. So a *witness* of each group's
    cluster, a cell that has dropped -1 rows, goes to a shard that is chosen by the group.
    """
    for i, kind in enumerate(kinds):
        ids = kind.match(decoded(whole(table.column(i))))
        ids = ids.cast(pa.int64()) if ids.type == pa.null() else ids
        table = table.set_column(i, table.column_names[i], ids)
    by = len(model.by)
    if model.cluster is None:
        return _with_key(table, by)
    names = [table.column_names[i] for i in (*range(by + 1), model.cluster_position)]
    rows = table.select(names).append_column("row", from_numpy(np.arange(len(table))))
    firsts = rows.group_by(names, use_threads=False).aggregate([("row", "min")])["row_min"]
    witnesses, position = table.take(firsts), table.column_names.index("dropped")
    marks = from_numpy(np.full(len(witnesses), -1))
    witnesses = _with_key(witnesses.set_column(position, "dropped", marks), by)
    return pa.concat_tables([_with_key(table, model.cluster_position), witnesses])


def _check_witnesses(model: Model, table: pa.Table) -> None:
    """Refuse a group that lies in two clusters."""
    witnesses = table.filter(compute().less(table["dropped"], 0))
    paths = from_tables([witnesses], model, labels_needed(model), Pool(1)).paths
    if paths.count:
        ordered(paths.index.columns(), paths.writers, model)


def _cells_in(model: Model, table: pa.Table) -> pa.Table:
    """A shard's table without its witnesses."""
    return table.filter(compute().greater_equal(table["dropped"], 0)) if model.cluster else table


def _count_cells(model: Model, table: pa.Table) -> int:
    return from_tables([_cells_in(model, table)], model, labels_needed(model), Pool(1)).paths.count


def _on_shard(
    model: Model, all_cells: int, step: Step, argument: Any, table: pa.Table
) -> tuple[Any, int]:
    table, pool = _cells_in(model, table), Pool(1)
    cells = from_tables([table], model, labels_needed(model), pool)
    name = (int(table[KEY].to_numpy().min()), cells.paths.count) if len(table) else ()
    shard = shard_of(cells, model, name)
    shard = shard._replace(crossings=narrowed(shard.crossings, all_cells))
    return step(shard, argument, pool), _count_rows(table)


class _ClusterShards(NamedTuple):
    cluster: Cluster
    model: Model
    all_cells: int  # 0 if they were not counted.
    rows: int  # At the first reading. Cells that are lost or not cached are summed anew.

    def map(self, step: Callable[..., Any], argument: Any) -> list[Any]:
        task = partial(_on_shard, self.model, self.all_cells, step, argument)
        answers = self.cluster.on_shards(task)
        if sum(rows for _, rows in answers) != self.rows:
            raise shards_changed()
        return [answer for answer, _ in answers]


@dataclass(frozen=True)
class ClusterParts:
    """A cluster's `Parts`. Its tasks run side by side, so each has one thread unless told more."""

    cluster: Cluster
    model: Model
    reading: Reading
    read: Read = read_part

    def _reader(self, step: Step, argument: Any) -> Task:
        reading = replace(self.reading, progress=None, threads=self.reading.threads or 1)
        return partial(_on_part, reading, self.model, step, argument)

    def each(self, step: Step, argument: Any) -> list[Any]:
        return self.cluster.each(self._reader(step, argument))

    def merged(self, step: Step, merge: Step, last: Step, argument: Any) -> Any:
        later = (partial(_on_value, function, argument) for function in (merge, last))
        return self.cluster.merged(self._reader(step, argument), *later)

    def shards(self, model: Model, fit: Fit | None) -> tuple[Shards, list[Receipt]]:
        schemas, sizes, rows, receipts = zip(
            *self.cluster.hold(self._reader(_cell_table, (self.read, model, fit))), strict=True
        )
        kinds = common_types((schema.types[: len(model.ids)] for schema in schemas), model.ids)
        keyed = partial(_keyed, kinds, model)
        self.cluster.shuffle(keyed, keyed(schemas[0].empty_table()))
        if model.cluster is not None:
            self.cluster.on_shards(partial(_check_witnesses, model))
        # Each shard sends the driver a sample of its inner labels. Shards that know the number of
        # all cells send one sample between them. Where they are few, that is not worth a visit.
        all_cells = 0
        if len(model.levels) > 1 and len(sizes) > FAN_IN and sum(sizes) >= SAMPLE_CELLS:
            all_cells = sum(self.cluster.on_shards(partial(_count_cells, model)))
        return _ClusterShards(self.cluster, model, all_cells, sum(rows)), list(receipts)
