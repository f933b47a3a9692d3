"""What a source declares about its times wins, and a guess comes with a note."""

import datetime as dt
import json
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from input_helpers import CASES, assumed, need
from terms.test_column_types import (  # noqa: F401
    DAYS,
    STEPS,
    UNITS,
    assert_counts_as,
    ordered,
    panel,
    source,
    spelled,
    waves_kept,
    waves_shown,
)

EXTRAS = {".dta": "pyreadstat", ".xpt": "pyreadstat", ".xlsx": "openpyxl"}


def case(name):
    if extra := EXTRAS.get((path := CASES / name).suffix):
        need(extra)
    return path


def shocks(data, time="when", **keywords):
    result = fm.shocks(data, "y", "id", time, order=2, **keywords)
    return result.levels[0].mu2, assumed(result)


def kept(name, where, **keywords):
    return fm.estimate(case(name), "y", "id", order=2, where=where, **keywords)


@pytest.mark.parametrize(
    ("name", "pattern", "permanent"),
    [
        ("years_95_to_04.csv", "%y", 1.263),
        ("dates_64_to_73.csv", "%d/%m/%y", 1.263),
        ("ordered_months.parquet", None, 1.263),
        ("wave_labels.csv", None, 1.428),
        ("weeks_with_gap.csv", "%G-W%V", 0.840),
        ("school_years.csv", None, 1.263),
        ("school_years_six_digits.csv", "%Y%y", 1.263),
        ("sas_dtmonyy.xpt", None, 1.263),
    ],
)
def test_reported_times_count_as_the_right_ones(name, pattern, permanent):
    found, doubts = shocks(case(name), time_format=pattern)
    assert (round(found, 3), doubts) == (permanent, "")
    assert found == pytest.approx(shocks(case(name), "t")[0], rel=1e-12)


@pytest.mark.parametrize(
    ("name", "pattern"), [("years_95_to_04.csv", "%y"), ("school_years_six_digits.csv", "%Y%y")]
)
def test_reported_numbers_name_their_format(name, pattern):
    assert f"time_format={pattern!r}" in shocks(case(name))[1]


@pytest.mark.parametrize(
    ("name", "where", "rows"),
    [
        ("ordered_months.parquet", "when >= 11", 320),
        ("ordered_months.parquet", "2 > when", 200),
        ("int96.parquet", "when > '2020-06-01'", 160),
        ("stata_weeks.dta", "when >= '2000-01-01'", 200),
        ("stata_weeks.dta", "when < '2000'", 200),
        ("hourly.csv", "ts < '2021-03-20'", 48),
    ],
)
def test_reported_filters(name, where, rows):
    result = kept(name, where)
    assert (result.n_obs, assumed(result)) == (rows, "")


def test_a_day_means_its_midnight():
    result = kept("hourly.csv", "ts <= '2021-03-20'")
    assert (result.n_obs, "midnight" in assumed(result)) == (49, True)
    assert not assumed(kept("hourly.csv", "ts <= '2021-03-20 00:00'"))


def test_a_bare_number_beside_statas_weeks_is_a_week():
    result = kept("stata_weeks.dta", "when >= 2080")
    assert (result.n_obs, "count of weeks" in assumed(result)) == (200, True)


def test_a_workbook_that_counts_from_1904(tmp_path):
    keywords = {"time": "when", "time_format": "excel"}
    assert kept("epoch_1904.xlsx", "when >= '2015-01-01'", **keywords).n_obs == 200
    book = need("openpyxl").Workbook()
    for row in ["id", "y", "when"], [99, 1.0, 42_005]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(fm.InputError, match="from 1900 in one workbook"):
        fm.lags([tmp_path / "a.xlsx", CASES / "epoch_1904.xlsx"], "y", "id", **keywords)


def years_from(first):
    return [dt.date(first + step, 6, 30) for step in STEPS]


@pytest.mark.parametrize("first", [1965, 1997])
@pytest.mark.parametrize("pattern", ["%y", "%d/%m/%y", "%b-%y", "%y%m", "FY%y"])
def test_two_digit_years_wrap_no_century(first, pattern):
    table = panel(spelled(pattern, years_from(first)))
    assert "two digits" not in assert_counts_as(table, time_format=pattern)
    where = f"t >= '{first + 3}-01-01'"
    result = fm.estimate(table, "y", "id", where=where, time="t", time_format=pattern)
    assert (result.n_obs, "two digits" in assumed(result)) == (3 * UNITS, True)


def test_two_digit_years_in_every_source(source):  # noqa: F811
    data = source(panel(spelled("%d/%m/%y", years_from(1965))))
    assert "two digits" in assert_counts_as(data)
    assert waves_kept(data, "t > '30/06/67'") == 3


@pytest.mark.parametrize("pattern", ["%y", "%y%m", "%y%m%d"])
def test_integers_that_wrap_a_century_get_a_note(pattern):
    table = panel(list(map(int, spelled(pattern, years_from(1997)))))
    assert f"time_format={pattern!r}" in assumed(fm.estimate(table, "y", "id", time="t"))
    assert_counts_as(table, time_format=pattern)


def test_two_digit_years_that_could_start_anywhere_keep_their_note():
    censuses = panel([f"{year:02}" for year in range(0, 100, 10)])
    assert "two digits" in assumed(fm.estimate(censuses, "y", "id", time="t", time_format="%y"))


def test_a_hundred_waves_wrap_nothing():
    assert "time_format" not in assumed(fm.estimate(panel(range(100)), "y", "id", time="t"))


def test_a_stream_keeps_its_guesses_and_says_so():
    stream = panel(spelled("%y", years_from(1997))).to_reader()
    assert "from 1969 to 2068" in assert_counts_as(stream, time_format="%y")
    stream = panel(ordered(STEPS, list("0123456"))).to_reader()
    assert "read only once" in assert_counts_as(stream)


LABELS = {
    "waves": [f"wave{7 + step}" for step in STEPS],
    "events": [f"visit_{8 + step}_arm_1" for step in STEPS],
    "signed": [f"day {step - 3}" for step in STEPS],
    "school years": [f"{2009 + step}-{10 + step}" for step in STEPS],
    "like months": [f"{2002 + step}/{3 + step:02}" for step in STEPS],
    "fiscal years": [f"FY {1996 + step}-{(97 + step) % 100:02}" for step in STEPS],
    "long years": [f"{2009 + step}-{2010 + step}" for step in STEPS],
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_count_by_their_number(kind):
    assert "difference of 1" in assert_counts_as(panel(LABELS[kind]))
    assert waves_shown(panel(LABELS[kind])) == LABELS[kind][2:5]


def test_labels_in_every_source(source):  # noqa: F811
    data = source(panel(LABELS["waves"]))
    assert_counts_as(data)
    assert waves_kept(data, "t >= 'wave9'", time="t") == 4


def test_labels_that_are_unclear():
    with pytest.raises(fm.InputError, match="time_format"):
        fm.lags(panel(["pre1", "pre2", "post1"]), "y", "id", "t")
    wrapped = panel(spelled("FY%y", years_from(1997)))
    assert "write the years in full" in assumed(fm.estimate(wrapped, "y", "id", time="t"))


@pytest.mark.parametrize("labels", [[9, 10, 11, 12, 1, 2, 3], list("6543210")], ids=str)
def test_ordered_numbers_keep_their_order(labels):
    table = panel(ordered(STEPS, labels))
    assert_counts_as(table)
    assert waves_kept(table, f"t >= {labels[2]}") == waves_kept(table, f"t > '{labels[1]}'") == 4
    assert waves_kept(table, f"t in ({labels[0]}, {labels[6]})") == 2
    with pytest.raises(fm.InputError, match="not among the ordered categories"):
        waves_kept(table, "t > 7")


def test_ordered_numbers_that_rise_keep_their_gaps():
    table = panel(ordered(range(6), [str(2000 + step) for step in STEPS]))
    assert_counts_as(table)
    assert waves_kept(table, "t > 2003.5") == 2


def test_an_order_that_parquet_has_lost_is_a_doubt(tmp_path):
    pq.write_table(panel(ordered(STEPS, [9, 10, 11, 12, 1, 2, 3])), tmp_path / "a.parquet")
    for keywords in {"time": "t"}, {"where": "t > 2"}:
        assert "was not saved" in assumed(fm.estimate(tmp_path, "y", "id", **keywords))


def test_an_alphabetical_order_is_a_doubt():
    table = csv.read_csv(CASES / "wave_labels.csv")
    for column, permanent in ("when", 0.995), ("t", 1.428):  # Plain numbers go by value instead.
        text = table[column].cast(pa.string()).to_pylist()
        labels = sorted(set(text))
        data = table.append_column("c", ordered(list(map(labels.index, text)), labels))
        found, doubts = shocks(data, "c")
        assert (round(found, 3), "looks alphabetical" in doubts) == (permanent, True)
        assert "alphabetical" in assumed(fm.estimate(data, "y", "id", where=f"c > '{labels[1]}'"))


@pytest.mark.parametrize("weeks", [1, 2])
def test_dates_whole_weeks_apart_keep_their_gaps(weeks):
    table = panel(STEPS)
    days = 7 * weeks * table["t"].to_numpy() + table["id"].to_numpy() % 5  # Each has its weekday.
    table = table.set_column(2, "t", [np.datetime64("2020-12-14") + days.astype("m8[D]")])
    assert f"is {weeks} week" in assert_counts_as(table)


def test_dates_that_count_by_rank_say_whether_gaps_close():
    mondays = [dt.date(2024, month, day) for month, day in enumerate([1, 5, 4, 1, 6, 3], 1)]
    assert "gaps are closed" in assert_counts_as(panel(mondays), range(6))
    days = [dt.date(2024, 1, day) for day in range(1, 7)]
    assert "gaps are closed" not in assert_counts_as(panel(days), range(6))


@pytest.mark.parametrize("year", [2000, 2040, 9000])
@pytest.mark.parametrize("pattern", [None, "%d.%m.%Y %H:%M %z"])
def test_months_are_those_on_the_clock(year, pattern):
    zone = "Europe/London"
    need("tzdata")
    midnights = [dt.datetime(year, 2 + step, 1, tzinfo=ZoneInfo(zone)) for step in STEPS]
    text = spelled(pattern, midnights) if pattern else list(map(str, midnights))
    for times in text, pa.array(midnights, pa.timestamp("s", zone)):
        assert "is 1 month" in assert_counts_as(panel(times), time_format=pattern)
        assert waves_kept(panel(times), f"t >= '{year}-05-01'", time_format=pattern) == 3


def test_the_hour_that_clocks_repeat_stays_two_hours():
    hours = ["00:30+01:00", "01:30+01:00", "01:30+00:00", "02:30+00:00"]
    assert_counts_as(panel([f"2021-10-31T{hour}" for hour in hours]), range(4))


def test_a_format_without_padding():
    text = [f"{day.day}/{day.month}/{day.year}" for day in DAYS]
    result = fm.estimate(panel(text), "y", "id", where="t < '2000-12-16'", time_format="%-d/%-m/%Y")
    assert result.n_obs == 3 * UNITS
    assert_counts_as(panel(text), time_format="%-d/%-m/%Y")


@pytest.mark.parametrize(
    ("display", "unit"),
    [
        *((name, 1) for name in ("DTYEAR4.", "E8601DZ20.", "B8601DZ", "NLDATM19.", "datetime20.")),
        *((name, 86_400) for name in ("EURDFDD10.", "NLDATEYM", "date9.", "MONNAME3.", "YYQC6.")),
    ],
)
def test_sas_formats(display, unit, tmp_path):
    need("pandas")
    days = [*DAYS, dt.date(9999, 12, 31)]
    frame = panel([(day - dt.date(1960, 1, 1)).days * 86_400 / unit for day in days]).to_pandas()
    need("pyreadstat").write_xport(
        frame, path := tmp_path / "a.xpt", variable_format={"t": display}
    )
    assert waves_kept(path, "t >= '2001-01-01'") == 4
    assert_counts_as(path, where="t < '9999-12-31'")


def test_a_time_too_large_for_a_signed_integer():
    with pytest.raises(fm.InputError, match=f"is '{2**63}' in row 41"):
        fm.lags(panel(pa.array([1, 2**63], pa.uint64())), "y", "id", "t")


def test_a_footer_is_no_time(command):
    line = ["--y", "Index (units) [XX.IDX]", "--levels", "Country Code", "--na-values", ".."]
    for time in "Time", "Time Code":
        _, out, _ = command(
            "shocks", CASES / "databank.csv", *line, "--time", time, "--format", "json"
        )
        assert [round(level["mu2"], 3) for level in json.loads(out)["levels"]] == [0.959, 0.944]
