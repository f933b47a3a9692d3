"""One stream of batches, whatever the data came from."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import pyarrow as pa

from ..._base.errors import InputError
from ..._base.threads import Pool, Stage
from ..._options.reading import Reading
from ..._storage.object_stores import refuse_if_replaced, stat_of
from ..labels import Tally
from .columns import (
    BATCH_ROWS,
    BadValueError,
    Chunk,
    Column,
    Findings,
    Request,
    Role,
    refuse_missing,
)
from .files import as_file, file_chunks
from .finding import find_paths, is_path
from .fingerprint import Fingerprint, fingerprint_of
from .frames import can_change, frame_chunks, frame_names, reads_once
from .id_checks import rounded_floats
from .lakes import removed_notes
from .missing import tidy
from .roles import Evidence, evidence_of
from .slices import Slice
from .types import IdType, is_number, joined, standardize


class _Batch(NamedTuple):
    """Rows `start` onward, as a list of chunks for each column."""

    start: int
    chunks: list[list[pa.Array]]
    done: float


class Source:
    """Data that can be read as batches. Use it as a context manager.

    If it is to be read `twice`, each pass leaves a `fingerprint`. Data in memory are taken not
    to change, unless they are `recomputed` for each pass, as a Dask partition is.
    """

    def __init__(
        self,
        data: Any,
        reading: Reading,
        labels_matter: bool = False,
        twice: bool = False,
        recomputed: bool = False,
    ) -> None:
        self.reading, self._data = reading, data
        self._request = Request((), reading, labels_matter)
        self._slice = data if isinstance(data, Slice) else None
        if self._slice:
            self._slice.refuse_if_replaced()
            data = data.path
        paths = find_paths(data) if is_path(data) else []
        with ExitStack() as cleanup:  # If a file fails, no copy of another is left behind.
            self.files = [as_file(path, cleanup) for path in paths]
            self._cleanup = cleanup.pop_all()
        if part := self._slice:
            self.files = [
                self.files[0]._replace(row_groups=part.row_groups, rows_before=part.rows_before)
            ]
        self._in_files = bool(paths)
        # A filter may narrow `files`. These are all that could be read, and the rows left out.
        self.readable, self.skipped = self.files, Tally()
        if isinstance(data, list | tuple):
            self.findings.assumed.update(removed_notes(paths))
        self._starts, self._names = [0], [""]
        self._twice, self._passes = twice, 0
        self._hashes_rows = twice and not paths and (recomputed or can_change(data))
        self.reads_once = reads_once(data)
        self.rows = 0  # Read in the latest pass.
        self.fingerprint = Fingerprint()  # Of the latest pass.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def findings(self) -> Findings:
        """What the readers have learned so far."""
        return self._request.findings

    def prepared(self, column: Column, data: pa.Array | pa.ChunkedArray) -> pa.Array:
        """Values as they would be read in a column."""
        return _prepared(column, data, replace(self._request, findings=Findings()))

    def note_categories(self, by: Sequence[str]) -> None:
        """From now on, add the order and the labels of these columns' values to the findings."""
        self._request = replace(self._request, by=tuple(by))

    def note_orders(self, names: Sequence[str]) -> None:
        """From now on, add any order that these columns declare to the findings."""
        self._request = replace(self._request, surveyed=tuple(names))

    def _chunks(self, request: Request) -> Iterator[Chunk]:
        if self._in_files:
            return file_chunks(self.files, request)
        return frame_chunks(self._data, request)

    def _asking(self, names: Sequence[str], role: Role, beside: Sequence[str]) -> Request:
        """A request for a first look. A file's header is found by all the names that it has."""
        columns = [Column(name, role) for name in names]
        columns += [Column(name, Role.ID) for name in beside if self._in_files]
        return replace(self._request, columns=tuple(columns), findings=Findings())

    def column_names(self, beside: Sequence[str]) -> list[str]:
        """The names of all columns. Those `beside` are known to be among them."""
        if not self._in_files:
            return frame_names(self._data)
        request = self._asking((), Role.ID, beside)
        next(file_chunks(first := (self.files or self.readable)[:1], request), None)
        return [*request.available, *(key for file in first for key in file.keys)]

    def evidence(self, names: Sequence[str], beside: Sequence[str]) -> dict[str, Evidence]:
        """What some covariates hold, from the first rows of the data or of each file."""
        total = dict.fromkeys(names, Evidence())
        for files in [[file] for file in self.files] or [[]]:
            if not (open_names := [name for name in names if not total[name].measured]):
                break
            request = self._asking(open_names, Role.UNDECIDED, beside)
            seen = dict.fromkeys(open_names, Evidence())
            for chunk in file_chunks(files, request) if files else self._chunks(request):
                for name, array in zip(open_names, chunk.load(), strict=False):
                    typed = name not in request.findings.untyped
                    seen[name] = evidence_of(array, seen[name], request.reading, typed)
                if all(found.enough for found in seen.values()):
                    break
            total.update({name: total[name] + found for name, found in seen.items()})
        return total

    def read(
        self,
        columns: Sequence[Column],
        pool: Pool,
        first: Callable[[list[pa.Array], float], Any],
        *stages: Stage,
        check_missing: bool = True,
    ) -> None:
        """Pass each batch through a pipeline. `first` takes its arrays and the share done.

        Without `check_missing`, it is left to the caller to heed `missing="raise"`.
        """
        request = replace(self._request, columns=tuple(columns))
        if not check_missing:
            request = replace(request, reading=replace(self.reading, missing="drop"))

        def join(batch: _Batch) -> Any:
            return first([joined(chunks) for chunks in batch.chunks], batch.done)

        located = [
            Stage(partial(self._locate, f), in_order) for f, in_order in (Stage(join), *stages)
        ]
        pool.pipeline(((batch.start, batch) for batch in self._batches(request, pool)), *located)

    def _locate(self, function: Callable[[Any], Any], item: tuple[int, Any]) -> tuple[int, Any]:
        """Run a stage on the batch that starts at a row, so that an error names its file's row."""
        start, value = item
        try:
            return start, function(value)
        except BadValueError as error:
            file = bisect_right(self._starts, start + error.row) - 1
            raise self._placed(error, start - self._starts[file], self._names[file]) from None

    def _placed(self, error: BadValueError, start: int, name: str) -> InputError:
        """The error for rows that start so far into what was read of a file."""
        return error.at(start + sum(f.rows_before for f in self.files if f.name == name), name)

    def _load(
        self, request: Request, chunk: Chunk
    ) -> tuple[Chunk, list[pa.Array] | BadValueError, Fingerprint]:
        try:
            loaded = chunk.load()
            arrays = [
                _prepared(*pair, request) for pair in zip(request.columns, loaded, strict=True)
            ]
            if request.reading.missing == "raise":
                refuse_missing(request.names, arrays)
        except BadValueError as error:  # Only the consumer knows how many rows came before.
            return chunk, error, Fingerprint()
        if request.reading.decimal:
            _note_unused_decimal(request, loaded)
        if self._hashes_rows:
            return chunk, arrays, fingerprint_of(request.columns, arrays)
        return chunk, arrays, Fingerprint(len(arrays[0]))

    def _standardized(self, request: Request, pool: Pool) -> Iterator[tuple[list[pa.Array], float]]:
        types = [IdType(name) if role is Role.ID else None for name, role in request.columns]
        self.rows, self._starts, self._names = 0, [0], [""]
        self._passes += 1
        if request.reading.progress:
            request.reading.progress(0, 0.0)
        # Files are stamped before the first pass and after the second, to span both.
        self.fingerprint = self._stamps()
        loaded = pool.map(partial(self._load, request), self._chunks(request))
        for chunk, arrays, fingerprint in loaded:
            if chunk.file != self._names[-1]:
                self._starts.append(self.rows)
                self._names.append(chunk.file)
            if isinstance(arrays, BadValueError):
                raise self._placed(arrays, self.rows - self._starts[-1], chunk.file) from None
            self.rows += fingerprint.rows
            self.fingerprint += fingerprint
            if request.reading.progress and self.rows:
                request.reading.progress(self.rows, chunk.done)
            pairs = zip(types, arrays, strict=True)
            yield [kind.match(a, chunk.file) if kind else a for kind, a in pairs], chunk.done
        for file in self.files:
            refuse_if_replaced(file.path)
        if self._slice:
            self._slice.refuse_if_replaced()
        if self.files and self._passes > 1:
            self.fingerprint = self._stamps() + Fingerprint(self.rows)

    def _stamps(self) -> Fingerprint:
        """The sizes and times of the files, which spare their rows the hashing."""
        stats = [stat_of(file.path) for file in self.files if self._twice]
        return Fingerprint(exact=sum(stat.st_size + stat.st_mtime_ns for stat in stats) % 2**64)

    def _batches(self, request: Request, pool: Pool) -> Iterator[_Batch]:
        """Batches of one fixed length, so that the same rows always give the same bits."""
        chunks: list[list[pa.Array]] = [[] for _ in request.columns]
        start = held = 0
        for arrays, done in self._standardized(request, pool):
            used, rows = 0, len(arrays[0])
            while used < rows:
                taken = min(rows - used, BATCH_ROWS - held)
                for column, array in zip(chunks, arrays, strict=True):
                    column.append(array.slice(used, taken))
                used, held = used + taken, held + taken
                if held == BATCH_ROWS:
                    yield _Batch(start, chunks, done)
                    chunks, start, held = [[] for _ in request.columns], start + held, 0
        if held:
            yield _Batch(start, chunks, 1.0)


def _prepared(column: Column, data: pa.Array | pa.ChunkedArray, request: Request) -> pa.Array:
    """A column as the rest of the package takes it, whichever reader it came from."""
    array = tidy(column, standardize(column, data, request), data.type, request)
    if column.role is Role.ID:
        request.findings.assumed.update(rounded_floats(column.name, array))
    return array


def _note_unused_decimal(request: Request, loaded: Sequence[pa.Array | pa.ChunkedArray]) -> None:
    pairs = zip(request.columns, loaded, strict=True)
    numbers = [(name, data.type) for (name, role), data in pairs if role is Role.NUMBER]
    if all(is_number(kind) and name not in request.findings.untyped for name, kind in numbers):
        request.findings.assumed.add(
            "decimal (--decimal) applies to numbers that are stored as text, and had no effect "
            "on those that are stored as numbers."
        )
