"""The reader for CSV and other delimited text.

The file is cut into blocks of whole rows, which Arrow parses side by side. A
clean block goes straight to numbers. Any other is read as bytes and tidied, and
only a block with ragged or blank rows is split by Python's slower parser.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..._base.arrow import compute, null_mask, text_buffers, whole
from .blocks import TextBlock, TextFile
from .columns import BadValueError, Chunk, Request, Role
from .dialect import decode, sniff
from .odd_rows import OddRows
from .spelling import decimal_mark, id_text, markers, number_text, parse_numbers
from .types import map_distinct


def text_chunks(path: Path, name: str, request: Request) -> Iterator[Chunk]:
    """Read a delimited file. Ids stay text, and nothing is typed from a sample of rows."""
    if (dialect := sniff(path, name, request)) is None:
        from .json_lines import json_chunks

        yield from json_chunks(path, name, request)
        return
    reader = _TextReader(TextFile(path, name, dialect), request)
    request.findings.untyped.update(request.names)
    request.note_unused("text files", "delimiter", "encoding", "skip_rows")
    for block in reader.blocks():
        yield Chunk(partial(reader.load, block), block.done)


def _is_tidy(ids: pa.Array) -> bool:
    """Whether no id starts or ends with anything that could be padding."""
    offsets, data = text_buffers(ids)
    if data.min(initial=127) > ord('"') and data.max(initial=0) < 128:
        return True
    filled = offsets[1:] > offsets[:-1]
    ends = np.concatenate([data[offsets[:-1][filled]], data[offsets[1:][filled] - 1]])
    return bool(((ends > ord('"')) & (ends < 128)).all())


class _TextReader:
    def __init__(self, file: TextFile, request: Request) -> None:
        self.file, self.name, self.dialect, self.request = file, file.name, file.dialect, request
        self.positions = request.find(self.dialect.header, self.name)
        self.odd_rows = OddRows(file, self.positions, request)
        self._encodings: dict[str, set[str]] = {column: set() for column in request.names}
        self.columns = list(zip(request.columns, self.positions, strict=True))
        numbers = {at: name for (name, role), at in self.columns if role is Role.NUMBER}
        first = list(islice(self.blocks(), 1)) if numbers and not request.reading.decimal else []
        self.marks = {at: self._decimal_mark(name, at, first) for at, name in numbers.items()}

    def blocks(self) -> Iterator[TextBlock]:
        """The rows of data, in blocks that end between rows."""
        held: list[TextBlock] = []
        for block in self.file.blocks():
            held.append(block)
            if len(held) > 2:  # The last may be one row, or only blank ones.
                yield held.pop(0)
        if held:
            data = self.odd_rows.without_total(b"".join(block.data for block in held))
            yield TextBlock(data, held[0].start, 1.0)

    def _parse(self, block: TextBlock, types: dict[int, pa.DataType], nulls: list[str]) -> pa.Table:
        if self.dialect.delimiter == " " and b"\t" in block.data:
            raise pa.ArrowInvalid("Arrow would not take the tabs for gaps between fields.")
        return pa.csv.read_csv(
            pa.BufferReader(block.data),
            pa.csv.ReadOptions(
                use_threads=False,
                block_size=len(block.data) + 1,
                column_names=list(map(str, range(len(self.dialect.header)))),
            ),
            pa.csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True),
            pa.csv.ConvertOptions(
                include_columns=list(map(str, types)),
                column_types={str(position): kind for position, kind in types.items()},
                null_values=nulls,
                strings_can_be_null=True,
            ),
        )

    def _has_blank_rows(self, block: TextBlock, columns: Sequence[pa.Array]) -> bool:
        """Whether a row of nothing but delimiters is among those where all is missing."""
        if not all(column.null_count for column in columns):
            return False
        if not np.logical_and.reduce([null_mask(column) for column in columns]).any():
            return False
        empty = b'[ \t"%b]' % re.escape(self.dialect.delimiter.encode())
        return re.search(b"[\r\n]%b++[\r\n]" % empty, b"\n" + block.data) is not None

    def _split(self, block: TextBlock, positions: Sequence[int]) -> list[pa.Array]:
        """Split rows in Python, which can pass over blank rows and stray last delimiters."""
        rows = [
            [fields[i].encode("latin-1") if i < len(fields) else b"" for i in positions]
            for _, fields in self.file.data_rows(block)
        ]
        return [
            pa.array([row[i] for row in rows], pa.large_binary()) for i in range(len(positions))
        ]

    def _saw(self, name: str | None, encoding: str) -> None:
        """Note which encoding some ids that are not ASCII were read in."""
        if name is None:
            return
        self._encodings[name].add(encoding)
        if len(self._encodings[name]) > 1:
            self.request.findings.assumed.add(
                f"Ids in {name!r} of {self.name} are partly UTF-8, and the rest were read as "
                "Windows-1252. A damaged id makes a group of its own. Save the file in one "
                "encoding, or give it (--encoding)."
            )
        if encoding != "utf-8" and self.request.labels_matter:
            self.request.findings.assumed.add(
                f"Ids in {name!r} are not UTF-8, and were read as Windows-1252. If they look "
                "wrong, or must match another file's, give the encoding (--encoding)."
            )

    def _checked(self, text: pa.Array, name: str | None) -> pa.Array:
        """Pass on text that is valid UTF-8."""
        if name is not None and text_buffers(text)[1].max(initial=0) > 127:
            self._saw(name, "utf-8")
        return text

    def _decoded(self, raw: pa.Array, name: str | None) -> pa.Array:
        with suppress(pa.ArrowInvalid):
            return self._checked(raw.cast(pa.large_string()), name)

        def decoded(value: bytes) -> str:
            text = decode(value)
            if not value.isascii():
                self._saw(name, "utf-8" if text.encode() == value else "cp1252")
            return text

        return map_distinct(decoded, raw)

    def _text(self, block: TextBlock, positions: Sequence[int]) -> list[pa.Array]:
        """Some columns of a block as text, null where a field is empty."""
        ids = {at: name for (name, role), at in self.columns if role is Role.ID}

        def decoded(raw: Sequence[pa.Array]) -> list[pa.Array]:
            pc = compute()
            texts = (self._decoded(a, ids.get(p)) for a, p in zip(raw, positions, strict=True))
            trimmed = map(pc.utf8_trim_whitespace, texts)
            return [pc.if_else(pc.equal(text, ""), None, text) for text in trimmed]

        try:
            table = self._parse(block, dict.fromkeys(positions, pa.large_binary()), [])
        except pa.ArrowInvalid:
            return decoded(self._split(block, positions))
        columns = decoded([whole(table.column(str(position))) for position in positions])
        blank = self._has_blank_rows(block, columns)
        return decoded(self._split(block, positions)) if blank else columns

    def _clean(self, block: TextBlock) -> list[pa.Array] | None:
        """The columns of a block that needs no tidying, or None."""
        roles = [column.role for column in self.request.columns]
        kinds = [pa.float64() if role is Role.NUMBER else pa.large_string() for role in roles]
        types = dict(zip(self.positions, kinds, strict=True))
        plain = "," not in self.marks.values() and Role.UNDECIDED not in roles
        if not plain or self.request.reading.keep_na_ids or len(types) < len(roles):
            return None
        try:
            table = self._parse(block, types, markers(self.request.reading))
        except pa.ArrowInvalid:
            return None
        columns = [whole(column) for column in table.columns]
        named = zip(columns, self.request.columns, strict=True)
        ids = (self._checked(array, name) for array, (name, role) in named if role is Role.ID)
        tidy = table.num_rows and all(map(_is_tidy, ids))
        return columns if tidy and not self._has_blank_rows(block, columns) else None

    def _decimal_mark(self, name: str, position: int, first: Sequence[TextBlock]) -> str:
        reading, delimiter = self.request.reading, self.dialect.delimiter
        if reading.decimal:
            return reading.decimal
        if not first or (delimiter == "," and not re.search(rb'"\s*[-+\d.]*,\d', first[0].data)):
            return "."  # Between commas, a decimal comma would need quotes.

        def texts(block: TextBlock, positions: Sequence[int]) -> list[pa.Array]:
            columns = self._text(self.odd_rows.without_headers(block), positions)
            return [number_text(text, reading) for text in columns]

        parts = (texts(block, [position])[0] for block in self.blocks())
        neighbours = partial(texts, first[0], range(len(self.dialect.header)))
        return decimal_mark(name, parts, neighbours, delimiter, self.request)

    def load(self, block: TextBlock) -> list[pa.Array]:
        """The requested columns of a block."""
        columns = None if self.odd_rows.header_parses else self._clean(block)
        if columns is None:
            given, block = block, self.odd_rows.without_headers(block)
            if self.odd_rows.header_parses or block != given:
                columns = self._clean(block)
        columns = columns or self._tidied(block)
        self.odd_rows.check(block, len(columns[0]))
        return columns

    def _tidied(self, block: TextBlock) -> list[pa.Array]:
        columns, reading = [], self.request.reading
        texts = self._text(block, self.positions)
        try:
            for ((name, role), at), text in zip(self.columns, texts, strict=True):
                if role is Role.ID:
                    text = id_text(text, reading)
                elif role is Role.NUMBER:
                    text = parse_numbers(name, number_text(text, reading), self.marks[at])
                columns.append(text)
        except BadValueError as error:
            before, _ = next(islice(self.file.data_rows(block), error.row, None), (0, None))
            error.place = f"line {self.file.line(block.start) + before}"
            raise
        return columns
