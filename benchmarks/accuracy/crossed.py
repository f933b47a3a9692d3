"""Crossed effects: precision beside lme4, coverage, the sorting note, and speed.

It needs R with lme4, and takes InstEval from there. `--tiny` needs neither.
"""

import multiprocessing
import resource
import subprocess
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

import fastmoments as fm
from benchmarks.harness import THREADS, Run, duration, machine, seconds, started, table

PAGE, FACTORS = "crossed.md", ["a", "b"]
INSTEVAL_VARIANCES = [0.106, 0.274, 1.387]


def in_r(code: str) -> str:
    """What some R code prints, with lme4 loaded."""
    command = ["Rscript", "-e", f"suppressMessages(library(lme4)); {code}"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def insteval(run: Run) -> pa.Table:
    """Students' ratings of lecturers at ETH Zurich; or for a tiny run, a stand-in."""
    if run.tiny:
        return fm.simulate([60, (2, 9)], crossed=20).to_arrow()
    path = run.scratch / "insteval.csv"
    in_r(f"write.csv(with(InstEval, data.frame(a=s, b=d, y)), '{path}', row.names=FALSE)")
    return csv.read_csv(path)


def units_of(rows: pa.Table, levels: int) -> list[np.ndarray]:
    """Each row's unit of both factors, of any interaction, and of the residual."""
    a, b = (np.unique(rows[name], return_inverse=True)[1] for name in FACTORS)
    cells = np.unique(a * len(b) + b, return_inverse=True)[1]
    return [*[a, b, cells][: levels - 1], np.arange(len(a))]


def reml_sd(units: Sequence[np.ndarray], variances: Sequence[float]) -> np.ndarray:
    """The large-sample SD of REML's variances, from the inverse of its Fisher information."""
    rows, sizes = len(units[-1]), [unit.max() + 1 for unit in units[:-1]]
    starts = np.cumsum([1, *sizes])
    columns = [
        np.zeros(rows, int),
        *(u + start for u, start in zip(units, starts[:-1], strict=False)),
    ]
    ratios = np.repeat(variances[-1] / np.array(variances[:-1]), sizes)
    henderson = np.diag(np.concatenate([[0], ratios]))
    for first in columns:
        for second in columns:
            np.add.at(henderson, (first, second), 1)
    roots = np.sqrt(ratios)
    resolved = np.eye(len(roots)) - np.linalg.inv(henderson)[1:, 1:] * np.outer(roots, roots)
    # The information on the logarithms. The residual's follows from the sums of its rows.
    cuts = starts[:-1] - 1
    effects = np.add.reduceat(np.add.reduceat(resolved**2, cuts, 0), cuts, 1) / 2
    with_residual = np.add.reduceat(resolved.diagonal(), cuts) / 2 - effects.sum(axis=1)
    residual = (rows - 1) / 2 - effects.sum() - 2 * with_residual.sum()
    information = np.block([[effects, with_residual[:, None]], [with_residual, residual]])
    return np.sqrt(np.linalg.inv(information).diagonal()) * variances


def lme4_fits(
    run: Run, rows: pa.Table, outcomes: Sequence[np.ndarray], variances: Sequence[float]
) -> np.ndarray:
    """REML's variances with an interaction, for each outcome. It starts at the true ones."""
    path, (a, b, both, residual) = run.scratch / "draws.csv", variances
    drawn = {f"y{number}": y for number, y in enumerate(outcomes)}
    csv.write_csv(pa.table({name: rows[name] for name in FACTORS} | drawn), path)
    printed = in_r(
        f"d <- read.csv('{path}'); for (y in d[-(1:2)]) {{"
        "fit <- suppressMessages(lmer(y ~ (1|a) + (1|b) + (1|a:b), d[1:2], "
        f"start=sqrt(c({both}, {a}, {b}) / {residual}), control=lmerControl(calc.derivs=FALSE)));"
        "v <- VarCorr(fit); cat(v$a, v$b, v$`a:b`, sigma(fit)^2, '') }"
    )
    return np.array(printed.split(), float).reshape(-1, 4)


def uneven(mean: float) -> Any:
    """Sizes from 1 up, with a long tail."""
    return lambda rng, units: np.minimum(rng.geometric(1 / mean, units), 40)


def precision(run: Run) -> str:
    """The RMSE of each variance, over REML's."""
    rng, lines = np.random.default_rng(0), []
    sparse = fm.simulate([60 if run.tiny else 400, uneven(2.5), uneven(2)], crossed=100).to_arrow()
    designs = {
        "InstEval's": (insteval(run), INSTEVAL_VARIANCES, 400),
        "400 by 100, sparse, with repeats": (sparse, [1.0, 0.5, 0.25, 0.5], 200),
    }
    for name, (rows, variances, draws) in designs.items():
        units = units_of(rows, len(variances))
        effects = list(zip(np.sqrt(variances), units, strict=True))
        outcomes = [
            sum(rng.normal(0, sd, unit.max() + 1)[unit] for sd, unit in effects)
            for _ in range(3 if run.tiny else draws)
        ]
        ids = {factor: rows[factor] for factor in FACTORS}
        found = [
            [level.mu2 for level in fm.crossed(ids | {"y": y}, "y", FACTORS)] for y in outcomes
        ]
        peers = {"REML in theory": reml_sd(units, variances)}
        if len(variances) == 4 and not run.tiny:
            fits = lme4_fits(run, rows, outcomes, variances)
            peers["lme4 on the same draws"] = np.sqrt(np.mean((fits - variances) ** 2, axis=0))
        rmse = np.sqrt(np.mean((np.array(found) - variances) ** 2, axis=0))
        for peer, error in peers.items():
            lines.append([name, len(outcomes), peer, ", ".join(f"{r:.2f}" for r in rmse / error)])
    return table(
        ["design", "draws", "peer", "RMSE of each level's variance, over the peer's"], lines
    )


def coverage(run: Run) -> str:
    """How often 95% intervals hold each variance, and how often `sorting` is noted."""
    designs = {
        "10 by 10, complete": ([10, 10], 10),
        "50 by 50, complete": ([50, 50], 50),
        "50 by 50, 6 cells a unit, with repeats": ([50, (2, 10), (1, 3)], 50),
        "600 by 150, 2.5 cells a unit": ([600, uneven(2.5)], 150),
    }
    draws, lines = 3 if run.tiny else 1000, []

    def results(sizes: Any, count: int, **keywords: Any) -> Iterator[fm.Moments]:
        for seed in range(count):
            rows = fm.simulate(sizes, seed=seed, **keywords).to_arrow()
            yield fm.crossed(rows, "y", FACTORS, se=True, order=2)

    def is_noted(result: fm.Moments) -> bool:
        return any(note.code == "sorting" for note in result.notes)

    for name, (sizes, units) in designs.items():
        line, noted = [name], []
        for shape in "normal", "exponential":
            covered = []
            for result in results(sizes, draws, crossed=units, distributions=shape):
                ends = [level.interval("mu2") for level in result]
                covered.append([low < 1 < high for low, high in ends])
                noted.append(is_noted(result))
            line.append(", ".join(f"{100 * share:.0f}" for share in np.mean(covered, axis=0)))
        sorted_ones = results(sizes, draws // 10 + 1, crossed=units, sorting=0.5)
        power = "" if sizes[1] == units else f"{np.mean(list(map(is_noted, sorted_ones))):.0%}"
        lines.append([*line, f"{np.mean(noted):.1%}", power])
    header = ["design", "covered, normal (%)", "exponential (%)", "false `sorting`"]
    return table([*header, "found at `sorting=0.5`"], lines)


def scattered(rows: int) -> pa.Table:
    """Rows in no order, with 25 for a unit of one factor and 500 for one of the other."""
    rng = np.random.default_rng(0)
    columns = {"y": rng.standard_normal(rows)}
    for name, units in zip(FACTORS, (rows // 25, max(rows // 500, 5)), strict=True):
        columns[name] = rng.integers(0, units, rows)
        columns["y"] += rng.standard_normal(units)[columns[name]]
    return pa.table(columns)


def against_lme4(run: Run) -> str:
    """InstEval, with the data in memory on both sides."""
    rows = insteval(run)
    (ours,) = run.race({"": lambda: fm.crossed(rows, "y", FACTORS)}, rounds=3).values()
    fit = "cat(system.time(lmer(y ~ (1|s) + (1|d), InstEval))[['elapsed']])"
    theirs = np.nan if run.tiny else float(in_r(fit))
    ratio = f"{theirs / ours:,.0f} times as long"
    return f"InstEval's 73,421 rows take {duration(ours)}. lme4 takes {theirs:.1f} s, {ratio}."


def against_duckdb(run: Run) -> str:
    """Beside the cells' counts and means, as an Arrow table."""
    import duckdb

    rows, connection = scattered(run.size(10_000_000)), duckdb.connect(config={"threads": THREADS})
    connection.register("rows", rows)
    query = "select a, b, count(*), avg(y) from rows group by a, b"
    calls = {
        "DuckDB's `GROUP BY`": lambda: connection.sql(query).to_arrow_table(),
        "`crossed`": lambda: fm.crossed(rows, "y", FACTORS),
        "with `se=True`": lambda: fm.crossed(rows, "y", FACTORS, se=True),
    }
    best = run.race(calls, rounds=2)
    peer = next(iter(best.values()))
    lines = [[name, duration(time), f"{time / peer:.1f}"] for name, time in best.items()]
    header = ["10M shuffled rows, 400,000 by 20,000 units", "time", "over DuckDB's"]
    return f"{table(header, lines)}\n\n{machine('duckdb')}"


def _time_and_memory(count: int) -> list[str]:
    fm.crossed(scattered(min(count, 1_000_000)), "y", FACTORS)
    rows = scattered(count)
    time = seconds(lambda: fm.crossed(rows, "y", FACTORS))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - rows.nbytes
    return [f"{count:,}", duration(time), f"{1e9 * time / count:.0f}", f"{peak / count:.0f}"]


def scaling(run: Run) -> str:
    """Each size in a process of its own. Nearly every row is a cell."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        lines = pool.map(_time_and_memory, map(run.size, [10**7, 10**8]), chunksize=1)
    return table(
        ["rows", "time of one call", "ns a row", "peak bytes a row, beyond the input"], lines
    )


SECTIONS = {
    each.__name__: each for each in (precision, coverage, against_lme4, against_duckdb, scaling)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.MomentsWarning)
    with started(__doc__, list(SECTIONS)) as this_run:
        for section in this_run.only or SECTIONS:
            this_run.publish(PAGE, section, SECTIONS[section](this_run))
