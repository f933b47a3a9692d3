"""Work out how a text file was saved: its compression, encoding, delimiter and header."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from difflib import get_close_matches
from io import BufferedReader
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ..._base.errors import InputError
from .columns import Request, find_columns, fold, has_columns
from .quoting import line_start, split_row, whole_rows

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".lz4", ".zip")
ZIP_MARK = b"PK\x03\x04"  # The first bytes of an archive, and so of an .xlsx file.


def zip_members(file: IO[bytes]) -> list[str]:
    """The files in a zip archive, without the ones that macOS adds."""
    with zipfile.ZipFile(file) as archive:
        return [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]


def unpacked(raw: BufferedReader, name: str, stack: ExitStack) -> Any:
    """A stream of a file's decompressed bytes, or `raw` itself if it is not compressed."""
    start = raw.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.GzipFile(fileobj=raw))
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return stack.enter_context(bz2.BZ2File(raw))
    if start.startswith(b"\xfd7zXZ"):
        return stack.enter_context(lzma.LZMAFile(raw))
    if codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(start[:4]):
        return stack.enter_context(pa.CompressedInputStream(raw, codec))
    if not start.startswith(ZIP_MARK):
        return raw
    if len(members := zip_members(raw)) != 1:
        raise InputError(
            f"{name} is a zip archive of {len(members)} files. Unpack it, or if it is "
            "a spreadsheet, save it as .xlsx or CSV."
        )
    return stack.enter_context(stack.enter_context(zipfile.ZipFile(raw)).open(members[0]))


HEADER_SEARCH = 200  # Rows in which to look for the header.
CHUNK_BYTES = 1 << 22
HEAD_BYTES = 1 << 20  # Read at first, to find the header.
LONGEST_HEADER = 1 << 24  # Bytes, with all that stands above it.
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


def wrong_encoding(name: str, encoding: str | None, error: UnicodeError) -> InputError:
    """The error for a file that is not in the encoding which it marks, or which was given."""
    return InputError(f"{name} is not valid {encoding} ({error}). Give its encoding (--encoding).")


def _to_line_end(file: IO[bytes]) -> int:
    """A chunk's length, with the rest of its last line if that is short. It then needs no copy."""
    start = file.tell()
    file.seek(start + CHUNK_BYTES)
    rest = len(file.readline(CHUNK_BYTES >> 10))
    file.seek(start)
    return CHUNK_BYTES + rest


def _raw_chunks(path: Path, name: str) -> Iterator[tuple[bytes, float]]:
    """Decompressed bytes, with the share of the file that is read."""
    size = path.stat().st_size
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        stream = unpacked(raw, name, stack)
        seeks_freely = stream is raw and isinstance(path, Path)
        while chunk := stream.read(_to_line_end(raw) if seeks_freely else CHUNK_BYTES):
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
        raise wrong_encoding(name, encoding, error) from error


@dataclass(frozen=True)
class Dialect:
    """How a file is written. Its rows begin at byte `start` of its `chunks`."""

    encoding: str | None
    delimiter: str
    header: list[str]
    start: int
    row_names: bool = False  # Whether rows have a first field that the file's header lacks.


def likeliest_header(rows: Sequence[list[str]], names: Sequence[str]) -> list[str]:
    """The row to quote when none has all the names."""

    def score(row: list[str]) -> tuple[int, int]:
        fields = [fold(field[:200]) for field in row[:1000] if field.strip()]
        near = sum(bool(get_close_matches(fold(name), fields, cutoff=0.75)) for name in names)
        return near if len(fields) > 1 else 0, sum(bool(re.match(r"[^\W\d]", f)) for f in fields)

    return max(rows, key=score, default=[])


def _fields(row: bytes, delimiter: str) -> list[str]:
    return split_row(decode(row).lstrip("\ufeff"), delimiter)


def _candidates(lines: Sequence[bytes], request: Request) -> Iterator[tuple[int, str, list[str]]]:
    """Possible headers as (lines through it, delimiter, fields), the likeliest first."""
    skip = request.reading.skip_rows
    first_line = decode(lines[0]).lstrip("\ufeff").rstrip("\r\n")
    stated = re.fullmatch(r'"?sep=([ -~\t])"?\W*', first_line, re.IGNORECASE)
    start, stop = (0, HEADER_SEARCH) if skip is None else (skip, skip + 1)
    firsts = range(start, min(stop, len(lines)))
    commented = {first for first in firsts if lines[first].startswith(b"# ")}
    places = [
        (first, delimiter)
        for first in firsts
        for delimiter in request.reading.delimiter or (stated[1] if stated else _DELIMITERS)
        if delimiter.encode() in lines[first]
    ]
    # A title or a comment may list the columns' names, so spaces and comments are the last resort.
    for first, delimiter in sorted(places, key=lambda p: (p[1] == " ", p[0] in commented, p[0])):
        from_here = [lines[first].removeprefix(codecs.BOM_UTF8), *lines[first + 1 : first + 20]]
        _, row = next(whole_rows(from_here, delimiter))
        end = first + len(row.splitlines())
        yield end, delimiter, _fields(row, delimiter)
        if row.startswith(b"#") and delimiter != " ":  # As `numpy.savetxt` writes a header.
            yield end, delimiter, _fields(row[1:], delimiter)


def _lacks_row_names(header: Sequence[str], rows: Sequence[bytes], delimiter: str) -> bool:
    """Whether each row starts with a name of its own, as from R's `write.table`."""
    fields = [_fields(row, delimiter) for row in rows]
    if any(len(row) != len(header) + 1 for row in fields) or not any(r[-1].strip() for r in fields):
        return False
    # A decimal comma without quotes also gives a field too many.
    certain = delimiter != "," or any(re.search(rb"\d\.\d", row) for row in rows)
    numbered = rows[0].startswith(b'"1",')
    return (certain or numbered) and len({row[0] for row in fields}) == len(fields) > 1


def _fitted(header: list[str], below: Sequence[bytes], delimiter: str) -> tuple[list[str], bool]:
    """The header with a name for each field of the rows below it, and whether one was added."""
    data = (row for _, row in whole_rows(below, delimiter) if row.strip() and row[:1] != b"#")
    rows = list(islice(data, 20))
    width = len(_fields(rows[0], delimiter)) if rows else len(header)
    if width == len(header) - 1 and delimiter == " " and header[0] == "#":
        return header[1:], False
    if width == len(header) + 1 and _lacks_row_names(header, rows, delimiter):
        return ["", *header], True
    return header, False


def _question_lines(below: Sequence[bytes], delimiter: str, name: str, request: Request) -> int:
    """How many lines Qualtrics has put below the header: the questions, and their import ids."""
    for before, row in islice(whole_rows(below, delimiter), 2):
        if re.match(r"""\{["']ImportId["']""", _fields(row, delimiter)[0] if row.strip() else ""):
            request.findings.assumed.add(
                f"The rows below the header of {name} hold Qualtrics' questions and import ids, "
                "and were left out."
            )
            return before + len(row.splitlines())
    return 0


def _head(path: Path, name: str, encoding: str | None) -> tuple[bytes, bool]:
    """A file's first lines, and whether one after them is too long for a header."""
    head = b""
    for chunk, _ in chunks(path, name, encoding):
        head += chunk
        for size in HEAD_BYTES, LONGEST_HEADER:
            if len(head) > size:
                lines = head[: line_start(head, size)]
                few = lines.count(b"\n") + lines.count(b"\r") < 2 * HEADER_SEARCH
                if not few or size == LONGEST_HEADER:
                    return lines, size - len(lines) > HEAD_BYTES
    return head, False


def _note_overruled(path: Path, name: str, request: Request) -> None:
    """Note a byte-order mark that contradicts the encoding which was given."""
    asked, (start, _) = str(request.reading.encoding), next(_raw_chunks(path, name), (b"", 0))
    used = str(_encoding_of(start, asked))
    if used != asked and not codecs.lookup(asked).name.startswith(used):
        request.findings.assumed.add(
            f"{name} is marked as {used}, and was read so. encoding (--encoding) had no effect."
        )


def sniff(path: Path, name: str, request: Request) -> Dialect | None:
    """The header is the first row that has all the requested names, under any delimiter.

    A file of JSON has no dialect.
    """
    asked = request.reading.encoding
    head, too_long = _head(path, name, asked)
    if asked:
        _note_overruled(path, name, request)
    if not too_long and not head.removeprefix(codecs.BOM_UTF8).strip():
        raise InputError(f"{name} is empty. It needs a header and rows.")
    last = head.rstrip()[line_start(head, len(head.rstrip())) :]  # A table may have JSON above it.
    if re.match(rb"(\xef\xbb\xbf)?\s*[\[{\]}]", last) and re.search(
        rb'\{\s*"[^"\n]*"\s*:', head[:1000]
    ):
        return None
    legacy = decode(head[:10_000]).encode()[:9_000] != head[:9_000]
    wanted, rows = (request.reading.skip_rows or 0) + HEADER_SEARCH + 20, []
    encodings = [asked, *_CODE_PAGES] if legacy else [asked]
    for encoding in encodings if head else ():
        text = head if encoding == asked else head.decode(str(encoding), "replace").encode()
        lines = text.splitlines(keepends=True)[:wanted]
        for end, delimiter, fields in _candidates(lines, request):
            if delimiter == " " and fields[0].startswith("#") and len(fields[0]) > 1:
                fields[0] = fields[0] if has_columns(request.names, fields) else fields[0][1:]
            if has_columns(request.names, fields):
                end += _question_lines(lines[end:], delimiter, name, request)
                header, row_names = _fitted(fields, lines[end:], delimiter)
                if row_names and not lines[end].startswith(b'"'):
                    request.findings.assumed.add(
                        f"The rows of {name} have one field more than the header, and the first "
                        "was taken for a row name. If it is another that has no name, add one."
                    )
                return Dialect(encoding, delimiter, header, sum(map(len, lines[:end])), row_names)
            if encoding == asked and delimiter != " ":
                rows.append(fields[:20_000])
    if head.startswith((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n")):
        raise InputError(
            f"{name} is in R's own format. Save the data frame from R with "
            'arrow::write_parquet(data, "data.parquet") or write.csv(data, "data.csv").'
        )
    if b"\0" in head[:1000].rstrip(b"\0"):
        raise InputError(
            f"{name} is not text (it has a NUL byte at offset {head.index(0)}), Parquet, Arrow, "
            "Stata, SPSS, SAS or Excel. Save it as one."
        )
    if too_long:
        raise InputError(
            f"The header of {name} is too long: the limit is {LONGEST_HEADER >> 20} MB. Check "
            "that it is a table, with a line for each row."
        )
    header = likeliest_header(rows, request.names) or [decode(head.strip().splitlines()[0])]
    try:
        find_columns(request.names, header, name)
    except InputError as error:
        hint = " The file is not UTF-8; if names look wrong, give its encoding (--encoding)."
        raise InputError(f"{error}{hint if legacy else ''}") from None
    raise InputError(f"{name} has no header where it was expected. Check skip_rows and delimiter.")
