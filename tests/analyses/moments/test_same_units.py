"""The model check tells a model that fails from a leave-out that describes other units."""

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._analyses.moments import errors
from helpers import message, outside

pytestmark = pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")


def mismatch(result, level):
    (found,) = (n for n in result.notes if (n.code, n.level) == ("model_mismatch", level))
    return found


def two_kinds(groups, spread_with_effect=0.0):
    """Large groups have effects that are skewed one way, and small groups the other."""
    rng = np.random.default_rng(0)
    sizes = rng.choice([2, 3, 6], groups)
    effects = (rng.gamma(4, 0.5, groups) - 2) * np.where(sizes < 4, -1, 1)
    ids = np.repeat(np.arange(groups), sizes)
    noise = rng.normal(size=len(ids)) * np.exp(spread_with_effect * effects[ids].clip(-2, 2))
    columns = {"outer": ids // 12, "id": ids, "size": sizes[ids], "y": effects[ids] + noise}
    return pa.table(columns)


@pytest.mark.parametrize("groups", [3000, 30_000])
def test_other_units(groups):
    rows = two_kinds(groups)
    found = mismatch(fm.estimate(rows, "y", "id", se=True), "id")
    large = fm.estimate(rows, "y", "id", where="size >= 4")[0]
    assert found.figures["check_same_units_skewness"] == pytest.approx(large.skewness)
    assert (found.figures["used"], found.figures["count"]) == (large.count, groups)
    assert "Large and small groups differ" in found.message
    assert "fails" not in found.message


@pytest.mark.parametrize("groups", [10_000, 30_000])
def test_a_model_that_fails_on_the_same_units_too(groups):
    rows = two_kinds(groups, spread_with_effect=-0.6)
    found = mismatch(fm.estimate(rows, "y", "id", se=True), "id")
    large = fm.estimate(rows, "y", "id", where="size >= 4", se=True)[0]
    assert "skewness" in large.check.differs
    assert found.figures["check_same_units_skewness"] == pytest.approx(large.skewness)
    assert "fails" in found.message
    assert "Run estimator='leave-out'" in found.message


@pytest.mark.parametrize("groups", [10_000, 30_000])
def test_a_smaller_gap_that_remains_is_judged_by_its_own_error(monkeypatch, groups):
    rows, made, jackknife = two_kinds(groups, spread_with_effect=-0.35), [], errors.Jackknife

    def kept(*arguments, **keywords):
        made.append(jackknife(*arguments, **keywords))
        return made[-1]

    large = fm.estimate(rows, "y", "id", where="size >= 4", se=True)[0].check
    monkeypatch.setattr(errors, "Jackknife", kept)
    found = mismatch(fm.estimate(rows, "y", "id", se=True), "id")
    _, on_same_units = made
    assert on_same_units.se[0, ::2] == pytest.approx([*large.se.values()], rel=1e-3, abs=1e-9)
    assert "skewness" in large.differs
    assert "fails" in found.message


def test_at_an_inner_level_the_parents_must_have_enough_large_units():
    rows = two_kinds(6000)
    found = mismatch(fm.estimate(rows, "y", ["outer", "id"], se=True), "id")
    large = rows.filter(np.asarray(rows["size"]) >= 4)
    outer = np.asarray(large["outer"])
    used = fm.estimate(large.filter(np.bincount(outer)[outer] >= 4 * 6), "y", ["outer", "id"])[1]
    assert found.figures["check_same_units_skewness"] == pytest.approx(used.skewness)
    assert found.figures["used"] == used.count


def test_the_women_of_nlswork():
    pytest.importorskip("pyreadstat")
    women, where = outside("formats/nlswork.dta"), "race == 1 and collgrad == 0"
    model = {"covariates": ["age", "age^2"], "categorical": "year", "where": where}
    result = fm.estimate(women, "ln_wage", "idcode", se=True, **model)
    assert "Large and small groups differ" in message(result, "model_mismatch", "idcode")
    figures = mismatch(result, "idcode").figures
    found = [figures[f"{which}skewness"] for which in ("", "check_", "check_same_units_")]
    assert found == pytest.approx([-0.27, 0.42, 0.33], abs=0.005)
    assert figures["used"] == 1784
