"""Measure memory, Dask and Spark on large Parquet data, and write the tables of docs/pipelines.md.

It needs Java, about 12 GB of memory, and 10 GB in the temporary folder. With --spark it writes only
the table for Spark. With --memory it writes only those on memory, and needs 3 GB and no Java.
"""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fastmoments as fm
from benchmarks.harness import THREADS, Run, duration, machine, started, table
from fastmoments._inference.statistics import STATISTICS

FILES = 8
SHAPES = {"full": (2_000_000, 100), "quarter": (2_000_000, 25), "many": (10_000_000, 5)}
ORDERS = ("sorted", "shuffled")
_DIFFERENCE = "largest relative difference from local"

_DUCKDB = """
import sys, duckdb
sums = "count(*) n, sum(y) a, sum(y*y) b, sum(y*y*y) c, sum((y*y)*(y*y)) d"
cells = f'SELECT {sums} FROM read_parquet($1) GROUP BY "group"'
connection = duckdb.connect(config={"threads": sys.argv[2]})
connection.execute("SET enable_progress_bar = false")
totals = f"SELECT sum(b - a*a/n) / sum(n - 1), sum(c), sum(d) FROM ({cells})"
print(connection.execute(totals, [sys.argv[1] + "/*.parquet"]).fetchone()[0])
"""


class Cost(NamedTuple):
    """What a whole process took."""

    seconds: float  # Of CPU time.
    peak: float  # Resident bytes.


def _write(folder: Path, groups: int, size: int) -> None:
    """Groups of about `size` rows: sorted, and shuffled across all the files."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    random = np.random.default_rng(0)
    effects = random.exponential(size=groups)
    for order in ORDERS:
        (folder / order).mkdir(parents=True)
    for number, own in enumerate(np.array_split(np.arange(groups), FILES)):
        in_order = own.repeat(random.integers(size - size // 2, size + size // 2 + 1, len(own)))
        residuals = random.exponential(size=len(in_order))
        shuffled = random.integers(groups, size=len(in_order))
        for order, ids in zip(ORDERS, (in_order, shuffled), strict=True):
            rows = pa.table({"group": ids, "y": effects[ids] + residuals})
            pq.write_table(rows, folder / order / f"{number}.parquet")


def _process(*arguments: object) -> tuple[Cost, str]:
    """Run Python. A child inherits its parent's peak, so this process must still be small."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as child:
        output = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit), output


def _costs(folder: Path) -> tuple[Cost, Cost]:
    """Ours and DuckDB's."""
    flags = ("--y", "y", "--levels", "group", "--format", "json")
    ours, result = _process("-m", "fastmoments", "estimate", folder, *flags)
    peer, variance = _process("-c", _DUCKDB, folder, THREADS)
    np.testing.assert_allclose(json.loads(result)["levels"][1]["mu2"], float(variance), 1e-9)
    return ours, peer


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def _memory_table(costs: Mapping[tuple[str, str], tuple[Cost, Cost]]) -> str:
    def row(shape: str, order: str) -> list[str]:
        (groups, size), (ours, peer) = SHAPES[shape], costs[shape, order]
        return [
            f"{groups * size // 10**6}M rows in {groups // 10**6}M groups, {order}",
            _megabytes(ours.peak),
            f"{ours.peak / peer.peak:.2f}x",
            f"{ours.seconds / peer.seconds:.2f}x",
        ]

    header = ["data", "peak memory", "of DuckDB's", "CPU time, of DuckDB's"]
    return table(header, (row(shape, order) for order in ORDERS for shape in SHAPES))


def _figures(result: fm.Moments) -> np.ndarray:
    """The statistics of a plain call. Others come only with some options."""
    names = [name for name in STATISTICS if hasattr(result[0], name)]
    return np.array([getattr(level, name) for level in result for name in names])


@contextmanager
def _dask(run: Run) -> Iterator[str]:
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=THREADS,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=run.scratch,
        silence_logs=logging.ERROR,
    ) as cluster:
        yield cluster.scheduler_address


@contextmanager
def _spark(run: Run) -> Iterator[Any]:
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.master": f"local[{THREADS}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "6g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.local.dir": str(run.scratch),
        "spark.sql.warehouse.dir": str(run.scratch / "warehouse"),
        "spark.sql.shuffle.partitions": str(FILES),
        "spark.sql.files.maxPartitionBytes": "512m",  # A task for each file, as on Dask.
    }
    with SparkSession.builder.config(map=settings).getOrCreate() as session:
        yield session


def _spark_sql(session: Any, folder: Path) -> float:
    """Spark's own moments of each group. Their averages keep it from skipping any."""
    moments = "avg(y) a", "var_samp(y) b", "skewness(y) c", "kurtosis(y) d"
    query = f"SELECT {', '.join(moments)} FROM {{rows}} GROUP BY `group`"
    cells = session.sql(query, rows=session.read.parquet(str(folder)))
    return cells.selectExpr("avg(a)", "avg(b)", "avg(c)", "avg(d)").first()[0]


def _once(run: Run, call: Callable[[Path], Any], order: str) -> tuple[float, Any]:
    """The time and the result of one call on the full data, after one on a hundredth of it."""
    call(run.scratch / "warm" / order)
    start = time.perf_counter()
    result = call(run.scratch / "full" / order)
    return time.perf_counter() - start, result


def _estimates(run: Run, read: Callable[[Path], Any], **keywords: Any) -> list[tuple[float, Any]]:
    def estimate(folder: Path) -> fm.Moments:
        return fm.estimate(read(folder), "y", "group", **keywords)

    return [_once(run, estimate, order) for order in ORDERS]


def _difference(result: fm.Moments, expected: fm.Moments) -> str:
    """The largest relative difference between two results, which must be small."""
    difference = np.abs(_figures(result) / _figures(expected) - 1).max()
    assert difference < 1e-9
    assert result.n_obs == expected.n_obs
    return f"{difference:.0e}"


def _dask_table(run: Run, local: list[tuple[float, Any]]) -> str:
    with _dask(run) as address:
        dask = _estimates(run, str, scheduler=address)
    rows = [
        [order, duration(local_time), duration(seconds), _difference(result, expected)]
        for order, (local_time, expected), (seconds, result) in zip(
            ORDERS, local, dask, strict=True
        )
    ]
    return table(["rows", "local", "Dask", _DIFFERENCE], rows)


def _spark_table(run: Run, local: list[tuple[float, Any]]) -> str:
    with _spark(run) as session:
        spark = _estimates(run, lambda folder: session.read.parquet(str(folder)))
        sql = [_once(run, partial(_spark_sql, session), order) for order in ORDERS]
    rows = []
    for order, *timed in zip(ORDERS, local, spark, sql, strict=True):
        (_, expected), (seconds, result), (sql_time, sql_mean) = timed
        np.testing.assert_allclose(sql_mean, expected.mean, atol=1e-9)
        times = duration(seconds), duration(sql_time), f"{seconds / sql_time:.2f}x"
        rows.append([order, *times, _difference(result, expected)])
    return table(["rows", "Spark", "Spark SQL", "Spark / Spark SQL", _DIFFERENCE], rows)


def _projection(run: Run, costs: Mapping[tuple[str, str], tuple[Cost, Cost]]) -> str:
    """100 billion rows in a billion groups are 500 times the full data."""
    groups = {shape: run.size(count) for shape, (count, _) in SHAPES.items()}
    rows = []
    for order in ORDERS:
        seconds = costs["full", order][0].seconds
        quarter, many = costs["quarter", order][0], costs["many", order][0]
        per_group = (many.peak - quarter.peak) / (groups["many"] - groups["quarter"])
        folder, saved = run.scratch / "full" / order, run.scratch / "summary.parquet"
        fm.summarize(folder, "y", "group").save(saved)
        rows.append(
            [
                order,
                f"{sum(path.stat().st_size for path in folder.iterdir()) * 500 / 1e9:,.0f} GB",
                f"{seconds * 500 / 60:.0f} min",
                f"{per_group:.0f} GB",
                f"{saved.stat().st_size * 500 / 1e9:.0f} GB",
            ]
        )
    header = ["rows", "Parquet to read", "CPU time", "memory", "saved summary"]
    return table(header, rows)


def _make(run: Run, shapes: Mapping[str, tuple[int, int]]) -> None:
    """Write the data, and a small set to warm up on, in another process."""
    groups, size = SHAPES["full"]
    with ProcessPoolExecutor(1, get_context("spawn")) as maker:
        for shape, sizes in {**shapes, "warm": (groups // 100, size)}.items():
            maker.submit(_write, run.scratch / shape, run.size(sizes[0]), sizes[1]).result()


def _publish_memory(run: Run) -> None:
    _make(run, SHAPES)
    _process("-m", "fastmoments", "warmup")
    costs = {(s, o): _costs(run.scratch / s / o) for s in SHAPES for o in ORDERS}
    run.publish("pipelines.md", "memory", f"{machine('duckdb')}\n\n{_memory_table(costs)}")
    run.publish("pipelines.md", "projection", _projection(run, costs))


def _publish_all(run: Run) -> None:
    """The engines take turns, so that no idle cluster takes from another's time."""
    _publish_memory(run)
    local = _estimates(run, str)
    versions = machine("dask", "pyspark")
    run.publish("pipelines.md", "engines", f"{versions}\n\n{_dask_table(run, local)}")
    run.publish("pipelines.md", "spark", _spark_table(run, local))


def _publish_spark(run: Run) -> None:
    _make(run, {"full": SHAPES["full"]})
    run.publish("pipelines.md", "spark", _spark_table(run, _estimates(run, str)))


def main() -> None:
    """Make the data, measure, and publish."""
    publish = _publish_all
    for flag, part in ("--spark", _publish_spark), ("--memory", _publish_memory):
        if flag in sys.argv:
            sys.argv.remove(flag)  # The other flags are those of every script.
            publish = part
    with started(__doc__) as run:
        publish(run)


if __name__ == "__main__":
    main()
