"""`correct_fit`, against exact values, other software and the design's own algebra."""

import json

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._data.covariates import dummies, probes
from helpers import DATA, codes, errors, figures, message

GOLDEN = [
    pytest.param(panel["columns"], case, id=f"{panel['name']}-{number}")
    for panel in json.loads((DATA / "golden_fit.json").read_text())
    for number, case in enumerate(panel["cases"])
]
CUMULANTS = ("mu2", "mu3", "kappa4")


@pytest.mark.parametrize(("columns", "case"), GOLDEN)
def test_golden_values(columns, case):
    result = fm.estimate(columns, "y", **case["options"])
    for name, expected in case["expected"].items():
        assert_allclose([getattr(level, name) for level in result], expected, rtol=1e-8)


def small_design():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(8), [3, 4, 3, 5, 3, 4, 3, 3])
    x = rng.normal(size=8)[group] + rng.normal(size=len(group))
    return {"g": group, "x": x, "c": rng.integers(0, 3, len(group)), "w": 1.0 + group % 3}


def expectations(design, latent, estimate):
    """By linearity: the sum of the estimates when one latent variable is 1 and the others 0."""
    outcomes = {f"y{unit}": 1.0 * (latent == unit) for unit in np.unique(latent)}
    results = estimate(design | outcomes, list(outcomes))
    return sum(figures(result, ("mu2", "mu3")) for result in results)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        pytest.param({"fit": "within", "weights": "w"}, marks=pytest.mark.slow),
        pytest.param({"weighting": "precision", "variances": [1, 2]}, marks=pytest.mark.slow),
        pytest.param({"estimator": "leave-out", "weights": "w"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_variances_and_third_moments_are_exactly_unbiased(keywords):
    design = small_design()
    keywords = {"covariates": "x", "categorical": "c", "order": 3, "correct_fit": True, **keywords}
    for level, latent in enumerate([design["g"], np.arange(len(design["g"]))]):
        found = expectations(design, latent, lambda d, y: fm.estimate(d, y, "g", **keywords))
        assert_allclose(found, np.eye(2)[:, [level, level]], atol=1e-10)


def schools(groups=600, rows=5, per_dummy=6, seed=0):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x = rng.normal(size=groups)[group] + rng.normal(size=len(group))
    y = x + rng.exponential(size=groups)[group] + rng.exponential(size=len(group))
    return {"g": group, "school": group // per_dummy, "x": x, "y": y, "half": group % 2}


def test_random_probes_give_the_analysis_of_variance_but_for_a_tenth_of_an_error():
    data = schools()
    result = fm.estimate(data, "y", "g", categorical="school", correct_fit=True, se=True)
    nested = fm.estimate(data, "y", ["school", "g"], se=True)  # The schools' effects cancel.
    for name in "mu2", "mu3":
        assert (
            abs(getattr(result["g"], name) - getattr(nested["g"], name))
            < 0.15 * result["g"].se[name]
        )
    assert result["g"].se["mu2"] == pytest.approx(nested["g"].se["mu2"], rel=0.25)
    assert "corrected for it" in message(result, "covariates")
    assert "degrees_of_freedom" not in codes(result)


def test_neither_threads_nor_the_order_of_rows_nor_other_by_groups_matter(monkeypatch):
    monkeypatch.setattr(probes, "_BATCH", 1 << 13)
    data, keywords = schools(), {"covariates": "x", "categorical": "school", "correct_fit": True}
    one, two = (fm.estimate(data, "y", "g", se=True, threads=n, **keywords) for n in (1, 2))
    assert (figures(one).tolist(), errors(one).tolist()) == (
        figures(two).tolist(),
        errors(two).tolist(),
    )
    shuffled = pa.table(data).take(np.random.default_rng(0).permutation(3000))
    assert_allclose(figures(fm.estimate(shuffled, "y", "g", **keywords)), figures(one), rtol=1e-9)
    alone = fm.estimate(data, "y", "g", where="half == 1", **keywords)
    assert_allclose(figures(fm.estimate(data, "y", "g", by="half", **keywords)[1]), figures(alone))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fit", ["pooled", "within"])
def test_iteration_gives_what_the_direct_solver_does(fit, monkeypatch):
    data = schools(100) | {"c": np.random.default_rng(1).integers(0, 30, 500)}
    keywords = {"covariates": "x", "categorical": ["c", "half"], "fit": fit, "correct_fit": True}
    direct = fm.estimate(data, "y", "g", order=3, **keywords)
    monkeypatch.setattr(dummies, "MOST_DIRECT", 0)
    iterated = fm.estimate(data, "y", "g", order=3, **keywords)
    assert_allclose(figures(iterated, CUMULANTS[:2]), figures(direct, CUMULANTS[:2]), rtol=1e-4)


def test_without_covariates_nothing_changes():
    plain, asked = (
        fm.estimate(schools(50), "y", "g", se=True, correct_fit=c) for c in (False, True)
    )
    assert asked.to_dict() == plain.to_dict()


def test_a_negligible_correction_is_skipped_and_the_note_says_so():
    data = schools(40_000, 2)
    plain, asked = (
        fm.estimate(data, "y", "g", covariates="x", correct_fit=c) for c in (False, True)
    )
    assert "under 0.02 standard errors" in message(asked, "covariates")
    assert_allclose(figures(asked), figures(plain), rtol=0)


def test_an_order_that_the_fit_takes_whole_is_not_identified():
    data = schools(60, per_dummy=2)  # Two deviations from their mean have no third moment.
    with pytest.warns(fm.MomentsWarning):
        result = fm.estimate(data, "y", "g", categorical="school", correct_fit=True)
    assert result["g"].mu2 == pytest.approx(
        fm.estimate(data, "y", ["school", "g"], order=2)["g"].mu2
    )
    assert np.isnan(result["g"].mu3)
    assert "the fit takes so much" in message(result, "not_identified")


def test_the_variances_of_lme4_on_a_balanced_trial():
    stored = json.loads((DATA / "lme4_trial.json").read_text())
    names = ["arm", "size", "baseline"]
    result = fm.estimate(stored["rows"], "y", "clinic", covariates=names, correct_fit=True)
    assert_allclose([level.mu2 for level in result], stored["variances"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fit", ["pooled", "within"])
@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("w", "educ")])
def test_the_slopes_have_the_clustered_errors_of_pyfixest(fit, weights, cluster):
    pyfixest, pandas = pytest.importorskip("pyfixest"), pytest.importorskip("pandas")
    frame = pandas.DataFrame(fm.datasets.load("wages").to_pydict()).query("nr < 2000")
    frame["w"] = 1.0 + frame["nr"] % 3
    formula = "lwage ~ union + hours + C(year)" + " | nr" * (fit == "within")
    factor = pyfixest.ssc(k_adj=False, G_adj=True)
    theirs = pyfixest.feols(
        formula, frame, weights=weights, vcov={"CRV1": cluster or "nr"}, ssc=factor
    ).se()
    keywords = {"covariates": ["union", "hours"], "categorical": "year", "weights": weights}
    result = fm.estimate(
        frame, "lwage", "nr", cluster=cluster, fit=fit, correct_fit=True, se=True, **keywords
    )
    assert result.coefficient_se == pytest.approx(dict(theirs[["union", "hours"]]), rel=1e-8)
    assert f"({result.coefficient_se['union']:#.2g})" in str(result)
    assert dict(result.to_arrow()["coefficient_se"][0].as_py()) == dict(result.coefficient_se)


@pytest.mark.parametrize("role", ["covariates", "categorical"])
@pytest.mark.slow
def test_errors_follow_a_coefficient_that_differs_within_and_between_groups(role):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(100), 12)
    share = rng.random(100)[group]
    y = 12 * share + rng.normal(size=100)[group] + 0.3 * rng.normal(size=len(group))
    x = 1.0 * (rng.random(len(group)) < share)
    data, keywords = (
        {"g": np.char.add("g", group.astype(str)), "x": x, "y": y},
        {role: "x", "order": 2},
    )
    without_each = ({name: v[group != g] for name, v in data.items()} for g in range(100))
    refits = [figures(fm.estimate(rows, "y", "g", **keywords), ["mu2"]) for rows in without_each]
    expected = np.std(refits, axis=0).ravel() * 99**0.5
    held, followed = (
        fm.estimate(data, "y", "g", se=True, correct_fit=c, **keywords) for c in (False, True)
    )
    assert_allclose([level.se["mu2"] for level in followed], expected, rtol=0.08)
    assert held["residual"].se["mu2"] < 0.6 * expected[1]


def movers(workers=2000, firms=120):
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(workers), 4)
    first, second = rng.integers(0, firms, (2, workers))
    has_moved = (rng.random(workers) < 0.2)[worker] & (np.arange(len(worker)) % 4 > 1)
    firm = np.where(has_moved, second[worker], first[worker])
    return {
        "g": worker,
        "firm": firm,
        "y": rng.normal(size=workers)[worker] + rng.normal(size=len(firm)),
    }


@pytest.mark.parametrize(
    ("data", "keywords", "most_direct"),
    [
        (schools(2000, per_dummy=16), {"categorical": "school"}, 2000),
        (movers(), {"categorical": "firm", "fit": "within"}, 2000),
        (movers(), {"categorical": "firm", "fit": "within"}, 0),
    ],
)
def test_the_default_says_how_far_the_correction_would_move_it(
    data, keywords, most_direct, monkeypatch
):
    monkeypatch.setattr(dummies, "MOST_DIRECT", most_direct)
    plain, corrected = (
        fm.estimate(data, "y", "g", correct_fit=c, **keywords) for c in (False, True)
    )
    text = message(plain, "degrees_of_freedom", "g")
    assert "correct_fit=True" in text
    before, after = (float(word) for word in text.split("variance from ")[1].split()[0:3:2])
    assert after - before == pytest.approx(corrected["g"].mu2 - plain["g"].mu2, rel=0.35)


def test_a_within_slope_that_few_rows_inform_raises_the_doubt():
    data = schools(300)
    data["x"] = data["g"] % 7 + (np.arange(1500) % 300 == 0)
    result = fm.estimate(data, "y", "g", covariates="x", fit="within")
    assert "its variance from" in message(result, "degrees_of_freedom", "g")


@pytest.mark.parametrize(
    "keywords", [{"fourth_moment": "printed"}, {"serial_lags": 1, "time": "t"}]
)
def test_what_cannot_be_corrected_is_refused(keywords):
    with pytest.raises(fm.InputError, match="correct_fit"):
        fm.estimate(schools(20), "y", "g", covariates="x", correct_fit=True, **keywords)


def pair_of_outcomes(groups):
    data, rng = schools(groups), np.random.default_rng(1)
    means = np.bincount(data["g"], data["x"])[data["g"]] / 5
    data["z"] = (
        data["y"] - 3 * means + rng.normal(size=groups)[data["g"]] + rng.normal(size=len(means))
    )
    return data | {"other": rng.normal(size=len(means))}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "keywords", [{}, {"fit": "within"}, {"by": "half", "common_fit": True}], ids=str
)
def test_a_covariance_is_a_quarter_of_the_difference_of_two_corrected_variances(keywords):
    data = pair_of_outcomes(30)
    keywords = {"covariates": "x", "categorical": "school", "correct_fit": True, **keywords}
    found = fm.correlations(data, ["other", "y", "z"], "g", se=True, **keywords).to_arrow()
    plus, minus = (
        fm.estimate_table(data, y, "g", order=2, **keywords)["mu2"].to_numpy()
        for y in ("y + z", "y - z")
    )
    assert_allclose(
        found["covariance"].to_numpy().reshape(-1, 6)[:, 4:].ravel(), (plus - minus) / 4
    )


@pytest.mark.slow
def test_the_errors_of_correlations_follow_the_slopes():
    data, keywords = pair_of_outcomes(210), {"y": ["y", "z"], "levels": "g", "covariates": "x"}
    data["y"] = data["y"] + 3 * np.bincount(data["g"], data["x"])[data["g"]] / 5
    names = ["covariance", "correlation"]
    refits = [
        fm.correlations({n: v[data["g"] != g] for n, v in data.items()}, **keywords)
        .to_arrow()
        .select(names)
        for g in range(210)
    ]
    found = fm.correlations(data, se=True, correct_fit=True, **keywords).to_arrow()
    for name in names:
        expected = np.std([each[name].to_numpy() for each in refits], axis=0) * 209**0.5
        assert_allclose(found[f"{name}_se"], expected, rtol=0.08)


def ratings(repeats):
    rng = np.random.default_rng(0)
    item, rater = np.nonzero(rng.random((4, 5)) < 0.85)
    item, rater = item.repeat(repeats), rater.repeat(repeats)
    x = rng.normal(size=6)[rater] + rng.normal(size=len(item))
    return {"item": item, "rater": rater, "x": x, "c": rng.integers(0, 2, len(item))}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 2])
def test_crossed_effects_are_exactly_unbiased(repeats):
    design = ratings(repeats)
    cell, row = design["item"] * 6 + design["rater"], np.arange(len(design["x"]))
    latent = [design["item"], design["rater"], *([cell] if repeats > 1 else []), row]
    keywords = {"covariates": "x", "categorical": "c", "order": 3, "variances": [1, 2, 1, 1]}
    for level, units in enumerate(latent):
        found = expectations(
            design,
            units,
            lambda d, y: fm.crossed(d, y, ["item", "rater"], correct_fit=True, **keywords),
        )
        orders = slice(3 - repeats)  # Cells of two rows give no third moment.
        assert_allclose(found[:, orders], np.eye(len(latent))[:, [level] * 2][:, orders], atol=1e-9)


@pytest.mark.slow
def test_crossed_effects_with_dummies_for_teams_of_raters():
    """In a complete design, the variances are those of an analysis of variance."""
    rng, (item, rater) = np.random.default_rng(0), np.indices((40, 30)).reshape(2, -1)
    y = rng.normal(size=40)[item] + rng.normal(size=30)[rater] + rng.normal(size=1200)
    data = {"item": item, "rater": rater, "team": rater // 5, "y": y, "x": rng.normal(size=1200)}
    keywords = {
        "y": "y",
        "factors": ["item", "rater"],
        "categorical": "team",
        "order": 2,
        "se": True,
    }
    plain, result = (fm.crossed(data, correct_fit=c, **keywords) for c in (False, True))
    raters = y.reshape(40, 6, 5).mean(axis=0).var(axis=1, ddof=1).mean()
    assert result["rater"].mu2 == pytest.approx(raters - plain["residual"].mu2 / 40, rel=0.005)
    assert result["rater"].se["mu2"] == pytest.approx(raters * (2 / 24) ** 0.5, rel=0.3)
    assert "correct_fit=True" in message(plain, "degrees_of_freedom", "rater")
    sloped = fm.crossed(data, covariates="x", correct_fit=True, **keywords)
    assert sloped.coefficient_se["x"] == pytest.approx(y.std() / 1200**0.5, rel=0.4)


@pytest.mark.parametrize("function", [fm.lags, fm.effects])
def test_analyses_without_a_correction_have_the_doubt_too(function):
    data = schools(500, per_dummy=12) | {"t": np.arange(2500) % 5}
    keywords = {"time": "t"} if function is fm.lags else {}
    table = function(data, "y", "g", categorical="school", **keywords)
    assert "spends about 41 of the 499" in " ".join(fm.format_table(table, notes="full").split())


@pytest.mark.parametrize("function", [fm.estimate, fm.crossed])
def test_a_level_that_two_categoricals_absorb_together_is_an_error(function):
    item, rater = np.indices((12, 6)).reshape(2, -1)
    y = np.random.default_rng(0).normal(size=72)
    data = {"item": item, "rater": rater, "y": y, "a": item // 2, "b": (item + 1) // 2}
    ids = ["item", "rater"] if function is fm.crossed else "item"
    with pytest.raises(fm.InputError, match="the fit takes so much"):
        function(data, "y", ids, categorical=["a", "b"], correct_fit=True)
