"""Readers for objects in memory: Arrow, pandas, polars, DuckDB and mappings of arrays."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.arrow import whole
from ..._base.errors import InputError
from .columns import BATCH_ROWS, Chunk, Request, Role, find_columns, has_columns, ready
from .objects import is_a, to_arrow
from .types import expanded, is_declared, period_frequency, period_text

_WHERE = "the data"


def is_dask_frame(data: object) -> bool:
    """Whether `data` is a Dask DataFrame."""
    return is_a(data, "dask.dataframe", "DataFrame")


def is_spark_frame(data: object) -> bool:
    """Whether `data` is a Spark DataFrame, classic or Connect, or of the pandas API on Spark."""
    modules = "pyspark.sql", "pyspark.sql.connect.dataframe", "pyspark.pandas"
    return any(is_a(data, module, "DataFrame") for module in modules)


def reads_once(data: object) -> bool:
    """Whether reading uses the data up."""
    return isinstance(data, pa.RecordBatchReader)


def can_change(data: object) -> bool:
    """Whether data are made anew each time that they are read, as by a query."""
    held = isinstance(data, pa.Table | pa.RecordBatch | Mapping | np.ndarray)
    return not (held or is_a(data, "pandas", "DataFrame") or is_a(data, "polars", "DataFrame"))


def _labels(frame: Any) -> list[Any]:
    """The columns of a pandas frame, and then the named levels of its index."""
    labels = list(frame.columns)
    return labels + [name for name in frame.index.names if name is not None and name not in labels]


def frame_names(data: Any) -> list[str]:
    """The names of all columns, found without reading a row."""
    if is_a(data, "pandas", "DataFrame") or is_dask_frame(data):
        return list(map(str, _labels(data._meta if is_dask_frame(data) else data)))
    if isinstance(data, Mapping):
        return list(map(str, data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    if is_a(data, "polars", "DataFrame") or is_a(data, "polars", "LazyFrame"):
        return list(data.collect_schema().names())
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        return list(data.columns)
    if isinstance(getattr(data, "schema", None), pa.Schema):
        return list(data.schema.names)
    return list(_stream(data).schema.names)


def _stream(data: Any) -> pa.RecordBatchReader:
    if is_spark_frame(data):
        raise InputError("This would bring all of a Spark DataFrame here. To do so, call toArrow.")
    if hasattr(data, "__arrow_c_stream__") and not is_a(data, "pandas", "Series"):
        return data if reads_once(data) else pa.RecordBatchReader.from_stream(data)
    raise InputError(
        f"Cannot read data of type {type(data).__name__}. Pass a path, a data frame, an Arrow "
        "table or stream, or a mapping of names to arrays."
    )


def frame_chunks(data: Any, request: Request) -> Iterator[Chunk]:
    """Read the requested columns, and no others."""
    request.note_unused("data that are not a file")
    if isinstance(data, pa.Table | pa.RecordBatch):
        positions = find_columns(request.names, data.schema.names, _WHERE)
        return as_declared(slices([data.column(i) for i in positions]), data.schema, request)
    if isinstance(data, Mapping):
        return _mapping(data, request)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _mapping({name: data[name] for name in data.dtype.names}, request)
    if is_a(data, "pandas", "DataFrame"):
        return _pandas(data, request)
    if is_a(data, "polars", "DataFrame") or is_a(data, "polars", "LazyFrame"):
        return _polars(data, request)
    if is_dask_frame(data):
        parts = dask_columns(data, request.names).to_delayed()
        return (chunk for part in parts for chunk in _pandas(part.compute(), request))
    if is_a(data, "pyarrow.dataset", "Dataset"):
        names = _needed(request, data.schema.names)
        batches = data.to_batches(columns=names, batch_readahead=2, fragment_readahead=1)
        return as_declared(batch_chunks(batches, names, request), data.schema, request)
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        quoted = ('"{}"'.format(name.replace('"', '""')) for name in _needed(request, data.columns))
        data = data.project(", ".join(quoted))
    reader = _stream(data)
    if is_a(data, "duckdb", "DuckDBPyRelation") and any(map(is_declared, reader.schema.types)):
        reader = _with_ordered_enums(reader, request)
    chunks = batch_chunks(reader, reader.schema.names, request)
    return as_declared(chunks, reader.schema, request)


def _with_ordered_enums(reader: pa.RecordBatchReader, request: Request) -> pa.RecordBatchReader:
    """DuckDB compares an ENUM in its order, but does not tell Arrow. By-groups stay sorted."""
    fields = [
        field.with_type(pa.dictionary(field.type.index_type, field.type.value_type, True))
        if is_declared(field.type) and not has_columns([field.name], request.by)
        else field
        for field in reader.schema
    ]
    return reader.cast(pa.schema(fields))


def _is_declared(schema: pa.Schema, position: int) -> bool:
    field = schema.field(position)
    described = (schema.pandas_metadata or {}).get("columns", ())
    kinds = [c.get("pandas_type") for c in described if c.get("field_name") == field.name]
    return is_declared(field.type) or bool(period_frequency(field)) or kinds == ["categorical"]


def _typed(column: pa.Array | pa.ChunkedArray, declared: bool) -> pa.Array | pa.ChunkedArray:
    if declared == is_declared(column.type):
        return column
    return column.dictionary_encode() if declared else expanded(whole(column))


def as_declared(chunks: Iterator[Chunk], schema: pa.Schema, request: Request) -> Iterator[Chunk]:
    """Give covariates a categorical type just where a schema declares one, and spell its periods.

    Parquet drops that of integers, and long text is read as a dictionary only to save memory.
    """
    positions = find_columns(request.names, schema.names, _WHERE)
    frequencies = [period_frequency(schema.field(i)) for i in positions]
    for name, field in zip(request.names, map(schema.field, positions), strict=True):
        if pa.types.is_dictionary(field.type) and field.type.ordered:
            request.findings.stored_as[name] = "ordered"
    if not any(frequencies) and all(role is not Role.UNDECIDED for _, role in request.columns):
        return chunks
    declared = [_is_declared(schema, i) for i in positions]

    def load(chunk: Chunk) -> list[pa.Array | pa.ChunkedArray]:
        arrays = list(chunk.load())
        for i, (name, role) in enumerate(request.columns):
            if role is Role.UNDECIDED:
                arrays[i] = _typed(arrays[i], declared[i])
            elif (frequency := frequencies[i]) and arrays[i].type == pa.int64():
                request.findings.stored_as[name] = f"period[{frequency}]"
                arrays[i] = period_text(whole(arrays[i]), frequency)
        return arrays

    return (chunk._replace(load=partial(load, chunk)) for chunk in chunks)


def slices(columns: Sequence[pa.Array | pa.ChunkedArray]) -> Iterator[Chunk]:
    """Cut whole columns into chunks, without copying."""
    rows = len(columns[0])
    for start in range(0, rows, BATCH_ROWS):
        done = min(start + BATCH_ROWS, rows) / rows
        yield ready([column.slice(start, BATCH_ROWS) for column in columns], done)


def batch_chunks(
    batches: Iterable[pa.RecordBatch], names: Sequence[str], request: Request, where: str = _WHERE
) -> Iterator[Chunk]:
    """Read record batches whose columns are `names`."""
    positions = find_columns(request.names, names, where)
    for batch in batches:
        for chunk in slices([batch.column(i) for i in positions]):
            yield chunk._replace(done=0.0)


def _needed(request: Request, available: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(available[i] for i in find_columns(request.names, available, _WHERE)))


def dask_columns(frame: Any, names: Sequence[str]) -> Any:
    """A Dask frame cut down to the named columns. Its index comes along."""
    labels = list(frame.columns)
    positions = find_columns(names, frame_names(frame), _WHERE)
    return frame[[labels[i] for i in dict.fromkeys(positions) if i < len(labels)]]


def _mapping(data: Mapping[Any, Any], request: Request) -> Iterator[Chunk]:
    keys = list(data)
    positions = find_columns(request.names, list(map(str, keys)), _WHERE)
    found = zip(request.columns, positions, strict=True)
    arrays = [to_arrow(column, data[keys[i]], column.name in request.by) for column, i in found]
    if len(set(map(len, arrays))) > 1:
        pairs = zip(request.names, arrays, strict=True)
        shown = ", ".join(f"{name!r} has {len(array)}" for name, array in pairs)
        raise InputError(f"The columns differ in length: {shown}. Give each a value for every row.")
    return slices(arrays)


def _pandas(frame: Any, request: Request) -> Iterator[Chunk]:
    labels = _labels(frame)
    positions = find_columns(request.names, list(map(str, labels)), _WHERE)
    arrays = []
    for column, i in zip(request.columns, positions, strict=True):
        in_index = i >= len(frame.columns)
        series = frame.index.get_level_values(labels[i]) if in_index else frame.iloc[:, i]
        arrays.append(to_arrow(column, series, column.name in request.by))
    return slices(arrays)


def _polars(frame: Any, request: Request) -> Iterator[Chunk]:
    polars, available = sys.modules["polars"], frame_names(frame)
    frame = frame.select(polars.nth(available.index(name)) for name in _needed(request, available))
    if isinstance(frame, polars.DataFrame):
        frames = [frame]
    elif hasattr(frame, "collect_batches"):
        frames = frame.collect_batches(chunk_size=BATCH_ROWS)
    else:
        frames = [frame.collect()]
    for held in frames:
        for number, rows in enumerate(held.iter_slices(BATCH_ROWS), 1):
            done = min(number * BATCH_ROWS / len(held), 1.0) if held is frame else 0.0
            chunks = _mapping(rows.to_dict(), request)
            if "pandas.period" in str(rows.dtypes):  # Only a frame tells Arrow of that type.
                chunks = as_declared(chunks, rows.clear().to_arrow().schema, request)
            yield from (chunk._replace(done=done) for chunk in chunks)
