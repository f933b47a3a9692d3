"""The shards of rows that have a time, in this process.

The rows are held as one shard. But large files that keep each outermost group's rows together
are read again at each visit, and each batch's whole groups are a shard that is then let go.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._base.arrays import Floats, Ints, Words
from .._base.errors import InputError
from .._base.threads import Pool, Stage
from .._data.grouping.crossing import narrowed
from .._data.grouping.held_rows import HeldRows, TimedBatch
from .._data.grouping.index import Paths
from .._data.rows import Receipt, Rows
from .._data.sources.id_checks import IdFinding, id_findings
from .._options.model import Model
from .shards import OneShard, Shards

Read = Callable[..., Receipt]  # Passes all `Rows` through some stages.
HELD_ROWS = 1 << 23  # Files with more rows are read again, if their order allows it.


class _TooManyRowsError(Exception):
    """The rows should not be held if they can be read again."""


class _ScatteredError(Exception):
    """An outermost group has come back after another."""


class _Chunk(NamedTuple):
    ids: Sequence[pa.Array]
    outcomes: Sequence[Floats]

    @classmethod
    def of(cls, rows: Rows, some: slice) -> _Chunk:
        return cls([ids[some] for ids in rows.ids], [y[some] for y in rows.outcomes])


class _Survey:
    """A pass that finds where the last outermost group of each batch starts."""

    def __init__(self, model: Model) -> None:
        self._column, self.paths = len(model.by), Paths(1)
        self.lengths: list[int] = []
        self.cuts: list[int | None] = []  # None if no group starts in the batch.

    def runs(self, rows: Rows) -> tuple[Ints, list[Words]] | None:
        ids = rows.ids[self._column]
        return self.paths.runs([ids], len(ids))

    def add(self, runs: tuple[Ints, list[Words]]) -> None:
        (bounds, keys), known = runs, self.paths.count
        codes = self.paths.index.number(keys)
        if codes[0] < known - 1 or (np.diff(codes) != 1).any():
            raise _ScatteredError
        self.lengths.append(int(bounds[-1]))
        self.cuts.append(int(bounds[-2]) if self.paths.count > known else None)


def _changed() -> InputError:
    return InputError(
        "The files changed while they were being read. With time, large files are read more than "
        "once. Run again when nothing is writing to them."
    )


class _RereadShards:
    """`Shards` that are made anew at each visit. It raises unless the files' order allows that."""

    def __init__(self, read: Read, model: Model) -> None:
        self._read, self._model, survey = read, model, _Survey(model)
        self.receipt = read(Stage(survey.runs), Stage(survey.add, in_order=True))
        self._lengths, self._cuts, self._groups = survey.lengths, survey.cuts, survey.paths.count
        # Ids that look alike may lie in different shards.
        text = survey.paths.distinct_text(0)
        self._findings: list[IdFinding] = []
        if text is not None:
            self._findings += id_findings(model.levels[0], text)

    def map(self, step: Callable[..., Any], argument: Any) -> list[Any]:
        """See `Shards`."""
        batches = enumerate(zip(self._lengths, self._cuts, strict=True))
        waiting: list[_Chunk] = []
        answers = []

        def whole_groups(rows: Rows) -> tuple[int, list[_Chunk]]:
            number, (length, cut) = next(batches, (0, (0, None)))
            if length != len(rows.ids[0]):
                raise _changed()
            if number == len(self._cuts) - 1:
                cut = length
            ready = []
            if cut is not None:
                ready = [*waiting, _Chunk.of(rows, slice(cut))]
                waiting.clear()
            waiting.append(_Chunk.of(rows, slice(cut, None)))
            return number, [chunk for chunk in ready if len(chunk.ids[0])]

        def visit(task: tuple[int, list[_Chunk]]) -> None:
            number, chunks = task
            if not chunks:
                return
            held, pool = HeldRows(self._model), Pool(1)
            for chunk in chunks:
                held.add(held.prepare(*chunk))
            shard = held.shard(pool, (number,))
            findings = [*shard.spellings.findings, *self._findings]
            shard = shard._replace(
                spellings=shard.spellings._replace(findings=findings),
                crossings=narrowed(shard.crossings, self._groups),
            )
            answers.append(step(shard, argument, pool))

        receipt = self._read(Stage(whole_groups, in_order=True), Stage(visit))
        if not self.receipt.fingerprint.matches(receipt.fingerprint):
            raise _changed()
        return answers


def _held(read: Read, model: Model, pool: Pool, most: float) -> tuple[Shards, Receipt]:
    held = HeldRows(model)

    def add(batch: TimedBatch) -> None:
        if held.rows + len(batch.times) > most:
            raise _TooManyRowsError
        held.add(batch)

    prepare = Stage(lambda rows: held.prepare(rows.ids, rows.outcomes))
    receipt = read(prepare, Stage(add, in_order=True))
    return OneShard(held.shard(pool), pool), receipt


def timed_shards(read: Read, model: Model, in_files: bool, pool: Pool) -> tuple[Shards, Receipt]:
    """The shards of a model that has a time."""
    if in_files and model.cluster is None:  # A cluster could lie in several batches.
        with suppress(_TooManyRowsError):
            return _held(read, model, pool, HELD_ROWS)
        with suppress(_ScatteredError):
            shards = _RereadShards(read, model)
            return shards, shards.receipt
    return _held(read, model, pool, np.inf)
