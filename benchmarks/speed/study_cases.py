"""Speed and memory of a whole study of a panel: 2M persons by 10 years, with 7% absent.

Each call's answers are checked against another way to them before it is timed.
"""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.testing import assert_allclose

import fastmoments as fm
from benchmarks.harness import Call, Run, duration
from benchmarks.speed.data import STUDY, panel
from benchmarks.speed.findings import OURS, PLAIN, Finding, beats, costs

PERSONS = 2_000_000
ROUNDS = 5
MAX_LAG = 5


def _variances(result: fm.Moments) -> list[float]:
    return [level.mu2 for level in result]


def _beside(run: Run, plain: Call, cases: dict[str, tuple[Call, float]]) -> Iterator[Finding]:
    """Race some calls, each of which has a target, against a plain one."""
    times = run.race({PLAIN: plain, **{name: call for name, (call, _) in cases.items()}}, ROUNDS)
    for name, (_, target) in cases.items():
        yield costs(name, times | {OURS: times[name]}, PLAIN, target)


def _check_errors(result: fm.Moments, rows: pa.Table) -> None:
    """The residual variance is a ratio of sums over persons, whose jackknife is a closed form."""
    by_person = pl.DataFrame(rows).group_by("person").agg(pl.len() - 1, pl.col("y").var())
    freedom, variance = by_person.drop_nulls().select("len", "y").to_numpy().T
    squares = freedom * variance
    replicates = (squares.sum() - squares) / (freedom.sum() - freedom)
    assert_allclose(result["residual"].mu2, squares.sum() / freedom.sum(), rtol=1e-9)
    se = (result["residual"].se or {})["mu2"]
    assert_allclose(se, replicates.std() * (len(replicates) - 1) ** 0.5, rtol=1e-4)


def errors_and_filters(run: Run) -> Iterator[Finding]:
    """Standard errors from a table and from CSR, and a filter."""
    rows = panel(run.size(PERSONS))
    plain = partial(fm.estimate, rows, "y", "person")
    filtered = partial(plain, where="age >= 25")
    kept = fm.estimate(rows.filter(rows["age"].to_numpy() >= 25), "y", "person")
    assert_allclose(_variances(filtered()), _variances(kept), rtol=1e-9)
    _check_errors(plain(se=True), rows)
    cases: dict[str, tuple[Call, float]] = {
        "panel, `se=True`": (partial(plain, se=True), 5),
        'panel, `where="age >= 25"`': (filtered, 2),
    }
    yield from _beside(run, plain, cases)

    offsets = np.flatnonzero(np.diff(rows["person"].to_numpy(), prepend=-1, append=-1))
    csr = partial(fm.estimate_csr, rows["y"].to_numpy(), offsets)
    cases = {
        "panel as CSR, `se=True`": (partial(csr, se=True), 15),
        "panel as CSR, `se=True`, `order=2`": (partial(csr, se=True, order=2), 6),
    }
    for call, _ in cases.values():
        _check_errors(call(), rows)
    yield from _beside(run, csr, cases)


def through_time(run: Run) -> Iterator[Finding]:
    """The serial check and its remedies. The residuals are independent, so all agree."""
    rows = panel(persons := run.size(PERSONS))
    plain = partial(fm.estimate, rows, "y", "person")
    timed = partial(plain, time="year")
    spaced, shocks = partial(timed, serial_lags=1), partial(fm.shocks, rows, "y", "person", "year")
    assert_allclose(_variances(timed()), _variances(plain()), rtol=1e-9)
    assert "serial_correlation" not in [note.code for note in timed().notes]
    assert_allclose(_variances(spaced()), [1, 1], atol=15 / persons**0.5)
    assert_allclose(_variances(shocks()), [0, 1], atol=15 / persons**0.5)
    cases: dict[str, tuple[Call, float]] = {
        "panel, `time=`": (timed, 4),
        "panel, `serial_lags=1`": (spaced, 10),
        "panel, `shocks`": (shocks, 6),
    }
    yield from _beside(run, plain, cases)

    plain = partial(fm.estimate, panel(persons, by_wave=True), "y", "person")
    timed = partial(plain, time="year")
    assert_allclose(_variances(timed()), _variances(plain()), rtol=1e-9)
    yield from _beside(run, plain, {"panel stored wave by wave, `time=`": (timed, 5)})


def _lags_by_shift(frame: pl.DataFrame) -> pl.DataFrame:
    """Pairs that are h rows and h years apart. It misses those that have a gap between them."""
    queries = []
    for lag in range(1, MAX_LAG + 1):
        person, year, y = pl.col("person"), pl.col("year"), pl.col("y")
        paired = (person == person.shift(lag)) & (year - year.shift(lag) == lag)
        change = y - pl.col("earlier")
        pairs = frame.lazy().with_columns(earlier=y.shift(lag)).filter(paired)
        queries.append(
            pairs.select(
                covariance=pl.cov("y", "earlier"),
                change_mu2=change.var(ddof=0),
                change_skewness=change.skew(),
                change_kurtosis=change.kurtosis(fisher=False),
            )
        )
    return pl.concat(pl.collect_all(queries))


def lags_to_five(run: Run) -> Iterator[Finding]:
    """Against polars. With gaps, the two have the same pairs only at the first lag."""
    rows = panel(run.size(PERSONS)).select(["person", "year", "y"])
    ours = partial(fm.lags, rows, "y", "person", "year", max_lag=MAX_LAG)
    peer = partial(_lags_by_shift, pl.DataFrame(rows))
    found, theirs = ours(se=True), peer()[:1]
    for name in theirs.columns:
        assert_allclose(found[name][: len(theirs)], theirs[name], rtol=1e-7, atol=1e-9)
    times = run.race({OURS: ours, "polars": peer, "se": partial(ours, se=True)}, ROUNDS - 1)
    case = f"panel, `lags` to {MAX_LAG}"
    yield beats(case, {name: times[name] for name in (OURS, "polars")}, 2)
    yield costs(f"{case}, `se=True`", {OURS: times["se"], "without": times[OURS]}, "without", 4)


def _check_study(found: pa.Table, rows: pa.Table) -> None:
    """The first cohort against NumPy's residuals."""
    rows = rows.filter(rows["cohort"].to_numpy() == 0)
    age, year, y = (rows[name].to_numpy() for name in ("age", "year", "y"))
    x = np.column_stack([age - 40, (age - 40) ** 2, year[:, None] == np.unique(year)]).astype(float)
    residuals = y - x @ np.linalg.solve(x.T @ x, x.T @ y)
    wanted = fm.estimate({"y": residuals, "person": rows["person"]}, "y", "person")
    assert_allclose(found["mu2"][:2], _variances(wanted), rtol=1e-7)


def _check_within(found: fm.Moments, rows: pa.Table) -> None:
    """With the years' effects out, the residual variance is that of the two-way model."""
    frame = pl.DataFrame(rows).select("person", "year", "y")
    for _ in range(5):
        for factor in "year", "person":
            frame = frame.with_columns(pl.col("y") - pl.col("y").mean().over(factor))
    variance = frame["y"].dot(frame["y"]) / (len(frame) - frame["person"].n_unique())  # type: ignore[operator]
    assert_allclose(found["residual"].mu2, variance, rtol=1e-7)


def whole_study(run: Run) -> Iterator[Finding]:
    """All that a paper asks for at once, and a within fit."""
    rows = panel(run.size(PERSONS))
    plain = partial(fm.estimate, rows, "y", "person")
    study = partial(fm.estimate_table, rows, "y", "person", **STUDY)
    within = partial(plain, categorical="year", fit="within")
    _check_study(study(), rows)
    _check_within(within(), rows)
    for finding in _beside(run, plain, {"a study": (study, 14)}):
        yield finding.in_table("targets")
    yield from _beside(run, plain, {"panel, a within fit with year dummies": (within, 15)})


def noted_by_groups(run: Run) -> Iterator[Finding]:
    """By-groups of 50 persons who have no effects, so that most get a note."""
    person = panel(run.size(PERSONS // 2))["person"].to_numpy()
    y = np.random.default_rng(0).exponential(size=len(person))
    rows = pa.table({"place": person // 50, "person": person, "y": y})
    split = partial(fm.estimate_table, rows, "y", "person", by="place")
    alone = fm.estimate(rows.filter(person // 50 == 1), "y", "person")
    assert_allclose(split()["mu2"][2:4], _variances(alone), rtol=1e-9)
    case = "20,000 by-groups without group effects, 10M rows"
    yield from _beside(run, partial(fm.estimate, rows, "y", "person"), {case: (split, 5)})


_PEAK = """
import sys, time, warnings, fastmoments as fm
warnings.simplefilter("ignore")
start = time.perf_counter()
result = fm.estimate(sys.argv[1], "y", "person", time="year", se=True)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(int(peak.split()[1]) * 1024, time.perf_counter() - start, *(level.mu2 for level in result))
"""


def _peak(path: Path, persons: int) -> tuple[float, float]:
    """The peak memory of a process that estimates with `time` and `se`, and the call's time."""
    printed = subprocess.check_output([sys.executable, "-c", _PEAK, path], text=True)
    peak, seconds, *variances = map(float, printed.split())
    assert_allclose(variances, [1, 1], atol=15 / persons**0.5)
    path.unlink()
    return peak, seconds


def _written(path: Path, tables: Iterator[pa.Table]) -> int:
    """Write the columns that are needed, and count the rows."""
    schema, rows = pa.schema({"person": pa.int64(), "year": pa.int64(), "y": pa.float64()}), 0
    with pq.ParquetWriter(path, schema, use_dictionary=["year"]) as writer:
        for table in tables:
            writer.write_table(table.select(schema.names))
            rows += len(table)
    return rows


def memory_with_time(run: Run) -> Iterator[Finding]:
    """The whole process's peak memory, where Linux tells it."""
    if sys.platform != "linux":
        return
    persons, path = run.size(PERSONS), run.scratch / "panel.parquet"
    _written(path, iter([panel(1000)]))
    floor, _ = _peak(path, 1000)
    rows = _written(path, iter([panel(2 * persons, by_wave=True)]))
    per_row = (_peak(path, 2 * persons)[0] - floor) / rows
    case = "40M rows wave by wave from Parquet, `time`, `se`, peak memory above a small file's"
    yield Finding(case, f"{per_row:.0f} bytes a row", "in Arrow: 24", per_row / 24, True, 40 / 24)

    rows = _written(path, (panel(persons, first=i * persons) for i in range(5)))
    peak, seconds = _peak(path, 5 * persons)
    shown = f"{peak / 1e9:.2f} GB, in {duration(seconds)}", f"in Arrow: {24 * rows / 1e9:.1f} GB"
    case = "100M sorted rows from Parquet, `time`, `se`, peak memory"
    yield Finding(case, *shown, peak / (24 * rows), True, 1.5e9 / (24 * rows))


CASES = (
    whole_study,
    errors_and_filters,
    through_time,
    lags_to_five,
    noted_by_groups,
    memory_with_time,
)
