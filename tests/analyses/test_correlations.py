"""`correlations` against nlme, against exact expectations, and against `estimate`."""

import json
import pickle
from itertools import product

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from helpers import ROOT

NLME = json.loads((ROOT / "tests" / "data" / "nlme_correlations.json").read_text())
ROWS = {name: np.array(values) for name, values in NLME["unbalanced"]["rows"].items()}
SUBJECTS, LEVELS = ["math", "reading"], ["school", "class"]
METHODS = [
    {},
    {"weighting": "observation"},
    {"weighting": "anova"},
    {"weighting": "precision", "variances": [3, 1]},
    {"estimator": "leave-out"},
    {"weights": "w"},
]


def table_of(rows=ROWS, y=SUBJECTS, levels=LEVELS, **keywords):
    return fm.correlations(rows, y, levels, **keywords).to_arrow()


def notes_of(results, code):
    return [note for note in results[0].notes if note.code == code]


@pytest.mark.parametrize("method", [{}, {"weighting": "precision"}, {"estimator": "leave-out"}])
def test_a_balanced_panel_gives_nlmes_reml(method):
    found = table_of(NLME["balanced"]["rows"], **method)
    assert found.column_names[:6] == ["y_1", "y_2", "level", "covariance", "correlation", "n_obs"]
    assert found["level"].to_pylist() == [*LEVELS, "residual"]
    for name in "covariance", "correlation":  # To the tolerance of nlme's optimizer.
        assert_allclose(found[name], NLME["balanced"][name], rtol=1e-4)


def test_an_unbalanced_panel_is_near_nlmes_reml():
    found = table_of(weighting="precision", se=True)
    for name in "covariance", "correlation":
        gaps = found[name].to_numpy() - NLME["unbalanced"][name]
        assert (abs(gaps) < 0.2 * found[f"{name}_se"].to_numpy()).all()


@pytest.mark.parametrize("method", METHODS)
def test_covariances_are_exactly_unbiased(method):
    """Every draw of skewed two-point components is a by-group. One row lacks z."""
    group = np.array([0, 1, 1, 2, 2, 2, 3, 3])
    draws = np.array(list(product([-1.0, 3.0], repeat=4 + 7)))  # Their variance is 3.
    chances = np.where(draws > 0, 0.25, 0.75).prod(axis=1)
    effects, residuals = draws[:, group], draws[:, [4, 5, 6, 7, 8, 9, 10, 10]]
    y, z = 5 + effects + 2 * residuals, 4 * effects - 3 * residuals
    z[:, -1] = np.nan
    rows = {"draw": np.arange(len(draws)).repeat(8), "id": np.tile(group, len(draws))}
    rows |= {"y": y.ravel(), "z": z.ravel(), "w": 1.0 + rows["id"]}
    found = table_of(rows, ["y", "z"], "id", by="draw", **method)
    assert_allclose(chances @ found["covariance"].to_numpy().reshape(-1, 2), [12, -18], rtol=1e-12)


def test_a_pairs_precision_weights_come_from_the_mean_of_its_shares():
    """The second outcome's class means are all zero, so that its variance there is negative."""
    cell = np.unique([ROWS[name] for name in LEVELS], axis=1, return_inverse=True)[1].ravel()
    means = np.bincount(cell, ROWS["reading"]) / np.bincount(cell)
    rows = ROWS | {"reading": ROWS["reading"] - means[cell] + ROWS["school"] % 5}

    def variances(y, **keywords):
        levels = fm.estimate(rows, y, LEVELS, order=2, weighting="precision", **keywords)
        return np.array([level.mu2 for level in levels])

    pilots = np.array([variances(y) for y in SUBJECTS])
    assert pilots[1, 1] < 0
    shares = sum(own / own.sum() for own in np.maximum(pilots, 0))
    of_sum, of_gap = (variances(f"math {sign} reading", variances=shares) for sign in "+-")
    found = table_of(rows, weighting="precision")["covariance"]
    assert_allclose(found, (of_sum - of_gap) / 4, rtol=1e-10)


def test_each_pair_uses_the_rows_that_have_both():
    rng, count = np.random.default_rng(0), len(ROWS["math"])
    rows = ROWS | {"art score": ROWS["math"] + ROWS["reading"] + rng.normal(size=count)}
    names = [*SUBJECTS, "art score"]
    rows |= {name: np.where(rng.random(count) < 0.1, np.nan, rows[name]) for name in names}
    found = table_of(rows, names, se=True)
    for position, (first, second) in enumerate([names[:2], names[::2], names[1:]]):
        y, z, pair = rows[first], rows[second], found[3 * position :][:3]
        of_sum, of_gap, of_y, of_z = (
            np.array([level.mu2 for level in fm.estimate(rows | {"v": values}, "v", LEVELS)])
            for values in (y + z, y - z, y + 0 * z, z + 0 * y)
        )
        assert (pair["y_1"][0].as_py(), pair["y_2"][0].as_py()) == (first, second)
        assert_allclose(pair["covariance"], (of_sum - of_gap) / 4)
        assert_allclose(pair["correlation"], (of_sum - of_gap) / 4 / np.sqrt(of_y * of_z))
        assert pair["n_obs"][0].as_py() == np.isfinite(y + z).sum()
        alone = table_of(rows, [first, second], se=True)
        assert_allclose(pair["correlation_se"], alone["correlation_se"])


@pytest.mark.parametrize("in_order", [True, False])
def test_long_cells_with_gaps_in_many_batches(in_order, small_blocks):
    """Each cell starts with a gap and an outlier, and the outcomes lie far from zero."""
    small_blocks()
    rng, group = np.random.default_rng(0), np.arange(6).repeat(700)
    y, z = rng.normal(size=(2, 6))[:, group] + rng.normal(size=(2, len(group))) + 1e6
    y[::700], z[1::700], z[5::9] = np.nan, 1e6 + 100, np.nan
    order = np.arange(len(y)) if in_order else rng.permutation(len(y))
    found = table_of({"id": group[order], "y": y[order], "z": z[order]}, ["y", "z"], "id")
    cells = [np.array([y, z])[:, (group == i) & ~np.isnan(y + z)] for i in range(6)]
    sizes = np.array([cell.shape[1] for cell in cells])
    within = np.average([np.cov(cell)[0, 1] for cell in cells], weights=sizes - 1)
    between = np.cov([cell.mean(axis=1) for cell in cells], rowvar=False)[0, 1]
    assert_allclose(found["covariance"], [between - within * np.mean(1 / sizes), within], 1e-6)
    assert found["n_obs"][0].as_py() == sizes.sum()


@pytest.mark.parametrize("order", [slice(None), np.argsort(ROWS["math"])])
def test_an_infinity_is_refused_even_beside_a_gap(order):
    rows = {name: values.copy() for name, values in ROWS.items()}
    rows["math"][7], rows["reading"][7] = np.nan, np.inf
    with pytest.raises(fm.InputError, match="'reading' is infinite"):
        table_of({name: values[order] for name, values in rows.items()})


@pytest.mark.parametrize("with_gaps", [[], ["art"], ["math", "art"]])
def test_covariates_are_fitted_on_each_pairs_own_rows(with_gaps):
    rng, count, names = np.random.default_rng(0), len(ROWS["math"]), [*SUBJECTS, "art"]
    rows = ROWS | {"x": ROWS["math"] + rng.normal(size=count), "art": rng.exponential(size=count)}
    rows |= {name: np.where(rng.random(count) < 0.2, np.nan, rows[name]) for name in with_gaps}
    found = table_of(rows, names, covariates="x")
    for position, pair in enumerate([names[:2], names[::2], names[1:]]):
        both = ~np.isnan(rows[pair[0]] + rows[pair[1]])
        own = {name: values[both] for name, values in rows.items()}
        own |= {y: own[y] - np.polyfit(own["x"], own[y], 1)[0] * own["x"] for y in pair}
        assert_allclose(found["covariance"][3 * position :][:3], table_of(own, pair)["covariance"])


@pytest.mark.parametrize("unit", [1e-60, 1e-5, 1e9, 1e60])
@pytest.mark.parametrize("weighting", ["group", "precision"])
def test_unlike_units_keep_their_digits_in_one_read(unit, weighting):
    reader = pa.table(ROWS | {"reading": unit * ROWS["reading"]}).to_reader()
    found, expected = (table_of(rows, se=True, weighting=weighting) for rows in (reader, ROWS))
    for name in "correlation", "correlation_se":
        assert_allclose(found[name], expected[name], rtol=1e-9)
    assert_allclose(found["covariance"].to_numpy() / unit, expected["covariance"], rtol=1e-9)


def test_terms_and_names_with_signs():
    rows = ROWS | {"a-b": ROWS["math"], "positive": np.exp(ROWS["reading"])}
    found = table_of(rows, ["a-b", "log(positive)"])
    assert_allclose(found["correlation"], table_of()["correlation"])
    (note,) = notes_of(fm.correlations(ROWS, ["math", "log(reading)"], LEVELS), "undefined_term")
    assert note.figures["rows"] == (ROWS["reading"] <= 0).sum()


def test_an_outcome_and_its_multiple():
    results = fm.correlations(ROWS, ["math", "-3 * math"], LEVELS)
    assert results.to_arrow()["correlation"].to_pylist() == [-1, -1, -1]
    assert not notes_of(results, "impossible_correlation")


def test_notes_on_impossible_and_unusable_correlations():
    rows = {"id": np.repeat([1, 2, 3], 2), "y": [0, 2, 2, 4, 4, 6], "z": [2, 0, 4, 2, 6, 4]}
    with pytest.warns(fm.MomentsWarning, match="'y' and 'z' at 'id', 1.67, is outside"):
        results = fm.correlations(rows, ["y", "z"], "id")
    assert [note.figures["mu2"] for note in notes_of(results, "weak_variance")] == [3, 3]
    results = fm.correlations(rows | {"z": [0, 9, 1, 7, 2, 8]}, ["y", "z"], "id")
    assert "'z' at 'id'" in notes_of(results, "negative_variance")[0].message
    assert np.isnan(results.to_arrow()["correlation"][0].as_py())
    assert not fm.correlations(ROWS, SUBJECTS, LEVELS)[0].notes


def test_it_prints_a_matrix_for_each_level_and_pickles():
    results = fm.correlations(NLME["balanced"]["rows"], SUBJECTS, LEVELS)
    lines = [line.split() for line in str(results).splitlines()]
    for level, name in enumerate([*LEVELS, "residual"]):
        top = lines.index([name, *SUBJECTS])
        shown = [float(lines[top + 1][1]), float(lines[top + 2][1])]
        expected = [NLME["balanced"][what][level] for what in ("covariance", "correlation")]
        assert_allclose(shown, expected, atol=1e-3)
    assert pickle.loads(pickle.dumps(results)).to_arrow().equals(results.to_arrow())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"y": "math"}, "two or more outcomes"),
        ({"y": ["math", "raeding"]}, "no column 'raeding'"),
        ({"y": ["math", "1e200 * reading"]}, "too large for their powers"),
        ({"y": ["math", "log(-1 - abs(reading))"]}, "No covariance can be estimated"),
        ({"estimator": "leave-out", "weighting": "anova"}, "counts all members"),
        ({"variances": [1, 1], "weighting": "precision"}, "there are 3 levels"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(fm.InputError, match=message):
        table_of(**keywords)
