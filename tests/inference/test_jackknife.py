"""Standard errors, covariances, intervals and tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from helpers import STATISTICS, WEIGHTINGS, codes, errors, figures, flatten, message, ragged


def refits(panel, fourth="auto", **keywords):
    """The covariance from refitting without each group, each level as the full sample chose."""
    full = fm.estimate_csr(*flatten(panel), fourth_moment=fourth, **keywords)
    (held,) = {level.fourth_moment for level in full.levels}
    rows = []
    for i in range(len(panel)):
        rest = flatten(panel[:i] + panel[i + 1 :])
        rows.append(figures(fm.estimate_csr(*rest, fourth_moment=held, **keywords)).ravel())
    return np.cov(np.array(rows).T) * (len(panel) - 1) ** 2 / len(panel)


def assert_equals_refits(panel, fourth="auto", **keywords):
    result = fm.estimate_csr(*flatten(panel), se=True, fourth_moment=fourth, **keywords)
    expected = refits(panel, fourth, **keywords)
    se = np.sqrt(expected.diagonal())
    assert np.isfinite(errors(result)[:, :3]).all()
    assert_allclose(errors(result).ravel(), se, rtol=1e-7)
    scale = np.outer(se, se)
    assert_allclose(result.covariance() / scale, expected / scale, atol=1e-7)


@pytest.mark.parametrize("levels", [2, 3, 4])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("fourth", ["within", "pooled"])
def test_equal_to_refits(levels, weighting, fourth):
    panel = ragged(np.random.default_rng(levels), levels - 1, 14, most=6)
    assert_equals_refits(panel, fourth, weighting=weighting)


def test_printed_equals_its_refits():
    assert_equals_refits(ragged(np.random.default_rng(0), 1, 12, 3, 8), "printed")


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("how", ["mean", "spread", "size"])
def test_accurate_when_one_group_dominates(weighting, cut, how, small_blocks):
    rng = np.random.default_rng(5)
    panel = ragged(rng, 1, 12, 3, 8)
    if how == "size":
        panel[4] = rng.exponential(8, 2000 if cut else 200_000).tolist()
    else:
        panel[0] = [y + 1e7 if how == "mean" else y * 1e6 for y in panel[0]]
    if cut:
        small_blocks()
    assert_equals_refits(panel, "within", weighting=weighting)


def test_autos_choice_is_held():
    rng = np.random.default_rng(0)
    sizes = [4, 4, *[3] * 8]  # Without a 4, `auto` would turn to `pooled`.
    panel = [(rng.exponential(size=n) + 3 * i).tolist() for i, n in enumerate(sizes)]
    assert fm.estimate_csr(*flatten(panel[1:]))["residual"].fourth_moment == "pooled"
    assert_equals_refits(panel)


def test_an_error_that_the_design_cannot_give_is_nan_with_a_note():
    result = fm.estimate_csr(*flatten(ragged(np.random.default_rng(1), 1, 4, 5, 8)), se=True)
    assert np.isfinite([result[0].mu4, result[0].se["mu3"], result[1].se["mu4"]]).all()
    assert np.isnan([result[0].se["mu4"], result[0].tests["normality"].p_value]).all()
    assert "mu4" in message(result, "se_not_available", "group")
    assert "fewer than 100" in message(result, "few_groups")
    lone = fm.estimate_csr([1, 2, 4, 9], [0, 4], se=True)
    assert np.isnan(errors(lone)).all()
    assert "mu2" in message(lone, "se_not_available", "residual")


def test_intervals_covariances_and_tests(wages):
    result = fm.estimate(wages, "lwage", "nr", se=True)
    level = result["residual"]
    assert set(codes(result)) == {"influential_group"}
    assert list(level.se) == [*STATISTICS, "icc", "reliability"]
    reach = 1.6448536 * level.se["kurtosis"]
    normal = level.interval("kurtosis", confidence=0.9, method="normal")
    assert_allclose(normal, level.kurtosis + np.array([-reach, reach]))
    covariance = result.covariance([("residual", "mu3"), (1, "kappa4")])
    assert_allclose(covariance.diagonal(), [level.se["mu3"] ** 2, level.se["kappa4"] ** 2])
    assert level.tests["skewness"].statistic == pytest.approx(level.mu3**2 / covariance[0, 0])
    stats = pytest.importorskip("scipy.stats")
    for statistic, df, p_value in (*level.tests.values(), *result[0].tests.values()):
        assert p_value == pytest.approx(stats.chi2.sf(statistic, df))


def test_without_se_there_is_nothing_to_ask_for(wages):
    result = fm.estimate(wages, "lwage", "nr")
    assert result[0].se is None
    assert result[0].tests is None
    for ask in (result.covariance, lambda: result[0].interval("mu2")):
        with pytest.raises(fm.InputError, match="se=True"):
            ask()


def test_lower_orders_have_no_higher_errors(wages):
    level = fm.estimate(wages, "lwage", "nr", se=True, order=3)[0]
    assert np.isfinite([level.se["mu3"], level.tests["skewness"].p_value]).all()
    assert np.isnan([level.se["mu4"], level.tests["kurtosis"].p_value]).all()
