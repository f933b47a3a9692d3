"""One panel from every source, and what each kind of source can get wrong."""

import bz2
import gzip
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from pyarrow import csv
from pytest import importorskip as need  # noqa: PT013

import fastmoments as fm
from helpers import assert_same, outside, shuffled
from panels import schools

LEVELS = ["school", "class"]
_WHOLE = shuffled(schools(12))
_Y = np.round(np.asarray(_WHOLE["y"]), 6)
TABLE = _WHOLE.set_column(2, "y", pa.array(_Y, mask=np.arange(len(_Y)) % 50 == 7))


def written(write, path):
    write(TABLE, path)
    return path


def text():
    sink = pa.BufferOutputStream()
    csv.write_csv(TABLE, sink)
    return sink.getvalue().to_pybytes()


def saved(path, data):
    path.write_bytes(data)
    return path


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("panel.csv", text())
    return path


def ipc(path, new):
    with new(path, TABLE.schema) as writer:
        writer.write_table(TABLE, max_chunksize=60)
    return path


def pieces(folder):
    for i, start in enumerate(range(0, len(TABLE), 70)):
        pq.write_table(TABLE.slice(start, 70), folder / f"part{i}.parquet", row_group_size=30)
    (folder / "_SUCCESS").touch()
    return folder


def frame():
    need("pandas")
    return TABLE.to_pandas()


def statistics_file(kind, path):
    getattr(need("pyreadstat"), f"write_{kind}")(frame(), str(path))
    return path


def workbook(path):
    book = need("openpyxl").Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("rows")
    for row in [
        ["A title"],
        [],
        TABLE.column_names,
        *(list(r.values()) for r in TABLE.to_pylist()),
    ]:
        sheet.append(row)
    book.save(path)
    return path


def old_workbook(path):
    need("xlrd")
    book = need("xlwt").Workbook()
    sheet = book.add_sheet("rows")
    for i, row in enumerate([TABLE.column_names, *(r.values() for r in TABLE.to_pylist())]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(str(path))
    return path


class Stream:
    def __arrow_c_stream__(self, requested_schema=None):
        return TABLE.__arrow_c_stream__(requested_schema)


SOURCES = {
    "record batch": lambda d: TABLE.combine_chunks().to_batches()[0],
    "chunked table": lambda d: pa.Table.from_batches(TABLE.to_batches(33)),
    "reader": lambda d: TABLE.to_reader(41),
    "stream": lambda d: Stream(),
    "dataset": lambda d: pa.dataset.dataset(pieces(d)),
    "lists": lambda d: TABLE.to_pydict(),
    "arrays": lambda d: {name: np.asarray(TABLE[name]) for name in TABLE.column_names},
    "structured array": lambda d: np.rec.fromarrays(TABLE.columns, names=TABLE.column_names),
    "pandas": lambda d: frame().assign(odd=[object()] * len(TABLE)),
    "pandas index": lambda d: frame().set_index(LEVELS),
    "pandas nullable": lambda d: frame().convert_dtypes(),
    "pandas on arrow": lambda d: frame().convert_dtypes(dtype_backend="pyarrow"),
    "pandas categories": lambda d: frame().astype({"school": "category", "class": str}),
    "polars": lambda d: need("polars").from_arrow(TABLE),
    "polars lazy": lambda d: need("polars").scan_parquet(written(pq.write_table, d / "a.parquet")),
    "duckdb": lambda d: need("duckdb").from_arrow(TABLE),
    "parquet": lambda d: written(pq.write_table, d / "a.parquet"),
    "parquet folder": pieces,
    "parquet glob": lambda d: str(pieces(d) / "*.parquet"),
    "parquet list": lambda d: sorted(pieces(d).glob("*.parquet")),
    "arrow file": lambda d: ipc(d / "a.feather", pa.ipc.new_file),
    "arrow stream": lambda d: ipc(d / "a.arrows", pa.ipc.new_stream),
    "csv": lambda d: saved(d / "a.csv", text()),
    "tsv": lambda d: saved(d / "A.TSV", text().replace(b",", b"\t")),
    "gzip": lambda d: saved(d / "a.csv.gz", gzip.compress(text())),
    "bzip2": lambda d: saved(d / "a.csv.bz2", bz2.compress(text())),
    "xz": lambda d: saved(d / "a.csv.xz", lzma.compress(text())),
    "zstd": lambda d: saved(d / "a.csv.zst", pa.compress(text(), "zstd", asbytes=True)),
    "zip": lambda d: zipped(d / "a.zip"),
    "stata": lambda d: statistics_file("dta", d / "A.DTA"),
    "spss": lambda d: statistics_file("sav", d / "a.sav"),
    "excel": lambda d: workbook(d / "a.xlsx"),
    "old excel": lambda d: old_workbook(d / "a.xls"),
}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("cut", [False, True])
def test_every_source_gives_the_same_bits(name, cut, tmp_path, small_blocks):
    if cut:
        small_blocks()
    expected = fm.estimate(TABLE, "y", LEVELS, se=True)
    assert expected.n_dropped > 0
    assert fm.estimate(SOURCES[name](tmp_path), "y", LEVELS, se=True) == expected


@pytest.mark.parametrize("keys", [["school"], LEVELS])
def test_hive_partitions_supply_ids(tmp_path, keys):
    pq.write_to_dataset(TABLE, tmp_path, keys)
    assert_same(fm.estimate(tmp_path, "y", LEVELS), fm.estimate(TABLE, "y", LEVELS))
    table = fm.estimate_table(tmp_path, "y", "class", by="school")
    assert table["school"].to_pylist()[::2] == list(range(12))


def test_polars_types_that_arrow_lacks():
    polars = need("polars")
    data = polars.from_arrow(TABLE).with_columns(
        polars.col("school").cast(polars.String).cast(polars.Categorical),
        polars.col("class").cast(polars.Int128),
        odd=polars.Series([object()] * len(TABLE), dtype=polars.Object),
    )
    assert fm.estimate(data, "y", LEVELS) == fm.estimate(TABLE, "y", LEVELS)


@pytest.mark.parametrize(
    ("name", "y", "levels", "rows", "dropped", "groups"),
    [
        ("WAGEPAN.DTA", "lwage", "nr", 4360, 0, [545]),
        ("jtrain.dta", "hrsemp", "fcode", 471, 81, [135]),
        ("sesame_raw.dta", "postlet", "site", 240, 0, [5]),
        ("abdata.dta", "wage", ["ind", "id"], 1031, 0, [9, 140]),
        ("nlswork.dta", "ln_wage", "idcode", 28534, 0, [4711]),
        ("smoking.dta", "cigsale", "state", 1209, 0, [39]),
        ("statacar.dta", "mileage", "brand", 8, 2, [4]),
        ("CurranLong.sav", "read", "id", 1393, 68, [405]),
        ("Galo.sav", "advice", "school", 1559, 7, [58]),
        ("Nurses.sav", "stress", ["hospital", "ward"], 1000, 0, [25, 100]),
        ("nls_panel.sas7bdat", "lwage", "id", 3580, 0, [716]),
        ("grunfeld11.sas7bdat", "inv", "firm", 220, 0, [11]),
        ("Grunfeld.xlsx", "invest", "firm", 220, 0, [11]),
        ("datasets.xlsx", "weight", "feed", 71, 0, [6]),
    ],
)
def test_files_as_people_saved_them(name, y, levels, rows, dropped, groups):
    need("openpyxl" if name.endswith("xlsx") else "pyreadstat")
    result = fm.estimate(outside(f"formats/{name}"), y, levels)
    assert (result.n_obs, result.n_dropped) == (rows - dropped, dropped)
    assert [level.count for level in result.levels[:-1]] == groups


def test_other_formats_of_known_data_agree(wages):
    need("openpyxl"), need("pyreadstat")
    stata = fm.estimate(outside("formats/WAGEPAN.DTA"), "lwage", "nr")
    assert_same(stata, fm.estimate(wages, "lwage", "nr"))
    sas = fm.estimate(outside("formats/grunfeld11.sas7bdat"), "inv", "firm")
    assert_same(sas, fm.estimate(outside("formats/Grunfeld.xlsx"), "invest", "firm"))


def test_spss_missing_codes_and_value_labels(tmp_path):
    data = need("pandas").DataFrame({"g": [1, 1, 1, 2, 2], "y": [1.0, 3, 99, 5, 7]})
    labels = {"y": {1: "low", 7: "high", 99: "refused"}}
    path = str(tmp_path / "a.sav")
    need("pyreadstat").write_sav(
        data, path, missing_ranges={"y": [99]}, variable_value_labels=labels
    )
    result = fm.estimate(path, "y", "g")
    assert (result.n_dropped, result.mean) == (1, 4)


def test_a_sheets_row_of_totals_is_left_out(tmp_path):
    book = need("openpyxl").Workbook()
    for row in [("g", "y"), (1, 1), (1, 3), (2, 5), (2, 7), (), ("Total", 16)]:
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    result = fm.estimate(path, "y", "g", order=2)
    assert (result.n_obs, result.mean, result.notes[0].code) == (4, 4, "assumed")


def test_sheets(tmp_path):
    book = need("openpyxl").Workbook()
    for sheet, scale in (book.active, 1), (book.create_sheet("second"), 10):
        for row in [
            ("g", "y"),
            (1, scale),
            ("1", 3 * scale),
            (2, f"{5 * scale}"),
            (2, 7 * scale),
            (2, "#N/A"),
        ]:
            sheet.append(row)
    book["second"].append((2, "seven"))
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(fm.InputError, match=r"Several sheets.*--sheet"):
        fm.estimate(path, "y", "g")
    result = fm.estimate(path, "y", "g", sheet=1)
    assert (result[0].count, result.mean, result.n_dropped) == (2, 4, 1)
    with pytest.raises(fm.InputError, match=r"'seven'.*sheet row 7"):
        fm.estimate(path, "y", "g", sheet="second")
    with pytest.raises(fm.InputError, match="no sheet 'third'"):
        fm.estimate(path, "y", "g", sheet="third")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.dta", "pyreadstat", "stata"),
        ("a.sas7bdat", "pyreadstat", "sas"),
        ("a.xlsx", "openpyxl", "excel"),
    ],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, module, extra):
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(fm.InputError, match=rf'pip install "\.\[{extra}\]"'):
        fm.estimate(tmp_path / name, "y", "g")


@pytest.mark.parametrize(
    "name", ["parquet", "arrow file", "gzip", "xz", "zip", "stata", "spss", "excel"]
)
@pytest.mark.parametrize("kept", [0.5, 0.9])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    path = SOURCES[name](tmp_path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(fm.InputError, match=path.name):
        fm.estimate(path, "y", LEVELS)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ("absent.csv", "No file matches 'absent.csv'"),
        ("nosuch://127.0.0.1/a.parquet", "one that pyarrow.fs knows"),
        ([], "list of files is empty"),
        ([__file__, Path(__file__)], "given twice"),
        (7, "Cannot read data of type int"),
        ({"y": [1, 2], "g": [1]}, "differ in length"),
        ({"y": [1, 2], "g": 1}, "one-dimensional"),
        ({"y": [], "g": []}, "no rows"),
        ({"y": [1, "two"], "g": [1, 1]}, "'two', not a number, in row 2"),
        ({"y": [1, np.inf], "g": [1, 1]}, "infinite .* in row 2"),
        ({"y": np.array([1, 2], "M8[D]"), "g": [1, 1]}, "must hold numbers"),
        ({"y": [1, 2], "gg": [1, 1]}, "no column 'g'.*Did you mean 'gg'"),
        ({"y": [1, 2], "G": [1, 1], " g": [1, 1]}, "more than one column"),
    ],
)
def test_bad_data(data, complaint):
    with pytest.raises(fm.InputError, match=complaint):
        fm.estimate(data, "y", "g")


@pytest.mark.parametrize(
    ("y", "levels", "complaint"),
    [
        ("y", [], "No levels"),
        ("y", None, "No levels"),
        ("y", ["class", "class"], "twice"),
        ("y", {"class", "school"}, "list of names"),
        ("y", "school,class", "as a list"),
        ("y", "y", "is the outcome"),
    ],
)
def test_bad_names(y, levels, complaint):
    with pytest.raises(fm.InputError, match=complaint):
        fm.estimate(TABLE, y, levels)


def test_an_error_names_the_row_in_its_own_file(tmp_path, small_blocks):
    small_blocks()
    pieces(tmp_path)
    with pytest.raises(fm.InputError, match=r"'y' is missing in row 8 of .*part0"):
        fm.estimate(tmp_path, "y", LEVELS, missing="raise")
    pq.write_table(
        pa.table({"school": [1, 1], "class": [1, 1], "y": [0, -np.inf]}), tmp_path / "z.parquet"
    )
    with pytest.raises(fm.InputError, match=r"infinite \(-inf\) in row 2 of .*z.parquet"):
        fm.estimate(tmp_path, "y", LEVELS)
