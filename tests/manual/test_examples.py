"""The manual's examples run, and print what it says they print."""

import doctest
import inspect
import re
import shlex
import shutil

import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from fastmoments._options.reading import ReadingKeywords
from fastmoments._options.style import StyleKeywords
from helpers import ROOT, python
from panels import schools

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
EXTRAS = {"tutorial.md": "matplotlib", "pipelines.md": "distributed", "covariates.md": "duckdb"}
EXTRAS |= dict.fromkeys(["lags.md", "effects.md", "schools.md", "shocks.md"], "matplotlib")
EXTRAS |= {"housing.md": "matplotlib", "earnings.md": "scipy"}


def examples(page):
    """Python blocks, and shell blocks that run the command, each with its output if shown."""
    for language, code, output in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            yield code, [], output
        elif lines := re.findall(r"(?:^|bin/)fastmoments (.*)", code, re.MULTILINE):
            yield "", lines, output


@pytest.fixture
def files(tmp_path, monkeypatch):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(fm.datasets.path("wages"), "wages.csv")
    scores = schools().rename_columns(["school", "class", "score"])
    csv.write_csv(scores, "scores.csv")
    (tmp_path / "scores").mkdir()
    pq.write_table(scores[:300], "scores/2023.parquet")
    pq.write_table(scores[300:], "scores/2024.parquet")


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_examples(page, command, capsys):
    pytest.importorskip(EXTRAS.get(page.name, "fastmoments"))
    names = {}
    for code, lines, expected in examples(page):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for line in lines:
            status, output, errors = command(*shlex.split(line))
            assert status == 0, errors
            printed += output
        if expected:
            assert printed.strip("\n") == expected.strip("\n")


FUNCTIONS = [name for name in fm.__all__ if inspect.isfunction(getattr(fm, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_explains_every_argument_and_its_example_runs(name):
    function = getattr(fm, name)
    text = inspect.getdoc(function)
    explained = {
        word for line in re.findall(r"(?m)^[\w, ]+(?=\n    )", text) for word in line.split(", ")
    }
    keywords = {"reading": ReadingKeywords, "style": StyleKeywords}
    for parameter in inspect.signature(function).parameters:
        assert set(getattr(keywords.get(parameter), "__annotations__", [parameter])) <= explained
    for section in "Returns", "See Also", "Examples":
        assert f"\n{section}\n---" in text
    assert "docs/" not in text
    if "plot" in text.partition("Examples")[2]:
        pytest.importorskip("matplotlib")
    (example,) = doctest.DocTestFinder().find(function)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.slow
def test_the_readmes_examples_pass_mypy(tmp_path):
    pytest.importorskip("mypy")
    code = "\n".join(code for code, _, _ in examples(ROOT / "README.md"))
    (tmp_path / "right.py").write_text(code)
    (tmp_path / "wrong.py").write_text(
        'import fastmoments as fm\nfm.estimate("a", "y", "g", weighting="precison")'
    )
    flags = ["--cache-dir", tmp_path, "--follow-imports", "silent", "--no-strict-equality"]
    done = python("-m", "mypy", *flags, tmp_path / "right.py", tmp_path / "wrong.py", cwd=ROOT)
    assert set(re.findall(r"(\w+)\.py:\d+: error", done.stdout)) == {"wrong"}, done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
