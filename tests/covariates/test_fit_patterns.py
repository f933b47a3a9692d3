"""The shortcuts of the fit, for units whose rows stand together and for a few by-groups."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._data.covariates import scatter
from fastmoments._data.covariates.patterns import Patterned
from helpers import assert_same_table

KEYWORDS = {"covariates": ["x", "fixed"], "categorical": ["year", "shift"], "fit": "within"}


@pytest.fixture
def checks(monkeypatch):
    """For each fit: whether most units went by pattern, and whether that was valid."""
    monkeypatch.setattr(scatter, "FEWEST_FOR_PATTERNS", 1)
    found, is_valid = [], Patterned.is_valid

    def watched(self, design, others):
        found.append((self.units > others, is_valid(self, design, others)))
        return found[-1][1]

    monkeypatch.setattr(Patterned, "is_valid", watched)
    return found


def panel(persons=1500):
    rng = np.random.default_rng(0)
    person, year = np.indices((persons, 3)).reshape(2, -1)
    effect, x = rng.exponential(size=persons)[person], rng.normal(size=len(year))
    y = effect + year**2 + 2 * x + rng.normal(size=len(year))
    columns = {"person": person, "year": year, "x": x + effect, "y": y, "w": 1.0 + person % 3}
    columns |= {"z": np.where(rng.random(len(y)) < 0.1, np.nan, y**2), "part": person % 2}
    columns |= {"fixed": np.sqrt(person), "shift": np.where(rng.random(len(y)) < 0.1, "a", "b")}
    return pa.table(columns).filter(rng.random(len(y)) < 0.9)


def by_lstsq(rows, y):
    """The slopes, the share explained and the residuals, from columns less their units' means."""
    rows = rows.filter(~np.isnan(rows[y].to_numpy()))
    data = {name: np.asarray(rows[name]) for name in rows.column_names}
    year, w = data["year"], data["w"]
    columns = np.array([data["x"], year == 1, year == 2, data["shift"] == "b", data[y]])
    _, unit, sizes = np.unique(data["person"], return_inverse=True, return_counts=True)
    centred = np.sqrt(w) * [c - (np.bincount(unit, c) / sizes)[unit] for c in columns]
    slopes = np.linalg.lstsq(centred[:-1].T, centred[-1], rcond=None)[0]
    left = data[y] - slopes @ columns[:-1]
    explained = 1 - np.cov(left, aweights=w) / np.cov(data[y], aweights=w)
    return slopes, explained, data | {y: left}


def assert_right(data, rows, y="y"):
    slopes, explained, residuals = by_lstsq(rows, y)
    result = fm.estimate(data, y, "person", weights="w", **KEYWORDS)
    found = [result.coefficients[name] for name in ("x", "year=1", "year=2", "shift=b")]
    assert_allclose([*found, result.explained], [*slopes, explained], rtol=1e-10)
    assert np.isnan(result.coefficients["fixed"])
    assert abs(result.mean) < 1
    for level, other in zip(result, fm.estimate(residuals, y, "person", weights="w"), strict=True):
        assert_allclose([level.mu2, level.mu4], [other.mu2, other.mu4], rtol=1e-10)


@pytest.mark.parametrize("y", ["y", "z"])
def test_patterns_give_the_within_fit(y, checks):
    assert_right(panel(), panel(), y)
    assert checks == [(True, True)]


@pytest.mark.parametrize("moved", [[100], slice(0, None, 70)])
def test_units_that_recur_are_noticed(moved, checks):
    rows = panel()
    late = np.zeros(len(rows), bool)
    late[moved] = True
    assert_right(pa.concat_tables([rows.filter(~late), rows.filter(late)]), rows)
    assert [valid for _, valid in checks] == [False]


def test_units_that_span_parts(checks, serial_dask):
    frames = pytest.importorskip("dask.dataframe")
    assert_right(frames.from_pandas(panel().to_pandas(), npartitions=3), panel())
    assert checks == [(True, True)]


def test_batches_by_groups_outcomes_and_threads(checks, small_blocks):
    rows, keywords = panel(600), {"by": "part", "covariates": "x", "categorical": "year"}
    order = np.argsort(rows["year"].to_numpy(), kind="stable")

    def table(data, **more):
        return fm.estimate_table(data, ["y", "z"], "person", fit="within", **keywords, **more)

    expected = table(rows.take(order))
    assert_same_table(table(rows), expected)
    small_blocks()
    assert_same_table(table(rows, threads=1), expected)
    assert_same_table(table(rows, threads=1), table(rows, threads=3), rtol=0)
    assert checks[:2] == [(False, True), (True, True)]


def test_a_large_offset_costs_no_digits(checks):
    rows = panel().to_pydict()
    rows["y"] = (np.array(rows["y"]) + 1e9) - 1e9
    assert_right(rows | {"y": rows["y"] + 1e9}, pa.table(rows))


@pytest.mark.parametrize("row", [0, 2000, -1])
def test_an_infinite_value_names_its_row(row, checks):
    rows = panel().to_pydict()
    rows["x"][row] = np.inf
    with pytest.raises(fm.InputError, match=rf"in row {row % len(rows['x']) + 1}\b"):
        fm.estimate(rows, "y", "person", **KEYWORDS)


@pytest.mark.parametrize("groups", [3, 40])
@pytest.mark.parametrize("categorical", [[], ["year"]])
def test_by_groups_in_any_order(groups, categorical):
    rows = panel()
    rows = rows.append_column("by", [rows["person"].to_numpy() % groups])
    keywords = {"covariates": "x", "categorical": categorical}
    table = fm.estimate_table(rows, "z", "person", by="by", **keywords)
    last = fm.estimate(rows.filter(rows["by"].to_numpy() == groups - 1), "z", "person", **keywords)
    assert_allclose(table["mu2"][-2:], [level.mu2 for level in last], rtol=1e-10)


@pytest.mark.parametrize("columns", [2, 3, 4, 7, 8])
def test_any_number_of_columns_in_a_few_by_groups(columns):
    rng, rows = np.random.default_rng(0), panel().to_pydict()
    part, y, w = (np.array(rows[name]) for name in ("part", "y", "w"))
    x = rng.normal(size=(columns, len(y)))
    names = [f"x{j}" for j in range(columns)]
    data = rows | dict(zip(names, x, strict=True))
    results = fm.estimate(data, "y", "person", by="part", covariates=names, weights="w")
    for value, result in enumerate(results):
        design = (np.sqrt(w) * [np.ones(len(y)), *x, y]).T[part == value]
        expected = np.linalg.lstsq(design[:, :-1], design[:, -1], rcond=None)[0]
        assert_allclose(list(result.coefficients.values()), expected, rtol=1e-9)
