"""The one compilation policy that every kernel follows."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from ..writing import atomic_write

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counting (`_nrt`).
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


class _Files:
    """Compiled code, in files that are named for all that it depends on.

    Numba's own files are numbered through a shared index. Two processes that
    compile for different types at once can take the same number, and a third
    then runs the wrong code. It also misses edits to helpers in other files.
    """

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        signature, *target = key
        facts = (*map(str, signature), target, sys.version, numba.__version__)
        digest = hashlib.sha256(repr((facts, numba.config.BOUNDSCHECK)).encode() + _sources())
        return self._folder / f"{self._name}-{digest.hexdigest()[:32]}.nbc"

    def load(self, key: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return pickle.loads(self._path(key).read_bytes())

    def save(self, key: Any, code: Any) -> None:
        with atomic_write(self._path(key)) as stream:
            stream.write(dumps(code))


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, function.__name__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, which finished code does not need.
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk costs only the next start's time.
            super().save_overload(signature, compiled)


def cache_folder() -> str | None:
    """Where compiled kernels are kept, if any folder is writable."""
    with suppress(RuntimeError):
        return str(_Cache(cache_folder).cache_path)
    return None


def kernel(function: Function) -> Function:
    """Compile at the first call, and cache on disk where a folder is writable."""
    compiled = numba.njit(function, **_OPTIONS)
    with suppress(RuntimeError):  # No writable cache folder.
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and have LLVM paste it into them."""
    options = {"no_cpython_wrapper": True, "forceinline": True, **_OPTIONS}
    return cast(Function, numba.njit(function, **options))


def section(function: Function) -> Function:
    """Paste a function into its one caller at once, so that its own helpers compile once less."""
    return cast(Function, numba.njit(function, inline="always", **_OPTIONS))


@section
def smaller(a: Any, b: Any) -> Any:
    """`min`, which Numba would compile anew for each pair of types."""
    return a if a < b else b
