"""What the second release computed never moves, and its tables, JSON and notes only gain.

Run as a script with that release on the path, this file wrote `second_release/results.json`.
"""

import csv
import io
import json
import math
import re
import subprocess
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from helpers import DATA, STATISTICS

RESULTS = DATA / "second_release" / "results.json"
TWO, THREE = "firm", ["region", "firm"]
# The tests of kurtosis and normality, and the interval of the skewness, have been corrected.
# test_shape_inference.py and test_intervals.py hold them to independent values.
SHAPE_INFERENCE = re.compile(r"/(tests/(kurtosis|normality)|(kurtosis|normality)_p|t/skewness)\b")


@cache
def panel():
    """Unbalanced, skewed, with gaps and slow shocks, from arithmetic alone."""
    firm, wave = np.divmod(np.arange(120 * 10), 10)
    kept = (wave < 4 + firm * 5 % 7) & ((firm * 3 + wave * wave) % 11 > 0)
    firm, wave = firm[kept], wave[kept]
    row, region = np.arange(len(firm)), (firm**1.2 // 14).astype(int)
    x = row * 31 % 23 / 5 + firm % 3
    noise = (row * row * 7919 % 101 / 40) ** 2
    y = (region * 37 % 17 / 5) ** 2 + (firm * 41 % 19 / 6) ** 2 + noise + x
    days = np.array([0, 17, 45, 46, 130, 365, 400, 401, 777, 1000])[wave]
    columns = {
        "region": region,
        "firm": firm,
        "year": 2000 + wave,
        "even_year": 2000 + 2 * wave,
        "date": np.datetime64("2001-01-15") + days,
        "y": y,
        "drifting": y + 3 * np.sin(wave / 2 + firm),
        "gappy": pa.array(y + noise * (firm % 4), mask=row % 13 == 5),
        "x": x,
        "kind": row % 4,
        "sector": np.array(["mining", "farming"])[region % 2],  # Splits the regions.
        "late": wave // 3 % 2,  # Splits the rows of a firm.
        "size": np.where(region < 2, "few", "many"),
        "w": 0.5 + region % 5 / 2,
    }
    return pa.table(columns)


def stored_panel(folder):
    """The panel as a file, beside summaries of its two halves."""
    pq.write_table(panel(), folder / "panel.parquet")
    for name, part in {"a": panel()[:333], "b": panel()[333:]}.items():
        fm.summarize(part, "y", TWO, by="sector").save(folder / f"{name}.parquet")


# Each result becomes plain values, without what may change: wording and the version.


def plain(value, key=None):
    if key == "notes" and isinstance(value, list) and all(isinstance(n, dict) for n in value):
        return {f"{note['code']} {note['level']}": "noted" for note in value}
    if isinstance(value, dict):
        return {name: plain(item, name) for name, item in value.items() if name != "version"}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.13g}") if math.isfinite(value) else str(value)
    return value


def codes_in(text):
    return dict.fromkeys(re.findall(r"^(\w+): ", text or "", re.MULTILINE), "noted")


def of_columns(columns):
    if "notes" in columns:
        columns["notes"] = [codes_in(text) for text in columns["notes"]]
    return {"column order": list(columns), "columns": {n: plain(c) for n, c in columns.items()}}


def of_table(table):
    found = of_columns(table.to_pydict())
    found["types"] = {column.name: str(column.type) for column in table.schema}
    return found


def of_effects(table):
    samples = json.loads(table.schema.metadata[b"fastmoments"])["samples"]
    return of_table(table[::7]) | {"rows": len(table), "samples": plain(samples)}


def of_moments(result):
    found = result.to_dict() | {"time": result.time}
    if result[0].se:
        found["covariance"] = result.covariance([(0, "mu2"), (0, "mu3"), (-1, "kurtosis")]).tolist()
        found["intervals"] = [
            {
                "t": {name: level.interval(name) for name in STATISTICS},
                "normal": level.interval("mu2", confidence=0.8, method="normal"),
            }
            for level in result
        ]
    return plain(found)


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def of_output(text, format):
    if format == "json":
        return plain(json.loads(text))
    names, *rows = csv.reader(io.StringIO(text))
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return of_columns({name: [number_or_text(cell) for cell in cells] for name, cells in columns})


ESTIMATES = {
    "group": ("y", THREE, {"se": True}),
    "observation": ("y", TWO, {"se": True, "weighting": "observation"}),
    "anova": ("gappy", TWO, {"se": True, "weighting": "anova"}),
    "precision": ("y", THREE, {"se": True, "weighting": "precision"}),
    "given variances": ("y", TWO, {"se": True, "weighting": "precision", "variances": [3, 2]}),
    "leave-out": ("gappy", TWO, {"se": True, "estimator": "leave-out"}),
    "leave-out, three levels": ("y", THREE, {"se": True, "estimator": "leave-out"}),
    "leave-out, weights": ("y", TWO, {"se": True, "estimator": "leave-out", "weights": "w"}),
    "weights": ("y", THREE, {"se": True, "weights": "w"}),
    "weights, anova": ("y", TWO, {"weights": "w", "weighting": "anova"}),
    "weights, precision": ("y", TWO, {"weights": "w", "weighting": "precision"}),
    "order 2": ("y", TWO, {"se": True, "order": 2}),
    "pooled": ("y", TWO, {"fourth_moment": "pooled"}),
    "printed": ("y", TWO, {"fourth_moment": "printed"}),
    "covariates": ("y", TWO, {"se": True, "covariates": "x", "categorical": "kind"}),
    "within": ("y", THREE, {"covariates": ["x", "w"], "categorical": "year", "fit": "within"}),
    "terms": ("log(y)", TWO, {"covariates": "x", "weights": "w"}),
    "where": ("gappy", TWO, {"where": "x >= 2"}),
    "time": ("y", TWO, {"time": "year"}),
    "time, drifting": ("drifting", THREE, {"time": "date"}),
    "time, too few": ("y", TWO, {"time": "year", "where": "firm < 8"}),
}
TABLES = {
    "outcomes": (["y", "gappy"], THREE, {"by": "sector"}),
    "min_count": ("y", THREE, {"by": "size", "min_count": 3, "se": True}),
    "compare apart": ("y", TWO, {"by": "sector", "compare": "sector", "se": True}),
    "compare shared": ("y", TWO, {"by": "late", "compare": {"late": 1}, "weights": "w"}),
    "covariates": ("drifting", TWO, {"by": ["sector", "late"], "covariates": "x", "time": "year"}),
}
LAGS = {
    "plain": ("y", TWO, "year", {}),
    "se": ("drifting", TWO, "year", {"se": True}),
    "three levels": ("drifting", THREE, "year", {"se": True, "max_lag": 4}),
    "by": (["y", "gappy"], TWO, "year", {"se": True, "by": "sector", "max_lag": 3}),
    "by within groups": ("y", THREE, "year", {"se": True, "by": "late"}),
    "weights": ("y", THREE, "year", {"se": True, "weights": "w"}),
    "steps of two": ("y", TWO, "even_year", {"max_lag": 7}),
    "dates": ("drifting", TWO, "date", {"se": True}),
    "covariates": ("y", TWO, "year", {"se": True, "covariates": "x", "where": "kind > 0"}),
    "no pairs": ("y", TWO, "year", {"by": "late", "where": "year < 2004"}),
}
EFFECTS = {
    "two levels": ("y", TWO, {}),
    "inner": ("gappy", THREE, {}),
    "outer": ("y", THREE, {"level": "region"}),
    "by": ("y", TWO, {"by": "late"}),
    "weights": ("y", THREE, {"weights": "w"}),
    "given variances": ("y", THREE, {"variances": [4, 3, 2]}),
    "covariates": ("y", TWO, {"covariates": "x", "fit": "within", "where": "kind > 0"}),
}
COMMANDS = [
    "estimate panel.parquet --y y --levels firm --se --covariates x --time year --format json",
    "estimate panel.parquet --y y --levels firm --by late --compare late --format json",
    "estimate panel.parquet --y gappy --levels firm --se --weights w --format csv",
    "estimate panel.parquet --y y --levels firm --by late --compare late --format csv",
    "combine a.parquet b.parquet --weighting anova --format json",
    "combine a.parquet b.parquet --format csv",
    "lags panel.parquet --y gappy --levels firm --time year --max-lag 2 --se --format json",
    "lags panel.parquet --y y --levels firm --time year --max-lag 2 --by sector --format json",
    "lags panel.parquet --y gappy --levels firm --time year --by late --se --format csv",
    "effects panel.parquet --y y --levels region,firm --level region --by sector --format json",
    "effects panel.parquet --y y --levels region,firm --level region --by sector --format csv",
]
FUNCTIONS = {
    "estimate": (ESTIMATES, of_moments),
    "estimate_table": (TABLES, of_table),
    "lags": (LAGS, of_table),
    "effects": (EFFECTS, of_effects),
}
CALLS = [f"{function}: {case}" for function, (cases, _) in FUNCTIONS.items() for case in cases]


@cache
def computed(call):
    function, case = call.split(": ")
    cases, as_plain = FUNCTIONS[function]
    *arguments, keywords = cases[case]
    return as_plain(getattr(fm, function)(panel(), *arguments, **keywords))


@cache
def frozen():
    return json.loads(RESULTS.read_text())


def changes(found, old, path=""):
    """Each place where `found` has lost or changed something of `old`. It may have gained."""
    if path.endswith("/column order"):
        if [name for name in found if name in old] != old:
            yield f"{path}: {found} was {old}"
    elif isinstance(old, dict) and isinstance(found, dict):
        for key in old:
            yield from changes(found.get(key, "absent"), old[key], f"{path}/{key}")
    elif isinstance(old, list) and isinstance(found, list) and len(found) == len(old):
        for position, pair in enumerate(zip(found, old, strict=True)):
            yield from changes(*pair, f"{path}/{position}")
    elif isinstance(old, float) and isinstance(found, float):
        if not math.isclose(found, old, rel_tol=1e-10, abs_tol=1e-12):
            yield f"{path}: {found} was {old}"
    elif type(found) is not type(old) or found != old:
        yield f"{path}: {found!r} was {old!r}"


def main_changes(found, old):
    return [change for change in changes(found, old) if not SHAPE_INFERENCE.search(change)]


def test_only_gains_pass():
    old = {"column order": ["a", "b"], "a": [1.0, 2], "notes": {"biased None": "noted"}}
    gained = {"column order": ["a", "b", "c"], "notes": old["notes"] | {"new None": "noted"}}
    assert not main_changes(old | gained, old)
    losses = [{"column order": ["b", "a"]}, {"a": [1 + 1e-9, 2]}, {"a": [1.0]}, {"notes": {}}]
    for loss in losses:
        assert len(main_changes(old | loss, old)) == 1


@pytest.mark.parametrize("call", CALLS)
def test_results(call):
    assert main_changes(computed(call), frozen()[call]) == []


def test_inference_on_shape():
    """A skewness keeps the end of its interval that is nearer zero, and the other moves out."""
    for call in (call for call in CALLS if "intervals" in frozen()[call]):
        for now, then in zip(computed(call)["intervals"], frozen()[call]["intervals"], strict=True):
            if all(isinstance(end, float) for end in then["t"]["skewness"]):
                near, far = sorted(now["t"]["skewness"], key=abs)
                old_near, old_far = sorted(then["t"]["skewness"], key=abs)
                assert near == pytest.approx(old_near)
                assert 1 < (far - near) / (old_far - old_near) <= 1.5 + 1e-9


@pytest.mark.parametrize("line", COMMANDS)
def test_commands(line, command, tmp_path, monkeypatch):
    stored_panel(tmp_path)
    monkeypatch.chdir(tmp_path)
    status, output, _ = command(*line.split())
    assert status == 0
    assert main_changes(of_output(output, line.split()[-1]), frozen()[line]) == []


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {call: computed(call) for call in CALLS}
    with tempfile.TemporaryDirectory() as folder:
        stored_panel(Path(folder))
        for line in COMMANDS:
            program = [sys.executable, "-m", "fastmoments", *line.split()]
            output = subprocess.check_output(program, cwd=folder, text=True)
            results[line] = of_output(output, line.split()[-1])
    lines = (f'"{name}":{json.dumps(r, separators=(",", ":"))}' for name, r in results.items())
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
