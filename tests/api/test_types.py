"""What a type checker knows of results."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import fastmoments as fm

PROGRAM = """
from typing import assert_type
import fastmoments as fm

assert_type(fm.estimate("f", "y", "a", se=True), fm.Moments)
assert_type(fm.estimate("f", ["y", "z"], "a"), fm.Results)
assert_type(fm.crossed("f", "y", ["a", "b"])["a"].icc_agreement, float)
assert_type(fm.crossed("f", "y", ["a", "b"], by="g")["north"], fm.Moments)
assert_type(fm.shocks("f", "y", "a", "t"), fm.Moments)
assert_type(fm.shocks("f", "y", "a", "t", each_time=True)[1:], fm.Results)
assert_type(fm.correlations("f", ["y", "z"], "a")[0]["y", "z", "a"]["covariance"], float)
assert_type(fm.summarize("f", "y", "a").merge().estimate(), fm.Moments)
assert_type(fm.summarize("f", "y", "a", by="g").estimate(), fm.Results)
assert_type(fm.Summary.load("f").estimate(), fm.Moments | fm.Results)
fm.estimate("f", "y", "a")["a"].kurtosiss  # wrong
fm.crossed("f", "y", ["a", "b"])["a"].kurtosiss  # wrong
fm.estimate("f", "y", "a", by="g")["north"]["a"].kurtosiss  # wrong
[r["a"].kurtosiss for r in fm.shocks("f", "y", "a", "t", by="g")]  # wrong
fm.summarize("f", "y", "a").estimate()["a"].kurtosiss  # wrong
fm.crossed("f", "y", ["a", "b"], weighting="group")  # wrong
"""


def test_mypy_knows_each_result_and_rejects_a_misspelled_statistic(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    line = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "program.py"]
    printed = subprocess.run(line, cwd=Path(fm.__file__).parents[1], capture_output=True).stdout
    rejected = {int(n) for n in re.findall(r"program.py:(\d+): error", printed.decode())}
    wrong = {n for n, text in enumerate(PROGRAM.splitlines(), 1) if text.endswith("# wrong")}
    assert rejected == wrong, printed.decode()


@pytest.mark.parametrize("name", ["estimate", "crossed", "shocks", "summarize"])
def test_overloads_know_every_keyword(name):
    """A new keyword also goes in `_Keywords` of the function's file, or in `_api/keywords.py`."""

    def keywords(function):
        *named, rest = inspect.signature(function, eval_str=True).parameters.values()
        return {*(p.name for p in named), *typing.get_args(rest.annotation)[0].__annotations__}

    first, second = map(keywords, typing.get_overloads(getattr(fm, name)))
    assert first == second == keywords(getattr(fm, name))
