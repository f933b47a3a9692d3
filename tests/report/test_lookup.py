"""Finding one of several results by its by-values."""

import pickle
from datetime import date

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._report import lookup


def rows(values):
    """The by-group of value i has 20 + i groups of 4 rows, by which a test knows it."""
    sizes = 4 * (20 + np.arange(len(values)))
    ids, random = np.arange(sizes.sum()) // 4, np.random.default_rng(0)
    y, z = random.normal(size=(2, ids.size)) + random.normal(size=ids.size)[ids]
    by = pa.array(values).take(np.repeat(np.arange(len(values)), sizes))
    return pa.table({"g": by, "id": ids, "y": y, "z": z})


def number(result):
    return result["id"].count - 20


def test_a_missing_value_is_not_the_word_none():
    results = fm.estimate(rows(["None", None, "a"]), "y", "id", by="g", order=2)
    assert [number(results[key]) for key in ("None", None, float("nan"), "a")] == [0, 1, 1, 2]
    with pytest.raises(KeyError, match="No result has 'None'"):
        fm.estimate(rows([None, "a"]), "y", "id", by="g", order=2)["None"]


def test_a_by_value_goes_before_an_outcome_of_its_name():
    assert number(fm.estimate(rows(["x", "y"]), "y", "id", by="g", order=2)["y"]) == 1
    both = fm.estimate(rows(["x", "y"]), ["y", "z"], "id", by="g", order=2)
    assert [(r.y, number(r)) for r in both["y"]] == [("y", 1), ("z", 1)]
    assert [(r.y, number(r)) for r in both["z"]] == [("z", 0), ("z", 1)]
    assert [(r.y, number(r)) for r in both[{"outcome": "y"}]] == [("y", 0), ("y", 1)]
    assert (both["y", "y"].y, number(both["y", "y"])) == ("y", 1)


@pytest.mark.parametrize(
    ("texts", "keys"),
    [
        (["True", "False"], [True, False]),
        (["TRUE", "false"], [True, False]),
        (["0.50", "1.5"], [0.5, np.float64(1.5)]),
        (["2020-01-31", "2020-02-29"], [date(2020, 1, 31), date(2020, 2, 29)]),
    ],
)
def test_values_of_a_text_file_are_found_as_a_frames_are(tmp_path, texts, keys):
    lines = [f"{row['g']},{row['id']},{row['y']}" for row in rows(texts).to_pylist()]
    (tmp_path / "a.csv").write_text("\n".join(["g,id,y", *lines]))
    for source in tmp_path / "a.csv", rows(keys):
        results = fm.estimate(source, "y", "id", by="g", order=2)
        assert [number(results[key]) for key in keys] == [0, 1]


@pytest.mark.parametrize("key", [(), {}, ["a"], ("a", "y", "y"), {"h": "a"}, "b"])
def test_a_key_that_matches_nothing_is_an_error(key):
    with pytest.raises(KeyError, match="They are by"):
        fm.estimate(rows(["a", "c"]), "y", "id", by="g", order=2)[key]


def test_the_by_values_are_read_once(monkeypatch):
    results = fm.estimate(rows(list("abcdef")), "y", "id", by="g", order=2)
    assert number(results["a"]) == 0
    monkeypatch.setattr(lookup, "part_of", None)
    results._lookup._columns["g"].values = None
    assert [number(results[key]) for key in "fedcb"] == [5, 4, 3, 2, 1]


def test_a_member_of_correlations_is_a_result():
    table = rows(["a", "b"])
    results = fm.correlations(table, ["y", "z"], "id", by="g", se=True)
    member, alone = (
        results["b"],
        fm.correlations(table, ["y", "z"], "id", where="g == 'b'", se=True),
    )
    assert (member.by, member.to_dict()) == ({"g": "b"}, results.to_dict()[1])
    assert member["y", "z", "id"] == pytest.approx(dict(alone[0]["y", "z", "id"]))
    assert member.to_arrow().to_pylist() == results.to_arrow().to_pylist()[2:]
    shown = f"{member['y', 'z', 'id']['correlation']:.2f}"
    for text in member.to_markdown(digits=2), fm.format_table(member, "latex", digits=2):
        assert shown in text
    assert "where g = b" in repr(member)
    assert pickle.loads(pickle.dumps(member)) == member != results["a"]
    with pytest.raises(KeyError, match="y_1"):
        member["id"]
