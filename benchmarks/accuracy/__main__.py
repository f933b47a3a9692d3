"""Simulate two-level panels, and regenerate docs/accuracy.md, its chart and docs/accuracy.csv."""

import csv
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from typing import Any

from benchmarks.accuracy import report as accuracy_report
from benchmarks.accuracy import studies
from benchmarks.accuracy.designs import SHAPES, SIZES, VIOLATIONS, Design, Measure
from benchmarks.accuracy.serial_rates import publish_note_rates
from benchmarks.harness import THREADS, Run, started

ESTIMATORS = ("group", "leave-out")
_PANELS = ("panels with se", "panels with an estimate")


def _studies(tiny: bool) -> Iterator[partial[Iterator[Measure]]]:
    def panels(design: Design) -> int:
        return 3 if tiny else {500: 4000, 1000: 2000, 10_000: 1000}.get(design.groups, 10_000)

    def errors(design: Design, *methods: str) -> partial[Iterator[Measure]]:
        return partial(studies.errors, design, methods, panels(design))

    def inference(design: Design, method: str = "group") -> partial[Iterator[Measure]]:
        return partial(studies.inference, design, method, min(panels(design), 4000))

    for shape, imbalance in product(SHAPES, SIZES):
        for groups, variance in product((20, 100, 500), (1.0, 0.05)):
            design = Design(shape, shape, groups, imbalance, variance)
            yield errors(design, *studies.METHODS)
            yield partial(studies.weighting_notes, design, min(panels(design), 1000))
        for groups in 30, 100, 1000, 10_000:
            yield inference(Design(shape, shape, groups, imbalance))
        for groups in 100, 1000:
            yield inference(Design(shape, shape, groups, imbalance), "precision")
            yield inference(Design(shape, shape, groups, imbalance), "leave-out")
            if shape != "normal":
                yield inference(Design(shape, "normal", groups, imbalance))
                yield inference(Design("normal", shape, groups, imbalance))
    for violation in VIOLATIONS:
        design = Design("normal", "normal", 1000, "mild", violation=violation)
        yield errors(design, *ESTIMATORS)
        if violation != "none":
            yield inference(design)


def _measured(study: Any) -> list[Measure]:
    return list(study())


def _write_grid(run: Run, measures: list[Measure]) -> None:
    """A row for each design, method, level and statistic, and a column for each measure."""
    keys = [*Design._fields, "method", "level", "statistic"]
    rows: dict[tuple[Any, ...], dict[str, Any]] = {}
    for design, method, level, statistic, measure, value, panels in measures:
        key = (*design, method, level, statistic)
        row = rows.setdefault(key, dict(zip(keys, key, strict=True)))
        without_se = measure in studies.OF_ERRORS or statistic == "noisy_weighting"
        row |= {measure: f"{value:.4g}", _PANELS[without_se]: panels}
    columns = dict.fromkeys(name for row in rows.values() for name in row)
    with open(run.docs / "accuracy.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows.values())


def main() -> None:
    """Simulate, then publish."""
    with started(__doc__) as run:
        studies.check_reml()
        with ProcessPoolExecutor(THREADS, get_context("spawn")) as pool:
            measures = [each for found in pool.map(_measured, _studies(run.tiny)) for each in found]
        _write_grid(run, measures)
        accuracy_report.publish(run, accuracy_report.Grid(measures))
        publish_note_rates(run, SHAPES, SIZES)


if __name__ == "__main__":
    main()
