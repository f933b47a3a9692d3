"""Compiled kernels on disk, in files that are named for all that they depend on.

Numba's own cache numbers its files through a shared index, so two processes that compile at once
can take the same number, and a third then runs the wrong code. It also misses edits to helpers in
other files, cannot use a folder that it cannot write, and runs damaged code unchecked.

This rests on private names of Numba's. Whatever fails here costs only the time to compile.
"""

import hashlib
import os
import pickle
import re
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module, resources
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba

from ..._base.version import __version__
from ..._storage.writing import atomic_write

_CHECK_BYTES = hashlib.sha256().digest_size


@cache
def _source_of(module: str) -> bytes:
    """A digest of a module's file, and of those it imports from its own folder or from this one."""
    package, _, name = module.rpartition(".")
    source = resources.files(package).joinpath(f"{name}.py").read_bytes()  # It may be in a zip.
    imported = re.findall(r"(?m)^from (\.\w+|\.+_compiled\.kernels\.\w+) import", source.decode())
    digests = [_source_of(resolve_name(other, package)) for other in imported]
    return hashlib.sha256(b"".join([source, *digests])).digest()


def _is_open_to_all(status: os.stat_result) -> bool:
    """Whether any user could have put code there for us to run."""
    return os.name == "posix" and bool(status.st_mode & stat.S_IWOTH)


def _is_planted(folder: Path) -> bool:
    """Whether another user made this folder, or one above it, in a place such as /tmp."""
    real = folder.resolve()
    return any(
        _is_open_to_all(place.parent.stat()) and place.stat().st_uid not in (0, os.geteuid())
        for place in (real, *real.parents)
    )


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.parent.mkdir(0o755, parents=True, exist_ok=True)
        folder.mkdir(0o755, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False


@cache
def _folders() -> tuple[list[Path], Path | None]:
    """The folders to look in, which end with the first writable one, and that one."""
    given = os.environ.get("NUMBA_CACHE_DIR") or numba.config.CACHE_DIR
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    places = [Path(given, "fastmoments")] if given else []
    places += [Path(__file__).parent / "__pycache__"]
    users_cache = Path(os.path.expanduser(home), "fastmoments")
    if users_cache.is_absolute():
        places.append(users_cache)
    readable = []
    for folder in places:
        writable = _is_writable(folder)
        if os.path.isdir(folder) and not _is_open_to_all(folder.stat()) and not _is_planted(folder):
            readable.append(folder)
            if writable:
                return readable, folder
    return readable, None


def cache_folder() -> str | None:
    """Where compiled kernels are saved, if any folder is writable."""
    _, folder = _folders()
    return None if folder is None else str(folder)


def _read(path: Path) -> bytes | None:
    """A file's content, if it is as it was written under this name."""
    with suppress(OSError), path.open("rb") as stream:
        check, content = stream.read(_CHECK_BYTES), stream.read()
        if check == _check(path, content) and not _is_open_to_all(os.fstat(stream.fileno())):
            return content
    return None


def _check(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def file_name(label: str, facts: object) -> str:
    """A name for compiled code that depends on these facts, and on the tools."""
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")  # Patch releases share it.
    tools = (__version__, python, numba.__version__, numba.config.BOUNDSCHECK)
    digest = hashlib.sha256(repr((facts, tools)).encode()).hexdigest()
    return f"{label}-{digest[:32]}.nbc"


def load(name: str) -> bytes | None:
    """What was saved under this name, if it can be trusted."""
    return next(filter(None, (_read(folder / name) for folder in _folders()[0])), None)


def save(name: str, content: bytes) -> None:
    """Keep compiled code, if any folder is writable."""
    if (folder := _folders()[1]) is not None:
        path = folder / name
        path.unlink(missing_ok=True)  # A damaged file must not pass on its permissions.
        with atomic_write(path) as stream:
            stream.write(_check(path, content) + content)
        path.chmod(stat.S_IMODE(path.stat().st_mode) & ~stat.S_IWOTH)


class _Cache:
    """What a Numba dispatcher asks of its cache."""

    def __init__(self, function: Callable[..., Any], fallback: Any) -> None:
        self._function, self._fallback = function, fallback

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fallback, name)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        facts = (_source_of(function.__module__), function.__qualname__, closure, str(signature))
        return file_name(function.__name__, (facts, codegen.magic_tuple()))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if content := load(self._file_name(signature, context.codegen())):
                result = import_module("numba.core.compiler").CompileResult
                return result._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if cache_folder() and not compiled.library.has_dynamic_globals:
                content = import_module("numba.core.serialize").dumps(compiled._reduce())
                save(self._file_name(signature, compiled.codegen), content)


def cache_for(function: Callable[..., Any]) -> _Cache | None:
    """A cache for a kernel, unless Numba has changed too much."""
    with suppress(ImportError, AttributeError):
        return _Cache(function, import_module("numba.core.caching").NullCache())
    return None
