"""Dates, months and quarters, however they are stored or spelled."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from math import nan
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.arrays import Ints
from ..._base.arrow import first_true, null_mask, values
from ..._base.errors import InputError
from ..._options.model import LAST_YEAR, MONTHS_IN, SPREADSHEET, STATA_PERIODS, Model
from ..sources.columns import BadValueError, Findings, UndecidedError
from ..sources.types import decoded

_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:letters]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for letters in (3, 4, None)
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(
    r"(?:t|,? +|(?<=\d{4}):)(\d\d?):(\d\d)(:\d\d(?:\.\d+)?)? *([ap]m)? *(z|utc|[+-][\d:]{2,5})?$"
)
_DIGITS = re.compile(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})\b")
# By the shape of a spelling, the meaning of each of its parts. In a shape, Y is four digits, n
# one or two, and b a month's name. "1" and "2" are the day and the month, in either order.
_SHAPES = {
    **{"Ynn": "Ymd", "nnY": "12Y", "nnn": "12y"},
    **{"Ybn": "Ymd", "nbY": "dmY", "bnY": "mdY", "nbn": "dmy"},
    **{"Yn": "Ym", "nY": "mY", "Yb": "Ym", "bY": "mY", "bn": "my", "Ymn": "Y_m"},
    **{"Yqn": "Y_q", "qnY": "_qY", "nqY": "q_Y", "Yhn": "Y_h", "Y": "Y"},
}
_SECOND_YEAR = re.compile("(%Y[^%]*)(%[Yy])")  # Of a school year, as in "%Y-%y".
_YEAR_2037, _FOUR_CENTURIES = 2_114_380_800, 146_097 * 86_400  # In seconds.
DAY = 86_400 * 10**6  # In microseconds, as spans are.
_SHIFT_TO_1904 = 1462 * DAY  # From a spreadsheet's usual day zero.
DATE_REMEDY = (
    "Correct it, list it in na_values (--na-values) if it marks a missing value, or give the "
    "spelling in time_format (--time-format), such as '%d/%m/%Y', or 'excel' for day numbers."
)


class Span(NamedTuple):
    """A stretch of time on the clock, in microseconds since 1970; or a vector of each.

    A day without a time stands for its midnight, as in SQL. `offset` is NaN without a zone.
    """

    start: Any
    end: Any
    offset: Any = nan
    unit: str = "day"


def _span(moment: datetime, unit: str = "day") -> Span:
    clock, offset = moment.replace(tzinfo=None), moment.utcoffset()
    start = (clock - _EPOCH) // _MICROSECOND
    if unit == "day":
        return Span(start, start + 1, nan if offset is None else offset // _MICROSECOND)
    years, month = divmod(clock.month - 1 + MONTHS_IN[unit], 12)
    end = datetime(clock.year + years, month + 1, 1)
    return Span(start, (end - _EPOCH) // _MICROSECOND, nan, unit)


def _full_year(year: int, last_year: int) -> int:
    """The latest year that ends in the same two digits."""
    return last_year - (last_year - year) % 100


def with_next_year(pattern: str, year: int) -> str:
    """A format in which the second year of a school year is written out."""
    following = {"%Y": str(year + 1), "%y": str(year + 1)[-2:]}
    return _SECOND_YEAR.sub(lambda found: found[1] + following[found[2]], pattern)


def _as_formatted(text: str, pattern: str, last_year: int) -> Span:
    if pattern == SPREADSHEET:
        return _span(datetime(1899, 12, 30) + timedelta(seconds=round(float(text) * 86_400)))
    if _SECOND_YEAR.search(pattern):
        pattern = with_next_year(pattern, int(re.sub(r"\D", "", text)[:4]))
    unit = "day"
    if not re.search("%[dejUVWxc]", pattern):
        unit = "month" if re.search("%[mbB]", pattern) else "year"
    if "%q" in pattern:
        unit, pattern = "quarter", pattern.replace("%q", "%m")
    elif text.isdecimal() and (full := _EPOCH.strftime(pattern)).isdecimal():
        # A number has lost its leading zero. Apart from that, strptime would accept too few digits.
        text = text if pattern.startswith(("%Y", "%G")) else text.zfill(len(full))
        if len(text) != len(full):
            raise ValueError(text)
    elif pattern == "%Y.%m" and len(text) < len("2000.10"):  # January, or October as a number?
        raise ValueError(text)
    if re.search("%[UVW]", pattern) and not re.search("%[aAuw]", pattern):
        text, pattern = f"{text} 1", f"{pattern} %u"  # Without a weekday, a week is ignored.
    moment = datetime.strptime(text, pattern)
    if "%y" in pattern:
        moment = moment.replace(year=_full_year(moment.year, last_year))
    return _span(moment.replace(month=3 * moment.month - 2) if unit == "quarter" else moment, unit)


def _with_clock(day: datetime, clock: re.Match[str]) -> datetime:
    hours, minutes, seconds, half, zone = clock.groups("")
    hour = int(hours) % 12 + (12 if half == "pm" else 0) if half else int(hours)
    zone = "Z" if zone in ("z", "utc") else zone
    return datetime.fromisoformat(f"{day.date()}T{hour:02}:{minutes}{seconds}{zone}")


def _shape(part: str) -> str:
    if part.isdecimal():
        return {1: "n", 2: "n", 4: "Y"}.get(len(part), "?")
    return "b" if part in _MONTHS else part if part in ("q", "m", "h") else "?"


def _as_usual(text: str, day_first: bool, last_year: int) -> Span:
    if _ISO.match(text):
        with suppress(ValueError):
            return _span(datetime.fromisoformat(text))
        if _ISO.fullmatch(text, 11):  # A week, as pandas writes it.
            first, last = (_span(datetime.fromisoformat(day)) for day in text.split("/"))
            return Span(first.start, last.start + timedelta(days=1) // _MICROSECOND)
    text = text.lower()
    if clock := _CLOCK.search(text):
        text = text[: clock.start()]
    if re.fullmatch(r"[+-].*|\d+[.,]\d+", text):  # A number.
        raise ValueError(text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    parts = re.findall(r"\d+|[a-z]+|[^-/., ]", text)
    meanings = _SHAPES["".join(map(_shape, parts))]
    meanings = meanings.replace("12", "dm" if day_first else "md")
    pairs = zip(meanings, parts, strict=True)
    found = {key: _MONTHS.get(part) or int(part) for key, part in pairs if key != "_"}
    year = (
        found["Y"]
        if "Y" in found
        else _full_year(datetime.strptime(parts[-1], "%y").year, last_year)
    )
    if not 1600 <= year < 2300:
        raise ValueError(text)
    units = {"d": "day", "m": "month", "q": "quarter", "h": "half", "Y": "year"}
    key = next(key for key in units if key in found)
    month = found.get("m", 1)
    if key in "qh":
        month = (found[key] - 1) * MONTHS_IN[units[key]] + 1
    day = datetime(year, month, found.get("d", 1))
    return _span(_with_clock(day, clock) if clock else day, units[key])


@lru_cache(maxsize=1 << 16)
def read_date(
    text: str, day_first: bool = False, pattern: str | None = None, last_year: int = LAST_YEAR
) -> Span | None:
    """What some text stands for in a format, or else in a usual spelling. None if nothing."""
    with suppress(ValueError, KeyError, OverflowError, re.error):
        if pattern is None:
            return _as_usual(text, day_first, last_year)
        return _as_formatted(text, pattern, last_year)
    return None


def needs_day_order(text: str) -> bool:
    """Whether text starts with a day and a month in digits, in one order or the other."""
    return bool(_DIGITS.match(text) and (read_date(text, True) or read_date(text, False)))


def short_year(text: str, pattern: str | None) -> int | None:
    """The year of a date that leaves its century open, as `strptime` would read it."""
    span = None
    if pattern and "%y" in pattern and "%Y" not in pattern:
        span = read_date(text, pattern=pattern)
    if span is None and not re.search(r"\d{4}", _CLOCK.sub("", text.lower())):
        span = read_date(text, True) or read_date(text, False)
    return (_EPOCH + span.start * _MICROSECOND).year if span else None


def local_times(times: pa.Array) -> pa.Array:
    """What the clock showed in the times' own zone.

    Arrow knows no daylight saving after 2037, and older versions know no zone such as +02:00.
    """
    zone, unit = times.type.tz, times.type.unit
    if not zone:
        return times
    if zone[0] in "+-":
        offset = datetime.strptime(zone, "%z").utcoffset()
        return pc.add(times.view(pa.timestamp(unit)), pa.scalar(offset, pa.duration(unit)))
    stored, local = values(times, np.int64), pc.local_timestamp(times)
    per_second = np.timedelta64(1, "s") // np.timedelta64(1, unit)
    if zone == "UTC" or not (late := stored >= _YEAR_2037 * per_second).any():
        return local
    # Clocks change on a quarter of an hour, and the calendar repeats after four centuries.
    seconds = (stored[late] // per_second - _YEAR_2037) % _FOUR_CENTURIES + _YEAR_2037
    quarters, rows = np.unique(seconds // 900, return_inverse=True)
    offsets = [
        datetime.fromtimestamp(900 * q, ZoneInfo(zone)).utcoffset() for q in quarters.tolist()
    ]
    clock = values(local, np.int64).copy()
    clock[late] = stored[late] + np.array(offsets, f"m8[{unit}]").view(np.int64)[rows]
    return pa.array(clock, pa.timestamp(unit), mask=null_mask(times))


def _microseconds(times: pa.Array) -> Any:
    return values(times.cast(pa.timestamp("us"), safe=False), np.int64)


def is_dated(kind: pa.DataType) -> bool:
    """Whether a type is a date or a timestamp."""
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))


def _stata_start(periods: Ints, display: str) -> np.ndarray:
    """The first day of each of Stata's periods. Its years have 52 weeks, the last of them long."""
    if display in STATA_PERIODS:
        return np.datetime64("1960-01") + (MONTHS_IN[STATA_PERIODS[display]] * periods).view(
            "m8[M]"
        )
    years, weeks = np.divmod(periods, 52)
    return np.datetime64("1960") + years.view("m8[Y]") + (7 * weeks).view("m8[D]")


class DateReader:
    """Reads one column's dates, and those that it is compared with. Threads may share it.

    Unless the rows can be read `again`, it does without a look at all of them where it can.
    """

    def __init__(self, name: str, model: Model, findings: Findings, again: bool) -> None:
        self._name, self._type, self._again = name, model.type_of(name), again
        self._notes, self._stored_as = findings.assumed, findings.stored_as.get(name, "")
        self._pattern, self._is_time = model.time_format, name == model.time
        self._last_year = self._type.last_year if self._type else LAST_YEAR
        order = re.search("%d.*%m|(%m).*%d", model.time_format or "")
        self._day_first = None if order is None else not order[1]
        if self._type and self._type.day_first is not None:
            self._day_first = self._type.day_first

    def _usual(self, text: str) -> Span | None:
        if self._day_first is None and needs_day_order(text):
            if self._type is None:
                raise UndecidedError.of([self._name])
            if self._type.problem:
                raise InputError(self._type.problem)
        return read_date(text, bool(self._day_first), None, self._last_year)

    def _value(self, text: str) -> Span | None:
        if self._pattern is None:
            return self._usual(text)
        if span := read_date(text, False, self._pattern, self._last_year):
            return span
        # A spreadsheet's date cells reach us in ISO, whatever they show.
        return self._usual(text) if _ISO.match(text) or not self._is_time else None

    def _note_century(self, only_distances: bool) -> None:
        """For dates whose years have two digits. Only their distances can be certain."""
        if self._type is None and self._again:
            raise UndecidedError.of([self._name])
        if not (only_distances and self._pattern and self._type and self._type.is_short_span):
            self._notes.add(
                f"Dates for {self._name!r} have two digits for the year, which were read as one "
                f"from {self._last_year - 99} to {self._last_year}. If they mean something else, "
                "write the year in full, or give time_format (--time-format)."
            )

    def literal(self, text: str) -> Span | None:
        """A date in a condition. Its day and month are in the column's order if unclear."""
        if short_year(text, self._pattern):
            self._note_century(only_distances=False)
        either = {read_date(text, first, None, self._last_year) for first in (True, False)} - {None}
        if len({span.start for span in either if span}) < 2:
            return next(iter(either), None) or (self._value(text) if self._pattern else None)
        if self._day_first is None and self._type is None:
            raise UndecidedError.of([self._name])
        if self._day_first is None:
            raise InputError(
                f"The date {text!r} may have its day or its month first. Write it as '2020-01-31'."
            )
        return read_date(text, self._day_first, None, self._last_year)

    def spans(self, column: pa.Array, only_distances: bool = False) -> Span:
        """A vector of spans, arbitrary where a value is missing. Any word is an error."""
        if self._stored_as.startswith("%t") and pa.types.is_primitive(column.type):
            counts = column.fill_null(0).to_numpy().astype(np.int64)
            ends = (_stata_start(counts + n, self._stored_as) for n in (0, 1))
            start, end = (day.astype("M8[us]").view(np.int64) for day in ends)
            return Span(start, end)
        if not is_dated(column.type):
            column = decoded(column).cast(pa.large_string())
            try:
                if self._pattern is not None and self._pattern.startswith("%Y-%d"):
                    return self._spelled(column, only_distances)
                column[:100].cast(pa.timestamp("us"))  # Arrow takes long to fail on many values.
                column = column.cast(pa.timestamp("us"))
            except pa.ArrowInvalid:
                return self._spelled(column, only_distances)
        if pa.types.is_date(column.type) or not column.type.tz:
            return Span(start := _microseconds(column), start + 1)
        start = _microseconds(local_times(column))
        return Span(start, start + 1, start - _microseconds(column))

    def _spelled(self, text: pa.Array, only_distances: bool) -> Span:
        coded = text.dictionary_encode()
        distinct = [value.strip() for value in coded.dictionary.to_pylist()]
        found = list(map(self._value, distinct))
        if None in found:
            row = first_true(pc.equal(coded.indices, found.index(None))) or 0
            how = f"in the format {self._pattern!r}" if self._pattern else "in a usual spelling"
            problem = f"is {text[row].as_py()[:40]!r}, which cannot be compared as a date"
            raise BadValueError(self._name, row, f"{problem} {how},", DATE_REMEDY)
        if any(short_year(value, self._pattern) for value in distinct):
            self._note_century(only_distances)
        if self._pattern == SPREADSHEET and "1904" in self._stored_as:
            found = list(map(self._from_1904, distinct, found))
        *vectors, units = zip(*(span for span in found if span), strict=True)
        rows = coded.indices.fill_null(0).to_numpy()
        starts, ends, offsets = (np.array(vector)[rows] for vector in vectors)
        return Span(starts, ends, offsets, " and ".join(sorted(set(units))))

    def _from_1904(self, text: str, span: Any) -> Span:
        """Move a day number to its workbook's epoch. A date cell has been moved already."""
        if "1900" in self._stored_as:
            raise InputError(
                f"The day numbers in {self._name!r} count from 1900 in one workbook and from 1904 "
                "in another. Format them as dates."
            )
        shift = 0 if _ISO.match(text) else _SHIFT_TO_1904
        return Span(span.start + shift, span.end + shift)
