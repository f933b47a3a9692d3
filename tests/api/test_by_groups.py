"""`estimate_table`: several outcomes and by-groups from one read."""

import datetime

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import compute, csv

import fastmoments as fm
from helpers import STATISTICS, assert_same_table
from panels import pupils

LEVELS = ["school", "class"]


@pytest.mark.parametrize("cut", [False, True])
def test_equal_to_separate_calls(cut, small_blocks):
    if cut:
        small_blocks()
    data, keywords = pupils().drop_columns("wave"), {"se": True, "weighting": "anova"}
    data = data.append_column("wave", compute.if_else(compute.equal(data["kind"], "a"), 10, 9))
    table = fm.estimate_table(
        data.to_reader(), ["y", "z"], LEVELS, by=["region", "wave"], **keywords
    )
    assert table.column_names[:15] == [
        "region",
        "wave",
        "y",
        "level",
        "count",
        *STATISTICS,
        "mu2_se",
    ]
    keys = [(r, w, y) for r in ("north", "south", None) for w in (9, 10) for y in "yz"]
    assert len(table) == 3 * len(keys)
    for i, (region, wave, y) in enumerate(keys):
        where = compute.field("region") == region if region else compute.field("region").is_null()
        alone = fm.estimate(
            data.filter(where & (compute.field("wave") == wave)), y, LEVELS, **keywords
        )
        own = table.slice(3 * i, 3)
        assert (own["region"][0].as_py(), own["wave"][0].as_py()) == (region, wave)
        assert own["n_dropped"][0].as_py() == alone.n_dropped > 0
        assert_same_table(own.drop_columns(["region", "wave"]), alone.to_arrow(), 1e-8)


SMALL = {
    "k": ["big"] * 12 + ["one row", "no rows"],
    "g": [*np.repeat([1, 2, 3, 4], 3), 1, 1],
    "y": [1, 2, 4, 9, 7, 8, 20, 22, 27, 5, 6, 2, 3, None],
}


@pytest.mark.parametrize("se", [False, True])
def test_a_small_by_group_gives_its_reason_and_stops_nothing(se):
    with pytest.warns(fm.MomentsWarning, match="of 3 results have") as caught:
        rows = fm.estimate_table(SMALL, "y", "g", by="k", se=se).to_pylist()
    assert len(caught) <= 2  # One for each kind of note, however many by-groups.
    big, empty, single = rows[1::2]
    assert big["mu2"] == pytest.approx(31 / 6)
    assert np.isnan([empty["mu2"], single["mu2"]]).all()
    assert "no rows" in empty["notes"]
    assert "holds one row" in single["notes"]


def test_a_minimum_count_blanks_everything():
    data = {**SMALL, "x": np.arange(14) ** 2}
    for least, shown in (4, 2), (5, 0):
        table = fm.estimate_table(data, "y", "g", by="k", min_count=least, se=True, covariates="x")
        assert all(row["count"] and row["coefficients"] for row in table.to_pylist()[:shown])
        for row in table.to_pylist()[shown:]:
            assert row.pop("notes") == f"suppressed: Not shown: fewer than {least} 'g' units."
            assert (row.pop("note_codes"), row.pop("has_doubt")) == (["suppressed"], False)
            left = [key for key, value in row.items() if value is not None and value == value]
            assert left[:5] == ["k", "y", "level", "weighting", "estimator"]
            assert left[5:] == ["covariates", "se_method", "clustered_by"]


def test_labels_keep_their_type_and_sort_by_value(tmp_path):
    data = {"g": [1, 1] * 2, "y": [1, 2, 3, 5]}

    def labels(source):
        return fm.estimate_table(source, "y", "g", by="k")["k"].to_pylist()[::2]

    days = [datetime.date(2020, 1, day) for day in (9, 10)]
    for low, high in (9, 10), ("9", "10"), (False, True), days, (1, 2**64 - 1), (0.5, 2.0):
        assert labels({**data, "k": [high, high, low, low]}) == [low, high]
    for low, high, expected in ("9", "10", [9, 10]), ("01", "1", ["01", "1"]):
        csv.write_csv(pa.table({**data, "k": [high, high, low, low]}), tmp_path / "a.csv")
        assert labels(tmp_path / "a.csv") == expected


def test_a_by_column_may_have_the_name_of_a_table_column():
    data = {"level": [1, 1], "by_level": [2, 2], "g": [1, 1], "v": [1, 3]}
    row = fm.estimate_table(data, "v", "g", by=["level", "by_level"]).to_pylist()[0]
    assert (row["by_by_level"], row["by_level"], row["level"]) == (1, 2, "g")


def test_by_cannot_be_a_level():
    with pytest.raises(fm.InputError, match="both by and levels"):
        fm.estimate_table(SMALL, "y", "g", by="g")
