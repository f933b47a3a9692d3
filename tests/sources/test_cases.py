"""Small made-up files, each with a trait from a public bug report: 12 units at 6 times."""

import io
import json

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import fastmoments as fm
from helpers import DATA, assert_same, codes, message, python

CASES = DATA / "cases"
REGULAR = {1: 60, 2: 48, 3: 36, 4: 24, 5: 12}


def case(name):
    if name.endswith(".dta"):
        pytest.importorskip("pyreadstat")
    return CASES / name


def estimate(name, y="y", levels="id", **keywords):
    return fm.estimate(case(name), y, levels, order=2, **keywords)


def pairs(table):
    return dict(zip(table["lag"].to_pylist(), table["pairs"].to_pylist(), strict=True))


@pytest.mark.parametrize(
    ("name", "where", "rows"),
    [
        ("filter_ordered_categorical.parquet", "educ >= 'medium'", 48),
        ("us_dates.csv", "t >= '01/01/2001'", 36),
        ("us_dates.csv", "t >= '2001-01-01'", 36),
        ("us_dates.csv", "t >= '1/2/2001'", 36),  # The second of January, as in the column.
        ("time_dates_filter_closes_gap.csv", "t >= '1/1/2003'", 36),
        ("filter_unquoted_date.dta", "t >= '2000-12-31'", 36),
        ("filter_unquoted_date.dta", "t >= 2001", 36),
        ("filter_unquoted_date.dta", "t >= 14975", 36),  # Stata's count of days.
        ("period_years.parquet", "t < 2003", 36),
        ("period_years.parquet", "t < '2003-01-01'", 36),
        ("period_months.parquet", "t >= 2001", 36),
        ("filter_numbers_in_quotes.csv", "a != '1'", 36),
        ("filter_two_text_or_date_columns.csv", "home == work", 36),
        ("filter_two_text_or_date_columns.csv", "t >= hired", 48),  # From December on.
        ("true_false_column.csv", "union", 36),
        ("true_false_column.csv", "union == TRUE", 36),
        ("true_false_column.csv", "union != 'true'", 36),
    ],
)
def test_filters(name, where, rows):
    assert estimate(name, where=where).n_obs == rows


def test_a_date_without_quotes_is_no_subtraction():
    with pytest.raises(fm.InputError, match="in quotes, as '2000-12-31'"):
        estimate("filter_unquoted_date.dta", where="t >= 2000-12-31")


def test_a_region_named_na():
    where = "region in ('NA','EU')"
    with pytest.raises(fm.InputError, match="keep_na_ids"):
        estimate("filter_NA_is_a_region.csv", where=where)
    assert estimate("filter_NA_is_a_region.csv", where=where, keep_na_ids=True).n_obs == 48


def test_periods_are_shown_as_years(command):
    line = ["effects", case("period_years.parquet"), "--y", "y", "--levels", "t"]
    _, out, _ = command(*line, "--format", "csv")
    assert csv.read_csv(io.BytesIO(out.encode()))["t"].to_pylist() == list(range(2000, 2006))


def test_true_and_false_as_an_outcome():
    table = csv.read_csv(case("true_false_column.csv"))
    numbers = {"id": table["id"], "union": table["union"].cast(pa.float64())}
    expected = fm.estimate(numbers, "union", "id", order=2)
    assert_same(estimate("true_false_column.csv", "union"), expected)


@pytest.mark.parametrize("term", ["ind^wave", "ind:wave", "ind#wave"])
def test_an_interaction_is_no_power(term):
    result = estimate("categorical_caret.csv", categorical=term)
    assert [level.mu2 for level in result.levels] == pytest.approx([0.5180, 0.6623], abs=5e-5)


def test_statas_missing_codes_in_text():
    name = "stata_dot_a_in_csv.csv"
    assert estimate(name, levels="person").n_dropped == 18
    assert estimate(name, categorical="ind").n_dropped == 12
    assert "12 without 't'" in fm.lags(case(name), "y", "id", "t")["notes"][0].as_py()


def test_weights_that_differ_by_rounding_are_one(tmp_path, serial_dask):
    table = csv.read_csv(case("weight_differs_by_rounding.csv"))
    table = table.append_column("t", [np.arange(72) % 6])
    even = table.set_column(2, "w", [np.round(table["w"], 6)])
    expected = fm.estimate(even, "y", "id", weights="w", order=2)
    assert_same(estimate("weight_differs_by_rounding.csv", weights="w"), expected)
    halves = [fm.summarize(table.take(np.arange(i, 72, 2)), "y", "id", weights="w") for i in (0, 1)]
    assert_same(halves[0].merge(halves[1]).estimate(order=2), expected)
    for function, keywords, column in (
        (fm.lags, {"time": "t"}, "covariance"),
        (fm.effects, {}, "effect"),
    ):
        found, right = (function(t, "y", "id", weights="w", **keywords) for t in (table, even))
        assert found[column].to_pylist() == pytest.approx(right[column].to_pylist(), rel=1e-10)
    frame = pytest.importorskip("dask.dataframe").from_pandas(table.to_pandas(), npartitions=5)
    assert_same(fm.estimate(frame, "y", "id", weights="w", order=2), expected)


@pytest.mark.parametrize(
    ("name", "pattern"),
    [("time_yyyymm.csv", "%Y%m"), ("time_yyyyq.csv", "%Y%q"), ("time_yyyymmdd.csv", "%Y%m%d")],
)
def test_whole_numbers_that_look_like_dates(name, pattern, command):
    advice = f"time_format={pattern!r}"
    assert advice in fm.lags(case(name), "y", "id", "t")["notes"][0].as_py()
    assert advice in message(estimate(name, time="t"), "assumed")
    assert "assumed" not in codes(estimate(name, time="t", time_format=pattern))
    line = ["lags", case(name), "--y", "y", "--levels", "id", "--time", "t", "--strict"]
    status, out, _ = command(*line, "--time-format", pattern, "--format", "csv")
    assert (status, pairs(csv.read_csv(io.BytesIO(out.encode())))) == (0, REGULAR)


@pytest.mark.parametrize(
    ("name", "where", "expected"),
    [
        ("us_dates.csv", None, REGULAR),
        ("time_month_text.csv", None, REGULAR),
        ("time_quarter_text.csv", None, REGULAR),
        ("time_fractional_year.csv", None, REGULAR),
        ("period_months.parquet", None, REGULAR),
        ("period_years.parquet", None, REGULAR),
        ("time_dates_fiscal_year_ends.csv", None, REGULAR),
        ("time_dates_filter_closes_gap.csv", "year != 2002", {1: 36, 2: 24, 3: 24, 4: 24, 5: 12}),
    ],
)
def test_lags(name, where, expected):
    table = fm.lags(case(name), "y", "id", "t", where=where)
    assert pairs(table) == expected
    assert "assumed" not in json.dumps(table["notes"].to_pylist())


def test_periods_in_pandas():
    frame = pytest.importorskip("pandas").read_parquet(case("period_months.parquet"))
    assert pairs(fm.lags(frame, "y", "id", "t")) == REGULAR


def test_periods_in_polars_before_pandas_has_registered_their_type():
    pytest.importorskip("polars", "2.0")
    script = (
        "import sys, polars, fastmoments as fm; frame = polars.read_parquet(sys.argv[1]);"
        "print(fm.estimate(frame, 'y', 'id', order=2, where='t < 2003').n_obs)"
    )
    assert python("-c", script, case("period_years.parquet")).stdout.strip() == "36"


def test_annual_and_then_biennial_waves():
    found = pairs(fm.lags(case("time_dates_annual_then_biennial.csv"), "y", "id", "t"))
    assert (found[1], found[2]) == (24, 48)
