"""One group that decides an estimate is named, with the estimate of a refit without it."""

import numpy as np
import pytest

import fastmoments as fm
from helpers import codes

MODEL = {"y": "lwage", "levels": "nr", "se": True}


def notes_of(result, level):
    return [n for n in result.notes if n.code == "influential_group" and n.level == level]


def with_a_code(groups, code=999_999.0):
    """Five rows a group. One of the group "g2" holds a code for a missing value."""
    rng, group = np.random.default_rng(0), np.arange(groups).repeat(5)
    y = rng.normal(size=groups)[group] + rng.normal(size=len(group))
    y[12] = code
    return {"id": np.char.add("g", group.astype(str)), "y": y}


def test_the_man_who_makes_the_kurtosis_of_wages(wages):
    fit = {"covariates": ["educ", "exper"], "categorical": "year"}
    (found,) = notes_of(fm.estimate(wages, **MODEL, **fit), "nr")
    assert "nr = 7784 " in found.message
    assert "kurtosis is 2.92, not 3.71" in found.message
    refit = fm.estimate(wages, **MODEL, **fit, where="nr != 7784")["nr"]
    # The jackknife holds the fit fixed.
    assert found.figures["kurtosis_without"] == pytest.approx(refit.kurtosis, rel=0.01)


@pytest.mark.parametrize("groups", [6, 300, 30_000])
@pytest.mark.parametrize("estimator", ["independent", "leave-out"])
def test_a_code_in_one_row_is_found(groups, estimator):
    rows, keywords = with_a_code(groups), {"y": "y", "levels": "id", "estimator": estimator}
    (found,) = notes_of(fm.estimate(rows, **keywords, se=True), "residual")
    assert "id = g2 " in found.message
    assert "999999" in found.message
    without = fm.estimate(rows, **keywords, where="id != 'g2'")["residual"]
    assert found.figures["mu2_without"] == pytest.approx(without.mu2, rel=1e-4)


def test_a_variance_in_the_thousands_is_spelled_as_in_the_table():
    rows = with_a_code(300, code=2_000.0)
    result = fm.estimate(rows, "y", "id", se=True)
    (found,) = notes_of(result, "residual")
    assert f"not {result['residual'].mu2:,.0f}" in found.message


def test_min_count_withholds_the_id_and_any_estimate_from_too_few_groups():
    for min_count in 5, 20:
        result = fm.estimate(with_a_code(20), "y", "id", se=True, min_count=min_count)
        (found,) = notes_of(result, "residual")
        assert "g2" not in repr(result) + repr(result.to_dict())
        assert bool(found.figures) == (min_count == 5)


@pytest.mark.parametrize("estimator", ["independent", "leave-out"])
@pytest.mark.parametrize("code", [99, 999_999, 99_999_999])
def test_lost_digits_are_noted_just_where_rescaling_moves_the_estimate(estimator, code):
    rows = with_a_code(300, code)
    result, rescaled = (
        fm.estimate(rows | {"y": rows["y"] * factor}, "y", "id", estimator=estimator)
        for factor in (1, 1.3)
    )
    is_noise = rescaled[0].mu4 / 1.3**4 != pytest.approx(result[0].mu4, rel=1e-4)
    assert is_noise == (estimator == "leave-out" and code > 99)
    assert any("rounding" in note.message for note in notes_of(result, "id")) == is_noise


def test_among_very_many_results_only_a_wild_group_is_named():
    rows = with_a_code(20 * 1001)
    rows["part"] = np.arange(len(rows["y"])) // 100
    notes = fm.estimate_table(rows, "y", "id", by="part", se=True)["notes"].to_pylist()
    named = {line // 2 for line, text in enumerate(notes) if "influential_group" in (text or "")}
    assert 0 in named
    assert len(named) < 10


def test_ordinary_data_have_no_such_group():
    panel = fm.simulate([5000, 5])
    assert "influential_group" not in codes(fm.estimate_csr(panel.y, panel.offsets, se=True))
    assert "influential_group" not in codes(fm.estimate(with_a_code(4, 0.0), "y", "id", se=True))
