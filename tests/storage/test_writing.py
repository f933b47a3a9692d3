"""Output replaces nothing that it should not."""

import os
import subprocess
import sys

import pytest

import fastmoments as fm
from fastmoments._storage.writing import atomic_write
from helpers import python
from input_helpers import CASES, CLEAN, saved

LINE = ["estimate", CASES / "clean.csv", "--y", "score", "--levels", "school", "--order", 2]
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs /dev and POSIX modes")


def test_standard_output_that_appends_to_a_log(tmp_path, command):
    log = saved(tmp_path / "log", "yesterday\n")
    with log.open("ab") as stream:
        streams = {"capture_output": False, "stdout": stream, "stderr": subprocess.DEVNULL}
        done = python("-m", "fastmoments", *LINE, "--output", "/dev/stdout", **streams)
    assert (done.returncode, log.read_text()) == (0, "yesterday\n" + command(*LINE)[1])


@pytest.mark.parametrize("linked", [False, True])
def test_any_open_file_is_appended_to(linked, tmp_path, command):
    log = saved(tmp_path / "log", "yesterday\n")
    with log.open("ab") as stream:
        target = f"/dev/fd/{stream.fileno()}"
        os.symlink(target, tmp_path / "link")
        assert command(*LINE, "--output", tmp_path / "link" if linked else target)[0] == 0
    assert log.read_text() == "yesterday\n" + command(*LINE)[1]


@pytest.mark.parametrize(
    "words", [("--output", "a.csv"), ("--output", "a.parquet"), ("--plot", "a.png")], ids=str
)
def test_a_read_only_file_is_kept(words, tmp_path, command):
    (path := saved(tmp_path / words[1], "precious")).chmod(0o444)
    status, _, errors = command(*LINE, words[0], path)
    assert (status, "read-only" in errors, path.read_text()) == (1, True, "precious")


def test_a_summary_does_not_replace_one_through_a_link(tmp_path):
    (path := saved(tmp_path / "a.parquet", "precious")).chmod(0o444)
    (tmp_path / "link").symlink_to(path)
    with pytest.raises(PermissionError, match="read-only"):
        fm.summarize(CLEAN, "score", "school").save(tmp_path / "link")
    assert path.read_text() == "precious"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def fail():
        with atomic_write(path) as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    path = saved(tmp_path / "a.csv", "precious")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [own.read_text() for own in tmp_path.iterdir()] == ["precious"]
