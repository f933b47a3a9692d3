"""What a summary remembers beside its sums: its parts, and the rows that never reached it."""

import hashlib
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple, Self
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa

from .._base.arrow import values, whole
from .._base.notes import Note, note
from .._data.grouping.tables import sum_column
from .._data.labels import Label, Tally, plain
from .._data.sources.categories import Categories
from .._data.sources.columns import Column, Request, Role
from .._data.sources.fingerprint import stable_hashes
from .._data.sources.types import decoded, standardize
from .._options.model import Model

_ODD = np.uint64(0x9E3779B97F4A7C15)


class Part(NamedTuple):
    """Some rows that were summed together. The digest follows from their sums alone.

    Stacking or filtering appends a mark to it, such as " period=today". So the same rows under two
    keys are no repeat, until the keys' column is rolled up.
    """

    digest: str
    rows: int

    def marked(self, name: str, value: str) -> Self:
        """With one more mark."""
        return self._replace(digest=f"{self.digest} {quote(name)}={quote(value)}")

    def unmarked(self, name: str, present: Container[str]) -> Self | None:
        """Without a column's mark, or None if a filter has removed the value that it names."""
        mark = re.search(rf" {re.escape(quote(name))}=(\S*)", self.digest)
        if mark and unquote(mark[1]) not in present:
            return None
        return self._replace(digest=self.digest.replace(mark[0], "", 1)) if mark else self


class LeftOut(NamedTuple):
    """Rows of a by-group that have no value for a term; without a term, that the filter removed."""

    by: tuple[str | None, ...]
    term: str | None
    rows: int


class History(NamedTuple):
    """A summary that was never merged lists no parts: it is its own only one."""

    parts: tuple[Part, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    untyped: frozenset[str] = frozenset()  # By-columns that are text for want of a type.
    where: str | None = None  # The filter, if all parts had the same.
    categories: Categories = Categories()  # Never changed in place.
    filters: tuple[str, ...] = ()  # If the parts' differed: each kind, with "" for none.

    def narrowed(self, where: str) -> Self:
        """After one more filter."""

        def both(earlier: str | None) -> str:
            return f"({earlier}) and ({where})" if earlier else where

        parts = tuple(part.marked("(where)", where) for part in self.parts)
        return self._replace(
            parts=parts, where=both(self.where), filters=(*map(both, self.filters),)
        )


def filters_of(histories: Iterable[History]) -> tuple[str, ...]:
    """The kinds of filter that some parts had. To pick another day is no other kind."""
    kinds = {}
    for where in (w for each in histories for w in each.filters or [each.where or ""]):
        where = re.sub(r"""==\s*['"]\d{4}-\d\d-\d\d['"]""", "== a day", where)
        kinds[where.replace(" ", "").replace('"', "'")] = where
    return tuple(sorted(kinds.values()))


def _ids_of(cells: pa.Table, model: Model) -> list[pa.Array]:
    pairs = zip(model.ids, cells.columns, strict=False)
    return [decoded(standardize(Column(name, Role.ID), ids, Request())) for name, ids in pairs]


def _part(ids: Sequence[pa.Array], cells: pa.Table, model: Model) -> Part:
    """Recognize rows by their cells, whatever their order and whoever summed them.

    Ids and counts enter exactly. Values enter to 12 digits, as two totals in which
    each cell has a weight of its own. Saved summaries hold digests, so this may not change.
    """
    paths = np.ones(len(cells), np.uint64)
    for column in ids:
        paths = (paths + stable_hashes(column)) * _ODD
        paths ^= paths >> np.uint64(32)
    weights, facts, rows = paths.view(np.int64) * 2.0**-63, [], 0
    for outcome in range(len(model.outcomes)):
        count, centre, sum1, sum2 = (
            values(whole(cells[sum_column(name, outcome)]), np.int64 if name == "count" else float)
            for name in ("count", "centre", "sum1", "sum2")
        )
        with np.errstate(all="ignore"):  # Values that overflow are refused when estimating.
            totals = count * centre + sum1, sum2 - sum1 * sum1 / np.maximum(count, 1)
            facts += [f"{(weights * total).sum():.11e}" for total in totals]
        facts.append(str((paths * count.view(np.uint64)).sum()))
        rows = max(rows, int(count.sum()))
    return Part(hashlib.blake2b(" ".join(facts).encode(), digest_size=10).hexdigest(), rows)


def _in_each_type(ids: pa.Array, others: Iterable[pa.DataType]) -> Iterator[pa.Array]:
    """The same ids in their own type, in those of other summaries, and in each unit of time."""
    kinds = [ids.type, *others]
    if pa.types.is_timestamp(ids.type):
        kinds += [pa.timestamp(unit, ids.type.tz) for unit in ("s", "ms", "us", "ns")]
    if pa.types.is_time(ids.type):
        kinds += [pa.time32("s"), pa.time32("ms"), pa.time64("us"), pa.time64("ns")]
    for kind in dict.fromkeys(kinds):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):  # It would lose something.
            yield ids.cast(kind)


def parts_held(
    summaries: Sequence[tuple[pa.Table, History]], model: Model
) -> list[tuple[Part, ...]]:
    """The parts that each summary holds, from its cells and history.

    A digest depends on the ids' types, which can change: Parquet turns seconds into milliseconds.
    So a new part takes the digest that is known already, if any type of its ids gives that one.
    """
    known = {part for _, history in summaries for part in history.parts}
    types = [{cells.column(i).type for cells, _ in summaries} for i in range(len(model.ids))]
    found = []
    for cells, history in summaries:
        parts = history.parts
        if not parts:
            choices = product(*map(_in_each_type, _ids_of(cells, model), types))
            as_given, *retyped = (_part(ids, cells, model) for ids in choices)
            parts = (next((part for part in (as_given, *retyped) if part in known), as_given),)
            known.update(parts)
        found.append(tuple(part for part in parts if part.rows))
    return found


def notes_on_merging(history: History) -> Iterator[Note]:
    """The notes for parts that had different filters, or were merged more than once."""
    if len(history.filters) > 1:
        first, second, *_ = (repr(where) if where else "none" for where in history.filters)
        yield note("mixed_filters", count=len(history.filters), first=first, second=second)
    if extra := {part: times - 1 for part, times in Counter(history.parts).items() if times > 1}:
        rows = sum(part.rows * times for part, times in extra.items())
        were = "was" if len(extra) == 1 else "were"
        yield note("repeated_part", parts=len(extra), were=were, rows=rows)


def _spelled(label: Label) -> tuple[str | None, ...]:
    return tuple(None if value is None else str(plain(value)) for value in label)


def added(counts: Iterable[LeftOut]) -> tuple[LeftOut, ...]:
    """One count for each by-group and term."""
    total = Tally()
    for by, term, rows in counts:
        total[by, term] += rows
    return tuple(LeftOut(by, term, rows) for (by, term), rows in total.items() if rows)


def left_out_of(tally: Tally) -> tuple[LeftOut, ...]:
    """A tally with its by-values as text, which a file's header can hold."""
    return added(LeftOut(_spelled(label), term, rows) for (label, term), rows in tally.items())


def tally_of(left_out: Iterable[LeftOut], labels: Iterable[Label]) -> Tally:
    """The inverse of `left_out_of`, for some by-groups."""
    known = {_spelled(label): label for label in labels}
    return Tally({(known[by], term): rows for by, term, rows in left_out if by in known})
