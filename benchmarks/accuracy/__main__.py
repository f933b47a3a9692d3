"""Cross every analysis with every departure. Rewrites docs/accuracy.csv and the page's grid."""

import csv
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

from benchmarks.accuracy.designs import DEPARTURES
from benchmarks.accuracy.grid import LEAST_DOUBTS, SUBJECTS, Figure, measured
from benchmarks.harness import THREADS, Run, started, table
from fastmoments._analyses import all_analyses

PAGE, HOLDS = "accuracy.md", "the model holds"
Cells = dict[tuple[str, str], list[Figure]]  # By departure and analysis.


def _doubts(figures: Sequence[Figure]) -> dict[str, float]:
    return {each.name: each.share for each in figures if each.measure == "doubt"}


def _excuse(cells: Cells, row: str, column: str) -> str | None:
    """A doubt that names the cause, is raised often here, and seldom where the model holds."""
    here, otherwise = _doubts(cells[row, column]), _doubts(cells[HOLDS, column])
    for code in DEPARTURES[row].causes:
        if here.get(code, 0) >= LEAST_DOUBTS and otherwise.get(code, 0) <= 1 - LEAST_DOUBTS:
            return code
    return None


def _misses(figures: Sequence[Figure]) -> list[Figure]:
    """The worst comes first."""
    return sorted((each for each in figures if each.shortfall > 0), key=lambda f: -f.shortfall)


def _verdict(cells: Cells, row: str, column: str) -> str:
    if not (figures := cells[row, column]):
        return ""
    coverage = min(each.share for each in figures if each.measure == "covers")
    sizes = [each.share for each in figures if each.measure == "rejects"]
    text = f"{100 * coverage:.0f}" + (f"/{100 * max(sizes):.0f}" if sizes else "")
    if not _misses(figures):
        return text
    return f"{text}†" if _excuse(cells, row, column) else f"**{text}✗**"


def _failures(cells: Cells, columns: Sequence[str]) -> str:
    lines = []
    for row, column in product(DEPARTURES, columns):
        if (misses := _misses(cells[row, column])) and not _excuse(cells, row, column):
            worst = misses[0]
            level = f"lag {worst.level}" if worst.level.isdigit() else worst.level
            lines.append([row, column, f"{level} `{worst.name}` {worst.measure} {worst.share:.0%}"])
    return table(["departure", "analysis", "worst figure"], lines) if lines else "No cell fails."


def _rates(cells: Cells, columns: Sequence[str]) -> str:
    """Of every doubt that excuses a cell, or that is raised where the model holds."""
    codes = {code for departure in DEPARTURES.values() for code in departure.causes}
    rates = [_doubts(cells[HOLDS, column]) for column in columns]
    lines = (
        [f"`{code}`", *(f"{100 * each.get(code, 0):.0f}" for each in rates)]
        for code in sorted(codes.union(*rates))
    )
    return table(["doubt", *columns], lines)


def publish(run: Run, cells: Cells, columns: Sequence[str]) -> None:
    """Write the three tables, and every figure."""
    lines = ([row, *(_verdict(cells, row, column) for column in columns)] for row in DEPARTURES)
    run.publish(PAGE, "grid", table(["departure", *columns], lines))
    run.publish(PAGE, "failures", _failures(cells, columns))
    run.publish(PAGE, "doubts", _rates(cells, columns))
    with open(run.docs / "accuracy.csv", "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Figure._fields)
        for figure in (figure for figures in cells.values() for figure in figures):
            row, column, *others = figure._replace(share=round(figure.share, 3))
            writer.writerow([row.replace("`", ""), column.strip("`"), *others])


def main() -> None:
    """Simulate, then publish."""
    if absent := all_analyses().keys() - {subject.function for subject in SUBJECTS.values()}:
        raise SystemExit(f"Give {sorted(absent)} a column in benchmarks/accuracy/grid.py.")
    with started(__doc__, [column.strip("`") for column in SUBJECTS]) as run:
        columns = [c for c in SUBJECTS if c.strip("`") in run.only or not run.only]
        wanted = list(product(DEPARTURES, columns))
        draws = [2 if run.tiny else None] * len(wanted)
        with ProcessPoolExecutor(THREADS, get_context("spawn")) as pool:
            found = pool.map(measured, *zip(*wanted, strict=True), draws)
            publish(run, dict(zip(wanted, found, strict=True)), columns)


if __name__ == "__main__":
    main()
