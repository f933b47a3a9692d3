"""Differences between by-groups that may share outermost groups."""

import json

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._inference.intervals import t_p_values, t_quantile

NAMES = ["mu2", "mu3", "mu4", "sd", "variance_share"]


def panel(firms=14, seed=0):
    """Firms of which some are in one era, some in two, and one in name only."""
    random = np.random.default_rng(seed)
    firm = random.integers(firms, size=60 * firms)
    era = np.where(firm % 5 == 0, firm % 3, random.integers(3, size=len(firm)))
    team = random.integers(4, size=len(firm))
    y = 3 * random.normal(size=firms)[firm] + 2 * random.normal(size=(firms, 4))[firm, team]
    y = np.where((firm == 1) & (era == 1), np.nan, y + random.exponential(size=len(firm)))
    columns = {"era": era, "firm": firm, "team": team, "y": y, "z": y**2, "w": 1.0 + firm % 4}
    return pa.table(columns)


def figures(table, suffix=""):
    return np.column_stack([table[name + suffix] for name in NAMES])


def naive_errors(data, levels, **keywords):
    """Estimate without each firm, and sum the squares of what that does to each difference."""
    firms, eras = np.asarray(data["firm"]), np.asarray(data["era"])
    changes = []
    for era in range(3):
        held = np.unique(firms[(eras == era) & ~np.isnan(data["y"])])
        without = np.array(
            [
                figures(fm.estimate_table(data.filter(kept), "y", levels, **keywords))
                for kept in ((eras == era) & (firms != firm) for firm in held)
            ]
        )
        changes.append(np.zeros((firms.max() + 1, *without.shape[1:])))
        changes[-1][held] = (without - without.mean(axis=0)) * np.sqrt(1 - 1 / len(held))
    return np.vstack([np.sqrt(((own - changes[0]) ** 2).sum(axis=0)) for own in changes[1:]])


@pytest.mark.parametrize(
    ("levels", "keywords"),
    [
        (["firm"], {"fourth_moment": "pooled"}),
        (["firm", "team"], {"fourth_moment": "pooled", "weighting": "anova"}),
        (["firm"], {"fourth_moment": "pooled", "weights": "w"}),
        (["firm"], {"estimator": "leave-out"}),
    ],
)
def test_errors_are_those_of_leaving_each_group_out_of_both(levels, keywords, small_blocks):
    data, depth = panel(), len(levels) + 1
    expected = naive_errors(data, levels, **keywords)
    for _ in range(2):
        table = fm.estimate_table(data, "y", levels, by="era", compare="era", **keywords)
        np.testing.assert_allclose(figures(table[depth:], "_diff_se"), expected, rtol=1e-7)
        differences = figures(table[depth:]) - np.tile(figures(table[:depth]), (2, 1))
        np.testing.assert_array_equal(figures(table[depth:], "_diff"), differences)
        assert np.isnan(figures(table[:depth], "_diff")).all()
        assert table["era_base"].to_pylist() == [None] * depth + [0] * 2 * depth
        assert table["shared"].to_pylist()[::depth] == [None, 10, 11]
        small_blocks()


def test_separate_groups_add_their_variances(wages):
    table = fm.estimate_table(wages, "lwage", "nr", by="educ", compare={"educ": 12})
    rows = {row["educ"]: row for row in table.to_pylist() if row["level"] == "residual"}
    own, base = rows[14], rows[12]
    assert (own["educ_base"], own["shared"], base["educ_base"]) == (12, 0, None)
    assert own["mu2_diff_se"] == pytest.approx(np.hypot(own["mu2_se"], base["mu2_se"]))


def test_equal_samples_have_no_difference_to_test(wages):
    twice = pa.concat_tables(
        [wages.append_column("copy", [np.full(len(wages), copy)]) for copy in (1, 2)]
    )
    row = fm.estimate_table(twice, "lwage", "nr", by="copy", compare="copy").to_pylist()[2]
    assert row["mu2_diff"] == pytest.approx(0, abs=1e-14)
    assert row["mu2_diff_se"] < 1e-6 * row["mu2_se"]
    assert np.isnan(row["mu2_diff_p"])


def test_other_by_columns_and_outcomes_are_held_fixed():
    data = panel(30)
    data = data.append_column("half", [np.asarray(data["team"]) // 2])
    table = fm.estimate_table(data, ["z", "y"], "firm", by=["era", "half"], compare={"era": 2})
    kept = (np.asarray(table["half"]) == 1) & (np.asarray(table["y"]) == "y")
    alone = fm.estimate_table(data, "y", "firm", by="era", compare={"era": 2}, where="half == 1")
    for suffix in "_diff", "_diff_se", "_diff_p":
        np.testing.assert_allclose(figures(table.filter(kept), suffix), figures(alone, suffix))


def test_summaries_and_dask_give_the_same():
    data, keywords = panel(40), {"by": "era", "compare": "era"}
    expected = figures(fm.estimate_table(data, "y", "firm", **keywords), "_diff_se")
    first, second = (fm.summarize(own, "y", "firm", by="era") for own in (data[:999], data[999:]))
    merged = first.merge(second).estimate_table(compare="era")
    np.testing.assert_allclose(figures(merged, "_diff_se"), expected, rtol=1e-8)
    frame = pytest.importorskip("dask.dataframe").from_pandas(data.to_pandas(), npartitions=4)
    spread = fm.estimate_table(frame, "y", "firm", **keywords)
    np.testing.assert_allclose(figures(spread, "_diff_se"), expected, rtol=1e-8)


def test_the_test_holds_its_size_when_people_are_in_both():
    random, shape = np.random.default_rng(1), (1000, 100, 2, 4)
    y = random.normal(size=(*shape[:2], 1, 1)) + 0.5 * random.normal(size=shape)
    run, person, era, _ = np.indices(shape).reshape(4, -1)
    data = {"y": y.ravel(), "run": run, "person": person, "era": era}
    table = fm.estimate_table(data, "y", "person", by=["run", "era"], compare="era", order=2)
    assert 0.03 < np.mean(np.asarray(table["mu2_diff_p"])[2::4] < 0.05) < 0.07
    # To assume independence would make the standard error about three times too large.
    own, difference = (np.median(np.asarray(table[n])[2::4]) for n in ("mu2_se", "mu2_diff_se"))
    assert difference < 0.4 * np.sqrt(2) * own


@pytest.mark.parametrize("df", [1.0, 2.5, 30.0, 5e4])
def test_p_values_invert_the_quantile(df):
    wanted = np.array([0.9, 0.05, 1e-4])
    t = np.array([-t_quantile(1 - p, df) for p in wanted])
    np.testing.assert_allclose(t_p_values(t, np.full(3, df)), wanted, rtol=1e-5)


def test_a_hidden_by_group_gives_nothing_away(wages):
    table = fm.estimate_table(wages, "lwage", "nr", by="educ", compare={"educ": 8}, min_count=30)
    assert np.isnan([figures(table, end) for end in ("_diff", "_diff_se", "_diff_p")]).all()
    assert table["shared"].null_count == len(table)
    few_shared = fm.estimate_table(wages, "lwage", "nr", by="union", compare="union", min_count=250)
    assert few_shared["shared"].null_count == 4
    assert np.isfinite(few_shared["mu2_diff_se"][2].as_py())


def test_ratios_to_a_weak_variance_are_not_compared():
    parts = [
        fm.simulate([60, 5], variances=[own, 1], seed=seed, names="id").to_arrow()
        for own, seed in [(0.08, 2), (2, 3)]
    ]
    data = pa.concat_tables(own.append_column("k", [[k] * len(own)]) for k, own in enumerate(parts))
    base, _, row, residual = fm.estimate_table(data, "y", "id", by="k", compare="k").to_pylist()
    assert "weak_variance" in base["notes"]
    assert np.isnan(row["kurtosis_diff"])
    assert np.isfinite([row["kurtosis"], row["mu4_diff_p"], residual["kurtosis_diff_p"]]).all()


def test_every_format_shows_the_differences(command, wages):
    row = fm.estimate_table(wages, "lwage", "nr", by="union", compare={"union": 1}).to_pylist()[1]
    estimate, se, p = (row[f"mu2_diff{end}"] for end in ("", "_se", "_p"))
    line = ("estimate", "--example", "wages", "--by", "union", "--compare", "union=1", "--format")
    result, base = json.loads(command(*line, "json")[1])
    assert "comparison" not in base
    assert (result["comparison"]["base"], result["comparison"]["shared"]) == ({"union": 1}, 246)
    assert result["comparison"]["levels"][1]["mu2"] == {
        "estimate": estimate,
        "se": se,
        "p_value": p,
    }
    assert f",{estimate},{se},{p}," in command(*line, "csv")[1]
    for format in "table", "markdown", "latex":
        text = command(*line, format)[1]
        assert all(own in text for own in (f"{estimate:.5f}", f"({se:.3f})", f"{p:.3f}"))
    assert "0 less 1" in text


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"compare": "union"}, "Name it in by"),
        ({"by": "union", "compare": {"union": 7}}, "values of 'union' are: 0, 1"),
        ({"by": "union", "compare": True}, "Give one by column"),
        ({"by": "union", "compare": {"union": [0, 1]}}, "Give one by column"),
        ({"by": "union", "compare": "union", "where": "union == 1"}, "needs two values"),
    ],
)
def test_a_comparison_without_a_base_is_refused(wages, keywords, message):
    with pytest.raises(fm.InputError, match=message):
        fm.estimate_table(wages, "lwage", "nr", **keywords)
