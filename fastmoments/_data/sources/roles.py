"""The one rule for whether a covariate enters as a number or as dummies.

It goes by the values, so that it is the same from every source. Numbers, stored as such or
spelled in text, enter as a number. Words, dates and a declared categorical type enter as dummies.
Text with both is a set of labels if its numbers are whole, and few or among many words, as in
K, 1, 2. Otherwise the words are strays among numbers, which is an error.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyarrow as pa
from pyarrow import types

from ..._base.arrow import compute
from ..._base.errors import InputError
from ..._options.reading import Reading
from .columns import Findings
from .missing import SPREADSHEET_ERRORS
from .spelling import number_text, spells_number
from .types import expanded, is_declared, is_number, is_text

FEW_VALUES = 20
_SAMPLE_ROWS = 200_000
_GLANCE_ROWS = 1000


def _some(values: Iterable[str]) -> frozenset[str]:
    """Enough values to tell few from many."""
    return frozenset(sorted(values)[: FEW_VALUES + 1])


@dataclass(frozen=True)
class Evidence:
    """What some rows of a covariate hold. Adding that of parts gives the same in any order."""

    rows: int = 0
    stored: bool = False  # Numbers of a numeric type.
    declared: bool = False  # Dates, or a categorical type.
    numbers: frozenset[str] = frozenset()  # Some that text spells.
    fractions: bool = False  # Whether any of all those is not whole.
    words: frozenset[str] = frozenset()
    typed_text: bool = False  # Whether the source could have stored numbers in place of its text.

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(
            self.rows + other.rows,
            self.stored or other.stored,
            self.declared or other.declared,
            _some(self.numbers | other.numbers),
            self.fractions or other.fractions,
            _some(self.words | other.words),
            self.typed_text or other.typed_text,
        )

    @property
    def measured(self) -> bool:
        """Whether the values are numbers that no word could turn into labels."""
        return self.stored or self.fractions

    @property
    def enough(self) -> bool:
        """Whether the rest of a file or frame may be left unread."""
        if self.measured or self.declared:
            return True
        if self.typed_text and self.numbers and not self.words:
            return False  # One word further down may make these labels.
        return self.rows >= _SAMPLE_ROWS and (bool(self.numbers) or len(self.words) > 1)


def _of_text(text: pa.Array, reading: Reading, typed: bool) -> Evidence:
    pc = compute()
    values = number_text(pc.unique(text).cast(pa.large_string()), reading).drop_null()
    numeric = spells_number(values)
    numbers, words = values.filter(numeric), values.filter(pc.invert(numeric))
    words = words.filter(pc.invert(pc.is_in(words, pa.array(SPREADSHEET_ERRORS, words.type))))
    return Evidence(
        rows=len(text),
        numbers=frozenset(numbers.sort()[: FEW_VALUES + 1].to_pylist()),
        fractions=bool(pc.any(pc.match_substring_regex(numbers, r"[.,]\d*[1-9]")).as_py()),
        words=frozenset(word[:60] for word in words.sort()[: FEW_VALUES + 1].to_pylist()),
        typed_text=typed and len(values) > 0,
    )


def evidence_of(
    column: pa.Array | pa.ChunkedArray, known: Evidence, reading: Reading, typed: bool
) -> Evidence:
    """Add a chunk's values to what is known. `typed` if its source has types."""
    for chunk in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        start = 0
        while start < len(chunk) and not known.enough:
            rows = chunk.slice(start, _SAMPLE_ROWS if known.rows else _GLANCE_ROWS)
            start += len(rows)
            if rows.null_count == len(rows):
                known += Evidence(len(rows))
            elif is_declared(rows.type):
                known += Evidence(len(rows), declared=True)
            elif is_text((rows := expanded(rows)).type):
                known += _of_text(rows.cast(pa.large_string()), reading, typed)
            else:
                stored = is_number(rows.type) or types.is_boolean(rows.type)
                known += Evidence(len(rows), stored=stored, declared=not stored)
    return known


def _enters_as_dummies(name: str, seen: Evidence, findings: Findings) -> bool:
    choice = f"For a dummy for each value, list {name!r} in categorical (--categorical)."
    if seen.words and (seen.numbers or seen.stored):
        many = len(seen.numbers) > FEW_VALUES >= len(seen.words)
        if seen.measured or many:
            raise InputError(
                f"The covariate {name!r} holds numbers, but also {min(seen.words)!r}, not a "
                f"number. If that marks a missing value, list it in na_values (--na-values). "
                f"{choice}"
            )
        findings.assumed.add(
            f"The covariate {name!r} holds both numbers and words, such as {min(seen.numbers)!r} "
            f"and {min(seen.words)!r}, and entered as dummies. If the words mark missing values, "
            "list them in na_values (--na-values)."
        )
    if seen.words or (seen.declared and not seen.measured):
        return True
    if seen.declared or seen.typed_text:
        stored_as = "categories in some of the data" if seen.declared else "text"
        findings.assumed.add(
            f"The covariate {name!r} holds numbers that are stored as {stored_as}, and entered "
            f"as a number. {choice}"
        )
    return False


def dummies(parts: Iterable[Mapping[str, Evidence]], findings: Findings) -> tuple[str, ...]:
    """The covariates that enter as dummies, from the evidence of all parts of the data."""
    total: dict[str, Evidence] = {}
    for part in parts:
        for name, seen in part.items():
            total[name] = total.get(name, Evidence()) + seen
    return tuple(name for name, seen in total.items() if _enters_as_dummies(name, seen, findings))
