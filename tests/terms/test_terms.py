"""Terms and filters, against columns that NumPy computed and rows that it chose."""

import datetime
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from helpers import assert_same, codes, message, outside
from panels import schools

LEVELS = ["school", "class"]


def panel():
    table, rng = schools(30), np.random.default_rng(0)
    data, n = {name: np.asarray(table[name]) for name in table.column_names}, len(table)
    data["age"], data["x"] = rng.integers(18, 60, n), rng.normal(size=n)
    data["wage"], data["kind"] = np.exp(data["y"] / 3), rng.choice(["a", "b^c", "d e"], n)
    data["hours worked"], data["log.pay"] = rng.uniform(1, 40, n), rng.normal(size=n)
    data["day"] = np.datetime64("2020-01-01") + rng.integers(0, 60, n).astype("m8[D]")
    data["big"] = 2**53 + rng.integers(0, 3, n)
    return data


def rows(data, kept):
    return {name: values[kept] for name, values in data.items()}


D = panel()
AGE, X = D["age"], D["x"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log(wage)", np.log(D["wage"])),
        ("1 + age^2/100", 1 + AGE**2 / 100),
        ("-x^2", -(X**2)),
        ("age**0.5 - 2^-x", AGE**0.5 - 2**-X),
        ("(AGE - 40)^3*x", (AGE - 40) ** 3 * X),
        ("sqrt(abs(x)) + exp(x) * 1e-1", np.sqrt(np.abs(X)) + np.exp(X) / 10),
        (
            "wage/`hours worked` + log.pay + class",
            D["wage"] / D["hours worked"] + D["log.pay"] + D["class"],
        ),
        ("x*(kind == 'a')", X * (D["kind"] == "a")),
        ("age > 30", AGE > 30),
    ],
)
def test_terms_as_outcomes_and_covariates(term, expected):
    made = {**D, "made": expected}
    result = fm.estimate(D, term, LEVELS)
    assert result.y == term
    assert_same(result, fm.estimate(made, "made", LEVELS))
    fitted, plain = (fm.estimate(made, "log.pay", LEVELS, covariates=c) for c in (term, "made"))
    assert fitted.coefficients[term] == pytest.approx(plain.coefficients["made"], rel=1e-9)


def test_a_term_as_a_categorical():
    result = fm.estimate(D, "y", LEVELS, categorical="(age > 30) + (age > 45)")
    band = {**D, "band": np.digitize(AGE, [31, 46])}
    assert_same(result, fm.estimate(band, "y", LEVELS, categorical="band"))


def test_a_column_of_exactly_that_name_wins(tmp_path):
    data = {**D, "age^2": X, "pay (net)": D["y"]}
    csv.write_csv(pa.table(data), tmp_path / "a.csv")
    for source in data, tmp_path / "a.csv":
        result = fm.estimate(source, "pay (net)", LEVELS, covariates=["age^2", "age^3"])
        assert_same(result, fm.estimate(D, "y", LEVELS, covariates=["x", "age^3"]))


CONDITIONS = [
    ("age >= 25 and x > -1", (AGE >= 25) & (X > -1)),
    ("not (25 < age <= 40) or kind == 'b^c'", ~((AGE > 25) & (AGE <= 40)) | (D["kind"] == "b^c")),
    ('kind in ("a", "d e")', D["kind"] != "b^c"),
    ("'a' != kind", D["kind"] != "a"),
    (
        "class not in [0, -1] and school in (1, 2, 3.0, 4, 5)",
        (D["class"] > 0) & np.isin(D["school"], range(1, 6)),
    ),
    ("log(wage) > x", np.log(D["wage"]) > X),
    ("day >= '2020-01-20'", D["day"] >= np.datetime64("2020-01-20")),
    (f"big != {2**53 + 1}", D["big"] != 2**53 + 1),
    ("school > 20", D["school"] > 20),  # Whole batches are left empty.
]


@pytest.mark.parametrize(("condition", "kept"), CONDITIONS)
def test_conditions_mean_the_same_in_every_source(condition, kept, tmp_path, small_blocks):
    small_blocks()
    csv.write_csv(pa.table(D), tmp_path / "a.csv")
    pq.write_table(pa.table(D), tmp_path / "a.parquet")
    expected = fm.estimate(rows(D, kept), "y", LEVELS, covariates="x")
    for source in D, tmp_path / "a.csv", tmp_path / "a.parquet":
        result = fm.estimate(source, "y", LEVELS, covariates="x", where=condition)
        assert_same(result, expected)
        assert result.n_filtered == (~kept).sum()
    summary = fm.summarize(D, "log(wage)", LEVELS, where=condition)
    assert_same(summary.estimate(), fm.estimate(rows(D, kept), "log(wage)", LEVELS))


def test_filtered_rows_are_counted_apart_from_missing_ones():
    position = np.arange(len(X))
    data = {
        **D,
        "y": np.where(position % 5, D["y"], np.nan),
        "x": np.where(position % 7, X, np.nan),
    }
    kept = (position % 7 > 0) & (X <= 1)
    result = fm.estimate(data, "y", LEVELS, where="not x > 1")  # Open where x is missing.
    assert (result.n_filtered, result.n_dropped) == (
        (~kept).sum(),
        (kept & (position % 5 == 0)).sum(),
    )
    assert f"removed {(~kept).sum()} rows" in message(result, "rows_filtered")
    either = fm.estimate(data, "y", LEVELS, where="x not in (1, 2) or age > 40")
    assert either.n_filtered == ((position % 7 == 0) & (AGE <= 40)).sum()


def test_each_by_group_and_outcome_has_its_own_counts():
    table = fm.estimate_table(
        D, ["y", "log(x)"], LEVELS, by="kind", where="age > 30 and kind != 'a'"
    )
    assert table["kind"].unique().to_pylist() == ["b^c", "d e"]
    for row in table.to_pylist()[::3]:
        inside = D["kind"] == row["kind"]
        undefined = (inside & (AGE > 30) & (X <= 0)).sum() if row["y"] == "log(x)" else 0
        assert row["n_filtered"] == (inside & (AGE <= 30)).sum()
        assert row["n_dropped"] == undefined
        assert (f"missing in {undefined} rows" in str(row["notes"])) == (undefined > 0)


@pytest.mark.parametrize("term", ["log(v)", "1/(1/v) + sqrt(v)", "v^0.5/v"])
def test_what_is_not_defined_is_missing_with_a_note(term):
    data = {**D, "v": np.concatenate([[0.0, -1.0, np.nan], D["wage"][3:]])}
    result = fm.estimate(data, term, LEVELS)
    assert result.n_dropped == 3
    assert f"{term!r} is missing in 2 rows" in message(result, "undefined_term")
    assert "undefined_term" not in codes(fm.estimate(data, term, LEVELS, where="v > 0"))
    with pytest.raises(fm.InputError, match="is not defined in row 1"):
        fm.estimate(rows(data, ~np.isnan(data["v"])), term, LEVELS, missing="raise")


def test_only_rows_that_are_kept_can_be_refused():
    data = {**D, "y": D["y"].copy(), "row": np.arange(len(X)) + 1}
    data["y"][[10, 20]] = np.inf, np.nan
    fm.estimate(data, "y", LEVELS, where="row not in (11, 21)", missing="raise")
    with pytest.raises(fm.InputError, match=r"'y' is infinite .* row 11\."):
        fm.estimate(data, "y", LEVELS, where="row > 5")
    with pytest.raises(fm.InputError, match=r"'y' is missing in row 21\."):
        fm.estimate(data, "y", LEVELS, where="row > 15", missing="raise")


@pytest.mark.parametrize(
    ("condition", "advice"),
    [
        ("age = 25", "write =="),
        ("(age > 25) & (x > 0)", "write 'and'"),
        ("agee > 25", "Did you mean 'age'"),
        ("kind == a", "no column 'a'"),
        ("age > 100", "None of the .* rows"),
        ("ln(age) > 1", "no function 'ln'"),
        ("open('x')", "no function 'open'"),
        ("age[0] > 1", "not allowed"),
        ("age % 2", "not allowed"),
        ("age + 'a' > 1", "text can only"),
        ("age in (1, 'a')", "'in' takes"),
        ("age in x", "'in' takes"),
        ("age >", "not well formed"),
        ("", "not well formed"),
        ("age > 1 # adults", "'#'"),
        ("1 < 2", "no column"),
        ("age > 1e999", "too large"),
        ("+".join(["age"] * 500), "steps inside"),
        ("age == 'old'", "cannot be compared with 'old'"),
        ("kind >= '2020-01-01'", "cannot be compared"),
        (True, "as text"),
    ],
)
def test_bad_conditions_say_what_to_change(condition, advice):
    with pytest.raises(fm.InputError, match=advice):
        fm.estimate(D, "y", LEVELS, where=condition)


def test_a_misspelled_name_with_signs_is_still_no_column():
    with pytest.raises(fm.InputError, match=r"no column 'wage \(net\)'.*no function 'wage'"):
        fm.estimate(D, "wage (net)", LEVELS)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_decimal_is_compared_as_it_was_typed(kind):
    tenths = AGE % 10 - 3
    data = {**D, "v": (tenths / 10).astype(kind)}
    for condition, kept in [
        ("v <= 0.1", tenths <= 1),
        ("-0.1 <= v < 0.3", (tenths >= -1) & (tenths < 3)),
        ("v in (0.1, 0.2, 0.5)", np.isin(tenths, [1, 2, 5])),
        ("v != -0.3", tenths != -3),
    ]:
        assert fm.estimate(data, "y", LEVELS, where=condition).n_obs == kept.sum()
    near = {**D, "v": 0.1 + (AGE > 30) * 1e-9}
    assert fm.estimate(near, "y", LEVELS, where="v <= 0.1").n_obs == (AGE <= 30).sum()


def test_long_ids_are_not_compared_as_floats():
    assert fm.estimate(D, "y", LEVELS, where=f"big == {2**53}").n_obs == (D["big"] == 2**53).sum()
    with pytest.raises(fm.InputError, match="cannot be compared exactly"):
        fm.estimate({**D, "other": D["big"] + 1}, "y", LEVELS, where="big != other")


def test_a_filter_that_removes_nothing_says_so():
    result = fm.estimate(D, "y", LEVELS, where="kind != 'A'")
    assert "removed no rows" in message(result, "rows_filtered")


@pytest.mark.parametrize(
    ("role", "term", "noted"),
    [
        ("covariates", "age + x", True),
        ("covariates", "age + age^2", True),
        ("covariates", "(age + x)", False),
        ("covariates", "age*x", False),
        ("categorical", "age*age", True),
        ("categorical", "age*100 + age", False),
    ],
)
def test_a_covariate_that_looks_like_a_formula_is_noted(role, term, noted):
    result = fm.estimate(D, "y", LEVELS, **{role: term})
    assert ("not as a formula" in str(result.notes)) == noted


@pytest.mark.parametrize(("zone", "hours"), [("+02:00", 22), ("-03:00", 27), ("UTC", 24)])
def test_times_are_compared_in_their_own_zone(zone, hours):
    start = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    times = [start + datetime.timedelta(hours=int(age)) for age in AGE]
    data = {**D, "when": pa.array(times, pa.timestamp("s", zone))}
    result = fm.estimate(data, "y", LEVELS, where="when >= '2020-01-02'")
    assert result.n_filtered == np.count_nonzero(np.less(AGE, hours))


def test_a_wage_equation_in_one_command(command):
    pytest.importorskip("pyreadstat")
    path = outside("formats/nlswork.dta")
    line = ["estimate", path, "--y", "ln_wage", "--levels", "idcode", "--by", "race", "--se"]
    line += ["--covariates", "age,age^2,tenure", "--categorical", "year,ind_code"]
    status, out, _ = command(*line, "--where", "age >= 25", "--format", "json")
    results = json.loads(out)
    assert (status, len(results)) == (0, 3)
    assert sum(r["n_obs"] + r["n_dropped"] for r in results) == 19_690  # As pandas counts them.
    for result in results:
        assert "age^2" in result["coefficients"]
        assert result["levels"][0]["se"]["mu2"] > 0
