"""Speed cases for the other estimators and weights, and for many by-groups."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow.parquet as pq

import fastmoments as fm
from benchmarks.harness import Run
from benchmarks.speed.data import skewed_panel, with_cohorts
from benchmarks.speed.findings import MANY_ROUNDS, OURS, PLAIN, Finding, costs, holds


def estimators(run: Run) -> Iterator[Finding]:
    """Each against the plain call. They estimate the same thing here, so they agree roughly."""
    panel = skewed_panel(groups := run.size(2_500_000), (3, 37))
    plain = partial(fm.estimate_csr, panel.y, panel.offsets)
    options: list[tuple[str, dict[str, Any], float]] = [
        ("leave-out", {"estimator": "leave-out"}, 1.5),
        ("sampling weights", {"weights": np.random.default_rng(0).lognormal(size=groups)}, 2),
        ("`precision`, with its pilot", {"weighting": "precision"}, 4),
    ]
    calls = {name: partial(plain, **keywords) for name, keywords, _ in options}
    for call in calls.values():
        variances = [[level.mu2 for level in result] for result in (call(), plain())]
        np.testing.assert_allclose(*variances, rtol=20 / groups**0.5)
    times = run.race({PLAIN: plain, **calls}, MANY_ROUNDS // 2)
    for name, _, target in options:
        yield costs(
            f"CSR, 50M rows, sizes 3 to 37, {name}", times | {OURS: times[name]}, PLAIN, target
        )


def many_by_groups(run: Run) -> Iterator[Finding]:
    """50,000 by-groups of 20 groups."""
    rows = with_cohorts(skewed_panel(run.size(1_000_000), (3, 37)).to_arrow(), 20)
    plain = partial(fm.estimate, rows, "y", "group")
    split = partial(fm.estimate_table, rows, "y", "group", by="cohort")
    alone = fm.estimate(rows.filter(np.asarray(rows["cohort"]) == 7), "y", "group", se=True)
    found = split(se=True).slice(14, 2)
    np.testing.assert_allclose(found["mu4"], [level.mu4 for level in alone], rtol=1e-9)
    np.testing.assert_allclose(found["mu4_se"], [level.se["mu4"] for level in alone], rtol=1e-9)  # type: ignore[index]
    case = "50,000 by-groups, 20M sorted rows"
    yield costs(case, run.race({OURS: split, PLAIN: plain}), PLAIN, 6)
    times = run.race({OURS: partial(split, se=True), "without `by`": partial(plain, se=True)}, 5)
    yield costs(f"{case}, `se=True`", times, "without `by`", 3)


_PEAK = """
import sys, warnings, fastmoments as fm
warnings.simplefilter("ignore")
table = fm.estimate_table(sys.argv[1], "y", "group", by="cohort")
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(len(table), int(peak.split()[1]) * 1024)
"""


def a_million_by_groups(run: Run) -> Iterator[Finding]:
    """The whole process's peak memory, where Linux tells it."""
    if sys.platform != "linux":
        return
    cohorts, path = run.size(1_000_000), run.scratch / "cohorts.parquet"
    pq.write_table(with_cohorts(skewed_panel(5 * cohorts, (2, 6)).to_arrow(), 5), path)
    printed = subprocess.check_output([sys.executable, "-c", _PEAK, path], text=True)
    rows, peak = map(int, printed.split())
    assert rows == 2 * cohorts
    case = "a million by-groups, the process's memory"
    yield holds(case, peak, "the target", 1.6e9, 1).in_table("targets")


CASES = (estimators, many_by_groups, a_million_by_groups)
