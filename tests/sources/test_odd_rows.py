"""No row is lost or invented without a word."""

import csv
import gzip
import io
import re
import zipfile

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._data.sources import dialect
from helpers import assert_same
from input_helpers import (
    CASES,
    CLEAN,
    SOURCES,
    assumed,
    changed,
    is_clean,
    need,
    saved,
    scores,
    sheet_of,
)

ROWS = [list(map(str, row.values())) for row in CLEAN.to_pylist()]
TEXT = (CASES / "clean.csv").read_text()


@pytest.mark.parametrize("delimiter", ",\t;")
def test_two_stray_quotes_never_swallow_rows_in_silence(delimiter, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    for _ in range(60):
        monkeypatch.setattr(dialect, "CHUNK_BYTES", int(rng.choice([50, 10_000])))
        rows = [["school", "score", "remark"], *([*row, "ok"] for row in ROWS)]
        for row in rng.choice(20, 2, replace=False):
            rows[row + 1][2] = rng.choice(['"', '"late', 'late"', '5" nail', '"a b'])
        order = rng.permutation(3)
        text = "".join(delimiter.join(row[i] for i in order) + "\n" for row in rows)
        try:
            result = scores(saved(tmp_path / "a.txt", text))
        except fm.InputError as error:
            assert re.search(r"[Ll]ine \d+", str(error)), text  # noqa: PT017
        else:
            assert is_clean(result) or "rows were lost" in assumed(result), text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_block_may_be_cut_anywhere(end, tmp_path, monkeypatch):
    remarks = ['5" nail', '"one\n9,9,two"', "ok", '"say ""a"",\n""b"""', '""', '"""\n"']
    lines = (f"{school},{score},{remarks[i % 6]}\n" for i, (school, score) in enumerate(ROWS))
    text = ("school,score,remark\n" + "".join(lines)).replace("\n", end)
    assert len(list(csv.reader(io.StringIO(text, newline="")))) == 21
    path = saved(tmp_path / "a.csv", text)
    for size in range(7, 60):
        monkeypatch.setattr(dialect, "CHUNK_BYTES", size)
        assert is_clean(scores(path)), size


@pytest.mark.parametrize("source", ["csv", "excel", "parquet", "dta"])
@pytest.mark.parametrize("label", ["1 Total", "Subtotal", "Total 1", "1 Ergebnis"])
def test_subtotals_among_the_ids_are_noted(source, label, tmp_path):
    ids = [label if i == 4 else row[0] for i, row in enumerate(ROWS)]
    assert "labels of totals" in assumed(scores(SOURCES[source](changed(school=ids), tmp_path)))


@pytest.mark.parametrize("source", ["csv", "excel"])
def test_subtotals_in_a_column_that_is_not_read_are_noted(source, tmp_path):
    table = changed(pupil=["Subtotal" if i % 4 == 3 else "Ann" for i in range(19)] + ["Bo"])
    assert "label such as 'Subtotal'" in assumed(scores(SOURCES[source](table, tmp_path)))


@pytest.mark.parametrize(
    ("line", "rows"), [("# checked", 20), ("#2,999", 21), ("# a, b, c", 20), ("#2,9,9", 20)]
)
def test_commented_lines_are_noted(line, rows, tmp_path):
    result = scores(saved(tmp_path / "a.csv", TEXT.replace("3,50.0", f"{line}\n3,50.0")))
    assert (result.n_obs, "start with '#'" in assumed(result)) == (rows, True)


def test_a_commented_row_of_a_sheet_is_noted(tmp_path):
    table = changed(school=["#9", *(row[0] for row in ROWS[1:])])
    assert "start with '#'" in assumed(scores(SOURCES["excel"](table, tmp_path)))


def test_ids_that_all_start_with_a_hash_are_no_comments(tmp_path):
    result = scores(saved(tmp_path / "a.csv", re.sub(r"\n(?=\d)", "\n#", TEXT)))
    assert (is_clean(result), assumed(result)) == (True, "")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "gzip"])
@pytest.mark.parametrize("header", ["school,score", '"School","Score"'])
def test_files_joined_end_to_end(encoding, header, tmp_path):
    lines = TEXT.splitlines(keepends=True)
    texts = ["".join(lines[:9]), "".join([f"{header}\n", *lines[9:]])]
    parts = (gzip.compress(t.encode()) if encoding == "gzip" else t.encode(encoding) for t in texts)
    result = scores(saved(tmp_path / "a.csv", b"".join(parts)))
    assert is_clean(result)
    assert "recurs" in assumed(result)


@pytest.mark.parametrize("codec", ["zstd", "lz4", "bz2"])
def test_compressed_parts_joined_end_to_end(codec, tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        for part in TEXT[:100], TEXT[100:]:
            with pa.CompressedOutputStream(sink := pa.BufferOutputStream(), codec) as stream:
                stream.write(part.encode())
            file.write(sink.getvalue())
    assert is_clean(scores(tmp_path / "a.csv"))


def test_a_header_repeated_in_a_sheet(tmp_path):
    sheet = sheet_of(CLEAN)
    sheet.insert_rows(10)
    sheet["A10"], sheet["B10"] = "school", "score"
    sheet.parent.save(tmp_path / "a.xlsx")
    assert is_clean(result := scores(tmp_path / "a.xlsx"))
    assert "recurs" in assumed(result)


def arrow_bytes(table, new):
    with new(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def test_arrow_streams_joined_end_to_end(tmp_path):
    parts = CLEAN[:7], CLEAN[7:7], CLEAN[7:].select(["score", "school"])
    content = b"".join(arrow_bytes(part, pa.ipc.new_stream) for part in parts)
    assert is_clean(scores(saved(tmp_path / "a.arrows", content)))


@pytest.mark.parametrize("source", ["parquet", "feather"])
@pytest.mark.parametrize("cut", [7, 10])
def test_files_with_a_footer_cannot_be_joined(source, cut, tmp_path):
    parts = (SOURCES[source](part, tmp_path).read_bytes() for part in (CLEAN[:cut], CLEAN[cut:]))
    with pytest.raises(fm.InputError, match=r"several .* files joined into one"):
        scores(saved(tmp_path / "joined", b"".join(parts)))


def test_merged_ids_in_an_old_workbook(tmp_path):
    need("xlrd")
    sheet = (book := need("xlwt").Workbook()).add_sheet("rows")
    sheet.write(0, 0, "school"), sheet.write(0, 1, "score")
    for row, (school, score) in enumerate(ROWS, 1):
        sheet.write(row, 1, float(score))
        if row % 4 == 1:
            sheet.write_merge(row, row + 3, 0, 0, school)
    book.save(str(tmp_path / "a.xls"))
    assert is_clean(scores(tmp_path / "a.xls"))


def test_a_merged_outcome_is_not_repeated(tmp_path):
    (sheet := sheet_of(CLEAN)).merge_cells("B2:B3")
    sheet.parent.save(tmp_path / "a.xlsx")
    result = scores(tmp_path / "a.xlsx")
    assert (result.n_dropped, "merged across rows" in assumed(result)) == (1, True)


def with_cell(folder, cell):
    """The clean workbook, with the XML of one cell replaced."""
    place = re.search(r'r="(\w+)"', cell)[1]
    with zipfile.ZipFile(SOURCES["excel"](CLEAN, folder)) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    with zipfile.ZipFile(folder / "b.xlsx", "w") as new:
        for name, xml in parts.items():
            new.writestr(name, re.sub(f'<c r="{place}".*?</c>', cell, xml))
    return folder / "b.xlsx"


@pytest.mark.parametrize(
    "cell",
    [
        '<c r="B3"><f>B2+1</f><v></v></c>',
        '<c r="A3"><f>A2</f></c>',
        '<c r="A3" t="str"><f>A2</f></c>',
    ],
)
def test_a_formula_without_a_saved_value_is_refused(cell, tmp_path):
    with pytest.raises(fm.InputError, match=r"formula without a saved value .*sheet row 3"):
        scores(with_cell(tmp_path, cell))


def test_a_formula_gives_its_saved_value(tmp_path):
    assert is_clean(scores(with_cell(tmp_path, '<c r="B3"><f>B2+0.9</f><v>42.2</v></c>')))
    assert scores(with_cell(tmp_path, '<c r="B3" t="str"><f>""</f><v></v></c>')).n_dropped == 1


class Changing:
    """A source that gives other rows once the covariates have been fitted."""

    def __init__(self, first, later):
        self.first, self.later, self.passes = first, later, 0
        self.schema = first.schema

    def __arrow_c_stream__(self, requested_schema=None):
        self.passes += 1  # The first only looks at the covariate's type.
        return (self.first if self.passes <= 2 else self.later).__arrow_c_stream__()


X = changed(x=np.arange(20.0) % 7)


@pytest.mark.parametrize("column", ["school", "score", "x"])
def test_other_rows_on_the_second_pass_are_refused(column):
    later = changed(X, **{column: np.roll(X[column], 1)})
    with pytest.raises(fm.InputError, match="twice"):
        scores(Changing(X, later), covariates="x")


def test_the_same_rows_in_another_order_are_accepted():
    result = scores(Changing(X, X.take(np.arange(20)[::-1])), covariates="x")
    assert_same(result, scores(X, covariates="x"))


def test_a_duckdb_sample_of_a_fixed_size_is_refused():
    rows = "SELECT range // 9 AS school, sin(range) AS score, range % 7 AS x FROM range(5000)"
    sample = need("duckdb").sql(f"SELECT * FROM ({rows}) ORDER BY random() LIMIT 500")
    with pytest.raises(fm.InputError, match="twice"):
        scores(sample, covariates="x")
