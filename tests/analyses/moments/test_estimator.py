"""The estimates against exact values: golden panels, the paper, and the general definition."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from exact_expectation import DESIGNS, TRUTH, expectation, filled
from helpers import DATA, MOMENTS, WEIGHTINGS, codes, figures, flatten, ragged, slow
from naive import general as naive_general
from naive import paper as naive_paper

GOLDEN = json.loads((DATA / "golden.json").read_text())


def csr(panel, weighting="group", fourth="auto", **keywords):
    return fm.estimate_csr(*flatten(panel), weighting=weighting, fourth_moment=fourth, **keywords)


@pytest.mark.parametrize("name", GOLDEN)
def test_golden(name):
    for choice, expected in GOLDEN[name]["expected"].items():
        result = csr(GOLDEN[name]["panel"], *choice.split("/"))
        wanted = np.array(list(expected.values()), float).T
        assert_allclose(figures(result, list(expected)), wanted, rtol=1e-9, err_msg=choice)


@pytest.mark.parametrize("weighting", ["group", "observation"])
@pytest.mark.parametrize("seed", range(3))
def test_the_paper(weighting, seed):
    rng = np.random.default_rng(seed)
    two, three = ragged(rng, 1, 7, 3, 9), ragged(rng, 2, 4, 3, 6)
    for fourth, mended in ("within", True), ("printed", False):
        expected = naive_paper.two_levels(two, weighting, mended)
        assert_allclose(figures(csr(two, weighting, fourth), MOMENTS[:3]), expected, rtol=1e-9)
    expected = naive_paper.three_levels(three, weighting)
    assert_allclose(figures(csr(three, weighting), MOMENTS[:2]), expected, rtol=1e-9)


@pytest.mark.parametrize("levels", [2, 3, slow(4)])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("fourth", ["within", "pooled"])
def test_the_general_definition(levels, weighting, fourth):
    panel = filled(DESIGNS[levels], np.random.default_rng(levels))
    expected = naive_general.estimate(panel, weighting, fourth)
    assert_allclose(figures(csr(panel, weighting, fourth), MOMENTS), expected, rtol=1e-9)


@pytest.mark.slow
def test_the_deepest_nesting_allowed(monkeypatch):
    # Floats are ten times as quick.
    monkeypatch.setattr(naive_general, "Fraction", lambda a=0, b=1: np.longdouble(a) / b)
    monkeypatch.setattr(naive_general, "ROUNDING", 1e-15)
    panel = [[1, 9, 2, 30], [4], [7, 5], [11]]
    for depth in range(2, 11):  # Each level gets one unit with four members.
        lone = [depth * 3 % 7, depth**2, 5 - depth]
        for _ in range(depth):
            lone = [[member] for member in lone]
        panel = [panel, *lone]
    result = csr(panel, "observation", "pooled")
    assert len(result.levels) == 11
    expected = naive_general.estimate(panel, "observation", "pooled")
    assert_allclose(figures(result, MOMENTS), expected, rtol=1e-8)
    with pytest.raises(fm.InputError, match="limit is 10"):
        csr([panel, panel])


@pytest.mark.parametrize("levels", [2, 3, slow(4)])
@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("fourth", ["within", "pooled"])
def test_exactly_unbiased(levels, weighting, fourth):
    truth = TRUTH[:levels]
    mean = expectation(DESIGNS[levels], truth, weighting=weighting, fourth_moment=fourth)
    assert_allclose(mean, np.c_[truth, truth[:, 2] - 3 * truth[:, 0] ** 2], rtol=1e-9)


@pytest.mark.parametrize(("weighting", "biased"), [("group", 15.068), ("observation", 7.195)])
def test_printed_is_biased_and_says_so(weighting, biased):
    mean = expectation([3, 3, 3, 4], TRUTH[:2], weighting=weighting, fourth_moment="printed")
    assert mean[0, 2] == pytest.approx(biased, abs=5e-4)  # The truth is 6.
    assert "biased" in codes(csr(GOLDEN["two_level"]["panel"], weighting, "printed"))


def test_printed_exists_only_where_the_paper_has_it():
    for name, weighting in ("three_level", "group"), ("two_level", "anova"):
        with pytest.raises(fm.InputError, match="only for two levels"):
            csr(GOLDEN[name]["panel"], weighting, "printed")


@pytest.mark.parametrize(("threes", "used"), [(4, "within"), (5, "pooled")])
def test_auto_needs_a_quarter_of_the_members_in_parents_of_four(threes, used):
    panel = filled([4, 1, 1, *[3] * threes], np.random.default_rng(0))
    assert csr(panel)["residual"].fourth_moment == used
    assert csr(panel)["residual"].mu4 == csr(panel, fourth=used)["residual"].mu4


@pytest.mark.parametrize("order", [2, 3])
def test_lower_orders_leave_out_the_rest_without_a_note(order):
    panel = GOLDEN["three_groups"]["panel"]
    expected = figures(csr(panel), MOMENTS)
    expected[:, order - 1 :] = np.nan
    result = csr(panel, order=order)
    np.testing.assert_array_equal(figures(result, MOMENTS), expected)
    assert "not_identified" not in codes(result)


def test_derived_statistics():
    result = csr(GOLDEN["two_level"]["panel"])
    level = result["residual"]
    assert level.sd == pytest.approx(level.mu2**0.5)
    assert level.skewness == pytest.approx(level.mu3 / level.mu2**1.5)
    assert level.excess_kurtosis + 3 == pytest.approx(level.mu4 / level.mu2**2)
    assert level.variance_share == pytest.approx(level.mu2 / (level.mu2 + result[0].mu2))
