"""Codes for missing values, ids that stand for none, and options that do not apply."""

import numpy as np
import pyarrow as pa
import pytest

from helpers import assert_same
from input_helpers import CLEAN, PACKAGES, SOURCES, TYPED, assumed, changed, saved, scores

pytestmark = pytest.mark.usefixtures("serial_dask")
ROWS = np.arange(20)
NAMES = np.array([f"s{school}" for school in CLEAN["school"].to_pylist()], object)


@pytest.mark.parametrize("source", SOURCES)
def test_codes_in_outcomes_ids_and_covariates(source, tmp_path):
    def table(code, other):
        columns = {"school": (CLEAN["school"], 1), "score": (CLEAN["score"], 6), "x": (ROWS % 7, 9)}
        own = {name: np.where(row == ROWS, code, v) for name, (v, row) in columns.items()}
        return pa.table({**own, "score": np.where(ROWS == 15, other, own["score"])})

    data = SOURCES[source](table(-99, -9.5), tmp_path)
    result = scores(data, covariates="x", na_values=["-99.0", -9.5])
    assert result.n_dropped == 4
    assert_same(result, scores(table(np.nan, np.nan), covariates="x"))


@pytest.mark.parametrize("spelling", ["-99.0", "-99.00", "-9.9e+01", " -99 ", '"-99,0"'])
@pytest.mark.parametrize("line", ["{},1", "1,{}"])
def test_a_code_matches_by_value(spelling, line, tmp_path):
    content = f"school,score\n1,1\n1,3\n2,5\n2,7\n{line.format(spelling)}\n"
    result = scores(saved(tmp_path / "a.csv", content), na_values=-99)
    assert (result.n_dropped, result.mean) == (1, 4)


def test_a_code_is_rounded_as_its_column_was():
    data = changed(score=np.where(ROWS == 3, -999.9, CLEAN["score"]).astype(np.float32))
    assert scores(data, na_values=-999.9).n_dropped == 1


def test_a_code_does_not_match_a_neighbouring_integer_or_a_padded_id():
    large = changed(school=np.asarray(CLEAN["school"]) + 2**60)
    assert scores(large, na_values=2**60 + 1).n_dropped == 4
    padded = changed(school=np.where(ROWS < 4, "099", NAMES))
    assert scores(padded, na_values=99).n_dropped == 0


@pytest.mark.parametrize("source", SOURCES)
def test_empty_text_and_spreadsheet_errors_are_missing_ids(source, tmp_path):
    ids = NAMES.copy()
    ids[[0, 5, 10]] = "", "#REF!", "#NULL!"
    data = SOURCES[source](changed(school=ids), tmp_path)
    ids[[0, 5, 10]] = None
    assert_same(scores(data), scores(changed(school=ids)))
    # Where a format has no other way to write a missing id, an empty one stays missing.
    kept = scores(data, keep_na_ids=True)
    assert (kept.n_dropped, kept[0].count) == ((0, 8) if source in TYPED else (1, 7))


def test_in_a_dictionary_too():
    ids = pa.array(np.where(ROWS < 2, "", NAMES)).dictionary_encode()
    assert scores(changed(school=ids)).n_dropped == 2


@pytest.mark.parametrize("text", ["nan", "<NA>", "  "])
def test_text_that_looks_missing_in_a_typed_source_is_noted(text):
    data = changed(school=np.where(ROWS < 2, text, NAMES))
    assert f"look like missing values, and were read as groups. One is {text!r}" in assumed(
        scores(data)
    )
    assert scores(data, na_values=text).n_dropped == 2


OPTIONS = {"delimiter": ",", "encoding": "utf-8", "skip_rows": 0, "sheet": 1, "decimal": "."}
APPLIES = {
    "csv": {"delimiter", "encoding", "skip_rows", "decimal"},
    "excel": {"skip_rows", "sheet", "decimal"},
    **{kind: {"encoding"} for kind in PACKAGES},
}


@pytest.mark.parametrize("source", SOURCES)
def test_an_option_that_does_not_apply_is_noted(source, tmp_path):
    notes = assumed(scores(SOURCES[source](CLEAN, tmp_path), **OPTIONS))
    noted = {option for option in OPTIONS if f"{option} (--" in notes}
    assert noted == OPTIONS.keys() - APPLIES.get(source, set())


@pytest.mark.parametrize(
    ("written", "given", "noted"),
    [
        ("utf-16", "latin-1", True),
        ("utf-8-sig", "cp1252", True),
        ("utf-8-sig", "utf_8_sig", False),
        ("utf-16", "UTF-16LE", False),
    ],
)
def test_a_byte_order_mark_that_overrules_the_encoding(written, given, noted, tmp_path):
    path = saved(tmp_path / "a.csv", "school,score\n1,1\n1,3\n2,5\n2,7\n".encode(written))
    result = scores(path, encoding=given)
    assert (result.mean, "had no effect" in assumed(result)) == (4, noted)
