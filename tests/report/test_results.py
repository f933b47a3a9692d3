"""The result object and its notes."""

import copy
import json
import pickle

import numpy as np
import pytest

import fastmoments as fm
from helpers import STATISTICS, codes, figures, message


@pytest.fixture(scope="module")
def result(wages):
    return fm.estimate(wages, "lwage", "nr", se=True, covariates="exper", order=3)


def test_levels_by_name_and_position(result):
    assert result["nr"] is result[0] is result.levels[0]
    assert result["residual"] is result[-1]
    assert (result[0].size_min, result[0].size_mean, result[0].size_max) == (8, 8, 8)
    assert "nr" in result
    with pytest.raises(KeyError, match="'nr', 'residual'"):
        result["person"]
    with pytest.raises(IndexError):
        result[2]


def test_sizes_count_rows_at_every_level():
    result = fm.estimate_csr(np.arange(57.0) ** 2, [[0, 1, 3], [0, 49, 52, 57]])
    assert figures(result, ["size_min", "size_mean", "size_max"]).tolist() == [
        [8, 28.5, 49],
        [3, 19, 49],
        [1, 1, 1],
    ]


def test_immutable(result):
    for target, name in (result, "n_obs"), (result[0], "mu2"), (result.notes[0], "code"):
        with pytest.raises(AttributeError):
            setattr(target, name, 0)
    for mapping in (result[0].se, result[0].tests, result.coefficients):
        with pytest.raises(TypeError):
            mapping["mu2"] = 0
    result.covariance()[0, 0] = 0
    assert result.covariance()[0, 0] > 0


def test_pickles_small_and_equal(result):
    stored = pickle.dumps(result)
    assert len(stored) < 12_000  # The outcome alone has 35,000 bytes.
    assert pickle.loads(stored) == result == copy.deepcopy(result)
    assert hash(pickle.loads(stored)) == hash(result)


def test_exports(result):
    values = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert values == result.to_dict()
    assert (values["levels"][0]["mu3"], values["levels"][0]["mu4"]) == (result[0].mu3, None)
    assert values["levels"][1]["se"]["mu2"] == result[1].se["mu2"]
    table = result.to_arrow()
    np.testing.assert_array_equal([table[name] for name in STATISTICS], figures(result).T)
    pytest.importorskip("pandas")
    assert result.to_pandas()["mu2_se"].tolist() == [level.se["mu2"] for level in result]


@pytest.mark.parametrize(
    ("y", "offsets", "keywords", "level", "code", "words"),
    [
        ([1, 5, 2, 4], [0, 2, 4], {"order": 2}, "group", "negative_variance", "estimated as -2.5"),
        ([1, 2, 4], [0, 3], {"order": 2}, "group", "not_identified", "at least 2 'group' units"),
        (
            [1, 2, 7, 9, 4, 4],
            [0, 2, 4, 6],
            {"order": 3},
            "residual",
            "not_identified",
            "3 or more rows",
        ),
        (
            [1, 2, 7, 9, 4, 4],
            [0, 2, 4, 6],
            {"order": 3},
            "group",
            "not_identified",
            "depends on 'residual'",
        ),
        (
            [1, 2, 4, 7, 9, 14],
            [0, 3, 6],
            {"fourth_moment": "within"},
            "residual",
            "not_identified",
            "'pooled'",
        ),
        ([0, 0, 1, 1] * 4, [0, 4, 8, 12, 16], {}, "residual", "impossible_moments", "below 1"),
    ],
)
def test_notes_that_warn_at_the_caller(y, offsets, keywords, level, code, words):
    with pytest.warns(fm.MomentsWarning) as caught:
        result = fm.estimate_csr(y, offsets, **keywords)
    assert words in message(result, code, level)
    assert message(result, code, level) in [str(warning.message) for warning in caught]
    assert {warning.filename for warning in caught} == {__file__}


def test_a_negative_variance_is_not_clipped():
    level = fm.estimate_csr([1, 5, 3, 2, 4, 3, 0, 6, 3], [0, 3, 6, 9])[0]
    assert level.mu2 == pytest.approx(-14 / 9)
    assert np.isnan([level.sd, level.skewness, level.kurtosis]).all()


def test_dropped_rows_do_not_warn(recwarn):
    result = fm.estimate(fm.datasets.load("flights"), "speed", "dest")
    assert codes(result) == ["rows_dropped"]
    assert not [w for w in recwarn if w.category is fm.MomentsWarning]


def test_unknown_dataset():
    with pytest.raises(fm.InputError, match="'wages', 'flights'"):
        fm.datasets.load("iris")


def test_skewness_raises_the_least_possible_kurtosis():
    result = fm.estimate_csr([1, 0, 0, 0, 0, 0, 0, 0] * 4, [0, 8, 16, 24, 32])
    assert (result[1].skewness ** 2, result[1].kurtosis) == pytest.approx((8, 8))
    assert "below 1 + skewness squared" in message(result, "impossible_moments", "residual")


@pytest.mark.parametrize("tiny", [3e-15, 1e-15, 1e-17])
def test_equations_that_rounding_would_decide_give_no_number(tiny):
    panel = fm.simulate([6, 5])  # The sizes allow a fourth moment, but only three groups count.
    result = fm.estimate_csr(panel.y, panel.offsets, weights=[1, 1, 1, tiny, tiny, tiny])
    assert np.isfinite(result[0].mu3)
    assert np.isnan(result[0].mu4)
    assert "too close to singular" in message(result, "not_identified", "group")


@pytest.mark.parametrize("fourth", ["within", "pooled"])
def test_one_parent_of_three_has_no_route_to_the_fourth_moment(fourth):
    result = fm.estimate_csr([1, 2, 7, 9, 4, 30], [0, 3, 4, 5, 6], fourth_moment=fourth)
    assert np.isnan(result[1].mu4)
    assert "no two hold 2 or more" in message(result, "not_identified", "residual")
