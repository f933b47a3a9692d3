"""`sizes`: each level's range of sizes. It is the example of docs/internals.md."""

import numpy as np

from fastmoments._base.notes import NOTES, note, remark
from fastmoments._compiled.reduction.sums import PlainSums
from fastmoments._inference.jackknife import Jackknife
from fastmoments._options.estimating import Options
from fastmoments._pipeline.analysis import Analysis
from fastmoments._report.forms import NOTES_COLUMN, Column, Form
from fastmoments._report.results import Coded, Remark

NOTES["balanced"] = remark(text="All units of each level have one size.")
RANGE = Column("range", "range of sizes", shown=True, plotted=True)


class SizeForm(Form):
    name, title, by_level = "sizes", "Sizes for", True
    keys = (Column("level", kind="text"),)
    columns = (RANGE, RANGE.beside("_se"), NOTES_COLUMN)


class Extremes(PlainSums):
    """For each level: the largest size, and one over the smallest."""

    def __init__(self, levels):
        self.width = self.maxima = 2 * levels

    def group_sums(self, groups):
        rows_before = np.concatenate([[0], np.cumsum(groups.cell_sizes)])
        columns = []
        for units in groups.unit_bounds:
            sizes = np.diff(rows_before[units - units[0]])
            owners = np.searchsorted(groups.cell_bounds, units[:-1], side="right") - 1
            for values in sizes, np.divide(1, sizes, out=0 * sizes, where=sizes > 0):
                columns.append(np.zeros(groups.stop - groups.start))
                np.maximum.at(columns[-1], owners, values)
        return groups.group_sums(np.column_stack(columns), present=columns[0] > 0)

    def solve(self, sums, targets):
        return sums[:, ::2] - np.rint(1 / sums[:, 1::2])


def solve(study):
    levels = study.model.levels
    (summed,) = study.samples.sums(Extremes(len(levels)))
    columns = {"range": summed.solve()}
    if study.options.se:
        columns["range_se"] = Jackknife(study.samples, [summed], columns["range"]).se
    keys = {"level": Coded(levels, np.arange(columns["range"].size) % len(levels))}
    balanced = Remark((columns["range"] == 0).all(axis=1), [note("balanced")], "balanced")
    return study.results(len(levels), keys, columns, remarks=[balanced])


ANALYSIS = Analysis("sizes", "Show each level's range of sizes.", "cells", Options, solve, SizeForm)
