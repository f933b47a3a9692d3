"""Precision weights and sampling weights."""

import json

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from exact_expectation import DESIGNS, TRUTH, expectation, filled
from helpers import (
    DATA,
    MOMENTS,
    WEIGHTINGS,
    assert_same,
    codes,
    figures,
    flatten,
    message,
    ragged,
    slow,
)
from naive import general as naive_general
from naive import leave_out as naive_leave_out

GOLDEN = {own["name"]: own for own in json.loads((DATA / "golden_extensions.json").read_text())}
TAUS, WEIGHTS = [0.5, 2, 0, 3], [3, 1, 7, 2, 5]


def csr(panel, **keywords):
    return fm.estimate_csr(*flatten(panel), **keywords)


@pytest.mark.parametrize("name", GOLDEN)
def test_golden(name):
    panel = GOLDEN[name]["data"]
    for case in GOLDEN[name]["cases"]:
        options, names = case["options"], list(case["expected"])
        expected = np.array(list(case["expected"].values()), float).T
        if np.isnan(expected[:, 0]).all():
            with pytest.raises(fm.InputError, match="No variance"):
                csr(panel, **options)
            continue
        assert_allclose(figures(csr(panel, **options), names), expected, 1e-9, err_msg=str(options))


def choices(levels, weighting, weighted):
    variances = TAUS[-levels:] if weighting == "precision" else None
    return {
        "variances": variances,
        "weights": WEIGHTS[: len(DESIGNS[levels])] if weighted else None,
    }


each_new_choice = pytest.mark.parametrize(
    ("weighting", "weighted"),
    [("precision", False), *((w, True) for w in (*WEIGHTINGS, "precision"))],
)


@each_new_choice
@pytest.mark.parametrize(
    ("levels", "fourth"), [(2, "within"), (2, "pooled"), (3, "within"), slow(4, "pooled")]
)
def test_the_general_definition(levels, weighting, weighted, fourth):
    panel = filled(DESIGNS[levels], np.random.default_rng(levels))
    keywords = choices(levels, weighting, weighted)
    expected = naive_general.estimate(panel, weighting, fourth, **keywords)
    result = csr(panel, weighting=weighting, fourth_moment=fourth, **keywords)
    assert_allclose(figures(result, MOMENTS), expected, rtol=1e-9)


@each_new_choice
@pytest.mark.parametrize(("levels", "fourth"), [(2, "pooled"), (3, "within"), slow(3, "pooled")])
@pytest.mark.slow
def test_exactly_unbiased(levels, weighting, weighted, fourth):
    truth, keywords = TRUTH[:levels], choices(levels, weighting, weighted)
    mean = expectation(
        DESIGNS[levels], truth, weighting=weighting, fourth_moment=fourth, **keywords
    )
    assert_allclose(mean, np.c_[truth, truth[:, 2] - 3 * truth[:, 0] ** 2], rtol=1e-9)


def test_the_pilot_is_two_rounds_and_says_so():
    panel, variances = ragged(np.random.default_rng(2), 2, 9), [1, 1, 1]
    for _ in range(2):
        given = csr(panel, weighting="precision", variances=variances)
        variances = figures(given, ["mu2"])[:, 0].clip(0)
    assert "estimated_weights" not in codes(given)
    result = csr(panel, weighting="precision", se=True)
    assert_same(result, csr(panel, weighting="precision", variances=variances, se=True))
    assert "nearly unbiased" in message(result, "estimated_weights")


def test_only_the_ratios_of_variances_and_of_weights_matter():
    panel, weights = ragged(np.random.default_rng(0), 1, 9, 2, 7), np.arange(1.0, 10)
    expected = csr(panel, weighting="precision", variances=[1, 3], weights=weights, se=True)
    for scale in 1e-200, 7, 1e200:
        keywords = {"variances": [scale, 3 * scale], "weights": weights * scale}
        assert_same(csr(panel, weighting="precision", se=True, **keywords), expected)


METHODS = [*({"weighting": w} for w in (*WEIGHTINGS, "precision")), {"estimator": "leave-out"}]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda own: next(iter(own.values())))


@each_method
def test_equal_weights_are_no_weights(method):
    panel = ragged(np.random.default_rng(0), 2, 8, 3, 6)
    assert_same(csr(panel, weights=[2.5] * 8, se=True, **method), csr(panel, se=True, **method))


@each_method
@pytest.mark.parametrize("heavy", [0, slow(4)])
@pytest.mark.slow
def test_one_weight_ten_thousand_times_the_rest(method, heavy):
    panel, weights = ragged(np.random.default_rng(3), 1, 6, 4, 5), [1, 2, 3, 1, 2, 1]
    weights[heavy] = 30_000
    if "estimator" in method:
        expected = np.array(naive_leave_out.estimate(panel, 4, weights))[:, :4]
    else:
        variances = [1, 2] if method["weighting"] == "precision" else None
        method = method | {"variances": variances}
        expected = naive_general.estimate(panel, fourth="within", weights=weights, **method)
    assert_allclose(figures(csr(panel, weights=weights, **method), MOMENTS), expected, rtol=1e-8)


def test_one_group_ten_thousand_times_the_rest_under_precision(monkeypatch):
    means, sizes = [3, 50, 8, 21, 4, 13], [4, 7, 70_000, 5, 1, 9]
    # Without a group variance, precision weights are sizes.
    monkeypatch.setitem(naive_general.RULES, "sizes", lambda member: (member.rows, 1, member.rows))
    expected = naive_general.estimate(means, "sizes", "within", rows=sizes)
    y, offsets = np.repeat(means, sizes), np.cumsum([0, *sizes])
    result = fm.estimate_csr(y, offsets, weighting="precision", variances=[0, 1])
    assert_allclose(figures(result, MOMENTS)[0], expected[0], rtol=1e-8)


@each_method
def test_informative_sampling(method):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=200_000)
    chances = np.where(effects > 0.5, 1.0, 0.25)
    drawn = rng.random(len(effects)) < chances
    sizes = rng.integers(4, 8, drawn.sum())
    y = np.repeat(effects[drawn], sizes) + rng.normal(size=sizes.sum())
    weighted, plain = (
        figures(fm.estimate_csr(y, np.cumsum([0, *sizes]), weights=w, **method), MOMENTS[:3])[0]
        for w in (1 / chances[drawn], None)
    )
    allowed = [0.025, 0.06, 0.2]
    assert (abs(weighted - [1, 0, 3]) < allowed).all()
    assert (abs(plain - [1, 0, 3]) > allowed)[1]


def rows(weights):
    panel = fm.simulate([len(weights), 5], names="person").to_arrow()
    return panel.append_column("w", pa.array(weights).take(panel["person"]))


@each_method
def test_a_weight_of_zero_or_none_drops_the_group_and_is_counted(method):
    table = rows([1, 0, 2, None, 3, 1, np.nan, 2, 4])
    result = fm.estimate(table, "y", "person", weights="w", se=True, **method)
    kept = table.filter(np.nan_to_num(np.asarray(table["w"])) > 0)
    expected = fm.estimate(kept, "y", "person", weights="w", se=True, **method)
    assert (result.n_obs, result.n_dropped, result[0].count) == (30, 15, 6)
    assert_allclose(figures(result), figures(expected), rtol=1e-9)
    assert_allclose(result.covariance(), expected.covariance(), rtol=1e-7)
    assert "15 without a weight above 0 in 'w'" in message(result, "rows_dropped")
    weights = np.asarray(table["w"])[::5]
    offsets = np.arange(0, 46, 5)
    assert_same(fm.estimate_csr(table["y"], offsets, weights=weights, se=True, **method), result)


@pytest.mark.parametrize("bad", [-1.0, np.inf])
def test_a_negative_or_infinite_weight_is_an_error(bad):
    table = rows(weights := [1, 2, bad, 3])
    with pytest.raises(fm.InputError, match="positive and finite"):
        fm.estimate(table, "y", "person", weights="w")
    with pytest.raises(fm.InputError, match="positive and finite"):
        fm.estimate_csr(table["y"], np.arange(0, 21, 5), weights=weights)


def test_weights_must_number_the_groups():
    with pytest.raises(fm.InputError, match="there are 4 outermost groups"):
        fm.estimate_csr(np.arange(20.0), np.arange(0, 21, 5), weights=np.ones(20))


@pytest.mark.parametrize("odd", [9.0, np.nan])
def test_a_weight_that_varies_within_a_group_names_it(odd):
    table = rows([1.0, 2, 3, 4])
    weights = np.array(table["w"].to_pylist())
    weights[12] = odd
    with pytest.raises(fm.InputError, match=r"person = 2: .* give one wave's weight .* For pupils"):
        fm.estimate(table.set_column(2, "w", [weights]), "y", "person", weights="w")
