"""Bring a column of times to whole numbers, or to instants."""

import re
import threading
from contextlib import suppress

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats
from ..._base.arrow import compute, first_true, floats, from_numpy, null_mask
from ..._base.errors import InputError
from ..._options.model import STATA_PERIODS, ColumnType, Model
from ..sources.columns import BadValueError, Findings, UndecidedError, unseen_order
from ..sources.types import IdType, decoded, is_number

MOST_TIMES = 100_000  # That are listed with their steps.
TIME_RULE = (
    "A time is a whole number, a date, a month, a quarter, an evenly spaced fraction, a numbered "
    "label or an ordered category. For another spelling, give time_format (--time-format)."
)


def as_floats(times: pa.Array) -> pa.Array | None:
    """Numbers or their text as float64; None if any is something else."""
    if times.type == pa.large_string():
        times = compute().replace_substring(times, ",", ".")
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return times.cast(pa.float64(), safe=False)
    return None


def is_fraction(numbers: Floats) -> np.ndarray:
    """Where numbers are further from whole than the rounding of a term explains."""
    found: np.ndarray = np.abs(numbers - np.rint(numbers)) > 1e-15 * np.abs(numbers).clip(max=1e9)
    return found


def _parsed(text: pa.Array) -> pa.Array | None:
    """Text as what Arrow can parse all of it to."""
    for kind in pa.int64(), pa.timestamp("us"), pa.timestamp("us", "UTC"):
        with suppress(pa.ArrowInvalid):
            text[:100].cast(kind)  # Arrow takes long to fail on many values.
            return text.cast(kind)
    return as_floats(text)


class TimeReader:
    """Brings a column's batches to int64, or all of them to timestamps. Threads may share it.

    Unless the rows can be read `again`, it does without a look at all of them where it can.
    """

    def __init__(self, model: Model, findings: Findings, again: bool) -> None:
        assert model.time is not None
        self._name, self._model, self._findings, self._again = model.time, model, findings, again
        self._type = model.type_of(model.time)
        self._kind, self._lock = IdType(model.time), threading.Lock()

    def __call__(self, times: pa.Array) -> pa.Array:
        times = pa.nulls(len(times)) if times.null_count == len(times) else self._read(times)
        with self._lock:
            return self._kind.match(times)

    def _decided(self) -> ColumnType:
        if self._type is None:
            raise UndecidedError.of([self._name])
        if self._type.problem:
            raise InputError(self._type.problem)
        return self._type

    def _read(self, times: pa.Array) -> pa.Array:
        times, kind = decoded(times), times.type
        stored_as = self._findings.stored_as.get(self._name, "")
        if stored_as == "ordered":
            doubt = self._decided().doubt if self._again else unseen_order(self._name)
            self._findings.assumed.update(filter(None, [doubt]))
        if self._type and self._type.steps:
            return self._listed(times, self._type)
        if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
            return times.cast(pa.timestamp("us")) if pa.types.is_date(kind) else times
        if pa.types.is_temporal(kind) or kind == pa.large_binary():
            raise InputError(f"Column {self._name!r} has type {kind}. {TIME_RULE}")
        if self._model.time_format is not None:
            return self._dates(self._whole(times) if self._looks_whole(times) else times)
        if stored_as in STATA_PERIODS:
            self._decided()
        if times.type == pa.large_string():
            if self._again and re.match(r"period\[[^Y]", stored_as):  # Years are whole numbers.
                self._decided()
            if (parsed := _parsed(times)) is None:
                return self._unparsed(times)
            if pa.types.is_timestamp(parsed.type) and parsed.type.tz and self._has_clock(times):
                return self._dates(times)
            times = parsed
        return times if pa.types.is_timestamp(times.type) else self._whole(times)

    def _has_clock(self, text: pa.Array) -> bool:
        """Whether times with UTC offsets count by their clocks. Those of a long log do not."""
        if self._type is None and self._again and len(found := text.unique()) < MOST_TIMES // 10:
            in_utc = compute().match_substring_regex(found, r"(?i)(z|utc|\+00(:?00)?)$")
            if in_utc.false_count:
                raise UndecidedError.of([self._name])
        return bool(self._type and self._type.on_clock)

    def _looks_whole(self, times: pa.Array) -> bool:
        """Whether these are floats, such as 200010.0, that a format must see as digits."""
        if times.type != pa.large_string():
            return is_number(times.type) and not is_fraction(floats(as_floats(times))).any()
        if "." in (self._model.time_format or ""):
            return False
        return compute().match_substring_regex(times, r"^\d+\.0$").false_count == 0

    def _whole(self, times: pa.Array) -> pa.Array:
        if times.type == pa.uint64():
            self._refuse(times, compute().greater(times, pa.scalar(2**63 - 1, times.type)))
        if pa.types.is_integer(times.type) or times.type == pa.bool_():
            return times if times.type == pa.int64() else times.cast(pa.int64())
        numbers = floats(as_floats(times))
        if (huge := np.abs(numbers) > 2.0**53).any():
            row = int(huge.argmax())
            raise BadValueError(self._name, row, f"is {numbers[row]:g}", TIME_RULE)
        if (odd := is_fraction(numbers)).any():
            self._decided()
            row = int(odd.argmax())
            raise BadValueError(self._name, row, f"is {numbers[row]:g}", TIME_RULE)
        if (absent := np.isnan(numbers)).any():
            return pa.array(np.rint(np.where(absent, 0, numbers)).astype(np.int64), mask=absent)
        return from_numpy(np.rint(numbers).astype(np.int64))

    def _listed(self, times: pa.Array, decided: ColumnType) -> pa.Array:
        """The step of each time, from the list that was made of them all."""
        listed = pa.array(decided.times)
        keys = as_floats(times) if listed.type == pa.float64() else times.cast(pa.large_string())
        if keys is None:
            return self._unparsed(times)
        found = compute().index_in(keys, listed.cast(keys.type))
        self._refuse(times, compute().and_not(found.is_null(), times.is_null()))
        return pa.array(decided.steps, pa.int64()).take(found)

    def _refuse(self, times: pa.Array, bad: pa.Array) -> None:
        if (row := first_true(bad)) is not None:
            remedy = f"If it marks a missing value, list it in na_values (--na-values). {TIME_RULE}"
            raise BadValueError(self._name, row, f"is {str(times[row].as_py())[:40]!r}", remedy)

    def _unparsed(self, text: pa.Array) -> pa.Array:
        """Text that is neither all numbers nor all ISO dates."""
        from .dates import read_date

        pc, first = compute(), text.drop_null()[0].as_py().strip()
        span = read_date(first, True) or read_date(first, False)
        if span is None or (self._again and span.unit != "day"):  # They may be numbered labels.
            self._decided()
        self._refuse(text, pc.invert(pc.match_substring_regex(text, r"\d")))
        dates = self._dates(text)
        self._refuse(text, pc.utf8_is_decimal(text))  # A year is no date among months.
        return dates

    def _dates(self, times: pa.Array) -> pa.Array:
        from .dates import DateReader

        reader = DateReader(self._name, self._model, self._findings, self._again)
        spans = reader.spans(times, only_distances=True)
        if spans.unit != "day" and self._again and self._model.time_format is None:
            self._decided()
        absent = null_mask(times)
        zoned = np.broadcast_to(~np.isnan(spans.offset), len(times))[~absent]
        if zoned.any() != zoned.all():
            raise InputError(f"Column {self._name!r} has times with and without a time zone.")
        if zoned.any() and self._has_clock(times):
            return pa.array(spans.start, pa.timestamp("us"), mask=absent)
        instants = spans.start - np.nan_to_num(spans.offset).astype(np.int64)
        return pa.array(instants, pa.timestamp("us", "UTC" if zoned.any() else None), mask=absent)
