"""Tables for a paper: what they show, and that they fit a page."""

import re
import shutil
import subprocess

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm


@pytest.fixture(scope="module")
def result(wages):
    return fm.estimate(wages, "lwage", "nr", se=True)


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]]


def test_statistics_digits_and_labels(result):
    text = result.to_markdown(
        statistics=["kurtosis", "sd"],
        digits={"sd": 2},
        labels={"nr": "Person", "sd": "Spread", "lwage": "Log wage"},
        footnote="Source: NLSY.",
    )
    assert cells(text)[:3] == [
        ["Level", "Kurtosis", "Spread"],
        ["Person", "3.16", "0.37"],
        ["", "(0.45)", "(0.01)"],
    ]
    assert "Outcome: Log wage. Estimator: independent. Weighting: group." in text
    assert text.endswith("\n\nSource: NLSY.\n")


def test_one_number_of_digits_spares_counts_and_p_values(result):
    text = result.to_markdown(statistics=["count", "mu2", "normality_p"], digits=1)
    assert cells(text)[1] == ["nr", "545", "0.1", f"{result[0].tests['normality'].p_value:.3f}"]


def test_notes_are_chosen_by_code(wages):
    result = fm.estimate(wages[:400], "lwage", "nr", se=True, covariates="exper")
    few, fit = (
        next(note.message[:30] for note in result.notes if note.code == code)
        for code in ("few_groups", "covariates")
    )
    found = [
        (few in text, fit in text, "Weighting: group." in text)
        for text in (result.to_markdown(notes=own) for own in ("full", "covariates", False))
    ]
    assert found == [(True, True, True), (False, True, True), (False, False, True)]


def test_notes_for_all_come_before_those_that_name_their_results(wages):
    table = fm.estimate_table(wages, "lwage", "nr", by="union", se=True, covariates="exper")
    *_, last = paragraphs = fm.format_table(table, notes="full").split("\n\n")
    assert last.startswith("union = 1: ")
    assert sum(own.startswith("union = 1: ") for own in paragraphs) == 1
    assert "standard errors rest on fewer" in last
    assert any(own.startswith("These are moments of the residuals") for own in paragraphs)


def test_results_side_by_side_line_up_by_level(wages, result):
    deeper = fm.estimate(wages, "lwage", ["educ", "nr"], weighting="anova")
    text = fm.format_table({"Two": result, "Three": deeper.to_arrow()}, statistics="mu2", digits=3)
    educ, nr, residual = (f"{level.mu2:.3f}" for level in deeper)
    assert cells(text) == [
        ["Level", "", "Two", "Three"],
        ["", "Weighting", "group", "anova"],
        ["educ", "Variance", "", f"{educ} (a)"],
        ["nr", "Variance", "0.134", nr],
        ["", "", "(0.009)", ""],
        ["residual", "Variance", "0.150", residual],
        ["", "", "(0.010)", ""],
    ]
    assert cells(fm.format_table([result, result]))[0][2:] == ["(1)", "(2)"]


def test_by_groups_as_columns(wages):
    table = fm.estimate_table(wages, "lwage", "nr", by="union")
    text = fm.format_table(table, layout="columns", statistics="count", labels={"union:1": "Yes"})
    assert cells(text)[:2] == [["Level", "union", "0", "Yes"], ["nr", "Units", "511", "280 (a)"]]


def test_joined_tables_keep_every_sample(wages):
    tables = [fm.estimate_table(wages[:rows], "lwage", "nr") for rows in (800, 1600)]
    shown = cells(fm.format_table(pa.concat_tables(tables), statistics="count"))
    assert [line[-1] for line in shown[1:]] == ["100", "800", "200", "1,600"]


def test_impossible_values_are_marked_even_without_notes():
    result = fm.estimate_csr([1, 9, 2, 8, 3, 8], [0, 2, 4, 6], order=2)
    text = result.to_markdown(notes=False, digits=1)
    assert cells(text)[1:] == [["group", "3", "-10.3†", "-1.0†"], ["residual", "6", "20.8", "2.0†"]]
    assert "† No distribution has this value" in text


@pytest.mark.parametrize(
    ("style", "message"),
    [
        ({"statistics": "spread"}, "They have: count, mu2"),
        ({"statistics": []}, "empty"),
        ({"statistics": "mu2", "digits": {"sd": 2}}, "digits has 'sd'"),
        ({"digits": -1}, "at least 0"),
        ({"digits": 99}, "too many"),
        ({"labels": {"nrr": "Person"}}, "'nrr', which is not shown"),
        ({"labels": {"nr": "residual"}}, "two names"),
        ({"labels": ["Person"]}, "takes a dict"),
        ({"notes": "Source: NLSY."}, "goes in footnote"),
        ({"layout": "wide"}, "'rows', 'columns'"),
        ({"format": "csv", "digits": 2}, "every digit"),
    ],
)
def test_bad_choices_are_refused(result, style, message):
    with pytest.raises(fm.InputError, match=message):
        fm.format_table(result, **style)


def test_flags_are_the_keywords(command, wages):
    line = ["estimate", "--example", "wages", "--by", "union"]
    flags = "--statistics sd,kurtosis --digits sd=2 --notes none --footnote Mine --layout columns"
    labels = ["--labels", "nr=Person, male", "--labels", "union:1=Member"]
    assert command(*line, "--format", "latex", *flags.split(), *labels)[1] == fm.format_table(
        fm.estimate_table(wages, "lwage", "nr", by="union"),
        "latex",
        statistics=["sd", "kurtosis"],
        digits={"sd": 2},
        notes=False,
        footnote="Mine",
        layout="columns",
        labels={"nr": "Person, male", "union:1": "Member"},
    )
    status, _, errors = command(*line, "--digits", "2")
    assert (status, "--format markdown" in errors) == (1, True)
    assert command(*line, "--format", "latex", "--digits", "two")[0] == 2


@pytest.fixture(scope="module")
def latex_tables(wages, result):
    long = "Annual hours of work, as the worker recalled them (WMWMWMWMWMWMWMWMWMWMWMWM)"
    tiny = {"y": np.asarray(wages["lwage"]) * -1e-9, long: wages["nr"]}
    tables = [
        result,
        fm.estimate(wages, "hours", "nr", se=True),
        fm.estimate(tiny, "y", long, se=True),
        fm.estimate(fm.datasets.load("flights"), "speed", ["dest", "day"], se=True),
        fm.estimate_table(wages, "lwage", "nr", by="union", se=True),
        fm.estimate_table(wages, ["lwage", "hours"], "nr", by="union", se=True),
        fm.estimate_table(wages, "lwage", "nr", by="educ", se=True),
        {long: result, "\N{GREEK SMALL LETTER SIGMA} \N{LESS-THAN OR EQUAL TO} 1": result},
        fm.estimate_table(wages, "lwage", "nr", by="union", compare="union"),
        {
            "Leave-out": fm.estimate(wages, "lwage", "nr", se=True, estimator="leave-out"),
            "Precision": fm.estimate(wages, "lwage", "nr", se=True, weighting="precision"),
            "Weighted": fm.estimate(wages, "lwage", "nr", se=True, weights="educ"),
        },
        [result] * 12,
    ]
    return [fm.format_table(table, "latex") for table in tables]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no LaTeX to compile it with")
@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
def test_latex_fits_an_article(latex_tables, size, tmp_path):
    floats = (
        rf"\clearpage {table}"
        if table.startswith("%")
        else rf"\begin{{table}}\caption{{A}}{table}\end{{table}}"
        for table in latex_tables
    )
    start = rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    too_wide = r"\noindent\rule{\dimexpr\textwidth+7pt}{1pt}"  # Shows that the log would tell.
    (tmp_path / "a.tex").write_text("\n".join([start, *floats, too_wide, r"\end{document}"]))
    run = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    log = subprocess.run(run, cwd=tmp_path, capture_output=True, check=True).stdout.decode()
    assert re.findall(r"Overfull .*?pt|Float too large.*", log) == [r"Overfull \hbox (7.0pt"]


def test_latex_opens_its_quotes(result):
    assert "`a' (`b') fit=`c' it's" in result.to_latex(footnote="'a' ('b') fit='c' it's")


def test_a_table_in_pieces_loses_no_figure(latex_tables):
    assert not any(table.startswith("%") for table in latex_tables[:5])
    assert latex_tables[-1].count(r"\toprule") > 1
    assert latex_tables[-1].count("$0.1339$") == 12
