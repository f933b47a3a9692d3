"""Find the files that a caller means by paths, URLs, folders and patterns.

The same rules hold for local files and for those in an object store.
"""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from ..._base.errors import InputError
from ..._storage.object_stores import Location, ObjectStore, StoredPath, identity, located
from ..._storage.urls import is_url
from .lakes import (
    STREAM,
    DeltaFile,
    delta_files,
    table_kind,
    without_removed,
    without_removed_in_store,
)

PathName = str | os.PathLike[str] | StoredPath

_WILDCARD = re.compile(r"[*?[]")
_DOCUMENTS = {".md", ".json", ".yml", ".yaml", ".log", ".crc", ".pdf", ".html"}
# What Spark, Hadoop and Excel leave beside data. A pattern, or the shell's, may match these.
_BOOKKEEPING = re.compile(
    r"_(SUCCESS|(common_|spark_)?metadata|temporary|delta_log|(started|committed)_\w+)"
    r"|.*\.crc|~\$.*|README(\.md|\.txt)?|.*_\$folder\$"
)


def is_path(data: object) -> bool:
    """Whether `data` names files."""
    items = data if isinstance(data, list | tuple) else [data]
    return all(isinstance(item, str | os.PathLike | StoredPath) for item in items)


def _is_bookkeeping(name: str) -> bool:
    """Whether a file or folder is passed over even where a pattern matches it."""
    return _BOOKKEEPING.fullmatch(name) is not None


def _is_data_folder(name: str) -> bool:
    """Whether a folder's folder is searched. As in Hive, `.` and `_` start bookkeeping."""
    return "=" in name or not name.startswith((".", "_"))


def _is_data_file(name: str) -> bool:
    """Whether a folder's file is read."""
    path = PurePosixPath(name)
    is_document = path.suffix.lower() in _DOCUMENTS or path.stem.upper() == "README"
    return not (is_document or name.startswith((".", "_")) or _is_bookkeeping(name))


def _refuse(error: OSError) -> None:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error


def _walk(top: str | Path, **options: Any) -> Iterator[tuple[str, list[str], list[str], bool]]:
    """`os.walk` through links that form no loop. It also tells whether it has seen a folder."""
    seen = set()
    for parent, folders, names in os.walk(top, followlinks=True, **options):
        real = (stat := os.stat(parent)).st_dev, stat.st_ino or parent
        if os.path.islink(parent) and any(
            map(Path(parent).samefile, Path(os.path.abspath(parent)).parents)
        ):
            raise InputError(f"{parent} is a link that loops back to a folder above it. Remove it.")
        yield parent, folders, names, real in seen
        seen.add(real)


def _in_folder(folder: Path) -> Iterator[Path]:
    """A folder's data files."""
    for parent, folders, names, again in _walk(folder, onerror=_refuse):
        if again and (names or folders):
            raise InputError(f"{parent} is reached twice through links. Remove one of them.")
        if folders and (kind := table_kind(Path(parent))) and kind != STREAM:
            yield from delta_files(Path(parent), kind)
            folders.clear()
            continue
        folders[:] = filter(_is_data_folder, folders)
        yield from (Path(parent, name) for name in names if _is_data_file(name))


def _matches(pattern: str) -> list[Path]:
    if "**" in pattern:  # The search would follow links round and round.
        for top in glob.glob(os.path.dirname(pattern.partition("**")[0]) or "."):
            for _, folders, _, again in _walk(top):
                folders[:] = [name for name in folders if not again and not name.startswith(".")]
    if not (matches := sorted(glob.glob(pattern, recursive=True))):
        raise InputError(f"No file matches {pattern!r}. Check the path (from {os.getcwd()}).")
    return list(map(Path, matches))


def _is_data(names: Sequence[str]) -> bool:
    """Whether a folder stands for the file that these names lead to from it."""
    return all(map(_is_data_folder, names[:-1])) and _is_data_file(names[-1])


def _fits(names: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a pattern matches a file, or a folder that stands for it."""
    if not names or not pattern:
        return not pattern and (not names or _is_data(names))
    hidden = names[0].startswith(".") and not pattern[0].startswith(".")
    if hidden or _is_bookkeeping(names[0]):
        return False
    if pattern[0] == "**":
        return _fits(names, pattern[1:]) or _fits(names[1:], pattern)
    return fnmatchcase(names[0], pattern[0]) and _fits(names[1:], pattern[1:])


def _searched(path: StoredPath) -> list[StoredPath]:
    """The files of a folder or a pattern, from one listing."""
    is_folder = not _WILDCARD.search(path.key) or path.is_dir()
    folder, held = path, path.files() if is_folder else []
    while not held and _WILDCARD.search(folder.key):
        folder = folder.parent
    if folder != path:
        held = folder.files()
    depth = len(folder.parts)
    found = [file for file in held if _fits(file.parts[depth:], path.parts[depth:])]
    if held and not found and folder == path:
        raise InputError(f"The folder {path} holds no data files.")
    return without_removed_in_store(found, folder, held)


def _stored_files(path: StoredPath) -> list[StoredPath]:
    """The files that a URL names. Its key is tried as it stands, and then percent-decoded."""
    for key in dict.fromkeys([path.key, unquote(path.key)]):
        if (candidate := replace(path, key=key)).is_file():
            return [candidate]
        if found := _searched(candidate):
            return found
    raise InputError(f"No file matches {str(path)!r}. Check the URL.")


def _named(item: PathName, stores: dict[str, ObjectStore]) -> tuple[Sequence[Location], bool]:
    """The files and local folders that one name means, and whether a local search finds them."""
    if isinstance(item, StoredPath | DeltaFile):  # It was found before.
        return [item], False
    if isinstance(item, str):
        item = re.sub("^file:/(?!/)", "file:///", item)  # As Spark writes a local path.
    if isinstance(path := located(item, stores), StoredPath):
        return _stored_files(path), False
    name = str(path) if is_url(item) else os.path.expanduser(item)
    if name == "-" or os.path.exists(name):
        return [Path(name)], os.path.isdir(name)
    if re.match(r"(s3a?|gs|abfss?|hdfs):/", name):  # `Path` has made one slash of the two.
        raise InputError("A URL must be given as text, not as a Path, and with both its slashes.")
    return _matches(name), True


def find_paths(data: PathName | Sequence[PathName]) -> list[Location]:
    """Expand folders and patterns. `-` stands for standard input."""
    named, searched, stores = list[Location](), False, dict[str, ObjectStore]()
    for item in [data] if isinstance(data, str | os.PathLike | StoredPath) else data:
        locations, by_search = _named(item, stores)
        named += locations
        searched |= by_search
    paths: list[Location] = []
    for path in [path for path in named if not _is_bookkeeping(path.name)] or named:
        if isinstance(path, StoredPath) or not path.is_dir():
            paths.append(path)
        elif found := sorted(_in_folder(path)):
            paths += found
        else:
            raise InputError(f"The folder {path} holds no data files.")
    if not paths:
        raise InputError("The list of files is empty. Give at least one.")
    if searched and not (paths := without_removed(paths)):
        raise InputError("The table's log lists none of these files as current.")
    seen: set[str] = set()
    for path in paths:
        if (real := identity(path)) in seen:
            raise InputError(f"{path} is given twice, so its rows would count twice. Give it once.")
        seen.add(real)
    return paths
