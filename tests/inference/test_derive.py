"""`derive`: the delta method for any function of a result."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._inference.intervals import f_p_value, t_p_values, t_quantile
from helpers import codes


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    group, wave, _ = np.indices((600, 4, 5)).reshape(3, -1)
    y = 3 + rng.exponential(size=600)[group] + rng.normal(size=len(group))
    return {"g": group, "wave": wave, "y": y, "x": rng.normal(size=len(y)), "part": group < 40}


@pytest.fixture(scope="module")
def one(rows):
    return fm.estimate(rows, "y", "g", se=True)


@pytest.fixture(scope="module")
def waves(rows):
    return fm.estimate(rows, "y", "g", by="wave", joint=True)


def test_the_errors_are_those_of_the_delta_method(one):
    found = one.derive(lambda r: [r.mean - r["g"].mu3 ** (1 / 3), np.log(r[1].variance)])
    gradients = np.array([[1, -(one["g"].mu3 ** (-2 / 3)) / 3, 0], [0, 0, 1 / one[1].mu2]])
    covariance = one.covariance(["mean", ("g", "mu3"), ("residual", "mu2")])
    assert_allclose(found.estimate, [one.mean - np.cbrt(one["g"].mu3), np.log(one[1].mu2)])
    assert_allclose(found.covariance, gradients @ covariance @ gradients.T, rtol=1e-6)
    assert_allclose(found.se**2, found.covariance.diagonal())
    assert np.array_equal(pickle.loads(pickle.dumps(found)).se, found.se)
    assert "95% interval" in repr(found)


def test_one_number_keeps_its_own_error_and_degrees_of_freedom(one):
    level, found = one["g"], one.derive(lambda r: 2 * r["g"].mu3)
    assert (found.estimate, found.se) == pytest.approx((2 * level.mu3, 2 * level.se["mu3"]))
    reach = t_quantile(0.9, level.df["mu3"]) * found.se
    assert found.interval(confidence=0.9) == pytest.approx(
        found.estimate + np.array([-reach, reach])
    )
    t = found.estimate / found.se
    expected = t_p_values(np.array([t]), np.array([level.df["mu3"]]))[0]
    assert found.test() == pytest.approx((t**2, 1, expected), rel=1e-5)


def test_the_tail_of_f():
    stats = pytest.importorskip("scipy.stats")
    for numerator, denominator in (1, 1), (1, 7.5), (3, 40), (45, 300), (400, 1e6):
        for p in 0.999, 0.5, 0.05, 1e-8:
            f = stats.f.isf(p, numerator, denominator)
            assert f_p_value(f, numerator, denominator) == pytest.approx(p, rel=1e-4)


def test_the_joint_test_is_hotellings(rows, waves):
    means = rows["y"].reshape(600, 4, 5).mean(axis=2)
    gaps = means[:, 1:] - means[:, :1]
    expected = 600 * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    test = waves.derive(lambda r: [each.mean - r[0].mean for each in r[1:]]).test()
    assert test[:2] == pytest.approx((expected, 3))
    # Skewed effects leave the means' errors fewer degrees of freedom than there are groups.
    assert 1 < test.p_value / f_p_value(expected * 597 / 599 / 3, 3, 597) < 1.05
    every_pair = waves.derive(lambda r: [a.mean - b.mean for a in r for b in r]).test()
    assert every_pair[:2] == pytest.approx(test[:2])
    with pytest.raises(fm.InputError, match="no sampling error"):
        waves.derive(lambda r: [level.variance_share for level in r[0]]).test()


@pytest.mark.parametrize(
    ("function", "most"),
    [
        (lambda r: r[3]["g"].icc / r[{"wave": 1}].levels[0].icc, 8),
        (lambda r: np.divide(*(each["g"].icc for each in r[::-2])), 8),
        (lambda r: np.divide(*r.to_arrow()["icc"].to_numpy()[[6, 2]]), 30),
        (lambda r: np.divide(*(pickle.loads(pickle.dumps(r[i]))[0].icc for i in (3, 1))), 30),
    ],
)
def test_it_is_called_about_twice_for_each_estimate_that_it_reads(waves, function, most):
    calls = []
    found = waves.derive(lambda r: calls.append(isinstance(r, fm.Results)) or function(r))
    assert all(calls)
    assert len(calls) <= most
    top, bottom = waves[3][0].icc, waves[1][0].icc
    gradient = np.array([1 / bottom, -top / bottom**2])
    covariance = waves.covariance([(3, "g", "icc"), (1, "g", "icc")])
    assert found.se**2 == pytest.approx(gradient @ covariance @ gradient, rel=1e-5)


def test_an_optimiser_with_a_loose_tolerance(one):
    optimize = pytest.importorskip("scipy.optimize")

    def root(r):
        assert type(r["g"].mu2) is float
        return optimize.bisect(lambda x: x * x - r["g"].mu2, 0, 10, xtol=2e-4)

    assert one.derive(root).se == pytest.approx(one["g"].se["mu2"] / 2 / one["g"].sd, rel=0.03)


def test_functions_that_cannot_be_used(one, rows):
    mu2, rng = one["g"].mu2, np.random.default_rng(0)
    refused = {
        "gives nan at the estimates": lambda r: np.nan,
        r"gives nan when mu2 of 'y' at g is [\d.]+": lambda r: 1.0 if r["g"].mu2 <= mu2 else np.nan,
        "fails when mu2 .* ZeroDivisionError": lambda r: 1 / (r["g"].mu2 <= mu2),
        "no clear slope": lambda r: abs(r["g"].mu2 - mu2),
        "two answers": lambda r: r.mean + rng.random(),
        "a number or a flat sequence": lambda r: {"mean": r.mean},
    }
    for words, function in refused.items():
        with pytest.raises(fm.InputError, match=words):
            one.derive(function)
    with pytest.raises(fm.InputError, match="se=True"):
        fm.estimate(rows, "y", "g").derive(lambda r: r.mean)
    with pytest.raises(fm.InputError, match="reads coefficients"):
        fm.estimate(rows, "y", "g", covariates="x", se=True).derive(lambda r: r.coefficients["x"])


def test_several_results_need_joint(rows, waves):
    separate = fm.estimate(rows, "y", "g", by="wave", compare="wave")
    for function in lambda r: r[1].mean - r[0].mean, lambda r: r.to_arrow()["mu2"].to_numpy().sum():
        with pytest.raises(fm.InputError, match=r"where wave = \d.*Pass joint=True"):
            separate.derive(function)
    alone = separate.derive(lambda r: r[2]["g"].sd / r[2].mean)
    assert alone.se == pytest.approx(waves[2].derive(lambda r: r["g"].sd / r.mean).se)
    with pytest.raises(fm.InputError, match=r"mean_diff .* from the statistics themselves"):
        separate.derive(lambda r: r.to_arrow()["mean_diff"][2].as_py() / r[1].mean)


def test_doubts_on_what_was_read_carry_over(rows):
    results = fm.estimate(rows, "y", "g", by="part", joint=True)
    assert "few_groups" in codes(results[True])
    assert not results.derive(lambda r: r[False]["residual"].mu2).notes
    ratio = results.derive(lambda r: r[True]["residual"].mu2 / r[False]["residual"].mu2)
    assert codes(ratio) == ["few_groups"]
    assert "Doubt: y, part = " in repr(ratio)


@pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")
def test_an_estimate_without_an_error_spoils_only_the_values_that_read_it(rows):
    results = fm.estimate(rows | {"part": rows["g"] == 7}, "y", "g", by="part", joint=True)
    found = results.derive(lambda r: [r[True].mean - r[False].mean, r[False].mean])
    assert np.isnan(found.se[0])
    assert found.interval()[0][1] == pytest.approx(results[False].interval("mean")[0])


def test_crossed_factors():
    table = fm.simulate([60, 10], crossed=30).to_arrow()
    result = fm.crossed(table, "y", ["a", "b"], se=True)
    total = result.derive(lambda r: r["a"].mu2 + r["b"].mu2)
    assert total.se**2 == pytest.approx(result.covariance([("a", "mu2"), ("b", "mu2")]).sum())
