"""`serial_lags`: leave-out's estimates from rows that are far enough apart to be independent."""

from ..._compiled.reduction.jobs import Job
from ..._engines.shards import Summed
from ..._engines.timeline import timeline_of
from ..._inference.statistics import STATISTICS
from ..._pipeline.levels import Levels
from .spaced_sums import SpacedCells, SpacedSets

_SOLVED = tuple(name for name, statistic in STATISTICS.items() if statistic.formula is not None)
_FOR_NOTES = ("positive_mu2", "raw_variance", "null_se", "count_used", "spread_cv")


def replace_estimates(levels: Levels, plain: Job) -> Summed:
    """Turn the values of `plain` leave-out into those from spaced sets, and return the sums."""
    values, samples, method = levels.values, levels.study.samples, levels.study.options
    lags, order = int(method.serial_lags), int(method.order)
    job = plain._replace(
        formulas=SpacedSets(order),
        cells=SpacedCells(timeline_of(samples).scale, lags, order),
        names=(*_SOLVED, *_FOR_NOTES, "count", "mean"),
        solved=_SOLVED,
    )
    (summed,) = samples.sums(job)
    found = job.values(summed.sums, (*_SOLVED, *_FOR_NOTES, "count"))
    found["timed_count"] = found.pop("count")
    values |= found
    return summed
