"""What a job that nobody watches can rely on: --strict, doubts in its log, and JSON's record."""

import json
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from fastmoments._analyses import all_analyses
from fastmoments._base.notes import NOTES
from helpers import ROOT

MODEL = ["--y", "y", "--levels", "g", "--order", "2"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """`sound` has a remark and no doubt. In `flat.csv` the groups' variance is below zero."""
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{g},{g % 7 * 10 + i * i},{g % 2}\n" for g in range(200) for i in range(3))
    Path("sound").write_text(f"g,y,half\n{rows}1,,1\n")
    rows = "".join(f"{g},{i},{g % 2}\n" for g in range(20) for i in range(3))
    Path("flat.csv").write_text(f"g,y,half\n{rows}")


def test_strict_fails_after_writing_the_same_output(command):
    status, plain, errors = command("estimate", "flat.csv", *MODEL)
    assert (status, errors) == (0, "")
    status, out, errors = command("estimate", "flat.csv", *MODEL, "--strict")
    assert (status, out, "negative_variance" in errors) == (3, plain, True)
    assert command("estimate", "flat.csv", *MODEL, "--strict", "--output", "a.txt")[0] == 3
    assert Path("a.txt").read_text() == plain


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("sound --strict", 0),
        ("--strict sound", 0),
        ("--strict flat.csv", 3),
        ("--strict absent.csv", 1),
        ("sound --strict rows_dropped", 3),
        ("--strict=assumed,rows_dropped sound", 3),
        ("--strict rows_dropped --strict sound", 3),
        ("--strict assumed,repeated_part flat.csv", 0),
        ("flat.csv --strict negative_varaince", 2),
        ("flat.csv --strict negative-variance", 2),
    ],
)
def test_strict_with_and_without_codes(command, words, status):
    assert command("estimate", *MODEL, *words.split())[0] == status


def test_doubts_that_go_to_a_file_go_to_standard_error_too(command):
    assert command("estimate", "sound", *MODEL, "--output", "a.csv") == (0, "", "")
    assert command("estimate", "flat.csv", *MODEL, "--output", "-")[2] == ""
    status, out, errors = command("estimate", "flat.csv", *MODEL, "--output", "a.json")
    notes = json.loads(Path("a.json").read_text())["notes"]
    assert (status, out, notes[0]["code"]) == (0, "", "negative_variance")
    assert errors.splitlines() == [f"fastmoments: {n['code']}: {n['message']}" for n in notes]
    errors = command("estimate", "flat.csv", *MODEL, "--by", "half", "--output", "a.parquet")[2]
    assert errors.startswith("fastmoments: negative_variance (y, half = 0 and 1 more): The")


def test_many_by_groups_do_not_flood_the_log(command):
    rows = "".join(f"{b},{g},{i * b}\n" for b in range(1, 26) for g in range(3) for i in range(3))
    Path("many.csv").write_text(f"b,g,y\n{rows}")
    errors = command("estimate", "many.csv", *MODEL, "--by", "b", "--output", "a.csv")[2]
    *shown, rest = errors.splitlines()
    assert len(shown) == 10
    assert rest == "fastmoments: negative_variance: the results have 15 more such notes."


def test_a_summary_has_its_doubts_too(command):
    line = ["summarize", "sound", *MODEL[:4], "--strict", "--output", "a.parquet"]
    assert command(*line) == (0, "", "")
    status, _, errors = command(*line[:-1], "b.parquet", "--sheet", "1")
    assert (status, errors.startswith("fastmoments: assumed: sheet")) == (3, True)
    line = ["combine", "a.parquet", "b.parquet", "--strict", "repeated_part"]
    assert command(*line, "--skip-repeated")[0] == 0
    status, _, errors = command(*line, "--output", "a.parquet")
    assert (status, "fastmoments: repeated_part: 1 of" in errors) == (3, True)
    assert fm.Summary.load("a.parquet").n_obs == 1200
    assert command("combine", "a.parquet", "--strict")[0] == 3


def test_json_records_the_version_and_the_options_that_give_it_again(command):
    flags = ["--weighting", "anova", "--where", "half == 1", "--na-values", "11,", "--se"]
    record = json.loads(command("estimate", "sound", *MODEL, *flags, "--format", "json")[1])
    assert list(record)[-2:] == ["version", "options"]
    assert record.pop("version") == fm.__version__
    options = {name: value for name, value in record.pop("options").items() if value is not None}
    assert (options["weighting"], options["missing"]) == ("anova", "drop")
    assert fm.estimate("sound", *options.pop("y"), **options).to_dict() == record


def test_json_from_summaries_records_what_was_summed(command):
    fm.summarize("sound", "y", "g", by="half", where="g > 3").save("a.parquet")
    records = json.loads(command("combine", "a.parquet", "--order", "3", "--format", "json")[1])
    expected = {"y": ["y"], "levels": ["g"], "by": ["half"], "where": "g > 3", "order": 3}
    assert [{name: r["options"][name] for name in expected} for r in records] == [expected] * 2


def test_every_code_is_a_doubt_or_a_remark():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "fastmoments").rglob("*.py"))
    used = set(re.findall(r'\b[Nn]ote\(\s*"(\w+)"', source))
    all_analyses()  # They may declare codes of their own.
    assert "assumed" in used
    assert used <= set(NOTES), "Declare it in _base/notes.py."


def test_a_remark_on_reading_does_not_fail_a_strict_summary(command):
    rows = {"g": [1, 1, 2, 2], "y": pa.array([1, 2, 3, 5], pa.duration("s"))}
    pq.write_table(pa.table(rows), "rows.parquet")
    line = ["summarize", "rows.parquet", "--y", "y", "--levels", "g", "--output", "a.parquet"]
    assert (command(*line, "--strict")[0], command(*line, "--strict", "reading")[0]) == (0, 3)
