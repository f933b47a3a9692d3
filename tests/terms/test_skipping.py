"""A filter leaves unread what it is certain to exclude, and that changes no figure."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from fastmoments._data.sources import columnar
from helpers import assert_same, assert_same_table, codes, message
from input_helpers import need

DAYS, ROWS = 6, 60


def events():
    rng, day = np.random.default_rng(0), np.repeat(np.arange(DAYS), ROWS)
    dates = np.datetime64("2024-02-27") + day.astype("m8[D]")
    moments = dates + (np.arange(DAYS * ROWS) % ROWS * 24).astype("m8[m]")
    return pa.table(
        {
            "day": dates.astype(str),
            "n": day,
            "date": dates,
            "moment": moments.astype("M8[ms]"),
            "zoned": pa.array(moments.astype("M8[ns]"), pa.timestamp("ns", "+09:00")),
            "wait": (1000 * day).astype("m8[ms]"),
            "share": (day / 10).astype(np.float32),
            "region": rng.choice(["north", "south"], len(day)),
            "id": rng.integers(0, 6, len(day)),
            "x": rng.normal(size=len(day)),
            "y": rng.normal(size=len(day)),
        }
    )


EVENTS = events()


@pytest.fixture
def rows_read(monkeypatch):
    """How many rows of the outcome have been asked for."""
    counts, read = {}, columnar._row_groups

    def watched(path, metadata, names, wanted):
        counts.update({(path, i): metadata.row_group(i).num_rows for i in wanted if "y" in names})
        return read(path, metadata, names, wanted)

    monkeypatch.setattr(columnar, "_row_groups", watched)
    return counts.values()


def lake(folder, keys=("day", "n")):
    pq.write_to_dataset(EVENTS, folder, partition_cols=list(keys))
    return folder


def assert_as_from_memory(data, where, **keywords):
    found, right = (
        fm.estimate(d, "y", "id", where=where, order=2, **keywords) for d in (data, EVENTS)
    )
    for own, other in zip(found, right, strict=True) if "by" in keywords else [(found, right)]:
        assert_same(own, other)
        assert (own.n_filtered, codes(own)) == (other.n_filtered, codes(other))


@pytest.mark.parametrize(
    ("where", "days"),
    [
        ("day == '2024-02-29'", 1),
        ("day >= '2024-03'", 3),
        ("day in ('2024-02-27', '2024-03-01') and x > -1", 2),
        ("not n < 4 or day == '2024-02-27'", 3),
        ("n * 2 == 4", 1),
        ("n == 1 or x > 0", 6),
    ],
)
def test_folders(where, days, tmp_path, rows_read):
    assert_as_from_memory(lake(tmp_path), where)
    assert sum(rows_read) == days * ROWS


@pytest.mark.parametrize("keys", [("day",), ("day", "region")])
def test_each_by_group_keeps_its_count_of_filtered_rows(keys, tmp_path, rows_read):
    assert_as_from_memory(lake(tmp_path, keys), "day == '2024-02-29'", by="region")
    assert sum(rows_read) == ROWS


@pytest.mark.parametrize(
    ("where", "days"),
    [
        ("n == 2", 1),
        ("1 < n <= 3", 2),
        ("n in (1, 2) or n < 0", 2),
        ("n != 2", 6),
        ("not n >= 2", 6),
        ("share <= 0.1", 2),
        ("wait < 2", 6),
        ("date >= '2024-03'", 3),
        ("date == '2024-02-29'", 1),
        ("date <= '2024-02-29'", 3),
        ("moment >= '2024-02-29' and moment < '2024-03-01'", 1),
        ("moment <= '2024-02-28'", 2),
        ("moment > '2024-03-02 12:00'", 2),
        ("zoned >= '2024-03-02'", 3),
        ("day >= '2024-03-02'", 6),
    ],
)
def test_row_groups(where, days, tmp_path, rows_read):
    pq.write_table(EVENTS, path := tmp_path / "a.parquet", row_group_size=ROWS)
    assert_as_from_memory(path, where)
    assert sum(rows_read) == days * ROWS
    assert_as_from_memory(path, where, by="region", covariates="x")


def test_an_error_counts_the_rows_that_were_skipped(tmp_path):
    y = np.where(np.arange(len(EVENTS)) == 200, np.inf, EVENTS["y"])
    pq.write_table(EVENTS.set_column(10, "y", [y]), tmp_path / "a.parquet", row_group_size=ROWS)
    with pytest.raises(fm.InputError, match="row 201 "):
        fm.estimate(tmp_path, "y", "id", where="n >= 2")


def test_a_half_written_file_of_another_day(tmp_path):
    path = min(lake(tmp_path).rglob("*.parquet"))
    path.write_bytes(path.read_bytes()[:500])
    where = "day == '2024-03-01'"
    result = fm.estimate(tmp_path, "y + 0", "id", where=where, covariates="x")
    assert (result.n_obs, result.n_filtered) == (ROWS, 4 * ROWS)
    assert "could not be read" in message(result, "reading")
    assert "reading" in codes(fm.summarize(tmp_path, "y", "id", where=where).estimate())
    with pytest.raises(fm.InputError, match="Cannot read"):
        fm.estimate(tmp_path, "y", "id", where="day < '2024-03-01'")


def test_a_column_in_the_file_wins_over_its_folder(tmp_path, rows_read):
    for number, day in enumerate(EVENTS["day"].unique().to_pylist()):
        (folder := tmp_path / f"day={day}" / "region=west").mkdir(parents=True)
        pq.write_table(EVENTS.slice(number * ROWS, ROWS), folder / "a.parquet")
    assert_as_from_memory(tmp_path, "day == '2024-02-29'")
    assert sum(rows_read) == ROWS
    assert_as_from_memory(tmp_path, "region == 'north'")


def test_a_filter_that_excludes_every_file(tmp_path):
    for keywords in {}, {"covariates": "x"}:
        with pytest.raises(fm.InputError, match="None of the 360 rows"):
            fm.estimate(lake(tmp_path / str(len(keywords))), "y", "id", where="n > 9", **keywords)


def test_a_missing_value_is_still_refused_on_request(tmp_path):
    table = EVENTS.set_column(1, "n", [[None, *EVENTS["n"].to_pylist()[1:]]])
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=ROWS)
    with pytest.raises(fm.InputError, match="'n' is missing in row 1 "):
        fm.estimate(tmp_path, "y", "id", where="n > 2", missing="raise")


def test_periods_are_not_taken_for_their_stored_numbers(tmp_path):
    need("pandas")
    frame = EVENTS.to_pandas()
    frame["month"] = frame["moment"].dt.to_period("M")
    frame.to_parquet(path := tmp_path / "a.parquet", row_group_size=ROWS)
    assert fm.estimate(path, "y", "id", where="month >= 2024").n_obs == DAYS * ROWS
    by_month = fm.estimate(path, "y", "id", where="n in (2, 3)", by="month")
    assert [own.n_filtered for own in by_month] == [2 * ROWS, 2 * ROWS]


def test_a_delta_table(tmp_path, rows_read):
    need("deltalake").write_deltalake(
        tmp_path, EVENTS.drop_columns(["zoned", "wait"]), partition_by=["date"]
    )
    assert_as_from_memory(tmp_path, "date == '2024-02-29'")
    assert sum(rows_read) == ROWS


@pytest.mark.slow
def test_on_a_scheduler(tmp_path):
    options = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
    }
    with need("distributed").LocalCluster(n_workers=1, **options) as cluster:
        keywords = {"where": "day > '2024-03-01'", "by": "region", "covariates": "x"}
        found = fm.estimate_table(
            lake(tmp_path), "y", "id", scheduler=cluster.scheduler_address, **keywords
        )
    assert_same_table(found, fm.estimate_table(EVENTS, "y", "id", **keywords))
