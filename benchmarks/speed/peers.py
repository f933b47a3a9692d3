"""What a user would write instead, and the limit that memory sets.

Each peer returns its own library's result, with a function that turns it into
per-group sums for `check`. Only the first is timed. Where a library can be used
in several ways, all are offered and the quickest counts, even if it sums
uncentred powers, which would lose every digit on data far from zero.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fastmoments as fm
from benchmarks.harness import THREADS, Call
from fastmoments._compiled.kernels.lanes import WIDTH, load, prefetch, repeat, store

os.environ["POLARS_MAX_THREADS"] = str(THREADS)
_POOL = ThreadPoolExecutor(THREADS)


class Peer(NamedTuple):
    """`sums(call())` gives each group's count, mean, and central sums of orders 2 to 4."""

    call: Call
    sums: Callable[[Any], Any]


def check(peer: Peer, result: fm.Moments) -> None:
    """The peer's sums must imply the result's variances and residual moments."""
    n, mean, s2, s3, s4 = (np.nan_to_num(np.asarray(a, float)) for a in peer.sums(peer.call()))
    inner, mu2 = result["residual"], s2.sum() / (n - 1).sum()
    square = (inner.mu4 - inner.kappa4) / 3
    expected_s4 = (n - 1) * (inner.mu4 * (n * n - 3 * n + 3) + 3 * square * (2 * n - 3)) / n**2
    # The innermost means vary with every level above them. Outer units must hold equally many.
    between = sum(
        level.mu2 * (len(n) - len(n) / level.count) / (len(n) - 1) for level in result.levels[:-1]
    )
    np.testing.assert_allclose(
        [
            mu2,
            s3.sum() / ((n - 1) * (n - 2) / n).sum(),
            s4.sum(),
            mean.var(ddof=1) - mu2 * np.mean(1 / n),
        ],
        [inner.mu2, inner.mu3, expected_s4.sum(), between],
        rtol=1e-7,
    )


@numba.njit(nogil=True, fastmath=True)
def _read(values: Any) -> Any:
    total = values[0] * 0
    for i in range(len(values)):
        total += values[i]
    return total


@numba.njit(nogil=True, fastmath=True)
def _read_ahead(values: Any) -> Any:
    a = b = c = d = repeat(0.0)
    whole = len(values) // 16 * 16
    for i in range(0, whole, 16):
        prefetch(values, i + 512)
        prefetch(values, i + 520)
        a, b = a + load(values, i), b + load(values, i + 4)
        c, d = c + load(values, i + 8), d + load(values, i + 12)
    total = np.empty(WIDTH)
    store(total, 0, (a + b) + (c + d))
    return total.sum() + values[whole:].sum()


def limits(*arrays: Any) -> list[Call]:
    """Plain reads of some arrays: vectorised, threaded sums, with and without prefetching."""
    shares = list(zip(*(np.array_split(array, THREADS) for array in arrays), strict=True))

    def read(kernel: Any) -> list[float]:
        return list(_POOL.map(lambda share: sum(map(kernel, share)), shares))

    np.testing.assert_allclose(read(_read), read(_read_ahead))
    return [partial(read, _read), partial(read, _read_ahead)]


def _reduceat(y: Any, offsets: Any) -> Any:
    values, starts, n = y[offsets[0] : offsets[-1]], offsets[:-1] - offsets[0], np.diff(offsets)
    mean = np.add.reduceat(values, starts) / n
    d = np.repeat(mean, n)
    square = np.square(np.subtract(values, d, out=d))
    s2, s3 = np.add.reduceat(square, starts), np.add.reduceat(np.multiply(d, square, out=d), starts)
    return n, mean, s2, s3, np.add.reduceat(np.square(square, out=square), starts)


@numba.njit(nogil=True, fastmath={"contract"})
def _scalar(y: Any, offsets: Any) -> Any:
    out = np.empty((5, len(offsets) - 1))
    for group in range(len(offsets) - 1):
        values = y[offsets[group] : offsets[group + 1]]
        s1 = s2 = s3 = s4 = 0.0
        for i in range(len(values)):
            x = values[i] - values[0]
            s1, s2, s3, s4 = s1 + x, s2 + x * x, s3 + x * x * x, s4 + (x * x) * (x * x)
        m = s1 / len(values)
        out[0, group], out[1, group], out[2, group] = len(values), values[0] + m, s2 - m * s1
        out[3, group] = s3 - m * (3 * s2 - 2 * m * s1)
        out[4, group] = s4 - m * (4 * s3 - m * (6 * s2 - 3 * m * s1))
    return out


def _in_chunks(function: Any, y: Any, offsets: Any, groups: int) -> Peer:
    chunks = [offsets[i : i + groups + 1] for i in range(0, len(offsets) - 1, groups)]
    return Peer(lambda: list(_POOL.map(partial(function, y), chunks)), np.hstack)


def numpy_peers(y: Any, offsets: Any) -> list[Peer]:
    """`reduceat`, on threads, in chunks that stay in cache."""
    return [_in_chunks(_reduceat, y, offsets, groups) for groups in (8192, 32768)]


def scalar_loop(y: Any, offsets: Any) -> Peer:
    """A compiled loop over each group, with no checks."""
    return _in_chunks(_scalar, y, offsets, 32768)


def cmomy_peers(y: Any, offsets: Any) -> list[Peer]:
    """cmomy runs along one axis on one thread, so each thread gets its own groups."""
    from cmomy.grouped import reduce_vals_indexed

    index = np.arange(len(y))

    def moments(y: Any, bounds: Any) -> Any:
        where = {
            "index": index[: bounds[-1] - bounds[0]],
            "group_start": bounds[:-1] - bounds[0],
            "group_end": bounds[1:] - bounds[0],
        }
        return reduce_vals_indexed(
            y[bounds[0] : bounds[-1]], mom=4, axis=0, parallel=False, **where
        ).T

    def sums(parts: Any) -> Any:
        n, mean, *central = np.hstack(parts)
        return n, mean, *(n * moment for moment in central)

    return [Peer(_in_chunks(moments, y, offsets, 32768).call, sums)]


def _from_powers(columns: Any) -> Any:
    n, s1, s2, s3, s4 = map(np.asarray, columns)
    m = s1 / n
    return (
        n,
        m,
        s2 - m * s1,
        s3 - m * (3 * s2 - 2 * m * s1),
        s4 - m * (4 * s3 - m * (6 * s2 - 3 * m * s1)),
    )


def _from_ratios(columns: Any) -> Any:
    n, mean, variance, skewness, excess = map(np.asarray, columns)
    return n, mean, n * variance, n * skewness * variance**1.5, n * (excess + 3) * variance**2


def _ids(data: pa.Table | Path) -> list[str]:
    """The id columns: all but `y`. The peers give sums for the innermost groups only."""
    schema = pq.read_schema(data) if isinstance(data, Path) else data.schema
    return [name for name in schema.names if name != "y"]


def polars_peers(data: pa.Table | Path, is_sorted: bool) -> list[Peer]:
    """Both engines, with built-in moments or sums of powers. It is told if the ids are sorted."""
    import polars as pl

    frame = pl.scan_parquet(data) if isinstance(data, Path) else pl.DataFrame(data).lazy()
    ids, y = _ids(data), pl.col("y")
    groups = (frame.set_sorted(ids[0]) if is_sorted else frame).group_by(ids)
    ratios = groups.agg(n=pl.len(), m=y.mean(), v=y.var(ddof=0), s=y.skew(), k=y.kurtosis())
    square = y * y
    powers = groups.agg(
        n=pl.len(), a=y.sum(), b=square.sum(), c=(square * y).sum(), d=(square * square).sum()
    )
    return [
        Peer(partial(query.collect, engine=engine), lambda f, sums=sums: sums(f.get_columns()[-5:]))
        for query, sums in ((ratios, _from_ratios), (powers, _from_powers))
        for engine in ("in-memory", "streaming")
    ]


def duckdb_peers(data: pa.Table | Path) -> list[Peer]:
    """Sums of powers, which beat its built-in moments. A table is first loaded, untimed."""
    import duckdb

    connection = duckdb.connect(config={"threads": THREADS})
    connection.execute("SET enable_progress_bar = false")
    if isinstance(data, Path):
        connection.read_parquet(str(data)).create_view("panel")
    else:
        connection.from_arrow(data).create("panel")
    sums = "count(*), sum(y), sum(y*y), sum(y*y*y), sum((y*y)*(y*y))"
    ids = ", ".join(f'"{name}"' for name in _ids(data))
    query = f"SELECT {sums} FROM panel GROUP BY {ids}"
    return [Peer(lambda: pa.table(connection.sql(query)), lambda t: _from_powers(t.columns))]
