"""Speed cases on files, against the libraries that only read them."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import fastmoments as fm
from benchmarks.harness import Call, Run, seconds
from benchmarks.speed import peers
from benchmarks.speed.data import skewed_panel
from benchmarks.speed.findings import OURS, Finding, beats, costs, entrants
from benchmarks.speed.sas_writer import write_sas

_READ = ["group", "y"]


def _survey(groups: int) -> pa.Table:
    """Sorted rows, with four columns beside the two that are read."""
    rows, rng = skewed_panel(groups, (3, 37)).to_arrow(), np.random.default_rng(0)
    for name, most in ("age", 90), ("region", 12), ("wave", 20):
        rows = rows.append_column(name, [rng.integers(1, most, len(rows), np.int8)])
    return rows.append_column("x", [rng.normal(size=len(rows)).round(3)])


def _ours(path: Path, rows: pa.Table) -> Call:
    """Our call on a file, once it has given the result of the rows that were written."""
    call = partial(fm.estimate, path, "y", "group")
    assert call() == fm.estimate(rows, "y", "group")
    return call


def _against_readers(
    run: Run, case: str, path: Path, rows: pa.Table, readers: Mapping[str, Call], target: float
) -> Finding:
    """The whole estimate, against the quickest way to load its two columns."""
    for read in readers.values():
        np.testing.assert_array_equal(np.asarray(read()["y"]), rows["y"])
    name = min(readers, key=lambda own: seconds(readers[own]))
    times = run.race({OURS: _ours(path, rows), name: readers[name]}, rounds=3)
    return costs(case, times, name, target)


def stata(run: Run) -> Iterator[Finding]:
    """A Stata file of the current format."""
    import pandas as pd

    rows, path = _survey(run.size(250_000)), run.scratch / "survey.dta"
    rows.to_pandas().to_stata(path, write_index=False, version=118)
    readers = {"`pandas.read_stata`": partial(pd.read_stata, path, columns=_READ)}
    yield _against_readers(run, "Stata file, 5M rows", path, rows, readers, 1.5)
    path.unlink()


def _by_polars(path: Path) -> dict[str, Call]:
    """It is many times quicker than pyreadstat and pandas on these formats."""
    from polars_readstat import scan_readstat

    return {
        "polars-readstat": lambda: scan_readstat(path, preserve_order=True).select(_READ).collect()
    }


def _plain_and_compressed(
    run: Run, program: str, suffix: str, write: Callable[[pa.Table, Path, bool], None]
) -> Iterator[Finding]:
    rows, path, short = _survey(run.size(250_000)), *(run.scratch / f"{n}{suffix}" for n in "ab")
    for compressed in False, True:
        write(rows, path, compressed)
        case = f"{program} file, 5M rows{', compressed' * compressed}"
        yield _against_readers(run, case, path, rows, _by_polars(path), 1.5)
    write(fifth := rows[: len(rows) // 5], short, True)
    times = run.race({OURS: _ours(path, rows), "1M rows": _ours(short, fifth)}, rounds=3)
    yield costs(f"{case}, against a fifth of it", times, "1M rows", 6)
    path.unlink()


def spss(run: Run) -> Iterator[Finding]:
    """SPSS files. The program compresses them unless it is told not to."""
    import polars as pl
    from polars_readstat import write_readstat

    def write(rows: pa.Table, path: Path, compressed: bool) -> None:
        write_readstat(pl.DataFrame(rows), path, compressed=compressed)

    yield from _plain_and_compressed(run, "SPSS", ".sav", write)


def sas(run: Run) -> Iterator[Finding]:
    """SAS data sets."""
    yield from _plain_and_compressed(run, "SAS", ".sas7bdat", write_sas)


def text(run: Run) -> Iterator[Finding]:
    """A CSV file. Arrow parses on all threads, and makes integers of the ids."""
    rows, path = skewed_panel(run.size(1_000_000), (3, 37)).to_arrow(), run.scratch / "rows.csv"
    csv.write_csv(rows, path)
    readers = {"`pyarrow.csv.read_csv`": partial(csv.read_csv, path)}
    yield _against_readers(run, "CSV file, 20M rows", path, rows, readers, 1.15).in_table("peers")
    path.unlink()


def parquet(run: Run) -> Iterator[Finding]:
    """Sorted rows, against engines that also sum each group."""
    rows, path = skewed_panel(run.size(1_000_000), (3, 37)).to_arrow(), run.scratch / "rows.parquet"
    pq.write_table(rows, path)
    libraries = {"polars": peers.polars_peers(path, True), "DuckDB": peers.duckdb_peers(path)}
    times = run.race(entrants(_ours(path, rows), libraries), rounds=7)
    yield beats("Parquet file, 20M sorted rows", times, 3).in_table("peers")
    path.unlink()


CASES = [stata, spss, sas, text, parquet]
