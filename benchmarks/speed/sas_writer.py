"""Write a table of numbers as a SAS data set, which no library that pip installs can do.

The layout is the 32-bit, little-endian one, with only the fields that readers look at.
"""

import struct
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

_MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_HEADER, _PAGE, _PAGE_TOP = 1024, 1 << 16, 24  # Bytes.
_POINTER = np.dtype([("start", "<u4"), ("size", "<u4"), ("packing", "u1"), ("kind", "u1", 3)])
_META, _DATA = 0, 256  # Types of page.


def _record(size: int, fields: dict[int, bytes | int]) -> bytes:
    """Zeros, with some bytes or 32-bit integers at their offsets."""
    record = bytearray(size)
    for start, value in fields.items():
        content = value if isinstance(value, bytes) else struct.pack("<i", value)
        record[start : start + len(content)] = content
    return bytes(record)


def _description(names: list[str], rows: int, compressed: bool) -> list[bytes]:
    """The records that give the size of a row, and the names and places of the columns."""
    count, method = len(names), b"SASYZCRL" * compressed
    text = "".join(name.ljust(8) for name in names).encode()
    spans = b"".join(struct.pack("<4H", 0, 28 + 8 * i, len(n), 0) for i, n in enumerate(names))
    places = b"".join(struct.pack("<2IH2B", 8 * i, 8, 0, 1, 0) for i in range(count))
    sizes = {0: b"\xf7" * 4, 20: 8 * count, 24: rows, 36: count, 52: _PAGE}
    return [
        _record(480, {**sizes, 362: struct.pack("<3H", 0, 12, len(method))}),
        _record(12, {0: b"\xf6" * 4, 4: count}),
        _record(32 + len(text), {0: -3, 4: 20 + len(text), 16: method, 32: text}),
        _record(20 + len(spans), {0: -1, 4: 8 + len(spans), 12: spans}),
        _record(20 + len(places), {0: -4, 4: 8 + len(places), 12: places}),
        *[_record(52, {0: -1026})] * count,
    ]


def _meta_page(content: bytes, sizes: Any, packed_rows: bool) -> bytes:
    pointers, start = np.zeros(len(sizes), _POINTER), _PAGE - len(content)
    pointers["start"], pointers["size"] = start + np.cumsum(sizes) - sizes, sizes
    pointers["packing"], pointers["kind"][:, 0] = 4 * packed_rows, packed_rows
    top = struct.pack("<3H", _META, len(sizes), len(sizes))
    return _record(_PAGE, {16: top, _PAGE_TOP: pointers.tobytes(), start: content})


def _packed(rows: Any) -> Any:
    """Run-length codes: copy each column's eight bytes, and then write eight zeros."""
    copies = np.insert(rows[:, :-8].reshape(len(rows), -1, 8), 0, 0x87, axis=2)
    return np.insert(copies.reshape(len(rows), -1), copies[0].size, 0xF6, axis=1)


def write_sas(table: pa.Table, path: Path, compressed: bool = False) -> None:
    """At most six columns, with short names. A column of zeros is added, to have a run."""
    names = [*table.column_names, "zero"]
    rows = np.column_stack([*table.columns, np.zeros(len(table))]).view(np.uint8)
    records = _description(names, len(rows), compressed)
    pages = [_meta_page(b"".join(records), list(map(len, records)), False)]
    rows = _packed(rows) if compressed else rows
    step = (_PAGE - _PAGE_TOP) // (rows.shape[1] + _POINTER.itemsize * compressed)
    for some in np.split(rows, range(step, len(rows), step)):
        if compressed:
            pages.append(_meta_page(some.tobytes(), np.full(*some.shape), True))
        else:
            top = struct.pack("<2H", _DATA, len(some))
            pages.append(_record(_PAGE, {16: top, _PAGE_TOP: some.tobytes()}))
    marks = {0: _MAGIC, 32: b"\x22\0\0\x22\0\x01\x021", 70: 20, 84: b"SAS FILE", 156: b"DATA    "}
    header = _record(
        _HEADER, {**marks, 196: _HEADER, 200: _PAGE, 204: len(pages), 216: b"9.0401M0"}
    )
    path.write_bytes(b"".join([header, *pages]))
