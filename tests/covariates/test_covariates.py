"""Residualising against `numpy.linalg.lstsq`."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import fastmoments as fm
from fastmoments._data.covariates import dummies as solver
from fastmoments._data.covariates import freedom, scatter
from helpers import (
    assert_same,
    assert_same_table,
    codes,
    figures,
    message,
    outside,
    python,
    shuffled,
)
from panels import schools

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
    assert result.explained == pytest.approx(1 - residuals["y"].var() / data["y"].var(), rel=1e-10)
    listed = message(result, "covariates").partition("Entered as dummies")[2]
    assert [name for name in ("x", "kind", "year") if f"{name} (" in listed] == categorical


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
    assert result.explained == 1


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


@pytest.mark.parametrize("fit", ["pooled", "within"])
def test_two_spellings_of_a_category_are_noted(fit):
    data, keywords = panel(), {"categorical": ["year", "kind"], "fit": fit}
    assert "assumed" not in codes(fm.estimate(data, "y", LEVELS, **keywords))
    data["kind"] = np.where(data["kind"] == "c", "A", data["kind"])
    assert "'kind'" in message(fm.estimate(data, "y", LEVELS, **keywords), "assumed")


def test_bad_covariates():
    data = panel()
    data["x"][5] = np.inf
    with pytest.raises(fm.InputError, match=r"'x' is infinite .* row 6"):
        fm.estimate(data, "y", LEVELS, covariates="x")
    data["x"][5] = 1e200
    with pytest.raises(fm.InputError, match="too large"):
        fm.estimate(data, "y", LEVELS, covariates="x")
    with pytest.raises(fm.InputError, match="too small"):
        fm.estimate({**data, "x": data["year"] * 1e-200}, "y", LEVELS, covariates="x")


@pytest.mark.parametrize("rare", [-7, 3, 90, 2**62, -(2**63)])
def test_a_rare_category_outside_the_usual_range(rare):
    data = panel()
    data["year"] -= 1990
    data["year"][[5, 6, 400]] = rare
    result = fm.estimate(data, "y", LEVELS, categorical="year")
    assert_same(result, fm.estimate(residualised(data, dummies(data["year"]))[0], "y", LEVELS))


@pytest.mark.parametrize("columns", [2, 3, 4, 7, 50])
def test_any_number_of_columns_and_rows_fills_the_tiles(columns):
    rng = np.random.default_rng(columns)
    for n in 63, 1201, 2002:
        numeric = {f"x{j}": rng.normal(j, size=n) for j in range(columns)}
        data = {**numeric, "y": rng.normal(size=n), "g": np.arange(n) // 5}
        data["y"][n // 2 :: 9] = np.nan
        whole = {name: own[~np.isnan(data["y"])] for name, own in data.items()}
        expected = residualised(whole, [whole[name] for name in numeric])[1]
        result = fm.estimate(data, "y", "g", covariates=list(numeric), order=2)
        np.testing.assert_allclose(values(result), expected, rtol=1e-8)


@pytest.fixture
def many_pieces(small_blocks, monkeypatch):
    """Small data in many batches and blocks, with strata joined along the way."""
    small_blocks()
    monkeypatch.setattr(scatter, "FEW_STRATA", 8)
    monkeypatch.setattr(solver, "BLOCK_STRATA", 1)


def cell_codes(data):
    return np.unique(data["school"] * 1000 + data["class"], return_inverse=True)[1]


def within(data, columns, y="y", weights=None):
    """Slopes from a dummy for each class, and the residuals that keep the classes' effects."""
    weights = np.ones(len(data[y])) if weights is None else weights
    cells, roots = cell_codes(data), np.sqrt(weights)
    design = np.column_stack([*columns, np.eye(cells.max() + 1)[cells]])
    slopes = np.linalg.lstsq(design * roots[:, None], data[y] * roots, rcond=None)[0][
        : len(columns)
    ]
    left = data[y] - np.column_stack(columns) @ slopes
    intercept = np.average(left, weights=weights)
    return {**data, y: left - intercept}, [intercept, *slopes]


def values(result):
    return list(result.coefficients.values())


@pytest.mark.parametrize("categorical", [[], ["kind", "year"]])
@pytest.mark.parametrize("cut", [False, True])
def test_a_within_fit_leaves_the_effects_in_the_residuals(categorical, cut, request):
    if cut:
        request.getfixturevalue("many_pieces")
    data = panel()
    data["x"] += data["school"] / 10  # It goes with the effect, so a pooled fit differs.
    columns = [data["x"], *(d for name in categorical for d in dummies(data[name]))]
    residuals, coefficients = within(data, columns)
    keywords = {"covariates": "x", "categorical": categorical, "se": True}
    result = fm.estimate(data, "y", LEVELS, fit="within", **keywords)
    assert_same(result, fm.estimate(residuals, "y", LEVELS, se=True), rtol=1e-8)
    np.testing.assert_allclose(values(result), coefficients, rtol=1e-9)
    assert result.explained == pytest.approx(1 - residuals["y"].var() / data["y"].var(), rel=1e-9)
    assert abs(fm.estimate(data, "y", LEVELS, **keywords).coefficients["x"] - coefficients[1]) > 0.1


def test_what_does_not_vary_within_groups_stays_in_the_effect():
    data = panel()
    data["size"], data["region"] = np.sqrt(cell_codes(data)), data["school"] % 3
    keywords = {"covariates": ["size", "x", "twice"], "categorical": "region", "fit": "within"}
    result = fm.estimate(data, "y", LEVELS, **keywords)
    assert_same(result, fm.estimate(data, "y", LEVELS, covariates="x", fit="within"))
    assert "size, region=1 and region=2." in message(result, "constant_within")
    assert "units: twice." in message(result, "collinear")
    own_id = fm.estimate(data, "y", LEVELS, covariates="x", categorical="school", fit="within")
    assert_same(own_id, result)
    with pytest.raises(fm.InputError, match="Name some"):
        fm.estimate(data, "y", LEVELS, fit="within")


def test_within_fits_by_group_and_outcome(many_pieces):
    data = panel()
    data["z"] = np.where(np.arange(len(data["y"])) % 7, data["y"] ** 2, np.nan)
    keywords = {"by": "kind", "covariates": "x", "categorical": "year", "fit": "within"}
    table = fm.estimate_table(data, ["y", "z"], LEVELS, **keywords)
    for i, (kind, y) in enumerate((k, y) for k in "abc" for y in "yz"):
        rows = {n: v[(data["kind"] == kind) & ~np.isnan(data[y])] for n, v in data.items()}
        residuals, coefficients = within(rows, [rows["x"], *dummies(rows["year"])], y)
        own, names = table.slice(3 * i, 3), ["count", "mu2", "mu3", "mu4"]
        expected = fm.estimate(residuals, y, LEVELS).to_arrow()
        assert_same_table(own.select(names), expected.select(names), 1e-8)
        found = [value for _, value in own["coefficients"][0].as_py()]
        np.testing.assert_allclose(found, coefficients, 1e-8)


@pytest.mark.parametrize("fit", ["pooled", "within"])
@pytest.mark.parametrize("categorical", [[], ["kind", "year"]])
def test_a_weight_counts_as_so_many_copies_of_a_group(fit, categorical, many_pieces):
    data = panel()
    copies = data["school"] % 4
    data["w"] = np.where(data["school"] == 0, np.nan, copies / 10)
    keywords = {"covariates": "x", "categorical": categorical, "fit": fit}
    result = fm.estimate(data, "y", LEVELS, weights="w", **keywords)
    expected = fm.estimate({n: v.repeat(copies) for n, v in data.items()}, "y", LEVELS, **keywords)
    assert dict(result.coefficients) == pytest.approx(dict(expected.coefficients), rel=1e-9)
    assert result.explained == pytest.approx(expected.explained, rel=1e-9)
    columns = [data["one"], data["x"], *(d for name in categorical for d in dummies(data[name]))]
    residuals = {**data, "y": data["y"] - np.column_stack(columns) @ values(expected)}
    assert_same(result, fm.estimate(residuals, "y", LEVELS, weights="w"), rtol=1e-8)


def crossed(rows=3000, seed=0):
    """Three categoricals of 40, 60 and 7 values."""
    rng = np.random.default_rng(seed)
    data = {name: rng.integers(0, size, rows) for name, size in (("a", 40), ("b", 60), ("c", 7))}
    data["g"], data["x"] = np.arange(rows) // 3, rng.normal(size=rows) + data["a"] / 9
    data["y"] = np.sin(data["a"]) + np.cos(data["b"]) + data["c"] + data["x"]
    data["y"] += rng.exponential(size=rows) + rng.exponential(size=rows // 3)[data["g"]]
    return data


@pytest.mark.parametrize("iterated", [False, True])
def test_many_fixed_effects_for_any_number_of_threads(iterated, many_pieces, monkeypatch):
    if iterated:
        monkeypatch.setattr(solver, "MOST_DIRECT", 0)
    data = crossed()
    data["of_a"] = np.sqrt(data["a"]) + data["c"]
    columns = [data["x"], *(d for name in "abc" for d in dummies(data[name]))]
    residuals, coefficients = residualised(data, columns)
    keywords = {"covariates": ["x", "of_a"], "categorical": list("abc")}
    result = fm.estimate(data, "y", "g", threads=1, **keywords)
    assert_same(result, fm.estimate(residuals, "y", "g"), rtol=1e-8)
    np.testing.assert_allclose(np.delete(values(result), 2), coefficients, atol=1e-9)
    assert message(result, "collinear").endswith(": of_a.")
    assert ("tolerance of 1e-11" in message(result, "covariates")) == iterated
    assert "not_converged" not in codes(result)
    assert result == fm.estimate(data, "y", "g", threads=3, **keywords)


@pytest.mark.parametrize("fit", ["pooled", "within"])
def test_both_solvers_leave_out_the_same_dummies(fit, monkeypatch):
    data = crossed()
    data["a"] = np.where(data["g"] < 300, data["a"] % 9, data["a"] + 9)  # Two islands,
    data["b"] = np.where(data["g"] < 300, data["b"] % 9, data["b"] + 9)
    data["a"][-3:] = data["b"][-3:] = 99  # and a third of one group.
    keywords = {"covariates": "x", "categorical": ["a", "b"], "fit": fit}
    direct = fm.estimate(data, "y", "g", **keywords)
    monkeypatch.setattr(solver, "MOST_DIRECT", 0)
    iterated = fm.estimate(data, "y", "g", **keywords)
    assert np.isnan([direct.coefficients["a=48"], direct.coefficients["a=99"]]).all()
    np.testing.assert_allclose(values(iterated), values(direct), atol=1e-8)
    assert_same(iterated, direct, rtol=1e-8)
    assert codes(iterated) == codes(direct)


def test_the_iteration_says_when_its_effects_are_one_choice_of_many(monkeypatch):
    monkeypatch.setattr(solver, "MOST_DIRECT", 0)
    data = crossed()
    data["age"], data["sector"] = data["c"] + data["g"] % 5, data["a"] % 4
    assert "collinear" not in codes(fm.estimate(data, "y", "g", categorical=["b", "c", "age"]))
    both = fm.estimate(data, "y", "g", categorical=["b", "c", "age"], fit="within")
    assert "of c, age and g are collinear" in message(both, "collinear")
    assert "moments of the effects depend" in message(both, "collinear")
    for fit in "pooled", "within":
        nested = fm.estimate(data, "y", "g", categorical=["a", "b", "sector"], fit=fit)
        assert "of a and sector are collinear" in message(nested, "collinear")
        assert "changes no residual" in message(nested, "collinear")
        assert_same(nested, fm.estimate(data, "y", "g", categorical=["a", "b"], fit=fit), 1e-8)


@pytest.mark.parametrize("fit", ["pooled", "within"])
@pytest.mark.parametrize("categorical", [None, "c", ["a", "b"]])
def test_threads_change_no_bit_of_any_fit(fit, categorical, many_pieces):
    data = crossed(1500)
    data["half"], data["z"] = data["g"] % 2, np.where(data["b"] % 7, data["y"] ** 2, np.nan)
    keywords = {"by": "half", "covariates": ["x", "x^2"], "categorical": categorical, "fit": fit}
    one, three = (
        fm.estimate_table(data, ["y", "z"], "g", where="x > -1", threads=n, order=2, **keywords)
        for n in (1, 3)
    )
    assert repr(one.to_pylist()) == repr(three.to_pylist())  # NaN is equal to NaN here.


def test_an_iteration_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(solver, "MOST_DIRECT", 0)
    monkeypatch.setattr(solver, "MOST_STEPS", 2)
    result = fm.estimate(crossed(), "y", "g", categorical=["a", "b"])
    assert "after 2 steps" in message(result, "not_converged")


def test_two_categoricals_past_the_direct_solver():
    rng, n = np.random.default_rng(0), 60_000
    data = {"a": rng.integers(0, 2500, n), "b": rng.integers(0, 2500, n), "g": np.arange(n) // 3}
    first, second = rng.normal(size=(2, 2500))
    data["y"] = first[data["a"]] + second[data["b"]] + rng.normal(size=n)
    result = fm.estimate(data, "y", "g", categorical=["a", "b"])
    a, b = np.insert(np.reshape(values(result)[1:], (2, -1)), 0, 0.0, axis=1)
    left = data["y"] - result.coefficients["intercept"] - a[data["a"]] - b[data["b"]]
    for name in "ab":  # The normal equations.
        assert np.abs(np.bincount(data[name], left)).max() < 1e-8
    assert_same(result, fm.estimate({**data, "y": left}, "y", "g"))


def test_large_offsets_between_categories_cost_no_slope():
    data = panel()
    data["x"] = np.round(data["x"] * 1024) / 1024  # So that adding an offset is exact.
    expected = fm.estimate(data, "y", LEVELS, covariates="x", categorical="year")
    data["x"] = data["x"] + 1e7 * (data["year"] % 3)
    result = fm.estimate(data, "y", LEVELS, covariates="x", categorical="year")
    assert result.coefficients["x"] == pytest.approx(expected.coefficients["x"], rel=1e-10)


@pytest.mark.parametrize(
    ("name", "level"), [("school", "school"), ("room", "class"), ("half", "school")]
)
def test_dummies_that_absorb_a_level_are_refused(name, level):
    data = panel()
    data["room"], data["half"] = cell_codes(data), 2 * data["school"] + (data["x"] > 0)
    with pytest.raises(fm.InputError, match=f"'{name}' absorb the level '{level}'.*fit='within'"):
        fm.estimate(data, "y", LEVELS, covariates="x", categorical=["year", name])
    with pytest.raises(fm.InputError, match="absorb"):
        fm.estimate_table(data, "y", LEVELS, by="kind", categorical=name)


def test_a_by_group_that_is_absorbed_by_chance_gets_only_a_note():
    data = panel()
    data["few"], data["pair"] = data["school"] < 2, data["school"] % 2
    table = fm.estimate_table(data, "y", LEVELS, by="few", categorical="pair")
    spends = ["degrees of freedom" in str(notes) for notes in table["notes"].to_pylist()]
    assert spends == [False, False, False, True, False, False]


def test_no_advice_to_report_a_variance_that_the_fit_made_negative():
    data = panel()
    data["pair"], data["other"] = data["school"] // 2, (data["school"] + 1) // 2
    result = fm.estimate(data, "y", LEVELS, categorical=["pair", "other"])  # Absorbed by both.
    assert "Do not report it" in message(result, "negative_variance", "school")
    assert "of the 49 degrees" in message(result, "degrees_of_freedom", "school")


def freedom_notes(result):
    return {note.level: note.message for note in result.notes if note.code == "degrees_of_freedom"}


def test_a_note_says_which_level_pays_for_the_fit(monkeypatch):
    data, rng = panel(), np.random.default_rng(2)
    data["district"] = data["school"] // 2
    traits = {f"trait{i}": rng.normal(size=50)[data["school"]] for i in range(10)}
    data |= traits | {"noise": rng.integers(0, 20, len(data["y"]))}
    notes = freedom_notes(fm.estimate(data, "y", LEVELS, covariates="x", categorical="district"))
    assert list(notes) == ["school"]
    assert "about 24 of the 49" in notes["school"]
    notes = freedom_notes(fm.estimate(data, "y", LEVELS, covariates=list(traits)))
    assert "about 10 of the 49" in notes["school"]
    # As many dummies cost the schools little if they vary within them.
    assert not freedom_notes(fm.estimate(data, "y", LEVELS, categorical="noise"))
    assert not freedom_notes(fm.estimate(data, "y", LEVELS, categorical="district", fit="within"))
    data["noise"] = rng.integers(0, 200, len(data["y"]))
    within_notes = freedom_notes(fm.estimate(data, "y", LEVELS, categorical="noise", fit="within"))
    assert "spends about 19" in within_notes["residual"]
    assert "spends" not in within_notes["class"]

    monkeypatch.setattr(freedom, "SAMPLED_GROUPS", 10)  # From a sample of the schools.
    notes = freedom_notes(fm.estimate(data, "y", LEVELS, categorical="district"))
    assert 15 < int(notes["school"].split()[4]) < 35
    with pytest.raises(fm.InputError, match="absorb"):
        fm.estimate(data, "y", LEVELS, categorical="school")


def test_a_second_pass_over_other_rows_is_refused():
    class Drifting:
        calls = 0

        def __arrow_c_stream__(self, requested_schema=None):
            self.calls += 1
            data = panel()
            return pa.table({**data, "y": data["y"] + self.calls}).__arrow_c_stream__()

    with pytest.raises(fm.InputError, match="same rows"):
        fm.estimate(Drifting(), "y", LEVELS, covariates="x")


@pytest.mark.slow
def test_the_plain_call_loads_nothing_of_the_fit():
    script = """
import sys, fastmoments as fm
fm.estimate(fm.datasets.path("wages"), "lwage", "nr")
parts = ".covariates.", "first_stage", "least_squares", "dummy_sums", "parsing", "computing"
ours = [name for name in sys.modules if name.startswith("fastmoments")]
print([name for name in ours if any(part in name for part in parts)])
"""
    # Every result has a report of its fit, if only an empty one.
    assert python("-c", script).stdout == "['fastmoments._data.covariates.report']\n"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fit", ["pooled", "within"])
@pytest.mark.parametrize("weights", [None, "birth_yr"])
def test_equal_to_pyfixest_on_nlswork(fit, weights):
    path = outside("formats/nlswork.dta")
    pyfixest, pandas = pytest.importorskip("pyfixest"), pytest.importorskip("pandas")
    names = ["ln_wage", "idcode", "age", "tenure", "year", "ind_code", "birth_yr"]
    frame = pandas.read_stata(path, columns=names).dropna().astype(float).query("age >= 25")
    formula = "ln_wage ~ age + I(age**2) + tenure + C(year) + C(ind_code)"
    formula += " | idcode" * (fit == "within")
    theirs = pyfixest.feols(formula, frame, weights=weights, fixef_rm="none")
    keywords = {"covariates": ["age", "age^2", "tenure"], "categorical": ["year", "ind_code"]}
    result = fm.estimate(
        path, "ln_wage", "idcode", where="age >= 25", fit=fit, weights=weights, **keywords
    )
    np.testing.assert_allclose(values(result)[fit == "within" :], theirs.coef(), rtol=1e-8)

    left = frame["ln_wage"] - result.coefficients["intercept"]
    left -= (
        np.column_stack([frame["age"], frame["age"] ** 2, frame["tenure"]]) @ values(result)[1:4]
    )
    for name in keywords["categorical"]:
        left -= [result.coefficients.get(f"{name}={value:.0f}", 0.0) for value in frame[name]]
    expected = fm.estimate(frame.assign(ln_wage=left), "ln_wage", "idcode", weights=weights)
    np.testing.assert_allclose(figures(result), figures(expected), rtol=1e-8)
    effects = left.groupby(frame["idcode"]).transform("mean") if fit == "within" else 0.0
    np.testing.assert_allclose(left - effects, theirs.resid(), rtol=0, atol=1e-8)
