"""The checks that every analysis must pass. A new one is found and checked with no edit here.

Its form says how each column moves with the outcome. If its call needs more than one outcome and
nested levels, or if its errors are not the jackknife's, it says so in `SPECIAL`.
"""

import csv
import io
import json
import sys
import warnings
from html.parser import HTMLParser

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
import toy_analysis
from fastmoments import _analyses
from fastmoments._base.notes import NOTES
from fastmoments._pipeline.run import analyse
from fastmoments._report.results import notes_with
from helpers import ROOT, assert_same_table, shuffled
from panels import NASTY, workers

ANALYSES = _analyses.all_analyses() | {"sizes": toy_analysis.ANALYSIS}
SPECIAL = {
    "correlations": {"keywords": {"y": ["y", "z"]}},
    "crossed": {"keywords": {"factors": ["firm", "worker"]}, "refitted": False},
}


@pytest.fixture(params=ANALYSES)
def analysis(request, monkeypatch, tmp_path):
    """The toy is put where the recipe puts it: one more file among the analyses."""
    if request.param == "sizes":
        (tmp_path / "sizes.py").write_text("from toy_analysis import ANALYSIS")
        monkeypatch.setattr(_analyses, "__path__", [*_analyses.__path__, str(tmp_path)])
        monkeypatch.delitem(sys.modules, "fastmoments._analyses.sizes", raising=False)
    return ANALYSES[request.param]


ROWS = workers()


def keywords_of(analysis, **more):
    """A call with standard errors, if the analysis has them."""
    keywords = {"y": "y", "levels": ["firm", "worker"], "se": True}
    keywords |= {"time": "year"} if analysis.view == "series" else {}
    keywords |= SPECIAL.get(analysis.name, {}).get("keywords", {})
    return {name: value for name, value in keywords.items() if name in analysis.keywords} | more


def table_of(analysis, rows=ROWS, **more):
    return analyse(analysis, rows, **keywords_of(analysis, **more)).to_arrow()


def numbers(analysis, table):
    """The declared columns of numbers that a table has."""
    declared = analysis.form.declared.values()
    return [c for c in declared if c.name in table.column_names and c.kind not in ("text", "map")]


def values(table, name):
    return np.array(table[name].to_pylist(), float)


def assert_same_numbers(analysis, table, expected, rtol=1e-9, but=()):
    assert len(table) == len(expected) > 0
    assert any(np.isfinite(values(table, column.name)).any() for column in numbers(analysis, table))
    for name in {column.name for column in numbers(analysis, expected)} - set(but):
        assert_allclose(values(table, name), values(expected, name), rtol, 1e-11, err_msg=name)


def changed(rows, change):
    """Rows whose outcomes went through a function."""
    for name in "y", "z":
        rows = rows.set_column(rows.column_names.index(name), name, [change(values(rows, name))])
    return rows


def test_a_shift_moves_only_locations(analysis):
    plain, shifted = table_of(analysis), table_of(analysis, changed(ROWS, lambda y: y + 1e6))
    for column in numbers(analysis, plain):
        found = values(shifted, column.name) - (1e6 if column.location else 0)
        # Shifting by 1e6 costs about six digits.
        assert_allclose(found, values(plain, column.name), 1e-6, 1e-8, err_msg=column.name)


@pytest.mark.parametrize("factor", [2.0**-30, 1e9])
def test_each_column_scales_by_its_dimension(analysis, factor):
    plain, scaled = table_of(analysis), table_of(analysis, changed(ROWS, lambda y: y * factor))
    for column in numbers(analysis, plain):
        found = values(scaled, column.name) / factor**column.dimension
        assert_allclose(found, values(plain, column.name), 1e-8, 1e-11, err_msg=column.name)


def test_the_order_of_the_rows_changes_nothing(analysis):
    assert_same_table(table_of(analysis, shuffled(ROWS), by="part"), table_of(analysis, by="part"))


def test_threads_change_no_bit_and_blocks_only_the_last(analysis, small_blocks):
    whole = table_of(analysis, by="part")
    small_blocks()
    one, three = (table_of(analysis, by="part", threads=threads) for threads in (1, 3))
    assert_same_table(one, three, rtol=0)
    assert_same_numbers(analysis, one, whole)


def test_by_groups_are_subsets(analysis):
    table = table_of(analysis, by="part")
    for part in "most", NASTY:
        subset = table_of(analysis, ROWS.filter(pc.field("part") == part))
        assert_same_numbers(analysis, table.filter(pc.field("part") == part), subset)


def test_a_filter_is_a_subset(analysis):
    results = analyse(analysis, ROWS, **keywords_of(analysis, where="x < 1.5"))
    kept = ROWS.filter(pc.field("x") < 1.5)
    assert_same_numbers(analysis, results.to_arrow(), table_of(analysis, kept), but=["n_filtered"])
    ((note, _), *_) = notes_with(results, ["rows_filtered"])
    assert note.figures["rows"] == len(ROWS) - len(kept)


def test_covariates_are_taken_out_first(analysis):
    x = values(ROWS, "x")
    residuals = changed(ROWS, lambda y: y - np.polyval(np.polyfit(x, y, 1), x))
    found, expected = table_of(analysis, covariates="x"), table_of(analysis, residuals)
    assert_same_numbers(analysis, found, expected, rtol=1e-7, but=["explained"])


def test_only_the_ratios_of_sampling_weights_matter(analysis):
    if "weights" in analysis.refuses:
        with pytest.raises(fm.InputError, match="takes no weights: "):
            table_of(analysis, weights="w")
        return
    w = np.where(values(ROWS, "firm") == 3, 0, values(ROWS, "w"))
    large = ROWS.set_column(ROWS.column_names.index("w"), "w", [w * 1e200])
    expected = table_of(analysis, ROWS.filter(w > 0), weights="w")
    assert_same_numbers(
        analysis, table_of(analysis, large, weights="w"), expected, but=["n_dropped"]
    )


def test_min_count_leaves_nothing_of_a_small_by_group(analysis):
    ten_workers = values(ROWS, "worker") + 5 * (values(ROWS, "firm") % 2)
    rows = ROWS.set_column(1, "worker", [ten_workers.astype(int)])
    results = analyse(analysis, rows, **keywords_of(analysis, by="part", min_count=9))
    table, is_small = results.to_arrow(), pc.field("part") == NASTY
    for column in numbers(analysis, table):
        assert np.isnan(values(table.filter(is_small), column.name)).all(), column.name
    assert {note.code for note, sample in notes_with(results, NOTES) if sample == 0} == {
        "suppressed"
    }
    assert len(table.filter(is_small)) <= 4  # Not a row for each unit.
    everything = table_of(analysis, rows, by="part")
    assert_same_numbers(analysis, table.filter(~is_small), everything.filter(~is_small))


@pytest.mark.parametrize("wild", [0, 13])
def test_errors_are_those_of_refits_even_with_a_wild_group(analysis, wild):
    if "se" in analysis.refuses:
        with pytest.raises(fm.InputError, match="takes no se: "):
            table_of(analysis, se=True)
        return
    if not SPECIAL.get(analysis.name, {}).get("refitted", True):
        pytest.skip("Its errors are not the jackknife's.")
    firm = values(ROWS, "firm")
    rows = changed(ROWS, lambda y: np.where(firm == wild, 1e4 * y, y))
    table = table_of(analysis, rows)
    refits = [table_of(analysis, rows.filter(firm != left), se=False) for left in np.unique(firm)]
    names = [c.name for c in numbers(analysis, refits[0]) if f"{c.name}_se" in table.column_names]
    assert names
    for name in set(names) - {"reliability"}:  # It holds the weights within a unit fixed.
        replicates = np.array([values(refit, name) for refit in refits])
        expected = np.sqrt((len(refits) - 1) * replicates.var(axis=0))
        assert_allclose(values(table, f"{name}_se"), expected, rtol=1e-6, err_msg=name)


def every_role(analysis):
    roles = {"by": "part", "weights": "w", "covariates": "x", "where": "x < 2", "min_count": 2}
    return {name: value for name, value in roles.items() if name in analysis.keywords}


def test_dask_gives_the_local_result(analysis, serial_dask):
    frames = pytest.importorskip("dask.dataframe")
    parts, roles = (
        frames.from_pandas(shuffled(ROWS).to_pandas(), npartitions=3),
        every_role(analysis),
    )
    assert_same_table(table_of(analysis, parts, **roles), table_of(analysis, **roles), rtol=1e-8)


def test_it_warns_at_its_caller_of_what_it_cannot_estimate(analysis):
    lost = changed(ROWS, lambda y: np.where(values(ROWS, "firm") % 3, y, np.nan))

    def public_function():
        return analyse(analysis, lost, **keywords_of(analysis, by="part"))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        public_function()
    (warned,) = (each for each in caught if "not_identified" in str(each.message))
    assert (warned.category, warned.filename) == (fm.MomentsWarning, __file__)


def test_a_shared_keyword_is_taken_or_refused_with_the_reason(analysis):
    for keyword, value in {"order": 2, "compare": "part", "time": "year", "se": True}.items():
        if keyword not in analysis.keywords:
            with pytest.raises(fm.InputError, match=rf"{analysis.name} takes no {keyword}: \w+"):
                table_of(analysis, **{keyword: value})
    with pytest.raises(TypeError, match="unexpected keyword argument 'wieghts'"):
        table_of(analysis, wieghts="w")
    assert all(option.meaning for option in analysis.keywords.values())


def command_line(analysis, path):
    line = [analysis.name, path]
    for keyword, value in keywords_of(analysis, by="part").items():
        line.append(f"--{keyword.replace('_', '-')}")
        line += [] if value is True else [",".join(value) if isinstance(value, list) else value]
    return line


def first_known(table, column):
    return next(value for value in table[column.name].to_pylist() if value == value)


def test_every_format_of_the_command(analysis, command, tmp_path):
    pq.write_table(ROWS, tmp_path / "rows.parquet")
    line, table = command_line(analysis, tmp_path / "rows.parquet"), table_of(analysis, by="part")
    column = next(c for c in analysis.form.usual() if c.kind == "number")
    first = first_known(table, column)
    shown = {
        kind: command(*line, "--format", kind)
        for kind in ("table", "json", "csv", "markdown", "latex")
    }
    assert {status for status, _, _ in shown.values()} == {0}
    shown = {kind: output for kind, (_, output, _) in shown.items()}

    assert column.spell(first) in shown["table"]
    assert repr(first) in shown["json"]
    assert {record["by"]["part"] for record in json.loads(shown["json"])} == {NASTY, "most"}
    rows = list(csv.DictReader(io.StringIO(shown["csv"])))
    assert_allclose(
        [float(row[column.name] or "nan") for row in rows], values(table, column.name), 0
    )
    for kind in "markdown", "latex":
        assert column.spell(first).lstrip("-") in shown[kind]
        assert NASTY not in shown[kind]
        assert shown[kind] == fm.format_table(table, kind)
    assert command(*line, "--output", tmp_path / "out.parquet")[0] == 0
    assert_same_table(pq.read_table(tmp_path / "out.parquet"), table, rtol=0)


def test_html_keeps_text_as_text(analysis):
    tags, parser = set(), HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    page = analyse(analysis, ROWS, **keywords_of(analysis, by="part"))._repr_html_()
    parser.feed(page)
    assert "table" in tags
    assert "b" not in tags
    assert "&lt;b&gt;" in page


def test_tables_side_by_side_and_from_pandas(analysis):
    table, other = table_of(analysis), table_of(analysis, changed(ROWS, lambda y: 3 * y))
    column = next(c for c in analysis.form.usual() if c.kind == "number")
    both = fm.format_table({"Once": table, "Thrice": other}, statistics=column.name, notes=False)
    wanted = [column.spell(first_known(each, column)) for each in (table, other)]
    lines = [line.replace("|", " ").replace("†", "").split() for line in both.splitlines()]
    assert wanted in [[cell for cell in line if cell in wanted] for line in lines]
    pytest.importorskip("pandas")
    from_frame, from_table = (
        fm.format_table(each, notes=False).split("\n\n")[0] for each in (table.to_pandas(), table)
    )
    assert from_frame == from_table


def test_the_plot(analysis, command, tmp_path):
    pytest.importorskip("matplotlib")
    assert any(axes.has_data() for axes in fm.plot_table(table_of(analysis, by="part")).axes)
    pq.write_table(ROWS, tmp_path / "rows.parquet")
    assert (
        command(*command_line(analysis, tmp_path / "rows.parquet"), "--plot", tmp_path / "a.png")[0]
        == 0
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_toy_is_right_and_is_the_manuals():
    table = table_of(toy_analysis.ANALYSIS)
    sizes = [
        ROWS.group_by(ids).aggregate([([], "count_all")]) for ids in ("firm", ["firm", "worker"])
    ]
    assert table["range"].to_pylist() == [np.ptp(each["count_all"]) for each in sizes]
    assert "tests/toy_analysis.py" in (ROOT / "docs" / "internals.md").read_text("utf-8")


def test_editors_offer_only_public_names():
    folder = ROOT / "fastmoments"
    public = {path.stem for path in folder.iterdir() if path.name[0] != "_"}
    assert public == {"datasets", "paper", "py"}
    assert [name for name in dir(fm) if name[0] != "_"] == sorted(fm.__all__)
