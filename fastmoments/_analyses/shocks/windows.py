"""Each sample's waves, the windows of its shocks, and centres for their differences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, read_only
from ..._base.threads import Pool
from ..._compiled.reduction.sums import Groups, Portion
from ..._engines.shards import Samples
from ..._engines.timeline import Series, Timeline, row_bounds
from ..._pipeline.in_time import medians
from . import SHOCKS, kernels
from .kernels import AFTER, BEFORE, BEFORE_PREVIOUS, EXAMPLES, PREVIOUS, RECENT

_LONGEST_TABLE = 1 << 16  # Waves that span more steps of time are found by a search.
_BLOCK_ROWS, _FIRST_GROUPS = 1 << 20, 256


class Waves(NamedTuple):
    """The times that occur in any sample."""

    timeline: Timeline
    times: Ints
    in_sample: Numbers  # (samples, waves): whether that sample has rows at that time.

    def series(self, groups: Groups) -> tuple[Series, Numbers, int]:
        """Some groups' rows, and the kernels' `wave_at` and `first_time` for them."""
        series, first, last = self.timeline.series(groups), self.times[0], self.times[-1]
        if last - first >= _LONGEST_TABLE:
            numbered = series._replace(times=read_only(np.searchsorted(self.times, series.times)))
            return numbered, np.arange(len(self.times), dtype=np.uint32), 0
        wave_at = np.zeros(last - first + 1, np.uint32)
        wave_at[self.times - first] = np.arange(len(self.times))
        return series, wave_at, int(first)

    def next_lags(self, lags: int) -> Ints:
        """For each sample, the least `serial_lags` above this one that changes a window."""
        found = np.full(len(self.in_sample), lags + 1)
        for sample, present in enumerate(self.in_sample):
            times = self.times[present] - self.times[0]
            after = np.searchsorted(times, times + lags, "right")
            if (has_after := after < len(times)).any():
                found[sample] = (times[after[has_after]] - times[has_after]).min()
        return found


def _distinct(times: Ints) -> Ints:
    found = np.empty(len(times), np.int64)
    return np.unique(found[: kernels.distinct_times(times, np.arange(RECENT) + 1, found)])


def _times_in(portion: Portion, timeline: Timeline, pool: Pool) -> dict[int, Ints]:
    timed, found = portion.timed, {}
    assert timed is not None
    for groups in portion.by_sample():
        bounds = row_bounds(groups)
        times = read_only(timed.times[bounds[0] : bounds[-1]])
        blocks = [times[i : i + _BLOCK_ROWS] for i in range(0, len(times) or 1, _BLOCK_ROWS)]
        found[groups.sample] = timeline.scale.steps(np.concatenate(pool.each(_distinct, blocks)))
    return found


def times_of(samples: Samples, timeline: Timeline) -> list[tuple[int, Ints]]:
    """Pairs of a sample and some of its times. Each of its times is in at least one."""
    portions = samples.each_portion(_times_in, timeline).values()
    return [pair for portion in portions for pair in portion.items()]


class Windows(NamedTuple):
    """Each array has a first axis of samples, and a second of all waves."""

    waves: Waves
    others: Ints  # The other waves of each wave's windows, in the kernels' columns.
    spans: Floats  # For each shock, the time over which it builds up.
    centres: Floats  # Of a and b, for each shock.


def _other_waves(waves: Waves, sample: int, lags: int) -> Ints:
    """A row for each wave that a sample has."""
    present, spare = np.flatnonzero(waves.in_sample[sample]), len(waves.times)
    times, numbers = (
        waves.times[present] - waves.times[0],
        np.append(present, spare),
    )  # -1 is the spare too.
    previous, before = np.arange(len(times)) - 1, np.searchsorted(times, times - lags) - 1
    others = np.empty((len(times), 4), np.int64)
    others[:, PREVIOUS], others[:, BEFORE] = previous, before
    others[:, BEFORE_PREVIOUS] = np.where(previous < 0, -1, before[previous])
    others[:, AFTER] = np.searchsorted(times, times + lags, "right")
    return numbers[others]


def _examples(groups: Groups, task: tuple[Waves, Ints]) -> Floats:
    """Look at ever more groups, until each window has its examples."""
    waves, others = task[0], read_only(task[1][groups.sample])
    count, exists = len(waves.times), others < len(waves.times)
    complete = exists[:, [BEFORE_PREVIOUS, BEFORE]] & exists[:, [AFTER]]
    wanted = EXAMPLES * int(complete.sum())
    examples = np.full((count, len(SHOCKS), 2, EXAMPLES), np.nan)
    taken, values = np.zeros((count, len(SHOCKS), 2), np.int64), np.full(count + 1, np.nan)
    start, size = groups.start, _FIRST_GROUPS
    while wanted and start < groups.stop:
        some = groups._replace(start=start, stop=min(start + size, groups.stop))
        series, wave_at, first = waves.series(some)
        taken[..., 1] = 0
        tables = wave_at, first, others, values
        wanted = kernels.find_examples(*series[:4], *tables, taken, examples, wanted)
        start, size = some.stop, 2 * size
    return examples


def windows_of(samples: Samples, waves: Waves, lags: Ints) -> Windows:
    """The windows under each sample's `serial_lags`. A wild group does not move the centres."""
    size, count = waves.in_sample.shape
    others = np.full((size, count, 4), count, np.int64)
    for sample, present in enumerate(waves.in_sample):
        others[sample, present] = _other_waves(waves, sample, lags[sample])
    spans, previous = np.ones((size, count, len(SHOCKS))), others[..., PREVIOUS]
    spans[..., 0] = np.where(previous < count, waves.times - waves.times[previous % count], 1)
    centres = np.zeros((size, count, 2 * len(SHOCKS)))
    for sample, parts in enumerate(samples.each_sample(_examples, (waves, others))):
        if parts:
            centres[sample] = medians(np.concatenate(parts, axis=-1)).reshape(count, -1)
    return Windows(waves, others, spans, centres)
