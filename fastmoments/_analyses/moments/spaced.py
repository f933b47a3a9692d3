"""`serial_lags`: leave-out's estimates from rows that are far enough apart to be independent."""

import numpy as np

from ..._compiled.reduction.jobs import Job
from ..._engines.timeline import timeline_of
from ..._inference.statistics import STATISTICS
from ..._pipeline.levels import Levels
from ..._report.results import Vector
from .errors import add_errors
from .spaced_sums import SpacedCells, SpacedSets

_SOLVED = tuple(name for name, statistic in STATISTICS.items() if statistic.formula is not None)
_FOR_NOTES = ("positive_mu2", "raw_variance", "null_se", "count_used", "spread_cv")


def replace_estimates(levels: Levels, plain: Job) -> dict[str, Vector]:
    """Turn the values of `plain` leave-out into those from spaced sets, and return the facts."""
    values, samples, method = levels.values, levels.study.samples, levels.study.options
    lags, order = int(method.serial_lags), int(method.order)
    job = plain._replace(
        formulas=SpacedSets(order),
        cells=SpacedCells(timeline_of(samples).scale, lags, order),
        names=(*_SOLVED, *_FOR_NOTES, "count"),
        solved=_SOLVED,
    )
    (summed,) = samples.sums(job)
    mean = values.pop("mean")  # It keeps its own standard error, which is clustered.
    found = job.values(summed.sums, job.names)
    found["timed_count"] = found.pop("count")
    values |= found
    if method.se:
        add_errors(levels, summed, method)
    values["mean"] = mean
    return {"serial_lags": np.full(samples.size, lags)}
