"""`common_fit`, against an analysis of covariance with a full matrix of dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._data.covariates import dummies
from helpers import codes, figures, message

pytestmark = pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")


def trial(clinics=60, rows=6, seed=0):
    """Three arms, which differ in the covariates."""
    rng, clinic = np.random.default_rng(seed), np.repeat(np.arange(clinics), rows)
    arm = clinic % 3
    x = arm + rng.normal(size=clinics)[clinic] + rng.normal(size=len(arm))
    shift = (arm + rng.integers(0, 3, len(arm))) // 2
    y = 5 + arm + 2 * x + shift**2 + rng.normal(size=clinics)[clinic] + rng.normal(size=len(arm))
    return {"clinic": clinic, "arm": arm, "x": x, "shift": shift, "y": y, "w": 1.0 + clinic % 4}


def adjusted(data, intercepts="arm", weighted=False, columns=3):
    """The slopes, and the outcome less the covariates' distances from their means."""
    x = np.column_stack([data["x"], data["shift"] == 1, data["shift"] == 2])[:, :columns]
    w = data["w"] if weighted else np.ones(len(x))
    design = np.hstack([x, data[intercepts][:, None] == np.unique(data[intercepts])])
    slopes = np.linalg.lstsq(design * w[:, None] ** 0.5, data["y"] * w**0.5, rcond=None)[0][
        :columns
    ]
    return slopes, data["y"] - (x - np.average(x, 0, w)) @ slopes


@pytest.mark.parametrize("most_direct", [2000, 0])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("fit", ["pooled", "within"])
def test_it_is_an_analysis_of_covariance(fit, weights, most_direct, monkeypatch):
    monkeypatch.setattr(dummies, "MOST_DIRECT", most_direct)
    data, keywords = trial(), {"by": "arm", "weights": weights}
    slopes, left = adjusted(data, "arm" if fit == "pooled" else "clinic", bool(weights))
    results = fm.estimate(
        data,
        "y",
        "clinic",
        covariates="x",
        categorical="shift",
        fit=fit,
        common_fit=True,
        **keywords,
    )
    for result, expected in zip(
        results, fm.estimate(data | {"y": left}, "y", "clinic", **keywords), strict=True
    ):
        assert result.mean == pytest.approx(expected.mean, rel=1e-9)
        assert_allclose(figures(result), figures(expected), rtol=1e-8)
        assert_allclose(list(result.coefficients.values())[1:], slopes, rtol=1e-9)
        assert "adjusted" in message(result, "covariates")


@pytest.mark.parametrize("categorical", [[], ["shift"]])
def test_a_difference_has_the_error_of_refits(categorical):
    data = trial(150)

    def difference(rows):
        _, left = adjusted(rows, columns=1 + 2 * len(categorical))
        return left[rows["arm"] == 2].mean() - left[rows["arm"] == 0].mean()

    refits = [difference({n: v[data["clinic"] != c] for n, v in data.items()}) for c in range(150)]
    keywords = {"by": "arm", "compare": "arm", "order": 2, "common_fit": True}
    table = fm.estimate_table(
        data, "y", "clinic", covariates="x", categorical=categorical, **keywords
    )
    assert table["mean_diff"][-1].as_py() == pytest.approx(difference(data))
    # The refits also have a chance covariance of the slopes with the means.
    assert table["mean_diff_se"][-1].as_py() == pytest.approx(np.std(refits) * 149**0.5, rel=0.08)
    held = fm.estimate_table(
        data | {"y": adjusted(data, columns=1 + 2 * len(categorical))[1]}, "y", "clinic", **keywords
    )
    assert table["mean_diff_se"][-1].as_py() > 1.08 * held["mean_diff_se"][-1].as_py()


def test_separate_fits_withhold_the_comparison_of_means_alone():
    results = fm.estimate(trial(), "y", "clinic", by="arm", compare="arm", covariates="x")
    last = results.to_arrow().to_pylist()[-1]
    assert np.isnan([last["mean_diff"], last["mean_diff_se"], last["mean_diff_p"]]).all()
    assert last["mu2_diff_se"] > 0
    assert "common_fit=True" in message(results[2], "means_not_compared")


@pytest.mark.parametrize("most_direct", [2000, 0])
def test_dummies_that_lie_in_the_by_groups_leave_the_means_unidentified(most_direct, monkeypatch):
    monkeypatch.setattr(dummies, "MOST_DIRECT", most_direct)
    data = trial() | {"region": trial()["clinic"] % 6}
    keywords = {"by": "arm", "categorical": "region", "se": True}
    common, apart = (
        fm.estimate(data, "y", "clinic", common_fit=c, **keywords) for c in (True, False)
    )
    for result, other in zip(common, apart, strict=True):
        assert np.isnan([result.mean, result.mean_se]).all()
        assert "adjusted mean cannot" in message(result, "not_identified")
        assert_allclose(figures(result), figures(other), rtol=1e-8)


def test_an_outcome_that_the_fit_explains_keeps_its_adjusted_means():
    data = trial() | {"y": 3.0 * trial()["arm"] + trial()["x"]}
    results = fm.estimate(data, "y", "clinic", by="arm", covariates="x", common_fit=True)
    assert_allclose([result.mean for result in results], data["x"].mean() + 3 * np.arange(3))
    assert "zero_variance" in codes(results[0])


@pytest.mark.slow
def test_the_correction_is_exactly_unbiased_where_by_groups_are_alike():
    data = trial(12, 3)
    for level, latent in enumerate([data["clinic"], np.arange(36)]):
        outcomes = {f"y{unit}": 1.0 * (latent == unit) for unit in np.unique(latent)}
        keywords = {
            "covariates": "x",
            "categorical": "shift",
            "common_fit": True,
            "correct_fit": True,
        }
        table = fm.estimate_table(
            data | outcomes, list(outcomes), "clinic", by="arm", order=3, **keywords
        )
        for name in "mu2", "mu3":
            totals = table[name].to_numpy().reshape(3, len(outcomes), 2).sum(axis=1)
            assert_allclose(totals, np.eye(2)[[level] * 3], atol=1e-9)


def test_a_table_lists_the_slopes_of_each_fit_that_is_shown():
    data = trial() | {"arm": np.minimum(trial()["clinic"] // 28, 2)}
    keywords = {"by": "arm", "covariates": "x", "correct_fit": True, "se": True, "min_count": 5}
    apart, common = (
        fm.estimate(data, "y", "clinic", order=2, common_fit=c, **keywords) for c in (False, True)
    )
    slope, se = apart[1].coefficients["x"], apart[1].coefficient_se["x"]
    text = fm.format_table(apart.to_arrow(), slopes=True, labels={"x": "Age"})
    assert f"Slopes for 1, with clustered standard errors: Age {slope:.3f} ({se:#.2g})." in text
    assert apart[2].coefficient_se is None
    assert (text.count("Slopes"), common.to_markdown(slopes=True).count("Slopes")) == (2, 1)
    with pytest.raises(fm.InputError, match="correct_fit"):
        fm.estimate(data, "y", "clinic", covariates="x").to_markdown(slopes=True)


def test_joint_results_of_separate_fits_say_that_their_means_cannot_be_compared():
    keywords = {"by": "arm", "covariates": "x", "order": 2, "joint": True}
    for common in False, True:
        results = fm.estimate(trial(), "y", "clinic", common_fit=common, **keywords)
        assert ("means_not_compared" in codes(results[0])) is not common


def test_serial_lags_leaves_the_error_of_an_adjusted_mean_as_it_is():
    data = trial() | {"t": np.arange(360) % 6}
    keywords = {"by": "arm", "covariates": "x", "common_fit": True, "se": True, "order": 2}
    plain, spaced = (
        fm.estimate_table(data, "y", "clinic", time="t", serial_lags=lags, **keywords)
        for lags in (None, 1)
    )
    assert_allclose(spaced["mean_se"], plain["mean_se"])
