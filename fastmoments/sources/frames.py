"""Readers for objects in memory: Arrow, pandas, polars, DuckDB and mappings of arrays."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .columns import BATCH_ROWS, Column, Piece, Request, Role, find_columns, ready

_WHERE = "the data"


def is_a(data: object, module: str, name: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_dask_frame(data: object) -> bool:
    """Whether `data` is a Dask DataFrame."""
    return is_a(data, "dask.dataframe", "DataFrame")


def reads_once(data: object) -> bool:
    """Whether reading uses the data up."""
    return isinstance(data, pa.RecordBatchReader)


def frame_pieces(data: Any, request: Request) -> Iterator[Piece]:
    """Read the requested columns, and no others."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        positions = find_columns(request.names, data.schema.names, _WHERE)
        return slices([data.column(i) for i in positions])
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
        return (piece for part in parts for piece in _pandas(part.compute(), request))
    if is_a(data, "pyarrow.dataset", "Dataset"):
        names = _needed(request, data.schema.names)
        batches = data.to_batches(columns=names, batch_readahead=2, fragment_readahead=1)
        return batch_pieces(batches, names, request)
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        quoted = ('"{}"'.format(name.replace('"', '""')) for name in _needed(request, data.columns))
        data = data.project(", ".join(quoted))
    if hasattr(data, "__arrow_c_stream__") and not is_a(data, "pandas", "Series"):
        reader = data if reads_once(data) else pa.RecordBatchReader.from_stream(data)
        return batch_pieces(reader, reader.schema.names, request)
    raise InputError(
        f"Cannot read data of type {type(data).__name__}. Pass a path, a data frame, an Arrow "
        "table or stream, or a mapping of names to arrays."
    )


def slices(columns: Sequence[pa.Array | pa.ChunkedArray]) -> Iterator[Piece]:
    """Cut whole columns into pieces, without copying."""
    rows = len(columns[0])
    for start in range(0, rows, BATCH_ROWS):
        done = min(start + BATCH_ROWS, rows) / rows
        yield ready([column.slice(start, BATCH_ROWS) for column in columns], done)


def batch_pieces(
    batches: Iterable[pa.RecordBatch], names: Sequence[str], request: Request, where: str = _WHERE
) -> Iterator[Piece]:
    """Read record batches whose columns are `names`."""
    positions = find_columns(request.names, names, where)
    for batch in batches:
        for piece in slices([batch.column(i) for i in positions]):
            yield piece._replace(done=0.0)


def _needed(request: Request, available: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(available[i] for i in find_columns(request.names, available, _WHERE)))


def dask_columns(frame: Any, names: Sequence[str]) -> Any:
    """A Dask frame cut down to the named columns. Its index comes along."""
    labels = list(frame.columns)
    index = [name for name in frame._meta.index.names if name is not None and name not in labels]
    positions = find_columns(names, list(map(str, labels + index)), _WHERE)
    return frame[[labels[i] for i in dict.fromkeys(positions) if i < len(labels)]]


def _mapping(data: Mapping[Any, Any], request: Request) -> Iterator[Piece]:
    keys = list(data)
    positions = find_columns(request.names, list(map(str, keys)), _WHERE)
    arrays = [to_arrow(c, data[keys[i]]) for c, i in zip(request.columns, positions, strict=True)]
    if len(set(map(len, arrays))) > 1:
        lengths = ", ".join(
            f"{n!r} has {len(a)}" for n, a in zip(request.names, arrays, strict=True)
        )
        raise InputError(
            f"The columns differ in length: {lengths}. Give each a value for every row."
        )
    return slices(arrays)


def _pandas(frame: Any, request: Request) -> Iterator[Piece]:
    labels = list(frame.columns)
    index = [name for name in frame.index.names if name is not None and name not in labels]
    positions = find_columns(request.names, list(map(str, labels + index)), _WHERE)
    arrays = []
    for column, i in zip(request.columns, positions, strict=True):
        in_index = i >= len(labels)
        series = (
            frame.index.get_level_values(index[i - len(labels)]) if in_index else frame.iloc[:, i]
        )
        arrays.append(to_arrow(column, series))
    return slices(arrays)


def _polars(frame: Any, request: Request) -> Iterator[Piece]:
    polars, schema = sys.modules["polars"], frame.collect_schema()
    names = _needed(request, schema.names())
    wide = ("Int128", "UInt128")  # Arrow has no such integers.
    chosen = [polars.nth(schema.names().index(name)) for name in names]
    frame = frame.select(
        column.cast(polars.String) if str(schema[name]) in wide else column
        for name, column in zip(names, chosen, strict=True)
    )
    if isinstance(frame, polars.DataFrame):
        parts = frame.iter_slices(BATCH_ROWS)
    elif hasattr(frame, "collect_batches"):
        parts = frame.collect_batches(chunk_size=BATCH_ROWS)
    else:
        parts = [frame.collect()]
    for part in parts:
        yield from frame_pieces(part.to_arrow(), request)


def to_arrow(column: Column, data: Any) -> pa.Array | pa.ChunkedArray:
    """Convert one column that is held in anything like an array."""
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return data
    if is_a(data, "polars", "Series"):
        return data.to_arrow()
    if isinstance(data, list | tuple | range):
        return _from_objects(column, data)
    if np.ndim(data) != 1:
        raise InputError(
            f"Column {column.name!r} must be a one-dimensional array with a value for each row, "
            f"not {type(data).__name__} of shape {np.shape(data)}."
        )
    dtype = getattr(data, "dtype", None)
    if str(dtype) == "category":
        data = getattr(data, "array", data)
        labels = to_arrow(column._replace(role=Role.ID), data.categories)
        labels = labels.combine_chunks() if isinstance(labels, pa.ChunkedArray) else labels
        return pa.DictionaryArray.from_arrays(pa.array(data.codes, mask=data.codes < 0), labels)
    if str(dtype).startswith(("period", "interval", "Sparse")):
        return _from_objects(column, list(data))
    if dtype is not None and not isinstance(dtype, np.dtype):
        return pa.array(data, from_pandas=True)
    array = np.asanyarray(data)
    if array.dtype.kind in "OTS":
        return _from_objects(column, array.tolist())
    try:
        native = np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
        return pa.array(array.astype(native, copy=False))
    except pa.ArrowNotImplementedError:
        if array.dtype.kind == "M":  # A unit that Arrow lacks, such as months.
            return pa.array(array.astype("datetime64[s]"))
        raise InputError(
            f"Column {column.name!r} has type {array.dtype}. Convert it to real numbers or text."
        ) from None


def _is_absent(value: object) -> bool:
    unequal = isinstance(value, float | np.floating) and value != value
    return unequal or value is None or type(value).__name__ in ("NAType", "NaTType")


def _family(kind: type) -> type:
    if issubclass(kind, str):
        return str
    return bool if kind in (bool, np.bool_) else Real if issubclass(kind, Real) else kind


def _has_no_text(kind: Any) -> bool:
    return kind.__repr__ is object.__repr__


def _from_objects(column: Column, objects: Sequence[Any]) -> pa.Array | pa.ChunkedArray:
    """Convert Python objects. Arrow alone would coerce some mixtures in silence."""
    kinds = set(map(type, objects))
    if len(kinds) > 1:
        objects = [None if _is_absent(value) else value for value in objects]
        kinds = set(map(type, objects)) - {type(None)}
    mixed = len(set(map(_family, kinds))) > 1
    if mixed and column.role is not Role.NUMBER:
        examples = {_family(type(value)): value for value in objects if value is not None}
        a, b, *_ = (f"{value!r} ({type(value).__name__})" for value in examples.values())
        raise InputError(
            f"Column {column.name!r} has values of mixed types, such as {a} and {b}. "
            "Convert it to one type, so that it is clear which ids are equal."
        )
    if not mixed and not any(kind.__module__.startswith("pandas._libs.inter") for kind in kinds):
        whole_numbers = all(issubclass(kind, int | np.integer) for kind in kinds)
        for kind in (None, pa.uint64()) if whole_numbers else (None,):
            try:
                return pa.array(objects, kind, from_pandas=True)
            except (pa.ArrowException, OverflowError, TypeError):
                continue
    if column.role is not Role.NUMBER and any(map(_has_no_text, kinds)):
        raise InputError(f"Column {column.name!r} holds objects that cannot be ids. Convert it.")
    return pa.array([None if _is_absent(value) else _text(value) for value in objects], pa.string())


def _text(value: object) -> str:
    """A value's text, the same for numbers that are equal."""
    whole = isinstance(value, bool | np.bool_) or (isinstance(value, float) and value.is_integer())
    return str(int(value)) if whole else str(value)  # type: ignore[call-overload]
