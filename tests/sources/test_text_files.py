"""CSV as it is really saved."""

import codecs

import pytest

import fastmoments as fm
from helpers import codes, message

ROWS = [
    ("Zoë", 1234.5),
    ("Zoë", -2.25),
    ("Zoé", 7.0),
    ("Zoé", 0.125),
    ("a b", 11000.0),
    ("a b", 12003.5),
]
EXPECTED = fm.estimate(
    {"id": [i for i, _ in ROWS], "größe": [y for _, y in ROWS]}, "größe", "id", order=2
)


def spelled(delimiter=",", end="\n", number=str, cell="{}", header=("id", "größe")):
    lines = [header, *((name, number(y)) for name, y in ROWS)]
    return "".join(delimiter.join(map(cell.format, line)) + end for line in lines)


def european(y):
    return f"{y:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def estimate(content, y="y", levels="g", **keywords):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fm.estimate(path, y, levels, order=2, **keywords)

    return estimate


SAVINGS = {
    "byte-order mark": spelled().encode("utf-8-sig"),
    "utf-16": spelled("\t", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + spelled().encode("utf-16-be"),
    "utf-16 unmarked": spelled().encode("utf-16-le"),
    "windows": spelled(end="\r\n").encode("cp1252"),
    "old mac": spelled(end="\r").encode("mac_roman"),
    "no last line end": spelled().rstrip(),
    "semicolons": spelled(";"),
    "pipes": spelled("|"),
    "all quoted": spelled(cell='"{}"'),
    "decimal commas": spelled(";", number=lambda y: str(y).replace(".", ",")),
    "quoted decimal commas": spelled(number=european, cell='"{}"'),
    "thousands with points": spelled(";", number=european),
    "thousands with commas": spelled(number="{:,}".format, cell='"{}"'),
    "thousands with spaces": spelled("\t", number=lambda y: european(y).replace(".", "\u202f")),
    "thousands with apostrophes": spelled(";", number=lambda y: f"{y:,}".replace(",", "'")),
    "exponents and plus signs": spelled(number="{:+E}".format),
    "typographic minus": spelled().replace("-", "\u2212"),
    "sep line": "sep=;\r\n" + spelled(";", "\r\n"),
    "title": "Survey of id and größe, 2020\n\n" + spelled(),
    "title padded to the columns": "Survey;\n;\n" + spelled(";"),
    "blank rows": spelled(end="\n\n") + ",\n  \n",
    "padded cells": spelled(cell="  {} "),
    "padded quotes": spelled(cell=' "{}" '),
    "last delimiter": spelled(end=",\n"),
    "last delimiter on rows only": spelled(end=",\n").replace(",\n", "\n", 1),
    "other case": spelled(header=(" ID", "Größe ")),
    "line breaks in another column": spelled(end=',"x\ny,""z"""\n'),
}


@pytest.mark.parametrize("name", SAVINGS)
def test_ordinary_savings_read_the_same(read, name):
    assert read(SAVINGS[name], "größe", "id") == EXPECTED


@pytest.mark.parametrize("marker", ["", "NA", "N/A", "NaN", ".", "NULL", "#N/A", " na ", ".a"])
@pytest.mark.parametrize("delimiter", ",;")
def test_missing_markers(read, marker, delimiter):
    result = read(f"g,y\n1,1\n1,3\n1,{marker}\n2,5\n2,7\n".replace(",", delimiter))
    assert (result.n_obs, result.n_dropped, result.mean) == (4, 1, 4)


def test_ids_are_text(read):
    assert read("g,y\n01,1\n01,2\n1,3\n1,5\n1.0,7\n")[0].count == 3


def test_types_are_not_guessed_from_the_first_block(read, small_blocks):
    small_blocks()
    result = read("g,y\n" + "1,1\n2,2\n" * 2000 + "A,1.5")
    assert (result.n_obs, result[0].count, result.mean) == (4001, 3, 1.5)


def test_an_id_spelled_na_is_missing_unless_kept(read):
    content = "g,y\nNA,1\nNA,2\nDE,3\nDE,5\nFR,1\nFR,NA\n,4\n"
    result = read(content)
    assert (result[0].count, result.n_dropped) == (2, 4)
    assert "3 without 'g'" in message(result, "rows_dropped")
    assert "keep_na_ids" in message(result, "rows_dropped")
    kept = read(content, keep_na_ids=True)
    assert (kept[0].count, kept.n_dropped) == (3, 2)


@pytest.mark.parametrize(
    "value", ["abc", "1.2.3", "12%", "$5", "<0.1", "0x1F", "1 2", "#DIV/0!", "TRUE"]
)
def test_text_in_the_outcome_is_an_error_with_its_row(read, value, small_blocks):
    small_blocks()
    with pytest.raises(fm.InputError) as caught:
        read("g,y\n" + "1,1.5\n" * 500 + f"\n2,{value}\n2,3\n")
    assert f"holds {value!r}, not a number, in row 501 (line 503) of" in str(caught.value)


def test_an_ambiguous_decimal_mark_is_asked_for(read):
    content = "g;y\n1;1.000\n1;3.000\n2;5.000\n2;7.000\n"
    with pytest.raises(fm.InputError, match=r"'1\.000'.*--decimal"):
        read(content)
    assert (read(content, decimal=".").mean, read(content, decimal=",").mean) == (4, 4000)


def test_a_mark_taken_from_other_columns_is_noted(read):
    result = read("g;y;x\n1;1.000;0,5\n1;3.000;1\n2;5.000;1\n2;7.000;1\n")
    assert result.mean == 4000
    assert "--decimal" in message(result, "assumed")


def test_late_evidence_settles_the_decimal_mark(read, small_blocks):
    small_blocks()
    result = read("g;y\n" + "1;1.000\n" * 500 + "2;3.000,0\n")
    assert result.mean == 2000
    assert "assumed" not in codes(result)


def test_options_override_guesses(read):
    assert read("g:y\n1:1\n1:3\n1:-99\n", delimiter=":", na_values=["-99"]).mean == 2
    assert read("g,y\nunits,kg\ng,y\n1,1\n1,3\n", skip_rows=2).mean == 2
    assert read("g,y\n甲,1\n甲,3\n".encode("big5"), encoding="big5").mean == 2
    assert read("класс;балл\n1;1\n1;3\n".encode("cp1251"), "балл", "класс").mean == 2
    with pytest.raises(TypeError, match="sep"):
        read("g,y\n", sep=";")


@pytest.mark.parametrize(
    ("content", "keywords", "complaint"),
    [
        ("", {}, "is empty"),
        ("g,y\n", {}, "no rows"),
        ("g,yy\n1,2\n", {}, "Did you mean 'yy'"),
        ("g,y,y\n1,2,3\n", {}, "more than one column"),
        ("g,y\n1,2\n1,2,5\n", {}, "Line 3 .* has 3 fields"),
        ("g,y\n1,2\n1\n", {}, "Line 3 .* has 1 fields"),
        ('g,y\n1,2\n"1,3\n1,4\n', {}, "line 3 .* never closes"),
        ("g;y\n1;1,5\n1;2.5\n", {}, "'2.5'.* decimal mark"),
        ("g,y\n1,2\n1,inf\n", {}, "infinite .* row 2"),
        ("g,y\n1,2\n1,1e999\n", {}, "infinite .* row 2"),
        ("g,y\n1,2\n,3\n", {"missing": "raise"}, "'g' is missing in row 2"),
        (b"g,y\n\xe9,2\n", {"encoding": "utf-8"}, "not valid utf-8"),
        ("g,y\n", {"encoding": "klingon"}, "not known"),
        (bytes(range(256)), {}, "not text"),
    ],
)
def test_bad_files(read, content, keywords, complaint):
    with pytest.raises(fm.InputError, match=complaint):
        read(content, **keywords)


def test_quoted_line_breaks_across_blocks(read, small_blocks):
    small_blocks()
    result = read("g,note,y\n" + '1,"a\n2,b,100\n",1\n1,5" nail,3\n' * 300)
    assert (result.n_obs, result.mean) == (600, 2)


@pytest.mark.parametrize("last", ["Total,9,16", '"Grand total:",9,16\r\n,,\r\n', ",Итого,16\n"])
@pytest.mark.parametrize("repeats", [1, 300])
def test_a_row_of_totals_is_left_out_with_a_note(read, last, repeats, small_blocks):
    small_blocks()
    content = "name,g,y\n" + "a,1,1\nb,1,3\nc,2,5\nd,2,7\n" * repeats + last
    result = read(content)
    assert (result.n_obs, result.mean) == (4 * repeats, 4)
    assert "row of totals" in message(result, "assumed")
    assert read(content, keep_na_ids=True).n_obs == 4 * repeats + 1


@pytest.mark.parametrize(
    "content", ["g,y\nTotal,1\nBP,3\nBP,5\nTotal,7", 'g,y,z\n1,1,\n1,3,\n2,5,\n2,7,"a\nTotal,b"\n']
)
def test_data_that_only_look_like_totals_stay(read, content):
    result = read(content)
    assert (result.n_obs, result.mean) == (4, 4)
    assert "assumed" not in codes(result)


@pytest.mark.parametrize("between", [0, 2000])
def test_ids_in_two_encodings_are_noted(read, between, small_blocks):
    small_blocks()
    plain = b"a,1\nb,2\n" * between
    result = read("g,y\nBjörn,1\nBjörn,2\n".encode() + plain + b"Bj\xf6rn,4\nAl,1\n")
    assert result[0].count == 2 + 2 * bool(between)
    assert "partly UTF-8" in message(result, "assumed")
