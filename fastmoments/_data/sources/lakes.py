"""Tables whose folders keep files that are no part of them, and whose logs say which are."""

import json
import os
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from ..._base.errors import InputError, require
from ..._storage.object_stores import DeniedError, Location, StoredPath, files_in, identity

DELTA, STREAM = "Delta", "Spark streaming"
_LOGS = {"_delta_log": DELTA, ".hoodie": "Hudi", "_spark_metadata": STREAM}
_OWN_LIBRARY = "Read it with its own library, and pass the Arrow table or reader that this gives."

_JOB = re.compile(r"-tid-(\d+)-")  # In the name of each file that Databricks writes.

_KindOf = Callable[[Any], str | None]


class DeltaFile(type(Path())):  # type: ignore[misc]
    """A file of a Delta table, with a value for each column that the file itself may lack."""

    columns: Mapping[str, pa.Scalar]

    def __reduce__(self) -> tuple[Any, ...]:
        return DeltaFile, (str(self),), {"columns": self.columns}


def table_kind(folder: Location) -> str | None:
    """The format of the table whose top folder this is, if it is one."""

    def has(name: str) -> bool:  # Paths are slow to make, and a lake has many folders.
        return (
            os.path.isdir(f"{folder}/{name}")
            if isinstance(folder, Path)
            else (folder / name).is_dir()
        )

    with suppress(DeniedError, PermissionError):  # A user may see nothing above the data.
        for log in filter(has, _LOGS):
            return _LOGS[log]
        if has("metadata") and any(
            ".metadata.json" in f.name for f in files_in(folder / "metadata")
        ):
            return "Iceberg"
    return None


def _tables_around(
    paths: Iterable[Location], kind_of: _KindOf = table_kind
) -> dict[Location, tuple[Location, str]]:
    """For each file that lies where a table keeps its rows, that table's top folder and format."""

    @cache
    def around(folder: Location) -> tuple[Location, str] | None:
        if kind := kind_of(folder):
            return folder, kind
        return None if folder.parent == folder else around(folder.parent)

    tables = {}
    for path in paths:
        absolute = path if isinstance(path, StoredPath) else Path(os.path.abspath(path))
        if table := around(absolute.parent):
            top, kind = table
            in_partition = all("=" in name for name in absolute.parts[len(top.parts) : -1])
            if in_partition if kind == STREAM else path.suffix == ".parquet":
                tables[path] = table
    return tables


def _committed_names(folder: Location) -> set[str]:
    """The files in a stream's log. Their names are unique, and hold if the folder is moved."""
    logs = files_in(folder / "_spark_metadata")
    batches = {
        int(log.name.partition(".")[0]): log
        for log in logs
        if re.fullmatch(r"\d+(\.compact)?", log.name)
    }
    # A compact file stands for all batches up to its own.
    first = max((number for number, log in batches.items() if log.suffix), default=0)
    names = set()
    try:
        for number in range(first, max(batches, default=0) + 1):
            with batches[number].open("rb") as stream:
                version, *entries = stream.read().splitlines()
            if version != b"v1":
                raise ValueError(version)
            names |= {unquote(json.loads(entry)["path"].rpartition("/")[2]) for entry in entries}
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise InputError(
            f"Batch {number} is missing or unreadable in the log of {folder}, so it is not known "
            "which files Spark committed. Read the folder with Spark, or name the files."
        ) from error
    return names


def _uncommitted(folder: Location) -> set[str]:
    """The files of a folder that Databricks' commit log has removed, or has never added."""
    files = files_in(folder)
    jobs, added, removed = set(), set(), set()
    for file in files:
        if marker := re.fullmatch(r"_(started|committed)_(\w+)", file.name):
            jobs.add(marker[2])
        if marker and marker[1] == "committed":
            try:
                with file.open("rb") as stream:
                    commit = json.load(stream)
                added.update(commit["added"])
                removed.update(commit["removed"])
            except (OSError, ValueError, KeyError, TypeError) as error:
                raise InputError(
                    f"Cannot read {file}, so it is not known which files Databricks committed. "
                    "Read the folder with Databricks, or name the files."
                ) from error
    written = {f.name for f in files if (job := _JOB.search(f.name)) and job[1] in jobs}
    return removed | (written - added)


def delta_files(folder: Location, kind: str) -> list[Path]:
    """The files that hold a Delta table's rows now. Any other table is refused.

    deltalake's own readers either keep no order of rows, or refuse every table that allows
    deletion vectors. So it gives the files, the columns and the partitions' values.
    """
    if kind != DELTA or isinstance(folder, StoredPath):
        described = "a Delta table in a store" if kind == DELTA else f"an Apache {kind} table"
        raise InputError(f"{folder} is {described}, with old rows in its files. {_OWN_LIBRARY}")
    deltalake = require("deltalake", "delta", f"Reading the Delta table {folder}")
    try:
        table = deltalake.DeltaTable(top := os.path.abspath(folder))
        features = table.protocol().reader_features or ()
        marks_rows = "deletionVectors" in features and len(table.deletion_vectors().read_all())
        renames = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        added, schema = pa.table(table.get_add_actions()), pa.schema(table.schema().to_arrow())
    except Exception as error:  # It has errors of its own, and passes on those of its parts.
        raise InputError(f"Cannot read the log of the Delta table {folder}: {error}.") from error
    names = [re.sub("^file:(//localhost|//)?(?=/)", "", name) for name in added["path"].to_pylist()]
    if marks_rows or renames or any("://" in name for name in names):
        feature = "deletion vectors" if marks_rows else "column mapping or remote files"
        raise InputError(f"The Delta table {folder} uses {feature}. {_OWN_LIBRARY}")
    files = [DeltaFile(top, unquote(name)) for name in names]
    nulls = {field.name: pa.scalar(None, field.type) for field in schema}
    for row, file in enumerate(files):
        partition = added["partition"][row] if "partition" in added.column_names else {}
        file.columns = ChainMap(dict(partition), nulls)
    return sorted(files)


def _unchecked(paths: Iterable[Location]) -> list[Location]:
    """Less those that came from a log, or from a search in a store, which heeds logs itself."""
    return [
        p for p in paths if not isinstance(p, DeltaFile) and getattr(p, "listed_size", None) is None
    ]


def _current(paths: Sequence[Any], tables: Mapping[Location, tuple[Location, str]]) -> list[Any]:
    committed, logged = dict[Location, set[str]](), dict[str, Path]()
    for top, kind in set(tables.values()):
        if kind == STREAM:
            committed[top] = _committed_names(top)
        else:
            logged.update((identity(file), file) for file in delta_files(top, kind))
    current, folders = [], {path.parent for path in paths if _JOB.search(path.name)}
    hidden = {folder / name for folder in folders for name in _uncommitted(folder)}
    for path in (path for path in paths if path not in hidden):
        if path not in tables or path.name in committed.get(tables[path][0], ()):
            current.append(path)
        elif identity(path) in logged:
            current.append(logged[identity(path)])
    return current


def without_removed(paths: Sequence[Location]) -> list[Location]:
    """Files that were found by searching, less those that their table's log does not list."""
    return _current(paths, _tables_around(_unchecked(paths)))


def without_removed_in_store(
    found: Sequence[StoredPath], folder: StoredPath, held: Sequence[StoredPath]
) -> list[StoredPath]:
    """The same for files `found` among all those `held` in a folder, which spares most requests."""
    kinds: dict[tuple[str, ...], str] = {}
    for names in (file.parts for file in held):
        kinds.update((names[:i], _LOGS[name]) for i, name in enumerate(names) if name in _LOGS)
        if names[-2:-1] == ("metadata",) and ".metadata.json" in names[-1]:
            kinds[names[:-2]] = "Iceberg"

    def kind_of(other: StoredPath) -> str | None:
        is_above = len(other.parts) < len(folder.parts)
        return table_kind(other) if is_above else kinds.get(other.parts)

    return _current(found, _tables_around(found, kind_of))


def removed_notes(paths: Sequence[Location]) -> list[str]:
    """A note if files that were named one by one may include some that a table has removed."""
    tables = _tables_around(named := _unchecked(paths) if len(paths) > 1 else [])
    with suppress(InputError):  # The log cannot be read here.
        if len(_current(named, tables)) == len(named):
            return []
    folder, kind = next(iter(tables.values()), (paths[0].parent, "Databricks"))
    is_refused = isinstance(folder, StoredPath) and kind not in (STREAM, "Databricks")
    remedy = _OWN_LIBRARY if is_refused else "Name its folder instead."
    return [
        f"Files of the {kind} table {folder.name!r} were read as they were named, and may hold "
        f"rows that it has deleted, replaced or never committed. {remedy}"
    ]
