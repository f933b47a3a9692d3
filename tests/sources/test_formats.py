"""Ordinary files from other programs."""

import bz2
import datetime
import gzip
import lzma
import sys
import warnings
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import fastmoments as fm
from fastmoments._data.sources import packages
from helpers import DATA, ROOT, assert_same, outside
from input_helpers import (
    CLEAN,
    PACKAGES,
    SOURCES,
    assumed,
    changed,
    frame,
    is_clean,
    need,
    saved,
    scores,
)
from panels import schools

ROWS = [tuple(row.values()) for row in CLEAN.to_pylist()]
NAMES = [f"Zoë {school}" for school, _ in ROWS]
# How each type stores the missing values . and .z
STATA_CODES = {
    "int8": (101, 127),
    "int16": (32_741, 32_767),
    "int32": (2**31 - 27, 2**31 - 1),
    "float32": (2.0**127, float.fromhex("0x1.01ap127")),
    "float64": (2.0**1023, float.fromhex("0x1.01ap1023")),
}


@pytest.mark.parametrize("gap", " \t,;")
@pytest.mark.parametrize("quote", ['"', ""])
def test_write_table_of_r(gap, quote, tmp_path):
    lines = [("'school'", "'score'"), *((f"'{i}'", *row) for i, row in enumerate(ROWS, 1))]
    text = "".join(gap.join(map(str, line)) + "\n" for line in lines).replace("'", quote)
    result = scores(saved(tmp_path / "a.txt", text))
    assert is_clean(result)
    assert ("taken for a row name" in assumed(result)) == (not quote)


@pytest.mark.parametrize("gap", " \t,")
@pytest.mark.parametrize(
    "keywords", [{}, {"fmt": "%8.2f"}, {"comments": "#"}, {"footer": "the end of it"}]
)
def test_savetxt_of_numpy(gap, keywords, tmp_path):
    header = f"Scores by school\nschool{gap}score"
    np.savetxt(tmp_path / "a.txt", ROWS, delimiter=gap, header=header, **keywords)
    assert is_clean(scores(tmp_path / "a.txt"))


def test_tabs_and_spaces_in_one_line(tmp_path):
    text = "x school score\n" + "".join(f"0\t{school}  {score}\n" for school, score in ROWS)
    assert is_clean(scores(saved(tmp_path / "a.txt", text)))


@pytest.mark.parametrize("field", ["x" * 140_000, '"' + "a, b\n" * 400_000 + '"'], ids=len)
def test_a_long_field_in_an_early_row(field, tmp_path):
    lines = (f"{school},{'' if i else field},{score}\n" for i, (school, score) in enumerate(ROWS))
    assert is_clean(scores(saved(tmp_path / "a.csv", "school,remark,score\n" + "".join(lines))))


@pytest.mark.parametrize("source", [*PACKAGES, "parquet", "feather", "excel"])
@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zip"])
def test_any_format_may_be_compressed(source, suffix, tmp_path):
    plain = SOURCES[source](CLEAN, tmp_path)
    path = plain.with_name(plain.name + suffix)
    if suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(plain, plain.name)
    else:
        saved(path, {".gz": gzip, ".bz2": bz2, ".xz": lzma}[suffix].compress(plain.read_bytes()))
    assert is_clean(scores(path))


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_files_are_known_by_their_content(version, tmp_path):
    need("pyreadstat")
    frame(CLEAN).to_stata(tmp_path / "a", version=version)
    assert is_clean(scores(tmp_path / "a"))


def test_feather_of_the_first_version(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        feather.write_feather(CLEAN, str(tmp_path / "a.feather"), version=1)
    assert is_clean(scores(tmp_path / "a.feather"))


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize("where", ["label", "value label", "column"])
def test_a_bad_byte_in_text_that_is_not_read(kind, where, tmp_path):
    path, data = tmp_path / f"a.{kind}", frame(changed(school=NAMES, x=[1] * 20, z=["QQQ"] * 20))
    labels = {
        "label": {"column_labels": {"x": "QQQ"}},
        "value label": {"variable_value_labels": {"x": {1: "QQQ"}}},
    }
    data = data if where == "column" else data.drop(columns="z")
    getattr(need("pyreadstat"), f"write_{kind}")(data, str(path), **labels.get(where, {}))
    saved(path, path.read_bytes().replace(b"QQQ", b"Q\xe9Q"))
    assert is_clean(scores(path))
    table = fm.estimate_table(path, "score", "x", by="school", order=2)
    assert set(table["school"].to_pylist()) == set(NAMES)


def test_a_bad_byte_in_a_stata_id_is_noted(tmp_path):
    path = PACKAGES["dta"](changed(school=[f"QQ{school}" for school, _ in ROWS]), tmp_path)
    result = scores(saved(path, path.read_bytes().replace(b"QQ", b"Q\xe9")))
    assert (is_clean(result), "not UTF-8" in assumed(result)) == (True, True)


@pytest.mark.parametrize("source", ["csv", *PACKAGES])
@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "L1", "cp1252", "iso8859_15"])
def test_pythons_names_for_encodings(source, encoding, tmp_path):
    path = SOURCES[source](changed(school=[f"QQ{s}" for s, _ in ROWS], x=[1] * 20), tmp_path)
    saved(path, path.read_bytes().replace(b"QQ", b"Q\xe9"))
    table = fm.estimate_table(path, "score", "x", by="school", order=2, encoding=encoding)
    assert table["school"][0].as_py() == "Qé1"


@pytest.mark.parametrize("version", [117, 118])
def test_long_strings_of_stata_are_read_once_and_only_if_wanted(
    version, tmp_path, monkeypatch, small_blocks
):
    need("pyreadstat")
    table = schools(30).rename_columns(["school", "room", "y"])
    table = changed(table, school=[f"{'x' * 3000}{i}" for i in table["school"]])
    frame(table).to_stata(path := tmp_path / "a.dta", version=version, convert_strl=["school"])
    small_blocks()
    reader, calls = need("pandas.io.stata").StataReader, []
    read = reader._read_strls
    monkeypatch.setattr(reader, "_read_strls", lambda own: calls.append(read(own)))
    assert_same(fm.estimate(path, "y", "school"), fm.estimate(table, "y", "school"))
    assert len(calls) == 1
    assert fm.estimate(path, "y", "room").n_obs == len(table)
    assert len(calls) == 1


def spss_with_codes(path, **keywords):
    table = schools(30)
    rows = np.arange(len(table))
    ids = np.where(rows % 50 == 3, "none", np.asarray(table["school"]).astype(str))
    y = np.select([rows % 9 == 0, rows % 31 == 0], [-99, 950], table["y"])
    missing = {"y": [{"lo": 900, "hi": 999}, -99], "school": ["none"]}
    data = frame(pa.table({"school": ids, "y": y}))
    need("pyreadstat").write_sav(data, str(path), missing_ranges=missing, **keywords)
    return {"school": np.where(ids == "none", None, ids), "y": np.where(abs(y) > 90, np.nan, y)}


@pytest.mark.parametrize("quick", [True, False])
@pytest.mark.parametrize("packing", [{}, {"row_compress": True}, {"compress": True}], ids=str)
def test_either_reader_of_spss_heeds_its_codes(quick, packing, tmp_path, monkeypatch, small_blocks):
    expected = spss_with_codes(tmp_path / "a.sav", **packing)
    small_blocks()
    if quick:
        need("polars_readstat")
        monkeypatch.delattr(packages._PackageFile, "_by_pyreadstat")
    else:
        monkeypatch.setitem(sys.modules, "polars_readstat", None)
    assert fm.estimate(tmp_path / "a.sav", "y", "school") == fm.estimate(expected, "y", "school")


@pytest.mark.parametrize("quick", [True, False])
@pytest.mark.parametrize("compressed", [False, True])
def test_either_reader_of_sas(quick, compressed, tmp_path, monkeypatch, small_blocks):
    need("pyreadstat"), need("polars_readstat")
    monkeypatch.syspath_prepend(ROOT / "benchmarks" / "speed")
    table, path = schools(30), tmp_path / "a.sas7bdat"
    y = np.array(table["y"].to_pylist())
    y.view(np.uint64)[::9] = 0xFFFFFD << 40  # The special missing value .A
    need("sas_writer").write_sas(changed(table, y=y), path, compressed)
    small_blocks()
    if not quick:
        monkeypatch.setitem(sys.modules, "polars_readstat", None)
    assert fm.estimate(path, "y", "school") == fm.estimate(changed(table, y=y), "y", "school")


@pytest.mark.parametrize("quick", [True, False])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("lost", [100, 1 << 16], ids=["bytes", "a page"])
def test_a_sas_file_that_was_cut_short(quick, compressed, lost, tmp_path, monkeypatch):
    need("pyreadstat"), need("polars_readstat")
    monkeypatch.syspath_prepend(ROOT / "benchmarks" / "speed")
    table, path = fm.simulate([2000, 5]).to_arrow(), tmp_path / "a.sas7bdat"
    need("sas_writer").write_sas(table, path, compressed)
    if not quick:
        monkeypatch.setitem(sys.modules, "polars_readstat", None)
    assert fm.estimate(path, "y", "group").n_obs == 10_000
    with pytest.raises(fm.InputError, match=r"Cannot read|ends after"):
        fm.estimate(saved(path, path.read_bytes()[:-lost]), "y", "group")


@pytest.mark.parametrize("quick", [True, False])
@pytest.mark.parametrize("dtype", STATA_CODES)
def test_either_reader_of_stata_heeds_its_codes(quick, dtype, tmp_path, monkeypatch):
    need("pyreadstat")
    y = np.array([77, 78, *range(18)], dtype)
    frame(changed(score=y)).to_stata(path := tmp_path / "a.dta", write_index=False, version=118)
    content = path.read_bytes()
    start = content.index(b"<data>")
    for old, new in zip(y[:2], np.array(STATA_CODES[dtype], dtype), strict=True):
        content = content[:start] + content[start:].replace(old.tobytes(), new.tobytes(), 1)
    if not quick:
        monkeypatch.setitem(sys.modules, "fastmoments._data.sources.stata_rows", None)
    assert scores(saved(path, content)) == scores(changed(score=pa.array(y, mask=y > 70)))


def test_a_glob_passes_over_bookkeeping(tmp_path):
    pq.write_table(CLEAN, tmp_path / "part-0.parquet")
    for name in "_SUCCESS", "_metadata", "_committed_12", "part-0.parquet.crc":
        saved(tmp_path / name, "{}")
    assert is_clean(scores(tmp_path / "*"))


@pytest.mark.parametrize(
    ("name", "y", "rows"),
    [("all_rand_normal_with_deleted2", "x2", 32), ("data_page_with_deleted", "VAR2", 997)],
)
def test_rows_that_sas_has_deleted_do_not_count(name, y, rows, small_blocks):
    need("pyreadstat")
    small_blocks()
    ids = "x1" if y == "x2" else "VAR1"
    path = outside(f"formats/{name}.sas7bdat")
    summary = fm.summarize(path, y, ids, na_values=["column2"])
    assert summary.n_obs + summary.n_dropped == rows


@pytest.mark.parametrize("packing", [{}, {"row_compress": True}, {"compress": True}], ids=str)
def test_an_spss_file_that_does_not_give_its_number_of_rows(packing, tmp_path, small_blocks):
    expected = spss_with_codes(path := tmp_path / "a.sav", **packing)
    content = path.read_bytes()
    saved(path, content[:80] + b"\xff" * 4 + content[84:])
    small_blocks()
    assert fm.estimate(path, "y", "school") == fm.estimate(expected, "y", "school")


def test_the_reported_spss_file_with_no_number_of_rows(tmp_path):
    need("pyreadstat")
    path = DATA / "unknown_row_count.sav"
    twin = saved(tmp_path / "twin.sav", path.read_bytes())
    assert [fm.estimate(d, "y", "id", order=2).n_obs for d in (path, [path, twin])] == [72, 144]


@pytest.mark.parametrize("version", [117, 118])
@pytest.mark.parametrize("damaged", ["remark", "school"])
def test_a_bad_byte_in_a_long_string_of_stata(version, damaged, tmp_path):
    need("pyreadstat")
    table = changed(school=[f"ZZ{school}" for school, _ in ROWS], remark=["QQ"] * 20)
    path = tmp_path / "a.dta"
    frame(table).to_stata(path, version=version, convert_strl=["school", "remark"])
    mark = b"QQ" if damaged == "remark" else b"ZZ"
    result = scores(saved(path, path.read_bytes().replace(mark, b"Q\xe9")))
    assert is_clean(result)
    assert ("not UTF-8" in assumed(result)) == (damaged == "school" and version == 118)


def test_long_strings_of_stata_keep_their_accents(tmp_path):
    need("pyreadstat")
    path = tmp_path / "a.dta"
    frame(changed(school=NAMES, x=[1] * 20)).to_stata(path, version=118, convert_strl=["school"])
    table = fm.estimate_table(path, "score", "x", by="school", order=2)
    assert set(table["school"].to_pylist()) == set(NAMES)


MONTHS = [datetime.date(2020, month, 1) for month in (1, 2, 3, 4)]
DAYS = np.array([(month - datetime.date(1960, 1, 1)).days for month in MONTHS], float)
SPSS_SECONDS = (DAYS + (datetime.date(1960, 1, 1) - datetime.date(1582, 10, 14)).days) * 86_400
DATE_FORMATS = [
    *(("dta", f, DAYS) for f in ("%tdnn/dd/CCYY", "%-td", "%tdMon_YY", "%dD_m_Y", "%d")),
    *(("dta", f, DAYS * 86_400_000) for f in ("%tcCCYY-NN-DD_HH:MM", "%-tc", "%tCDDmonCCYY")),
    *(("sav", f, SPSS_SECONDS) for f in ("ADATE10", "MOYR8", "QYR8", "WKYR10")),
    *(("xport", f, DAYS) for f in ("MONYY7.", "YYMMN6.", "YYQ6.", "WORDDATE18.")),
]


@pytest.mark.parametrize(
    ("kind", "display", "stored"), DATE_FORMATS, ids=[f[1] for f in DATE_FORMATS]
)
def test_every_display_of_a_date_is_a_date(kind, display, stored, tmp_path):
    write, path = getattr(need("pyreadstat"), f"write_{kind}"), str(tmp_path / f"a.{kind}")
    write(frame(changed(t=np.tile(stored, 5))), path, variable_format={"t": display})
    assert scores(path, where="t >= '2020-03-01'").n_obs == 10
    assert fm.lags(path, "score", "school", time="t")["pairs"].to_pylist()[-3:] == [15, 10, 5]


@pytest.mark.parametrize(
    ("display", "first", "third"),
    [
        ("%tm", 491, "'2001-02'"),
        ("%-tqCCYY", 163, "'2001q2'"),
        ("%th", 81, "'2001h2'"),
        ("%tw", 2131, 2133),
        ("%ty", 2000, 2002),
    ],
)
def test_periods_of_stata_count_in_their_own_unit(display, first, third, tmp_path):
    path, periods = str(tmp_path / "a.dta"), np.tile(first + np.arange(4.0), 5)
    need("pyreadstat").write_dta(frame(changed(t=periods)), path, variable_format={"t": display})
    for bound in third, first + 2:
        assert scores(path, where=f"t >= {bound}").n_obs == 10
    assert fm.lags(path, "score", "school", time="t")["lag"].to_pylist()[-3:] == [1, 2, 3]
