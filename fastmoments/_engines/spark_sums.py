"""Let Spark sum the rows into cells, since handing rows to Python costs it more than that.

Spark's own moments lose the digits of a large mean, and SQL cannot centre a cell on its first
value in one pass. So a value is measured from the nearest point of a grid, and Spark sums
powers for each cell and point. These *subtotals* of a cell then merge like any other cells.

The grid is a guess from the first rows. Sums that it leaves with too few digits are refused, and
so is bad input. The caller then reads the rows, which give the result or name the faulty row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._base.arrays import Floats, Numbers
from .._base.arrow import from_numpy, null_mask
from .._base.errors import InputError
from .._base.threads import Pool, Stage
from .._data.grouping.cells import SUMS, Cells
from .._data.grouping.tables import from_tables, id_columns, sum_column
from .._data.rows import Receipt, Rows, read_rows
from .._data.sources.objects import is_a
from .._data.sources.source import Source
from .._options.model import Model
from .._options.reading import Reading

_NUMBERS = {"boolean", "byte", "short", "integer", "long", "float", "double", "decimal"}
_IDS = _NUMBERS | {"string", "binary", "date", "timestamp", "timestamp_ntz"}
_FIRST_ROWS = 4000
_STEP = 16  # Of the grid, in standard deviations within a cell.
_GREATEST_LOSS = 2.0**20  # The rounding error of a subtotal, in units of a cell's last digit.
_FIELDS = ("rows", "count", "least", "greatest", "centre", "sum1", "sum2", "sum3", "sum4", "rest4")
_LARGEST = 1e300


def can_sum(types: Mapping[str, Any], model: Model, reading: Reading) -> bool:
    """Whether Spark's sums would be ours. `types` has Spark's type of each column in use."""
    plain = Model(model.outcomes, model.levels, model.by, weights=model.weights)
    if replace(model, shows_units=False, joint=False) != plain or reading.codes:
        return False
    numeric = all(name in types and types[name].typeName() in _NUMBERS for name in model.outcomes)
    # Under another collation, Spark would join ids that we keep apart.
    return numeric and all(
        kind.typeName() in _IDS and getattr(kind, "collation", "UTF8_BINARY") == "UTF8_BINARY"
        for kind in types.values()
    )


class _Grid(NamedTuple):
    origin: float
    step: float

    def nearest(self, y: str) -> str:
        """SQL for the number of the point nearest to a value. A missing one goes to the origin."""
        return f"coalesce(rint(({y} - {self.origin!r}D) * {1 / self.step!r}D), 0D)"

    def aggregates(self, y: str, point: str) -> dict[str, str]:
        """SQL for each of `_FIELDS`.

        A long sum of equal terms rounds the same way at every step. So each power is split into
        its leading digits, whose sum is exact, and a rest. Adding a large number cuts that off.
        """
        centre = f"({self.origin!r}D + {self.step!r}D * {point})"
        distance = f"coalesce({y} - {centre}, 0D)"  # Sums are quicker if no term can be null.
        sql = {
            "rows": "count(*)",
            "count": f"count({y})",
            "least": f"min({y})",
            "greatest": f"max({y})",
            "centre": centre,
        }
        for power in range(1, 5):
            with np.errstate(over="ignore"):
                large = float(min(2.0**27 * np.float64(self.step / 2) ** power, _LARGEST))
            term = " * ".join([distance] * power)
            leading = f"(({term} + {large!r}D) - {large!r}D)"
            sql[f"rest{power}"] = rest = f"sum({term} - {leading})"
            sql[f"sum{power}"] = f"sum({leading}) + {rest}"
        return {name: sql[name] for name in _FIELDS}


def _grid_for(cells: Numbers, y: Floats) -> _Grid:
    """A grid on which most cells lie around one point, to judge by some rows."""
    cells, y = cells[np.isfinite(y)], y[np.isfinite(y)]
    if not len(y):
        return _Grid(0.0, 1.0)
    origin = np.quantile(y, 0.5, method="lower")
    order = np.argsort(cells, kind="stable")
    with np.errstate(over="ignore"):
        gaps = np.abs(np.diff(y[order]))
        within = gaps[(np.diff(cells[order]) == 0) & (gaps > 0)]
        # Shuffled rows may show no cell twice. A typical gap is about a standard deviation.
        gaps = within if len(within) >= _STEP else gaps[gaps > 0]
        step = _STEP * np.median(gaps) if len(gaps) else np.inf
    return _Grid(float(origin), float(np.clip(step, 1 / _LARGEST, _LARGEST)))


def _sum_names(model: Model) -> list[str]:
    return [f"{name} of {outcome}" for outcome in model.outcomes for name in _FIELDS]


def summed(rows: Any, columns: Mapping[str, str], model: Model) -> tuple[Any, list[str]]:
    """A frame of subtotals, and its columns' names. `columns` maps our names to those of `rows`."""
    is_remote = is_a(rows, "pyspark.sql.connect.dataframe", "DataFrame")
    sql = import_module("pyspark.sql.connect.functions" if is_remote else "pyspark.sql.functions")
    names = list(dict.fromkeys(model.ids))
    ids = [columns[name] for name in names]
    values = [f"nanvl(double({columns[name]}), NULL)" for name in model.outcomes]
    first = rows.selectExpr(f"hash({', '.join(ids)})", *values).take(_FIRST_ROWS)
    cells, *outcomes = np.array(first, float).reshape(-1, 1 + len(values)).T
    selected, points, aggregates = list(ids), [], []
    for i, (value, outcome) in enumerate(zip(values, outcomes, strict=True)):
        y, point, grid = f"y{i}", f"point{i}", _grid_for(cells, outcome)
        selected += [f"{value} AS {y}", f"{grid.nearest(value)} AS {point}"]
        points.append(point)
        for name, text in grid.aggregates(y, point).items():
            aggregates.append(sql.expr(f"double(coalesce({text}, 0)) AS {name}_{i}"))
    subtotals = rows.selectExpr(*selected).groupBy(*ids, *points).agg(*aggregates)
    return subtotals.drop(*points), names + _sum_names(model)


def _refusal(problem: str) -> InputError:
    """Only rows that change while they are read can bring this to the user."""
    return InputError(f"Spark's sums {problem}. Write the data to files, and estimate from those.")


def _check_digits(by: Sequence[pa.Array], sums: Mapping[str, Floats], checked: Numbers) -> None:
    """Refuse if any subtotal's rounding error would show beside its by-group's typical variance.

    Typical is the geometric mean, which one wide cell cannot raise much.
    """
    count, sum1, sum2, sum4 = (sums[name][checked] for name in ("count", "sum1", "sum2", "sum4"))
    with np.errstate(all="ignore"):
        variance = np.maximum(sum2 - sum1 * sum1 / count, np.finfo(float).eps * sum2) / count
        error = sum4 / count + np.abs(sums["rest4"][checked])  # Only the rest's errors pile up.
        logs = {"variance": np.log(variance), "error": np.log(error)}
        keys = {f"by{i}": column.filter(checked) for i, column in enumerate(by)}
        groups = pa.table(keys | logs).group_by(list(keys), use_threads=False)
        found = groups.aggregate([("variance", "mean"), ("error", "max")])
        loss = found["error_max"].to_numpy() - 2 * found["variance_mean"].to_numpy()
    if not (loss <= np.log(_GREATEST_LOSS)).all():
        raise _refusal("have too few digits")


def _as_cells(model: Model, reading: Reading, subtotals: Rows) -> pa.Table:
    """Some subtotals, as a table of cells."""
    by, levels = len(model.by), len(model.levels)
    has_ids = ~np.any([null_mask(column) for column in subtotals.ids[by : by + levels]], axis=0)
    has_weight = True if subtotals.weights is None else subtotals.weights > 0
    columns = dict(zip(id_columns(len(model.ids)), subtotals.ids, strict=True))
    rest = iter(subtotals.outcomes)
    for outcome in range(len(model.outcomes)):
        sums = {name: next(rest) for name in _FIELDS}
        if not all(np.isfinite(column).all() for column in sums.values()):
            raise _refusal("are not finite")
        sums["count"] = np.where(has_ids, sums["count"], 0)
        sums["dropped"] = sums["rows"] - sums["count"]
        if reading.missing == "raise" and sums["dropped"].any():
            raise _refusal("lack some values")
        # The extremes tell all of two values or of equal ones, so constant data stay exact.
        gap = sums["greatest"] - sums["least"]
        is_known = (sums["count"] <= 2) | (gap == 0)
        if (checked := ~is_known & has_weight).any():
            _check_digits(subtotals.ids[:by], sums, checked)
        sums["centre"] = np.where(is_known, sums["least"], sums["centre"])
        for power in range(1, 5):
            sums[f"sum{power}"] = np.where(is_known, gap**power, sums[f"sum{power}"])
        for name, (_, dtype) in SUMS.items():
            column = sums[name] if name == "dropped" else np.where(has_ids, sums[name], 0)
            columns[sum_column(name, outcome)] = from_numpy(column.astype(dtype))
    return pa.table(columns)


def read_subtotals(
    source: Source, model: Model, fit: None, labelled: int, pool: Pool
) -> tuple[Cells, Receipt]:
    """`parts.read_part` for a part of what `summed` gives. Ids are read as those of rows are."""
    tables: list[pa.Table] = []

    def keep(subtotals: Rows) -> None:
        tables.append(_as_cells(model, source.reading, subtotals))

    of_sums = replace(model, outcomes=tuple(_sum_names(model)))
    receipt = read_rows(source, of_sums, pool, Stage(keep, in_order=True))
    rows = sum(int(t[name].to_numpy().sum()) for t in tables for name in ("count", "dropped"))
    return from_tables(tables, model, labelled, pool), receipt._replace(rows=rows)
