"""Options work together: only an `InputError` may stop a call, and every result can be shown.

A failure prints its call, which `calls.called` runs again. The slow tests add the options for
reading, show every member of each `Results` and every row of each table, and draw plots.
"""

import csv
import html
import io
import json
import pickle
import re
import tempfile
from functools import cache
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from combinations.calls import AWKWARD, Plan, called, panel
from fastmoments._analyses import all_analyses
from fastmoments._api.tables import _sections
from fastmoments._base.notes import NOTES
from fastmoments._data.covariates import dummies
from fastmoments._options.checks import options_of
from fastmoments._options.reading import Reading
from helpers import DATA, slow
from panels import with_dropout

ANALYSES = all_analyses()
FEW_ROWS = 12
SLOW_OPTIONS = {"crossed": ["correct_fit"]}  # Left to the slow tests, as those for reading are.


def letters(text):
    return re.sub("[^a-z]", "", html.unescape(text))


def rendered(result, draw=False):
    """Show a result or a table in every format. Return the codes of the notes that were shown."""
    assert fm.format_table(result, "text").strip()
    markdown = fm.format_table(result, "markdown", notes="full")
    latex = fm.format_table(result, "latex")
    assert r"\toprule" in latex
    assert AWKWARD not in latex
    if not isinstance(result, pa.Table):
        assert repr(result)
        assert AWKWARD not in result._repr_html_()
        json.dumps(result.to_dict(), allow_nan=False)
        assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    if draw:
        fm.plot_table(result).savefig(io.BytesIO(), format="svg")
    assert len(list(csv.reader(io.StringIO(fm.format_table(result, "csv"))))) > 1
    notes, shown = {note for each in _sections(result) for note in each.notes}, letters(markdown)
    return {note.code for note in notes if letters(note.message) in shown}


def with_members(result, in_full=False):
    """Unless `in_full`, only the last member of a `Results`, and the first rows of a table."""
    if isinstance(result, pa.Table):
        return [result if in_full else result[:FEW_ROWS]]
    members = list(result) if isinstance(result, fm.Results) else []
    return [result, *(members if in_full else members[-1:])]


@cache
def carried_out(name, in_full):
    """An analysis's plan, with its calls that gave a result and the codes that these showed."""
    without = () if in_full else [*options_of(Reading), *SLOW_OPTIONS.get(name, ())]
    plan = Plan(ANALYSES[name], without)
    calls, codes, can_draw = [], set(), in_full and find_spec("matplotlib")

    def attempt(keywords):
        try:
            try:
                result = called(name, panel(), keywords, Path(folder))
            except fm.InputError:
                return False
            for each in with_members(result, in_full):
                codes.update(rendered(each, draw=can_draw and each is result))
        except Exception as error:
            error.add_note(f"The call: {name}(panel(), **{keywords})")
            raise
        calls.append(keywords)
        return True

    with tempfile.TemporaryDirectory() as folder:
        plan.carry_out(attempt)
    return plan, calls, codes


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("in_full", [False, slow(True)])
def test_every_pair_of_values_gives_a_result_or_is_refused(name, in_full):
    plan, given, _ = carried_out(name, in_full)
    plainest = {keyword: values[0] for keyword, values in plan.values.items()}
    calls = [plainest | keywords for keywords in given]
    met = {repr(pair) for call in calls for pair in combinations(sorted(call.items()), 2)}
    for first, second in combinations(sorted(plan.values), 2):
        pairs = [((first, a), (second, b)) for a in plan.values[first] for b in plan.values[second]]
        assert any(repr(pair) in met for pair in pairs)
        assert all(repr(pair) in met or dict(pair) in plan.refused for pair in pairs)
    for keyword in plan.values:  # An option that is always refused has been tried with nothing.
        assert any(call[keyword] != plainest[keyword] for call in calls), keyword


def test_a_comparison_of_by_groups_whose_model_fails_at_an_inner_level():
    result = fm.estimate(panel(), "skewed", ["firm", "worker"], by="late", compare="late")
    assert "model_mismatch" in rendered(result)
    alone = fm.estimate(panel(), "skewed", ["firm", "worker"], by="late", se=True)
    assert [member.notes for member in result] == [member.notes for member in alone]


def with_an_iteration_that_stops_short():
    with mock.patch.multiple(dummies, MOST_DIRECT=0, MOST_STEPS=1):
        return fm.estimate(panel(), "y", "worker", categorical=["year", "rater"])


def with_a_part_twice():
    part = fm.summarize(panel(), "y", "worker")
    return part.merge(part).estimate()


def with_very_unequal_sizes():
    sizes = [400, lambda rng, units: np.where(np.arange(units) % 4, 1, 60)]
    return fm.estimate(fm.simulate(sizes, variances=[1, 20]).to_arrow(), "y", "group", se=True)


def with_sorting():
    rows = fm.simulate([1000, 6], crossed=200, sorting=0.8).to_arrow()
    return fm.crossed(rows, "y", ["a", "b"], se=True)


def with_a_slope_on_labels():
    pytest.importorskip("pyreadstat")
    pytest.importorskip("pandas")
    rows = panel().select(["y", "worker", "late", "year"]).to_pandas()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "labelled.dta"
        rows.to_stata(path, value_labels={"year": {2000 + i: f"wave {i}" for i in range(9)}})
        return fm.estimate(path, "y", "worker", covariates="year")


# A call for each code that the generated ones need not raise.
RARE = {
    "assumed": lambda: fm.estimate(DATA / "cases" / "07_subtotals.csv", "score", "school"),
    "crossed_ids": lambda: fm.estimate(panel(), "y", ["year", "firm"]),
    "impossible_correlation": lambda: fm.correlations(
        panel(), ["y", "passed", "skewed", "gappy"], "worker", by="area"
    ),
    "labelled_slope": with_a_slope_on_labels,
    "mixed_filters": lambda: (
        fm.summarize(panel(), "y", "worker", where="y > 0")
        .merge(fm.summarize(panel(), "y", "worker"))
        .estimate()
    ),
    "noisy_weighting": with_very_unequal_sizes,
    "not_converged": with_an_iteration_that_stops_short,
    "reading": lambda: fm.estimate(
        {"y": np.arange(9).astype("m8[s]"), "id": [0, 1, 2] * 3}, "y", "id"
    ),
    "repeated_part": with_a_part_twice,
    "selective_dropout": lambda: fm.shocks(with_dropout(), "y", "id", "t"),
    "sorting": with_sorting,
    "zero_variance": lambda: fm.estimate(panel(), "w", "worker"),
}


@pytest.mark.parametrize("code", sorted(NOTES.keys() - {"balanced"}))  # The toy analysis's.
def test_every_note_is_raised_and_shown(code):
    """A new code that no generated call raises needs a row in `RARE`."""
    if code in RARE:
        assert code in set().union(*map(rendered, with_members(RARE[code]())))
    else:
        assert any(code in carried_out(name, False)[2] for name in ANALYSES)
