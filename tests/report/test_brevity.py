"""A study's answer is short, in the user's words, and says each thing once."""

import json
import logging
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest

import fastmoments as fm
from helpers import DATA, message, outside, python

STUDY = {"by": "union", "covariates": ["exper", "exper^2"], "categorical": "year", "se": True}
FLAGS = ["--by", "union", "--covariates", "exper,exper^2", "--categorical", "year", "--se"]
FLAGS += ["--time", "year"]


@pytest.fixture
def study(wages):
    return fm.estimate(wages, "lwage", "nr", time="year", **STUDY)


def test_results_are_indexed_by_position_and_by_value(wages):
    rows = wages.append_column("card", [np.where(wages["union"], "yes", "no")])
    results = fm.estimate(rows, ["lwage", "hours"], "nr", by="card")
    alone = fm.estimate(rows, "hours", "nr", where="union == 1")
    assert isinstance(results, fm.Results)
    assert [(r.by["card"], r.y) for r in results[2:]] == [("yes", "lwage"), ("yes", "hours")]
    assert results["yes", "hours"] == results[3] == results[{"card": "yes"}]["hours"]
    assert results["yes", "hours"]["nr"].variance == pytest.approx(alone["nr"].mu2)
    with pytest.raises(KeyError, match="maybe"):
        results["maybe"]


def test_results_pickle_whole(study):
    again = pickle.loads(pickle.dumps(study))
    assert (list(again), repr(again)) == (list(study), repr(study))


def test_by_groups_print_as_one_table_which_the_command_prints_too(study, command):
    printed = repr(study)
    assert command("estimate", "--example", "wages", *FLAGS)[1] == printed + "\n"
    assert printed.count("kurtosis  ") == study._repr_html_().count("<table") == 1
    assert len(printed.splitlines()) < 40
    assert "1981" not in printed  # A dummy.
    kinds = re.findall(r"(?m)^(Doubt|Note)", printed)
    assert kinds == sorted(kinds)
    assert set(kinds) == {"Doubt", "Note"}
    assert all(message(each, "covariates") for each in study)
    assert " ".join(printed.split()).count(message(study[0], "covariates")[:30]) == 1


def test_one_result_prints_its_slopes_and_not_its_dummies(wages):
    result = fm.estimate(wages, "lwage", "nr", covariates="hours", categorical="year")
    assert any("1981" in name for name in result.coefficients)
    assert re.search(r"Coefficients: .*hours", repr(result))
    assert "1981" not in repr(result)


def test_a_papers_footnote_is_short_and_gives_no_advice(study):
    labels = {"nr": "Person", "exper": "Experience"}
    footnote = study.to_markdown(labels=labels).split("\n\n", 1)[1]
    assert len(footnote.split()) <= 80
    assert not re.search(r"--|=|\bnr\b", footnote)
    for words in "Taken out: Experience", "clustered by Person", "Serially correlated":
        assert words in footnote
    everything = study.to_markdown(notes="full").replace("\\", "")
    assert all(note.message in everything for result in study for note in result.notes)


def test_headers_span_their_columns(wages):
    results = fm.estimate(wages, ["lwage", "hours"], "nr", by="union")
    assert r"\multicolumn{2}{c}" in results.to_latex(layout="columns")


def test_intervals_are_in_tables_and_json(study, command):
    low, high = study[0]["nr"].interval("variance")
    row = study.to_arrow().to_pylist()[0]
    line = "estimate", "--example", "wages", *FLAGS
    level = json.loads(command(*line, "--format", "json")[1])[0]["levels"][0]
    for found in row, level:
        assert (found["mu2_low"], found["mu2_high"]) == pytest.approx((low, high))
        assert {"icc_low", "variance_share_low", "skewness_high", "kurtosis_low"} <= set(found)
    shown = f"{low:.3f} to {high:.3f}"
    assert shown in study.to_markdown(intervals=True, digits=3)
    assert f"{high:.3g}" in command(*line, "--intervals")[1]


def test_a_by_group_has_its_covariance(study):
    variance = study[0].covariance([(0, "mu2")]).item()
    assert variance == pytest.approx(study[0][0].se["mu2"] ** 2)


def test_variance_is_a_name_for_mu2(wages):
    result = fm.estimate(wages, "lwage", "nr", se=True)
    assert result["nr"].variance == result["nr"].mu2
    assert result["nr"].se["variance"] == result["nr"].se["mu2"]
    assert result.covariance([("nr", "variance")]) == result.covariance([("nr", "mu2")])
    by_word = result.to_markdown(statistics="variance", digits={"variance": 2})
    assert by_word == result.to_markdown(statistics="mu2", digits={"mu2": 2})


def test_a_plot_shows_the_statistics_asked_for(study):
    pytest.importorskip("matplotlib")
    (axes,) = study.plot(statistics="variance").axes
    assert list(axes.lines[0].get_ydata()) == [result["nr"].mu2 for result in study]


def test_a_filter_that_empties_a_by_group_is_counted():
    pytest.importorskip("pyreadstat")
    path = outside("formats/nlswork.dta")
    results = fm.estimate(path, "ln_wage", "idcode", by="race", where="race < 3")
    assert all("303" in message(result, "rows_filtered") for result in results)


def test_an_unusable_level_has_no_p_value(wages):
    result = fm.estimate(wages, "lwage", ["educ", "nr"], se=True)
    assert re.search(r"p-value: normality +- +0\.", repr(result))
    row = next(line for line in result.to_markdown().splitlines() if "| educ" in line)
    assert [cell.strip() for cell in row.split("|")[-4:-1]] == ["unusable", "unusable", "-"]


def test_every_table_of_leave_out_shows_the_units_used(wages):
    results = fm.estimate(wages, "lwage", "nr", by="union", estimator="leave-out")
    level = results[1]["nr"]
    assert level.count_used < level.count
    tables = results.to_markdown(statistics="sd"), results.to_latex(), results._repr_html_()
    for table in *tables, repr(results), repr(results[1]):
        assert "used" in table
        assert re.search(rf"\b{level.count_used}\b", table)


def test_passes_are_logged_only_when_asked(wages, caplog, command):
    line = "estimate", "--example", "wages"
    assert command(*line)[2] == ""
    assert re.search(r"\d s", command(*line, "--verbose")[2])
    caplog.clear()
    fm.estimate(wages, "lwage", "nr")
    assert not caplog.records
    with caplog.at_level(logging.INFO, "fastmoments"):
        fm.estimate(wages, "lwage", "nr", covariates="exper")
    assert len(caplog.records) >= 2


def test_a_wide_file_is_told_to_reshape():
    with pytest.raises(fm.InputError, match=r"(?i)reshape"):
        fm.estimate(DATA / "cases" / "wide_format.csv", ["y0", "y1", "y2"], "id")


POLISH = "effects", DATA / "cases" / "latex_polish_id.csv", "--y", "y", "--levels", "school"


def test_csv_is_utf_8_in_any_locale():
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": 0, "PYTHONCOERCECLOCALE": 0}
    done = python("-m", "fastmoments", *POLISH, "--format", "csv", env=ascii_only, text=False)
    assert "Dąbrowa".encode() in done.stdout


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs LaTeX.")
def test_latin_letters_compile_under_the_manuals_preamble(command, tmp_path):
    assert command(*POLISH, "--output", tmp_path / "t.tex")[0] == 0
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    (tmp_path / "page.tex").write_text(page)
    line = ["pdflatex", "-halt-on-error", "page.tex"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout
