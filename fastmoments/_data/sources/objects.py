"""Turn one column, held in anything like an array, into Arrow without merging distinct values."""

import datetime
import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.errors import InputError
from .columns import Column, Role
from .types import LONG_LABEL, decoded, expanded, unwrapped


def is_a(data: object, module: str, name: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _from_polars(column: Column, series: Any) -> pa.Array | pa.ChunkedArray:
    polars, kind = sys.modules["polars"], str(series.dtype)
    if kind == "Object":  # Arrow would be handed their addresses.
        return _from_objects(column, series.to_list())
    if kind in ("Int128", "UInt128"):  # Arrow has no such integers.
        series = series.cast(polars.String if column.role is Role.ID else polars.Float64)
    return series.to_arrow()


def to_arrow(column: Column, data: Any, shown: bool = False) -> pa.Array | pa.ChunkedArray:
    """Convert one column that is held in anything like an array. Its values may be `shown`."""
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return data
    if is_a(data, "polars", "Series"):
        return _from_polars(column, data)
    if isinstance(data, list | tuple | range):
        return _from_objects(column, data)
    if np.ndim(data) != 1:
        raise InputError(
            f"Column {column.name!r} must be a one-dimensional array with a value for each row, "
            f"not {type(data).__name__} of shape {np.shape(data)}."
        )
    dtype = getattr(data, "dtype", None)
    kind = "" if isinstance(dtype, np.dtype) else str(dtype)  # NumPy is slow to name its own.
    if kind == "category":
        data = getattr(data, "array", data)
        labels = to_arrow(column._replace(role=Role.ID), data.categories)
        labels = labels.combine_chunks() if isinstance(labels, pa.ChunkedArray) else labels
        labels = unwrapped(labels) if isinstance(labels, pa.ExtensionArray) else labels
        codes = pa.array(data.codes, mask=data.codes < 0)
        # pandas sorts the categories that it finds itself, so any other order was chosen for show.
        ordered = bool(data.ordered) or (shown and not data.categories.is_monotonic_increasing)
        return pa.DictionaryArray.from_arrays(codes, decoded(labels), ordered=ordered)
    if kind.startswith(("interval", "Sparse")):
        return _from_objects(column, list(data))
    if dtype is not None and not isinstance(dtype, np.dtype):
        return pa.array(data, from_pandas=True)
    array = np.asanyarray(data)
    if array.dtype.kind in "OTS" or (array.dtype.kind == "U" and _holds_nul(array)):
        return _from_objects(column, array.tolist())
    try:
        native = np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
        return pa.array(array.astype(native, copy=False))
    except pa.ArrowNotImplementedError:
        if array.dtype.kind in "Mm":  # A unit that Arrow lacks, such as months.
            return pa.array(array.astype(f"{array.dtype.kind}8[s]"))
        raise InputError(
            f"Column {column.name!r} has type {array.dtype}. Convert it to real numbers or text."
        ) from None


def _holds_nul(text: Any) -> bool:
    """Whether a string of NumPy's goes on after a NUL, where Arrow would cut it."""
    codes = np.ascontiguousarray(text).view(np.uint32).reshape(len(text), text.itemsize // 4)
    return bool(((codes[:, :-1] == 0) & (codes[:, 1:] != 0)).any())


def _is_absent(value: object) -> bool:
    unequal = isinstance(value, float | np.floating) and value != value
    return unequal or value is None or type(value).__name__ in ("NAType", "NaTType")


def _family(kind: type) -> type:
    for family in (str, datetime.datetime, datetime.timedelta):
        if issubclass(kind, family):
            return family
    if kind in (bool, np.bool_):
        return bool
    return Real if issubclass(kind, Real) else kind


def _has_no_text(kind: Any) -> bool:
    return kind.__repr__ is object.__repr__


def _exact_time_type(column: Column, times: Sequence[Any]) -> pa.DataType | None:
    """The type of timestamps or durations with nanoseconds, which Arrow would not infer."""
    times = [time for time in times if not _is_absent(time)]
    if len({getattr(time, "tzinfo", None) is None for time in times}) > 1:
        raise InputError(
            f"Column {column.name!r} has times with and without a time zone. Convert it to one "
            "kind, so that it is clear which ids are equal."
        )
    if any(getattr(time, "nanoseconds", 0) for time in times):
        return pa.duration("ns")
    if any(getattr(time, "nanosecond", 0) for time in times):
        return pa.timestamp("ns", pa.scalar(times[0]).type.tz)
    return None


def _from_long_text(column: Column, texts: Sequence[str | None]) -> pa.Array:
    """Many rows may refer to one string, which Arrow would copy for each of them."""
    codes: dict[str | None, int] = {}
    indices = pa.array([codes.setdefault(text, len(codes)) for text in texts], pa.int32())
    coded = pa.DictionaryArray.from_arrays(indices, pa.array(list(codes), pa.large_string()))
    return coded if column.role is Role.ID else expanded(coded)


def _from_objects(column: Column, objects: Sequence[Any]) -> pa.Array | pa.ChunkedArray:
    """Convert Python objects. Arrow alone would coerce some mixtures in silence."""
    kinds = set(map(type, objects))
    if len(kinds) > 1:
        objects = [None if _is_absent(value) else value for value in objects]
        kinds = set(map(type, objects)) - {type(None)}
    if kinds == {str} and max(map(len, filter(None, objects)), default=0) > LONG_LABEL:
        return _from_long_text(column, objects)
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
        timed = any(issubclass(kind, datetime.datetime | datetime.timedelta) for kind in kinds)
        exact = _exact_time_type(column, objects) if timed else None
        for kind in (None, pa.uint64()) if whole_numbers else (exact,):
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
