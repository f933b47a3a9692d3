"""The tests of kurtosis and normality, against textbook values."""

from math import exp, sqrt
from statistics import NormalDist

import numpy as np
import pytest

import fastmoments as fm
from naive.inference import as_rows, null_covariance, with_random_signs


def estimate(sizes, distributions, variances=1.0, **keywords):
    panel = fm.simulate(sizes, distributions=distributions, variances=variances)
    return panel, fm.estimate_csr(panel.y, panel.offsets, se=True, **keywords)


def assert_tests(level, excess, covariance, rel=1e-8):
    """Both are Wald tests, given the covariance of mu3 and mu4 - 3 mu2^2 under the null."""
    estimates = np.array([level.mu3, excess])
    kurtosis, normality = level.tests["kurtosis"], level.tests["normality"]
    assert kurtosis.statistic == pytest.approx(excess**2 / covariance[1, 1], rel=rel)
    wald = estimates @ np.linalg.solve(covariance, estimates)
    assert normality.statistic == pytest.approx(wald, rel=rel)
    assert (kurtosis.df, normality.df) == (1, 2)
    assert kurtosis.p_value == pytest.approx(2 * NormalDist().cdf(-sqrt(kurtosis.statistic)))
    assert normality.p_value == pytest.approx(exp(-normality.statistic / 2))


def fishers_covariance(variance, n):
    """Of the third and fourth k-statistics of n normal values."""
    third = 6 * n * variance**3 / ((n - 1) * (n - 2))
    fourth = 24 * n * (n + 1) * variance**4 / ((n - 1) * (n - 2) * (n - 3))
    return np.diag([third, fourth])


def in_equal_groups(level, size, groups):
    """The residual's unbiased mu4 - 3 mu2^2, and its covariance with mu3 if rows are normal.

    Each is a mean over groups, to first order. A normal group's k4 / k2^2 is independent of its
    k2, which is a scaled chi-squared, and mu4 is estimated by a k4 + b k2^2.
    """
    n, v, df = size, level.mu2, size - 1
    square = (level.mu4 - level.kappa4) / 3
    variance_of_mu2 = (level.kappa4 / n + 2 * square / df) / groups
    excess = level.mu4 - 3 * (v**2 - variance_of_mu2)
    b = 3 * df / (n + 1)
    a = 1 - b / n
    e2, e3, e4 = np.cumprod(1 + 2 * np.arange(1, 4) / df)  # The moments of k2 / v.
    of_k2 = b**2 * (e4 - e2**2) - 12 * b * (e3 - e2) + 36 * (e2 - 1)  # Of b k2^2 - 6 v k2.
    covariance = fishers_covariance(v, n) * [1, a**2] + np.diag([0, of_k2 * v**4])
    return excess, covariance / groups


@pytest.mark.parametrize("size", [4, 9])
def test_residuals_in_equal_groups(size):
    _, result = estimate([50, size], "normal", [1, 3])
    assert_tests(result[1], *in_equal_groups(result[1], size, 50))


def test_sampling_weights_enter_the_variances_as_squares():
    weights = 1.0 + np.arange(30) % 4
    _, result = estimate([30, 3, 5], "normal", [1, 1, 3], weights=weights)
    groups = 3 * weights.sum() ** 2 / np.sum(weights**2)
    assert_tests(result[2], *in_equal_groups(result[2], 5, groups))


@pytest.mark.parametrize("estimator", ["independent", "leave-out"])
def test_the_test_follows_the_kurtosis_where_spread_varies(estimator):
    """A mixture of normal groups has heavy tails, and this one of uniform groups has none."""
    rng = np.random.default_rng(0)
    sd = np.sqrt(np.tile([1 - sqrt(2 / 3), 1 + sqrt(2 / 3)], 1000))[:, None]
    for rows, truth in (rng.normal(size=(2000, 8)), 5), (rng.uniform(-1, 1, (2000, 8)), 3):
        y, offsets = (rows * sd).ravel(), np.arange(2001) * 8
        level = fm.estimate_csr(y, offsets, se=True, estimator=estimator)[1]
        low, high = level.interval("kurtosis")
        assert low < truth < high
        assert (abs(level.kappa4) > 5 * level.se["kappa4"]) == (truth == 3)
        for test in "kurtosis", "normality":
            assert (level.tests[test].p_value > 0.05) == (low < 3 < high) == (truth == 3)


@pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")
@pytest.mark.parametrize(
    ("shape", "least", "most"), [("normal", 0.025, 0.07), ("laplace", 0.55, 1)]
)
def test_size_and_power_at_inner_levels(shape, least, most):
    rows = fm.simulate([60 * 1000, (4, 6), (2, 6)], distributions=shape).to_arrow()
    ids = [name for name in rows.column_names if name != "y"]
    rows = rows.append_column("panel", [np.asarray(rows[ids[0]]) // 60])
    table = fm.estimate_table(rows, "y", ids, by="panel", se=True)
    for test in "kurtosis_p", "normality_p":
        rejected = (np.asarray(table[test]) < 0.05).reshape(-1, 3).mean(axis=0)[1:]
        assert ((least <= rejected) & (rejected <= most)).all()


def test_effects_without_noise_have_fishers_variances():
    effects = np.random.default_rng(0).normal(0, 2, 12)
    result = fm.estimate_csr(np.repeat(effects, 4), np.arange(13) * 4, se=True)
    assert_tests(result[0], result[0].kappa4, fishers_covariance(effects.var(ddof=1), 12))


# The reference holds for many groups.
@pytest.mark.parametrize(
    ("size", "residuals", "spread"),
    [(4, "exponential", 0), ((1, 8), "normal", 0), ((1, 8), "laplace", 0), ((4, 8), "normal", 0.3)],
)
def test_effects_allow_for_the_sizes_and_the_shape_of_the_residuals(size, residuals, spread):
    shapes = {"distributions": ["normal", residuals], "variances": [0.6, 2]}
    panel = fm.simulate([20_000, size], spread_varies=spread, **shapes)
    result, (offsets,) = fm.estimate_csr(panel.y, panel.offsets, se=True), panel.offsets
    pooled = null_covariance(result, np.diff(offsets))
    own = null_covariance(result, np.diff(offsets), with_random_signs(panel.y, offsets))
    surplus = np.diag((own - pooled).diagonal().clip(0) * [2.5, 5])
    assert (surplus[1, 1] > pooled[1, 1]) == bool(spread)
    level = result[0]
    excess = level.mu4 - 3 * (level.mu2**2 - level.se["mu2"] ** 2)
    assert_tests(level, excess, pooled + surplus, rel=0.02)


def rejections(effects, residuals, **keywords):
    """The share of panels in which each test rejects for the effects, shaped (panels, groups)."""
    rows = as_rows(effects[..., None] + residuals)
    rows = rows.append_column("w", [np.exp(-effects / 2).repeat(residuals.shape[-1])])
    table = fm.estimate_table(rows, "y", "group", by="panel", se=True, **keywords)
    tests = "skewness", "kurtosis", "normality"
    return np.array([np.mean(np.asarray(table[f"{test}_p"])[::2] < 0.05) for test in tests])


@pytest.mark.parametrize("spread", [0.3, 0.5])
def test_normal_effects_beside_residuals_of_unequal_spread(spread):
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(400, 1000, 5)) * rng.lognormal(0, spread, (400, 1000, 1))
    assert rejections(rng.normal(0, 0.5, (400, 1000)), residuals).max() <= 0.08


@pytest.mark.parametrize("estimator", ["independent", "leave-out"])
def test_symmetric_effects_under_informative_weights(estimator):
    """Chances in proportion to exp(u / 2) shift a normal u by a half. The weights undo that."""
    rng, keywords = np.random.default_rng(0), {"weights": "w", "estimator": estimator}
    residuals = rng.normal(size=(300, 400, 5))
    assert rejections(rng.normal(0.5, 1, (300, 400)), residuals, **keywords).max() <= 0.08
    # They also stretch a gamma variable of shape 4 and scale 1/2 to the scale 2/3.
    assert rejections(rng.gamma(4, 2 / 3, (300, 400)), residuals, **keywords)[0] >= 0.8


def test_leave_out_has_at_least_the_variances_of_a_normal_sample():
    panel, result = estimate([400, 5], "uniform", [3, 1], estimator="leave-out")
    variance = panel.y.reshape(400, 5).mean(axis=1).var(ddof=1)
    least = np.array([6 * variance**3, 24 * variance**4]) / 400
    assert_tests(result[0], result[0].mu4 - 3 * result[0].mu2 ** 2, np.diag(least))


def test_leave_out_has_the_jackknifes_variances_where_they_are_larger():
    """The kurtosis is then significant at 5% just when its interval starts above 3."""
    level = estimate([400, 5], "laplace", estimator="leave-out")[1][1]
    low, _ = level.interval("kurtosis")
    se = (level.kurtosis / low - 1) * 3 / 1.959964 * level.mu2**2
    covariance = np.diag([level.se["mu3"], se]) ** 2
    assert_tests(level, level.mu4 - 3 * level.mu2**2, covariance, rel=0.005)


def test_four_groups_give_an_estimate_but_no_test():
    level = estimate([4, 6], "normal", [9, 1])[1][0]
    assert np.isfinite(level.kappa4)
    assert np.isnan([level.tests["kurtosis"].p_value, level.tests["normality"].p_value]).all()
