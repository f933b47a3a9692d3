"""`shocks`, and `estimate` with `serial_lags`, against their definitions."""

import datetime
import json
import pickle
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from helpers import DATA, MOMENTS, codes, errors, figures, message, shuffled
from naive import time as naive_time
from panels import with_dropout

GOLDEN = [
    pytest.param(panel, case, id=f"{panel['name']}, {case['call']}, {case['options']}")
    for panel in json.loads((DATA / "golden_time_crossed.json").read_text())
    for case in panel["cases"]
    if case["call"] != "crossed"
]
UNEVEN = [1, 2, 3, 5, 7, 8, 10, 12, 13]
WALK = {"variances": [1, 0.5], "random_walk": 0.25}


def by_time(results):
    """With `each_time`: by shock and time, the moments and the count."""
    table = results.to_arrow()
    time = table.column_names[0]
    return {
        (row["level"], row[time]): [row[name] for name in (*MOMENTS, "count")]
        for row in table.to_pylist()
        if row["count"]
    }


def all_shocks(*arguments, **keywords):
    found = by_time(fm.shocks(*arguments, each_time=True, **keywords))
    for level in fm.shocks(*arguments, **keywords):
        found[level.name, "pooled"] = [getattr(level, name) for name in (*MOMENTS, "count")]
    return found


@pytest.mark.parametrize(("panel", "case"), GOLDEN)
def test_golden_values(panel, case):
    rows = dict(zip(panel["columns"], np.array(panel["rows"]).T, strict=True))
    expected = case["expected"]
    if case["call"] == "estimate":
        result = fm.estimate(rows, "y", "id", time="t", **case["options"])
        assert_allclose(figures(result, expected).T, np.array([*expected.values()], float), 1e-9)
        return
    found = all_shocks(rows, "y", "id", "t", **case["options"])
    found = {(shock, str(time)): values for (shock, time), values in found.items()}
    assert set(found) == {(shock, time) for shock in expected for time in expected[shock]}
    for (shock, time), values in found.items():
        wanted = [expected[shock][time].get(name) for name in (*MOMENTS, "count")]
        assert_allclose(np.array(values, float), np.array(wanted, float), 1e-9, 1e-10)


def random_panel(rng, sizes, times=UNEVEN, absent=0.1):
    if not sizes:
        level = rng.exponential(3)
        return {t: level + rng.exponential(2) + t * t for t in times if rng.random() > absent}
    return [random_panel(rng, sizes[1:], times, absent) for _ in range(rng.choice(sizes[0]))]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("sizes", "lags", "order", "step"),
    [([[7]], 0, 4, 1), ([[4], [1, 2]], 1, 3, 1), ([[6]], 2, 2, 10**6)],
)
def test_shocks_equal_the_definition(sizes, lags, order, step, weighted):
    rng = np.random.default_rng(lags)
    panel = random_panel(rng, sizes, absent=0.05)
    for person in naive_time.persons_in(panel):
        person.update({t * step - 5: person.pop(t) for t in list(person)})
    weights = rng.uniform(1, 5, len(panel)).tolist() if weighted else None
    rows, ids = shuffled(naive_time.table_of(panel, weights)), ["id0", "id1"][: len(sizes)]
    keywords = {"serial_lags": lags * step, "order": order, "weights": "w" if weighted else None}
    found = all_shocks(rows, "y", ids, "t", **keywords)
    expected = naive_time.shocks(panel, lags * step, order, weights)
    assert set(found) == {(shock, time) for shock in expected for time in expected[shock]}
    asked = {2: [0, 4], 3: [0, 1, 4], 4: range(5)}[order]
    for (shock, time), values in found.items():
        assert_allclose([values[i] for i in asked], [expected[shock][time][i] for i in asked], 1e-9)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("sizes", "lags", "order"),
    [([[6]], 2, 4), ([[5], [2, 5, 5]], 4, 3), ([[3], [1, 3, 3], [1, 3]], 9, 2)],
)
def test_serial_lags_equal_the_definition(sizes, lags, order, weighted):
    rng = np.random.default_rng(order)
    panel = random_panel(rng, sizes, absent=0.15)
    weights = rng.uniform(1, 5, len(panel)).tolist() if weighted else None
    rows, ids = shuffled(naive_time.table_of(panel, weights)), ["id0", "id1", "id2"][: len(sizes)]
    keywords = {"serial_lags": lags, "order": order, "weights": "w" if weighted else None}
    found = figures(fm.estimate(rows, "y", ids, time="t", **keywords), (*MOMENTS, "count_used"))
    asked = {2: [0, 4], 3: [0, 1, 4], 4: range(5)}[order]
    assert_allclose(found[:, asked], naive_time.spaced(panel, lags, order, weights)[:, asked], 1e-9)


@pytest.mark.parametrize("sizes", [[40, (1, 90)], [12, (2, 7), (2, 6), (1, 8)]])
def test_no_serial_lags_is_leave_out(sizes):
    panel = fm.simulate(sizes, distributions="exponential", autocorrelation=0)
    rows = panel.to_arrow()
    rows = rows.append_column("w", [1.0 + rows[0].to_numpy() % 3])
    call = {"data": rows, "y": "y", "levels": panel.names, "weights": "w", "se": True}
    found = fm.estimate(**call, time="time", serial_lags=0)
    expected = fm.estimate(**call, estimator="leave-out")
    names = (*MOMENTS, "count", "count_used", "spread_cv", "icc")
    assert_allclose(figures(found, names), figures(expected, names), 1e-9, 1e-7)
    assert_allclose(errors(found), errors(expected), 1e-7)
    assert_allclose(found.covariance(), expected.covariance(), 1e-6)
    assert_allclose(
        *([level.tests["normality"].p_value for level in each] for each in (found, expected)), 1e-6
    )


def exact_means(variables, times, time_effects, call):
    """The expectation of each moment: see `exact_expectation`. All data go in as by-groups.

    A variable is its loadings on the rows, which are (persons, times), and its mu2, mu3 and mu4.
    """
    loadings = np.array([loading for loading, _ in variables])
    mu2, mu3, mu4 = np.array([moments for _, moments in variables]).T
    i, j = np.array(list(combinations(range(len(variables)), 2))).T
    data = np.concatenate([loadings, loadings[i] + loadings[j], loadings[i] - loadings[j]])
    case, person, wave = np.indices(data.shape).reshape(3, -1)
    y = (data + time_effects).ravel()
    table = call({"case": case, "id": person, "t": np.take(times, wave), "y": y})
    found = np.column_stack([table[name] for name in MOMENTS]).reshape(len(data), -1, 4)
    alone, plus, minus = np.split(found, [len(variables), len(variables) + len(i)])
    means = np.einsum("xk,xlk->lk", np.column_stack([mu2, mu3, mu4, mu4]), alone)
    mixed = (plus + minus) / 2 - alone[i] - alone[j]
    means[:, 2:] += np.einsum("x,xlk->lk", mu2[i] * mu2[j], mixed[..., 2:])
    return means


def latent_variables(times, persons, walks):
    """Each person's effect, MA(1) shocks with a weight of 0.5, and any walk's steps."""
    times, variables = np.array(times), []
    for person in np.eye(persons):
        ones = [(np.ones(len(times)), (2, 2, 6))]
        for t in sorted({*times, *(times - 1)}):
            ones.append((1.0 * (times == t) + 0.5 * (times == t + 1), (3, 6, 21)))
        if walks:
            ones += [(1.0 * (times >= t), (0.5, -0.4, 2)) for t in range(times[0], times[-1] + 1)]
        variables += [(np.outer(person, loading), moments) for loading, moments in ones]
    return variables


MA_KAPPA4 = (21 - 27) * (1 + 0.5**4)
MA_TRUTH = [3 * 1.25, 6 * 1.125, MA_KAPPA4 + 3 * 3.75**2, MA_KAPPA4]


@pytest.mark.slow
def test_shocks_are_exactly_unbiased_under_ma1_and_the_default_is_not():
    times = [0, 1, 2, 4, 5, 7]
    variables, effects = latent_variables(times, 4, walks=True), [3, -1, 4, 1, -5, 9]
    truth = [[0.5, -0.4, 2, 2 - 3 * 0.25], MA_TRUTH]

    def means(**keywords):
        def call(rows):
            return fm.shocks(rows, "y", "id", "t", by="case", **keywords).to_arrow()

        return exact_means(variables, times, effects, call)

    assert_allclose(means(serial_lags=1), truth, 1e-9)
    assert not np.isclose(means(), truth, 0.05)[:, [0, 2]].any()


def test_serial_lags_are_exactly_unbiased_under_ma1_and_leave_out_is_not():
    times = [0, 1, 2, 4, 5, 7]
    variables, truth = latent_variables(times, 4, walks=False), [[2, 2, 6, 6 - 12], MA_TRUTH]

    def means(**keywords):
        def call(rows):
            return fm.estimate_table(rows, "y", "id", by="case", **keywords)

        return exact_means(variables, times, 0, call)

    assert_allclose(means(time="t", serial_lags=1), truth, 1e-9)
    for keywords in {}, {"estimator": "leave-out"}:
        assert not np.isclose(means(**keywords), truth, 0.05)[:, [0, 2]].any()


def walks(sizes=(300, 8), **keywords):
    return fm.simulate(list(sizes), **WALK | keywords).to_arrow()


def with_column(rows, name, values):
    return rows.drop_columns([name]).append_column(name, [values])


def test_large_person_and_time_effects_cost_no_digits():
    rows = walks()
    y, person, time = (rows[name].to_numpy() for name in ("y", "group", "time"))
    moved = with_column(rows, "y", y + 1e5 * np.sin(person) + 1e5 * np.cos(time))
    found, expected = (fm.shocks(each, "y", "group", "time") for each in (moved, rows))
    assert_allclose(figures(found), figures(expected), 1e-7)


@pytest.mark.parametrize("lags", [0, 1])
def test_it_counts_the_rows_in_no_window(lags):
    panel = random_panel(np.random.default_rng(0), [[60]], absent=0.25)
    every = [
        times[:4] for shock in naive_time.windows(UNEVEN, lags).values() for times in shock.values()
    ]
    used = sum(len({t for times in every if {*times} <= {*p} for t in times}) for p in panel)
    rows = naive_time.table_of(panel)
    result = fm.shocks(rows, "y", "id0", "t", serial_lags=lags)
    (found,) = (note.figures for note in result.notes if note.code == "units_left_out")
    assert (found["unused"], found["rows"]) == (len(rows) - used, len(rows))


def test_each_by_group_has_its_own_waves():
    rows = walks((200, 9))
    odd, time = rows["group"].to_numpy() % 2, rows["time"].to_numpy()
    rows = with_column(rows, "time", time * (1 + odd)).append_column("odd", [odd])
    table = fm.shocks(rows, "y", "group", "time", by="odd", each_time=True, se=True).to_arrow()
    assert table.column_names[:2] == ["time", "odd"]
    for value in 0, 1:
        is_one = pc.field("odd") == value
        alone = fm.shocks(rows.filter(is_one), "y", "group", "time", each_time=True, se=True)
        for name in "time", "mu2", "mu4_se":
            assert_allclose(table.filter(is_one)[name], alone.to_arrow()[name], 1e-9)


@pytest.mark.parametrize("each_time", [False, True])
def test_comparisons_are_those_of_refits(each_time):
    first, second = walks((12, 6), seed=1), walks((12, 6), seed=2)
    second = with_column(second, "y", first["y"].to_numpy() + second["y"].to_numpy())
    parts = [each.select(["group", "time", "y"]) for each in (first, second)]
    rows = pa.concat_tables(p.append_column("part", [[i] * len(p)]) for i, p in enumerate(parts))
    call = {"y": "y", "levels": "group", "time": "time", "by": "part", "each_time": each_time}

    def gaps(rows):
        table = fm.shocks(rows, **call).to_arrow()
        base, other = (table.filter(pc.field("part") == i)["mu3"].to_numpy() for i in (0, 1))
        return other - base

    table = fm.shocks(rows, **call, compare="part").to_arrow().filter(pc.field("part") == 1)
    refits = np.array([gaps(rows.filter(pc.field("group") != left)) for left in range(12)])
    assert_allclose(table["mu3_diff"].to_numpy(), gaps(rows), 1e-9)
    assert_allclose(table["mu3_diff_se"].to_numpy(), np.sqrt(11 * refits.var(axis=0)), 1e-8)


def test_min_count_hides_a_wave_of_few_outermost_groups():
    rows = fm.simulate([10, 6, 7], random_walk=1, names=["firm", "worker"]).to_arrow()
    rows = rows.filter((pc.field("time") < 6) | (pc.field("firm") < 2))
    results = fm.shocks(rows, "y", ["firm", "worker"], "time", each_time=True, min_count=3)
    assert {time for _, time in by_time(results)} == {1, 2, 3, 4}
    assert codes(results[4]) == ["suppressed"]


@pytest.mark.parametrize("step", [1, 2])
def test_the_check_asks_for_more_lags_only_where_they_are_needed(step):
    rows = walks((3000, 9), moving_average=0.6)
    rows = with_column(rows, "time", rows["time"].to_numpy() * step)
    short, enough = (
        fm.shocks(rows, "y", "group", "time", serial_lags=q, se=True) for q in (0, step)
    )
    (found,) = (note for note in short.notes if note.code == "serial_correlation")
    assert f"Try serial_lags={step} " in found.message
    assert found.figures["next_mu2"] == pytest.approx(enough["permanent"].mu2)
    assert not {"serial_correlation", "time_not_checked"} & {*codes(enough)}
    unchecked = fm.shocks(walks((50, 4)), "y", "group", "time", se=True)
    assert "could not be checked against 1" in message(unchecked, "time_not_checked")


def test_three_waves_give_only_the_transitory_shock():
    with pytest.warns(fm.MomentsWarning, match="four waves in a row"):
        result = fm.shocks(walks((500, 3)), "y", "group", "time")
    assert np.isnan(result["permanent"].mu2)
    assert result["transitory"].mu2 == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("persons", [100, 4000])
def test_each_persons_own_dates_are_refused(persons):
    rows = walks((persons, 8))
    days = rows["time"].to_numpy() * 10**5 + rows["group"].to_numpy()
    with pytest.raises(fm.InputError, match="the year, or the wave's number"):
        fm.shocks(with_column(rows, "time", days), "y", "group", "time")


def test_dates_name_their_waves():
    rows = walks((40, 5))
    dates = [datetime.date(2000 + t, 6, 30) for t in rows["time"].to_pylist()]
    found = by_time(
        fm.shocks(with_column(rows, "time", dates), "y", "group", "time", each_time=True)
    )
    assert sorted({str(time)[:4] for _, time in found}) == ["2001", "2002", "2003"]


@pytest.mark.parametrize("call", [fm.shocks, fm.estimate])
def test_rows_without_a_time_are_left_out_with_a_note(call):
    rows = walks()
    untimed = np.arange(len(rows)) % 37 == 0
    lacking = with_column(rows, "time", pa.array(rows["time"].to_numpy(), mask=untimed))
    found, expected = (
        call(each, "y", "group", time="time", serial_lags=1)
        for each in (lacking, rows.filter(~untimed))
    )
    assert_allclose(figures(found), figures(expected), 1e-9)
    assert f"{untimed.sum()} without 'time'" in message(found, "rows_dropped")


@pytest.mark.parametrize("call", [fm.shocks, fm.estimate])
@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_values_out_of_range_give_no_wrong_number(call, factor):
    rows = walks((20, 8))
    scaled = with_column(rows, "y", rows["y"].to_numpy() * factor)
    with pytest.raises(fm.InputError, match="Rescale"):
        call(scaled, "y", "group", time="time", serial_lags=1)


def test_a_note_says_which_groups_are_too_short():
    panel = fm.simulate([100, (3, 9)], moving_average=0.5)
    result = fm.estimate(panel.to_arrow(), "y", "group", time="time", serial_lags=1)
    long_enough = np.count_nonzero(np.diff(panel.offsets[0]) >= 7)
    assert (result.estimator, result["group"].count_used) == ("leave-out", long_enough)
    text = message(result, "units_left_out", "group")
    assert f"{long_enough} of the 100" in text
    assert "4 rows that are all more than 1 apart in 'time'" in text
    with pytest.raises(fm.InputError, match="Try fewer serial_lags"):
        fm.estimate(panel.to_arrow(), "y", "group", time="time", serial_lags=10**30)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"serial_lags": 1}, "needs each row's time"),
        ({"serial_lags": -1, "time": "time"}, "at least 0"),
        ({"serial_lags": 1, "time": "time", "weighting": "anova"}, "or drop serial_lags"),
    ],
)
def test_serial_lags_without_a_meaning_are_refused(keywords, words):
    with pytest.raises(fm.InputError, match=words):
        fm.estimate(walks(), "y", "group", **keywords)


def test_the_figures_for_wages(wages):
    call = {"y": "lwage", "levels": "nr", "time": "year", "categorical": "year", "order": 2}
    lasting = [fm.estimate(wages, **call, serial_lags=q)["nr"].mu2 for q in range(7)]
    assert_allclose(lasting, [0.137, 0.128, 0.119, 0.110, 0.103, 0.095, 0.081], atol=6e-4)


def test_a_rolling_panel_of_many_waves_in_large_groups():
    """Tiles fill up, are cut short for sparse waves, and hold parts of outermost groups."""
    rows, rng = walks((3000, 6)), np.random.default_rng(0)
    person, y = rows["group"].to_numpy(), rows["y"].to_numpy().reshape(-1, 6)
    entry = np.concatenate([np.arange(1500) // 5, rng.integers(0, 300, 1500)])
    rows = with_column(rows, "time", rows["time"].to_numpy() + entry[person])
    rows = rows.append_column("region", [person // 500])
    found = by_time(fm.shocks(rows, "y", ["region", "group"], "time", each_time=True, order=2))
    a, b = y[:, 2:5] - y[:, 1:4], y[:, 3:] - y[:, :3]
    for time in range(2, 304):
        at = entry[:, None] + np.arange(2, 5) == time
        mu2, *_, count = found["permanent", time]
        assert (mu2, count) == (pytest.approx(np.cov(a[at], b[at])[0, 1]), at.sum())


def test_min_count_counts_the_groups_behind_each_pooled_shock():
    rows = walks((30, 4)).filter((pc.field("time") < 3) | (pc.field("group") < 5))
    call = {"data": rows.append_column("part", [[0] * len(rows)]), "y": "y", "by": "part"}
    shown, hidden = (fm.shocks(**call, levels="group", time="time", min_count=n) for n in (5, 6))
    assert shown.to_arrow()["count"].to_pylist() == [5, 35]
    assert hidden.to_arrow()["count"].to_pylist() == [None, None]


@pytest.mark.parametrize("call", [fm.shocks, fm.estimate])
def test_the_jackknife_of_many_groups_and_comparisons(call, monkeypatch):
    rows = walks((6000, 7), distributions="exponential")
    rows = rows.append_column("odd", [rows["group"].to_numpy() % 2])
    keywords = {"time": "time", "serial_lags": 1, "by": "odd", "compare": "odd"}
    exact = call(rows, "y", "group", **keywords).to_arrow()
    se = exact["mu2_se"].to_numpy()
    assert_allclose(exact["mu2_diff_se"][2:].to_numpy(), np.hypot(se[:2], se[2:]))
    monkeypatch.setattr("fastmoments._inference.replicates.MANY_GROUPS", 1000)
    quick = pickle.loads(pickle.dumps(call(rows, "y", "group", **keywords))).to_arrow()
    for name in "mu2_se", "skewness_se", "kurtosis_se":
        assert_allclose(quick[name], exact[name], 1e-8)


def test_a_shock_has_a_distribution():
    pytest.importorskip("scipy")
    level = fm.shocks(walks((5000, 8), walk_distribution="laplace"), "y", "group", "time")[0]
    found = level.distribution().stats("vsk")
    assert_allclose(found, [level.mu2, level.skewness, level.excess_kurtosis], 1e-5)


def test_risk_that_changes_with_time_passes_the_check():
    """The longer windows lack the wave at which the permanent shocks are largest."""
    rows = walks((4000, 8))
    jumps = 2 * np.random.default_rng(1).normal(size=4000)[rows["group"].to_numpy()]
    rows = with_column(rows, "y", rows["y"].to_numpy() + jumps * (rows["time"].to_numpy() >= 2))
    short, longer = (fm.shocks(rows, "y", "group", "time", serial_lags=q, se=True) for q in (0, 1))
    assert short["permanent"].mu2 - longer["permanent"].mu2 > 10 * short["permanent"].se["mu2"]
    assert "serial_correlation" not in codes(short)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("errors_from_zero", "weak"), [(2.99, True), (3.01, False)])
def test_a_variance_is_weak_within_three_errors_of_zero(errors_from_zero, weak, weighted):
    """The correlation of independent a and b has the SE 1 / sqrt(n), with Kish's n for weights."""
    rng = np.random.default_rng(0)
    w = rng.uniform(1, 9, 200) if weighted else np.ones(200)
    draws = rng.normal(size=(2, 200))
    white = np.linalg.solve(np.linalg.cholesky(np.cov(draws, aweights=w)), draws)
    r = errors_from_zero * np.sqrt(w @ w) / w.sum()
    a, b = 2 * white[0], 5 * (r * white[0] + np.sqrt(1 - r * r) * white[1])
    person, wave = np.indices((200, 4)).reshape(2, -1)
    y = np.column_stack([0 * a, 0 * a, a, b]).ravel()
    rows = {"y": y, "id": person, "t": 3 * wave, "w": w[person]}
    result = fm.shocks(rows, "y", "id", "t", weights="w" if weighted else None)
    assert result["permanent"].mu2 == pytest.approx(10 * r / 3)
    assert (("weak_variance", "permanent") in [(n.code, n.level) for n in result.notes]) == weak


@pytest.mark.parametrize(
    ("chance", "words"),
    [
        (lambda change: np.where(change < 0, 0.4, 0.05), "differs by -"),
        (lambda change: np.where(change > 0, 0.4, 0.05), "differs by +"),
        (lambda change: np.where(abs(change) > 1.5, 0.5, 0.05), "had larger last changes"),
        (lambda change: 0.2, None),
        (lambda change: np.where(change < 0, 0.06, 0.04), None),  # Clear, but not material.
    ],
)
def test_dropout_is_doubted_if_it_depends_on_the_last_change(chance, words):
    result = fm.shocks(with_dropout(chance, persons=40_000), "y", "id", "t")
    assert ("selective_dropout" in codes(result)) == bool(words)
    if words:
        assert words in message(result, "selective_dropout")
        assert result["transitory"].mu2 < 0.45 or abs(result["transitory"].skewness) > 0.1
    else:
        assert_allclose(figures(result, ["mu2", "skewness"])[1], [0.5, 0], atol=0.025)


def test_the_gap_of_leavers_is_that_of_a_regression_on_the_waves():
    rows = with_dropout()
    wide = np.full((2000, 8), np.nan)
    wide[rows["id"], rows["t"]] = rows["y"]
    person, wave = np.nonzero(~np.isnan(change := np.diff(wide[:, :-1])))
    design = np.column_stack([np.isnan(wide[person, wave + 2]), np.eye(6)[wave]])
    (found,) = (n for n in fm.shocks(rows, "y", "id", "t").notes if n.code == "selective_dropout")
    assert found.figures["gap"] == pytest.approx(
        np.linalg.lstsq(design, change[person, wave], rcond=None)[0][0]
    )


@pytest.mark.parametrize("call", [fm.shocks, fm.lags])
@pytest.mark.parametrize("each_time", [False, True])
@pytest.mark.parametrize("column", ["y", "time"])
def test_an_empty_column_is_named_as_the_cause(column, each_time, call):
    rows = with_column(walks((10, 5)), column, pa.nulls(50, pa.float64()))
    with pytest.raises(fm.InputError, match=f"50 without '{column}'") as error:
        call(rows, "y", "group", "time", each_time=each_time)
    assert "distinct times" not in str(error.value)


def rolling_panel(persons, waves):
    """Persons enter at random, miss some waves, and live in towns of very different sizes."""
    rng, rows = np.random.default_rng(0), walks((persons, 7), distributions="exponential")
    person, town = (
        rows["group"].to_numpy(),
        np.sqrt(rng.integers(0, 8, persons) * rng.integers(0, 8, persons)).astype(int),
    )
    time = rows["time"].to_numpy() + rng.integers(0, waves - 6, persons)[person]
    y = rows["y"].to_numpy() * np.where(person == 5, 1e5, 1)
    table = pa.table({"y": y, "id": person, "t": time, "town": town[person], "w": 1.0 + person % 4})
    return table.filter(rng.random(len(table)) > 0.05)


@pytest.mark.parametrize("each_time", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("persons", "waves", "left_out"), [(40, 7, "id"), (1500, 90, "town"), (500, 9, "town")]
)
def test_the_sweep_equals_refits(persons, waves, left_out, weights, each_time):
    """One person is wild. Towns take part of a tile, or several tiles."""
    rows, names = (
        rolling_panel(persons, waves),
        fm.shocks(walks(), "y", "group", "time", se=True)[0].se,
    )
    call = {"y": "y", "levels": "id", "time": "t", "weights": weights, "each_time": each_time}
    late = pc.field("t").isin(range(2, waves - 2) if waves < 10 else range(10, 80))

    def table_of(rows, **more):
        table = fm.shocks(rows, **call, **more).to_arrow()
        return table.filter(late) if each_time else table

    found = table_of(rows, se=True, cluster="town" if left_out == "town" else None)
    refits = [
        table_of(rows.filter(pc.field(left_out) != unit)) for unit in pc.unique(rows[left_out])
    ]
    assert len(names) == 9
    for name in names:
        expected = np.sqrt((len(refits) - 1) * np.var([refit[name] for refit in refits], axis=0))
        assert_allclose(found[f"{name}_se"], expected, 1e-6, err_msg=name)


def test_the_error_of_the_check_is_that_of_refits():
    rows = walks((150, 7), moving_average=1.0, variances=[1, 2])

    def gap(wide):
        """Only waves 3 and 4 have the permanent shock's longer window."""
        t = np.array([3, 4])
        a, b = (
            wide[:, t] - wide[:, t - 1],
            wide[:, t + 1] - wide[:, t - 2] - wide[:, t + 2] + wide[:, t - 3],
        )
        return np.mean([np.cov(a[:, i], b[:, i])[0, 1] for i in (0, 1)])

    wide = rows["y"].to_numpy().reshape(150, 7)
    refits = [gap(np.delete(wide, person, axis=0)) for person in range(150)]
    (found,) = (
        n
        for n in fm.shocks(rows, "y", "group", "time", se=True).notes
        if n.code == "serial_correlation"
    )
    assert found.figures["mu2"] - found.figures["next_mu2"] == pytest.approx(gap(wide))
    assert found.figures["se"] == pytest.approx(np.sqrt(149 * np.var(refits)))


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_unequal_spread_is_doubted_with_the_bias_that_it_causes(spread):
    rng, (person, time) = np.random.default_rng(0), np.indices((30_000, 8))
    walk, transitory = rng.normal(size=(2, *person.shape))
    y = 0.5 * walk.cumsum(axis=1) + np.exp(spread * rng.normal(size=(30_000, 1))) * transitory
    result = fm.shocks(
        {"y": y.ravel(), "id": person.ravel(), "t": time.ravel()}, "y", "id", "t", se=True
    )
    biases = [note.figures["bias"] for note in result.notes if note.code == "model_mismatch"]
    excess = 3 * np.expm1(4 * spread**2)  # That of the shocks of all persons together.
    assert biases == pytest.approx([excess] if spread else [], rel=0.15)
    assert result["transitory"].excess_kurtosis == pytest.approx(2 * excess, abs=0.25)


def test_a_table_says_that_its_units_count_each_person_once_for_each_wave(wages):
    result = fm.shocks(wages, "lwage", "nr", "year")
    assert result["transitory"].count == 545 * 6
    assert "count once in each wave" in result.to_latex()
    assert "in each wave" not in result.to_latex(statistics="mu2")
