"""The *waves* of a sample are its distinct times. They are numbered from 0 in each sample."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers, read_only
from ..._base.threads import Pool
from ..._compiled.reduction.sums import Groups, Portion
from ..._engines.timeline import Series, Timeline, row_bounds, timeline_of
from ..._pipeline.in_time import units_with_rows
from ..._pipeline.study import Study
from .kernels import RECENT, distinct_times

_LONGEST_TABLE = 1 << 16  # Waves that span more steps of time are found by a search.
_BLOCK_ROWS = 1 << 20
_FIRST_GROUPS, _MOST_GROUPS = 256, 1 << 16


class Waves(NamedTuple):
    """The waves of all samples, end to end. `bounds` gives each sample its own."""

    timeline: Timeline
    times: Ints
    bounds: Ints
    rows: Floats  # For each sample: its rows that have a time.
    units: Floats  # And with `se`, the outermost groups or clusters that have any.

    def of(self, sample: int) -> slice:
        """The positions of a sample's waves."""
        return slice(self.bounds.item(sample), self.bounds.item(sample + 1))

    @property
    def samples(self) -> Ints:
        """The sample of each wave."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def by_sample(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """The total over each sample's waves, or some other ufunc of them and of 0."""
        found = np.zeros((len(self.bounds) - 1, *values.shape[1:]))
        combine.at(found, self.samples, values)
        return found

    def numbered(self, groups: Groups) -> tuple[Series, int]:
        """Some groups' rows with times that count the waves, and the time of the first wave."""
        series, times = self.timeline.series(groups), self.times[self.of(groups.sample)]
        if (span := times[-1] - times[0]) == len(times) - 1:
            return series, times.item(0)
        if span < _LONGEST_TABLE:
            waves = times.searchsorted(np.arange(times[0], times[-1] + 1))[series.times - times[0]]
        else:
            waves = times.searchsorted(series.times)
        return series._replace(times=read_only(waves)), 0

    def split(self, study: Study, shown: Numbers) -> tuple[Study, Ints, Ints]:
        """A study of the waves that are `shown`, and each of its results' sample and wave.

        A sample without any keeps one result, at no time, whose wave is -1.
        """
        waves = np.flatnonzero(shown & ~study.hidden[self.samples])
        samples = self.samples[waves]
        lacking = np.setdiff1d(np.arange(study.size), samples)
        at = np.searchsorted(samples, lacking)
        waves, samples = np.insert(waves, at, -1), np.insert(samples, at, lacking)
        times = self.timeline.scale.shown(self.times).take(pa.array(waves, mask=waves < 0))
        assert study.model.time is not None
        return study.split(samples, study.model.time, times), samples, waves


def _distinct(times: Ints) -> Ints:
    found = np.empty(len(times), np.int64)
    return np.unique(found[: distinct_times(times, np.arange(RECENT) + 1, found)])


def _times_in(
    portion: Portion, task: tuple[Timeline, bool], pool: Pool
) -> list[tuple[int, Ints, int, int]]:
    (timeline, se), timed, found = task, portion.timed, []
    assert timed is not None
    for groups in portion.by_sample():
        bounds = row_bounds(groups)
        times = read_only(timed.times[bounds[0] : bounds[-1]])
        blocks = [times[i : i + _BLOCK_ROWS] for i in range(0, len(times) or 1, _BLOCK_ROWS)]
        steps = timeline.scale.steps(np.concatenate(pool.each(_distinct, blocks)))
        found.append((groups.sample, steps, len(times), units_with_rows(groups) if se else 0))
    return found


def waves_of(study: Study) -> Waves:
    """Visit the rows to find their times."""
    timeline, times = timeline_of(study.samples), [np.zeros(0, np.int64)] * study.size
    rows, units = np.zeros((2, study.size))
    for portion in study.samples.each_portion(_times_in, (timeline, study.options.se)).values():
        for sample, steps, more_rows, more_units in portion:
            times[sample] = np.union1d(times[sample], steps)
            rows[sample] += more_rows
            units[sample] += more_units
    return Waves(timeline, np.concatenate(times), np.cumsum([0, *map(len, times)]), rows, units)


def growing_blocks(groups: Groups) -> Iterator[Groups]:
    """Blocks for a search that mostly ends among the first few groups."""
    start, size = groups.start, _FIRST_GROUPS
    while start < groups.stop:
        yield groups._replace(start=start, stop=min(start + size, groups.stop))
        start, size = start + size, min(2 * size, _MOST_GROUPS)
