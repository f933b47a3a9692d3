"""The jackknife's shortcuts for many groups, against its exact way and against closed forms."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._inference import replicates

GROUPS = replicates.MANY_GROUPS + 3
pytestmark = pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")


def panel(groups=GROUPS, df=4.5, wild=None, most=8):
    """Heavy tails at both levels, and a mean that is far from zero."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, most + 1, groups)
    sizes[7] = 6
    ids = np.repeat(np.arange(groups), sizes)
    y = rng.standard_t(df, groups)[ids] + rng.standard_t(df, len(ids))
    weights = rng.lognormal(size=groups) * (rng.random(groups) > 0.01)
    if wild == "mean":
        y[ids == 7] += 1e7
    if wild == "spread":
        y[ids == 7] *= 1e6
    if wild == "weight":
        weights[7] = 1e9
    time = np.arange(len(ids)) - (sizes.cumsum() - sizes)[ids]
    columns = {"id": ids, "time": time, "inner": time // 3, "w": weights[ids], "late": time > 2}
    return pa.table(columns | {"y": y + 1000, "rare": ids % 500 == 0})


def errors_in(table):
    suffixes = ("_se", "_df")
    return {
        name: np.asarray(table[name], float)
        for name in table.column_names
        if name.endswith(suffixes)
    }


def assert_as_exact(monkeypatch, call, rtol):
    """Compare with the exact way, and give the number of groups that were left to it."""
    left, exact_tasks = [], replicates._Portion.exact_tasks

    def counting(self, wanted, pool):
        left.append(0 if wanted.all() else wanted.sum())
        return exact_tasks(self, wanted, pool)

    with monkeypatch.context() as patch:
        patch.setattr(replicates._Portion, "exact_tasks", counting)
        quick = errors_in(call())
        patch.undo()
        patch.setattr(replicates, "MANY_GROUPS", 10**9)
        exact = errors_in(call())
    assert any(np.isfinite(column).any() for column in exact.values())
    assert any(not np.array_equal(quick[name], exact[name], equal_nan=True) for name in exact)
    for name, column in exact.items():
        assert_allclose(quick[name], column, rtol=rtol, atol=1e-11, err_msg=name)
    return sum(left)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"order": 2},
        {"weights": "w"},
        {"weighting": "precision"},
        {"estimator": "leave-out", "weights": "w"},
        {"ids": ["id", "inner"]},
    ],
    ids=str,
)
def test_machine_code_is_exact(monkeypatch, keywords):
    rows, keywords = panel(), dict(keywords)
    ids = keywords.pop("ids", "id")
    call = partial(fm.estimate_table, rows, "y", ids, se=True, **keywords)
    assert assert_as_exact(monkeypatch, call, 1e-6) < 5


@pytest.mark.parametrize("wild", ["mean", "spread"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_wild_group_is_left_to_the_exact_way(monkeypatch, wild, weights):
    rows = panel(wild=wild)
    call = partial(fm.estimate_table, rows, "y", "id", se=True, weights=weights)
    assert 1 <= assert_as_exact(monkeypatch, call, 1e-4) < 5


def test_a_dominant_weight_takes_no_shortcut(monkeypatch):
    rows = panel(wild="weight")
    quick = fm.estimate(rows, "y", "id", se=True, weights="w").covariance()
    monkeypatch.setattr(replicates, "MANY_GROUPS", 10**9)
    np.testing.assert_array_equal(
        quick, fm.estimate(rows, "y", "id", se=True, weights="w").covariance()
    )


@pytest.mark.parametrize("by", ["late", "rare"])
def test_by_groups_that_share_groups_or_are_small(monkeypatch, by):
    rows = panel(2 * GROUPS)
    call = partial(fm.estimate_table, rows, "y", "id", se=True, by=by, compare=by)
    assert assert_as_exact(monkeypatch, call, 1e-6) < 100


@pytest.mark.parametrize("order", [2, 4])
def test_covariances_from_csr_with_gaps(monkeypatch, order):
    rows = panel()
    y = np.where(np.arange(len(rows)) % 11, rows["y"], np.nan)
    offsets = np.searchsorted(rows["id"], np.arange(GROUPS + 1))
    quick = fm.estimate_csr(y, offsets, se=True, order=order).covariance()
    monkeypatch.setattr(replicates, "MANY_GROUPS", 10**9)
    exact = fm.estimate_csr(y, offsets, se=True, order=order).covariance()
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert_allclose(quick / scale, exact / scale, atol=1e-6)


def test_the_residual_variance_of_a_balanced_panel_is_a_mean():
    y = np.random.default_rng(1).exponential(size=(GROUPS, 4))
    result = fm.estimate_csr(y.ravel(), np.arange(GROUPS + 1) * 4, se=True)
    expected = y.var(axis=1, ddof=1).std(ddof=1) / np.sqrt(GROUPS)
    assert result["residual"].se["mu2"] == pytest.approx(expected, rel=1e-8)


def test_the_errors_of_lags_are_exact_with_many_groups():
    """Each group has one change, and a variance without one value has a closed form."""
    rows = panel(most=2).filter(pc.field("time") < 2)
    change = np.diff(rows["y"])[rows["time"].to_numpy()[1:] == 1]
    n, squares = len(change), np.square(change - change.mean())
    refits = (squares.sum() - squares * n / (n - 1)) / (n - 1)
    refits = np.append(refits, np.full(GROUPS - n, squares.mean()))
    found = fm.lags(rows, "y", "id", "time", se=True)["change_mu2_se"][0].as_py()
    assert found == pytest.approx(np.sqrt((GROUPS - 1) * refits.var()), rel=1e-9)


def test_bits_do_not_depend_on_threads():
    rows = panel(4 * GROUPS, wild="spread")

    def found(threads):
        keywords = {"se": True, "threads": threads}
        lags = fm.lags(rows, "y", "id", time="time", **keywords)
        return errors_in(lags) | errors_in(fm.estimate_table(rows, "y", "id", **keywords))

    np.testing.assert_equal(found(1), found(3))
