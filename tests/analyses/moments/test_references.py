"""Variances against NIST, R's VCA, and published SAS and Stata output."""

import json

import numpy as np
import pytest
from pyarrow import compute, csv

import fastmoments as fm
from helpers import DATA, ROOT, WEIGHTINGS, figures, outside

NIST = json.loads((DATA / "nist" / "certified.json").read_text())


@pytest.mark.parametrize("name", NIST)
@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_nist(name, weighting):
    path = DATA / "nist" / f"{name}.csv"
    path = path if path.exists() else outside(f"nist/{name}.csv")
    between, within = figures(fm.estimate(path, "y", "group", weighting=weighting), ["mu2"])[:, 0]
    # Parsing the text already costs digits, so these are exact for the parsed doubles.
    exact = NIST[name]["derived_not_certified"]
    assert within == pytest.approx(exact["ms_within_exact_on_float64"], rel=1e-10, abs=0)
    mean_square = within + NIST[name]["replicates"] * between
    assert mean_square == pytest.approx(exact["ms_between_exact_on_float64"], rel=1e-10, abs=0)


def test_variances_of_other_software():
    models = json.loads(outside("reference.json").read_text())
    assert len(models) >= 20
    for name, model in models.items():
        data = outside(model["file"])
        if "rows" in model:
            column, value = model["rows"].split(" == ")
            data = csv.read_csv(data).filter(compute.field(column) == int(value))
        results = [fm.estimate(data, model["y"], model["levels"], weighting=w) for w in WEIGHTINGS]
        balanced = all(level.size_min == level.size_max for level in results[0].levels)
        for result in results if balanced else results[-1:]:
            assert result.n_obs == model["n_obs"], name
            found = figures(result, ["mu2"])[:, 0]
            if "anova_variance" in model:
                np.testing.assert_allclose(found, model["anova_variance"], 1e-10, err_msg=name)
            else:
                printed = model["anova_variance_printed"]
                digits = [len(text.partition(".")[2]) for text in printed]
                assert [f"{v:.{d}f}" for v, d in zip(found, digits, strict=True)] == printed, name


@pytest.mark.parametrize("fourth", ["auto", "within", "pooled"])
@pytest.mark.parametrize("name", ["oxide", "oxide_4level", "pastes", "dyestuff2"])
def test_small_designs_give_an_answer_or_a_reason(name, fourth):
    model = json.loads(outside("reference.json").read_text())[name]
    result = fm.estimate(outside(model["file"]), model["y"], model["levels"], fourth_moment=fourth)
    for level, row in zip(result.levels, figures(result), strict=True):
        reasons = {note.code for note in result.notes if note.level == level.name}
        assert np.isfinite(row).all() or reasons & {"not_identified", "negative_variance"}
        assert not abs(level.kurtosis) > 10  # A singular system, solved blindly, gave -278.
        assert not level.kurtosis < 1 or "impossible_moments" in reasons


@pytest.mark.parametrize("weighting", [*WEIGHTINGS, "precision"])
def test_the_variances_that_r_gives_for_the_wage_panel(wages, weighting):
    found = figures(fm.estimate(wages, "lwage", "nr", weighting=weighting), ["mu2"])[:, 0]
    np.testing.assert_allclose(found, [0.133939486405893, 0.149948381993951], rtol=1e-10)  # VCA
    np.testing.assert_allclose(found, [0.133939, 0.149948], atol=1e-6)  # lme4


def test_wage_panel(wages):
    result = fm.estimate(wages, "lwage", "nr")
    assert [round(level.mu2, 4) for level in result.levels] == [0.1339, 0.1499]
    assert [f"{level.kurtosis:.3g}" for level in result.levels] == ["3.16", "18.7"]


def test_the_example_in_statas_manual():
    """Examples 4 and 5 of [XT] xtreg. docs/other-tools.md sets these figures beside Stata's."""
    pytest.importorskip("pyreadstat")
    terms = [name + power for name in ("age", "ttl_exp", "tenure") for power in ("", "^2")]
    terms += ["grade", "race == 2", "not_smsa", "south"]
    data, page = outside("formats/nlswork.dta"), (ROOT / "docs/other-tools.md").read_text("utf-8")
    for weighting in "anova", "group":
        choices = {"covariates": terms, "correct_fit": True, "weighting": weighting}
        woman, row = fm.estimate(data, "ln_wage", "idcode", **choices)
        assert (woman.count, row.count) == (4_697, 28_091)
        assert f"| {woman.sd:.4f} | {row.sd:.4f} | {woman.variance_share:.3f} |" in page
    assert [woman.sd, row.sd, woman.variance_share] == pytest.approx(
        [0.25790526, 0.29068923, 0.44045273], rel=0.01
    )


def test_the_residual_skewness_of_xtsktest(wages):
    y, periods = np.asarray(wages["lwage"]), 8
    design = np.column_stack([np.ones(len(y)), wages["educ"], wages["exper"]])
    residuals = (y - design @ np.linalg.lstsq(design, y, rcond=None)[0]).reshape(-1, periods)
    within = residuals - residuals.mean(axis=1, keepdims=True)
    theirs = np.mean(within**3) / residuals.var(axis=1, ddof=1).mean() ** 1.5
    ours = fm.estimate(wages, "lwage", "nr", covariates=["educ", "exper"])["residual"].skewness
    assert (round(theirs, 2), round(ours, 2)) == (-1.75, -2.67)
    assert theirs / ours == pytest.approx(1 - 3 / periods + 2 / periods**2, rel=1e-10)
