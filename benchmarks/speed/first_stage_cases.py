"""The speed cases with covariates."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

import fastmoments as fm
from benchmarks.harness import Run
from benchmarks.speed.data import with_covariates
from benchmarks.speed.findings import OURS, Finding, beats, costs, holds, peak_memory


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
    rows, names = with_covariates(run.size(1_000_000), 10), [f"x{j}" for j in range(10)]
    ours = partial(fm.estimate, rows, "y", "group", covariates=names)
    numpy = partial(_normal_equations, np.asarray(rows["y"]), [np.asarray(rows[n]) for n in names])
    _check(ours(), rows, numpy())
    times = run.race({OURS: ours, "NumPy's normal equations and residuals": numpy}, rounds=3)
    yield beats("table, 20M rows, 10 covariates", times, 2)


def one_covariate(run: Run) -> Iterator[Finding]:
    """What the smallest fits add to the plain call."""
    rows = with_covariates(run.size(1_000_000), 1, year=20)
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
    rows = with_covariates(run.size(100_000), **sizes)
    ours = partial(fm.estimate, rows, "y", "group", categorical=list(sizes))
    theirs = partial(_pyfixest, rows.to_pandas(), list(sizes))
    _check(ours(), rows, theirs(), rtol=1e-5)
    times = run.race({OURS: ours, "pyfixest": theirs}, rounds=3)
    case = "2M rows, 1,820 dummies"
    yield beats(case, times, 3).in_table("peers")


def two_large_categoricals(run: Run) -> Iterator[Finding]:
    """Dummies that need iteration."""
    size, names = run.size(25_000), ["a", "b"]
    rows = with_covariates(run.size(250_000), a=size, b=size)
    calls = {
        OURS: partial(fm.estimate, rows, "y", "group", categorical=names),
        "pyfixest": partial(_pyfixest, rows.to_pandas(), names),
    }
    _check(calls[OURS](), rows, calls["pyfixest"](), rtol=1e-5)
    case = "table, 5M rows, two categoricals of 25,000 values"
    yield beats(case, run.race(calls, rounds=1), 1)
    peak, theirs = map(peak_memory, calls.values())
    yield holds(f"{case}, memory", peak, "pyfixest", theirs, 1)


CASES = (ten_covariates, one_covariate, three_categoricals, two_large_categoricals)
