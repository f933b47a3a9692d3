"""Every plot draws each number that it is given, under its own name and on a useful scale."""

from datetime import date

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm

pytest.importorskip("matplotlib")


def read_off(figure):
    """What a reader finds: (outcome, panel, series in the legend, nearest tick) for each dot."""
    legend = figure.legends[0]
    names = {
        (str(handle.get_color()), handle.get_marker()): text.get_text()
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True)
    }
    found, outcome = {}, None
    for axes in figure.axes:
        outcome, ticks = axes.get_ylabel() or outcome, axes.get_xticks()
        for line in axes.lines:
            if line.get_marker() == "None" or not line.get_clip_on():  # A landmark, or a sign.
                continue
            series = names.get((str(line.get_color()), line.get_marker()), "")
            for x, y in line.get_xydata()[np.isfinite(line.get_ydata())]:
                tick = axes.get_xticklabels()[np.abs(ticks - x).argmin()].get_text()
                key = outcome, axes.get_title(), series, tick
                assert key not in found
                assert axes.get_ylim()[0] < y < axes.get_ylim()[1]
                found[key] = y
    return found


@pytest.fixture(scope="module")
def rows(wages):
    educ, year = wages["educ"].to_numpy(), wages["year"].to_numpy()
    wages = wages.append_column("school", [np.where(educ > 12, "college", "high")])
    return wages.append_column("day", [[date(y, 6, 30) for y in year]])


TIMED = {"time": "year", "each_time": True}
# The function, its keywords, the statistic, and how a tidy row names its series and its tick.
CASES = [
    (fm.estimate, {}, "mu2", "{level}", "{name}"),
    (fm.estimate, {"by": "school"}, "mu2", "{level}", "{name}, {school}"),
    (fm.estimate, {"by": "union"}, "mu2", "{level}, {name}", "{union}"),
    (
        fm.estimate,
        {"by": ["union", "school"]},
        "sd",
        "{level}, {name}, school = {school}",
        "{union}",
    ),
    (fm.estimate, {"y": ["lwage", "hours"]}, "mu2", "{level}", "{name}"),
    (fm.crossed, {"factors": ["nr", "year"]}, "mu2", "{level}", "{name}"),
    (fm.shocks, TIMED, "mu2", "{level}, {name}", "{year}"),
    (fm.shocks, TIMED | {"time": "day"}, "mu2", "{level}, {name}", "{day}"),
    (fm.shocks, TIMED | {"by": "school"}, "mu2", "{level}, {name}, school = {school}", "{year}"),
    (fm.lags, {"time": "year", "by": "school"}, "covariance", "{name}, school = {school}", "{lag}"),
    (fm.correlations, {"y": ["lwage", "hours"]}, "correlation", "lwage, hours, {level}", "{name}"),
]


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize(("function", "keywords", "statistic", "series", "tick"), CASES)
def test_each_number_is_drawn_under_its_own_name(
    rows, function, keywords, statistic, series, tick, as_table
):
    ids = {} if "factors" in keywords else {"levels": "nr"}
    given, expected = {}, {}
    for name, where in ("All", None), ("Later", "nr > 3000"):
        result = function(rows, **{"y": "lwage", **ids, **keywords}, where=where)
        table = result if isinstance(result, pa.Table) else result.to_arrow()
        given[name] = table if as_table else result
        for row in table.to_pylist():
            names = series.format(**row, name=name), tick.format(**row, name=name)
            if np.isfinite(row[statistic]):
                expected[row.get("y", "lwage and hours"), "It", *names] = row[statistic]
    figure = fm.plot_table(given, statistics=statistic, labels={statistic: "It"})
    assert read_off(figure) == expected


def test_one_result_names_its_levels_on_the_axis(wages):
    result = fm.estimate(wages, "lwage", "nr")
    found = read_off(result.plot())
    assert len(found) == 6
    assert found["lwage", "Kurtosis", "", "residual"] == result["residual"].kurtosis


def test_tables_that_were_joined_are_told_apart(wages):
    tables = [fm.estimate_table(wages, "lwage", "nr", weighting=w) for w in ("group", "anova")]
    ticks = {tick for *_, tick in read_off(fm.plot_table(pa.concat_tables(tables)))}
    assert ticks == {"group", "anova"}


def by_dose(doses, sds, groups):
    random, parts = np.random.default_rng(1), []
    for dose, sd, count in zip(doses, sds, groups, strict=True):
        ids = np.arange(4 * count) // 4
        y = 1000 + sd * (random.normal(size=count)[ids] + random.normal(size=len(ids)))
        parts.append(pa.table({"dose": [dose] * len(ids), "id": ids, "y": y}))
    return fm.estimate(pa.concat_tables(parts), "y", "id", by="dose", se=True, order=2)


def test_numeric_by_values_stand_at_their_distances():
    (axes,) = by_dose([1, 2, 10], [1, 1, 1], [50] * 3).plot(statistics="mu2").axes
    assert np.diff(axes.lines[0].get_xdata()) == pytest.approx([1, 8])


@pytest.mark.parametrize("statistic", ["mean", "mu2"])
def test_neither_a_wide_interval_nor_a_far_zero_flattens_a_panel(statistic):
    results = by_dose(range(6), [1, 1.02, 1.04, 1.06, 1.08, 1.1], [4000] * 5 + [4])
    (axes,) = results.plot(statistics=statistic).axes
    drawn = np.concatenate([line.get_ydata() for line in axes.lines[:2]])
    assert np.ptp(drawn) > 0.25 * np.ptp(axes.get_ylim())
