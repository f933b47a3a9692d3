"""By-groups in the order, and under the labels, that their source declares."""

import json

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm

pd = pytest.importorskip("pandas")
ORDER = ["low", "middle", "high"]
LABELS = {1: "low", 2: "très_high"}


@pytest.fixture
def frame(wages):
    frame = wages.to_pandas()[["nr", "lwage"]]
    band = pd.Categorical.from_codes((frame.nr + 1) % 3, [*ORDER, "unused"], ordered=True)
    return frame.assign(band=band, code=frame.nr % 3 + 1)


def by_values(data, by="band"):
    return fm.estimate_table(data, "lwage", "nr", by=by)[by].to_pylist()[::2]


def test_declared_order_is_kept_from_every_source(frame, tmp_path):
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=500)
    frame.to_feather(tmp_path / "a.feather")
    unordered = frame.assign(band=frame.band.cat.as_unordered())
    for data in frame, unordered, pa.table(frame), tmp_path / "a.parquet", tmp_path / "a.feather":
        assert by_values(data) == ORDER
    pl = pytest.importorskip("polars")
    assert (
        by_values(pl.from_pandas(frame).cast({"band": pl.String}).cast({"band": pl.Enum(ORDER)}))
        == ORDER
    )
    assert by_values(pytest.importorskip("dask.dataframe").from_pandas(frame, 3)) == ORDER


def test_figures_move_with_their_values(frame):
    frame.loc[:79, "band"] = None
    table = fm.estimate_table(frame, "lwage", "nr", by="band", compare="band")
    text = fm.estimate_table(frame.astype({"band": object}), "lwage", "nr", by="band")
    assert table["band"].to_pylist()[::2] == [*ORDER, None]
    assert table["band_base"].to_pylist()[::2] == [None, "low", "low", "low"]
    assert table.sort_by("band")["mu2"].equals(text["mu2"])


def test_an_order_that_nobody_chose_is_not_kept(frame):
    coded = pa.array(frame.band.astype(object)).dictionary_encode()
    assert by_values({"band": coded, "nr": frame.nr, "lwage": frame.lwage}) == sorted(ORDER)
    numbers = (frame.code * 4).astype(str).astype("category")
    assert by_values(frame.assign(band=numbers)) == ["4", "8", "12"]


def test_summaries_keep_an_order_unless_they_disagree(frame, tmp_path):
    fm.summarize(frame[:2000], "lwage", "nr", by="band").save(tmp_path / "a.parquet")
    first, rest = fm.Summary.load(tmp_path / "a.parquet"), frame[2000:]
    other = rest.assign(band=rest.band.cat.reorder_categories([*ORDER[::-1], "unused"]))
    for data, expected in (rest, ORDER), (other, sorted(ORDER)):
        table = first.merge(fm.summarize(data, "lwage", "nr", by="band")).estimate_table()
        assert table["band"].to_pylist()[::2] == expected


def write(frame, path, labels):
    writer = getattr(pytest.importorskip("pyreadstat"), f"write_{path.suffix[1:]}")
    writer(frame.drop(columns="band"), str(path), variable_value_labels={"code": labels})
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_stand_beside_the_values(frame, suffix, tmp_path, command):
    path = write(frame, tmp_path / f"a.{suffix}", LABELS)
    table = fm.estimate_table(path, "lwage", "nr", by="code", compare={"code": "low"})
    assert table["code"].to_pylist()[::2] == [1, 2, 3]
    assert table["code_label"].to_pylist()[::2] == ["low", "très_high", None]
    text = fm.format_table(table, labels={"code:3": "top"})
    assert all(f"| {own} " in text for own in ("low", r"très\_high", "top", "top less low"))
    line = ("estimate", path, "--y", "lwage", "--levels", "nr", "--by", "code")
    assert "\nlow  " in command(*line)[1]
    first = json.loads(command(*line, "--format", "json")[1])[0]
    assert (first["by"], first["by_labels"]) == ({"code": 1}, {"code": "low"})
    fm.summarize(path, "lwage", "nr", by="code").save(tmp_path / "a.parquet")
    saved = fm.Summary.load(tmp_path / "a.parquet").estimate_table()
    assert saved["code_label"].equals(table["code_label"])


def test_files_that_label_a_value_differently(frame, tmp_path):
    paths = [
        write(frame[:2000], tmp_path / "a.dta", LABELS),
        write(frame[2000:], tmp_path / "b.dta", LABELS | {2: "none"}),
    ]
    table = fm.estimate_table(paths, "lwage", "nr", by="code")
    assert table["code_label"].to_pylist()[::2] == ["low", None, None]
    assert "2 is 'none' in one and 'très_high' in another" in table["notes"][0].as_py()


def test_a_by_column_keeps_a_name_that_labels_would_take(frame, tmp_path):
    path = write(frame.assign(code_label=np.int32(7)), tmp_path / "a.dta", LABELS)
    table = fm.estimate_table(path, "lwage", "nr", by=["code", "code_label"])
    assert set(table["code_label"].to_pylist()) == {7}
    assert table["result_code_label"][0].as_py() == "low"
    assert "\n| low " in fm.format_table(table)
