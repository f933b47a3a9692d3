"""Check the arrays that `estimate_csr` takes, without copying them or passing over `y`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.arrays import Numbers, read_only
from ..._base.arrow import floats, whole
from ..._base.errors import InputError
from .columns import INFINITY_REMEDY, MISSING_REMEDY, BadValueError, Column, Findings, Request, Role
from .objects import to_arrow
from .tags import WEIGHT_RULE, first_bad_weight
from .types import standardize

_TILE = 1 << 18
_SMALL_CHUNK = 1 << 18  # Bytes. Chunks of lists that are smaller on average are joined.
_RULE = "Offsets start at 0, never decrease, and end at the number of members."


def outcome_array(y: Any, name: str = "y", findings: Findings | None = None) -> Numbers:
    """`y` as the kernels can read it. Only masked arrays and rare types are copied."""
    try:
        array = np.asanyarray(y)
    except ValueError:
        raise InputError(f"{name} must be one flat array of numbers.") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}. Flatten it.")
    if hasattr(array, "mask") or array.dtype.kind not in "fiub":
        column = Column(name, Role.NUMBER)
        try:
            return floats(
                standardize(
                    column, to_arrow(column, array), Request(findings=findings or Findings())
                )
            )
        except BadValueError as error:
            problem = error.problem.rstrip(",")
            raise InputError(f"{name}[{error.row}] {problem}. Correct it.") from None
    if array.dtype.kind == "b":
        array = array.view(np.uint8)
    usual = array.dtype.kind != "f" or array.dtype.itemsize in (4, 8)
    if not (usual and array.dtype.isnative and array.flags.aligned):
        array = array.astype(np.float64)
    return read_only(np.asarray(array))


def weight_array(weights: Any, groups: int, strict: bool) -> Numbers:
    """Checked sampling weights. `strict` refuses NaN."""
    if isinstance(weights, str):
        raise InputError("weights takes an array here, with one for each outermost group.")
    array = outcome_array(weights, "weights")
    if len(array) != groups:
        raise InputError(
            f"weights has {len(array):,} values, but there are {groups:,} outermost groups. "
            "Give one for each of them, not one for each row."
        )
    if not groups or (array.min() > 0 and array.max() < np.inf):
        return array
    if (i := first_bad_weight(array)) is not None:
        raise InputError(f"weights[{i}] is {array[i]:g}. {WEIGHT_RULE}")
    if strict and (i := _first(array, np.isnan)) is not None:
        raise InputError(f"weights[{i}] is missing. {MISSING_REMEDY}")
    return array


def _first(array: Numbers, test: Callable[[Numbers], Numbers]) -> int | None:
    """The first position that a test marks. It sees overlapping tiles, to save memory."""
    for start in range(0, len(array), _TILE):
        if (marks := test(array[start : start + _TILE + 1])).any():
            return start + int(marks.argmax())
    return None


def _refuse_disorder(name: str, offsets: Numbers) -> None:
    if (i := _first(offsets, lambda part: part[1:] < part[:-1])) is not None:
        raise InputError(
            f"{name}[{i + 1}] is {offsets[i + 1]}, less than the {offsets[i]} before it. {_RULE}"
        )


def _name(position: int, count: int) -> str:
    return "offsets" if count == 1 else f"offsets[{position}]"


def offset_arrays(offsets: Any, rows: int) -> list[Numbers]:
    """The offsets, outermost first. The kernels check the order of the last as they read it."""
    several = isinstance(offsets, list | tuple) and any(hasattr(o, "__len__") for o in offsets[:1])
    given = offsets if several else [offsets]
    arrays: list[Numbers] = []
    members = rows
    for position in reversed(range(len(given))):
        name, array = _name(position, len(given)), np.asarray(given[position])
        if array.ndim != 1 or not len(array) or array.dtype.kind not in "iu":
            raise InputError(
                f"{name} must be a one-dimensional array of integers with no nulls, not "
                f"{array.dtype} of shape {array.shape}. {_RULE}"
            )
        if array[0] != 0:
            raise InputError(f"{name} starts at {array[0]}. {_RULE}")
        if int(array[-1]) != members:
            what = "the next level has {} units" if arrays else "y has {} values"
            order = " List the arrays outermost first." if several else ""
            raise InputError(
                f"{name} ends at {array[-1]}, but {what.format(members)}. {_RULE}{order}"
            )
        if arrays:
            _refuse_disorder(name, array)
        arrays.insert(0, array)
        members = len(array) - 1
    return arrays


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) and hasattr(kind, "value_field")


def _unnested(lists: pa.Array) -> tuple[pa.Array, list[Numbers]]:
    """The values and offsets of lists. A null list is an empty one, whatever lies under it."""
    offsets = []
    while _is_list(lists.type):
        if (
            isinstance(lists, pa.ListArray | pa.LargeListArray)
            and len(lists)
            and not lists.null_count
        ):
            bounds = lists.offsets.to_numpy()
            offsets.append(bounds - bounds[0] if bounds[0] else bounds)
        else:
            offsets.append(np.r_[0, lists.value_lengths().fill_null(0).to_numpy().cumsum()])
        lists = lists.flatten()
    return lists, offsets


def grouped_parts(y: Any, offsets: Any, findings: Findings) -> list[tuple[Numbers, list[Numbers]]]:
    """Values with their offsets. Arrow's lists hold both, and each of their chunks is a part."""
    parts = [(y, offsets)]
    if offsets is None:
        lists = y
        if not isinstance(y, pa.Array | pa.ChunkedArray):
            with suppress(pa.ArrowException, TypeError):
                lists = pa.chunked_array(y) if hasattr(y, "__arrow_c_stream__") else pa.array(y)
        if not isinstance(lists, pa.Array | pa.ChunkedArray) or not _is_list(lists.type):
            raise InputError("Give integers as offsets, or as y a list of values for each group.")
        chunks = [chunk for chunk in getattr(lists, "chunks", [lists]) if len(chunk)]
        if not chunks or (chunks[1:] and lists.nbytes < _SMALL_CHUNK * len(chunks)):
            chunks = [whole(lists)]
        parts = list(map(_unnested, chunks))
    elif _is_list(getattr(y, "type", pa.null())):
        raise InputError("An array of lists holds its own offsets. Leave offsets out.")
    checked = [(outcome_array(values, "y", findings), own) for values, own in parts]
    return [(values, offset_arrays(own, len(values))) for values, own in checked]


def refuse_bad_rows(y: Numbers, offsets: Sequence[Numbers]) -> None:
    """Find what a kernel stopped at, and raise the error for it."""
    _refuse_disorder(_name(len(offsets) - 1, len(offsets)), offsets[-1])
    if (row := _first(y, np.isinf)) is not None:
        raise InputError(f"y[{row}] is infinite ({y[row]}). {INFINITY_REMEDY}")


def refuse_missing(y: Numbers) -> None:
    """Raise the error for the first NaN."""
    raise InputError(f"y[{_first(y, np.isnan)}] is missing. {MISSING_REMEDY}")
