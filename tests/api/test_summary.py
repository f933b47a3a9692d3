"""Summaries merge to the one-shot result, however the rows were split."""

import pickle
from functools import reduce

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import fastmoments as fm
from helpers import WEIGHTINGS, assert_same, assert_same_table, shuffled
from panels import pupils, schools
from pipeline_helpers import METHODS

LEVELS = ["school", "class"]


@pytest.mark.parametrize("offset", [0.0, 1e9])
@pytest.mark.parametrize("mixed", [False, True])
def test_any_split_equals_one_shot(offset, mixed, tmp_path):
    rng, table = np.random.default_rng(0), shuffled(schools()) if mixed else schools()
    y = pa.array(np.asarray(table["y"]) + offset, mask=rng.random(len(table)) < 0.05)
    ids = pa.array(np.asarray(table["class"]), mask=rng.random(len(table)) < 0.05)
    table = pa.table({"school": table["school"], "class": ids, "y": y})
    cuts = [0, 1, 1, *np.sort(rng.integers(2, len(table), 5)), len(table)]
    parts = []
    for i in rng.permutation(len(cuts) - 1):
        fm.summarize(table[cuts[i] : cuts[i + 1]], "y", LEVELS).save(tmp_path / "part.parquet")
        parts.append(fm.Summary.load(tmp_path / "part.parquet"))
    for merged in (reduce(fm.Summary.merge, parts), parts[0].merge(*parts[1:])):
        for weighting in WEIGHTINGS:
            expected = fm.estimate(table, "y", LEVELS, se=True, weighting=weighting)
            result = merged.estimate(se=True, weighting=weighting)
            assert_same(result, expected)
            assert (merged.n_obs, merged.n_dropped) == (expected.n_obs, expected.n_dropped)
            assert result.notes == expected.notes


def test_an_empty_part_is_the_identity(tmp_path):
    (tmp_path / "empty.csv").write_text("school,class,y\n")
    whole = fm.summarize(schools(), "y", LEVELS)
    for data in (schools()[:0], tmp_path / "empty.csv"):
        empty = fm.summarize(data, "y", LEVELS)
        assert empty.merge(whole).estimate() == whole.merge(empty).estimate() == whole.estimate()
        with pytest.raises(fm.InputError, match="no rows"):
            empty.merge(empty).estimate()


def test_merging_changes_neither_part_and_summaries_pickle():
    part = fm.summarize(schools(), "y", LEVELS)
    before = part.estimate()
    assert part.merge(part).n_obs == 2 * part.n_obs
    assert pickle.loads(pickle.dumps(part)).estimate() == before


def merged(first, second):
    a, b = (fm.summarize({"g": ids, "y": [1.0, 4.0]}, "y", "g") for ids in (first, second))
    return a.merge(b).estimate()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pa.array([-1, 2], pa.int32()), pa.array([2, -1], pa.int64())),
        (pa.array([1, 2], pa.uint64()), pa.array([2, 1], pa.int8())),
        (pa.array(["a", "b"]).dictionary_encode(), pa.array(["b", "a"], pa.large_string())),
        (["a" * 99, "b" * 99], ["b" * 99, "a" * 99]),
        ([1, 2], [2.0, 1.0]),
        (np.array([1, 2], "M8[s]"), np.array([2000, 1000], "M8[ms]")),
    ],
)
def test_ids_merge_by_value(first, second):
    for result in (merged(first, second), merged(second, first)):
        assert (result[0].count, result["residual"].mu2) == (2, 4.5)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([1, 2], ["1", "2"]),
        ([2**53 + 1, 2], [2.0**53, 0.5]),
        ([-1, 2], [2**64 - 1, 2]),
        (np.array([0.1, 0.2], np.float32), [0.1, 0.2]),
        (np.array([1, 2], "M8[D]"), [1, 2]),
    ],
)
def test_ids_that_cannot_be_matched_are_refused(first, second):
    for pair in (first, second), (second, first):
        with pytest.raises(fm.InputError, match="cannot be matched safely"):
            merged(*pair)


def test_different_models_are_refused():
    table = schools().append_column("z", schools()["y"])
    summary = fm.summarize(table, "y", LEVELS)
    for y, levels in ("z", LEVELS), ("y", "school"), ("y", LEVELS[::-1]):
        with pytest.raises(fm.InputError, match="same y and levels"):
            summary.merge(fm.summarize(table, y, levels))


@pytest.mark.parametrize(
    "roles",
    [
        {"y": ["y", "z"]},
        {"y": "z", "by": ["region", "kind"]},
        {"y": "z", "weights": "w"},
        {"y": ["log(z)", "y"], "by": "region", "weights": "w", "where": "year > 0"},
    ],
    ids=str,
)
def test_by_groups_outcomes_and_weights(roles, tmp_path):
    table, parts = pupils(), []
    for start in range(0, len(table), 500):
        fm.summarize(table[start : start + 500], levels=LEVELS, **roles).save(tmp_path / "s")
        parts.append(fm.Summary.load(tmp_path / "s"))
    merged, choices = fm.Summary.merge(*parts), {"se": True, "min_count": 3}
    expected = fm.estimate_table(table, levels=LEVELS, **roles, **choices)
    assert_same_table(merged.estimate_table(**choices), expected)
    first = [r for r in expected.to_pylist() if r["y"] == expected["y"][0].as_py()][::3]
    assert merged.n_obs == sum(row["n_obs"] for row in first)
    assert merged.n_dropped == sum(row["n_dropped"] for row in first)


def test_a_filter_is_remembered(tmp_path):
    fm.summarize(pupils(), "log(z)", LEVELS, where="year > 0").save(tmp_path / "s")
    result = fm.Summary.load(tmp_path / "s").estimate()
    expected = fm.estimate(pupils(), "log(z)", LEVELS, where="year > 0")
    assert (result.n_filtered, result.notes) == (expected.n_filtered, expected.notes)
    assert result.n_filtered


def test_by_groups_from_text_in_the_command(command, tmp_path):
    csv.write_csv(pupils(), tmp_path / "rows.csv")
    line = [tmp_path / "rows.csv", "--y", "y,z", "--levels", "school,class", "--by", "year"]
    assert command("summarize", *line, "--output", tmp_path / "s.parquet")[0] == 0
    assert command("combine", tmp_path / "s.parquet") == command("estimate", *line)
    years = fm.Summary.load(tmp_path / "s.parquet").estimate_table()["year"]
    assert years.unique().to_pylist() == [0, 1, 2, 3, 4]
    hidden = command("combine", tmp_path / "s.parquet", "--min-count", 100)[1]
    assert hidden.count("Not shown") == 1
    assert "rows used" not in hidden


def test_several_results_come_together_and_roles_must_agree():
    plain = fm.summarize(pupils(), "y", LEVELS)
    for roles in {"y": ["y", "z"]}, {"y": "y", "by": "region"}:
        results = fm.summarize(pupils(), levels=LEVELS, **roles).estimate()
        assert_same_table(results.to_arrow(), fm.estimate_table(pupils(), levels=LEVELS, **roles))
    for roles in {"by": "region"}, {"weights": "w"}:
        with pytest.raises(fm.InputError, match="same by and weights"):
            plain.merge(fm.summarize(pupils(), "y", LEVELS, **roles))


@pytest.mark.parametrize("name", ["covariates", "time"])
def test_what_needs_the_rows_is_refused_by_name(name):
    with pytest.raises(TypeError, match=name):
        fm.summarize(pupils(), "y", LEVELS, **{name: "wave"})


def test_a_pickle_from_before_version_2_opens():
    summary, old = fm.summarize(schools(), "y", LEVELS), object.__new__(fm.Summary)
    vars(old).update({name: vars(summary)[name] for name in ("y", "levels", "_cells", "_assumed")})
    assert pickle.loads(pickle.dumps(old)).merge().estimate() == summary.estimate()


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_from_saved_parts(method, tmp_path):
    rows, method = pupils(), dict(method)
    roles = {"by": "region", "weights": method.pop("weights", None), "where": "year > 0"}
    first, *others = (fm.summarize(rows[i::3], ["y", "z"], LEVELS, **roles) for i in range(3))
    first.merge(*others).save(tmp_path / "total.parquet")
    table = fm.Summary.load(tmp_path / "total.parquet").estimate_table(se=True, **method)
    expected = fm.estimate_table(rows, ["y", "z"], LEVELS, se=True, **roles, **method)
    assert np.isfinite(expected["mu4_se"]).all()
    assert_same_table(table, expected)
