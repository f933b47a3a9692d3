"""Cells as an Arrow table, in which they are saved and sent. See docs/pipelines.md."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

from ..._base.arrays import aligned
from ..._base.arrow import from_numpy, values, whole
from ..._base.threads import Pool, Stage
from ..._compiled.kernels import cell_sums as cell
from ..._options.model import Model
from ..sources.columns import BATCH_ROWS, Column, Request, Role
from ..sources.types import IdType, standardize
from .batches import KeyedBatch
from .cells import Cells
from .pairs import cells_for


def id_columns(count: int) -> list[str]:
    """The names of the id columns. Users' own names could clash with those of the sums."""
    return [f"id_{number}" for number in range(1, count + 1)]


def sum_column(name: str, outcome: int) -> str:
    """The column that holds one of a cell's fields for an outcome, which counts from 0."""
    return f"{name}_{outcome + 1}" if outcome else name


def to_table(cells: Cells) -> pa.Table:
    """A row for each cell. All of its ids must be labelled."""
    labels = cells.paths.labels()
    columns = dict(zip(id_columns(len(labels)), labels, strict=True))
    for outcome in range(len(cells.outcomes)):
        sums = cells.sums(outcome)[: cells.paths.count]
        for name, (field, dtype) in cells.fields.items():
            columns[sum_column(name, outcome)] = from_numpy(sums[:, field].astype(dtype))
    return pa.table(columns)


def from_tables(tables: Iterable[pa.Table], model: Model, labelled: int, pool: Pool) -> Cells:
    """Add up tables of cells. Ids match by value, or are refused."""
    cells = cells_for(model, labelled)
    kinds = [IdType(name) for name in model.ids]

    def as_batch(table: pa.Table) -> KeyedBatch:
        ids = [
            kind.match(standardize(Column(kind.name, Role.ID), column, Request()))
            for kind, column in zip(kinds, table.columns, strict=False)
        ]
        sums = [aligned((len(table), cell.FIELDS)) for _ in model.outcomes]
        for outcome, matrix in enumerate(sums):
            for name, (field, dtype) in cells.fields.items():
                matrix[:, field] = values(whole(table[sum_column(name, outcome)]), dtype)
        return KeyedBatch(cells.paths.keys(ids), sums)

    batches = (t.slice(i, BATCH_ROWS) for t in tables for i in range(0, len(t), BATCH_ROWS))
    pool.pipeline(batches, Stage(as_batch, in_order=True), *cells.stages())
    cells.gather(pool)
    return cells


def common_types(parts: Iterable[Sequence[pa.DataType]], names: Sequence[str]) -> list[IdType]:
    """For each id column, the first type that any part gives it."""
    columns = zip(names, zip(*parts, strict=True), strict=True)
    return [IdType(name, next((t for t in ts if t != pa.null()), None)) for name, ts in columns]
