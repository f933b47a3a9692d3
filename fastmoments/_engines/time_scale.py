"""How times count: what the shards must agree on before rows are paired.

Whole numbers count as they are. Dates that lie whole months, or else whole weeks, apart in every
group count in their common step, so that a missing one stays a gap. Other dates count by rank.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import reduce
from math import gcd
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .._base.arrays import Ints
from .._base.arrow import from_numpy, values
from .._base.notes import Note, note
from .._base.wording import plural
from .._compiled.reduction.nested import TimedRows
from .._options.model import MONTHS_IN, SPREADSHEET, Model

_YEAR, _MONTH = r"(?:18|19|20|21)\d\d", "(?:0[1-9]|1[0-2])"
# Whole numbers that may be dates: their format, and their spelling. The part in parentheses is
# that across whose changes the numbers jump.
_DATES_IN_DIGITS = {
    "%Y%m%d": rf"({_YEAR}{_MONTH})(?:0[1-9]|[12]\d|3[01])",
    "%Y%m": rf"({_YEAR}){_MONTH}",
    "%G%V": rf"({_YEAR})(?:0[1-9]|[1-4]\d|5[0-3])",
    "%Y%q": rf"({_YEAR})[1-4]",
}
# Formats that start with a two-digit year: the place of that year, and the most that can follow it.
_SHORT_YEARS = {"%y": (1, 0), "%y%m": (100, 12), "%y%m%d": (10_000, 1231)}
_WIDEST_STEP = 10  # Years between two waves, as of a census.
_SAMPLE_ROWS = 1 << 14
_SPREADSHEET_DAYS = range(25_569, 54_789)  # From 1970 to 2049.
_SPELLINGS = {"month": "%Y-%m", "quarter": "%YQ%q", "half": "%Y-%m"}
_BLOCK_ROWS = 1 << 20


class Seen(NamedTuple):
    """What some rows say of their times.

    Attributes
    ----------
    times
        The dates that occur; or of whole numbers, the least, the greatest and perhaps a sample.
    kind
        Their Arrow type.
    months
        For dates, the greatest common divisor of the distances within groups, which is 0 if there
        are none. None if one of them is not a whole number of months.
    days
        For dates, the distances in days between a group's neighbouring rows.
    """

    times: Ints
    kind: pa.DataType
    months: int | None = 0
    days: frozenset[int] = frozenset()


def _on_the_clock(dates: Ints, kind: pa.DataType) -> np.ndarray:
    """Stored dates as NumPy's, in their own zone."""
    if kind.tz:
        from .._data.terms.dates import local_times

        dates = values(local_times(from_numpy(dates).view(kind)), np.int64)
    return dates.view(f"M8[{kind.unit}]")


def _neighbours(timed: TimedRows, codes: Ints) -> tuple[Ints, Ints]:
    """The codes of the dates that follow each other in a group, with few repeats."""
    same_group = np.ones(len(codes) + 1, bool)
    same_group[timed.offsets] = False
    pairs = [np.zeros(0, np.int64)]
    for start in range(1, len(codes), _BLOCK_ROWS):
        stop = min(start + _BLOCK_ROWS, len(codes))
        both = codes[start - 1 : stop - 1].astype(np.int64) << 32 | codes[start:stop]
        pairs.append(values(from_numpy(both[same_group[start:stop]]).unique(), np.int64))
    return np.divmod(np.concatenate(pairs), 1 << 32)


def _common_months(days: np.ndarray, earlier: Ints, later: Ints) -> int | None:
    """See `Seen`. `earlier` and `later` are positions in `days`."""
    months = days.astype("M8[M]")
    day = (days - months).view(np.int64)
    # The end of a month also stands for the later days that it lacks: 28 February for the 31st.
    latest = np.where((days + np.timedelta64(1, "D")).astype("M8[M]") > months, 30, day)
    apart = (months[later] - months[earlier]).view(np.int64)
    same_day = (day[earlier] <= latest[later]) & (day[later] <= latest[earlier])
    return int(np.gcd.reduce(apart)) if apart.all() and same_day.all() else None


def seen_in(timed: TimedRows) -> Seen:
    """What one portion's rows say of their times."""
    if not pa.types.is_timestamp(timed.kind) or timed.extremes is None:
        times = np.array(timed.extremes or (), np.int64)
        if len(times) and int(times[1]) - int(times[0]) > _WIDEST_STEP:
            rows = np.arange(min(len(timed.times), _SAMPLE_ROWS)) * 1_000_003 % len(timed.times)
            times = np.union1d(times, timed.times[rows])
        return Seen(times, timed.kind)
    coded = from_numpy(timed.times).dictionary_encode()
    dates = values(coded.dictionary, np.int64)
    days = _on_the_clock(dates, timed.kind).astype("M8[D]")
    earlier, later = _neighbours(timed, values(coded.indices, np.int32))
    apart = np.unique((days[later] - days[earlier]).view(np.int64))
    return Seen(dates, timed.kind, _common_months(days, earlier, later), frozenset(apart.tolist()))


def _wraps(years: Ints) -> bool:
    """Whether sorted numbers look like two-digit years from both sides of a century's turn."""
    across = years[0] + 100 - years[-1]
    return bool(
        years[0] >= 0 and years[-1] < 100 and across <= _WIDEST_STEP < np.diff(years).max(initial=0)
    )


def _likely_format(times: Ints) -> str | None:
    least, greatest = int(times[0]), int(times[-1])
    for pattern, unit in ("%Y%y", 100), ("%Y%Y", 10_000):  # School years, such as 201213.
        years, second = np.divmod(times, unit)
        if 1800 <= years[0] < years[-1] < 2200 and ((years + 1) % unit == second).all():
            return pattern
    for pattern, (unit, most) in _SHORT_YEARS.items():
        years, within = np.divmod(times, unit)
        if _wraps(years) and (unit == 1 or ((within > 0) & (within <= most)).all()):
            return pattern
    for pattern, spelling in _DATES_IN_DIGITS.items():
        first, last = (re.fullmatch(spelling, str(time)) for time in (least, greatest))
        if first and last:
            return None if first[1] == last[1] else pattern
    are_days = least in _SPREADSHEET_DAYS and greatest in _SPREADSHEET_DAYS
    return SPREADSHEET if are_days and greatest - least >= 28 else None


def _spelled(clock: np.ndarray, pattern: str) -> pa.Array:
    from .._data.terms.dates import with_next_year

    texts = [
        t.strftime(with_next_year(pattern, t.year).replace("%q", str((t.month + 2) // 3)))
        for t in clock.astype("M8[s]").tolist()
    ]
    return pa.array(list(map(int, texts)) if "".join(texts).isdecimal() else texts)


class TimeScale(NamedTuple):
    """The scale of all rows. For dates, `counts` has the step of each one that was seen."""

    seen: Seen
    model: Model = Model()
    counts: Ints | None = None
    step: str = ""  # In words, unless dates count by their rank.

    def steps(self, times: Ints) -> Ints:
        """Stored times as counts of steps."""
        return times if self.counts is None else self.counts[self.seen.times.searchsorted(times)]

    def shown(self, steps: Ints) -> pa.Array:
        """The times that some steps stand for, as a user would write them.

        Of several dates in one step, as where fiscal years differ, it is the earliest.
        """
        decided = self.model.type_of(self.model.time or "")
        if self.counts is None:
            if decided and decided.steps:
                return pa.array(decided.times).take(np.searchsorted(decided.steps, steps))
            if decided and decided.unit in _SPELLINGS:  # Stata's periods.
                months = np.datetime64("1960-01") + (steps * MONTHS_IN[decided.unit]).view("m8[M]")
                return _spelled(months, _SPELLINGS[decided.unit])
            return pa.array(steps)
        stored = self.seen.times[self.counts.searchsorted(steps)]
        clock = _on_the_clock(stored, self.seen.kind)
        pattern = self.model.time_format or _SPELLINGS.get(decided.unit if decided else "")
        if pattern and pattern != SPREADSHEET and "%d" not in pattern:
            return _spelled(clock, pattern)
        if (clock == (days := clock.astype("M8[D]"))).all():
            return pa.array(days)
        return from_numpy(stored).view(self.seen.kind)

    @property
    def likely_format(self) -> str | None:
        """That of the dates which whole numbers look like, if it would change their distances."""
        if self.counts is not None or not len(times := self.seen.times):
            return None
        return _likely_format(times)

    def notes(self, model: Model) -> Iterator[Note]:
        """What a step is, and what was assumed about the times."""
        times, decided = self.seen.times, model.type_of(model.time or "")
        if self.step:
            yield note("time_step", time=model.time, step=self.step)
        elif self.counts is not None:
            is_even = len(np.unique(np.diff(_on_the_clock(times, self.seen.kind)))) < 2
            say = ["dates"] if is_even else ["dates", "uneven"]
            yield note("assumed", say=say, time=model.time, dates=len(times))
        elif decided and decided.unit == "label":
            yield note(
                "time_step", time=model.time, step="a difference of 1 in its labels' numbers"
            )
            if self.likely_format:
                yield note(
                    "assumed",
                    guess=f"The labels in {model.time!r} count by their plain numbers, from "
                    f"{decided.times[0]!r} to {decided.times[-1]!r}. If those are dates, the lags "
                    "are wrong: give time_format (--time-format), or write the years in full.",
                )
        elif decided and decided.steps:
            if len(decided.steps) > 1 and isinstance(decided.times[0], float):
                step = (decided.times[-1] - decided.times[0]) / decided.steps[-1]
                yield note("time_step", time=model.time, step=f"a distance of {step:.3g}")
        elif pattern := self.likely_format:
            yield note(
                "assumed",
                guess=f"The times in {model.time!r} run from {times[0]} to {times[-1]}, and count "
                f"as plain numbers. If they are dates, the lags are wrong: pass "
                f"time_format={pattern!r} (--time-format {pattern}).",
            )


def common_scale(seen: Sequence[Seen], model: Model) -> TimeScale:
    """The scale of all portions."""
    parts = [part for part in seen if len(part.times)]
    if not parts:
        return TimeScale(Seen(np.zeros(0, np.int64), pa.int64()), model)
    times, kind = np.unique(np.concatenate([part.times for part in parts])), parts[0].kind
    if not pa.types.is_timestamp(kind):
        return TimeScale(Seen(times, kind), model)
    steps = [part.months for part in parts if part.months is not None]
    months = reduce(gcd, steps, 0) if len(steps) == len(parts) else None
    clock = _on_the_clock(times, kind)
    distances = frozenset().union(*(part.days for part in parts))
    days = gcd(*distances)
    if months:
        counts = clock.astype("M8[M]").view(np.int64) // months
        step = plural(months, "month") if months % 12 else plural(months // 12, "year")
    # The first Mondays of months are whole weeks apart too, but never just one.
    elif days and days % 7 == 0 and days == min(distances):
        counts = (clock.astype("M8[D]").view(np.int64) + 3) // days  # Weeks start on Monday.
        step = plural(days // 7, "week")
    else:
        counts, step = np.arange(len(times)), ""
    return TimeScale(Seen(times, kind), model, counts, step)
