"""Make a summary's contents: from rows where they lie, from other contents, or from a query."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
import pyarrow as pa

from .._base.arrays import Floats, Numbers
from .._base.arrow import floats, from_numpy, null_mask
from .._base.errors import InputError
from .._base.threads import Pool
from .._data.grouping.cells import SUMS
from .._data.grouping.tables import from_tables, id_columns, sum_column, to_table
from .._data.sources.columns import BadValueError, Column, Role, has_columns
from .._data.sources.source import Source
from .._data.sources.tags import weight_ids
from .._options.model import Model
from .._options.reading import Reading
from .column_types import with_types
from .parts import Parts, read_part
from .summary_file import Contents, key_columns
from .summary_history import History, added, filters_of, left_out_of


def _summed(source: Source, model: Model, pool: Pool) -> Contents:
    cells, receipt = read_part(source, model, None, len(model.ids), pool)
    untyped = frozenset(receipt.findings.untyped).intersection(model.by)
    categories = receipt.findings.categories
    history = History((), left_out_of(receipt.tally), untyped, model.where, categories)
    return Contents(model, to_table(cells), frozenset(receipt.findings.assumed), history)


def joined(parts: Sequence[Contents], model: Model, pool: Pool) -> Contents:
    """The sums of all the parts' rows, as one."""
    cells = from_tables((part.cells for part in parts), model, len(model.ids), pool)
    left_out = added(count for part in parts for count in part.history.left_out)
    untyped = frozenset(name for part in parts for name in part.history.untyped)
    assumed = frozenset(guess for part in parts for guess in part.assumed)
    filled = [part.history for part in parts if len(part.cells) or part.history.left_out]
    where, *others = {history.where for history in filled} or {parts[0].history.where}
    filters = filters_of(filled) if others or any(history.filters for history in filled) else ()
    categories = reduce(or_, (part.history.categories for part in parts))
    held = tuple(each for part in parts for each in part.history.parts)
    history = History(held, left_out, untyped, None if others else where, categories, filters)
    return Contents(model, to_table(cells), assumed, history)


def _unchanged(contents: Contents, model: Model, pool: Pool) -> Contents:
    return contents


def contents_of(parts: Parts, model: Model) -> Contents:
    """From a cluster, only the cells come to this process."""
    contents: Contents = with_types(
        parts, model, partial(parts.merged, _summed, joined, _unchanged)
    )
    return contents


_REMEDY = "Check the query against docs/pipelines.md, and make NaN and infinite outcomes NULL."
_SLACK = 1 + 1e-6  # For the database's rounding.
_FARTHEST = 100  # Standard deviations from a mean to its centre. Fourth powers lose 8 digits there.


def _refuse(bad: Numbers, column: str, problem: str) -> None:
    if bad.any():
        raise BadValueError(column, int(bad.argmax()), problem, _REMEDY)


def _checked(sums: dict[str, Floats], outcome: int, lacks_id: Numbers) -> dict[str, Numbers]:
    """One outcome's columns as a summary has them. SQL leaves the sums of no rows NULL."""
    named = {name: sum_column(name, outcome) for name in SUMS}
    for name in ("count", "dropped"):
        is_count = np.isfinite(sums[name]) & (sums[name] >= 0) & (sums[name] == np.rint(sums[name]))
        _refuse(~is_count, named[name], "is not a number of rows")
    used = (sums["count"] > 0) & ~lacks_id
    kept = {name: np.where(used, column, 0.0) for name, column in sums.items()}
    kept["dropped"] = sums["dropped"] + sums["count"] - kept["count"]
    for name, column in kept.items():
        _refuse(~np.isfinite(column), named[name], "is missing or infinite")
    # By the Cauchy-Schwarz inequality. Powers of rounding errors may underflow.
    with np.errstate(all="ignore"):
        for lower, higher in ("sum1", "sum2"), ("sum2", "sum4"):
            impossible = kept[lower] ** 2 > _SLACK * kept["count"] * kept[higher] + 1e-290
            _refuse(impossible, named[higher], f"is smaller than {named[lower]!r} allows")
    return {named[name]: kept[name].astype(dtype) for name, (_, dtype) in SUMS.items()}


def _refuse_far_centres(cells: pa.Table, outcome: int) -> None:
    """Raw power sums would give moments of rounding errors."""
    count, centre, sum1, sum2 = (
        cells[sum_column(name, outcome)].to_numpy() for name in ("count", "centre", "sum1", "sum2")
    )
    distance = sum1 / np.maximum(count, 1)
    apart = (sum1 * distance)[np.abs(distance) > 1e-9 * np.abs(centre)].sum()
    if apart > _FARTHEST**2 * (sum2 - sum1 * distance).sum() and apart > 0:
        raise InputError(
            f"The values of {sum_column('centre', outcome)!r} are so far from the groups' means "
            "that the sums have lost their digits. Centre each group on its own mean."
        )


def summed_elsewhere(data: Any, model: Model) -> Contents:
    """Read a query's result. Ids may have their own names, or those of the saved format."""
    outcomes, units = range(len(model.outcomes)), len(model.by + model.levels)
    sums = [sum_column(name, outcome) for outcome in outcomes for name in SUMS]
    tables: list[pa.Table] = []

    def cells_of(arrays: Sequence[pa.Array], done: float) -> None:
        ids, rest = list(arrays[: len(model.ids)]), iter(arrays[len(model.ids) :])
        if model.weights is not None:
            ids[units] = weight_ids(model.weights, floats(ids[units]))
        lacks_id = np.any([null_mask(column) for column in ids[len(model.by) : units]], axis=0)
        columns = dict(zip(id_columns(len(ids)), ids, strict=True))
        for outcome in outcomes:
            checked = _checked({name: floats(next(rest)) for name in SUMS}, outcome, lacks_id)
            columns.update((name, from_numpy(column)) for name, column in checked.items())
        tables.append(pa.table(columns))

    with Source(data, Reading(), labels_matter=True) as source, Pool(1) as pool:
        is_saved_form = has_columns(key_columns(model), source.column_names(sums))
        keys = key_columns(model) if is_saved_form else model.ids
        columns = [Column(name, Role.ID) for name in keys[:units]]
        columns += [Column(name, Role.NUMBER) for name in (*keys[units:], *sums)]
        source.read(columns, pool, cells_of)
        if tables:
            every = pa.concat_tables(table.select(sums) for table in tables)
            for outcome in outcomes:
                _refuse_far_centres(every, outcome)
        cells = to_table(from_tables(tables, model, len(model.ids), pool))
    return Contents(model, cells, frozenset(source.findings.assumed))
