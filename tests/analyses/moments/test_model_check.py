"""The model check, intervals, tests, and the notes that cast doubt on a number."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._inference.intervals import interval, t_quantile
from helpers import codes, figures, flatten, message, outside, ragged

CHECKED = ("mu2", "skewness", "kurtosis")


def estimate(sizes, options=None, **drawn):
    panel = fm.simulate(sizes, **drawn)
    return fm.estimate_csr(panel.y, panel.offsets, **{"se": True, **(options or {})})


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("weighting", ["group", "anova"])
def test_the_check_is_leave_out_with_the_jackknife_of_the_difference(depth, weighting):
    panel = ragged(np.random.default_rng(0), depth, 15, 4, 7)

    def both(panel):
        choices = {"weighting": weighting}, {"estimator": "leave-out"}
        return [figures(fm.estimate_csr(*flatten(panel), **own), CHECKED) for own in choices]

    gaps = [np.subtract(*both(panel[:i] + panel[i + 1 :])) for i in range(len(panel))]
    expected = *both(panel), np.std(gaps, axis=0) * np.sqrt(len(panel) - 1)
    checks = [own.check for own in fm.estimate_csr(*flatten(panel), weighting=weighting, se=True)]
    for name, wanted in zip(("estimate", "leave_out", "se"), expected, strict=True):
        found = [[getattr(check, name)[statistic] for statistic in CHECKED] for check in checks]
        assert_allclose(found, wanted, rtol=1e-7, atol=1e-10)


def test_the_correlation_of_means_with_sizes():
    panel = ragged(np.random.default_rng(0), 1, 30, 2, 9)
    expected = np.corrcoef(list(map(np.mean, panel)), list(map(len, panel)))[0, 1]
    check = fm.estimate_csr(*flatten(panel), se=True)[0].check
    assert check.size_correlation == pytest.approx(expected)
    assert np.isnan(estimate([30, 5])[0].check.size_correlation)


def test_a_mismatch_gives_both_figures_the_cause_and_what_to_run():
    result = estimate([3000, (4, 8)], spread_with_effect=0.3)
    check, text = result[0].check, message(result, "model_mismatch", "group")
    assert "skewness" in check.differs
    assert f"{check.estimate['skewness']:.3g} here and {check.leave_out['skewness']:.3g}" in text
    assert "the variance of 'residual' differs between 'group' units" in text
    assert "Run estimator='leave-out'," in text
    assert not codes(estimate([3000, (4, 8)], distributions="exponential"))


def test_sizes_that_go_with_the_means_are_named_as_the_cause():
    result = estimate([5000, (4, 60)], {"weighting": "anova"}, size_with_effect=0.9)
    assert "go with their sizes" in message(result, "model_mismatch", "group")
    assert "with no weighting" in message(result, "model_mismatch", "group")


def test_small_groups_are_checked_at_the_order_that_they_allow():
    result = estimate([5000, 3], spread_with_effect=0.4)
    assert result[0].check.order == 3
    assert np.isnan(result[0].check.leave_out["kurtosis"])
    assert "estimator='leave-out', order=3" in message(result, "model_mismatch", "group")


def test_the_check_on_real_data(wages):
    assert "model_mismatch" not in codes(fm.estimate(wages, "lwage", "nr", se=True))
    pytest.importorskip("pyreadstat")
    women = outside("formats/nlswork.dta")
    for y in "ln_wage", "hours":
        assert "model_mismatch" in codes(fm.estimate(women, y, "idcode", se=True))
    crossed = fm.estimate(women, "ln_wage", ["ind_code", "idcode"])
    assert "'idcode'" in message(crossed, "crossed_ids")


def test_without_the_check_the_table_says_what_it_assumes():
    assert "se=True" in repr(estimate([200, 5], {"se": False})).splitlines()[-1]
    assert "se=True" not in repr(estimate([200, 5]))
    assert estimate([200, 5], {"se": False})[0].check is None


def test_the_table_says_what_was_checked_and_what_was_not(wages):
    checked = repr(fm.estimate(wages, "lwage", "nr", se=True))
    assert "The model check found no clear difference" in checked
    assert checked.endswith("Check with time= (--time).")
    assert "2.29 to 6.14" in next(line for line in checked.splitlines() if "for kurtosis" in line)
    assert "time=" not in repr(fm.estimate(wages, "lwage", "nr", time="year"))
    assert "found no clear" not in repr(estimate([3000, 6], spread_with_effect=0.3))


def test_t_quantiles():
    stats = pytest.importorskip("scipy.stats")
    for df in 1, 1.5, 2, 3.7, 30, 5000, 1e7:
        for confidence in 0.5, 0.95, 0.99:
            expected = stats.t.ppf((1 + confidence) / 2, df)
            assert t_quantile(confidence, df) == pytest.approx(expected, rel=1e-5)


def test_degrees_of_freedom_follow_satterthwaite():
    panel = ragged(np.random.default_rng(0), 1, 25, 3, 7)
    panel[0] = [y + 40 for y in panel[0]]
    refits = [fm.estimate_csr(*flatten(panel[:i] + panel[i + 1 :]))[0].mu2 for i in range(25)]
    level = fm.estimate_csr(*flatten(panel), se=True)[0]
    squares = (np.array(refits) - level.mu2) ** 2
    assert level.df["mu2"] == pytest.approx(2 * squares.sum() ** 2 / (25 * squares.var()))


def test_the_shapes_of_intervals():
    reach = t_quantile(0.95, 10) * 0.1
    assert_allclose(interval("mu3", 2, 0.1, 10, 0.95), [2 - reach, 2 + reach])
    assert_allclose(np.log(interval("mu2", 1, 0.1, 10, 0.95)), [-reach, reach])
    assert_allclose(np.square(interval("sd", 1, 0.05, 10, 0.95)), np.exp([-reach, reach]))
    low, high = interval("mu2", -0.05, 0.1, 10, 0.95)
    assert low < -0.05 < 0 < high
    assert interval("mu2", 0, 0, 10, 0.95) == (0, 0)
    assert interval("mu2", 1, 1, 1, 0.9999)[1] == np.inf
    assert interval("kurtosis", 4, 0.4, 10, 0.95)[0] == pytest.approx(4 / (1 + reach))
    assert interval("kurtosis", 4, 2, 10, 0.95)[1] == np.inf
    excess = interval("excess_kurtosis", 1, 0.4, 10, 0.95)
    assert_allclose(np.add(excess, 3), interval("kurtosis", 4, 0.4, 10, 0.95))
    assert interval("variance_share", 0.05, 0.1, 10, 0.95)[0] == 0
    assert interval("variance_share", 0.95, 0.1, 10, 0.95)[1] == 1
    assert interval("variance_share", -0.05, 0.1, 10, 0.95)[0] < -0.05


def many(panels, groups, distributions):
    """A column of the tidy table for many panels, as (panels, levels)."""
    rows = fm.simulate([panels * groups, (4, 8)], distributions=distributions).to_arrow()
    rows = rows.append_column("panel", [np.asarray(rows["group"]) // groups])
    table = fm.estimate_table(rows, "y", "group", by="panel", se=True)
    return lambda name: np.reshape(table[name], (-1, 2))


@pytest.mark.parametrize("normal", [0, 1])
@pytest.mark.parametrize("other", ["normal", "exponential"])
@pytest.mark.slow
def test_the_size_of_the_tests(normal, other):
    column = many(1500, 100, [other, "normal"] if normal else ["normal", other])
    for name in "skewness", "kurtosis", "normality":
        assert 0.02 < np.mean(column(f"{name}_p")[:, normal] < 0.05) < 0.08


def test_heavy_tails_are_found_covered_and_not_taken_for_skewness():
    column = many(1000, 100, "laplace")
    assert np.mean(column("normality_p")[:, 0] < 0.05) > 0.5
    assert (np.mean(column("skewness_p") < 0.05, axis=0) < 0.07).all()
    for name, truth, least in ("mu2", 1, 0.92), ("kurtosis", 6, 0.87):
        own = zip(*(column(name + end)[:, 0] for end in ("", "_se", "_df")), strict=True)
        low, high = np.transpose([interval(name, *figures, 0.95) for figures in own])
        assert np.mean((low < truth) & (truth < high)) > least


@pytest.mark.parametrize("se", [False, True])
def test_a_weak_variance_keeps_its_numbers_and_loses_its_place_in_print(se):
    result = estimate([300, 5], {"se": se}, variances=[0.01, 1], seed=2)
    assert np.isfinite(result[0].kurtosis)
    assert "unusable" in message(result, "weak_variance", "group")
    assert f"{result[0].kurtosis:.3g}" not in repr(result).split("third moment")[0]
    assert "weak_variance" not in codes(estimate([300, 5], {"se": se}, variances=[0.3, 1]))
    assert not se or all("se=True" not in note.message for note in result.notes)


@pytest.mark.parametrize(
    ("groups", "order", "rough"),
    [(50, 4, "variances, skewness and kurtosis"), (300, 4, "kurtosis"), (150, 3, "skewness")],
)
def test_few_groups_are_judged_for_each_statistic(groups, order, rough):
    assert message(estimate([groups, 5], {"order": order}), "few_groups").endswith(f"for {rough}.")
    assert "few_groups" not in codes(estimate([groups * 2, 5], {"order": 2}))


def test_a_table_by_columns_is_the_table_by_rows(wages):
    for keywords in {}, {"estimator": "leave-out"}, {"covariates": "exper", "order": 3}:
        table = fm.estimate_table(wages, "lwage", "nr", se=True, **keywords)
        by_rows = fm.estimate(wages, "lwage", "nr", se=True, **keywords).to_arrow()
        assert table.schema == by_rows.schema
        assert repr(table.to_pylist()) == repr(by_rows.to_pylist())
