"""Pass over the Parquet files and row groups that a condition is certain to exclude.

Files go by their `key=value` folders, and row groups by their least and greatest values.
Whatever is in doubt is read.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import pyarrow as pa

from ..._base.errors import InputError
from ..._base.threads import Pool, Stage
from ..._options.model import Model
from ..labels import Label, Tally
from ..sources.columnar import parquet_footer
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
from .comparing import Comparer
from .computing import MIRRORED, Columns
from .dates import DAY, read_date
from .lookup import condition_of
from .parsing import EXACT, Term, literal, members
from .selection import rows_by_label

_NANOSECONDS = {"day": 1000 * DAY, "s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}


class _Range(NamedTuple):
    """Bounds on a column in one row group. Dates are in microseconds."""

    low: float
    high: float
    is_dated: bool


def _range_of(field: pa.Field, statistics: Any) -> _Range | None:
    """Only plain numbers and dates compare in a condition as they do in Parquet's statistics."""
    kind = field.type
    if (
        statistics is None
        or not statistics.has_min_max
        or b"ARROW:extension:name" in (field.metadata or ())
    ):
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
        self.names = [self.metadata.schema.column(i).path for i in range(self.metadata.num_columns)]

    def rows(self, groups: Sequence[int]) -> int:
        return sum(self.metadata.row_group(group).num_rows for group in groups)

    def statistics(self, name: str) -> list[Any]:
        (position,) = find_columns([name], self.names, self.file.name)
        return [self.metadata.row_group(group).column(position).statistics for group in self.groups]

    def has_key(self, name: str) -> bool:
        """Whether a key stands for a column. One in the file wins, unless it holds the same."""
        if (key := fold(name)) not in self.file.keys or not has_columns([name], self.names):
            return key in self.file.keys
        return all(
            own
            and own.has_min_max
            and own.min == own.max == self.file.keys[key]
            and not own.null_count
            for own in self.statistics(name)
        )

    def groups_for(self, condition: Term, names: Sequence[str]) -> range:
        """From the first row group that may meet a condition to the last."""
        schema, ranges = self.metadata.schema.to_arrow_schema(), {}
        plain = [name for name in schema.names if name in self.names]  # Not lists or structs.
        for name in (name for name in names if has_columns([name], plain)):
            field = schema.field(*find_columns([name], schema.names, self.file.name))
            ranges[name] = [_range_of(field, own) for own in self.statistics(name)]
        kept = [
            group
            for i, group in enumerate(self.groups)
            if _may_hold(condition.tree, {name: own[i] for name, own in ranges.items()})
        ]
        return range(kept[0], kept[-1] + 1) if kept else range(0)


def _keys(source: Source, column: Column) -> pa.Array:
    """A column's value for each file, which is missing where it is no key."""
    keys = [file.keys.get(fold(column.name)) for file in source.files]
    if any(isinstance(key, pa.Scalar) for key in keys):
        return source.prepared(column, pa.concat_arrays([repeated(key, 1) for key in keys]))
    return source.prepared(column, pa.array(keys, pa.large_string()))


def _excluded_by_keys(source: Source, model: Model, condition: Term) -> list[bool]:
    """All other columns count as unknown, so a condition that fails would fail for any row."""
    with suppress(InputError, BadValueError, pa.ArrowException):  # Reading the rows will tell.
        numbers = {name: _keys(source, Column(name, Role.NUMBER)) for name in condition.numbers}
        labels = {name: _keys(source, Column(name, Role.ID)) for name in condition.labels}
        comparer = Comparer(model, source.reading, Findings(), again=True)
        holds = Columns(numbers, labels, comparer).truth(condition)
        return [value is False for value in holds.to_pylist()]
    return [False] * len(source.files)


def _counted(source: Source, by: Sequence[Column], pool: Pool) -> Tally:
    """The rows of each by-group, for which only the by-columns are read."""
    tally = Tally()

    def add(counts: Mapping[Label, int]) -> None:
        tally.update({(label, None): count for label, count in counts.items()})

    def count(arrays: Sequence[pa.Array], done: float) -> dict[Label, int]:
        return rows_by_label(arrays, len(arrays[0]))

    source.read(by, pool, count, Stage(add, in_order=True), check_missing=False)
    return tally


def skip(source: Source, model: Model, pool: Pool) -> None:
    """Narrow a source's files, and count the rows that this leaves out for each by-group."""
    try:
        condition = condition_of(model, partial(source.column_names, model.untimed_ids))
    except InputError:
        return
    assert condition is not None
    names, by = condition.numbers + condition.labels, [Column(name, Role.ID) for name in model.by]
    kept, readable, tally, unread = [], [], Tally(), []
    for file, excluded in zip(
        source.files, _excluded_by_keys(source, model, condition), strict=True
    ):
        keys = [name for name in names if fold(name) in file.keys]
        if file.path.suffix.lower() not in (".parquet", ".pq") or (
            keys == list(names) and not excluded
        ):
            kept.append(file)
            readable.append(file)
            continue
        try:
            with guarding(file.name):
                footer = _Footer(file)
                groups, has_label = footer.groups, all(map(footer.has_key, model.by))
                if excluded and all(map(footer.has_key, keys)):
                    groups = range(0)
                elif source.reading.missing == "drop":  # Else a missing value there is an error.
                    groups = footer.groups_for(condition, names)
            if not groups and not has_label:
                tally += _counted(source.among([file]), by, pool)
            elif has_label:
                label = tuple(_keys(source.among([file]), column)[0].as_py() for column in by)
                tally[label, None] += footer.rows(footer.groups) - footer.rows(groups)
        except InputError:
            if not excluded:
                raise
            unread.append(file.name)
            continue
        readable.append(file)
        if groups and has_label:
            kept.append(file._replace(row_groups=groups, rows_before=footer.rows(range(groups[0]))))
        elif groups or not footer.groups:
            kept.append(file)
    source.skip(kept, readable, +tally)
    if unread:
        more = f" and {len(unread) - 1:,} more" if unread[1:] else ""
        source.findings.assumed.add(
            f"{REMARK}The filter excludes {unread[0]}{more}, which could not be read. No estimate "
            "is affected, but the count of filtered rows leaves that out."
        )
