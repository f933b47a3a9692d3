"""A shape or a share that is impossible, or whose variance is weak, gets no p-value."""

import numpy as np
import pytest

import fastmoments as fm
from naive.inference import as_rows, has_note


@pytest.fixture(scope="module")
def table():
    """Small panels whose group variance runs from none to large. Each is set beside the last."""
    rng = np.random.default_rng(0)
    effects = rng.uniform(-1, 1, (200, 30, 1)) * np.linspace(0, 3, 200)[:, None, None]
    rows = as_rows(effects + rng.normal(size=(200, 30, 5)))
    return fm.estimate_table(rows, "y", "group", by="panel", compare={"panel": 199})


def of_groups(table, name):
    return np.asarray(table[name])[:-2:2]


def test_tests_of_shape(table):
    codes = "weak_variance", "negative_variance", "impossible_moments"
    doubted = [has_note(table, code)[:-1, 0] for code in codes]
    assert all(each.any() for each in doubted)
    for name in "skewness_p", "kurtosis_p", "normality_p", "skewness_diff_p", "kurtosis_diff_p":
        assert list(np.isnan(of_groups(table, name))) == list(np.any(doubted, axis=0)), name


def test_differences_of_shares(table):
    unclear = has_note(table, "weak_variance")[:-1, 0] | (of_groups(table, "icc") < 0)
    assert list(np.isnan(of_groups(table, "icc_diff_p"))) == list(unclear)
    assert not np.isnan(of_groups(table, "mu2_diff_p")).any()
