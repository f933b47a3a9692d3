"""Decide a column's type from all of its values, where no one batch can tell.

Most columns never come here. One does if its dates leave the day's place or the century open,
if its categories' order matters, if it is compared with another column, or if it is a time that is
neither whole nor an ISO date in UTC or without a zone.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import isnan
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.arrow import floats
from ..._options.model import LAST_YEAR, STATA_PERIODS, ColumnType, Model
from ..._options.reading import Reading
from ..sources.categories import spelled
from ..sources.spelling import number_text, spells_number, spells_truth
from ..sources.types import decoded, is_number
from .dates import DAY, is_dated, needs_day_order, read_date, short_year
from .labelled import label_numbers, with_order
from .times import MOST_TIMES, TIME_RULE, as_floats, is_fraction

_SLACK = 0.1  # Of a step. Months that are written as 2000.08 and 2000.17 are this far off.
_CLEAR_GAP = 33  # Years. Two-digit years that leave no wider gap could start elsewhere.
_UNITS = ("day", "month", "quarter", "half")


@dataclass
class Survey:
    """What some rows of a column hold. Adding that of parts gives the same in any order."""

    rows: Counter[str] = field(default_factory=Counter)  # By kind.
    examples: dict[str, str] = field(default_factory=dict)  # Of each unit and order of a date.
    distinct: set[Any] = field(default_factory=set)  # Of a time; at most one more than is listed.
    orders: set[tuple[str, ...]] = field(default_factory=set)
    stored_as: set[str] = field(default_factory=set)
    short_years: set[int] = field(default_factory=set)  # Those that were written with two digits.

    def add(self, other: Survey) -> None:
        """Take in what other rows hold."""
        self.rows += other.rows
        for trait, text in other.examples.items():
            self._saw(trait, text)
        if len(self.distinct) <= MOST_TIMES:
            self.distinct |= other.distinct
        self.orders |= other.orders
        self.stored_as |= other.stored_as
        self.short_years |= other.short_years

    def _saw(self, trait: str, text: str) -> None:
        self.examples[trait] = min(text, self.examples.get(trait, text))

    def _saw_years(self, texts: Iterable[str], pattern: str | None) -> None:
        self.short_years.update(filter(None, (short_year(text.strip(), pattern) for text in texts)))

    def _kind_of(self, text: str) -> str:
        day_first, month_first = read_date(text, True), read_date(text, False)
        if (span := day_first or month_first) is None:
            return "text"
        self._saw(span.unit, text)
        if not needs_day_order(text):
            self._saw("clear", text)
        elif not (day_first and month_first):
            self._saw("day_first" if day_first else "month_first", text)
        else:
            self._saw("same" if day_first.start == month_first.start else "either", text)
        return "date"

    @classmethod
    def of(cls, column: pa.Array, is_time: bool, pattern: str | None, reading: Reading) -> Survey:
        """What a batch holds."""
        survey, column = cls(), decoded(column).drop_null()
        if not len(column):
            return survey
        if is_time and not is_dated(column.type):
            survey.distinct = set(pc.unique(column)[: MOST_TIMES + 1].to_pylist())
        if "%y" in (pattern or ""):
            survey._saw_years((spelled(value) for value in pc.unique(column).to_pylist()), pattern)
        if column.type != pa.large_string():
            numeric = is_number(column.type) or column.type == pa.bool_()
            kind = "date" if is_dated(column.type) else "number" if numeric else str(column.type)
            survey.rows[kind] = len(column)
            return survey
        texts, counts = pc.value_counts(column).flatten()
        cleaned = number_text(texts, reading)
        numeric = pc.or_(spells_number(cleaned), spells_truth(cleaned)).fill_null(True)
        worded = pc.invert(pc.or_(numeric, pc.match_substring_regex(texts, r"\d")))
        for kind, marked in ("number", numeric), ("text", worded):
            survey.rows[kind] += pc.sum(counts.filter(marked), min_count=0).as_py()
        rest = pc.invert(pc.or_(numeric, worded))
        for text, count in zip(*(a.filter(rest).to_pylist() for a in (texts, counts)), strict=True):
            survey.rows[survey._kind_of(text.strip())] += count
        survey._saw_years(texts.filter(rest).to_pylist(), pattern)
        return survey


def _with_century(decided: ColumnType, years: list[int]) -> ColumnType:
    """Sorted two-digit years lie on a circle, which is cut in the middle of its widest gap."""
    gap, latest = max(zip(np.diff([*years, years[0] + 100]).tolist(), years, strict=True))
    last_year = LAST_YEAR if latest == years[-1] else latest + gap // 2
    return decided._replace(last_year=last_year, is_short_span=gap > _CLEAR_GAP)


def _with_day_order(decided: ColumnType, seen: dict[str, str]) -> ColumnType:
    orders = [order for order in ("day_first", "month_first") if order in seen]
    in_digits = [seen[trait] for trait in (*orders, "either", "same") if trait in seen]
    if len(orders) > 1 or (in_digits and "clear" in seen):
        other = seen["month_first"] if len(orders) > 1 else seen["clear"]
        problem = (
            f"spells its dates in two ways, as {in_digits[0]!r} and {other!r}. Use one, or give"
        )
    elif orders or "either" not in seen:
        return decided._replace(day_first=orders == ["day_first"] if orders else None)
    else:
        problem = f"holds dates such as {seen['either']!r}, whose day and month are unclear. Give"
    gap = next(sign for sign in in_digits[0] if not sign.isdecimal())
    year = "%Y" if in_digits[0].split(gap)[2][:4].isdecimal() else "%y"
    day_first, month_first = (gap.join([*order, year]) for order in (("%d", "%m"), ("%m", "%d")))
    return decided._replace(
        problem=f"Column {decided.name!r} {problem} time_format (--time-format) as {day_first!r} "
        f"or {month_first!r}."
    )


def _with_fractions(decided: ColumnType, distinct: set[Any]) -> ColumnType:
    """Times such as 2000.25 count in their usual distance, if all others are multiples of it."""
    found = (as_floats(pa.array([str(value)], pa.large_string())) for value in distinct)
    times = np.unique([floats(number)[0] for number in found if number is not None])
    if not is_fraction(times := times[np.isfinite(times)]).any():
        return decided
    gaps, steps = np.diff(times), np.zeros(len(times), np.int64)
    if len(gaps):
        apart = np.rint(gaps / np.quantile(gaps, 0.5, method="lower"))
        usual = gaps[apart == 1].mean()  # Rounded times vary about it.
        steps[1:] = np.cumsum(np.rint(gaps / usual).clip(max=2**40))
    step = (times[-1] - times[0]) / max(steps[-1], 1)
    counts = np.diff(steps[np.r_[True, gaps > 1e-6 * step]])
    is_even = (
        len(distinct) <= MOST_TIMES
        and np.abs(times - times[0] - step * steps).max() <= _SLACK * step
        and (len(times) == 1 or (counts.all() and 2 * np.count_nonzero(counts == 1) > len(counts)))
    )
    name, odd = decided.name, times[is_fraction(times)][0]
    for parts, digits, pattern in (4, 10, "%Y%q"), (12, 100, "%Y%m"):
        within = np.round(times % 1 * digits, 1)
        if times[0] > 1600 and np.ptp(times // 1) and np.isin(within, range(1, parts + 1)).all():
            return decided._replace(
                problem=f"The times in {name!r}, such as {odd:g}, may have a month or a quarter "
                f"after the point. If so, pass time='{name}*{digits}' and time_format={pattern!r}."
            )
    if not is_even:
        return decided._replace(
            problem=f"A time in {name!r} is {odd:g}, and the times are not evenly spaced. Give the "
            f"wave's number, or a term that is whole, such as '{name}*12'. {TIME_RULE}"
        )
    return decided._replace(times=tuple(times.tolist()), steps=tuple(steps.tolist()))


def _with_periods(decided: ColumnType, distinct: set[Any]) -> ColumnType:
    """Stored weeks, days or hours count in their common step, so that a missing one is a gap."""
    spans = {text: read_date(text) for text in distinct if isinstance(text, str)}
    starts = {text: span.start for text, span in spans.items() if span}
    if not starts or len(distinct) > MOST_TIMES:
        return decided
    times = sorted(starts, key=starts.__getitem__)
    since = np.array([starts[text] - starts[times[0]] for text in times])
    steps = since // max(np.gcd.reduce(since), 1)
    return decided._replace(times=tuple(times), steps=tuple(steps.tolist()))


def _counts_on_clock(distinct: set[Any], pattern: str | None) -> bool:
    """Whether times can do without their UTC offsets, which would move some into another month.

    They can if all have one time of day, or if their clocks keep them apart and in order.
    """
    spans = (read_date(text, False, pattern) for text in distinct if isinstance(text, str))
    pairs = sorted({(s.start - s.offset, s.start) for s in spans if s and not isnan(s.offset)})
    if not pairs or len(distinct) > MOST_TIMES:
        return False
    instants, clocks = np.array(pairs, np.int64).T
    in_order = (np.diff(instants) > 0).all() and (np.diff(clocks) > 0).all()
    return bool(in_order or not np.ptp(clocks % DAY))


def _as_time(decided: ColumnType, survey: Survey, pattern: str | None) -> ColumnType:
    decided = decided._replace(on_clock=_counts_on_clock(survey.distinct, pattern))
    units = [unit for unit in _UNITS if unit in survey.examples]
    if decided.order:
        return decided._replace(times=decided.order, steps=tuple(range(len(decided.order))))
    if pattern is not None:
        return decided
    if numbers := label_numbers(survey.distinct, are_dates=not survey.rows["text"]):
        times = tuple(sorted(numbers, key=lambda label: (numbers[label], label)))
        steps = tuple(map(numbers.__getitem__, times))
        return decided._replace(order=times, unit="label", times=times, steps=steps)
    if len(units) > 1:
        one, other = (survey.examples[unit] for unit in units[:2])
        problem = (
            f"Column {decided.name!r} mixes times such as {one!r} and {other!r}. Use one kind."
        )
        return decided._replace(problem=problem)
    if units == ["day"] and any(kind.startswith("period") for kind in survey.stored_as):
        return _with_periods(decided, survey.distinct)
    if units:
        return decided._replace(unit=units[0])
    return _with_fractions(decided, survey.distinct)


def decide(name: str, survey: Survey, model: Model) -> ColumnType:
    """A column is of the kind of most of its rows. Whoever reads it then refuses the others."""
    kind = min(+survey.rows, key=lambda kind: (-survey.rows[kind], kind), default="")
    for display in survey.stored_as.intersection(STATA_PERIODS):
        return ColumnType(name, "date", unit=STATA_PERIODS[display])
    decided = _with_day_order(ColumnType(name, kind), survey.examples)
    if survey.short_years:
        decided = _with_century(decided, sorted(survey.short_years))
    if "ordered" in survey.stored_as:
        decided = with_order(decided, survey.orders, model.time_format)
    return _as_time(decided, survey, model.time_format) if name == model.time else decided
