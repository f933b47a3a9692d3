"""Run the speed cases, and rewrite docs/performance.md, its CSV and chart, and the headline."""

import csv
import logging
import sys
import textwrap
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

import fastmoments as fm
from benchmarks.harness import THREADS, Run, duration, machine, started, table
from benchmarks.speed import (
    analysis_cases,
    cases,
    estimator_cases,
    file_cases,
    first_stage_cases,
    grouping_cases,
    option_cases,
    release_cases,
    study_cases,
)
from benchmarks.speed.findings import OURS, PLAIN, Finding

SECTIONS = {
    "Every analysis": analysis_cases.CASES,
    "A study": study_cases.CASES,
    "Clean data": cases.CASES,
    "Other estimators, and by-groups": estimator_cases.CASES,
    "Options": option_cases.CASES,
    "An earlier release": release_cases.CASES,
    "Rows in any order, and ids of any kind": grouping_cases.CASES,
    "Files": file_cases.CASES,
    "Covariates": first_stage_cases.CASES,
}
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


def _times(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):,g}x"


def _is_met(finding: Finding) -> bool:
    ratio, target = finding.ratio, finding.target
    return target is None or (ratio <= target if finding.at_most else ratio >= target)


def _row(finding: Finding) -> list[str]:
    return [*finding[:3], f"{_times(finding.ratio)} {'as much' if finding.at_most else 'as fast'}"]


def _verdict(finding: Finding) -> str:
    if finding.target is None:
        return "no target"
    bound = f"{'≤' if finding.at_most else '≥'} {finding.target:.3g}x"
    return f"{bound}, {'met' if _is_met(finding) else 'MISSED'}"


def _target_row(finding: Finding) -> list[str]:
    """The time of what a case is set against is left to the CSV file."""
    other, _, amount = finding.other.rpartition(": ")
    missed = "" if _is_met(finding) else ", **missed**"
    if other == "the target":
        return [finding.case, finding.ours, "", amount + missed]
    ratio = f"{_times(finding.ratio)} {other}"
    return [finding.case, finding.ours, ratio, f"{finding.target:g}x{missed}"]


def _grid(findings: Sequence[Finding], shown: Callable[[Finding], str]) -> str:
    """A row for each analysis. Each cell has a time and then a peak of memory."""
    cells: dict[tuple[str, str], list[str]] = {}
    for finding in findings:
        assert finding.cell
        text = shown(finding)
        cells.setdefault(finding.cell, []).append(text if _is_met(finding) else f"**{text}**")
    rows, columns = (list(dict.fromkeys(cell[i] for cell in cells)) for i in (0, 1))
    lines = [[row, *(", ".join(cells.get((row, c), [])) for c in columns)] for row in rows]
    return table(["analysis", *columns], lines)


def _headline(findings: Sequence[Finding]) -> str:
    def lead_over_peers(words: str) -> str:
        return f"{next(own.ratio for own in findings if own.case.endswith(words)):.0f}"

    with_se = [own for own in findings if own.cell and own.cell[1] == "with `se`" and own.times]
    slowest = max(with_se, key=lambda own: own.times[OURS])
    assert slowest.cell
    text = (
        f"On {THREADS} cores and a panel of a million persons over ten years, the plain call takes "
        f"{duration(slowest.times[PLAIN])}. The slowest analysis with standard errors, "
        f"{slowest.cell[0]}, takes {slowest.ours}. The plain call is "
        f"{lead_over_peers('sorted integer ids')} times as fast as polars or DuckDB on sorted "
        f"rows, and {lead_over_peers('rows, shuffled, 64-bit ids')} times on shuffled ones "
        "([figures and machine](docs/performance.md))."
    )
    return textwrap.fill(text, 105, break_on_hyphens=False)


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
    every = [finding for own in found.values() for finding in own]

    def of(name: str) -> list[Finding]:
        return [finding for finding in every if finding.table == name]

    sections = {
        "analyses": _grid(of("analyses"), lambda finding: finding.ours),
        "growth": _grid(of("growth"), lambda finding: f"{finding.ratio:.1f}"),
        "targets": table(["case", "cost", "ratio", "at most"], map(_target_row, of("targets"))),
        "peers": table(["case", OURS, "beside"], (finding[:3] for finding in of("peers"))),
        "machine": machine(*PEERS),
    }
    for section, text in sections.items():
        run.publish("performance.md", section, text)
    _chart([own for own in of("peers") if "polars" in own.times], run.docs / "performance.png")
    run.publish("../README.md", "headline", _headline(every))


def main() -> None:
    """Measure, and set each figure beside its target. Then publish the figures.

    A case whose answers are wrong gives no further figures, and fails the run once all have run.
    """
    warnings.simplefilter("ignore", fm.MomentsWarning)
    logging.getLogger("fastmoments").setLevel(logging.WARNING)  # A peer turns all logs on.
    names, failed = [case.__name__ for own in SECTIONS.values() for case in own], []
    with started(__doc__, names) as run:
        found: dict[str, list[Finding]] = {title: [] for title in SECTIONS}
        for title, own in SECTIONS.items():
            for case in (case for case in own if case.__name__ in (run.only or names)):
                start = time.perf_counter()
                try:
                    for finding in case(run):
                        print(" | ".join([*_row(finding), _verdict(finding)]), flush=True)
                        found[title].append(finding)
                except Exception:
                    traceback.print_exc()
                    failed.append(case.__name__)
                print(f"{case.__name__} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        if not run.only:
            _publish(run, found)
    if failed:
        raise SystemExit(f"These cases failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
