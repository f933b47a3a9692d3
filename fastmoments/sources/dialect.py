"""Work out how a text file was saved: its compression, encoding, delimiter and header."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..errors import InputError
from .columns import Request, find_columns, fold, has_columns

HEADER_SEARCH = 200  # Rows in which to look for the header.
CHUNK_BYTES = 1 << 22
_DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Tried only when a requested name is found under no other reading of the header.
_CODE_PAGES = (
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
)
_WINDOWS = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 160)}


def decode(raw: bytes) -> str:
    """UTF-8 where that is valid, and otherwise Windows-1252, which keeps all bytes apart."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1").translate(_WINDOWS)


def zip_members(path: Path) -> list[str]:
    """The files in a zip archive, without the ones that macOS adds."""
    with zipfile.ZipFile(path) as archive:
        return [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]


def _raw_chunks(path: Path, name: str) -> Iterator[tuple[bytes, float]]:
    """Decompressed bytes, with the share of the file that is read."""
    size = path.stat().st_size
    with ExitStack() as stack:
        raw: Any = stack.enter_context(path.open("rb"))
        start, stream = raw.peek(10), raw
        if start.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=raw)
        elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
            stream = bz2.BZ2File(raw)
        elif start.startswith(b"\xfd7zXZ"):
            stream = lzma.LZMAFile(raw)  # noqa: SIM115 (the stack closes it)
        elif codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(start[:4]):
            stream = pa.CompressedInputStream(raw, codec)
        elif start.startswith(b"PK\x03\x04"):
            if len(members := zip_members(path)) != 1:
                raise InputError(
                    f"{name} is a zip archive of {len(members)} files. Unpack it, or if it is "
                    "a spreadsheet, save it as .xlsx or CSV."
                )
            stream = stack.enter_context(zipfile.ZipFile(raw)).open(members[0])
        stack.enter_context(stream)
        while chunk := stream.read(CHUNK_BYTES):
            yield chunk, min(raw.tell() / size, 1.0)


def _encoding_of(start: bytes, asked: str | None) -> str | None:
    """The encoding to convert from. None leaves the bytes to `decode`."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8" if asked else None
    sample = start[:400]
    if asked is None and sample.count(0) > len(sample) // 4:
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if min(even, odd) * 4 < max(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
    return asked


def chunks(path: Path, name: str, encoding: str | None) -> Iterator[tuple[bytes, float]]:
    """A file's bytes, as UTF-8 if its encoding is marked or given."""
    decoder = None
    try:
        for number, (chunk, done) in enumerate(_raw_chunks(path, name)):
            if number == 0 and (encoding := _encoding_of(chunk, encoding)):
                decoder = codecs.getincrementaldecoder(encoding)()
            yield (decoder.decode(chunk).encode() if decoder else chunk), done
        if decoder:
            decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {encoding} ({error}). Give its encoding (--encoding)."
        ) from error


@dataclass(frozen=True)
class Dialect:
    """How a file is written. Its rows begin at byte `start` of its `chunks`."""

    encoding: str | None
    delimiter: str
    header: list[str]
    start: int


def records(lines: Iterator[str], delimiter: str) -> Any:
    """Split lines into fields, as a `csv.reader`."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def likeliest_header(rows: Sequence[list[str]], names: Sequence[str]) -> list[str]:
    """The row to quote when none has all the names."""

    def score(row: list[str]) -> tuple[int, int]:
        fields = [fold(field) for field in row if field.strip()]
        near = sum(bool(get_close_matches(fold(name), fields, cutoff=0.75)) for name in names)
        return near if len(fields) > 1 else 0, sum(bool(re.match(r"[^\W\d]", f)) for f in fields)

    return max(rows, key=score, default=[])


def _candidates(head: bytes, request: Request) -> list[tuple[int, str, list[str]]]:
    """Possible headers as (end, delimiter, fields), the earliest first."""
    skip = request.reading.skip_rows
    raw = head.splitlines(keepends=True)[: (skip or 0) + HEADER_SEARCH]
    lines = [decode(line).lstrip("\ufeff") for line in raw]
    stated = re.fullmatch(r'"?sep=([ -~\t])"?\W*', lines[0].rstrip("\r\n"), re.IGNORECASE)
    found = []
    for delimiter in request.reading.delimiter or (stated[1] if stated else _DELIMITERS):
        for first in range(len(lines)) if skip is None else range(skip, min(skip + 1, len(lines))):
            if delimiter in lines[first]:
                reader = records(islice(lines, first, first + 20), delimiter)
                fields = next(reader)
                found.append((sum(map(len, raw[: first + reader.line_num])), delimiter, fields))
    # A title may list the columns' names, so spaces are the last resort.
    return sorted(found, key=lambda entry: (entry[1] == " ", entry[0]))


def sniff(path: Path, name: str, request: Request) -> Dialect:
    """The header is the first row that has all the requested names, under any delimiter."""
    asked = request.reading.encoding
    head = next(chunks(path, name, asked), (b"", 0.0))[0][: 1 << 20]
    if not head.removeprefix(codecs.BOM_UTF8).strip():
        raise InputError(f"{name} is empty. It needs a header and rows.")
    if b"\0" in head[:1000].rstrip(b"\0"):
        raise InputError(
            f"{name} is not text, Parquet, Arrow, Stata, SPSS, SAS or Excel. Save it as one."
        )
    legacy = decode(head[:10_000]).encode()[:9_000] != head[:9_000]
    rows = []
    for encoding in (asked, *(_CODE_PAGES if legacy else ())):
        text = head if encoding == asked else head.decode(str(encoding), "replace").encode()
        for end, delimiter, fields in _candidates(text, request):
            if has_columns(request.names, fields):
                return Dialect(encoding, delimiter, fields, end)
            if encoding == asked and delimiter != " ":
                rows.append(fields)
    header = likeliest_header(rows, request.names) or [decode(head.strip().splitlines()[0])]
    try:
        find_columns(request.names, header, name)
    except InputError as error:
        hint = " The file is not UTF-8; if names look wrong, give its encoding (--encoding)."
        raise InputError(f"{error}{hint if legacy else ''}") from None
    raise InputError(f"{name} has no header where it was expected. Check skip_rows and delimiter.")
