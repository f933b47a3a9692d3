"""The ICCs of `crossed`: their intervals, and small files of ratings that once misled."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._inference.rater_intervals import f_quantiles
from helpers import DATA, codes

ICCS = ["icc_agreement", "icc_consistency", "icc_agreement_mean", "icc_consistency_mean"]


def case(name, target="subject", **keywords):
    return fm.crossed(DATA / "cases" / f"{name}.csv", "score", [target, "rater"], **keywords)


def ratings(subjects, raters, seed):
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 1.3, (subjects, 1)) + np.linspace(0, 1.5, raters)
    scores = effects + rng.normal(size=(subjects, raters))
    subject, rater = np.indices(scores.shape).reshape(2, -1)
    return scores, {"subject": subject, "rater": rater, "score": scores.ravel()}


def mcgraw_and_wong(scores, confidence):
    """The intervals of their table 7, in the order of `ICCS`."""
    f, tail = pytest.importorskip("scipy.stats").f, (1 - confidence) / 2
    n, k = scores.shape
    msr, msc = k * scores.mean(1).var(ddof=1), n * scores.mean(0).var(ddof=1)
    mse = (scores.var() * n * k - (n - 1) * msr - (k - 1) * msc) / (n - 1) / (k - 1)
    ratios = msr / mse / f.ppf([1 - tail, tail], n - 1, (n - 1) * (k - 1))
    consistency = (ratios - 1) / (ratios + k - 1)
    icc = (msr - mse) / (msr + (k - 1) * mse + k * (msc - mse) / n)
    a, b = k * icc / n / (1 - icc), 1 + k * icc * (n - 1) / n / (1 - icc)
    v = (a * msc + b * mse) ** 2 / ((a * msc) ** 2 / (k - 1) + (b * mse) ** 2 / (n - 1) / (k - 1))
    shrunk = msr / f.ppf([1 - tail, tail], n - 1, v)
    agreement = n * (shrunk - mse) / (k * msc + (k * n - k - n) * mse + n * shrunk)
    single = np.array([agreement, consistency]).clip(0)
    return np.vstack([single, k * single / (1 + (k - 1) * single)])


@pytest.mark.parametrize("df", [(1, 1), (1, 300), (9, 18), (40, 1.5), (1e6, 2), (1e5, 1e7)])
def test_quantiles_of_f(df):
    f = pytest.importorskip("scipy.stats").f
    assert_allclose(f_quantiles(0.95, *df), f.ppf([0.025, 0.975], *df), rtol=1e-3)


@pytest.mark.parametrize("subjects", [10, 30, 200])
@pytest.mark.parametrize("raters", [2, 3, 5])
@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_complete_designs_have_nearly_the_f_intervals_in_order(subjects, raters, confidence):
    for seed in range(4):
        scores, rows = ratings(subjects, raters, seed)
        level = fm.crossed(rows, "score", ["subject", "rater"], se=True, order=2)["subject"]
        ends = np.array([level.interval(name, confidence=confidence) for name in ICCS])
        assert_allclose(ends, mcgraw_and_wong(scores, confidence), atol=0.07)
        assert (ends[0::2] <= ends[1::2]).all()


def test_ten_subjects_by_three_raters_in_every_output():
    result = pickle.loads(pickle.dumps(case("ten_by_three", se=True, order=2)))
    ends = result["subject"].interval("icc_consistency")
    assert ends == pytest.approx((0.116, 0.825), abs=0.02)
    row = result.to_arrow().to_pylist()[0]
    assert (row["icc_consistency_low"], row["icc_consistency_high"]) == pytest.approx(ends)
    assert result["rater"].interval("variance_share") == result["rater"].interval("icc_agreement")


def test_perfect_agreement_leaves_no_rounding_error():
    result = case("perfect_agreement", se=True)
    assert (result["rater"].mu2, result["residual"].mu2) == (0, 0)
    assert [result["subject"].interval(name) for name in ICCS] == [(1, 1)] * 4
    assert np.isnan(result["rater"].icc_consistency)
    assert "negative_variance" not in codes(result)


def test_an_icc_above_one_is_not_to_be_reported():
    with pytest.warns(fm.MomentsWarning, match="no ICC is above 1.*suits REML"):
        result = case("rater_teams", "essay", order=2)
    assert result["essay"].icc_consistency > 1
    assert "Report it" not in str(result)


def test_a_column_for_each_rater_gets_advice_to_reshape():
    with pytest.raises(fm.InputError, match="reshape the data to one row for each score"):
        fm.crossed(DATA / "cases" / "raters_wide.csv", ["A", "B", "C"], "subject")
