"""Printed results lead with what people report, and put no figure under another's name."""

import re

import numpy as np
import pytest

import fastmoments as fm


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]]


def titles(result):
    return [line.split("   ")[0] for line in repr(result).split("\n\n")[1].splitlines()[1:]]


def test_the_variance_and_its_interval_come_first(wages):
    found = titles(fm.estimate(wages, "lwage", "nr", se=True))
    assert found[:2] == ["variance", "95% interval for variance"]
    assert found.index("kurtosis") < found.index("third moment") < found.index("units")
    assert [title for title in found if "p-value" in title] == ["p-value: normality"]
    assert "p-value: zero skewness" in titles(fm.estimate(wages, "lwage", "nr", se=True, order=3))


def test_the_fourth_moments_method_is_printed_if_it_was_chosen(wages):
    assert "fourth moment by" not in titles(fm.estimate(wages, "lwage", "nr"))
    assert "fourth moment by" in titles(fm.estimate(wages, "lwage", "nr", fourth_moment="pooled"))


def test_crossed_prints_the_first_factors_iccs_and_tables_have_both(wages):
    result = fm.crossed(wages, "lwage", ["nr", "year"])
    printed = re.search(r"ICC, consistency  (.*)", repr(result))[1].split()
    assert list(map(float, printed)) == [round(result["nr"].icc_consistency, 3)]
    head, *lines = cells(result.to_markdown(digits=4))
    assert [line[head.index("ICC, consistency")] for line in lines] == [
        *(f"{result[factor].icc_consistency:.4f}" for factor in ("nr", "year")),
        "",
    ]


def test_each_outcome_has_its_own_rows_and_notes(wages):
    y = wages["lwage"].to_numpy()
    gaps = {f"y{n}": np.where(np.arange(len(y)) < n, np.nan, y) for n in (10, 200, 3000)}
    two = repr(fm.estimate({"nr": wages["nr"], **gaps}, ["y10", "y200"], "nr", order=2))
    assert "y10: 4,350 rows used, 10 dropped; y200: 4,160 rows used, 200 dropped" in two
    assert "Note [y200]: Rows were dropped for missing values: 200 without" in two
    three = repr(fm.estimate({"nr": wages["nr"], **gaps}, list(gaps), "nr", order=2))
    assert "Note [y10]: Rows were dropped for missing values: 10 without" in three
    assert "Note [y200; y3000]: Also rows_dropped, with other figures" in three


def test_the_mean_and_the_design_effect_say_which_mean_they_are_of(wages):
    result = fm.estimate(wages[:1003], "lwage", "nr")
    means = wages[:1003].group_by("nr").aggregate([("lwage", "mean")])["lwage_mean"].to_numpy()
    assert f"Mean of group means {means.mean():.3f} " in repr(result)
    assert f"design effect for the mean of all rows {result.design_effect:.2f}" in repr(result)
    table = result.to_markdown(statistics=["mean", "design_effect"])
    assert "the mean of group means and the design effect for the mean of all rows" in table
    assert "group means" not in repr(fm.estimate(wages, "lwage", "nr", weighting="anova"))


@pytest.mark.parametrize("as_table", [False, True])
def test_results_by_time_have_years_down_and_samples_across(wages, as_table):
    samples = {
        name: fm.shocks(wages, "lwage", "nr", "year", each_time=True, where=where)
        for name, where in [("Late", "year > 1983"), ("All", "year < 1986")]
    }
    given = {name: each.to_arrow() if as_table else each for name, each in samples.items()}
    head, *lines = cells(fm.format_table(given, statistics="mu2", digits=5, notes=False))
    assert head[2:] == ["year", "Late", "All"]
    transitory = lines[[line[0] for line in lines].index("transitory") :]
    assert [line[2] for line in transitory] == sorted(line[2] for line in transitory)
    for column, results in enumerate(samples.values(), 3):
        expected = {str(r.by["year"]): f"{r['transitory'].mu2:.5f}" for r in results}
        assert {line[2]: line[column] for line in transitory if line[column]} == expected
    assert r"\begin{tabular}{@{}lrr@{}}" in fm.format_table(given, "latex")
