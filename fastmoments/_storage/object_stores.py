"""Files in object stores, through `pyarrow.fs`, with as much of `Path` as the readers use."""

from __future__ import annotations

import io
import mmap
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from .._base.errors import InputError
from .urls import Url, is_url

REQUEST_BYTES = 1 << 23  # Asked for at once by a reader that streams.
_FIRST_BYTES = 1 << 12  # Enough to tell a file's format.
_WHOLE_OR_ABSENT = ("s3", "gs")  # These show an upload only once it is complete.
# How Arrow passes on the refusals of S3 and Azure. Other stores give a PermissionError.
_DENIAL = re.compile("AWS Error ACCESS_DENIED|Azure Error: .Authorization")


class DeniedError(InputError):
    """A store has answered, and does not let this user see or change a key."""


def _connect(top: str) -> tuple[Any, str]:
    """A file system, and the path of the bucket in it. Arrow finds the credentials."""
    from pyarrow import fs

    return fs.FileSystem.from_uri(top)


class ObjectStore:
    """A bucket or host. Each process connects for itself, at its first request."""

    def __init__(self, url: Url) -> None:
        self.url = url._replace(key="")

    def __reduce__(self) -> tuple[type[ObjectStore], tuple[Url]]:
        return ObjectStore, (self.url,)

    @cached_property
    def _connection(self) -> tuple[Any, str]:
        try:
            return _connect(self.url.top)
        except (OSError, ImportError, ValueError, pa.ArrowException) as error:
            reason = self.url.hide_in(str(error)).rstrip(".")
        raise InputError(
            f"Cannot open {self.url}: {reason}. A URL must be one that pyarrow.fs knows, such as "
            "s3://, gs://, abfs:// or hdfs://. Download any other file first."
        )

    @property
    def system(self) -> Any:
        """The `pyarrow.fs.FileSystem`."""
        return self._connection[0]

    def path(self, key: str) -> str:
        """What `system` calls a key."""
        top = self._connection[1]
        return f"{top.rstrip('/')}/{key}" if top and key else top or key


class Stat(NamedTuple):
    """The fields of `os.stat_result` that a store has."""

    st_size: int
    st_mtime_ns: int


class _Opened(NamedTuple):
    file: Any
    size: int
    version: tuple[object, ...]
    is_encoded: bool


@dataclass(frozen=True, repr=False)
class StoredPath:
    """A file or folder in a store. As text it has no credentials.

    A file is opened once, for all its streams. Since each range is a request of its own, a
    reader calls `refuse_if_replaced` when it is done.
    """

    store: ObjectStore
    key: str
    listed_size: int | None = field(default=None, compare=False)  # If a search found it.

    def __reduce__(self) -> tuple[type[StoredPath], tuple[ObjectStore, str, int | None]]:
        return StoredPath, (self.store, self.key, self.listed_size)

    def __str__(self) -> str:
        return f"{self.store.url}{self.key}"

    def __repr__(self) -> str:
        return f"StoredPath({str(self)!r})"

    def __truediv__(self, name: str) -> StoredPath:
        return StoredPath(self.store, f"{self.key}/{name}".lstrip("/"))

    @property
    def parts(self) -> tuple[str, ...]:
        """The names in its key."""
        return PurePosixPath(self.key).parts

    @property
    def name(self) -> str:
        """The last name in its key."""
        return self.key.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        """Its extension, with the dot."""
        return PurePosixPath(self.key).suffix

    @property
    def parent(self) -> StoredPath:
        """Its folder. The top of a store is its own parent."""
        return StoredPath(self.store, self.key.rpartition("/")[0])

    @contextmanager
    def _asking(self, verb: str = "read") -> Iterator[str]:
        """Yield its path in the file system, and turn a failure into an error without secrets."""
        try:
            yield self.store.path(self.key)
        except (OSError, pa.ArrowException) as error:
            reason = self.store.url.hide_in(str(error)).rstrip(".")
            if isinstance(error, FileNotFoundError):
                raise InputError(f"Cannot {verb} {self}: it does not exist.") from None
            denied = isinstance(error, PermissionError) or _DENIAL.search(reason)
            raise (DeniedError if denied else InputError)(
                f"Cannot {verb} {self}: {reason}. Check the URL, the credentials and the network."
            ) from None

    def _info(self) -> Any:
        with self._asking() as path:
            return self.store.system.get_file_info(path)

    def is_file(self) -> bool:
        """Whether an object has this key."""
        return bool(self._info().is_file)

    def is_dir(self) -> bool:
        """Whether it is a bucket, or the keys of objects start with it."""
        return bool(self._info().type.name == "Directory")

    def stat(self) -> Stat:
        """Its size and time, as they are now."""
        if not (info := self._info()).is_file:
            raise InputError(f"Cannot read {self}: it does not exist.")
        return Stat(info.size, info.mtime_ns or 0)

    def _open(self) -> _Opened:
        with self._asking() as path:
            file = self.store.system.open_input_file(path)
            size, facts = file.size(), file.metadata()
        # A store's clock may count whole seconds only.
        tags = [facts[name] for name in ("ETag", "etag", "generation") if name in facts]
        is_encoded = facts.get("Content-Encoding", b"") not in (b"", b"identity")
        return _Opened(file, size, (size, *tags) if tags else self.stat(), is_encoded)

    @cached_property
    def _opened(self) -> _Opened:
        opened = self._open()
        if not opened.is_encoded:
            return opened
        # A store may unpack such an object as it sends it. Ranges and the size then mean nothing.
        with self._asking() as path, tempfile.TemporaryFile() as copy:
            with self.store.system.open_input_stream(path, compression=None) as stream:
                shutil.copyfileobj(stream, copy, REQUEST_BYTES)
            copy.flush()
            content = mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ) if copy.tell() else b""
        return opened._replace(file=pa.BufferReader(pa.py_buffer(content)), size=len(content))

    def files(self, recursive: bool = True) -> list[StoredPath]:
        """The files in a folder, in order; none if there is no such folder."""
        from pyarrow import fs

        with self._asking("list") as path:
            wanted = fs.FileSelector(path, allow_not_found=True, recursive=recursive)
            found = sorted(self.store.system.get_file_info(wanted), key=lambda info: info.path)
        return [
            replace(self / info.path[len(path) :].lstrip("/"), listed_size=info.size)
            for info in found
            if info.is_file
        ]

    def open(self, mode: str = "rb") -> io.BufferedReader:
        """A stream that can seek, for reading from start to end."""
        assert mode == "rb"
        return io.BufferedReader(_Ranges(self, first=_FIRST_BYTES), REQUEST_BYTES)

    def ranges(self) -> io.RawIOBase:
        """A stream that fetches just the bytes that are asked for."""
        return _Ranges(self)

    def upload(self, local: Path) -> None:
        """Become a copy of a local file. A failure leaves the old object whole."""
        with self._asking("write") as path:
            system = self.store.system
            if self.store.url.scheme in _WHOLE_OR_ABSENT:
                _send(local, system, path)
                return
            draft = self.store.path((self.parent / draft_name(self.name)).key)
            try:
                _send(local, system, draft)
                try:
                    system.move(draft, path)
                except NotImplementedError:
                    system.copy_file(draft, path)
            finally:
                with suppress(OSError):
                    system.delete_file(draft)


def _send(local: Path, system: Any, path: str) -> None:
    """Copy a file. `pyarrow.fs.copy_files` would pass over a failure in the last request."""

    def send() -> None:
        with pa.memory_map(str(local)) as file:
            data = file.read_buffer()
            with system.open_output_stream(path, compression=None) as stream:
                stream.write(data)

    # Closing the stream publishes what it has, so it is written where Ctrl-C does not reach.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(send).result()


class _Ranges(io.RawIOBase):
    """A request for each read. An answer that falls short is an error, not the file's end."""

    def __init__(self, path: StoredPath, first: int | None = None) -> None:
        self._path, self._position, self._first = path, 0, first
        self._file, self._size = path._opened.file, path._opened.size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def _left(self) -> int:
        return max(self._size - self._position, 0)

    def read(self, size: int = -1, /) -> bytes:
        return super().read(self._left() if size < 0 else min(size, self._left())) or b""

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        size, self._first = min(len(buffer), self._left(), self._first or len(buffer)), None
        if not size:
            return 0
        # Arrow counts a short answer from S3 as a full one, and leaves the rest of the buffer.
        target, mark = memoryview(buffer)[:size], os.urandom(8) if size >= 8 else None
        if mark:
            target[-8:] = mark
        with self._path._asking():
            count = self._file.get_stream(self._position, size).readinto(target)
            if count < size or bytes(target[-8:]) == mark:
                raise OSError("the store sent fewer bytes than the file has")
        self._position += size
        return size


Location = Path | StoredPath


def draft_name(name: str) -> str:
    """The leading dot keeps what a killed process leaves out of globs and folder reads."""
    return f".{name[:40]}.{os.urandom(6).hex()}.tmp"


def located(
    name: str | os.PathLike[str] | StoredPath, stores: dict[str, ObjectStore] | None = None
) -> Location:
    """Where a path or a URL leads. URLs that are given the same `stores` share connections."""
    if isinstance(name, StoredPath):
        return name
    if not is_url(name):
        return Path(os.path.expanduser(name))
    url = Url.of(str(name))
    if url.scheme == "file" and url.host in ("", "localhost"):
        return Path(unquote(url.key if os.name == "nt" else f"/{url.key}"))
    store = ({} if stores is None else stores).setdefault(url.top, ObjectStore(url))
    return StoredPath(store, url.key.strip("/"))


def files_in(folder: Location) -> Sequence[Location]:
    """What lies directly in a folder; nothing if there is no such folder."""
    return folder.files(recursive=False) if isinstance(folder, StoredPath) else [*folder.glob("*")]


def identity(path: Location) -> str:
    """Text that is equal for two names of one file."""
    return str(path) if isinstance(path, StoredPath) else os.path.realpath(path)


def stat_of(path: Location) -> Stat:
    """A file's size and time, as they are now."""
    try:
        stat = path.stat()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Was it removed just now?"
        ) from None
    return Stat(stat.st_size, stat.st_mtime_ns)


def size_of(path: Location) -> int:
    """A file's bytes, without a request if a listing has told them."""
    return getattr(path, "listed_size", None) or stat_of(path).st_size


def version_of(path: Location) -> tuple[object, ...]:
    """What differs once a file is changed or replaced."""
    if isinstance(path, StoredPath):
        return path._open().version
    return stat_of(path)


def refuse_if_replaced(path: Location) -> None:
    """Raise if the ranges that were read of a stored file may be those of two files."""
    if isinstance(path, StoredPath) and path._opened.version != version_of(path):
        raise replaced(path)


def replaced(path: Location) -> InputError:
    """The error for a file that is no longer the one that was opened."""
    return InputError(f"{path} changed while it was being read. Try again.")


def for_arrow(path: Location) -> Any:
    """A file opened for Arrow's readers, which ask for the ranges that they need."""
    return path.ranges() if isinstance(path, StoredPath) else pa.OSFile(str(path))
