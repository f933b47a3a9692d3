"""What each release computed does not move, and what users stored with it opens whole.

Tables, JSON and notes may only gain. `MOVED` lists the exceptions, each with its reason.
"""

import copy
import io
import lzma
import pickle
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from combinations.calls import called
from helpers import DATA
from releases import frozen
from releases.frozen import (
    MOMENTS,
    TABLES,
    merged_summary,
    moments,
    of_moments,
    of_table,
    plain_summary,
    wide_summary,
)

RELEASES = FIRST, SECOND, THIRD = "first_release", "second_release", "third_release"
LATER = SECOND, THIRD


class Moved(NamedTuple):
    """Values that a release gave and that are different today."""

    why: str
    function: str  # A pattern for the start of the function's name.
    path: str  # A pattern for a part of the value's path, such as "/columns/mu2_se/0".
    releases: tuple[str, ...] = RELEASES
    when: Callable[[dict], object] = lambda keywords: True
    rtol: float | None = None  # How far a number may move, if not freely.
    to: tuple = ()  # What it may become, if not anything.

    def allows(self, release, call, change):
        path, found, old = change
        if self.rtol is not None and found != pytest.approx(old, rel=self.rtol):
            return False
        if self.to and found not in self.to:
            return False
        applies = release in self.releases and self.when(call["keywords"])
        return applies and re.match(self.function, call["function"]) and re.search(self.path, path)


# Standard errors, and all that rests on them.
ERRORS = r"/(se|df|tests|interval|normal|covariance)/|_(se|df|low|high|p)(/|$)"
MOVED = [
    Moved(
        "The tests of kurtosis and normality, and a skewness's interval, were corrected. "
        "tests/inference holds them to independent values.",
        "estimate|combine",
        r"/(tests/(kurtosis|normality)|(kurtosis|normality)_p|interval/skewness)\b",
        (FIRST, SECOND),
    ),
    Moved(
        "The test of skewness was corrected in the second release.",
        "estimate",
        "/(tests/skewness|skewness_p)/",
        (FIRST,),
    ),
    Moved(
        "The tests allow for unequal spread and for informative weights.",
        "estimate|combine",
        r"/(tests/(kurtosis|normality)|(kurtosis|normality)_p)/",
    ),
    Moved(
        "The test of skewness allows for informative weights.",
        "estimate",
        "/(tests/skewness|skewness_p)/",
        when=lambda keywords: "weights" in keywords,
    ),
    Moved(
        "A shape or a share that is impossible, or whose variance is weak, has no p-value.",
        "",
        "/(tests|comparison)/|_p/",
        to=("nan", None, ""),
    ),
    Moved(
        "Intervals for heavy tails ended too low.",
        "",
        r"kurtosis(_high|/1$)",
    ),
    Moved(
        "No interval for a kurtosis starts below 1.",
        "",
        r"kurtosis(_low|/0$)",
        to=(1.0, -2.0),
    ),
    Moved(
        "The errors allow for units that differ in spread, and ICCs have F intervals.",
        "crossed",
        ERRORS,
        when=lambda keywords: keywords.get("se"),
    ),
    Moved(
        "Each by-group's own intercept had fitted away the difference of the means.",
        "estimate",
        "/mean_diff|/comparison/.*/mean/",
        when=lambda keywords: keywords.keys() & {"covariates", "categorical"},
        to=("nan", None),
    ),
    Moved(
        "Under serial_lags the mean is now in the jackknife, so its differences have errors.",
        "estimate",
        "/mean_diff_(se|p)/",
        when=lambda keywords: "serial_lags" in keywords,
    ),
    Moved("An effect's error includes that of the mean.", "effects", r"/effect_(sd|low|high)\b"),
]


def unexplained(found, old, release=None, function="estimate", keywords=None):
    """The changes that `MOVED` does not allow, in words."""
    call = {"function": function, "keywords": keywords or {}}
    return [
        "{}: {!r} was {!r}".format(*change)
        for change in frozen.changes(found, old)
        if not any(row.allows(release, call, change) for row in MOVED)
    ]


def test_only_gains_pass():
    old = {"column order": ["a", "b"], "a": [1.0, 2], "notes": {"biased None": "noted"}}
    gained = {"column order": ["a", "b", "c"], "notes": old["notes"] | {"new None": "noted"}}
    assert not unexplained(old | gained, old, THIRD)
    losses = [{"column order": ["b", "a"]}, {"a": [1 + 1e-9, 2]}, {"a": [1.0]}, {"notes": {}}]
    for loss in losses:
        assert len(unexplained(old | loss, old, THIRD)) == 1


def replayed(call, command, folder):
    if line := call.get("command"):
        rows = frozen.panel()
        pq.write_table(rows, folder / "panel.parquet")
        for name, part in {"a": rows[:333], "b": rows[333:]}.items():
            fm.summarize(part, "y", "firm", by="sector").save(folder / f"{name}.parquet")
        status, output, _ = command(*line.split())
        assert status == 0
        return frozen.of_output(output, line.split()[-1])
    result = called(call["function"], frozen.rows_of(call["rows"]), call["keywords"], folder)
    return frozen.of_result(result, call["most"])


CALLS = [
    pytest.param(release, call, id=f"{release}-{call['function']}-{position}")
    for release in RELEASES
    for position, call in enumerate(frozen.calls_of(release))
]


@pytest.mark.parametrize(("release", "call"), CALLS)
def test_a_call(release, call, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found, keywords = replayed(call, command, tmp_path), call["keywords"]
    keywords = keywords or dict.fromkeys(re.findall(r"--(\w+)", call["command"]), True)
    changes = unexplained(found, call["result"], release, call["function"], keywords)
    assert not changes, "\n".join([str(call.get("command", keywords)), *changes[:20]])


def test_pickled_results_of_the_generated_calls():
    results = pickle.loads(lzma.decompress((DATA / THIRD / "results.pickle.xz").read_bytes()))
    for position, result in results.items():
        call = frozen.calls_of(THIRD)[position]
        found = frozen.of_result(result, call["most"])
        old = call["result"]
        assert not unexplained(found, old, THIRD, call["function"], call["keywords"]), position
        assert all([repr(result), result.to_markdown(), result.to_latex()])
    assert {type(result) for result in results.values()} == {fm.Moments, fm.Results}


def unpickled(release, name):
    return pickle.loads((DATA / release / f"{name}.pickle").read_bytes())


def test_a_result_of_the_first_release():
    old = unpickled(FIRST, "moments")
    new = fm.estimate(frozen.rows_of(f"{FIRST}/rows_1"), "y", "id0", covariates="x", se=True)
    np.testing.assert_allclose(old.covariance(), new.covariance(), rtol=1e-8)
    expected = new[0].interval("mu2", method="normal")
    assert old[0].interval("mu2") == pytest.approx(expected)
    assert old.to_arrow()["mu4"].to_pylist() == pytest.approx(new.to_arrow()["mu4"].to_pylist())
    assert old.to_dict()["estimator"] == "independent"
    for shown in repr(old), old.to_latex(), old._repr_html_():
        assert f"{new[1].mu2:.4g}" in shown


def assert_draws(plot):
    plot.savefig(io.BytesIO(), format="svg")
    assert any(axes.has_data() for axes in plot.axes)


@pytest.mark.parametrize("name", MOMENTS)
@pytest.mark.parametrize("release", LATER)
def test_a_result(release, name):
    old, new = unpickled(release, f"moments_{name}"), moments(name)
    assert isinstance(old, fm.Moments)
    changes = unexplained(of_moments(new), of_moments(old), release, keywords=MOMENTS[name])
    assert [change for change in changes if not change.endswith(" was None")] == []
    changes = unexplained(
        of_table(new.to_arrow()), of_table(old.to_arrow()), release, keywords=MOMENTS[name]
    )
    assert [change for change in changes if not re.search("design_effect|mean_", change)] == []
    assert {"levels", "notes", "n_filtered"} < old.to_dict().keys() <= new.to_dict().keys()
    assert pickle.loads(pickle.dumps(old)) == copy.deepcopy(old) == old
    for shown in repr(old), old.to_markdown(), old.to_latex(), old._repr_html_():
        assert f"{new[1].mu2:.4g}" in shown
    assert old.notes
    for note in old.notes:
        assert note.message in "\n".join(old.to_arrow()["notes"].to_pylist())
    assert fm.format_table({"old": old, "new": new}).count(f"{new[1].mu2:.4g}") >= 2


@pytest.mark.parametrize("release", LATER)
def test_a_level(release):
    old, new = unpickled(release, "level"), moments("checked")["firm"]
    assert isinstance(old, fm.Level)
    assert isinstance(old.check, fm.Check)
    assert (old.name, old.count, old.count_used) == (new.name, new.count, new.count_used)
    assert old.interval("mu2") == pytest.approx(new.interval("mu2"), rel=1e-10)
    assert old.tests["skewness"].p_value == pytest.approx(new.tests["skewness"].p_value, rel=1e-10)
    assert dict(old.check.leave_out) == pytest.approx(dict(new.check.leave_out), rel=1e-10)
    assert repr(old.kurtosis) in repr(old)


@pytest.mark.parametrize("release", LATER)
def test_a_note(release):
    old = unpickled(release, "note")
    assert isinstance(old, fm.Note)
    assert (old.code, old.level) == ("rows_dropped", None)
    assert "gappy" in old.message
    assert old == fm.Note(old.code, old.level, old.message)
    assert old in {pickle.loads(pickle.dumps(old))}
    assert "rows_dropped" in repr(old)


def opened(path):
    return fm.Summary.load(path) if path.suffix == ".parquet" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["summary.pickle", "summary.parquet"])
def test_a_plain_summary(release, name, tmp_path):
    old = opened(DATA / release / name)
    assert repr(old) == repr(plain_summary())
    old.merge(plain_summary(200, 400)).save(tmp_path / "total.parquet")
    total = fm.Summary.load(tmp_path / "total.parquet").estimate(se=True)
    expected = plain_summary(0, 400).estimate(se=True)
    assert unexplained(of_moments(total), of_moments(expected)) == []
    assert old.merge(plain_summary(), skip_repeated=True).n_obs == old.n_obs


@pytest.mark.parametrize("name", ["wide_summary.pickle", "wide_summary.parquet"])
@pytest.mark.parametrize("release", LATER)
def test_a_wide_summary(release, name, tmp_path):
    old, new = opened(DATA / release / name), merged_summary()
    assert repr(old) == repr(new)
    old.merge(wide_summary(200, 400)).save(tmp_path / "total.parquet")
    total = fm.Summary.load(tmp_path / "total.parquet").estimate_table(se=True)
    expected = wide_summary(0, 400).estimate_table(se=True)
    assert unexplained(of_table(total), of_table(expected)) == []
    alone = old.estimate_table()
    assert alone["sector"].to_pylist() == ["mining"] * 4 + ["farming"] * 4
    assert "kind > 0" in alone["notes"][0].as_py()
    assert old.merge(wide_summary(100, 200), skip_repeated=True).n_obs == old.n_obs
    assert "repeated_part" in old.merge(wide_summary(0, 100)).estimate_table()["notes"][0].as_py()


@pytest.mark.parametrize("release", RELEASES)
def test_a_simulation(release):
    pytest.importorskip("numpy._core.numeric", reason="NumPy 1.26.0 cannot unpickle later arrays")
    old = unpickled(release, "simulation")
    assert isinstance(old, fm.Simulation)
    assert [old.truth[name]["mu2"] for name in (*old.names, "residual")] == pytest.approx([3, 2, 1])
    rows = old.to_arrow()
    assert ("time" in rows.column_names) == (release != FIRST)
    np.testing.assert_array_equal(rows["y"], old.y)
    from_rows, from_offsets = fm.estimate(rows, "y", old.names), fm.estimate_csr(old.y, old.offsets)
    assert from_rows[0].mu2 == pytest.approx(from_offsets[0].mu2)
    assert "level_1" in repr(old)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("release", LATER)
def test_a_table(release, name):
    old, new = pq.read_table(DATA / release / f"{name}.parquet"), TABLES[name]()
    function = "estimate" if name == "tidy" else name
    found, frozen_columns = of_table(new)["columns"], of_table(old)["columns"]
    keywords = {"covariates": "x", "weights": "w"} if name == "tidy" else {}
    assert unexplained(found, frozen_columns, release, function, keywords) == []
    for moved in {path.split("/")[1] for path, _, _ in frozen.changes(found, frozen_columns)}:
        new = new.set_column(new.column_names.index(moved), moved, old[moved])
    for format in ("markdown", "latex"):
        shown = fm.format_table(old, format, notes=False)
        assert shown == fm.format_table(new.select(old.column_names), format, notes=False)
        assert len(fm.format_table(old[:2], format, notes=False)) < len(shown)
    assert "missing" in fm.format_table(old, notes="full").replace(shown, "")
    header = fm.format_table(old, "csv").splitlines()[0].replace('"', "").split(",")
    assert set(old.column_names) - {"coefficients"} <= set(header)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("release", LATER)
def test_a_table_is_drawn(release, name):
    pytest.importorskip("matplotlib")
    assert_draws(fm.plot_table(pq.read_table(DATA / release / f"{name}.parquet")))


@pytest.mark.parametrize("release", LATER)
def test_a_result_is_drawn(release):
    pytest.importorskip("matplotlib")
    assert_draws(unpickled(release, "moments_checked").plot())
    assert_draws(fm.plot_table([unpickled(release, f"moments_{name}") for name in MOMENTS]))
