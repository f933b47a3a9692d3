"""The promises that hold under every estimator and weighting, by every route to the engine."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from pyarrow import compute, csv

import fastmoments as fm
from helpers import MOMENTS, assert_same, errors, figures, flatten, ragged, shuffled

LEVELS = ["school", "class"]
METHODS = {
    "leave-out": {"estimator": "leave-out"},
    "precision": {"weighting": "precision"},
    "weights": {"weights": "w"},
    "weighted anova": {"weighting": "anova", "weights": "w"},
    "weighted precision": {"weighting": "precision", "weights": "w"},
    "weighted leave-out": {"estimator": "leave-out", "weights": "w"},
}
PANEL = fm.simulate([30, (3, 8), (2, 9)], distributions="exponential", names=LEVELS, seed=4)
WEIGHTS = np.random.default_rng(0).lognormal(size=30)


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def table(y=PANEL.y):
    rows = PANEL.to_arrow().set_column(2, "y", [y])
    return rows.append_column("w", [WEIGHTS[rows["school"]]])


def estimate(rows, **keywords):
    return fm.estimate(rows, "y", LEVELS, **keywords)


def test_shift_and_scale(method):
    y = (PANEL.y + 1e9) - 1e9
    expected = figures(estimate(table(y), **method), MOMENTS)
    assert np.isfinite(expected).all()
    assert_allclose(figures(estimate(table(y + 1e9), **method), MOMENTS), expected, rtol=1e-9)
    for scale in 1e-9, -3.0, 1e30:
        found = figures(estimate(table(y * scale), **method), MOMENTS)
        assert_allclose(found, expected * scale ** np.array([2, 3, 4, 4]), rtol=1e-9)
    assert not figures(estimate(table(y * 0 + 0.1), **method), MOMENTS).any()


def test_every_source_gives_the_same(method, tmp_path, command):
    expected, mixed = estimate(table(), se=True, **method), shuffled(table())
    pq.write_table(mixed, tmp_path / "rows.parquet")
    csv.write_csv(mixed, tmp_path / "rows.csv")
    for source in mixed, mixed.to_pydict(), tmp_path / "rows.parquet", tmp_path / "rows.csv":
        assert_same(estimate(source, se=True, **method), expected, rtol=1e-8)

    arrays = method | ({"weights": WEIGHTS} if "weights" in method else {})
    assert_same(fm.estimate_csr(PANEL.y, PANEL.offsets, se=True, **arrays), expected, rtol=1e-8)

    rest = {name: value for name, value in method.items() if name != "weights"}
    parts = (mixed[:200], mixed[200:])
    first, second = (fm.summarize(p, "y", LEVELS, weights=method.get("weights")) for p in parts)
    first.merge(second).save(tmp_path / "total.parquet")
    assert_same(
        fm.Summary.load(tmp_path / "total.parquet").estimate(se=True, **rest), expected, 1e-8
    )

    flags = [part for name, value in method.items() for part in (f"--{name}", value)]
    line = "estimate", tmp_path / "rows.csv", "--y", "y", "--levels", "school,class", "--se"
    assert command(*line, *flags)[:2] == (0, f"{expected}\n")


def test_cutting_the_work_and_threads(method, small_blocks):
    expected = estimate(table(), se=True, **method)
    small_blocks()
    for rows in table(), shuffled(table()):
        one, *more = (estimate(rows, se=True, threads=n, **method) for n in (1, 2, 5))
        assert more == [one, one]
        assert_same(one, expected, rtol=1e-8)


def test_by_groups_are_separate_estimates(method):
    rows = table().append_column("half", [np.asarray(table()["school"]) % 2])
    found = fm.estimate_table(shuffled(rows), "y", LEVELS, by="half", se=True, **method)
    alone = [estimate(rows.filter(compute.field("half") == i), se=True, **method) for i in (0, 1)]
    expected = pa.concat_tables(own.to_arrow() for own in alone)
    for name in expected.column_names:
        if expected[name].type == pa.float64():
            assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-12, err_msg=name)
        else:
            assert found[name].to_pylist() == expected[name].to_pylist(), name


def test_covariates_are_fitted_under_the_weights(method):
    x = np.random.default_rng(1).normal(size=len(PANEL.y))
    rows = table(y := PANEL.y + 2 * x).append_column("x", [x])
    root = np.sqrt(rows["w"]) if "weights" in method else np.ones(len(y))
    design = np.c_[np.ones(len(y)), x]
    slopes = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
    result = estimate(rows, covariates="x", **method)
    assert result.coefficients["x"] == pytest.approx(slopes[1], rel=1e-10)
    assert_same(result, estimate(table(y - design @ slopes), **method), rtol=1e-8)


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("heaviest", [5, 1e4])
def test_the_jackknife_equals_refits(method, depth, heaviest):
    rng, groups = np.random.default_rng(depth), 12
    panel, weights = ragged(rng, depth, groups, 3, 7), rng.uniform(1, 4, groups)
    weights[3] = heaviest
    if method.get("weighting") == "precision":
        method = method | {"variances": [1, 2, 3][-depth - 1 :]}

    def fit(kept, **keywords):
        own = {"weights": weights[kept]} if "weights" in method else {}
        return fm.estimate_csr(*flatten([panel[i] for i in kept]), **method | own, **keywords)

    everyone = np.arange(groups)
    refits = np.array([figures(fit(np.delete(everyone, i))) for i in everyone])
    found = errors(fit(everyone, se=True))
    assert np.isfinite(found[:, :4]).all()
    assert_allclose(found, refits.std(axis=0) * np.sqrt(groups - 1), rtol=1e-7)
