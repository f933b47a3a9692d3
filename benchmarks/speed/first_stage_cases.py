"""The speed cases with covariates."""

import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fastmoments as fm
from benchmarks.harness import ROOT, Run, seconds
from benchmarks.speed.findings import OURS, Finding, beats, costs, skewed_panel


def _table(groups: int, numeric: int = 0, **sizes: int) -> pa.Table:
    """Sorted rows, 20 to a group on average, whose outcome moves with each covariate."""
    rows, rng = skewed_panel(groups, (3, 37)).to_arrow(), np.random.default_rng(0)
    y, columns = np.asarray(rows["y"]).copy(), {}
    for j in range(numeric):
        columns[f"x{j}"] = rng.normal(size=len(y))
        y += columns[f"x{j}"] / (j + 1)
    for name, size in sizes.items():
        columns[name] = rng.integers(0, size, len(y))
        y += rng.normal(size=size)[columns[name]]
    return pa.table({"group": rows["group"], "y": y, **columns})


def _check(result: fm.Moments, rows: pa.Table, residuals: Any, rtol: float = 1e-9) -> None:
    expected = fm.estimate({"y": residuals, "group": rows["group"]}, "y", "group")
    for level, other in zip(result, expected, strict=True):
        np.testing.assert_allclose([level.mu2, level.mu4], [other.mu2, other.mu4], rtol=rtol)


def _normal_equations(y: Any, columns: list[Any]) -> Any:
    """Residuals. A row for each covariate is NumPy's quickest layout for columns that lie apart."""
    design = np.stack([np.ones(len(y)), *columns])
    return y - np.linalg.solve(design @ design.T, design @ y) @ design


def ten_covariates(run: Run) -> Iterator[Finding]:
    """Our whole estimate, against NumPy's fit and residuals alone."""
    rows, names = _table(run.size(1_000_000), 10), [f"x{j}" for j in range(10)]
    ours = partial(fm.estimate, rows, "y", "group", covariates=names)
    numpy = partial(_normal_equations, np.asarray(rows["y"]), [np.asarray(rows[n]) for n in names])
    _check(ours(), rows, numpy())
    times = run.race({OURS: ours, "NumPy's normal equations and residuals": numpy}, rounds=3)
    yield beats("table, 20M rows, 10 covariates", times, 2)._replace(times={})


def one_covariate(run: Run) -> Iterator[Finding]:
    """What the smallest fits add to the plain call."""
    rows = _table(run.size(1_000_000), 1, year=20)
    plain = partial(fm.estimate, rows, "y", "group")
    y, x, year = (np.asarray(rows[name]) for name in ("y", "x0", "year"))
    year_means = np.bincount(year, y) / np.bincount(year)
    for case, ours, residuals in [
        ("one covariate", partial(plain, covariates="x0"), _normal_equations(y, [x])),
        ("20 year dummies", partial(plain, categorical="year"), y - year_means[year]),
    ]:
        _check(ours(), rows, residuals)
        times = run.race({OURS: ours, "the plain call": plain}, rounds=7)
        yield costs(f"sorted table, 20M rows, {case}", times, "the plain call", 6)


def _pyfixest(frame: Any, names: list[str]) -> Any:
    """Residuals, with pyfixest's own tolerance, and without its copies of the data."""
    import pyfixest

    with warnings.catch_warnings(action="ignore"):
        formula = f"y ~ 1 | {' + '.join(names)}"
        return pyfixest.feols(
            formula, frame, fixef_rm="none", copy_data=False, store_data=False
        ).resid()


def three_categoricals(run: Run) -> Iterator[Finding]:
    """Dummies that the direct solver takes."""
    sizes = {"year": 20, "industry": 30 if run.tiny else 300, "county": 50 if run.tiny else 1500}
    rows = _table(run.size(100_000), **sizes)
    ours = partial(fm.estimate, rows, "y", "group", categorical=list(sizes))
    theirs = partial(_pyfixest, rows.to_pandas(), list(sizes))
    _check(ours(), rows, theirs(), rtol=1e-5)
    times = run.race({OURS: ours, "pyfixest": theirs}, rounds=3)
    case = "table, 2M rows, dummies for 20, 300 and 1,500 values"
    yield beats(case, times, 3)._replace(times={})


def _status(field: str) -> int:
    """Bytes, from Linux's account of this process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def time_and_memory(entrant: str, path: str) -> None:
    """Print one fit's seconds, the most memory that it added, and its residuals' variance."""
    frame, names = pq.read_table(path).to_pandas(), ["a", "b"]
    found = []

    def fit(rows: Any) -> None:
        if entrant == OURS:
            result = fm.estimate(rows, "y", "group", categorical=names)
            assert result.explained is not None
            found.append((1 - result.explained) * rows["y"].var(ddof=0))
        else:
            found.append(_pyfixest(rows, names).var())

    fit(frame[:20_000].copy())  # Imports and compiles.
    pa.default_memory_pool().release_unused()
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts anew.
    before, took = _status("VmRSS"), seconds(partial(fit, frame))
    print(took, _status("VmHWM") - before, found[-1])


def two_large_categoricals(run: Run) -> Iterator[Finding]:
    """Dummies that need iteration. Each entrant runs once, in a process of its own."""
    size, path = run.size(100_000), run.scratch / "two_categoricals.parquet"
    pq.write_table(_table(run.size(1_000_000), a=size, b=size), path, compression="none")
    times, peaks, variances = {}, {}, {}
    for entrant in OURS, "pyfixest":
        script = f"import {__name__} as c; c.time_and_memory({entrant!r}, {str(path)!r})"
        line = [sys.executable, "-W", "ignore", "-c", script]
        shown = subprocess.check_output(line, cwd=ROOT, text=True)
        times[entrant], peaks[entrant], variances[entrant] = map(float, shown.split())
    np.testing.assert_allclose(variances[OURS], variances["pyfixest"], rtol=1e-8)
    case = "table, 20M rows, two categoricals of 100,000 values"
    yield beats(case, times, 1)._replace(times={})
    ours, theirs = (f"{peak / 1e6:,.0f} MB" for peak in peaks.values())
    ratio = peaks[OURS] / max(peaks["pyfixest"], 1.0)
    yield Finding(f"{case}, memory beyond the input", ours, f"pyfixest: {theirs}", ratio, True, 1)


CASES = (ten_covariates, one_covariate, three_categoricals, two_large_categoricals)
