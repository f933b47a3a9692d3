"""Time this checkout beside another, such as the last release, on the calls that both can make.

Each runs in a process of its own. Their answers must agree. Then they take turns, and each
one's best time counts. A call that seems slower here gets more turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import count
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import fastmoments as fm
from benchmarks.speed import data

Call = Callable[[], Any]
ROOT = Path(__file__).resolve().parents[2]
TURN = 0.1  # A turn lasts at least this many seconds.
PATIENCE, MORE_PATIENCE = 1.0, 3.0  # Seconds for each call's rounds, of which it has two or more.
SLOWER = 1.1
_SHRINK = int(os.environ.get("FASTMOMENTS_SHRINK", 1))  # A worker divides its sizes by this.
_SCRATCH = tempfile.TemporaryDirectory()
_PATHS = (f"{_SCRATCH.name}/{number}" for number in count())


def _size(full: int) -> int:
    return max(full // _SHRINK, min(full, 200))


@lru_cache(1)
def _nested(groups: int, *sizes: Any) -> fm.Simulation:
    return data.skewed_panel(_size(groups), *sizes)


def _csr(*sizes: Any, **keywords: Any) -> Call:
    panel = _nested(*sizes)
    return partial(fm.estimate_csr, panel.y, panel.offsets, **keywords)


def _with_gaps() -> Call:
    panel = _nested(2_500_000, (3, 37))
    y = np.where(np.random.default_rng(0).random(len(panel.y)) < 0.2, np.nan, panel.y)
    return partial(fm.estimate_csr, y, panel.offsets)


def _table(rows: Any, levels: Any = "group", **keywords: Any) -> Call:
    return partial(
        fm.estimate_table if "by" in keywords else fm.estimate, rows, "y", levels, **keywords
    )


@lru_cache(1)
def _sorted() -> pa.Table:
    return data.with_cohorts(data.skewed_panel(_size(1_000_000), (3, 37)).to_arrow(), 20)


@lru_cache(1)
def _shuffled() -> pa.Table:
    return data.shuffled(_sorted())


def _named(rows: pa.Table, ids: Callable[[int], Any]) -> Call:
    return _table(rows.set_column(0, "group", pa.array(ids(_size(1_000_000))).take(rows["group"])))


def _wide_ids(groups: int) -> Any:
    return np.random.default_rng(0).integers(-(2**63), 2**63, groups)


def _few_groups() -> Call:
    rows = _shuffled()
    return _table(rows.set_column(0, "group", [rows["group"].to_numpy() % 1000]))


def _file(write: Callable[[pa.Table, str], None], suffix: str, share: int = 1) -> Call:
    rows = _sorted().select(["group", "y"])
    write(rows[: len(rows) // share], path := next(_PATHS) + suffix)
    return _table(path)


def _stata(rows: pa.Table, path: str) -> None:
    rows.to_pandas().to_stata(path, write_index=False, version=118)


def _fitted(groups: int, numeric: int = 0, **sizes: int) -> Call:
    rows = data.with_covariates(_size(groups), numeric, **{k: _size(n) for k, n in sizes.items()})
    return _table(rows, covariates=[f"x{j}" for j in range(numeric)], categorical=list(sizes))


@lru_cache(1)
def _panel(by_wave: bool) -> pa.Table:
    return data.panel(_size(2_000_000), by_wave=by_wave)


def _on_panel(function: str, *arguments: Any, by_wave: bool = False, **keywords: Any) -> Call:
    return partial(getattr(fm, function), _panel(by_wave), "y", "person", *arguments, **keywords)


def _on_few(function: str, *arguments: Any, **keywords: Any) -> Call:
    return partial(getattr(fm, function), data.full_panel(_size(100_000)), *arguments, **keywords)


def _compared() -> Call:
    rows = data.panel(_size(100_000))
    rows = rows.append_column("half", [rows["year"].to_numpy() % 2])
    return _table(rows, "person", by="half", compare="half")


def _command(cold: bool) -> Call:
    line = [sys.executable, "-m", "fastmoments", "estimate", str(fm.datasets.path("wages"))]
    line += ["--y", "lwage", "--levels", "nr"]

    def run() -> None:
        # Python's bytecode is kept, as it is for an installed package.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": _SCRATCH.name}
        env |= {"NUMBA_CACHE_DIR": next(_PATHS)} if cold else {}
        subprocess.run(line, env=env, cwd=_SCRATCH.name, check=True, stdout=subprocess.DEVNULL)

    return run


_MEDIUM = 2_500_000, (3, 37)
CALLS: dict[str, Callable[[], Call]] = {
    "CSR, sizes around 200": partial(_csr, 250_000, data.lognormal_sizes),
    "CSR, sizes 3 to 7": partial(_csr, 10_000_000, (3, 7)),
    "CSR, sizes 3 to 37": partial(_csr, *_MEDIUM),
    "CSR, leave-out": partial(_csr, *_MEDIUM, estimator="leave-out"),
    "CSR, precision": partial(_csr, *_MEDIUM, weighting="precision"),
    "CSR, weights": lambda: _csr(*_MEDIUM, weights=1.0 + np.arange(_size(2_500_000)) % 5),
    "CSR, `se`": partial(_csr, *_MEDIUM, se=True),
    "CSR, 20% NaN": _with_gaps,
    **{
        f"CSR, three levels, `{name}`": partial(_csr, 125_000, (3, 37), (3, 37), weighting=name)
        for name in ("group", "observation", "anova")
    },
    "small call, `estimate_csr`": partial(_csr, 20, 5),
    "small call, `se`": partial(_csr, 20, 5, se=True),
    "small call, `estimate`": lambda: _table({"y": _nested(20, 5).y, "group": np.arange(100) // 5}),
    "small call, 100,000 rows": lambda: _table(_nested(5000, (3, 37)).to_arrow()),
    "table, sorted": lambda: _table(_sorted()),
    "table, 50,000 by-groups": lambda: _table(_sorted(), by="cohort"),
    "table, 50,000 by-groups, `se`": lambda: _table(_sorted(), by="cohort", se=True),
    "table, UUIDs in runs": lambda: _named(_sorted(), data.uuids),
    "table, `effects`": lambda: partial(fm.effects, _sorted(), "y", "group"),
    "shuffled, dense ids": lambda: _table(_shuffled()),
    "shuffled, 1,000 groups": _few_groups,
    "shuffled, two id columns": lambda: _table(_shuffled(), ["cohort", "group"]),
    "shuffled, 64-bit ids": lambda: _named(_shuffled(), _wide_ids),
    "shuffled, string ids": lambda: _named(_shuffled(), lambda n: [f"p-{i:012}" for i in range(n)]),
    "file, Parquet": partial(_file, pq.write_table, ".parquet"),
    "file, CSV": partial(_file, csv.write_csv, ".csv", 4),
    "file, Stata": partial(_file, _stata, ".dta", 4),
    "fit, one covariate": partial(_fitted, 500_000, 1),
    "fit, 10 covariates": partial(_fitted, 250_000, 10),
    "fit, 20 dummies": partial(_fitted, 500_000, year=20),
    "fit, 1,820 dummies": partial(_fitted, 100_000, year=20, industry=300, county=1500),
    "fit, 20,000 dummies": partial(_fitted, 100_000, a=10_000, b=10_000),
    "panel, a study": partial(_on_panel, "estimate_table", **data.STUDY),
    "panel, a within fit": partial(_on_panel, "estimate", categorical="year", fit="within"),
    "panel, `se`": partial(_on_panel, "estimate", se=True),
    "panel, `where`": partial(_on_panel, "estimate", where="age >= 25"),
    "panel, `time`": partial(_on_panel, "estimate", time="year"),
    "panel, `serial_lags`": partial(_on_panel, "estimate", time="year", serial_lags=1),
    "panel, `shocks`": partial(_on_panel, "shocks", "year"),
    "panel, `lags`": partial(_on_panel, "lags", "year", max_lag=5),
    "panel, `lags`, `se`": partial(_on_panel, "lags", "year", max_lag=5, se=True),
    "wave by wave": partial(_on_panel, "estimate", by_wave=True),
    "wave by wave, `time`": partial(_on_panel, "estimate", by_wave=True, time="year"),
    "`compare`": _compared,
    "`correlations`": partial(_on_few, "correlations", data.OUTCOMES, "person"),
    "`crossed`": partial(_on_few, "crossed", "y", ["person", "firm"]),
    "command, warm": partial(_command, cold=False),
    "command, cold": partial(_command, cold=True),
}


def _answer(result: Any) -> list[float]:
    """The first few estimates of a result. The command gives none."""
    if result is None:
        return []
    table = result if isinstance(result, pa.Table) else result.to_arrow()
    column = next(name for name in ("mu2", "covariance", "effect") if name in table.column_names)
    return table[column][:4].to_pylist()


def _serve() -> None:
    """Answer a new name with its call's estimates, and a repeated one with a turn's time."""
    warnings.simplefilter("ignore", fm.MomentsWarning)
    current, call = "", None
    for name in map(str.strip, sys.stdin):
        if name != current:
            call = None  # Let the old data go first.
            current, call = name, CALLS[name]()
            print(json.dumps([] if name.endswith("cold") else _answer(call())), flush=True)
            continue
        assert call is not None
        turn = [timeit(call, number=1)]
        while sum(turn) < TURN:
            turn.append(timeit(call, number=1))
        print(min(turn), flush=True)


def side_by_side(
    other: Path, names: Sequence[str], shrink: int = 1
) -> Iterator[tuple[str, float, float]]:
    """Each call's name, its time here, and its time in the other checkout."""

    def started(checkout: Path) -> subprocess.Popen[str]:
        paths = os.pathsep.join(map(str, (checkout.resolve(), ROOT)))
        # A checkout has benchmarks of its own, so this one's are imported before it comes first.
        script = (
            f"import sys; sys.path.insert(0, {str(ROOT)!r}); import benchmarks.speed; "
            "sys.path.pop(0); from benchmarks.speed.regressions import _serve; _serve()"
        )
        env = os.environ | {"PYTHONPATH": paths, "FASTMOMENTS_SHRINK": str(shrink)}
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-P", "-c", script], env=env, **pipes)

    def ask(workers: Sequence[Any], name: str) -> list[Any]:
        for worker in workers:
            print(name, file=worker.stdin, flush=True)
        return [json.loads(worker.stdout.readline()) for worker in workers]

    with started(ROOT) as this, started(other) as that:
        for name in names:
            np.testing.assert_allclose(*ask([this, that], name), rtol=1e-6, atol=1e-9, err_msg=name)
            best, start = np.full(2, np.inf), time.perf_counter()
            for rounds in count(1):
                best = np.minimum(best, ask([this], name) + ask([that], name))
                patience = MORE_PATIENCE if best[0] > SLOWER * best[1] else PATIENCE
                if rounds > 1 and time.perf_counter() - start > patience / shrink:
                    break
            yield name, *best


def main() -> None:
    """Print a row for each call."""
    # The harness uses this checkout's private modules, so the workers must not import it.
    from benchmarks.harness import duration, table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder that holds the other's package")
    parser.add_argument("parts", nargs="*", help="time only the calls with one in their name")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    given = parser.parse_intermixed_args()
    names = [name for name in CALLS if any(part in name for part in given.parts or [""])]
    print(table(["call", "this", "the other", "ratio"], []))
    for name, ours, theirs in side_by_side(given.other, names, given.shrink):
        ratio = f"{ours / theirs:.2f}{', SLOWER' if ours > SLOWER * theirs else ''}"
        print(f"| {name} | {duration(ours)} | {duration(theirs)} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
