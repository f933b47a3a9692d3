"""Pass over the Parquet files and row groups that a condition is certain to exclude.

Files go by their `key=value` folders, and row groups by their least and greatest values.
Whatever is in doubt is read.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.errors import InputError
from ..._options.model import Model
from ..labels import Tally, labels_at
from ..sources.columnar import parquet_footer, value_counts
from ..sources.columns import (
    REMARK,
    BadValueError,
    Column,
    Findings,
    Role,
    find_columns,
    fold,
    has_columns,
)
from ..sources.files import File, guarding, repeated
from ..sources.source import Source
from ..sources.types import period_frequency
from .comparing import Comparer
from .computing import MIRRORED, Columns
from .dates import DAY, read_date
from .lookup import condition_of
from .parsing import EXACT, Term, literal, members

_NANOSECONDS = {"day": 1000 * DAY, "s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}


class _Range(NamedTuple):
    """Bounds on a column in one row group. Dates are in microseconds."""

    low: float
    high: float
    is_dated: bool


def _range_of(kind: pa.DataType | None, statistics: Any) -> _Range | None:
    """Only plain numbers and dates compare in a condition as they do in Parquet's statistics."""
    if kind is None or statistics is None or not statistics.has_min_max:
        return None
    if pa.types.is_timestamp(kind) or pa.types.is_date32(kind):
        unit = _NANOSECONDS[getattr(kind, "unit", "day")]
        slack = 0 if getattr(kind, "tz", None) in (None, "UTC") else DAY  # For the zone's clock.
        low, high = statistics.min_raw * unit // 1000, -(-statistics.max_raw * unit // 1000)
        return _Range(low - slack, high + slack, True)
    if not (pa.types.is_integer(kind) or kind in (pa.float32(), pa.float64())):
        return None
    low, high = statistics.min, statistics.max
    if pa.types.is_floating(kind) or max(-low, high) >= EXACT:  # A comparison may round these.
        low, high = low - 1e-6 * abs(low), high + 1e-6 * abs(high)
    return _Range(low, high, False) if isfinite(low) and isfinite(high) else None


def _may_compare(held: _Range, operator: Any, value: Any) -> bool:
    first = last = value
    if held.is_dated:
        is_iso = isinstance(value, str) and re.match(r"\d{4}-\d\d", value)
        if not is_iso or not (span := read_date(value)) or isfinite(span.offset):
            return True
        first, last = span.start, span.end - 1
        if span.start == last and operator is not ast.Gt:  # A note looks at the rest of that day.
            last += DAY - 1
    elif not isinstance(value, int | float):
        return True
    below, above = held.low <= last, held.high >= first
    answers = {ast.Lt: held.low < first, ast.LtE: below, ast.Gt: held.high > last, ast.GtE: above}
    answers |= dict.fromkeys([ast.Eq, ast.In], below and above)
    return bool(answers.get(operator, True))


def _may_hold(node: ast.expr, ranges: Mapping[str, _Range | None]) -> bool:
    """False only if no row within these ranges can meet a condition."""
    if isinstance(node, ast.BoolOp):
        combine = all if isinstance(node.op, ast.And) else any
        return combine(_may_hold(value, ranges) for value in node.values)
    if not isinstance(node, ast.Compare):
        return True
    sides = [node.left, *node.comparators]
    for left, operator, right in zip(sides, map(type, node.ops), sides[1:], strict=False):
        if literal(left) is not None:
            left, operator, right = right, MIRRORED.get(operator, operator), left
        held = ranges.get(left.id) if isinstance(left, ast.Name) else None
        if held and not any(_may_compare(held, operator, literal(m)) for m in members(right)):
            return False
    return True


class _Footer:
    """What a Parquet file tells without its rows."""

    def __init__(self, file: File) -> None:
        self.file, self.metadata = file, parquet_footer(file.path)
        self.groups = file.row_groups or range(self.metadata.num_row_groups)
        self._leaves = [column.path for column in self.metadata.schema]

    def holds(self, name: str) -> bool:
        return has_columns([name], self._leaves)

    def rows(self, groups: Sequence[int]) -> int:
        return sum(self.metadata.row_group(group).num_rows for group in groups)

    def _position(self, name: str) -> int:
        return find_columns([name], self._leaves, self.file.name)[0]

    def _statistics(self, name: str) -> list[Any]:
        i = self._position(name)
        return [self.metadata.row_group(group).column(i).statistics for group in self.groups]

    def plain_type(self, name: str) -> pa.DataType | None:
        """None if the stored values may stand for others, as those of periods do."""
        field = self.metadata.schema.to_arrow_schema().field(self._leaves[self._position(name)])
        is_extension = isinstance(field.type, pa.BaseExtensionType) or period_frequency(field)
        return None if is_extension else field.type

    def obeys_key(self, name: str) -> bool:
        """A column in the file wins over a folder of its name, but often holds the same."""
        key = self.file.keys[fold(name)]
        return not self.holds(name) or all(
            own and own.has_min_max and own.min == own.max == key and not own.null_count
            for own in self._statistics(name)
        )

    def groups_for(self, condition: Term) -> range:
        """From the first row group that may meet a condition to the last."""
        ranges: list[dict[str, _Range | None]] = [{} for _ in self.groups]
        for name in filter(self.holds, condition.numbers + condition.labels):
            kind = self.plain_type(name)
            for of_group, statistics in zip(ranges, self._statistics(name), strict=True):
                of_group[name] = _range_of(kind, statistics)
        kept = list(compress(self.groups, (_may_hold(condition.tree, own) for own in ranges)))
        return range(kept[0], kept[-1] + 1) if kept else range(0)

    def tally(self, groups: Sequence[int], by: Sequence[str], source: Source) -> Tally:
        """Some row groups' rows in each by-group. Only by-columns that are no keys are read."""
        keys, tally = self.file.keys, Tally()
        read = [name for name in by if self.holds(name) or fold(name) not in keys]
        stored = [self._leaves[self._position(name)] for name in read]
        for values, counts in value_counts(self.file.path, self.metadata, groups, stored):
            found, columns = dict(zip(read, values, strict=True)), []
            for name in by:
                column = found[name] if name in read else repeated(keys[fold(name)], len(counts))
                columns.append(source.prepared(Column(name, Role.ID), column))
            for label, rows in zip(labels_at(columns, np.arange(len(counts))), counts, strict=True):
                tally[label, None] += rows
        return tally


def _answers_by_keys(source: Source, model: Model, condition: Term) -> list[bool | None]:
    """For each file, whether all its rows meet a condition, or none; None if its keys cannot tell.

    Other columns count as missing, and a condition that is true or false without them stays so.
    """

    def keys(name: str, role: Role) -> pa.Array:
        values = [repeated(file.keys.get(fold(name)), 1) for file in source.files]
        return source.prepared(Column(name, role), pa.concat_arrays(values))

    with suppress(InputError, BadValueError, pa.ArrowException):  # Reading the rows will tell.
        numbers = {name: keys(name, Role.NUMBER) for name in condition.numbers}
        labels = {name: keys(name, Role.ID) for name in condition.labels}
        comparer = Comparer(model, source.reading, Findings(), again=True)
        answers: list[bool | None] = Columns(numbers, labels, comparer).truth(condition).to_pylist()
        source.findings.assumed.update(comparer.notes)
        return answers
    return [None] * len(source.files)


def _narrowed(
    file: File, answer: bool | None, condition: Term, model: Model, source: Source
) -> File | None:
    """What must be read of a Parquet file. The other rows are added to `source.skipped`."""
    footer, names = _Footer(file), condition.numbers + condition.labels
    groups = footer.groups
    if any(footer.holds(name) and footer.plain_type(name) is None for name in model.by):
        return file
    if answer is not None and all(footer.obeys_key(n) for n in names if fold(n) in file.keys):
        if answer:
            return file._replace(meets_condition=True)
        groups = range(0)
    elif source.reading.missing == "drop":  # Otherwise a missing value in any row is an error.
        groups = footer.groups_for(condition)
    source.skipped += footer.tally([g for g in footer.groups if g not in groups], model.by, source)
    return (
        file._replace(row_groups=groups, rows_before=footer.rows(range(groups[0])))
        if groups
        else None
    )


def skip(source: Source, model: Model) -> None:
    """Narrow a source's files to what may meet the model's condition."""
    condition = condition_of(model, partial(source.column_names, model.untimed_ids))
    assert condition is not None
    kept: list[File | None] = []
    unread: list[File] = []
    for file, answer in zip(source.files, _answers_by_keys(source, model, condition), strict=True):
        try:
            with guarding(file.name):
                is_parquet = file.path.suffix.lower() in (".parquet", ".pq")
                kept.append(
                    _narrowed(file, answer, condition, model, source) if is_parquet else file
                )
        except InputError:
            (unread if answer is False else kept).append(file)
    source.readable = [file for file in source.files if file not in unread]
    source.files = list(filter(None, kept))
    if unread:
        more = f" and {len(unread) - 1:,} more" if unread[1:] else ""
        source.findings.assumed.add(
            f"{REMARK}The filter excludes {unread[0].name}{more}, which could not be read. No "
            "estimate is affected, but the count of filtered rows leaves that out."
        )
