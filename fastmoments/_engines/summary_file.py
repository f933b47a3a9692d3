"""The format of a saved Summary. Every version that was released must stay readable."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._base.arrow import values, whole
from .._base.errors import InputError
from .._data.grouping.cells import SUMS
from .._data.grouping.tables import id_columns, sum_column
from .._data.sources.categories import Categories
from .._data.sources.files import unreadable
from .._options.model import Model
from .._storage.object_stores import StoredPath, for_arrow, located, refuse_if_replaced
from .._storage.writing import PathLike, atomic_write
from .summary_history import History, LeftOut, Part

VERSION = 2
_KEY = b"fastmoments"


class Contents(NamedTuple):
    """All that a summary holds. The cells are as `grouping.tables` has them."""

    model: Model
    cells: pa.Table
    assumed: frozenset[str] = frozenset()
    history: History = History()


def key_columns(model: Model) -> list[str]:
    """What the format calls each of `model.ids`."""
    by = [f"by_{number}" for number in range(1, len(model.by) + 1)]
    weight = [] if model.weights is None else ["weight"]
    return by + id_columns(len(model.levels)) + weight


def has_header(table: Any) -> bool:
    """Whether `table` is an Arrow table that describes itself as a summary."""
    return isinstance(table, pa.Table) and _KEY in (table.schema.metadata or {})


def to_arrow(contents: Contents) -> pa.Table:
    """The table that is saved, in the lowest version that can hold it."""
    model, cells, assumed, history = contents
    header: dict[str, Any] = {
        "format_version": 1,
        "y": model.outcomes[0],
        "levels": model.levels,
        "assumed": sorted(assumed),
    }
    if len(model.outcomes) > 1 or model.ids != model.levels:
        header.update(format_version=2, y=model.outcomes, by=model.by, weights=model.weights)
        header.update(untyped=sorted(history.untyped))
    # A reader that passes over these loses notes, but gets every figure right.
    if history.parts:
        header["parts"] = [part._asdict() for part in history.parts]
    if history.left_out:
        header["left_out"] = [count._asdict() for count in history.left_out]
    if history.where:
        header["where"] = history.where
    if history.filters:
        header["filters"] = history.filters
    if history.categories != Categories():
        header["categories"] = history.categories.to_json()
    table = cells.rename_columns(key_columns(model) + cells.column_names[len(model.ids) :])
    return table.replace_schema_metadata({_KEY: json.dumps(header)})


def _header(schema: pa.Schema, name: str) -> Any:
    if _KEY not in (schema.metadata or {}):
        raise InputError(f"{name} is not a fastmoments summary. Make one from it with summarize.")
    if "kind" in (header := json.loads(schema.metadata[_KEY])):
        raise InputError(f"{name} holds results, not a summary. Keep the two in separate folders.")
    if (version := header["format_version"]) > VERSION:
        raise InputError(
            f"{name} is a summary of format version {version}, and this fastmoments reads up to "
            f"version {VERSION}. Upgrade fastmoments."
        )
    return header


def _contents(table: pa.Table, header: Any) -> Contents:
    model = Model.of(header["y"], header["levels"], header.get("by"), weights=header.get("weights"))
    sums = {
        sum_column(name, outcome): dtype
        for outcome in range(len(model.outcomes))
        for name, (_, dtype) in SUMS.items()
    }
    if table.column_names != [*key_columns(model), *sums]:
        raise ValueError(f"its columns are {table.column_names}")
    for name, dtype in sums.items():
        column = whole(table[name])
        if column.type != pa.from_numpy_dtype(dtype) or column.null_count:
            raise ValueError(f"its column {name} is not {np.dtype(dtype)} without nulls")
        if dtype is np.int64 and (values(column, dtype) < 0).any():
            raise ValueError(f"its column {name} has negative values")
    history = History(
        tuple(Part(str(part["digest"]), int(part["rows"])) for part in header.get("parts", ())),
        tuple(
            LeftOut(tuple(count["by"]), count["term"], int(count["rows"]))
            for count in header.get("left_out", ())
        ),
        frozenset(header.get("untyped", ())),
        header.get("where"),
        Categories.from_json(header["categories"]) if "categories" in header else Categories(),
        tuple(map(str, header.get("filters", ()))),
    )
    cells = table.rename_columns([*id_columns(len(model.ids)), *sums]).replace_schema_metadata()
    return Contents(model, cells, frozenset(header["assumed"]), history)


@contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise unreadable(f"the summary {name}", error) from error


def from_arrow(table: pa.Table) -> Contents:
    """The inverse of `to_arrow`."""
    with _refusing_damage("table"):
        return _contents(table, _header(table.schema, "The table"))


def write(path: PathLike, contents: Contents) -> None:
    """Save a summary."""
    import pyarrow.parquet as pq

    keys = key_columns(contents.model)
    with atomic_write(path) as stream:
        pq.write_table(to_arrow(contents), stream, write_page_checksum=True, use_dictionary=keys)


def read(path: PathLike | StoredPath) -> Contents:
    """What a file holds."""
    import pyarrow.parquet as pq

    location = located(path)
    name = str(location)
    with _refusing_damage(name), for_arrow(location) as stream:
        file = pq.ParquetFile(stream, page_checksum_verification=True, pre_buffer=False)
        header = _header(file.schema_arrow, name)
        contents = _contents(file.read(use_threads=False), header)
    refuse_if_replaced(location)
    return contents
