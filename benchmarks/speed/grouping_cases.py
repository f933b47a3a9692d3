"""Speed cases one step away from clean, sorted rows with integer ids."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

import fastmoments as fm
from benchmarks.harness import Run
from benchmarks.speed import peers
from benchmarks.speed.findings import (
    MANY_ROUNDS,
    OURS,
    Finding,
    beats,
    costs,
    entrants,
    skewed_panel,
)


def _against_peers(run: Run, case: str, rows: pa.Table, target: float) -> Finding:
    libraries = {
        "polars": peers.polars_peers(rows, is_sorted=False),
        "DuckDB": peers.duckdb_peers(rows),
    }
    levels = [name for name in rows.column_names if name != "y"]
    calls = entrants(partial(fm.estimate, rows, "y", levels), libraries)
    return beats(case, run.race(calls, rounds=3), target)._replace(times={})


def _shuffled(rows: pa.Table) -> pa.Table:
    return rows.take(np.random.default_rng(0).permutation(len(rows)))


def _uuids(count: int) -> pa.Array:
    """Random ids such as 3f2b8c1e-9a47-d0e5-b6c2-71f08e4a5d93."""
    digits = np.frombuffer(b"0123456789abcdef", np.uint8)
    text: Any = digits[np.random.default_rng(0).integers(0, 16, (count, 36))]
    text[:, [8, 13, 18, 23]] = ord("-")
    return pa.array(text.view("S36").ravel()).cast(pa.large_string())


def missing_outcomes(run: Run) -> Iterator[Finding]:
    """Offsets, with one value in five missing."""
    panel = skewed_panel(run.size(2_500_000), (3, 37))
    kept = np.random.default_rng(0).random(len(panel.y)) >= 0.2
    ours = partial(fm.estimate_csr, np.where(kept, panel.y, np.nan), panel.offsets)
    offsets = np.unique(np.append(0, kept.cumsum())[panel.offsets[0]])
    peers.check(peers.scalar_loop(panel.y[kept], offsets), ours())
    calls = {OURS: ours, "no NaN": partial(fm.estimate_csr, panel.y, panel.offsets)}
    times = run.race(calls, MANY_ROUNDS // 3)
    yield costs("CSR, 50M rows, sizes 3 to 37, 20% NaN", times, "no NaN", 1.5)


def waves(run: Run) -> Iterator[Finding]:
    """A panel in which each wave lists everybody."""
    people = run.size(2_000_000)
    y = skewed_panel(people, 10).y.reshape(people, 10).T.ravel()
    rows = pa.table({"group": np.tile(np.arange(people), 10), "y": y})
    yield _against_peers(run, "table, 2M dense ids by 10, stored wave by wave", rows, 8)


def shuffled_rows(run: Run) -> Iterator[Finding]:
    """Rows in no order. The case with 64-bit ids is among `cases.tables`."""
    few = _shuffled(skewed_panel(1000, run.size(20_000_000) // 1000).to_arrow())
    yield _against_peers(run, "table, 20M rows in 1,000 groups, shuffled", few, 5)

    panel = skewed_panel(run.size(1_000_000), (3, 37))
    dense = partial(fm.estimate, _shuffled(panel.to_arrow()), "y", "group")
    calls = {OURS: partial(dense, threads=2), "one thread": partial(dense, threads=1)}
    peers.check(peers.scalar_loop(panel.y, *panel.offsets), calls[OURS]())
    assert calls[OURS]() == calls["one thread"]()
    case = "table, 20M rows in 1M groups, shuffled, dense ids, two threads"
    yield beats(case, run.race(calls), 1.7)._replace(times={})

    nested = _shuffled(skewed_panel(run.size(50_000), 20, (3, 37)).to_arrow())
    yield _against_peers(run, "table, 20M rows in 1M groups, shuffled, two id columns", nested, 4)


def uuid_strings(run: Run) -> Iterator[Finding]:
    """Ids of 36 characters. In runs, they are still not sorted."""
    groups = run.size(1_000_000)
    rows, ids = skewed_panel(groups, (3, 37)).to_arrow(), _uuids(groups)
    for name, own, target in ("in runs", rows, 4), ("shuffled", _shuffled(rows), 2.5):
        named = own.set_column(0, "group", ids.take(own["group"]))
        case = f"table, 20M rows in 1M groups, UUID strings, {name}"
        yield _against_peers(run, case, named, target)


CASES = [missing_outcomes, waves, shuffled_rows, uuid_strings]
