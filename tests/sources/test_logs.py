"""What logs are made of: JSON Lines, and durations."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from helpers import assert_same, codes, message
from input_helpers import CASES, CLEAN, TYPED, changed, is_clean, need, saved, scores
from panels import schools

ROWS = CLEAN.to_pylist()


def lines(rows, end="\n"):
    return end.join(map(json.dumps, rows))


def test_a_log_of_models_answers():
    assert fm.crossed(CASES / "samples.jsonl", "acc", ["model", "doc_id"]).n_obs == 80


@pytest.mark.parametrize(
    "content",
    [
        lines(ROWS),
        "\ufeff" + lines(ROWS, "\r\n\r\n") + "\r\n",
        lines(ROWS).encode("utf-16"),
        gzip.compress(lines(ROWS).encode()),
        lines({"extra": [{"a": 1}, "b", 2][i % 3], **row} for i, row in enumerate(ROWS)),
        lines(
            row | {"score": str(row["score"]) if i % 2 else row["score"]}
            for i, row in enumerate(ROWS)
        ),
    ],
    ids=["plain", "windows", "utf-16", "gzip", "other keys", "quoted numbers"],
)
def test_json_lines_as_they_are_saved(content, tmp_path):
    assert is_clean(scores(saved(tmp_path / "a.jsonl", content)))


def test_keys_and_types_that_appear_late(tmp_path, small_blocks):
    table = schools(30)
    rows = [{"event": "start"}] * 300 + table.to_pylist()
    rows[300]["y"] = 1
    path = saved(tmp_path / "a.ndjson", lines(rows))
    right = fm.estimate(pa.Table.from_pylist(rows[300:]), "y", ["school", "class"])
    for shrink in int, small_blocks:
        shrink()
        found = fm.estimate(path, "y", ["school", "class"])
        assert found.n_dropped == 300 + right.n_dropped
        assert [own.mu4 for own in found.levels] == pytest.approx([own.mu4 for own in right.levels])


def test_a_table_below_a_line_of_json_is_a_table(tmp_path):
    text = '{"source": "survey"}\n' + (CASES / "clean.csv").read_text()
    assert is_clean(scores(saved(tmp_path / "a.csv", text)))


def test_long_ids_keep_their_digits(tmp_path):
    rows = [{"school": 2**62 + i // 4, "score": row["score"]} for i, row in enumerate(ROWS)]
    assert scores(saved(tmp_path / "a.jsonl", lines(rows)))[0].count == 5


@pytest.mark.parametrize(
    ("content", "error"),
    [
        (lines(ROWS * 20)[:-3], "Line 400 of .* is not a whole JSON object"),
        (json.dumps(ROWS), "lines=True"),
        (json.dumps(ROWS, indent=2), "lines=True"),
        (lines({"scores": 1, "school": 2} for _ in ROWS), "Did you mean 'scores'"),
        (lines([*ROWS, ROWS[0] | {"score": "high"}]), "'high', not a number, in row 21"),
        (lines(row | {"score": {"a": 1}} for row in ROWS), "must hold numbers"),
    ],
    ids=range(6),
)
def test_bad_json(content, error, tmp_path):
    with pytest.raises(fm.InputError, match=error):
        scores(saved(tmp_path / "a.jsonl", content))


@pytest.mark.parametrize("kind", TYPED)
@pytest.mark.parametrize("unit", ["ms", "ns"])
def test_a_duration_is_read_in_seconds(kind, unit, tmp_path, serial_dask):
    milliseconds = [None, *(i**3 * 37_003 for i in range(19))]
    waits = pa.array(milliseconds, pa.duration("ms")).cast(pa.duration(unit))
    if (kind, unit) == ("lists", "ns"):
        need("pandas")
    found = scores(TYPED[kind](changed(score=waits), tmp_path), where="score < 200000")
    seconds = np.array(milliseconds, float) / 1000
    assert_same(found, scores(changed(score=seconds), where="score < 200000"))
    assert "in seconds" in message(found, "reading")
    assert "assumed" not in codes(found)


def test_a_summary_remembers_its_seconds(tmp_path):
    data = {"school": CLEAN["school"], "score": np.arange(20).astype("m8[m]")}
    fm.summarize(data, "score", "school").save(tmp_path / "a.parquet")
    result = fm.Summary.load(tmp_path / "a.parquet").estimate()
    assert (result.mean, "reading" in codes(result)) == (pytest.approx(9.5 * 60), True)


def test_months_have_no_length():
    months = pa.array([(1, 0, 0)] * 20, pa.month_day_nano_interval())
    with pytest.raises(fm.InputError, match="must hold numbers"):
        scores(changed(score=months))
