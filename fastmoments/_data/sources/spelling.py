"""Numbers and missing values as people write them. Shared by text files and spreadsheets."""

from collections.abc import Callable, Iterable, Sequence

import pyarrow as pa

from ..._base.arrow import compute, first_true
from ..._base.errors import InputError
from ..._options.reading import Reading
from .columns import BadValueError, Request

USUAL_MARKERS = ("", "NA", "N/A", "n/a", "NaN", "nan", ".", "NULL", "null", "#N/A", "<NA>", "\\N")
_STATA_MARKERS = tuple(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")
_SPACERS = " '\u2019\u00a0\u202f\u2009"  # Thousands separators under either decimal mark.
_OTHER = {".": ",", ",": "."}


def markers(reading: Reading) -> list[str]:
    """The spellings of a missing value."""
    return ["", *(USUAL_MARKERS + _STATA_MARKERS if reading.na_values is None else reading.codes)]


def _trim(text: pa.Array) -> pa.Array:
    """Remove padding, and the quotes that padding hid from the parser."""
    pc = compute()
    text = pc.utf8_trim_whitespace(text)
    if pc.any(pc.starts_with(text, '"')).as_py():
        text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, '^"(.*)"$', r"\1"))
    return text


def nulled(values: pa.Array, where: pa.Array) -> pa.Array:
    """Values with some made null. Given a single null, Arrow 18 garbles a slice of text."""
    return compute().if_else(where, pa.nulls(len(values), values.type), values)


def blank(text: pa.Array, key: pa.Array, spellings: Sequence[str]) -> pa.Array:
    """Text, null where its key is one of the spellings."""
    pc = compute()
    return nulled(text, pc.is_in(key, pa.array(spellings, text.type)))


def id_text(text: pa.Array, reading: Reading) -> pa.Array:
    """Trimmed ids, null where they are missing."""
    text = _trim(text)
    return blank(text, text, [""] if reading.keep_na_ids else markers(reading))


def number_text(text: pa.Array, reading: Reading) -> pa.Array:
    """Trimmed numbers, still as text, null where they are missing."""
    pc = compute()
    text = pc.replace_substring(_trim(text), "\u2212", "-")
    spellings = [marker.lower() for marker in markers(reading)]
    if reading.na_values is None:
        spellings.append("none")
    return blank(text, pc.utf8_lower(text), spellings)


def _is_number(text: pa.Array, decimal: str) -> pa.Array:
    gap = f"[{_OTHER[decimal]}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}({gap}\d{{3}})+|[1-9]\d?({gap}\d\d)+{gap}\d{{3}}"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    pattern = rf"(?i)^[+-]?(({digits})(e[+-]?\d+)?|inf|infinity|nan)$"
    return compute().match_substring_regex(text, pattern)


def spells_number(text: pa.Array) -> pa.Array:
    """Which values of `number_text` are numbers, under either decimal mark."""
    return compute().or_(_is_number(text, "."), _is_number(text, ","))


def spells_truth(text: pa.Array) -> pa.Array:
    """Which values are TRUE or FALSE, in any case, or 1 or 0."""
    return compute().match_substring_regex(text, "(?i)^(true|false|[01])$")


def _certain_mark(text: pa.Array) -> str | None:
    """The decimal mark of the first value that can be read only one way."""
    with_point = _is_number(text, ".")
    row = first_true(compute().xor(with_point, _is_number(text, ",")))
    return None if row is None else "." if with_point[row].as_py() else ","


def decimal_mark(
    name: str,
    chunks: Iterable[pa.Array],
    neighbours: Callable[[], Iterable[pa.Array]],
    delimiter: str,
    request: Request,
) -> str:
    """Decide a column's decimal mark from `chunks` of its `number_text`, read as far as needed.

    Only values such as 1.234 or 1,234 leave it open. Then the other columns decide.
    """
    doubtful = None
    for text in chunks:
        if mark := _certain_mark(text.slice(0, 1000)) or _certain_mark(text):
            return mark
        row = first_true(compute().match_substring_regex(text, r"^[+-]?\d{1,3}[.,]\d{3}$"))
        doubtful = doubtful or (None if row is None else text[row].as_py())
    if doubtful is None or (delimiter == "," and "." in doubtful):
        return "."
    marks = {mark for column in neighbours() if (mark := _certain_mark(column))}
    if not marks and "." in doubtful and delimiter != ";":
        marks = {"."}
    if len(marks) != 1:
        raise InputError(
            f"Column {name!r} holds values such as {doubtful!r}, which may have three decimals "
            "or a thousands separator, and nothing else settles it. Give the decimal mark: "
            "decimal='.' or decimal=',' (--decimal)."
        )
    (mark,) = marks
    request.findings.assumed.add(
        f"Values of {name!r} such as {doubtful} were read with {mark!r} as the decimal mark. "
        f"If that is wrong, pass decimal={_OTHER[mark]!r} (--decimal)."
    )
    return mark


def parse_numbers(name: str, text: pa.Array, decimal: str | None) -> pa.Array:
    """Turn `number_text` into float64. With no `decimal`, only plain numbers are accepted."""
    pc = compute()
    if decimal != ",":
        try:
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            pass
    if spells_truth(text[:100]).false_count == 0 and spells_truth(text).false_count == 0:
        return text.cast(pa.bool_()).cast(pa.float64())
    valid = _is_number(text, decimal or ".")
    if decimal is None:
        valid = pc.and_not(valid, pc.match_substring_regex(text, f"[,{_SPACERS}]"))
    if (row := first_true(pc.invert(valid))) is not None:
        remedy = (
            "Correct it or leave it empty. na_values (--na-values) lists the "
            "spellings of a missing value; a covariate with labels goes in categorical."
        )
        if decimal and _is_number(text.slice(row, 1), _OTHER[decimal])[0].as_py():
            remedy = (
                f"The column is read with {decimal!r} as its decimal mark. Write all its values "
                f"one way, or pass decimal={_OTHER[decimal]!r} (--decimal)."
            )
        raise BadValueError(name, row, f"holds {text[row].as_py()[:60]!r}, not a number,", remedy)
    text = pc.replace_substring_regex(text, f"[{_OTHER[decimal or '.']}{_SPACERS}]", "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())
