"""What a release computed and stored, and how it is compared with today.

To freeze a release, run `python -m releases.frozen FOLDER` in `tests`, with that release on the
path. It fills `data/FOLDER` with the generated calls, their results, and what users may store.
The calls and their rows are stored too, so that later options do not shift them.
"""

import csv
import io
import json
import lzma
import math
import pickle
import re
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import fastmoments as fm
from combinations import calls
from helpers import DATA, STATISTICS

TWO, THREE = "firm", ["region", "firm"]
MOST_ROWS = 6  # Of a table that a generated call gave. They are evenly spaced.
PICKLED_SHARE = 5  # One generated call in so many has its result pickled.


@cache
def rows_of(name):
    return pq.read_table(DATA / f"{name}.parquet")


@cache
def calls_of(release):
    """Each has a "function", the name of its "rows", its "keywords" and its "result"."""
    return json.loads(lzma.decompress((DATA / release / "calls.json.xz").read_bytes()))


# Each result becomes plain values, without what may change: wording and the version.


def plain(value, key=None):
    if key == "notes" and isinstance(value, list) and all(isinstance(n, dict) for n in value):
        return {f"{note['code']} {note['level']}": "noted" for note in value}
    if isinstance(value, dict):
        return {name: plain(item, name) for name, item in value.items() if name != "version"}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else str(value)
    return value


def _codes_in(text):
    return dict.fromkeys(re.findall(r"^(\w+): ", text or "", re.MULTILINE), "noted")


def _of_columns(columns):
    if "notes" in columns:
        columns["notes"] = [_codes_in(text) for text in columns["notes"]]
    for name in columns.keys() & {"note_codes", "has_doubt"}:  # They follow from the notes.
        columns[name] = []
    return {"column order": list(columns), "columns": {n: plain(c) for n, c in columns.items()}}


def of_table(table, most=None):
    found = _of_columns(table[:: -(-len(table) // most) if most else 1].to_pydict())
    found |= {"rows": len(table), "types": {each.name: str(each.type) for each in table.schema}}
    if "effect" in table.column_names:
        found["samples"] = plain(json.loads(table.schema.metadata[b"fastmoments"])["samples"])
    return found


def of_moments(result):
    found = result.to_dict()
    if result[0].se:
        for level, values in zip(result, found["levels"], strict=True):
            values["interval"] = {s: level.interval(s) for s in STATISTICS if s in level.se}
            values["normal"] = level.interval("mu2", confidence=0.8, method="normal")
        terms = [(0, "mu2"), (0, "mu3"), (-1, "kurtosis")]
        found["covariance"] = result.covariance(terms).tolist()
    return plain(found)


def of_result(result, most=None):
    if isinstance(result, fm.Moments):
        return of_moments(result)
    return of_table(result if isinstance(result, pa.Table) else result.to_arrow(), most)


def _number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def of_output(text, format):
    """What the command printed as "json" or "csv"."""
    if format == "json":
        return plain(json.loads(text))
    names, *rows = csv.reader(io.StringIO(text))
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return _of_columns({name: [_number_or_text(cell) for cell in cells] for name, cells in columns})


def changes(found, old, path=""):
    """(path, today's value, the old one) wherever `found` has lost or changed part of `old`."""
    if path.endswith("/column order"):
        if [name for name in found if name in old] != old:
            yield path, found, old
    elif isinstance(old, dict) and isinstance(found, dict):
        for key in old:
            yield from changes(found.get(key, "absent"), old[key], f"{path}/{key}")
    elif isinstance(old, list) and isinstance(found, list) and len(found) == len(old):
        for position, pair in enumerate(zip(found, old, strict=True)):
            yield from changes(*pair, f"{path}/{position}")
    elif isinstance(old, float) and isinstance(found, float):
        if not math.isclose(found, old, rel_tol=1e-10, abs_tol=1e-12):
            yield path, found, old
    elif type(found) is not type(old) or found != old:
        yield path, found, old


# What users may have stored.

MOMENTS = {
    "checked": {"se": True, "covariates": "x", "where": "kind > 0", "time": "year"},
    "leave_out": {"se": True, "estimator": "leave-out", "weights": "w"},
    "plain": {"weighting": "precision", "order": 3},
}
TABLES = {
    "tidy": lambda: fm.estimate_table(
        panel(), "gappy", TWO, by="late", compare="late", se=True, covariates="x", weights="w"
    ),
    "lags": lambda: fm.lags(panel(), ["y", "gappy"], TWO, "year", 3, by="sector", se=True),
    "effects": lambda: fm.effects(panel(), "gappy", THREE, "region", by="sector"),
}


def panel():
    return rows_of("second_release/rows")


def moments(name):
    return fm.estimate(panel(), "gappy", THREE, **MOMENTS[name])


def plain_summary(start=0, stop=200):
    return fm.summarize(panel()[start:stop], "gappy", THREE)


def wide_summary(start, stop):
    """Its by-groups have a declared order, which is not the alphabet's."""
    rows = panel()[start:stop]
    positions = pa.array(rows["region"].to_numpy() % 2, pa.int8())
    sector = pa.DictionaryArray.from_arrays(positions, ["mining", "farming"], ordered=True)
    rows = rows.drop_columns("sector").append_column("sector", sector)
    return fm.summarize(rows, ["y", "gappy"], TWO, by="sector", weights="w", where="kind > 0")


def merged_summary():
    return wide_summary(0, 100).merge(wide_summary(100, 200))


def _store_files(folder):
    sizes, shapes = [8, (2, 3), (2, 4)], {"distributions": "exponential", "variances": [3, 2, 1]}
    stored = {f"moments_{name}": moments(name) for name in MOMENTS}
    stored["level"] = moments("checked")["firm"]
    (stored["note"],) = (n for n in moments("plain").notes if n.code == "rows_dropped")
    stored["simulation"] = fm.simulate(sizes, autocorrelation=0.5, **shapes)
    for name, summary in {"summary": plain_summary(), "wide_summary": merged_summary()}.items():
        stored[name] = summary
        summary.save(folder / f"{name}.parquet")
    for name, table in TABLES.items():
        pq.write_table(table(), folder / f"{name}.parquet")
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


def _generated_calls(release, scratch):
    """Each call that gave a result, with that result and its plain values."""
    from fastmoments._analyses import all_analyses

    found = []
    for name, analysis in all_analyses().items():

        def attempt(keywords, name=name):
            call = {"function": name, "rows": f"{release}/rows", "keywords": keywords}
            try:
                result = calls.called(name, rows_of(call["rows"]), keywords, scratch)
                call |= {"most": MOST_ROWS, "result": of_result(result, MOST_ROWS)}
                found.append((call, result))
            except fm.InputError:
                return False
            except IndexError:  # Commit 79d12cb failed so with `by` and `compare`.
                print("No result:", call)
            return True

        calls.Plan(analysis).carry_out(attempt)
    return found


def write_calls(release, frozen):
    text = json.dumps(frozen, separators=(",", ":"))
    (DATA / release / "calls.json.xz").write_bytes(lzma.compress(text.encode()))


def freeze(release):
    folder = DATA / release
    folder.mkdir()
    pq.write_table(calls.panel(), folder / "rows.parquet", compression="zstd")
    _store_files(folder)
    with tempfile.TemporaryDirectory() as scratch:
        found = _generated_calls(release, Path(scratch))
    write_calls(release, [call for call, _ in found])
    chosen = list(enumerate(found))[::PICKLED_SHARE]
    results = {i: result for i, (_, result) in chosen if not isinstance(result, pa.Table)}
    (folder / "results.pickle.xz").write_bytes(lzma.compress(pickle.dumps(results)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    freeze(sys.argv[1])
