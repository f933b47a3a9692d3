"""Comparisons and times mean what their column holds, in every source and however it is cut."""

import datetime as dt
from collections import Counter
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from helpers import assert_same, message

UNITS = 40
MONTHS = [(2000, 10), (2000, 11), (2000, 12), (2001, 1), (2001, 3), (2001, 4)]
STEPS = [0, 1, 2, 3, 5, 6]  # One is missing.
GRADES = ["none", "low", "medium", "high", "skipped", "higher", "top"]
DAYS = [dt.date(year, month, 15) for year, month in MONTHS]


def panel(t, **others):
    """Wave after wave, so that the last value is met only in a late batch."""
    wave = np.repeat(np.arange(len(t)), UNITS)
    columns = {name: pa.array(values).take(wave) for name, values in {"t": t, **others}.items()}
    y = np.random.default_rng(0).normal(size=len(wave))
    return pa.table({"id": np.tile(np.arange(UNITS), len(t)), "y": y, **columns})


def ordered(steps, categories=GRADES):
    return pa.DictionaryArray.from_arrays(pa.array(steps, pa.int8()), categories, ordered=True)


def spelled(pattern, days=DAYS):
    return [day.strftime(pattern) for day in days]


def waves_kept(data, where, **keywords):
    return fm.estimate(data, "y", "id", order=2, where=where, **keywords).n_obs / UNITS


def assert_counts_as(data, steps=STEPS, time="t", **keywords):
    table = fm.lags(data, "y", "id", time, **keywords)
    expected = Counter(later - earlier for earlier, later in combinations(steps, 2))
    found = zip(table["lag"].to_pylist(), table["pairs"].to_pylist(), strict=True)
    assert dict(found) == {lag: UNITS * count for lag, count in expected.items()}
    changes = fm.lags(panel(steps), "y", "id", "t")["change_skewness"]  # Their sign has the order.
    assert table["change_skewness"].to_pylist() == pytest.approx(changes.to_pylist())
    return table["notes"][0].as_py() or ""


def waves_shown(data, time="t", **keywords):
    """The waves of `shocks` that have two before them and one after."""
    table = fm.shocks(data, "y", "id", time, each_time=True, order=2, **keywords).to_arrow()
    return table[time].unique().to_pylist()[-3:]


@pytest.fixture(
    params=[
        "arrow",
        "csv",
        "files",
        "parquet",
        "xlsx",
        "sav",
        "xpt",
        "pandas",
        "polars",
        "duckdb",
        "dask",
    ]
)
def source(request, tmp_path, small_blocks, serial_dask):
    """Makes a source of a table."""
    small_blocks()
    need, path = pytest.importorskip, tmp_path / f"a.{request.param}"

    def made(table):
        match request.param:
            case "csv":
                csv.write_csv(table, path)
            case "files":
                for start in range(0, len(table), UNITS):
                    pq.write_table(table.slice(start, UNITS), tmp_path / f"{start:03}.parquet")
                return tmp_path
            case "parquet":
                pq.write_table(table, path, row_group_size=50)
            case "xlsx":
                need("pandas"), need("openpyxl")
                table.to_pandas().to_excel(path, index=False)
            case "sav":
                need("pandas"), need("pyreadstat").write_sav(table.to_pandas(), str(path))
            case "xpt":
                need("pandas"), need("pyreadstat").write_xport(table.to_pandas(), str(path))
            case "pandas":
                return need("pandas") and table.to_pandas()
            case "polars":
                return need("polars").from_arrow(table).lazy()
            case "duckdb":
                return need("duckdb").from_arrow(table)
            case "dask":
                return need("dask.dataframe").from_pandas(table.to_pandas(), npartitions=6)
            case _:
                return table
        return path

    return made


def test_a_type_is_decided_from_all_of_a_source(source):
    late = ["01/02/2001", "02/02/2001", "01/03/2001", "03/03/2001", "01/04/2001", "13/04/2001"]
    data = source(
        panel(
            late,
            day=DAYS,
            month=spelled("%Y-%m"),
            part=[2000 + step / 4 for step in STEPS],
            home=["1", "NY", "NY", "CA", "TX", "NY"],
            work=["1", "NY", "CA", "CA", "NY", "TX"],
            member=["TRUE", "FALSE", "FALSE", "true", "False", "FALSE"],
        )
    )
    for where, expected in {
        "t < '2001-03-01'": 2,
        "t > day": 5,
        "home == work": 3,
        "not member": 4,
        "day >= 2001": 3,
        "month <= '2000Q4' or day == '2001-04'": 4,
    }.items():
        assert waves_kept(data, where) == expected, where
    for time in "day", "month", "part", "4*part":
        assert_counts_as(data, time=time)


def test_a_stray_word_among_dates_is_an_error_wherever_it_stands(source):
    data = source(panel([*spelled("%Y-%m-%d")[:-1], "unknown"]))
    with pytest.raises(fm.InputError, match=r"'unknown'.*na_values"):
        waves_kept(data, "t != '2000-11-15'")
    assert waves_kept(data, "t != '2000-11-15'", na_values="unknown") == 4


@pytest.mark.parametrize(
    ("t", "where", "expected"),
    [
        (DAYS, "t > '2000-12-15T00:00:00Z'", 3),
        (DAYS, "t <= '15 Dec 2000'", 3),
        (DAYS, "'2000/11/15' < t <= 'March 2001'", 3),
        (DAYS, "t in ('2000-10-15', '2001Q1')", 3),
        (DAYS, "t >= '13/12/2000'", 4),
        (DAYS, "t == '2001'", 3),
        (DAYS, "t >= 20010115", 3),
        (spelled("%Y-%m-%d"), "t != '2001'", 3),
        (spelled("%Y-%m-%dT23:30Z"), "t >= '2000-12-16T01:00+02:00'", 4),
        (spelled("%Y-%m-%dT23:30-05:00"), "t < '2000-12-16'", 3),
        (spelled("%m/%d/%Y 1:30 PM"), "t > '2000-12-15 13:00'", 4),
        (spelled("%d%b%Y"), "t > '2000-12-15'", 3),
        (spelled("%Y%m%d"), "t > '2000-12-15'", 3),
        (spelled("%Y-%m"), "t >= '2000-12-31'", 4),
        (["2009-10", "2010-11", "2011-12", "2012-13", "2013-14"], "t > '2010-11'", 3),
        (["9", "10", "11.0", "100"], "t >= '10'", 3),
        (["K", "1", "1.0", "2"], "t in ('1', 'K')", 3),
        (["7", "7", "007", "8"], "t == '7'", 2),
        ([str(2**60 + i) for i in range(4)], f"t > {2**60 + 1}", 2),
        ([1, 2, 2, 3], "t == '2.0'", 2),
        (np.float32([0.1, 0.1, 0.2]), "t <= '0.1'", 2),
        ([True, True, False], "t == 'TRUE'", 2),
        ([True, True, False], "t != false", 2),
        (ordered(STEPS), "t > 'medium'", 3),
        (ordered(STEPS), "'skipped' > t >= 'low'", 3),
    ],
)
def test_comparisons(t, where, expected):
    assert waves_kept(panel(t), where) == expected


@pytest.mark.parametrize(
    ("t", "where", "advice"),
    [
        (DAYS, "t > '1/2/2001'", "day or its month first"),
        (DAYS, "t > 'soon'", "cannot be compared with 'soon'"),
        (DAYS, "t > y", "date and number"),
        (DAYS, "t > 1/1/2001", "in quotes"),
        (spelled("%Y-%m-%d"), "t != '2001-02-30'", "cannot be compared"),
        (spelled("%Y-%m-%d"), "t > 'Jan'", "Only words go by the alphabet"),
        (["01/02/2001", "01/03/2001"], "t > '2001-01-01'", "'%d/%m/%Y' or '%m/%d/%Y'"),
        (["13/02/2001", "02/13/2001"], "t > '2001-01-01'", "in two ways"),
        (["1", "2", "many"], "t > '1'", "'many'"),
        ([1, 2], "t > '2001-01-01'", "cannot be compared"),
        (ordered(STEPS), "t > 'hihg'", "not among the ordered categories"),
    ],
)
def test_what_cannot_be_typed_is_an_error(t, where, advice):
    with pytest.raises(fm.InputError, match=advice):
        waves_kept(panel(t), where)


def test_guesses_about_text_are_noted():
    for t, where, guess in [
        (["C01", "C20", "D00"], "t < 'D'", "by the alphabet"),
        (["01", "02", "03"], "t != '1'", "leading zeros"),
        (spelled("%d-%b-%y"), "t > '2000-12-31'", "from 1969 to 2068"),
    ]:
        assert guess in message(fm.estimate(panel(t), "y", "id", where=where), "assumed")


def test_ordered_categories_of_each_library(tmp_path):
    table = panel(ordered(STEPS), u=ordered([2] * 6))
    pandas, polars = pytest.importorskip("pandas"), pytest.importorskip("polars")
    duckdb, words = (
        pytest.importorskip("duckdb"),
        panel([GRADES[s] for s in STEPS], u=["medium"] * 6),
    )
    enums = polars.from_arrow(words).cast({"t": polars.Enum(GRADES), "u": polars.Enum(GRADES)})
    enums.write_parquet(tmp_path / "polars.parquet")
    pq.write_table(table, tmp_path / "arrow.parquet")
    kind = f"enum{tuple(GRADES)}"
    query = duckdb.from_arrow(words).project(f"id, y, t::{kind} as t, u::{kind} as u")
    for data in table.to_pandas(), enums, query, *tmp_path.iterdir():
        assert waves_kept(data, "t > 'medium'") == waves_kept(data, "t > u") == 3
        assert_counts_as(data)
    shuffled = words.to_pandas().astype({"t": pandas.CategoricalDtype(GRADES, ordered=False)})
    assert "alphabet" in message(fm.estimate(shuffled, "y", "id", where="t > 'low'"), "assumed")


def test_files_must_agree_on_an_order(tmp_path):
    pq.write_table(panel(ordered([0, 1], ["low", "medium"])), tmp_path / "a.parquet")
    pq.write_table(panel(ordered([0, 1], ["medium", "high"])), tmp_path / "b.parquet")
    assert waves_kept(tmp_path, "t > 'low'") == 3
    summary = fm.summarize(tmp_path, "y", "id", where="t > 'low'")
    assert summary.estimate().n_obs == 3 * UNITS
    pq.write_table(panel(ordered([0, 1], ["high", "low"])), tmp_path / "c.parquet")
    with pytest.raises(fm.InputError, match="do not agree on one order"):
        waves_kept(tmp_path, "t > 'low'")


def test_a_stream_is_refused_only_if_it_would_have_to_be_read_again():
    table = panel(spelled("%d/%m/%Y"), month=spelled("%Y-%m"))
    with pytest.raises(fm.InputError, match="read only once"):
        fm.lags(table.to_reader(), "y", "id", "t")
    assert_counts_as(table.to_reader(), time_format="%d/%m/%Y")
    assert_counts_as(table.to_reader(), time="month")


def test_statas_dates_and_periods(tmp_path):
    pandas, _ = pytest.importorskip("pandas"), pytest.importorskip("pyreadstat")
    frame = panel(DAYS, month=DAYS, hired=[DAYS[2]] * 6).to_pandas()
    frame = frame.assign(**{name: pandas.to_datetime(frame[name]) for name in frame.columns[2:]})
    formats = {"t": "td", "month": "tm", "hired": "tc"}
    frame.to_stata(path := tmp_path / "a.dta", convert_dates=formats, write_index=False)
    for where in "t > hired", "month > hired", "month >= '2001m1'", "month > 2000", "month >= 492":
        assert waves_kept(path, where) == 3, where
    assert_counts_as(path, time="month")
    assert waves_shown(path, "month") == ["2000-12", "2001-01", "2001-03"]


def month_ends(step):
    firsts = np.datetime64("2000-01") + step * np.array(STEPS, "m8[M]")
    return firsts - np.timedelta64(1, "D")


@pytest.mark.parametrize(
    ("t", "pattern"),
    [
        *((spelled(usual), None) for usual in ("%d.%m.%Y", "%Y/%m/%d", "%b %d, %Y", "%d %B %Y")),
        *((spelled(usual), None) for usual in ("%b %Y", "%m/%Y", "%Ym%m", "%b-%y")),
        (["2000Q3", "2000-Q4", "2001q1", "Q2 2001", "4Q2001", "2002 Q1"], None),
        (month_ends(1), None),
        (month_ends(3), None),
        (np.minimum(month_ends(1), month_ends(1).astype("M8[M]") + np.timedelta64(29, "D")), None),
        ([round(2000 + (10 + step) / 12, 2) for step in STEPS], None),
        (np.float32([2000 + step / 12 for step in STEPS]), None),
        ([f"{2.5 * step}".replace(".", ",") for step in STEPS], None),
        (ordered(STEPS), None),
        ([float(text) for text in spelled("%Y%m")], "%Y%m"),
        ([f"{text}.0" for text in spelled("%Y%m")], "%Y%m"),
        ([int(text) for text in spelled("%m%Y")], "%m%Y"),
        (spelled("01/%m/%Y"), "%d/%m/%Y"),
        ([(day - dt.date(1899, 12, 30)).days for day in DAYS], "excel"),
    ],
)
def test_times(t, pattern):
    assert_counts_as(panel(t), time_format=pattern)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_months_are_those_of_the_times_own_zone(unit):
    pytest.importorskip("tzdata")
    midnights = pa.array(month_ends(1) + np.timedelta64(1, "D")).cast(pa.timestamp(unit))
    zoned = pa.compute.assume_timezone(midnights, "Europe/London")
    assert "is 1 month" in assert_counts_as(panel(zoned))


@pytest.mark.parametrize("frequency", ["Y", "Q-MAR", "M", "W", "D", "h"])
def test_stored_periods_keep_their_gaps(frequency, tmp_path):
    pandas = pytest.importorskip("pandas")
    periods = pandas.period_range("2000-10-01", periods=7, freq=frequency)[STEPS]
    frame = panel(STEPS).to_pandas().assign(t=periods.repeat(UNITS))
    frame.to_parquet(tmp_path / "a.parquet")
    for data in frame, tmp_path / "a.parquet":
        assert_counts_as(data)
        assert waves_kept(data, f"t > '{periods[2]}'") == 3
        shown = fm.effects(data, "y", "t", variances=[1, 1])["t"].to_pylist()
        assert shown == list(map(str, periods))


@pytest.mark.parametrize(
    ("t", "pattern"),
    [
        (DAYS, None),
        (spelled("%Y-%m"), None),
        ([f"{2000 + step // 4}Q{step % 4 + 1}" for step in STEPS], None),
        ([int(text) for text in spelled("%Y%m")], "%Y%m"),
        ([2000 + step / 4 for step in STEPS], None),
        (ordered(STEPS), None),
    ],
)
def test_waves_are_shown_as_they_were_given(t, pattern):
    assert waves_shown(panel(t), time_format=pattern) == pa.array(t).to_pylist()[2:5]


def test_other_dates_count_by_rank():
    days = [*DAYS[:-1], dt.date(2001, 4, 16)]
    assert "by their rank" in assert_counts_as(panel(days), range(6))


@pytest.mark.parametrize(
    ("t", "pattern", "advice"),
    [
        (spelled("01/%m/%Y"), None, "time_format"),
        (["2000Q1", "2000-06"], None, "mixes times"),
        (["2000", "2000-06"], None, "is '2000'"),
        ([2000.11, 2000.12, 2001.01, 2001.02], None, r"time='t\*100'"),
        ([0.1, 0.37, 0.52, 1.9], None, "not evenly spaced"),
        ([20003, 20004], "%Y%m", "'20003'.*'%Y%m'"),
        ([20004, 20005], "%Y%q", "'20005'"),
        (DAYS, "yyyymm", "has no year"),
    ],
)
def test_unclear_times_are_refused(t, pattern, advice):
    with pytest.raises(fm.InputError, match=advice):
        fm.lags(panel(t), "y", "id", "t", time_format=pattern)


def test_the_advice_on_times_works():
    dotted = panel([year + month / 100 for year, month in MONTHS])
    assert_counts_as(dotted, time="t*100", time_format="%Y%m")
    unclear = panel(spelled("01/%m/%Y"))
    assert waves_kept(unclear, "t >= '2001-01-01'", time_format="%d/%m/%Y") == 3
    digits = panel([int(text) for text in spelled("%Y%m")])
    assert waves_kept(digits, "t >= '2001'", time="t", time_format="%Y%m") == 3
    days = panel([36_814, 36_845, 36_875])
    assert "time_format='excel'" in fm.lags(days, "y", "id", "t")["notes"][0].as_py()


def test_a_term_as_the_time_of_a_file_with_covariates(tmp_path):
    year, month = zip(*MONTHS, strict=True)
    csv.write_csv(panel(STEPS, year=year, month=month), path := tmp_path / "a.csv")
    found, right = (
        fm.lags(path, "y", "id", t, covariates="month") for t in ("12*year + month", "t")
    )
    assert found["covariance"] == right["covariance"]


def test_an_interaction_of_any_columns():
    table = panel(["a:b", "a", "a", None, "c", "c"], u=["c", "b:c", "b:c", "d", "d", "e"])
    cells = table.append_column("cell", panel([1, 2, 2, None, 3, 4])["t"])
    expected = fm.estimate(cells, "y", "id", categorical="cell")
    for term in "t:u", "t ^ `u`", "u:t:(y < 100)":
        assert_same(fm.estimate(table, "y", "id", categorical=term), expected)
    for keywords in {"covariates": "t:u"}, {"categorical": "1 + y^id"}:
        with pytest.raises(fm.InputError, match="interaction"):
            fm.estimate(table, "y", "id", **keywords)


@pytest.mark.parametrize("levels", [None, "id", 3])
@pytest.mark.parametrize(
    ("formula", "call"),
    [
        ("y ~ x + (1|school)", "fm.estimate(data, 'y', ['school'], covariates=['x'])"),
        ("y~1+(1 | a/b)", "fm.estimate(data, 'y', ['a', 'b'])"),
        ("y ~ (1|a:b) + (1|a)", "fm.estimate(data, 'y', ['a', 'b'])"),
        ("y ~ C(t) + (1|a) + (1|b)", "fm.crossed(data, 'y', ['a', 'b'], categorical=['t'])"),
        ("y ~ a*b + I(a^2) + (1|g)", "covariates=['a', 'b', 'a*b', 'a^2']"),
    ],
)
def test_a_formula_gets_the_call_that_it_stands_for(formula, call, levels):
    with pytest.raises(fm.InputError) as error:
        fm.estimate(panel(STEPS), formula, levels)
    assert call in str(error.value)


def test_a_formula_on_the_command_line(command):
    status, _, error = command("estimate", "--example", "wages", "--y", "lwage ~ educ")
    assert status
    assert "--covariates" in error
    status, _, error = command("estimate", "a.csv", "--y", "y ~ x + (1|school)")
    assert '--levels "school"' in error


@pytest.mark.parametrize("term", ["i.t", "C(t)", "factor(t)", "as.factor(t)"])
def test_a_factor_gets_the_keyword_for_it(term):
    with pytest.raises(fm.InputError, match="categorical='t'"):
        fm.estimate(panel(STEPS), "y", "id", covariates=term)


def test_columns_named_like_formulas_or_truths_are_columns():
    table = panel(STEPS, **{"i.t": STEPS, "true": [1, 0, 1, 0, 1, 0]})
    table = table.rename_columns({"y": "ln_w~e"})
    assert fm.estimate(table, "ln_w~e", "id", covariates="i.t", where="t > true").n_obs == 5 * UNITS


def test_a_large_batch_is_filtered_as_numpy_does():
    rng, rows = np.random.default_rng(1), 2**17 + 77
    data = {
        "id": np.arange(rows) // 5,
        "y": rng.normal(size=rows),
        "age": rng.integers(0, 60, rows),
    }
    data["age"][1000:2000], data["age"][-3:] = 30, (30, 0, 30)
    kept = {name: column[data["age"] >= 25] for name, column in data.items()}
    assert_same(fm.estimate(data, "y", "id", where="age >= 25"), fm.estimate(kept, "y", "id"))
