"""Every analysis, with and without `se`: its time, its peak memory, and how they grow.

A new analysis is found and timed with no edit here. `SPECIAL` has what a call needs beyond one
outcome and its groups, and `EXPECTED` has the answers that the simulated panel must give.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.testing import assert_allclose

import fastmoments as fm
from benchmarks.harness import THREADS, Call, Run
from benchmarks.speed.data import OUTCOMES, YEARS, crossed_rows, full_panel, staggered
from benchmarks.speed.findings import OURS, PLAIN, Finding, costs, holds, peak_memory
from fastmoments._analyses import all_analyses
from fastmoments._pipeline.analysis import Analysis
from fastmoments._pipeline.run import analyse

PERSONS = 1_000_000
MOST_GROWTH = 12
SPECIAL: dict[str, dict[str, Any]] = {
    "correlations": {"y": OUTCOMES},
    "crossed": {"factors": ["person", "firm"]},
}
# A column of each tidy table, and the true values of its first rows.
EXPECTED = {
    "estimate": ("mu2", [1, 1]),
    "correlations": ("covariance", [1, 1]),
    "crossed": ("mu2", [1, 0]),
    "lags": ("covariance", [1, 1, 1]),
    "shocks": ("mu2", [0, 1]),
}


def call_of(analysis: Analysis, rows: pa.Table, **more: Any) -> Callable[..., Any]:
    """A call on a `full_panel`, with those of `more` that the analysis takes."""
    keywords = {"y": "y", "levels": "person", **SPECIAL.get(analysis.name, {}), **more}
    keywords |= {"time": "year"} if analysis.view == "series" else {}
    taken = {name: value for name, value in keywords.items() if name in analysis.keywords}
    return partial(analyse, analysis, rows, **taken)


def _check(analysis: Analysis, rows: pa.Table, persons: int) -> None:
    """The truth is recovered, and `se` adds errors but moves no estimate."""
    plain, with_se = (call_of(analysis, rows, se=se)().to_arrow() for se in (False, True))
    if analysis.name in EXPECTED:
        column, truth = EXPECTED[analysis.name]
        assert_allclose(plain[column][: len(truth)], truth, atol=20 / persons**0.5)
        assert with_se[f"{column}_se"][0].as_py() > 0
    if analysis.view == "units":  # Each unit's mean, by NumPy.
        person, y = rows["person"].to_numpy(), rows["y"].to_numpy()
        assert_allclose(plain["mean"], np.bincount(person, y) / np.bincount(person), rtol=1e-9)
    numbers = [field.name for field in plain.schema if field.type == pa.float64()]
    estimates = [name for name in numbers if not name.endswith("_se")]
    assert np.isfinite(plain[estimates[0]].to_numpy()).any()
    for name in estimates:
        assert_allclose(with_se[name], plain[name], rtol=1e-7, atol=1e-9, err_msg=name)


def every_analysis(run: Run) -> Iterator[Finding]:
    """On 1M persons by 10 years, beside the plain call."""
    rows = full_panel(persons := run.size(PERSONS))
    plain, size = partial(fm.estimate, rows, "y", "person"), 16 * len(rows)
    for name, analysis in all_analyses().items():
        _check(analysis, rows, persons)
        calls = {"without `se`": call_of(analysis, rows)}
        if "se" in analysis.keywords:
            calls["with `se`"] = call_of(analysis, rows, se=True)
        times = run.race({PLAIN: plain, **calls}, rounds=7)
        peaks = {}
        for column, call in calls.items():
            case, cell = f"`{name}` {column}", (f"`{name}`", column)
            peaks[column] = peak_memory(call)
            yield costs(case, times | {OURS: times[column]}, PLAIN, None).in_table("analyses", cell)
            memory = holds(f"{case}, memory", peaks[column], "ids and outcome", size, None)
            yield memory.in_table("analyses", cell)
        if name in _TARGETS:
            times[OURS] = times["with `se`"]
            for finding in _TARGETS[name](run, rows, times, peaks["with `se`"]):
                yield finding.in_table("targets")


def _shocks(run: Run, rows: pa.Table, times: dict[str, float], _: float) -> Iterator[Finding]:
    yield costs("`shocks`, `se`", times, PLAIN, 15)
    each = partial(fm.shocks, rows, "y", "person", "year", se=True, each_time=True)
    found = each().to_arrow().filter(pa.compute.field("level") == "transitory")
    assert_allclose(np.nanmedian(found["mu2"]), 1, atol=60 / len(rows) ** 0.5)
    calls = {OURS: each, PLAIN: partial(fm.estimate, rows, "y", "person")}
    yield costs("`shocks`, `se`, `each_time`", run.race(calls, rounds=7), PLAIN, 20)


def _correlations(run: Run, rows: pa.Table, _: Any, peak: float) -> Iterator[Finding]:
    case, other = "`correlations`, `se`", "the variances with `se`"
    calls = {
        OURS: partial(fm.correlations, rows, OUTCOMES, "person", se=True),
        other: partial(fm.estimate_table, rows, OUTCOMES, "person", order=2, se=True),
    }
    yield costs(case, run.race(calls, rounds=5), other, 3)
    yield holds(f"{case}, memory", peak, "the target", 0.5e9, 1)


def _crossed(run: Run, rows: pa.Table, _: Any, peak: float) -> Iterator[Finding]:
    per_row = peak / len(rows)
    shown = f"{per_row:.0f} B a row", "the target: 100 B"
    yield Finding("`crossed`, `se`, memory", *shown, per_row / 100, True, 1)


_TARGETS = {"shocks": _shocks, "correlations": _correlations, "crossed": _crossed}


def crossed_beside_duckdb(run: Run) -> Iterator[Finding]:
    """DuckDB gives only the cells' counts and means, as an Arrow table."""
    import duckdb

    rows, connection = (
        crossed_rows(run.size(10_000_000)),
        duckdb.connect(config={"threads": THREADS}),
    )
    connection.register("rows", rows)
    query, peer = "select a, b, count(*), avg(y) from rows group by a, b", "DuckDB's `GROUP BY`"
    ours = partial(fm.crossed, rows, "y", ["a", "b"])
    result = ours()
    variances = [result[level].mu2 for level in ("a", "b", "residual")]
    assert_allclose(variances, 1, atol=150 / len(rows) ** 0.5)
    calls = {
        peer: lambda: connection.sql(query).to_arrow_table(),
        "`crossed`, 10M shuffled rows": ours,
        "the same, `se`": partial(ours, se=True),
    }
    times = run.race(calls, rounds=3)
    for case, target in zip(list(calls)[1:], (0.8, 2), strict=True):
        yield costs(case, times | {OURS: times[case]}, peer, target).in_table("targets")


def _more_rows(run: Run, times: int) -> tuple[pa.Table, dict[str, Any]]:
    """Each person has more years. The number of lags stays."""
    return full_panel(run.size(25_000), YEARS * times), {"max_lag": 5}


def _more_groups(run: Run, times: int) -> tuple[pa.Table, dict[str, Any]]:
    return full_panel(run.size(25_000) * times), {}


def _more_waves(run: Run, times: int) -> tuple[pa.Table, dict[str, Any]]:
    """Ten weighted persons enter in each wave, and stay for ten."""
    rows = full_panel(run.size(2500) * times)
    return staggered(rows, rows["person"].to_numpy() // 10), {"weights": "weight", "max_lag": 5}


def _more_by_groups(run: Run, times: int) -> tuple[pa.Table, dict[str, Any]]:
    """Each by-group has 20 persons, and waves of its own."""
    rows = full_panel(run.size(2000) * times)
    place = rows["person"].to_numpy() // 20
    firms = place * 5 + rows["firm"].to_numpy() % 5
    rows = rows.drop_columns("firm").append_column("firm", [firms]).append_column("place", [place])
    return staggered(rows, place * YEARS), {"by": "place"}


GROWING = {
    "rows": _more_rows,
    "groups": _more_groups,
    "waves": _more_waves,
    "by-groups": _more_by_groups,
}


def growth(run: Run) -> Iterator[Finding]:
    """With `se`, on ten times as much of each kind."""
    for kind, make in GROWING.items():
        data, small = [make(run, 10), make(run, 1)], "a tenth"
        for name, analysis in all_analyses().items():
            calls: list[Call] = [call_of(analysis, rows, se=True, **more) for rows, more in data]
            if name in EXPECTED:
                found = calls[0]().to_arrow()[EXPECTED[name][0]].to_numpy()
                assert np.isfinite(found).mean() > 0.5
            times = run.race({OURS: calls[0], small: calls[1]}, rounds=2)
            peak, small_peak = map(peak_memory, calls)
            case, cell = f"`{name}`, ten times the {kind}", (f"`{name}`", kind)
            yield costs(case, times, small, MOST_GROWTH).in_table("growth", cell)
            memory = holds(f"{case}, memory", peak, small, small_peak, MOST_GROWTH)
            yield memory.in_table("growth", cell)


def many_outcomes(run: Run) -> Iterator[Finding]:
    """`correlations` has a result for each pair, so ten times the outcomes give 100 times those."""
    count, rng = 20 if run.tiny else 200 // run.shrink, np.random.default_rng(0)
    person = np.arange(2500) // 10
    values = rng.normal(size=(count, 2500)) + rng.normal(size=2500)
    rows = pa.table({"person": person, **{f"y{i}": y for i, y in enumerate(values)}})
    call = partial(fm.correlations, rows, rows.column_names[1:], "person", se=True)
    results = []
    peak = peak_memory(lambda: results.append(call()))
    assert_allclose(np.mean(results[0].to_arrow()["correlation"][1::2]), 0.5, atol=0.05)
    yield holds("`correlations` of 200 outcomes, `se`", peak, "the target", 2.5e9, 1)


CASES = (every_analysis, crossed_beside_duckdb, growth, many_outcomes)
