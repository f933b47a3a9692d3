"""One table in every kind of source, and what the tests of readers ask of a result."""

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv, feather
from pytest import importorskip as need  # noqa: PT013

import fastmoments as fm
from helpers import DATA

CASES = DATA / "cases"
CLEAN = csv.read_csv(CASES / "clean.csv")


def scores(data, **keywords):
    return fm.estimate(data, "score", "school", order=2, **keywords)


def assumed(result):
    return " ".join(note.message for note in result.notes if note.code == "assumed")


def outcome(result):
    """The rows, the schools, and both variances to four digits."""
    return result.n_obs, result[0].count, *(float(f"{level.mu2:.4g}") for level in result.levels)


def is_clean(result):
    return result.n_dropped == 0 and outcome(result) == outcome(scores(CLEAN))


def changed(table=CLEAN, **columns):
    return pa.table({**{name: table[name] for name in table.column_names}, **columns})


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def frame(table):
    need("pandas")
    return table.to_pandas()


def sheet_of(table):
    sheet = need("openpyxl").Workbook().active
    for row in [table.column_names, *(list(row.values()) for row in table.to_pylist())]:
        sheet.append(row)
    return sheet


def _file(name, write):
    def source(table, folder):
        write(table, str(folder / name))
        return folder / name

    return source


def _by_readstat(kind):
    return lambda table, path: getattr(need("pyreadstat"), f"write_{kind}")(frame(table), path)


def _dask(table, _):
    return need("dask.dataframe").from_pandas(frame(table), npartitions=2)


UNTYPED = {
    "csv": _file("a.csv", csv.write_csv),
    "excel": _file("a.xlsx", lambda table, path: sheet_of(table).parent.save(path)),
}
PACKAGES = {kind: _file(f"a.{kind}", _by_readstat(kind)) for kind in ("dta", "sav", "xport")}
TYPED = {
    "arrow": lambda table, _: table,
    "lists": lambda table, _: table.to_pydict(),
    "pandas": lambda table, _: frame(table),
    "polars": lambda table, _: need("polars").from_arrow(table),
    "duckdb": lambda table, _: need("duckdb").from_arrow(table),
    "dask": _dask,
    "parquet": _file("a.parquet", pq.write_table),
    "feather": _file("a.feather", lambda table, path: feather.write_feather(table, path)),
}
SOURCES = UNTYPED | PACKAGES | TYPED
