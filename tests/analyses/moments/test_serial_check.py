"""The `serial_correlation` note. The accuracy benchmark measures its error rates."""

import re

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import fastmoments as fm
from helpers import assert_same, assert_same_table, shuffled
from naive import lags as naive_lags


def rows_of(sizes, autocorrelation, **keywords):
    return fm.simulate(sizes, autocorrelation=autocorrelation, **keywords).to_arrow()


def on_time(result):
    codes = ("serial_correlation", "time_not_checked", "serial_check_weak")
    return {note.code: note for note in result.notes if note.code in codes}


def moving_average(coefficients, groups=2000, waves=10, walk=0.0, absent=0.0, seed=0):
    rng = np.random.default_rng(seed)
    shocks = rng.exponential(size=(groups, waves + len(coefficients)))
    y = sum(c * shocks[:, i : i + waves] for i, c in enumerate([*coefficients[::-1], 1.0]))
    y = y + rng.normal(size=(groups, 1)) + walk * rng.normal(size=y.shape).cumsum(axis=1)
    group, time = np.indices(y.shape).reshape(2, -1)
    rows = pa.table({"group": group, "time": time, "y": y.ravel()})
    return rows.filter(rng.random(len(rows)) >= absent)


def checked(rows, **keywords):
    return on_time(fm.estimate(rows, "y", "group", time="time", order=2, **keywords))


def test_a_fading_shock_is_not_passed_off_as_an_effect():
    rows = rows_of([5000, 8], 0.7, variances=[0, 1])
    figures = checked(rows)["serial_correlation"].figures
    assert (figures["longest"], figures["pairs"]) == (7, 5000)
    assert figures["covariance"] == pytest.approx(0.7**7, abs=0.04)


@pytest.mark.parametrize("absent", [0.0, 0.2])
@pytest.mark.parametrize("coefficients", [[0.6], [-0.5], [0.8, 0.5], [0.0, 0.6], [1.0, 1.0, 1.0]])
def test_a_moving_average_levels_off_at_its_order(coefficients, absent):
    found = checked(moving_average(coefficients, absent=absent))["serial_correlation"]
    assert f"pass serial_lags={len(coefficients)} (--serial-lags)" in found.message
    assert len(found.message.split()) <= 60


@pytest.mark.parametrize("coefficients", [[], [0.5]])
def test_a_random_walk_calls_for_shocks(coefficients):
    found = checked(moving_average(coefficients, walk=0.3))["serial_correlation"]
    assert "run shocks" in found.message
    assert len(found.message.split()) <= 60


def test_wages_do_not_level_off(wages):
    result = fm.estimate(wages, "lwage", "nr", time="year", categorical="year")
    message = on_time(result)["serial_correlation"].message
    assert "do not level off (0.0807 at lag 7), so run shocks" in message
    assert "trend" not in message


def test_three_waves_are_too_few_to_name_a_remedy():
    assert "too few lags" in checked(moving_average([1.0], waves=3))["serial_correlation"].message


def test_with_serial_lags_the_check_looks_beyond_them():
    rows = moving_average([0.8, 0.8], absent=0.1)
    assert checked(rows, serial_lags=2) == {}
    found = checked(rows, serial_lags=1)["serial_correlation"]
    assert (found.figures["shortest"], found.figures["serial_lags"]) == (2, 2)

    group, time, y = (column.to_numpy() for column in rows.columns)
    halves, freedoms = [], []
    for unit in np.split(np.arange(len(y)), np.flatnonzero(np.diff(group)) + 1):
        far = np.subtract.outer(time[unit], time[unit]) > 1
        halves.append(np.mean(np.subtract.outer(y[unit], y[unit])[far] ** 2) / 2)
        freedoms.append(len(unit) - 1)
    assert found.figures["residual"] == pytest.approx(np.average(halves, weights=freedoms))


def test_a_check_without_power_says_so_and_passes_strict(command, tmp_path):
    few = moving_average([], groups=40, waves=5)
    assert 1 / 3 < checked(few)["serial_check_weak"].figures["detectable"] < 1
    assert checked(moving_average([], groups=500)) == {}
    two_waves = moving_average([1.0], waves=2)
    assert "had no power" in checked(two_waves)["serial_check_weak"].message
    csv.write_csv(two_waves, path := tmp_path / "two.csv")
    columns = "--y", "y", "--levels", "group", "--time", "time"
    status, output, _ = command("estimate", path, *columns, "--order", 2, "--strict")
    assert (status, "had no power" in output) == (0, True)


def test_the_detectable_correlation_mostly_shows_and_half_of_it_does_not():
    weak = (checked(moving_average([], 100, 4, seed=seed)) for seed in range(10))
    figures = [notes["serial_check_weak"].figures for notes in weak if "serial_check_weak" in notes]
    detectable = np.median([found["detectable"] for found in figures])

    def power(correlation):
        theta = (1 - np.sqrt(1 - 4 * correlation**2)) / (2 * correlation)
        notes = [checked(moving_average([theta], 100, 4, seed=seed)) for seed in range(30)]
        return np.mean(["serial_correlation" in found for found in notes])

    assert power(detectable / 2) < 0.5 < power(detectable)


@pytest.mark.parametrize(
    ("groups", "autocorrelation", "noted"),
    [(1000, 0.0, False), (1000, 0.3, True), (1000, -0.3, True), (20_000, 0.05, False)],
)
def test_the_note_needs_a_clear_and_material_difference(groups, autocorrelation, noted):
    result = fm.estimate(rows_of([groups, (4, 8)], autocorrelation), "y", "group", time="time")
    assert list(on_time(result)) == ["serial_correlation"] * noted


@pytest.mark.parametrize("weighted", [False, True])
def test_the_quoted_figures_match_their_definitions(weighted):
    rows = rows_of([4, 25, (1, 9)], 0.8, names=["firm", "worker"])
    firm, worker, time, y = (column.to_numpy() for column in rows.columns)
    w = 1.0 + weighted * firm**2

    def compared(kept):
        own = zip(((unit,) for unit in worker[kept]), time[kept], y[kept], w[kept], strict=True)
        half = naive_lags.statistics(naive_lags.pairs_by_lag(own)[1])[1] / 2
        units = [worker == unit for unit in np.unique(worker[kept])]
        squares = sum(w[u][0] * y[u].var() * u.sum() for u in units)
        return half, squares / sum(w[u][0] * (u.sum() - 1) for u in units)

    half, residual = compared(worker >= 0)
    several = np.flatnonzero(np.bincount(worker) > 1)
    se = naive_lags.jackknife([np.subtract(*compared(worker != left)) for left in several])
    assert residual - half > 3 * se
    rows = shuffled(rows.append_column("w", [w]))
    result = fm.estimate(rows, "y", ["firm", "worker"], time="time", weights="w")
    assert result["residual"].mu2 == pytest.approx(residual)
    found = on_time(result)["serial_correlation"]
    assert f"lag 1 is {half:.3g}, not the residual variance, {residual:.3g}." in found.message
    assert found.figures["se"] == pytest.approx(se)


def test_time_changes_no_estimate_even_where_it_is_missing():
    rows = shuffled(rows_of([30, (2, 5), (1, 6)], 0.0, names=["firm", "worker"]))
    gaps = pa.array(rows["time"].to_numpy(), mask=np.arange(len(rows)) % 4 == 0)
    rows = rows.set_column(2, "time", gaps)
    timed, plain = (
        fm.estimate(rows, "y", ["firm", "worker"], se=True, time=time) for time in ("time", None)
    )
    assert_same(timed, plain)


def test_time_changes_no_difference_between_by_groups_that_share_people(wages):
    timed, plain = (
        fm.estimate_table(wages, "lwage", "nr", by="union", compare="union", time=time)
        for time in ("year", None)
    )
    notes = ["notes", "note_codes", "has_doubt"]
    assert_same_table(timed.drop_columns(notes), plain.drop_columns(notes))


def test_each_by_group_is_checked_alone_and_a_hidden_one_not_at_all():
    parts = [rows_of([n, 6], rho) for n, rho in ((500, 0.0), (500, 0.6), (5, 0.6), (3, 0.6))]
    rows = pa.concat_tables(p.append_column("part", [[i] * len(p)]) for i, p in enumerate(parts))
    table = fm.estimate_table(rows, "y", "group", by="part", time="time", min_count=4, order=2)
    codes = [re.findall(r"(?m)^(\w+):", notes) for notes in table["notes"].to_pylist()[1::2]]
    assert codes == [[], ["serial_correlation"], ["time_not_checked"], ["suppressed"]]


def test_a_rare_short_lag_is_passed_over():
    rows = rows_of([500, 6], 0.6)
    times = rows["time"].to_numpy() * 2
    times[1] = 1
    result = fm.estimate(rows.set_column(1, "time", [times]), "y", "group", time="time")
    assert "change at lag 2 is" in on_time(result)["serial_correlation"].message


def test_long_series_are_paired_only_nearby():
    result = fm.estimate(rows_of([10, 5000], 0.5), "y", "group", time="time")
    assert on_time(result)["serial_correlation"].figures["longest"] == 64


def test_the_scale_of_time_is_noted_only_where_it_matters():
    def codes(coefficients, times, groups=2000):
        rows = moving_average(coefficients, groups)
        rows = rows.set_column(1, "time", pa.array(times).take(rows["time"]))
        return [note.code for note in fm.estimate(rows, "y", "group", time="time", order=2).notes]

    days = np.datetime64("2020-01-01") + (np.arange(10) ** 2).astype("m8[D]")
    assert codes([], days) == []
    assert codes([], days, groups=12) == ["serial_check_weak"]
    assert codes([0.7], days) == ["serial_correlation", "assumed"]
    assert codes([], [*range(201908, 201913), *range(202001, 202006)]) == ["assumed"]


def test_the_command_takes_time(command):
    status, output, _ = command("estimate", "--example", "wages", "--time", "year")
    assert (status, "serially correlated" in output) == (0, True)
