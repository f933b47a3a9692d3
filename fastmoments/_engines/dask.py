"""Dask as a `Cluster`: a task for each part, Dask's own shuffle, and a task for each shard."""

import asyncio
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

import pyarrow as pa

from .._base.errors import InputError, require
from .._data.sources.finding import find_paths, is_path
from .._data.sources.frames import dask_columns, frame_names, is_dask_frame
from .._data.sources.slices import parts_for
from .._data.terms.lookup import columns_needed
from .._options.model import Model
from .._options.reading import Reading
from .._storage.object_stores import Location, StoredPath
from .partitioned import FAN_IN, KEY, ClusterParts, Task
from .parts import Parts

dask = require("dask", "dask", "Running on Dask")
frames = require("dask.dataframe", "dask", "Running on Dask")
pandas = require("pandas", "dask", "Running on Dask")

RETRIES = 3  # Of a task that raises, as on Spark. Only the distributed scheduler has them.


def _as_frame(table: pa.Table) -> Any:
    return table.to_pandas(types_mapper=pandas.ArrowDtype)


def _to_shuffle(task: Task, held: tuple[pa.Table, Any]) -> Any:
    return _as_frame(task(held[0]))


def _on_shard(task: Task, frame: Any) -> Any:
    return task(pa.Table.from_pandas(frame, preserve_index=False, nthreads=1))


def _delayed(task: Task, items: Sequence[Any]) -> list[Any]:
    """`task(item)` for each item. The task is sent once, and not searched for keys."""
    shared = dask.delayed(_Sent(task), traverse=False)
    return [dask.delayed(call)(shared, item) for item in items]


class _Sent:
    """A task that Dask takes for plain data. It would look inside a `partial`."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self, item: Any) -> Any:
        return self._task(item)


class _DaskCluster:
    """See `partitioned.Cluster`."""

    def __init__(self, parts: Sequence[Any], client: Any) -> None:
        self._parts, self._client = parts, client
        self._held: Sequence[Any] = ()
        self._shards: Sequence[Any] = ()

    def close(self) -> None:
        """Let go of results. A traceback would keep failed ones for later calls to share."""
        if distributed := sys.modules.get("distributed"):
            for future in distributed.futures_of([*self._held, *self._shards]):
                future.release()
            # Releases wait in the client's event loop, where the next call could overtake them.
            with suppress(ValueError, RuntimeError):  # There is no client, or it has closed.
                (self._client or distributed.default_client()).sync(asyncio.sleep, 0)

    def _persist(self, tasks: Sequence[Any]) -> Sequence[Any]:
        return dask.persist(*tasks, scheduler=self._client, retries=RETRIES)

    def _compute(self, tasks: Sequence[Any]) -> list[Any]:
        return list(dask.compute(*tasks, scheduler=self._client, retries=RETRIES))

    def each(self, task: Task) -> list[Any]:
        return self._compute(_delayed(task, self._parts))

    def merged(self, task: Task, merge: Task, last: Task) -> Any:
        results = _delayed(task, self._parts)
        while len(results) > 1:
            runs = [results[i : i + FAN_IN] for i in range(0, len(results), FAN_IN)]
            results = _delayed(merge, runs)
        return self._compute(_delayed(last, results))[0]

    def hold(self, task: Task) -> list[Any]:
        self._held = self._persist(_delayed(task, self._parts))
        return self._compute([pair[1] for pair in self._held])

    def shuffle(self, task: Task, empty: pa.Table) -> None:
        tables = _delayed(partial(_to_shuffle, task), self._held)
        cells = frames.from_delayed(tables, meta=_as_frame(empty), verify_meta=False)
        shards = cells.shuffle(KEY, ignore_index=True).to_delayed()
        self._held, self._shards = (), self._persist(shards)

    def on_shards(self, task: Task) -> list[Any]:
        return self._compute(_delayed(partial(_on_shard, task), self._shards))


def _partitions(frame: Any, model: Model) -> list[Any]:
    names = columns_needed(model, lambda: frame_names(frame))
    return list(dask_columns(frame, names).to_delayed())


def _files(data: Any) -> list[Location]:
    paths = find_paths(data) if is_path(data) else []
    if not paths or not all(isinstance(path, StoredPath) or path.is_file() for path in paths):
        raise InputError("A scheduler takes a Dask frame, or files that its workers can open.")
    return [
        p if isinstance(p, StoredPath) or p.is_absolute() else Path(os.path.abspath(p))
        for p in paths
    ]


@contextmanager
def opened(data: Any, model: Model, reading: Reading) -> Iterator[Parts]:
    """Rows on the scheduler that was named, or else on whichever one is active."""
    is_frame, address = is_dask_frame(data), reading.scheduler
    parts = _partitions(data, model) if is_frame else _files(data)
    if address is None:
        with closing(_DaskCluster(parts, None)) as cluster:
            yield ClusterParts(cluster, model, reading)
        return
    distributed = require("distributed", "dask", "Running on a scheduler")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}.") from error
    with client, client.as_current():
        if not is_frame:
            cut = parts_for(parts, sum(client.nthreads().values()))
            parts = [dask.delayed(part, traverse=False) for part in cut]
        with closing(_DaskCluster(parts, client)) as cluster:
            yield ClusterParts(cluster, model, reading)
