"""Bring columns of any Arrow type to the few that the package works with."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..._base.arrow import compute, from_numpy, null_mask, text_buffers, values, whole
from ..._base.errors import InputError, require
from .categories import spelled
from .columns import REMARK, Column, Operand, Request, Role
from .spelling import number_text, parse_numbers

LONG_LABEL = 128  # Bytes. A dictionary with a longer label is not expanded for each row.
_CODED = pa.dictionary(pa.int32(), pa.large_string())


def period_frequency(field: pa.Field) -> str | None:
    """That of pandas' periods. Arrow knows their type only once pandas has registered it."""
    described = field.metadata or {}
    if described.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(described[b"ARROW:extension:metadata"])["freq"])
    is_period = getattr(field.type, "extension_name", "") == "pandas.period"
    return str(field.type.freq) if is_period else None


def period_text(ordinals: pa.Array, frequency: str) -> pa.Array:
    """Periods as pandas writes them, such as 2000, 2000Q3 and 2000-10."""
    unit = frequency.partition("-")[0].replace("A", "Y")

    def text(ordinal: int) -> str:
        if unit == "Q":
            return f"{1970 + ordinal // 4}Q{ordinal % 4 + 1}"
        if unit in ("Y", "M", "D"):
            return str(np.array(ordinal).astype(f"M8[{unit}]"))
        pandas = require("pandas", "stata", f"Reading periods of the frequency {frequency}")
        return str(pandas.Period(ordinal=ordinal, freq=frequency))

    return map_distinct(text, ordinals)


def unwrapped(array: pa.Array) -> pa.Array:
    """Values without their dictionary, run-length or extension wrapping. Periods become text."""
    if isinstance(array, pa.ExtensionArray):
        frequency = period_frequency(pa.field("", array.type))
        return period_text(array.storage, frequency) if frequency else unwrapped(array.storage)
    if types.is_dictionary(array.type):
        labels = array.dictionary
        if types.is_string_view(labels.type):  # `take` has no kernel for views.
            labels = labels.cast(pa.large_string())
        return unwrapped(labels.take(array.indices))
    if types.is_run_end_encoded(array.type):
        return unwrapped(compute().run_end_decode(array))
    return array


def is_text(kind: pa.DataType) -> bool:
    """Whether a type is any of Arrow's strings."""
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def is_number(kind: pa.DataType) -> bool:
    """Whether a type is an integer, a float or a decimal."""
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def is_declared(kind: pa.DataType) -> bool:
    """Whether a type marks its values as categories, although they may be stored as numbers."""
    return bool(types.is_dictionary(kind)) or getattr(kind, "extension_name", "") == "pandas.period"


def _runs_as_dictionary(array: pa.Array) -> pa.Array:
    """Run-length encoded text, with its values as labels. Any other array is left alone."""
    if not types.is_run_end_encoded(array.type) or not is_text(array.type.value_type):
        return array
    rows = np.arange(array.offset, array.offset + len(array))
    runs = np.searchsorted(array.run_ends.to_numpy(), rows, side="right")
    return pa.DictionaryArray.from_arrays(runs, array.values)


def long_labels(array: pa.Array) -> pa.Array | None:
    """A dictionary's labels, if they are text and one of them is long."""
    if not types.is_dictionary(array.type) or not is_text(array.type.value_type):
        return None
    labels = array.dictionary.cast(pa.large_string())
    return labels if np.diff(text_buffers(labels)[0]).max(initial=0) > LONG_LABEL else None


def decoded(ids: pa.Array) -> pa.Array:
    """Standardized ids without the dictionary that long text keeps."""
    return ids.dictionary_decode() if ids.type == _CODED else ids


def map_distinct(function: Callable[[Any], str], array: pa.Array) -> pa.Array:
    """Text for each value of an array, from one call for each distinct value."""
    coded = array.dictionary_encode()
    texts = list(map(function, coded.dictionary.to_pylist()))
    return pa.array(texts, pa.large_string()).take(coded.indices)


def coded_text(indices: pa.Array, labels: pa.Array) -> pa.Array:
    """Ids with a dictionary of long text, in which a missing label is a missing index."""
    indices = compute().if_else(labels.is_valid().take(indices), indices, None)
    return pa.DictionaryArray.from_arrays(indices.cast(pa.int32()), labels.fill_null(""))


def joined(chunks: Sequence[pa.Array]) -> pa.Array:
    """Standardized chunks of a column as one array. Those before the first id have no type yet."""
    if len(chunks) == 1:
        return chunks[0]
    kind = _CODED if any(chunk.type == _CODED for chunk in chunks) else chunks[-1].type
    if kind == pa.int64() and any(chunk.type == pa.float64() for chunk in chunks):
        kind = pa.float64()  # An operand that some files store as integers.

    def typed(chunk: pa.Array) -> pa.Array:
        if kind == _CODED != chunk.type:
            return chunk.cast(pa.large_string()).dictionary_encode()
        return chunk if chunk.type == kind else chunk.cast(kind, safe=False)

    return pa.concat_arrays(list(map(typed, chunks)))


def expanded(array: pa.Array) -> pa.Array:
    """A value for each row of what may be numbers. None is long, so long labels are cut."""
    if (labels := long_labels(array := _runs_as_dictionary(array))) is None:
        return unwrapped(array)
    pc = compute()
    labels = pc.utf8_trim_whitespace(labels)
    long = pc.greater(pc.utf8_length(labels), LONG_LABEL)
    cut = pc.utf8_replace_slice(labels, 40, 2**31, "...")
    return pc.if_else(long, cut, labels).take(array.indices)


def _one_chunk(column: Column, array: pa.Array) -> pa.Array:
    """Standardized ids, or numbers in the type that they were stored in."""
    if column.role is not Role.ID:
        return expanded(array)
    if (labels := long_labels(array := _runs_as_dictionary(array))) is None:
        return _as_ids(column.name, unwrapped(array))
    return coded_text(array.indices, labels)


def _in_seconds(array: pa.Array) -> pa.Array | None:
    """Durations, and SQL's intervals unless they hold months, whose length varies."""
    if types.is_duration(array.type):
        per_second = np.timedelta64(1, "s") / np.timedelta64(1, array.type.unit)
        return pa.array(values(array, np.int64) / per_second, mask=null_mask(array))
    if array.type != pa.month_day_nano_interval():
        return None
    parts, absent = values(array, np.dtype("i4,i4,i8")), null_mask(array)
    months, days, nanoseconds = (parts[field] for field in ("f0", "f1", "f2"))
    return (
        None
        if months[~absent].any()
        else pa.array(days * 86_400.0 + nanoseconds / 1e9, mask=absent)
    )


def _as_numbers(name: str, array: pa.Array, request: Request) -> pa.Array:
    if types.is_decimal(array.type):  # Arrow's direct cast is not correctly rounded.
        return array.cast(pa.large_string()).cast(pa.float64())
    if is_text(array.type):
        text = number_text(array.cast(pa.large_string()), request.reading)
        return parse_numbers(name, text, request.reading.decimal)
    if (seconds := _in_seconds(array)) is not None:
        request.findings.assumed.add(f"{REMARK}The durations in {name!r} were read in seconds.")
        return seconds
    if is_number(array.type) or array.type in (pa.bool_(), pa.null()):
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
        if numbers.min(initial=1) > 0:  # Not so if there is a NaN.
            return from_numpy(numbers)
        numbers, absent = numbers + 0, np.isnan(numbers)  # -0.0 becomes 0.0.
        return pa.array(numbers, mask=absent) if absent.any() else from_numpy(numbers)
    if is_text(kind):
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


def _note_storage(name: str, data: pa.Array | pa.ChunkedArray, request: Request) -> None:
    findings = request.findings
    if types.is_dictionary(data.type) and data.type.ordered:
        findings.stored_as[name] = "ordered"
        if name in request.by + request.surveyed:
            for chunk in data.chunks if isinstance(data, pa.ChunkedArray) else [data]:
                labels = unwrapped(chunk.dictionary).to_pylist()
                findings.categories.orders.add((name, tuple(map(spelled, labels))))
    elif isinstance(data.type, pa.ExtensionType) and period_frequency(pa.field("", data.type)):
        findings.stored_as[name] = f"period[{data.type.freq}]"


def standardize(column: Column, data: pa.Array | pa.ChunkedArray, request: Request) -> pa.Array:
    """Numbers as float64, but for an `Operand` of int64, and ids in one type for each kind."""
    if isinstance(data, pa.ChunkedArray) and data.num_chunks > 1 and not is_number(data.type):
        # Joining first would merge dictionaries, and overflow 32-bit string offsets.
        array = joined([_one_chunk(column, chunk) for chunk in data.chunks])
    else:
        array = _one_chunk(column, whole(data))
    _note_storage(column.name, data, request)
    if column.role is Role.ID or (isinstance(column, Operand) and array.type == pa.int64()):
        return array
    return array if array.type == pa.float64() else _as_numbers(column.name, array, request)


class IdType:
    """Holds an id column to the type of its first values, so that equal ids always match."""

    def __init__(self, name: str, kind: pa.DataType | None = None) -> None:
        self.name, self.kind = name, pa.null() if kind is None else kind

    def match(self, ids: pa.Array, file: str = "") -> pa.Array:
        """Convert standardized ids without loss, or refuse them."""
        kind = pa.large_string() if ids.type == _CODED else ids.type
        if kind == self.kind:
            return ids
        if ids.null_count == len(ids):
            return pa.nulls(len(ids), self.kind)
        if types.is_null(self.kind):
            self.kind = kind
            return ids
        both = (kind, self.kind)
        try:
            if all(map(is_number, both)):
                # Fractions differ between float widths, so only whole numbers can be matched.
                exact = not any(map(types.is_floating, both))
                return (ids if exact else ids.cast(pa.int64())).cast(self.kind)
            if all(map(types.is_timestamp, both)) and (kind.tz is None) == (self.kind.tz is None):
                return ids.cast(self.kind)
            if all(map(types.is_time, both)):
                return ids.cast(self.kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
        new, old = ("text" if is_text(kind) else str(kind) for kind in both)
        raise InputError(
            f"The ids in {self.name!r} are {old} in one part of the data and {new} in "
            f"{file or 'another'}, and cannot be matched safely. Store them as one type in all "
            "parts. (Ids in CSV files, spreadsheets and folder names are always text.)"
        )
