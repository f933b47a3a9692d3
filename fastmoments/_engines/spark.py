"""Spark as a `Cluster`, through the DataFrame API alone, so that Spark Connect works too.

Every task is a `mapInArrow`. Between tasks, values travel as *messages*: pickles,
cut into a few large rows. Spark then moves bytes, and never converts a cell to a row.
"""

import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._base.arrow import compute, from_numpy
from .._base.errors import InputError, require
from .._data.covariates.fit import Fit
from .._data.rows import Receipt
from .._data.sources.columns import Column, Role, RowError, find_columns
from .._data.sources.objects import is_a, to_arrow
from .._data.sources.spelling import nulled
from .._data.terms.lookup import columns_needed
from .._options.model import Model
from .._options.reading import Reading
from .partitioned import FAN_IN, KEY, ClusterParts, Task
from .parts import Parts
from .shards import Shards
from .spark_sums import can_sum, read_subtotals, summed
from .spark_zones import arrow_type

pyspark = require("pyspark", "spark", "Running on Spark")

_PACKET_BYTES = 1 << 22
_MESSAGES = "target int, source int, packet int, data binary"
_MESSAGE_SCHEMA = pa.schema(
    {"target": pa.int32(), "source": pa.int32(), "packet": pa.int32(), "data": pa.binary()}
)
# Targets. The others are numbers of shards.
_DRIVER = -1
_ANYONE = -2  # For an error, which whoever reads on must see.
_UNREAD_BATCHES = 100

Batches = Iterator[pa.RecordBatch]
# By name. Where Spark holds the codes of a pandas categorical: an empty array with its categories.
_Columns = Mapping[str, pa.Array | None]


class _Message(NamedTuple):
    target: int
    source: int  # The partition of the rows that it came from.
    value: Any


_Work = Callable[[Batches], Iterable[_Message]]


def _received(batches: Iterable[pa.RecordBatch]) -> Iterator[_Message]:
    """Put messages together from their packets, which are in order. One may be an error."""
    rows = (row for batch in batches for row in batch.to_pylist())
    for (target, source), packets in groupby(rows, lambda row: (row["target"], row["source"])):
        value = pickle.loads(b"".join(packet["data"] for packet in packets))
        if isinstance(value, InputError):
            raise value
        yield _Message(target, source, value)


def _packets(message: _Message) -> Batches:
    data = pickle.dumps(message.value, pickle.HIGHEST_PROTOCOL)
    for packet, start in enumerate(range(0, len(data), _PACKET_BYTES)):
        row = message.target, message.source, packet, data[start : start + _PACKET_BYTES]
        yield pa.record_batch([[value] for value in row], schema=_MESSAGE_SCHEMA)


def _partition() -> int:
    return int(pyspark.TaskContext.get().partitionId())


def _run(work: _Work, batches: Batches) -> Batches:
    """A Spark task. Bad input is sent on as a message: raised, it would be retried and wrapped."""
    if (first := next(batches, None)) is None:
        return
    try:
        for message in work(chain([first], batches)):
            yield from _packets(message)
    except InputError as error:
        yield from _packets(_Message(_ANYONE, _partition(), error))
    # Spark replaces a worker that leaves input unread, which costs more than reading a little.
    for _ in islice(batches, _UNREAD_BATCHES):
        pass


def _restored(batch: pa.RecordBatch, columns: _Columns) -> pa.RecordBatch:
    """Spark's rows with our names, Arrow's zones, and categories in place of their codes."""
    arrays = []
    for array, empty in zip(batch.columns, columns.values(), strict=True):
        if empty is None:
            arrays.append(array.cast(arrow_type(array.type)))
        else:
            codes = nulled(array, compute().less(array, 0))
            ordered = empty.type.ordered
            arrays.append(pa.DictionaryArray.from_arrays(codes, empty.dictionary, ordered=ordered))
    return pa.record_batch(arrays, names=list(columns))


class _Partition:
    """A partition's rows as a stream. Unlike a plain reader, it is made anew for each pass."""

    def __init__(self, columns: _Columns, batches: Batches) -> None:
        restored = (_restored(batch, columns) for batch in batches)
        first = next(restored)
        self.schema = first.schema
        self._batches: Batches | None = chain([first], restored)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        batches, self._batches = self._batches, None
        assert batches is not None, "A step may read its part only once."
        reader = pa.RecordBatchReader.from_batches(self.schema, batches)
        return reader.__arrow_c_stream__(requested_schema)


def _on_rows(task: Task, columns: _Columns, batches: Batches) -> Any:
    try:
        return task(_Partition(columns, batches))
    except RowError as error:
        raise InputError(f"{error} (The row is in Spark's partition {_partition()}.)") from None


def _read(task: Task, columns: _Columns, batches: Batches) -> Iterator[_Message]:
    yield _Message(_DRIVER, _partition(), _on_rows(task, columns, batches))


def _read_and_keep(task: Task, columns: _Columns, batches: Batches) -> Iterator[_Message]:
    table, fact = _on_rows(task, columns, batches)
    yield _Message(0, _partition(), table)
    yield _Message(_DRIVER, _partition(), fact)


def _merge(merge: Task, last: Task, batches: Batches) -> Iterator[_Message]:
    """Merge as a counter carries, so that few values are held and none is merged often."""
    digits: list[list[Any]] = [[]]
    for message in _received(batches):
        digits[0].append(message.value)
        for place, digit in enumerate(digits):
            if len(digit) == FAN_IN:
                if place + 1 == len(digits):
                    digits.append([])
                digits[place + 1].append(merge(digit))
                digits[place] = []
    rest = [value for digit in reversed(digits) for value in digit]
    yield _Message(_DRIVER, 0, last(merge(rest) if len(rest) > 1 else rest[0]))


def _deal(task: Task, shards: int, batches: Batches) -> Iterator[_Message]:
    for _, source, held in _received(batches):
        table = task(held)
        targets = table[KEY].to_numpy() % shards
        order = np.argsort(targets.astype(np.min_scalar_type(shards)), kind="stable")
        bounds = np.cumsum(np.bincount(targets, minlength=shards))
        for target, rows in enumerate(np.split(order, bounds[:-1])):
            if len(rows):
                yield _Message(target, source, table.take(from_numpy(rows)))


def _on_shard(task: Task, batches: Batches) -> Iterator[_Message]:
    table = pa.concat_tables([message.value for message in _received(batches)])
    yield _Message(_DRIVER, _partition(), task(table))


def _mapped(frame: Any, work: _Work) -> Any:
    return frame.mapInArrow(partial(_run, work), _MESSAGES)


def _in_order(messages: Any) -> Any:
    return messages.sortWithinPartitions("target", "source", "packet")


def _collected(messages: Any) -> list[Any]:
    table = messages.toArrow().sort_by([("source", "ascending"), ("packet", "ascending")])
    return [message.value for message in _received(table.to_batches())]


def _version(frame: Any) -> tuple[int, ...]:
    """The older of the client's and the server's, which can differ under Spark Connect."""
    versions = pyspark.__version__, frame.sparkSession.version
    return min(tuple(map(int, re.findall(r"\d+", version)[:2])) for version in versions)


class _SparkCluster:
    """See `partitioned.Cluster`. Empty partitions are no parts, unless there are no others."""

    def __init__(self, rows: Any, columns: _Columns, cleanup: ExitStack) -> None:
        self.rows, self.columns, self.cleanup = rows, columns, cleanup
        self._held: Any = None
        self._shards: Any = None
        self._parts = 0

    def _kept(self, messages: Any) -> Any:
        """Where caching is refused, as on serverless Databricks, each use computes them anew."""
        try:
            messages = messages.persist(pyspark.StorageLevel.DISK_ONLY)
        except Exception:  # Each platform refuses with an error of its own.
            return messages
        self.cleanup.callback(messages.unpersist, blocking=True)
        return messages

    def _no_rows(self) -> pa.Table:
        return self.rows.limit(0).toArrow().rename_columns(list(self.columns))

    def _to_hold(self, task: Task) -> Any:
        return _mapped(self.rows, partial(_read_and_keep, task, self.columns))

    def each(self, task: Task) -> list[Any]:
        results = _collected(_mapped(self.rows, partial(_read, task, self.columns)))
        return results or [task(self._no_rows())]

    def merged(self, task: Task, merge: Task, last: Task) -> Any:
        together = _mapped(self.rows, partial(_read, task, self.columns)).repartition(1)
        results = _collected(_mapped(_in_order(together), partial(_merge, merge, last)))
        return results[0] if results else last(task(self._no_rows()))

    def hold(self, task: Task) -> list[Any]:
        both = self._kept(self._to_hold(task))
        facts = _collected(both.filter("target < 0"))
        self._held, self._parts = both.filter(f"target != {_DRIVER}"), len(facts)
        return facts or [task(self._no_rows())[1]]

    def shuffle(self, task: Task, empty: pa.Table) -> None:
        count = max(self._parts, 1)
        dealt = _mapped(self._held, partial(_deal, task, count))
        # Before Spark 4.1 targets are hashed, so that some share a partition and form one shard.
        regroup = dealt.repartitionById if _version(dealt) >= (4, 1) else dealt.repartition
        self._shards = self._kept(_in_order(regroup(count, "target")))

    def on_shards(self, task: Task) -> list[Any]:
        return _collected(_mapped(self._shards, partial(_on_shard, task)))


class _SummedCluster(_SparkCluster):
    """Parts that come out of Spark's aggregation, which has 200 partitions however small it is.

    Spark joins small ones, but not in the last stage before a cache. So one more stage follows.
    """

    def _to_hold(self, task: Task) -> Any:
        return _in_order(super()._to_hold(task).repartition("source"))

    def shuffle(self, task: Task, empty: pa.Table) -> None:
        self._held = self._held.coalesce(max(self._parts, 1))
        super().shuffle(task, empty)


@dataclass(frozen=True)
class _SparkParts(ClusterParts):
    """Spark sums the rows for the shards if it can.

    It does not for a summary, which shows each cell and so needs all the digits of its rows.
    """

    cluster: _SparkCluster

    def shards(self, model: Model, fit: Fit | None) -> tuple[Shards, list[Receipt]]:
        fields = dict(zip(self.cluster.columns, self.cluster.rows.schema, strict=True))
        types = {name: field.dataType for name, field in fields.items()}
        has_codes = any(empty is not None for empty in self.cluster.columns.values())
        if not has_codes and can_sum(types, model, self.reading):
            columns = {name: field.name for name, field in fields.items()}
            subtotals, names = summed(self.cluster.rows, columns, model)
            cluster = _SummedCluster(subtotals, dict.fromkeys(names), self.cluster.cleanup)
            with suppress(InputError):  # The rows give the result, or an error that names one.
                return ClusterParts(cluster, model, self.reading, read_subtotals).shards(model, fit)
        return super().shards(model, fit)


@contextmanager
def opened(frame: Any, model: Model, reading: Reading) -> Iterator[Parts]:
    """The partitions of a Spark DataFrame. What is cached for them is let go at the end."""
    kinds = []
    if is_a(frame, "pyspark.pandas", "DataFrame"):
        frame, kinds = frame.to_spark(), list(frame.dtypes)
    if _version(frame) < (4, 0):
        raise InputError(
            f"Running on Spark needs version 4.0 or later, but PySpark is {pyspark.__version__} "
            f"and the session is {frame.sparkSession.version}. Upgrade, or write the rows to "
            "Parquet and pass their path."
        )
    if frame.isStreaming:
        raise InputError(
            "A streaming DataFrame has no end. Summarize each batch in foreachBatch, and merge."
        )
    available = frame.columns
    names = columns_needed(model, lambda: available)
    positions = find_columns(names, available, "the data")
    # Spark would read a dot or a backtick in a name as syntax, and ignores its case.
    numbered = frame.toDF(*(f"c{i}" for i in range(len(available))))
    rows = numbered.select(*(f"c{i}" for i in positions))
    columns: dict[str, pa.Array | None] = dict.fromkeys(names)
    for name, i in zip(names, positions, strict=True):
        if kinds and str(kinds[i]) == "category":
            empty = kinds[i].construct_array_type()([], dtype=kinds[i])
            columns[name] = to_arrow(Column(name, Role.ID), empty, name in model.by)
    with ExitStack() as cleanup:
        yield _SparkParts(_SparkCluster(rows, columns, cleanup), model, reading)
