"""Readers for Parquet and Arrow IPC (Feather) files."""

import base64
import mmap
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..._base.errors import InputError
from ..._storage.object_stores import REQUEST_BYTES, Location, StoredPath, for_arrow
from .columns import BATCH_ROWS, Chunk, Request, ready
from .frames import as_declared, batch_chunks, slices
from .types import is_text, long_labels


@contextmanager
def _parquet_file(path: Location, streamed: bool = False, **options: Any) -> Iterator[Any]:
    """A reader. A store gives it a column of a row group at a time, or less if it is `streamed`.

    A local file is read page by page, so that each is decoded while it is in the cache.
    """
    import pyarrow.parquet as pq

    buffer = 1 << 16
    if isinstance(path, StoredPath):
        buffer = REQUEST_BYTES if streamed else 0
    with for_arrow(path) as stream:
        # Spark's INT96 timestamps would overflow as nanoseconds, outside 1677 to 2262.
        options |= {"coerce_int96_timestamp_unit": "us", "pre_buffer": False}
        yield pq.ParquetFile(stream, buffer_size=buffer, **options)


def parquet_footer(path: Location) -> Any:
    """A Parquet file's metadata."""
    with _parquet_file(path) as file:
        return file.metadata


def value_counts(
    path: Location, metadata: Any, groups: Sequence[int], names: list[str]
) -> Iterator[tuple[list[pa.ChunkedArray], list[int]]]:
    """For each row group, the distinct rows of some columns, and how often each occurs."""
    if not names:
        yield from (([], [metadata.row_group(group).num_rows]) for group in groups)
        return
    with _parquet_file(path, metadata=metadata, read_dictionary=names) as file:
        for group in groups:
            rows = file.read_row_group(group, names, use_threads=False).unify_dictionaries()
            found = rows.group_by(names, use_threads=False).aggregate([([], "count_all")])
            yield [found[name] for name in names], found["count_all"].to_pylist()


def _holds(path: Location, mark: bytes, start: int, footer: int = 0) -> bool:
    """Whether some bytes occur between a position and a footer of some length."""
    if isinstance(path, StoredPath):
        with path.ranges() as stream:
            length = stream.seek(0, os.SEEK_END) - footer - stream.seek(start)
            return mark in stream.read(max(length, 0))
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(mark, start, len(data) - footer) >= 0


def _refuse_joined(path: Location, name: str, metadata: Any) -> None:
    """Refuse files that were joined end to end. The last one's footer would hide the others."""
    if not metadata.num_row_groups:
        return
    last = metadata.row_group(metadata.num_row_groups - 1).column(metadata.num_columns - 1)
    end = (last.dictionary_page_offset or last.data_page_offset) + last.total_compressed_size
    if _holds(path, b"PAR1PAR1", end, metadata.serialized_size + 8):
        raise InputError(f"{name} is several Parquet files joined into one. Give them apart.")


def _long_dictionaries(
    path: Location, metadata: Any, names: Sequence[str], groups: range
) -> list[str]:
    """The columns whose dictionaries have long text, which must not be copied to each row.

    Looking at every row group would decode all dictionaries twice. The first and the bulkiest do.
    """
    schema = metadata.schema.to_arrow_schema()
    if not groups or not (text := [name for name in names if is_text(schema.field(name).type)]):
        return []
    leaves = [i for i in range(metadata.num_columns) if metadata.schema.column(i).path in text]

    def bulk(group: int) -> int:
        return sum(metadata.row_group(group).column(i).total_uncompressed_size for i in leaves)

    with _parquet_file(path, streamed=True, metadata=metadata, read_dictionary=text) as file:
        looks = {groups[0], max(groups, key=bulk)}
        rows = [next(file.iter_batches(1, [i], text, use_threads=False), None) for i in looks]
    return [n for n in text if any(row and long_labels(row[n]) is not None for row in rows)]


def parquet_chunks(path: Location, name: str, request: Request) -> Iterator[Chunk]:
    """Read a Parquet file, with the types that it was written from."""
    request.note_unused("Parquet files")
    metadata = parquet_footer(path)
    schema = metadata.schema.to_arrow_schema()
    available = schema.names
    names = [available[i] for i in request.find(available, name)]
    _refuse_joined(path, name, metadata)
    if written := (metadata.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
    groups = request.row_groups or range(metadata.num_row_groups)
    return as_declared(_row_groups(path, metadata, names, groups), schema, request)


def _row_groups(
    path: Location, metadata: Any, names: Sequence[str], wanted: range
) -> Iterator[Chunk]:
    """Decode row groups side by side, and stream any that is too large to hold."""
    distinct = list(dict.fromkeys(names))
    reopen = partial(
        _parquet_file,
        path,
        metadata=metadata,
        read_dictionary=_long_dictionaries(path, metadata, distinct, wanted),
        page_checksum_verification=True,
    )

    def load(groups: list[int]) -> list[pa.ChunkedArray]:
        with reopen() as file:
            table = file.read_row_groups(groups, distinct, use_threads=False)
        return [table.column(column) for column in names]

    waiting: list[int] = []
    sizes = {group: metadata.row_group(group).num_rows for group in wanted}
    rows = held = 0
    for group, size in sizes.items():
        if size > 2 * BATCH_ROWS:
            with reopen(streamed=True) as file:
                for batch in file.iter_batches(BATCH_ROWS, [group], distinct, use_threads=False):
                    rows += len(batch)
                    done = rows / metadata.num_rows
                    yield ready([batch.column(column) for column in names], done)
            continue
        waiting.append(group)
        rows, held = rows + size, held + size
        if group + 1 not in sizes or held + sizes[group + 1] > BATCH_ROWS:
            yield Chunk(partial(load, waiting), rows / max(metadata.num_rows, 1))
            waiting, held = [], 0


def _refuse_joined_ipc(path: Path, name: str) -> None:
    """The last file's footer would lead to the first one's rows, and the rest would be lost."""
    with pa.memory_map(str(path)) as mapped:
        mapped.seek(searched := 8)
        with suppress(pa.ArrowException, OSError):  # Some writers' messages cannot be walked.
            for _ in pa.ipc.MessageReader.open_stream(mapped):
                searched = mapped.tell()
    if _holds(path, b"ARROW1ARROW1\0\0", searched):
        raise InputError(f"{name} is several Arrow files joined into one. Give them apart.")


def ipc_chunks(path: Path, name: str, request: Request) -> Iterator[Chunk]:
    """Read an IPC file, or any number of streams one after another, batch by batch."""
    request.note_unused("Arrow files")
    with pa.OSFile(str(path)) as file:
        seekable = file.read(6) == b"ARROW1"
        if seekable:
            _refuse_joined_ipc(path, name)
        opener = pa.ipc.open_file if seekable else pa.ipc.open_stream
        start = 0
        while start < file.size():
            file.seek(start)
            positions = sorted(set(request.find(opener(file).schema.names, name)))
            file.seek(start)
            options = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
            reader = opener(file, options=options)
            count = reader.num_record_batches if seekable else 0
            batches = map(reader.get_batch, range(count)) if seekable else reader
            for number, batch in enumerate(batches, 1):
                done = number / count if seekable else file.tell() / file.size()
                chunks = batch_chunks([batch], batch.schema.names, request, name)
                for chunk in as_declared(chunks, batch.schema, request):
                    yield chunk._replace(done=done)
            start = file.size() if seekable else file.tell()


def old_feather_chunks(path: Path, name: str, request: Request) -> Iterator[Chunk]:
    """Read a file of Feather's first version, which is mapped into memory whole."""
    from pyarrow import feather

    request.note_unused("Arrow files")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        table = feather.read_table(str(path), memory_map=True)
    return slices([table.column(i) for i in request.find(table.column_names, name)])
