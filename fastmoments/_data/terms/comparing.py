"""Compare a column with quoted values, or with another column, as what it holds.

No answer depends on the other values in a batch. What needs the whole column is in its
`ColumnType`, and `UndecidedError` asks for that.
"""

import ast
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.arrow import first_true, null_mask
from ..._base.errors import InputError
from ..._options.model import STATA_PERIODS, ColumnType, Model
from ..._options.reading import Reading
from ..sources.columns import BadValueError, Findings, UndecidedError, unseen_order
from ..sources.spelling import markers, nulled
from ..sources.types import decoded, is_number
from .dates import DAY, DateReader, Span, is_dated, read_date

COMPARISONS: dict[Any, str] = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
# A number as programs write it. 1e2 is a code, and so is 1,000, which can be read in two ways.
_NUMBER = r"^[+-]?(\d+(\.\d*|,\d\d?|,\d{4,})?|\.\d+)([eE][+-]\d+)?$"
_PADDED = r"^[+-]?0\d"
_DATE_LIKE = r"^(\d{4}-\d\d-\d\d|\d\d?/\d\d?/(\d\d){1,2})([ T]|$)"
_HAS_YEAR = r"^\d{4}[-/. ]?[A-Za-z]|^\d{4}[-/]\d|^\d{4}\.\d+\.|[-/.A-Za-z ]\d{4}( |$)"
_TWO_PARTS = r"\d{4}[-/]\d\d"
_SCHOOL_YEAR = r"^(\d{4})[-/](00|1[3-9]|[2-9]\d)$"
_TRUTHS = {"true": 1.0, "false": 0.0}
_DOUBLE_DIGITS = 15


def _compared(operator: type, left: Any, right: Any) -> pa.Array:
    return pc.call_function(COMPARISONS[operator], [left, right])


def _among(operator: type, column: pa.Array, values: pa.Array) -> pa.Array:
    """For equality, whether each row has any of some values."""
    if len(values) == 1:
        return _compared(operator, column, values[0])
    return pc.if_else(column.is_valid(), pc.is_in(column, values), None)


def _in_time(operator: type, left: Span, right: Span) -> Any:
    """Spans are equal if they overlap. Zones count where both sides have one."""
    shift = np.nan_to_num(left.offset - right.offset).astype(np.int64)
    before, after = left.end <= right.start + shift, left.start >= right.end + shift
    answers = {ast.Lt: before, ast.Gt: after, ast.LtE: ~after, ast.GtE: ~before}
    return answers[operator] if operator in answers else ~(before | after)


def _values_of(text: pa.Array) -> pa.Array:
    """The number that each text spells, or null. TRUE is 1 and FALSE 0."""
    truths = pa.array(list(_TRUTHS.values())).take(
        pc.index_in(pc.utf8_lower(text), pa.array(list(_TRUTHS), text.type))
    )
    numbers = nulled(text, pc.invert(pc.match_substring_regex(text, _NUMBER)))
    return pc.coalesce(pc.replace_substring(numbers, ",", ".").cast(pa.float64()), truths)


def _value_of(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.match(_NUMBER, text) else _TRUTHS.get(text.lower())


def _refuse(name: str, column: pa.Array, bad: pa.Array, other: str, remedy: str) -> None:
    if (row := first_true(bad)) is not None:
        held = str(column[row].as_py())[:40]
        raise BadValueError(
            name, row, f"holds {held!r}, which cannot be compared with {other},", remedy
        )


class Comparer:
    """The comparisons of one pass over a source, which may be read `again`. Threads may share it.

    `notes` are the guesses that it has made.
    """

    def __init__(self, model: Model, reading: Reading, findings: Findings, again: bool) -> None:
        self.model, self._reading, self._again = model, reading, again
        self.notes: set[str] = set()
        self._findings = replace(findings, assumed=self.notes)

    def _type(self, name: str) -> ColumnType:
        if (decided := self.model.type_of(name)) is None:
            raise UndecidedError.of([name])
        return decided

    def _stored_as(self, name: str) -> str:
        return self._findings.stored_as.get(name, "")

    def check_types(self, names: Sequence[str], ranked: Sequence[str]) -> None:
        """Ask for the types of columns whose numbers may not mean what they say. See `Term`."""
        undecided = [name for name in names if not self.model.type_of(name)]
        if any(self._stored_as(name) in ("date", *STATA_PERIODS) for name in undecided):
            raise UndecidedError.of(undecided)
        self.notes.update(
            f"{name!r} holds Stata's weeks, and a number beside it was read as a count of weeks "
            "since 1960. Put a year or a date in quotes."
            for name in names
            if self._stored_as(name) == "%tw"
        )
        for name in (name for name in ranked if self._stored_as(name) == "ordered"):
            doubt = self._type(name).doubt if self._again else unseen_order(name)
            self.notes.update(filter(None, [doubt]))

    def with_values(
        self, name: str, column: pa.Array, operator: type, values: Sequence[Any]
    ) -> pa.Array:
        """Whether a column is in some order to a value, or for `ast.Eq` has any of several."""
        texts = [unicodedata.normalize("NFC", str(value)) for value in values]
        if operator is ast.Eq and column.null_count:
            self._refuse_markers(name, texts)
        if column.null_count == len(column):
            return pa.nulls(len(column), pa.bool_())
        if operator is ast.NotEq:
            return pc.invert(self._with_texts(name, column, ast.Eq, texts))
        return self._with_texts(name, column, operator, texts)

    def _refuse_markers(self, name: str, texts: Sequence[str]) -> None:
        if name in self._findings.untyped and not self._reading.keep_na_ids:
            for marker in sorted(set(texts).intersection(markers(self._reading)) - {""}):
                raise InputError(
                    f"{marker!r} marks a missing value in {name!r}, so no row can equal it. If it "
                    "is a value there, pass keep_na_ids=True (--keep-na-ids)."
                )

    def _with_texts(
        self, name: str, column: pa.Array, operator: type, texts: Sequence[str]
    ) -> pa.Array:
        decided = self.model.type_of(name)
        is_ordered = self._stored_as(name) == "ordered" or bool(decided and decided.order)
        if (
            operator is not ast.Eq
            and is_ordered
            and (rank := self._rank_of(name, texts[0])) is not None
        ):
            return _compared(operator, self._ranks(name, column), rank)
        if self._are_dates(name, column, texts):
            return self._with_dates(name, column, operator, texts)
        if not (column.type == pa.large_string() or pa.types.is_dictionary(column.type)):
            return self._with_typed(name, column, operator, texts)
        are_words = all(_value_of(text) is None for text in texts)
        if operator is ast.Eq and are_words and column.type == pa.large_string():
            return _among(operator, column, pa.array(texts, column.type))
        coded = column.dictionary_encode()
        if operator is ast.Eq:
            return self._equal_text(name, coded.dictionary, texts).take(coded.indices)
        return self._in_order(name, coded, operator, texts[0])

    def _rank_of(self, name: str, text: str) -> int | None:
        """A value's place among a column's ordered categories; None if they go by their values."""
        decided, value = self._type(name), _value_of(text)
        for rank, label in enumerate(decided.order):
            if label == text or (value is not None and _value_of(label) == value):
                return rank
        is_word = value is None and read_date(text) is None
        if decided.unit == "label" or not (
            decided.order or is_word or "categories" in decided.problem
        ):
            return None
        raise InputError(
            decided.problem
            or f"{text!r} is not among the ordered categories of {name!r}: "
            f"{', '.join(map(repr, decided.order[:20]))}."
        )

    def _are_dates(self, name: str, column: pa.Array, texts: Sequence[str]) -> bool:
        if is_dated(column.type):
            return True
        if all(re.match(_DATE_LIKE, text) for text in texts):
            return True
        if not all(re.search(r"\d{4}", text) and self._is_date(name, text) for text in texts):
            return False
        if self._stored_as(name).startswith("%t") or any(_value_of(t) is None for t in texts):
            return True
        if name == self.model.time and self.model.time_format is not None:
            return True
        if column.type != pa.large_string():
            return False
        # '2003' is a number among numbers, and a year among dates.
        row = first_true(pc.match_substring_regex(column, _HAS_YEAR))
        return row is not None and self._is_date(name, column[row].as_py())

    def _is_date(self, name: str, text: str) -> bool:
        pattern = self.model.time_format
        formatted = pattern is not None and read_date(text, pattern=pattern)
        return bool(formatted or read_date(text, True) or read_date(text, False))

    def _spans(self, name: str, column: pa.Array) -> Span:
        return DateReader(name, self.model, self._findings, self._again).spans(column)

    def _with_dates(
        self, name: str, column: pa.Array, operator: type, texts: Sequence[str]
    ) -> pa.Array:
        if column.type == pa.large_string() and all(re.fullmatch(_TWO_PARTS, t) for t in texts):
            # 2012-13 is a school year, and comes after 2011-12 whichever that is.
            column = pc.replace_substring_regex(column, _SCHOOL_YEAR, r"\1-12-31")
        reader, answers = DateReader(name, self.model, self._findings, self._again), []
        spans = self._spans(name, column)
        is_fiscal = re.fullmatch(r"period\[[YQ]-(?!DEC).*", self._stored_as(name))
        for text in texts:
            if (span := reader.literal(text)) is None or (
                is_fiscal and span.unit in ("day", "month")
            ):
                held = self._stored_as(name) if is_fiscal else "dates"
                raise InputError(
                    f"Column {name!r} holds {held}, which cannot be compared with {text!r}. Write "
                    "a date as '2020-01-31', a month as '2020-01' and a quarter as '2020Q1'."
                )
            answers.append(_in_time(operator, spans, span))
            if operator not in (ast.Lt, ast.GtE) and span.end - span.start == 1 and ":" not in text:
                later_that_day = (spans.start > span.start) & (spans.start < span.start + DAY)
                if (later_that_day & ~null_mask(column)).any():
                    self.notes.add(
                        f"{text!r} stands for that day's midnight, as in SQL, and {name!r} has "
                        "later times on that day. For whole days, compare by < and >= only."
                    )
        return pa.array(reduce(np.logical_or, answers), mask=null_mask(column))

    def _with_typed(
        self, name: str, column: pa.Array, operator: type, texts: Sequence[str]
    ) -> pa.Array:
        """Numbers go by value, exactly. Arrow reads any other type from text."""
        numbers = list(map(_value_of, texts))
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError, ArithmeticError):
            if None in numbers or not (is_number(column.type) or column.type == pa.bool_()):
                return _among(operator, column, pa.array(texts).cast(column.type))
            if pa.types.is_floating(column.type):
                return _among(operator, column, pa.array(numbers).cast(column.type))
            if column.type == pa.bool_():
                return _among(operator, column.cast(pa.float64()), pa.array(numbers))
            exact = [Decimal(_TRUTHS.get(t.lower(), t.replace(",", "."))) for t in texts]
            kind = pa.decimal256(76, 30)
            return _among(operator, column.cast(kind), pa.array(exact, kind))
        raise InputError(
            f"Column {name!r} holds {column.type}, which cannot be compared with {texts[0]!r}. A "
            "value with a label, as in Stata or SPSS, goes by its code."
        )

    def _equal_text(self, name: str, distinct: pa.Array, texts: Sequence[str]) -> pa.Array:
        """Text equals the same text, and 1.0 equals 1. With leading zeros it is a code."""
        whole = pc.replace_substring_regex(distinct, r"^(-?\d+)[.,]0$", r"\1")
        listed = pa.array(texts, distinct.type)
        found = pc.or_(pc.is_in(distinct, listed), pc.is_in(whole, listed))
        short = [text for text in texts if len(re.sub(r"\D", "", text)) <= _DOUBLE_DIGITS]
        numbers = {text: value for text in short if (value := _value_of(text)) is not None}
        values = _values_of(distinct)
        plain = [value for text, value in numbers.items() if not re.match(_PADDED, text)]
        same = pc.is_in(values, pa.array(plain, pa.float64()))
        found = pc.or_(found, pc.and_not(same, pc.match_substring_regex(distinct, _PADDED)))
        alike = pc.is_in(values, pa.array(list(numbers.values()), pa.float64()))
        if pc.and_not(alike, found).true_count:
            self.notes.add(
                f"Some values of {name!r} differ from one in quotes only by leading zeros, and "
                "count as another code. To compare them as numbers, leave out the quotes."
            )
        return found

    def _in_order(self, name: str, coded: pa.Array, operator: type, text: str) -> pa.Array:
        """Numbers go by value, and only words by the alphabet."""
        distinct, rows = coded.dictionary, coded.indices
        values, value = _values_of(distinct), _value_of(text)
        remedy = "If it marks a missing value, list it in na_values (--na-values)."
        if value is not None:
            _refuse(name, coded, values.is_null().take(rows), f"the number {text}", remedy)
            if abs(value) < 10**_DOUBLE_DIGITS:
                return _compared(operator, values, value).take(rows)
            whole = pc.replace_substring_regex(distinct, r"[.,]0$", "")
            exact = pa.array(map(Decimal, whole.to_pylist()), pa.decimal256(76, 30))
            return self._with_typed(name, exact, operator, [text]).take(rows)
        dated = pc.match_substring_regex(distinct, _HAS_YEAR).to_pylist()
        pairs = zip(dated, distinct.to_pylist(), strict=True)
        dates = pa.array([likely and self._is_date(name, held) for likely, held in pairs])
        remedy = "Only words go by the alphabet. Write a date as '2020-01-31'."
        _refuse(name, coded, pc.or_(values.is_valid(), dates).take(rows), repr(text), remedy)
        self.notes.add(
            f"{name!r} holds words without a declared order, which were compared with {text!r} by "
            "the alphabet. For another order, list the values with 'in'."
        )
        return _compared(operator, distinct, pa.scalar(text, distinct.type)).take(rows)

    def _ranks(self, name: str, column: pa.Array) -> pa.Array:
        text = decoded(column).cast(pa.large_string())
        ranks = pc.index_in(text, pa.array(self._type(name).order, text.type))
        bad, remedy = pc.and_not(ranks.is_null(), text.is_null()), "Add it to the categories."
        _refuse(name, text, bad, "the ordered categories of other rows", remedy)
        return ranks

    def with_column(
        self, names: Sequence[str], columns: Sequence[pa.Array], operator: type
    ) -> pa.Array:
        """Compare two columns that are not both numbers."""
        left, right = map(self._type, names)
        if any(column.null_count == len(column) for column in columns):
            return pa.nulls(len(columns[0]), pa.bool_())
        if left.kind == right.kind == "date":
            one, other = map(self._spans, names, columns)
            found = _in_time(ast.Eq if operator is ast.NotEq else operator, one, other)
            absent = null_mask(columns[0]) | null_mask(columns[1])
            return pa.array(~found if operator is ast.NotEq else found, mask=absent)
        if left.kind != right.kind:
            raise InputError(
                f"Columns {left.name!r} and {right.name!r} hold {left.kind} and {right.kind} "
                "values, which cannot be compared with each other."
            )
        if left.kind != "text" or operator in (ast.Eq, ast.NotEq):
            return _compared(operator, *map(decoded, columns))
        if left.order and left.order == right.order:
            return _compared(operator, *map(self._ranks, names, columns))
        raise InputError(
            f"Columns {left.name!r} and {right.name!r} hold words, which can only be compared by "
            "== and !=, unless both have the same ordered categories."
        )
