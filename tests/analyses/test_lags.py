"""`lags` against its definition, on rows in any order and with gaps."""

import datetime
import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose
from pyarrow import csv

import fastmoments as fm
from fastmoments._analyses.lags import pairs
from fastmoments._inference.intervals import interval
from naive import lags as naive_lags

STATISTICS = ["covariance", "change_mu2", "change_skewness", "change_kurtosis"]
FIGURES = ["lag", "pairs", *STATISTICS, *(f"{name}_se" for name in STATISTICS)]
LEVELS = ["firm", "worker"]


def panel(firms=14, seed=0):
    """Shuffled rows with gaps. Workers' numbers recur in every firm."""
    rng = np.random.default_rng(seed)
    firm, worker, year = np.indices((firms, 4, 6)).reshape(3, -1)
    y = rng.normal(size=firms)[firm] + rng.exponential(size=len(firm)) + 0.2 * year
    columns = {
        "firm": firm,
        "worker": np.array(["a", "b", "c", "d"])[worker],
        "year": 1990 + np.array([0, 1, 2, 4, 5, 9])[year],
        "y": y,
        "z": pa.array(y**2, mask=rng.random(len(y)) < 0.2),
        "x": rng.normal(size=len(y)),
        "w": 1.0 + firm % 3,
        "half": worker % 2,
    }
    return pa.table(columns).take(rng.permutation(len(y))[: int(0.8 * len(y))])


def expected(table, y="y", levels=LEVELS, weights=None):
    rows = (row for row in table.to_pylist() if row[y] is not None)
    return naive_lags.lags(
        [(tuple(r[k] for k in levels), r["year"], r[y], r.get(weights, 1.0)) for r in rows], se=True
    )


def figures(table):
    return np.array([table[name].to_pylist() for name in FIGURES if name in table.schema.names]).T


def replaced(table, name, values):
    return table.set_column(table.column_names.index(name), name, pa.array(values))


ROWS = panel()


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("shift", [0.0, 1e6])
def test_figures_and_errors_match_the_definition(weights, shift):
    rows = replaced(ROWS, "y", ROWS["y"].to_numpy() + shift)
    found = fm.lags(rows, "y", LEVELS, "year", se=True, weights=weights)
    # Shifting by 1e6 costs about six digits.
    assert_allclose(figures(found), expected(ROWS, weights=weights), rtol=1e-7)
    assert found.column_names[: len(FIGURES) + 2] == ["y", *FIGURES, "notes"]


def test_blocks_batches_and_threads_change_nothing(small_blocks, monkeypatch):
    whole = fm.lags(ROWS, "y", LEVELS, "year", se=True)
    small_blocks()
    monkeypatch.setattr(pairs, "BLOCK_PAIRS", 50)
    one, two = (fm.lags(ROWS, "y", LEVELS, "year", se=True, threads=n) for n in (1, 2))
    assert one.equals(two)
    assert_allclose(figures(one), figures(whole), rtol=1e-10)


def test_by_groups_and_outcomes_are_separate_samples():
    found = fm.lags(ROWS, ["y", "z"], LEVELS, "year", by="half", se=True)
    for half in 0, 1:
        for y in "y", "z":
            own = found.filter((pc.field("half") == half) & (pc.field("y") == y))
            rows = ROWS.filter(pc.field("half") == half)
            assert_allclose(figures(own), expected(rows, y), rtol=1e-9)


def test_covariates_are_taken_out_after_the_filter():
    found = fm.lags(
        ROWS, "y", LEVELS, "year", se=True, covariates="x", categorical="year", where="x < 1"
    )
    rows = ROWS.filter(pc.field("x") < 1)
    x, y, year = (rows[name].to_numpy() for name in ("x", "y", "year"))
    design = np.column_stack([x, year[:, None] == np.unique(year)])
    rest = y - design @ np.linalg.lstsq(design, y, rcond=None)[0]
    assert_allclose(figures(found), expected(replaced(rows, "y", rest)), rtol=1e-8)
    assert "rows_filtered: " in found["notes"][0].as_py()


def test_wages_give_the_known_figures(wages):
    found = fm.lags(wages, "lwage", "nr", "year", categorical="year").to_pydict()
    assert found["pairs"] == [545 * (8 - lag) for lag in range(1, 8)]
    assert np.round(found["covariance"], 3)[[0, -1]].tolist() == [0.164, 0.081]
    assert np.round(np.divide(found["change_mu2"], 2), 3)[[0, -1]].tolist() == [0.098, 0.183]


@pytest.mark.parametrize("max_lag", [1, 2, 6, 100])
def test_max_lag_keeps_the_first_rows(max_lag):
    every = figures(fm.lags(ROWS, "y", LEVELS, "year", se=True))
    found = fm.lags(ROWS, "y", LEVELS, "year", max_lag, se=True)
    assert_allclose(figures(found), every[every[:, 0] <= max_lag], rtol=1e-12)


@pytest.mark.parametrize("spell", [lambda day: day, str])
def test_dates_count_by_rank(spell):
    years = ROWS["year"].to_numpy()
    dated = replaced(ROWS, "year", [spell(datetime.date(year, 3, year % 7 + 1)) for year in years])
    ranked = replaced(ROWS, "year", np.unique(years, return_inverse=True)[1])
    found = fm.lags(dated, "y", LEVELS, "year", se=True)
    assert_allclose(figures(found), expected(ranked), rtol=1e-9)
    assert "one of the 6 dates" in found["notes"][0].as_py()


def test_long_steps_are_counted_and_endless_lags_refused():
    seconds = (ROWS["year"].to_numpy() - 1995) * 10**15 + 7
    found = fm.lags(replaced(ROWS, "year", seconds), "y", LEVELS, "year", se=True)
    assert_allclose(figures(found)[:, 1:], expected(ROWS)[:, 1:], rtol=1e-9)
    assert found["lag"][0].as_py() == 10**15
    seconds[0] += 1
    with pytest.raises(fm.InputError, match="Set max_lag"):
        fm.lags(replaced(ROWS, "year", seconds), "y", LEVELS, "year")


def test_rows_without_a_time_an_id_or_a_weight_are_left_out():
    row = np.arange(len(ROWS))
    no_time, no_id, no_weight = row % 9 == 0, row % 9 == 1, ROWS["firm"].to_numpy() == 3
    rows = replaced(ROWS, "year", pa.array(ROWS["year"].to_numpy(), mask=no_time))
    rows = replaced(rows, "worker", pa.array(ROWS["worker"].to_numpy(), mask=no_id))
    rows = replaced(rows, "w", np.where(no_weight, 0, ROWS["w"]))
    found = fm.lags(rows, "y", LEVELS, "year", se=True, weights="w")
    kept = ROWS.filter(~(no_time | no_id | no_weight))
    assert_allclose(figures(found), expected(kept, weights="w"), rtol=1e-9)
    assert f"{(no_time & ~no_weight).sum()} without 'year'" in found["notes"][0].as_py()
    with pytest.raises(fm.InputError, match=r"'year'.* missing"):
        fm.lags(rows, "y", LEVELS, "year", missing="raise")


@pytest.mark.parametrize("function", [fm.lags, fm.estimate])
def test_two_rows_at_one_time_are_shown(function):
    rows = {"id": ["p", "q", "q", "p", "q"], "t": [1, 2, 3, 2, 2], "y": [1, 2, 3, 4, 5]}
    with pytest.raises(fm.InputError, match=r"2 rows have id = 'q', t = 2\. Remove"):
        function(rows, "y", "id", time="t")


def test_a_lag_with_one_pair_or_constant_changes_has_no_shape():
    rows = {"id": [1, 1, 1, 2, 2, 3, 3], "t": [0, 1, 5, 0, 1, 0, 1]}
    rows["y"] = [0.1, 0.4, 7, 1.1, 1.4, 2.3, 2.6]
    found = fm.lags(rows, "y", "id", "t", se=True).to_pydict()
    assert (found["lag"], found["pairs"]) == ([1, 4, 5], [3, 1, 1])
    assert_allclose(found["change_mu2"], 0, atol=1e-30)
    assert np.isnan([*found["change_kurtosis"], *found["covariance"][1:]]).all()


def test_a_by_group_without_pairs_says_so():
    rows = {"g": [0, 0, 0, 0, 1], "id": [1, 1, 2, 2, 3], "t": [0, 1, 0, 1, 0], "y": [1, 2, 4, 7, 9]}
    table = fm.lags(rows, "y", "id", "t", by="g", se=True)
    last = table.to_pylist()[-1]
    assert (last["g"], last["lag"], last["pairs"]) == (1, None, 0)
    assert last["notes"].startswith("not_identified: No 'id' unit has two rows")
    assert "Not identified" in fm.format_table(table)


@pytest.mark.parametrize(
    ("times", "keywords", "message"),
    [
        ([0, 1.5, 0, 1], {}, "is 1.5"),
        (["a", "b", "a", "b"], {}, "is 'a'"),
        ([None] * 4, {}, "There are no lags"),
        ([0, 5, 0, 5], {"max_lag": 2}, "at most 2 apart"),
        ([0, 1, 0, 1], {"max_lag": 0}, "max_lag=0"),
        ([-(2**63), 1, 0, 1], {}, "code for a missing value"),
        ([0, 1, 0, 1], {"time": None}, "time is needed"),
    ],
)
def test_bad_times_are_refused(times, keywords, message):
    rows = {"id": [1, 1, 2, 2], "t": times, "y": [1, 2, 4, 7]}
    with pytest.raises(fm.InputError, match=message):
        fm.lags(rows, "y", "id", **{"time": "t", **keywords})


def test_the_command_writes_each_format(command, tmp_path):
    csv.write_csv(ROWS, path := tmp_path / "rows.csv")
    line = ("lags", path, "--y", "y", "--levels", "firm,worker", "--time", "year", "--se")
    table = fm.lags(ROWS, "y", LEVELS, "year", se=True)
    (sample,) = json.loads(command(*line, "--format", "json")[1])
    assert_allclose(figures(pa.Table.from_pylist(sample["lags"])), figures(table), rtol=1e-12)
    assert command(*line, "--output", tmp_path / "lags.csv")[0] == 0
    assert_allclose(figures(csv.read_csv(tmp_path / "lags.csv")), figures(table), rtol=1e-12)
    for kind in "markdown", "latex":
        assert command(*line, "--format", kind)[1] == fm.format_table(table, kind)
    assert f"{table['covariance'][0].as_py():.4g}" in command(*line)[1]
    assert command(*line[:-3])[0] == 2


def test_tables_take_a_style_and_keep_text_as_text():
    rows = replaced(ROWS, "half", np.array(["$a_b", "c|d"])[ROWS["half"]])
    table = fm.lags(rows, "y", LEVELS, "year", 1, by="half")
    shown = fm.format_table(table, statistics="covariance", digits=1, labels={"lag": "Years"})
    head, _, _, last = (line.split() for line in shown.splitlines()[:4])
    assert head[1::2] == ["half", "Years", "Covariance"]
    assert last[1::2] == [r"c\|d", "1", f"{table['covariance'][1].as_py():.1f}"]
    assert r"\$a\_b" in fm.format_table(table, "latex")
    assert "c|d" not in fm.format_table(table[:1], "csv")
    with pytest.raises(fm.InputError, match="statistics has 'mu2'"):
        fm.format_table(table, statistics="mu2")
    with pytest.raises(fm.InputError, match="with its columns"):
        fm.format_table(table.drop_columns("pairs"))


def test_by_groups_keep_their_declared_order_and_show_their_labels(tmp_path):
    writer, pd = pytest.importorskip("pyreadstat"), pytest.importorskip("pandas")
    frame, path = ROWS.to_pandas(), str(tmp_path / "rows.dta")
    writer.write_dta(frame, path, variable_value_labels={"half": {0: "early", 1: "late"}})
    frame["band"] = pd.Categorical.from_codes(frame["half"], ["low", "high"])
    for function, more in (fm.lags, {"time": "year"}), (fm.effects, {"variances": [1, 1, 1]}):
        coded = function(path, "y", LEVELS, by="half", **more)
        assert pc.unique(coded["half"]).to_pylist() == [0, 1]
        assert "| late " in fm.format_table(coded[-1:])
        ordered = function(frame, "y", LEVELS, by="band", **more)
        assert pc.unique(ordered["band"]).to_pylist() == ["low", "high"]
        assert_allclose(ordered.column(4), coded.column(4), rtol=1e-12)


def test_the_plot_draws_each_statistic(wages):
    pytest.importorskip("matplotlib")
    table = fm.lags(wages, "lwage", "nr", "year", se=True)
    for axes, name in zip(fm.plot_table(table).axes, STATISTICS, strict=True):
        assert_allclose(axes.lines[0].get_xydata().T, [table["lag"], table[name]])
        (_, low), (_, high) = axes.collections[0].get_segments()[0]
        ends = interval(name, *(table[name + end][0].as_py() for end in ("", "_se", "_df")), 0.95)
        assert (low, high) == pytest.approx(np.clip(ends, *axes.get_ylim()))


def waves_with_gaps(persons=60, times=(0, 1, 2, 4, 7), absent=0.2):
    """Persons in families of two, whose values are in a matrix with NaN for gaps."""
    rng = np.random.default_rng(0)
    wide = rng.exponential(size=(persons, len(times))).cumsum(axis=1)
    wide[rng.random(wide.shape) < absent] = np.nan
    person, wave = np.nonzero(wide == wide)
    rows = {"y": wide[person, wave], "id": person, "t": np.take(times, wave) + 1990}
    return pa.table(rows | {"family": person // 2, "w": 1.0 + person // 2 % 3}), wide


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("times", "absent", "max_lag"),
    [((0, 1, 2, 4, 7), 0.2, None), ((0, 1, 2, 4, 7), 0.2, 3), (range(0, 60, 3), 0.85, 12)],
)
def test_each_time_gives_each_pair_of_waves(times, absent, max_lag, weights):
    rows, wide = waves_with_gaps(200, times, absent)
    results = fm.lags(rows, "y", "id", "t", max_lag, each_time=True, weights=weights)
    w, expected = 1.0 + np.arange(200) // 2 % 3 * bool(weights), []
    for later, time in enumerate(times):
        for earlier in range(later, -1, -1):
            both, lag = ~np.isnan(wide[:, earlier] + wide[:, later]), time - times[earlier]
            if both.any() and lag <= (max_lag or lag):
                pair = wide[both][:, [earlier, later]].T
                covariance = np.cov(pair, aweights=w[both])[0, 1] if both.sum() > 1 else np.nan
                change = np.cov(pair[1] - pair[0], aweights=w[both], ddof=0) if lag else np.nan
                expected.append([1990 + time, lag, both.sum(), covariance, change])
    table = results.to_arrow().select(["t", "lag", "pairs", "covariance", "change_mu2"])
    assert_allclose(np.array(table.columns, float).T, expected, 1e-9, 1e-12)
    assert results[1990][0]["covariance"] == pytest.approx(expected[0][3])


def test_each_time_shows_no_pair_of_waves_that_few_outermost_groups_have():
    rows, _ = waves_with_gaps(absent=0)
    late = pc.field("t") == 1997
    rows = rows.filter(~late | (pc.field("family") < 6))
    rows = rows.filter((pc.field("t") != 1990) | (pc.field("family") > 1))
    call = {"y": "y", "levels": ["family", "id"], "time": "t", "each_time": True}
    assert fm.lags(rows, **call, min_count=5).to_arrow().filter(late)["lag"].to_pylist() == [
        0,
        3,
        5,
        6,
    ]
    assert [note.code for note in fm.lags(rows, **call, min_count=7)[1997].notes] == ["suppressed"]


def test_each_time_refuses_too_many_pairs_of_waves():
    rows = {"y": np.arange(1000.0) ** 2, "id": np.arange(1000) // 5, "t": np.arange(1000)}
    with pytest.raises(fm.InputError, match=r"500,500 pairs.*max_lag"):
        fm.lags(rows, "y", "id", "t", each_time=True)
    assert len(fm.lags(rows, "y", "id", "t", 2, each_time=True)) == 1000
