"""Summaries to and from Arrow, and from the manual's SQL."""

import pyarrow as pa
import pytest
from pyarrow import csv

import fastmoments as fm
from helpers import assert_same, assert_same_table, codes
from panels import pupils
from pipeline_helpers import LEVELS, SUMMING_QUERY

SUMS = {
    "g": [1, 2, 3],
    "count": [2, 2, 2],
    "centre": [2.0, 5.0, 12.0],
    "sum1": [0.0] * 3,
    "sum2": [2.0] * 3,
    "sum3": [0.0] * 3,
    "sum4": [2.0] * 3,
    "dropped": [0] * 3,
}


def queried(y, query=SUMMING_QUERY):
    connection = pytest.importorskip("duckdb").connect()
    connection.register("scores", pupils().rename_columns({y: "score"}))
    return pa.table(connection.sql(query))


@pytest.mark.parametrize("y", ["y", "z"])
def test_the_manuals_query_on_duckdb(y):
    result = fm.Summary.from_arrow(queried(y), y, LEVELS).estimate(se=True)
    expected = fm.estimate(pupils(), y, LEVELS, se=True)
    assert_same(result, expected)
    assert result.notes == expected.notes


def test_the_query_with_by_groups_weights_and_two_outcomes():
    query = SUMMING_QUERY.replace("school, class", "school, class, region, w")
    order = " ORDER BY school, class"
    table, second = queried("y", query + order), queried("z", query + order)
    for name in list(SUMS)[1:]:
        table = table.append_column(f"{name}_2", second[name])
    roles = {"y": ["y", "z"], "levels": LEVELS, "by": "region", "weights": "w"}
    result = fm.Summary.from_arrow(table, **roles).estimate_table()
    assert_same_table(result, fm.estimate_table(pupils(), **roles))


def test_a_warehouses_case_types_and_exports(tmp_path):
    table = pa.table({**SUMS, "count": pa.array([2] * 3).cast(pa.decimal128(38, 0))})
    table = table.rename_columns([name.upper() for name in table.column_names])
    csv.write_csv(table, tmp_path / "export.csv")
    expected = fm.estimate({"g": [1, 1, 2, 2, 3, 3], "y": [1, 3, 4, 6, 11, 13]}, "y", "g", order=2)
    for data in table, SUMS, tmp_path / "export.csv":
        assert_same(fm.Summary.from_arrow(data, "y", "g").estimate(order=2), expected)
    assert fm.Summary.from_arrow(table[:0], "y", "g").n_obs == 0


def test_to_arrow_and_back():
    roles = {"y": ["y", "z"], "levels": LEVELS, "by": "region", "weights": "w"}
    summary = fm.summarize(pupils(), **roles)
    table = summary.to_arrow()
    for back in (
        fm.Summary.from_arrow(table),
        fm.Summary.from_arrow(table, **roles),
        fm.Summary.from_arrow(table.replace_schema_metadata(), **roles),
    ):
        assert_same_table(back.estimate_table(), summary.estimate_table())
    with pytest.raises(fm.InputError, match="is a summary of"):
        fm.Summary.from_arrow(table, "y", LEVELS)
    with pytest.raises(fm.InputError, match="Give y and levels"):
        fm.Summary.from_arrow(table.replace_schema_metadata())


def test_a_query_that_ran_twice_is_a_repeated_part():
    first, again = (fm.Summary.from_arrow(queried("z"), "z", LEVELS) for _ in range(2))
    assert "repeated_part" in codes(first.merge(again).estimate())


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"count": [2, -1, 2]}, "'count' is not a number of rows in row 2"),
        ({"count": [2, 2, 1.5]}, "'count' is not a number of rows in row 3"),
        ({"dropped": [0, None, 0]}, "'dropped' is not a number of rows"),
        ({"sum3": [0.0, float("nan"), 0.0]}, "'sum3' is missing or infinite"),
        ({"sum2": [2.0, -2.0, 2.0]}, "'sum2' is smaller"),
        ({"sum4": [2.0, 0.5, 2.0]}, "'sum4' is smaller"),
        (
            {"centre": [0.0] * 3}
            | {f"sum{k}": [1e6**k + (1e6 + 2) ** k] * 3 for k in (1, 2, 3, 4)},
            "lost their digits",
        ),
    ],
)
def test_impossible_sums_are_refused(change, complaint):
    with pytest.raises(fm.InputError, match=complaint):
        fm.Summary.from_arrow(pa.table(SUMS | change), "y", "g")
