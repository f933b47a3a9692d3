"""Filter a summary, drop some of its by-columns, or add one. No row is read again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._base.errors import InputError
from .._data.grouping.cells import SUMS
from .._data.grouping.tables import id_columns, sum_column
from .._data.labels import Tally
from .._data.sources.categories import Categories, spelled
from .._options.checks import check_choice
from .._options.model import Model
from .._options.reading import Reading
from .parts import opened
from .summary_file import Contents
from .summary_history import History, added, left_out_of
from .summing import contents_of

_CELL, _ROWS = "(cell)", "(rows)"


def _with_by(contents: Contents, by: Mapping[str, Any], history: History) -> Contents:
    """The same cells under other by-columns."""
    old, cells = contents.model, contents.cells
    model = Model.of(old.outcomes, old.levels, list(by), weights=old.weights)
    names = id_columns(len(model.ids)) + cells.column_names[len(old.ids) :]
    cells = pa.table([*by.values(), *cells.columns[len(old.by) :]], names)
    return Contents(model, cells, contents.assumed, history)


def under_key(contents: Contents, name: str, keys: pa.Array, position: int) -> Contents:
    """With a new first by-column, which holds one of some keys. Results keep the keys' order."""
    model, cells, _, history = contents
    if name in model.ids:
        raise InputError(f"The summaries have a column {name!r} already. Stack under another name.")
    order = tuple(map(spelled, keys.to_pylist()))
    key, by = order[position], dict(zip(model.by, cells.columns, strict=False))
    history = history._replace(
        parts=tuple(part.marked(name, key) for part in history.parts),
        left_out=tuple(count._replace(by=(key, *count.by)) for count in history.left_out),
        categories=history.categories | Categories(orders={(name, order)}),
    )
    return _with_by(contents, {name: pa.repeat(keys[position], len(cells))} | by, history)


def rolled_up(contents: Contents, by: Sequence[str]) -> Contents:
    """With only some by-columns. A group may then have several cells, which are yet to be added."""
    model, cells, _, history = contents
    if unknown := [name for name in by if name not in model.by]:
        raise InputError(
            f"by names {unknown[0]!r}, but the summary's by-columns are {list(model.by)}. To split "
            "by another column, summarize the rows again."
        )
    kept, parts, categories = [model.by.index(n) for n in by], history.parts, history.categories
    for name in set(model.by).difference(by):
        present = set(map(spelled, cells[model.by.index(name)].unique().to_pylist()))
        parts = tuple(filter(None, (part.unmarked(name, present) for part in parts)))
    history = history._replace(
        parts=parts,
        left_out=added(n._replace(by=tuple(n.by[i] for i in kept)) for n in history.left_out),
        untyped=history.untyped.intersection(by),
        categories=Categories(
            {order for order in categories.orders if order[0] in by},
            {label for label in categories.labels if label[0] in by},
        ),
    )
    return _with_by(contents, {model.by[i]: cells[i] for i in kept}, history)


def of_outcome(contents: Contents, y: str) -> Contents:
    """With only one of its outcomes."""
    model, cells = contents.model, contents.cells
    check_choice("y", y, model.outcomes)
    ids, sums = id_columns(len(model.ids)), [sum_column(n, model.outcomes.index(y)) for n in SUMS]
    cells = cells.select(ids + sums).rename_columns([*ids, *SUMS])
    return contents._replace(model=replace(model, outcomes=(y,)), cells=cells)


def _as_rows(contents: Contents) -> pa.Table:
    """A row for each cell. Categories get their order back, since a condition may need it."""
    model, cells, _, history = contents
    columns = dict(zip(model.by + model.levels, cells.columns, strict=False))
    for name, order in sorted(history.categories.orders):
        if name in columns and columns[name].type in (pa.string(), pa.large_string()):
            values = pa.array(order, columns[name].type)
            codes = pc.index_in(columns[name], values).combine_chunks()
            if codes.null_count == columns[name].null_count:
                columns[name] = pa.DictionaryArray.from_arrays(codes, values, ordered=True)
    rows = pc.add(cells["count"], cells["dropped"])
    return pa.table(columns | {_CELL: np.arange(len(cells)), _ROWS: rows})


def filtered(contents: Contents, where: str, threads: int | None) -> Contents:
    """The cells that meet a condition. They are read as rows, so it means what it does on rows."""
    model, cells, assumed, history = contents
    rows, reading = _as_rows(contents), Model.of(_ROWS, _CELL, where=where)
    try:
        with opened(rows, replace(reading, shows_units=True), Reading(threads=threads)) as parts:
            found = contents_of(parts, reading)
    except InputError as error:
        names = list(model.by + model.levels)
        raise InputError(f"{error} A condition on a summary can use only {names}.") from None
    if not len(found.cells):
        raise InputError(f"None of the summary's rows meets the condition {where!r}.")
    kept = np.zeros(len(cells), bool)
    kept[found.cells[0].to_numpy()] = True
    totals = rows.filter(~kept).group_by(list(model.by)).aggregate([(_ROWS, "sum")]).to_pylist()
    removed = {(tuple(n[name] for name in model.by), None): n[f"{_ROWS}_sum"] or 0 for n in totals}
    left_out = added([*history.left_out, *left_out_of(Tally(removed))])
    history = history.narrowed(where)._replace(left_out=left_out)
    return Contents(model, cells.filter(kept), assumed | found.assumed, history)
