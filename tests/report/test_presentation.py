"""Tables and plots, and users' text inside them."""

import csv
import io
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import fastmoments as fm
from fastmoments._report.words import number

NASTY = "<b>&|$x^$_#%{}\\~*[a](b)\n\"',"


def nasty(wages):
    labels = np.array([f"=1+1{NASTY}", f"[{NASTY}"])[np.asarray(wages["nr"]) % 2]
    data = {f"y{NASTY}": wages["lwage"], f"@{NASTY}": wages["nr"], f"-{NASTY}": labels}
    return data, *data


def test_the_printed_summary(wages):
    assert str(fm.estimate(wages, "lwage", "nr", order=3)) == (
        "Moments of lwage\n"
        "4,360 rows used, 0 dropped; group weighting\n"
        "Mean of group means 1.649 (SE 0.017); design effect for the mean of all rows 4.30\n"
        "\n"
        "                                            nr   residual\n"
        "variance                                0.1339     0.1499\n"
        "SD                                      0.3660     0.3872\n"
        "variance share                           0.472      0.528\n"
        "ICC                                      0.472\n"
        "reliability                              0.877\n"
        "skewness                               0.00433      -2.31\n"
        "third moment                         0.0002125    -0.1342\n"
        "units                                      545      4,360\n"
        "rows per unit (min / mean / max)   8 / 8.0 / 8\n"
        "\n"
        "Assumes independent effects of equal spread. Check with se=True (--se) and time=."
    )


def test_the_summary_shows_errors_and_notes(wages):
    text = repr(fm.estimate(wages[:400], "lwage", "nr", se=True, covariates="exper"))
    few = "fewer than 100 'nr' units"
    for words in ("(0.0", "p-value: normality", "Coefficients: intercept", few):
        assert words in text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.99996, "1.000"),
        (-1234567.8, "-1,234,568"),
        (1.5e-7, "1.500e-07"),
        (-0.0, "0"),
        (np.nan, "-"),
    ],
)
def test_numbers(value, text):
    assert number(value) == text


def test_html_keeps_text_as_text(wages):
    data, y, level, _ = nasty(wages)
    tags, words, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), words.append
    parser.feed(fm.estimate(data, y, level, se=True)._repr_html_())
    assert tags == {"div", "p", "br", "table", "thead", "tbody", "tr", "th", "td"}
    assert level.replace("\n", "\\n") in words
    assert "0.1339 (0.0094)" in words


def test_markdown_keeps_text_as_text(wages):
    data, y, level, by = nasty(wages)
    lines = fm.format_table(fm.estimate_table(data, y, level, by=by)).splitlines()
    assert [line.count("|") - line.count("\\|") for line in lines] == [10] * 6 + [0, 0]
    assert r"@&lt;b&gt;&amp;\|\$x^\$\_\#%{}\\\~\*\[a\](b)\\n" in lines[2]


def test_csv_keeps_text_as_text_and_every_digit(wages):
    data, y, level, by = nasty(wages)
    table = fm.estimate_table(data, y, level, by=by)
    rows = list(csv.DictReader(io.StringIO(fm.format_table(table, "csv"))))
    assert (rows[0][f"'{by}"], rows[0]["y"], rows[0]["level"]) == (f"'=1+1{NASTY}", y, f"'{level}")
    assert [float(row["mu3"]) for row in rows] == table["mu3"].to_pylist()


def test_latex_keeps_text_as_text(wages, tmp_path):
    data, y, level, by = nasty(wages)
    data[y] = np.asarray(data[y]) * 1e-3
    table = fm.format_table(fm.estimate_table(data, y, level, by=by, se=True), "latex")
    assert r"\textless{}b\textgreater{}\&\textbar{}\$x\textasciicircum{}\$\_\#\%\{\}" in table
    assert r"\times10^{-7}" in table
    if not shutil.which("pdflatex"):
        pytest.skip("no LaTeX to compile it with")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(start + table + r"\end{document}")
    run = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    assert subprocess.run(run, cwd=tmp_path, capture_output=True, check=False).returncode == 0


def test_a_result_as_a_table(wages):
    result = fm.estimate(wages, "lwage", "nr", se=True)
    assert result.to_latex() == fm.format_table(result.to_arrow(), "latex")
    assert result.to_markdown() == fm.format_table(result.to_arrow())
    assert r"nr & $545$ & $0.1339$ & $0.472$" in result.to_latex()
    with pytest.raises(fm.InputError, match="estimate_table"):
        fm.format_table(wages)


def test_a_tables_notes_name_their_by_groups(wages):
    table = fm.estimate_table(wages, "lwage", "nr", by="educ", min_count=30)
    assert "educ = 3; 5; 6; 7; 8; 9; 16: Not shown" in fm.format_table(table, notes="full")


def test_plot_shows_estimates_intervals_and_the_normal(wages):
    pytest.importorskip("matplotlib")
    result = fm.estimate(wages, "lwage", "nr", se=True)
    figure = result.plot(confidence=0.9)
    assert [axes.get_title() for axes in figure.axes] == ["Variance share", "Skewness", "Kurtosis"]
    kurtosis = figure.axes[2]
    drawn = [line for line in kurtosis.lines if line.get_label() != "ends off the scale"]
    assert [line.get_ydata()[0] for line in drawn] == [result[0].kurtosis, result[1].kurtosis, 3]
    (segment,) = kurtosis.collections[1].get_segments()
    low, high = result[1].interval("kurtosis", confidence=0.9)
    assert tuple(segment[:, 1]) == pytest.approx((low, min(high, kurtosis.get_ylim()[1])))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_plot_across_by_groups_draws_any_text(wages):
    pytest.importorskip("matplotlib")
    data = {"$y^$": wages["lwage"], "z": wages["hours"], "_$^$": wages["nr"], "k$^$": wages["educ"]}
    table = fm.estimate_table(data, ["$y^$", "z"], "_$^$", by="k$^$", se=True, min_count=5)
    figure = fm.plot_table(table)
    figure.savefig(io.BytesIO(), format="svg")
    assert len(figure.axes) == 6
    weak = ["weak_variance" in notes for notes in table["notes"].to_pylist()]
    drawn = np.where(weak, np.nan, table["skewness"])[::4]
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), drawn)
    assert figure.legends[0].get_texts()[0].get_text() == r"_\$^\$"


def test_plot_without_the_extra(wages, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(fm.InputError, match=r"\.\[plot\]"):
        fm.estimate(wages, "lwage", "nr").plot()
