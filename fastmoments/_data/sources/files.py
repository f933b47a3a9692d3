"""Send each file to its reader."""

import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from io import BufferedReader
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from ..._base.errors import InputError, printable
from ..._storage.object_stores import Location, StoredPath, refuse_if_replaced
from . import columnar, dialect, text
from .columns import Chunk, Column, Findings, Request, Role, fold, ready
from .lakes import DeltaFile

Reader = Callable[[Any, str, Request], Iterator[Chunk]]  # It takes a `File`'s path and name.
_Keys = dict[str, str | pa.Scalar | None]
_START_BYTES = 512
# Before version 117: the version, the byte order, a one and a zero.
_STATA_MARK = re.compile(b"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")
_SAS_MARK = bytes(12) + b"\xc2\xea\x81\x60"


class File(NamedTuple):
    """A file to read, what messages call it, and the columns that are the same in all its rows.

    Those `keys` are text from `key=value` folders, or typed values from a Delta table's log.
    """

    path: Location
    name: str
    keys: _Keys
    row_groups: range | None = None  # Of a Parquet file, if not all are wanted,
    rows_before: int = 0  # and the rows above them.
    meets_condition: bool = False  # Whether its keys show that all its rows pass the filter.


def _package(kind: str) -> Reader:
    from .packages import package_chunks

    return partial(package_chunks, kind)


def _reader(start: bytes, suffix: str) -> Reader:
    """Choose by content where a format marks itself, and by extension otherwise."""
    if start.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return columnar.parquet_chunks
    if start.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return columnar.ipc_chunks
    if start.startswith(b"FEA1"):
        return columnar.old_feather_chunks
    if _STATA_MARK.match(start) or suffix == ".dta":
        return _package("dta")
    if start.startswith((b"$FL2", b"$FL3")):
        return _package("sav")
    if b"SPSSPORT" in start or suffix == ".por":
        return _package("por")
    if start.startswith(_SAS_MARK) or suffix == ".sas7bdat":
        return _package("sas7bdat")
    if start.startswith(b"HEADER RECORD*******LIB"):
        return _package("xport")
    if start.startswith((b"\xd0\xcf\x11\xe0", dialect.ZIP_MARK)):
        from .excel import excel_chunks

        return partial(excel_chunks, start.startswith(dialect.ZIP_MARK))
    return text.text_chunks


def _is_workbook(raw: BufferedReader) -> bool:
    if not raw.peek(4).startswith(dialect.ZIP_MARK):
        return False
    members = dialect.zip_members(raw)
    raw.seek(0)
    return "xl/workbook.xml" in members


def _reader_of(path: Location) -> Reader:
    if _is_stored_parquet(path):
        return columnar.parquet_chunks
    with path.open("rb") as stream:
        is_workbook, start = _is_workbook(stream), stream.read(_START_BYTES)
    zipped_text = start.startswith(dialect.ZIP_MARK) and not is_workbook
    return text.text_chunks if zipped_text else _reader(start, path.suffix.lower())


def is_parquet(path: Location) -> bool:
    """Whether a file is Parquet that is not packed in an archive."""
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1" and _reader_of(path) is columnar.parquet_chunks


def _is_stored_parquet(path: Location) -> bool:
    """Whether its name is taken on trust, which spares a store some requests for each file."""
    return isinstance(path, StoredPath) and path.suffix.lower() == ".parquet"


def _copied(stream: Any, suffix: str, cleanup: ExitStack, start: bytes = b"") -> Path:
    copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), f"input{suffix}")
    with copy.open("wb") as target:
        target.write(start)
        shutil.copyfileobj(stream, target)
    return copy


def _seekable(path: Location, name: str, cleanup: ExitStack) -> Location:
    """A file itself, or a decompressed copy if its format cannot be read as a stream."""
    if _is_stored_parquet(path):
        return path
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        if _is_workbook(raw):
            return path
        if (stream := dialect.unpacked(raw, name, stack)) is raw:
            return path
        inner = Path(stream.name if isinstance(stream, zipfile.ZipExtFile) else path.name)
        if inner.suffix.lower() in dialect.SUFFIXES:
            inner = inner.with_suffix("")
        start, suffix = stream.read(_START_BYTES), inner.suffix.lower()
        is_text = _reader(start, suffix) is text.text_chunks
        return path if is_text else _copied(stream, suffix, cleanup, start)


def _local_if_needed(path: Location, cleanup: ExitStack) -> Location:
    """Parquet and text are read where they lie. The other readers' libraries need a local file."""
    if isinstance(path, Path) or _reader_of(path) in (columnar.parquet_chunks, text.text_chunks):
        return path
    with path.open("rb") as stream:
        return _copied(stream, path.suffix, cleanup)


def as_file(path: Location, cleanup: ExitStack) -> File:
    """Copy a pipe to a temporary file, since readers look ahead and covariates read twice."""
    name = "standard input" if str(path) == "-" else printable(str(path))
    keys = _partition_keys(path)
    if str(path) == "-":
        path = _copied(sys.stdin.buffer, "", cleanup)
    elif isinstance(path, Path) and not path.is_file():
        with guarding(name), path.open("rb") as stream:
            path = _copied(stream, "", cleanup)
    with guarding(name):
        if isinstance(path, DeltaFile):
            keys |= {fold(column): value for column, value in path.columns.items()}
            stored = set(map(fold, _parquet_columns(path)))
            return File(path, name, {key: keys[key] for key in keys if key not in stored})
        readable = _local_if_needed(_seekable(path, name, cleanup), cleanup)
    if readable is not path:
        refuse_if_replaced(path)
    return File(readable, name, keys)


def _parquet_columns(path: Location) -> list[str]:
    return columnar.parquet_footer(path).schema.to_arrow_schema().names


def _partition_keys(path: Location) -> _Keys:
    """The `key=value` folders above a file."""
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    absent = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
    return {fold(unquote(key)): None if value in absent else unquote(value) for key, value in pairs}


def repeated(key: str | pa.Scalar | None, rows: int) -> pa.Array:
    """A column that holds one of a file's keys."""
    return pa.repeat(key if isinstance(key, pa.Scalar) else pa.scalar(key, pa.large_string()), rows)


def _with_keys(chunk: Chunk, request: Request, keys: _Keys) -> list[pa.Array]:
    arrays = list(chunk.load())
    rows, in_file = len(arrays[0]), iter(arrays)
    names = map(fold, request.names)
    return [repeated(keys[name], rows) if name in keys else next(in_file) for name in names]


def _with_zones(chunk: Chunk, zones: Sequence[str | None]) -> list[pa.Array]:
    """INT96 timestamps do not say that they are in UTC, but a Delta table's schema does."""
    return [
        array.cast(pa.timestamp(array.type.unit, zone))
        if zone and pa.types.is_timestamp(array.type)
        else array
        for array, zone in zip(chunk.load(), zones, strict=True)
    ]


def _one_file(file: File, request: Request) -> Iterator[Chunk]:
    read = partial(_reader_of(file.path), file.path, file.name)
    in_file = tuple(column for column in request.columns if fold(column.name) not in file.keys)
    if in_file != request.columns:
        try:  # A column in the file wins over a folder of its name.
            next(read(replace(request, findings=Findings())), None)
        except InputError:
            if not in_file and isinstance(file.path, DeltaFile):  # Any column counts the rows.
                in_file = (Column(_parquet_columns(file.path)[0], Role.ID),)
            if not in_file and any(column.role is Role.NUMBER for column in request.columns):
                raise
            ids = (name for name, role in request.columns if role is Role.ID)
            folders = [key for key, value in file.keys.items() if not isinstance(value, pa.Scalar)]
            request.findings.untyped.update(name for name in ids if fold(name) in folders)
            # A first look at nothing but keys needs no more than one row.
            one_row = [ready([pa.nulls(1)])]
            for chunk in read(replace(request, columns=in_file)) if in_file else one_row:
                yield chunk._replace(load=partial(_with_keys, chunk, request, file.keys))
            return
    yield from read(request)


def unreadable(name: str, error: Exception) -> InputError:
    """The error for a file that the system or a library rejects."""
    return InputError(
        f"Cannot read {name}: {str(error).rstrip('.')}. "
        "Check that it is complete, readable, and in the format that its name suggests."
    )


@contextmanager
def guarding(name: str) -> Iterator[None]:
    """Turn any library's complaint about a file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise unreadable(name, error) from error


def _guarded(chunk: Chunk, name: str) -> Sequence[pa.Array]:
    try:
        return chunk.load()
    except (OSError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise unreadable(name, error) from error


def file_chunks(files: Sequence[File], request: Request) -> Iterator[Chunk]:
    """Read files one after another."""
    request = replace(request, labels_matter=request.labels_matter or len(files) > 1)
    for number, file in enumerate(files):
        declared = file.path.columns if isinstance(file.path, DeltaFile) else {}
        zones = {fold(name): getattr(value.type, "tz", None) for name, value in declared.items()}
        with guarding(file.name):
            for chunk in _one_file(file, replace(request, row_groups=file.row_groups)):
                if any(own := [zones.get(fold(name)) for name in request.names]):
                    chunk = chunk._replace(load=partial(_with_zones, chunk, own))
                done = (number + chunk.done) / len(files)
                yield Chunk(partial(_guarded, chunk, file.name), done, file.name)
