"""Collinearity is judged at the precision in which a column was stored."""

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from helpers import ROOT, assert_same, codes, message

WITHIN = {"categorical": "year", "fit": "within"}


def panel():
    rng = np.random.default_rng(0)
    person, year = np.indices((200, 8)).reshape(2, -1)
    age = rng.uniform(20, 50, 200)[person] + year
    y = rng.normal(size=200)[person] + rng.normal(size=len(age)) + age / 10
    return {"person": person, "year": 2000 + year, "age": age, "y": y}


def stored(data, *names, as_type=np.float32):
    return data | {name: data[name].astype(np.float32).astype(as_type) for name in names}


def left_out(result):
    return [name for name, value in result.coefficients.items() if np.isnan(value)]


def test_a_stata_age_beside_year_dummies():
    pytest.importorskip("pyreadstat")
    path = ROOT / "tests/data/cases/within_float32_age_and_year.dta"
    result = fm.estimate(path, "y", "id", order=2, covariates="age", **WITHIN)
    assert result["id"].mu2 == pytest.approx(0.6640, abs=5e-5)
    assert "age" in message(result, "collinear")


@pytest.mark.parametrize("as_type", [np.float32, np.float64])
@pytest.mark.parametrize(
    "keywords",
    [
        {"covariates": "age", **WITHIN},
        {"covariates": ["age", "age^2", "2*age"], **WITHIN},
        {"covariates": ["(age - 40) / 10", "log(age)"], **WITHIN},
        {"covariates": ["age", "year"], "fit": "within"},
        {"covariates": ["year", "age"], "fit": "within"},
    ],
)
def test_float32_gives_the_fit_of_doubles(keywords, as_type):
    expected = fm.estimate(panel(), "y", "person", **keywords)
    result = fm.estimate(stored(panel(), "age", as_type=as_type), "y", "person", **keywords)
    assert left_out(result) == left_out(expected) != []
    assert_same(result, expected, rtol=1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_a_total_beside_its_parts(unit):
    data = panel()
    data["a"], data["b"] = unit * np.random.default_rng(1).uniform(1, 9, (2, 1600))
    data = stored(data | {"total": data["a"] + data["b"]}, "a", "b", "total")
    assert left_out(fm.estimate(data, "y", "person", covariates=["a", "b", "total"])) == ["total"]


def test_what_float32_does_tell_apart_is_kept():
    data = panel()
    data["t"] = data["year"] + data["person"] % 12 / 12
    data["near"] = data["age"] + 2e-4 * np.random.default_rng(1).normal(size=1600)
    covariates = ["t", "t^2", "t^3", "age", "near"]
    result = fm.estimate(stored(data, "t", "age", "near"), "y", "person", covariates=covariates)
    assert "collinear" not in codes(result)


def test_each_by_group_is_judged_apart_on_any_engine(serial_dask):
    frames = pytest.importorskip("dask.dataframe")
    data = panel()
    data["part"] = data["person"] % 2
    data["age"] = data["age"] + data["part"] * np.random.default_rng(1).random(1600)
    parts = frames.from_pandas(pa.table(stored(data, "age")).to_pandas(), npartitions=3)
    found, expected = (
        fm.estimate_table(rows, "y", "person", by="part", covariates="age", **WITHIN)
        for rows in (parts, data)
    )
    np.testing.assert_allclose(found["mu2"], expected["mu2"], rtol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "noted"),
    [
        ({"covariates": "race"}, True),
        ({"categorical": "race"}, False),
        ({"covariates": ["union", "age"]}, False),
    ],
)
def test_a_slope_on_labelled_codes_gets_a_remark(keywords, noted, tmp_path, command):
    pytest.importorskip("pyreadstat")
    pytest.importorskip("pandas")
    data, path = panel(), tmp_path / "labelled.dta"
    data |= {"race": 1 + data["person"] % 3, "union": data["year"] % 2}
    labels = {"race": {1: "white", 2: "black", 3: "other"}, "union": {0: "no", 1: "yes"}}
    pa.table(data).to_pandas().to_stata(path, value_labels=labels)
    result = fm.estimate(path, "y", "person", **keywords)
    assert ("labelled_slope" in codes(result)) == noted
    if noted:
        assert "'race' has value labels, such as 'white' for 1" in message(result, "labelled_slope")
        line = "--y", "y", "--levels", "person", "--covariates", "race", "--order", 2, "--strict"
        assert command("estimate", path, *line)[0] == 0
