"""The line of progress that the command shows on a terminal."""

import io
import sys
import threading

import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._cli import progress
from fastmoments._cli.main import main
from fastmoments._engines import summary_file
from input_helpers import SOURCES, changed

TABLE = fm.simulate([100, 5]).to_arrow()
TABLE = changed(TABLE, x=pa.array(range(500)))


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        count = super().write(text)
        self.written.set()
        return count


def shown(monkeypatch, *line):
    """Each state of the line, in order."""
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert main(list(map(str, line))) == 0
    return terminal.getvalue().split("\r")


@pytest.mark.parametrize("source", ["csv", "parquet", "feather", "dta", "sav", "excel"])
def test_both_passes_show(source, tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "_FEW_ROWS", 1)
    line = ["estimate", SOURCES[source](TABLE, tmp_path), "--y", "y", "--levels", "group"]
    *states, wiped, end = shown(monkeypatch, *line, "--covariates", "x")
    steps = [state.partition(" (")[0] for state in states]
    assert steps.index("Reading: 500 rows, 100%") < steps.index("Reading, pass 2: 500 rows, 100%")
    assert (wiped, end) == (" " * max(map(len, states)), "")


def test_a_job_that_reads_no_rows_shows_once_it_has_taken_a_while(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_PAUSE", 0.001)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.progress_line():
        assert terminal.written.wait(60)
    assert terminal.getvalue().startswith("\rWorking (")


def test_a_quick_job_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 1000)
    assert shown(monkeypatch, "estimate", "--example", "wages") == [""]


def test_combining_shows_too(tmp_path, monkeypatch):
    fm.summarize(TABLE, "y", "group").save(path := tmp_path / "a.parquet")
    read = summary_file.read
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(summary_file, "read", lambda *a: sys.stderr.written.wait(60) and read(*a))
    assert shown(monkeypatch, "combine", path)[1].startswith("Working (")
