"""The reader for JSON Lines: an object on each line, whose keys are the columns.

Arrow parses blocks of lines side by side, with the types that a block's first lines show. If a
later line does not fit them, Python parses that block.
"""

import codecs
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.json

from ..._base.errors import InputError
from .blocks import LONGEST_ROW
from .columns import Chunk, Request, Role, has_columns
from .dialect import chunks
from .objects import to_arrow

_FIRST_LINES = 200
_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.large_string()}


class _Block(NamedTuple):
    """Whole lines of a file."""

    data: bytes
    file: str
    lines_before: int
    done: float

    def objects(self) -> Iterator[dict[str, Any]]:
        for number, line in enumerate(BytesIO(self.data), self.lines_before + 1):
            found = None
            with suppress(ValueError, RecursionError):
                found = json.loads(line)
            if isinstance(found, dict):
                yield found
            elif line.strip():
                raise InputError(
                    f"Line {number} of {self.file} is not a whole JSON object. JSON Lines has one "
                    "on each line, as from pandas' to_json(orient='records', lines=True)."
                )


def _blocks(path: Path, name: str, encoding: str | None) -> Iterator[_Block]:
    held, lines = b"", 0
    for chunk, done in chunks(path, name, encoding):
        whole, end, held = (held + chunk).removeprefix(codecs.BOM_UTF8).rpartition(b"\n")
        if len(held) > LONGEST_ROW:
            raise InputError(f"A line of {name} is longer than {LONGEST_ROW >> 20} MB, the limit.")
        yield _Block(whole, name, lines, done)
        lines += whole.count(b"\n") + len(end)
    yield _Block(held, name, lines, 1.0)


def _keys(blocks: Iterator[_Block], wanted: Sequence[str]) -> list[str]:
    """Those of the first lines, and any wanted one that only a later line has."""
    keys: dict[str, Any] = {}
    for block in blocks:
        if not keys:
            keys = {key: None for row in islice(block.objects(), _FIRST_LINES) for key in row}
        for name in wanted:
            if not has_columns([name], list(keys)) and f'"{name}"'.encode() in block.data:
                keys.update((name, None) for row in block.objects() if name in row)
        if keys and has_columns(wanted, list(keys)):
            break
    return list(keys)


def _load(block: _Block, keys: Sequence[str], request: Request) -> list[pa.Array | pa.ChunkedArray]:
    first, types = list(islice(block.objects(), _FIRST_LINES)), {}
    for key, (_, role) in zip(keys, request.columns, strict=True):
        kind = next((type(row[key]) for row in first if row.get(key) is not None), object)
        is_float = role is Role.NUMBER and kind in (int, object) and keys.count(key) == 1
        types[key] = pa.float64() if is_float else _TYPES.get(kind, pa.null())
    with suppress(pa.ArrowInvalid):
        table = pa.json.read_json(
            pa.BufferReader(block.data),
            pa.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1),
            pa.json.ParseOptions(pa.schema(types), unexpected_field_behavior="ignore"),
        )
        return [table[key] for key in keys]
    values = zip(*([row.get(key) for key in keys] for row in block.objects()), strict=True)
    return list(map(to_arrow, request.columns, values))


def json_chunks(path: Path, name: str, request: Request) -> Iterator[Chunk]:
    """Read the requested keys. A line that lacks one has a missing value there."""
    request.note_unused("JSON Lines", "encoding")
    blocks = partial(_blocks, path, name, request.reading.encoding)
    available = _keys(blocks(), request.names)
    keys = [available[i] for i in request.find(available, name)]
    for block in blocks():
        if block.data.strip():
            yield Chunk(partial(_load, block, keys, request), block.done)
