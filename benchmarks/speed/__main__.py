"""Run the speed cases, and rewrite docs/performance.md, its CSV and chart, and the headline."""

import csv
import sys
import textwrap
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

import fastmoments as fm
from benchmarks.harness import Run, duration, machine, started, table
from benchmarks.speed import (
    cases,
    estimator_cases,
    file_cases,
    first_stage_cases,
    grouping_cases,
    study_cases,
)
from benchmarks.speed.findings import OURS, Finding

STUDY = "A study"
SECTIONS = {
    STUDY: study_cases.CASES,
    "Clean data": cases.CASES,
    "Other estimators, and by-groups": estimator_cases.CASES,
    "Rows in any order, and ids of any kind": grouping_cases.CASES,
    "Files": file_cases.CASES,
    "Covariates": first_stage_cases.CASES,
}
# Words of the other cases that the page shows. The CSV file has all.
CHOSEN = (
    *("sorted integer ids", "shuffled, 64-bit ids", "shuffled, string ids", "against REML"),
    *("around 200", "leave-out", "with its pilot", "50,000 by-groups, 20M sorted rows, `se"),
    *("Stata file", "CSV file", "Parquet file", "10 covariates", "dummies for 20"),
    *("100 rows, `estimate_csr`", "on a small CSV"),
)
PEERS = (
    "polars",
    "duckdb",
    "cmomy",
    "scipy",
    "statsmodels",
    "pyfixest",
    "pandas",
    "polars-readstat",
)


def _ratio(finding: Finding) -> str:
    return f"{float(f'{finding.ratio:.3g}'):,g}x {'as much' if finding.at_most else 'as fast'}"


def _row(finding: Finding) -> list[str]:
    return [*finding[:3], _ratio(finding)]


def _verdict(finding: Finding) -> str:
    ratio, target = finding.ratio, finding.target
    if target is None:
        return "no target"
    met = ratio <= target if finding.at_most else ratio >= target
    return f"{'≤' if finding.at_most else '≥'} {target:.3g}x, {'met' if met else 'MISSED'}"


def _study_table(findings: Sequence[Finding]) -> str:
    """Each case beside its twin with gaps. The times of what they are set against are left out."""
    rows: dict[str, list[str]] = {}
    for finding in findings:
        case = finding.case.removesuffix(study_cases.WITH_GAPS).removeprefix("panel, ")
        row = rows.setdefault(case, [case, finding.other.rpartition(":")[0]])
        row.append(f"{finding.ours}, {_ratio(finding)}")
    return table(["case", "beside", "full panel", "with gaps"], rows.values())


def _headline(study: Finding, charted: Sequence[Finding]) -> str:
    def figures(words: str, *peers: str) -> tuple[str, str]:
        times = next(own.times for own in charted if words in own.case)
        return duration(times[OURS]), f"{min(times[p] for p in peers) / times[OURS]:.0f}"

    in_order, mixed = (figures(words, "polars", "DuckDB") for words in ("sorted int", "64-bit ids"))
    text = (
        f"On two cores and a panel of 20 million rows, the plain call takes "
        f"{study.other.rpartition(': ')[2]}. A whole study, with covariates, year effects, four "
        f"by-groups, standard errors and both checks, takes {study.ours}. The plain call is "
        f"{in_order[1]} times as fast as polars or DuckDB on sorted rows, and {mixed[1]} times on "
        "shuffled ones ([figures and machine](docs/performance.md))."
    )
    return textwrap.fill(text, 105)


def _chart(findings: Sequence[Finding], path: Path) -> None:
    heights = [len(finding.times) + 0.6 for finding in findings]
    figure = Figure(figsize=(7.5, 0.3 * sum(heights) + 0.6), dpi=110, layout="constrained")
    for axes, finding in zip(
        figure.subplots(len(findings), height_ratios=heights), findings, strict=True
    ):
        names = sorted(finding.times, key=finding.times.__getitem__, reverse=True)
        times = [finding.times[name] for name in names]
        colours = [{OURS: "#0072b2", "the limit": "0.3"}.get(name, "0.72") for name in names]
        axes.bar_label(
            axes.barh(names, times, color=colours), list(map(duration, times)), padding=4
        )
        axes.set(xticks=[], xlim=(0, times[0] * 1.13))
        axes.set_title(finding.case, loc="left", fontsize="medium", fontweight="bold")
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
    figure.savefig(path)


def _publish(run: Run, found: dict[str, list[Finding]]) -> None:
    with open(run.docs / "performance.csv", "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["section", "case", OURS, "beside", "ratio", "target"])
        for title, own in found.items():
            writer.writerows([title, *_row(finding), _verdict(finding)] for finding in own)
    others = [finding for title, own in found.items() if title != STUDY for finding in own]
    charted = [finding for finding in found["Clean data"] if finding.times]
    chosen = [f for f in others if f in charted or any(words in f.case for words in CHOSEN)]
    run.publish("performance.md", "study", _study_table(found[STUDY]))
    header = ["case", OURS, "beside", "ratio"]
    run.publish("performance.md", "speed", table(header, map(_row, chosen)))
    run.publish("performance.md", "machine", machine(*PEERS))
    run.publish("../README.md", "headline", _headline(found[STUDY][0], charted))
    _chart(charted, run.docs / "performance.png")


def main() -> None:
    """Measure, and set each figure beside its target. Then publish the figures."""
    warnings.simplefilter("ignore", fm.MomentsWarning)
    names = [case.__name__ for own in SECTIONS.values() for case in own]
    with started(__doc__, names) as run:
        found: dict[str, list[Finding]] = {title: [] for title in SECTIONS}
        for title, own in SECTIONS.items():
            for case in (case for case in own if case.__name__ in (run.only or names)):
                start = time.perf_counter()
                for finding in case(run):
                    print(" | ".join([*_row(finding), _verdict(finding)]), flush=True)
                    found[title].append(finding)
                print(f"{case.__name__} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        if not run.only:
            _publish(run, found)


if __name__ == "__main__":
    main()
