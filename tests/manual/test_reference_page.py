"""The tables of docs/reference.md agree with the signatures, statistics, notes and flags."""

import inspect
import re

import pytest

import fastmoments as fm
from api.test_interface import MEMBERS
from fastmoments._analyses import all_analyses
from fastmoments._base.notes import NOTES
from fastmoments._cli.arguments import build_parser
from fastmoments._inference.statistics import EVERY_STATISTIC
from fastmoments._options.reading import ReadingKeywords
from fastmoments._options.style import StyleKeywords
from helpers import ROOT

PAGE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
FUNCTIONS = {name: f for name in fm.__all__ if inspect.isfunction(f := getattr(fm, name))}
BUNDLES = {"reading": ReadingKeywords.__annotations__, "style": StyleKeywords.__annotations__}


def rows(heading):
    """The cells of the table whose head starts so."""
    table = PAGE[PAGE.index(f"\n| {heading}") + 1 :].split("\n\n")[0]
    return [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]


def names(text):
    return re.findall(r"`([\w.-]+)", text)


def arguments(function):
    parameters = inspect.signature(FUNCTIONS[function]).parameters
    return [name for parameter in parameters for name in BUNDLES.get(parameter, [parameter])]


def test_functions():
    shown = dict(re.findall(r"`(\w+)\((.*?)\)`", " ".join(row[0] for row in rows("function |"))))
    assert shown.keys() == FUNCTIONS.keys()
    for name, function in FUNCTIONS.items():
        parameters = inspect.signature(function).parameters.values()
        positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        assert shown[name].split(", ") == positional


def test_keywords_and_who_takes_them():
    analyses = {name for name in FUNCTIONS if "data" in arguments(name)} - {"summarize"}
    listed = {}
    for keywords, _, takers in rows("keyword | values"):
        takers, _, but = takers.partition("; not")
        functions = {*names(takers), *(analyses if "analyses" in takers else ())} - {*names(but)}
        functions |= {"estimate_table"} if "estimate" in functions else set()
        listed |= dict.fromkeys(names(keywords), functions)
    found = {}
    for function in FUNCTIONS.keys() - {"simulate"}:
        for name in arguments(function):
            found.setdefault(name, set()).add(function)
    first = {"data", "y", "levels", "factors", "offsets", "table", "format"}
    assert listed == {name: takers for name, takers in found.items() if name not in first}
    assert set(arguments("simulate")) <= set(names(PAGE))


def test_statistics():
    shown = re.findall(r"`(\w+)`(\*?)", " ".join(row[0] for row in rows("statistic |")))
    assert dict(shown) == {name: "*" * row.with_interval for name, row in EVERY_STATISTIC.items()}


def test_notes():
    shown = {code: kind for codes, kind, _ in rows("code |") for code in names(codes)}
    kinds = "remark", "doubt", "warning"
    all_analyses()  # They declare codes of their own, as the tests' toy analysis does "balanced".
    declared = {code: kinds[row.doubt + row.warns] for code, row in NOTES.items()}
    assert shown == {code: kind for code, kind in declared.items() if code != "balanced"}


@pytest.mark.parametrize("kind", ["Moments", "Level", "Check", "Summary"])
def test_members(kind):
    heading = f"member of [`{kind}`]" if kind == "Summary" else f"member of `{kind}`"
    shown = {name.rpartition(".")[2] for row in rows(heading) for name in names(row[0])}
    statistics = {*EVERY_STATISTIC, "variance"} if kind == "Level" else set()
    assert shown == set(MEMBERS[kind]) - statistics


def test_each_flag_is_an_argument_or_is_listed():
    others = {name for row in rows("flag |") for name in names(row[0])}
    for command, parser in build_parser()[1].items():
        flags = set(re.findall(r"(?m)^  (--[a-z-]+)", parser.format_help()))
        own = arguments(command if command in FUNCTIONS else "estimate")[1:]
        own, shown = (
            {f"--{name.replace('_', '-')}" for name in some}
            for some in (own, [*arguments("format_table"), "kind"])
        )
        assert flags <= own | shown | others
        assert own <= flags or command not in FUNCTIONS
