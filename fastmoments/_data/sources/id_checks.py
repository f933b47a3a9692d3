"""Notes on ids that are probably not what they seem. None of these changes a result."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Numbers
from ..._base.arrow import compute, take, text_buffers
from .totals import SUBTOTAL_PATTERN

_NUMBER = r"^[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?$"
# Patterns and their plain spellings. Only the first two can occur in ASCII.
_LOOKALIKES = (
    (r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x{ad}\x{200b}-\x{200f}\x{2060}\x{feff}]", ""),
    (r"\s\s+|[\t-\r]", " "),
    (r"[\x{2018}\x{2019}\x{2bc}]", "'"),
    (r"[\x{201c}-\x{201e}]", '"'),
    (r"[\x{2010}-\x{2015}\x{2212}]", "-"),
)
# What pandas makes of a missing value when a column is turned to text, and blanks.
_LOOKS_MISSING = r"^(nan|NaT|<NA>|\s+)$"
_LOOKS_ROUNDED = r"(?i)^-?(\d([.,]\d+)?e\+\d\d|\d{17,}\.0)$"
_LOOKS_LIKE_TOTAL = f"(?i)^({SUBTOTAL_PATTERN})$"
EXCEL_DIGITS = 15  # It keeps no more of a number.
_TILE = 1 << 18  # Bytes that stay in the cache through several passes.
_MANY = 1000
_MESSAGES = {
    "two spellings": "look like one id spelled in two ways, and were kept apart. {0!r} and {1!r} "
    "are two groups. If they are one, spell them alike.",
    "rounded": "look rounded, so different ids may have become one. One is {0!r}. Export the ids "
    "as text or integers, with all their digits.",
    "missing": "look like missing values, and were read as groups. One is {0!r}. If they are, "
    "list them in na_values (--na-values).",
    "totals": "look like labels of totals, and were read as groups. One is {0!r}. If its rows sum "
    "up others, remove them.",
}
_ROUNDED_BY_EXCEL = (
    f"look rounded, so different ids may have become one. All have zeros after {EXCEL_DIGITS} "
    "digits, as from Excel. Export them as text, with all their digits."
)


class IdFinding(NamedTuple):
    """Something odd about a column's ids. Only rounding by Excel has no example."""

    column: str
    kind: Literal["two spellings", "rounded", "missing", "totals"]
    examples: Sequence[str] = ()

    def message(self) -> str:
        """The text of its `assumed` note."""
        wording = _MESSAGES[self.kind] if self.examples else _ROUNDED_BY_EXCEL
        return f"Some ids in {self.column!r} {wording.format(*self.examples)}"


def _has_bytes(data: Numbers, first: str, last: str) -> bool:
    tiles = (data[start : start + _TILE] for start in range(0, len(data), _TILE))
    return any((tile - np.uint8(ord(first))).min() <= ord(last) - ord(first) for tile in tiles)


def _is_regular(ids: pa.Array) -> bool:
    """Whether the ids are plain integers or codes such as UUIDs, which have one spelling each."""
    offsets, data = text_buffers(ids)
    data, lengths = data[offsets[0] : offsets[-1]], np.diff(offsets)
    if not len(data):
        return True
    lowest, highest, width = chr(data.min()), chr(data.max()), lengths.max()
    one_width = bool(((lengths == width) | (lengths == 0)).all())
    if lowest >= "0" and highest <= "9":
        return one_width or not (data[offsets[:-1][lengths > 1] - offsets[0]] == ord("0")).any()
    # No "+", "," or "#", no blank, and nothing but ASCII.
    if not one_width or lowest < "-" or highest > "~" or _has_bytes(data, ".", "."):
        return False
    one_case = highest < "a" or not _has_bytes(data, "A", "Z")
    return one_case and (width < 5 or len(ids) > _MANY)  # "Total" has five letters.


def _plain_numbers(text: pa.Array) -> pa.Array:
    """Text with each number in one spelling. Digits stay digits, since floats would round them."""
    pc = compute()
    if not pc.any(numeric := pc.match_substring_regex(text, _NUMBER)).as_py():
        return text
    numbers = pc.replace_substring(text.filter(numeric), ",", ".")
    exponents = pc.match_substring(numbers, "e")
    if pc.any(exponents).as_py():
        spelled = numbers.filter(exponents).to_pylist()
        # A code such as 12e345 is no number that a program would write.
        plain = [f"{float(s):f}" if "+" in s or "." in s else s for s in spelled]
        numbers = pc.replace_with_mask(numbers, exponents, pa.array(plain, numbers.type))
    numbers = pc.replace_substring_regex(numbers, r"^\+?(-?)0*(\d)", r"\1\2")
    numbers = pc.replace_substring_regex(numbers, r"\.0*$|(\.\d*[1-9])0+$", r"\1")
    return pc.replace_with_mask(text, numeric.fill_null(False), numbers)


def plain_spelling(ids: pa.Array) -> pa.Array:
    """Text ids, spelled so that those which look like one id are equal."""
    pc = compute()
    offsets, data = text_buffers(ids)
    data = data[offsets[0] : offsets[-1]]
    is_ascii = data.max(initial=0) < 128
    text = pc.ascii_lower(ids) if is_ascii else pc.utf8_lower(pc.utf8_normalize(ids, "NFKD"))
    if not is_ascii or data.min(initial=255) <= ord("'"):
        for pattern, plain in _LOOKALIKES if not is_ascii else _LOOKALIKES[:2]:
            text = pc.replace_substring_regex(text, pattern, plain)
        text = pc.utf8_ltrim(pc.utf8_trim_whitespace(text), "#%' ")  # Comments; Excel's text mark.
    if not is_ascii or _has_bytes(data, ".", "."):
        text = pc.utf8_rtrim(text, ".")
    if _has_bytes(data, "/", "/"):
        text = pc.utf8_ltrim(text, "/ ")
        text = pc.replace_substring_regex(text, r"^0?(\d\d?)/0?(\d\d?)/(\d\d)", r"\1/\2/\3")
    if _has_bytes(data, ":", ":"):
        text = pc.replace_substring_regex(text, r"[ t]0?0:00(:00(\.0+)?)?(z|\+00:?00)?$", "")
        text = pc.replace_substring_regex(text, r"(\d)t(\d\d:)", r"\1 \2")
    return _plain_numbers(text)


def _matching(ids: pa.Array, pattern: str) -> list[str]:
    return list(ids.filter(compute().match_substring_regex(ids, pattern)).sort().tolist())


def _two_spellings(ids: pa.Array) -> list[str]:
    """Two of some distinct ids that look like one, or none."""
    pc = compute()
    plain = plain_spelling(ids)
    if plain.equals(ids) or len(pc.unique(plain)) == len(ids):
        return []
    counts = pc.value_counts(plain)
    shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return [text[:60] for text in ids.filter(pc.equal(plain, pc.min(shared))).sort()[:2].tolist()]


def _has_lost_digits(number: str) -> bool:
    """Whether a number was rounded. R writes 100000 as 1e+05, and loses nothing."""
    mantissa, _, exponent = number.lower().lstrip("-").partition("e+")
    power, decimals = int(exponent or len(mantissa)), len(mantissa[2:])
    return power >= 16 or (power > decimals and (power >= 11 or decimals >= 2))


def _cut_to_excels_digits(ids: pa.Array) -> bool:
    """Whether the long ids are numbers that all end in zeros, from where Excel stops."""
    lengths = np.diff(text_buffers(ids)[0])
    if not EXCEL_DIGITS < lengths.max(initial=0) < 30:
        return False
    long = take(ids, np.flatnonzero(lengths > EXCEL_DIGITS))
    pc, pattern = compute(), rf"^[1-9]\d{{{EXCEL_DIGITS - 1}}}0+$"
    matches = (pc.match_substring_regex(some, pattern) for some in (long[:20], long))
    return all(pc.all(found, min_count=3).as_py() for found in matches)


def id_findings(name: str, ids: pa.Array) -> Iterator[IdFinding]:
    """What is odd about a column's distinct ids. Nulls and repeats do no harm."""
    if ids.type != pa.large_string():
        return
    if _cut_to_excels_digits(ids):
        yield IdFinding(name, "rounded")
    if _is_regular(ids):
        return
    ids = compute().unique(ids).drop_null()
    if pair := _two_spellings(ids):
        yield IdFinding(name, "two spellings", pair)
    if rounded := next(filter(_has_lost_digits, _matching(ids, _LOOKS_ROUNDED)), None):
        yield IdFinding(name, "rounded", [rounded])
    if missing := _matching(ids, _LOOKS_MISSING):
        yield IdFinding(name, "missing", [missing[0][:60]])
    if len(ids) > 2 and (totals := _matching(ids, _LOOKS_LIKE_TOTAL)):  # It needs two to sum.
        yield IdFinding(name, "totals", [totals[0][:60]])


def id_notes(name: str, ids: pa.Array) -> list[str]:
    """The messages of `id_findings`."""
    return [finding.message() for finding in id_findings(name, ids)]


def rounded_floats(name: str, ids: pa.Array) -> list[str]:
    """A note if ids are floats so large that their type has no room for every integer."""
    if not pa.types.is_floating(ids.type):
        return []
    numbers = ids.to_numpy(zero_copy_only=False)
    limit = 2 ** (np.finfo(numbers.dtype).nmant + 1)
    if -limit < numbers.min(initial=0) and numbers.max(initial=0) < limit:
        return []
    if not np.isfinite(numbers[np.abs(numbers) >= limit]).any():
        return []
    return [
        f"Ids in {name!r} are stored as floats and reach past {limit:,}, where neighbouring "
        "integers are rounded to one value. Different ids may have become one: store them as "
        "integers or text, from the original data."
    ]
