"""Residualising against `numpy.linalg.lstsq`."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from helpers import assert_same, assert_same_table, codes, message, schools, shuffled
from pyarrow import csv

import fastmoments as fm

LEVELS = ["school", "class"]


def panel():
    table, rng = shuffled(schools(50)), np.random.default_rng(0)
    data, n = {name: np.asarray(table[name]) for name in table.column_names}, len(table)
    data["x"], data["year"] = rng.normal(size=n), rng.integers(1995, 2003, n)
    data["kind"], data["one"] = rng.choice(["b", "a", "c"], n), np.ones(n)
    data["year2"], data["year3"], data["twice"] = (
        data["year"] ** 2,
        data["year"] ** 3,
        2 * data["x"] + 1,
    )
    data["y"] = data["y"] + 3 * data["x"] + (data["year"] - 1999) ** 2 / 4 + (data["kind"] == "c")
    return data


def dummies(values):
    return [values == value for value in np.unique(values)[1:]]


def residualised(data, columns, y="y"):
    design = np.column_stack([np.ones(len(data[y])), *columns])
    coefficients = np.linalg.lstsq(design, data[y], rcond=1e-10)[0]
    return {**data, y: data[y] - design @ coefficients}, coefficients


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize(
    ("numeric", "categorical"),
    [(["x"], []), ([], ["year"]), (["x"], ["kind", "year"]), (["x", "year"], ["kind"])],
)
def test_equal_to_lstsq(numeric, categorical, cut, small_blocks):
    if cut:
        small_blocks()
    data = panel()
    columns = [data[n] for n in numeric] + [d for n in categorical for d in dummies(data[n])]
    residuals, coefficients = residualised(data, columns)
    declared = [name for name in categorical if name != "kind"]  # Text needs no declaring.
    result = fm.estimate(
        data, "y", LEVELS, covariates=numeric + categorical, categorical=declared, se=True
    )
    assert_same(result, fm.estimate(residuals, "y", LEVELS, se=True), rtol=1e-8)
    names = [f"{n}={value}" for n in categorical for value in np.unique(data[n])[1:]]
    assert list(result.coefficients) == ["intercept", *numeric, *names]
    np.testing.assert_allclose(list(result.coefficients.values()), coefficients, rtol=1e-8)
    assert "not exactly unbiased" in message(result, "covariates")


def test_ill_scaled_columns_and_a_large_offset():
    data = panel()
    data["y"] = (data["y"] + 1e9) - 1e9
    t = data["year"] - 1999.0
    expected = fm.estimate(residualised(data, [t, t**2, t**3, data["x"]])[0], "y", LEVELS)
    awkward = {**data, "y": data["y"] + 1e9, "x": data["x"] * 1e-12}
    result = fm.estimate(awkward, "y", LEVELS, covariates=["year", "year2", "year3", "x"])
    assert_same(result, expected, rtol=1e-8)
    assert "collinear" not in codes(result)


def test_collinear_columns_are_named_and_change_nothing():
    data = panel()
    data["era"] = np.where(data["year"] > 1998, "late", "early")
    expected = fm.estimate(data, "y", LEVELS, covariates="x", categorical="year")
    covariates = ["x", "twice", "one", "year2", "era"]
    result = fm.estimate(data, "y", LEVELS, covariates=covariates, categorical="year")
    assert_same(result, expected, rtol=1e-8)
    assert "twice, one, year2 and era=late" in message(result, "collinear")
    assert result.coefficients["x"] == pytest.approx(expected.coefficients["x"])


def test_a_perfect_fit_leaves_zero_not_noise():
    result = fm.estimate(panel(), "twice", LEVELS, covariates="x")
    assert [level.mu2 for level in result] == [0, 0, 0]
    assert "zero_variance" in codes(result)


def test_each_outcome_and_by_group_has_its_own_fit_on_its_own_rows():
    data, rng = panel(), np.random.default_rng(1)
    n = len(data["y"])
    data["z"] = np.where(rng.random(n) < 0.2, np.nan, data["y"] ** 2)
    data["x"] = np.where(rng.random(n) < 0.1, np.nan, data["x"])
    data["class"] = np.where(rng.random(n) < 0.1, np.nan, data["class"])
    data["year"] = np.where((data["kind"] == "a") & (data["year"] == 1995), np.nan, data["year"])
    table = fm.estimate_table(
        data, ["y", "z"], LEVELS, by="kind", covariates="x", categorical="year"
    )
    for i, (kind, y) in enumerate((k, y) for k in "abc" for y in "yz"):
        whole = np.isfinite(data[y] + data["x"] + data["class"] + data["year"])
        rows = {name: values[whole & (data["kind"] == kind)] for name, values in data.items()}
        residuals, coefficients = residualised(rows, [rows["x"], *dummies(rows["year"])], y)
        own, names = table.slice(3 * i, 3), ["count", "mu2", "mu3", "mu4"]
        assert_same_table(
            own.select(names), fm.estimate(residuals, y, LEVELS).to_arrow().select(names), 1e-8
        )
        assert own["n_dropped"][0].as_py() == (~whole & (data["kind"] == kind)).sum()
        np.testing.assert_allclose(
            [v for _, v in own["coefficients"][0].as_py()], coefficients, 1e-8
        )


def test_files_give_the_same_fit(tmp_path):
    data, keywords = panel(), {"covariates": ["x", "kind"], "categorical": "year"}
    csv.write_csv(pa.table(data), tmp_path / "a.csv")
    assert fm.estimate(tmp_path / "a.csv", "y", LEVELS, **keywords) == fm.estimate(
        data, "y", LEVELS, **keywords
    )


def test_no_dummy_matrix_is_held():
    rng, n = np.random.default_rng(0), 100_000
    data = {"y": rng.normal(size=n), "g": np.arange(n) // 10, "c": rng.integers(0, 3000, n)}
    fm.estimate(panel(), "y", LEVELS, categorical="year")
    tracemalloc.start()
    result = fm.estimate(data, "y", "g", categorical="c")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(result.coefficients) == 3000
    assert peak < 300 * n  # Even as bits, the dummies would take more.


def test_a_source_that_reads_once_is_refused_unread():
    table = pa.table(panel())
    reader = table.to_reader()
    with pytest.raises(fm.InputError, match="two passes"):
        fm.estimate(reader, "y", LEVELS, covariates="x")
    assert reader.read_all() == table

    class Spent:
        reader = table.to_reader(100)

        def __arrow_c_stream__(self, requested_schema=None):
            return self.reader.__arrow_c_stream__(requested_schema)

    with pytest.raises(fm.InputError, match="two passes"):
        fm.estimate(Spent(), "y", LEVELS, covariates="x")


def test_bad_covariates():
    data = panel()
    data["x"][5] = np.inf
    with pytest.raises(fm.InputError, match=r"'x' is infinite .* row 6"):
        fm.estimate(data, "y", LEVELS, covariates="x")
    data["x"][5] = 1e200
    with pytest.raises(fm.InputError, match="too large"):
        fm.estimate(data, "y", LEVELS, covariates="x")
    ids = np.arange(5000)
    with pytest.raises(fm.InputError, match="limit is 2,000"):
        fm.estimate(
            {"y": ids, "g": ids // 5, "a": ids, "b": ids // 2}, "y", "g", categorical=["a", "b"]
        )
