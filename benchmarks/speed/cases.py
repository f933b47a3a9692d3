"""The speed cases. Each yields findings: a ratio between two things measured in one run."""

import json
import os
import shutil
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import fastmoments as fm
from benchmarks.harness import ROOT, THREADS, Call, Run, seconds
from benchmarks.speed import peers
from benchmarks.speed.data import lognormal_sizes, shuffled, skewed_panel
from benchmarks.speed.findings import (
    MANY_ROUNDS,
    OURS,
    Finding,
    beats,
    costs,
    entrants,
)


def _limit(panel: fm.Simulation) -> dict[str, Call]:
    return dict(zip(("plain", "ahead"), peers.limits(panel.y, *panel.offsets), strict=True))


def csr(run: Run) -> Iterator[Finding]:
    """Offsets, against the limit and every peer."""
    for name, groups, sizes, target in [
        ("sizes around 200", 250_000, lognormal_sizes, 1.5),
        ("sizes 3 to 37", 2_500_000, (3, 37), 2.2),
        ("sizes 3 to 7", 10_000_000, (3, 7), 2.4),
    ]:
        panel, case = skewed_panel(run.size(groups), sizes), f"CSR, 50M rows, {name}"
        arrays = (panel.y, *panel.offsets)
        ours = partial(fm.estimate_csr, *arrays)
        peers.check(peers.scalar_loop(*arrays), ours())
        times = run.race({OURS: ours, **_limit(panel)}, MANY_ROUNDS)
        limit = {"the limit": min(times["plain"], times["ahead"])}
        yield costs(case, times | limit, "the limit", target).in_table("targets")
        if sizes == (3, 37):
            rows = panel.to_arrow()
            libraries = {
                "NumPy": peers.numpy_peers(*arrays),
                "polars": peers.polars_peers(rows, is_sorted=True),
                "DuckDB": peers.duckdb_peers(rows),
                "cmomy": peers.cmomy_peers(*arrays),
            }
            yield beats(case, run.race(entrants(ours, libraries), rounds=7) | limit, 10).in_table(
                "peers"
            )


def three_levels(run: Run) -> Iterator[Finding]:
    """The cost of a third level."""
    panel = skewed_panel(run.size(125_000), (3, 37), (3, 37))
    for weighting in ("group", "observation", "anova"):
        three, two = (
            partial(fm.estimate_csr, panel.y, o, weighting=weighting)
            for o in (panel.offsets, panel.offsets[1])
        )
        np.testing.assert_allclose(three()["residual"].mu4, two()["residual"].mu4, rtol=1e-9)
        times = run.race({OURS: three, "two levels": two}, MANY_ROUNDS)
        yield costs(f"CSR, 50M rows, three levels, `{weighting}`", times, "two levels", 2)


def one_large_group(run: Run) -> Iterator[Finding]:
    """Whether the threads share a single group."""
    groups = run.size(250_000)
    panel = skewed_panel(groups + 1, [180 * groups, *[20] * groups])
    call = partial(fm.estimate_csr, panel.y, panel.offsets)
    assert call() == call(threads=1)
    times = run.race({OURS: call, "one thread": partial(call, threads=1)}, MANY_ROUNDS)
    before = time.process_time()
    wall = sum(seconds(call) for _ in range(20))
    busy = f"{(time.process_time() - before) / wall:.2f} of {THREADS} cores busy"
    yield beats(f"CSR, 50M rows, 90% in one group ({busy})", times, None)


def tables(run: Run) -> Iterator[Finding]:
    """Rows with ids, against polars and DuckDB; then by-groups."""
    groups, rng = run.size(1_000_000), np.random.default_rng(0)
    panel = skewed_panel(groups, (3, 37))
    rows = panel.to_arrow()
    mixed = shuffled(rows)

    def with_ids(ids: Any) -> pa.Table:
        return mixed.set_column(0, "group", pa.array(ids).take(mixed["group"]))

    wide = with_ids(rng.integers(-(2**63), 2**63, groups))
    for name, data, is_sorted, target in [
        ("sorted integer ids", rows, True, 8),
        ("shuffled, 64-bit ids", wide, False, 5),
    ]:
        libraries = {
            "polars": peers.polars_peers(data, is_sorted),
            "DuckDB": peers.duckdb_peers(data),
        }
        calls = entrants(partial(fm.estimate, data, "y", "group"), libraries)
        times = run.race(calls, rounds=21 if is_sorted else 7)
        yield beats(f"table, 20M rows, {name}", times, target).in_table("peers")

    cohorts = wide.append_column("cohort", [np.asarray(mixed["group"]) % (groups // 1000)])
    split = partial(fm.estimate_table, cohorts, "y", "group", by="cohort")
    assert sum(split()["n_obs"].to_pylist()) == 2 * len(rows)
    times = run.race({OURS: split, "the plain call": partial(fm.estimate, cohorts, "y", "group")})
    yield costs("1,000 by-groups, shuffled table, 64-bit ids", times, "the plain call", 5)


def small_panel(run: Run) -> Iterator[Finding]:
    """The overhead that a simulation pays in its loop."""
    from scipy.stats import kurtosis

    panel = skewed_panel(20, 5)
    columns = {"y": panel.y, "group": np.arange(100) // 5}
    for name, call in {
        "`estimate_csr`": partial(fm.estimate_csr, panel.y, panel.offsets),
        "`estimate` on arrays": partial(fm.estimate, columns, "y", "group"),
    }.items():
        peers.check(peers.scalar_loop(panel.y, *panel.offsets), call())
        times = run.race({OURS: call, "`scipy.stats.kurtosis`": partial(kurtosis, panel.y)})
        yield costs(f"100 rows, {name}", times, "`scipy.stats.kurtosis`", 2)


def scaling(run: Run) -> Iterator[Finding]:
    """Ten times the rows and groups."""
    small, large = (skewed_panel(run.size(groups), (3, 37)) for groups in (1_000_000, 10_000_000))
    calls = [partial(fm.estimate_csr, panel.y, panel.offsets) for panel in (large, small)]
    yield costs("CSR, 200M rows", run.race({OURS: calls[0], "20M rows": calls[1]}), "20M rows", 12)
    for rows, panel, call in zip(("200M", "20M"), (large, small), calls, strict=True):
        tracemalloc.start()
        call()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        size = panel.y.nbytes + panel.offsets[0].nbytes
        shown = (f"{peak / 1e6:.2f} MB", f"the input: {size / 1e6:,.0f} MB")
        yield Finding(f"CSR, {rows} rows, memory beyond the input", *shown, peak / size, True, 0.05)
    calls = [partial(fm.estimate, panel.to_arrow(), "y", "group") for panel in (large, small)]
    yield costs(
        "sorted table, 200M rows", run.race({OURS: calls[0], "20M rows": calls[1]}), "20M rows", 12
    )


def _python(*arguments: str | Path, **variables: str | Path) -> str:
    env = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run(
        [sys.executable, *arguments], env=env, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def command(run: Run) -> Iterator[Finding]:
    """The whole command on the wage panel's CSV file."""
    line = [
        "-m",
        "fastmoments",
        "estimate",
        fm.datasets.path("wages"),
        "--y",
        "lwage",
        "--levels",
        "nr",
    ]
    fresh, imports = (run.scratch / f"cache{i}" for i in count()), "`import numba, pyarrow.parquet`"
    assert "0.1339" in _python(*line)

    def cold() -> str:
        return _python(*line, NUMBA_CACHE_DIR=next(fresh))

    calls = {
        "warm": partial(_python, *line),
        imports: partial(_python, "-c", imports.strip("`")),
    }
    times = run.race(calls, rounds=7) | run.race({"cold": cold}, rounds=1)
    for cache, target in ("warm", 2), ("cold", 12):
        yield costs(
            f"the command, {cache}",
            {**times, OURS: times[cache]},
            imports,
            target,
        ).in_table("peers")


def scalar_times(tiny: bool) -> None:
    """Print our time and a scalar loop's, for the target that this process compiles for."""
    run, times = Run(tiny, Path(), Path()), {}
    for most in (7, 37):
        panel = skewed_panel(run.size(40_000_000 // (3 + most)), (3, most))
        loop = {"a scalar loop": [peers.scalar_loop(panel.y, *panel.offsets)]}
        times[most] = run.race(entrants(partial(fm.estimate_csr, panel.y, panel.offsets), loop))
    print(json.dumps(times))


def portability(run: Run) -> Iterator[Finding]:
    """The vector kernels against a scalar loop, also with no more than SSE2."""
    script = f"from benchmarks.speed import cases; cases.scalar_times({run.tiny})"
    for target, variables in ("this CPU", {}), ("a generic CPU", {"NUMBA_CPU_NAME": "generic"}):
        for most, times in json.loads(_python("-c", script, PYTHONPATH=ROOT, **variables)).items():
            yield beats(f"CSR, 20M rows, sizes 3 to {most}, compiled for {target}", times, 1)


_LME4 = """
suppressMessages(library(lme4))
rows <- read.csv(commandArgs(TRUE)[1])
rows$group <- factor(rows$group)
times <- replicate(3, system.time(fit <<- lmer(y ~ 1 + (1 | group), rows))[["elapsed"]])
cat(min(times), as.data.frame(VarCorr(fit))$vcov, as.character(packageVersion("lme4")))
"""


def mixed_models(run: Run) -> Iterator[Finding]:
    """REML, which is another estimator and gives variances only, so they agree only roughly."""
    from pyarrow import csv
    from statsmodels.regression.mixed_linear_model import MixedLM

    rows = skewed_panel(run.size(5000), (3, 37)).to_arrow()
    ours = partial(fm.estimate, rows, "y", "group")
    variances, y = [level.mu2 for level in ours()], np.asarray(rows["y"])

    def reml() -> list[float]:
        with warnings.catch_warnings(action="ignore"):
            fit = MixedLM(y, np.ones(len(y)), np.asarray(rows["group"])).fit()
        return [fit.cov_re.item(), fit.scale]

    np.testing.assert_allclose(reml(), variances, rtol=0.1)
    times = run.race({OURS: ours, "statsmodels MixedLM": reml}, rounds=3)
    has_lme4 = ["Rscript", "-e", "library(lme4)"]
    if (
        shutil.which("Rscript")
        and not subprocess.run(has_lme4, capture_output=True, check=False).returncode
    ):
        csv.write_csv(rows, path := run.scratch / "rows.csv")
        (script := run.scratch / "fit.R").write_text(_LME4)
        took, *found, version = subprocess.check_output(
            ["Rscript", script, path], text=True
        ).split()
        np.testing.assert_allclose(list(map(float, found)), variances, rtol=0.1)
        times[f"lme4 {version}"] = float(took)
    yield beats("100,000 rows, against REML", times, None).in_table("peers")


CASES = (
    csr,
    three_levels,
    one_large_group,
    tables,
    small_panel,
    scaling,
    command,
    portability,
    mixed_models,
)
