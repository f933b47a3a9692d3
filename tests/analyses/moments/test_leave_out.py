"""The leave-out estimator: its definition, and its unbiasedness where the model fails."""

from itertools import product
from math import comb

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from exact_expectation import TRUTH, expectation
from helpers import MOMENTS, codes, figures, flatten, message, ragged
from naive import leave_out as naive_leave_out


def leave_out(panel, **keywords):
    return fm.estimate_csr(*flatten(panel), estimator="leave-out", **keywords)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("depth", "order"), [*product([1, 2], [2, 3, 4]), (3, 2), (3, 3)])
def test_the_definition(depth, order, weighted):
    rng = np.random.default_rng(depth)
    panel = ragged(rng, depth, 7, least=order - 1, most=order + 1 + (depth < 3))
    weights = rng.integers(1, 9, 7).tolist() if weighted else None
    expected = naive_leave_out.estimate(panel, order, weights)
    found = figures(leave_out(panel, order=order, weights=weights), [*MOMENTS, "count_used"])
    assert np.isfinite(found[[0, -1], order - 2]).all()
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("weights", [None, [3, 1, 7, 1, 2]])
def test_exactly_unbiased_under_the_model(weights):
    truth = TRUTH[:2]
    mean = expectation([4, 4, 2, 5, 4], truth, estimator="leave-out", weights=weights)
    assert_allclose(mean, np.c_[truth, truth[:, 2] - 3 * truth[:, 0] ** 2], rtol=1e-9)


def test_exactly_unbiased_at_three_levels():
    truth, design = TRUTH[:3], [[3, 3, 4], [3, 1, 3, 3], [3, 3, 3], [2]]
    y, offsets = flatten([[[0] * n for n in school] for school in design])
    rows, mean = np.arange(len(y)), 0
    for level, starts in enumerate([offsets[1][offsets[0]], offsets[1], np.arange(len(y) + 1)]):
        for unit in range(len(starts) - 1):  # Below order 4, no term joins two variables.
            alone = 1.0 * ((starts[unit] <= rows) & (rows < starts[unit + 1]))
            result = fm.estimate_csr(alone, offsets, estimator="leave-out", order=3)
            mean += figures(result, MOMENTS[:2]) * truth[level, :2]
    assert_allclose(mean, truth[:, :2], rtol=1e-9)


RATES, CHANCES, SIZES = np.array([0.1, 0.7]), np.array([0.75, 0.25]), (4, 4, 5, 6)


def over_every_binary_outcome(**keywords):
    """The exact expectation of each level's moments. Each count of ones is a by-group."""
    rows, chances = [], []
    for case, ones in enumerate(product(*(range(n + 1) for n in SIZES))):
        groups = list(zip(SIZES, ones, strict=True))
        each = [comb(n, k) * CHANCES @ (RATES**k * (1 - RATES) ** (n - k)) for n, k in groups]
        chances.append(np.prod(each))
        rows += [(case, g, float(i < k)) for g, (n, k) in enumerate(groups) for i in range(n)]
    data = pa.table(list(zip(*rows, strict=True)), names=["case", "group", "y"])
    table = fm.estimate_table(data, "y", "group", by="case", **keywords)
    return np.array([chances @ np.reshape(table[name], (-1, 2)) for name in MOMENTS[:3]]).T


def test_binary_outcomes_where_independence_fails():
    effects = RATES - CHANCES @ RATES
    truth = [
        [CHANCES @ effects**k for k in (2, 3, 4)],
        [CHANCES @ (RATES * (1 - RATES) ** k + (1 - RATES) * (-RATES) ** k) for k in (2, 3, 4)],
    ]
    assert_allclose(over_every_binary_outcome(estimator="leave-out"), truth, rtol=1e-9)
    too_high = over_every_binary_outcome()[0] / truth[0] - 1
    assert_allclose(too_high, [0, 0.43, 0.28], atol=0.005)


def test_spread_cv_finds_how_much_the_variance_differs():
    panel = fm.simulate([100_000, (4, 8)], spread_varies=0.3)
    level = fm.estimate_csr(panel.y, panel.offsets, estimator="leave-out")["residual"]
    assert level.spread_cv == pytest.approx(panel.truth["residual"]["spread_cv"], rel=0.05)
    assert np.isnan(fm.estimate_csr(panel.y, panel.offsets)["residual"].spread_cv)


def test_it_says_which_units_it_describes():
    panel = [[1, 5, 2, 9], [3, 3, 8, 1, 0], [7], [2, 2, 6, 4], [9, 1], [4, 8, 8, 15]]
    result = leave_out(panel)
    assert [(level.count_used, level.count) for level in result] == [(4, 6), (17, 20)]
    assert "4 of the 6 'group' units: those with at least 4 rows" in message(
        result, "units_left_out", "group"
    )
    assert leave_out(panel, order=2)[0].count_used == 5
    assert "units_left_out" not in codes(leave_out([panel[i] for i in (0, 1, 3, 5)]))
    assert [level.count_used for level in fm.estimate_csr(*flatten(panel))] == [6, 20]


def test_a_level_that_is_not_identified_leaves_the_others_alone():
    result = leave_out(ragged(np.random.default_rng(0), 1, 3, 4, 6))
    assert np.isnan(result[0].mu2)
    assert np.isfinite(result[1].mu4)
    assert "a lower order" in message(result, "not_identified", "group")


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"estimator": "leave-out", "weighting": "anova"}, "Drop weighting='anova'"),
        ({"estimator": "leave-out", "weighting": "precision"}, "Drop weighting='precision'"),
        ({"estimator": "leave-out", "fourth_moment": "pooled"}, "Drop fourth_moment='pooled'"),
        ({"estimator": "leave-out", "variances": [1, 1]}, "Drop variances"),
        ({"estimator": "leaveout"}, "leave-out"),
        ({"variances": [1, 1]}, "Drop variances"),
        ({"weighting": "precision", "variances": [1, 1, 1]}, "there are 2 levels"),
        ({"weighting": "precision", "variances": [1, 0]}, "must be positive"),
        ({"weighting": "precision", "variances": [-1, 1]}, "None may be negative"),
        ({"weighting": "precision", "variances": [np.nan, 1]}, "cannot be used"),
        ({"weighting": "precision", "variances": {"group": 1, "residual": 1}}, "cannot be used"),
        ({"weighting": "precision", "fourth_moment": "printed"}, "fourth_moment='auto'"),
        ({"weights": [1] * 5, "fourth_moment": "printed"}, "drop weights"),
    ],
)
def test_a_combination_without_meaning_says_what_to_drop(keywords, advice):
    with pytest.raises(fm.InputError, match=advice):
        fm.estimate_csr(*flatten(ragged(np.random.default_rng(0), 1)), **keywords)
