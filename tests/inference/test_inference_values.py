"""Intervals, the test of skewness, and differences, against their definitions in docs/method.md."""

from math import exp, inf, sqrt
from statistics import NormalDist

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from helpers import STATISTICS
from naive.inference import null_covariance, t_inside, t_quantile


def estimate(groups, variance=1.0, seed=0, distributions="exponential"):
    drawn = {"variances": [variance, 1], "distributions": distributions, "seed": seed}
    panel = fm.simulate([groups, (4, 8)], **drawn)
    return fm.estimate_csr(panel.y, panel.offsets, se=True)


def reach(level, statistic, confidence=0.95):
    return t_quantile(confidence, level.df[statistic]) * level.se[statistic]


def test_the_reference_has_the_closed_forms_of_t():
    assert t_inside(1.7, 1) == pytest.approx(2 / np.pi * np.arctan(1.7))
    assert t_quantile(0.9, 2) == pytest.approx(0.9 * sqrt(2 / (1 - 0.9**2)))


@pytest.mark.parametrize("confidence", [0.5, 0.95])
@pytest.mark.parametrize("statistic", ["mu3", "mu4", "kappa4", "variance_share"])
def test_symmetric_intervals(statistic, confidence):
    for level in estimate(200):
        value, half = getattr(level, statistic), reach(level, statistic, confidence)
        assert level.interval(statistic, confidence=confidence) == pytest.approx(
            (value - half, value + half)
        )


def test_normal_intervals():
    level = estimate(200)[0]
    for statistic in STATISTICS:
        value, half = getattr(level, statistic), 1.959963984540054 * level.se[statistic]
        assert level.interval(statistic, method="normal") == pytest.approx(
            (value - half, value + half)
        )


def test_a_clear_variance_has_its_interval_on_the_log_scale():
    level = estimate(200, distributions="normal")[1]
    assert level.mu2 > level.se["mu2"] * sqrt(level.df["mu2"])
    factor = exp(reach(level, "mu2") / level.mu2)
    assert level.interval("mu2") == pytest.approx((level.mu2 / factor, level.mu2 * factor))
    factor = exp(reach(level, "sd") / level.sd)
    assert level.interval("sd") == pytest.approx((level.sd / factor, level.sd * factor))


def test_a_small_or_negative_variance_has_its_interval_above_a_lower_floor():
    levels = [estimate(60, 0.01, seed)[0] for seed in range(12)]
    assert min(level.mu2 for level in levels) < 0 < max(level.mu2 for level in levels)
    for level in levels:
        distance = level.se["mu2"] * sqrt(level.df["mu2"])
        assert distance > level.mu2
        floor, factor = level.mu2 - distance, exp(reach(level, "mu2") / distance)
        assert level.interval("mu2") == pytest.approx(
            (floor + distance / factor, floor + distance * factor)
        )


def test_the_interval_of_a_kurtosis():
    levels = [level for groups in (15, 30, 2000) for level in estimate(groups)]
    ratios = [reach(level, "kurtosis") / level.kurtosis for level in levels]
    assert 0 < min(ratios) < 1 < max(ratios)
    for level, r in zip(levels, ratios, strict=True):
        high = level.kurtosis / ((1 - r) * (1 - r * r)) if r < 0.95 else inf
        if r < 0.95 and level.kurtosis > 3:
            high += (high - level.kurtosis) * (3 - 9 / level.kurtosis) / sqrt(level.df["kurtosis"])
        expected = np.array([level.kurtosis / (1 + r), high])
        assert level.interval("kurtosis") == pytest.approx(expected)
        assert level.interval("excess_kurtosis") == pytest.approx(expected - 3)


@pytest.mark.parametrize("estimator", ["independent", "leave-out"])
def test_the_skewness_test_is_the_third_moment_over_its_jackknife_error(estimator):
    y = np.random.default_rng(0).gamma(9, size=(40, 6))
    # In equal groups, the estimate is the mean of Fisher's third k-statistics.
    k3 = 6 / (5 * 4) * ((y - y.mean(axis=1, keepdims=True)) ** 3).sum(axis=1)
    z = k3.mean() / (k3.std(ddof=1) / sqrt(40))
    result = fm.estimate_csr(y.ravel(), np.arange(41) * 6, se=True, estimator=estimator)
    assert result[1].tests["skewness"] == pytest.approx((z * z, 1, 2 * NormalDist().cdf(-abs(z))))


def test_the_skewness_test_allows_for_inner_tails_that_the_means_missed():
    rng, sizes = np.random.default_rng(0), np.full(4000, 4)
    residuals = rng.exponential(size=(4000, 4))
    y = residuals - residuals.mean(axis=1, keepdims=True) + rng.uniform(-1.1, 1.1, (4000, 1))
    result = fm.estimate_csr(y.ravel(), np.arange(4001) * 4, se=True, order=3)
    full = fm.estimate_csr(y.ravel(), np.arange(4001) * 4)
    added = null_covariance(full, sizes)[0, 0] - 6 * y.mean(axis=1).var(ddof=1) ** 3 / 4000
    assert added > result[0].se["mu3"] ** 2
    assert result[0].tests["skewness"].statistic == pytest.approx(
        result[0].mu3 ** 2 / added, rel=0.003
    )


@pytest.mark.parametrize("base", ["few", "many"])
def test_differences_have_welchs_degrees_of_freedom(base):
    rows = fm.simulate([330, (4, 8)], distributions="uniform").to_arrow()
    rows = rows.append_column("part", pa.array(np.where(np.less(rows["group"], 30), "few", "many")))
    table = fm.estimate_table(rows, "y", "group", by="part", compare={"part": base}).to_pylist()
    bases = [row for row in table if row["part"] == base]
    others = [row for row in table if row["part"] != base]
    for first, second in zip(bases, others, strict=True):
        for name in STATISTICS:
            variances = np.square([first[f"{name}_se"], second[f"{name}_se"]])
            dfs = [first[f"{name}_df"], second[f"{name}_df"]]
            welch = variances.sum() ** 2 / (variances**2 / dfs).sum()
            difference, se = second[name] - first[name], sqrt(variances.sum())
            found = [second[f"{name}_diff{end}"] for end in ("", "_se", "_p")]
            assert found == pytest.approx([difference, se, 1 - t_inside(difference / se, welch)])


@pytest.mark.parametrize("base", [0, 1])
def test_shapes_are_not_compared_if_either_variance_is_weak(base):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2, 300, 5))
    y -= y.mean(axis=2, keepdims=True)
    effects = rng.normal(size=(300, 1))
    y += np.multiply.outer([sqrt(0.22), 2], effects / effects.std())  # The first has 0.02 left.
    part, group, _ = np.indices(y.shape).reshape(3, -1)
    rows = {"part": part, "group": group, "y": y.ravel()}
    table = fm.estimate_table(rows, "y", "group", by="part", compare={"part": base})
    assert np.isfinite(table["kurtosis"]).all()
    outer, residual = (row for row in table.to_pylist() if row["part"] != base)
    assert np.isnan([outer["skewness_diff"], outer["kurtosis_diff"]]).all()
    assert np.isfinite([outer["mu3_diff"], residual["kurtosis_diff"]]).all()
