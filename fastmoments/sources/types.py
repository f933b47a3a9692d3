"""Bring columns of any Arrow type to the few that the package works with."""

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..arrow import compute, whole
from ..errors import InputError
from .columns import Column, Request, Role
from .spelling import number_text, parse_numbers


def _plain(array: pa.Array) -> pa.Array:
    """Values without their dictionary, run-length or extension wrapping."""
    if isinstance(array, pa.ExtensionArray):
        return _plain(array.storage)
    if types.is_dictionary(array.type):
        labels = array.dictionary
        if types.is_string_view(labels.type):  # `take` has no kernel for views.
            labels = labels.cast(pa.large_string())
        return _plain(labels.take(array.indices))
    if types.is_run_end_encoded(array.type):
        return _plain(compute().run_end_decode(array))
    return array


def _is_text(kind: pa.DataType) -> bool:
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def _is_number(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def role_of(kind: pa.DataType) -> Role:
    """How a covariate of this type enters the fit."""
    if isinstance(kind, pa.BaseExtensionType) or types.is_run_end_encoded(kind):
        return role_of(getattr(kind, "storage_type", None) or kind.value_type)
    numeric = _is_number(kind) or types.is_boolean(kind) or types.is_null(kind)
    return Role.NUMBER if numeric else Role.ID


def _as_numbers(name: str, array: pa.Array, request: Request) -> pa.Array:
    if types.is_decimal(array.type):  # Arrow's direct cast is not correctly rounded.
        return array.cast(pa.large_string()).cast(pa.float64())
    if _is_text(array.type):
        text = number_text(array.cast(pa.large_string()), request.reading)
        return parse_numbers(name, text, request.reading.decimal)
    if role_of(array.type) is Role.NUMBER:
        return array.cast(pa.float64(), safe=False)
    raise InputError(f"Column {name!r} has type {array.type}, but must hold numbers. Convert it.")


def _as_ids(name: str, array: pa.Array) -> pa.Array:
    kind = array.type
    if kind in (pa.int64(), pa.uint64(), pa.large_string(), pa.null(), pa.bool_()):
        return array
    if types.is_integer(kind):
        return array.cast(pa.int64())
    if types.is_floating(kind):
        numbers = array.to_numpy(zero_copy_only=False)
        numbers = numbers.astype(np.promote_types(numbers.dtype, np.float32), copy=False)
        return pa.array(numbers + 0, from_pandas=True)  # -0.0 becomes 0.0, and NaN null.
    if _is_text(kind):
        return array.cast(pa.large_string())
    if types.is_date64(kind):
        return array.cast(pa.date32())
    if (types.is_temporal(kind) and not types.is_interval(kind)) or types.is_decimal(kind):
        return array
    if "binary" in str(kind) and not types.is_nested(kind):
        return array.cast(pa.large_binary())
    raise InputError(
        f"Column {name!r} has type {kind}, which cannot be an id. Convert it to numbers or text."
    )


def standardize(column: Column, data: pa.Array | pa.ChunkedArray, request: Request) -> pa.Array:
    """Numbers as float64, and ids in one type for each kind."""
    if isinstance(data, pa.ChunkedArray) and data.num_chunks > 1 and not _is_number(data.type):
        # Joining first would merge dictionaries, and overflow 32-bit string offsets.
        if column.role is Role.ID:
            return pa.concat_arrays([standardize(column, part, request) for part in data.chunks])
        data = pa.chunked_array([_plain(part) for part in data.chunks])
    array = _plain(whole(data))
    if column.role is Role.ID:
        return _as_ids(column.name, array)
    return array if array.type == pa.float64() else _as_numbers(column.name, array, request)


class IdType:
    """Holds an id column to the type of its first values, so that equal ids always match."""

    def __init__(self, name: str, kind: pa.DataType | None = None) -> None:
        self.name, self.kind = name, pa.null() if kind is None else kind

    def match(self, ids: pa.Array, file: str = "") -> pa.Array:
        """Convert standardized ids without loss, or refuse them."""
        if ids.type == self.kind:
            return ids
        if ids.null_count == len(ids):
            return pa.nulls(len(ids), self.kind)
        if types.is_null(self.kind):
            self.kind = ids.type
            return ids
        both = (ids.type, self.kind)
        try:
            if all(map(_is_number, both)):
                # Fractions differ between float widths, so only whole numbers can be matched.
                exact = not any(map(types.is_floating, both))
                return (ids if exact else ids.cast(pa.int64())).cast(self.kind)
            if all(map(types.is_timestamp, both)) and (ids.type.tz is None) == (
                self.kind.tz is None
            ):
                return ids.cast(self.kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
        new, old = ("text" if _is_text(kind) else str(kind) for kind in both)
        raise InputError(
            f"The ids in {self.name!r} are {old} in one part of the data and {new} in "
            f"{file or 'another'}, and cannot be matched safely. Store them as one type in all "
            "parts. (Ids in CSV files, spreadsheets and folder names are always text.)"
        )
