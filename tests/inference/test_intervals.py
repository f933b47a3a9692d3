"""Intervals for whole columns of estimates."""

from math import exp, nan, pi, sqrt, tan

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._inference.intervals import interval, intervals, t_quantiles
from fastmoments._inference.statistics import STATISTICS


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
def test_quantiles_against_closed_forms_and_scipy(confidence):
    closed = tan(pi * confidence / 2), confidence * sqrt(2 / (1 - confidence**2))
    assert_allclose(t_quantiles(confidence, np.array([1.0, 2.0])), closed, rtol=1e-8)
    stats, df = pytest.importorskip("scipy.stats"), np.geomspace(1, 1e9, 300)
    assert_allclose(t_quantiles(confidence, df), stats.t.ppf((1 + confidence) / 2, df), rtol=1e-8)


@pytest.mark.parametrize("statistic", [*STATISTICS, "design_effect"])
def test_a_missing_input_gives_two_missing_ends(statistic):
    value = 3.0 if statistic == "kurtosis" else 0.5
    low, high = intervals(
        statistic, [nan, value, value, value], [1, nan, 1, 1], [9, 9, nan, 9], 0.95
    )
    assert np.isnan([low[:3], high[:3]]).all()
    assert low[3] < value < high[3]


def test_no_interval_for_a_kurtosis_starts_below_1():
    kurtosis, se = np.array([-2, 0.5, 0.99, 1.2, 3]), [1, 0.01, 0.1, 0.3, 5]
    low, high = intervals("kurtosis", kurtosis, se, 50, 0.95)
    assert list(low) == [1] * 5
    assert list(np.isinf(high)) == [True, True, False, False, True]
    assert list(intervals("excess_kurtosis", kurtosis - 3, se, 50, 0.95)[0]) == [-2] * 5


@pytest.mark.parametrize("statistic", ["variance_share", "reliability"])
def test_shares_stay_between_0_and_1(statistic):
    low, high = intervals(statistic, [0.1, 0.9, -0.1], 0.1, 4, 0.95)
    reach = 0.27764451  # From a table of t.
    assert_allclose([low, high], [[0, 0.9 - reach, -0.1 - reach], [0.1 + reach, 1, reach - 0.1]])


@pytest.mark.parametrize("statistic", ["icc", "icc_agreement"])
def test_an_icc_has_the_upper_end_of_a_variance(statistic):
    low, high = intervals(statistic, [0.25, 0.9], 0.1, 4, 0.95)
    assert_allclose([low, high], [[0, 0.62235549], [0.25 * exp(0.27764451 / 0.25), 1]])


@pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")
@pytest.mark.parametrize("groups", [6, 10])
@pytest.mark.parametrize("shape", ["normal", "exponential"])
@pytest.mark.parametrize("variance", [0.1, 1])
def test_intervals_cover_with_few_groups(groups, shape, variance):
    panel = fm.simulate([groups * 1000, 5], variances=[variance, 1], distributions=shape)
    rows = panel.to_arrow()
    rows = rows.append_column("panel", [np.asarray(rows["group"]) // groups])
    table = fm.estimate_table(rows, "y", "group", by="panel", se=True, order=2)[::2]
    icc = variance / (variance + 1)
    truths = {"icc": icc, "reliability": variance / (variance + 0.2), "design_effect": 1 + 4 * icc}
    for name, truth in truths.items():
        low, high = (np.asarray(table[name + end]) for end in ("_low", "_high"))
        assert 0.9 < np.mean((low <= truth) & (truth <= high)) < 0.99


def test_a_design_effect_is_on_the_log_scale():
    factor = exp(2.7764451 / 2)
    assert interval("design_effect", 2, 1, 4, 0.95) == pytest.approx((2 / factor, 2 * factor))
    assert interval("design_effect", -1, 1, 4, 0.95) == pytest.approx((-3.7764451, 1.7764451))


@pytest.mark.parametrize(
    ("skewness", "reach", "expected"),
    [(2, 0.5, (1.5, 2.75)), (-2, 0.5, (-2.75, -1.5)), (0.5, 2, (-1.5, 3.5)), (0, 2, (-2, 2))],
)
def test_a_skewness_has_a_longer_interval_away_from_zero(skewness, reach, expected):
    assert interval("skewness", skewness, reach / 2.7764451, 4, 0.95) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")
@pytest.mark.parametrize(("shape", "truth"), [("exponential", 2), ("normal", 0)])
def test_intervals_for_skewness_cover_at_100_groups(shape, truth):
    rows = fm.simulate([100 * 1000, (4, 8)], distributions=shape).to_arrow()
    rows = rows.append_column("panel", [np.asarray(rows["group"]) // 100])
    table = fm.estimate_table(rows, "y", "group", by="panel", se=True, order=3)
    low, high = intervals(
        "skewness", *(table[f"skewness{end}"] for end in ("", "_se", "_df")), 0.95
    )
    coverage = ((low <= truth) & (truth <= high)).reshape(-1, 2).mean(axis=0)
    assert ((coverage > 0.88) & (coverage < 0.975)).all()
