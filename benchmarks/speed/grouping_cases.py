"""Speed cases one step away from clean, sorted rows with integer ids."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

import fastmoments as fm
from benchmarks.harness import Run
from benchmarks.speed import peers
from benchmarks.speed.data import shuffled, skewed_panel, uuids
from benchmarks.speed.findings import (
    MANY_ROUNDS,
    OURS,
    Finding,
    beats,
    costs,
    entrants,
)


def _against_peers(run: Run, case: str, rows: pa.Table, target: float) -> Finding:
    libraries = {
        "polars": peers.polars_peers(rows, is_sorted=False),
        "DuckDB": peers.duckdb_peers(rows),
    }
    levels = [name for name in rows.column_names if name != "y"]
    calls = entrants(partial(fm.estimate, rows, "y", levels), libraries)
    return beats(case, run.race(calls, rounds=3), target)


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
    few = shuffled(skewed_panel(1000, run.size(20_000_000) // 1000).to_arrow())
    yield _against_peers(run, "table, 20M rows in 1,000 groups, shuffled", few, 5)

    panel = skewed_panel(run.size(1_000_000), (3, 37))
    dense = partial(fm.estimate, shuffled(panel.to_arrow()), "y", "group")
    calls = {OURS: partial(dense, threads=2), "one thread": partial(dense, threads=1)}
    peers.check(peers.scalar_loop(panel.y, *panel.offsets), calls[OURS]())
    assert calls[OURS]() == calls["one thread"]()
    case = "table, 20M rows in 1M groups, shuffled, dense ids, two threads"
    yield beats(case, run.race(calls), 1.7)

    nested = shuffled(skewed_panel(run.size(50_000), 20, (3, 37)).to_arrow())
    yield _against_peers(run, "table, 20M rows in 1M groups, shuffled, two id columns", nested, 4)


def text_ids(run: Run) -> Iterator[Finding]:
    """Short names, and ids of 36 characters. In runs, the latter are still not sorted."""
    groups = run.size(500_000)
    rows = skewed_panel(groups, (3, 37)).to_arrow()
    mixed, names = shuffled(rows), pa.array([f"person-{i:07}" for i in range(groups)])
    for name, own, ids, target, table in [
        ("shuffled, string ids", mixed, names, 1.5, "peers"),
        ("UUID strings, in runs", rows, uuids(groups), 4, ""),
        ("UUID strings, shuffled", mixed, uuids(groups), 2.5, ""),
    ]:
        named = own.set_column(0, "group", ids.take(own["group"]))
        yield _against_peers(run, f"table, 10M rows, {name}", named, target).in_table(table)


CASES = [missing_outcomes, waves, shuffled_rows, text_ids]
