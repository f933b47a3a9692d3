"""The command line."""

import csv
import gzip
import io
import json
import os
import subprocess
import sys
from unittest.mock import ANY

import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from helpers import assert_same, python

WAGES = fm.datasets.path("wages")
MODEL = ["--y", "lwage", "--levels", "nr"]
ORIGIN = {"version": fm.__version__, "options": ANY}  # See test_nightly_jobs.py.


def test_formats(command, wages):
    result = fm.estimate(wages, "lwage", "nr", se=True)
    line = ["estimate", "--example", "wages", "--se"]
    assert command(*line) == (0, f"{result}\n", "")
    assert json.loads(command(*line, "--format", "json")[1]) == result.to_dict() | ORIGIN
    assert command(*line, "--format", "latex")[1] == result.to_latex()
    assert command(*line, "--format", "markdown")[1] == result.to_markdown()
    rows = csv.DictReader(io.StringIO(command(*line, "--format", "csv")[1]))
    assert [float(row["kurtosis_se"]) for row in rows] == [level.se["kurtosis"] for level in result]


def test_each_keyword_is_a_flag(command, wages):
    flags = "--weighting anova --order 3 --fourth-moment pooled --threads 1 --missing raise"
    flags += " --covariates hours,union --categorical year --format json"
    result = fm.estimate(
        wages,
        "lwage",
        "nr",
        weighting="anova",
        order=3,
        covariates=["hours", "union"],
        categorical="year",
    )
    assert (
        json.loads(command("estimate", WAGES, *MODEL, *flags.split())[1])
        == result.to_dict() | ORIGIN
    )


def test_json_is_the_same_from_any_file(command, wages, tmp_path):
    pq.write_table(wages, tmp_path / "a.parquet")
    pq.write_table(
        wages.set_column(6, "union", wages["union"].cast("float")), tmp_path / "b.parquet"
    )
    line = [*MODEL, "--y", "hours", "--by", "union", "--min-count", 300, "--format", "json"]
    (out,) = {command("estimate", path, *line)[1] for path in (WAGES, *tmp_path.iterdir())}
    found = [(r["by"], r["y"], r["n_obs"]) for r in json.loads(out)]
    assert found == [
        ({"union": u}, y, n) for u, n in [(0, 3296), (1, None)] for y in ("lwage", "hours")
    ]


def test_by_groups_as_text(command):
    _, out, _ = command("estimate", "--example", "wages", "--by", "union", "--min-count", 300)
    assert "Moments of lwage by union\n3,296 rows used" in out
    assert "Note [1]: Not shown: fewer than 300 'nr' units.\n" in out


def test_output_files(command, tmp_path):
    for name, start in {
        "a.json": "{",
        "a.csv": "y,",
        "a.md": "|",
        "a.tex": "\\",
        "a.txt": "Moments",
    }.items():
        assert command("estimate", "--example", "wages", "--output", tmp_path / name) == (0, "", "")
        assert (tmp_path / name).read_text().startswith(start)
    command("estimate", "--example", "flights", "--output", tmp_path / "a.parquet")
    assert pq.read_table(tmp_path / "a.parquet")["level"].to_pylist() == ["dest", "day", "residual"]
    pytest.importorskip("matplotlib")
    assert command("estimate", "--example", "flights", "--plot", tmp_path / "a.PDF")[0] == 0
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")


def test_summarize_and_combine(command, wages, tmp_path):
    (parts := tmp_path / "parts").mkdir()
    for i in range(20):
        pq.write_table(wages[i * 218 : (i + 1) * 218], tmp_path / "rows.parquet")
        line = ["summarize", tmp_path / "rows.parquet", *MODEL, "--output", parts / f"{i}.parquet"]
        assert command(*line) == (0, "", "")
    expected = fm.estimate(wages, "lwage", "nr", se=True)
    assert command("combine", parts, "--se") == (0, f"{expected}\n", "")
    assert command("combine", parts / "*.parquet", "--output", tmp_path / "all.parquet") == (
        0,
        "",
        "",
    )
    assert_same(fm.Summary.load(tmp_path / "all.parquet").estimate(se=True), expected)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("", 2, "COMMAND"),
        ("estimate", 2, "--example wages"),
        ("estimate a.csv --y lwage", 2, "--levels is needed"),
        ("estimate a.csv --levels nr", 2, "--y is needed"),
        ("estimate --example wages --order 5", 2, "invalid choice"),
        ("estimate --example wages --threads 0", 2, "at least 1"),
        ("summarize --example wages", 2, "--output"),
        ("estimate b.csv --y lwage --levels nr", 1, "No file matches 'b.csv'"),
        ("estimate a.csv --y wage --levels nr", 1, "Did you mean 'lwage'?"),
        ("estimate a.csv --y lwage --levels nr,year", 1, "Leave 'year' out of levels"),
        ("estimate a.csv --y lwage --levels nr --output ./a.csv", 1, "is an input"),
        ("summarize a.csv --y lwage --levels nr --output a.csv", 1, "is an input"),
        ("estimate --example wages --output no/a.json", 1, "folder that exists"),
        ("estimate --example wages --output a.xlsx", 1, "Cannot write"),
        ("estimate --example wages --plot figure", 1, "png"),
        ("estimate a.csv --y lwage --levels educ nr", 2, "Join names with commas"),
        ("estimate a.csv --y lwage --levels educ/nr", 1, "--levels a,b"),
        ("estimate --example wages --output a.parquet --format csv", 1, "Leave out --format"),
        ("combine a.csv", 1, "Cannot read the summary"),
    ],
)
def test_mistakes(command, tmp_path, monkeypatch, line, status, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_bytes(WAGES.read_bytes())
    found, out, error = command(*line.split())
    assert (found, out) == (status, "")
    assert words in error
    assert (tmp_path / "a.csv").read_bytes() == WAGES.read_bytes()


@pytest.mark.slow
def test_standard_input_even_with_covariates(command):
    line = [*MODEL, "--covariates", "exper", "--format", "json"]
    done = python(
        "-m",
        "fastmoments",
        "estimate",
        "-",
        *line,
        input=gzip.compress(WAGES.read_bytes()),
        text=False,
    )
    assert (done.returncode, done.stdout.decode(), done.stderr) == (
        0,
        command("estimate", WAGES, *line)[1],
        b"",
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.slow
def test_progress_on_a_terminal_and_none_in_a_pipe(tmp_path):
    pq.write_table(fm.simulate([20_000, 10]).to_arrow(), tmp_path / "a.parquet")
    line = [
        "-m",
        "fastmoments",
        "estimate",
        tmp_path / "a.parquet",
        "--y",
        "y",
        "--levels",
        "group",
    ]
    piped = python(*line)
    assert (piped.returncode, piped.stderr) == (0, "")
    ours, theirs = os.openpty()
    shown = python(*line, capture_output=False, stdout=subprocess.PIPE, stderr=theirs)
    os.close(theirs)
    progress = os.read(ours, 1000)
    os.close(ours)
    assert progress.startswith(b"\rReading: 200,000 rows, 100%")
    assert progress.endswith(b" \r")
    assert shown.stdout == piped.stdout


@pytest.mark.slow
def test_after_warmup_ordinary_calls_compile_nothing(command):
    assert command("warmup")[0] == 0
    script = """
import numba.core.event, numpy as np, fastmoments as fm
with numba.core.event.install_recorder("numba:compile") as compiled:
    flights = fm.datasets.path("flights")
    fm.estimate_table(flights, "speed", ["dest", "day"], by="origin", se=True, weighting="anova")
    fm.estimate(fm.datasets.load("wages"), "lwage", "nr", covariates="exper", categorical="year")
    fm.summarize(flights, "speed", "dest").estimate()
    fm.estimate_csr(np.arange(5e6, dtype="f4"), [0, 2, 5_000_000])
print(len(compiled.buffer))
"""
    assert python("-c", script).stdout == "0\n"
