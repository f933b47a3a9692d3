"""Rows reach their series by several ways. Each must give the lags of the definition."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from pyarrow import csv

import fastmoments as fm
from analyses.test_lags import LEVELS, expected, figures, panel, replaced
from fastmoments._analyses.lags import census, pairs
from fastmoments._data.grouping import series
from fastmoments._engines import timed
from fastmoments._engines.parts import opened
from fastmoments._engines.shards import OneShard
from fastmoments._options.model import Model
from fastmoments._options.reading import Reading
from helpers import assert_same_table, shuffled

ROWS = panel(firms=24)
ORDERS = {
    "sorted": ["firm", "worker", "year"],
    "latest first": ["firm", "worker", ("year", "descending")],
    "firms together": ["firm", "year"],
    "by wave": ["year", "firm", "worker"],
    "shuffled": ["x"],
}


def ordered(rows, order):
    keys = [(key, "ascending") if isinstance(key, str) else key for key in ORDERS[order]]
    return rows.sort_by(keys).combine_chunks()


@pytest.fixture(autouse=True)
def _small(small_blocks, monkeypatch):
    small_blocks()
    monkeypatch.setattr(timed, "HELD_ROWS", 150)
    monkeypatch.setattr(series, "SWEEP_ROWS", 40)
    monkeypatch.setattr(census, "FIRST_ROWS", 30)
    monkeypatch.setattr(census, "BLOCK_ROWS", 60)
    monkeypatch.setattr(pairs, "BLOCK_PAIRS", 300)


@pytest.fixture
def stored(tmp_path):
    def write(rows):
        pq.write_table(rows, path := tmp_path / "rows.parquet", row_group_size=70)
        return path

    return write


def shards_of(data, levels=LEVELS):
    model = Model.of("y", levels, time="year")
    with opened(data, model, Reading()) as parts:
        shards, _ = parts.shards(model, None)
        return shards, shards.map(lambda shard, *_: shard, None)


@pytest.mark.parametrize("source", ["table", "file", "stream"])
@pytest.mark.parametrize("order", ORDERS)
def test_any_order_and_source_match_the_definition(order, source, stored):
    rows = ordered(ROWS, order)
    given = {"table": lambda: rows, "file": lambda: stored(rows), "stream": rows.to_reader}[source]
    one, two = (
        fm.lags(given(), ["y", "z"], LEVELS, "year", se=True, weights="w", threads=threads)
        for threads in (1, 2)
    )
    assert one.equals(two)
    wanted = [expected(ROWS, y, weights="w") for y in "yz"]
    assert_allclose(figures(one), np.vstack(wanted), rtol=1e-9)


@pytest.mark.parametrize("order", ["sorted", "by wave"])
def test_a_file_gives_the_study_of_its_table(order, stored):
    options = {"by": "half", "compare": "half", "covariates": "x", "where": "firm != 4", "se": True}
    found = fm.estimate_table(stored(ordered(ROWS, order)), "y", LEVELS, time="year", **options)
    untimed = fm.estimate_table(ROWS, "y", LEVELS, **options)
    notes = ["notes", "note_codes", "has_doubt"]
    assert_same_table(found.drop_columns(notes), untimed.drop_columns(notes))


def test_sorted_rows_are_not_copied():
    rows = ordered(ROWS, "sorted")
    _, (shard,) = shards_of(rows)
    assert np.shares_memory(shard.series[0].y, rows["y"].to_numpy())
    assert np.shares_memory(shard.series[0].times, rows["year"].to_numpy())


@pytest.mark.parametrize(("order", "held"), [("firms together", False), ("by wave", True)])
def test_only_a_file_that_keeps_groups_together_is_let_go(order, held, stored):
    shards, found = shards_of(stored(ordered(ROWS, order)))
    assert isinstance(shards, OneShard) == held
    sizes = [len(shard.series[0].y) for shard in found]
    assert sum(sizes) == len(ROWS)
    assert held or max(sizes) <= 97 + 24  # A batch and a firm.


def test_a_group_that_comes_back_in_the_last_row_is_whole(stored):
    rows = ordered(ROWS, "sorted")
    found = fm.lags(stored(pa.concat_tables([rows[1:], rows[:1]])), "y", LEVELS, "year", se=True)
    assert_allclose(figures(found), expected(ROWS), rtol=1e-9)


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_groups_may_be_longer_than_a_batch(order, stored):
    firm, year = np.indices((3, 250)).reshape(2, -1)
    y, x = np.random.default_rng(0).normal(size=(2, len(firm)))
    rows = pa.table({"firm": firm, "worker": firm, "year": year, "y": y, "x": x})
    found = fm.lags(stored(ordered(rows, order)), "y", "firm", "year", max_lag=3)
    y = y.reshape(3, -1)
    assert_allclose(found["change_mu2"], [np.var(y[:, h:] - y[:, :-h]) for h in (1, 2, 3)])


def test_times_with_wide_gaps_match_the_definition():
    rows = replaced(ROWS, "year", (ROWS["year"].to_numpy() - 1990) ** 3)
    assert_allclose(figures(fm.lags(rows, "y", LEVELS, "year", se=True)), expected(rows), rtol=1e-9)


def test_a_lag_that_only_the_last_group_has_is_found(monkeypatch):
    monkeypatch.setattr(census, "FIRST_ROWS", 300)
    group, time = np.indices((200, 3)).reshape(2, -1)
    time = 2 * time + (np.arange(600) == 598)
    found = fm.lags({"g": group, "t": time, "y": np.sin(np.arange(600))}, "y", "g", "t")
    assert found.select(["lag", "pairs"]).to_pydict() == {
        "lag": [1, 2, 3, 4],
        "pairs": [1, 398, 1, 200],
    }


@pytest.mark.parametrize("order", ["sorted", "by wave"])
def test_errors_are_found_in_late_batches(order, stored):
    rows = ordered(ROWS, order)
    last = rows.to_pylist()[-1]
    place = f"3 rows have firm = {last['firm']}, worker = '{last['worker']}', year = {last['year']}"
    with pytest.raises(fm.InputError, match=place):
        fm.lags(stored(pa.concat_tables([rows, rows[-1:], rows[-1:]])), "y", LEVELS, "year")
    infinite = replaced(rows, "y", np.where(np.arange(len(rows)) == 399, np.inf, rows["y"]))
    with pytest.raises(fm.InputError, match="row 400"):
        fm.lags(stored(infinite), "y", LEVELS, "year")


def test_a_file_that_changes_between_visits_is_refused(stored):
    rows, model = ordered(ROWS, "sorted"), Model.of("y", LEVELS, time="year")
    with opened(stored(rows), model, Reading()) as parts:
        shards, _ = parts.shards(model, None)
        stored(rows[:-5])
        with pytest.raises(fm.InputError, match=r"changed|replaced"):
            shards.map(lambda *_: None, None)


def test_ids_that_look_alike_are_noticed_across_shards(tmp_path):
    rows = ordered(ROWS, "sorted")
    names = np.array([f"f{firm}" for firm in range(23)] + ["F0"])
    rows = rows.append_column("row", [np.arange(len(rows))])
    csv.write_csv(replaced(rows, "firm", names[rows["firm"]]), path := tmp_path / "rows.csv")
    notes = [
        [n.message for n in fm.estimate(path, "y", "firm", time=t).notes if n.code == "assumed"]
        for t in (None, "row")
    ]
    assert notes[0] == notes[1] != []


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_weights_that_differ_by_rounding_split_no_series(order):
    rows = ordered(ROWS, order)
    rounded = rows["w"].to_numpy() * (1 + 2e-16 * (rows["year"].to_numpy() % 2))
    rows = replaced(rows, "w", rounded)
    found = fm.lags(rows, "y", LEVELS, "year", se=True, weights="w")
    assert_allclose(figures(found), expected(ROWS, weights="w"), rtol=1e-9)
    assert_same_table(
        *(fm.estimate_table(t, "y", LEVELS, weights="w") for t in (rows, shuffled(ROWS)))
    )


@pytest.mark.parametrize("dated", [False, True])
def test_shocks_and_serial_lags_are_the_same_from_shards(dated, stored):
    rows = fm.simulate([60, (6, 9)], autocorrelation=0.3).to_arrow()
    if dated:
        months = np.datetime64("2020-01") + 3 * rows["time"].to_numpy().astype("m8[M]")
        rows = replaced(rows, "time", months.astype("M8[D]"))
    for function, q in (fm.shocks, 0), (fm.estimate, 1):
        options = {"time": "time", "serial_lags": q, "order": 2, "se": True}
        found = (function(data, "y", "group", **options) for data in (stored(rows), rows))
        assert_same_table(*(result.to_arrow() for result in found))


@pytest.mark.parametrize("order", ["by wave", "shuffled"])
def test_dense_ids_may_be_joined_by_far_and_missing_ones(order):
    rows = ordered(ROWS, order)
    letters = np.unique(rows["worker"], return_inverse=True)[1]
    person, row = 4 * rows["firm"].to_numpy() + letters, np.arange(len(rows))
    person = np.where((row > 250) & (person % 5 == 0), (person - 50) * 2**56 + 1000, person)
    rows = replaced(rows, "firm", pa.array(person, mask=row == 390))
    found = fm.lags(rows, "y", "firm", "year", se=True)
    assert_allclose(figures(found), expected(rows.filter(row != 390), levels=["firm"]), rtol=1e-9)
